//! A whole OPTIMIZE: the first pass, the passes that redo or complete it, and the estimate of a dry
//! run.

use std::collections::HashSet;
use std::mem;
use std::sync::Arc;

use super::OptimizeReport;
use super::pass::OptimizeRun;
use super::plan::{OptimizeOptions, plan_tasks};
use super::task::TaskRunner;
use crate::error::{Error, HasWarnings, Result, warning};
use crate::ops::job::Job;
use crate::ops::maintenance::index::catch_up_indexes;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::storage::staging::Staging;
use crate::write::layout::FileLimits;

/// After this many redos, the files that other writers have changed are left out, so that the rest
/// gets done.
const MAX_FULL_REDOS: usize = 2;

pub async fn optimize(
    job: &Job,
    options: &OptimizeOptions,
    runner: Arc<dyn TaskRunner>,
) -> Result<OptimizeReport> {
    let snapshot = job.writable_snapshot().await?;
    let tasks = plan_tasks(&snapshot, options, &job.parquet).await?;
    let report = OptimizeReport {
        version: snapshot.version(),
        ..OptimizeReport::default()
    };
    let mut run = OptimizeRun::new(job, options, runner, report);
    run.pass(snapshot, tasks).await?;
    let mut report = run_with_retries(job, FollowUpPasses { run, redos: 0 }).await?;
    match catch_up_indexes(job).await {
        Ok(files) => report.files_indexed = files,
        Err(error) => report.warn(warning!(
            Index,
            "the bloom index could not be brought up to date: {error}"
        )),
    }
    Ok(report)
}

/// The report of a dry run.
pub async fn estimate(job: &Job, options: &OptimizeOptions) -> Result<OptimizeReport> {
    let snapshot = job.writable_snapshot().await?;
    let memory_limit = snapshot.storage().settings.memory.limit();
    let mut report = OptimizeReport {
        version: snapshot.version(),
        dry_run: true,
        ..OptimizeReport::default()
    };
    for task in plan_tasks(&snapshot, options, &job.parquet).await? {
        let FileLimits {
            target_bytes,
            max_rows,
        } = task.sizing.limits(snapshot.config(), memory_limit)?;
        let rows: u64 = task.files.iter().filter_map(|file| file.live_rows()).sum();
        let bytes = task.live_bytes();
        let new_files = bytes.div_ceil(target_bytes).max(rows.div_ceil(max_rows));
        report.removed.add(task.files.len() as u64, task.bytes());
        report.added.add(new_files, bytes);
        report.rows_purged += task.deleted_rows();
    }
    Ok(report)
}

/// The passes after the first, over the partitions that other writers changed and the small files
/// that are left.
struct FollowUpPasses<'a> {
    run: OptimizeRun<'a>,
    redos: usize,
}

impl FollowUpPasses<'_> {
    /// The options narrowed to the work that remains, if any does.
    fn take_remaining_work(&mut self) -> Option<OptimizeOptions> {
        let state = &mut self.run.state;
        if !state.partitions_to_redo.is_empty() {
            let excluded_paths = if self.redos > MAX_FULL_REDOS {
                state.contended_paths.clone()
            } else {
                HashSet::new()
            };
            Some(OptimizeOptions {
                only_partitions: Some(mem::take(&mut state.partitions_to_redo)),
                excluded_paths,
                ..self.run.options.clone()
            })
        } else if !state.paths_to_repack.is_empty() {
            Some(OptimizeOptions {
                only_paths: Some(mem::take(&mut state.paths_to_repack)),
                ..self.run.options.clone()
            })
        } else {
            None
        }
    }

    fn warn_of_contended_files(&mut self) {
        self.run.state.report.warn(warning!(
            FilesLeft,
            "some files were left as they are, because other writers kept changing them"
        ));
    }
}

impl Retryable for FollowUpPasses<'_> {
    type Report = OptimizeReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<OptimizeReport>> {
        loop {
            // Returning the last pass's conflict makes the retry driver back off before the redo.
            if let Some(conflict) = self.run.state.conflict.take() {
                self.redos += 1;
                if self.redos == MAX_FULL_REDOS + 1 {
                    self.warn_of_contended_files();
                }
                return Ok(Attempt::Conflicted(conflict));
            }
            let Some(options) = self.take_remaining_work() else {
                return Ok(Attempt::Done(mem::take(&mut self.run.state.report)));
            };
            let snapshot = job.writable_snapshot().await?;
            let tasks = plan_tasks(&snapshot, &options, &job.parquet).await?;
            self.run.pass(snapshot, tasks).await?;
        }
    }

    fn give_up(&mut self, _: Error) -> Result<OptimizeReport> {
        let has_warned = self.redos > MAX_FULL_REDOS;
        if !has_warned {
            self.warn_of_contended_files();
        }
        Ok(mem::take(&mut self.run.state.report))
    }
}
