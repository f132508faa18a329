//! Runs OPTIMIZE's tasks, and commits their results as they finish.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::time::Instant;

use super::OptimizeReport;
use super::plan::{AUTO_TARGET, OptimizeOptions, partition_of};
use super::task::{InProcess, RewriteTask, TaskContext, TaskRunner};
use crate::batch::metrics::FileCount;
use crate::error::{Error, ErrorKind, Result};
use crate::error::{HasWarnings, Warning, warning};
use crate::expr::builder::Expr;
use crate::ops::job::Job;
use crate::ops::maintenance::index::catch_up_indexes;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::actions::Add;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::deletion_vector::unique_id;
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::{CommitOutcome, PendingCommit, WriteStart};
use crate::write::layout::FileSizing;

/// Finished tasks are committed once they have waited this long, or cover this many bytes.
const COMMIT_AGE: Duration = Duration::from_secs(30);
const COMMIT_BYTES: u64 = 4 << 30;
/// After this many redos, the files that other writers have changed are left out, so that the rest gets done.
const FULL_REDOS: usize = 2;
/// Stored bytes grow about this much once decoded and queued for writing.
const EXPANSION: u64 = 32;

struct Finished {
    task: RewriteTask,
    adds: Vec<Add>,
    staging: Staging,
}

struct Run<'a> {
    job: &'a Job,
    goal: &'a OptimizeOptions,
    runner: Arc<dyn TaskRunner>,
    report: OptimizeReport,
    /// The partitions whose results another writer made void, and why.
    voided: HashSet<StringMap>,
    conflict: Option<Error>,
    /// The files that other writers changed under a task.
    changed: HashSet<String>,
    /// Files from partitions that took several compaction tasks, each of which may have left a small one.
    leftovers: HashSet<String>,
}

pub async fn optimize(
    job: &Job,
    goal: &OptimizeOptions,
    dry_run: bool,
    runner: Arc<dyn TaskRunner>,
) -> Result<OptimizeReport> {
    let snapshot = job.writable().await?;
    let tasks = goal.plan(&snapshot).await?;
    let report = OptimizeReport {
        version: snapshot.version(),
        dry_run,
        ..OptimizeReport::default()
    };
    if dry_run {
        return estimate(&snapshot, &tasks, report);
    }
    let mut run = Run::new(job, goal, runner, report);
    run.pass(snapshot, tasks).await?;
    let mut report = run_with_retries(job, Replanning { run, redos: 0 }).await?;
    match catch_up_indexes(job).await {
        Ok(files) => report.files_indexed = files,
        Err(error) => report.warn(warning!(
            Index,
            "the bloom index could not be brought up to date: {error}"
        )),
    }
    Ok(report)
}

/// The passes after the first, over the partitions that other writers changed and the small files that are left.
struct Replanning<'a> {
    run: Run<'a>,
    redos: usize,
}

impl Replanning<'_> {
    fn warn_of_busy_files(&mut self) {
        self.run.report.warn(warning!(
            FilesLeft,
            "some files were left as they are, because other writers kept changing them"
        ));
    }
}

impl Retryable for Replanning<'_> {
    type Report = OptimizeReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<OptimizeReport>> {
        loop {
            if let Some(conflict) = self.run.conflict.take() {
                self.redos += 1;
                if self.redos == FULL_REDOS + 1 {
                    self.warn_of_busy_files();
                }
                return Ok(Attempt::Conflicted(conflict));
            }
            let run = &mut self.run;
            let narrowed = if !run.voided.is_empty() {
                let busy = if self.redos > FULL_REDOS {
                    run.changed.clone()
                } else {
                    HashSet::new()
                };
                OptimizeOptions {
                    partitions: Some(std::mem::take(&mut run.voided)),
                    busy,
                    ..run.goal.clone()
                }
            } else if !run.leftovers.is_empty() {
                OptimizeOptions {
                    paths: Some(std::mem::take(&mut run.leftovers)),
                    ..run.goal.clone()
                }
            } else {
                return Ok(Attempt::Done(std::mem::take(&mut run.report)));
            };
            let snapshot = job.writable().await?;
            let tasks = narrowed.plan(&snapshot).await?;
            run.pass(snapshot, tasks).await?;
        }
    }

    fn give_up(&mut self, _: Error) -> Result<OptimizeReport> {
        if self.redos <= FULL_REDOS {
            self.warn_of_busy_files();
        }
        Ok(std::mem::take(&mut self.run.report))
    }
}

fn estimate(
    snapshot: &Snapshot,
    tasks: &[RewriteTask],
    mut report: OptimizeReport,
) -> Result<OptimizeReport> {
    for task in tasks {
        let (target_bytes, max_rows) = task.sizing.resolve(
            snapshot.config(),
            snapshot.storage().settings.memory.limit(),
        )?;
        let rows: u64 = task.files.iter().filter_map(|file| file.live_rows()).sum();
        report.removed.add(task.files.len() as u64, task.bytes());
        report.added.add(
            task.live_bytes()
                .div_ceil(target_bytes)
                .max(rows.div_ceil(max_rows)),
            task.live_bytes(),
        );
        report.rows_purged += task
            .files
            .iter()
            .map(|file| file.deleted_rows())
            .sum::<u64>();
    }
    Ok(report)
}

/// Compacts the partitions that a commit wrote to, where the table asks for that. Losing a race is no failure.
pub async fn auto_compact(job: &Job, committed: &Snapshot, adds: &[Add]) -> Result<Vec<Warning>> {
    let compact = async {
        let settings = committed.config().properties();
        let (true, Ok(_turn)) = (
            settings.auto_compact()? && !adds.is_empty(),
            job.handle.compacting.try_lock(),
        ) else {
            return Ok(Vec::new());
        };
        let sizing = FileSizing {
            target_bytes: settings.target_file_size()?.or(Some(AUTO_TARGET)),
            max_rows: None,
        };
        let goal = OptimizeOptions {
            sizing,
            is_automatic: true,
            partitions: Some(
                adds.iter()
                    .map(|add| partition_of(add, committed.config()))
                    .collect(),
            ),
            ..OptimizeOptions::default()
        };
        let (job, snapshot) = (
            Job {
                user_metadata: None,
                ..job.clone()
            },
            job.handle.known().unwrap_or_else(|| committed.clone()),
        );
        let mut run = Run::new(&job, &goal, Arc::new(InProcess), OptimizeReport::default());
        let tasks = goal.plan(&snapshot).await?;
        run.pass(snapshot, tasks)
            .await
            .map(|()| run.report.warning_details)
    };
    match compact.await {
        Err(error) if error.kind() == ErrorKind::Conflict => Ok(Vec::new()),
        done => done,
    }
}

impl<'a> Run<'a> {
    fn new(
        job: &'a Job,
        goal: &'a OptimizeOptions,
        runner: Arc<dyn TaskRunner>,
        report: OptimizeReport,
    ) -> Self {
        let (voided, changed, leftovers) = Default::default();
        Self {
            job,
            goal,
            runner,
            report,
            voided,
            conflict: None,
            changed,
            leftovers,
        }
    }

    async fn pass(&mut self, snapshot: Snapshot, tasks: Vec<RewriteTask>) -> Result<()> {
        let storage = self.job.storage().clone();
        let since = WriteStart::now(Some(&snapshot), storage.now());
        let mut compactions = HashMap::<StringMap, usize>::new();
        tasks
            .iter()
            .filter(|task| task.tag.is_none())
            .for_each(|task| {
                *compactions
                    .entry(partition_of(&task.files[0], snapshot.config()))
                    .or_default() += 1
            });

        // Small tasks run side by side; a large one has the budget, and uses every core, by itself.
        let (budget, remote) = (storage.settings.memory.limit(), self.runner.width());
        let progress = self.job.progress.stage(
            "rewriting",
            Unit::Bytes,
            Some(tasks.iter().map(RewriteTask::bytes).sum()),
        );
        let place = TaskContext {
            table: snapshot.config().clone(),
            clustering: snapshot.clustering(),
            staging: Staging::new(&storage),
            memory: budget,
            progress,
        };
        let (runner, least) = (
            self.runner.clone(),
            budget / remote.unwrap_or(storage.io_concurrency()).max(1),
        );
        let start = move |task: RewriteTask| {
            let memory = usize::try_from(task.bytes().saturating_mul(EXPANSION))
                .unwrap_or(budget)
                .clamp(least, budget);
            let place = TaskContext {
                staging: Staging::new(&storage),
                memory: if remote.is_some() { budget } else { memory },
                ..place.clone()
            };
            let (staging, running) = (place.staging.clone(), runner.run(task.clone(), place));
            let work = async move {
                Ok(Finished {
                    adds: staging.discard_on_error(running.await).await?,
                    task,
                    staging,
                })
            };
            Ok((if remote.is_some() { least } else { memory }, work))
        };
        let mut results = task::read_ahead(stream::iter(tasks).map(start), budget);
        let (mut waiting, mut last_commit) = (Vec::<Finished>::new(), Instant::now());
        loop {
            let next = results.try_next().await;
            let is_last = !matches!(next, Ok(Some(_)));
            let failure = next.map(|finished| waiting.extend(finished)).err();
            let is_due = last_commit.elapsed() >= COMMIT_AGE
                || waiting.iter().map(|it| it.task.bytes()).sum::<u64>() >= COMMIT_BYTES;
            // What finished before a failure is kept.
            if is_last || (is_due && remote.is_none()) {
                let spread = |it: &&Finished| {
                    compactions
                        .get(&partition_of(&it.task.files[0], snapshot.config()))
                        .is_some_and(|tasks| *tasks > 1)
                };
                self.leftovers.extend(
                    waiting
                        .iter()
                        .filter(spread)
                        .flat_map(|it| &it.adds)
                        .map(|add| add.path.clone()),
                );
                let job = self.job;
                let finished = std::mem::take(&mut waiting);
                run_with_retries(
                    job,
                    TaskCommit {
                        run: self,
                        planned: &snapshot,
                        since,
                        finished,
                        conflict: None,
                    },
                )
                .await?;
                last_commit = Instant::now();
            }
            if is_last {
                return failure.map_or(Ok(()), Err);
            }
        }
    }

    fn transaction(
        &self,
        read: &Snapshot,
        since: WriteStart,
        finished: &[Finished],
    ) -> (PendingCommit, FileCount, FileCount) {
        let mut txn = PendingCommit::on(read, "OPTIMIZE");
        let old = || {
            finished
                .iter()
                .flat_map(|it| &it.task.files)
                .map(AsRef::as_ref)
        };
        txn.actions.removes = old().map(|file: &Add| file.remove(0, false)).collect();
        txn.actions.adds = finished.iter().flat_map(|it| it.adds.clone()).collect();
        txn.since = Some(since);
        txn.parameter(
            "predicate",
            json!(self.goal.filters.iter().map(Expr::sql).collect::<Vec<_>>()),
        );
        txn.parameter("zOrderBy", json!(self.goal.zorder_by));
        txn.parameter("clusterBy", json!(read.clustering_columns()));
        txn.parameter("auto", self.goal.is_automatic);
        let (removed, added) = (FileCount::of(old()), FileCount::of(&txn.actions.adds));
        let mut sizes: Vec<_> = txn.actions.adds.iter().map(Add::bytes).collect();
        sizes.sort_unstable();
        let quartile = |nth: usize| {
            sizes
                .get((sizes.len() * nth / 4).min(sizes.len().saturating_sub(1)))
                .copied()
                .unwrap_or(0)
        };
        txn.metrics([
            ("numRemovedFiles", removed.files),
            ("numRemovedBytes", removed.bytes),
            ("numAddedFiles", added.files),
            ("numAddedBytes", added.bytes),
        ]);
        txn.metrics(
            [
                "minFileSize",
                "p25FileSize",
                "p50FileSize",
                "p75FileSize",
                "maxFileSize",
            ]
            .into_iter()
            .zip((0..).map(quartile)),
        );
        txn.metrics([(
            "numDeletionVectorsRemoved",
            old().filter(|file| file.deletion_vector.is_some()).count() as u64,
        )]);
        (txn, removed, added)
    }
}

/// Commits the tasks whose files are still as they read them, so that no deleted row comes back.
struct TaskCommit<'r, 'a> {
    run: &'r mut Run<'a>,
    planned: &'r Snapshot,
    since: WriteStart,
    finished: Vec<Finished>,
    /// Why the last attempt failed.
    conflict: Option<Error>,
}

impl Retryable for TaskCommit<'_, '_> {
    type Report = ();

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<()>> {
        self.finished
            .iter()
            .for_each(|task| staging.adopt(task.staging.release(|_| true)));
        let mut read = self.planned.clone();
        if let Some(conflict) = self.conflict.take() {
            read = job.writable().await?;
            self.void_changed_tasks(&read, conflict).await?;
        }
        if self.finished.is_empty() {
            return Ok(Attempt::Done(()));
        }
        let (txn, removed, added) = self.run.transaction(&read, self.since, &self.finished);
        let outcome = job.try_commit_files(txn, staging).await?;
        if let CommitOutcome::Conflict(conflict) = &outcome {
            self.conflict = Some(conflict.clone());
        }
        Ok(Attempt::of(outcome, |committed| {
            let report = &mut self.run.report;
            report.version = committed.snapshot.version();
            report.committed = true;
            report.removed.add(removed.files, removed.bytes);
            report.added.add(added.files, added.bytes);
            report.rows_purged += self
                .finished
                .iter()
                .flat_map(|it| &it.task.files)
                .map(|file| file.deleted_rows())
                .sum::<u64>();
            report.warn_all(committed.warnings);
        }))
    }
}

impl TaskCommit<'_, '_> {
    async fn void_changed_tasks(&mut self, latest: &Snapshot, conflict: Error) -> Result<()> {
        let live = live_states(latest, &self.finished).await?;
        let same_shape = writes_alike(self.planned, latest);
        let stands = |it: &Finished| {
            same_shape
                && it
                    .task
                    .files
                    .iter()
                    .all(|file| live.contains(&state_of(file)))
        };
        for lost in self.finished.extract_if(.., |it| !stands(it)) {
            let changed = lost
                .task
                .files
                .iter()
                .filter(|file| !live.contains(&state_of(file)));
            self.run
                .changed
                .extend(changed.map(|file| file.path.clone()));
            self.run
                .voided
                .insert(partition_of(&lost.task.files[0], self.planned.config()));
            self.run.conflict = Some(conflict.clone());
        }
        Ok(())
    }
}

/// Whether files written for one snapshot are right for another. Identity marks move with every append.
fn writes_alike(a: &Snapshot, b: &Snapshot) -> bool {
    let (a, b) = (a.config(), b.config());
    let columns =
        |table: &TableConfiguration| arrow_schema(&table.fields, ArrowForm::Stored(table.mapping));
    (
        &a.metadata.id,
        &a.protocol,
        &a.partition_columns,
        a.row_tracking_columns(),
    ) == (
        &b.metadata.id,
        &b.protocol,
        &b.partition_columns,
        b.row_tracking_columns(),
    ) && columns(a) == columns(b)
}

fn state_of(file: &Add) -> (String, String) {
    (
        file.path.clone(),
        unique_id(file.deletion_vector.as_deref()),
    )
}

/// Those of the tasks' files that are live, each with its current deletion vector.
async fn live_states(
    snapshot: &Snapshot,
    finished: &[Finished],
) -> Result<HashSet<(String, String)>> {
    let wanted: HashSet<String> = finished
        .iter()
        .flat_map(|it| &it.task.files)
        .map(|file| file.path.clone())
        .collect();
    let states = snapshot.map_files(false, move |batch, live| {
        let rows = live
            .set_indices()
            .filter(|&row| wanted.contains(batch.paths().value(row)));
        Ok(rows
            .map(|row| (batch.paths().value(row).to_owned(), batch.vector_id(row)))
            .collect::<HashSet<_>>())
    });
    states.try_concat().await
}
