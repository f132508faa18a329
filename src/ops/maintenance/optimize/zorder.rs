//! Orders a task's rows along the curve. What does not fit in memory is first dealt into cells that do.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{concat, take};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::curve::{Cell, Space};
use super::task::{RewriteTask, TaskContext};
use crate::batch::buckets::{Bucket, Buckets, gather, scatter};
use crate::batch::rows::{Rows, array_bytes, batch_bytes};
use crate::error::Result;
use crate::expr::compare::canonical;
use crate::ops::rewrite::apply::physical_rows;
use crate::protocol::actions::Add;
use crate::protocol::schema::ColumnPath;
use crate::protocol::string_map::StringMap;
use crate::runtime::progress::ProgressStage;
use crate::runtime::task::{self, Task};
use crate::scan::read::{Chunk, FileRead, Reader};
use crate::write::layout::{FileSizing, Layout};
use crate::write::writer::DataWriter;

/// A cell is sized to this share of the memory budget, and is ordered in memory up to twice that.
const CELL_SHARE: usize = 16;
const CELL_BYTES: std::ops::RangeInclusive<usize> = 128 << 10..=512 << 20;
/// Dealt rows stay in memory up to this share of the budget.
const DEALT_SHARE: usize = 2;
/// What ordering costs for each row, beside the row itself.
const ROW_OVERHEAD: usize = 48;
const SAMPLE_ROWS: usize = 1 << 17;
/// Row groups of ordered files are kept this short, so that they skip too.
const GROUP_ROWS: usize = 1 << 18;
/// Dealing by a sample always makes progress; this only guards against rows larger than the budget.
const MAX_DEALS: usize = 4;

type Input = BoxStream<'static, Result<RecordBatch>>;

/// Runs of rows in order, each with whether it ends a file.
type Arranged = Vec<(Vec<RecordBatch>, bool)>;

struct Clusterer {
    place: TaskContext,
    keys: Arc<Keys>,
    partition: StringMap,
    max_rows: u64,
    cell_bytes: usize,
    writer: DataWriter,
    /// The cell that is being ordered while the one before it is written.
    ordering: Option<Task<Arranged>>,
}

struct Keys {
    layout: Arc<Layout>,
    order: Vec<ColumnPath>,
}

impl Keys {
    fn of_rows(&self, rows: &Rows) -> Result<Vec<ArrayRef>> {
        self.order
            .iter()
            .map(|path| Ok(canonical(&rows.at_path(path)?)))
            .collect()
    }

    fn of_batch(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        self.of_rows(&self.layout.rows_of(batch))
    }

    fn joined(&self, pieces: &[Vec<ArrayRef>]) -> Result<Vec<ArrayRef>> {
        let column = |at: usize| {
            Ok(concat(
                &pieces
                    .iter()
                    .map(|piece| piece[at].as_ref())
                    .collect::<Vec<_>>(),
            )?)
        };
        (0..self.order.len()).map(column).collect()
    }
}

/// Each row with probability `share`.
fn sample(keys: Vec<ArrayRef>, share: f64, seed: u64) -> Result<Vec<ArrayRef>> {
    let mut chance = fastrand::Rng::with_seed(seed);
    let rows: UInt32Array = (0..keys[0].len() as u32)
        .filter(|_| chance.f64() < share)
        .collect();
    keys.iter().map(|key| Ok(take(key, &rows, None)?)).collect()
}

pub async fn run(
    task: &RewriteTask,
    place: &TaskContext,
    layout: &Arc<Layout>,
    reader: Reader,
    partition: &StringMap,
) -> Result<Vec<Add>> {
    let storage = &place.staging.storage;
    let counts = task
        .files
        .iter()
        .map(|file| physical_rows(storage.clone(), file.clone()))
        .collect();
    let physical: Vec<u64> = task::in_parallel(counts, storage.io_concurrency())
        .try_collect()
        .await?;
    let rows = physical
        .iter()
        .zip(&task.files)
        .map(|(rows, file)| rows.saturating_sub(file.deleted_rows()))
        .sum::<u64>();
    let (target_bytes, max_rows) = task
        .sizing
        .resolve(&place.table, storage.settings.memory.limit())?;
    let files = task
        .live_bytes()
        .div_ceil(target_bytes)
        .max(rows.div_ceil(max_rows))
        .clamp(1, rows.max(1)) as usize;
    // Files end where cells do; the writer's own limit on size is only a backstop.
    let sizing = FileSizing {
        target_bytes: Some(target_bytes.saturating_mul(3)),
        max_rows: Some(max_rows),
    };
    let mut clusterer = Clusterer {
        writer: DataWriter::new(layout, &place.staging, sizing, place.memory / 2)?,
        keys: Arc::new(Keys {
            layout: layout.clone(),
            order: task.order.clone(),
        }),
        cell_bytes: (place.memory / CELL_SHARE).clamp(*CELL_BYTES.start(), *CELL_BYTES.end()),
        place: place.clone(),
        partition: partition.clone(),
        max_rows,
        ordering: None,
    };
    let (whole, reads) = (
        Cell {
            files,
            spread: Vec::new(),
        },
        || stream::iter(task.files.clone()).map(|file| Ok(FileRead::whole(&file))),
    );
    let shape = layout.clone();
    let mut input = reader.read_with(
        reads(),
        move |chunk| shape.stored_batch(&chunk.rows),
        batch_bytes,
    );

    // The first rows show how large all of them will be.
    let (mut first, mut seen_rows, mut seen_bytes) = (Vec::new(), 0, 0);
    while seen_bytes <= 2 * clusterer.cell_bytes {
        let Some(batch) = input.try_next().await? else {
            clusterer.order_in_memory(first, whole).await?;
            return clusterer.finish().await;
        };
        (seen_rows, seen_bytes) = (
            seen_rows + batch.num_rows(),
            seen_bytes + batch_bytes(&batch) + batch.num_rows() * ROW_OVERHEAD,
        );
        first.push(batch);
    }
    let share = clusterer.sample_share(&first[0], rows as usize)?;
    let mut roots: Vec<_> = task.order.iter().map(|path| path[0]).collect();
    roots.sort_unstable();
    roots.dedup();
    let (keys, key_reader) = (
        clusterer.keys.clone(),
        Reader {
            columns: roots,
            wants_positions: true,
            progress: ProgressStage::default(),
            ..reader
        },
    );
    let pick = move |chunk: Chunk| {
        sample(
            keys.of_rows(&chunk.rows)?,
            share,
            (chunk.file as u64) << 32 | chunk.positions[0],
        )
    };
    let picked = key_reader
        .read_with(reads(), pick, |keys| {
            keys.iter().map(|key| array_bytes(key) + 64).sum()
        })
        .try_collect()
        .await?;
    let (input, bytes) = (
        stream::iter(first).map(Ok).chain(input).boxed(),
        (seen_bytes as f64 / seen_rows as f64 * rows as f64) as usize,
    );
    clusterer.deal(input, picked, bytes, whole, 0).await?;
    clusterer.finish().await
}

fn drain(bucket: Bucket) -> Input {
    let next = |mut bucket: Bucket| async move {
        Ok(bucket
            .take(usize::MAX, 1)
            .await?
            .pop()
            .map(|batch| (batch, bucket)))
    };
    stream::try_unfold(bucket, next).boxed()
}

impl Clusterer {
    /// The share of `rows` whose keys fit in one cell's memory.
    fn sample_share(&self, example: &RecordBatch, rows: usize) -> Result<f64> {
        let key_bytes = self
            .keys
            .of_batch(example)?
            .iter()
            .map(|key| array_bytes(key))
            .sum::<usize>()
            / example.num_rows().max(1);
        Ok(
            (self.cell_bytes / (key_bytes + ROW_OVERHEAD)).clamp(2048, SAMPLE_ROWS) as f64
                / rows.max(1) as f64,
        )
    }

    /// Deals `input`, which takes about `bytes` to order, into cells by its `picked` keys, then writes each cell.
    fn deal(
        &mut self,
        input: Input,
        picked: Vec<Vec<ArrayRef>>,
        bytes: usize,
        cell: Cell,
        depth: usize,
    ) -> BoxFuture<'_, Result<()>> {
        async move {
            let (keys, parts) = (self.keys.clone(), bytes.div_ceil(self.cell_bytes).max(2));
            let plan = move || {
                let sample = keys.joined(&picked)?;
                let (route, cells) =
                    Space::new(&sample, &cell)?.route(&cell, (sample[0].len() / parts).max(16));
                Ok((Arc::new((route, sample, keys)), cells))
            };
            let (router, cells) = task::blocking(plan).await?;
            let split = move |batches: Vec<RecordBatch>| {
                let router = router.clone();
                let work = move || {
                    let (route, sample, keys) = &*router;
                    let ids = batches
                        .iter()
                        .map(|batch| route.assign(sample, &keys.of_batch(batch)?))
                        .collect::<Result<Vec<_>>>()?;
                    scatter(&batches, &ids)
                };
                (1, async { task::compute(work).await })
            };
            // Dealing several batches at once keeps each cell's pieces from being tiny.
            let runs = in_runs(input, (cells.len() * (512 << 10)).min(self.cell_bytes));
            let mut dealt = task::read_ahead(runs.map_ok(split), task::cores().min(CELL_SHARE / 4));
            let mut buckets = Buckets::new(
                &self.place.staging.storage,
                (self.place.memory / DEALT_SHARE) >> depth,
            );
            while let Some(pieces) = dealt.try_next().await? {
                pieces
                    .into_iter()
                    .for_each(|(id, batch)| buckets.push(id, batch));
                buckets.spill_if_needed().await?;
            }
            for (id, cell) in cells.into_iter().enumerate() {
                self.write_cell(std::mem::take(buckets.get(id)), cell, depth + 1)
                    .await?;
            }
            Ok(())
        }
        .boxed()
    }

    async fn write_cell(&mut self, mut bucket: Bucket, cell: Cell, depth: usize) -> Result<()> {
        let (rows, bytes) = (bucket.rows, bucket.bytes + bucket.rows * ROW_OVERHEAD);
        if bytes <= 2 * self.cell_bytes || depth >= MAX_DEALS {
            return self
                .order_in_memory(bucket.take(usize::MAX, usize::MAX).await?, cell)
                .await;
        }
        let (mut picked, mut batches) = (Vec::new(), drain(bucket.clone()));
        while let Some(batch) = batches.try_next().await? {
            let (keys, share, seed) = (
                self.keys.clone(),
                self.sample_share(&batch, rows)?,
                picked.len() as u64,
            );
            picked.push(task::blocking(move || sample(keys.of_batch(&batch)?, share, seed)).await?);
        }
        self.deal(drain(bucket), picked, bytes, cell, depth).await
    }

    async fn order_in_memory(&mut self, batches: Vec<RecordBatch>, cell: Cell) -> Result<()> {
        let (keys, max_rows) = (self.keys.clone(), self.max_rows);
        let arrange = move || {
            let places: Vec<_> = batches
                .iter()
                .enumerate()
                .flat_map(|(at, batch)| {
                    (0..batch.num_rows() as u32).map(move |row| (at as u32, row))
                })
                .collect();
            if places.is_empty() {
                return Ok(vec![(Vec::new(), cell.files > 0)]);
            }
            let space = Space::new(
                &keys.joined(
                    &batches
                        .iter()
                        .map(|batch| keys.of_batch(batch))
                        .collect::<Result<Vec<_>>>()?,
                )?,
                &cell,
            )?;
            let run = |rows: Vec<u32>| {
                let wanted: Vec<_> = rows
                    .into_iter()
                    .map(|row| places[row as usize])
                    .map(|(at, row)| (at as usize, row as usize))
                    .collect();
                Ok((gather(&batches, &wanted)?, cell.files > 0))
            };
            space
                .arrange(
                    cell.files
                        .max((places.len() as u64).div_ceil(max_rows) as usize),
                )
                .into_iter()
                .map(run)
                .collect()
        };
        let previous = self.ordering.replace(task::compute(arrange));
        self.write_out(previous).await
    }

    async fn write_out(&mut self, ordering: Option<Task<Arranged>>) -> Result<()> {
        let Some(ordering) = ordering else {
            return Ok(());
        };
        for (batches, ends_file) in ordering.await? {
            // Halving puts the ends of row groups at the ends of cells.
            let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
            self.writer.group_rows = rows
                .div_ceil(rows.div_ceil(GROUP_ROWS).next_power_of_two())
                .max(if ends_file { 1 << 13 } else { GROUP_ROWS / 2 });
            for batch in batches {
                self.writer.write_stored(&self.partition, batch).await?;
            }
            if ends_file {
                self.writer.end_files().await?;
            }
        }
        Ok(())
    }

    async fn finish(mut self) -> Result<Vec<Add>> {
        let last = self.ordering.take();
        self.write_out(last).await?;
        self.writer.finish().await
    }
}

/// Groups batches into runs of about `bytes`.
fn in_runs(input: Input, bytes: usize) -> BoxStream<'static, Result<Vec<RecordBatch>>> {
    let next = move |mut input: stream::Fuse<Input>| async move {
        let (mut run, mut size) = (Vec::new(), 0);
        while size < bytes
            && let Some(batch) = input.try_next().await?
        {
            size += batch_bytes(&batch);
            run.push(batch);
        }
        Ok((!run.is_empty()).then_some((run, input)))
    };
    stream::try_unfold(input.fuse(), next).boxed()
}
