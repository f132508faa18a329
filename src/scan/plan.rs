//! Chooses the files that a predicate may match, from the log and the bloom filter index alone.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use futures::stream::{self, BoxStream, TryChunksError};
use futures::{StreamExt, TryStreamExt};

use crate::batch::metrics::{FileCount, MetricsRecorder};
use crate::error::{HasWarnings, Result};
use crate::expr::pruning::{PruneResult, PruningPredicate};
use crate::index::file_key_of;
use crate::index::lookup::BloomLookup;
use crate::log::file_batch::{FileBatch, WithStats};
use crate::protocol::actions::Add;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::snapshot::files::{FileStatistics, prune_files};
use crate::storage::Storage;

/// Candidates are looked up in the index this many at a time.
const INDEX_LOOKUP_FILES: usize = 1 << 16;

/// A file that may hold matching rows.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub struct CandidateFile {
    pub add: Arc<Add>,
    /// Whether every live row is known to match.
    #[serde(rename = "always")]
    pub all_rows_match: bool,
}

type CandidateBatches = BoxStream<'static, Result<Vec<CandidateFile>>>;

/// Lists the candidate files of one snapshot, in the log's order.
#[derive(Clone)]
pub struct ScanPlanner {
    pub snapshot: Snapshot,
    /// `None` for every file.
    pub predicate: Option<Arc<PruningPredicate>>,
    pub use_index: bool,
    /// Whether the candidates need their statistics even if the predicate does not.
    pub keep_stats: bool,
    pub metrics: MetricsRecorder,
}

impl ScanPlanner {
    pub fn new(snapshot: &Snapshot, predicate: Option<Arc<PruningPredicate>>) -> Self {
        Self {
            snapshot: snapshot.clone(),
            predicate,
            use_index: true,
            keep_stats: true,
            metrics: MetricsRecorder::default(),
        }
    }

    /// The candidates, one at a time.
    pub fn stream(&self) -> BoxStream<'static, Result<CandidateFile>> {
        flatten(self.batches())
    }

    pub async fn collect(&self) -> Result<Vec<CandidateFile>> {
        self.batches().try_concat().await
    }

    /// The candidates, a batch at a time. A batch may be empty.
    pub fn batches(&self) -> CandidateBatches {
        self.unanswered_batches(|_, _| false)
    }

    /// Like [`Self::batches`], but a file whose rows all match is first offered to
    /// `answer_from_log`, by its batch and row. If that returns true, the file need not be read,
    /// and is left out.
    pub fn unanswered_batches(
        &self,
        answer_from_log: impl Fn(&FileBatch, usize) -> bool + Send + Sync + 'static,
    ) -> CandidateBatches {
        let pruner = self.pruner();
        let recorder = self.metrics.clone();
        let mut batches = self
            .snapshot
            .map_file_batches(self.with_stats(), move |batch, live| {
                let pruned = match &pruner {
                    Some(pruner) => pruner.prune_by_log(batch, live)?,
                    None => PruneResult {
                        may_match: live.clone(),
                        always_matches: live.clone(),
                    },
                };
                let mut candidates = Vec::new();
                let mut answered = FileCount::default();
                for row in pruned.may_match.set_indices() {
                    let all_rows_match = pruned.always_matches.value(row);
                    if all_rows_match && answer_from_log(batch, row) {
                        answered.add(1, batch.bytes(row));
                        continue;
                    }
                    candidates.push(CandidateFile {
                        add: Arc::new(batch.add(row)),
                        all_rows_match,
                    });
                }
                recorder
                    .update(|metrics| metrics.counted_from_log.add(answered.files, answered.bytes));
                Ok(candidates)
            });
        if self.use_index
            && let Some(pruner) = self.pruner()
        {
            batches = pruner.prune_batches_by_index(batches);
        }
        let recorder = self.metrics.clone();
        batches
            .inspect_ok(move |candidates| {
                let selected = count(candidates);
                recorder.update(|metrics| metrics.selected.add(selected.files, selected.bytes));
            })
            .chain(stream::once(trace_plan(self.metrics.clone())))
            .boxed()
    }

    fn with_stats(&self) -> WithStats {
        let config = self.snapshot.config();
        let prunes_by_stats = self
            .predicate
            .as_ref()
            .is_some_and(|predicate| !reads_only_partition_columns(predicate, config));
        WithStats::if_needed(prunes_by_stats || self.keep_stats)
    }

    fn pruner(&self) -> Option<FilePruner> {
        Some(FilePruner {
            predicate: self.predicate.clone()?,
            storage: self.snapshot.storage().clone(),
            config: self.snapshot.config().clone(),
            metrics: self.metrics.clone(),
        })
    }
}

/// Prunes files by partition values, statistics and the index in turn, and counts what each skips.
#[derive(Clone)]
pub struct FilePruner {
    pub storage: Arc<Storage>,
    pub config: Arc<TableConfiguration>,
    pub predicate: Arc<PruningPredicate>,
    pub metrics: MetricsRecorder,
}

impl FilePruner {
    /// Prunes the `live` files by partition values, and then by statistics if any are left.
    pub fn prune_by_log(&self, batch: &FileBatch, live: &BooleanBuffer) -> Result<PruneResult> {
        let mut statistics = FileStatistics::new(batch, live, &self.config, &self.predicate)?;
        statistics.uses_column_stats = false;
        let in_partitions = live & &self.predicate.prune(&statistics).may_match;
        statistics.uses_column_stats = in_partitions.count_set_bits() > 0;
        let by_stats = self.predicate.prune(&statistics);
        let may_match = &in_partitions & &by_stats.may_match;

        let skipped_by_partition = batch.totals(&(live ^ &in_partitions));
        let skipped_by_stats = batch.totals(&(&in_partitions ^ &may_match));
        self.metrics.update(|metrics| {
            metrics
                .skipped_by_partition
                .add(skipped_by_partition.files, skipped_by_partition.bytes);
            metrics
                .skipped_by_statistics
                .add(skipped_by_stats.files, skipped_by_stats.bytes);
        });
        Ok(PruneResult {
            always_matches: &by_stats.always_matches & &may_match,
            may_match,
        })
    }

    /// `None` if no bloom filter index can help the predicate.
    pub fn index_lookup(&self) -> Option<BloomLookup> {
        if !self.storage.settings.uses_bloom_filters {
            return None;
        }
        BloomLookup::new(&self.storage, &self.config, &self.predicate)
    }

    /// The `files` that the index does not rule out.
    pub async fn prune_by_index(
        &self,
        lookup: &mut BloomLookup,
        files: Vec<CandidateFile>,
    ) -> Result<Vec<CandidateFile>> {
        let keys: Vec<_> = files
            .iter()
            .map(|file| file_key_of(&self.storage.root, &file.add))
            .collect();
        let bloom_matches = lookup.may_contain(&keys).await;
        let pruner = self.clone();
        let kept = task::blocking(move || pruner.apply_bloom_matches(files, bloom_matches)).await?;
        // The lookup holds all its warnings so far, so they replace those of earlier batches.
        self.metrics.update(|metrics| {
            metrics.take_warnings();
            metrics.warn_all(lookup.warnings.clone());
        });
        Ok(kept)
    }

    /// Blocks.
    fn apply_bloom_matches(
        &self,
        files: Vec<CandidateFile>,
        bloom_matches: Vec<Option<BooleanBuffer>>,
    ) -> Result<Vec<CandidateFile>> {
        let adds = files.iter().map(|file| file.add.as_ref());
        let pruned = prune_files(adds, &self.config, &self.predicate, bloom_matches)?;
        let mut kept = Vec::new();
        let mut skipped = FileCount::default();
        for (index, file) in files.into_iter().enumerate() {
            if pruned.may_match.value(index) {
                kept.push(file);
            } else {
                skipped.add(1, file.add.bytes());
            }
        }
        self.metrics
            .update(|metrics| metrics.skipped_by_index.add(skipped.files, skipped.bytes));
        Ok(kept)
    }

    fn prune_batches_by_index(self, batches: CandidateBatches) -> CandidateBatches {
        let Some(lookup) = self.index_lookup() else {
            return batches;
        };
        // Each lookup costs requests, so candidates are regrouped into few large batches.
        let batches: CandidateBatches = flatten(batches)
            .try_chunks(INDEX_LOOKUP_FILES)
            .map_err(|TryChunksError(_, error)| error)
            .boxed();
        stream::try_unfold(
            (self, lookup, batches),
            |(pruner, mut lookup, mut batches)| async move {
                let Some(files) = batches.try_next().await? else {
                    return Ok(None);
                };
                let kept = pruner.prune_by_index(&mut lookup, files).await?;
                Ok(Some((kept, (pruner, lookup, batches))))
            },
        )
        .boxed()
    }
}

/// An empty last batch, which says how the files were pruned.
async fn trace_plan(recorder: MetricsRecorder) -> Result<Vec<CandidateFile>> {
    let metrics = recorder.get();
    tracing::debug!(
        by_partition = metrics.skipped_by_partition.files,
        by_statistics = metrics.skipped_by_statistics.files,
        by_index = metrics.skipped_by_index.files,
        selected = metrics.selected.files,
        "pruned files"
    );
    Ok(Vec::new())
}

fn count(candidates: &[CandidateFile]) -> FileCount {
    FileCount::from_adds(candidates.iter().map(|file| file.add.as_ref()))
}

/// The items of each batch in turn.
pub fn flatten<T: Send + 'static>(
    batches: BoxStream<'static, Result<Vec<T>>>,
) -> BoxStream<'static, Result<T>> {
    batches
        .map_ok(|batch| stream::iter(batch).map(Ok))
        .try_flatten()
        .boxed()
}

/// Whether partition values alone decide the predicate.
pub fn reads_only_partition_columns(
    predicate: &PruningPredicate,
    config: &TableConfiguration,
) -> bool {
    predicate
        .predicate()
        .reads_only(&|column| config.is_partition(column))
}
