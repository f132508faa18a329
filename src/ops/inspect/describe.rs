//! DESCRIBE HISTORY and DESCRIBE DETAIL, with Spark's column names.

use std::collections::BTreeMap;

use chrono::{DateTime, SecondsFormat, Utc};
use futures::TryStreamExt;
use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::error::Result;
use crate::log::commit::Commit;
use crate::log::history::{Timeline, instant};
use crate::log::listing::CommitFile;
use crate::ops::job::Job;
use crate::runtime::progress::Unit;
use crate::snapshot::Snapshot;

fn iso<S: Serializer>(time: &DateTime<Utc>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&time.to_rfc3339_opts(SecondsFormat::Millis, true))
}

fn optional_iso<S: Serializer>(
    time: &Option<DateTime<Utc>>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    match time {
        Some(time) => iso(time, serializer),
        None => serializer.serialize_none(),
    }
}

/// One commit of a table's history. Other writers may leave out anything but the version and time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct HistoryEntry {
    /// The version that the commit made.
    pub version: u64,
    /// The time by which time travel finds it.
    #[serde(serialize_with = "iso")]
    pub timestamp: DateTime<Utc>,
    /// Who made it, where the engine says.
    pub user_name: Option<String>,
    /// Spark's name for the operation, such as `WRITE` or `OPTIMIZE`.
    pub operation: Option<String>,
    /// What was asked for. A value that is not a string is given as its JSON.
    pub operation_parameters: BTreeMap<String, String>,
    /// The version that the operation read.
    pub read_version: Option<u64>,
    /// The isolation level at which it committed.
    pub isolation_level: Option<String>,
    /// Whether it added rows without reading any.
    pub is_blind_append: Option<bool>,
    /// What it did, under Spark's keys.
    pub operation_metrics: BTreeMap<String, String>,
    /// The note that its author stored with it.
    pub user_metadata: Option<String>,
    /// The program that wrote it.
    pub engine_info: Option<String>,
}

/// Reads a table's history, newest first. See [`Table::history`](crate::Table::history).
#[must_use = "an operation does nothing until it is awaited"]
pub struct History {
    job: Job,
    limit: usize,
}

operation!(History => Vec<HistoryEntry>);

impl History {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            limit: usize::MAX,
        }
    }

    /// Reads only this many of the newest commits.
    pub fn limit(mut self, commits: usize) -> Self {
        self.limit = commits;
        self
    }

    async fn run(self) -> Result<Vec<HistoryEntry>> {
        let (storage, latest) = (self.job.storage(), self.job.handle.latest().await?);
        let timeline = Timeline::read(storage, latest.config(), latest.version()).await?;
        let steps: Vec<_> = timeline
            .file_times
            .keys()
            .rev()
            .take(self.limit)
            .copied()
            .map(CommitFile::commit)
            .collect();
        let stage =
            self.job
                .progress
                .stage("reading the log", Unit::Files, Some(steps.len() as u64));
        let (mut commits, mut entries) = (Commit::read_present(storage, steps), Vec::new());
        while let Some(commit) = commits.try_next().await? {
            entries.extend(commit.map(|commit| entry(&commit, timeline.time_of(&commit))));
            stage.advance(1);
        }
        Ok(entries)
    }
}

fn entry(commit: &Commit, time: i64) -> HistoryEntry {
    let info = commit
        .actions
        .info
        .as_ref()
        .map(|info| info.to_value())
        .unwrap_or_default();
    let text = |value: &Value| {
        (!value.is_null()).then(|| {
            value
                .as_str()
                .map_or_else(|| value.to_string(), str::to_owned)
        })
    };
    let texts = |key: &str| {
        info[key]
            .as_object()
            .into_iter()
            .flatten()
            .filter_map(|(name, value)| Some((name.clone(), text(value)?)))
            .collect()
    };
    HistoryEntry {
        version: commit.version,
        timestamp: instant(time),
        user_name: text(&info["userName"]),
        operation: text(&info["operation"]),
        operation_parameters: texts("operationParameters"),
        read_version: info["readVersion"].as_u64(),
        isolation_level: text(&info["isolationLevel"]),
        is_blind_append: info["isBlindAppend"].as_bool(),
        operation_metrics: texts("operationMetrics"),
        user_metadata: text(&info["userMetadata"]),
        engine_info: text(&info["engineInfo"]),
    }
}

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
    #[serde(serialize_with = "optional_iso")]
    pub created_at: Option<DateTime<Utc>>,
    /// When this version was committed, if its commit file is still there.
    #[serde(serialize_with = "optional_iso")]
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
}

impl Snapshot {
    /// Describes this version.
    #[tracing::instrument(skip_all)]
    pub async fn detail(&self) -> Result<Detail> {
        let (table, totals) = (self.config(), self.totals().await?);
        let modified = match self.in_commit_timestamp().await? {
            Some(time) => Some(time),
            None => self
                .storage()
                .object(&CommitFile::commit(self.version()).path)
                .head()
                .await?
                .map(|file| file.modified),
        };
        let column = |field: &crate::protocol::schema::Field| {
            format!(
                "{} {}{}",
                crate::protocol::schema::quote(&field.name),
                field.data_type,
                if field.nullable { "" } else { " not null" }
            )
        };
        let mut table_features: Vec<_> = table
            .protocol
            .features()
            .into_iter()
            .map(str::to_owned)
            .collect();
        table_features.sort();
        Ok(Detail {
            format: "delta".into(),
            id: table.metadata.id.clone(),
            name: table.metadata.name.clone(),
            description: table.metadata.description.clone(),
            location: self.storage().root.to_uri(),
            version: self.version(),
            created_at: table.metadata.created_time.map(instant),
            last_modified: modified.map(instant),
            columns: table.fields.iter().map(column).collect(),
            partition_columns: self.partition_columns().to_vec(),
            clustering_columns: self.clustering_columns(),
            num_files: totals.files,
            size_in_bytes: totals.bytes,
            properties: self.properties().clone(),
            min_reader_version: table.protocol.min_reader_version,
            min_writer_version: table.protocol.min_writer_version,
            table_features,
        })
    }
}
