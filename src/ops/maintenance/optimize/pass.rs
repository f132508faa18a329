//! One pass of OPTIMIZE: runs a plan's tasks within the memory budget, and commits their results as
//! they finish.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::time::Instant;

use super::OptimizeReport;
use super::commit::{FinishedRewrite, OptimizeState, RewriteCommit};
use super::plan::OptimizeOptions;
use super::task::{RewriteTask, TaskContext, TaskRunner};
use crate::error::Result;
use crate::ops::job::Job;
use crate::ops::retry::run_with_retries;
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::WriteStart;

/// Finished tasks are committed once this long has passed since the last commit, or they cover this
/// many bytes.
const COMMIT_INTERVAL: Duration = Duration::from_secs(30);
const COMMIT_BYTES: u64 = 4 << 30;
/// Stored bytes grow about this much once decoded and queued for writing.
const MEMORY_PER_STORED_BYTE: u64 = 32;

/// One OPTIMIZE, across its passes.
pub struct OptimizeRun<'a> {
    job: &'a Job,
    pub options: &'a OptimizeOptions,
    runner: Arc<dyn TaskRunner>,
    pub state: OptimizeState,
}

/// What the commits of one pass share.
struct PassContext {
    /// The version that the tasks were planned on.
    snapshot: Snapshot,
    write_start: WriteStart,
    /// Partitions with several compaction tasks, each of which may leave a small file.
    split_partitions: HashSet<StringMap>,
}

impl<'a> OptimizeRun<'a> {
    pub fn new(
        job: &'a Job,
        options: &'a OptimizeOptions,
        runner: Arc<dyn TaskRunner>,
        report: OptimizeReport,
    ) -> Self {
        Self {
            job,
            options,
            runner,
            state: OptimizeState {
                report,
                ..OptimizeState::default()
            },
        }
    }

    /// Runs and commits `tasks`, which were planned on `snapshot`. Notes in `state` what needs
    /// another pass.
    pub async fn pass(&mut self, snapshot: Snapshot, tasks: Vec<RewriteTask>) -> Result<()> {
        let storage = self.job.storage();
        let pass = PassContext {
            write_start: WriteStart::now(Some(&snapshot), storage.now()),
            split_partitions: split_partitions(&tasks, snapshot.config()),
            snapshot,
        };
        // Remote tasks use their executors' memory, not ours.
        let is_in_process = self.runner.remote_concurrency().is_none();
        let memory = &storage.settings.memory;
        let reservation = is_in_process.then(|| memory.reserve_all());
        let budget = match &reservation {
            Some(reservation) => reservation.bytes(),
            None => memory.limit(),
        };

        let mut results = self.start_tasks(&pass.snapshot, tasks, budget);
        let mut uncommitted = Vec::new();
        let mut last_commit = Instant::now();
        let outcome = loop {
            match results.try_next().await {
                Ok(Some(finished)) => uncommitted.push(finished),
                Ok(None) => break Ok(()),
                Err(error) => break Err(error),
            }
            if is_in_process && is_commit_due(&uncommitted, last_commit) {
                self.commit(&pass, mem::take(&mut uncommitted)).await?;
                last_commit = Instant::now();
            }
        };
        // What finished before a failure is committed too.
        self.commit(&pass, uncommitted).await?;
        outcome
    }

    /// Yields the tasks' results in order.
    ///
    /// Small tasks run side by side. A large one has the whole budget, and uses every core, by
    /// itself.
    fn start_tasks(
        &self,
        snapshot: &Snapshot,
        tasks: Vec<RewriteTask>,
        budget: usize,
    ) -> BoxStream<'static, Result<FinishedRewrite>> {
        let storage = self.job.storage().clone();
        let config = snapshot.config().clone();
        let clustering = snapshot.clustering();
        let runner = self.runner.clone();
        let total_bytes = tasks.iter().map(RewriteTask::bytes).sum();
        let progress = self
            .job
            .progress
            .stage("rewriting", Unit::Bytes, Some(total_bytes));
        let remote_concurrency = runner.remote_concurrency();
        let max_concurrency = remote_concurrency.unwrap_or(storage.io_concurrency());
        let min_weight = budget / max_concurrency.max(1);
        let is_remote = remote_concurrency.is_some();

        let weighted_tasks = stream::iter(tasks).map(move |task| {
            let weight = if is_remote {
                min_weight
            } else {
                usize::try_from(task.bytes().saturating_mul(MEMORY_PER_STORED_BYTE))
                    .unwrap_or(budget)
                    .clamp(min_weight, budget)
            };
            let context = TaskContext {
                config: config.clone(),
                clustering: clustering.clone(),
                staging: Staging::new(&storage),
                memory: if is_remote { budget } else { weight },
                progress: progress.clone(),
            };
            Ok((weight, run_task(runner.clone(), task, context)))
        });
        task::read_ahead(weighted_tasks, budget)
    }

    async fn commit(&mut self, pass: &PassContext, finished: Vec<FinishedRewrite>) -> Result<()> {
        for rewrite in &finished {
            let partition = rewrite.task.partition(pass.snapshot.config());
            if pass.split_partitions.contains(&partition) {
                let new_paths = rewrite.adds.iter().map(|add| add.path.clone());
                self.state.paths_to_repack.extend(new_paths);
            }
        }
        let commit = RewriteCommit {
            options: self.options,
            state: &mut self.state,
            planned_on: &pass.snapshot,
            write_start: pass.write_start,
            finished,
            last_conflict: None,
        };
        run_with_retries(self.job, commit).await
    }
}

async fn run_task(
    runner: Arc<dyn TaskRunner>,
    task: RewriteTask,
    context: TaskContext,
) -> Result<FinishedRewrite> {
    let staging = context.staging.clone();
    let result = runner.run(task.clone(), context).await;
    Ok(FinishedRewrite {
        adds: staging.discard_on_error(result).await?,
        task,
        staging,
    })
}

fn is_commit_due(uncommitted: &[FinishedRewrite], last_commit: Instant) -> bool {
    let bytes: u64 = uncommitted.iter().map(|rewrite| rewrite.task.bytes()).sum();
    last_commit.elapsed() >= COMMIT_INTERVAL || bytes >= COMMIT_BYTES
}

fn split_partitions(tasks: &[RewriteTask], config: &TableConfiguration) -> HashSet<StringMap> {
    let mut compactions = HashMap::<StringMap, usize>::new();
    for task in tasks.iter().filter(|task| task.tag.is_none()) {
        *compactions.entry(task.partition(config)).or_default() += 1;
    }
    compactions.retain(|_, count| *count > 1);
    compactions.into_keys().collect()
}
