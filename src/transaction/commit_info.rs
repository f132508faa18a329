//! What a commit's `commitInfo` action says of the operation behind it.

use std::borrow::Cow;

use serde::Serialize;
use serde_json::{Map, Value};

use crate::error::{Context, Error, OrInvalid, Result, bail};
use crate::protocol::actions::ACTION_COUNT_KEY;

/// Members that this library writes, or to which Spark gives a type of its own.
pub const RESERVED_MEMBERS: [&str; 16] = [
    "timestamp",
    "inCommitTimestamp",
    "txnId",
    "operation",
    "operationParameters",
    "operationMetrics",
    "readVersion",
    "isolationLevel",
    "isBlindAppend",
    "userMetadata",
    "tags",
    "engineInfo",
    "version",
    "job",
    "notebook",
    ACTION_COUNT_KEY,
];

/// Members that Spark's history reads as strings.
const STRING_MEMBERS: [&str; 3] = ["userId", "userName", "clusterId"];

/// What an operation says of itself in the table's history.
#[derive(Debug, Clone)]
pub struct OperationInfo {
    /// Spark's name for it, such as `WRITE`.
    pub name: Cow<'static, str>,
    pub parameters: Map<String, Value>,
    pub metrics: Vec<(&'static str, u64)>,
    pub annotations: Annotations,
}

impl OperationInfo {
    pub fn new(name: impl Into<Cow<'static, str>>) -> Self {
        Self {
            name: name.into(),
            parameters: Map::new(),
            metrics: Vec::new(),
            annotations: Annotations::default(),
        }
    }

    /// Whether one `commitInfo` can describe both, with their metrics summed.
    pub fn can_merge_with(&self, other: &Self) -> bool {
        self.name == other.name
            && self.parameters == other.parameters
            && self.annotations.user_metadata == other.annotations.user_metadata
            && self.annotations.members == other.annotations.members
    }

    pub fn metric(&self, name: &str) -> Option<u64> {
        let found = self.metrics.iter().find(|(metric, _)| *metric == name);
        found.map(|(_, value)| *value)
    }
}

/// What the caller adds to `commitInfo`.
#[derive(Debug, Clone, Default)]
pub struct Annotations {
    pub user_metadata: Option<String>,
    pub members: Map<String, Value>,
    /// Builders cannot fail, so the first bad member waits here until the operation runs.
    error: Option<Error>,
}

impl Annotations {
    pub fn set_member(&mut self, name: String, value: impl Serialize) {
        match checked_member(&name, value) {
            Ok(value) => {
                self.members.insert(name, value);
            }
            Err(error) => {
                self.error.get_or_insert(error);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.user_metadata.is_none() && self.members.is_empty()
    }

    pub fn check(&self) -> Result<()> {
        self.error.clone().map_or(Ok(()), Err)
    }
}

fn checked_member(name: &str, value: impl Serialize) -> Result<Value> {
    if RESERVED_MEMBERS.contains(&name) {
        bail!(
            InvalidInput,
            "`{name}` is a reserved member of commitInfo; choose another name"
        );
    }
    let value = serde_json::to_value(value)
        .or_invalid()
        .context(|| format!("the commitInfo member `{name}`"))?;
    if STRING_MEMBERS.contains(&name) && !value.is_string() {
        bail!(
            InvalidInput,
            "the commitInfo member `{name}` must be a string, or Spark cannot read the history"
        );
    }
    if is_deeper_than(&value, MAX_DEPTH) {
        bail!(
            InvalidInput,
            "the commitInfo member `{name}` is nested more than {MAX_DEPTH} levels deep"
        );
    }
    Ok(value)
}

/// JSON parsers refuse deep nesting, ours at 128 levels, and the commit would be unreadable.
const MAX_DEPTH: usize = 32;

fn is_deeper_than(value: &Value, levels: usize) -> bool {
    let is_too_deep = |child| levels == 0 || is_deeper_than(child, levels - 1);
    match value {
        Value::Array(items) => items.iter().any(is_too_deep),
        Value::Object(members) => members.values().any(is_too_deep),
        _ => false,
    }
}
