//! The log's files by kind, and the choice of those that make up one version.

use std::collections::BTreeMap;

use super::LOG_DIRECTORY;
use crate::error::{Cause, Result, err};
use crate::storage::{Entry, Storage};

/// Versions that a listing may lack before that is a gap. A listing made during a commit can miss it.
const UNLISTED_TOLERANCE: u64 = 1000;

pub fn commit_path(version: u64) -> String {
    format!("{LOG_DIRECTORY}/{version:020}.json")
}

pub fn checksum_path(version: u64) -> String {
    format!("{LOG_DIRECTORY}/{version:020}.crc")
}

pub fn checkpoint_path(version: u64) -> String {
    format!("{LOG_DIRECTORY}/{version:020}.checkpoint.parquet")
}

fn number(text: &str, digits: usize) -> Option<u64> {
    let is_padded = text.len() == digits && text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse::<i64>()
        .ok()
        .filter(|_| is_padded)
        .map(i64::unsigned_abs)
}

/// The version that a log file's name starts with.
pub fn version_of(name: &str) -> Option<u64> {
    number(name.split_once('.')?.0, 20)
}

/// The files of one complete checkpoint.
#[derive(Debug, Clone, PartialEq)]
pub struct CheckpointFiles {
    pub version: u64,
    pub parts: Vec<Entry>,
}

/// A file that takes the table from just before `first` to `last`: a commit, or a compaction of several.
#[derive(Debug, Clone)]
pub struct CommitFile {
    pub first: u64,
    pub last: u64,
    pub path: String,
}

impl CommitFile {
    pub fn commit(version: u64) -> Self {
        Self {
            first: version,
            last: version,
            path: commit_path(version),
        }
    }
}

#[derive(Debug, Default)]
pub struct Listing {
    pub commits: BTreeMap<u64, Entry>,
    /// Complete checkpoints, oldest first.
    pub checkpoints: Vec<CheckpointFiles>,
    pub checksums: Vec<u64>,
    compactions: BTreeMap<(u64, u64), String>,
    /// Everything listed, in name order.
    pub entries: Vec<Entry>,
}

impl Listing {
    /// Lists the log from version `from` on. `detail` asks for sizes and times.
    pub async fn read(storage: &Storage, from: u64, detail: bool) -> Result<Self> {
        let after = if from == 0 {
            String::new()
        } else {
            format!("{from:020}")
        };
        Ok(Self::classify(
            storage.list(LOG_DIRECTORY, &after, detail).await?,
        ))
    }

    fn classify(entries: Vec<Entry>) -> Self {
        let mut listing = Self::default();
        let mut multi_part: BTreeMap<(u64, u64), Vec<Entry>> = BTreeMap::new();
        for entry in &entries {
            let Some(version) = version_of(entry.name()) else {
                continue;
            };
            let whole = || CheckpointFiles {
                version,
                parts: vec![entry.clone()],
            };
            match entry.name().split('.').skip(1).collect::<Vec<_>>()[..] {
                ["json"] => drop(listing.commits.insert(version, entry.clone())),
                ["crc"] => listing.checksums.push(version),
                ["checkpoint", "parquet"] => listing.checkpoints.push(whole()),
                ["checkpoint", id, "json" | "parquet"] if uuid::Uuid::try_parse(id).is_ok() => {
                    listing.checkpoints.push(whole())
                }
                ["checkpoint", part, of, "parquet"] => {
                    if let Some((_, of)) = number(part, 10)
                        .zip(number(of, 10))
                        .filter(|(part, of)| (1..=*of).contains(part))
                    {
                        multi_part
                            .entry((version, of))
                            .or_default()
                            .push(entry.clone());
                    }
                }
                [last, "compacted", "json"] => {
                    let range = number(last, 20)
                        .filter(|last| *last > version)
                        .map(|last| (version, last));
                    listing
                        .compactions
                        .extend(range.map(|range| (range, entry.path.clone())));
                }
                _ => {}
            }
        }
        let complete = multi_part
            .into_iter()
            .filter(|((_, of), parts)| parts.len() as u64 == *of);
        listing
            .checkpoints
            .extend(complete.map(|((version, _), parts)| CheckpointFiles { version, parts }));
        listing
            .checkpoints
            .sort_by_key(|checkpoint| checkpoint.version);
        Self { entries, ..listing }
    }

    pub fn latest(&self) -> Option<u64> {
        self.commits
            .keys()
            .next_back()
            .copied()
            .max(self.checkpoints.last().map(|checkpoint| checkpoint.version))
    }

    /// The oldest version that can still be rebuilt. The listing must be of the whole log.
    pub fn earliest(&self) -> Option<u64> {
        if self.commits.contains_key(&0) {
            Some(0)
        } else {
            self.checkpoints
                .first()
                .map(|checkpoint| checkpoint.version)
        }
    }

    /// The files that lead from just before version `from` to version `to`.
    pub fn steps(&self, from: u64, to: u64, use_compactions: bool) -> Result<Vec<CommitFile>> {
        let (mut steps, mut next, mut unlisted) = (Vec::new(), from, Vec::new());
        while next <= to {
            let compaction = self
                .compactions
                .range((next, next)..=(next, to))
                .next_back()
                .filter(|_| use_compactions);
            let step = compaction.map_or_else(
                || CommitFile::commit(next),
                |(&(first, last), path)| CommitFile {
                    first,
                    last,
                    path: path.clone(),
                },
            );
            if step.first == step.last && !self.commits.contains_key(&next) {
                unlisted.push(next);
                if unlisted.len() as u64 > UNLISTED_TOLERANCE {
                    return Err(gap(unlisted[0]));
                }
            }
            next = step.last + 1;
            steps.push(step);
        }
        Ok(steps)
    }
}

pub fn gap(version: u64) -> crate::Error {
    err!(
        Corrupt,
        "the log has a gap: version {version} ({}) is missing",
        commit_path(version)
    )
    .with_cause(Cause::LogGap)
}
