//! Deletes the part of the log that no retained version needs.
//!
//! The newest checkpoint at or before the last expired commit is kept, with its own commit and all
//! that follows. Everything older goes. Without such a checkpoint, nothing does.

use std::collections::HashSet;
use std::sync::Arc;

use super::checkpoint::{CheckpointReader, SIDECAR_DIRECTORY};
use super::hadoop;
use super::history::file_times;
use super::listing::{CheckpointFiles, Listing, version_of};
use crate::error::{Result, bail};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{features, properties};
use crate::storage::{FileEntry, ListDetail, Storage};

const DAY_MILLIS: i64 = 86_400_000;
/// Whatever the retention, a commit stays this long. Deleting it frees its name, on which another
/// writer's slow request could then land.
pub const MIN_COMMIT_AGE_MILLIS: i64 = 3_600_000;
/// A sidecar or temporary file younger than this may belong to a write that is still going on.
const MIN_ORPHAN_AGE_MILLIS: i64 = DAY_MILLIS;
/// Files are deleted oldest first in batches of this many, so that an interruption leaves no gap.
const DELETE_BATCH_FILES: usize = 256;

/// The log files that have expired, and the checkpoint that makes them needless.
pub struct ExpiredLog {
    pub listing: Listing,
    /// The oldest checkpoint that is kept. It is about to be the only record of everything before
    /// it.
    pub kept_checkpoint: CheckpointFiles,
    paths: Vec<String>,
}

impl ExpiredLog {
    /// `None` if nothing has expired.
    pub async fn find(storage: &Arc<Storage>, config: &TableConfiguration) -> Result<Option<Self>> {
        if !config.properties().flag_or(properties::LOG_CLEANUP, true)? {
            return Ok(None);
        }
        let now = storage.now();
        let cutoff = expiry_cutoff(now, config)?;
        // Where each file's time costs a call, the oldest commit's alone usually shows that there
        // is nothing to do.
        if !storage.capabilities().lists_metadata
            && !oldest_commit_has_expired(storage, cutoff).await?
        {
            return Ok(None);
        }
        let listing = Listing::read_with_metadata(storage, 0).await?;
        let Some(kept) = checkpoint_to_keep(&listing, cutoff).cloned() else {
            return Ok(None);
        };
        let protected_before = protected_before(config)?;
        if kept.version < protected_before {
            return Ok(None);
        }
        let orphan_cutoff = now - MIN_ORPHAN_AGE_MILLIS;
        let mut paths: Vec<String> = listing
            .entries
            .iter()
            .filter(|entry| is_needless(entry, kept.version, orphan_cutoff))
            .map(|entry| entry.path.clone())
            .collect();
        if paths.is_empty() {
            return Ok(None);
        }
        if protected_before > 0 {
            // After an interruption, no commit may be left without the checkpoint that hides it.
            paths.sort_by_key(|path| path.contains(".checkpoint."));
        }
        paths.extend(unused_sidecars(storage, &listing, kept.version, orphan_cutoff).await?);
        Ok(Some(Self {
            listing,
            kept_checkpoint: kept,
            paths,
        }))
    }

    /// Returns how many files were deleted.
    pub async fn delete(self, storage: &Storage) -> Result<u64> {
        let kept = &self.kept_checkpoint.parts[0];
        for paths in self.paths.chunks(DELETE_BATCH_FILES) {
            // Had the table been made again, these would be the names of its commits.
            let stored = storage.object(&kept.path).head().await?;
            if !stored.is_some_and(|stored| stored.is_same_content(kept)) {
                bail!(
                    Conflict,
                    "the checkpoint {} was deleted or replaced meanwhile",
                    kept.path
                );
            }
            hadoop::delete_checksums(storage, paths).await?;
            storage.delete(paths.to_vec()).await?;
        }
        Ok(self.paths.len() as u64)
    }
}

/// The log before this version needs features that the table has since dropped. Its checkpoints
/// hide that from older readers, so it is deleted all at once or not at all.
fn protected_before(config: &TableConfiguration) -> Result<u64> {
    if !config.protocol.supports(features::CHECKPOINT_PROTECTION) {
        return Ok(0);
    }
    let version = config
        .properties()
        .number(features::PROTECTED_BEFORE_VERSION)?;
    // A table that does not say how far the protection reaches keeps its whole log.
    Ok(version.unwrap_or(i64::MAX).max(0).unsigned_abs())
}

/// The time up to which commits have expired. The protocol rounds it down to midnight UTC.
fn expiry_cutoff(now: i64, config: &TableConfiguration) -> Result<i64> {
    let exact = properties::cutoff(now, config.properties().log_retention()?);
    let midnight = exact.saturating_sub(exact.rem_euclid(DAY_MILLIS));
    Ok(midnight.min(now - MIN_COMMIT_AGE_MILLIS))
}

async fn oldest_commit_has_expired(storage: &Storage, cutoff: i64) -> Result<bool> {
    let listing = Listing::read_names(storage, 0).await?;
    let Some(oldest) = listing.commits.values().next() else {
        return Ok(false);
    };
    let stored = storage.object(&oldest.path).head().await?;
    Ok(stored.is_some_and(|entry| entry.modified <= cutoff))
}

/// The newest checkpoint at or before the last commit that has expired.
fn checkpoint_to_keep(listing: &Listing, cutoff: i64) -> Option<&CheckpointFiles> {
    let expired = file_times(listing)
        .into_iter()
        .take_while(|(_, time)| *time <= cutoff);
    let (last_expired, _) = expired.last()?;
    let mut checkpoints = listing.checkpoints.iter();
    checkpoints.rfind(|checkpoint| checkpoint.version <= last_expired)
}

/// Whether a file is superseded by the checkpoint at `kept_version`, or is an abandoned temporary
/// file.
fn is_needless(entry: &FileEntry, kept_version: u64, orphan_cutoff: i64) -> bool {
    let name = entry.name();
    match version_of(name) {
        // A compaction that starts at the checkpoint's own version overlaps it, and is never read.
        Some(version) if version == kept_version => name.ends_with(".compacted.json"),
        Some(version) => version < kept_version,
        None => name.starts_with('.') && name.ends_with(".tmp") && entry.modified < orphan_cutoff,
    }
}

/// The paths of the old sidecars that no checkpoint from `kept_version` on refers to.
async fn unused_sidecars(
    storage: &Arc<Storage>,
    listing: &Listing,
    kept_version: u64,
    orphan_cutoff: i64,
) -> Result<Vec<String>> {
    let mut sidecars = storage
        .list(SIDECAR_DIRECTORY, "", ListDetail::Metadata)
        .await?;
    sidecars.retain(|sidecar| sidecar.modified < orphan_cutoff);
    if sidecars.is_empty() {
        return Ok(Vec::new());
    }
    let mut used = HashSet::new();
    for files in &listing.checkpoints {
        if files.version >= kept_version {
            let referenced = CheckpointReader::new(storage, files.clone())
                .sidecars()
                .await?;
            used.extend(referenced.into_iter().map(|sidecar| sidecar.path));
        }
    }
    let paths = sidecars.into_iter().map(|sidecar| sidecar.path);
    Ok(paths.filter(|path| !used.contains(path)).collect())
}
