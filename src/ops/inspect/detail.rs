//! DESCRIBE DETAIL, with Spark's column names.
//!
//! It summarises one snapshot from its metadata, its file totals and the time of its commit.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use futures::TryStreamExt;
use serde::Serialize;

use super::timestamps;
use crate::error::Result;
use crate::log::file_batch::WithStats;
use crate::log::history::datetime_from_millis;
use crate::log::listing::commit_path;
use crate::protocol::schema::{self, Field};
use crate::snapshot::Snapshot;

/// A summary of one version of a table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Detail {
    /// Always `delta`.
    pub format: String,
    /// The table's unique id.
    pub id: String,
    /// The name that its creator gave it.
    pub name: Option<String>,
    /// Its comment.
    pub description: Option<String>,
    /// Its URL.
    pub location: String,
    /// The version described.
    pub version: u64,
    /// When the table was created.
    #[serde(serialize_with = "timestamps::serialize_optional")]
    pub created_at: Option<DateTime<Utc>>,
    /// When this version was committed, if its commit file is still there.
    #[serde(serialize_with = "timestamps::serialize_optional")]
    pub last_modified: Option<DateTime<Utc>>,
    /// Its columns, each as its SQL definition.
    pub columns: Vec<String>,
    /// The partition columns.
    pub partition_columns: Vec<String>,
    /// The clustering columns.
    pub clustering_columns: Vec<String>,
    /// Live data files.
    pub num_files: u64,
    /// Their total size.
    pub size_in_bytes: u64,
    /// The table's properties.
    pub properties: BTreeMap<String, String>,
    /// The protocol version that a reader needs.
    pub min_reader_version: i32,
    /// The protocol version that a writer needs.
    pub min_writer_version: i32,
    /// Its table features, listed or implied by those versions.
    pub table_features: Vec<String>,
    /// Its rows that are not deleted. `None` unless [`Snapshot::detail_with_rows`] gave this, and
    /// every file has statistics.
    pub num_rows: Option<u64>,
}

impl Snapshot {
    /// Describes this version.
    #[tracing::instrument(skip_all)]
    pub async fn detail(&self) -> Result<Detail> {
        let config = self.config();
        let totals = self.totals().await?;
        let commit_time = commit_time(self).await?;
        let mut table_features: Vec<_> = config
            .protocol
            .features()
            .into_iter()
            .map(str::to_owned)
            .collect();
        table_features.sort();
        Ok(Detail {
            format: "delta".into(),
            id: config.metadata.id.clone(),
            name: config.metadata.name.clone(),
            description: config.metadata.description.clone(),
            location: self.storage().root.to_uri(),
            version: self.version(),
            created_at: config.metadata.created_time.map(datetime_from_millis),
            last_modified: commit_time.map(datetime_from_millis),
            columns: config.fields.iter().map(column_definition).collect(),
            partition_columns: self.partition_columns().to_vec(),
            clustering_columns: self.clustering_columns(),
            num_files: totals.files,
            size_in_bytes: totals.bytes,
            properties: self.properties().clone(),
            min_reader_version: config.protocol.min_reader_version,
            min_writer_version: config.protocol.min_writer_version,
            table_features,
            num_rows: None,
        })
    }

    /// Describes this version, and counts its rows from the log. That opens no data file, but
    /// reads the whole list of them, which [`detail`](Self::detail) can often do without.
    pub async fn detail_with_rows(&self) -> Result<Detail> {
        let mut detail = self.detail().await?;
        let mut counts = self.map_file_batches(WithStats::Yes, |batch, live| {
            let mut files = live.set_indices();
            Ok(files.try_fold(0u64, |sum, file| sum.checked_add(batch.live_rows(file)?)))
        });
        detail.num_rows = Some(0);
        while let Some(sum) = detail.num_rows
            && let Some(count) = counts.try_next().await?
        {
            detail.num_rows = count.and_then(|count| sum.checked_add(count));
        }
        Ok(detail)
    }
}

/// The in-commit timestamp, or else the commit file's time if the file is still there.
async fn commit_time(snapshot: &Snapshot) -> Result<Option<i64>> {
    if let Some(time) = snapshot.in_commit_timestamp().await? {
        return Ok(Some(time));
    }
    let commit_file = snapshot.storage().object(&commit_path(snapshot.version()));
    Ok(commit_file.head().await?.map(|file| file.modified))
}

fn column_definition(field: &Field) -> String {
    let name = schema::quote(&field.name);
    let constraint = if field.nullable { "" } else { " not null" };
    format!("{name} {}{constraint}", field.data_type)
}
