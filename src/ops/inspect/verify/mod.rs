//! Checks a table for damage, and drops lost files from its log on request.

mod data;
mod log;

use futures::TryStreamExt;
use serde::Serialize;

use crate::batch::metrics::FileCount;
use crate::error::HasWarnings;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::error::{Warning, has_warnings};
use crate::ops::job::Job;
use crate::ops::maintenance::restore::missing_file;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::actions::Add;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::storage::staging::Staging;
use crate::transaction::PendingCommit;

/// One damaged or missing file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The file, relative to the table's root where it lies below it.
    pub path: String,
    /// What is wrong with it.
    pub message: String,
}

impl Problem {
    fn new(path: impl Into<String>, message: impl ToString) -> Self {
        Self {
            path: path.into(),
            message: message.to_string(),
        }
    }

    /// Damage becomes a problem; a failure of the store is still an error, as it says nothing of the file.
    fn of(path: &str, error: Error) -> Result<Self> {
        match error.kind() {
            ErrorKind::Corrupt | ErrorKind::NotFound | ErrorKind::InvalidInput => {
                Ok(Self::new(path, error))
            }
            _ => Err(error),
        }
    }
}

/// What a verification found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct VerifyReport {
    /// The version whose files were checked; `None` if the log is too damaged to give one.
    pub version: Option<u64>,
    /// Commits, checkpoints and checksum files checked.
    pub log_files: u64,
    /// Live data files checked.
    pub data_files: u64,
    /// Empty if the table is sound.
    pub problems: Vec<Problem>,
    /// Damage that costs only speed, such as in a bloom index.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(VerifyReport);

/// Checks a table. See [`Table::verify`](crate::Table::verify).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Verify {
    job: Job,
    reads_data: bool,
}

operation!(Verify => VerifyReport);

impl Verify {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            reads_data: false,
        }
    }

    /// Also reads every row, and checks the log's statistics against them.
    pub fn data(mut self) -> Self {
        self.reads_data = true;
        self
    }

    async fn run(self) -> Result<VerifyReport> {
        let mut report = VerifyReport::default();
        log::check(&self.job, &mut report).await?;
        let checked = async {
            // Not the handle's snapshot, which may be from before the damage.
            let storage = self.job.storage();
            let snapshot = crate::Snapshot::load(storage, None)
                .await?
                .ok_or_else(|| crate::Snapshot::missing(storage))?;
            data::check(&self.job, &snapshot, self.reads_data, &mut report).await
        };
        if let Err(error) = checked.await {
            let problem = Problem::of(crate::log::LOG_DIRECTORY, error)?;
            report
                .problems
                .extend(report.problems.is_empty().then_some(problem));
        }
        Ok(report)
    }
}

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
        let storage = job.storage();
        let snapshot = self.job.writable().await?;
        let adds: Vec<Add> = snapshot.adds(true).try_concat().await?;
        let stage = self
            .job
            .progress
            .stage("checking files", Unit::Files, Some(adds.len() as u64));
        let checks = task::in_parallel(
            adds.iter()
                .map(|add| missing_file(storage.clone(), add.clone()))
                .collect(),
            storage.io_concurrency(),
        );
        let missing: Vec<_> = checks
            .inspect_ok(|_| stage.advance(1))
            .try_collect()
            .await?;
        let lost: Vec<_> = adds
            .iter()
            .zip(missing)
            .filter_map(|(add, missing)| Some((add, missing?)))
            .collect();
        // Dropping the file would lose rows that are still there, and keeping it would bring deleted ones back.
        if let Some((add, vector)) = lost.iter().find(|(add, missing)| add.path != *missing) {
            bail!(
                Corrupt,
                "{} is there, but its deletion vector {vector} is missing; restore the vector, or an earlier version",
                add.path
            );
        }
        let report = RepairReport {
            version: snapshot.version(),
            dry_run: self.dry_run,
            dropped: FileCount::of(lost.iter().map(|(add, _)| *add)),
            paths: lost
                .iter()
                .map(|(add, _)| storage.root.identity(&add.path).into_owned())
                .collect(),
            rows_lost: lost.iter().filter_map(|(add, _)| add.live_rows()).sum(),
            ..RepairReport::default()
        };
        if self.dry_run || lost.is_empty() {
            return Ok(Attempt::Done(report));
        }
        let mut txn = PendingCommit::on(&snapshot, "FSCK");
        txn.actions.removes = lost.iter().map(|(add, _)| add.remove(0, true)).collect();
        txn.metrics([("numRemovedFiles", report.dropped.files)]);
        Ok(Attempt::of(job.try_commit(txn).await?, |done| {
            RepairReport {
                version: done.snapshot.version(),
                committed: true,
                ..report
            }
            .with_warnings(done.warnings)
        }))
    }
}
