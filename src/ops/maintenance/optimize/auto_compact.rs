//! Auto-compaction: bin-packs the partitions that a commit wrote to, if `delta.autoOptimize.autoCompact` is set.
//!
//! It makes one pass, over the partitions that have many small files, and commits as OPTIMIZE. It redoes nothing
//! after a conflict, and does not run while the same handle is compacting: a later write makes up for both.

use std::sync::Arc;

use super::OptimizeReport;
use super::execute::InProcessRunner;
use super::pass::OptimizeRun;
use super::plan::{OptimizeOptions, OptimizeTrigger, plan_tasks};
use super::task::normalized_partition;
use crate::error::{ErrorKind, HasWarnings, Result, Warning};
use crate::ops::job::Job;
use crate::protocol::actions::Add;
use crate::snapshot::Snapshot;
use crate::write::layout::FileSizing;

/// The target for a table without `delta.targetFileSize`.
const DEFAULT_TARGET_BYTES: u64 = 128 << 20;

/// Follows the commit that made `committed` and added `adds`. A conflict is no failure.
pub async fn auto_compact(job: &Job, committed: &Snapshot, adds: &[Add]) -> Result<Vec<Warning>> {
    match compact_if_enabled(job, committed, adds).await {
        Err(error) if error.kind() == ErrorKind::Conflict => Ok(Vec::new()),
        result => result,
    }
}

async fn compact_if_enabled(job: &Job, committed: &Snapshot, adds: &[Add]) -> Result<Vec<Warning>> {
    let config = committed.config();
    let properties = config.properties();
    if !properties.auto_compact()? || adds.is_empty() {
        return Ok(Vec::new());
    }
    let Ok(_guard) = job.handle.compacting.try_lock() else {
        return Ok(Vec::new());
    };
    let target_bytes = properties
        .target_file_size()?
        .unwrap_or(DEFAULT_TARGET_BYTES);
    let partitions = adds
        .iter()
        .map(|add| normalized_partition(add, config))
        .collect();
    let options = OptimizeOptions {
        sizing: FileSizing {
            target_bytes: Some(target_bytes),
            max_rows: None,
        },
        trigger: OptimizeTrigger::AutoCompaction,
        only_partitions: Some(partitions),
        ..OptimizeOptions::default()
    };
    // The caller's note describes the write, not this commit.
    let job = Job {
        user_metadata: None,
        ..job.clone()
    };
    let snapshot = job.handle.known().unwrap_or_else(|| committed.clone());
    let tasks = plan_tasks(&snapshot, &options, &job.parquet).await?;
    let runner = Arc::new(InProcessRunner);
    let mut run = OptimizeRun::new(&job, &options, runner, OptimizeReport::default());
    run.pass(snapshot, tasks).await?;
    Ok(run.state.report.take_warnings())
}
