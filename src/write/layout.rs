//! What the files of one write look like.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::SchemaRef;
use parquet::arrow::ArrowSchemaConverter;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion};
use parquet::schema::types::SchemaDescriptor;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::batch::rows::{Rows, batch_of};
use crate::error::{OrInvalid, Result, bail};
use crate::expr::conform::rename;
use crate::index::IndexedColumn;
use crate::protocol::actions::ENGINE;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::paths;
use crate::protocol::schema::ColumnPath;
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;

pub const DEFAULT_FILE_BYTES: u64 = 256 << 20;
pub const CHANGE_DIRECTORY: &str = "_change_data";

/// An indexed file's hashes are held until it closes, so its rows are capped to fit this share of memory.
const HASH_SHARE: usize = 8;

/// When a file is full.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct FileSizing {
    pub target_bytes: Option<u64>,
    pub max_rows: Option<u64>,
}

impl FileSizing {
    /// The target size and the most rows, with the table's defaults filled in.
    pub fn resolve(self, table: &TableConfiguration, memory: usize) -> Result<(u64, u64)> {
        if self.target_bytes == Some(0) || self.max_rows == Some(0) {
            bail!(
                InvalidInput,
                "the target file size and the rows per file must be above zero"
            );
        }
        let bytes = self
            .target_bytes
            .or(table.properties().target_file_size()?)
            .unwrap_or(DEFAULT_FILE_BYTES);
        let hashes =
            (memory / HASH_SHARE / size_of::<u64>()).checked_div(IndexedColumn::all(table).len());
        Ok((
            bytes,
            self.max_rows
                .unwrap_or(u64::MAX)
                .min(hashes.map_or(u64::MAX, |rows| rows.max(1 << 20) as u64)),
        ))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Content {
    /// Rows that are new to the table.
    Fresh,
    /// Rows that may keep their row ids.
    Rewritten,
    /// The change data feed.
    Changes,
}

pub struct Layout {
    pub table: Arc<TableConfiguration>,
    pub content: Content,
    /// The positions, in rows, of the columns that go into a file.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    pub parquet_schema: SchemaDescriptor,
    pub stats_columns: Vec<ColumnPath>,
    pub indexes: Vec<IndexedColumn>,
    pub string_prefix: usize,
    properties: WriterProperties,
    extension: String,
}

impl Layout {
    pub fn new(
        table: &Arc<TableConfiguration>,
        clustering: &[ColumnPath],
        content: Content,
        _options: &crate::ParquetOptions,
    ) -> Result<Arc<Self>> {
        let mut columns = table.stored_columns();
        match content {
            Content::Fresh => {}
            Content::Rewritten => columns.extend(MetadataColumn::tracking(table)),
            Content::Changes => columns.push(MetadataColumn::ChangeType.position(table)),
        }
        let fields: Vec<_> = columns
            .iter()
            .map(|&at| MetadataColumn::field_at(table, at))
            .collect();
        let schema = arrow_schema(&fields, ArrowForm::Stored(table.mapping));
        let (settings, is_data) = (table.properties(), content != Content::Changes);
        let ((codec, mark), string_prefix) = (settings.codec()?, settings.string_prefix()?);
        let properties = WriterProperties::builder()
            .set_compression(codec)
            .set_writer_version(if settings.parquet_v2()? {
                WriterVersion::PARQUET_2_0
            } else {
                WriterVersion::PARQUET_1_0
            })
            .set_created_by(ENGINE.replace('/', " version "))
            // The log's bounds are cut from these, and a character takes up to four bytes.
            .set_statistics_truncate_length(Some(
                string_prefix
                    .saturating_add(2)
                    .saturating_mul(4)
                    .max(super::stats::LONGEST_BOUND),
            ))
            .build();
        Ok(Arc::new(Self {
            table: table.clone(),
            content,
            columns,
            parquet_schema: ArrowSchemaConverter::new().convert(&schema).or_invalid()?,
            schema,
            stats_columns: if is_data {
                table.stats_columns(clustering)?
            } else {
                Vec::new()
            },
            indexes: if is_data {
                IndexedColumn::all(table)
            } else {
                Vec::new()
            },
            string_prefix,
            properties,
            extension: format!("{mark}.parquet"),
        }))
    }

    pub fn properties(&self) -> WriterPropertiesBuilder {
        self.properties.clone().into_builder()
    }

    /// Rows as a file holds them. A hidden column that they lack is NULL.
    pub fn stored_batch(&self, rows: &Rows) -> Result<RecordBatch> {
        let column = |(&at, field): (&usize, &arrow::datatypes::FieldRef)| match rows.get(at) {
            None if at >= self.table.fields.len() => {
                Ok(new_null_array(field.data_type(), rows.len))
            }
            _ => rename(rows.column(at)?, field.data_type()),
        };
        batch_of(
            &self.schema,
            self.columns
                .iter()
                .zip(self.schema.fields())
                .map(column)
                .collect::<Result<_>>()?,
            rows.len,
        )
    }

    /// A stored batch's columns back in their positions, still under their physical field names.
    pub fn rows_of(&self, batch: &RecordBatch) -> Rows {
        let mut rows = Rows::without_columns(batch.num_rows());
        self.columns
            .iter()
            .zip(batch.columns())
            .for_each(|(&at, array)| rows.set(at, array.clone()));
        rows
    }

    /// A path, not encoded, for a new file of this partition.
    pub fn new_path(&self, partition: &StringMap) -> String {
        let folder = |&at: &usize| {
            let name = self.table.fields[at].physical_name(self.table.mapping);
            paths::partition_directory(name, partition.get(name).filter(|value| !value.is_empty()))
        };
        let folders: String = self.table.partition_columns.iter().map(folder).collect();
        let (top, kind) = if self.content == Content::Changes {
            (format!("{CHANGE_DIRECTORY}/"), "cdc")
        } else {
            (String::new(), "part")
        };
        format!("{top}{folders}{kind}-{}{}", Uuid::new_v4(), self.extension)
    }
}
