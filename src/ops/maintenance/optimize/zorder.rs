//! Writes a task's rows in the order of the curve, within the task's memory.
//!
//! Rows that fit are sorted in memory. Otherwise a sample of their keys divides the curve into
//! cells that should fit, the rows are range-partitioned into those cells, spilling as needed, and
//! each cell is treated the same way.

use std::mem;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{concat, take};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::curve::{CurveCell, RankSpace, SplitTree};
use super::task::{RewriteTask, TaskContext};
use crate::batch::buckets::{Bucket, Buckets, gather, scatter};
use crate::batch::rows::{Rows, array_bytes, batch_bytes};
use crate::error::Result;
use crate::expr::compare::normalize_floats;
use crate::ops::rewrite::row_count::physical_rows;
use crate::protocol::actions::Add;
use crate::protocol::schema::ColumnPath;
use crate::protocol::string_map::StringMap;
use crate::runtime::memory::Share;
use crate::runtime::progress::ProgressStage;
use crate::runtime::task::{self, Task};
use crate::runtime::threads;
use crate::scan::read::{DataFileReader, FileRead, RowChunk};
use crate::storage::Storage;
use crate::write::layout::{FileLayout, FileLimits, FileSizing};
use crate::write::writer::DataWriter;

const MIN_CELL_BYTES: usize = 128 << 10;
const MAX_CELL_BYTES: usize = 512 << 20;
/// What sorting costs for each row, beside the row itself.
const ROW_OVERHEAD_BYTES: usize = 48;
/// What an array costs beside its values.
const ARRAY_OVERHEAD_BYTES: usize = 64;

const MIN_SAMPLE_ROWS: usize = 2048;
const MAX_SAMPLE_ROWS: usize = 1 << 17;
/// A part of the sample with no more rows than this is not split further.
const MIN_SAMPLE_ROWS_TO_SPLIT: usize = 16;
/// Partitioning takes about this much input for each cell at a time, so that the pieces are not
/// tiny.
const PIECE_BYTES: usize = 512 << 10;
const MAX_PARTITIONING_CONCURRENCY: usize = 4;
/// Partitioning by a sample always makes progress; this only guards against rows larger than the
/// budget.
const MAX_PARTITIONING_DEPTH: usize = 4;

/// Row groups of sorted files are kept this short, so that they skip too.
const MAX_ROW_GROUP_ROWS: usize = 1 << 18;
const MIN_ROW_GROUP_ROWS: usize = 1 << 13;
/// Files end where cells do. The writer's own limit, at this many times the target size, is only a
/// backstop.
const MAX_FILE_OVERSHOOT: u64 = 3;

type StoredBatches = BoxStream<'static, Result<RecordBatch>>;

/// Some rows' values in each key column, with floats normalised.
type KeyColumns = Vec<ArrayRef>;

/// Writes the live rows of `task`, which `reader` reads, to new files of `partition`.
pub async fn rewrite(
    task: &RewriteTask,
    context: &TaskContext,
    layout: &Arc<FileLayout>,
    reader: DataFileReader,
    partition: &StringMap,
) -> Result<Vec<Add>> {
    let storage = &context.staging.storage;
    let rows = count_live_rows(storage, &task.files).await?;
    let memory_limit = storage.settings.memory.limit();
    let FileLimits {
        target_bytes,
        max_rows,
    } = task.sizing.limits(&context.config, memory_limit)?;
    let files = task
        .live_bytes()
        .div_ceil(target_bytes)
        .max(rows.div_ceil(max_rows))
        .clamp(1, rows.max(1));
    let sizing = FileSizing {
        target_bytes: Some(target_bytes.saturating_mul(MAX_FILE_OVERSHOOT)),
        max_rows: Some(max_rows),
    };
    let writer_memory = Share::ZOrderWriter.of(context.memory);
    let mut writer = ZOrderWriter {
        writer: DataWriter::new(layout, &context.staging, sizing, writer_memory)?,
        storage: storage.clone(),
        keys: Arc::new(SortKeys {
            layout: layout.clone(),
            columns: task.order.clone(),
        }),
        partition: partition.clone(),
        max_file_rows: max_rows,
        cell_bytes: Share::ZOrderCell
            .of(context.memory)
            .clamp(MIN_CELL_BYTES, MAX_CELL_BYTES),
        partitioning_bytes: Share::ZOrderPartitions.of(context.memory),
        sorting: None,
    };
    let root = CurveCell::root(files as usize);
    writer.write_files(&task.files, rows, reader, root).await?;
    writer.finish().await
}

async fn count_live_rows(storage: &Arc<Storage>, files: &[Arc<Add>]) -> Result<u64> {
    let counts = files
        .iter()
        .map(|file| physical_rows(storage.clone(), file.clone()))
        .collect();
    let counts: Vec<u64> = task::in_parallel(counts, storage.io_concurrency())
        .try_collect()
        .await?;
    Ok(counts
        .iter()
        .zip(files)
        .map(|(rows, file)| rows.saturating_sub(file.deleted_rows()))
        .sum())
}

/// The rows of a cell that is too large to sort in memory.
struct OversizedCell {
    cell: CurveCell,
    batches: StoredBatches,
    /// A sample of the rows' keys, in pieces.
    sample: Vec<KeyColumns>,
    /// About how much memory sorting all the rows would take.
    sort_bytes: usize,
}

/// Sorted rows for one file, or for a part of one that later cells go on with.
struct SortedRows {
    batches: Vec<RecordBatch>,
    ends_file: bool,
}

struct ZOrderWriter {
    storage: Arc<Storage>,
    keys: Arc<SortKeys>,
    partition: StringMap,
    max_file_rows: u64,
    /// The size that partitioning aims at for a cell.
    cell_bytes: usize,
    /// Partitioned rows spill beyond this. Each further level of partitioning gets half as much.
    partitioning_bytes: usize,
    writer: DataWriter,
    /// The cell that is being sorted while the one before it is written.
    sorting: Option<Task<Vec<SortedRows>>>,
}

impl ZOrderWriter {
    /// Cells come out uneven, so one of up to twice the intended size is still sorted in memory.
    fn fits_in_memory(&self, sort_bytes: usize) -> bool {
        sort_bytes <= 2 * self.cell_bytes
    }

    /// Writes the `rows` live rows of `files`, which make up the `root` cell.
    async fn write_files(
        &mut self,
        files: &[Arc<Add>],
        rows: u64,
        reader: DataFileReader,
        root: CurveCell,
    ) -> Result<()> {
        let layout = self.keys.layout.clone();
        let mut input = reader.read_with(
            whole_file_reads(files.to_vec()),
            move |chunk| layout.stored_batch(&chunk.rows),
            batch_bytes,
        );
        // The first rows show how large all of them will be.
        let mut head = Vec::new();
        let mut head_rows = 0;
        let mut head_bytes = 0;
        while self.fits_in_memory(head_bytes) {
            let Some(batch) = input.try_next().await? else {
                return self.sort_in_memory(head, root).await;
            };
            head_rows += batch.num_rows();
            head_bytes += batch_bytes(&batch) + batch.num_rows() * ROW_OVERHEAD_BYTES;
            head.push(batch);
        }
        let fraction = self.sample_fraction(&head[0], rows as usize)?;
        let oversized = OversizedCell {
            cell: root,
            sample: sample_files(files, reader, self.keys.clone(), fraction).await?,
            batches: stream::iter(head).map(Ok).chain(input).boxed(),
            sort_bytes: (head_bytes as f64 / head_rows as f64 * rows as f64) as usize,
        };
        self.range_partition(oversized, 0).await
    }

    /// The fraction of `rows` rows like `example` whose keys fit in one cell's memory.
    fn sample_fraction(&self, example: &RecordBatch, rows: usize) -> Result<f64> {
        let keys = self.keys.extract_stored(example)?;
        let key_bytes: usize = keys.iter().map(|key| array_bytes(key)).sum();
        let row_bytes = key_bytes / example.num_rows().max(1) + ROW_OVERHEAD_BYTES;
        let sample_rows = (self.cell_bytes / row_bytes).clamp(MIN_SAMPLE_ROWS, MAX_SAMPLE_ROWS);
        Ok(sample_rows as f64 / rows.max(1) as f64)
    }

    /// Partitions the rows into smaller cells, then writes each of those in the curve's order.
    fn range_partition(&mut self, rows: OversizedCell, depth: usize) -> BoxFuture<'_, Result<()>> {
        let OversizedCell {
            cell,
            batches,
            sample,
            sort_bytes,
        } = rows;
        async move {
            let keys = self.keys.clone();
            let min_cells = sort_bytes.div_ceil(self.cell_bytes).max(2);
            let divide = move || CellPartitioner::from_sample(keys, &sample, &cell, min_cells);
            let partitioner = Arc::new(task::blocking(divide).await?);
            let cells = partitioner.cells.clone();

            let group_bytes = (cells.len() * PIECE_BYTES).min(self.cell_bytes);
            let jobs = group_batches(batches, group_bytes).map_ok(move |group| {
                let partitioner = partitioner.clone();
                let work = move || partitioner.partition(&group);
                (1, async { task::compute(work).await })
            });
            let concurrency = threads::thread_count().min(MAX_PARTITIONING_CONCURRENCY);
            let mut partitioned = task::read_ahead(jobs, concurrency);
            let mut buckets = Buckets::new(&self.storage, self.partitioning_bytes >> depth);
            while let Some(pieces) = partitioned.try_next().await? {
                for (index, batch) in pieces {
                    buckets.push(index, batch);
                }
                buckets.spill_if_needed().await?;
            }

            for (index, cell) in cells.into_iter().enumerate() {
                let bucket = mem::take(buckets.get(index));
                self.write_cell(bucket, cell, depth + 1).await?;
            }
            Ok(())
        }
        .boxed()
    }

    async fn write_cell(
        &mut self,
        mut bucket: Bucket,
        cell: CurveCell,
        depth: usize,
    ) -> Result<()> {
        let sort_bytes = bucket.bytes + bucket.rows * ROW_OVERHEAD_BYTES;
        if self.fits_in_memory(sort_bytes) || depth >= MAX_PARTITIONING_DEPTH {
            let batches = bucket.take(usize::MAX, usize::MAX).await?;
            return self.sort_in_memory(batches, cell).await;
        }
        let mut sample = Vec::new();
        let mut batches = read_bucket(bucket.clone());
        while let Some(batch) = batches.try_next().await? {
            let keys = self.keys.clone();
            let fraction = self.sample_fraction(&batch, bucket.rows)?;
            let seed = sample.len() as u64;
            let work = move || sample_keys(keys.extract_stored(&batch)?, fraction, seed);
            sample.push(task::blocking(work).await?);
        }
        let oversized = OversizedCell {
            cell,
            batches: read_bucket(bucket),
            sample,
            sort_bytes,
        };
        self.range_partition(oversized, depth).await
    }

    /// Starts to sort this cell, and meanwhile writes the one before it.
    async fn sort_in_memory(&mut self, batches: Vec<RecordBatch>, cell: CurveCell) -> Result<()> {
        let keys = self.keys.clone();
        let max_file_rows = self.max_file_rows;
        let sorting = task::compute(move || sort_cell(&batches, &keys, &cell, max_file_rows));
        if let Some(previous) = self.sorting.replace(sorting) {
            self.write_sorted(previous.await?).await?;
        }
        Ok(())
    }

    async fn write_sorted(&mut self, cell: Vec<SortedRows>) -> Result<()> {
        for sorted in cell {
            self.writer.row_group_rows = sorted.row_group_rows();
            for batch in sorted.batches {
                self.writer.write_stored(&self.partition, batch).await?;
            }
            if sorted.ends_file {
                self.writer.end_files().await?;
            }
        }
        Ok(())
    }

    async fn finish(mut self) -> Result<Vec<Add>> {
        if let Some(last) = self.sorting.take() {
            self.write_sorted(last.await?).await?;
        }
        self.writer.finish().await
    }
}

impl SortedRows {
    /// The curve halves a file's rows, so a power of two of row groups end where cells do.
    fn row_group_rows(&self) -> usize {
        let rows: usize = self.batches.iter().map(RecordBatch::num_rows).sum();
        let row_groups = rows.div_ceil(MAX_ROW_GROUP_ROWS).next_power_of_two();
        let min_rows = if self.ends_file {
            MIN_ROW_GROUP_ROWS
        } else {
            MAX_ROW_GROUP_ROWS / 2
        };
        rows.div_ceil(row_groups).max(min_rows)
    }
}

fn sort_cell(
    batches: &[RecordBatch],
    keys: &SortKeys,
    cell: &CurveCell,
    max_file_rows: u64,
) -> Result<Vec<SortedRows>> {
    let ends_file = cell.files > 0;
    // For each row of the cell: its batch, and its row in that batch.
    let mut positions = Vec::new();
    for (index, batch) in batches.iter().enumerate() {
        positions.extend((0..batch.num_rows() as u32).map(|row| (index as u32, row)));
    }
    if positions.is_empty() {
        return Ok(vec![SortedRows {
            batches: Vec::new(),
            ends_file,
        }]);
    }
    let space = RankSpace::new(&keys.extract_all(batches)?, cell)?;
    let min_files = (positions.len() as u64).div_ceil(max_file_rows) as usize;
    let mut sorted = Vec::new();
    for rows in space.sort_into_files(cell.files.max(min_files)) {
        let file_positions: Vec<_> = rows
            .into_iter()
            .map(|row| positions[row as usize])
            .map(|(batch, row)| (batch as usize, row as usize))
            .collect();
        sorted.push(SortedRows {
            batches: gather(batches, &file_positions)?,
            ends_file,
        });
    }
    Ok(sorted)
}

/// Takes the key columns out of rows.
struct SortKeys {
    layout: Arc<FileLayout>,
    columns: Vec<ColumnPath>,
}

impl SortKeys {
    fn extract(&self, rows: &Rows) -> Result<KeyColumns> {
        self.columns
            .iter()
            .map(|path| Ok(normalize_floats(&rows.nested_column(path)?)))
            .collect()
    }

    fn extract_stored(&self, batch: &RecordBatch) -> Result<KeyColumns> {
        self.extract(&self.layout.rows_of(batch))
    }

    fn extract_all(&self, batches: &[RecordBatch]) -> Result<KeyColumns> {
        let pieces = batches.iter().map(|batch| self.extract_stored(batch));
        self.concat(&pieces.collect::<Result<Vec<_>>>()?)
    }

    fn concat(&self, pieces: &[KeyColumns]) -> Result<KeyColumns> {
        (0..self.columns.len())
            .map(|column| {
                let arrays: Vec<_> = pieces.iter().map(|piece| piece[column].as_ref()).collect();
                Ok(concat(&arrays)?)
            })
            .collect()
    }
}

/// Sends rows to cells whose bounds are quantiles of a sample.
struct CellPartitioner {
    keys: Arc<SortKeys>,
    sample: KeyColumns,
    tree: SplitTree,
    cells: Vec<CurveCell>,
}

impl CellPartitioner {
    fn from_sample(
        keys: Arc<SortKeys>,
        sample: &[KeyColumns],
        cell: &CurveCell,
        min_cells: usize,
    ) -> Result<Self> {
        let sample = keys.concat(sample)?;
        let max_rows = (sample[0].len() / min_cells).max(MIN_SAMPLE_ROWS_TO_SPLIT);
        let division = RankSpace::new(&sample, cell)?.divide(cell, max_rows);
        Ok(Self {
            keys,
            sample,
            tree: division.tree,
            cells: division.cells,
        })
    }

    /// The rows in pieces, each with the index of its cell.
    fn partition(&self, batches: &[RecordBatch]) -> Result<Vec<(usize, RecordBatch)>> {
        let mut cell_indexes = Vec::new();
        for batch in batches {
            let keys = self.keys.extract_stored(batch)?;
            cell_indexes.push(self.tree.assign(&self.sample, &keys)?);
        }
        scatter(batches, &cell_indexes)
    }
}

/// Samples the keys of `files` in a read of their own, which decodes no other column.
async fn sample_files(
    files: &[Arc<Add>],
    reader: DataFileReader,
    keys: Arc<SortKeys>,
    fraction: f64,
) -> Result<Vec<KeyColumns>> {
    let mut columns: Vec<_> = keys.columns.iter().map(|path| path[0]).collect();
    columns.sort_unstable();
    columns.dedup();
    let key_reader = DataFileReader {
        columns,
        wants_positions: true,
        progress: ProgressStage::default(),
        ..reader
    };
    let sample_chunk = move |chunk: RowChunk| {
        // Seeding by position makes the sample independent of how threads are scheduled.
        let seed = (chunk.file_index as u64) << u32::BITS | chunk.positions[0];
        sample_keys(keys.extract(&chunk.rows)?, fraction, seed)
    };
    key_reader
        .read_with(whole_file_reads(files.to_vec()), sample_chunk, |keys| {
            keys.iter()
                .map(|key| array_bytes(key) + ARRAY_OVERHEAD_BYTES)
                .sum()
        })
        .try_collect()
        .await
}

/// Takes each row with probability `fraction`.
fn sample_keys(keys: KeyColumns, fraction: f64, seed: u64) -> Result<KeyColumns> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut rows = Vec::new();
    for row in 0..keys[0].len() as u32 {
        if random.f64() < fraction {
            rows.push(row);
        }
    }
    let rows = UInt32Array::from(rows);
    keys.iter().map(|key| Ok(take(key, &rows, None)?)).collect()
}

fn whole_file_reads(files: Vec<Arc<Add>>) -> BoxStream<'static, Result<FileRead>> {
    stream::iter(files)
        .map(|file| Ok(FileRead::whole(&file)))
        .boxed()
}

/// A bucket's batches, one at a time.
fn read_bucket(bucket: Bucket) -> StoredBatches {
    stream::try_unfold(bucket, |mut bucket| async move {
        let batch = bucket.take(usize::MAX, 1).await?.pop();
        Ok(batch.map(|batch| (batch, bucket)))
    })
    .boxed()
}

/// Collects batches into groups of about `bytes`.
fn group_batches(
    input: StoredBatches,
    bytes: usize,
) -> BoxStream<'static, Result<Vec<RecordBatch>>> {
    stream::try_unfold(input.fuse(), move |mut input| async move {
        let mut group = Vec::new();
        let mut group_bytes = 0;
        while group_bytes < bytes
            && let Some(batch) = input.try_next().await?
        {
            group_bytes += batch_bytes(&batch);
            group.push(batch);
        }
        Ok((!group.is_empty()).then_some((group, input)))
    })
    .boxed()
}
