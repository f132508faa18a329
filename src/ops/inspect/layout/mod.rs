//! The layout report: how a table's files are sized, and how well each column's statistics skip
//! them.
//!
//! It reads the latest version's file list once, and opens no data file. Sizes are counted over all
//! the files, and skipping is estimated from a sample.

use std::collections::HashMap;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat;
use futures::TryStreamExt;
use serde::Serialize;

use crate::batch::metrics::FileCount;
use crate::error::Result;
use crate::expr::compare::ValueSet;
use crate::index::IndexedColumn;
use crate::log::file_batch::{FileBatch, WithStats};
use crate::ops::job::{Job, into_strings};
use crate::protocol::actions::Add;
use crate::protocol::schema::{self, ColumnPath};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::write::layout::FileSizing;

/// Skipping is estimated from at most about this many files.
const MAX_SAMPLE_FILES: u64 = 20_000;
/// Each size class ends at this many times the end of the one before.
const SIZE_CLASS_RATIO: u64 = 4;
/// Smaller files are counted in the class of this size.
const MIN_CLASSIFIED_BYTES: u64 = 256;

/// A table's layout, from its log alone.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LayoutReport {
    /// The version described.
    pub version: u64,
    /// All live files.
    pub total: FileCount,
    /// The size that writes and OPTIMIZE aim at.
    pub target_file_size: u64,
    /// Files under half that size that share a partition with another such file, and so could be
    /// compacted.
    pub small_files: u64,
    /// Rows that deletion vectors hide.
    pub deleted_rows: u64,
    /// Files by size, in classes that each end at four times the one before.
    pub sizes: Vec<SizeClass>,
    /// How each column skips.
    pub columns: Vec<ColumnLayout>,
}

/// The files of one range of sizes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SizeClass {
    /// The files are smaller than this, and not smaller than a quarter of it.
    pub below_bytes: u64,
    /// The files.
    pub count: FileCount,
}

/// How well a filter on one column skips files.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ColumnLayout {
    /// The column's name.
    pub column: String,
    /// The share of files, from 0 to 1, that an equality is estimated to skip by partitions and
    /// statistics.
    pub skipped: f64,
    /// Whether new files get a minimum and maximum for it, or it is a partition column.
    pub has_statistics: bool,
    /// Whether it is a partition column.
    pub is_partition: bool,
    /// Whether it has a bloom filter index, which skips beyond the estimate.
    pub is_indexed: bool,
}

/// Examines a table's layout. See [`Table::layout`](crate::Table::layout).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Layout {
    job: Job,
    columns: Option<Vec<String>>,
}

operation!(Layout => LayoutReport);

impl Layout {
    pub(crate) fn new(job: Job) -> Self {
        Self { job, columns: None }
    }

    /// Examines these columns. The default is the partition columns and all that have statistics.
    pub fn columns(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.columns = Some(into_strings(columns));
        self
    }

    async fn run(self) -> Result<LayoutReport> {
        let snapshot = self.job.handle.latest().await?;
        let config = snapshot.config().clone();
        let columns_with_bounds = columns_with_bounds(&snapshot)?;
        let columns = match &self.columns {
            Some(names) => names
                .iter()
                .map(|name| schema::resolve_name(&config.fields, name))
                .collect::<Result<_>>()?,
            None => columns_with_bounds.clone(),
        };
        let target_file_size = FileSizing::default()
            .limits(&config, usize::MAX)?
            .target_bytes;
        let mut report = LayoutReport {
            version: snapshot.version(),
            total: FileCount::default(),
            target_file_size,
            small_files: 0,
            deleted_rows: 0,
            sizes: Vec::new(),
            columns: Vec::new(),
        };
        let sample = self.count_and_sample_files(&snapshot, &mut report).await?;
        let describe = move || describe_columns(&sample, &config, &columns, &columns_with_bounds);
        report.columns = task::blocking(describe).await?;
        Ok(report)
    }

    /// Fills in the report's counts, and returns an evenly spaced sample of the files.
    async fn count_and_sample_files(
        &self,
        snapshot: &Snapshot,
        report: &mut LayoutReport,
    ) -> Result<Vec<Add>> {
        let files = snapshot.totals().await?.files;
        let stride = files.div_ceil(MAX_SAMPLE_FILES).max(1);
        let progress = &self.job.progress;
        let stage = progress.stage("reading the log", Unit::Files, Some(files));
        let mut sample = Vec::new();
        let mut small_by_partition = HashMap::<_, u64>::new();
        let mut batches = snapshot.live_adds(WithStats::Yes);
        while let Some(adds) = batches.try_next().await? {
            stage.advance(adds.len() as u64);
            for add in adds {
                let position = report.total.files;
                report.count_file(&add);
                if add.bytes() < report.target_file_size / 2 {
                    *small_by_partition
                        .entry(add.partition_values.clone())
                        .or_default() += 1;
                }
                if position.is_multiple_of(stride) {
                    sample.push(add);
                }
            }
        }
        report.small_files = small_by_partition
            .into_values()
            .filter(|count| *count > 1)
            .sum();
        Ok(sample)
    }
}

impl LayoutReport {
    fn count_file(&mut self, add: &Add) {
        self.total.add(1, add.bytes());
        self.deleted_rows = self.deleted_rows.saturating_add(add.deleted_rows());
        self.size_class(add.bytes()).count.add(1, add.bytes());
    }

    /// The class of a file of this size, which is inserted in order if it is new.
    fn size_class(&mut self, bytes: u64) -> &mut SizeClass {
        let exponent = bytes.max(MIN_CLASSIFIED_BYTES).ilog(SIZE_CLASS_RATIO) + 1;
        let below_bytes = SIZE_CLASS_RATIO.saturating_pow(exponent);
        let index = match self
            .sizes
            .binary_search_by_key(&below_bytes, |class| class.below_bytes)
        {
            Ok(index) => index,
            Err(index) => {
                let count = FileCount::default();
                self.sizes.insert(index, SizeClass { below_bytes, count });
                index
            }
        };
        &mut self.sizes[index]
    }
}

/// The partition columns, and those for which new files get a minimum and maximum.
fn columns_with_bounds(snapshot: &Snapshot) -> Result<Vec<ColumnPath>> {
    let config = snapshot.config();
    let partition_columns = config.partition_columns.iter().map(|&index| vec![index]);
    let stats_columns = config
        .stats_columns(&snapshot.clustering())?
        .into_iter()
        .filter(|path| config.field(path).data_type.has_bounds());
    Ok(partition_columns.chain(stats_columns).collect())
}

fn describe_columns(
    sample: &[Add],
    config: &TableConfiguration,
    columns: &[ColumnPath],
    columns_with_bounds: &[ColumnPath],
) -> Result<Vec<ColumnLayout>> {
    let files = FileBatch::from_adds(sample.iter())?;
    let mut layouts = Vec::new();
    for path in columns {
        layouts.push(ColumnLayout {
            column: schema::display_path(&config.fields, path),
            skipped: skipped_fraction(&files, config, path)?,
            has_statistics: columns_with_bounds.contains(path),
            is_partition: config.is_partition(path[0]),
            is_indexed: IndexedColumn::for_path(config, path).is_some(),
        });
    }
    Ok(layouts)
}

/// The fraction of `files` that an equality on `column` is estimated to skip.
fn skipped_fraction(
    files: &FileBatch,
    config: &TableConfiguration,
    column: &ColumnPath,
) -> Result<f64> {
    if !config.field(column).data_type.is_primitive() {
        return Ok(0.0);
    }
    if config.is_partition(column[0]) {
        let all_files = BooleanBuffer::new_set(files.len());
        let values = files.partition_values(config, column[0], &all_files)?;
        skipped_by_midpoints(&values, &values)
    } else {
        let bounds = files.column_stats(config, column);
        skipped_by_midpoints(&bounds.min, &bounds.max)
    }
}

/// Looks up the midpoint of each file's range, and averages the fraction of files whose range
/// excludes it.
///
/// The midpoint is by rank among all the bounds, which needs no arithmetic on the type. A file
/// without bounds is never skipped.
fn skipped_by_midpoints(min: &ArrayRef, max: &ArrayRef) -> Result<f64> {
    let all_bounds = ValueSet::new(&concat(&[min.as_ref(), max.as_ref()])?)?;
    let min_ranks = all_bounds.count_below(min)?;
    let max_ranks = all_bounds.count_below(max)?;
    let files_with_bounds: Vec<_> = (0..min.len())
        .filter(|&file| min.is_valid(file) && max.is_valid(file))
        .collect();
    // Ranks are doubled, so that a midpoint is a whole number.
    let starts = doubled_and_sorted(&min_ranks, &files_with_bounds);
    let ends = doubled_and_sorted(&max_ranks, &files_with_bounds);
    let mut skipped = 0;
    for &file in &files_with_bounds {
        let midpoint = min_ranks[file] + max_ranks[file];
        let starting_after = starts.len() - starts.partition_point(|start| *start <= midpoint);
        let ending_before = ends.partition_point(|end| *end < midpoint);
        skipped += starting_after + ending_before;
    }
    Ok(skipped as f64 / (files_with_bounds.len() * min.len()).max(1) as f64)
}

fn doubled_and_sorted(ranks: &[usize], files: &[usize]) -> Vec<usize> {
    let mut doubled: Vec<_> = files.iter().map(|&file| 2 * ranks[file]).collect();
    doubled.sort_unstable();
    doubled
}
