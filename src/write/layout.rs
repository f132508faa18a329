//! What the files of one write have in common: their columns, encoding, names and size.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Int32Array, NullArray, RecordBatch, StructArray, new_null_array,
};
use arrow::compute::kernels::{cmp, length::length};
use arrow::compute::nullif;
use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, SchemaRef};
use parquet::arrow::ArrowSchemaConverter;
use parquet::file::properties::{WriterProperties, WriterVersion};
use parquet::schema::types::SchemaDescriptor;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::stats::footer_bound_bytes;
use crate::batch::rows::{Rows, batch_with_len};
use crate::error::{OrInvalid, Result, bail};
use crate::expr::conform::rename_fields;
use crate::index::IndexedColumn;
use crate::parquet::calendar::gregorian_mark;
use crate::parquet::options::{BloomFilterColumn, DictionaryUse, ParquetOptions};
use crate::protocol::actions::ENGINE_INFO;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::paths;
use crate::protocol::schema::{self, ColumnPath, DataType, Field};
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::memory::Share;
use crate::storage::settings::HandleSettings;

const DEFAULT_FILE_BYTES: u64 = 256 << 20;
/// However little memory there is, an indexed file may have this many rows.
const MIN_INDEXED_FILE_ROWS: usize = 1 << 20;
/// The folder of the change data feed's files.
pub const CHANGE_DIRECTORY: &str = "_change_data";

/// When a file is full, as the caller asked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct FileSizing {
    pub target_bytes: Option<u64>,
    pub max_rows: Option<u64>,
}

/// When a file is full, with the table's defaults filled in.
#[derive(Debug, Clone, Copy)]
pub struct FileLimits {
    pub target_bytes: u64,
    pub max_rows: u64,
}

impl FileSizing {
    /// Takes the handle's row limit, unless the caller gave one.
    pub fn or_from(self, settings: &HandleSettings) -> Self {
        Self {
            max_rows: self.max_rows.or(settings.max_rows_per_file),
            ..self
        }
    }

    /// Checks the sizes, and fills in the table's defaults.
    pub fn limits(self, config: &TableConfiguration, memory_limit: usize) -> Result<FileLimits> {
        if self.target_bytes == Some(0) || self.max_rows == Some(0) {
            bail!(
                InvalidInput,
                "the target file size and the rows per file must be above zero"
            );
        }
        let table_target = config.properties().target_file_size()?;
        let target_bytes = self
            .target_bytes
            .or(table_target)
            .unwrap_or(DEFAULT_FILE_BYTES);
        let mut max_rows = self.max_rows.unwrap_or(u64::MAX);
        // A file's index hashes are held until it closes, so they limit its rows.
        let hash_bytes_per_row = IndexedColumn::all(config).len() * size_of::<u64>();
        if let Some(rows) = Share::IndexHashes
            .of(memory_limit)
            .checked_div(hash_bytes_per_row)
        {
            max_rows = max_rows.min(rows.max(MIN_INDEXED_FILE_ROWS) as u64);
        }
        Ok(FileLimits {
            target_bytes,
            max_rows,
        })
    }
}

/// What a file's rows are, which decides its metadata columns.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FileContent {
    /// Rows that are new to the table.
    Fresh,
    /// Rows that may keep their row ids.
    Rewritten,
    /// The change data feed.
    Changes,
}

/// The schema and encoding of the files that one writer makes.
pub struct FileLayout {
    pub(super) config: Arc<TableConfiguration>,
    pub(super) content: FileContent,
    /// For each of a file's top-level columns, its position in [`Rows`].
    pub(super) columns: Vec<usize>,
    /// A file's columns, under their physical names.
    pub(super) schema: SchemaRef,
    pub(super) parquet_schema: SchemaDescriptor,
    pub(super) stats_columns: Vec<ColumnPath>,
    /// The characters that a string bound in the log keeps.
    pub(super) string_prefix: usize,
    pub(super) indexes: Vec<IndexedColumn>,
    /// Lowest false positive probability last, so that it wins where a column comes twice.
    pub(super) bloom_filters: Vec<BloomFilterColumn>,
    pub(super) dictionary: DictionaryUse,
    pub(super) max_row_group_rows: Option<usize>,
    pub(super) properties: WriterProperties,
    extension: &'static str,
}

impl FileLayout {
    /// Fails if the options, or the table's properties, are not valid.
    pub fn new(
        config: &Arc<TableConfiguration>,
        clustering: &[ColumnPath],
        content: FileContent,
        options: &ParquetOptions,
    ) -> Result<Arc<Self>> {
        schema::check_nesting(&config.fields)?;
        let mut columns = config.stored_columns();
        match content {
            FileContent::Fresh => {}
            FileContent::Rewritten => {
                columns.extend(MetadataColumn::row_tracking_positions(config))
            }
            FileContent::Changes => columns.push(MetadataColumn::ChangeType.position(config)),
        }
        let fields: Vec<_> = columns
            .iter()
            .map(|&position| MetadataColumn::field_at(config, position))
            .collect();
        let schema = arrow_schema(&fields, ArrowForm::Stored(config.mapping));

        let options = options.resolve(config)?;
        let string_prefix = config.properties().string_prefix_length()?;
        let version = if config.properties().uses_v2_data_pages()? {
            WriterVersion::PARQUET_2_0
        } else {
            WriterVersion::PARQUET_1_0
        };
        let properties = options
            .properties
            .set_writer_version(version)
            .set_created_by(ENGINE_INFO.replace('/', " version "))
            .set_key_value_metadata(Some(vec![gregorian_mark()]))
            .set_statistics_truncate_length(Some(footer_bound_bytes(string_prefix)))
            .build();

        let mut layout = Self {
            config: config.clone(),
            content,
            columns,
            parquet_schema: ArrowSchemaConverter::new().convert(&schema).or_invalid()?,
            schema,
            stats_columns: Vec::new(),
            string_prefix,
            indexes: Vec::new(),
            bloom_filters: Vec::new(),
            dictionary: options.dictionary,
            max_row_group_rows: options.max_row_group_rows,
            properties,
            extension: options.extension,
        };
        // Change files are never pruned.
        if content != FileContent::Changes {
            layout.stats_columns = config.stats_columns(clustering)?;
            layout.indexes = IndexedColumn::all(config);
            layout.bloom_filters = with_indexed_columns(options.bloom_filters, &layout.indexes);
        }
        Ok(Arc::new(layout))
    }

    /// Rows as a file holds them. A metadata column that they lack is NULL.
    pub fn stored_batch(&self, rows: &Rows) -> Result<RecordBatch> {
        let mut arrays = Vec::with_capacity(self.columns.len());
        for (&position, field) in self.columns.iter().zip(self.schema.fields()) {
            let is_metadata = position >= self.config.fields.len();
            if is_metadata && rows.get(position).is_none() {
                arrays.push(new_null_array(field.data_type(), rows.len));
            } else if self.config.is_partition(position) {
                arrays.push(with_empty_as_null(rows.column(position)?)?);
            } else {
                arrays.push(rename_fields(rows.column(position)?, field.data_type())?);
            }
        }
        batch_with_len(&self.schema, arrays, rows.len)
    }

    /// A stored batch's columns back in their positions, still under their physical field names.
    pub fn rows_of(&self, batch: &RecordBatch) -> Rows {
        let mut rows = Rows::without_columns(batch.num_rows());
        for (&position, array) in self.columns.iter().zip(batch.columns()) {
            let field = self.config.fields.get(position);
            rows.set(
                position,
                with_void_fields(array, field.map_or(&[], Field::children)),
            );
        }
        rows
    }

    /// A path, not encoded, for a new file of this partition.
    pub(super) fn new_path(&self, partition: &StringMap) -> String {
        let mut folders = String::new();
        for &position in &self.config.partition_columns {
            let name = self.config.fields[position].physical_name(self.config.mapping);
            let value = partition.get(name).filter(|value| !value.is_empty());
            folders.push_str(&paths::partition_directory(name, value));
        }
        let id = Uuid::new_v4();
        let extension = self.extension;
        match self.content {
            FileContent::Changes => format!("{CHANGE_DIRECTORY}/{folders}cdc-{id}{extension}"),
            FileContent::Fresh | FileContent::Rewritten => format!("{folders}part-{id}{extension}"),
        }
    }
}

/// The log reads an empty partition value as NULL, and a file that stores the column must agree.
fn with_empty_as_null(values: &ArrayRef) -> Result<ArrayRef> {
    if !matches!(values.data_type(), ArrowType::Utf8 | ArrowType::Binary) {
        return Ok(values.clone());
    }
    let is_empty = cmp::eq(&length(values)?, &Int32Array::new_scalar(0))?;
    Ok(nullif(values, &is_empty)?)
}

/// A stored struct with its void fields back, so that the others have the positions of `fields`.
fn with_void_fields(array: &ArrayRef, fields: &[Field]) -> ArrayRef {
    let is_void = |field: &Field| field.data_type == DataType::Void;
    let stored = match array.as_struct_opt() {
        Some(stored) if schema::any_field(fields, &is_void) => stored,
        _ => return array.clone(),
    };
    let mut stored_children = stored.columns().iter();
    let mut arrow_fields = Vec::new();
    let mut children = Vec::new();
    for field in fields {
        let stored_child = if is_void(field) {
            None
        } else {
            stored_children.next()
        };
        let child = match stored_child {
            Some(child) => with_void_fields(child, field.children()),
            None => Arc::new(NullArray::new(stored.len())),
        };
        arrow_fields.push(ArrowField::new(
            &field.name,
            child.data_type().clone(),
            true,
        ));
        children.push(child);
    }
    Arc::new(StructArray::new(
        arrow_fields.into(),
        children,
        stored.nulls().cloned(),
    ))
}

/// Adds a Parquet bloom filter for each indexed column: the index prunes files, and the filter
/// their row groups.
fn with_indexed_columns(
    mut filters: Vec<BloomFilterColumn>,
    indexes: &[IndexedColumn],
) -> Vec<BloomFilterColumn> {
    filters.extend(indexes.iter().map(|index| BloomFilterColumn {
        path: index.path.clone(),
        fpp: index.fpp,
    }));
    filters.sort_by(|a, b| b.fpp.total_cmp(&a.fpp));
    filters
}
