//! Encodes one row group, its columns spread over the cores.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{Array, ArrayRef, RecordBatch};
use futures::future::try_join_all;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::file::writer::SerializedFileWriter;

use super::layout::Layout;
use super::stats::Tally;
use crate::error::{OrInvalid, Result};
use crate::expr::rows::{array_bytes, batch_bytes};
use crate::index::keys;
use crate::storage::parquet_bounds::Leaf;
use crate::task;

/// A row group smaller than this is not worth more than one thread.
const PARALLEL_BYTES: usize = 256 << 10;
/// Values sampled to guess how many distinct ones a column has.
const SAMPLE: usize = 2048;
/// The Parquet writer abandons a dictionary past this size.
const DICTIONARY_BYTES: usize = 1 << 20;

pub struct EncodedGroup {
    pub chunks: Vec<ArrowColumnChunk>,
    pub tally: Tally,
    /// For each indexed column, the hashes of its values.
    pub hashes: Vec<Vec<u64>>,
}

impl EncodedGroup {
    pub fn bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.close().metadata.compressed_size().unsigned_abs()).sum()
    }
}

/// The writers of one top-level column's leaves, with the column's position.
type ColumnJob = (usize, Vec<ArrowColumnWriter>);

pub async fn encode(layout: Arc<Layout>, batches: Vec<RecordBatch>) -> Result<EncodedGroup> {
    let threads = if batches.iter().map(batch_bytes).sum::<usize>() < PARALLEL_BYTES { 1 } else { task::cores() };
    let batches = Arc::new(batches);
    // Largest first, so that the threads finish together. The first to start prepares the jobs.
    let shared =
        Arc::new((std::sync::OnceLock::<Result<Vec<std::sync::Mutex<Option<ColumnJob>>>>>::new(), AtomicUsize::new(0)));
    let worker = |number: usize| {
        let (layout, batches, shared) = (layout.clone(), batches.clone(), shared.clone());
        task::blocking(move || {
            let prepare = || Ok(column_jobs(&layout, &batches)?.into_iter().map(|job| Some(job).into()).collect());
            let jobs = shared.0.get_or_init(prepare).as_ref().map_err(Clone::clone)?;
            let summary = (number == 0).then(|| summarize(&layout, &batches)).transpose()?;
            let next = || task::lock(jobs.get(shared.1.fetch_add(1, Ordering::Relaxed))?).take();
            let columns: Result<Vec<_>> =
                std::iter::from_fn(next).map(|job| encode_column(&layout, &batches, job)).collect();
            Ok((summary, columns?))
        })
    };
    let (mut summary, mut columns) = (None, Vec::new());
    for (part, more) in
        try_join_all((0..threads.min(layout.columns.len().max(1))).map(worker).collect::<Vec<_>>()).await?
    {
        summary = summary.or(part);
        columns.extend(more);
    }
    columns.sort_unstable_by_key(|(column, _)| *column);
    let (tally, hashes) = summary.unwrap_or_default();
    Ok(EncodedGroup { chunks: columns.into_iter().flat_map(|(_, chunks)| chunks).collect(), tally, hashes })
}

fn summarize(layout: &Layout, batches: &[RecordBatch]) -> Result<(Tally, Vec<Vec<u64>>)> {
    let (mut tally, mut hashes) = (Tally::default(), vec![Vec::new(); layout.indexes.len()]);
    for rows in batches.iter().map(|batch| layout.rows_of(batch)) {
        tally.count(&rows, &layout.stats_columns)?;
        for (index, hashes) in layout.indexes.iter().zip(&mut hashes) {
            keys::for_each_hash(&rows.at_path(&index.path)?, |_, hash| hashes.push(hash));
        }
    }
    Ok((tally, hashes))
}

fn column_jobs(layout: &Layout, batches: &[RecordBatch]) -> Result<Vec<ColumnJob>> {
    let (schema, rows) = (&layout.parquet_schema, batches.iter().map(RecordBatch::num_rows).sum::<usize>());
    let arrays = |column: usize| batches.iter().map(move |batch| batch.column(column));
    let mut properties = layout.properties();
    for (leaf, descriptor) in schema.columns().iter().enumerate().filter(|(_, leaf)| leaf.path().parts().len() == 1) {
        if !suits_dictionary(&arrays(schema.get_column_root_idx(leaf)).collect::<Vec<_>>(), rows) {
            properties = properties.set_column_dictionary_enabled(descriptor.path().clone(), false);
        }
    }
    for (index, leaf) in
        layout.indexes.iter().filter_map(|it| Some((it, Leaf::find(layout.schema.fields(), &layout.table, &it.path)?)))
    {
        let path = schema.column(leaf.index).path().clone();
        properties = properties
            .set_column_bloom_filter_fpp(path.clone(), index.fpp)
            .set_column_bloom_filter_max_ndv(path, rows.max(1) as u64);
    }
    // A row group does not depend on its file, so its writers can come from one that goes nowhere.
    let nowhere = SerializedFileWriter::new(std::io::sink(), schema.root_schema_ptr(), Arc::new(properties.build()))
        .or_invalid()?;
    let writers =
        ArrowRowGroupWriterFactory::new(&nowhere, layout.schema.clone()).create_column_writers(0).or_invalid()?;
    let mut jobs: Vec<ColumnJob> = (0..layout.columns.len()).map(|column| (column, Vec::new())).collect();
    writers.into_iter().enumerate().for_each(|(leaf, writer)| jobs[schema.get_column_root_idx(leaf)].1.push(writer));
    jobs.sort_by_cached_key(|(column, _)| {
        std::cmp::Reverse(arrays(*column).map(|array| array_bytes(array)).sum::<usize>())
    });
    Ok(jobs)
}

fn encode_column(
    layout: &Layout,
    batches: &[RecordBatch],
    (column, mut writers): ColumnJob,
) -> Result<(usize, Vec<ArrowColumnChunk>)> {
    for batch in batches {
        let leaves = compute_leaves(layout.schema.field(column), batch.column(column)).or_invalid()?;
        writers.iter_mut().zip(&leaves).try_for_each(|(writer, leaf)| writer.write(leaf)).or_invalid()?;
    }
    Ok((column, writers.into_iter().map(ArrowColumnWriter::close).collect::<Result<_, _>>().or_invalid()?))
}

/// Building a dictionary that will overflow, or be as long as the column, costs time and bytes.
fn suits_dictionary(arrays: &[&ArrayRef], rows: usize) -> bool {
    if rows < SAMPLE {
        return true;
    }
    let (stride, mut sample) = (rows / SAMPLE, Vec::with_capacity(SAMPLE));
    let mut random = fastrand::Rng::with_seed(rows as u64);
    for array in arrays {
        // One row at random from each stride, as even steps could keep time with a cycle in the data.
        let rows = (0..array.len() / stride).map(|step| (step * stride + random.usize(..stride)) as u32);
        let Ok(values) = arrow::compute::take(array, &rows.collect::<arrow::array::UInt32Array>(), None) else {
            return true;
        };
        keys::for_each_hash(&values, |_, hash| sample.push(hash));
    }
    let taken = sample.len();
    sample.sort_unstable();
    sample.dedup();
    let repeats = taken - sample.len();
    if taken < SAMPLE / 2 || repeats > taken / 4 {
        return true;
    }
    // By the birthday rule, n values drawn from d distinct ones repeat about n * n / 2d times.
    let distinct = taken * taken / (2 * repeats).max(1);
    let width = arrays.iter().map(|array| array_bytes(array)).sum::<usize>() / rows;
    distinct < rows / 2
        && distinct * width.min(if arrays[0].data_type().is_numeric() { 8 } else { width }) < DICTIONARY_BYTES
}
