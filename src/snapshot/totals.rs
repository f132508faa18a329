//! A version's file count and size, which are checked against the checksum files before anything is
//! deleted or checkpointed on the strength of the file list.

use std::sync::Arc;

use futures::TryStreamExt;

use super::Snapshot;
use crate::error::{ErrorKind, Result, bail};
use crate::log::checkpoint::CheckpointReader;
use crate::log::checksum::{Checksum, FileTotals};
use crate::log::commit::CommitIdentity;
use crate::log::file_batch::WithStats;
use crate::log::listing::{CheckpointFiles, Listing};
use crate::log::segment::SegmentStart;
use crate::protocol::actions::Add;
use crate::storage::Storage;

impl Snapshot {
    /// The totals, if checksum files and commits tell them without the file list.
    pub(crate) fn known_totals(&self) -> Option<FileTotals> {
        self.state.summary.totals
    }

    /// The totals as they are known, or else counted.
    pub(crate) async fn totals(&self) -> Result<FileTotals> {
        match self.known_totals() {
            Some(known) => Ok(known),
            None => self.count_files().await,
        }
    }

    pub(super) async fn count_files(&self) -> Result<FileTotals> {
        let mut batches =
            self.map_file_batches(WithStats::No, |batch, live| Ok(batch.totals(live)));
        let mut totals = FileTotals::default();
        while let Some(batch_totals) = batches.try_next().await? {
            totals = totals.plus(batch_totals);
        }
        Ok(totals)
    }

    /// Every live file, for an operation that makes a new version of them under a checksum of its
    /// own.
    pub(crate) async fn checked_adds(&self) -> Result<Vec<Add>> {
        let adds = self.live_adds(WithStats::Yes).try_concat().await?;
        let counted = FileTotals::from_sizes(adds.iter().map(Add::bytes));
        self.check_totals(counted).await?;
        Ok(adds)
    }

    /// Fails if a checksum file contradicts the `counted` totals of this version's file list.
    pub(crate) async fn check_totals(&self, counted: FileTotals) -> Result<()> {
        if let Some(expected) = self.known_totals() {
            return self.compare_totals(counted, expected);
        }
        // Other engines' commits have come since the last checksum file, so its own version is
        // counted.
        let start_version = self.checkpoint_version().unwrap_or(0);
        let listing = Listing::read_names(self.storage(), start_version).await?;
        for &version in listing.checksums.iter().rev() {
            if version > self.version() {
                continue;
            }
            let Some(expected) = checksum_totals(self.storage(), version).await? else {
                continue;
            };
            if version == self.version() {
                return self.compare_totals(counted, expected);
            }
            if let Some(earlier) = self.file_list_at(version) {
                return earlier.compare_totals(earlier.count_files().await?, expected);
            }
        }
        Ok(())
    }

    /// Fails unless all of a checkpoint reads, and agrees with the first checksum file from its
    /// version on.
    pub(crate) async fn check_checkpoint(
        storage: &Arc<Storage>,
        listing: &Listing,
        files: &CheckpointFiles,
    ) -> Result<()> {
        let contents = CheckpointReader::new(storage, files.clone())
            .contents()
            .await?;
        let decoding = contents.map_file_batches(WithStats::Yes, Arc::new(|_| Ok(())));
        decoding.try_collect::<()>().await?;

        for &version in &listing.checksums {
            if version < files.version {
                continue;
            }
            let Some(expected) = checksum_totals(storage, version).await? else {
                continue;
            };
            // This fails for a checksum file beyond the last commit, which shows that commits were
            // lost.
            listing.resolve_version(Some(version))?;
            let starts = [SegmentStart::Checkpoint(files)];
            return match Self::from_first_readable(storage, listing, &starts, version).await? {
                Some(snapshot) => snapshot.compare_totals(snapshot.count_files().await?, expected),
                None => Ok(()),
            };
        }
        Ok(())
    }

    /// A snapshot with the files of an earlier version on the same checkpoint, and good for nothing
    /// else.
    ///
    /// `None` if that version is inside a compaction.
    fn file_list_at(&self, version: u64) -> Option<Self> {
        let state = &self.state;
        let end = state
            .commits
            .partition_point(|commit| commit.version <= version);
        let commits = &state.commits[..end];
        let reached = match commits.last() {
            Some(commit) => commit.version,
            None => self.checkpoint_version()?,
        };
        if reached != version {
            return None;
        }
        Some(Self::new(
            &state.storage,
            version,
            state.summary.clone(),
            state.checkpoint.clone(),
            commits.to_vec(),
        ))
    }

    fn compare_totals(&self, counted: FileTotals, expected: FileTotals) -> Result<()> {
        if counted != expected {
            bail!(
                Corrupt,
                "the log of {} is damaged: at version {} its file count is {} ({} bytes), \
                 but its checksum files say {} ({} bytes); verify names the damaged file",
                self.storage(),
                self.version(),
                counted.files,
                counted.bytes,
                expected.files,
                expected.bytes
            );
        }
        Ok(())
    }
}

/// What a version's checksum file counts, unless it is missing, damaged or another commit's.
async fn checksum_totals(storage: &Storage, version: u64) -> Result<Option<FileTotals>> {
    let (checksum, commit) = futures::join!(
        Checksum::read(storage, version),
        CommitIdentity::read(storage, version)
    );
    let checksum = match checksum {
        Err(error) if error.kind() == ErrorKind::Corrupt => None,
        checksum => checksum?,
    };
    let commit = commit?;
    let trusted = checksum.and_then(|checksum| checksum.for_commit(commit.as_ref()));
    Ok(trusted.map(|checksum| checksum.totals()))
}
