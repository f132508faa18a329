//! Chooses the row groups and pages of an open file that may hold wanted rows.

use std::cell::RefCell;
use std::sync::Arc;

use arrow::array::{BooleanBufferBuilder, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::take;

use super::decode::OpenFile;
use super::read::Reader;
use super::vectors;
use crate::batch::rows::Rows;
use crate::error::Result;
use crate::expr::pruning::{PruneResult, PruningPredicate, PruningStatistics};
use crate::parquet::bloom;
use crate::parquet::statistics::Leaf;
use crate::protocol::actions::EXACT_STATS_TAG;
use crate::protocol::deletion_vector::RowSet;
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_json;
use crate::protocol::stats_read::ColumnStats;
use crate::runtime::task;

/// A file this short is not worth reading a page index for.
pub const ONE_PAGE_ROWS: u64 = 20_000;

pub struct RowGroup {
    pub file: Arc<OpenFile>,
    pub index: usize,
    /// The position in the file of its first row.
    pub first_row: u64,
    /// The rows still in question; `None` for all.
    pub rows: Option<BooleanBuffer>,
    /// Whether the filter is known to hold for every row.
    pub always: bool,
    /// Its share of the file's size.
    pub stored_bytes: u64,
}

/// Zones whose bounds come from a function.
struct Computed<F> {
    constants: Rows,
    bounds: F,
    filters: Vec<Option<BooleanBuffer>>,
}

impl<F: Fn(&ColumnPath) -> Option<ColumnStats>> PruningStatistics for Computed<F> {
    fn constants(&self) -> &Rows {
        &self.constants
    }

    fn bounds(&self, column: &ColumnPath) -> Option<ColumnStats> {
        (self.bounds)(column)
    }

    fn may_contain(&self, probe: usize) -> Option<BooleanBuffer> {
        self.filters.get(probe)?.clone()
    }
}

impl OpenFile {
    pub fn leaf(&self, column: &ColumnPath) -> Option<Leaf<'_>> {
        Leaf::find(self.parquet.schema().fields(), &self.table, column)
            .filter(|_| !self.table.is_partition(column[0]))
    }

    /// We write a float's maximum only for a file without NaN.
    fn has_no_nan(&self, column: &ColumnPath) -> bool {
        let stats = self
            .add
            .stats
            .as_deref()
            .filter(|_| self.add.tags.get(EXACT_STATS_TAG).is_some());
        let max = || {
            stats_json::column(stats?, &self.table.physical_path(column))
                .max?
                .parse::<f64>()
                .ok()
        };
        !self.table.field(column).data_type.is_float() || max().is_some()
    }

    fn judge_row_groups(
        &self,
        judge: &PruningPredicate,
        filters: Vec<Option<BooleanBuffer>>,
    ) -> Result<PruneResult> {
        let footer = self.parquet.footer();
        let bounds = |column: &ColumnPath| {
            self.leaf(column)?
                .row_group_bounds(footer, self.has_no_nan(column))
        };
        Ok(judge.prune(&Computed {
            constants: self.constants(&judge.columns(), footer.num_row_groups())?,
            bounds,
            filters,
        }))
    }

    /// The rows of the pages that may match, and how many pages cannot.
    fn judge_pages(
        &self,
        judge: &PruningPredicate,
        group: usize,
    ) -> Result<Option<(BooleanBuffer, usize)>> {
        let paged = |column: &ColumnPath| {
            self.leaf(column)?
                .page_bounds(self.parquet.footer(), group, self.has_no_nan(column))
        };
        let columns: Vec<_> = judge
            .predicate()
            .paths()
            .into_iter()
            .filter_map(|column| Some((column, paged(column)?)))
            .collect();
        // Columns break pages at different rows, so a zone runs from any column's break to the next.
        let mut starts: Vec<usize> = columns
            .iter()
            .flat_map(|(_, (_, starts))| starts)
            .copied()
            .collect();
        starts.sort_unstable();
        starts.dedup();
        if starts.len() < 2 {
            return Ok(None);
        }
        let page_of_zone = RefCell::new(Vec::new());
        let bounds = |column: &ColumnPath| {
            let (_, (pages, page_starts)) = columns.iter().find(|(known, _)| *known == column)?;
            let at: UInt32Array = starts
                .iter()
                .map(|start| page_starts.partition_point(|it| it <= start) as u32 - 1)
                .collect();
            let spread = |flags: &BooleanBuffer| {
                at.values()
                    .iter()
                    .map(|page| flags.value(*page as usize))
                    .collect()
            };
            page_of_zone.borrow_mut().push(at.clone());
            Some(ColumnStats {
                min: take(&pages.min, &at, None).ok()?,
                max: take(&pages.max, &at, None).ok()?,
                may_have_null: spread(&pages.may_have_null),
                may_have_value: spread(&pages.may_have_value),
                may_have_nan: spread(&pages.may_have_nan),
            })
        };
        let constants = self.constants(&judge.columns(), starts.len())?;
        let maybe = judge
            .prune(&Computed {
                constants,
                bounds,
                filters: Vec::new(),
            })
            .maybe;

        let total = self.parquet.group_rows(group);
        let mut rows = BooleanBufferBuilder::new(total);
        for (zone, start) in starts.iter().enumerate() {
            rows.append_n(
                starts.get(zone + 1).unwrap_or(&total) - start,
                maybe.value(zone),
            );
        }
        let skipped = |pages: &UInt32Array| {
            let zones: Vec<_> = pages.values().iter().zip(&maybe).collect();
            zones
                .chunk_by(|a, b| a.0 == b.0)
                .filter(|page| page.iter().all(|(_, maybe)| !maybe))
                .count()
        };
        Ok(Some((
            rows.finish(),
            page_of_zone.borrow().iter().map(skipped).sum(),
        )))
    }
}

pub async fn choose(
    reader: &Arc<Reader>,
    file: Arc<OpenFile>,
    deleted: RowSet,
    only: Option<Arc<RowSet>>,
) -> Result<Vec<RowGroup>> {
    let judge = file.judge.clone().filter(|_| reader.skips);
    let mut prune = None;
    if let Some(judge) = &judge {
        let run = |filters: Vec<Option<BooleanBuffer>>| {
            let (file, judge) = (file.clone(), judge.clone());
            task::blocking(move || file.judge_row_groups(&judge, filters))
        };
        let by_bounds = run(Vec::new()).await?;
        let filters = if reader.uses_bloom_filters {
            bloom::check(&file, judge, &by_bounds.maybe).await
        } else {
            Vec::new()
        };
        prune = Some(if filters.iter().any(Option::is_some) {
            run(filters).await?
        } else {
            by_bounds
        });
    }
    let is_plain = judge.is_none() && deleted.is_empty() && only.is_none();
    let reader = reader.clone();
    let select = move || {
        let (mut groups, mut next_row, mut bytes_left) = (Vec::new(), 0, file.add.bytes());
        for index in 0..file.parquet.footer().num_row_groups() {
            let (first_row, len) = (next_row, file.parquet.group_rows(index));
            next_row += len as u64;
            let (maybe, always) = prune.as_ref().map_or((true, false), |it| {
                (it.maybe.value(index), it.always.value(index))
            });
            reader
                .counters
                .update(|metrics| metrics.row_groups_skipped += u64::from(!maybe));
            if !maybe || len == 0 {
                continue;
            }
            let mut masks: Vec<_> = only
                .iter()
                .map(|rows| vectors::mask(rows, first_row, len))
                .collect();
            masks.extend((!deleted.is_empty()).then(|| !&vectors::mask(&deleted, first_row, len)));
            if let Some(judge) = judge.as_ref().filter(|_| !always)
                && let Some((rows, pages)) = file.judge_pages(judge, index)?
            {
                reader.counters.update(|metrics| {
                    metrics.pages_skipped += pages as u64;
                    metrics.rows_skipped_by_page += (len - rows.count_set_bits()) as u64;
                });
                masks.push(rows);
            }
            let rows = masks.into_iter().reduce(|all, mask| &all & &mask);
            if rows.as_ref().is_none_or(|rows| rows.count_set_bits() > 0) {
                reader
                    .counters
                    .update(|metrics| metrics.row_groups_read += 1);
                let stored_bytes = file
                    .parquet
                    .footer()
                    .row_group(index)
                    .compressed_size()
                    .unsigned_abs()
                    .min(bytes_left);
                bytes_left -= stored_bytes;
                groups.push(RowGroup {
                    file: file.clone(),
                    index,
                    first_row,
                    rows,
                    always,
                    stored_bytes,
                });
            }
        }
        reader.progress.advance(bytes_left);
        Ok(groups)
    };
    if is_plain {
        select()
    } else {
        task::blocking(select).await
    }
}
