//! The change data feed: the rows that commits inserted, deleted or updated.
//!
//! A commit with change data files is described by those alone. Otherwise its added files are
//! insertions and its removed files deletions, and a file that it both removes and adds changed
//! where its deletion vectors differ.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, Int64Array, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::decode::RowChunk;
use super::deletion_vectors;
use super::read::{DataFileReader, FileRead};
use crate::batch::rows::{batch_bytes, batch_with_len, repeat};
use crate::batch::stream::Batches;
use crate::error::{Result, bail, err};
use crate::log::commit::Commit;
use crate::log::file_batch::WithStats;
use crate::protocol::actions::{Actions, Add, Remove};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::datetime::MICROS_PER_MILLI;
use crate::protocol::evolution::CHANGE_COLUMNS;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::{self, ColumnMappingMode, DataType, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::Storage;

// The values of `_change_type`.
pub const INSERT: &str = "insert";
pub const DELETE: &str = "delete";
pub const PREIMAGE: &str = "update_preimage";
pub const POSTIMAGE: &str = "update_postimage";

/// Rows of one file that one commit changed.
#[derive(Debug, Clone)]
pub struct ChangedRows {
    pub read: FileRead,
    /// Their `_change_type`; `None` for a change data file, which stores it.
    pub kind: Option<&'static str>,
    pub version: u64,
    /// Milliseconds since the epoch.
    pub time: i64,
}

/// Spark can rewrite files in a MERGE that changes no row, and then writes no change data files.
fn is_no_op_merge(actions: &Actions) -> bool {
    const ROW_METRICS: [&str; 3] = [
        "numTargetRowsInserted",
        "numTargetRowsUpdated",
        "numTargetRowsDeleted",
    ];
    let Some(info) = &actions.commit_info else {
        return false;
    };
    let info = info.to_value();
    info["operation"] == "MERGE"
        && ROW_METRICS
            .iter()
            .all(|metric| info["operationMetrics"][metric] == "0")
}

/// The changes of a commit that was made at `time`.
pub async fn changes_of(
    storage: &Arc<Storage>,
    commit: &Commit,
    time: i64,
) -> Result<Vec<ChangedRows>> {
    let actions = &commit.actions;
    let change = |read: FileRead, kind: Option<&'static str>| ChangedRows {
        read,
        kind,
        version: commit.version,
        time,
    };
    let mut changes = Vec::new();
    if !actions.cdc_files.is_empty() || is_no_op_merge(actions) {
        for cdc in &actions.cdc_files {
            let file = Arc::new(Add {
                path: cdc.path.clone(),
                partition_values: cdc.partition_values.clone(),
                size: cdc.size,
                ..Add::default()
            });
            changes.push(change(FileRead::whole(&file), None));
        }
        return Ok(changes);
    }

    let removed = removed_files(storage, commit).await?;
    let mut not_added_again: HashMap<_, _> = removed
        .iter()
        .map(|file| (storage.root.identity(&file.path), file))
        .collect();
    for add in &actions.adds {
        if !add.data_change {
            continue;
        }
        let file = Arc::new(add.clone());
        let Some(before) = not_added_again.remove(&storage.root.identity(&add.path)) else {
            changes.push(change(FileRead::whole(&file), Some(INSERT)));
            continue;
        };
        let (deleted_before, deleted_after) = futures::try_join!(
            deletion_vectors::load(storage, before.deletion_vector.as_deref()),
            deletion_vectors::load(storage, add.deletion_vector.as_deref())
        )?;
        let newly_deleted = &deleted_after - &deleted_before;
        let restored = &deleted_before - &deleted_after;
        for (rows, kind) in [(newly_deleted, DELETE), (restored, INSERT)] {
            if !rows.is_empty() {
                changes.push(change(FileRead::only(&file, Arc::new(rows)), Some(kind)));
            }
        }
    }
    // Deletions go first, so that replaying an overwrite by key ends with the new rows.
    let deletions = removed
        .iter()
        .filter(|file| not_added_again.contains_key(&storage.root.identity(&file.path)))
        .map(|file| change(FileRead::whole(file), Some(DELETE)));
    Ok(deletions.chain(changes).collect())
}

/// The files whose rows a commit removed. Old writers give only a path, and the rest is in the
/// version before.
async fn removed_files(storage: &Arc<Storage>, commit: &Commit) -> Result<Vec<Arc<Add>>> {
    let removes: Vec<&Remove> = commit
        .actions
        .removes
        .iter()
        .filter(|remove| remove.data_change)
        .collect();
    let lacks_metadata = removes
        .iter()
        .any(|remove| remove.partition_values.is_none() || remove.size.is_none());
    let mut previous_files = if lacks_metadata {
        live_files_by_path(storage, commit.version.saturating_sub(1)).await?
    } else {
        HashMap::new()
    };
    let mut files = Vec::new();
    for remove in removes {
        let file = if let Some(partition_values) = &remove.partition_values
            && let Some(size) = remove.size
        {
            Add {
                path: remove.path.clone(),
                partition_values: partition_values.clone(),
                size,
                base_row_id: remove.base_row_id,
                default_row_commit_version: remove.default_row_commit_version,
                ..Add::default()
            }
        } else if let Some(file) =
            previous_files.remove(storage.root.identity(&remove.path).as_ref())
        {
            file
        } else {
            // It was not live, so no row went with it.
            continue;
        };
        files.push(Arc::new(Add {
            deletion_vector: remove.deletion_vector.clone(),
            ..file
        }));
    }
    Ok(files)
}

async fn live_files_by_path(storage: &Arc<Storage>, version: u64) -> Result<HashMap<String, Add>> {
    let mut files = HashMap::new();
    if let Some(snapshot) = Snapshot::load(storage, Some(version)).await? {
        for add in snapshot.live_adds(WithStats::No).try_concat().await? {
            files.insert(storage.root.identity(&add.path).into_owned(), add);
        }
    }
    Ok(files)
}

/// Fails unless files written under `old`, the configuration at `version`, give their true rows
/// under `new`.
pub fn check_readable_as(
    old: &TableConfiguration,
    new: &TableConfiguration,
    version: u64,
) -> Result<()> {
    let mappings = MappingChange {
        old: old.mapping,
        new: new.mapping,
    };
    if physical_partition_names(old) != physical_partition_names(new)
        || !mappings.fields_fit(&old.fields, &new.fields)
    {
        bail!(
            InvalidInput,
            "the schema or partitioning of version {version} was later replaced; a range of \
             changes must end before the version that replaced it, or start after that one"
        );
    }
    Ok(())
}

fn physical_partition_names(config: &TableConfiguration) -> Vec<&str> {
    let columns = config.partition_columns.iter();
    columns
        .map(|&column| config.fields[column].physical_name(config.mapping))
        .collect()
}

/// The column mapping modes under which an old and a new schema are compared.
#[derive(Clone, Copy)]
struct MappingChange {
    old: ColumnMappingMode,
    new: ColumnMappingMode,
}

impl MappingChange {
    fn fields_fit(self, old: &[Field], new: &[Field]) -> bool {
        old.iter().all(|field| {
            let name = field.physical_name(self.old);
            match new.iter().find(|kept| kept.physical_name(self.new) == name) {
                Some(kept) => self.type_fits(&field.data_type, &kept.data_type),
                // A column may have been dropped, but not replaced by another of its name.
                None => {
                    self.new != ColumnMappingMode::None
                        && schema::position(new, &field.name).is_none()
                }
            }
        })
    }

    fn type_fits(self, old: &DataType, new: &DataType) -> bool {
        match (old, new) {
            (DataType::Struct(old), DataType::Struct(new)) => self.fields_fit(old, new),
            (DataType::Array { element: old, .. }, DataType::Array { element: new, .. }) => {
                self.type_fits(old, new)
            }
            (
                DataType::Map { key, value, .. },
                DataType::Map {
                    key: new_key,
                    value: new_value,
                    ..
                },
            ) => self.type_fits(key, new_key) && self.type_fits(value, new_value),
            _ => old.fits_in(new),
        }
    }
}

/// The values of the three change columns for the rows of one file.
#[derive(Clone, Copy)]
struct ChangeLabel {
    change_type: Option<&'static str>,
    version: u64,
    time_millis: i64,
}

impl ChangeLabel {
    /// `stored_types` is the file's own `_change_type` column.
    fn columns(self, stored_types: &ArrayRef) -> Result<[ArrayRef; 3]> {
        let len = stored_types.len();
        let change_types = match self.change_type {
            Some(change_type) => {
                let value: ArrayRef = Arc::new(StringArray::from(vec![change_type]));
                repeat(&value, len)?
            }
            None => stored_types.clone(),
        };
        let versions = Int64Array::from_value(self.version as i64, len);
        let micros = self.time_millis.saturating_mul(MICROS_PER_MILLI);
        let timestamps = TimestampMicrosecondArray::from_value(micros, len).with_timezone("UTC");
        Ok([change_types, Arc::new(versions), Arc::new(timestamps)])
    }
}

/// The table's columns for each change, then `_change_type`, `_commit_version` and
/// `_commit_timestamp`.
pub fn read_changes(
    storage: &Arc<Storage>,
    config: &Arc<TableConfiguration>,
    changes: BoxStream<'static, Result<ChangedRows>>,
) -> Batches {
    let columns: Vec<_> = (0..config.fields.len()).collect();
    let schema = change_schema(config, &columns);
    let type_column = MetadataColumn::ChangeType.position(config);
    let reader = DataFileReader::new(
        storage,
        config,
        [columns.as_slice(), &[type_column]].concat(),
    );

    // A chunk knows only its file's index, so each label is noted as its file goes to the reader.
    let labels = Arc::new(Mutex::new(Vec::new()));
    let noted_labels = labels.clone();
    let files = changes.map_ok(move |change| {
        let label = ChangeLabel {
            change_type: change.kind,
            version: change.version,
            time_millis: change.time,
        };
        task::lock(&noted_labels).push(label);
        change.read
    });
    let batch_schema = schema.clone();
    let to_batch = move |chunk: RowChunk| {
        let label = task::lock(&labels).get(chunk.file_index).copied();
        let label = label.ok_or_else(|| err!(Corrupt, "a change lost its commit"))?;
        let mut arrays = Vec::new();
        for &column in &columns {
            arrays.push(chunk.rows.column(column)?.clone());
        }
        arrays.extend(label.columns(chunk.rows.column(type_column)?)?);
        batch_with_len(&batch_schema, arrays, chunk.rows.len)
    };
    let batches = reader.read_with(files.boxed(), to_batch, batch_bytes);
    Batches::from_stream(schema, batches).with_metrics(reader.metrics)
}

fn change_schema(config: &TableConfiguration, columns: &[usize]) -> SchemaRef {
    let mut fields: Vec<_> = columns
        .iter()
        .map(|&column| config.fields[column].clone())
        .collect();
    let data_types = [DataType::String, DataType::Long, DataType::Timestamp];
    for (name, data_type) in CHANGE_COLUMNS.iter().zip(data_types) {
        fields.push(Field::new(*name, data_type));
    }
    arrow_schema(&fields, ArrowForm::Rows)
}
