//! ANALYZE: gives live files the statistics that the table asks for and that they lack.
//!
//! It reads their footers and float columns, and adds each file again with nothing else changed, in
//! a commit that changes no data. It conflicts with a commit that removes one of those files, which
//! it would otherwise bring back, and then starts again on the latest version.

use futures::TryStreamExt;

use crate::error::Result;
use crate::log::file_batch::WithStats;
use crate::ops::adopt::FileDescriber;
use crate::ops::job::{CommitReport, Job};
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::actions::Add;
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_json;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::storage::staging::Staging;
use crate::transaction::PendingCommit;
use crate::transaction::read_set::{ReadPredicate, ReadSet};

/// Commits nothing if no file would gain anything.
pub async fn analyze(job: &Job) -> Result<CommitReport> {
    run_with_retries(job, Analyze).await
}

struct Analyze;

impl Retryable for Analyze {
    type Report = CommitReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<CommitReport>> {
        let snapshot = job.writable_snapshot().await?;
        let storage = job.storage();
        let config = snapshot.config();
        let describer = FileDescriber::new(storage, config, &snapshot.clustering())?;
        let gaps = |add: &Add| count_gaps(add, config, describer.stats_columns());

        let mut lacking = Vec::new();
        let mut live = snapshot.live_adds(WithStats::Yes);
        while let Some(adds) = live.try_next().await? {
            lacking.extend(adds.into_iter().filter(|add| gaps(add) > 0));
        }
        let file_count = Some(lacking.len() as u64);
        let stage = job.progress.stage("analyzing", Unit::Files, file_count);
        let readings = lacking
            .iter()
            .map(|add| with_new_statistics(describer.clone(), add.clone()))
            .collect();
        let analyzed: Vec<Add> = task::in_parallel(readings, storage.io_concurrency())
            .inspect_ok(|_| stage.advance(1))
            .try_collect()
            .await?;

        let mut commit = PendingCommit::on(&snapshot, "COMPUTE STATS");
        for (old, new) in lacking.iter().zip(analyzed) {
            if gaps(&new) < gaps(old) {
                commit.actions.adds.push(new);
            }
        }
        let adds = &commit.actions.adds;
        if adds.is_empty() {
            return Ok(Attempt::Done(CommitReport::unchanged(&snapshot)));
        }
        commit.read_set = ReadSet::new(ReadPredicate::Nothing, adds, &storage.root);
        commit.set_parameter("predicate", "[]");
        let outcome = job.try_commit(commit).await?;
        Ok(Attempt::from_outcome(outcome, CommitReport::from_commit))
    }
}

async fn with_new_statistics(describer: FileDescriber, add: Add) -> Result<Add> {
    let mut stats = describer.statistics(&add).await?;
    if add.deletion_vector.is_some()
        && let Some(rows) = stats_json::num_records(&stats)
    {
        stats = stats_json::with_wide_bounds(Some(&stats), rows);
    }
    Ok(Add {
        stats: Some(stats),
        data_change: false,
        ..add
    })
}

/// How many of the counts and bounds that a file could have are missing.
fn count_gaps(add: &Add, config: &TableConfiguration, columns: &[ColumnPath]) -> usize {
    let stats = add.stats.as_deref().unwrap_or("{}");
    let mut gaps = usize::from(add.physical_rows().is_none());
    for path in columns {
        let found = stats_json::column_stats(stats, &config.physical_path(path));
        gaps += usize::from(found.nulls.is_none());
        let is_all_null = found.nulls.is_some() && found.nulls == found.rows;
        if config.field(path).data_type.has_bounds() && !is_all_null {
            gaps += usize::from(found.min.is_none()) + usize::from(found.max.is_none());
        }
    }
    gaps
}
