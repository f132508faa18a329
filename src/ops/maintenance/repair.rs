//! REPAIR (Spark's `FSCK`): removes from the log the live files that are missing from storage.
//!
//! It looks up every live data file and deletion vector, and commits a `remove` for each data file
//! that is gone, whose rows are thereby given up. It fails if a data file is there and only its
//! deletion vector is missing. After a conflict it starts again on the latest version.

use futures::TryStreamExt;
use serde::Serialize;

use super::missing_files::find_missing_files;
use crate::batch::metrics::FileCount;
use crate::error::{HasWarnings, Result, Warning, bail, has_warnings};
use crate::log::file_batch::WithStats;
use crate::ops::job::Job;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::actions::{Add, DataChange};
use crate::runtime::progress::Unit;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::PendingCommit;

/// What a repair dropped, or in a dry run would drop.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RepairReport {
    /// The table's version afterwards.
    pub version: u64,
    /// False in a dry run, and if no file is missing.
    pub committed: bool,
    /// Whether this was a dry run.
    pub dry_run: bool,
    /// The files that were dropped from the log.
    pub dropped: FileCount,
    /// Their paths.
    pub paths: Vec<String>,
    /// The rows that went with them, where the log says.
    pub rows_lost: u64,
    /// Failures after the commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(RepairReport);

/// Drops missing files from a table's log. See [`Table::repair`](crate::Table::repair).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Repair {
    job: Job,
    dry_run: bool,
}

operation!(Repair commits => RepairReport);

impl Repair {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            dry_run: false,
        }
    }

    /// Reports the files, and changes nothing.
    pub fn dry_run(mut self) -> Self {
        self.dry_run = true;
        self
    }

    async fn run(self) -> Result<RepairReport> {
        run_with_retries(&self.job.clone(), self).await
    }
}

impl Retryable for Repair {
    type Report = RepairReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<RepairReport>> {
        let snapshot = job.writable_snapshot().await?;
        let lost = find_lost_files(job, &snapshot).await?;
        let root = &job.storage().root;
        let mut report = RepairReport {
            version: snapshot.version(),
            dry_run: self.dry_run,
            dropped: FileCount::from_adds(&lost),
            paths: lost
                .iter()
                .map(|add| root.identity(&add.path).into_owned())
                .collect(),
            rows_lost: lost.iter().filter_map(Add::live_rows).sum(),
            ..RepairReport::default()
        };
        if self.dry_run || lost.is_empty() {
            return Ok(Attempt::Done(report));
        }
        let mut commit = PendingCommit::on(&snapshot, "FSCK");
        commit.actions.removes = lost
            .iter()
            .map(|add| add.to_remove(0, DataChange::Yes))
            .collect();
        commit.add_metrics([("numRemovedFiles", report.dropped.files)]);
        let outcome = job.try_commit(commit).await?;
        Ok(Attempt::from_outcome(outcome, |committed| {
            report.version = committed.snapshot.version();
            report.committed = true;
            report.with_warnings(committed.warnings)
        }))
    }
}

/// The live files whose data file is missing.
async fn find_lost_files(job: &Job, snapshot: &Snapshot) -> Result<Vec<Add>> {
    let adds: Vec<Add> = snapshot.live_adds(WithStats::Yes).try_concat().await?;
    let stage = job
        .progress
        .stage("checking files", Unit::Files, Some(adds.len() as u64));
    let missing_uris: Vec<_> = find_missing_files(job.storage(), &adds)
        .inspect_ok(|_| stage.advance(1))
        .try_collect()
        .await?;
    let mut lost = Vec::new();
    for (add, missing_uri) in adds.into_iter().zip(missing_uris) {
        match missing_uri {
            None => {}
            Some(uri) if uri == add.path => lost.push(add),
            // Dropping the file would lose rows that are still there, and keeping it would bring
            // deleted ones back.
            Some(uri) => bail!(
                Corrupt,
                "{} is there, but its deletion vector {uri} is missing; \
                 restore the vector, or an earlier version",
                add.path
            ),
        }
    }
    Ok(lost)
}
