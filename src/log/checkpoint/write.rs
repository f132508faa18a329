//! Writes a single-file checkpoint, a batch at a time. Nothing is visible in the log until it is
//! finished.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, new_empty_array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, Schema, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath as ParquetPath;
use serde::Serialize;

use super::last_checkpoint::LastCheckpoint;
use super::parsed_stats;
use crate::error::{OrInvalid, Result, err};
use crate::expr::ddl;
use crate::log::file_batch::{DELETION_VECTOR_TYPE, FileBatch, STATS};
use crate::log::hadoop;
use crate::log::listing::{CheckpointFiles, checkpoint_path};
use crate::log::typed_stats::named_struct;
use crate::protocol::actions::{DomainMetadata, Remove, SetTransaction};
use crate::protocol::arrow_types::{ArrowForm, arrow_field};
use crate::protocol::schema::ColumnPath;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{features, properties};
use crate::runtime::task;
use crate::storage::object::WriteMode;
use crate::storage::upload::Upload;
use crate::storage::{FileEntry, Storage};

const MAX_ROW_GROUP_ROWS: usize = 1 << 16;
const MAX_ROW_GROUP_BYTES: usize = 32 << 20;

/// Turns batches of files into the checkpoint's `add` column. It runs on many threads, ahead of the
/// writer.
pub struct AddEncoder {
    config: Arc<TableConfiguration>,
    writes_stats_json: bool,
    /// The columns of `stats_parsed`, if that is written.
    parsed_stats_columns: Option<Vec<ColumnPath>>,
}

impl AddEncoder {
    fn new(config: &Arc<TableConfiguration>, clustering: &[ColumnPath]) -> Result<Self> {
        let writes_stats_json = config
            .properties()
            .flag_or(properties::STATS_AS_JSON, true)?;
        let parsed_stats_columns = if config
            .properties()
            .flag_or(properties::STATS_AS_STRUCT, false)?
        {
            Some(config.stats_columns(clustering)?)
        } else {
            None
        };
        Ok(Self {
            config: config.clone(),
            writes_stats_json,
            parsed_stats_columns,
        })
    }

    /// The `add` column for the `live` files of a batch.
    pub fn encode(&self, batch: &FileBatch, live: &BooleanBuffer) -> Result<ArrayRef> {
        let adds = batch.as_struct();
        let mut members: Vec<_> = adds
            .column_names()
            .into_iter()
            .zip(adds.columns().to_vec())
            .collect();
        if !self.writes_stats_json {
            members.remove(STATS);
        }
        if let Some(columns) = &self.parsed_stats_columns {
            if !self.config.partition_columns.is_empty() {
                members.push((
                    "partitionValues_parsed",
                    self.parsed_partition_values(batch, live)?,
                ));
            }
            let stats = parsed_stats::from_json(batch.stats(), &self.config, columns)?;
            members.push(("stats_parsed", stats));
        }
        let is_live = BooleanArray::new(live.clone(), None);
        Ok(filter(&named_struct(members, None)?, &is_live)?)
    }

    fn parsed_partition_values(&self, batch: &FileBatch, live: &BooleanBuffer) -> Result<ArrayRef> {
        let config = &self.config;
        let mut members = Vec::new();
        for &column in &config.partition_columns {
            let name = config.fields[column].physical_name(config.mapping);
            members.push((name, batch.partition_values(config, column, live)?));
        }
        named_struct(members, None)
    }

    fn data_type(&self) -> Result<ArrowType> {
        let no_files = FileBatch::from_adds([].iter())?;
        let column = self.encode(&no_files, &BooleanBuffer::new_unset(0))?;
        Ok(column.data_type().clone())
    }
}

/// Actions of one kind, as the values of their column.
struct ActionColumn {
    name: &'static str,
    values: ArrayRef,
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
enum RowGroupEnd {
    Now,
    WhenFull,
}

/// A checkpoint that is being written.
pub struct CheckpointWriter {
    pub encoder: Arc<AddEncoder>,
    schema: SchemaRef,
    /// `None` while a blocking thread has it, and after a failure there.
    parquet: Option<ArrowWriter<Vec<u8>>>,
    upload: Upload,
    summary: LastCheckpoint,
}

impl CheckpointWriter {
    /// Starts with the actions that are not files, in a row group of their own, which is all that
    /// opening reads.
    pub async fn start(
        storage: &Storage,
        version: u64,
        config: &Arc<TableConfiguration>,
        clustering: &[ColumnPath],
        txns: &[SetTransaction],
        domains: &[DomainMetadata],
    ) -> Result<Self> {
        let encoder = AddEncoder::new(config, clustering)?;
        let is_v2 = config.protocol.supports(features::V2_CHECKPOINT);
        let schema = checkpoint_schema(encoder.data_type()?, is_v2)?;
        let options = parquet_options(config)?;
        let parquet =
            ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options).or_invalid()?;
        let mut writer = Self {
            encoder: Arc::new(encoder),
            schema,
            parquet: Some(parquet),
            upload: Upload::new(
                storage.object(&checkpoint_path(version)),
                WriteMode::Replace,
            ),
            summary: LastCheckpoint {
                version,
                ..LastCheckpoint::default()
            },
        };
        let mut columns = vec![
            writer.serialize("protocol", &[&config.protocol])?,
            writer.serialize("metaData", &[&config.metadata])?,
            writer.serialize("txn", txns)?,
            writer.serialize("domainMetadata", domains)?,
        ];
        if is_v2 {
            let metadata = serde_json::json!({"version": version});
            columns.push(writer.serialize("checkpointMetadata", &[metadata])?);
        }
        writer.write(columns, RowGroupEnd::Now).await?;
        Ok(writer)
    }

    fn serialize(&self, name: &'static str, actions: &[impl Serialize]) -> Result<ActionColumn> {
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

    /// Writes what [`AddEncoder::encode`] gave.
    pub async fn write_adds(&mut self, adds: ArrayRef) -> Result<()> {
        self.summary.num_of_add_files += adds.len() as u64;
        let column = ActionColumn {
            name: "add",
            values: adds,
        };
        self.write(vec![column], RowGroupEnd::WhenFull).await
    }

    pub async fn write_tombstones(&mut self, mut tombstones: Vec<Remove>) -> Result<()> {
        for tombstone in &mut tombstones {
            tombstone.data_change = false;
        }
        let column = self.serialize("remove", &tombstones)?;
        self.write(vec![column], RowGroupEnd::WhenFull).await
    }

    async fn write(&mut self, mut columns: Vec<ActionColumn>, end: RowGroupEnd) -> Result<()> {
        columns.retain(|column| !column.values.is_empty());
        for column in &columns {
            self.summary.size += column.values.len() as u64;
        }
        let schema = self.schema.clone();
        let bytes = self
            .encode(move |parquet| {
                for column in columns {
                    parquet.write(&column.into_batch(&schema)?).or_invalid()?;
                }
                if end == RowGroupEnd::Now {
                    parquet.flush().or_invalid()?;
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
        work: impl FnOnce(&mut ArrowWriter<Vec<u8>>) -> Result<()> + Send + 'static,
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
        let bytes = std::mem::take(parquet.inner_mut());
        self.parquet = Some(parquet);
        Ok(bytes)
    }

    /// Publishes the checkpoint, then points `_last_checkpoint` at it.
    pub async fn finish(mut self, storage: &Storage) -> Result<CheckpointFiles> {
        let last_bytes = self
            .encode(|parquet| {
                parquet.finish().or_invalid()?;
                Ok(())
            })
            .await?;
        let version = self.summary.version;
        hadoop::delete_checksums(storage, &[checkpoint_path(version)]).await?;
        self.summary.size_in_bytes = self.upload.finish(last_bytes.into()).await?;
        self.summary.write(storage).await?;
        let file = FileEntry {
            path: checkpoint_path(version),
            size: self.summary.size_in_bytes,
            ..FileEntry::default()
        };
        Ok(CheckpointFiles {
            version,
            parts: vec![file],
        })
    }
}

fn parquet_options(config: &TableConfiguration) -> Result<ArrowWriterOptions> {
    let leaf = |action: &str, field: &str| ParquetPath::new(vec![action.into(), field.into()]);
    let properties = WriterProperties::builder()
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

fn checkpoint_schema(add_type: ArrowType, is_v2: bool) -> Result<SchemaRef> {
    const MAP: &str = "map<string,string>";
    let mut columns = format!(
        "txn struct<appId:string, version:long, lastUpdated:long>, \
         remove struct<path:string, deletionTimestamp:long, dataChange:boolean, \
           extendedFileMetadata:boolean, partitionValues:{MAP}, size:long, \
           deletionVector:{DELETION_VECTOR_TYPE}, baseRowId:long, defaultRowCommitVersion:long>, \
         metaData struct<id:string, name:string, description:string, \
           format:struct<provider:string, options:{MAP}>, schemaString:string, \
           partitionColumns:array<string>, configuration:{MAP}, createdTime:long>, \
         protocol struct<minReaderVersion:int, minWriterVersion:int, \
           readerFeatures:array<string>, writerFeatures:array<string>>, \
         domainMetadata struct<domain:string, configuration:string, removed:boolean>"
    );
    if is_v2 {
        columns += &format!(
            ", checkpointMetadata struct<version:long, tags:{MAP}>, \
             sidecar struct<path:string, sizeInBytes:long, modificationTime:long, tags:{MAP}>"
        );
    }
    let mut fields: Vec<_> = ddl::parse_columns(&columns)?
        .iter()
        .map(|field| arrow_field(field, ArrowForm::Rows))
        .collect();
    // Between `txn` and `remove`, where other writers have it.
    fields.insert(1, ArrowField::new("add", add_type, true));
    Ok(Arc::new(Schema::new(fields)))
}
