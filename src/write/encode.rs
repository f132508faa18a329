//! Encodes one row group, its columns spread over the cores.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{Array, ArrayRef, RecordBatch};
use bytes::Bytes;
use futures::future::try_join_all;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::properties::WriterPropertiesPtr;
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};

use super::flat::{self, DICTIONARY_BYTES};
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

/// One leaf column of a row group, ready to go into a file.
pub enum Chunk {
    General(ArrowColumnChunk),
    Flat(Bytes, ColumnCloseResult),
}

impl Chunk {
    fn bytes(&self) -> u64 {
        let closed = match self {
            Self::General(chunk) => chunk.close(),
            Self::Flat(_, closed) => closed,
        };
        closed.metadata.compressed_size().unsigned_abs()
    }

    pub fn append_to(self, row_group: &mut SerializedRowGroupWriter<'_, Vec<u8>>) -> Result<()> {
        match self {
            Self::General(chunk) => chunk.append_to_row_group(row_group).or_invalid(),
            Self::Flat(bytes, closed) => row_group.append_column(&bytes, closed).or_invalid(),
        }
    }
}

pub struct EncodedGroup {
    pub chunks: Vec<Chunk>,
    pub tally: Tally,
    /// For each indexed column, the hashes of its values.
    pub hashes: Vec<Vec<u64>>,
}

impl EncodedGroup {
    pub fn bytes(&self) -> u64 {
        self.chunks.iter().map(Chunk::bytes).sum()
    }
}

/// One top-level column to encode.
struct ColumnJob {
    column: usize,
    first_leaf: usize,
    /// One for each of its leaves.
    writers: Vec<ArrowColumnWriter>,
    properties: WriterPropertiesPtr,
}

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
    let properties = Arc::new(properties.build());
    let nowhere =
        SerializedFileWriter::new(std::io::sink(), schema.root_schema_ptr(), properties.clone()).or_invalid()?;
    let writers =
        ArrowRowGroupWriterFactory::new(&nowhere, layout.schema.clone()).create_column_writers(0).or_invalid()?;
    let mut jobs: Vec<ColumnJob> = Vec::new();
    for (leaf, writer) in writers.into_iter().enumerate() {
        let column = schema.get_column_root_idx(leaf);
        match jobs.last_mut().filter(|job| job.column == column) {
            Some(job) => job.writers.push(writer),
            None => {
                jobs.push(ColumnJob { column, first_leaf: leaf, writers: vec![writer], properties: properties.clone() })
            }
        }
    }
    jobs.sort_by_cached_key(|job| std::cmp::Reverse(arrays(job.column).map(|array| array_bytes(array)).sum::<usize>()));
    Ok(jobs)
}

fn encode_column(layout: &Layout, batches: &[RecordBatch], job: ColumnJob) -> Result<(usize, Vec<Chunk>)> {
    let ColumnJob { column, first_leaf, mut writers, properties } = job;
    let arrays: Vec<_> = batches.iter().map(|batch| batch.column(column)).collect();
    if let Some((bytes, closed)) = flat::encode(&layout.parquet_schema.column(first_leaf), &properties, &arrays)? {
        return Ok((column, vec![Chunk::Flat(bytes, closed)]));
    }
    for array in arrays {
        let leaves = compute_leaves(layout.schema.field(column), array).or_invalid()?;
        writers.iter_mut().zip(&leaves).try_for_each(|(writer, leaf)| writer.write(leaf)).or_invalid()?;
    }
    let chunks = writers.into_iter().map(|writer| writer.close().map(Chunk::General));
    Ok((column, chunks.collect::<Result<_, _>>().or_invalid()?))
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
