//! Brings a snapshot up to date by reading only the commits that it lacks.

use std::sync::Arc;

use futures::TryStreamExt;

use super::{Snapshot, StoredCommit};
use crate::error::Result;
use crate::log::checkpoint::CheckpointReader;
use crate::log::commit::Commit;
use crate::log::listing::Listing;
use crate::log::segment::{is_damaged_or_missing, single_commit_files};

/// If a checkpoint is this many versions ahead, loading from it reads less than the commits in
/// between.
const RELOAD_DISTANCE: u64 = 200;

/// The latest version, and how it was reached.
pub struct CatchUp {
    pub latest: Snapshot,
    /// Every commit since the old snapshot; empty if the table had to be loaded afresh.
    pub commits: Vec<Arc<Commit>>,
    /// Whether the old snapshot is no part of the latest one's history.
    pub is_replaced: bool,
}

impl Snapshot {
    /// The latest version. With nothing new this is one listing, or two file calls on local disk.
    pub(crate) async fn catch_up(&self) -> Result<CatchUp> {
        if self.is_latest_on_disk().await? {
            return Ok(CatchUp {
                latest: self.clone(),
                commits: Vec::new(),
                is_replaced: false,
            });
        }
        let storage = self.storage();
        let listing = Listing::read_names(storage, self.version()).await?;
        let stored = self.stored_commit_in(&listing).await?;
        if stored == StoredCommit::Same && !self.is_far_behind(&listing) {
            match self.apply_newer_commits(&listing).await {
                // A checkpoint may cover what is missing.
                Err(error) if is_damaged_or_missing(&error) => {}
                caught_up => return caught_up,
            }
        }
        let latest = Self::load(storage, None)
            .await?
            .ok_or_else(|| Self::table_not_found(storage))?;
        let is_replaced = stored == StoredCommit::Other || !latest.continues(self);
        Ok(CatchUp {
            latest,
            commits: Vec::new(),
            is_replaced,
        })
    }

    fn is_far_behind(&self, listing: &Listing) -> bool {
        let far_version = self.version().saturating_add(RELOAD_DISTANCE);
        let newest_checkpoint = listing.checkpoints.last();
        newest_checkpoint.is_some_and(|files| files.version >= far_version)
    }

    /// Applies the commits that `listing` shows after this version, and moves on to its newest
    /// checkpoint.
    async fn apply_newer_commits(&self, listing: &Listing) -> Result<CatchUp> {
        let storage = self.storage();
        let versions = self.version() + 1..=listing.latest().unwrap_or(0);
        let files = single_commit_files(listing, versions)?;
        let commits: Vec<_> = Commit::read_all(storage, files).try_collect().await?;
        let mut latest = Self::after_commits(storage, Some(self), &commits)?;
        if let Some(files) = listing.checkpoints.last() {
            latest = latest.with_checkpoint(&CheckpointReader::new(storage, files.clone()), None);
        }
        latest.learn_etag(listing);
        Ok(CatchUp {
            is_replaced: !latest.continues(self),
            latest,
            commits,
        })
    }
}
