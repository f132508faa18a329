//! One handle's commits go through one task, in turn. Appends that wait together are committed together.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::commit_loop::{Freshness, commit_group};
use super::handle::TableHandle;
use super::{CommitOutcome, PendingCommit, VACUUM_END, VACUUM_START};
use crate::error::{Result, err};
use crate::runtime::task;
use crate::snapshot::Snapshot;

/// The most files in a commit of grouped appends.
const GROUP_FILES: usize = 10_000;

/// A transaction, and the caller who waits for it.
pub struct Member {
    pub txn: Arc<PendingCommit>,
    /// The first version that it has not been checked against.
    pub unchecked: u64,
    pub deadline: Instant,
    pub reply: oneshot::Sender<Result<CommitOutcome>>,
}

impl Member {
    pub fn answer(self, outcome: Result<CommitOutcome>) {
        // The caller may have dropped its future.
        let _ = self.reply.send(outcome);
    }

    /// Whether `base` is a version of the table that the transaction read, if it read any.
    pub fn is_continued_by(&self, base: Option<&Snapshot>) -> bool {
        self.txn
            .read
            .as_ref()
            .is_none_or(|read| base.is_some_and(|base| base.continues(read)))
    }
}

#[derive(Default)]
pub struct Queue {
    waiting: VecDeque<Member>,
    has_leader: bool,
}

impl Queue {
    fn next_group(&mut self) -> Option<Vec<Member>> {
        let first = self.waiting.pop_front();
        self.has_leader = first.is_some();
        let mut group = vec![first?];
        let lead = group[0].txn.clone();
        let can_share = |txn: &PendingCommit| {
            txn.is_blind_append
                && txn.actions.domains.is_empty()
                && !txn.changes_definition()
                && txn.definition == lead.definition
                && (txn.operation, &txn.user_metadata) == (lead.operation, &lead.user_metadata)
        };
        if can_share(&lead) {
            let mut app_ids: HashSet<_> = lead
                .actions
                .txns
                .iter()
                .map(|txn| txn.app_id.clone())
                .collect();
            let mut files = lead.actions.adds.len();
            for member in std::mem::take(&mut self.waiting) {
                let actions = &member.txn.actions;
                if files < GROUP_FILES
                    && can_share(&member.txn)
                    && actions
                        .txns
                        .iter()
                        .all(|txn| app_ids.insert(txn.app_id.clone()))
                {
                    files += actions.adds.len();
                    group.push(member);
                } else {
                    self.waiting.push_back(member);
                }
            }
        }
        Some(group)
    }
}

/// Frees the queue if its task ends early, as it does when the runtime shuts down.
struct Leader(Option<Arc<TableHandle>>);

impl Drop for Leader {
    fn drop(&mut self) {
        if let Some(handle) = &self.0 {
            *task::lock(&handle.queue) = Queue::default();
        }
    }
}

impl TableHandle {
    /// Commits `txn`, retrying until `deadline` while other writers get in first without conflict.
    pub async fn commit(
        self: &Arc<Self>,
        txn: PendingCommit,
        deadline: Instant,
    ) -> Result<CommitOutcome> {
        match txn.operation {
            VACUUM_START | VACUUM_END => txn.definition.check_maintainable()?,
            _ => txn.definition.check_writable()?,
        }
        if let Some(read) = txn.read.as_ref().filter(|_| txn.actions.removes_data()) {
            read.config().check_mutable()?;
        }
        self.storage.check_create_if_absent().await?;
        self.storage.sync_names(&txn.written).await?;

        let next_version = txn.read.as_ref().map_or(0, |read| read.version() + 1);
        let unchecked = txn
            .since
            .map_or(next_version, |since| since.next_version.min(next_version));
        let (reply, answer) = oneshot::channel();
        let needs_leader = {
            let mut queue = task::lock(&self.queue);
            queue.waiting.push_back(Member {
                txn: Arc::new(txn),
                unchecked,
                deadline,
                reply,
            });
            !std::mem::replace(&mut queue.has_leader, true)
        };
        if needs_leader {
            let (handle, mut leader) = (self.clone(), Leader(Some(self.clone())));
            let lead = async move {
                let mut freshness = Freshness::Unknown;
                while let Some(group) = { task::lock(&handle.queue).next_group() } {
                    freshness = commit_group(&handle, group, freshness).await;
                }
                leader.0 = None;
                drop(leader);
                Ok(())
            };
            task::spawn(lead).detach();
        }
        answer.await.unwrap_or_else(|_| {
            Err(err!(
                CommitOutcomeUnknown,
                "the commit was interrupted, and may or may not have landed"
            ))
        })
    }

    pub fn deadline(&self) -> Instant {
        Instant::now()
            + self
                .storage
                .settings
                .commit_timeout
                .min(std::time::Duration::from_secs(u32::MAX.into()))
    }
}
