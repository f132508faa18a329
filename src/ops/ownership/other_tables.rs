//! Finds the files in a table's folder that belong to another table: one nested in it, or one
//! further up.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use futures::TryStreamExt;

use super::kept::{KeepReason, KeptFiles, abbreviate_paths};
use super::names::is_partition_folder;
use crate::error::{ErrorKind, Result, Warning, warning};
use crate::log::LOG_DIRECTORY;
use crate::log::file_batch::WithStats;
use crate::protocol::paths::{ResolvedPath, TableRoot};
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::{FileEntry, Storage};
use crate::write::layout::CHANGE_DIRECTORY;

/// Moves from `files` to `kept` those that a table above or below this one may need.
///
/// That holds even for files that our own log names, as a shallow clone names the files of its
/// source.
pub async fn keep_other_tables_files(
    storage: &Arc<Storage>,
    files: &mut Vec<FileEntry>,
    kept: &mut KeptFiles,
) -> Result<()> {
    for file in take_nested_tables_files(storage, files).await? {
        kept.add(file.path, KeepReason::InNestedTable);
    }
    for file in take_outer_tables_files(storage, files).await? {
        kept.add(file.path, KeepReason::InOuterTable);
    }
    Ok(())
}

/// Drops nested tables' files from `files`, with a warning. Read as plain Parquet, they would show
/// deleted rows.
pub async fn leave_out_nested_tables(
    storage: &Arc<Storage>,
    files: &mut Vec<FileEntry>,
) -> Result<Option<Warning>> {
    let nested = take_nested_tables_files(storage, files).await?;
    if nested.is_empty() {
        return Ok(None);
    }
    let paths: Vec<_> = nested.into_iter().map(|file| file.path).collect();
    Ok(Some(warning!(
        FilesLeft,
        "left out the files of Delta tables below {storage}: {}",
        abbreviate_paths(&paths)
    )))
}

/// Takes out of `files` those below a folder that has a log of its own.
async fn take_nested_tables_files(
    storage: &Arc<Storage>,
    files: &mut Vec<FileEntry>,
) -> Result<Vec<FileEntry>> {
    let folders: BTreeSet<&str> = files.iter().flat_map(enclosing_folders).collect();
    let checks = folders
        .into_iter()
        .map(|folder| folder_if_table(storage.clone(), folder.to_owned()))
        .collect();
    let tables: HashSet<String> = task::in_parallel(checks, storage.io_concurrency())
        .try_filter_map(async |table| Ok(table))
        .try_collect()
        .await?;
    let is_nested =
        |file: &mut FileEntry| enclosing_folders(file).any(|folder| tables.contains(folder));
    Ok(files.extract_if(.., is_nested).collect())
}

/// `a/` and `a/b/` for the file `a/b/c`.
fn enclosing_folders(file: &FileEntry) -> impl Iterator<Item = &str> {
    file.path
        .match_indices('/')
        .map(|(slash, _)| &file.path[..=slash])
}

async fn folder_if_table(storage: Arc<Storage>, folder: String) -> Result<Option<String>> {
    let has_log = storage
        .has_files_in(&format!("{folder}{LOG_DIRECTORY}"))
        .await?;
    Ok(has_log.then_some(folder))
}

/// Takes out of `files` those that are live in a table further up, as they are after `convert` at
/// both levels.
pub async fn take_outer_tables_files(
    storage: &Storage,
    files: &mut Vec<FileEntry>,
) -> Result<Vec<FileEntry>> {
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let mut live_outside = HashSet::new();
    for ancestor in ancestors(&storage.root) {
        let outer = storage.open_beside(ancestor.root)?;
        let Some(snapshot) = load_if_readable(&outer).await? else {
            continue;
        };
        let mut batches = snapshot.live_adds(WithStats::No);
        while let Some(adds) = batches.try_next().await? {
            for add in adds {
                let uri = outer.root.absolute_uri(&add.path);
                if let ResolvedPath::Inside(path) = storage.root.resolve(&uri) {
                    live_outside.insert(path.into_owned());
                }
            }
        }
    }
    Ok(files
        .extract_if(.., |file| live_outside.contains(&file.path))
        .collect())
}

/// `None` if no table can be read there. A store that fails after it has shown a log is an error.
async fn load_if_readable(outer: &Arc<Storage>) -> Result<Option<Snapshot>> {
    // Credentials often reach no higher than the table.
    if !outer.has_files_in(LOG_DIRECTORY).await.unwrap_or(false) {
        return Ok(None);
    }
    match Snapshot::load(outer, None).await {
        Err(error) if error.kind() != ErrorKind::Storage => Ok(None),
        result => result,
    }
}

/// The table whose writers write into `storage`, as a partition or as its change data.
pub async fn partitioned_outer_table(storage: &Storage) -> Result<Option<Arc<Storage>>> {
    for Ancestor { root, child_name } in ancestors(&storage.root) {
        if !is_partition_folder(&child_name) && child_name != CHANGE_DIRECTORY {
            break;
        }
        let outer = storage.open_beside(root)?;
        if outer.has_files_in(LOG_DIRECTORY).await? {
            return Ok(Some(outer));
        }
    }
    Ok(None)
}

/// A folder above a table.
struct Ancestor {
    root: TableRoot,
    /// The folder in it that leads to the table.
    child_name: String,
}

/// Nearest first.
fn ancestors(root: &TableRoot) -> Vec<Ancestor> {
    let names: Vec<_> = root
        .path
        .split('/')
        .filter(|name| !name.is_empty())
        .collect();
    (0..names.len())
        .rev()
        .map(|depth| Ancestor {
            root: TableRoot::new(&root.scheme, &root.authority, &names[..depth].join("/")),
            child_name: names[depth].to_owned(),
        })
        .collect()
}
