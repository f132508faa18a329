//! What to read from a row group, and the bytes that were fetched for it.

use std::io::{BufReader, Read};
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use bytes::{Buf, Bytes};
use parquet::arrow::arrow_reader::RowSelection;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use crate::storage::local_file::LocalFile;

/// Only page headers are read through a reader, and they are small.
const HEADER_BUFFER_BYTES: usize = 1024;

/// The columns and rows to decode from one row group.
#[derive(Clone)]
pub struct RowGroupPart {
    pub row_group: usize,
    /// Parquet's leaf columns.
    pub leaves: Vec<usize>,
    /// `None` for all rows.
    pub rows: Option<BooleanBuffer>,
}

/// The set bits of `rows`, as the crate's reader takes them.
pub(super) fn row_selection(rows: &BooleanBuffer) -> RowSelection {
    let ranges = rows.set_slices().map(|(start, end)| start..end);
    RowSelection::from_consecutive_ranges(ranges, rows.len())
}

/// Bytes of a file that a decoder can reach without waiting on the network.
#[derive(Clone)]
pub struct FetchedBytes {
    pub(super) file_size: u64,
    /// Sorted by offset.
    ranges: Arc<[FetchedRange]>,
    /// A local file is read a page at a time, as decoding needs it.
    pub(super) local_file: Option<LocalFile>,
    /// Whether only some pages of each column are here.
    pub(super) is_sparse: bool,
}

struct FetchedRange {
    offset: u64,
    bytes: Bytes,
}

impl FetchedBytes {
    /// Holds `ranges`, each with its offset in the file. The offsets must ascend.
    pub(super) fn in_memory(
        file_size: u64,
        ranges: impl IntoIterator<Item = (u64, Bytes)>,
    ) -> Self {
        let ranges = ranges
            .into_iter()
            .map(|(offset, bytes)| FetchedRange { offset, bytes });
        Self {
            file_size,
            ranges: ranges.collect(),
            local_file: None,
            is_sparse: false,
        }
    }

    pub(super) fn on_disk(file: LocalFile) -> Self {
        Self {
            file_size: file.len,
            ranges: Arc::new([]),
            local_file: Some(file),
            is_sparse: false,
        }
    }

    /// Whether any part of the file can be decoded with no further request.
    pub(super) fn reaches_whole_file(&self) -> bool {
        self.local_file.is_some() || self.bytes_from(0, self.file_size).is_some()
    }

    /// The bytes from `start` to the end of a range in memory that holds at least `length` of them,
    /// and at least one.
    pub(super) fn bytes_from(&self, start: u64, length: u64) -> Option<Bytes> {
        let end = start + length.max(1);
        let started = self.ranges.partition_point(|range| range.offset <= start);
        let range = self.ranges[..started]
            .iter()
            .rfind(|range| end <= range.offset + range.bytes.len() as u64)?;
        Some(range.bytes.slice((start - range.offset) as usize..))
    }
}

impl Length for FetchedBytes {
    fn len(&self) -> u64 {
        self.file_size
    }
}

impl ChunkReader for FetchedBytes {
    type T = Box<dyn Read + Send>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        if let Some(file) = &self.local_file {
            let reader = BufReader::with_capacity(HEADER_BUFFER_BYTES, file.reader(start));
            return Ok(Box::new(reader));
        }
        let bytes = self
            .bytes_from(start, 0)
            .ok_or_else(|| not_fetched(start))?;
        Ok(Box::new(bytes.reader()))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let Some(end) = start.checked_add(length as u64) else {
            return Err(not_fetched(start));
        };
        if length == 0 {
            return Ok(Bytes::new());
        }
        if let Some(file) = &self.local_file {
            let read = file.read(start..end);
            return read.map_err(|error| ParquetError::External(Box::new(error)));
        }
        match self.bytes_from(start, length as u64) {
            Some(bytes) => Ok(bytes.slice(..length)),
            None => Err(not_fetched(start)),
        }
    }
}

fn not_fetched(offset: u64) -> ParquetError {
    ParquetError::General(format!("a page at byte {offset} lies outside its column"))
}
