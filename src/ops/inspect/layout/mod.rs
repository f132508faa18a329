//! The layout report: how a table's files are sized, and how well each column's statistics skip
//! them.
//!
//! It reads the latest version's file list once, and opens no data file. Sizes are counted over all
//! the files. From a `sample` of them, `skipping` estimates what each column skips, and `ordering`
//! what a Z-order would gain and lose.

mod ordering;
mod sample;
mod skipping;

use std::collections::HashMap;

use futures::TryStreamExt;
use serde::Serialize;

pub use self::ordering::OrderingEstimate;
use self::ordering::{OrderingCandidates, estimate_ordering, is_ordering_unknown};
use self::sample::{FileSample, PartitionSize};
use self::skipping::skipped_in_table;
use crate::batch::metrics::FileCount;
use crate::error::Result;
use crate::index::{IndexedColumn, can_index};
use crate::log::file_batch::WithStats;
use crate::ops::job::{Job, into_strings};
use crate::ops::maintenance::optimize::task::normalized_partition;
use crate::protocol::actions::Add;
use crate::protocol::schema::{self, ColumnPath};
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
    /// An order by which some of those columns, or the clustering columns if there are any, would
    /// skip much more. `None` if no order can help them.
    pub ordering: Option<OrderingEstimate>,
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
    /// Whether it can have such an index.
    pub is_indexable: bool,
    /// Whether its bounds cannot tell if an order would help: files lack them, or its strings start
    /// alike for as long as a bound is.
    pub is_ordering_unknown: bool,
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
        let config = snapshot.config();
        let chosen = match &self.columns {
            Some(names) => Some(resolve_distinct(&snapshot, names)?),
            None => None,
        };
        let target_file_size = FileSizing::default()
            .limits(config, usize::MAX)?
            .target_bytes;
        let mut report = LayoutReport {
            version: snapshot.version(),
            total: FileCount::default(),
            target_file_size,
            small_files: 0,
            deleted_rows: 0,
            sizes: Vec::new(),
            columns: Vec::new(),
            ordering: None,
        };
        let sample = self.count_and_sample_files(&snapshot, &mut report).await?;
        task::blocking(move || {
            report.describe_columns(&snapshot, &sample, chosen)?;
            Ok(report)
        })
        .await
    }

    /// Fills in the report's counts, and returns an evenly spaced sample of the files.
    async fn count_and_sample_files(
        &self,
        snapshot: &Snapshot,
        report: &mut LayoutReport,
    ) -> Result<FileSample> {
        let config = snapshot.config();
        let files = snapshot.totals().await?.files;
        let stride = files.div_ceil(MAX_SAMPLE_FILES).max(1);
        let progress = &self.job.progress;
        let stage = progress.stage("reading the log", Unit::Files, Some(files));
        let mut sampled = Vec::new();
        let mut partitions = HashMap::<_, PartitionSize>::new();
        let mut batches = snapshot.live_adds(WithStats::Yes);
        while let Some(adds) = batches.try_next().await? {
            stage.advance(adds.len() as u64);
            for add in adds {
                let position = report.total.files;
                report.count_file(&add);
                let partition = partitions.entry(normalized_partition(&add, config));
                partition.or_default().add(&add, report.target_file_size);
                if position.is_multiple_of(stride) {
                    sampled.push(add);
                }
            }
        }
        report.small_files = partitions
            .values()
            .map(|partition| partition.small_files)
            .filter(|count| *count > 1)
            .sum();
        let config = config.clone();
        let target_bytes = report.target_file_size;
        task::blocking(move || FileSample::new(config, sampled, &partitions, target_bytes)).await
    }
}

impl LayoutReport {
    fn count_file(&mut self, add: &Add) {
        self.total.add(1, add.bytes());
        self.deleted_rows = self.deleted_rows.saturating_add(add.deleted_rows());
        self.size_class(add.bytes()).count.add(1, add.bytes());
    }

    /// Describes the `chosen` columns, or else all that have bounds. Blocks.
    fn describe_columns(
        &mut self,
        snapshot: &Snapshot,
        sample: &FileSample,
        chosen: Option<Vec<ColumnPath>>,
    ) -> Result<()> {
        let config = snapshot.config();
        let with_bounds = columns_with_bounds(snapshot)?;
        for path in chosen.as_ref().unwrap_or(&with_bounds) {
            let is_partition = config.is_partition(path[0]);
            let has_statistics = with_bounds.contains(path);
            self.columns.push(ColumnLayout {
                column: schema::display_path(&config.fields, path),
                skipped: skipped_in_table(sample, path)?,
                has_statistics,
                is_partition,
                is_indexed: IndexedColumn::for_path(config, path).is_some(),
                is_indexable: !is_partition && can_index(&config.field(path).data_type),
                is_ordering_unknown: has_statistics
                    && !is_partition
                    && is_ordering_unknown(sample, path)?,
            });
        }
        let clustering = snapshot.clustering();
        let candidates = match chosen {
            _ if !clustering.is_empty() => OrderingCandidates::Named(clustering),
            Some(chosen) => OrderingCandidates::Named(chosen),
            None => OrderingCandidates::Any,
        };
        self.ordering = estimate_ordering(sample, &with_bounds, candidates)?;
        Ok(())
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

fn resolve_distinct(snapshot: &Snapshot, names: &[String]) -> Result<Vec<ColumnPath>> {
    let mut columns = Vec::new();
    for name in names {
        let path = schema::resolve_name(&snapshot.config().fields, name)?;
        if !columns.contains(&path) {
            columns.push(path);
        }
    }
    Ok(columns)
}
