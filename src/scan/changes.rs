//! The rows that commits changed.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, Int64Array, StringArray, TimestampMicrosecondArray};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::read::{Chunk, FileRead, Reader};
use super::vectors;
use crate::batch::rows::{batch_bytes, batch_of, repeat};
use crate::batch::stream::Batches;
use crate::error::{Result, bail, err};
use crate::log::commit::Commit;
use crate::protocol::actions::{Actions, Add, Remove};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::evolution::CHANGE_COLUMNS;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::{ColumnMappingMode, DataType, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::Storage;

pub const INSERT: &str = "insert";
pub const DELETE: &str = "delete";
pub const PREIMAGE: &str = "update_preimage";
pub const POSTIMAGE: &str = "update_postimage";

/// Rows of one file that one commit changed.
#[derive(Debug, Clone)]
pub struct Change {
    pub read: FileRead,
    /// `None` for a change data file, whose rows say.
    pub kind: Option<&'static str>,
    pub version: u64,
    /// Milliseconds since the epoch.
    pub time: i64,
}

/// Spark can rewrite files in a MERGE that changes no row, and then writes no change files.
fn is_idle_merge(actions: &Actions) -> bool {
    let info = actions
        .info
        .as_ref()
        .map(|info| info.to_value())
        .unwrap_or_default();
    let is_zero = |what: &&str| info["operationMetrics"][format!("numTargetRows{what}")] == "0";
    info["operation"] == "MERGE" && ["Inserted", "Updated", "Deleted"].iter().all(is_zero)
}

/// A commit's changes: its change files if it has any, else its added and removed rows.
pub async fn changes_of(storage: &Arc<Storage>, commit: &Commit, time: i64) -> Result<Vec<Change>> {
    let (actions, version) = (&commit.actions, commit.version);
    let change = |read: FileRead, kind: Option<&'static str>| Change {
        read,
        kind,
        version,
        time,
    };
    if !actions.cdcs.is_empty() || is_idle_merge(actions) {
        let files = actions.cdcs.iter().map(|cdc| Add {
            path: cdc.path.clone(),
            partition_values: cdc.partition_values.clone(),
            size: cdc.size,
            ..Add::default()
        });
        return Ok(files
            .map(|file| change(FileRead::whole(&Arc::new(file)), None))
            .collect());
    }
    let removed = removed_files(storage, commit).await?;
    let mut unmatched: HashMap<_, _> = removed
        .iter()
        .map(|file| (storage.root.identity(&file.path), file))
        .collect();
    let mut changes = Vec::new();
    for add in actions.adds.iter().filter(|add| add.data_change) {
        let file = Arc::new(add.clone());
        let Some(before) = unmatched.remove(&storage.root.identity(&add.path)) else {
            changes.push(change(FileRead::whole(&file), Some(INSERT)));
            continue;
        };
        let [old, new] =
            [before.as_ref(), add].map(|it| vectors::load(storage, it.deletion_vector.as_deref()));
        let (old, new) = futures::try_join!(old, new)?;
        let differences = [(&new - &old, DELETE), (&old - &new, INSERT)]
            .into_iter()
            .filter(|(rows, _)| !rows.is_empty());
        changes.extend(
            differences
                .map(|(rows, kind)| change(FileRead::only(&file, Arc::new(rows)), Some(kind))),
        );
    }
    // Deletions go first, so that replaying an overwrite by key ends with the new rows.
    let gone = removed
        .iter()
        .filter(|file| unmatched.contains_key(&storage.root.identity(&file.path)));
    Ok(gone
        .map(|file| change(FileRead::whole(file), Some(DELETE)))
        .chain(changes)
        .collect())
}

/// The files whose rows a commit removed. Old writers give only a path, and the rest is in the version before.
async fn removed_files(storage: &Arc<Storage>, commit: &Commit) -> Result<Vec<Arc<Add>>> {
    let removes: Vec<&Remove> = commit
        .actions
        .removes
        .iter()
        .filter(|remove| remove.data_change)
        .collect();
    let mut earlier = HashMap::new();
    if removes
        .iter()
        .any(|remove| remove.partition_values.is_none() || remove.size.is_none())
        && let Some(before) =
            Snapshot::load(storage, Some(commit.version.saturating_sub(1))).await?
    {
        let adds: Vec<Add> = before.adds(false).try_concat().await?;
        earlier.extend(
            adds.into_iter()
                .map(|add| (storage.root.identity(&add.path).into_owned(), add)),
        );
    }
    let describe = |remove: &Remove| {
        let file = match (remove.partition_values.clone(), remove.size) {
            (Some(partition_values), Some(size)) => Add {
                path: remove.path.clone(),
                partition_values,
                size,
                ..Add::default()
            },
            _ => earlier.remove(storage.root.identity(&remove.path).as_ref())?,
        };
        Some(Arc::new(Add {
            deletion_vector: remove.deletion_vector.clone(),
            ..file
        }))
    };
    Ok(removes.into_iter().filter_map(describe).collect())
}

/// Fails unless files written under `old` give their true rows when read under `new`.
pub fn check_readable_as(
    old: &TableConfiguration,
    new: &TableConfiguration,
    version: u64,
) -> Result<()> {
    fn fields_fit(old: &[Field], new: &[Field], mappings: [ColumnMappingMode; 2]) -> bool {
        old.iter().all(|field| {
            match new
                .iter()
                .find(|it| it.physical_name(mappings[1]) == field.physical_name(mappings[0]))
            {
                Some(kept) => type_fits(&field.data_type, &kept.data_type, mappings),
                // A column may have been dropped, but not replaced by another of its name.
                None => {
                    mappings[1] != ColumnMappingMode::None
                        && crate::protocol::schema::position(new, &field.name).is_none()
                }
            }
        })
    }
    fn type_fits(old: &DataType, new: &DataType, mappings: [ColumnMappingMode; 2]) -> bool {
        match (old, new) {
            (DataType::Struct(old), DataType::Struct(new)) => fields_fit(old, new, mappings),
            (DataType::Array { element: old, .. }, DataType::Array { element: new, .. }) => {
                type_fits(old, new, mappings)
            }
            (
                DataType::Map { key, value, .. },
                DataType::Map {
                    key: new_key,
                    value: new_value,
                    ..
                },
            ) => type_fits(key, new_key, mappings) && type_fits(value, new_value, mappings),
            _ => old.fits_in(new),
        }
    }
    let partitions = |table: &TableConfiguration| {
        table
            .partition_columns
            .iter()
            .map(|&at| table.physical_path(&[at]).concat())
            .collect::<Vec<_>>()
    };
    if partitions(old) != partitions(new)
        || !fields_fit(&old.fields, &new.fields, [old.mapping, new.mapping])
    {
        bail!(
            InvalidInput,
            "the schema or partitioning was replaced after version {version}; read the changes on each side of that apart"
        );
    }
    Ok(())
}

/// The table's columns for each change, then `_change_type`, `_commit_version` and `_commit_timestamp`.
pub fn read_changes(
    storage: &Arc<Storage>,
    table: &Arc<TableConfiguration>,
    changes: BoxStream<'static, Result<Change>>,
) -> Batches {
    let (columns, kind_column) = (
        table.visible_columns(),
        MetadataColumn::ChangeType.position(table),
    );
    let added = CHANGE_COLUMNS
        .iter()
        .zip([DataType::String, DataType::Long, DataType::Timestamp])
        .map(|(name, to)| Field::new(*name, to));
    let schema = arrow_schema(
        &columns
            .iter()
            .map(|&at| table.fields[at].clone())
            .chain(added)
            .collect::<Vec<_>>(),
        ArrowForm::Rows,
    );
    let reader = Reader::new(
        storage,
        table,
        [columns.as_slice(), &[kind_column]].concat(),
    );

    let labels = Arc::new(Mutex::new(Vec::new()));
    let (noted, shape) = (labels.clone(), schema.clone());
    let files = changes.map_ok(move |change| {
        task::lock(&noted).push((change.kind, change.version, change.time));
        change.read
    });
    let label = move |Chunk { file, rows, .. }| {
        let (kind, version, time) = task::lock(&labels)
            .get(file)
            .copied()
            .ok_or_else(|| err!(Corrupt, "a change lost its commit"))?;
        let mut arrays = columns
            .iter()
            .map(|&at| rows.column(at).cloned())
            .collect::<Result<Vec<_>>>()?;
        arrays.push(match kind {
            Some(kind) => repeat(
                &(Arc::new(StringArray::from(vec![kind])) as ArrayRef),
                rows.len,
            )?,
            None => rows.column(kind_column)?.clone(),
        });
        arrays.push(Arc::new(Int64Array::from_value(version as i64, rows.len)));
        arrays.push(Arc::new(
            TimestampMicrosecondArray::from_value(time.saturating_mul(1000), rows.len)
                .with_timezone("UTC"),
        ));
        batch_of(&shape, arrays, rows.len)
    };
    Batches::from_stream(schema, reader.read_with(files.boxed(), label, batch_bytes))
        .counted(reader.counters)
}
