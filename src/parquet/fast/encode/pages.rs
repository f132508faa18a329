//! Compresses pages, and joins them into a column chunk with its statistics and page indexes.

use bytes::Bytes;
use parquet::basic::{BoundaryOrder, Compression, Encoding, PageType};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{
    ColumnChunkMetaData, ColumnChunkMetaDataBuilder, ColumnIndexBuilder, OffsetIndexBuilder,
    PageEncodingStats,
};
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::bounds::MinMax;
use super::values::DictionaryPage;
use crate::error::{OrInvalid, Result};

/// More than a page's header takes.
const HEADER_BYTES: usize = 64;

/// A finished column chunk. Its offsets count from the start of `bytes`.
pub struct FastChunk {
    pub bytes: Bytes,
    pub summary: ColumnCloseResult,
}

pub enum PageCompressor {
    Uncompressed,
    Snappy(Box<snap::raw::Encoder>),
    Zstd(zstd::bulk::Compressor<'static>),
}

impl PageCompressor {
    /// `None` for a compression that is left to the crate.
    pub fn new(compression: Compression) -> Result<Option<Self>> {
        Ok(Some(match compression {
            Compression::UNCOMPRESSED => Self::Uncompressed,
            Compression::SNAPPY => Self::Snappy(Box::new(snap::raw::Encoder::new())),
            Compression::ZSTD(level) => {
                Self::Zstd(zstd::bulk::Compressor::new(level.compression_level())?)
            }
            _ => return Ok(None),
        }))
    }

    fn compress(&mut self, body: &[u8]) -> Result<Bytes> {
        let mut bytes = match self {
            Self::Uncompressed => body.to_vec(),
            Self::Snappy(encoder) => encoder.compress_vec(body).map_err(std::io::Error::from)?,
            Self::Zstd(encoder) => encoder.compress(body)?,
        };
        bytes.shrink_to_fit();
        Ok(bytes.into())
    }
}

/// What the page indexes record of one data page.
pub struct PageSummary {
    pub rows: usize,
    pub null_count: usize,
    /// `None` if every row is NULL.
    pub bounds: Option<MinMax>,
    /// The length of all its strings, in a column of strings.
    pub string_bytes: Option<i64>,
}

/// Holds a chunk's data pages until its dictionary, which must come before them, is complete.
pub struct ColumnChunkBuilder<'a> {
    column: ColumnDescPtr,
    properties: &'a WriterProperties,
    compressor: PageCompressor,
    /// Of all pages, not truncated.
    bounds: Option<MinMax>,
    pages: Vec<CompressedPage>,
    /// One for each page, with its bounds truncated for the column index.
    summaries: Vec<PageSummary>,
}

impl<'a> ColumnChunkBuilder<'a> {
    pub fn new(
        column: &ColumnDescPtr,
        properties: &'a WriterProperties,
        compressor: PageCompressor,
    ) -> Self {
        Self {
            column: column.clone(),
            properties,
            compressor,
            bounds: None,
            pages: Vec::new(),
            summaries: Vec::new(),
        }
    }

    /// Adds a data page, whose `body` holds its levels and dictionary indexes.
    pub fn push_page(&mut self, body: &[u8], mut summary: PageSummary) -> Result<()> {
        let page = Page::DataPage {
            buf: self.compressor.compress(body)?,
            num_values: summary.rows as u32,
            encoding: Encoding::RLE_DICTIONARY,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        self.pages.push(CompressedPage::new(page, body.len()));
        if let Some(page_bounds) = summary.bounds.take() {
            summary.bounds =
                Some(page_bounds.truncated(self.properties.column_index_truncate_length()));
            match &mut self.bounds {
                Some(bounds) => bounds.include(page_bounds),
                None => self.bounds = Some(page_bounds),
            }
        }
        self.summaries.push(summary);
        Ok(())
    }

    /// Writes the dictionary, which has at least one entry, and then the data pages.
    pub fn finish(mut self, dictionary: DictionaryPage) -> Result<FastChunk> {
        let column_index = self.column_index()?;
        let metadata = self.metadata();
        let page = Page::DictionaryPage {
            buf: self.compressor.compress(&dictionary.bytes)?,
            num_values: dictionary.len,
            encoding: Encoding::PLAIN,
            is_sorted: false,
        };
        let dictionary = CompressedPage::new(page, dictionary.bytes.len());

        let all_pages = self.pages.iter().chain([&dictionary]);
        let capacity = all_pages
            .map(|page| page.compressed_size() + HEADER_BYTES)
            .sum();
        let mut sink = TrackedWrite::new(Vec::with_capacity(capacity));
        let mut writer = SerializedPageWriter::new(&mut sink);
        let dictionary = writer.write_page(dictionary).or_invalid()?;
        let mut uncompressed_bytes = dictionary.uncompressed_size;
        let mut offset_index = OffsetIndexBuilder::new();
        for (page, summary) in self.pages.into_iter().zip(&self.summaries) {
            let written = writer.write_page(page).or_invalid()?;
            offset_index.append_row_count(written.num_values.into());
            offset_index
                .append_offset_and_size(written.offset as i64, written.compressed_size as i32);
            offset_index.append_unencoded_byte_array_data_bytes(summary.string_bytes);
            uncompressed_bytes += written.uncompressed_size;
        }
        let bytes = sink.into_inner().or_invalid()?;

        let rows: usize = self.summaries.iter().map(|page| page.rows).sum();
        let metadata = metadata
            .set_num_values(rows as i64)
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(uncompressed_bytes as i64)
            .set_dictionary_page_offset(Some(0))
            .set_data_page_offset(dictionary.compressed_size as i64);
        let summary = ColumnCloseResult {
            bytes_written: bytes.len() as u64,
            rows_written: rows as u64,
            metadata: metadata.build().or_invalid()?,
            bloom_filter: None,
            column_index: Some(column_index),
            offset_index: Some(offset_index.build()),
        };
        Ok(FastChunk {
            bytes: bytes.into(),
            summary,
        })
    }

    /// The chunk's metadata, without its sizes and offsets.
    fn metadata(&self) -> ColumnChunkMetaDataBuilder {
        let page_counts = vec![
            PageEncodingStats {
                page_type: PageType::DICTIONARY_PAGE,
                encoding: Encoding::PLAIN,
                count: 1,
            },
            PageEncodingStats {
                page_type: PageType::DATA_PAGE,
                encoding: Encoding::RLE_DICTIONARY,
                count: self.pages.len() as i32,
            },
        ];
        let string_bytes = self.summaries.iter().map(|page| page.string_bytes).sum();
        let metadata = ColumnChunkMetaData::builder(self.column.clone())
            .set_compression(self.properties.compression(self.column.path()))
            .set_encodings(vec![
                Encoding::PLAIN,
                Encoding::RLE,
                Encoding::RLE_DICTIONARY,
            ])
            .set_page_encoding_stats(page_counts)
            .set_unencoded_byte_array_data_bytes(string_bytes);

        let null_count = self
            .summaries
            .iter()
            .map(|page| page.null_count as u64)
            .sum();
        let max_bytes = self.properties.statistics_truncate_length();
        if let Some(bounds) = &self.bounds
            && let Some(statistics) =
                bounds.to_statistics(self.column.physical_type(), null_count, max_bytes)
        {
            return metadata.set_statistics(statistics);
        }
        metadata
    }

    fn column_index(&self) -> Result<ColumnIndexMetaData> {
        let physical = self.column.physical_type();
        let mut index = ColumnIndexBuilder::new(physical);
        for page in &self.summaries {
            let is_all_null = page.bounds.is_none();
            let bounds = page.bounds.as_ref();
            let min = bounds.map_or_else(Vec::new, |bounds| bounds.min.to_bytes(physical));
            let max = bounds.map_or_else(Vec::new, |bounds| bounds.max.to_bytes(physical));
            index.append(is_all_null, min, max, page.null_count as i64);
        }
        index.set_boundary_order(self.boundary_order());
        index.build().or_invalid()
    }

    fn boundary_order(&self) -> BoundaryOrder {
        let bounds = || {
            self.summaries
                .iter()
                .filter_map(|page| page.bounds.as_ref())
        };
        if bounds().is_sorted_by(|a, b| a.precedes(b)) {
            BoundaryOrder::ASCENDING
        } else if bounds().is_sorted_by(|a, b| b.precedes(a)) {
            BoundaryOrder::DESCENDING
        } else {
            BoundaryOrder::UNORDERED
        }
    }
}
