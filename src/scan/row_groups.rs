//! Chooses the row groups of an open file, and the rows within them, that may be wanted.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use futures::future;

use super::deletion_vectors;
use super::pages::prune_pages;
use super::scan_file::ScanFile;
use crate::batch::metrics::MetricsRecorder;
use crate::batch::rows::Rows;
use crate::error::Result;
use crate::expr::pruning::{BloomProbe, PruneResult, PruningPredicate, PruningStatistics};
use crate::parquet::bloom;
use crate::protocol::deletion_vector::RowSet;
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::ColumnStats;
use crate::runtime::progress::ProgressStage;
use crate::runtime::task;

/// A row group that is to be read, at least in part.
pub struct SelectedRowGroup {
    pub file: Arc<ScanFile>,
    pub index: usize,
    /// The position in the file of its first row.
    pub first_row: u64,
    /// The rows to read; `None` for all.
    pub rows: Option<BooleanBuffer>,
    /// Whether the predicate is known to hold for every row.
    pub all_rows_match: bool,
    /// Its share of the file's size, for progress.
    pub stored_bytes: u64,
}

/// Everything that decides which rows of one file are read.
pub struct RowGroupSelector {
    pub file: Arc<ScanFile>,
    /// `None` to trust no statistics.
    pub predicate: Option<Arc<PruningPredicate>>,
    pub uses_bloom_filters: bool,
    /// If given, no other positions are read.
    pub included: Option<Arc<RowSet>>,
    /// These positions are not read.
    pub excluded: RowSet,
    pub metrics: MetricsRecorder,
    /// Advanced by the bytes that are skipped.
    pub progress: ProgressStage,
}

impl RowGroupSelector {
    /// The row groups that have rows left to read, in the file's order.
    pub async fn select(self) -> Result<Vec<SelectedRowGroup>> {
        let pruned = match &self.predicate {
            Some(predicate) => Some(self.prune(predicate).await?),
            None => None,
        };
        let reads_whole_file =
            pruned.is_none() && self.included.is_none() && self.excluded.is_empty();
        if reads_whole_file {
            // Too little work for a change of thread.
            return self.select_rows(None);
        }
        task::blocking(move || self.select_rows(pruned.as_ref())).await
    }

    /// Prunes row groups by their statistics, and those that are left by their bloom filters.
    async fn prune(&self, predicate: &Arc<PruningPredicate>) -> Result<PruneResult> {
        let by_stats = self.evaluate(predicate, Vec::new()).await?;
        if !self.uses_bloom_filters {
            return Ok(by_stats);
        }
        let checks: Vec<_> = predicate
            .probes()
            .iter()
            .map(|probe| check_bloom_filters(&self.file, probe, &by_stats.may_match))
            .collect();
        let bloom_matches = future::join_all(checks).await;
        if bloom_matches.iter().all(Option::is_none) {
            return Ok(by_stats);
        }
        self.evaluate(predicate, bloom_matches).await
    }

    async fn evaluate(
        &self,
        predicate: &Arc<PruningPredicate>,
        bloom_matches: Vec<Option<BooleanBuffer>>,
    ) -> Result<PruneResult> {
        let file = self.file.clone();
        let predicate = predicate.clone();
        task::blocking(move || {
            let row_group_count = file.parquet.footer().num_row_groups();
            let statistics = RowGroupStatistics {
                file: &file,
                constants: file.constant_columns(&predicate.columns(), row_group_count)?,
                bloom_matches,
            };
            Ok(predicate.prune(&statistics))
        })
        .await
    }

    fn select_rows(&self, pruned: Option<&PruneResult>) -> Result<Vec<SelectedRowGroup>> {
        let footer = self.file.parquet.footer();
        let mut selected = Vec::new();
        let mut next_row = 0;
        let mut skipped_bytes = self.file.add.bytes();
        for index in 0..footer.num_row_groups() {
            let first_row = next_row;
            let len = self.file.parquet.row_group_rows(index);
            next_row += len as u64;
            if pruned.is_some_and(|pruned| !pruned.may_match.value(index)) {
                self.metrics
                    .update(|metrics| metrics.row_groups_skipped += 1);
                continue;
            }
            if len == 0 {
                continue;
            }
            let all_rows_match = pruned.is_some_and(|pruned| pruned.always_matches.value(index));
            let mut rows = self.rows_by_position(first_row, len);
            if !all_rows_match {
                rows = intersect(rows, self.rows_by_page(index)?);
            }
            if rows.as_ref().is_some_and(|rows| rows.count_set_bits() == 0) {
                continue;
            }
            self.metrics.update(|metrics| metrics.row_groups_read += 1);
            let compressed_bytes = footer.row_group(index).compressed_size().unsigned_abs();
            let stored_bytes = compressed_bytes.min(skipped_bytes);
            skipped_bytes -= stored_bytes;
            selected.push(SelectedRowGroup {
                file: self.file.clone(),
                index,
                first_row,
                rows,
                all_rows_match,
                stored_bytes,
            });
        }
        self.progress.advance(skipped_bytes);
        Ok(selected)
    }

    /// Which of the `len` rows from `first_row` are included and not excluded; `None` for all.
    fn rows_by_position(&self, first_row: u64, len: usize) -> Option<BooleanBuffer> {
        let included = self
            .included
            .as_ref()
            .map(|included| deletion_vectors::mask(included, first_row, len));
        if self.excluded.is_empty() {
            return included;
        }
        let not_excluded = !&deletion_vectors::mask(&self.excluded, first_row, len);
        intersect(included, Some(not_excluded))
    }

    /// The rows of a row group that its page index leaves; `None` for all.
    fn rows_by_page(&self, row_group: usize) -> Result<Option<BooleanBuffer>> {
        let Some(predicate) = &self.predicate else {
            return Ok(None);
        };
        let Some(selection) = prune_pages(&self.file, predicate, row_group)? else {
            return Ok(None);
        };
        let rows_skipped = selection.rows.len() - selection.rows.count_set_bits();
        self.metrics.update(|metrics| {
            metrics.pages_skipped += selection.pages_skipped as u64;
            metrics.rows_skipped_by_page += rows_skipped as u64;
        });
        Ok(Some(selection.rows))
    }
}

/// The rows in both masks, where `None` stands for all.
fn intersect(left: Option<BooleanBuffer>, right: Option<BooleanBuffer>) -> Option<BooleanBuffer> {
    match (left, right) {
        (Some(left), Some(right)) => Some(&left & &right),
        (left, right) => left.or(right),
    }
}

async fn check_bloom_filters(
    file: &ScanFile,
    probe: &BloomProbe,
    candidates: &BooleanBuffer,
) -> Option<BooleanBuffer> {
    let leaf = file.leaf(&probe.column)?;
    bloom::row_groups_containing(&file.parquet, &leaf, &probe.values, candidates).await
}

struct RowGroupStatistics<'a> {
    file: &'a ScanFile,
    constants: Rows,
    /// For each of the predicate's probes, the row groups that their bloom filters allow.
    bloom_matches: Vec<Option<BooleanBuffer>>,
}

impl PruningStatistics for RowGroupStatistics<'_> {
    fn constant_columns(&self) -> &Rows {
        &self.constants
    }

    fn column_stats(&self, column: &ColumnPath) -> Option<ColumnStats> {
        let leaf = self.file.leaf(column)?;
        leaf.row_group_statistics(self.file.parquet.footer(), self.file.has_no_nan(column))
    }

    fn may_contain(&self, probe: usize) -> Option<BooleanBuffer> {
        self.bloom_matches.get(probe)?.clone()
    }
}
