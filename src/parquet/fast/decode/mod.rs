//! Decodes a dictionary-encoded column of numbers or short strings, without NULLs, a batch at a
//! time.
//!
//! The `parquet` crate reads and decompresses the pages, `runs` unpacks their dictionary indexes,
//! and `values` looks those up. Whenever a function here gives `None`, the crate's reader takes
//! over: it knows the other encodings, and says what is wrong with a damaged page.

mod runs;
#[cfg(test)]
mod tests;
mod values;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use bytes::Bytes;
use parquet::basic::{Encoding, Type as PhysicalType};
use parquet::column::page::{Page, PageReader};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::file::statistics::Statistics;

use self::runs::RunDecoder;
use self::values::DictionaryDecoder;

/// The definition level of a value that is not NULL, in an optional top-level column. It takes one
/// bit.
const DEFINED: u32 = 1;
const LEVEL_BIT_WIDTH: u8 = 1;

/// Strings that take more are long or seldom repeat. Finding that out from their dictionary would
/// decompress it twice.
const MAX_STORED_BYTES_PER_STRING: i64 = 4;

/// Reads one column chunk.
pub struct FastColumnReader {
    pages: Box<dyn PageReader>,
    is_optional: bool,
    values: Box<dyn DictionaryDecoder>,
    has_dictionary: bool,
    /// What is left of the current data page.
    page_rows_left: usize,
    levels: RunDecoder,
    indexes: RunDecoder,
}

impl FastColumnReader {
    /// A reader of a chunk of `rows` rows as `data_type`, which must be what the crate's reader
    /// would give.
    pub fn new(
        bytes: &Arc<impl ChunkReader + 'static>,
        chunk: &ColumnChunkMetaData,
        data_type: &DataType,
        rows: usize,
    ) -> Option<Self> {
        if !looks_decodable(chunk) {
            return None;
        }
        Some(Self {
            values: values::decoder(data_type, chunk.column_type())?,
            pages: Box::new(SerializedPageReader::new(bytes.clone(), chunk, rows, None).ok()?),
            is_optional: chunk.column_descr().max_def_level() == 1,
            has_dictionary: false,
            page_rows_left: 0,
            levels: RunDecoder::default(),
            indexes: RunDecoder::default(),
        })
    }

    /// Blocks. The next `rows` rows.
    pub fn read(&mut self, rows: usize) -> Option<ArrayRef> {
        let mut rows_left = rows;
        while rows_left > 0 {
            while self.page_rows_left == 0 {
                self.next_page()?;
            }
            let count = self.page_rows_left.min(rows_left);
            self.page_rows_left -= count;
            rows_left -= count;
            if self.is_optional && !self.levels.next_are_all(DEFINED, count)? {
                return None;
            }
            self.values.push(self.indexes.take(count)?)?;
        }
        self.values.finish()
    }

    /// Blocks. Whether the chunk holds rows beyond those read.
    pub fn has_more(&mut self) -> bool {
        let mut pages = std::iter::from_fn(|| self.pages.get_next_page().ok()?);
        self.page_rows_left > 0 || pages.any(|page| page.is_data_page() && page.num_values() > 0)
    }

    fn next_page(&mut self) -> Option<()> {
        let page = self.pages.get_next_page().ok()??;
        let bytes = page.buffer();
        let count = page.num_values() as usize;
        if page.is_dictionary_page() {
            let is_plain = matches!(
                page.encoding(),
                Encoding::PLAIN | Encoding::PLAIN_DICTIONARY
            );
            if !is_plain || self.has_dictionary {
                return None;
            }
            self.has_dictionary = true;
            return self.values.set_dictionary(bytes, count);
        }
        if !is_dictionary_encoding(page.encoding()) {
            return None;
        }
        // A data page holds its levels, the bit width of its indexes, and then the indexes.
        let levels = self.levels_range(&page, bytes)?;
        let (bit_width, indexes) = bytes.get(levels.end..)?.split_first()?;
        self.indexes = RunDecoder::new(bytes.slice_ref(indexes), *bit_width)?;
        self.levels = RunDecoder::new(bytes.slice(levels), LEVEL_BIT_WIDTH)?;
        self.page_rows_left = count;
        Some(())
    }

    /// Where in a data page its definition levels are.
    fn levels_range(&self, page: &Page, bytes: &Bytes) -> Option<Range<usize>> {
        match page {
            Page::DataPage { .. } if !self.is_optional => Some(0..0),
            Page::DataPage {
                def_level_encoding: Encoding::RLE,
                ..
            } => {
                let start = size_of::<u32>();
                let length = u32::from_le_bytes(*bytes.first_chunk()?) as usize;
                Some(start..start.checked_add(length)?)
            }
            Page::DataPageV2 {
                rep_levels_byte_len: 0,
                def_levels_byte_len,
                ..
            } => Some(0..*def_levels_byte_len as usize),
            _ => None,
        }
    }
}

/// Whether the footer describes a chunk that this reader is for. It is not trusted: each page is
/// checked too.
fn looks_decodable(chunk: &ColumnChunkMetaData) -> bool {
    let column = chunk.column_descr();
    let is_flat = column.path().parts().len() == 1 && column.max_rep_level() == 0;
    let null_count = chunk.statistics().and_then(Statistics::null_count_opt);
    let has_no_nulls = column.max_def_level() == 0 || null_count == Some(0);
    let has_only_indexes = chunk.dictionary_page_offset().is_some()
        && chunk
            .page_encoding_stats_mask()
            .is_none_or(|data_pages| data_pages.encodings().all(is_dictionary_encoding));
    let may_be_short = chunk.column_type() != PhysicalType::BYTE_ARRAY
        || chunk.uncompressed_size() / MAX_STORED_BYTES_PER_STRING <= chunk.num_values();
    is_flat && has_no_nulls && has_only_indexes && may_be_short
}

fn is_dictionary_encoding(encoding: Encoding) -> bool {
    matches!(
        encoding,
        Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY
    )
}
