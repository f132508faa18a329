//! A Parquet file's own statistics, as bounds on a table's column.

use arrow::array::{Array, ArrayRef, UInt64Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{DataType as Arrow, FieldRef, Fields};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::basic::Type as PhysicalType;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

use crate::batch::rows::with_nulls;
use crate::expr::compare::is_nan;
use crate::expr::conform::{CastMode, conform, match_fields};
use crate::protocol::schema::{self, ColumnMappingMode, DataType};
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::table_config::TableConfiguration;

/// Where a primitive column of the table lies in one file.
pub struct Leaf<'a> {
    pub index: usize,
    /// As the file has it, which may be narrower than `data_type`.
    pub stored: FieldRef,
    pub data_type: &'a DataType,
}

fn leaf_count(data_type: &Arrow) -> usize {
    match data_type {
        Arrow::Struct(fields) => fields
            .iter()
            .map(|field| leaf_count(field.data_type()))
            .sum(),
        Arrow::List(inner) | Arrow::Map(inner, _) => leaf_count(inner.data_type()),
        _ => 1,
    }
}

impl<'a> Leaf<'a> {
    /// `None` if the file lacks the column, or it is not primitive.
    pub fn find(file: &Fields, table: &'a TableConfiguration, path: &[usize]) -> Option<Self> {
        let (mut fields, mut index, mut stored) = (file.clone(), 0, None);
        for field in schema::fields_along(&table.fields, path) {
            let at = match_fields(
                &fields,
                std::slice::from_ref(field),
                CastMode::Stored(table.mapping),
            )
            .ok()?[0]?;
            index += fields[..at]
                .iter()
                .map(|earlier| leaf_count(earlier.data_type()))
                .sum::<usize>();
            let found = stored.insert(fields[at].clone());
            fields = if let Arrow::Struct(children) = found.data_type() {
                children.clone()
            } else {
                Fields::empty()
            };
        }
        let data_type = &table.field(path).data_type;
        stored
            .filter(|it| data_type.is_primitive() && !it.data_type().is_nested())
            .map(|stored| Self {
                index,
                stored,
                data_type,
            })
    }

    fn converter<'b>(&'b self, footer: &'b ParquetMetaData) -> Option<StatisticsConverter<'b>> {
        let schema = footer.file_metadata().schema_descr();
        // INT96 has no defined order.
        (schema.columns().get(self.index)?.physical_type() != PhysicalType::INT96).then_some(())?;
        Some(
            StatisticsConverter::from_column_index(self.index, &self.stored, schema)
                .ok()?
                .with_missing_null_counts_as_zero(false),
        )
    }

    /// Bounds for each row group. `has_no_nan` is what the log says of the file: Parquet's bounds pass over NaN.
    pub fn row_group_bounds(
        &self,
        footer: &ParquetMetaData,
        has_no_nan: bool,
    ) -> Option<ColumnStats> {
        let (converter, groups) = (self.converter(footer)?, footer.row_groups());
        // The old statistics fields ordered bytes, and unsigned numbers, as signed.
        let is_misordered = |chunk: &ColumnChunkMetaData| {
            let by_bytes = matches!(
                chunk.column_type(),
                PhysicalType::BYTE_ARRAY | PhysicalType::FIXED_LEN_BYTE_ARRAY
            );
            (by_bytes || self.stored.data_type().is_unsigned_integer())
                && chunk
                    .statistics()
                    .is_some_and(|it| it.is_min_max_deprecated())
        };
        let trusted: NullBuffer = groups
            .iter()
            .map(|group| !is_misordered(group.column(self.index)))
            .collect();
        let sides = [
            converter.row_group_mins(groups).ok()?,
            converter.row_group_maxes(groups).ok()?,
        ];
        let rows: Vec<_> = groups
            .iter()
            .map(|group| group.num_rows().unsigned_abs())
            .collect();
        let [min, max] = sides.map(|side| with_nulls(&side, Some(&trusted)).ok());
        self.bounds(
            [min?, max?],
            &converter.row_group_null_counts(groups).ok()?,
            &rows,
            has_no_nan,
        )
    }

    /// Bounds for each page of one row group, and the row at which each page starts.
    pub fn page_bounds(
        &self,
        footer: &ParquetMetaData,
        group: usize,
        has_no_nan: bool,
    ) -> Option<(ColumnStats, Vec<usize>)> {
        let (converter, columns, offsets) = (
            self.converter(footer)?,
            footer.column_index()?,
            footer.offset_index()?,
        );
        let pages = offsets.get(group)?.get(self.index)?.page_locations();
        columns.get(group)?.get(self.index)?;
        let mut edges: Vec<_> = pages
            .iter()
            .map(|page| page.first_row_index)
            .chain([footer.row_group(group).num_rows()])
            .collect();
        (edges[0] == 0 && edges.is_sorted()).then_some(())?;
        let rows: Vec<_> = edges
            .windows(2)
            .map(|pair| pair[0].abs_diff(pair[1]))
            .collect();
        let sides = [
            converter.data_page_mins(columns, offsets, [&group]).ok()?,
            converter.data_page_maxes(columns, offsets, [&group]).ok()?,
        ];
        let bounds = self.bounds(
            sides,
            &converter
                .data_page_null_counts(columns, offsets, [&group])
                .ok()?,
            &rows,
            has_no_nan,
        )?;
        edges.pop();
        Some((
            bounds,
            edges.into_iter().map(|edge| edge as usize).collect(),
        ))
    }

    fn bounds(
        &self,
        sides: [ArrayRef; 2],
        nulls: &UInt64Array,
        rows: &[u64],
        has_no_nan: bool,
    ) -> Option<ColumnStats> {
        ([sides[0].len(), sides[1].len(), nulls.len()] == [rows.len(); 3]).then_some(())?;
        // Where a writer let NaN into one bound, the other is not to be trusted either.
        let usable = NullBuffer::new(!&(&is_nan(&sides[0]) | &is_nan(&sides[1])));
        let [min, max] = sides.map(|side| {
            conform(
                &with_nulls(&side, Some(&usable)).ok()?,
                self.data_type,
                CastMode::Stored(ColumnMappingMode::None),
            )
            .ok()
        });
        let each = |test: &dyn Fn(Option<u64>, u64) -> bool| {
            BooleanBuffer::collect_bool(rows.len(), |at| {
                rows[at] > 0 && test(nulls.is_valid(at).then(|| nulls.value(at)), rows[at])
            })
        };
        Some(ColumnStats {
            min: min?,
            max: max?,
            may_have_null: each(&|nulls, _| nulls != Some(0)),
            may_have_value: each(&|nulls, rows| nulls != Some(rows)),
            may_have_nan: each(&|_, _| self.data_type.is_float() && !has_no_nan),
        })
    }
}
