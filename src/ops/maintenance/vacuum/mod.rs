//! VACUUM: deletes the files that no retained version and no running writer needs.

mod plan;

use std::time::Duration;

use futures::TryStreamExt;
use serde::Serialize;

use self::plan::{Garbage, Needed};
use crate::batch::metrics::FileCount;
use crate::error::{HasWarnings, warning};
use crate::error::{Result, bail};
use crate::error::{Warning, has_warnings};
use crate::index::{self, IndexedColumn};
use crate::ops::job::Job;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::properties::{self, cutoff};
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::snapshot::{Snapshot, table_replaced};
use crate::storage::Entry;
use crate::storage::staging::Staging;
use crate::transaction::{CommitOutcome, Committed, PendingCommit, VACUUM_END, VACUUM_START};

/// The most keys that S3 deletes in one request.
const DELETE_RUN: usize = 1000;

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
/// It takes only files that the log has removed, or that a failed Delta writer left. Any other stays, and is
/// [reported](VacuumReport::kept).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Vacuum {
    job: Job,
    retain: Option<Duration>,
    is_forced: bool,
    is_lite: bool,
    dry_run: bool,
}

operation!(Vacuum commits => VacuumReport);

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl Vacuum {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            retain: None,
            is_forced: false,
            is_lite: false,
            dry_run: false,
        }
    }

    /// Keeps what any version of this recent period needs. The default is `delta.deletedFileRetentionDuration`.
    pub fn retain(mut self, period: Duration) -> Self {
        self.retain = Some(period);
        self
    }

    /// Allows a period shorter than the table's. That can break readers of older versions, and makes running
    /// writers fail; those of other engines may commit files that are gone.
    pub fn force(mut self) -> Self {
        self.is_forced = true;
        self
    }

    /// Takes only files that the log names as removed, which spares listing the table but leaves orphans.
    pub fn lite(mut self) -> Self {
        self.is_lite = true;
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

    async fn announce(
        &self,
        snapshot: &Snapshot,
        standard: Duration,
        garbage: &[Entry],
    ) -> Result<CommitOutcome> {
        let mut txn = PendingCommit::on(snapshot, VACUUM_START);
        txn.parameter("retentionCheckEnabled", !self.is_forced);
        txn.parameter("defaultRetentionMillis", millis(standard));
        self.retain
            .iter()
            .for_each(|period| txn.parameter("specifiedRetentionMillis", millis(*period)));
        txn.metrics([
            ("numFilesToDelete", garbage.len() as u64),
            (
                "sizeOfDataToDelete",
                garbage.iter().map(|file| file.size).sum(),
            ),
        ]);
        self.job.try_commit(txn).await
    }

    async fn delete(
        &self,
        garbage: &[Entry],
        started: Committed,
        report: &mut VacuumReport,
    ) -> Result<()> {
        let (storage, stage) = (
            self.job.storage(),
            self.job
                .progress
                .stage("deleting", Unit::Files, Some(garbage.len() as u64)),
        );
        let delete = |run: &[Entry]| {
            let (storage, stage, paths) = (
                storage.clone(),
                stage.clone(),
                run.iter().map(|file| file.path.clone()).collect::<Vec<_>>(),
            );
            async move {
                let count = paths.len() as u64;
                storage.delete(paths).await.map(|()| stage.advance(count))
            }
        };
        let deleted: Result<()> = task::in_parallel(
            garbage.chunks(DELETE_RUN).map(delete).collect(),
            task::cores(),
        )
        .try_collect()
        .await;

        report.version = started.snapshot.version();
        report.warn_all(started.warnings);
        let close = async {
            let latest = self.job.handle.latest().await?;
            if !latest.continues(&started.snapshot) {
                return Err(table_replaced());
            }
            let mut txn = PendingCommit::on(&latest, VACUUM_END);
            txn.parameter(
                "status",
                if deleted.is_ok() {
                    "COMPLETED"
                } else {
                    "FAILED"
                },
            );
            txn.metrics(
                deleted
                    .is_ok()
                    .then_some(("numDeletedFiles", garbage.len() as u64)),
            );
            self.job.commit(txn).await
        };
        match close.await {
            Ok(ended) => {
                report.version = ended.snapshot.version();
                report.warn_all(ended.warnings);
            }
            Err(error) => report.warn(warning!(
                UpkeepFailed,
                "the files are deleted, but {VACUUM_END} could not be recorded: {error}"
            )),
        }
        deleted
    }

    async fn prune_indexes(
        &self,
        snapshot: &Snapshot,
        needed: &Needed,
        garbage: &[Entry],
    ) -> Result<()> {
        let (storage, columns) = (self.job.storage(), IndexedColumn::all(snapshot.config()));
        let gone: std::collections::HashSet<_> = garbage
            .iter()
            .map(|file| {
                index::file_key(
                    &storage.root,
                    &crate::protocol::paths::to_uri(&file.path),
                    file.size,
                )
            })
            .collect();
        for column in &columns {
            let is_dead = |key: &index::FileKey, is_old: bool| {
                gone.contains(key) || (is_old && !needed.index_keys.contains(key))
            };
            index::maintain::prune(storage, column, needed.cutoff, is_dead).await?;
        }
        let mut packs = index::list_packs(storage).await?;
        packs.retain(|pack| {
            pack.modified <= needed.cutoff && !columns.iter().any(|column| column.owns(pack))
        });
        storage
            .delete(packs.into_iter().map(|pack| pack.path).collect())
            .await
    }
}

impl Retryable for Vacuum {
    type Report = VacuumReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<VacuumReport>> {
        // The clock is read first: a file newer than the snapshot is then newer than the cut-off too.
        let now = job.storage().now();
        let snapshot = job.handle.latest().await?;
        snapshot.config().check_maintainable()?;
        let standard = snapshot.config().properties().file_retention()?;
        let period = self.retain.unwrap_or(standard);
        if period < standard && !self.is_forced {
            let hours = |period: Duration| period.as_secs_f64() / 3600.0;
            bail!(
                InvalidInput,
                "a retention of {} hours is below the table's {} hours ({}), and could delete files that readers and writers still use; force it (--force) if none does",
                hours(period),
                hours(standard),
                properties::FILE_RETENTION
            );
        }
        let mut needed = Needed::gather(&snapshot, cutoff(now, period)).await?;
        let Garbage {
            files: mut garbage,
            kept,
            mut warnings,
        } = if self.is_lite {
            needed.removed_files().await?
        } else {
            needed.unneeded_files(job).await?
        };
        let (kept, reasons) = kept.report();
        warnings.extend(reasons);
        let mut report = VacuumReport {
            version: snapshot.version(),
            dry_run: self.dry_run,
            kept,
            ..VacuumReport::default()
        }
        .with_warnings(warnings);
        if !self.dry_run && !garbage.is_empty() {
            let started = match self.announce(&snapshot, standard, &garbage).await? {
                CommitOutcome::Committed(started) => started,
                CommitOutcome::Conflict(conflict) => return Ok(Attempt::Conflicted(conflict)),
            };
            // Writers that commit after the announcement see it, and give up if their files are at risk.
            let mut before = job
                .handle
                .commits(snapshot.version() + 1, started.snapshot.version());
            while let Some(commit) = before.try_next().await? {
                needed.keep_added(&commit.actions)?;
            }
            garbage.retain(|file| !needed.keeps(&file.path));
            self.delete(&garbage, started, &mut report).await?;
        }
        if !self.dry_run
            && let Err(error) = self.prune_indexes(&snapshot, &needed, &garbage).await
        {
            report.warn(warning!(
                Index,
                "the bloom index could not be pruned: {error}"
            ));
        }
        report.deleted.add(
            garbage.len() as u64,
            garbage.iter().map(|file| file.size).sum(),
        );
        report.paths = garbage.into_iter().map(|file| file.path).collect();
        Ok(Attempt::Done(report))
    }
}
