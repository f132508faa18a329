//! Upkeep on request: does the work of the post-commit hooks that commits have deferred.
//!
//! What is due is read from the table, not remembered by the handle, so any process can do it for
//! any other. It writes a checkpoint if one has been passed over, merges index packs, and
//! auto-compacts where the table asks for that.

use crate::error::{HasWarnings, Result};
use crate::ops::job::{CommitReport, Job};
use crate::transaction::handle::hooks::CommitEvent;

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
        let mut report = CommitReport::unchanged(event.snapshot());
        if let Some(&version) = event.compaction_version.get() {
            report.version = version;
            report.committed = true;
        }
        Ok(report.with_warnings(event.take_warnings()))
    }
}
