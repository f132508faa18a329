//! Finds the snapshot that a version or a time means.

use chrono::{DateTime, Utc};

use crate::error::Result;
use crate::log::history::Timeline;
use crate::snapshot::Snapshot;
use crate::transaction::handle::TableHandle;

/// A point in a table's history.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum AsOf {
    /// Exactly this version.
    Version(u64),
    /// The last version committed at or before this time.
    Timestamp(DateTime<Utc>),
}

impl From<u64> for AsOf {
    fn from(version: u64) -> Self {
        Self::Version(version)
    }
}

impl From<DateTime<Utc>> for AsOf {
    fn from(time: DateTime<Utc>) -> Self {
        Self::Timestamp(time)
    }
}

pub async fn snapshot_at(handle: &TableHandle, at: AsOf) -> Result<Snapshot> {
    let storage = &handle.storage;
    let version = match at {
        AsOf::Version(version) => version,
        AsOf::Timestamp(time) => {
            let latest = handle.latest().await?;
            Timeline::read(storage, latest.config(), latest.version())
                .await?
                .version_at(storage, time)
                .await?
        }
    };
    // What the handle knows may be of a table that has since been replaced.
    if handle
        .snapshots
        .known()
        .is_some_and(|known| known.version() == version)
    {
        let latest = handle.latest().await?;
        if latest.version() == version {
            return Ok(latest.as_historic());
        }
    }
    Ok(Snapshot::load(storage, Some(version))
        .await?
        .ok_or_else(|| Snapshot::table_not_found(storage))?
        .as_historic())
}
