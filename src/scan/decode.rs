//! Turns one row group of one file into the table's columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanBufferBuilder, Int64Array, RecordBatch, new_null_array};
use arrow::buffer::BooleanBuffer;

use super::read::Chunk;
use crate::batch::rows::{Rows, choose, repeat, validity};
use crate::error::{Context, Result};
use crate::expr::conform::{CastMode, conform, match_fields};
use crate::expr::pruning::PruningPredicate;
use crate::parquet::file::{ParquetFile, Part, Source};
use crate::protocol::actions::Add;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::{self, DataType};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text;
use crate::runtime::task::Producer;

/// The length of a batch for which no stored column is read.
const BLANK_ROWS: usize = 8192;

/// Where a column's values come from.
enum Origin {
    /// This top-level column of the file.
    Stored(usize),
    /// A partition value, or NULL for a column that the file lacks.
    Constant(ArrayRef),
}

pub struct OpenFile {
    pub at: usize,
    pub add: Arc<Add>,
    pub parquet: ParquetFile,
    pub table: Arc<TableConfiguration>,
    pub judge: Option<Arc<PruningPredicate>>,
    /// For the table's columns, then the hidden ones.
    origins: Vec<(Origin, DataType)>,
}

impl OpenFile {
    pub fn new(
        at: usize,
        add: Arc<Add>,
        parquet: ParquetFile,
        table: &Arc<TableConfiguration>,
        judge: Option<Arc<PruningPredicate>>,
    ) -> Result<Self> {
        let stored = parquet.schema().fields();
        let mut places = match_fields(stored, &table.fields, CastMode::Stored(table.mapping))
            .map_err(|it| it.in_file(&parquet.object))?;
        let hidden = MetadataColumn::ALL
            .map(|column| MetadataColumn::field_at(table, column.position(table)));
        places.extend(hidden.iter().map(|field| {
            schema::find_name(stored.iter().map(|it| it.name().as_str()), &field.name)
        }));
        let origin = |(column, (field, place)): (usize, (&schema::Field, Option<usize>))| {
            let origin = match place {
                _ if table.is_partition(column) => {
                    let value = add.partition_values.get(field.physical_name(table.mapping));
                    Origin::Constant(
                        text::parse_partition_values([value].into_iter(), &field.data_type)
                            .context(|| &add.path)?,
                    )
                }
                Some(place) if field.data_type != DataType::Void => Origin::Stored(place),
                _ => Origin::Constant(new_null_array(&field.data_type.to_arrow(), 1)),
            };
            Ok((origin, field.data_type.clone()))
        };
        let origins = table
            .fields
            .iter()
            .chain(&hidden)
            .zip(places)
            .enumerate()
            .map(origin)
            .collect::<Result<_>>()?;
        Ok(Self {
            at,
            add,
            parquet,
            table: table.clone(),
            judge,
            origins,
        })
    }

    /// The file's top-level columns that hold `columns`, in the file's order.
    fn roots(&self, columns: &[usize]) -> Vec<usize> {
        let place = |&column: &usize| {
            if let Origin::Stored(place) = self.origins[column].0 {
                Some(place)
            } else {
                None
            }
        };
        let mut roots: Vec<_> = columns.iter().filter_map(place).collect();
        roots.sort_unstable();
        roots.dedup();
        roots
    }

    pub fn leaves(&self, columns: &[usize]) -> Vec<usize> {
        self.parquet.leaves_of(&self.roots(columns))
    }

    /// Those of `columns` that have one value throughout the file, `len` times.
    pub fn constants(&self, columns: &[usize], len: usize) -> Result<Rows> {
        let mut rows = Rows::without_columns(len);
        for &column in columns {
            if let Origin::Constant(value) = &self.origins[column].0 {
                rows.set(column, repeat(value, len)?);
            }
        }
        Ok(rows)
    }

    fn rows(&self, columns: &[usize], roots: &[usize], batch: &RecordBatch) -> Result<Rows> {
        let mut rows = self.constants(columns, batch.num_rows())?;
        for &column in columns {
            if let (Origin::Stored(place), data_type) = &self.origins[column] {
                let array = conform(
                    batch.column(roots.partition_point(|root| root < place)),
                    data_type,
                    CastMode::Stored(self.table.mapping),
                );
                let name = || format!("column `{}`", self.parquet.schema().field(*place).name());
                rows.set(
                    column,
                    array
                        .context(name)
                        .map_err(|error| error.in_file(&self.parquet.object))?,
                );
            }
        }
        Ok(rows)
    }

    /// A row with no id or version of its own in the file has the one that its place gives it.
    fn fill_row_tracking(&self, rows: &mut Rows, positions: &[u64]) -> Result<()> {
        let id = |position: u64| self.add.base_row_id?.checked_add_unsigned(position);
        for column in [MetadataColumn::RowId, MetadataColumn::RowVersion] {
            let default = |position: u64| {
                if column == MetadataColumn::RowId {
                    id(position)
                } else {
                    self.add.default_row_commit_version
                }
            };
            if let Some(stored) = rows.get(column.position(&self.table)) {
                let fresh: ArrayRef = Arc::new(
                    positions
                        .iter()
                        .map(|position| default(*position))
                        .collect::<Int64Array>(),
                );
                rows.set(
                    column.position(&self.table),
                    choose(&validity(stored), stored, &fresh)?,
                );
            }
        }
        Ok(())
    }
}

/// A row group whose bytes are at hand.
pub struct Decoder {
    pub file: Arc<OpenFile>,
    pub part: Part,
    pub source: Source,
    pub first_row: u64,
    pub columns: Vec<usize>,
    pub filter: Option<Arc<PruningPredicate>>,
    pub positions: bool,
}

impl Decoder {
    /// Blocks, as does the producer.
    pub fn start(self) -> Result<Producer<Chunk>> {
        let Self {
            file,
            part,
            source,
            first_row,
            columns,
            filter,
            positions,
        } = self;
        let total = file.parquet.group_rows(part.row_group);
        let selected = part
            .rows
            .as_ref()
            .map_or(total, BooleanBuffer::count_set_bits);
        let batches: Producer<RecordBatch> = if part.leaves.is_empty() {
            let schema = Arc::new(arrow::datatypes::Schema::empty());
            let blank = move |start: usize| {
                crate::batch::rows::batch_of(&schema, Vec::new(), BLANK_ROWS.min(selected - start))
            };
            Box::new((0..selected).step_by(BLANK_ROWS).map(blank))
        } else {
            file.parquet.decode(source, &part)?
        };
        let (roots, mut next_row) = (file.roots(&columns), 0);
        let needs_positions =
            positions || columns.contains(&MetadataColumn::RowId.position(&file.table));
        let chunk = move |batch: Result<RecordBatch>| {
            let mut rows = file.rows(&columns, &roots, &batch?)?;
            let mut positions = Vec::new();
            if needs_positions {
                let start = first_row + next_row as u64;
                match &part.rows {
                    Some(mask) => {
                        let rest = mask.slice(next_row, total - next_row);
                        positions.extend(
                            rest.set_indices()
                                .take(rows.len)
                                .map(|row| start + row as u64),
                        );
                    }
                    None => positions.extend(start..start + rows.len as u64),
                }
                next_row = positions
                    .last()
                    .map_or(next_row, |last| (last - first_row) as usize + 1);
                file.fill_row_tracking(&mut rows, &positions)?;
            }
            if let Some(judge) = &filter {
                let keep = judge.predicate().select(&rows)?;
                rows = rows.filter(&keep)?;
                positions = keep
                    .set_indices()
                    .filter_map(|row| positions.get(row).copied())
                    .collect();
            }
            Ok(Chunk {
                file: file.at,
                rows,
                positions,
            })
        };
        Ok(Box::new(batches.map(chunk).filter(|chunk| {
            !chunk.as_ref().is_ok_and(|chunk| chunk.rows.len == 0)
        })))
    }

    /// Blocks. Which of the row group's `len` rows pass the filter.
    pub fn matches(self, first_row: u64, len: usize) -> Result<BooleanBuffer> {
        let mut mask = BooleanBufferBuilder::new(len);
        mask.append_n(len, false);
        for chunk in self.start()? {
            chunk?
                .positions
                .into_iter()
                .for_each(|position| mask.set_bit((position - first_row) as usize, true));
        }
        Ok(mask.finish())
    }
}
