//! Deletes the part of the log that no retained version needs.

use std::collections::HashSet;
use std::sync::Arc;

use super::checkpoint::{Checkpoint, SIDECAR_DIRECTORY};
use super::history::file_times;
use super::listing::{Listing, version_of};
use crate::error::Result;
use crate::protocol::definition::Definition;
use crate::protocol::{features, properties};
use crate::storage::{Entry, Storage};

/// A sidecar or temporary file younger than this may belong to a write that is still going on.
const IN_PROGRESS_MILLIS: i64 = 86_400_000;
/// Files go oldest first in runs of this many, so that an interruption leaves no gap.
const DELETE_RUN: usize = 256;

/// Returns how many files were deleted.
pub async fn clean(storage: &Arc<Storage>, table: &Definition) -> Result<u64> {
    // Protected checkpoints stand for history that needs features which the table has since dropped.
    if !table.properties().flag_or(properties::LOG_CLEANUP, true)?
        || table.protocol.supports(features::CHECKPOINT_PROTECTION)
    {
        return Ok(0);
    }
    let now = storage.now();
    let cutoff = properties::cutoff(now, table.properties().log_retention()?);
    if storage.is_local() && !oldest_has_expired(storage, cutoff).await? {
        return Ok(0);
    }
    let listing = Listing::read(storage, 0, true).await?;
    let expired =
        file_times(&listing).into_iter().take_while(|(_, time)| *time <= cutoff).last().map(|(version, _)| version);
    let Some(floor) = listing.checkpoints.iter().rfind(|checkpoint| Some(checkpoint.version) <= expired) else {
        return Ok(0);
    };

    let is_old = |entry: &Entry| entry.modified < now - IN_PROGRESS_MILLIS;
    let is_dead = |entry: &&Entry| match version_of(entry.name()) {
        Some(version) => {
            version < floor.version || (version == floor.version && entry.path.ends_with(".compacted.json"))
        }
        None => entry.name().starts_with('.') && entry.name().ends_with(".tmp") && is_old(entry),
    };
    let mut dead: Vec<String> = listing.entries.iter().filter(is_dead).map(|entry| entry.path.clone()).collect();
    if dead.is_empty() {
        return Ok(0);
    }
    // The floor is about to be the only record of everything before it, so all of it must read.
    let contents = Checkpoint::new(storage, floor.clone()).contents().await?;
    futures::TryStreamExt::try_collect::<()>(contents.map_files(true, Arc::new(|_| Ok(())))).await?;

    let sidecars = storage.list(SIDECAR_DIRECTORY, "", true).await?;
    if sidecars.iter().any(is_old) {
        let mut used = HashSet::new();
        for files in listing.checkpoints.iter().filter(|checkpoint| checkpoint.version >= floor.version) {
            used.extend(Checkpoint::new(storage, files.clone()).sidecars().await?.into_iter().map(|(path, _)| path));
        }
        dead.extend(sidecars.into_iter().filter(|it| is_old(it) && !used.contains(&it.path)).map(|entry| entry.path));
    }
    for run in dead.chunks(DELETE_RUN) {
        storage.delete(run.to_vec()).await?;
    }
    Ok(dead.len() as u64)
}

/// Spares a local log, in the usual case, a call for each of its files.
async fn oldest_has_expired(storage: &Storage, cutoff: i64) -> Result<bool> {
    let listing = Listing::read(storage, 0, false).await?;
    let Some(oldest) = listing.commits.values().next() else { return Ok(false) };
    Ok(storage.object(&oldest.path).head().await?.is_some_and(|entry| entry.modified <= cutoff))
}
