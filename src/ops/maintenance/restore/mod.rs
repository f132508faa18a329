//! RESTORE: a new version with the rows and metadata of an earlier one.
//!
//! It compares the files of the target version and the latest, checks that those which come back
//! are still in storage, and commits the difference in one version. It counts as having read the
//! whole table, and after a conflict compares again. If a file is missing, it fails and commits
//! nothing.
//!
//! `metadata` decides which parts of the metadata go back, and `row_ids` which row ids do. The
//! marks of loaded files go back with the rows. `copies` protects the returning files from a
//! running VACUUM, which is the only case in which RESTORE writes data files.

mod copies;
mod metadata;
mod row_ids;

use std::collections::HashMap;

use futures::TryStreamExt;
use serde::Serialize;

use self::copies::copy_files_at_risk;
use self::metadata::restored_config;
use self::row_ids::LaterRowIds;
use super::missing_files::find_missing_files;
use crate::batch::metrics::FileCount;
use crate::error::{HasWarnings, Result, Warning, bail, has_warnings};
use crate::ops::dropped_txns::recover_dropped_txns;
use crate::ops::job::Job;
use crate::ops::load_marks::restore_load_marks;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::actions::{Add, DataChange};
use crate::protocol::deletion_vector::unique_id;
use crate::runtime::progress::Unit;
use crate::snapshot::{Snapshot, table_replaced};
use crate::storage::staging::Staging;
use crate::transaction::read_set::{ReadPredicate, ReadSet};
use crate::transaction::time_travel::{AsOf, snapshot_at};
use crate::transaction::{PendingCommit, WriteStart};

/// What RESTORE did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RestoreReport {
    /// The new version.
    pub version: u64,
    /// The version that it equals.
    pub restored_version: u64,
    /// Files that came back.
    pub restored: FileCount,
    /// Files that left the table.
    pub removed: FileCount,
    /// Failures after the commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(RestoreReport);

/// Returns a table to an earlier state. See [`Table::restore`](crate::Table::restore).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Restore {
    job: Job,
    as_of: AsOf,
}

operation!(Restore commits => RestoreReport);

impl Restore {
    pub(crate) fn new(job: Job, as_of: AsOf) -> Self {
        Self { job, as_of }
    }

    async fn run(self) -> Result<RestoreReport> {
        let latest = self.job.writable_snapshot().await?;
        let target = snapshot_at(&self.job.handle, self.as_of).await?;
        // A mark that came back later would say that rows are loaded which this takes out.
        recover_dropped_txns(&self.job, latest).await?;
        let run = RestoreRun {
            as_of: self.as_of,
            target_files: live_files(&target).await?,
            target,
        };
        run_with_retries(&self.job, run).await
    }
}

/// Identifies a logical file across versions, however each spells its path.
#[derive(PartialEq, Eq, Hash)]
struct RestoreFileKey {
    path: String,
    deletion_vector_id: String,
}

async fn live_files(snapshot: &Snapshot) -> Result<Vec<(RestoreFileKey, Add)>> {
    let root = &snapshot.storage().root;
    let adds = snapshot.checked_adds().await?;
    let keyed = adds.into_iter().map(|add| {
        let key = RestoreFileKey {
            path: root.identity(&add.path).into_owned(),
            deletion_vector_id: unique_id(add.deletion_vector.as_deref()),
        };
        (key, add)
    });
    Ok(keyed.collect())
}

/// What every attempt of one RESTORE shares.
struct RestoreRun {
    as_of: AsOf,
    target: Snapshot,
    target_files: Vec<(RestoreFileKey, Add)>,
}

/// How the target's files differ from the latest version's.
struct RestoreDiff {
    returning: Vec<Add>,
    /// Sorted by path.
    leaving: Vec<Add>,
}

impl RestoreRun {
    fn target_adds(&self) -> impl Iterator<Item = &Add> {
        self.target_files.iter().map(|(_, add)| add)
    }

    async fn diff(&self, latest: &Snapshot) -> Result<RestoreDiff> {
        let mut only_in_latest: HashMap<_, _> = live_files(latest).await?.into_iter().collect();
        let mut returning = Vec::new();
        for (key, add) in &self.target_files {
            if only_in_latest.remove(key).is_none() {
                returning.push(Add {
                    data_change: true,
                    ..add.clone()
                });
            }
        }
        let mut leaving: Vec<_> = only_in_latest.into_values().collect();
        leaving.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(RestoreDiff { returning, leaving })
    }

    /// Fills in what history shows.
    fn describe(&self, commit: &mut PendingCommit, report: &RestoreReport) {
        match self.as_of {
            AsOf::Version(version) => commit.set_parameter("version", version),
            AsOf::Timestamp(time) => commit.set_parameter("timestamp", time.to_rfc3339()),
        }
        let after = FileCount::from_adds(self.target_adds());
        commit.add_metrics([
            ("numRestoredFiles", report.restored.files),
            ("restoredFilesSize", report.restored.bytes),
            ("numRemovedFiles", report.removed.files),
            ("removedFilesSize", report.removed.bytes),
            ("numOfFilesAfterRestore", after.files),
            ("tableSizeAfterRestore", after.bytes),
        ]);
    }
}

impl Retryable for RestoreRun {
    type Report = RestoreReport;

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<RestoreReport>> {
        let target = &self.target;
        let latest = job.writable_snapshot().await?;
        if !latest.continues(target) {
            return Err(table_replaced());
        }
        let later_row_ids = LaterRowIds::read(job, target, &latest).await?;
        let config = restored_config(target.config(), latest.config())?;
        let mut commit = PendingCommit::new(Some(&latest), &config, "RESTORE");
        let RestoreDiff {
            mut returning,
            leaving,
        } = self.diff(&latest).await?;
        let removes: Vec<_> = leaving
            .iter()
            .map(|add| add.to_remove(0, DataChange::Yes))
            .collect();
        check_files_exist(job, &returning, target.version()).await?;
        later_row_ids.give_to(&mut returning, &removes, &latest);
        copy_files_at_risk(job, staging, &mut returning, target, &latest).await?;

        let mut report = RestoreReport {
            restored_version: target.version(),
            restored: FileCount::from_adds(&returning),
            removed: FileCount::from_adds(&leaving),
            ..RestoreReport::default()
        };
        commit.actions.adds = returning;
        commit.actions.removes = removes;
        restore_load_marks(&mut commit, target, &latest).await?;
        let target_clustering = target.config().clustering_domain(&target.clustering());
        if target_clustering != latest.config().clustering_domain(&latest.clustering()) {
            commit.actions.domain_metadata.push(target_clustering);
        }
        // Any VACUUM from here on may take the files that are coming back, whatever its cut-off.
        commit.write_start = Some(WriteStart::now(Some(&latest), i64::MIN));
        let root = &latest.storage().root;
        commit.read_set = ReadSet::new(ReadPredicate::Everything, self.target_adds(), root);
        commit.read_set.reads_clustering = true;
        self.describe(&mut commit, &report);

        let outcome = job.try_commit_files(commit, staging).await?;
        Ok(Attempt::from_outcome(outcome, |committed| {
            report.version = committed.snapshot.version();
            report.with_warnings(committed.warnings)
        }))
    }
}

async fn check_files_exist(job: &Job, adds: &[Add], version: u64) -> Result<()> {
    let stage = job
        .progress
        .stage("checking files", Unit::Files, Some(adds.len() as u64));
    let mut checks = find_missing_files(job.storage(), adds);
    while let Some(missing) = checks.try_next().await? {
        if let Some(path) = missing {
            bail!(
                NotFound,
                "version {version} cannot be restored: its file {path} is missing; \
                 VACUUM may have deleted it"
            );
        }
        stage.advance(1);
    }
    Ok(())
}
