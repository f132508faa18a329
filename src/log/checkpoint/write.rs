//! Writes a single-file checkpoint, a batch at a time.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use arrow::datatypes::{Field as ArrowField, Schema, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath as ParquetPath;
use serde::Serialize;

use super::parsed_stats::{self, named_struct};
use super::{Hint, hint_file};
use crate::error::{OrInvalid, Result, err};
use crate::expr::ddl;
use crate::log::file_batch::{FileBatch, STATS, VECTOR_TYPE};
use crate::log::listing::{CheckpointFiles, checkpoint_path};
use crate::protocol::actions::{DomainMetadata, Remove, SetTransaction};
use crate::protocol::arrow_types::{ArrowForm, arrow_field};
use crate::protocol::schema::ColumnPath;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{features, properties};
use crate::runtime::task;
use crate::storage::object::Mode;
use crate::storage::upload::Upload;
use crate::storage::{Entry, Storage};

const ROW_GROUP_ROWS: usize = 1 << 16;
const ROW_GROUP_BYTES: usize = 32 << 20;

/// Turns batches of files into the checkpoint's `add` column. It runs on many threads, ahead of the writer.
pub struct AddEncoder {
    table: Arc<TableConfiguration>,
    with_json: bool,
    /// The columns of `stats_parsed`, if that is written.
    parsed: Option<Vec<ColumnPath>>,
}

impl AddEncoder {
    pub fn encode(&self, batch: &FileBatch, live: &BooleanBuffer) -> Result<ArrayRef> {
        let adds = batch.as_struct();
        let mut members: Vec<_> = adds
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .zip(adds.columns().to_vec())
            .collect();
        if !self.with_json {
            members.remove(STATS);
        }
        if let Some(columns) = &self.parsed {
            let table = &self.table;
            let typed = |&at: &usize| {
                Ok((
                    table.physical_path(&[at]).concat(),
                    batch.partition_values(table, at, live)?,
                ))
            };
            if !table.partition_columns.is_empty() {
                let values = table
                    .partition_columns
                    .iter()
                    .map(typed)
                    .collect::<Result<_>>()?;
                members.push(("partitionValues_parsed".into(), named_struct(values, None)?));
            }
            members.push((
                "stats_parsed".into(),
                parsed_stats::from_json(batch.stats(), table, columns)?,
            ));
        }
        Ok(filter(
            &named_struct(members, None)?,
            &BooleanArray::new(live.clone(), None),
        )?)
    }
}

pub struct CheckpointWriter {
    pub encoder: Arc<AddEncoder>,
    schema: SchemaRef,
    /// Away while a blocking thread has it.
    parquet: Option<ArrowWriter<Vec<u8>>>,
    upload: Upload,
    hint: Hint,
}

impl CheckpointWriter {
    /// Starts with the actions that are not files, in a row group of their own, which is all that opening reads.
    pub async fn start(
        storage: &Storage,
        version: u64,
        table: &Arc<TableConfiguration>,
        clustering: &[ColumnPath],
        (txns, domains): (Vec<SetTransaction>, Vec<DomainMetadata>),
    ) -> Result<Self> {
        let settings = table.properties();
        let encoder = AddEncoder {
            table: table.clone(),
            with_json: settings.flag_or(properties::STATS_AS_JSON, true)?,
            parsed: settings
                .flag_or(properties::STATS_AS_STRUCT, false)?
                .then(|| table.stats_columns(clustering))
                .transpose()?,
        };
        let no_adds = encoder.encode(
            &FileBatch::from_adds([].iter())?,
            &BooleanBuffer::new_unset(0),
        )?;
        let is_v2 = table.protocol.supports(features::V2_CHECKPOINT);
        let schema = checkpoint_schema(no_adds.data_type(), is_v2)?;
        let mut options = WriterProperties::builder()
            .set_compression(settings.codec()?.0)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
            .set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
        let column =
            |action: &str, field: &str| ParquetPath::new(vec![action.into(), field.into()]);
        for unique in [
            column("add", "path"),
            column("add", "stats"),
            column("remove", "path"),
        ] {
            options = options.set_column_dictionary_enabled(unique, false);
        }
        let options = options
            .set_column_statistics_enabled(column("add", "stats"), EnabledStatistics::None)
            .build();
        let options = ArrowWriterOptions::new()
            .with_properties(options)
            .with_skip_arrow_metadata(true);
        let mut writer = Self {
            encoder: Arc::new(encoder),
            parquet: Some(
                ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)
                    .or_invalid()?,
            ),
            schema,
            upload: Upload::new(storage.object(&checkpoint_path(version)), Mode::Replace),
            hint: Hint {
                version,
                ..Hint::default()
            },
        };
        let mut head = vec![
            writer.column("protocol", &[&table.protocol])?,
            writer.column("metaData", &[&table.metadata])?,
            writer.column("txn", &txns)?,
            writer.column("domainMetadata", &domains)?,
        ];
        if is_v2 {
            head.push(writer.column(
                "checkpointMetadata",
                &[serde_json::json!({"version": version})],
            )?);
        }
        writer.write(head, true).await?;
        Ok(writer)
    }

    fn column(
        &self,
        name: &'static str,
        actions: &[impl Serialize],
    ) -> Result<(&'static str, ArrayRef)> {
        let field = self.schema.field_with_name(name)?;
        let builder = arrow::json::ReaderBuilder::new_with_field(field.clone())
            .with_batch_size(actions.len().max(1));
        let mut decoder = builder.build_decoder()?;
        decoder.serialize(actions)?;
        Ok((
            name,
            decoder.flush()?.map_or_else(
                || new_empty_array(field.data_type()),
                |batch| batch.column(0).clone(),
            ),
        ))
    }

    pub async fn write_adds(&mut self, adds: ArrayRef) -> Result<()> {
        self.hint.num_of_add_files += adds.len() as u64;
        self.write(vec![("add", adds)], false).await
    }

    pub async fn write_tombstones(&mut self, mut tombstones: Vec<Remove>) -> Result<()> {
        tombstones
            .iter_mut()
            .for_each(|remove| remove.data_change = false);
        let column = self.column("remove", &tombstones)?;
        self.write(vec![column], false).await
    }

    async fn write(
        &mut self,
        actions: Vec<(&'static str, ArrayRef)>,
        end_row_group: bool,
    ) -> Result<()> {
        self.hint.size += actions
            .iter()
            .map(|(_, array)| array.len() as u64)
            .sum::<u64>();
        let schema = self.schema.clone();
        let bytes = self.encode(move |parquet| {
            for (name, array) in actions.into_iter().filter(|(_, array)| !array.is_empty()) {
                let column = |it: &Arc<ArrowField>| {
                    if it.name() == name {
                        array.clone()
                    } else {
                        new_null_array(it.data_type(), array.len())
                    }
                };
                parquet
                    .write(&RecordBatch::try_new(
                        schema.clone(),
                        schema.fields().iter().map(column).collect(),
                    )?)
                    .or_invalid()?;
            }
            if end_row_group {
                parquet.flush().or_invalid()
            } else {
                Ok(())
            }
        });
        let bytes = bytes.await?;
        if bytes.is_empty() {
            Ok(())
        } else {
            self.upload.write(bytes.into()).await
        }
    }

    /// Runs a step of the encoder on a blocking thread, and takes the bytes that it has finished.
    async fn encode(
        &mut self,
        step: impl FnOnce(&mut ArrowWriter<Vec<u8>>) -> Result<()> + Send + 'static,
    ) -> Result<Vec<u8>> {
        let mut parquet = self
            .parquet
            .take()
            .ok_or_else(|| err!(Storage, "the checkpoint has already failed"))?;
        let parquet = task::blocking(move || step(&mut parquet).map(|()| parquet)).await?;
        Ok(std::mem::take(self.parquet.insert(parquet).inner_mut()))
    }

    /// Publishes the checkpoint, then points the hint at it.
    pub async fn finish(mut self, storage: &Storage) -> Result<CheckpointFiles> {
        let last = self
            .encode(|parquet| parquet.finish().map(drop).or_invalid())
            .await?;
        self.hint.size_in_bytes = self.upload.finish(last.into()).await?;
        hint_file(storage)
            .put(serde_json::to_vec(&self.hint).or_invalid()?, Mode::Replace)
            .await?;
        let file = Entry {
            path: checkpoint_path(self.hint.version),
            size: self.hint.size_in_bytes,
            ..Entry::default()
        };
        Ok(CheckpointFiles {
            version: self.hint.version,
            parts: vec![file],
        })
    }
}

fn checkpoint_schema(add: &arrow::datatypes::DataType, is_v2: bool) -> Result<SchemaRef> {
    const MAP: &str = "map<string,string>";
    let mut columns = format!(
        "txn struct<appId:string, version:long, lastUpdated:long>,
         remove struct<path:string, deletionTimestamp:long, dataChange:boolean, extendedFileMetadata:boolean,
           partitionValues:{MAP}, size:long, deletionVector:{VECTOR_TYPE}, baseRowId:long, defaultRowCommitVersion:long>,
         metaData struct<id:string, name:string, description:string, format:struct<provider:string, options:{MAP}>,
           schemaString:string, partitionColumns:array<string>, configuration:{MAP}, createdTime:long>,
         protocol struct<minReaderVersion:int, minWriterVersion:int, readerFeatures:array<string>,
           writerFeatures:array<string>>,
         domainMetadata struct<domain:string, configuration:string, removed:boolean>"
    );
    if is_v2 {
        columns += &format!(
            ", checkpointMetadata struct<version:long, tags:{MAP}>,
             sidecar struct<path:string, sizeInBytes:long, modificationTime:long, tags:{MAP}>"
        );
    }
    let mut fields: Vec<_> = ddl::parse_columns(&columns)?
        .iter()
        .map(|field| arrow_field(field, ArrowForm::Rows))
        .collect();
    fields.insert(1, ArrowField::new("add", add.clone(), true));
    Ok(Arc::new(Schema::new(fields)))
}
