//! The names of the log's files, and a listing of them by kind.

use std::collections::BTreeMap;

use super::LOG_DIRECTORY;
use crate::error::{Cause, Error, Result, bail, err};
use crate::storage::{FileEntry, ListDetail, Storage};

const VERSION_DIGITS: usize = 20;
const PART_DIGITS: usize = 10;

pub fn commit_path(version: u64) -> String {
    format!("{LOG_DIRECTORY}/{version:020}.json")
}

pub fn checksum_path(version: u64) -> String {
    format!("{LOG_DIRECTORY}/{version:020}.crc")
}

/// The path of a classic, single-file checkpoint.
pub fn checkpoint_path(version: u64) -> String {
    format!("{LOG_DIRECTORY}/{version:020}.checkpoint.parquet")
}

pub fn compaction_path(first: u64, last: u64) -> String {
    format!("{LOG_DIRECTORY}/{first:020}.{last:020}.compacted.json")
}

/// The error for a commit that the log should have and does not.
pub fn missing_commit(version: u64) -> Error {
    let path = commit_path(version);
    err!(
        Corrupt,
        "the log has a gap: version {version} ({path}) is missing"
    )
    .with_cause(Cause::LogGap)
}

/// A number of exactly this many digits that fits a signed long, as all numbers in the log do.
fn parse_padded(text: &str, digits: usize) -> Option<u64> {
    if text.len() != digits || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    text.parse::<i64>().ok().map(i64::unsigned_abs)
}

/// The version that a log file's name starts with.
pub fn version_of(name: &str) -> Option<u64> {
    let (version, _) = name.split_once('.')?;
    parse_padded(version, VERSION_DIGITS)
}

/// What the rest of its name says that a log file is.
#[derive(Debug, PartialEq)]
enum LogFileKind {
    Commit,
    Checksum,
    /// A classic checkpoint, or a V2 checkpoint that is named by a UUID.
    Checkpoint,
    CheckpointPart {
        part_count: u64,
    },
    Compaction {
        last_version: u64,
    },
}

/// A log file's version and kind. `None` for any other name, such as that of a writer's temporary
/// file.
fn parse_name(name: &str) -> Option<(u64, LogFileKind)> {
    let version = version_of(name)?;
    let suffixes: Vec<&str> = name.split('.').skip(1).collect();
    let kind = match suffixes[..] {
        ["json"] => LogFileKind::Commit,
        ["crc"] => LogFileKind::Checksum,
        ["checkpoint", "parquet"] => LogFileKind::Checkpoint,
        ["checkpoint", id, "json" | "parquet"] if uuid::Uuid::try_parse(id).is_ok() => {
            LogFileKind::Checkpoint
        }
        ["checkpoint", part, part_count, "parquet"] => {
            let part = parse_padded(part, PART_DIGITS)?;
            let part_count = parse_padded(part_count, PART_DIGITS)?;
            if !(1..=part_count).contains(&part) {
                return None;
            }
            LogFileKind::CheckpointPart { part_count }
        }
        [last_version, "compacted", "json"] => {
            let last_version = parse_padded(last_version, VERSION_DIGITS)?;
            if last_version <= version {
                return None;
            }
            LogFileKind::Compaction { last_version }
        }
        _ => return None,
    };
    Some((version, kind))
}

/// The files of one complete checkpoint, without its sidecars.
#[derive(Debug, Clone, PartialEq)]
pub struct CheckpointFiles {
    pub version: u64,
    /// Never empty.
    pub parts: Vec<FileEntry>,
}

impl CheckpointFiles {
    /// The path of its first file, which tells it from other checkpoints of the same version.
    pub fn path(&self) -> &str {
        &self.parts[0].path
    }
}

/// A file with the actions of versions `first` to `last`: one commit, or a log compaction of
/// several.
#[derive(Debug, Clone)]
pub struct CommitFile {
    pub first: u64,
    pub last: u64,
    pub path: String,
}

impl CommitFile {
    /// The file of the single commit `version`.
    pub fn commit(version: u64) -> Self {
        Self {
            first: version,
            last: version,
            path: commit_path(version),
        }
    }

    pub fn is_compaction(&self) -> bool {
        self.first < self.last
    }
}

/// The log's files from some version on, by kind.
#[derive(Debug, Default)]
pub struct Listing {
    pub commits: BTreeMap<u64, FileEntry>,
    /// Complete checkpoints, oldest first.
    pub checkpoints: Vec<CheckpointFiles>,
    /// The versions that have a checksum file, in order.
    pub checksums: Vec<u64>,
    /// Paths by first and last version.
    compactions: BTreeMap<(u64, u64), String>,
    /// Everything listed, stray files too, in name order.
    pub entries: Vec<FileEntry>,
    start_version: u64,
}

impl Listing {
    /// Lists the log from `start_version` on. Sizes and times are filled in only where they cost
    /// nothing.
    pub async fn read_names(storage: &Storage, start_version: u64) -> Result<Self> {
        Self::read(storage, start_version, ListDetail::Names).await
    }

    /// Lists the log from `start_version` on, with each file's size and time.
    pub async fn read_with_metadata(storage: &Storage, start_version: u64) -> Result<Self> {
        Self::read(storage, start_version, ListDetail::Metadata).await
    }

    async fn read(storage: &Storage, start_version: u64, detail: ListDetail) -> Result<Self> {
        let offset = list_offset(start_version);
        let entries = storage.list(LOG_DIRECTORY, &offset, detail).await?;
        Ok(Self::from_entries(entries, start_version))
    }

    fn from_entries(entries: Vec<FileEntry>, start_version: u64) -> Self {
        let mut listing = Self {
            start_version,
            ..Self::default()
        };
        // Several writers may split one version's checkpoint differently, so the part count is in
        // the key.
        let mut multi_part: BTreeMap<(u64, u64), Vec<FileEntry>> = BTreeMap::new();
        for entry in &entries {
            let Some((version, kind)) = parse_name(entry.name()) else {
                continue;
            };
            match kind {
                LogFileKind::Commit => {
                    listing.commits.insert(version, entry.clone());
                }
                LogFileKind::Checksum => listing.checksums.push(version),
                LogFileKind::Checkpoint => {
                    let parts = vec![entry.clone()];
                    listing.checkpoints.push(CheckpointFiles { version, parts });
                }
                LogFileKind::CheckpointPart { part_count } => {
                    let parts = multi_part.entry((version, part_count)).or_default();
                    parts.push(entry.clone());
                }
                LogFileKind::Compaction { last_version } => {
                    listing
                        .compactions
                        .insert((version, last_version), entry.path.clone());
                }
            }
        }
        for ((version, part_count), parts) in multi_part {
            if parts.len() as u64 == part_count {
                listing.checkpoints.push(CheckpointFiles { version, parts });
            }
        }
        listing
            .checkpoints
            .sort_by_key(|checkpoint| checkpoint.version);
        listing.entries = entries;
        listing
    }

    /// Whether it starts at the beginning of the log.
    pub fn is_whole_log(&self) -> bool {
        self.start_version == 0
    }

    /// The newest version that has a commit or a checkpoint.
    pub fn latest(&self) -> Option<u64> {
        let last_commit = self.commits.keys().next_back().copied();
        let last_checkpoint = self.checkpoints.last().map(|checkpoint| checkpoint.version);
        [last_commit, last_checkpoint].into_iter().flatten().max()
    }

    /// The oldest version that can still be rebuilt. The listing must be of the whole log.
    pub fn earliest(&self) -> Option<u64> {
        if self.commits.contains_key(&0) {
            return Some(0);
        }
        self.checkpoints
            .first()
            .map(|checkpoint| checkpoint.version)
    }

    /// The `wanted` version if the log still has it, or by default the latest. `None` if no version
    /// is listed.
    pub fn resolve_version(&self, wanted: Option<u64>) -> Result<Option<u64>> {
        let Some(latest) = self.latest() else {
            return Ok(None);
        };
        let version = wanted.unwrap_or(latest);
        if version > latest {
            bail!(
                NotFound,
                "version {version} does not exist; the latest is {latest}"
            );
        }
        if self.is_whole_log()
            && let Some(earliest) = self.earliest()
            && version < earliest
        {
            bail!(
                NotFound,
                "version {version} has been cleaned from the log; the earliest is {earliest}"
            );
        }
        Ok(Some(version))
    }

    /// Every log compaction, by first and then last version.
    pub fn compactions(&self) -> impl Iterator<Item = CommitFile> {
        self.compactions
            .iter()
            .map(|(&(first, last), path)| CommitFile {
                first,
                last,
                path: path.clone(),
            })
    }

    /// The longest log compaction that starts at `first` and ends no later than `max_last`.
    pub(super) fn longest_compaction(&self, first: u64, max_last: u64) -> Option<CommitFile> {
        let mut fitting = self.compactions.range((first, first)..=(first, max_last));
        let (&(_, last), path) = fitting.next_back()?;
        Some(CommitFile {
            first,
            last,
            path: path.clone(),
        })
    }
}

/// A name that sorts just before all those of `start_version`.
fn list_offset(start_version: u64) -> String {
    if start_version == 0 {
        String::new()
    } else {
        format!("{start_version:020}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;

    const UUID: &str = "3a0d65cd-4056-49b8-937b-95f9e3ee90e5";

    impl Listing {
        /// A listing of these file names, for the tests here and of log segments.
        pub(in crate::log) fn from_names(mut names: Vec<String>, start_version: u64) -> Self {
            names.sort();
            let entries = names.iter().map(|name| FileEntry {
                path: format!("_delta_log/{name}"),
                ..FileEntry::default()
            });
            Self::from_entries(entries.collect(), start_version)
        }
    }

    fn name(version: u64, suffix: &str) -> String {
        format!("{version:020}.{suffix}")
    }

    fn part(version: u64, part: u64, part_count: u64) -> String {
        name(
            version,
            &format!("checkpoint.{part:010}.{part_count:010}.parquet"),
        )
    }

    /// Each checkpoint's version and number of files.
    fn checkpoints(listing: &Listing) -> Vec<(u64, usize)> {
        let checkpoints = listing.checkpoints.iter();
        checkpoints
            .map(|files| (files.version, files.parts.len()))
            .collect()
    }

    #[test]
    fn paths_have_twenty_digits() {
        assert_eq!(commit_path(12), "_delta_log/00000000000000000012.json");
        assert_eq!(checksum_path(12), "_delta_log/00000000000000000012.crc");
        assert_eq!(
            checkpoint_path(12),
            "_delta_log/00000000000000000012.checkpoint.parquet"
        );
    }

    #[test]
    fn every_kind_of_name_parses() {
        let cases = [
            ("json", LogFileKind::Commit),
            ("crc", LogFileKind::Checksum),
            ("checkpoint.parquet", LogFileKind::Checkpoint),
            (&format!("checkpoint.{UUID}.json"), LogFileKind::Checkpoint),
            (
                &format!("checkpoint.{UUID}.parquet"),
                LogFileKind::Checkpoint,
            ),
            (
                "checkpoint.0000000002.0000000003.parquet",
                LogFileKind::CheckpointPart { part_count: 3 },
            ),
            (
                "00000000000000000009.compacted.json",
                LogFileKind::Compaction { last_version: 9 },
            ),
        ];
        for (suffix, kind) in cases {
            assert_eq!(parse_name(&name(7, suffix)), Some((7, kind)), "{suffix}");
        }
    }

    #[test]
    fn a_version_is_twenty_digits_within_a_signed_long() {
        assert_eq!(
            version_of("09223372036854775807.json"),
            Some(i64::MAX as u64)
        );
        for name in [
            "09223372036854775808.json",
            "7.json",
            "000000000000000000007.json",
            "+0000000000000000007.json",
            "-0000000000000000007.json",
            "00000000000000000007",
        ] {
            assert_eq!(version_of(name), None, "{name}");
        }
    }

    #[test]
    fn stray_files_are_no_versions() {
        let names = vec![
            name(0, "json"),
            "_last_checkpoint".to_owned(),
            format!(".{}", name(1, "json.crc")),
            name(1, "json.tmp"),
            name(1, "JSON"),
            name(1, &format!("{UUID}.json")),
            name(1, "checkpoint.json"),
            name(1, "checkpoint.backup.parquet"),
            name(1, "checkpoint.1.1.parquet"),
            part(1, 0, 1),
            part(1, 2, 1),
            name(1, "00000000000000000001.compacted.json"),
            name(1, "00000000000000000000.compacted.json"),
        ];
        let count = names.len();
        let listing = Listing::from_names(names, 0);
        assert_eq!(listing.latest(), Some(0));
        assert!(listing.checkpoints.is_empty());
        assert!(listing.checksums.is_empty());
        assert!(listing.compactions.is_empty());
        assert_eq!(listing.entries.len(), count);
    }

    #[test]
    fn a_multi_part_checkpoint_counts_only_when_complete() {
        let names = vec![
            part(4, 1, 2),
            part(4, 2, 2),
            part(6, 1, 3),
            part(6, 3, 3),
            // It belongs to another attempt, and does not stand in for the missing part.
            part(6, 2, 2),
        ];
        let listing = Listing::from_names(names, 0);
        assert_eq!(checkpoints(&listing), [(4, 2)]);
        assert_eq!(listing.latest(), Some(4));
    }

    #[test]
    fn checkpoints_of_all_kinds_are_in_version_order() {
        let names = vec![
            part(2, 1, 2),
            part(2, 2, 2),
            name(5, "checkpoint.parquet"),
            name(5, &format!("checkpoint.{UUID}.parquet")),
            name(8, &format!("checkpoint.{UUID}.json")),
        ];
        let listing = Listing::from_names(names, 0);
        assert_eq!(checkpoints(&listing), [(2, 2), (5, 1), (5, 1), (8, 1)]);
        assert!(listing.commits.is_empty());
    }

    #[test]
    fn a_version_resolves_between_the_first_checkpoint_and_the_last_commit() {
        let names = vec![
            name(4, "json"),
            name(5, "json"),
            name(5, "checkpoint.parquet"),
            name(6, "json"),
            name(7, "crc"),
        ];
        let listing = Listing::from_names(names.clone(), 0);
        assert_eq!(listing.resolve_version(None).unwrap(), Some(6));
        assert_eq!(listing.resolve_version(Some(5)).unwrap(), Some(5));
        for version in [4, 7] {
            let error = listing.resolve_version(Some(version)).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::NotFound);
        }
        // A partial listing cannot tell what has been cleaned up.
        let partial = Listing::from_names(names, 4);
        assert_eq!(partial.resolve_version(Some(4)).unwrap(), Some(4));
        assert_eq!(Listing::default().resolve_version(Some(0)).unwrap(), None);
    }
}
