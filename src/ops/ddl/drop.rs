//! DROP TABLE: deletes a table's log and its own files, and nothing else in its folder.
//!
//! It lists the whole folder, reads the log to learn which files are the table's, and commits
//! nothing. The log is deleted first, so an interruption leaves no version with missing rows. Files
//! that may be somebody else's are kept and reported.

use std::collections::HashSet;
use std::sync::Arc;

use futures::TryStreamExt;

use crate::batch::metrics::FileCount;
use crate::error::{ErrorKind, Result};
use crate::log::LOG_DIRECTORY;
use crate::log::commit::Commit;
use crate::log::file_batch::WithStats;
use crate::log::hadoop;
use crate::log::listing::{CommitFile, Listing, version_of};
use crate::ops::ownership::{
    KeptFiles, OrphanRules, is_folder_marker, keep_other_tables_files, referenced_uris,
};
use crate::protocol::actions::Actions;
use crate::protocol::paths::TableRoot;
use crate::snapshot::Snapshot;
use crate::snapshot::symlink_manifests::is_manifest;
use crate::storage::{FileEntry, PRIVATE_DIRECTORY, Storage};

/// The log goes oldest first in batches of this many, so that a writer finds its base gone before
/// any later name is free.
const LOG_DELETE_BATCH: usize = 256;
/// How often to look for commits that landed while the log was being deleted.
const MAX_LOG_SWEEPS: usize = 8;

/// Returns what was deleted, and what was kept.
pub async fn drop_table(snapshot: &Snapshot) -> Result<(FileCount, KeptFiles)> {
    let storage = snapshot.storage();
    let everything: Vec<FileEntry> = storage.walk(Arc::new(|_| true)).try_collect().await?;
    let (log, mut files): (Vec<_>, Vec<_>) = everything.into_iter().partition(is_log_file);
    let mut kept = KeptFiles::default();
    keep_other_tables_files(storage, &mut files, &mut kept).await?;
    let own_files = select_own_files(snapshot, files, &mut kept).await?;

    let mut deleted = FileCount::default();
    delete_log(storage, log, &mut deleted).await?;
    delete_files(storage, &own_files, &mut deleted).await?;
    storage.remove_if_empty().await;
    Ok((deleted, kept))
}

async fn delete_log(
    storage: &Storage,
    mut log: Vec<FileEntry>,
    deleted: &mut FileCount,
) -> Result<()> {
    log.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    for _ in 0..MAX_LOG_SWEEPS {
        let Some(newest) = log.iter().filter_map(|file| version_of(file.name())).max() else {
            break;
        };
        for batch in log.chunks(LOG_DELETE_BATCH) {
            delete_files(storage, batch, deleted).await?;
        }
        log = Listing::read_with_metadata(storage, newest + 1)
            .await?
            .entries;
        log.retain(|file| version_of(file.name()).is_some());
    }
    Ok(())
}

async fn delete_files(
    storage: &Storage,
    files: &[FileEntry],
    deleted: &mut FileCount,
) -> Result<()> {
    deleted.add(files.len() as u64, files.iter().map(|file| file.size).sum());
    let paths = files.iter().map(|file| file.path.clone()).collect();
    storage.delete(paths).await
}

/// Commits, checkpoints and checksums start with a version; hints, sidecars and temporary files
/// with `_` or `.`.
fn is_log_file(file: &FileEntry) -> bool {
    file.path
        .strip_prefix(LOG_DIRECTORY)
        .and_then(|rest| rest.strip_prefix('/'))
        .is_some_and(|name| name.starts_with(['_', '.']) || version_of(name).is_some())
}

/// Returns the table's own among `files`, and adds the others to `kept`.
async fn select_own_files(
    snapshot: &Snapshot,
    files: Vec<FileEntry>,
    kept: &mut KeptFiles,
) -> Result<Vec<FileEntry>> {
    let orphan_rules = OrphanRules::load(snapshot).await?;
    let logged_paths = match paths_in_log(snapshot).await {
        // A damaged log proves nothing about any file, but its table can still be dropped.
        Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NotFound) => {
            HashSet::new()
        }
        result => result?,
    };
    let mut own_files = Vec::new();
    for file in files {
        let is_private = file.path.split('/').next() == Some(PRIVATE_DIRECTORY);
        let is_marker = is_folder_marker(&file, snapshot.storage().capabilities());
        // A Hadoop checksum is deleted or kept with the file that it describes.
        let subject = FileEntry {
            path: checksummed_path(&file).unwrap_or_else(|| file.path.clone()),
            ..file.clone()
        };
        let is_listed = logged_paths.contains(&subject.path);
        if is_private || is_marker || is_listed || is_manifest(&subject.path) {
            own_files.push(file);
            continue;
        }
        match orphan_rules.reason_to_keep(&subject) {
            Some(reason) => kept.add(file.path, reason),
            None => own_files.push(file),
        }
    }
    Ok(own_files)
}

/// `folder/name` for Hadoop's checksum file `folder/.name.crc`.
fn checksummed_path(file: &FileEntry) -> Option<String> {
    let name = hadoop::checksummed_name(file.name())?;
    let folder = file.path.strip_suffix(file.name())?;
    Some(format!("{folder}{name}"))
}

/// Every file that the latest version or a retained commit names.
///
/// These are whole paths, where VACUUM holds hashes: here a collision would delete a file, not keep
/// one.
async fn paths_in_log(snapshot: &Snapshot) -> Result<HashSet<String>> {
    let storage = snapshot.storage();
    let mut paths = HashSet::new();
    let mut live = snapshot.live_adds(WithStats::No);
    while let Some(adds) = live.try_next().await? {
        let actions = Actions {
            adds,
            ..Actions::default()
        };
        collect_paths(&actions, &storage.root, &mut paths)?;
    }
    let mut tombstones = snapshot.tombstones();
    while let Some(removes) = tombstones.try_next().await? {
        let actions = Actions {
            removes,
            ..Actions::default()
        };
        collect_paths(&actions, &storage.root, &mut paths)?;
    }
    let listing = Listing::read_names(storage, 0).await?;
    let commit_files = listing
        .commits
        .into_keys()
        .map(CommitFile::commit)
        .collect();
    let mut commits = Commit::read_present(storage, commit_files);
    while let Some(commit) = commits.try_next().await? {
        if let Some(commit) = commit {
            collect_paths(&commit.actions, &storage.root, &mut paths)?;
        }
    }
    Ok(paths)
}

fn collect_paths(actions: &Actions, root: &TableRoot, paths: &mut HashSet<String>) -> Result<()> {
    let added = actions
        .adds
        .iter()
        .map(|add| (&add.path, add.deletion_vector.as_deref()));
    let removed = actions
        .removes
        .iter()
        .map(|remove| (&remove.path, remove.deletion_vector.as_deref()));
    let changes = actions.cdc_files.iter().map(|cdc| (&cdc.path, None));
    for (path, deletion_vector) in added.chain(removed).chain(changes) {
        for uri in referenced_uris(path, deletion_vector)? {
            paths.insert(root.identity(&uri).into_owned());
        }
    }
    Ok(())
}
