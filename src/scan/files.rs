//! The public listing of a table's data files.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use chrono::{DateTime, Utc};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use serde::Serialize;

use super::plan::ScanPlanner;
use crate::batch::metrics::{MetricsRecorder, ScanMetrics};
use crate::error::Result;
use crate::log::history::datetime_from_millis;
use crate::protocol::actions::Add;
use crate::protocol::schema::{self, ColumnPath, DataType};
use crate::protocol::stats_json;
use crate::protocol::table_config::TableConfiguration;
use crate::snapshot::Snapshot;

/// One data file of a table.
///
/// Its fields are what it serialises and is compared by. Its methods give the rest of what the log
/// records.
///
/// ```
/// # use alluvium::arrow::datatypes as arrow_schema;
/// # #[tokio::main] async fn main() -> alluvium::Result<()> {
/// # let table = alluvium::Table::new("memory:///t")?;
/// # table.append(alluvium::arrow::array::record_batch!(("id", Int64, [3, 7]))?).await?;
/// let files = table.scan().files().await?.into_vec().await?;
/// assert_eq!(files[0].rows, Some(2));
/// assert_eq!(files[0].column_statistics()["id"].max.as_deref(), Some("7"));
/// # Ok(()) }
/// ```
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DataFile {
    /// As stored, not URI-encoded: relative to the table's root, or a URL for a file outside it.
    pub path: String,
    /// Its size in bytes.
    pub size: u64,
    /// Its rows that are not deleted, if the log says.
    pub rows: Option<u64>,
    /// Its rows that a deletion vector removes.
    pub deleted_rows: u64,
    /// Its partition values, by column name, as the log spells them.
    pub partition_values: BTreeMap<String, Option<String>>,
    #[serde(skip)]
    add: Arc<Add>,
    #[serde(skip)]
    config: Arc<TableConfiguration>,
}

impl DataFile {
    fn new(snapshot: &Snapshot, add: Arc<Add>) -> Self {
        let config = snapshot.config();
        let mut partition_values = BTreeMap::new();
        for &column in &config.partition_columns {
            let field = &config.fields[column];
            let text = add
                .partition_values
                .get(field.physical_name(config.mapping));
            // The log may spell NULL as an empty string.
            let value = text.filter(|text| !text.is_empty()).map(str::to_owned);
            partition_values.insert(field.name.clone(), value);
        }
        Self {
            path: snapshot.storage().root.identity(&add.path).into_owned(),
            size: add.bytes(),
            rows: add.live_rows(),
            deleted_rows: add.deleted_rows(),
            partition_values,
            add,
            config: config.clone(),
        }
    }

    /// The file's `add` action as the log has it, statistics included, except that `data_change` is
    /// always false.
    pub(crate) fn add(&self) -> &Add {
        &self.add
    }

    /// When the file was written, as its writer recorded that.
    pub fn modification_time(&self) -> DateTime<Utc> {
        datetime_from_millis(self.add().modification_time)
    }

    /// The tags that its writer gave it. Those of this library start with `alluvium.`.
    pub fn tags(&self) -> BTreeMap<String, Option<String>> {
        let tags = self.add.tags.iter();
        tags.map(|(key, value)| (key.to_owned(), value.map(str::to_owned)))
            .collect()
    }

    /// The descriptor of its deletion vector, if it has one.
    pub fn deletion_vector(&self) -> Option<DeletionVectorInfo> {
        let descriptor = self.add.deletion_vector.as_deref()?;
        Some(DeletionVectorInfo {
            storage_type: descriptor.storage_type.clone(),
            path_or_inline_dv: descriptor.path_or_inline_dv.clone(),
            offset: descriptor.offset,
            size_in_bytes: descriptor.size_in_bytes,
            cardinality: descriptor.cardinality,
        })
    }

    /// With row tracking, the id of its first row. Later rows count up from it, unless the file
    /// stores their ids.
    pub fn base_row_id(&self) -> Option<i64> {
        self.add.base_row_id
    }

    /// With row tracking, the version that last changed its rows, unless the file stores their own.
    pub fn default_row_commit_version(&self) -> Option<i64> {
        self.add.default_row_commit_version
    }

    /// Its statistics as the log's JSON, if it has any. Under column mapping the keys are physical
    /// names.
    ///
    /// Statistics that a checkpoint holds only as a struct are converted to this form.
    pub fn statistics_json(&self) -> Option<&str> {
        self.add.stats.as_deref()
    }

    /// The statistics of each column that has any, by its current name, with dots between the
    /// fields of structs.
    ///
    /// A part of a name that needs quoting in SQL is in backticks. Each call parses the JSON: for
    /// many files, [`Scan::files_as_arrow`](crate::Scan::files_as_arrow) gives typed columns.
    pub fn column_statistics(&self) -> BTreeMap<String, ColumnStatistics> {
        let mut by_name = BTreeMap::new();
        let Some(json) = self.statistics_json() else {
            return by_name;
        };
        let text = |bound: Option<&str>| Some(stats_json::unquote(bound?)?.into_owned());
        for column in statistics_columns(&self.config) {
            let raw = stats_json::column_stats(json, &self.config.physical_path(&column));
            let statistics = ColumnStatistics {
                null_count: raw.nulls,
                min: text(raw.min),
                max: text(raw.max),
            };
            if statistics != ColumnStatistics::default() {
                by_name.insert(
                    schema::display_path(&self.config.fields, &column),
                    statistics,
                );
            }
        }
        by_name
    }
}

impl PartialEq for DataFile {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path
            && self.size == other.size
            && self.rows == other.rows
            && self.deleted_rows == other.deleted_rows
            && self.partition_values == other.partition_values
    }
}

impl Eq for DataFile {}

impl fmt::Debug for DataFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DataFile")
            .field("path", &self.path)
            .field("size", &self.size)
            .field("rows", &self.rows)
            .field("deleted_rows", &self.deleted_rows)
            .field("partition_values", &self.partition_values)
            .finish()
    }
}

/// Every leaf column that a file may have statistics for, whatever the table's properties ask of
/// new files.
pub(super) fn statistics_columns(config: &TableConfiguration) -> Vec<ColumnPath> {
    let mut leaves = schema::leaves(&config.fields, &[]);
    leaves.retain(|leaf| {
        !config.is_partition(leaf[0]) && config.field(leaf).data_type != DataType::Void
    });
    leaves
}

/// One column's statistics in one file, as the log records them. What the writer left out is
/// `None`.
///
/// The minimum and maximum need not be values of the file:
/// - They may be **truncated**. Writers cut long strings to a prefix, and timestamps to
///   milliseconds, so the true maximum may be above the recorded one. Some leave out NaN, or round
///   decimals.
/// - They may be **wide**. In a file with a deletion vector they, and the null count, may still
///   cover deleted rows.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ColumnStatistics {
    /// How many rows are NULL in this column.
    pub null_count: Option<u64>,
    /// The minimum as the log spells it, without JSON's quotes and escapes.
    pub min: Option<String>,
    /// The maximum, in the same form.
    pub max: Option<String>,
}

/// Where a data file's deletion vector is stored, as the log records it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeletionVectorInfo {
    /// `u` for a file in the table's folder, `p` for a file at an absolute path, or `i` for inline
    /// in the log.
    pub storage_type: String,
    /// For `u`, an optional folder and then the file's UUID in Z85; for `p`, the path; for `i`, the
    /// bitmap in Z85.
    pub path_or_inline_dv: String,
    /// Where the deletion vector starts in its file.
    pub offset: Option<i32>,
    /// The size of the serialised bitmap.
    pub size_in_bytes: i32,
    /// How many rows it removes.
    pub cardinality: i64,
}

/// A stream of the files that a scan would open.
pub struct Files {
    files: BoxStream<'static, Result<DataFile>>,
    metrics: MetricsRecorder,
}

impl Files {
    /// The planner must keep statistics.
    pub(super) fn new(planner: ScanPlanner) -> Self {
        let snapshot = planner.snapshot.clone();
        let files = planner
            .stream()
            .map_ok(move |candidate| DataFile::new(&snapshot, candidate.add));
        Self {
            files: files.boxed(),
            metrics: planner.metrics,
        }
    }

    /// What has been skipped so far; complete once the stream has ended.
    pub fn metrics(&self) -> ScanMetrics {
        self.metrics.get()
    }

    /// Gathers the files in memory, each with its statistics.
    pub async fn into_vec(self) -> Result<Vec<DataFile>> {
        self.files.try_collect().await
    }
}

impl Stream for Files {
    type Item = Result<DataFile>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.files.poll_next_unpin(cx)
    }
}
