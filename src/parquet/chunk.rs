//! A finished column chunk, from either encoder.

use std::io::Write;

use bytes::Bytes;
use parquet::basic::Type as PhysicalType;
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::ParquetError;
use parquet::file::statistics::Statistics;
use parquet::file::writer::SerializedRowGroupWriter;

use super::checksum::ChecksummedPages;
use crate::error::{Error, ErrorKind, OrInvalid, Result};

/// One leaf column of a row group, ready to go into a file.
pub struct EncodedChunk {
    pages: ChecksummedPages,
    summary: ColumnCloseResult,
}

impl EncodedChunk {
    /// Blocks. `pieces` hold the pages that `summary` describes, still without checksums.
    pub(super) fn new(pieces: Vec<Bytes>, mut summary: ColumnCloseResult) -> Result<Self> {
        let pages = ChecksummedPages::new(pieces, &mut summary)?;
        Ok(Self { pages, summary })
    }

    pub fn compressed_bytes(&self) -> u64 {
        self.summary.metadata.compressed_size().unsigned_abs()
    }

    pub fn append_to<W: Write + Send>(
        self,
        row_group: &mut SerializedRowGroupWriter<'_, W>,
    ) -> Result<()> {
        row_group
            .append_column(&self.pages, self.summary)
            .map_err(write_error)
    }

    /// Parquet's bounds pass over NaN, so Spark and DuckDB would skip a NaN row for `x > max`.
    pub(super) fn drop_float_bounds(&mut self) -> Result<()> {
        let summary = &mut self.summary;
        let statistics = summary.metadata.statistics();
        let null_count = statistics.and_then(Statistics::null_count_opt);
        let is_deprecated = false;
        let unbounded = match summary.metadata.column_type() {
            PhysicalType::FLOAT => Statistics::float(None, None, None, null_count, is_deprecated),
            PhysicalType::DOUBLE => Statistics::double(None, None, None, null_count, is_deprecated),
            _ => return Ok(()),
        };
        let metadata = summary.metadata.clone().into_builder();
        summary.metadata = metadata.set_statistics(unbounded).build().or_invalid()?;
        summary.column_index = None;
        Ok(())
    }
}

/// Unwraps an I/O error, so that a full disk or a closed pipe is still recognised.
pub(super) fn write_error(error: ParquetError) -> Error {
    match error {
        ParquetError::External(inner) if inner.is::<std::io::Error>() => inner
            .downcast::<std::io::Error>()
            .map_or_else(std::io::Error::other, |io| *io)
            .into(),
        other => Error::caused_by(ErrorKind::InvalidInput, other),
    }
}
