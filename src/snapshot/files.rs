//! A snapshot's live files and tombstones, streamed a batch at a time, and the statistics by which
//! files are pruned.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt, TryStreamExt};

use super::Snapshot;
use super::replay::LogReplay;
use crate::batch::rows::Rows;
use crate::error::Result;
use crate::expr::pruning::{PruneResult, PruningPredicate, PruningStatistics};
use crate::log::checkpoint::map_batches;
use crate::log::file_batch::{FileBatch, WithStats};
use crate::protocol::actions::{Add, Remove};
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::table_config::TableConfiguration;

/// What the log knows of a batch of files, for pruning.
pub struct FileStatistics<'a> {
    batch: &'a FileBatch,
    config: &'a TableConfiguration,
    partition_values: Rows,
    /// Without them, only partition values prune, and no statistics JSON is parsed.
    pub uses_column_stats: bool,
    /// For each of the predicate's probes, the files that a bloom filter index allows.
    bloom_matches: Vec<Option<BooleanBuffer>>,
}

impl<'a> FileStatistics<'a> {
    /// Parses the partition values of the `live` files that `predicate` refers to.
    pub fn new(
        batch: &'a FileBatch,
        live: &BooleanBuffer,
        config: &'a TableConfiguration,
        predicate: &PruningPredicate,
    ) -> Result<Self> {
        let mut partition_values = Rows::without_columns(batch.len());
        for column in predicate.columns() {
            if config.is_partition(column) {
                partition_values.set(column, batch.partition_values(config, column, live)?);
            }
        }
        Ok(Self {
            batch,
            config,
            partition_values,
            uses_column_stats: true,
            bloom_matches: Vec::new(),
        })
    }
}

impl PruningStatistics for FileStatistics<'_> {
    fn constant_columns(&self) -> &Rows {
        &self.partition_values
    }

    fn column_stats(&self, column: &ColumnPath) -> Option<ColumnStats> {
        if !self.uses_column_stats || self.config.is_partition(column[0]) {
            return None;
        }
        Some(self.batch.column_stats(self.config, column))
    }

    fn may_contain(&self, probe: usize) -> Option<BooleanBuffer> {
        self.bloom_matches.get(probe)?.clone()
    }
}

/// Prunes files that are not in a [`FileBatch`] yet. `bloom_matches` has an entry for each probe,
/// or is empty.
pub fn prune_files<'a>(
    adds: impl Iterator<Item = &'a Add> + Clone,
    config: &TableConfiguration,
    predicate: &PruningPredicate,
    bloom_matches: Vec<Option<BooleanBuffer>>,
) -> Result<PruneResult> {
    let batch = FileBatch::from_adds(adds)?;
    let all = BooleanBuffer::new_set(batch.len());
    let mut statistics = FileStatistics::new(&batch, &all, config, predicate)?;
    statistics.bloom_matches = bloom_matches;
    Ok(predicate.prune(&statistics))
}

impl Snapshot {
    /// Runs `work` in parallel on each batch of files, with the mask of those that are live.
    /// Results come in order.
    pub(crate) fn map_file_batches<T: Send + 'static>(
        &self,
        with_stats: WithStats,
        work: impl Fn(&FileBatch, &BooleanBuffer) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let work = Arc::new(work);
        self.stream_from_replay(move |replay| {
            let from_checkpoint = match &replay.checkpoint {
                Some(contents) => {
                    let replay = replay.clone();
                    let work = work.clone();
                    contents.map_file_batches(
                        with_stats,
                        Arc::new(move |batch| work(&batch, &replay.live_mask(&batch))),
                    )
                }
                None => stream::empty().boxed(),
            };
            let from_commits = map_batches(
                &replay.added,
                Arc::new(move |batch| work(&batch, &BooleanBuffer::new_set(batch.len()))),
            );
            from_checkpoint.chain(from_commits).boxed()
        })
    }

    /// Every live file, a batch at a time.
    pub(crate) fn live_adds(&self, with_stats: WithStats) -> BoxStream<'static, Result<Vec<Add>>> {
        self.map_file_batches(with_stats, |batch, live| {
            Ok(live.set_indices().map(|row| batch.add(row)).collect())
        })
    }

    /// The removed files that the log still remembers, a batch at a time.
    pub(crate) fn tombstones(&self) -> BoxStream<'static, Result<Vec<Remove>>> {
        self.stream_from_replay(|replay| {
            let from_commits = stream::iter([Ok(replay.tombstones.clone())]);
            let Some(contents) = &replay.checkpoint else {
                return from_commits.boxed();
            };
            let from_checkpoint = contents.tombstones().map_ok(move |mut tombstones| {
                tombstones.retain(|tombstone| replay.keeps_tombstone(tombstone));
                tombstones
            });
            from_checkpoint.chain(from_commits).boxed()
        })
    }

    /// A stream that replays the log when it is first polled, and then yields what `open` makes of
    /// that.
    fn stream_from_replay<T: Send + 'static>(
        &self,
        open: impl FnOnce(Arc<LogReplay>) -> BoxStream<'static, Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let snapshot = self.clone();
        let opening = async move { snapshot.replay().await.map(open) };
        opening.try_flatten_stream().boxed()
    }
}
