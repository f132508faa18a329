//! Upkeep on request: does the work of the post-commit hooks that commits have deferred.
//!
//! What is due is read from the table, not remembered by the handle, so any process can do it for any other. It writes
//! a checkpoint if one has been passed over, merges index packs, and auto-compacts where the table asks for that.

use futures::future::BoxFuture;

use super::job::{CommitReport, Job};
use super::maintenance::optimize::auto_compact;
use crate::error::{HasWarnings, Result};
use crate::transaction::handle::hooks::{CommitEvent, HookTrigger, PostCommitHook};

pub struct AutoCompactionHook;

impl PostCommitHook for AutoCompactionHook {
    fn name(&self) -> &str {
        "auto-compaction"
    }

    fn run<'a>(&'a self, event: &'a CommitEvent) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let HookTrigger::Commit(commit) = &event.trigger else {
                return Ok(());
            };
            auto_compact(
                &Job::new(&event.handle),
                event.snapshot(),
                &commit.actions.adds,
            )
            .await?;
            Ok(())
        })
    }
}

/// Does the upkeep that commits have deferred. See [`Table::upkeep`](crate::Table::upkeep).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Upkeep {
    job: Job,
}

operation!(Upkeep => CommitReport);

impl Upkeep {
    pub(crate) fn new(job: Job) -> Self {
        Self { job }
    }

    async fn run(self) -> Result<CommitReport> {
        let handle = &self.job.handle;
        let event = CommitEvent::catch_up(
            handle,
            handle.latest().await?,
            self.job.compaction_settings(),
        );
        handle.settings.hooks.run_upkeep(&event).await?;
        let report = match event.compacted.get() {
            Some(compacted) => CommitReport {
                committed: true,
                ..CommitReport::unchanged(compacted)
            },
            None => CommitReport::unchanged(event.snapshot()),
        };
        Ok(report.with_warnings(event.take_warnings()))
    }
}
