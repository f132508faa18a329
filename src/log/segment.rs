//! The log segment: the checkpoint and the commit files that make up one version.

use std::ops::RangeInclusive;
use std::sync::Arc;

use futures::TryStreamExt;

use super::commit::Commit;
use super::listing::{self, CheckpointFiles, CommitFile, Listing};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::Storage;

/// A listing made during commits can miss some, so an unlisted commit is still asked for by name.
/// If more than this many are unlisted, that is a gap without asking.
const MAX_UNLISTED_COMMITS: usize = 1000;

/// Whether a log file failed to read because it is damaged or gone, so that other files may serve
/// in its place.
pub fn is_damaged_or_missing(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NotFound)
}

/// What a log segment starts from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SegmentStart<'a> {
    Checkpoint(&'a CheckpointFiles),
    /// No checkpoint: every commit from version 0 on.
    FirstCommit,
}

impl<'a> SegmentStart<'a> {
    /// The starts from which `version` can be built, best first: each checkpoint that is not
    /// `excluded` from the newest, and then the first commit if the listing reaches back to there.
    pub fn candidates(
        listing: &'a Listing,
        version: u64,
        excluded: &[CheckpointFiles],
    ) -> Vec<Self> {
        let mut starts = Vec::new();
        for checkpoint in listing.checkpoints.iter().rev() {
            let is_excluded = excluded
                .iter()
                .any(|other| other.path() == checkpoint.path());
            if checkpoint.version <= version && !is_excluded {
                starts.push(Self::Checkpoint(checkpoint));
            }
        }
        if listing.is_whole_log() {
            starts.push(Self::FirstCommit);
        }
        starts
    }
}

/// The files that make up one version: a complete checkpoint or none, and then commit files that
/// cover each later version exactly once, in order.
#[derive(Debug)]
pub struct LogSegment<'a> {
    listing: &'a Listing,
    version: u64,
    checkpoint: Option<&'a CheckpointFiles>,
    commit_files: Vec<CommitFile>,
}

impl<'a> LogSegment<'a> {
    /// Chooses the fewest files that it can find from `start`, which is at or before `version`.
    ///
    /// A long gap in the listing fails here. A short one fails in [`Self::read_commits`], if it is
    /// real.
    pub fn new(listing: &'a Listing, start: SegmentStart<'a>, version: u64) -> Result<Self> {
        let checkpoint = match start {
            SegmentStart::Checkpoint(files) => Some(files),
            SegmentStart::FirstCommit => None,
        };
        let first_commit = checkpoint.map_or(0, |files| files.version + 1);
        let commit_files = choose_commit_files(listing, first_commit..=version, Compactions::Use)?;
        Ok(Self {
            listing,
            version,
            checkpoint,
            commit_files,
        })
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn checkpoint(&self) -> Option<&'a CheckpointFiles> {
        self.checkpoint
    }

    /// The newest version with a checksum file, from the checkpoint's up to the segment's own.
    pub fn checksum_version(&self) -> Option<u64> {
        let versions = self.checkpoint.map_or(0, |files| files.version)..=self.version;
        let mut listed = self.listing.checksums.iter().copied();
        listed.rfind(|version| versions.contains(version))
    }

    /// Whether the commit `version` is listed but not read, because the checkpoint or a compaction
    /// covers it.
    pub fn skips_commit(&self, version: u64) -> bool {
        let is_read = self
            .commit_files
            .iter()
            .any(|file| file.first == version && !file.is_compaction());
        self.listing.commits.contains_key(&version) && !is_read
    }

    /// Reads the commit files, oldest first. If a compaction may be at fault, the single commits
    /// are tried instead.
    pub async fn read_commits(&self, storage: &Storage) -> Result<Vec<Arc<Commit>>> {
        let Some(first) = self.commit_files.first() else {
            return Ok(Vec::new());
        };
        let has_compactions = self.commit_files.iter().any(CommitFile::is_compaction);
        let commits = Commit::read_all(storage, self.commit_files.clone());
        match commits.try_collect().await {
            Err(error) if has_compactions && is_damaged_or_missing(&error) => {
                let files = single_commit_files(self.listing, first.first..=self.version)?;
                let commits = Commit::read_all(storage, files).try_collect().await;
                commits.map_err(|second_error| second_error.context(error))
            }
            commits => commits,
        }
    }
}

/// One commit file for each of `versions`, for a reader that must see every commit by itself.
pub fn single_commit_files(
    listing: &Listing,
    versions: RangeInclusive<u64>,
) -> Result<Vec<CommitFile>> {
    choose_commit_files(listing, versions, Compactions::Ignore)
}

#[derive(Clone, Copy)]
enum Compactions {
    Use,
    Ignore,
}

fn choose_commit_files(
    listing: &Listing,
    versions: RangeInclusive<u64>,
    compactions: Compactions,
) -> Result<Vec<CommitFile>> {
    let mut files = Vec::new();
    let mut unlisted = Vec::new();
    let mut next = *versions.start();
    while next <= *versions.end() {
        let compaction = match compactions {
            Compactions::Use => listing.longest_compaction(next, *versions.end()),
            Compactions::Ignore => None,
        };
        if compaction.is_none() && !listing.commits.contains_key(&next) {
            unlisted.push(next);
            if unlisted.len() > MAX_UNLISTED_COMMITS {
                return Err(listing::missing_commit(unlisted[0]));
            }
        }
        let file = compaction.unwrap_or_else(|| CommitFile::commit(next));
        next = file.last + 1;
        files.push(file);
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Cause;

    fn commits(versions: impl IntoIterator<Item = u64>) -> Vec<String> {
        versions
            .into_iter()
            .map(|version| format!("{version:020}.json"))
            .collect()
    }

    fn checkpoint(version: u64) -> String {
        format!("{version:020}.checkpoint.parquet")
    }

    fn compaction(first: u64, last: u64) -> String {
        format!("{first:020}.{last:020}.compacted.json")
    }

    fn whole_log(commits: Vec<String>, others: &[String]) -> Listing {
        Listing::from_names([&commits, others].concat(), 0)
    }

    fn best_segment(listing: &Listing, version: u64) -> Result<LogSegment<'_>> {
        LogSegment::new(
            listing,
            SegmentStart::candidates(listing, version, &[])[0],
            version,
        )
    }

    /// The best segment, as in `checkpoint 3, 4, 5-7`.
    fn describe(listing: &Listing, version: u64) -> String {
        let segment = best_segment(listing, version).unwrap();
        let mut files = Vec::new();
        if let Some(checkpoint) = segment.checkpoint() {
            files.push(format!("checkpoint {}", checkpoint.version));
        }
        for file in &segment.commit_files {
            if file.is_compaction() {
                files.push(format!("{}-{}", file.first, file.last));
            } else {
                files.push(file.first.to_string());
            }
        }
        files.join(", ")
    }

    #[test]
    fn it_starts_at_the_newest_checkpoint_that_is_not_too_new() {
        let listing = whole_log(commits(0..=6), &[checkpoint(2), checkpoint(5)]);
        assert_eq!(describe(&listing, 6), "checkpoint 5, 6");
        assert_eq!(describe(&listing, 5), "checkpoint 5");
        assert_eq!(describe(&listing, 4), "checkpoint 2, 3, 4");
        assert_eq!(describe(&listing, 1), "0, 1");
    }

    #[test]
    fn a_checkpoint_that_lacks_a_part_is_passed_over() {
        let first_of_two = format!("{:020}.checkpoint.0000000001.0000000002.parquet", 3);
        let listing = whole_log(commits(0..=4), &[checkpoint(1), first_of_two]);
        assert_eq!(describe(&listing, 4), "checkpoint 1, 2, 3, 4");
    }

    #[test]
    fn an_excluded_checkpoint_gives_way_to_another_of_its_version() {
        let v2 = format!(
            "{:020}.checkpoint.3a0d65cd-4056-49b8-937b-95f9e3ee90e5.json",
            3
        );
        let listing = whole_log(commits(0..=4), &[v2.clone(), checkpoint(3)]);
        let [v2_files, classic_files] = &listing.checkpoints[..] else {
            panic!("both checkpoints should be listed");
        };
        assert!(v2_files.path().ends_with(&v2));
        assert_eq!(
            SegmentStart::candidates(&listing, 4, std::slice::from_ref(classic_files)),
            [
                SegmentStart::Checkpoint(v2_files),
                SegmentStart::FirstCommit
            ]
        );
    }

    #[test]
    fn a_partial_listing_needs_a_checkpoint() {
        let listing = Listing::from_names(commits(5..=6), 5);
        assert!(SegmentStart::candidates(&listing, 6, &[]).is_empty());
    }

    #[test]
    fn the_longest_compaction_within_the_version_is_used() {
        let compactions = [compaction(1, 2), compaction(1, 4), compaction(3, 6)];
        let listing = whole_log(commits(0..=6), &compactions);
        assert_eq!(describe(&listing, 6), "0, 1-4, 5, 6");
        assert_eq!(describe(&listing, 3), "0, 1-2, 3");
        assert_eq!(describe(&listing, 1), "0, 1");
        assert_eq!(single_commit_files(&listing, 1..=6).unwrap().len(), 6);
    }

    #[test]
    fn a_compaction_that_overlaps_the_checkpoint_is_not_used() {
        let listing = whole_log(commits(0..=4), &[checkpoint(2), compaction(2, 4)]);
        assert_eq!(describe(&listing, 4), "checkpoint 2, 3, 4");
    }

    #[test]
    fn an_unlisted_commit_is_never_left_out() {
        let listing = whole_log(commits([0, 1, 3]), &[]);
        assert_eq!(describe(&listing, 3), "0, 1, 2, 3");
    }

    #[test]
    fn a_long_gap_fails_unless_another_file_covers_it() {
        let far = 1 << 40;
        let listing = whole_log(commits([0, 1, far]), &[]);
        let error = best_segment(&listing, far).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupt);
        assert!(error.has_cause(Cause::LogGap));
        assert!(error.message().contains("version 2 "), "{error}");

        for cover in [checkpoint(far - 1), compaction(2, far - 1)] {
            let listing = whole_log(commits([0, 1, far]), &[cover]);
            assert!(best_segment(&listing, far).is_ok());
        }
    }

    #[test]
    fn the_checksum_file_is_within_the_segment() {
        let checksums = [1, 2, 6].map(|version| format!("{version:020}.crc"));
        let others = [&checksums[..], &[checkpoint(2), checkpoint(4)]].concat();
        let listing = whole_log(commits(0..=6), &others);
        let chosen = [0, 1, 3, 5, 6]
            .map(|version| best_segment(&listing, version).unwrap().checksum_version());
        assert_eq!(chosen, [None, Some(1), Some(2), None, Some(6)]);
    }

    #[test]
    fn covered_commits_are_skipped() {
        let listing = whole_log(commits(1..=4), &[checkpoint(1), compaction(3, 4)]);
        let segment = best_segment(&listing, 4).unwrap();
        let skipped: Vec<u64> = (0..=4)
            .filter(|version| segment.skips_commit(*version))
            .collect();
        assert_eq!(skipped, [1, 3, 4]);
    }
}
