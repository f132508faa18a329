//! Auto-compaction: bin-packs the partitions that a commit wrote to, if
//! `delta.autoOptimize.autoCompact` is set, or a session asks for it.
//!
//! It makes one pass, over the partitions that have many small files, and commits as OPTIMIZE. It
//! redoes nothing after a conflict, and does not run while the same handle is compacting: a later
//! write makes up for both.

use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::sync::Mutex;

use super::OptimizeReport;
use super::execute::InProcessRunner;
use super::pass::OptimizeRun;
use super::plan::{OptimizeOptions, OptimizeTrigger, plan_tasks};
use super::task::normalized_partition;
use crate::error::{ErrorKind, HasWarnings, Result};
use crate::ops::job::Job;
use crate::transaction::UpkeepTiming;
use crate::transaction::handle::hooks::{CommitEvent, HookTrigger, PostCommitHook};
use crate::write::layout::FileSizing;

/// The target for a table without `delta.targetFileSize`.
const DEFAULT_TARGET_BYTES: u64 = 128 << 20;

/// Runs after the commits that wrote new rows, and when upkeep is caught up.
#[derive(Default)]
pub struct AutoCompactionHook {
    running: Mutex<()>,
}

impl PostCommitHook for AutoCompactionHook {
    fn name(&self) -> &str {
        "auto-compaction"
    }

    fn run<'a>(&'a self, event: &'a CommitEvent) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            match self.compact_if_enabled(event).await {
                Err(error) if error.kind() == ErrorKind::Conflict => Ok(()),
                result => result,
            }
        })
    }
}

impl AutoCompactionHook {
    async fn compact_if_enabled(&self, event: &CommitEvent) -> Result<()> {
        let Some(settings) = &event.compaction else {
            return Ok(());
        };
        let config = event.snapshot().config();
        let handle_settings = &event.handle.storage.settings;
        let is_enabled = match handle_settings.auto_compact {
            Some(is_enabled) => is_enabled,
            None => config.properties().auto_compact()?,
        };
        if !is_enabled {
            return Ok(());
        }
        let only_partitions = match &event.trigger {
            HookTrigger::Commit(commit) if commit.actions.adds.is_empty() => return Ok(()),
            HookTrigger::Commit(commit) => {
                let adds = commit.actions.adds.iter();
                Some(adds.map(|add| normalized_partition(add, config)).collect())
            }
            HookTrigger::CatchUp => None,
        };
        let Ok(_running) = self.running.try_lock() else {
            return Ok(());
        };
        let target_bytes = config
            .properties()
            .target_file_size()?
            .unwrap_or(DEFAULT_TARGET_BYTES);
        let options = OptimizeOptions {
            sizing: FileSizing {
                target_bytes: Some(target_bytes),
                max_rows: handle_settings.max_rows_per_file,
            },
            trigger: OptimizeTrigger::AutoCompaction,
            only_partitions,
            ..OptimizeOptions::default()
        };
        let job = Job {
            progress: settings.progress.clone(),
            parquet: settings.parquet.clone(),
            upkeep: UpkeepTiming::AfterCommit,
            ..Job::new(&event.handle)
        };
        let snapshot = job
            .handle
            .snapshots
            .known()
            .unwrap_or_else(|| event.snapshot().clone());
        let tasks = plan_tasks(&snapshot, &options, &job.parquet).await?;
        let mut run = OptimizeRun::new(
            &job,
            &options,
            Arc::new(InProcessRunner),
            OptimizeReport::default(),
        );
        run.pass(snapshot, tasks).await?;

        let report = &mut run.state.report;
        if report.removed.files > 0 {
            event.compaction_version.get_or_init(|| report.version);
        }
        for warning in report.take_warnings() {
            event.warn(warning);
        }
        Ok(())
    }
}
