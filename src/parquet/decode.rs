//! Decodes part of a row group.
//!
//! When most rows of flat columns are wanted, the columns are divided among several readers: our
//! own where it is faster, and the `parquet` crate's for the rest. They decode every row, in step
//! and in parallel, and the wanted rows are filtered out of each batch. Otherwise one reader of the
//! crate's decodes all columns, and skips the unwanted rows.

use std::cmp::Reverse;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{FieldRef, Schema};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
    RowSelectionPolicy,
};
use parquet::file::metadata::RowGroupMetaData;

use super::fast::decode::FastColumnReader;
use super::part::{FetchedBytes, RowGroupPart, row_selection};
use crate::error::{Error, OrInvalid, Result, err};
use crate::runtime::task::catch_decoder_panic;
use crate::runtime::threads;
use crate::storage::settings::PageCodec;

/// With fewer than one in this many rows wanted, skipping the rest beats decoding them.
const MAX_ROWS_PER_WANTED_ROW: usize = 4;
/// A batch with this many values has its columns decoded in parallel, so one large row group uses
/// several cores.
const MIN_PARALLEL_VALUES: usize = 1 << 15;
/// In a shorter row group, building one of the crate's readers for each column costs more than
/// parallelism saves.
const MIN_ROWS_FOR_SEPARATE_READERS: usize = 4096;

/// A blocking iterator over the batches of one part. It ends after its first error.
pub struct PartDecoder {
    row_group: ReadableRowGroup,
    part: RowGroupPart,
    wanted_rows_left: usize,
    strategy: DecodeStrategy,
}

enum DecodeStrategy {
    /// Several readers decode every row.
    Dense(DenseReaders),
    /// One reader decodes the wanted rows.
    Selective(ParquetRecordBatchReader),
}

/// What opening a reader takes.
struct ReadableRowGroup {
    bytes: Arc<FetchedBytes>,
    file: ArrowReaderMetadata,
    index: usize,
    rows: usize,
    batch_rows: usize,
}

struct DenseReaders {
    readers: Vec<ColumnReader>,
    /// The first row that has not been decoded.
    next_row: usize,
}

enum ColumnReader {
    /// Our own reader of one flat column.
    Fast {
        leaf: usize,
        reader: FastColumnReader,
    },
    /// The crate's reader of any number of columns.
    Crate {
        /// The top-level columns that it gives, in order.
        roots: Vec<usize>,
        reader: ParquetRecordBatchReader,
        /// Whether its last batch was longer than the footer's row count allows.
        has_overrun: bool,
    },
}

struct DecodedColumn {
    /// Its position among the file's top-level columns.
    root: usize,
    field: FieldRef,
    array: ArrayRef,
}

impl PartDecoder {
    pub fn new(
        fetched: FetchedBytes,
        file: &ArrowReaderMetadata,
        part: &RowGroupPart,
        batch_rows: usize,
        codec: PageCodec,
    ) -> Result<Self> {
        let row_group = ReadableRowGroup {
            bytes: Arc::new(fetched),
            file: file.clone(),
            index: part.row_group,
            rows: file.metadata().row_group(part.row_group).num_rows() as usize,
            batch_rows,
        };
        let wanted_rows = match &part.rows {
            Some(rows) => rows.count_set_bits(),
            None => row_group.rows,
        };
        let is_dense = !row_group.bytes.is_sparse
            && wanted_rows >= row_group.rows / MAX_ROWS_PER_WANTED_ROW
            && part
                .leaves
                .iter()
                .any(|&leaf| row_group.flat_field(leaf).is_some());
        let strategy = if is_dense {
            DecodeStrategy::Dense(DenseReaders::open(&row_group, &part.leaves, codec)?)
        } else {
            DecodeStrategy::Selective(
                row_group.open_crate_reader(&part.leaves, part.rows.as_ref())?,
            )
        };
        Ok(Self {
            row_group,
            part: part.clone(),
            wanted_rows_left: wanted_rows,
            strategy,
        })
    }

    fn next_batch(&mut self) -> Result<RecordBatch> {
        loop {
            let dense = match &mut self.strategy {
                DecodeStrategy::Dense(dense) => dense,
                DecodeStrategy::Selective(reader) => {
                    return match reader.next().transpose()? {
                        Some(batch) if batch.num_rows() <= self.wanted_rows_left => Ok(batch),
                        _ => Err(wrong_row_count()),
                    };
                }
            };
            let wanted = self.part.rows.as_ref();
            let Some(batch) = dense.next_batch(&self.row_group, wanted) else {
                // A single reader either gets further, or says what is wrong with the file.
                let remaining = self.row_group.rows_from(dense.next_row, wanted);
                let reader = self
                    .row_group
                    .open_crate_reader(&self.part.leaves, Some(&remaining))?;
                self.strategy = DecodeStrategy::Selective(reader);
                continue;
            };
            if dense.next_row == self.row_group.rows && dense.has_more() {
                return Err(wrong_row_count());
            }
            if batch.num_rows() > 0 {
                return Ok(batch);
            }
        }
    }
}

impl Iterator for PartDecoder {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.wanted_rows_left == 0 {
            return None;
        }
        let next = catch_decoder_panic(|| self.next_batch());
        match &next {
            Ok(batch) => self.wanted_rows_left -= batch.num_rows(),
            Err(_) => self.wanted_rows_left = 0,
        }
        Some(next)
    }
}

impl ReadableRowGroup {
    fn metadata(&self) -> &RowGroupMetaData {
        self.file.metadata().row_group(self.index)
    }

    fn root_of(&self, leaf: usize) -> usize {
        self.file.parquet_schema().get_column_root_idx(leaf)
    }

    /// The leaf's field, if it is a top-level column of a primitive type.
    fn flat_field(&self, leaf: usize) -> Option<&FieldRef> {
        let field = self.file.schema().fields().get(self.root_of(leaf))?;
        let root = self.file.parquet_schema().get_column_root(leaf);
        // The Arrow schema leaves out a group with no columns, which would shift the positions.
        if field.name() != root.name() || !root.is_primitive() || field.data_type().is_nested() {
            return None;
        }
        Some(field)
    }

    /// The rows from `first` on, and of those only the `wanted` ones, if given.
    fn rows_from(&self, first: usize, wanted: Option<&BooleanBuffer>) -> BooleanBuffer {
        BooleanBuffer::collect_bool(self.rows, |row| {
            row >= first && wanted.is_none_or(|wanted| wanted.value(row))
        })
    }

    /// A reader of these leaves, for the given `rows` or else for all.
    fn open_crate_reader(
        &self,
        leaves: &[usize],
        rows: Option<&BooleanBuffer>,
    ) -> Result<ParquetRecordBatchReader> {
        let bytes = FetchedBytes::clone(&self.bytes);
        let projection = ProjectionMask::leaves(self.file.parquet_schema(), leaves.iter().copied());
        let mut builder =
            ParquetRecordBatchReaderBuilder::new_with_metadata(bytes, self.file.clone())
                .with_row_groups(vec![self.index])
                .with_projection(projection)
                .with_batch_size(self.batch_rows);
        if let Some(rows) = rows {
            builder = builder.with_row_selection(row_selection(rows));
        }
        if self.bytes.is_sparse {
            // The other policy decodes across the gaps, which were not fetched.
            builder = builder.with_row_selection_policy(RowSelectionPolicy::Selectors);
        }
        catch_decoder_panic(|| builder.build().or_invalid())
    }
}

impl DenseReaders {
    fn open(row_group: &ReadableRowGroup, leaves: &[usize], codec: PageCodec) -> Result<Self> {
        let separates_readers = row_group.rows >= MIN_ROWS_FOR_SEPARATE_READERS
            && row_group.batch_rows.min(row_group.rows) * leaves.len() >= MIN_PARALLEL_VALUES;
        // Largest first, so that the threads finish together.
        let mut leaves = leaves.to_vec();
        leaves.sort_by_key(|&leaf| Reverse(row_group.metadata().column(leaf).uncompressed_size()));
        let mut readers = Vec::new();
        let mut shared_leaves = Vec::new();
        for leaf in leaves {
            if codec == PageCodec::Auto
                && let Some(reader) = ColumnReader::open_fast(row_group, leaf)
            {
                readers.push(reader);
            } else if separates_readers && row_group.flat_field(leaf).is_some() {
                readers.push(ColumnReader::open_crate(row_group, &[leaf], 0)?);
            } else {
                shared_leaves.push(leaf);
            }
        }
        if !shared_leaves.is_empty() {
            readers.insert(0, ColumnReader::open_crate(row_group, &shared_leaves, 0)?);
        }
        Ok(Self {
            readers,
            next_row: 0,
        })
    }

    /// The `wanted` ones among the next rows, which may be none; `None` if a reader fails or falls
    /// out of step.
    fn next_batch(
        &mut self,
        row_group: &ReadableRowGroup,
        wanted: Option<&BooleanBuffer>,
    ) -> Option<RecordBatch> {
        let first_row = self.next_row;
        let rows = row_group.batch_rows.min(row_group.rows - first_row);
        let is_large = rows * self.readers.len() >= MIN_PARALLEL_VALUES;
        let decoded = threads::parallel_map(&mut self.readers, is_large, |reader| {
            reader.read(row_group, first_row, rows)
        });
        let mut columns = Vec::new();
        for reader_columns in decoded {
            columns.extend(reader_columns?);
        }
        columns.sort_by_key(|column| column.root);
        let (fields, arrays): (Vec<_>, Vec<_>) = columns
            .into_iter()
            .map(|column| (column.field, column.array))
            .unzip();
        let mut batch = RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays).ok()?;
        if let Some(wanted) = wanted {
            let mask = BooleanArray::new(wanted.slice(first_row, rows), None);
            batch = filter_record_batch(&batch, &mask).ok()?;
        }
        self.next_row += rows;
        Some(batch)
    }

    /// Whether a column holds rows beyond those decoded.
    fn has_more(&mut self) -> bool {
        self.readers.iter_mut().any(|reader| match reader {
            ColumnReader::Fast { reader, .. } => reader.has_more(),
            ColumnReader::Crate {
                reader,
                has_overrun,
                ..
            } => *has_overrun || matches!(reader.next(), Some(Ok(_))),
        })
    }
}

impl ColumnReader {
    /// `None` if the column is left to the crate.
    fn open_fast(row_group: &ReadableRowGroup, leaf: usize) -> Option<Self> {
        let data_type = row_group.flat_field(leaf)?.data_type();
        let chunk = row_group.metadata().column(leaf);
        let reader = FastColumnReader::new(&row_group.bytes, chunk, data_type, row_group.rows)?;
        Some(Self::Fast { leaf, reader })
    }

    /// A reader of every row of these leaves from `first_row` on.
    fn open_crate(
        row_group: &ReadableRowGroup,
        leaves: &[usize],
        first_row: usize,
    ) -> Result<Self> {
        let mut roots: Vec<_> = leaves.iter().map(|&leaf| row_group.root_of(leaf)).collect();
        roots.sort_unstable();
        roots.dedup();
        let reader = if first_row == 0 {
            row_group.open_crate_reader(leaves, None)?
        } else {
            row_group.open_crate_reader(leaves, Some(&row_group.rows_from(first_row, None)))?
        };
        Ok(Self::Crate {
            roots,
            reader,
            has_overrun: false,
        })
    }

    /// The next `rows` rows, which start at `first_row`. The crate takes over a column that our
    /// reader cannot finish.
    fn read(
        &mut self,
        row_group: &ReadableRowGroup,
        first_row: usize,
        rows: usize,
    ) -> Option<Vec<DecodedColumn>> {
        match self {
            Self::Fast { leaf, reader } => {
                let leaf = *leaf;
                let Some(array) = reader.read(rows) else {
                    *self = Self::open_crate(row_group, &[leaf], first_row).ok()?;
                    return self.read(row_group, first_row, rows);
                };
                let root = row_group.root_of(leaf);
                let field = row_group.file.schema().fields()[root].clone();
                Some(vec![DecodedColumn { root, field, array }])
            }
            Self::Crate {
                roots,
                reader,
                has_overrun,
            } => {
                let batch = reader.next()?.ok()?;
                if batch.num_columns() != roots.len() || batch.num_rows() < rows {
                    return None;
                }
                *has_overrun = batch.num_rows() > rows;
                let columns = roots
                    .iter()
                    .enumerate()
                    .map(|(position, &root)| DecodedColumn {
                        root,
                        field: batch.schema_ref().fields()[position].clone(),
                        array: batch.column(position).slice(0, rows),
                    });
                Some(columns.collect())
            }
        }
    }
}

fn wrong_row_count() -> Error {
    err!(
        Corrupt,
        "a row group does not hold the rows that the footer promises"
    )
}
