//! Compresses pages, and joins them into a column chunk with its statistics and page indexes.

use arrow::array::Array;
use bytes::Bytes;
use parquet::basic::{BoundaryOrder, Compression, Encoding, PageType};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{
    ColumnChunkMetaData, ColumnIndexBuilder, OffsetIndexBuilder, PageEncodingStats,
};
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::bounds::Extremes;
use super::values::Dictionary;
use crate::error::{OrInvalid, Result};

/// More than a page's header takes.
const HEADER_BYTES: usize = 64;

pub enum Codec {
    None,
    Snappy(Box<snap::raw::Encoder>),
    Zstd(zstd::bulk::Compressor<'static>),
}

impl Codec {
    pub fn new(compression: Compression) -> Result<Option<Self>> {
        Ok(match compression {
            Compression::UNCOMPRESSED => Some(Self::None),
            Compression::SNAPPY => Some(Self::Snappy(Box::new(snap::raw::Encoder::new()))),
            Compression::ZSTD(level) => Some(Self::Zstd(zstd::bulk::Compressor::new(
                level.compression_level(),
            )?)),
            _ => None,
        })
    }

    fn compress(&mut self, body: &[u8]) -> Result<Bytes> {
        let mut bytes = match self {
            Self::None => body.to_vec(),
            Self::Snappy(encoder) => encoder.compress_vec(body).map_err(std::io::Error::from)?,
            Self::Zstd(encoder) => encoder.compress(body)?,
        };
        bytes.shrink_to_fit();
        Ok(bytes.into())
    }
}

struct DataPage {
    stored: CompressedPage,
    nulls: usize,
    /// Shortened for the page index; `None` if every row is NULL.
    bounds: Option<Extremes>,
    text_bytes: Option<i64>,
}

pub struct Pages<'a> {
    column: ColumnDescPtr,
    properties: &'a WriterProperties,
    bounds: Option<Extremes>,
    codec: Codec,
    pages: Vec<DataPage>,
}

impl<'a> Pages<'a> {
    pub fn new(column: &ColumnDescPtr, properties: &'a WriterProperties, codec: Codec) -> Self {
        Self {
            column: column.clone(),
            properties,
            bounds: None,
            codec,
            pages: Vec::new(),
        }
    }

    /// Adds the page that `body` encodes `rows` as.
    pub fn push(
        &mut self,
        body: &[u8],
        is_indexed: bool,
        rows: &dyn Array,
        (bounds, text_bytes): (Option<Extremes>, Option<i64>),
    ) -> Result<()> {
        let page = Page::DataPage {
            buf: self.codec.compress(body)?,
            num_values: rows.len() as u32,
            encoding: if is_indexed {
                Encoding::RLE_DICTIONARY
            } else {
                Encoding::PLAIN
            },
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        let stored = CompressedPage::new(page, body.len());
        let short = bounds
            .as_ref()
            .map(|bounds| bounds.shortened(self.properties.column_index_truncate_length()));
        self.pages.push(DataPage {
            stored,
            nulls: rows.null_count(),
            bounds: short,
            text_bytes,
        });
        self.bounds = self
            .bounds
            .take()
            .into_iter()
            .chain(bounds)
            .reduce(Extremes::union);
        Ok(())
    }

    fn column_index(&self) -> Result<ColumnIndexMetaData> {
        let physical = self.column.physical_type();
        let (mut index, mut known) = (ColumnIndexBuilder::new(physical), Vec::new());
        for page in &self.pages {
            let bounds = page.bounds.clone();
            let (min, max) = bounds
                .as_ref()
                .map(|it| (it.min.bytes(physical), it.max.bytes(physical)))
                .unzip();
            index.append(
                bounds.is_none(),
                min.unwrap_or_default(),
                max.unwrap_or_default(),
                page.nulls as i64,
            );
            known.extend(bounds);
        }
        let rises = |a: &Extremes, b: &Extremes| a.min <= b.min && a.max <= b.max;
        index.set_boundary_order(match () {
            () if known.is_sorted_by(rises) => BoundaryOrder::ASCENDING,
            () if known.is_sorted_by(|a, b| rises(b, a)) => BoundaryOrder::DESCENDING,
            () => BoundaryOrder::UNORDERED,
        });
        index.build().or_invalid()
    }

    pub fn finish(mut self, entries: Dictionary) -> Result<(Bytes, ColumnCloseResult)> {
        let (properties, column_index) = (self.properties, Some(self.column_index()?));
        let mut dictionary = None;
        if entries.len > 0 {
            let (buf, encoding) = (self.codec.compress(&entries.bytes)?, Encoding::PLAIN);
            let page = Page::DictionaryPage {
                buf,
                num_values: entries.len,
                encoding,
                is_sorted: false,
            };
            dictionary = Some(CompressedPage::new(page, entries.bytes.len()));
        }
        let all = || {
            dictionary
                .iter()
                .chain(self.pages.iter().map(|page| &page.stored))
        };
        let kinds: Vec<(PageType, Encoding)> = all()
            .map(|page| (page.page_type(), page.encoding()))
            .collect();
        let counts = kinds.chunk_by(PartialEq::eq).map(|same| {
            let (page_type, encoding) = same[0];
            PageEncodingStats {
                page_type,
                encoding,
                count: same.len() as i32,
            }
        });
        let metadata = ColumnChunkMetaData::builder(self.column.clone())
            .set_compression(properties.compression(self.column.path()))
            .set_encodings(
                kinds
                    .iter()
                    .map(|(_, encoding)| *encoding)
                    .chain([Encoding::RLE])
                    .collect(),
            )
            .set_page_encoding_stats(counts.collect())
            .set_dictionary_page_offset(dictionary.as_ref().map(|_| 0))
            .set_unencoded_byte_array_data_bytes(
                self.pages.iter().map(|page| page.text_bytes).sum(),
            );

        let capacity = all()
            .map(|page| page.compressed_size() + HEADER_BYTES)
            .sum();
        let mut sink = TrackedWrite::new(Vec::with_capacity(capacity));
        let mut writer = SerializedPageWriter::new(&mut sink);
        let head = dictionary
            .map(|page| writer.write_page(page))
            .transpose()
            .or_invalid()?;
        let (data_start, mut raw_bytes) =
            head.map_or((0, 0), |it| (it.compressed_size, it.uncompressed_size));
        let (mut offsets, mut rows, mut nulls) = (OffsetIndexBuilder::new(), 0, 0);
        for page in self.pages {
            let written = writer.write_page(page.stored).or_invalid()?;
            offsets.append_row_count(written.num_values.into());
            offsets.append_offset_and_size(written.offset as i64, written.compressed_size as i32);
            offsets.append_unencoded_byte_array_data_bytes(page.text_bytes);
            (rows, nulls) = (
                rows + u64::from(written.num_values),
                nulls + page.nulls as u64,
            );
            raw_bytes += written.uncompressed_size;
        }
        let bytes = sink.into_inner().or_invalid()?;

        let (physical, longest) = (
            self.column.physical_type(),
            properties.statistics_truncate_length(),
        );
        let statistics = self
            .bounds
            .and_then(|bounds| bounds.statistics(physical, nulls, longest));
        let metadata = statistics
            .into_iter()
            .fold(metadata, |metadata, statistics| {
                metadata.set_statistics(statistics)
            })
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(raw_bytes as i64)
            .set_num_values(rows as i64)
            .set_data_page_offset(data_start as i64);
        let closed = ColumnCloseResult {
            bytes_written: bytes.len() as u64,
            rows_written: rows,
            metadata: metadata.build().or_invalid()?,
            bloom_filter: None,
            column_index,
            offset_index: Some(offsets.build()),
        };
        Ok((bytes.into(), closed))
    }
}
