//! The one driver of every operation that is redone after a conflict.

use super::job::Job;
use crate::error::{Error, Result};
use crate::storage::staging::Staging;
use crate::transaction::{Backoff, CommitOutcome, Committed};

/// How one attempt at an operation ended.
pub enum Attempt<R> {
    Done(R),
    /// Nothing was committed, for this reason, and another attempt may succeed.
    Conflicted(Error),
}

impl<R> Attempt<R> {
    /// The attempt that ends with this commit.
    pub fn from_outcome(outcome: CommitOutcome, report: impl FnOnce(Committed) -> R) -> Self {
        match outcome {
            CommitOutcome::Committed(committed) => Self::Done(report(committed)),
            CommitOutcome::Conflict(conflict) => Self::Conflicted(conflict),
        }
    }
}

/// An operation that can be attempted several times. It may keep work from one attempt for the
/// next.
pub trait Retryable: Send {
    type Report: Send;

    /// Reads the table, writes any files through `staging`, and commits.
    fn attempt(
        &mut self,
        job: &Job,
        staging: &Staging,
    ) -> impl Future<Output = Result<Attempt<Self::Report>>> + Send;

    /// The result when the commit timeout passes.
    fn give_up(&mut self, conflict: Error) -> Result<Self::Report> {
        Err(conflict.context("gave up at the commit timeout"))
    }
}

/// Attempts `operation` until it is done or fails, or the commit timeout has passed since its first
/// conflict.
///
/// Then deletes the files that it wrote and that no commit can name.
pub async fn run_with_retries<O: Retryable>(job: &Job, mut operation: O) -> Result<O::Report> {
    let staging = Staging::new(job.storage());
    let mut backoff = Backoff::new();
    let mut deadline = None;
    let result = loop {
        let conflict = match operation.attempt(job, &staging).await {
            Ok(Attempt::Done(report)) => break Ok(report),
            Ok(Attempt::Conflicted(conflict)) => conflict,
            Err(error) => break Err(error),
        };
        // Counted from the first conflict, as the first attempt may itself have taken longer.
        let deadline = *deadline.get_or_insert_with(|| job.handle.deadline());
        if tokio::time::Instant::now() >= deadline {
            break operation.give_up(conflict);
        }
        tracing::debug!(%conflict, "redoing the affected part");
        backoff.wait(job.storage()).await;
    };
    staging.discard().await;
    result
}
