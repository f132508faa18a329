//! Prunes the pages of a row group by Parquet's page index.
//!
//! Columns break their pages at different rows. So the row group is cut into row ranges at every
//! break of every column of the predicate: each range lies within one page of each column, and
//! takes that page's statistics.

use std::cell::RefCell;

use arrow::array::{BooleanBufferBuilder, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::take;

use super::scan_file::ScanFile;
use crate::batch::rows::Rows;
use crate::error::Result;
use crate::expr::pruning::{PruningPredicate, PruningStatistics};
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::ColumnStats;

/// What page pruning leaves of a row group.
pub struct PageSelection {
    /// The rows that may match.
    pub rows: BooleanBuffer,
    /// How many pages of the predicate's columns hold none of those.
    pub pages_skipped: usize,
}

/// The page index of one column in one row group.
struct ColumnPages<'a> {
    column: &'a ColumnPath,
    /// An entry for each page.
    stats: ColumnStats,
    first_rows: Vec<usize>,
}

struct RowRangeStatistics<'a> {
    constants: Rows,
    columns: Vec<ColumnPages<'a>>,
    range_starts: &'a [usize],
    /// For each column whose statistics pruning has asked for, the page that each range lies in.
    consulted: RefCell<Vec<UInt32Array>>,
}

impl PruningStatistics for RowRangeStatistics<'_> {
    fn constant_columns(&self) -> &Rows {
        &self.constants
    }

    fn column_stats(&self, column: &ColumnPath) -> Option<ColumnStats> {
        let pages = self.columns.iter().find(|pages| pages.column == column)?;
        let page_by_range: UInt32Array = self
            .range_starts
            .iter()
            .map(|start| pages.first_rows.partition_point(|first| first <= start) as u32 - 1)
            .collect();
        self.consulted.borrow_mut().push(page_by_range.clone());
        Some(ColumnStats {
            min: take(&pages.stats.min, &page_by_range, None).ok()?,
            max: take(&pages.stats.max, &page_by_range, None).ok()?,
            may_have_null: take_flags(&pages.stats.may_have_null, &page_by_range),
            may_have_value: take_flags(&pages.stats.may_have_value, &page_by_range),
            may_have_nan: take_flags(&pages.stats.may_have_nan, &page_by_range),
        })
    }

    fn may_contain(&self, _probe: usize) -> Option<BooleanBuffer> {
        None
    }
}

fn take_flags(flags: &BooleanBuffer, indices: &UInt32Array) -> BooleanBuffer {
    indices
        .values()
        .iter()
        .map(|index| flags.value(*index as usize))
        .collect()
}

/// `None` if the page index says no more than the row group's own statistics.
pub fn prune_pages(
    file: &ScanFile,
    predicate: &PruningPredicate,
    row_group: usize,
) -> Result<Option<PageSelection>> {
    let columns: Vec<_> = predicate
        .predicate()
        .paths()
        .into_iter()
        .filter_map(|column| column_pages(file, column, row_group))
        .collect();
    let mut range_starts: Vec<usize> = columns
        .iter()
        .flat_map(|pages| &pages.first_rows)
        .copied()
        .collect();
    range_starts.sort_unstable();
    range_starts.dedup();
    if range_starts.len() < 2 {
        return Ok(None);
    }
    let statistics = RowRangeStatistics {
        constants: file.constant_columns(&predicate.columns(), range_starts.len())?,
        columns,
        range_starts: &range_starts,
        consulted: RefCell::default(),
    };
    let may_match = predicate.prune(&statistics).may_match;

    let num_rows = file.parquet.row_group_rows(row_group);
    let mut rows = BooleanBufferBuilder::new(num_rows);
    for (range, start) in range_starts.iter().enumerate() {
        let end = range_starts.get(range + 1).unwrap_or(&num_rows);
        rows.append_n(end - start, may_match.value(range));
    }
    let consulted = statistics.consulted.into_inner();
    let pages_skipped = consulted
        .iter()
        .map(|page_by_range| count_skipped_pages(page_by_range, &may_match))
        .sum();
    Ok(Some(PageSelection {
        rows: rows.finish(),
        pages_skipped,
    }))
}

fn column_pages<'a>(
    file: &ScanFile,
    column: &'a ColumnPath,
    row_group: usize,
) -> Option<ColumnPages<'a>> {
    let leaf = file.leaf(column)?;
    let pages = leaf.page_statistics(file.parquet.footer(), row_group, file.has_no_nan(column))?;
    Some(ColumnPages {
        column,
        stats: pages.stats,
        first_rows: pages.first_rows,
    })
}

/// How many of a column's pages have no row range that `may_match`.
fn count_skipped_pages(page_by_range: &UInt32Array, may_match: &BooleanBuffer) -> usize {
    let ranges: Vec<_> = page_by_range.values().iter().zip(may_match).collect();
    ranges
        .chunk_by(|(page, _), (next_page, _)| page == next_page)
        .filter(|in_page| in_page.iter().all(|(_, may_match)| !may_match))
        .count()
}
