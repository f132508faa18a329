//! The commit by which a VACUUM announces that it is about to delete.

use std::time::Duration;

use serde_json::Value;

use crate::protocol::actions::Actions;
use crate::protocol::properties;

pub const VACUUM_START: &str = "VACUUM START";
pub const VACUUM_END: &str = "VACUUM END";

/// The operation parameters that give a VACUUM's retention; the first that is present counts.
const RETENTION_PARAMETERS: [&str; 2] = ["specifiedRetentionMillis", "defaultRetentionMillis"];

/// What a `VACUUM START` commit, of any engine, says of the files that will go.
pub struct VacuumStart {
    /// `i64::MAX` if the commit does not say.
    time: i64,
    retention: Option<Duration>,
}

impl VacuumStart {
    /// `None` for any other commit.
    pub fn from_actions(actions: &Actions) -> Option<Self> {
        if !actions.adds.is_empty() || !actions.removes.is_empty() {
            return None;
        }
        let info = actions.commit_info.as_ref()?.to_value();
        if info["operation"] != VACUUM_START {
            return None;
        }
        let retention_millis = RETENTION_PARAMETERS
            .iter()
            .find_map(|key| integer(&info["operationParameters"][key]));
        Some(Self {
            time: integer(&info["timestamp"]).unwrap_or(i64::MAX),
            retention: retention_millis
                .map(|millis| Duration::from_millis(millis.max(0).unsigned_abs())),
        })
    }

    /// The time up to which it deletes files that the log does not know.
    pub fn cutoff(&self, table_retention: Duration) -> i64 {
        properties::cutoff(self.time, self.retention.unwrap_or(table_retention))
    }

    /// The time up to which it may delete removed files: a checkpoint forgets tombstones by the
    /// table's retention.
    pub fn removal_cutoff(&self, table_retention: Duration) -> i64 {
        self.cutoff(table_retention)
            .max(properties::cutoff(self.time, table_retention))
    }
}

/// Engines write a number either as such or as a string.
fn integer(value: &Value) -> Option<i64> {
    value.as_i64().or_else(|| value.as_str()?.parse().ok())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::protocol::actions::CommitInfo;

    const TABLE_RETENTION: Duration = Duration::from_secs(60);

    fn parse(info: Value) -> Option<VacuumStart> {
        let info = Some(CommitInfo::new(&info).unwrap());
        VacuumStart::from_actions(&Actions {
            commit_info: info,
            ..Actions::default()
        })
    }

    fn started_with(parameters: Value) -> VacuumStart {
        parse(json!({"operation": "VACUUM START", "timestamp": 100_000, "operationParameters": parameters})).unwrap()
    }

    #[test]
    fn the_cutoff_is_the_time_less_the_retention_that_applies() {
        let specified = started_with(
            json!({"specifiedRetentionMillis": "1000", "defaultRetentionMillis": 5000}),
        );
        assert_eq!(specified.cutoff(TABLE_RETENTION), 99_000);
        let default = started_with(json!({"defaultRetentionMillis": 5000}));
        assert_eq!(default.cutoff(TABLE_RETENTION), 95_000);
        assert_eq!(started_with(json!({})).cutoff(TABLE_RETENTION), 40_000);
    }

    #[test]
    fn a_long_retention_does_not_protect_removed_files() {
        let start = started_with(json!({"specifiedRetentionMillis": 90_000}));
        assert_eq!(start.cutoff(TABLE_RETENTION), 10_000);
        assert_eq!(start.removal_cutoff(TABLE_RETENTION), 40_000);
    }

    #[test]
    fn a_start_without_a_time_threatens_every_file() {
        let start = parse(json!({"operation": "VACUUM START"})).unwrap();
        assert!(start.cutoff(TABLE_RETENTION) > i64::MAX / 2);
        assert!(parse(json!({"operation": "VACUUM END"})).is_none());
    }
}
