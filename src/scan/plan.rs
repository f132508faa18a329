//! Chooses the files that a predicate may match, from the log and the index alone.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::batch::metrics::{FileCount, MetricsRecorder};
use crate::error::HasWarnings;
use crate::error::Result;
use crate::expr::pruning::{PruneResult, PruningPredicate};
use crate::index::key_of;
use crate::index::lookup::Lookup;
use crate::log::file_batch::FileBatch;
use crate::protocol::actions::Add;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::snapshot::files::{FileStatistics, prune_files, totals_of};
use crate::storage::Storage;

/// Candidates are put to the index this many at a time.
const LOOKUP_FILES: usize = 1 << 16;

#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub struct Candidate {
    pub add: Arc<Add>,
    /// Whether every live row is known to match.
    pub always: bool,
}

#[derive(Clone)]
pub struct Planner {
    pub snapshot: Snapshot,
    pub judge: Option<Arc<PruningPredicate>>,
    pub use_index: bool,
    /// Whether the candidates need their statistics even if the judge does not.
    pub keep_stats: bool,
    pub counters: MetricsRecorder,
}

/// Judges files level by level, and counts what each level skips.
#[derive(Clone)]
pub struct FilePruner {
    pub storage: Arc<Storage>,
    pub table: Arc<TableConfiguration>,
    pub judge: Arc<PruningPredicate>,
    pub counters: MetricsRecorder,
}

impl FilePruner {
    /// By partition values, then by statistics.
    pub fn by_log(&self, batch: &FileBatch, live: &BooleanBuffer) -> Result<PruneResult> {
        let mut zones = FileStatistics::new(batch, live, &self.table, &self.judge)?;
        zones.use_stats = false;
        let in_partition = live & &self.judge.prune(&zones).maybe;
        zones.use_stats = in_partition.count_set_bits() > 0;
        let prune = self.judge.prune(&zones);
        let maybe = &in_partition & &prune.maybe;
        let [by_partition, by_stats] =
            [live ^ &in_partition, &in_partition ^ &maybe].map(|files| totals_of(batch, &files));
        self.counters.update(|metrics| {
            metrics
                .skipped_by_partition
                .add(by_partition.files, by_partition.bytes);
            metrics
                .skipped_by_statistics
                .add(by_stats.files, by_stats.bytes);
        });
        Ok(PruneResult {
            always: &prune.always & &maybe,
            maybe,
        })
    }

    pub fn lookup(&self) -> Option<Lookup> {
        Lookup::new(&self.storage, &self.table, &self.judge)
    }

    pub async fn by_index(
        &self,
        lookup: &mut Lookup,
        files: Vec<Candidate>,
    ) -> Result<Vec<Candidate>> {
        let keys: Vec<_> = files
            .iter()
            .map(|it| key_of(&self.storage.root, &it.add))
            .collect();
        let (filters, sieve) = (lookup.check(&keys).await, self.clone());
        let (kept, skipped) = task::blocking(move || {
            let prune = prune_files(
                files.iter().map(|it| it.add.as_ref()),
                &sieve.table,
                &sieve.judge,
                filters,
            )?;
            let mut maybe = prune.maybe.iter();
            Ok(files
                .into_iter()
                .partition::<Vec<_>, _>(|_| maybe.next() != Some(false)))
        })
        .await?;
        let skipped = FileCount::of(skipped.iter().map(|it| it.add.as_ref()));
        self.counters.update(|metrics| {
            metrics.skipped_by_index.add(skipped.files, skipped.bytes);
            metrics.take_warnings();
            metrics.warn_all(lookup.warnings.clone());
        });
        Ok(kept)
    }

    fn through_index(self, batches: Runs) -> Runs {
        let Some(lookup) = self.lookup() else {
            return batches;
        };
        let runs = flatten(batches)
            .try_chunks(LOOKUP_FILES)
            .map_err(|stopped| stopped.1);
        let step = |(mut runs, mut lookup, sieve): (Runs, Lookup, Self)| async move {
            let Some(run) = runs.try_next().await? else {
                return Ok(None);
            };
            Ok(Some((
                sieve.by_index(&mut lookup, run).await?,
                (runs, lookup, sieve),
            )))
        };
        stream::try_unfold((runs.boxed(), lookup, self), step).boxed()
    }
}

type Runs = BoxStream<'static, Result<Vec<Candidate>>>;

impl Planner {
    pub fn new(snapshot: &Snapshot, judge: Option<Arc<PruningPredicate>>) -> Self {
        Self {
            snapshot: snapshot.clone(),
            judge,
            use_index: true,
            keep_stats: true,
            counters: MetricsRecorder::default(),
        }
    }

    /// The candidates, in the log's order, a batch at a time. `settle` may deal with a file that always matches.
    pub fn batches(
        &self,
        settle: impl Fn(&FileBatch, usize) -> bool + Send + Sync + 'static,
    ) -> Runs {
        let (storage, table) = (self.snapshot.storage(), self.snapshot.config());
        let needs_stats = self
            .judge
            .as_ref()
            .is_some_and(|judge| !only_partitions(judge, table));
        let counters = self.counters.clone();
        let sieve = self.judge.clone().map(|judge| FilePruner {
            storage: storage.clone(),
            table: table.clone(),
            judge,
            counters: counters.clone(),
        });
        let indexed = sieve.clone().filter(|_| self.use_index);
        let batches =
            self.snapshot
                .map_files(needs_stats || self.keep_stats, move |batch, live| {
                    let PruneResult { maybe, always } = match &sieve {
                        Some(sieve) => sieve.by_log(batch, live)?,
                        None => PruneResult {
                            maybe: live.clone(),
                            always: live.clone(),
                        },
                    };
                    let open = maybe
                        .set_indices()
                        .filter(|&row| !(always.value(row) && settle(batch, row)));
                    Ok(open
                        .map(|row| Candidate {
                            add: Arc::new(batch.add(row)),
                            always: always.value(row),
                        })
                        .collect::<Vec<_>>())
                });
        let count = move |batch: &Vec<Candidate>| {
            let selected = FileCount::of(batch.iter().map(|it| it.add.as_ref()));
            counters.update(|metrics| metrics.selected.add(selected.files, selected.bytes));
        };
        indexed
            .into_iter()
            .fold(batches, |batches, sieve| sieve.through_index(batches))
            .inspect_ok(count)
            .boxed()
    }

    pub fn stream(&self) -> BoxStream<'static, Result<Candidate>> {
        flatten(self.batches(|_, _| false))
    }

    pub async fn collect(&self) -> Result<Vec<Candidate>> {
        self.batches(|_, _| false).try_concat().await
    }
}

pub fn flatten<T: Send + 'static>(
    batches: BoxStream<'static, Result<Vec<T>>>,
) -> BoxStream<'static, Result<T>> {
    batches
        .map_ok(|batch| stream::iter(batch).map(Ok))
        .try_flatten()
        .boxed()
}

pub fn only_partitions(judge: &PruningPredicate, table: &TableConfiguration) -> bool {
    judge
        .predicate()
        .reads_only(&|column| table.is_partition(column))
}
