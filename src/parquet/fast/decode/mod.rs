//! Decodes a top-level column of numbers or strings a batch at a time, in its plain and dictionary encodings.
//!
//! The `parquet` crate's reader takes about twice as long. It still reads and decompresses the pages, and takes over
//! whenever a function here gives `None`: it knows the other encodings, and says what is wrong with a damaged page.

mod runs;
#[cfg(test)]
mod tests;
mod values;

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanBufferBuilder};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::DataType;
use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageReader};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;

use self::runs::Runs;
use self::values::Decoder;

pub struct FlatColumn {
    pages: Box<dyn PageReader>,
    is_optional: bool,
    decoder: Box<dyn Decoder>,
    has_dictionary: bool,
    /// What is left of the current page.
    rows_left: usize,
    levels: Runs,
    values: Values,
}

enum Values {
    Plain(Bytes),
    Indexes(Runs),
}

impl FlatColumn {
    /// A reader of a chunk of `rows` rows as `data_type`, which is what the general reader would give.
    pub fn new(
        source: &Arc<impl ChunkReader + 'static>,
        chunk: &ColumnChunkMetaData,
        data_type: &DataType,
        rows: usize,
    ) -> Option<Self> {
        use Encoding::{PLAIN, PLAIN_DICTIONARY, RLE, RLE_DICTIONARY};
        // Old writers list BIT_PACKED for the levels that a column does not have.
        #[expect(deprecated)]
        let is_known = |it| {
            matches!(
                it,
                PLAIN | PLAIN_DICTIONARY | RLE | RLE_DICTIONARY | Encoding::BIT_PACKED
            )
        };
        let column = chunk.column_descr();
        (column.path().parts().len() == 1
            && column.max_rep_level() == 0
            && chunk.encodings().all(is_known))
        .then_some(())?;
        Some(Self {
            decoder: values::decoder(data_type, column.physical_type())?,
            pages: Box::new(SerializedPageReader::new(source.clone(), chunk, rows, None).ok()?),
            is_optional: column.max_def_level() == 1,
            has_dictionary: false,
            rows_left: 0,
            levels: Runs::new(Bytes::new(), 1)?,
            values: Values::Plain(Bytes::new()),
        })
    }

    /// Blocks. The next `rows` rows.
    pub fn read(&mut self, rows: usize) -> Option<ArrayRef> {
        let mut valid = BooleanBufferBuilder::new(rows);
        while valid.len() < rows {
            while self.rows_left == 0 {
                self.next_page()?;
            }
            let mut count = self.rows_left.min(rows - valid.len());
            self.rows_left -= count;
            if !self.is_optional || self.levels.skip_repeat(1, count)? {
                valid.append_n(count, true);
            } else {
                let levels = self.levels.take(count)?;
                (levels.iter().fold(0, |all, level| all | level) <= 1).then_some(())?;
                let flags = BooleanBuffer::collect_bool(count, |row| levels[row] == 1);
                count = flags.count_set_bits();
                valid.append_buffer(&flags);
            }
            match &mut self.values {
                Values::Plain(bytes) => {
                    *bytes = bytes.slice(self.decoder.push_plain(bytes, count)?..)
                }
                Values::Indexes(runs) => self.decoder.push_indexed(runs.take(count)?)?,
            }
        }
        self.decoder
            .finish(Some(NullBuffer::new(valid.finish())).filter(|nulls| nulls.null_count() > 0))
    }

    /// Blocks. Whether the chunk holds rows beyond those read.
    pub fn has_more(&mut self) -> bool {
        let mut pages = std::iter::from_fn(|| self.pages.get_next_page().ok()?);
        self.rows_left > 0 || pages.any(|page| page.is_data_page() && page.num_values() > 0)
    }

    fn next_page(&mut self) -> Option<()> {
        let page = self.pages.get_next_page().ok()??;
        let (bytes, count) = (page.buffer(), page.num_values() as usize);
        let levels = match page {
            Page::DictionaryPage {
                encoding: Encoding::PLAIN | Encoding::PLAIN_DICTIONARY,
                ..
            } => {
                (!std::mem::replace(&mut self.has_dictionary, true)).then_some(())?;
                return self.decoder.set_dictionary(bytes, count);
            }
            Page::DataPage { .. } if !self.is_optional => 0..0,
            Page::DataPage {
                def_level_encoding: Encoding::RLE,
                ..
            } => 4..(u32::from_le_bytes(*bytes.first_chunk()?) as usize).checked_add(4)?,
            Page::DataPageV2 {
                rep_levels_byte_len: 0,
                def_levels_byte_len,
                ..
            } => 0..def_levels_byte_len as usize,
            _ => return None,
        };
        let values = bytes.slice_ref(bytes.get(levels.end..)?);
        self.values = match (page.encoding(), values.first()) {
            (Encoding::PLAIN, _) | (_, None) => Values::Plain(values),
            (Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY, Some(width)) => {
                Values::Indexes(Runs::new(values.slice(1..), *width)?)
            }
            _ => return None,
        };
        (self.levels, self.rows_left) = (Runs::new(bytes.slice(levels), 1)?, count);
        Some(())
    }
}
