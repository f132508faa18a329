//! Commits finished tasks, but only those whose input is still as they read it, so that no deleted
//! row comes back.

use std::collections::HashSet;

use futures::TryStreamExt;
use serde_json::json;

use super::OptimizeReport;
use super::plan::{OptimizeOptions, OptimizeTrigger};
use super::task::RewriteTask;
use crate::batch::metrics::FileCount;
use crate::error::{Error, HasWarnings, Result};
use crate::expr::builder::Expr;
use crate::log::file_batch::WithStats;
use crate::ops::job::Job;
use crate::ops::retry::{Attempt, Retryable};
use crate::protocol::actions::{Add, DataChange};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::deletion_vector::unique_id;
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::{CommitOutcome, Committed, PendingCommit, WriteStart};

/// Spark's metrics for the sizes of the new files, by quartile.
const FILE_SIZE_METRICS: [&str; 5] = [
    "minFileSize",
    "p25FileSize",
    "p50FileSize",
    "p75FileSize",
    "maxFileSize",
];

/// A task whose new files are written, but not committed.
pub struct FinishedRewrite {
    pub task: RewriteTask,
    pub adds: Vec<Add>,
    pub staging: Staging,
}

/// What an OPTIMIZE has committed so far, and what is left for another pass.
#[derive(Default)]
pub struct OptimizeState {
    pub report: OptimizeReport,
    /// The partitions of the tasks that were discarded after a conflict.
    pub partitions_to_redo: HashSet<StringMap>,
    /// The latest such conflict.
    pub conflict: Option<Error>,
    /// The files that other writers changed while a task was rewriting them.
    pub contended_paths: HashSet<String>,
    /// New files of partitions that took several compaction tasks, each of which may have left a
    /// small one.
    pub paths_to_repack: HashSet<String>,
}

/// One commit of finished tasks. After a conflict it goes on with the tasks that are still valid.
pub struct RewriteCommit<'a> {
    pub options: &'a OptimizeOptions,
    pub state: &'a mut OptimizeState,
    pub planned_on: &'a Snapshot,
    pub write_start: WriteStart,
    pub finished: Vec<FinishedRewrite>,
    /// Why the last attempt failed.
    pub last_conflict: Option<Error>,
}

impl Retryable for RewriteCommit<'_> {
    type Report = ();

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<()>> {
        // The retry driver then deletes the files of every task that is not committed.
        for rewrite in &self.finished {
            staging.adopt(rewrite.staging.release(|_| true));
        }
        let mut snapshot = self.planned_on.clone();
        if let Some(conflict) = self.last_conflict.take() {
            snapshot = job.writable_snapshot().await?;
            self.discard_invalid_tasks(&snapshot, conflict).await?;
        }
        if self.finished.is_empty() {
            return Ok(Attempt::Done(()));
        }
        let commit = self.pending_commit(&snapshot);
        match job.try_commit_files(commit, staging).await? {
            CommitOutcome::Committed(committed) => {
                self.add_to_report(committed);
                Ok(Attempt::Done(()))
            }
            CommitOutcome::Conflict(conflict) => {
                self.last_conflict = Some(conflict.clone());
                Ok(Attempt::Conflicted(conflict))
            }
        }
    }
}

impl RewriteCommit<'_> {
    fn old_files(&self) -> impl Iterator<Item = &Add> {
        self.finished
            .iter()
            .flat_map(|rewrite| &rewrite.task.files)
            .map(AsRef::as_ref)
    }

    fn new_files(&self) -> impl Iterator<Item = &Add> {
        self.finished.iter().flat_map(|rewrite| &rewrite.adds)
    }

    fn pending_commit(&self, snapshot: &Snapshot) -> PendingCommit {
        let mut commit = PendingCommit::on(snapshot, "OPTIMIZE");
        commit.actions.removes = self
            .old_files()
            .map(|file| file.to_remove(0, DataChange::No))
            .collect();
        commit.actions.adds = self.new_files().cloned().collect();
        commit.write_start = Some(self.write_start);

        let options = self.options;
        let predicates: Vec<_> = options.filters.iter().map(Expr::sql).collect();
        commit.set_parameter("predicate", json!(predicates));
        commit.set_parameter("zOrderBy", json!(options.zorder_by));
        commit.set_parameter("clusterBy", json!(snapshot.clustering_columns()));
        commit.set_parameter("auto", options.trigger == OptimizeTrigger::AutoCompaction);

        let removed = FileCount::from_adds(self.old_files());
        let added = FileCount::from_adds(self.new_files());
        let deletion_vectors = self
            .old_files()
            .filter(|file| file.deletion_vector.is_some())
            .count();
        commit.add_metrics([
            ("numRemovedFiles", removed.files),
            ("numRemovedBytes", removed.bytes),
            ("numAddedFiles", added.files),
            ("numAddedBytes", added.bytes),
        ]);
        let sizes = self.new_files().map(Add::bytes).collect();
        commit.add_metrics(FILE_SIZE_METRICS.into_iter().zip(quartiles(sizes)));
        commit.add_metrics([("numDeletionVectorsRemoved", deletion_vectors as u64)]);
        commit
    }

    fn add_to_report(&mut self, committed: Committed) {
        let removed = FileCount::from_adds(self.old_files());
        let added = FileCount::from_adds(self.new_files());
        let rows_purged: u64 = self.old_files().map(Add::deleted_rows).sum();
        let report = &mut self.state.report;
        report.version = committed.snapshot.version();
        report.committed = true;
        report.removed.add(removed.files, removed.bytes);
        report.added.add(added.files, added.bytes);
        report.rows_purged += rows_purged;
        report.warn_all(committed.warnings);
    }

    /// Drops the tasks whose results are wrong for `latest`, and notes their partitions for a redo.
    async fn discard_invalid_tasks(&mut self, latest: &Snapshot, conflict: Error) -> Result<()> {
        let paths = self.old_files().map(|file| file.path.clone()).collect();
        let live = live_file_ids(latest, paths).await?;
        let is_unchanged = |file: &Add| live.contains(&InputFileId::from_add(file));
        let config = self.planned_on.config();
        let is_compatible = stores_rows_alike(config, latest.config());
        let invalid = self.finished.extract_if(.., |rewrite| {
            !is_compatible || !rewrite.task.files.iter().all(|file| is_unchanged(file))
        });
        for FinishedRewrite { task, .. } in invalid {
            for file in &task.files {
                if !is_unchanged(file) {
                    self.state.contended_paths.insert(file.path.clone());
                }
            }
            self.state.partitions_to_redo.insert(task.partition(config));
            self.state.conflict = Some(conflict.clone());
        }
        Ok(())
    }
}

/// The minimum, the three quartiles and the maximum; zeros if there are no values.
fn quartiles(mut values: Vec<u64>) -> [u64; 5] {
    values.sort_unstable();
    let last = values.len().saturating_sub(1);
    std::array::from_fn(|quartile| {
        let index = (values.len() * quartile / 4).min(last);
        values.get(index).copied().unwrap_or(0)
    })
}

/// Whether files written for one configuration are right for another.
///
/// The metadata is not compared whole, as an identity column's high-water mark moves with every
/// append.
fn stores_rows_alike(old: &TableConfiguration, new: &TableConfiguration) -> bool {
    let stored_schema = |config: &TableConfiguration| {
        arrow_schema(&config.fields, ArrowForm::Stored(config.mapping))
    };
    old.metadata.id == new.metadata.id
        && old.protocol == new.protocol
        && old.partition_columns == new.partition_columns
        && old.is_iceberg_compatible() == new.is_iceberg_compatible()
        && old.row_tracking_columns() == new.row_tracking_columns()
        && stored_schema(old) == stored_schema(new)
}

/// A task's input file as it was read: the path as the log spells it, and the deletion vector.
#[derive(PartialEq, Eq, Hash)]
struct InputFileId {
    path: String,
    deletion_vector_id: String,
}

impl InputFileId {
    fn from_add(add: &Add) -> Self {
        Self {
            path: add.path.clone(),
            deletion_vector_id: unique_id(add.deletion_vector.as_deref()),
        }
    }
}

/// The live files with these paths, each with its current deletion vector.
async fn live_file_ids(
    snapshot: &Snapshot,
    paths: HashSet<String>,
) -> Result<HashSet<InputFileId>> {
    let ids = snapshot.map_file_batches(WithStats::No, move |batch, live| {
        let rows = live
            .set_indices()
            .filter(|&row| paths.contains(batch.paths().value(row)));
        let ids = rows.map(|row| InputFileId {
            path: batch.paths().value(row).to_owned(),
            deletion_vector_id: batch.deletion_vector_id(row),
        });
        Ok(ids.collect::<HashSet<_>>())
    });
    ids.try_concat().await
}
