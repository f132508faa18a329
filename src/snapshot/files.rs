//! A snapshot's live files: streamed in columns, and judged against predicates.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::Snapshot;
use crate::batch::rows::Rows;
use crate::error::Result;
use crate::expr::pruning::{PruneResult, PruningPredicate, PruningStatistics};
use crate::log::checkpoint::map_batches;
use crate::log::checksum::FileTotals;
use crate::log::file_batch::FileBatch;
use crate::protocol::actions::{Add, Remove};
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::table_config::TableConfiguration;

/// A batch of files as zones to judge.
pub struct FileStatistics<'a> {
    batch: &'a FileBatch,
    table: &'a TableConfiguration,
    partitions: Rows,
    pub use_stats: bool,
    /// For each of the judge's probes, where a bloom filter allows it.
    pub filters: Vec<Option<BooleanBuffer>>,
}

impl<'a> FileStatistics<'a> {
    pub fn new(
        batch: &'a FileBatch,
        live: &BooleanBuffer,
        table: &'a TableConfiguration,
        judge: &PruningPredicate,
    ) -> Result<Self> {
        let mut partitions = Rows::without_columns(batch.len());
        for column in judge
            .columns()
            .into_iter()
            .filter(|&column| table.is_partition(column))
        {
            partitions.set(column, batch.partition_values(table, column, live)?);
        }
        Ok(Self {
            batch,
            table,
            partitions,
            use_stats: true,
            filters: Vec::new(),
        })
    }
}

impl PruningStatistics for FileStatistics<'_> {
    fn constants(&self) -> &Rows {
        &self.partitions
    }

    fn bounds(&self, column: &ColumnPath) -> Option<ColumnStats> {
        (self.use_stats && !self.table.is_partition(column[0]))
            .then(|| self.batch.bounds(self.table, column))
    }

    fn may_contain(&self, probe: usize) -> Option<BooleanBuffer> {
        self.filters.get(probe)?.clone()
    }
}

/// Judges files that are not in a snapshot's columns.
pub fn prune_files<'a>(
    adds: impl Iterator<Item = &'a Add> + Clone,
    table: &TableConfiguration,
    judge: &PruningPredicate,
    filters: Vec<Option<BooleanBuffer>>,
) -> Result<PruneResult> {
    let batch = FileBatch::from_adds(adds)?;
    let zones = FileStatistics::new(&batch, &BooleanBuffer::new_set(batch.len()), table, judge)?;
    Ok(judge.prune(&FileStatistics { filters, ..zones }))
}

pub fn totals_of(batch: &FileBatch, files: &BooleanBuffer) -> FileTotals {
    files.set_indices().fold(FileTotals::default(), |sum, row| {
        sum.plus(FileTotals {
            files: 1,
            bytes: batch.bytes(row),
        })
    })
}

impl Snapshot {
    /// Runs `work` on each batch of files, with the mask of those that are live, in parallel and in order.
    ///
    /// Without `with_stats`, statistics may be left unread.
    pub(crate) fn map_files<T: Send + 'static>(
        &self,
        with_stats: bool,
        work: impl Fn(&FileBatch, &BooleanBuffer) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let snapshot = self.clone();
        let start = async move {
            let (replay, work) = (snapshot.replay().await?, Arc::new(work));
            let older = replay.checkpoint.as_ref().map(|contents| {
                let (replay, work) = (replay.clone(), work.clone());
                contents.map_files(
                    with_stats,
                    Arc::new(move |batch| work(&batch, &replay.survivors(&batch))),
                )
            });
            let newer = map_batches(
                &replay.added,
                Arc::new(move |batch| work(&batch, &BooleanBuffer::new_set(batch.len()))),
            );
            Ok::<_, crate::Error>(stream::iter(older).flatten().chain(newer))
        };
        stream::once(start).try_flatten().boxed()
    }

    /// Every live file, a batch at a time.
    pub(crate) fn adds(&self, with_stats: bool) -> BoxStream<'static, Result<Vec<Add>>> {
        self.map_files(with_stats, |batch, live| {
            Ok(live.set_indices().map(|row| batch.add(row)).collect())
        })
    }

    /// The removed files that the log still remembers, a batch at a time.
    pub(crate) fn tombstones(&self) -> BoxStream<'static, Result<Vec<Remove>>> {
        let snapshot = self.clone();
        let start = async move {
            let replay = snapshot.replay().await?;
            let (older, newer) = (
                replay.checkpoint.as_ref().map(|it| it.tombstones()),
                replay.tombstones.clone(),
            );
            let older = stream::iter(older).flatten().map_ok(move |mut tombstones| {
                tombstones.retain(|tombstone| replay.keeps(tombstone));
                tombstones
            });
            Ok::<_, crate::Error>(older.chain(stream::iter([Ok(newer)])))
        };
        stream::once(start).try_flatten().boxed()
    }

    /// The number and bytes of the live files, counted from the file list.
    pub(crate) async fn count_files(&self) -> Result<FileTotals> {
        let counts = self.map_files(false, |batch, live| Ok(totals_of(batch, live)));
        counts
            .try_fold(FileTotals::default(), async |sum, more| Ok(sum.plus(more)))
            .await
    }

    pub(crate) fn known_totals(&self) -> Option<FileTotals> {
        self.0.head.totals
    }

    /// The number and bytes of the live files, from the checksum files where they say.
    pub(crate) async fn totals(&self) -> Result<FileTotals> {
        match self.0.head.totals {
            Some(known) => Ok(known),
            None => self.count_files().await,
        }
    }
}
