//! The commits that wait their turn on one handle. Appends that wait together are grouped into one
//! commit.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::pending::{CommitOutcome, FileSource, PendingCommit, next_version};
use crate::error::Result;
use crate::snapshot::Snapshot;

/// A group takes no more appends once it has this many files.
const MAX_GROUP_FILES: usize = 10_000;

/// A pending commit, and the caller who waits for it.
pub struct QueuedCommit {
    pub pending: Arc<PendingCommit>,
    /// The first version that it has not been checked against.
    pub first_unchecked: u64,
    pub deadline: Instant,
    reply: oneshot::Sender<Result<CommitOutcome>>,
}

impl QueuedCommit {
    pub fn new(
        mut pending: PendingCommit,
        deadline: Instant,
        reply: oneshot::Sender<Result<CommitOutcome>>,
    ) -> Self {
        let mut first_unchecked = next_version(pending.read_snapshot.as_ref());
        // A redo reads a newer version, but keeps files that were written before it.
        if let Some(write_start) = pending.write_start {
            first_unchecked = first_unchecked.min(write_start.next_version);
        }
        if pending.file_source == FileSource::Caller {
            // Each winner's files are looked up in these.
            pending.written_paths.sort_unstable();
        }
        Self {
            pending: Arc::new(pending),
            first_unchecked,
            deadline,
            reply,
        }
    }

    /// Whether the caller has dropped its future.
    pub fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    pub fn answer(self, outcome: Result<CommitOutcome>) {
        // This fails only if nobody waits any more.
        let _ = self.reply.send(outcome);
    }

    /// Whether `base` is a version of the table that the operation read, if it read any.
    pub fn is_continued_by(&self, base: Option<&Snapshot>) -> bool {
        match &self.pending.read_snapshot {
            Some(read) => base.is_some_and(|base| base.continues(read)),
            None => true,
        }
    }
}

/// The waiting commits. One task at a time, the *leader*, takes them out and commits them.
#[derive(Default)]
pub struct CommitQueue {
    waiting: VecDeque<QueuedCommit>,
    has_leader: bool,
}

impl CommitQueue {
    /// Returns whether the caller must start a leader.
    #[must_use]
    pub fn push(&mut self, commit: QueuedCommit) -> bool {
        self.waiting.push_back(commit);
        !std::mem::replace(&mut self.has_leader, true)
    }

    /// The oldest commit, with those that can share its version. `None` ends the leader's turn.
    pub fn next_group(&mut self) -> Option<Vec<QueuedCommit>> {
        let Some(first) = self.waiting.pop_front() else {
            self.has_leader = false;
            return None;
        };
        let head = first.pending.clone();
        let mut group = vec![first];
        if !is_groupable(&head) {
            return Some(group);
        }
        let mut app_ids: HashSet<_> = head
            .actions
            .set_transactions
            .iter()
            .map(|txn| txn.app_id.clone())
            .collect();
        let mut files = head.actions.adds.len();
        for candidate in std::mem::take(&mut self.waiting) {
            let actions = &candidate.pending.actions;
            let joins = files < MAX_GROUP_FILES
                && can_join(&head, &candidate.pending)
                && actions
                    .set_transactions
                    .iter()
                    .all(|txn| app_ids.insert(txn.app_id.clone()));
            if joins {
                files += actions.adds.len();
                group.push(candidate);
            } else {
                self.waiting.push_back(candidate);
            }
        }
        Some(group)
    }
}

/// Members of a group are not checked against each other, so only commits that cannot conflict may
/// be grouped.
fn is_groupable(pending: &PendingCommit) -> bool {
    pending.is_blind_append
        && pending.file_source == FileSource::Operation
        && pending.actions.domain_metadata.is_empty()
        && !pending.changes_config()
}

fn can_join(head: &PendingCommit, other: &PendingCommit) -> bool {
    is_groupable(other)
        && other.config == head.config
        && other.upkeep == head.upkeep
        && other.operation.can_merge_with(&head.operation)
}
