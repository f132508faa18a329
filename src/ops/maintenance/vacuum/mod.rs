//! VACUUM: deletes the files that no retained version and no running writer needs.
//!
//! It reads the log and, unless it is lite, lists the table's folder. If there is anything to
//! delete, it commits `VACUUM START`, deletes, and commits `VACUUM END`. A writer that commits
//! after the start sees it, and gives up if its files are at risk (conflict rule C7); the files of
//! one that committed before it are kept. If the start conflicts, VACUUM plans again. If a deletion
//! fails, the end is recorded as `FAILED` and the error is returned.
//!
//! `references` holds what the log says about each file, `plan` chooses the files, and this file
//! deletes them.

mod plan;
mod references;

use std::collections::HashSet;
use std::time::Duration;

use futures::TryStreamExt;
use serde::Serialize;

use self::plan::{VacuumMode, VacuumPlan};
use self::references::LogReferences;
use crate::batch::metrics::FileCount;
use crate::error::{HasWarnings, Hint, Result, Warning, err, has_warnings, warning};
use crate::index::{self, FileKey, IndexedColumn};
use crate::ops::job::Job;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::{paths, properties};
use crate::runtime::progress::Unit;
use crate::runtime::{task, threads};
use crate::snapshot::{Snapshot, table_replaced};
use crate::storage::FileEntry;
use crate::storage::staging::Staging;
use crate::transaction::vacuum_start::{VACUUM_END, VACUUM_START};
use crate::transaction::{CommitOutcome, Committed, PendingCommit};

/// The maximum number of keys that S3 deletes in one request.
const DELETE_BATCH: usize = 1000;
const SECONDS_PER_HOUR: f64 = 3600.0;

/// What VACUUM deleted, or in a dry run would delete.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct VacuumReport {
    /// The table's version afterwards.
    pub version: u64,
    /// Whether this was a dry run.
    pub dry_run: bool,
    /// The files and their bytes.
    pub deleted: FileCount,
    /// Their paths, relative to the table's root.
    pub paths: Vec<String>,
    /// Old files that no version needs, but that were kept because they may not be the table's.
    pub kept: Vec<String>,
    /// Why files were kept, and failures that did not stop the deletion.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(VacuumReport);

/// Deletes old files. See [`Table::vacuum`](crate::Table::vacuum).
///
/// It takes only files that the log has removed, or that a failed Delta writer left. Any other
/// stays, and is [reported](VacuumReport::kept).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Vacuum {
    job: Job,
    retain: Option<Duration>,
    is_forced: bool,
    mode: VacuumMode,
    dry_run: bool,
}

operation!(Vacuum commits => VacuumReport);

impl Vacuum {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            retain: None,
            is_forced: false,
            mode: VacuumMode::Full,
            dry_run: false,
        }
    }

    /// Keeps what any version of this recent period needs. The default is
    /// `delta.deletedFileRetentionDuration`.
    pub fn retain(mut self, period: Duration) -> Self {
        self.retain = Some(period);
        self
    }

    /// Allows a period shorter than the table's. That can break readers of older versions, and
    /// makes running writers fail; those of other engines may commit files that are gone.
    pub fn force(mut self) -> Self {
        self.is_forced = true;
        self
    }

    /// Takes only files that the log names as removed, which spares listing the table but leaves
    /// orphans.
    pub fn lite(mut self) -> Self {
        self.mode = VacuumMode::Lite;
        self
    }

    /// Reports the files, and changes nothing.
    pub fn dry_run(mut self) -> Self {
        self.dry_run = true;
        self
    }

    async fn run(self) -> Result<VacuumReport> {
        run_with_retries(&self.job.clone(), self).await
    }

    /// The period to retain. One below the table's needs force.
    fn checked_retention(&self, table_retention: Duration) -> Result<Duration> {
        let retention = self.retain.unwrap_or(table_retention);
        if retention < table_retention && !self.is_forced {
            let error = err!(
                InvalidInput,
                "a retention of {} hours is below the table's {} hours ({}), \
                 and could delete files that readers and writers still use",
                retention.as_secs_f64() / SECONDS_PER_HOUR,
                table_retention.as_secs_f64() / SECONDS_PER_HOUR,
                properties::DELETED_FILE_RETENTION
            );
            return Err(error.with_hint(Hint::ForceVacuum));
        }
        Ok(retention)
    }

    async fn commit_start(
        &self,
        snapshot: &Snapshot,
        table_retention: Duration,
        files: &[FileEntry],
    ) -> Result<CommitOutcome> {
        let mut commit = PendingCommit::on(snapshot, VACUUM_START);
        commit.set_parameter("retentionCheckEnabled", !self.is_forced);
        commit.set_parameter("defaultRetentionMillis", millis(table_retention));
        if let Some(retention) = self.retain {
            commit.set_parameter("specifiedRetentionMillis", millis(retention));
        }
        commit.add_metrics([
            ("numFilesToDelete", files.len() as u64),
            ("sizeOfDataToDelete", total_bytes(files)),
        ]);
        self.job.try_commit(commit).await
    }

    /// Deletes the files, and commits the end whether or not that worked.
    async fn delete_and_commit_end(
        &self,
        files: &[FileEntry],
        start: Committed,
        report: &mut VacuumReport,
    ) -> Result<()> {
        let deletion = self.delete(files).await;
        report.version = start.snapshot.version();
        report.warn_all(start.warnings);
        match self.commit_end(&start.snapshot, files, &deletion).await {
            Ok(end) => {
                report.version = end.snapshot.version();
                report.warn_all(end.warnings);
            }
            Err(error) => report.warn(warning!(
                UpkeepFailed,
                "the files are deleted, but {VACUUM_END} could not be recorded: {error}"
            )),
        }
        deletion
    }

    async fn delete(&self, files: &[FileEntry]) -> Result<()> {
        let stage = self
            .job
            .progress
            .stage("deleting", Unit::Files, Some(files.len() as u64));
        let mut deletions = Vec::new();
        for batch in files.chunks(DELETE_BATCH) {
            let storage = self.job.storage().clone();
            let stage = stage.clone();
            let paths: Vec<_> = batch.iter().map(|file| file.path.clone()).collect();
            deletions.push(async move {
                let count = paths.len() as u64;
                storage.delete(paths).await?;
                stage.advance(count);
                Ok(())
            });
        }
        task::in_parallel(deletions, threads::thread_count())
            .try_collect()
            .await
    }

    async fn commit_end(
        &self,
        start: &Snapshot,
        files: &[FileEntry],
        deletion: &Result<()>,
    ) -> Result<Committed> {
        let latest = self.job.handle.latest().await?;
        if !latest.continues(start) {
            return Err(table_replaced());
        }
        let mut commit = PendingCommit::on(&latest, VACUUM_END);
        if deletion.is_ok() {
            commit.set_parameter("status", "COMPLETED");
            commit.add_metrics([("numDeletedFiles", files.len() as u64)]);
        } else {
            commit.set_parameter("status", "FAILED");
        }
        self.job.commit(commit).await
    }

    /// Drops the bloom filters of files that are gone, and the old packs of columns that have no
    /// index any more.
    async fn prune_indexes(
        &self,
        snapshot: &Snapshot,
        references: &LogReferences,
        deleted: &[FileEntry],
    ) -> Result<()> {
        let storage = self.job.storage();
        let cutoff = references.cutoff();
        let columns = IndexedColumn::all(snapshot.config());
        let deleted_keys: HashSet<_> = deleted
            .iter()
            .map(|file| index::file_key(&storage.root, &paths::to_uri(&file.path), file.size))
            .collect();
        for column in &columns {
            // A recent pack may describe files that are not committed yet.
            let is_obsolete = |key: &FileKey, is_pack_old: bool| {
                deleted_keys.contains(key) || (is_pack_old && !references.is_index_key_needed(key))
            };
            index::maintain::remove_dead_filters(storage, column, cutoff, is_obsolete).await?;
        }
        let mut packs = index::list_packs(storage).await?;
        packs.retain(|pack| {
            pack.modified <= cutoff && !columns.iter().any(|column| column.owns(pack))
        });
        storage
            .delete(packs.into_iter().map(|pack| pack.path).collect())
            .await
    }
}

impl Retryable for Vacuum {
    type Report = VacuumReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<VacuumReport>> {
        // The clock is read first: a file newer than the snapshot is then newer than the cut-off
        // too.
        let now = job.storage().now();
        let snapshot = job.handle.latest().await?;
        snapshot.config().check_maintainable()?;
        let table_retention = snapshot.config().properties().deleted_file_retention()?;
        let cutoff = properties::cutoff(now, self.checked_retention(table_retention)?);
        let VacuumPlan {
            mut to_delete,
            kept,
            warnings,
            mut references,
        } = VacuumPlan::build(&snapshot, cutoff, self.mode, &job.progress).await?;
        let kept = kept.into_summary();
        let mut report = VacuumReport {
            version: snapshot.version(),
            dry_run: self.dry_run,
            kept: kept.paths,
            ..VacuumReport::default()
        };
        report.warn_all(warnings);
        report.warn_all(kept.warnings);

        if !self.dry_run && !to_delete.is_empty() {
            let start = match self
                .commit_start(&snapshot, table_retention, &to_delete)
                .await?
            {
                CommitOutcome::Committed(start) => start,
                CommitOutcome::Conflict(conflict) => return Ok(Attempt::Conflicted(conflict)),
            };
            // Writers that committed between the plan and the start could not know of this VACUUM.
            let mut commits = job
                .handle
                .snapshots
                .commits(snapshot.version() + 1, start.snapshot.version());
            while let Some(commit) = commits.try_next().await? {
                references.mark_added_files_needed(&commit.actions)?;
            }
            to_delete.retain(|file| !references.is_needed(&file.path));
            self.delete_and_commit_end(&to_delete, start, &mut report)
                .await?;
        }
        if !self.dry_run
            && let Err(error) = self.prune_indexes(&snapshot, &references, &to_delete).await
        {
            report.warn(warning!(
                Index,
                "the bloom index could not be pruned: {error}"
            ));
        }
        report
            .deleted
            .add(to_delete.len() as u64, total_bytes(&to_delete));
        report.paths = to_delete.into_iter().map(|file| file.path).collect();
        Ok(Attempt::Done(report))
    }
}

fn total_bytes(files: &[FileEntry]) -> u64 {
    files.iter().map(|file| file.size).sum()
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}
