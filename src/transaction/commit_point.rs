//! Creates one version's file, and finds out for certain what became of it.

use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use tokio::time::Instant;

use super::backoff::{Backoff, MAX_STORE_FAILURES};
use crate::error::{Cause, Error, ErrorKind, Result, err};
use crate::log::checkpoint::CheckpointReader;
use crate::log::cleanup::MIN_COMMIT_AGE_MILLIS;
use crate::log::commit::{Commit, CommitIdentity};
use crate::log::committer::{CommitRequest, CommitResponse, Committer, WriteProgress};
use crate::log::listing::{CheckpointFiles, Listing, commit_path};
use crate::snapshot::{Snapshot, StoredCommit};
use crate::storage::Storage;

/// An attempt that takes this long may have been overtaken by log clean-up, allowing for clocks
/// that differ.
const SLOW_ATTEMPT_MILLIS: i64 = MIN_COMMIT_AGE_MILLIS / 10;
const MAX_CONFIRM_FAILURES: u32 = 4;
const MIN_COMMITTER_TIMEOUT: Duration = Duration::from_secs(60);

/// One attempt at one version.
pub struct CommitAttempt<'a> {
    /// `None` for a plain create-if-absent in the table's store.
    pub committer: Option<&'a dyn Committer>,
    /// `None` when creating the table.
    pub base: Option<&'a Snapshot>,
    /// The version that the commit makes.
    pub next: &'a Snapshot,
    pub txn_id: &'a str,
    /// When storage was last asked for the latest version.
    pub checked_at: i64,
    pub deadline: Instant,
}

/// What became of an attempt.
pub enum AttemptResult {
    /// The version is ours.
    Committed {
        /// Whether a listing has just shown no later one.
        is_latest: bool,
    },
    /// The file is stored, but the store then failed to show that it follows the version that it
    /// was built on.
    Unconfirmed(Error),
    /// Another writer has the version.
    LostRace,
    /// The table had been deleted, and the file has been taken back.
    Withdrawn,
}

/// Whose commit a version's file holds.
#[derive(PartialEq)]
enum VersionOwner {
    Us,
    AnotherWriter,
}

impl CommitAttempt<'_> {
    /// Every error but `CommitOutcomeUnknown` means that the commit did not land, and never will.
    pub async fn run(&self, json: Bytes) -> Result<AttemptResult> {
        let request =
            CommitRequest::new(self.next.storage(), self.next.version(), self.txn_id, json);
        if self.create(&request).await? == VersionOwner::AnotherWriter {
            return Ok(AttemptResult::LostRace);
        }
        let mut backoff = Backoff::new();
        let mut failures = 0;
        loop {
            match self.confirm().await {
                Ok(result) => return Ok(result),
                Err(error) if error.kind() == ErrorKind::CommitOutcomeUnknown => return Err(error),
                Err(_) if failures < MAX_CONFIRM_FAILURES => failures += 1,
                Err(error) if self.is_slow() => return Err(self.unknown_after(error)),
                Err(error) => return Ok(AttemptResult::Unconfirmed(error)),
            }
            backoff.wait(self.storage()).await;
        }
    }

    /// Sends the request until it is certain whose the version is.
    async fn create(&self, request: &CommitRequest) -> Result<VersionOwner> {
        let storage = self.storage();
        let mut backoff = Backoff::new();
        let mut failures = 0;
        let mut may_have_landed = false;
        loop {
            let response = self.send(request).await;
            match request.write_progress() {
                WriteProgress::Written => return Ok(VersionOwner::Us),
                WriteProgress::MayBeWritten => may_have_landed = true,
                WriteProgress::NotWritten => {}
            }
            may_have_landed |= matches!(response, Err(_) | Ok(CommitResponse::Committed));
            let mut error = match response {
                // After an unclear request, a refusal says nothing about that earlier one.
                Ok(CommitResponse::Refused(error)) if !may_have_landed => {
                    return self.check_refusal(error).await;
                }
                Err(error) if error.has_cause(Cause::NotDurable) => {
                    return Err(self.unknown_after(error));
                }
                Ok(CommitResponse::Refused(error)) | Err(error) => error,
                // This can be said of our own file, or mean only that another write is under way.
                Ok(CommitResponse::VersionTaken) => {
                    err!(AlreadyExists, "{} is taken", request.path())
                }
                // The committer wrote the file by its own means, so look for it.
                Ok(CommitResponse::Committed) => {
                    err!(
                        Storage,
                        "the committer reported success, but {} is not in the log",
                        request.path()
                    )
                }
            };
            match Commit::read(storage, self.next.version()).await {
                Ok(Some(found)) => return self.owner_of(&found).await,
                Ok(None) if failures == 0 && is_refusal_by_disk(&error) => return Err(error),
                Ok(None) => {}
                // We link a whole file into place, so a damaged one is another writer's.
                Err(damaged) if damaged.kind() == ErrorKind::Corrupt && self.writes_to_disk() => {
                    return Err(damaged);
                }
                Err(unreadable) => {
                    may_have_landed = true;
                    error = unreadable;
                }
            }
            if error.kind() != ErrorKind::AlreadyExists {
                failures += 1;
            }
            // Even if it is absent now, a request that timed out may still land.
            if failures > MAX_STORE_FAILURES || Instant::now() >= self.deadline {
                return Err(self.unknown_after(error));
            }
            backoff.wait(storage).await;
        }
    }

    async fn send(&self, request: &CommitRequest) -> Result<CommitResponse> {
        let Some(committer) = self.committer else {
            return request.write_to_log().await;
        };
        // A committer that never answered would hold up every commit of the handle.
        let deadline = self.deadline.max(Instant::now() + MIN_COMMITTER_TIMEOUT);
        match tokio::time::timeout_at(deadline, committer.commit(request)).await {
            Ok(response) => response,
            Err(_) => Err(err!(Storage, "the committer did not answer in time")),
        }
    }

    /// A refusal deletes the data files, so a committer that wrote the commit by its own means
    /// before it refused must not be taken at its word.
    async fn check_refusal(&self, refusal: Error) -> Result<VersionOwner> {
        if self.committer.is_some()
            && let Ok(Some(found)) = Commit::read(self.storage(), self.next.version()).await
            && found.actions.txn_id() == Some(self.txn_id)
        {
            return self.owner_of(&found).await;
        }
        Err(refusal)
    }

    async fn owner_of(&self, found: &Commit) -> Result<VersionOwner> {
        if found.actions.txn_id() == Some(self.txn_id) {
            let synced = self
                .storage()
                .sync_names(&[commit_path(found.version)])
                .await;
            synced.map_err(|error| self.unknown_after(error))?;
            return Ok(VersionOwner::Us);
        }
        // Another writer's file proves that ours never landed, unless clean-up has freed the name
        // in between.
        if let Some(base) = self.base
            && self.is_slow()
            && base.stored_commit().await.ok() != Some(StoredCommit::Same)
        {
            return Err(
                self.unknown("the request was so slow that the log has been cleaned past it")
            );
        }
        Ok(VersionOwner::AnotherWriter)
    }

    /// Checks that our file follows the version that it was built on.
    ///
    /// Its name may have been free only because clean-up or a drop had deleted it. Both go oldest
    /// first, so then the commit before it is gone too.
    async fn confirm(&self) -> Result<AttemptResult> {
        let storage = self.storage();
        let version = self.next.version();
        // Where a listing would be of the whole log, reading the one commit is cheaper.
        if let Some(base) = self.base
            && !storage.capabilities().lists_from_offset
            && base.stored_commit().await? == StoredCommit::Same
        {
            return Ok(AttemptResult::Committed { is_latest: false });
        }
        let listing = Listing::read_names(storage, version.saturating_sub(1)).await?;
        let previous_commit = match self.base {
            Some(base) => base.stored_commit_in(&listing).await?,
            None if listing.checkpoints.is_empty() => StoredCommit::Same,
            None => StoredCommit::Missing,
        };
        match previous_commit {
            StoredCommit::Same => {
                // Nothing in a listing vouches for a table's first commit.
                if self.base.is_some() {
                    self.next.learn_etag(&listing);
                }
                Ok(AttemptResult::Committed {
                    is_latest: listing.latest() == Some(version),
                })
            }
            StoredCommit::Other => {
                Err(self.unknown("the table was replaced while the request was under way"))
            }
            StoredCommit::Missing => match listing.checkpoints.last() {
                Some(checkpoint) => self.confirm_by_checkpoint(checkpoint).await,
                None => self.withdraw().await,
            },
        }
    }

    async fn confirm_by_checkpoint(&self, newest: &CheckpointFiles) -> Result<AttemptResult> {
        let version = self.next.version();
        let checkpoint = CheckpointReader::new(self.next.storage(), newest.clone());
        let metadata = checkpoint.manifest().await?.actions.metadata.as_ref();
        let is_same_table =
            metadata.is_some_and(|metadata| metadata.id == self.next.config().metadata.id);
        // Only a later checkpoint lets clean-up free our name. A table's id comes from its first
        // commit.
        if is_same_table && (newest.version <= version || version == 0) {
            return Ok(AttemptResult::Committed { is_latest: false });
        }
        Err(self
            .unknown("the log was cleaned past it, or replaced, while the request was under way"))
    }

    /// Deletes our file from beyond a gap, where no reader can reach it and all would take the log
    /// for damaged.
    async fn withdraw(&self) -> Result<AttemptResult> {
        let path = commit_path(self.next.version());
        match self.delete_own_commit().await {
            Ok(()) => Ok(AttemptResult::Withdrawn),
            Err(error) => Err(self.unknown_after(error.context(format_args!(
                "the table was deleted, and {path} is left behind"
            )))),
        }
    }

    async fn delete_own_commit(&self) -> Result<()> {
        let version = self.next.version();
        let found = CommitIdentity::read(self.storage(), version).await?;
        if found.is_some_and(|commit| commit.txn_id.as_deref() == Some(self.txn_id)) {
            self.storage().delete(vec![commit_path(version)]).await?;
        }
        Ok(())
    }

    fn storage(&self) -> &Storage {
        self.next.storage()
    }

    fn writes_to_disk(&self) -> bool {
        self.committer.is_none() && !self.storage().capabilities().may_lose_replies
    }

    fn is_slow(&self) -> bool {
        self.storage().now().saturating_sub(self.checked_at) >= SLOW_ATTEMPT_MILLIS
    }

    fn unknown(&self, reason: impl fmt::Display) -> Error {
        let version = self.next.version();
        let txn_id = self.txn_id;
        err!(
            CommitOutcomeUnknown,
            "version {version} may or may not have been committed (its txnId is {txn_id}): {reason}"
        )
    }

    fn unknown_after(&self, cause: Error) -> Error {
        self.unknown(&cause).with_source(cause)
    }
}

/// Whether a local disk has turned a link or rename down, as opposed to not answering.
fn is_refusal_by_disk(error: &Error) -> bool {
    use io::ErrorKind::{
        PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull, Unsupported,
    };

    let source =
        std::error::Error::source(error).and_then(|source| source.downcast_ref::<io::Error>());
    let Some(source) = source else { return false };
    error.has_cause(Cause::Placing)
        && matches!(
            source.kind(),
            PermissionDenied | StorageFull | QuotaExceeded | ReadOnlyFilesystem | Unsupported
        )
}
