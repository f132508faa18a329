//! Reports as rows, for a query that reads them or a file that takes them.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Int32Array, Int64Array, ListBuilder, MapBuilder, RecordBatch,
    StringArray, StringBuilder, TimestampMicrosecondArray,
};
use chrono::{DateTime, Utc};

use super::output::Output;
use crate::error::Result;
use crate::ops::inspect::detail::Detail;
use crate::ops::inspect::history::HistoryEntry;

impl Output {
    /// The report as rows with Spark's column names, if it is a listing: that of `DESCRIBE HISTORY`,
    /// `DESCRIBE DETAIL`, or a `DRY RUN` of `VACUUM` or `FSCK REPAIR TABLE`.
    ///
    /// `None` for any other report, and for [`Rows`](Self::Rows), which are a stream.
    pub fn listing(&self) -> Result<Option<RecordBatch>> {
        let rows = match self {
            Self::History(entries) => history_rows(entries),
            Self::Detail(detail) => detail_row(detail),
            Self::Vacuumed(report) if report.dry_run => path_rows("path", &report.paths),
            Self::Repaired(report) if report.dry_run => path_rows("dataFilePath", &report.paths),
            _ => return Ok(None),
        };
        rows.map(Some)
    }
}

fn path_rows(column: &str, paths: &[String]) -> Result<RecordBatch> {
    let paths = texts(paths.iter().map(Some));
    Ok(RecordBatch::try_from_iter([(column, paths)])?)
}

fn history_rows(entries: &[HistoryEntry]) -> Result<RecordBatch> {
    let all = || entries.iter();
    let is_blind_append: BooleanArray = all().map(|it| it.is_blind_append).collect();
    Ok(RecordBatch::try_from_iter([
        ("version", longs(all().map(|it| Some(it.version)))),
        ("timestamp", times(all().map(|it| Some(it.timestamp)))),
        ("userName", texts(all().map(|it| it.user_name.as_ref()))),
        ("operation", texts(all().map(|it| it.operation.as_ref()))),
        (
            "operationParameters",
            maps(all().map(|it| &it.operation_parameters))?,
        ),
        ("readVersion", longs(all().map(|it| it.read_version))),
        (
            "isolationLevel",
            texts(all().map(|it| it.isolation_level.as_ref())),
        ),
        ("isBlindAppend", Arc::new(is_blind_append)),
        (
            "operationMetrics",
            maps(all().map(|it| &it.operation_metrics))?,
        ),
        (
            "userMetadata",
            texts(all().map(|it| it.user_metadata.as_ref())),
        ),
        ("engineInfo", texts(all().map(|it| it.engine_info.as_ref()))),
    ])?)
}

fn detail_row(detail: &Detail) -> Result<RecordBatch> {
    let integer = |value: i32| -> ArrayRef { Arc::new(Int32Array::from(vec![value])) };
    Ok(RecordBatch::try_from_iter([
        ("format", texts([Some(&detail.format)])),
        ("id", texts([Some(&detail.id)])),
        ("name", texts([detail.name.as_ref()])),
        ("description", texts([detail.description.as_ref()])),
        ("location", texts([Some(&detail.location)])),
        ("createdAt", times([detail.created_at])),
        ("lastModified", times([detail.last_modified])),
        ("partitionColumns", list(&detail.partition_columns)),
        ("clusteringColumns", list(&detail.clustering_columns)),
        ("numFiles", longs([Some(detail.num_files)])),
        ("sizeInBytes", longs([Some(detail.size_in_bytes)])),
        ("properties", maps([&detail.properties])?),
        ("minReaderVersion", integer(detail.min_reader_version)),
        ("minWriterVersion", integer(detail.min_writer_version)),
        ("tableFeatures", list(&detail.table_features)),
        ("numRows", longs([detail.num_rows])),
    ])?)
}

fn texts<'a>(values: impl IntoIterator<Item = Option<&'a String>>) -> ArrayRef {
    Arc::new(StringArray::from_iter(values))
}

fn longs(values: impl IntoIterator<Item = Option<u64>>) -> ArrayRef {
    let values = values.into_iter().map(|value| i64::try_from(value?).ok());
    Arc::new(values.collect::<Int64Array>())
}

fn times(values: impl IntoIterator<Item = Option<DateTime<Utc>>>) -> ArrayRef {
    let micros = values
        .into_iter()
        .map(|time| Some(time?.timestamp_micros()));
    Arc::new(TimestampMicrosecondArray::from_iter(micros).with_timezone("UTC"))
}

fn list(values: &[String]) -> ArrayRef {
    let mut builder = ListBuilder::new(StringBuilder::new());
    builder.append_value(values.iter().map(Some));
    Arc::new(builder.finish())
}

fn maps<'a>(values: impl IntoIterator<Item = &'a BTreeMap<String, String>>) -> Result<ArrayRef> {
    let mut builder = MapBuilder::new(None, StringBuilder::new(), StringBuilder::new());
    for map in values {
        for (key, value) in map {
            builder.keys().append_value(key);
            builder.values().append_value(value);
        }
        let is_valid = true;
        builder.append(is_valid)?;
    }
    Ok(Arc::new(builder.finish()))
}
