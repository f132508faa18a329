//! Encodes a top-level column of numbers or strings a page at a time.
//!
//! The `parquet` crate's writer goes value by value, and takes about twice as long. It still encodes every other
//! column, and writes the page headers and the footer.

mod bounds;
mod pages;
mod runs;
#[cfg(test)]
mod tests;
mod values;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::compute::{concat, filter};
use bytes::Bytes;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::properties::{WriterProperties, WriterVersion};
use parquet::schema::types::ColumnDescPtr;

use self::pages::{Codec, Pages};
use self::values::Dictionary;
use crate::error::Result;

const PAGE_ROWS: usize = 20_000;
const PAGE_BYTES: usize = 1 << 20;
/// Once a dictionary passes this size, the later pages go without it.
pub const DICTIONARY_BYTES: usize = 1 << 20;

/// Blocks. The column chunk that holds `arrays`, or `None` if it is left to the general writer.
pub fn encode(
    column: &ColumnDescPtr,
    properties: &WriterProperties,
    arrays: &[&ArrayRef],
) -> Result<Option<(Bytes, ColumnCloseResult)>> {
    let (path, is_optional) = (column.path(), column.max_def_level() == 1);
    let is_plain = path.parts().len() == 1
        && properties.writer_version() == WriterVersion::PARQUET_1_0
        && properties.bloom_filter_properties(path).is_none()
        && arrays.iter().any(|array| array.null_count() < array.len())
        && arrays
            .iter()
            .all(|array| is_optional || array.null_count() == 0);
    let Some(mut values) = arrays
        .first()
        .filter(|_| is_plain)
        .and_then(|it| values::encoder(it.data_type(), column))
    else {
        return Ok(None);
    };
    let Some(codec) = Codec::new(properties.compression(path))? else {
        return Ok(None);
    };

    let (mut pages, mut dictionary) =
        (Pages::new(column, properties, codec), Dictionary::default());
    let (mut body, mut numbers) = (Vec::new(), Vec::new());
    for pieces in paginate(arrays) {
        let page = concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
        let nulls = page.nulls().filter(|nulls| nulls.null_count() > 0);
        let present = match nulls {
            Some(nulls) => filter(&page, &BooleanArray::new(nulls.inner().clone(), None))?,
            None => page.clone(),
        };
        body.clear();
        if is_optional {
            runs::put_levels(&mut body, nulls, page.len(), &mut numbers);
        }
        let is_indexed =
            properties.dictionary_enabled(path) && dictionary.bytes.len() <= DICTIONARY_BYTES;
        let bounds = if is_indexed {
            numbers.clear();
            let bounds = values.put_indexes(&present, &mut dictionary, &mut numbers);
            runs::put_indexes(&mut body, &numbers, dictionary.len);
            bounds
        } else {
            values.put_plain(&present, &mut body)
        };
        // A page of nothing but NaN has no bounds, and a page index cannot say so.
        if bounds.is_none() && !present.is_empty() {
            return Ok(None);
        }
        pages.push(
            &body,
            is_indexed,
            &page,
            (bounds, values::text_bytes(&present)),
        )?;
    }
    pages.finish(dictionary).map(Some)
}

/// The slices of `arrays` that make up each page.
fn paginate(arrays: &[&ArrayRef]) -> Vec<Vec<ArrayRef>> {
    let (mut pages, mut rows, mut bytes) = (Vec::<Vec<ArrayRef>>::new(), 0, 0);
    for array in arrays {
        let mut start = 0;
        while start < array.len() {
            if pages.is_empty() || rows == PAGE_ROWS || bytes >= PAGE_BYTES {
                pages.push(Vec::new());
                (rows, bytes) = (0, 0);
            }
            let mut len = (array.len() - start).min(PAGE_ROWS - rows);
            if let Some(texts) = array.as_string_opt::<i32>() {
                let offsets = &texts.value_offsets()[start..];
                len = offsets[..len].partition_point(|offset| {
                    bytes + ((offset - offsets[0]) as usize) < PAGE_BYTES
                });
                bytes += (offsets[len] - offsets[0]) as usize;
            }
            if let Some(page) = pages.last_mut() {
                page.push(array.slice(start, len));
            }
            (start, rows) = (start + len, rows + len);
        }
    }
    pages
}
