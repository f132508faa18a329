//! Chooses the files that a predicate may match, from the log and the index alone.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::metrics::{Counters, FileCount};
use crate::error::Result;
use crate::expr::judge::{Judge, Verdicts};
use crate::index::key_of;
use crate::index::lookup::Lookup;
use crate::log::file_batch::FileBatch;
use crate::protocol::actions::Add;
use crate::protocol::definition::Definition;
use crate::snapshot::Snapshot;
use crate::snapshot::files::{FileZones, judge_files, totals_of};
use crate::task;

/// Candidates are put to the index this many at a time.
const LOOKUP_FILES: usize = 1 << 16;

#[derive(Debug, Clone)]
pub struct Candidate {
    pub add: Arc<Add>,
    /// Whether every live row is known to match.
    pub always: bool,
}

#[derive(Clone)]
pub struct Planner {
    pub snapshot: Snapshot,
    pub judge: Option<Arc<Judge>>,
    pub use_index: bool,
    /// Whether the candidates need their statistics even if the judge does not.
    pub keep_stats: bool,
    pub counters: Counters,
}

impl Planner {
    pub fn new(snapshot: &Snapshot, judge: Option<Arc<Judge>>) -> Self {
        Self { snapshot: snapshot.clone(), judge, use_index: true, keep_stats: true, counters: Counters::default() }
    }

    fn judge_batch(&self, batch: &FileBatch, live: &BooleanBuffer) -> Result<Verdicts> {
        let Some(judge) = &self.judge else { return Ok(Verdicts { maybe: live.clone(), always: live.clone() }) };
        let table = self.snapshot.definition();
        let mut zones = FileZones::new(batch, live, table, judge)?;
        zones.use_stats = false;
        let in_partition = live & &judge.verdicts(&zones).maybe;
        zones.use_stats = in_partition.count_set_bits() > 0;
        let verdicts = judge.verdicts(&zones);
        let maybe = &in_partition & &verdicts.maybe;
        let [by_partition, by_stats] =
            [live ^ &in_partition, &in_partition ^ &maybe].map(|files| totals_of(batch, &files));
        self.counters.update(|metrics| {
            metrics.skipped_by_partition.add(by_partition.files, by_partition.bytes);
            metrics.skipped_by_statistics.add(by_stats.files, by_stats.bytes);
        });
        Ok(Verdicts { always: &verdicts.always & &maybe, maybe })
    }

    /// The candidates, in the log's order, a batch at a time. `settle` may deal with a file that always matches.
    pub fn batches(
        &self,
        settle: impl Fn(&FileBatch, usize) -> bool + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<Vec<Candidate>>> {
        let (planner, table) = (self.clone(), self.snapshot.definition());
        let needs_stats = self.judge.as_ref().is_some_and(|judge| !only_partitions(judge, table));
        let batches = self.snapshot.map_files(needs_stats || self.keep_stats, move |batch, live| {
            let Verdicts { maybe, always } = planner.judge_batch(batch, live)?;
            let open = maybe.set_indices().filter(|&row| !(always.value(row) && settle(batch, row)));
            Ok(open
                .map(|row| Candidate { add: Arc::new(batch.add(row)), always: always.value(row) })
                .collect::<Vec<_>>())
        });
        let index = self
            .judge
            .as_ref()
            .filter(|_| self.use_index)
            .and_then(|judge| Some((judge.clone(), Lookup::new(self.snapshot.storage(), table, judge)?)));
        let batches = match index {
            Some((judge, lookup)) => self.clone().through_index(batches, judge, lookup),
            None => batches,
        };
        let counters = self.counters.clone();
        let count = move |batch: &Vec<Candidate>| {
            let selected = FileCount::of(batch.iter().map(|it| it.add.as_ref()));
            counters.update(|metrics| metrics.selected.add(selected.files, selected.bytes));
        };
        batches.inspect_ok(count).boxed()
    }

    fn through_index(
        self,
        batches: BoxStream<'static, Result<Vec<Candidate>>>,
        judge: Arc<Judge>,
        lookup: Lookup,
    ) -> BoxStream<'static, Result<Vec<Candidate>>> {
        let runs = flatten(batches).try_chunks(LOOKUP_FILES).map_err(|stopped| stopped.1);
        let step = |(mut runs, mut lookup, planner, judge): (
            BoxStream<'static, Result<Vec<Candidate>>>,
            Lookup,
            Self,
            Arc<Judge>,
        )| async move {
            let Some(run) = runs.try_next().await? else { return Ok(None) };
            let keys: Vec<_> = run.iter().map(|it| key_of(&planner.snapshot.storage().root, &it.add)).collect();
            let (filters, table, again) =
                (lookup.check(&keys).await, planner.snapshot.definition().clone(), judge.clone());
            let (kept, skipped) = task::blocking(move || {
                let verdicts = judge_files(run.iter().map(|it| it.add.as_ref()), &table, &again, filters)?;
                let mut maybe = verdicts.maybe.iter();
                Ok(run.into_iter().partition::<Vec<_>, _>(|_| maybe.next() != Some(false)))
            })
            .await?;
            let skipped = FileCount::of(skipped.iter().map(|it| it.add.as_ref()));
            planner.counters.update(|metrics| {
                metrics.skipped_by_index.add(skipped.files, skipped.bytes);
                metrics.warnings.clone_from(&lookup.warnings);
            });
            Ok(Some((kept, (runs, lookup, planner, judge))))
        };
        stream::try_unfold((runs.boxed(), lookup, self, judge), step).boxed()
    }

    pub fn stream(&self) -> BoxStream<'static, Result<Candidate>> {
        flatten(self.batches(|_, _| false))
    }

    pub async fn collect(&self) -> Result<Vec<Candidate>> {
        self.batches(|_, _| false).try_concat().await
    }
}

pub fn flatten<T: Send + 'static>(batches: BoxStream<'static, Result<Vec<T>>>) -> BoxStream<'static, Result<T>> {
    batches.map_ok(|batch| stream::iter(batch).map(Ok)).try_flatten().boxed()
}

pub fn only_partitions(judge: &Judge, table: &Definition) -> bool {
    judge.predicate().reads_only(&|column| table.is_partition(column))
}
