//! Writes a checkpoint under the classic name, a batch at a time. Nothing is visible in the log
//! until it is finished.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, Schema, SchemaRef};

use super::file::{ActionColumn, ActionFileWriter, RowGroupEnd};
use super::last_checkpoint::LastCheckpoint;
use super::parsed_stats;
use super::sidecars::SidecarWriter;
use crate::error::Result;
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
use crate::storage::object::WriteMode;
use crate::storage::staging::Staging;
use crate::storage::upload::Upload;
use crate::storage::{FileEntry, Storage};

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

/// A checkpoint that is being written.
pub struct CheckpointWriter {
    pub encoder: Arc<AddEncoder>,
    schema: SchemaRef,
    file: ActionFileWriter,
    /// `None` if the file actions go into `file`.
    sidecars: Option<SidecarWriter>,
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
        let upload = Upload::new(
            storage.object(&checkpoint_path(version)),
            WriteMode::Replace,
        );
        let mut file = ActionFileWriter::new(upload, schema.clone(), config)?;
        let mut columns = vec![
            file.serialize("protocol", &[&config.protocol])?,
            file.serialize("metaData", &[&config.metadata])?,
            file.serialize("txn", txns)?,
            file.serialize("domainMetadata", domains)?,
        ];
        if is_v2 {
            let metadata = serde_json::json!({"version": version});
            columns.push(file.serialize("checkpointMetadata", &[metadata])?);
        }
        file.write(columns, RowGroupEnd::Now).await?;
        let summary = LastCheckpoint {
            version,
            size: file.actions,
            ..LastCheckpoint::default()
        };
        Ok(Self {
            encoder: Arc::new(encoder),
            schema,
            file,
            sidecars: None,
            summary,
        })
    }

    /// Puts the file actions of a V2 checkpoint into sidecars. It must be called before the first.
    pub fn use_sidecars(&mut self, staging: &Staging) -> Result<()> {
        let config = &self.encoder.config;
        self.sidecars = Some(SidecarWriter::new(staging, config, &self.schema)?);
        Ok(())
    }

    /// Writes what [`AddEncoder::encode`] gave.
    pub async fn write_adds(&mut self, adds: ArrayRef) -> Result<()> {
        self.summary.num_of_add_files += adds.len() as u64;
        let column = ActionColumn {
            name: "add",
            values: adds,
        };
        self.write_file_actions(column).await
    }

    pub async fn write_tombstones(&mut self, mut tombstones: Vec<Remove>) -> Result<()> {
        for tombstone in &mut tombstones {
            tombstone.data_change = false;
        }
        let column = self.file.serialize("remove", &tombstones)?;
        self.write_file_actions(column).await
    }

    async fn write_file_actions(&mut self, column: ActionColumn) -> Result<()> {
        self.summary.size += column.values.len() as u64;
        match &mut self.sidecars {
            Some(sidecars) => sidecars.write(column).await,
            None => self.file.write(vec![column], RowGroupEnd::WhenFull).await,
        }
    }

    /// Publishes the checkpoint, then points `_last_checkpoint` at it.
    pub async fn finish(mut self, storage: &Storage) -> Result<CheckpointFiles> {
        if let Some(sidecars) = self.sidecars.take() {
            let written = sidecars.finish().await?;
            self.summary.size += written.len() as u64;
            self.summary.size_in_bytes = written.iter().map(|file| file.size_in_bytes).sum();
            let column = self.file.serialize("sidecar", &written)?;
            self.file.write(vec![column], RowGroupEnd::Now).await?;
        }
        let version = self.summary.version;
        let path = checkpoint_path(version);
        hadoop::delete_checksums(storage, std::slice::from_ref(&path)).await?;
        let size = self.file.finish().await?;
        self.summary.size_in_bytes += size;
        self.summary.write(storage).await?;
        let file = FileEntry {
            path,
            size,
            ..FileEntry::default()
        };
        Ok(CheckpointFiles {
            version,
            parts: vec![file],
        })
    }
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
