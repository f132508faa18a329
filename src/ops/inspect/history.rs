//! DESCRIBE HISTORY, with Spark's column names.
//!
//! It lists the log and reads the commit files, newest first. One that log clean-up deletes
//! meanwhile is left out.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use futures::TryStreamExt;
use serde::Serialize;
use serde_json::Value;

use super::timestamps;
use crate::error::Result;
use crate::log::commit::Commit;
use crate::log::history::{Timeline, datetime_from_millis};
use crate::log::listing::CommitFile;
use crate::ops::job::Job;
use crate::runtime::progress::Unit;
use crate::transaction::commit_info::RESERVED_MEMBERS;

/// One commit of a table's history. Other writers may leave out anything but the version and time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct HistoryEntry {
    /// The version that the commit made.
    pub version: u64,
    /// The time by which time travel finds it.
    #[serde(serialize_with = "timestamps::serialize")]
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
    /// The members of `commitInfo` that its author added, each as JSON text.
    #[serde(skip)]
    pub commit_info: BTreeMap<String, String>,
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
        let storage = self.job.storage();
        let latest = self.job.handle.latest().await?;
        let timeline = Timeline::read(storage, latest.config(), latest.version()).await?;
        let newest_versions = timeline.file_times.keys().rev().take(self.limit);
        let files: Vec<_> = newest_versions.copied().map(CommitFile::commit).collect();
        let progress = &self.job.progress;
        let stage = progress.stage("reading the log", Unit::Files, Some(files.len() as u64));
        let mut commits = Commit::read_present(storage, files);
        let mut entries = Vec::new();
        while let Some(commit) = commits.try_next().await? {
            if let Some(commit) = commit {
                entries.push(history_entry(&commit, timeline.commit_time(&commit)));
            }
            stage.advance(1);
        }
        Ok(entries)
    }
}

fn history_entry(commit: &Commit, time: i64) -> HistoryEntry {
    let info = match &commit.actions.commit_info {
        Some(info) => info.to_value(),
        None => Value::Null,
    };
    HistoryEntry {
        version: commit.version,
        timestamp: datetime_from_millis(time),
        user_name: to_text(&info["userName"]),
        operation: to_text(&info["operation"]),
        operation_parameters: to_text_map(&info["operationParameters"]),
        read_version: info["readVersion"].as_u64(),
        isolation_level: to_text(&info["isolationLevel"]),
        is_blind_append: info["isBlindAppend"].as_bool(),
        operation_metrics: to_text_map(&info["operationMetrics"]),
        user_metadata: to_text(&info["userMetadata"]),
        engine_info: to_text(&info["engineInfo"]),
        commit_info: custom_members(&info),
    }
}

fn custom_members(info: &Value) -> BTreeMap<String, String> {
    let members = info.as_object().into_iter().flatten();
    members
        .filter(|(name, _)| !RESERVED_MEMBERS.contains(&name.as_str()))
        .map(|(name, value)| (name.clone(), value.to_string()))
        .collect()
}

/// `commitInfo` is free-form, so a value that is not a string is given as its JSON.
fn to_text(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

fn to_text_map(value: &Value) -> BTreeMap<String, String> {
    let Some(members) = value.as_object() else {
        return BTreeMap::new();
    };
    members
        .iter()
        .filter_map(|(name, value)| Some((name.clone(), to_text(value)?)))
        .collect()
}
