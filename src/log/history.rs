//! When each version was committed, for history and time travel.

use std::collections::BTreeMap;

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};

use super::commit::Commit;
use super::listing::{self, Listing};
use crate::error::{ErrorKind, Result, bail};
use crate::protocol::table_config::TableConfiguration;
use crate::storage::Storage;

/// Each listed commit's file time, forced to increase: clocks differ, and copying a table reorders
/// them.
pub fn file_times(listing: &Listing) -> BTreeMap<u64, i64> {
    let mut times = BTreeMap::new();
    let mut previous = i64::MIN;
    for (&version, entry) in &listing.commits {
        let time = entry.modified.max(previous.saturating_add(1));
        times.insert(version, time);
        previous = time;
    }
    times
}

/// A time of the log, which counts milliseconds. One outside the calendar gives the epoch.
pub fn datetime_from_millis(millis: i64) -> DateTime<Utc> {
    DateTime::from_timestamp_millis(millis).unwrap_or_default()
}

/// The commit time of each version: its in-commit timestamp from the version that enabled those,
/// else its file's time.
pub struct Timeline {
    pub file_times: BTreeMap<u64, i64>,
    /// The oldest version that can still be rebuilt.
    pub earliest: u64,
    in_commit_timestamps_since: Option<u64>,
}

impl Timeline {
    /// Lists the commits up to version `latest`, whose configuration is `config`.
    pub async fn read(storage: &Storage, config: &TableConfiguration, latest: u64) -> Result<Self> {
        let listing = Listing::read_with_metadata(storage, 0).await?;
        let mut file_times = file_times(&listing);
        file_times.retain(|version, _| *version <= latest);
        Ok(Self {
            file_times,
            earliest: listing.earliest().unwrap_or(latest),
            in_commit_timestamps_since: config.in_commit_timestamps_since()?,
        })
    }

    fn has_in_commit_timestamp(&self, version: u64) -> bool {
        self.in_commit_timestamps_since
            .is_some_and(|since| version >= since)
    }

    /// The time of a commit that has been read, in milliseconds; 0 if nothing says.
    pub fn commit_time(&self, commit: &Commit) -> i64 {
        if self.has_in_commit_timestamp(commit.version)
            && let Some(timestamp) = commit.actions.in_commit_timestamp()
        {
            return timestamp;
        }
        self.file_times.get(&commit.version).copied().unwrap_or(0)
    }

    async fn read_commit_time(&self, storage: &Storage, version: u64) -> Result<i64> {
        if !self.has_in_commit_timestamp(version) {
            let file_time = self.file_times.get(&version).copied();
            return file_time.ok_or_else(|| listing::missing_commit(version));
        }
        let Some(commit) = Commit::read(storage, version).await? else {
            return Err(listing::missing_commit(version));
        };
        let Some(timestamp) = commit.actions.in_commit_timestamp() else {
            let path = listing::commit_path(version);
            bail!(Corrupt, "{path} is damaged: it has no inCommitTimestamp");
        };
        Ok(timestamp)
    }

    /// The first version committed at or after `time`, which may be one that does not exist yet.
    pub async fn first_version_from(&self, storage: &Storage, time: DateTime<Utc>) -> Result<u64> {
        let just_before = time
            .checked_sub_signed(TimeDelta::nanoseconds(1))
            .unwrap_or(time);
        match self.version_at(storage, just_before).await {
            Ok(previous) => Ok(previous + 1),
            // Only if nothing was cleaned up is it certain that no commit since `time` is lost.
            Err(error) if error.kind() == ErrorKind::NotFound && self.earliest == 0 => Ok(0),
            Err(error) => Err(error),
        }
    }

    /// The last version committed at or before `time`.
    pub async fn version_at(&self, storage: &Storage, time: DateTime<Utc>) -> Result<u64> {
        let versions: Vec<u64> = self
            .file_times
            .range(self.earliest..)
            .map(|(version, _)| *version)
            .collect();
        // File times and in-commit timestamps need not be in order with each other, so they are
        // searched apart.
        let enabled_index =
            versions.partition_point(|version| !self.has_in_commit_timestamp(*version));
        let (by_file_time, by_timestamp) = versions.split_at(enabled_index);
        for ordered in [by_timestamp, by_file_time] {
            if let Some(version) = self.binary_search(storage, ordered, time).await? {
                return Ok(version);
            }
        }
        let Some(&first) = versions.first() else {
            bail!(
                NotFound,
                "the log has no commit files, so no version has a time"
            );
        };
        let first_time = datetime_from_millis(self.read_commit_time(storage, first).await?);
        bail!(
            NotFound,
            "{} is before the earliest version that the table still has ({first}, at {})",
            time.to_rfc3339_opts(SecondsFormat::Millis, true),
            first_time.to_rfc3339_opts(SecondsFormat::Millis, true)
        )
    }

    /// The last of `versions`, whose times increase, that was committed at or before `time`.
    async fn binary_search(
        &self,
        storage: &Storage,
        versions: &[u64],
        time: DateTime<Utc>,
    ) -> Result<Option<u64>> {
        let mut low = 0;
        let mut high = versions.len();
        while low < high {
            let middle = low + (high - low) / 2;
            if self.read_commit_time(storage, versions[middle]).await? <= time.timestamp_millis() {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(versions[..low].last().copied())
    }
}
