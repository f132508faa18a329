//! Dictionary-encodes a top-level column of numbers or strings a page at a time.
//!
//! `values` turns a page's values into dictionary indexes and finds their `bounds`, `runs` packs
//! the indexes, and `pages` compresses the pages and describes the chunk. The `parquet` crate
//! writes the page headers and the footer, and encodes every column that this module declines.

mod bounds;
mod pages;
mod runs;
#[cfg(test)]
mod tests;
mod values;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::compute::{concat, filter};
use parquet::file::properties::{WriterProperties, WriterVersion};
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor};

pub use self::pages::FastChunk;
use self::pages::{ColumnChunkBuilder, PageCompressor, PageSummary};
use self::values::DictionaryPage;
use crate::error::Result;

// These are the crate's defaults too. Other limits are left to the crate.
const PAGE_ROWS: usize = 20_000;
const PAGE_BYTES: usize = 1 << 20;
const DICTIONARY_BYTES: usize = 1 << 20;

/// Blocks. The column chunk that holds `arrays`, or `None` if it is left to the crate's writer.
pub fn encode(
    column: &ColumnDescPtr,
    properties: &WriterProperties,
    arrays: &[&ArrayRef],
) -> Result<Option<FastChunk>> {
    if !honours_properties(column, properties) || !accepts_values(column, arrays) {
        return Ok(None);
    }
    let Some(mut encoder) = values::encoder(arrays[0].data_type(), column.physical_type()) else {
        return Ok(None);
    };
    let Some(compressor) = PageCompressor::new(properties.compression(column.path()))? else {
        return Ok(None);
    };

    let mut chunk = ColumnChunkBuilder::new(column, properties, compressor);
    let mut dictionary = DictionaryPage::default();
    let mut body = Vec::new();
    // Holds each page's levels, and then its indexes.
    let mut scratch = Vec::new();
    for slices in paginate(arrays) {
        // The crate's writer can go on in plain pages.
        if dictionary.bytes.len() > DICTIONARY_BYTES {
            return Ok(None);
        }
        let slices: Vec<&dyn Array> = slices.iter().map(AsRef::as_ref).collect();
        let page = concat(&slices)?;
        let nulls = page.nulls().filter(|nulls| nulls.null_count() > 0);
        let non_null = match nulls {
            Some(nulls) => filter(&page, &BooleanArray::new(nulls.inner().clone(), None))?,
            None => page.clone(),
        };
        body.clear();
        if is_optional(column) {
            runs::put_levels(&mut body, nulls, page.len(), &mut scratch);
        }
        scratch.clear();
        let bounds = encoder.put_indexes(&non_null, &mut dictionary, &mut scratch);
        runs::put_indexes(&mut body, &scratch, dictionary.len);
        // A page of nothing but NaN has no bounds, and a page index cannot say so.
        if bounds.is_none() && !non_null.is_empty() {
            return Ok(None);
        }
        let summary = PageSummary {
            rows: page.len(),
            null_count: page.null_count(),
            bounds,
            string_bytes: string_bytes(&non_null),
        };
        chunk.push_page(&body, summary)?;
    }
    chunk.finish(dictionary).map(Some)
}

fn honours_properties(column: &ColumnDescriptor, properties: &WriterProperties) -> bool {
    let path = column.path();
    properties.writer_version() == WriterVersion::PARQUET_1_0
        && properties.dictionary_enabled(path)
        && properties.bloom_filter_properties(path).is_none()
        && properties.data_page_row_count_limit() == PAGE_ROWS
        && properties.column_data_page_size_limit(path) == PAGE_BYTES
        && properties.column_dictionary_page_size_limit(path) == DICTIONARY_BYTES
}

/// Whether the column is flat and has a value, and has NULLs only if it may.
fn accepts_values(column: &ColumnDescriptor, arrays: &[&ArrayRef]) -> bool {
    let is_flat = column.path().parts().len() == 1;
    let has_value = arrays.iter().any(|array| array.null_count() < array.len());
    let has_null = arrays.iter().any(|array| array.null_count() > 0);
    is_flat && has_value && (is_optional(column) || !has_null)
}

fn is_optional(column: &ColumnDescriptor) -> bool {
    column.max_def_level() == 1
}

/// The bytes that an array's strings take, if it has strings.
fn string_bytes(array: &dyn Array) -> Option<i64> {
    let offsets = array.as_string_opt::<i32>()?.value_offsets();
    Some(i64::from(offsets.last()? - offsets.first()?))
}

/// The slices of `arrays` that make up each page. Only strings can reach the limit on bytes.
fn paginate(arrays: &[&ArrayRef]) -> Vec<Vec<ArrayRef>> {
    let mut pages = Vec::new();
    let mut page = Vec::new();
    let mut page_rows = 0;
    let mut page_bytes = 0;
    for array in arrays {
        let mut start = 0;
        while start < array.len() {
            let mut rows = (array.len() - start).min(PAGE_ROWS - page_rows);
            if let Some(strings) = array.as_string_opt::<i32>() {
                let offsets = &strings.value_offsets()[start..];
                let bytes_before = |offset: i32| (offset - offsets[0]) as usize;
                // Every string that starts within the limit goes in.
                rows = offsets[..rows]
                    .partition_point(|&offset| page_bytes + bytes_before(offset) < PAGE_BYTES);
                page_bytes += bytes_before(offsets[rows]);
            }
            page.push(array.slice(start, rows));
            start += rows;
            page_rows += rows;
            if page_rows == PAGE_ROWS || page_bytes >= PAGE_BYTES {
                pages.push(std::mem::take(&mut page));
                page_rows = 0;
                page_bytes = 0;
            }
        }
    }
    if !page.is_empty() {
        pages.push(page);
    }
    pages
}
