//! A Parquet file's own statistics, as bounds on a table's column.

use arrow::array::{Array, ArrayRef, UInt64Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{DataType as ArrowType, FieldRef, Fields};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::basic::Type as PhysicalType;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use parquet::file::statistics::Statistics;

use super::calendar::LegacyCalendar;
use crate::batch::rows::with_nulls;
use crate::expr::compare::is_nan;
use crate::expr::conform::{CastMode, conform, match_fields};
use crate::protocol::schema::{self, ColumnMappingMode, DataType};
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::table_config::TableConfiguration;

/// Where a primitive column of the table lies in one file.
pub struct LeafColumn<'a> {
    /// Its position among the file's leaf columns.
    pub index: usize,
    /// As the file has it, which may be narrower than `data_type`.
    pub stored: FieldRef,
    pub data_type: &'a DataType,
}

/// The statistics of one column's pages in one row group.
pub struct PageStatistics {
    pub stats: ColumnStats,
    /// The row of the row group at which each page starts.
    pub first_rows: Vec<usize>,
}

/// What a file records about each of its row groups or pages, in the file's own type.
struct RecordedStatistics {
    min: ArrayRef,
    max: ArrayRef,
    null_counts: UInt64Array,
    row_counts: Vec<u64>,
}

impl<'a> LeafColumn<'a> {
    /// `None` if the file lacks the column, or it is not primitive.
    pub fn find(file: &Fields, config: &'a TableConfiguration, path: &[usize]) -> Option<Self> {
        let mode = CastMode::Stored(config.mapping);
        let mut siblings = file.clone();
        let mut index = 0;
        let mut stored = None;
        for field in schema::fields_along(&config.fields, path) {
            let positions = match_fields(&siblings, std::slice::from_ref(field), mode).ok()?;
            let position = positions[0]?;
            index += count_leaves(&siblings[..position]);
            let found = siblings[position].clone();
            siblings = match found.data_type() {
                ArrowType::Struct(children) => children.clone(),
                _ => Fields::empty(),
            };
            stored = Some(found);
        }
        let stored = stored?;
        let data_type = &config.field(path).data_type;
        // Some writers count no NULLs in a column of the null type.
        let is_untyped = stored.data_type().is_null();
        if !data_type.is_primitive() || stored.data_type().is_nested() || is_untyped {
            return None;
        }
        Some(Self {
            index,
            stored,
            data_type,
        })
    }

    /// Statistics for each row group. `has_no_nan` is what the log says of the file: Parquet's
    /// bounds pass over NaN.
    pub fn row_group_statistics(
        &self,
        footer: &ParquetMetaData,
        has_no_nan: bool,
    ) -> Option<ColumnStats> {
        let converter = self.converter(footer)?;
        let row_groups = footer.row_groups();
        let trusted: NullBuffer = row_groups
            .iter()
            .map(|row_group| !self.is_misordered(row_group.column(self.index)))
            .collect();
        let min = converter.row_group_mins(row_groups).ok()?;
        let max = converter.row_group_maxes(row_groups).ok()?;
        let recorded = RecordedStatistics {
            min: with_nulls(&min, Some(&trusted)).ok()?,
            max: with_nulls(&max, Some(&trusted)).ok()?,
            null_counts: converter.row_group_null_counts(row_groups).ok()?,
            row_counts: row_groups
                .iter()
                .map(|row_group| row_group.num_rows().unsigned_abs())
                .collect(),
        };
        self.to_column_stats(footer, &recorded, has_no_nan)
    }

    /// Statistics for each page of one row group; `None` unless the footer holds a usable page
    /// index.
    pub fn page_statistics(
        &self,
        footer: &ParquetMetaData,
        row_group: usize,
        has_no_nan: bool,
    ) -> Option<PageStatistics> {
        let converter = self.converter(footer)?;
        let columns = footer.column_index()?;
        let offsets = footer.offset_index()?;
        let pages = offsets.get(row_group)?.get(self.index)?.page_locations();
        // The converter would panic on a column index that is missing.
        columns.get(row_group)?.get(self.index)?;

        let mut boundaries: Vec<i64> = pages.iter().map(|page| page.first_row_index).collect();
        boundaries.push(footer.row_group(row_group).num_rows());
        if boundaries[0] != 0 || !boundaries.is_sorted() {
            return None;
        }
        let recorded = RecordedStatistics {
            min: converter
                .data_page_mins(columns, offsets, [&row_group])
                .ok()?,
            max: converter
                .data_page_maxes(columns, offsets, [&row_group])
                .ok()?,
            null_counts: converter
                .data_page_null_counts(columns, offsets, [&row_group])
                .ok()?,
            row_counts: boundaries
                .windows(2)
                .map(|page| page[0].abs_diff(page[1]))
                .collect(),
        };
        Some(PageStatistics {
            stats: self.to_column_stats(footer, &recorded, has_no_nan)?,
            first_rows: pages
                .iter()
                .map(|page| page.first_row_index as usize)
                .collect(),
        })
    }

    fn converter<'b>(&'b self, footer: &'b ParquetMetaData) -> Option<StatisticsConverter<'b>> {
        let schema = footer.file_metadata().schema_descr();
        // INT96 has no defined order.
        if schema.columns().get(self.index)?.physical_type() == PhysicalType::INT96 {
            return None;
        }
        let converter =
            StatisticsConverter::from_column_index(self.index, &self.stored, schema).ok()?;
        Some(converter.with_missing_null_counts_as_zero(false))
    }

    /// The deprecated statistics fields ordered bytes, and unsigned numbers, as signed.
    fn is_misordered(&self, chunk: &ColumnChunkMetaData) -> bool {
        let is_bytes = matches!(
            chunk.column_type(),
            PhysicalType::BYTE_ARRAY | PhysicalType::FIXED_LEN_BYTE_ARRAY
        );
        let is_unsigned = is_bytes || self.stored.data_type().is_unsigned_integer();
        is_unsigned
            && chunk
                .statistics()
                .is_some_and(Statistics::is_min_max_deprecated)
    }

    fn to_column_stats(
        &self,
        footer: &ParquetMetaData,
        recorded: &RecordedStatistics,
        has_no_nan: bool,
    ) -> Option<ColumnStats> {
        let RecordedStatistics {
            min,
            max,
            null_counts,
            row_counts,
        } = recorded;
        let count = row_counts.len();
        if min.len() != count || max.len() != count || null_counts.len() != count {
            return None;
        }
        // Where a writer let NaN into one bound, the other is not to be trusted either.
        let has_nan_bound = &is_nan(min) | &is_nan(max);
        let calendar = LegacyCalendar::of(footer);
        let leaf = footer.file_metadata().schema_descr().column(self.index);
        let to_table_type = |bounds: &ArrayRef| {
            let mut usable = !&has_nan_bound;
            // Rebasing does not quite keep the order of timestamps, so such a bound is dropped.
            if let Some(calendar) = &calendar {
                usable = &usable & &!&calendar.needs_rebasing(bounds, leaf.physical_type());
            }
            let bounds = with_nulls(bounds, Some(&NullBuffer::new(usable))).ok()?;
            conform(
                &bounds,
                self.data_type,
                CastMode::Stored(ColumnMappingMode::None),
            )
            .ok()
        };
        let has_rows = |index: usize| row_counts[index] > 0;
        let null_count_is = |index: usize, nulls: u64| {
            null_counts.is_valid(index) && null_counts.value(index) == nulls
        };
        let may_have_nan = self.data_type.is_float() && !has_no_nan;
        Some(ColumnStats {
            min: to_table_type(min)?,
            max: to_table_type(max)?,
            may_have_null: BooleanBuffer::collect_bool(count, |index| {
                has_rows(index) && !null_count_is(index, 0)
            }),
            may_have_value: BooleanBuffer::collect_bool(count, |index| {
                has_rows(index) && !null_count_is(index, row_counts[index])
            }),
            may_have_nan: BooleanBuffer::collect_bool(count, |index| {
                has_rows(index) && may_have_nan
            }),
        })
    }
}

fn count_leaves(fields: &[FieldRef]) -> usize {
    let leaves = fields.iter().map(|field| match field.data_type() {
        ArrowType::Struct(children) => count_leaves(children),
        ArrowType::List(child) | ArrowType::Map(child, _) => {
            count_leaves(std::slice::from_ref(child))
        }
        _ => 1,
    });
    leaves.sum()
}
