//! Creates one version's file, and finds out for certain what became of it.

use bytes::Bytes;
use tokio::time::Instant;

use super::commit_loop::{Backoff, MAX_STORE_FAILURES};
use crate::error::{Cause, Error, ErrorKind, Result, err};
use crate::log::checkpoint::Checkpoint;
use crate::log::cleanup::MIN_COMMIT_AGE_MILLIS;
use crate::log::commit::{Commit, CommitIdentity};
use crate::log::listing::{Listing, commit_path};
use crate::snapshot::{Snapshot, StoredCommit};
use crate::storage::Storage;
use crate::storage::object::Mode;

/// An attempt that takes this long may have been overtaken by clean-up, allowing for clocks that differ.
const SLOW_MILLIS: i64 = MIN_COMMIT_AGE_MILLIS / 10;
const MAX_CONFIRM_FAILURES: u32 = 4;

/// One attempt at one version.
pub struct CommitPoint<'a> {
    /// `None` when creating the table.
    pub base: Option<&'a Snapshot>,
    /// The version that the commit makes.
    pub next: &'a Snapshot,
    pub txn_id: &'a str,
    /// When storage was last asked for the latest version.
    pub checked_at: i64,
}

/// What became of an attempt.
pub enum Landing {
    /// The version is ours, and no later one was seen.
    Latest,
    /// The version is ours.
    Committed,
    /// The file is stored, but the store then failed to show that it follows the version that it was built on.
    Unconfirmed(Error),
    /// Another writer has the version.
    Lost,
    /// The table had been deleted, and the file has been taken back.
    Withdrawn,
}

impl CommitPoint<'_> {
    fn storage(&self) -> &Storage {
        self.next.storage()
    }

    fn is_slow(&self) -> bool {
        self.storage().now().saturating_sub(self.checked_at) >= SLOW_MILLIS
    }

    fn unknown(&self, reason: impl std::fmt::Display) -> Error {
        let version = self.next.version();
        err!(
            CommitOutcomeUnknown,
            "version {version} may or may not have been committed (its txnId is {}): {reason}",
            self.txn_id
        )
    }

    /// Every error but `CommitOutcomeUnknown` means that the commit did not land, and never will.
    pub async fn land(&self, json: Bytes, deadline: Instant) -> Result<Landing> {
        if !self.create(json, deadline).await? {
            return Ok(Landing::Lost);
        }
        let mut backoff = Backoff::new();
        let mut failures = 0;
        loop {
            match self.confirm().await {
                Err(error) if error.kind() == ErrorKind::CommitOutcomeUnknown => return Err(error),
                Err(_) if failures < MAX_CONFIRM_FAILURES => failures += 1,
                Err(error) if self.is_slow() => return Err(self.unknown(error)),
                Err(error) => return Ok(Landing::Unconfirmed(error)),
                Ok(landing) => return Ok(landing),
            }
            backoff.wait(self.storage()).await;
        }
    }

    /// Creates the file if it is absent. Returns whether it is ours, once that is certain.
    async fn create(&self, json: Bytes, deadline: Instant) -> Result<bool> {
        let storage = self.storage();
        let path = commit_path(self.next.version());
        let mut backoff = Backoff::new();
        let mut failures = 0;
        let mut may_have_landed = false;
        loop {
            let Err(mut error) = storage.object(&path).put(json.clone(), Mode::Create).await else {
                return Ok(true);
            };
            if error.has_cause(Cause::NotDurable) {
                return Err(self.unknown(error));
            }
            // A reply can be lost after the write landed, also on a network disk. "Exists" can be said of our own
            // file, or mean only that another write is under way.
            may_have_landed |= !storage.is_local()
                || error.has_cause(Cause::Placing)
                || error.kind() == ErrorKind::AlreadyExists;
            if !may_have_landed {
                return Err(error);
            }
            match Commit::read(storage, self.next.version()).await {
                Ok(Some(found)) if found.actions.txn_id() == Some(self.txn_id) => {
                    storage
                        .sync_names(&[path])
                        .await
                        .map_err(|error| self.unknown(error))?;
                    return Ok(true);
                }
                Ok(Some(_)) => return self.check_never_ours().await.map(|()| false),
                Ok(None)
                    if failures == 0 && error.has_cause(Cause::Placing) && is_refusal(&error) =>
                {
                    return Err(error);
                }
                Ok(None) => {}
                // Ours is whole, so a damaged file is another's.
                Err(damaged) if storage.is_local() && damaged.kind() == ErrorKind::Corrupt => {
                    return Err(damaged);
                }
                Err(unreadable) => error = unreadable,
            }
            failures += u32::from(error.kind() != ErrorKind::AlreadyExists);
            // Even if it is absent now, a request that timed out may still land.
            if failures > MAX_STORE_FAILURES || Instant::now() >= deadline {
                return Err(self.unknown(error));
            }
            backoff.wait(storage).await;
        }
    }

    /// Another's file proves that ours never landed, unless clean-up has freed the name in between.
    async fn check_never_ours(&self) -> Result<()> {
        match self.base {
            Some(base)
                if self.is_slow()
                    && base.stored_commit().await.ok() != Some(StoredCommit::Same) =>
            {
                Err(self.unknown("the request was so slow that the log has been cleaned past it"))
            }
            _ => Ok(()),
        }
    }

    /// Checks that our file follows the version that it was built on.
    ///
    /// Its name may have been free only because clean-up or a drop had deleted it. Both go oldest first, so then the
    /// commit before it is gone too.
    async fn confirm(&self) -> Result<Landing> {
        let storage = self.storage();
        let version = self.next.version();
        if let Some(base) = self.base
            && storage.is_local()
            && base.stored_commit().await? == StoredCommit::Same
        {
            return Ok(Landing::Committed);
        }
        let listing = Listing::read(storage, version.saturating_sub(1), false).await?;
        let previous = match self.base {
            Some(base) => base.stored_commit_in(&listing).await?,
            None if listing.checkpoints.is_empty() => StoredCommit::Same,
            None => StoredCommit::Missing,
        };
        match (previous, listing.checkpoints.last()) {
            (StoredCommit::Same, _) => {
                // Nothing in a listing vouches for a table's first commit.
                if self.base.is_some() {
                    self.next.learn_etag(&listing);
                }
                Ok(if listing.latest() == Some(version) {
                    Landing::Latest
                } else {
                    Landing::Committed
                })
            }
            (StoredCommit::Other, _) => {
                Err(self.unknown("the table was replaced while the request was under way"))
            }
            (StoredCommit::Missing, None) => self.withdraw().await.map(|()| Landing::Withdrawn),
            (StoredCommit::Missing, Some(files)) => {
                let checkpoint = Checkpoint::new(self.next.storage(), files.clone());
                let metadata = checkpoint.manifest().await?.actions.metadata.as_ref();
                let is_same_table =
                    metadata.is_some_and(|it| it.id == self.next.config().metadata.id);
                // Only a later checkpoint lets clean-up free our name. A table's id comes from its first commit.
                if is_same_table && (files.version <= version || version == 0) {
                    return Ok(Landing::Committed);
                }
                Err(self.unknown(
                    "the log was cleaned past it, or replaced, while the request was under way",
                ))
            }
        }
    }

    /// Deletes our file from beyond a gap, where no reader can reach it and all would take the log for damaged.
    async fn withdraw(&self) -> Result<()> {
        let version = self.next.version();
        let delete = async {
            let found = CommitIdentity::read(self.storage(), version).await?;
            if found.is_some_and(|commit| commit.txn_id.as_deref() == Some(self.txn_id)) {
                self.storage().delete(vec![commit_path(version)]).await?;
            }
            Ok::<_, Error>(())
        };
        delete.await.map_err(|error| {
            self.unknown(format_args!(
                "the table was deleted, and {} is left behind: {error}",
                commit_path(version)
            ))
        })
    }
}

/// Whether a local disk has turned a link or rename down, as opposed to not answering.
fn is_refusal(error: &Error) -> bool {
    use std::io::ErrorKind::*;
    let source =
        std::error::Error::source(error).and_then(|source| source.downcast_ref::<std::io::Error>());
    source.is_some_and(|source| {
        matches!(
            source.kind(),
            PermissionDenied | StorageFull | QuotaExceeded | ReadOnlyFilesystem | Unsupported
        )
    })
}
