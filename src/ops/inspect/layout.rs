//! How a table's files are sized, and how well each column's statistics skip them.

use arrow::array::{Array, ArrayRef};
use arrow::compute::concat;
use futures::TryStreamExt;
use serde::Serialize;

use crate::batch::metrics::FileCount;
use crate::error::Result;
use crate::expr::compare::ValueSet;
use crate::index::IndexedColumn;
use crate::log::file_batch::FileBatch;
use crate::ops::job::{Job, strings};
use crate::protocol::actions::Add;
use crate::protocol::schema::{self, ColumnPath};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::task;
use crate::write::layout::FileSizing;

/// Skipping is estimated from at most about this many files.
const SAMPLE_FILES: u64 = 20_000;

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
    /// Files under half that size that share a partition with another such file, and so could be compacted.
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
    /// The share of files, from 0 to 1, that an equality is estimated to skip by partitions and statistics.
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
        self.columns = Some(strings(columns));
        self
    }

    async fn run(self) -> Result<LayoutReport> {
        let snapshot = self.job.handle.latest().await?;
        let table = snapshot.config().clone();
        let mut bounded: Vec<ColumnPath> =
            table.partition_columns.iter().map(|&at| vec![at]).collect();
        bounded.extend(
            table
                .stats_columns(&snapshot.clustering())?
                .into_iter()
                .filter(|path| table.field(path).data_type.has_bounds()),
        );
        let paths = match &self.columns {
            Some(names) => names
                .iter()
                .map(|name| schema::resolve_name(&table.fields, name))
                .collect::<Result<_>>()?,
            None => bounded.clone(),
        };
        let target_file_size = FileSizing::default().resolve(&table, usize::MAX)?.0;
        let (total, sizes, columns) = Default::default();
        let mut report = LayoutReport {
            version: snapshot.version(),
            total,
            target_file_size,
            small_files: 0,
            deleted_rows: 0,
            sizes,
            columns,
        };
        let files = snapshot.totals().await?.files;
        let (stride, stage) = (
            files.div_ceil(SAMPLE_FILES).max(1),
            self.job
                .progress
                .stage("reading the log", crate::Unit::Files, Some(files)),
        );
        let (mut batches, mut sample, mut small) = (
            snapshot.adds(true),
            Vec::new(),
            std::collections::HashMap::<_, u64>::new(),
        );
        while let Some(adds) = batches.try_next().await? {
            stage.advance(adds.len() as u64);
            for add in adds {
                report.count(&add);
                if add.bytes() < target_file_size / 2 {
                    *small.entry(add.partition_values.clone()).or_default() += 1;
                }
                sample.extend(
                    (report.total.files - 1)
                        .is_multiple_of(stride)
                        .then_some(add),
                );
            }
        }
        report.small_files = small.into_values().filter(|count| *count > 1).sum();
        let describe = move || {
            let batch = FileBatch::from_adds(sample.iter())?;
            let column = |path: &ColumnPath| {
                Ok(ColumnLayout {
                    column: schema::display_path(&table.fields, path),
                    skipped: skipped_share(&batch, &table, path)?,
                    has_statistics: bounded.contains(path),
                    is_partition: table.is_partition(path[0]),
                    is_indexed: IndexedColumn::at(&table, path).is_some(),
                })
            };
            paths.iter().map(column).collect()
        };
        report.columns = task::blocking(describe).await?;
        Ok(report)
    }
}

impl LayoutReport {
    fn count(&mut self, add: &Add) {
        self.total.add(1, add.bytes());
        self.deleted_rows = self.deleted_rows.saturating_add(add.deleted_rows());
        let below_bytes = 4u64.saturating_pow(add.bytes().max(256).ilog(4) + 1);
        let at = self
            .sizes
            .binary_search_by_key(&below_bytes, |class| class.below_bytes)
            .unwrap_or_else(|at| {
                self.sizes.insert(
                    at,
                    SizeClass {
                        below_bytes,
                        count: FileCount::default(),
                    },
                );
                at
            });
        self.sizes[at].count.add(1, add.bytes());
    }
}

/// Looks for a value from the middle of each file's range, and counts the ranges that hold it.
///
/// The middle is by rank among all the bounds, which needs no arithmetic on the type.
fn skipped_share(
    files: &FileBatch,
    table: &TableConfiguration,
    column: &ColumnPath,
) -> Result<f64> {
    if !table.field(column).data_type.is_primitive() {
        return Ok(0.0);
    }
    let (min, max): (ArrayRef, ArrayRef) = if table.is_partition(column[0]) {
        let values = files.partition_values(
            table,
            column[0],
            &arrow::buffer::BooleanBuffer::new_set(files.len()),
        )?;
        (values.clone(), values)
    } else {
        let bounds = files.bounds(table, column);
        (bounds.min, bounds.max)
    };
    let ends = ValueSet::new(&concat(&[min.as_ref(), max.as_ref()])?)?;
    let (low, high) = (ends.ranks(&min, false)?, ends.ranks(&max, false)?);
    let known: Vec<_> = (0..files.len())
        .filter(|&at| min.is_valid(at) && max.is_valid(at))
        .collect();
    let [mut starts, mut stops] =
        [&low, &high].map(|ranks| known.iter().map(|&at| 2 * ranks[at]).collect::<Vec<_>>());
    starts.sort_unstable();
    stops.sort_unstable();
    let skipped = |&at: &usize| {
        let middle = low[at] + high[at];
        (starts.len() - starts.partition_point(|start| *start <= middle))
            + stops.partition_point(|stop| *stop < middle)
    };
    Ok(known.iter().map(skipped).sum::<usize>() as f64 / (known.len() * files.len()).max(1) as f64)
}
