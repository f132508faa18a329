//! Encodes one row group, its columns spread over the cores, and gathers what its file must know
//! about it.

use std::cmp::Reverse;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use parquet::file::properties::WriterProperties;

use super::dictionary::suits_dictionary;
use super::layout::FileLayout;
use super::stats::ObservedStats;
use crate::batch::rows::{array_bytes, batch_bytes};
use crate::error::Result;
use crate::index::keys;
use crate::parquet::encode::{EncodedChunk, encode_column, single_column_schema};
use crate::parquet::options::DictionaryUse;
use crate::parquet::statistics::LeafColumn;
use crate::runtime::{task, threads};
use crate::storage::settings::PageCodec;

/// A smaller row group is not worth more than one thread.
const MIN_PARALLEL_BYTES: usize = 256 << 10;

/// A row group that belongs to no file yet.
pub struct EncodedRowGroup {
    /// One for each leaf column.
    pub chunks: Vec<EncodedChunk>,
    pub observed: ObservedStats,
    /// For each indexed column, the hashes of its values.
    pub index_hashes: Vec<Vec<u64>>,
}

impl EncodedRowGroup {
    pub fn compressed_bytes(&self) -> u64 {
        self.chunks.iter().map(EncodedChunk::compressed_bytes).sum()
    }
}

/// Encodes [stored batches](FileLayout::stored_batch) as one row group, off the async threads.
pub async fn encode_row_group(
    layout: Arc<FileLayout>,
    codec: PageCodec,
    batches: Vec<RecordBatch>,
) -> Result<EncodedRowGroup> {
    let is_large = batches.iter().map(batch_bytes).sum::<usize>() >= MIN_PARALLEL_BYTES;
    task::compute_if(is_large, move || {
        let mut row_group = observe(&layout, &batches)?;
        // Largest first, so that the threads finish together.
        let mut positions: Vec<_> = (0..layout.columns.len()).collect();
        positions.sort_by_cached_key(|&position| Reverse(column_bytes(&batches, position)));
        let mut encoded = threads::parallel_map(&mut positions, is_large, |&mut position| {
            (position, encode_chunks(&layout, codec, &batches, position))
        });
        encoded.sort_unstable_by_key(|(position, _)| *position);
        for (_, chunks) in encoded {
            row_group.chunks.extend(chunks?);
        }
        Ok(row_group)
    })
    .await
}

/// A row group with its statistics and index hashes, and no chunks yet.
fn observe(layout: &FileLayout, batches: &[RecordBatch]) -> Result<EncodedRowGroup> {
    let mut observed = ObservedStats::default();
    let mut index_hashes = vec![Vec::new(); layout.indexes.len()];
    for batch in batches {
        let rows = layout.rows_of(batch);
        observed.observe(&rows, &layout.stats_columns)?;
        for (index, hashes) in layout.indexes.iter().zip(&mut index_hashes) {
            keys::for_each_hash(&rows.nested_column(&index.path)?, |_, hash| {
                hashes.push(hash)
            });
        }
    }
    Ok(EncodedRowGroup {
        chunks: Vec::new(),
        observed,
        index_hashes,
    })
}

fn column_bytes(batches: &[RecordBatch], position: usize) -> usize {
    batches
        .iter()
        .map(|batch| array_bytes(batch.column(position)))
        .sum()
}

/// One chunk for each leaf of the file's top-level column at `position`.
fn encode_chunks(
    layout: &FileLayout,
    codec: PageCodec,
    batches: &[RecordBatch],
    position: usize,
) -> Result<Vec<EncodedChunk>> {
    let arrays: Vec<_> = batches.iter().map(|batch| batch.column(position)).collect();
    let schema = single_column_schema(&layout.parquet_schema, position)?;
    let properties = column_properties(layout, position, &arrays);
    encode_column(
        layout.schema.field(position),
        &schema,
        properties,
        codec,
        &arrays,
    )
}

/// The layout's properties, with the choices that depend on this column's values.
fn column_properties(
    layout: &FileLayout,
    position: usize,
    arrays: &[&ArrayRef],
) -> WriterProperties {
    let has_dictionary = match layout.dictionary {
        DictionaryUse::Always => true,
        DictionaryUse::Never => false,
        DictionaryUse::BySample => {
            let is_nested = layout.schema.field(position).data_type().is_nested();
            is_nested || suits_dictionary(arrays, layout.properties.dictionary_page_size_limit())
        }
    };
    let mut properties = layout
        .properties
        .clone()
        .into_builder()
        .set_dictionary_enabled(has_dictionary);
    let rows: usize = arrays.iter().map(|array| array.len()).sum();
    for filter in &layout.bloom_filters {
        if filter.path[0] == layout.columns[position]
            && let Some(leaf) =
                LeafColumn::find(layout.schema.fields(), &layout.config, &filter.path)
        {
            let path = layout.parquet_schema.column(leaf.index).path().clone();
            properties = properties
                .set_column_bloom_filter_fpp(path.clone(), filter.fpp)
                .set_column_bloom_filter_max_ndv(path, rows.max(1) as u64);
        }
    }
    properties.build()
}
