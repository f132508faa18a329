//! Takes found rows out of their files: by deletion vector where the table allows, otherwise by rewriting.

use std::collections::HashMap;
use std::sync::Arc;

use futures::TryStreamExt;

use super::assign::Assignments;
use super::copy_on_write::Rewriter;
use super::sink::Written;
use crate::batch::metrics::FileCount;
use crate::error::{Context, Result};
use crate::ops::job::Job;
use crate::protocol::actions::{Actions, Add};
use crate::protocol::deletion_vector::{RowSet, VectorFile};
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_json;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::read::open_data_file;
use crate::scan::vectors;
use crate::storage::Storage;
use crate::storage::staging::Staging;

/// A task covers about this many stored bytes of rows. It is what a conflict on one of its files costs to redo.
const TASK_BYTES: u64 = 256 << 20;
const VECTOR_FILE_BYTES: usize = 16 << 20;

/// The rows to change in one file.
#[derive(Debug, Clone)]
pub struct FileChange {
    pub add: Arc<Add>,
    /// `None` for all of its live rows.
    pub rows: Option<Arc<RowSet>>,
}

impl FileChange {
    pub fn new(add: &Arc<Add>, rows: Arc<RowSet>) -> Self {
        Self {
            add: add.clone(),
            rows: Some(rows).filter(|rows| add.live_rows() != Some(rows.len())),
        }
    }
}

#[derive(Clone)]
pub struct Edit {
    /// `None` deletes the rows.
    pub assignments: Option<Arc<Assignments>>,
    pub records_changes: bool,
}

#[derive(Debug, Default)]
pub struct Applied {
    pub rows_changed: u64,
    pub rows_copied: u64,
    pub added: FileCount,
    pub removed: FileCount,
    pub vectors_added: u64,
    pub vectors_removed: u64,
    pub vectors_updated: u64,
}

struct FinishedTask {
    changes: Vec<FileChange>,
    records_changes: bool,
    written: Written,
}

/// Keeps what it has written, so that a redo rewrites only the files that another writer touched.
pub struct Applier {
    job: Job,
    rewriter: Rewriter,
    finished: Vec<FinishedTask>,
}

impl Applier {
    pub fn new(
        job: &Job,
        table: &Arc<TableConfiguration>,
        clustering: &[ColumnPath],
        staging: &Staging,
    ) -> Self {
        let rewriter = Rewriter {
            table: table.clone(),
            clustering: clustering.to_vec(),
            staging: staging.clone(),
        };
        Self {
            job: job.clone(),
            rewriter,
            finished: Vec::new(),
        }
    }

    /// Adds the actions that make these changes to `actions`.
    pub async fn apply(
        &mut self,
        changes: Vec<FileChange>,
        edit: Edit,
        actions: &mut Actions,
    ) -> Result<Applied> {
        let (storage, uses_vectors) = (
            self.job.storage().clone(),
            self.rewriter.table.writes_deletion_vectors(),
        );
        let (changes, counts) = with_row_counts(&storage, changes).await?;
        self.run_tasks(&changes, &edit).await?;

        let mut applied = Applied::default();
        let mut written_rows = 0;
        for FinishedTask { written, .. } in &self.finished {
            written
                .adds
                .iter()
                .for_each(|add| applied.added.add(1, add.bytes()));
            written_rows += written.rows;
            actions.adds.extend_from_slice(&written.adds);
            actions.cdcs.extend_from_slice(&written.cdcs);
        }
        let mut kept = Vec::new();
        for (FileChange { add, rows }, physical_rows) in changes.into_iter().zip(counts) {
            let had_vector = u64::from(add.deletion_vector.is_some());
            applied.rows_changed += rows
                .as_ref()
                .map_or(physical_rows.saturating_sub(add.deleted_rows()), |rows| {
                    rows.len()
                });
            applied.vectors_removed += had_vector;
            actions.removes.push(add.remove(0, true));
            match rows.filter(|_| uses_vectors) {
                Some(rows) => {
                    (applied.vectors_added, applied.vectors_updated) = (
                        applied.vectors_added + 1,
                        applied.vectors_updated + had_vector,
                    );
                    kept.push((add, rows, physical_rows));
                }
                None => applied.removed.add(1, add.bytes()),
            }
        }
        applied.rows_copied = written_rows.saturating_sub(if edit.assignments.is_some() {
            applied.rows_changed
        } else {
            0
        });
        actions.adds.extend(self.write_vectors(kept).await?);
        Ok(applied)
    }

    async fn run_tasks(&mut self, changes: &[FileChange], edit: &Edit) -> Result<()> {
        let uses_vectors = self.rewriter.table.writes_deletion_vectors();
        let copies_rows = |change: &FileChange| change.rows.is_some() && !uses_vectors;
        let needs_reading = |change: &&FileChange| {
            copies_rows(change) || edit.assignments.is_some() || edit.records_changes
        };
        let mut open: HashMap<&str, &FileChange> = changes
            .iter()
            .filter(needs_reading)
            .map(|it| (it.add.path.as_str(), it))
            .collect();
        self.finished.retain(|task| {
            // With vectors, a task that read only the changed rows stands whatever else was deleted around them.
            let stands = |old: &FileChange| {
                open.get(old.add.path.as_str()).is_some_and(|new| {
                    new.rows == old.rows
                        && (new.add.deletion_vector == old.add.deletion_vector
                            || (uses_vectors && new.rows.is_some()))
                })
            };
            let is_kept =
                task.records_changes == edit.records_changes && task.changes.iter().all(stands);
            task.changes
                .iter()
                .filter(|_| is_kept)
                .for_each(|old| _ = open.remove(old.add.path.as_str()));
            is_kept
        });
        let todo: Vec<_> = changes
            .iter()
            .filter(|change| open.contains_key(change.add.path.as_str()))
            .cloned()
            .collect();
        let stage = self.job.progress.stage(
            "rewriting",
            Unit::Bytes,
            Some(todo.iter().map(|change| change.add.bytes()).sum()),
        );
        let work = |change: &FileChange| match change
            .rows
            .as_ref()
            .zip(change.add.physical_rows())
            .filter(|_| uses_vectors)
        {
            Some((rows, of)) => (change.add.bytes() / of.max(1)).saturating_mul(rows.len()),
            None => change.add.bytes(),
        };
        let mut bytes = 0u64;
        let ends_task = |change: &FileChange| {
            bytes = bytes.saturating_add(work(change));
            bytes >= TASK_BYTES && std::mem::take(&mut bytes) > 0
        };
        let tasks: Vec<_> = todo.split_inclusive(ends_task).map(<[_]>::to_vec).collect();
        for changes in tasks {
            let written = self.rewriter.run(&changes, edit, &stage).await?;
            self.finished.push(FinishedTask {
                changes,
                records_changes: edit.records_changes,
                written,
            });
        }
        Ok(())
    }

    /// The files again, each with a vector of its earlier deletions and these.
    async fn write_vectors(&self, kept: Vec<(Arc<Add>, Arc<RowSet>, u64)>) -> Result<Vec<Add>> {
        let (storage, staging) = (self.job.storage(), &self.rewriter.staging);
        let combine = |(add, rows, physical_rows): (Arc<Add>, Arc<RowSet>, u64)| {
            let storage = storage.clone();
            async move {
                Ok((
                    vectors::load(&storage, add.deletion_vector.as_deref()).await? | rows.as_ref(),
                    add,
                    physical_rows,
                ))
            }
        };
        let mut combined = task::in_parallel(
            kept.into_iter().map(combine).collect(),
            storage.io_concurrency(),
        );
        let (mut file, mut adds, mut next) =
            (VectorFile::new(), Vec::new(), combined.try_next().await?);
        while let Some((rows, add, physical_rows)) = next {
            let (deletion_vector, stats) = (
                Some(Box::new(file.push(rows)?)),
                Some(stats_json::loosen(add.stats.as_deref(), physical_rows)),
            );
            adds.push(Add {
                deletion_vector,
                stats,
                data_change: true,
                ..add.as_ref().clone()
            });
            next = combined.try_next().await?;
            if next.is_none() || file.bytes.len() >= VECTOR_FILE_BYTES {
                let full = std::mem::replace(&mut file, VectorFile::new());
                staging
                    .create(&full.path())
                    .finish(full.bytes.into())
                    .await?;
            }
        }
        Ok(adds)
    }
}

/// A file's rows, deleted ones included: from the log, or else from its footer.
pub async fn physical_rows(storage: Arc<Storage>, add: Arc<Add>) -> Result<u64> {
    match add.physical_rows() {
        Some(rows) => Ok(rows),
        None => Ok(open_data_file(&storage, &add).await?.rows()),
    }
}

/// The changes with each file's physical row count, which may show that a change covers a whole file.
async fn with_row_counts(
    storage: &Arc<Storage>,
    mut changes: Vec<FileChange>,
) -> Result<(Vec<FileChange>, Vec<u64>)> {
    let mut counts: Vec<_> = changes
        .iter()
        .map(|change| change.add.physical_rows())
        .collect();
    let unknown: Vec<_> = (0..changes.len())
        .filter(|&at| counts[at].is_none())
        .collect();
    let count = |&at: &usize| {
        let (counting, is_whole) = (
            physical_rows(storage.clone(), changes[at].add.clone()),
            changes[at].rows.is_none(),
        );
        // A file that is lost can still be dropped.
        async move {
            if is_whole {
                counting.await.optional()
            } else {
                counting.await.map(Some)
            }
        }
    };
    let found: Vec<_> = task::in_parallel(
        unknown.iter().map(count).collect(),
        storage.io_concurrency(),
    )
    .try_collect()
    .await?;
    for (at, rows) in unknown.into_iter().zip(found) {
        let live = rows
            .unwrap_or(0)
            .saturating_sub(changes[at].add.deleted_rows());
        changes[at].rows.take_if(|changed| changed.len() == live);
        counts[at] = rows;
    }
    Ok((
        changes,
        counts.into_iter().map(|rows| rows.unwrap_or(0)).collect(),
    ))
}
