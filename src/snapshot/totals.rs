//! Holds a file list against the checksum files, before anything is deleted or checkpointed on its word.

use std::sync::Arc;

use futures::TryStreamExt;

use super::Snapshot;
use crate::error::{ErrorKind, Result, bail};
use crate::log::checkpoint::Checkpoint;
use crate::log::checksum::{Checksum, FileTotals};
use crate::log::commit::CommitIdentity;
use crate::log::listing::{CheckpointFiles, Listing};
use crate::protocol::actions::Add;
use crate::storage::Storage;

impl Snapshot {
    /// Every live file, for an operation that makes a new version of them under a checksum of its own.
    pub(crate) async fn checked_adds(&self) -> Result<Vec<Add>> {
        let adds = self.adds(true).try_concat().await?;
        let counted = adds.iter().fold(FileTotals::default(), |sum, add| {
            sum.plus(FileTotals {
                files: 1,
                bytes: add.bytes(),
            })
        });
        self.check_totals(counted).await.map(|()| adds)
    }

    /// Fails if a checksum file contradicts the `counted` totals of this version's file list.
    pub(crate) async fn check_totals(&self, counted: FileTotals) -> Result<()> {
        if let Some(expected) = self.known_totals() {
            return self.compare_totals(counted, expected);
        }
        // Other engines' commits have come since the last checksum file, so its own version is counted.
        let first = self.checkpoint_version().unwrap_or(0);
        let listing = Listing::read(self.storage(), first, false).await?;
        for &version in listing
            .checksums
            .iter()
            .rev()
            .filter(|version| **version <= self.version())
        {
            let Some(expected) = stated_totals(self.storage(), version).await? else {
                continue;
            };
            if version == self.version() {
                return self.compare_totals(counted, expected);
            }
            let Some(earlier) = self.rewound_to(version) else {
                continue;
            };
            return earlier.compare_totals(earlier.count_files().await?, expected);
        }
        Ok(())
    }

    /// Fails unless all of a checkpoint reads, and agrees with the first checksum file from its version on.
    pub(crate) async fn check_checkpoint(
        storage: &Arc<Storage>,
        listing: &Listing,
        files: &CheckpointFiles,
    ) -> Result<()> {
        let contents = Checkpoint::new(storage, files.clone()).contents().await?;
        contents
            .map_files(true, Arc::new(|_| Ok(())))
            .try_collect::<()>()
            .await?;

        let others: Vec<_> = listing
            .checkpoints
            .iter()
            .filter(|other| *other != files)
            .cloned()
            .collect();
        for &version in listing
            .checksums
            .iter()
            .filter(|version| **version >= files.version)
        {
            let Some(expected) = stated_totals(storage, version).await? else {
                continue;
            };
            let Some(snapshot) =
                Self::from_listing(storage, listing, false, Some(version), &others).await?
            else {
                break;
            };
            return snapshot.compare_totals(snapshot.count_files().await?, expected);
        }
        Ok(())
    }

    /// The file list of an earlier version on the same checkpoint. `None` if that is inside a compaction.
    fn rewound_to(&self, version: u64) -> Option<Self> {
        let state = &self.0;
        let tail = &state.tail[..state
            .tail
            .partition_point(|commit| commit.version <= version)];
        let reached = tail
            .last()
            .map(|commit| commit.version)
            .or(self.checkpoint_version());
        (reached == Some(version)).then(|| {
            Self::assemble(
                &state.storage,
                version,
                state.head.clone(),
                state.checkpoint.clone(),
                tail.to_vec(),
            )
        })
    }

    fn compare_totals(&self, counted: FileTotals, expected: FileTotals) -> Result<()> {
        if counted != expected {
            bail!(
                Corrupt,
                "the log of {} is damaged: at version {} its file count is {} ({} bytes), but its checksum files say {} \
                 ({} bytes); verify names the damaged file",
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
async fn stated_totals(storage: &Storage, version: u64) -> Result<Option<FileTotals>> {
    let (checksum, commit) = futures::join!(
        Checksum::read(storage, version),
        CommitIdentity::read(storage, version)
    );
    let checksum = match checksum {
        Err(error) if error.kind() == ErrorKind::Corrupt => None,
        read => read?,
    };
    let commit = commit?;
    Ok(checksum
        .and_then(|checksum| checksum.for_commit(commit.as_ref()))
        .map(|checksum| checksum.totals()))
}
