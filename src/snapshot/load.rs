//! Builds a snapshot from a log segment, and falls back on another segment if a checkpoint does not
//! read.

use std::sync::Arc;

use super::Snapshot;
use super::summary::{VersionSummary, commits_after, totals_after};
use crate::error::{Context, Error, Result};
use crate::log::checkpoint::{CheckpointReader, last_checkpoint_version};
use crate::log::checksum::Checksum;
use crate::log::commit::{Commit, CommitIdentity};
use crate::log::listing::{CheckpointFiles, Listing};
use crate::log::segment::{LogSegment, SegmentStart, is_damaged_or_missing};
use crate::protocol::actions::Actions;
use crate::protocol::time_zone::TimeZone;
use crate::storage::Storage;

/// Clean-up can delete files between a listing and the reads that follow it, so the log is listed
/// again this often.
const MAX_RELISTINGS: usize = 3;

impl Snapshot {
    /// Loads `version`, or the latest. `None` if there is no table.
    pub(crate) async fn load(storage: &Arc<Storage>, version: Option<u64>) -> Result<Option<Self>> {
        Self::load_excluding(storage, version, &[]).await
    }

    /// Like [`Self::load`], without using the `excluded` checkpoints.
    pub(super) async fn load_excluding(
        storage: &Arc<Storage>,
        version: Option<u64>,
        excluded: &[CheckpointFiles],
    ) -> Result<Option<Self>> {
        let mut start_version = listing_start(storage, version).await;
        let mut relistings = 0;
        let mut previous_oldest_file = None;
        loop {
            let listing = Listing::read_names(storage, start_version).await?;
            let loaded = Self::from_listing(storage, &listing, version, excluded).await;
            let oldest_file = listing.entries.first().map(|entry| entry.path.clone());
            let should_list_again = match &loaded {
                Ok(None) => !listing.is_whole_log(),
                Err(error) if is_damaged_or_missing(error) => {
                    let may_be_cleaned_up = oldest_file != previous_oldest_file;
                    !listing.is_whole_log() || (may_be_cleaned_up && relistings < MAX_RELISTINGS)
                }
                _ => false,
            };
            if !should_list_again {
                return loaded;
            }
            start_version = 0;
            relistings += 1;
            previous_oldest_file = oldest_file;
        }
    }

    async fn from_listing(
        storage: &Arc<Storage>,
        listing: &Listing,
        version: Option<u64>,
        excluded: &[CheckpointFiles],
    ) -> Result<Option<Self>> {
        let Some(version) = listing.resolve_version(version)? else {
            return Ok(None);
        };
        let starts = SegmentStart::candidates(listing, version, excluded);
        Self::from_first_readable(storage, listing, &starts, version).await
    }

    /// Tries the log segment from each of `starts` in turn, until one gives `version`. `None` if
    /// there is no start.
    pub(super) async fn from_first_readable(
        storage: &Arc<Storage>,
        listing: &Listing,
        starts: &[SegmentStart<'_>],
        version: u64,
    ) -> Result<Option<Self>> {
        // A gap behind a damaged checkpoint is only what clean-up left, so the checkpoint is what
        // is reported.
        let mut checkpoint_error: Option<Error> = None;
        for &start in starts {
            let segment = LogSegment::new(listing, start, version)
                .map_err(|error| checkpoint_error.clone().unwrap_or(error))?;
            let (commits, side_reads) = futures::join!(
                segment.read_commits(storage),
                SideReads::read(storage, &segment)
            );
            // An older checkpoint would need these same commits, so there is no use in trying one.
            let commits = commits.map_err(|error| checkpoint_error.clone().unwrap_or(error))?;
            let checkpoint = segment
                .checkpoint()
                .map(|files| CheckpointReader::new(storage, files.clone()));
            let zone = storage.settings.time_zone;
            match summarize(version, checkpoint.as_deref(), &commits, side_reads?, zone).await {
                Err(error) if is_damaged_or_missing(&error) && checkpoint.is_some() => {
                    tracing::warn!(%error, "passing over a checkpoint");
                    checkpoint_error.get_or_insert(error);
                }
                summary => {
                    let summary = summary.context(|| storage)?;
                    tracing::debug!(
                        version,
                        checkpoint = checkpoint.as_ref().map(|reader| reader.version()),
                        commits = commits.len(),
                        "read the log"
                    );
                    let snapshot = Self::new(storage, version, summary, checkpoint, commits);
                    snapshot.learn_etag(listing);
                    return Ok(Some(snapshot));
                }
            }
        }
        checkpoint_error.map_or(Ok(None), Err)
    }
}

/// The version from which to list first: that of `_last_checkpoint`, where it can help.
async fn listing_start(storage: &Storage, wanted: Option<u64>) -> u64 {
    if !storage.capabilities().lists_from_offset {
        return 0;
    }
    let checkpoint_version = last_checkpoint_version(storage).await;
    if wanted.is_some_and(|wanted| wanted < checkpoint_version) {
        0
    } else {
        checkpoint_version
    }
}

struct VersionedChecksum {
    version: u64,
    checksum: Checksum,
}

/// The small reads that run beside those of a segment's commit files.
struct SideReads {
    /// The segment's newest checksum file, not yet compared with its commit.
    checksum: Option<VersionedChecksum>,
    /// The identities of the last commit and of the checksum's, by version, if the segment skips
    /// their files.
    skipped_commits: Vec<(u64, CommitIdentity)>,
}

impl SideReads {
    async fn read(storage: &Storage, segment: &LogSegment<'_>) -> Result<Self> {
        let checksum_version = segment.checksum_version();
        let earlier_checksum_version =
            checksum_version.filter(|version| *version < segment.version());
        let (checksum, last_commit, checksum_commit) = futures::join!(
            read_checksum(storage, checksum_version),
            identify_if_skipped(storage, segment, Some(segment.version())),
            identify_if_skipped(storage, segment, earlier_checksum_version),
        );
        let skipped_commits = [last_commit?, checksum_commit?]
            .into_iter()
            .flatten()
            .collect();
        Ok(Self {
            checksum,
            skipped_commits,
        })
    }

    /// The identity of the commit `version`, from the segment's `commits` or else from these reads.
    fn identify(&self, commits: &[Arc<Commit>], version: u64) -> Option<CommitIdentity> {
        if let Some(commit) = commits.iter().rfind(|commit| commit.version == version)
            && let Some(identity) = commit.identity()
        {
            return Some(identity);
        }
        let (_, identity) = self
            .skipped_commits
            .iter()
            .find(|(skipped, _)| *skipped == version)?;
        Some(identity.clone())
    }

    /// The checksum file, as far as its commit lets it be trusted.
    fn into_trusted_checksum(mut self, commits: &[Arc<Commit>]) -> Option<VersionedChecksum> {
        let VersionedChecksum { version, checksum } = self.checksum.take()?;
        let checksum = checksum.for_commit(self.identify(commits, version).as_ref())?;
        Some(VersionedChecksum { version, checksum })
    }
}

/// A checksum file only saves work, so one that does not read is passed over.
async fn read_checksum(storage: &Storage, version: Option<u64>) -> Option<VersionedChecksum> {
    let version = version?;
    let checksum = Checksum::read(storage, version).await.ok().flatten()?;
    Some(VersionedChecksum { version, checksum })
}

async fn identify_if_skipped(
    storage: &Storage,
    segment: &LogSegment<'_>,
    version: Option<u64>,
) -> Result<Option<(u64, CommitIdentity)>> {
    match version {
        Some(version) if segment.skips_commit(version) => {
            let identity = CommitIdentity::read(storage, version).await?;
            Ok(identity.map(|identity| (version, identity)))
        }
        _ => Ok(None),
    }
}

/// The summary of `version`, which `commits` lead to from `checkpoint`.
async fn summarize(
    version: u64,
    checkpoint: Option<&CheckpointReader>,
    commits: &[Arc<Commit>],
    side_reads: SideReads,
    zone: TimeZone,
) -> Result<VersionSummary> {
    let last_commit = side_reads.identify(commits, version);
    let checksum = side_reads.into_trusted_checksum(commits);
    let mut summary = match checkpoint {
        Some(checkpoint) => {
            summarize_on_checkpoint(checkpoint, checksum.as_ref(), commits, zone).await?
        }
        None => VersionSummary::after_commits(None, commits, zone)?,
    };
    summary.fingerprint = last_commit.map(|commit| commit.fingerprint);
    summary.in_commit_timestamp = commits
        .last()
        .and_then(|commit| commit.actions.in_commit_timestamp());
    if let Some(VersionedChecksum { version, checksum }) = checksum {
        // The checksum file's totals are preferred, as they are the evidence that the file list is
        // checked against.
        let from_checksum = totals_after(Some(checksum.totals()), commits_after(commits, version));
        summary.totals = from_checksum.or(summary.totals);
    }
    Ok(summary)
}

/// The checkpoint is opened only if no checksum file can stand in for it.
async fn summarize_on_checkpoint(
    checkpoint: &CheckpointReader,
    checksum: Option<&VersionedChecksum>,
    commits: &[Arc<Commit>],
    zone: TimeZone,
) -> Result<VersionSummary> {
    if let Some(VersionedChecksum { version, checksum }) = checksum
        && let Some(actions) = checksum.non_file_actions()
    {
        return apply_commits(&actions, commits_after(commits, *version), zone);
    }
    apply_commits(&checkpoint.manifest().await?.actions, commits, zone)
}

fn apply_commits(
    base: &Actions,
    commits: &[Arc<Commit>],
    zone: TimeZone,
) -> Result<VersionSummary> {
    let mut changes = vec![base];
    changes.extend(commits.iter().map(|commit| &commit.actions));
    VersionSummary::after_actions(None, &changes, zone)
}
