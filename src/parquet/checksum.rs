//! Gives each page of a column chunk its CRC-32, which the `parquet` crate checks but does not
//! write.
//!
//! Only the headers are written anew. They grow, so the chunk's sizes and offsets are too.

use std::io::Read;

use bytes::{Buf, Bytes};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use super::thrift::PageHeader;
use crate::error::{OrInvalid, Result, err};

/// The pages of a column chunk, each with its checksum. A dictionary comes first.
pub struct ChecksummedPages(Vec<ChecksummedPage>);

struct ChecksummedPage {
    is_dictionary: bool,
    header: Bytes,
    body: Bytes,
}

impl ChecksummedPages {
    /// `pieces` hold whole headers and bodies, with the dictionary anywhere among the pages.
    /// `summary` describes them, and is made to describe the result.
    pub fn new(pieces: Vec<Bytes>, summary: &mut ColumnCloseResult) -> Result<Self> {
        let mut pages = add_checksums(pieces)
            .ok_or_else(|| err!(Internal, "an encoded column does not divide into pages"))?;
        pages.sort_by_key(|page| !page.is_dictionary);
        let pages = Self(pages);
        pages.describe(summary)?;
        Ok(pages)
    }

    /// Sets the sizes, and the offsets from the chunk's start.
    fn describe(&self, summary: &mut ColumnCloseResult) -> Result<()> {
        let dictionaries = self.0.partition_point(|page| page.is_dictionary);
        let (dictionary, data_pages) = self.0.split_at(dictionaries);
        let data_offset = dictionary.first().map_or(0, ChecksummedPage::len) as i64;
        if let Some(index) = &mut summary.offset_index {
            let mut offset = data_offset;
            for (location, page) in index.page_locations.iter_mut().zip(data_pages) {
                location.offset = offset;
                location.compressed_page_size = i32::try_from(page.len())
                    .map_err(|_| err!(Unsupported, "a Parquet page cannot pass 2 GiB"))?;
                offset += page.len() as i64;
            }
        }
        summary.bytes_written = self.len();
        let growth = self.len() as i64 - summary.metadata.compressed_size();
        let builder = summary.metadata.clone().into_builder();
        summary.metadata = builder
            .set_total_compressed_size(self.len() as i64)
            .set_total_uncompressed_size(summary.metadata.uncompressed_size() + growth)
            .set_dictionary_page_offset(dictionary.first().map(|_| 0))
            .set_data_page_offset(data_offset)
            .build()
            .or_invalid()?;
        Ok(())
    }
}

impl ChecksummedPage {
    fn len(&self) -> usize {
        self.header.len() + self.body.len()
    }
}

fn add_checksums(pieces: Vec<Bytes>) -> Option<Vec<ChecksummedPage>> {
    let mut pages = Vec::new();
    let mut pieces = pieces.into_iter();
    while let Some(mut rest) = pieces.next() {
        while !rest.is_empty() {
            let header = PageHeader::split_from(&mut rest)?;
            if rest.is_empty() && header.body_bytes > 0 {
                rest = pieces.next()?;
            }
            if rest.len() < header.body_bytes {
                return None;
            }
            let body = rest.split_to(header.body_bytes);
            pages.push(ChecksummedPage {
                is_dictionary: header.is_dictionary,
                header: header.with_crc(crc32fast::hash(&body)),
                body,
            });
        }
    }
    Some(pages)
}

impl Length for ChecksummedPages {
    fn len(&self) -> u64 {
        self.0.iter().map(|page| page.len() as u64).sum()
    }
}

/// This is how the crate's file writer takes a finished chunk.
impl ChunkReader for ChecksummedPages {
    type T = PieceReader;

    fn get_read(&self, start: u64) -> Result<PieceReader, ParquetError> {
        let pieces = self.0.iter().flat_map(|page| [&page.header, &page.body]);
        let mut reader = PieceReader {
            reversed: pieces.rev().cloned().collect(),
        };
        std::io::copy(&mut reader.by_ref().take(start), &mut std::io::sink())?;
        Ok(reader)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let mut bytes = vec![0; length];
        self.get_read(start)?.read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}

/// Reads several buffers as one.
pub struct PieceReader {
    reversed: Vec<Bytes>,
}

impl Read for PieceReader {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        while self.reversed.pop_if(|piece| piece.is_empty()).is_some() {}
        match self.reversed.last_mut() {
            Some(piece) => piece.reader().read(out),
            None => Ok(0),
        }
    }
}
