//! Writes one Parquet file of actions: a checkpoint, or one of its sidecars.

use arrow::array::{Array, ArrayRef, RecordBatch, new_empty_array, new_null_array};
use arrow::datatypes::SchemaRef;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath as ParquetPath;
use serde::Serialize;

use crate::error::{Result, err};
use crate::parquet::calendar::gregorian_mark;
use crate::parquet::writer::ParquetWriter;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::task;
use crate::storage::upload::Upload;

const MAX_ROW_GROUP_ROWS: usize = 1 << 16;
const MAX_ROW_GROUP_BYTES: usize = 32 << 20;

/// Actions of one kind, as the values of their column.
pub struct ActionColumn {
    pub name: &'static str,
    pub values: ArrayRef,
}

impl ActionColumn {
    /// Rows of the checkpoint's `schema`, with NULL in every other column.
    fn into_batch(self, schema: &SchemaRef) -> Result<RecordBatch> {
        let columns = schema.fields().iter().map(|field| {
            if field.name() == self.name {
                self.values.clone()
            } else {
                new_null_array(field.data_type(), self.values.len())
            }
        });
        Ok(RecordBatch::try_new(schema.clone(), columns.collect())?)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum RowGroupEnd {
    Now,
    WhenFull,
}

/// A file of actions that is being written.
pub struct ActionFileWriter {
    schema: SchemaRef,
    /// `None` while a blocking thread has it, and after a failure there.
    parquet: Option<ParquetWriter<Vec<u8>>>,
    upload: Upload,
    /// The actions so far.
    pub actions: u64,
}

impl ActionFileWriter {
    pub fn new(upload: Upload, schema: SchemaRef, config: &TableConfiguration) -> Result<Self> {
        let options = parquet_options(config)?;
        let parquet = ParquetWriter::with_options(Vec::new(), schema.clone(), options)?;
        Ok(Self {
            schema,
            parquet: Some(parquet),
            upload,
            actions: 0,
        })
    }

    pub fn serialize(
        &self,
        name: &'static str,
        actions: &[impl Serialize],
    ) -> Result<ActionColumn> {
        let field = self.schema.field_with_name(name)?;
        let mut decoder = arrow::json::ReaderBuilder::new_with_field(field.clone())
            .with_batch_size(actions.len().max(1))
            .build_decoder()?;
        decoder.serialize(actions)?;
        let values = match decoder.flush()? {
            Some(batch) => batch.column(0).clone(),
            None => new_empty_array(field.data_type()),
        };
        Ok(ActionColumn { name, values })
    }

    pub async fn write(&mut self, mut columns: Vec<ActionColumn>, end: RowGroupEnd) -> Result<()> {
        columns.retain(|column| !column.values.is_empty());
        for column in &columns {
            self.actions += column.values.len() as u64;
        }
        let schema = self.schema.clone();
        let bytes = self
            .encode(move |parquet| {
                for column in columns {
                    parquet.write(&column.into_batch(&schema)?)?;
                }
                if end == RowGroupEnd::Now {
                    parquet.end_row_group()?;
                }
                Ok(())
            })
            .await?;
        if !bytes.is_empty() {
            self.upload.write(bytes.into()).await?;
        }
        Ok(())
    }

    /// Runs `work` on the Parquet writer on a blocking thread, and takes the bytes that it has
    /// finished.
    async fn encode(
        &mut self,
        work: impl FnOnce(&mut ParquetWriter<Vec<u8>>) -> Result<()> + Send + 'static,
    ) -> Result<Vec<u8>> {
        let mut parquet = self
            .parquet
            .take()
            .ok_or_else(|| err!(Storage, "the checkpoint has already failed"))?;
        let mut parquet = task::blocking(move || {
            work(&mut parquet)?;
            Ok(parquet)
        })
        .await?;
        let bytes = std::mem::take(parquet.output());
        self.parquet = Some(parquet);
        Ok(bytes)
    }

    /// Returns the file's size.
    pub async fn finish(mut self) -> Result<u64> {
        let last_bytes = self.encode(ParquetWriter::finish).await?;
        self.upload.finish(last_bytes.into()).await
    }
}

fn parquet_options(config: &TableConfiguration) -> Result<ArrowWriterOptions> {
    let leaf = |action: &str, field: &str| ParquetPath::new(vec![action.into(), field.into()]);
    let properties = WriterProperties::builder()
        .set_key_value_metadata(Some(vec![gregorian_mark()]))
        .set_compression(config.properties().compression_codec()?)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_max_row_group_row_count(Some(MAX_ROW_GROUP_ROWS))
        .set_max_row_group_bytes(Some(MAX_ROW_GROUP_BYTES))
        // These never repeat, so a dictionary would only cost time.
        .set_column_dictionary_enabled(leaf("add", "path"), false)
        .set_column_dictionary_enabled(leaf("add", "stats"), false)
        .set_column_dictionary_enabled(leaf("remove", "path"), false)
        .set_column_statistics_enabled(leaf("add", "stats"), EnabledStatistics::None)
        .build();
    Ok(ArrowWriterOptions::new()
        .with_properties(properties)
        .with_skip_arrow_metadata(true))
}
