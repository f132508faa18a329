//! DROP TABLE: deletes a table's log and its own files, and nothing else in its folder.

use std::collections::HashSet;
use std::sync::Arc;

use futures::TryStreamExt;

use crate::batch::metrics::FileCount;
use crate::error::{ErrorKind, Result};
use crate::log::LOG_DIRECTORY;
use crate::log::commit::Commit;
use crate::log::listing::{CommitFile, Listing, version_of};
use crate::ops::ownership::{Kept, Orphans, is_folder_marker, spare_other_tables};
use crate::protocol::actions::Actions;
use crate::protocol::deletion_vector::DeletionVectorDescriptor;
use crate::snapshot::Snapshot;
use crate::storage::{Entry, PRIVATE_DIRECTORY};

/// The log goes oldest first in runs of this many, so that a writer finds its base gone before any later name is free.
const DELETE_RUN: usize = 256;
/// How often to look for commits that landed while the log was being deleted.
const SWEEPS: usize = 8;

/// Returns what was deleted, and what was kept.
pub async fn drop_table(snapshot: &Snapshot) -> Result<(FileCount, Kept)> {
    let storage = snapshot.storage();
    let everything: Vec<Entry> = storage.walk(Arc::new(|_| true)).try_collect().await?;
    let (mut log, mut files): (Vec<_>, Vec<_>) = everything.into_iter().partition(is_log_file);
    let mut kept = Kept::default();
    spare_other_tables(storage, &mut files, &mut kept).await?;
    let own = own_files(snapshot, files, &mut kept).await?;

    // The log goes first, so that an interruption leaves no version with missing rows.
    let mut deleted = FileCount::default();
    log.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    for _ in 0..SWEEPS {
        let Some(newest) = log.iter().filter_map(|file| version_of(file.name())).max() else {
            break;
        };
        for run in log.chunks(DELETE_RUN) {
            storage.delete(paths_of(run, &mut deleted)).await?;
        }
        log = Listing::read(storage, newest + 1, true).await?.entries;
        log.retain(|file| version_of(file.name()).is_some());
    }
    storage.delete(paths_of(&own, &mut deleted)).await?;
    storage.remove_if_empty().await;
    Ok((deleted, kept))
}

fn paths_of(files: &[Entry], count: &mut FileCount) -> Vec<String> {
    count.add(files.len() as u64, files.iter().map(|file| file.size).sum());
    files.iter().map(|file| file.path.clone()).collect()
}

/// Commits, checkpoints and checksums start with a version; hints, sidecars and temporary files with `_` or `.`.
fn is_log_file(file: &Entry) -> bool {
    let below = file
        .path
        .strip_prefix(LOG_DIRECTORY)
        .and_then(|rest| rest.strip_prefix('/'));
    below.is_some_and(|name| name.starts_with(['_', '.']) || version_of(name).is_some())
}

async fn own_files(snapshot: &Snapshot, files: Vec<Entry>, kept: &mut Kept) -> Result<Vec<Entry>> {
    let orphans = Orphans::of(snapshot).await?;
    let named = match named_files(snapshot).await {
        // A damaged log vouches for nothing, but its table can still be dropped.
        Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NotFound) => {
            HashSet::new()
        }
        named => named?,
    };
    let doubt = |file: &Entry| {
        let is_private = file.path.split('/').next() == Some(PRIVATE_DIRECTORY);
        let subject = Entry {
            path: checksummed_path(file).unwrap_or_else(|| file.path.clone()),
            ..file.clone()
        };
        // A disk has real folders, so there an empty `a=b` is somebody's file.
        let is_marker = !snapshot.storage().is_local() && is_folder_marker(file);
        if is_private || is_marker || named.contains(&subject.path) {
            None
        } else {
            orphans.doubt(&subject)
        }
    };
    let mut own = Vec::new();
    for file in files {
        match doubt(&file) {
            Some(doubt) => kept.add(file.path, doubt),
            None => own.push(file),
        }
    }
    Ok(own)
}

/// Hadoop keeps the checksum of `name` in `.name.crc`, which shares that file's fate.
fn checksummed_path(file: &Entry) -> Option<String> {
    let name = file.name().strip_prefix('.')?.strip_suffix(".crc")?;
    Some(format!("{}{name}", file.path.strip_suffix(file.name())?))
}

/// Every file that the latest version or a retained commit names.
async fn named_files(snapshot: &Snapshot) -> Result<HashSet<String>> {
    let storage = snapshot.storage();
    let mut named = HashSet::new();
    let mut note = |actions: &Actions| {
        let added = actions
            .adds
            .iter()
            .map(|add| (&add.path, add.deletion_vector.as_deref()));
        let removed = actions
            .removes
            .iter()
            .map(|remove| (&remove.path, remove.deletion_vector.as_deref()));
        for (path, vector) in added
            .chain(removed)
            .chain(actions.cdcs.iter().map(|cdc| (&cdc.path, None)))
        {
            let vector = vector
                .map(DeletionVectorDescriptor::file)
                .transpose()?
                .flatten();
            named.extend(
                vector
                    .iter()
                    .chain([path])
                    .map(|uri| storage.root.identity(uri).into_owned()),
            );
        }
        Ok::<_, crate::Error>(())
    };
    let mut live = snapshot.adds(false);
    while let Some(adds) = live.try_next().await? {
        note(&Actions {
            adds,
            ..Actions::default()
        })?;
    }
    let mut tombstones = snapshot.tombstones();
    while let Some(removes) = tombstones.try_next().await? {
        note(&Actions {
            removes,
            ..Actions::default()
        })?;
    }
    let steps = Listing::read(storage, 0, false)
        .await?
        .commits
        .into_keys()
        .map(CommitFile::commit)
        .collect();
    let mut commits = Commit::read_present(storage, steps);
    while let Some(commit) = commits.try_next().await? {
        commit.iter().try_for_each(|commit| note(&commit.actions))?;
    }
    Ok(named)
}
