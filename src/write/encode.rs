//! Encodes one row group, its columns spread over the cores.

use std::cmp::Reverse;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{Field, Schema};
use bytes::Bytes;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::Type as Physical;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::properties::WriterProperties;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::types::{SchemaDescriptor, Type};

use super::layout::Layout;
use super::stats::Tally;
use crate::batch::rows::{array_bytes, batch_bytes};
use crate::error::{OrInvalid, Result};
use crate::expr::compare::is_nan;
use crate::index::keys;
use crate::parquet::fast::encode::{self, DICTIONARY_BYTES};
use crate::parquet::statistics::Leaf;
use crate::runtime::task;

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

    /// Parquet's bounds pass over NaN, so Spark and DuckDB would skip a NaN row for `x > max`.
    fn drop_float_bounds(&mut self) -> Result<()> {
        let closed = match self {
            Self::General(chunk) => chunk.close_mut(),
            Self::Flat(_, closed) => closed,
        };
        let nulls = closed
            .metadata
            .statistics()
            .and_then(Statistics::null_count_opt);
        let unbounded = match closed.metadata.column_type() {
            Physical::FLOAT => Statistics::float(None, None, None, nulls, false),
            Physical::DOUBLE => Statistics::double(None, None, None, nulls, false),
            _ => return Ok(()),
        };
        closed.metadata = closed
            .metadata
            .clone()
            .into_builder()
            .set_statistics(unbounded)
            .build()
            .or_invalid()?;
        closed.column_index = None;
        Ok(())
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

pub async fn encode(layout: Arc<Layout>, batches: Vec<RecordBatch>) -> Result<EncodedGroup> {
    let is_large = batches.iter().map(batch_bytes).sum::<usize>() >= PARALLEL_BYTES;
    task::compute_if(is_large, move || {
        let (tally, hashes) = summarize(&layout, &batches)?;
        // Largest first, so that the threads finish together.
        let mut order: Vec<_> = (0..layout.columns.len()).collect();
        order.sort_by_cached_key(|&at| {
            Reverse(
                batches
                    .iter()
                    .map(|it| array_bytes(it.column(at)))
                    .sum::<usize>(),
            )
        });
        let mut columns = task::map(&mut order, is_large, |at| {
            (*at, encode_column(&layout, &batches, *at))
        });
        columns.sort_unstable_by_key(|(at, _)| *at);
        let columns: Vec<_> = columns
            .into_iter()
            .map(|(_, chunks)| chunks)
            .collect::<Result<_>>()?;
        Ok(EncodedGroup {
            chunks: columns.into_iter().flatten().collect(),
            tally,
            hashes,
        })
    })
    .await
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

/// One chunk for each leaf of a top-level column.
fn encode_column(layout: &Layout, batches: &[RecordBatch], column: usize) -> Result<Vec<Chunk>> {
    let (field, root) = (
        layout.schema.field(column),
        layout.parquet_schema.root_schema(),
    );
    let arrays: Vec<_> = batches.iter().map(|batch| batch.column(column)).collect();
    // A chunk does not depend on its file, so it is written as if for one with only this column.
    let alone = Type::group_type_builder(root.name())
        .with_fields(root.get_fields()[column..=column].into());
    let alone = SchemaDescriptor::new(Arc::new(alone.build().or_invalid()?));
    let properties = column_properties(layout, column, &arrays);
    let flat = alone
        .columns()
        .first()
        .map(|leaf| encode::encode(leaf, &properties, &arrays))
        .transpose()?;
    let mut chunks = match flat.flatten() {
        Some((bytes, closed)) => vec![Chunk::Flat(bytes, closed)],
        None => encode_generally(field, &alone, properties, &arrays).or_invalid()?,
    };
    if arrays.iter().any(|array| holds_nan(array)) {
        chunks.iter_mut().try_for_each(Chunk::drop_float_bounds)?;
    }
    Ok(chunks)
}

fn column_properties(layout: &Layout, column: usize, arrays: &[&ArrayRef]) -> WriterProperties {
    let rows = arrays.iter().map(|array| array.len()).sum::<usize>();
    let is_nested = layout.schema.field(column).data_type().is_nested();
    let mut properties = layout
        .properties()
        .set_dictionary_enabled(is_nested || suits_dictionary(arrays, rows));
    for index in layout
        .indexes
        .iter()
        .filter(|index| index.path[0] == layout.columns[column])
    {
        if let Some(leaf) = Leaf::find(layout.schema.fields(), &layout.table, &index.path) {
            let path = layout.parquet_schema.column(leaf.index).path().clone();
            properties = properties
                .set_column_bloom_filter_fpp(path.clone(), index.fpp)
                .set_column_bloom_filter_max_ndv(path, rows.max(1) as u64);
        }
    }
    properties.build()
}

fn encode_generally(
    field: &Field,
    alone: &SchemaDescriptor,
    properties: WriterProperties,
    arrays: &[&ArrayRef],
) -> parquet::errors::Result<Vec<Chunk>> {
    let nowhere = SerializedFileWriter::new(
        std::io::sink(),
        alone.root_schema_ptr(),
        Arc::new(properties),
    )?;
    let schema = Arc::new(Schema::new(vec![field.clone()]));
    let mut writers = ArrowRowGroupWriterFactory::new(&nowhere, schema).create_column_writers(0)?;
    for array in arrays {
        writers
            .iter_mut()
            .zip(&compute_leaves(field, array)?)
            .try_for_each(|(writer, leaf)| writer.write(leaf))?;
    }
    writers
        .into_iter()
        .map(|writer| writer.close().map(Chunk::General))
        .collect()
}

/// Lists and maps are left out, as no reader skips by their bounds.
fn holds_nan(array: &ArrayRef) -> bool {
    match array.as_struct_opt() {
        Some(parent) => parent.columns().iter().any(holds_nan),
        None => array.data_type().is_floating() && is_nan(array).count_set_bits() > 0,
    }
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
        let rows =
            (0..array.len() / stride).map(|step| (step * stride + random.usize(..stride)) as u32);
        let Ok(values) =
            arrow::compute::take(array, &rows.collect::<arrow::array::UInt32Array>(), None)
        else {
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
        && distinct
            * width.min(if arrays[0].data_type().is_numeric() {
                8
            } else {
                width
            })
            < DICTIONARY_BYTES
}
