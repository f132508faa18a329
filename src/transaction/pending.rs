//! A commit on its way to the log, and what becomes of it.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::Value;

use super::commit_info::OperationInfo;
use super::read_set::ReadSet;
use crate::error::{Error, Result, Warning};
use crate::parquet::options::ParquetOptions;
use crate::protocol::actions::{Actions, SetTransaction};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::ProgressReporter;
use crate::snapshot::Snapshot;

/// When an operation began writing data files. Until the commit they look like orphans, so a VACUUM
/// with a later cut-off may have deleted them (conflict rule C7).
#[derive(Debug, Clone, Copy)]
pub struct WriteStart {
    /// The first version that the operation had not seen.
    pub next_version: u64,
    /// Milliseconds since the epoch.
    pub time: i64,
}

impl WriteStart {
    pub fn now(read: Option<&Snapshot>, time: i64) -> Self {
        Self {
            next_version: next_version(read),
            time,
        }
    }

    /// A start that is not after either.
    pub fn earliest(self, other: Self) -> Self {
        Self {
            next_version: self.next_version.min(other.next_version),
            time: self.time.min(other.time),
        }
    }
}

/// The version after `snapshot`, or 0 where there is no table yet.
pub fn next_version(snapshot: Option<&Snapshot>) -> u64 {
    snapshot.map_or(0, |snapshot| snapshot.version() + 1)
}

/// Who made the files that a commit adds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FileSource {
    /// The operation itself, so no other commit can add them.
    Operation,
    /// A caller, who may hand the same files in twice.
    Caller,
}

/// When the checkpoint, index upkeep and auto-compaction that a commit makes due are done.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum UpkeepTiming {
    #[default]
    AfterCommit,
    Deferred,
}

/// What an auto-compaction takes over from the operation that it follows.
#[derive(Clone)]
pub struct CompactionSettings {
    pub progress: ProgressReporter,
    pub parquet: ParquetOptions,
}

/// What an operation read, and what it wants to commit.
#[derive(Clone)]
pub struct PendingCommit {
    /// The version that was read; `None` when creating the table.
    pub read_snapshot: Option<Snapshot>,
    /// The table's protocol and metadata after the commit.
    pub config: Arc<TableConfiguration>,
    pub operation: OperationInfo,
    /// The protocol and metadata actions are left out: they follow from the configuration.
    pub actions: Actions,
    pub read_set: ReadSet,
    pub is_blind_append: bool,
    /// The paths of new files, whose names must be durable before the commit.
    pub written_paths: Vec<String>,
    /// Set if the commit names files that a VACUUM could take for orphans.
    pub write_start: Option<WriteStart>,
    pub file_source: FileSource,
    pub upkeep: UpkeepTiming,
    /// Set if the commit writes new rows, which auto-compaction may follow.
    pub compaction: Option<CompactionSettings>,
}

impl PendingCommit {
    pub fn new(
        read: Option<&Snapshot>,
        config: &Arc<TableConfiguration>,
        operation: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self {
            read_snapshot: read.cloned(),
            config: config.clone(),
            operation: OperationInfo::new(operation),
            actions: Actions::default(),
            read_set: ReadSet::default(),
            is_blind_append: false,
            written_paths: Vec::new(),
            write_start: None,
            file_source: FileSource::Operation,
            upkeep: UpkeepTiming::default(),
            compaction: None,
        }
    }

    /// A commit that keeps the protocol and metadata of `snapshot`.
    pub fn on(snapshot: &Snapshot, operation: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Some(snapshot), snapshot.config(), operation)
    }

    /// Spark's history shows only strings, so anything else is stored as its JSON text.
    pub fn set_parameter(&mut self, name: &str, value: impl Into<Value>) {
        let text = match value.into() {
            Value::String(text) => text,
            other => other.to_string(),
        };
        self.operation.parameters.insert(name.into(), text.into());
    }

    pub fn add_metrics(&mut self, metrics: impl IntoIterator<Item = (&'static str, u64)>) {
        self.operation.metrics.extend(metrics);
    }

    /// Adds a `txn` action.
    pub fn set_app_version(&mut self, app_id: &str, version: i64, last_updated: i64) {
        self.actions.set_transactions.push(SetTransaction {
            app_id: app_id.to_owned(),
            version,
            last_updated: Some(last_updated),
        });
    }

    /// Whether the commit creates the table, or changes its protocol or metadata.
    pub fn changes_config(&self) -> bool {
        self.read_snapshot
            .as_ref()
            .is_none_or(|read| *read.config() != self.config)
    }
}

/// A commit that landed.
#[derive(Debug, Clone)]
pub struct Committed {
    /// The version that it made.
    pub snapshot: Snapshot,
    /// Failures after the commit point.
    pub warnings: Vec<Warning>,
}

/// How a commit ended, where that is certain and no failure.
pub enum CommitOutcome {
    Committed(Committed),
    /// The operation may be redone on a newer snapshot.
    Conflict(Error),
}

impl CommitOutcome {
    /// For an operation that is not redone.
    pub fn or_fail(self) -> Result<Committed> {
        match self {
            Self::Committed(committed) => Ok(committed),
            Self::Conflict(error) => Err(error),
        }
    }
}
