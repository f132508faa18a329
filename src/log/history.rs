//! When each version was committed.

use std::collections::BTreeMap;

use chrono::{DateTime, SecondsFormat, Utc};

use super::commit::Commit;
use super::listing::{self, Listing};
use crate::error::{Result, bail, err};
use crate::protocol::table_config::TableConfiguration;
use crate::storage::Storage;

/// Each listed commit's file time, forced to increase: clocks differ, and copying a table reorders them.
pub fn file_times(listing: &Listing) -> BTreeMap<u64, i64> {
    let mut previous = i64::MIN;
    let increasing = listing.commits.iter().map(|(version, entry)| {
        previous = entry.modified.max(previous.saturating_add(1));
        (*version, previous)
    });
    increasing.collect()
}

pub fn instant(millis: i64) -> DateTime<Utc> {
    DateTime::from_timestamp_millis(millis).unwrap_or_default()
}

pub struct Timeline {
    pub file_times: BTreeMap<u64, i64>,
    /// The oldest version that can still be rebuilt.
    pub earliest: u64,
    in_commit_since: Option<u64>,
}

impl Timeline {
    /// The commits up to `latest`, whose definition is `table`.
    pub async fn read(storage: &Storage, table: &TableConfiguration, latest: u64) -> Result<Self> {
        let listing = Listing::read(storage, 0, true).await?;
        let mut file_times = file_times(&listing);
        file_times.retain(|version, _| *version <= latest);
        Ok(Self {
            file_times,
            earliest: listing.earliest().unwrap_or(latest),
            in_commit_since: table.in_commit_timestamps_since()?,
        })
    }

    fn is_in_commit(&self, version: u64) -> bool {
        self.in_commit_since.is_some_and(|since| version >= since)
    }

    pub fn time_of(&self, commit: &Commit) -> i64 {
        let in_commit = commit
            .actions
            .in_commit_timestamp()
            .filter(|_| self.is_in_commit(commit.version));
        in_commit
            .or_else(|| self.file_times.get(&commit.version).copied())
            .unwrap_or(0)
    }

    async fn time_at(&self, storage: &Storage, version: u64) -> Result<i64> {
        if !self.is_in_commit(version) {
            return self
                .file_times
                .get(&version)
                .copied()
                .ok_or_else(|| listing::gap(version));
        }
        let commit = Commit::read(storage, version)
            .await?
            .ok_or_else(|| listing::gap(version))?;
        let missing = || {
            err!(
                Corrupt,
                "{} is damaged: it has no inCommitTimestamp",
                listing::commit_path(version)
            )
        };
        commit.actions.in_commit_timestamp().ok_or_else(missing)
    }

    /// The first version committed at or after `time`, which may be one that does not exist yet.
    pub async fn first_version_from(&self, storage: &Storage, time: DateTime<Utc>) -> Result<u64> {
        let just_before = time
            .checked_sub_signed(chrono::TimeDelta::nanoseconds(1))
            .unwrap_or(time);
        match self.version_at(storage, just_before).await {
            // With history cleaned up, there may have been changes since then that we no longer have.
            Err(error) if error.kind() == crate::ErrorKind::NotFound && self.earliest == 0 => Ok(0),
            before => Ok(before? + 1),
        }
    }

    /// The last version committed at or before `time`.
    pub async fn version_at(&self, storage: &Storage, time: DateTime<Utc>) -> Result<u64> {
        let versions: Vec<u64> = self
            .file_times
            .range(self.earliest..)
            .map(|(version, _)| *version)
            .collect();
        // File times say nothing about the versions that carry their own, so the two eras are searched apart.
        let (by_file, in_commit) =
            versions.split_at(versions.partition_point(|version| !self.is_in_commit(*version)));
        for era in [in_commit, by_file] {
            let (mut low, mut high) = (0, era.len());
            while low < high {
                let middle = low + (high - low) / 2;
                if self.time_at(storage, era[middle]).await? <= time.timestamp_millis() {
                    low = middle + 1
                } else {
                    high = middle
                }
            }
            if low > 0 {
                return Ok(era[low - 1]);
            }
        }
        let Some(&first) = versions.first() else {
            bail!(
                NotFound,
                "the log has no commit files, so no version has a time"
            )
        };
        let [asked, oldest] = [time, instant(self.time_at(storage, first).await?)]
            .map(|it| it.to_rfc3339_opts(SecondsFormat::Millis, true));
        bail!(
            NotFound,
            "{asked} is before the earliest version that the table still has ({first}, at {oldest})"
        )
    }
}
