//! How far a follower has come, in a form that its user can store.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{Error, OrInvalid, Result, bail};
use crate::snapshot::Snapshot;

/// A point in a table's history, from which a [`Follower`](super::Follower) resumes. Store it by
/// serde, or as its `Display` text.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Position {
    pub(super) table_id: String,
    pub(super) version: u64,
    /// How many of that version's files have been delivered.
    pub(super) files: usize,
    /// Whether the version's files are all that its snapshot holds, and not only those of its
    /// commit.
    pub(super) is_snapshot: bool,
    pub(super) is_change_feed: bool,
}

impl Position {
    /// The first version that has not been delivered in full.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub(super) fn advance_to_next_commit(&mut self) {
        self.version += 1;
        self.files = 0;
        self.is_snapshot = false;
    }

    /// Whether nothing of this version has been delivered, and only its commit is to be.
    pub(super) fn is_between_commits(&self) -> bool {
        self.files == 0 && !self.is_snapshot
    }

    /// A commit of the change feed stays whole, so that both halves of an update arrive together.
    pub(super) fn may_split_version(&self) -> bool {
        self.is_snapshot || !self.is_change_feed
    }

    pub(super) fn check_same_table(&self, snapshot: &Snapshot) -> Result<()> {
        if snapshot.config().metadata.id != self.table_id {
            bail!(
                Conflict,
                "the table was replaced by another while it was followed"
            );
        }
        Ok(())
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        serde_json::from_str(text)
            .or_invalid()
            .map_err(|error| error.context("this is not a position"))
    }
}
