//! The commit loop: look at the log, check the commits that won, and try for the next version.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;
use uuid::Uuid;

use super::assemble::assemble;
use super::backoff::{Backoff, MAX_STORE_FAILURES};
use super::commit_point::{AttemptResult, CommitAttempt};
use super::pending::{CommitOutcome, next_version};
use super::queue::QueuedCommit;
use super::snapshot_cache::SnapshotCache;
use super::winners::check_winners;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::log::commit::{Commit, Fingerprint};
use crate::log::committer::Committer;
use crate::protocol::actions::Actions;
use crate::runtime::task;
use crate::snapshot::{Snapshot, table_replaced};
use crate::storage::Storage;

/// A commit of this many files is serialised off the async threads.
const LARGE_COMMIT_FILES: usize = 100;

/// Whether the cached snapshot is good to commit on without asking storage first.
#[derive(Clone, Copy, PartialEq)]
enum Freshness {
    /// The listing that confirmed the commit before has just shown it to be the latest.
    JustListed,
    Unknown,
}

/// A version that a group has created.
pub struct NewVersion {
    pub snapshot: Snapshot,
    pub commit: Arc<Commit>,
    /// Why the store could not show that it follows the version that it was built on, if it could
    /// not.
    pub unconfirmed: Option<Error>,
}

/// Commits one group after another.
pub struct CommitLoop<'a> {
    storage: &'a Arc<Storage>,
    snapshots: &'a SnapshotCache,
    committer: Option<&'a dyn Committer>,
    freshness: Freshness,
}

impl<'a> CommitLoop<'a> {
    pub fn new(
        storage: &'a Arc<Storage>,
        snapshots: &'a SnapshotCache,
        committer: Option<&'a dyn Committer>,
    ) -> Self {
        Self {
            storage,
            snapshots,
            committer,
            freshness: Freshness::Unknown,
        }
    }

    /// Commits the members of `group` that do not conflict, and answers and takes out those that
    /// do.
    ///
    /// Returns `None` once no member is left.
    #[tracing::instrument(name = "commit", skip_all, fields(appends = group.len()))]
    pub async fn commit_with_retries(
        &mut self,
        group: &mut Vec<QueuedCommit>,
    ) -> Result<Option<NewVersion>> {
        let storage = self.storage;
        let txn_id = Uuid::new_v4().to_string();
        let mut backoff = Backoff::new();
        let mut store_failures = 0;
        let mut has_lost_a_race = false;
        loop {
            let checked_at = storage.now();
            let base = match self.catch_up(group).await {
                Ok(base) => base,
                Err(error)
                    if error.kind() == ErrorKind::Storage
                        && store_failures < MAX_STORE_FAILURES =>
                {
                    tracing::warn!(%error, "reading the log again");
                    store_failures += 1;
                    backoff.wait(storage).await;
                    continue;
                }
                Err(error) => return Err(error),
            };
            let Some(deadline) = group.iter().map(|member| member.deadline).max() else {
                return Ok(None);
            };
            if has_lost_a_race && Instant::now() >= deadline {
                bail!(
                    Conflict,
                    "other writers kept committing first until the commit timeout passed"
                );
            }

            let members: Vec<_> = group.iter().map(|member| member.pending.as_ref()).collect();
            let actions = assemble(storage, base.as_ref(), &members, &txn_id).await?;
            let SerializedCommit { commit, json } =
                serialize(next_version(base.as_ref()), actions).await?;
            let commits = std::slice::from_ref(&commit);
            // Built first, so that nothing can fail between the commit point and success.
            let snapshot = Snapshot::after_commits(storage, base.as_ref(), commits)?;
            let attempt = CommitAttempt {
                committer: self.committer,
                base: base.as_ref(),
                next: &snapshot,
                txn_id: &txn_id,
                checked_at,
                deadline,
            };
            match attempt.run(json).await? {
                AttemptResult::Committed { is_latest } => {
                    tracing::info!(
                        version = commit.version,
                        adds = commit.actions.adds.len(),
                        removes = commit.actions.removes.len(),
                        "committed"
                    );
                    self.snapshots
                        .advance(snapshot.clone(), commits, checked_at);
                    if is_latest {
                        self.freshness = Freshness::JustListed;
                    }
                    return Ok(Some(NewVersion {
                        snapshot,
                        commit,
                        unconfirmed: None,
                    }));
                }
                AttemptResult::Unconfirmed(error) => {
                    tracing::warn!(version = commit.version, %error, "committed, unconfirmed");
                    self.snapshots.invalidate();
                    return Ok(Some(NewVersion {
                        snapshot,
                        commit,
                        unconfirmed: Some(error),
                    }));
                }
                AttemptResult::Withdrawn => {
                    self.snapshots.invalidate();
                    for member in group.drain(..) {
                        member.answer(Ok(CommitOutcome::Conflict(table_replaced())));
                    }
                    return Ok(None);
                }
                AttemptResult::LostRace => {
                    tracing::debug!(version = commit.version, "another writer committed first");
                    store_failures = 0;
                    has_lost_a_race = true;
                    backoff.wait(storage).await;
                }
            }
        }
    }

    /// Finds the latest version, and rejects the members that cannot commit on it.
    async fn catch_up(&mut self, group: &mut Vec<QueuedCommit>) -> Result<Option<Snapshot>> {
        let freshness = std::mem::replace(&mut self.freshness, Freshness::Unknown);
        group.retain(|member| !member.is_abandoned());
        let covers_group = |known: &Snapshot| {
            group
                .iter()
                .all(|member| member.is_continued_by(Some(known)))
        };
        let base = match self.snapshots.known() {
            Some(known) if freshness == Freshness::JustListed && covers_group(&known) => {
                Some(known)
            }
            _ => self.snapshots.refresh().await?,
        };
        check_winners(self.snapshots, group, base.as_ref()).await?;
        Ok(base)
    }
}

struct SerializedCommit {
    commit: Arc<Commit>,
    json: Bytes,
}

async fn serialize(version: u64, actions: Actions) -> Result<SerializedCommit> {
    let is_large = actions.adds.len() + actions.removes.len() >= LARGE_COMMIT_FILES;
    let serialize = move || {
        let json = Bytes::from(actions.to_json()?);
        let fingerprint = Some(Fingerprint::new(json.len() as u64, &json));
        let commit = Arc::new(Commit {
            version,
            actions,
            fingerprint,
        });
        Ok(SerializedCommit { commit, json })
    };
    if is_large {
        task::blocking(serialize).await
    } else {
        serialize()
    }
}
