//! The listing of a table's data files as Arrow batches. `Scan::files_as_arrow` documents the
//! columns.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use arrow::buffer::BooleanBuffer;
use futures::TryStreamExt;

use super::files::statistics_columns;
use super::plan::{CandidateFile, ScanPlanner, flatten};
use crate::batch::stream::Batches;
use crate::error::Result;
use crate::log::file_batch::FileBatch;
use crate::log::history::datetime_from_millis;
use crate::log::typed_stats::{StatsFieldNames, TypedStats, named_struct};
use crate::protocol::actions::Add;
use crate::protocol::schema::ColumnPath;
use crate::runtime::{task, threads};
use crate::snapshot::Snapshot;

/// A statistics column takes memory even where it is NULL, so a batch's files times leaf columns
/// stay below this.
const MAX_BATCH_CELLS: usize = 1 << 20;

/// Our names for the fields of a deletion vector's descriptor, in the order of the log's.
const DELETION_VECTOR_FIELDS: [&str; 5] = [
    "storage_type",
    "path_or_inline_dv",
    "offset",
    "size_in_bytes",
    "cardinality",
];

/// A row for each of the planner's files. The planner must keep statistics.
pub fn list_files(planner: ScanPlanner) -> Result<Batches> {
    let encoder = Arc::new(ListingEncoder {
        snapshot: planner.snapshot.clone(),
        stats_columns: statistics_columns(planner.snapshot.config()),
    });
    let schema = encoder.encode(&[])?.schema();
    let max_files = (MAX_BATCH_CELLS / encoder.stats_columns.len().max(1)).max(1);
    let bounded = planner
        .batches()
        .map_ok(move |files| split(&files, max_files));
    let jobs = flatten(Box::pin(bounded)).map_ok(move |files| {
        let encoder = encoder.clone();
        let job = async move { task::compute(move || encoder.encode(&files)).await };
        (1, job)
    });
    let batches = task::read_ahead(jobs, threads::thread_count());
    Ok(Batches::from_stream(schema, batches).with_metrics(planner.metrics))
}

/// Cuts `files` into batches of at most `max_files`, and of fewer where their statistics are long.
fn split(files: &[CandidateFile], max_files: usize) -> Vec<Vec<CandidateFile>> {
    let max_len = FileBatch::max_len(files.iter().map(|file| file.add.as_ref()));
    files
        .chunks(max_len.min(max_files))
        .map(<[CandidateFile]>::to_vec)
        .collect()
}

struct ListingEncoder {
    snapshot: Snapshot,
    stats_columns: Vec<ColumnPath>,
}

impl ListingEncoder {
    /// The schema depends only on the table's, so a batch of no files gives it.
    fn encode(&self, files: &[CandidateFile]) -> Result<RecordBatch> {
        let adds: Vec<&Add> = files.iter().map(|file| file.add.as_ref()).collect();
        let batch = FileBatch::from_adds(adds.iter().copied())?;
        let root = &self.snapshot.storage().root;
        let paths = StringArray::from_iter_values(adds.iter().map(|add| root.identity(&add.path)));
        let micros = adds
            .iter()
            .map(|add| datetime_from_millis(add.modification_time).timestamp_micros());
        let times = TimestampMicrosecondArray::from_iter_values(micros).with_timezone("UTC");
        let mut columns: Vec<(&str, ArrayRef)> = vec![
            ("path", Arc::new(paths)),
            ("size", longs(&adds, |add| add.bytes().try_into().ok())),
            ("modification_time", Arc::new(times)),
            ("rows", longs(&adds, |add| add.live_rows()?.try_into().ok())),
            (
                "deleted_rows",
                longs(&adds, |add| add.deleted_rows().try_into().ok()),
            ),
        ];

        // Parquet and many engines refuse a struct without fields, so such a column is left out.
        let config = self.snapshot.config();
        let stats = TypedStats::parse(
            batch.stats(),
            config,
            &self.stats_columns,
            StatsFieldNames::Logical,
        )?;
        for (name, values) in [
            ("partition_values", self.partition_values(&batch)?),
            ("min_values", stats.min_values),
            ("max_values", stats.max_values),
            ("null_count", stats.null_count),
        ] {
            if let Some(values) = values {
                columns.push((name, values));
            }
        }

        columns.extend([
            ("tags", batch.tags().clone()),
            ("deletion_vector", deletion_vectors(&batch)?),
            ("base_row_id", longs(&adds, |add| add.base_row_id)),
            (
                "default_row_commit_version",
                longs(&adds, |add| add.default_row_commit_version),
            ),
        ]);
        let nullable = columns.into_iter().map(|(name, array)| (name, array, true));
        Ok(RecordBatch::try_from_iter_with_nullable(nullable)?)
    }

    /// `None` if the table is not partitioned.
    fn partition_values(&self, batch: &FileBatch) -> Result<Option<ArrayRef>> {
        let config = self.snapshot.config();
        if config.partition_columns.is_empty() {
            return Ok(None);
        }
        let all = BooleanBuffer::new_set(batch.len());
        let mut members = Vec::new();
        for &column in &config.partition_columns {
            let values = batch.partition_values(config, column, &all)?;
            members.push((config.fields[column].name.as_str(), values));
        }
        named_struct(members, None).map(Some)
    }
}

fn longs(adds: &[&Add], get: impl Fn(&Add) -> Option<i64>) -> ArrayRef {
    Arc::new(adds.iter().map(|add| get(add)).collect::<Int64Array>())
}

fn deletion_vectors(batch: &FileBatch) -> Result<ArrayRef> {
    let descriptors = batch.deletion_vectors();
    let members = DELETION_VECTOR_FIELDS
        .into_iter()
        .zip(descriptors.columns().to_vec());
    named_struct(members.collect(), descriptors.nulls().cloned())
}
