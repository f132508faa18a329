//! The `parquet` crate's column writers, made to hand over their pages, so that these can get
//! checksums before they go into a file.

use std::io::Write;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use arrow::array::ArrayRef;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use parquet::arrow::arrow_writer::{
    ArrowColumnWriter, ArrowRowGroupWriterFactory, PageKey, PageStore, PageStoreArgs,
    PageStoreFactory, compute_leaves,
};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::ParquetError;
use parquet::file::writer::SerializedFileWriter;

use super::chunk::EncodedChunk;
use crate::error::{OrInvalid, Result};

/// Encodes one row group.
pub struct ColumnWriters {
    schema: SchemaRef,
    /// One for each leaf column.
    writers: Vec<ArrowColumnWriter>,
    /// The headers and bodies of each writer's pages.
    pieces: Vec<Receiver<Bytes>>,
}

impl ColumnWriters {
    /// Writers with the schema and properties of `file`. They write nothing to it.
    pub fn new<W: Write + Send>(file: &SerializedFileWriter<W>, schema: SchemaRef) -> Result<Self> {
        let leaves = 0..file.schema_descr().num_columns();
        let (senders, pieces) = leaves.map(|_| channel()).unzip();
        let writers = ArrowRowGroupWriterFactory::new(file, schema.clone())
            .with_page_store_factory(Arc::new(PageSenders(senders)))
            .create_column_writers(0)
            .or_invalid()?;
        Ok(Self {
            schema,
            writers,
            pieces,
        })
    }

    /// Blocks. Takes one array for each top-level column.
    pub fn write(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let mut writers = self.writers.iter_mut();
        for (field, column) in self.schema.fields().iter().zip(columns) {
            let leaves = compute_leaves(field, column).or_invalid()?;
            for (leaf, writer) in leaves.iter().zip(&mut writers) {
                writer.write(leaf).or_invalid()?;
            }
        }
        Ok(())
    }

    /// About how many bytes the rows so far will take in the file.
    pub fn estimated_bytes(&self) -> usize {
        let writers = self.writers.iter();
        writers
            .map(ArrowColumnWriter::get_estimated_total_bytes)
            .sum()
    }

    /// Blocks. One chunk for each leaf column.
    pub fn finish(self) -> Result<Vec<EncodedChunk>> {
        let mut chunks = Vec::with_capacity(self.writers.len());
        for (writer, pieces) in self.writers.into_iter().zip(self.pieces) {
            let mut closed = writer.close().or_invalid()?;
            let summary = closed.close_mut();
            let summary = ColumnCloseResult {
                bytes_written: summary.bytes_written,
                rows_written: summary.rows_written,
                metadata: summary.metadata.clone(),
                bloom_filter: summary.bloom_filter.take(),
                column_index: summary.column_index.take(),
                offset_index: summary.offset_index.take(),
            };
            chunks.push(EncodedChunk::new(pieces.try_iter().collect(), summary)?);
        }
        Ok(chunks)
    }
}

/// One for each leaf column.
#[derive(Debug)]
struct PageSenders(Vec<Sender<Bytes>>);

impl PageStoreFactory for PageSenders {
    fn create(&self, args: &PageStoreArgs<'_>) -> Result<Box<dyn PageStore>, ParquetError> {
        let sender = self.0.get(args.column_index()).ok_or_else(pages_are_gone)?;
        Ok(Box::new(PageSender(sender.clone())))
    }
}

/// A store that keeps nothing, as the crate never asks for a page back before it writes the file.
struct PageSender(Sender<Bytes>);

impl PageStore for PageSender {
    fn put(&mut self, piece: Bytes) -> Result<PageKey, ParquetError> {
        self.0.send(piece).map_err(|_| pages_are_gone())?;
        Ok(PageKey::new(0))
    }

    fn take(&mut self, _: PageKey) -> Result<Bytes, ParquetError> {
        Err(pages_are_gone())
    }
}

fn pages_are_gone() -> ParquetError {
    ParquetError::General("a column's pages are not kept".into())
}
