//! Writes a whole Parquet file from batches, on one thread: a checkpoint, or a file of results.

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use super::chunk::write_error;
use super::column_writers::ColumnWriters;
use crate::error::{Result, bail};

const ROW_GROUP_BYTES: usize = 64 << 20;

/// Writes batches as one Parquet file that belongs to no table, with Zstandard and a checksum on
/// each page. Its methods block.
///
/// ```
/// # use std::sync::Arc;
/// # use alluvium::arrow::array::{ArrayRef, Int64Array, RecordBatch};
/// let ids: ArrayRef = Arc::new(Int64Array::from(vec![1, 2]));
/// let rows = RecordBatch::try_from_iter([("id", ids)])?;
/// let mut writer = alluvium::ParquetWriter::new(tempfile::tempfile()?, rows.schema())?;
/// writer.write(&rows)?;
/// writer.finish()?;
/// # Ok::<(), alluvium::Error>(())
/// ```
pub struct ParquetWriter<W: Write> {
    file: SerializedFileWriter<W>,
    schema: SchemaRef,
    /// `None` until a row group has a row.
    columns: Option<ColumnWriters>,
    row_group_rows: usize,
}

impl<W: Write + Send> ParquetWriter<W> {
    /// Starts a file whose batches all have `schema`.
    pub fn new(out: W, schema: SchemaRef) -> Result<Self> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_max_row_group_bytes(Some(ROW_GROUP_BYTES))
            .build();
        let options = ArrowWriterOptions::new().with_properties(properties);
        Self::with_options(out, schema, options)
    }

    pub(crate) fn with_options(
        out: W,
        schema: SchemaRef,
        options: ArrowWriterOptions,
    ) -> Result<Self> {
        let (file, _) = ArrowWriter::try_new_with_options(out, schema.clone(), options)
            .and_then(ArrowWriter::into_serialized_writer)
            .map_err(write_error)?;
        Ok(Self {
            file,
            schema,
            columns: None,
            row_group_rows: 0,
        })
    }

    /// Adds rows, which reach the output a row group at a time.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_columns() != self.schema.fields().len() {
            bail!(InvalidInput, "a batch does not have the file's columns");
        }
        let properties = self.file.properties();
        let max_rows = properties.max_row_group_row_count().unwrap_or(usize::MAX);
        let max_bytes = properties.max_row_group_bytes().unwrap_or(usize::MAX);
        let mut start = 0;
        while start < batch.num_rows() {
            let rows = (batch.num_rows() - start).min(max_rows - self.row_group_rows);
            let columns = match &mut self.columns {
                Some(columns) => columns,
                none => none.insert(ColumnWriters::new(&self.file, self.schema.clone())?),
            };
            columns.write(batch.slice(start, rows).columns())?;
            start += rows;
            self.row_group_rows += rows;
            if self.row_group_rows == max_rows || columns.estimated_bytes() >= max_bytes {
                self.end_row_group()?;
            }
        }
        Ok(())
    }

    /// Writes the last rows and the footer, and flushes the output. Without this, it is no Parquet
    /// file.
    pub fn finish(&mut self) -> Result<()> {
        self.end_row_group()?;
        self.file.finish().map_err(write_error)?;
        Ok(())
    }

    pub(crate) fn end_row_group(&mut self) -> Result<()> {
        let Some(columns) = self.columns.take() else {
            return Ok(());
        };
        self.row_group_rows = 0;
        let mut row_group = self.file.next_row_group().map_err(write_error)?;
        for chunk in columns.finish()? {
            chunk.append_to(&mut row_group)?;
        }
        row_group.close().map_err(write_error)?;
        Ok(())
    }

    pub(crate) fn output(&mut self) -> &mut W {
        self.file.inner_mut()
    }
}
