//! The record of the files that were in a table's folder before the table.
//!
//! Their times normally show that they are no orphans, but copying a table resets those. So the
//! ones that look like a writer's are recorded by name.

use std::collections::HashSet;
use std::future;
use std::sync::Arc;

use futures::TryStreamExt;

use super::names::{
    DEFAULT_RANDOM_PREFIX_LENGTH, is_folder_marker, is_partition_folder, is_random_prefix,
    is_writer_file_name,
};
use crate::error::{Context, OrInvalid, Result, Warning, warning};
use crate::storage::object::{Object, WriteMode};
use crate::storage::{PRIVATE_DIRECTORY, Storage};
use crate::write::layout::CHANGE_DIRECTORY;

/// What a folder that is not empty holds.
struct PreexistingFiles {
    example_path: String,
    /// The files that could later be taken for orphans.
    writer_like_paths: Vec<String>,
}

fn record_file(storage: &Storage) -> Object {
    storage.object(&format!("{PRIVATE_DIRECTORY}/earlier-files.json"))
}

/// Looks at the folder in which a table is about to be created. Returns a warning if it holds
/// anything.
pub async fn record_preexisting_files(storage: &Storage) -> Result<Vec<Warning>> {
    let files = match list_preexisting_files(storage).await {
        Ok(Some(files)) => files,
        Ok(None) => return Ok(Vec::new()),
        // The files' times still protect them.
        Err(error) => {
            return Ok(vec![warning!(
                FilesLeft,
                "cannot tell whether {storage} already holds files: {error}"
            )]);
        }
    };
    if !files.writer_like_paths.is_empty() {
        let json = serde_json::to_vec(&files.writer_like_paths).or_invalid()?;
        record_file(storage).put(json, WriteMode::Replace).await?;
    }
    Ok(vec![warning!(
        FilesLeft,
        "{storage} already holds files, such as {}. They are no part of the table: \
         our VACUUM keeps them, and another engine's deletes them. \
         Delete them if an interrupted write left them; \
         convert makes a table of a finished folder of Parquet files",
        files.example_path
    )])
}

/// The recorded paths; none if there is no record.
pub async fn read_preexisting_paths(storage: &Storage) -> Result<HashSet<String>> {
    let record = record_file(storage);
    let Some(json) = record.read().await.optional()? else {
        return Ok(HashSet::new());
    };
    serde_json::from_slice(&json)
        .or_invalid()
        .map_err(|error| error.in_file(&record))
}

/// `None` if the folder holds nothing but hidden files and folder markers.
async fn list_preexisting_files(storage: &Storage) -> Result<Option<PreexistingFiles>> {
    let mut visible = storage
        .walk(Arc::new(is_visible))
        .try_filter(|file| future::ready(!is_folder_marker(file, storage.capabilities())));
    let Some(example) = visible.try_next().await? else {
        return Ok(None);
    };
    let writer_like_paths = storage
        .walk(Arc::new(is_writer_file_or_folder))
        .map_ok(|file| file.path)
        .try_collect()
        .await?;
    Ok(Some(PreexistingFiles {
        example_path: example.path,
        writer_like_paths,
    }))
}

fn is_visible(name: &str) -> bool {
    !name.starts_with(['_', '.']) || is_partition_folder(name)
}

fn is_writer_file_or_folder(name: &str) -> bool {
    is_writer_file_name(name)
        || is_partition_folder(name)
        || is_random_prefix(name, DEFAULT_RANDOM_PREFIX_LENGTH)
        || name == CHANGE_DIRECTORY
}
