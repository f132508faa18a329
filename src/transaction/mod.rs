//! Optimistic commits. The rules are in `spec/commits.md`.

mod assemble;
mod commit_loop;
mod commit_point;
pub mod conflict;
pub mod snapshot_cache;
pub use self::snapshot_cache as handle;
mod queue;
pub mod time_travel;
mod upkeep;
mod winners;

use std::sync::Arc;

use serde_json::{Map, Value};

pub use self::commit_loop::Backoff;
use self::conflict::ReadSet;
pub use self::upkeep::{clean_log, write_checkpoint};
use crate::error::Warning;
use crate::error::{Error, Result};
use crate::protocol::actions::{Actions, SetTransaction};
use crate::protocol::table_config::TableConfiguration;
use crate::snapshot::Snapshot;

pub const VACUUM_START: &str = "VACUUM START";
pub const VACUUM_END: &str = "VACUUM END";

/// The moment before which an operation had written none of its files.
#[derive(Debug, Clone, Copy)]
pub struct WriteStart {
    /// The first version that it had not seen.
    pub next_version: u64,
    pub time: i64,
}

impl WriteStart {
    pub fn now(read: Option<&Snapshot>, time: i64) -> Self {
        Self {
            next_version: read.map_or(0, |snapshot| snapshot.version() + 1),
            time,
        }
    }
}

/// What an operation read, and what it wants to commit.
#[derive(Clone)]
pub struct PendingCommit {
    /// `None` when creating the table.
    pub read: Option<Snapshot>,
    /// The table's definition after the commit.
    pub definition: Arc<TableConfiguration>,
    pub operation: &'static str,
    parameters: Map<String, Value>,
    metrics: Vec<(&'static str, u64)>,
    pub user_metadata: Option<String>,
    /// The protocol and metadata actions follow from `definition`.
    pub actions: Actions,
    pub reads: ReadSet,
    pub is_blind_append: bool,
    /// New files, whose names must be durable before the commit.
    pub written: Vec<String>,
    /// Set if the commit names files that a VACUUM could take for garbage.
    pub since: Option<WriteStart>,
}

#[derive(Debug, Clone)]
pub struct Committed {
    pub snapshot: Snapshot,
    /// Failures after the commit point.
    pub warnings: Vec<Warning>,
}

pub enum CommitOutcome {
    Committed(Committed),
    /// The operation may be redone on a newer snapshot.
    Conflict(Error),
}

impl CommitOutcome {
    pub fn or_fail(self) -> Result<Committed> {
        match self {
            Self::Committed(committed) => Ok(committed),
            Self::Conflict(error) => Err(error),
        }
    }
}

impl PendingCommit {
    pub fn new(
        read: Option<&Snapshot>,
        definition: &Arc<TableConfiguration>,
        operation: &'static str,
    ) -> Self {
        Self {
            read: read.cloned(),
            definition: definition.clone(),
            operation,
            parameters: Map::new(),
            metrics: Vec::new(),
            user_metadata: None,
            actions: Actions::default(),
            reads: ReadSet::default(),
            is_blind_append: false,
            written: Vec::new(),
            since: None,
        }
    }

    pub fn on(snapshot: &Snapshot, operation: &'static str) -> Self {
        Self::new(Some(snapshot), snapshot.config(), operation)
    }

    /// Spark's history shows only strings, so anything else is stored as its JSON text.
    pub fn parameter(&mut self, name: &str, value: impl Into<Value>) {
        let text = match value.into() {
            Value::String(text) => text,
            other => other.to_string(),
        };
        self.parameters.insert(name.into(), text.into());
    }

    pub fn metrics(&mut self, metrics: impl IntoIterator<Item = (&'static str, u64)>) {
        self.metrics.extend(metrics);
    }

    pub fn record(&mut self, app_id: &str, version: i64, last_updated: i64) {
        self.actions.txns.push(SetTransaction {
            app_id: app_id.to_owned(),
            version,
            last_updated: Some(last_updated),
        });
    }

    pub fn changes_definition(&self) -> bool {
        self.read
            .as_ref()
            .is_none_or(|read| *read.config() != self.definition)
    }
}
