//! Deletes the part of the log that no retained version needs.

use std::collections::HashSet;
use std::sync::Arc;

use super::checkpoint::{Checkpoint, SIDECAR_DIRECTORY};
use super::history::file_times;
use super::listing::{CheckpointFiles, Listing, version_of};
use crate::error::{Result, bail};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{features, properties};
use crate::storage::{Entry, Storage};

const DAY_MILLIS: i64 = 86_400_000;
/// Whatever the retention, a commit stays this long. Deleting it frees its name, on which a rival's slow request
/// could then land.
pub const MIN_COMMIT_AGE_MILLIS: i64 = 3_600_000;
/// A sidecar or temporary file younger than this may belong to a write that is still going on.
const IN_PROGRESS_MILLIS: i64 = DAY_MILLIS;
/// Files go oldest first in runs of this many, so that an interruption leaves no gap.
const DELETE_RUN: usize = 256;

/// The log files that have expired, and the checkpoint that makes them needless.
pub struct ExpiredLog {
    pub listing: Listing,
    /// It is about to be the only record of everything before it.
    pub floor: CheckpointFiles,
    paths: Vec<String>,
}

impl ExpiredLog {
    /// `None` if nothing has expired.
    pub async fn find(storage: &Arc<Storage>, table: &TableConfiguration) -> Result<Option<Self>> {
        // Protected checkpoints stand for history that needs features which the table has since dropped.
        if !table.properties().flag_or(properties::LOG_CLEANUP, true)?
            || table.protocol.supports(features::CHECKPOINT_PROTECTION)
        {
            return Ok(None);
        }
        let now = storage.now();
        let cutoff = cutoff(now, table)?;
        if storage.is_local() && !oldest_has_expired(storage, cutoff).await? {
            return Ok(None);
        }
        let listing = Listing::read(storage, 0, true).await?;
        let times = file_times(&listing);
        let expired = times
            .into_iter()
            .take_while(|(_, time)| *time <= cutoff)
            .last()
            .map(|(version, _)| version);
        let floor = listing
            .checkpoints
            .iter()
            .rfind(|checkpoint| Some(checkpoint.version) <= expired);
        let Some(floor) = floor.cloned() else {
            return Ok(None);
        };

        let is_old = |entry: &Entry| entry.modified < now - IN_PROGRESS_MILLIS;
        let is_dead = |entry: &&Entry| match version_of(entry.name()) {
            Some(version) => {
                version < floor.version
                    || (version == floor.version && entry.path.ends_with(".compacted.json"))
            }
            None => {
                entry.name().starts_with('.') && entry.name().ends_with(".tmp") && is_old(entry)
            }
        };
        let mut paths: Vec<String> = listing
            .entries
            .iter()
            .filter(is_dead)
            .map(|entry| entry.path.clone())
            .collect();
        if paths.is_empty() {
            return Ok(None);
        }
        let sidecars = storage.list(SIDECAR_DIRECTORY, "", true).await?;
        if sidecars.iter().any(is_old) {
            let mut used = HashSet::new();
            for files in listing
                .checkpoints
                .iter()
                .filter(|checkpoint| checkpoint.version >= floor.version)
            {
                used.extend(
                    Checkpoint::new(storage, files.clone())
                        .sidecars()
                        .await?
                        .into_iter()
                        .map(|(path, _)| path),
                );
            }
            paths.extend(
                sidecars
                    .into_iter()
                    .filter(|it| is_old(it) && !used.contains(&it.path))
                    .map(|it| it.path),
            );
        }
        Ok(Some(Self {
            listing,
            floor,
            paths,
        }))
    }

    /// Returns how many files were deleted.
    pub async fn delete(self, storage: &Storage) -> Result<u64> {
        let floor = &self.floor.parts[0];
        for run in self.paths.chunks(DELETE_RUN) {
            // Had the table been made again, these would be the names of its commits.
            if !storage
                .object(&floor.path)
                .head()
                .await?
                .is_some_and(|now| now.is_same_content(floor))
            {
                bail!(
                    Conflict,
                    "the checkpoint {} was deleted or replaced meanwhile",
                    floor.path
                );
            }
            storage.delete(run.to_vec()).await?;
        }
        Ok(self.paths.len() as u64)
    }
}

/// The time up to which commits have expired. The protocol rounds it down to midnight UTC.
fn cutoff(now: i64, table: &TableConfiguration) -> Result<i64> {
    let exact = properties::cutoff(now, table.properties().log_retention()?);
    let midnight = exact.saturating_sub(exact.rem_euclid(DAY_MILLIS));
    Ok(midnight.min(now - MIN_COMMIT_AGE_MILLIS))
}

/// Spares a local log, in the usual case, a call for each of its files.
async fn oldest_has_expired(storage: &Storage, cutoff: i64) -> Result<bool> {
    let listing = Listing::read(storage, 0, false).await?;
    let Some(oldest) = listing.commits.values().next() else {
        return Ok(false);
    };
    Ok(storage
        .object(&oldest.path)
        .head()
        .await?
        .is_some_and(|entry| entry.modified <= cutoff))
}
