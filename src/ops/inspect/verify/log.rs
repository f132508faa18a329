//! Walks the whole log in version order, and compares checkpoints, log compactions and checksum
//! files with a replay of the commits.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;

use futures::stream::{BoxStream, Peekable};
use futures::{StreamExt, TryStreamExt};

use super::replay::ReplayedTable;
use super::{Problem, VerifyReport};
use crate::error::{Error, Result, bail};
use crate::log::checksum::Checksum;
use crate::log::commit::Commit;
use crate::log::listing::{self, CheckpointFiles, CommitFile, Listing};
use crate::ops::job::Job;
use crate::runtime::progress::Unit;
use crate::snapshot::Snapshot;
use crate::storage::Storage;

pub async fn check(job: &Job, report: &mut VerifyReport) -> Result<()> {
    let storage = job.storage();
    let listing = Listing::read_names(storage, 0).await?;
    let latest = listing
        .latest()
        .ok_or_else(|| Snapshot::table_not_found(storage))?;
    let versions = listed_versions(&listing);
    let stage = job
        .progress
        .stage("checking the log", Unit::Files, Some(versions.len() as u64));
    let commit_files = listing.commits.keys().copied().map(CommitFile::commit);
    let mut verifier = LogVerifier {
        storage,
        listing: &listing,
        commits: Commit::read_all(storage, commit_files.collect()),
        checksums: read_checksums(storage, &listing).peekable(),
        unread_compactions: listing.compactions().collect(),
        open_compactions: Vec::new(),
        next_version: listing.earliest().unwrap_or(0),
        replayed: (versions[0] == 0).then(ReplayedTable::default),
        report,
    };
    for version in versions {
        verifier.check_version(version).await?;
        stage.advance(1);
    }
    // A checksum file is written after its commit, so one beyond the last shows that commits are
    // gone.
    if listing.checksums.last().is_some_and(|last| *last > latest)
        && Commit::read(storage, latest + 1).await?.is_none()
    {
        report.problems.push(Problem::new(
            listing::commit_path(latest + 1),
            "it is missing, though a checksum file shows that it was committed",
        ));
    }
    Ok(())
}

/// The versions that have a commit or a checkpoint, in order.
fn listed_versions(listing: &Listing) -> Vec<u64> {
    let checkpointed = listing.checkpoints.iter().map(|files| files.version);
    let mut versions: Vec<u64> = listing
        .commits
        .keys()
        .copied()
        .chain(checkpointed)
        .collect();
    versions.sort_unstable();
    versions.dedup();
    versions
}

/// One listed checksum file, or why it cannot be read.
struct ListedChecksum {
    version: u64,
    content: Result<Checksum>,
}

fn read_checksums(
    storage: &Storage,
    listing: &Listing,
) -> BoxStream<'static, Result<ListedChecksum>> {
    let files = listing
        .checksums
        .iter()
        .map(|&version| (version, storage.object(&listing::checksum_path(version))))
        .collect();
    storage.read_each(files, |version, file, bytes| {
        let content = bytes.and_then(|bytes| Checksum::parse(file, &bytes));
        Ok(ListedChecksum { version, content })
    })
}

/// A log compaction whose last version the replay has yet to reach.
struct OpenCompaction {
    file: CommitFile,
    /// The table at that version, by the compaction's word.
    table: ReplayedTable,
}

struct LogVerifier<'a> {
    storage: &'a Arc<Storage>,
    listing: &'a Listing,
    /// The listed commits and checksum files that are still to be checked, in order.
    commits: BoxStream<'static, Result<Arc<Commit>>>,
    checksums: Peekable<BoxStream<'static, Result<ListedChecksum>>>,
    unread_compactions: VecDeque<CommitFile>,
    open_compactions: Vec<OpenCompaction>,
    /// A later version than this means a gap.
    next_version: u64,
    /// `None` from a missing or damaged commit until the next checkpoint.
    replayed: Option<ReplayedTable>,
    report: &'a mut VerifyReport,
}

impl LogVerifier<'_> {
    async fn check_version(&mut self, version: u64) -> Result<()> {
        if version > self.next_version {
            self.report.problems.push(Problem::new(
                listing::commit_path(self.next_version),
                listing::missing_commit(self.next_version),
            ));
            self.replayed = None;
        }
        self.next_version = self.next_version.max(version + 1);
        self.read_compactions_up_to(version).await?;
        self.replay_commit(version).await?;
        self.check_compactions_up_to(version)?;
        for files in &self.listing.checkpoints {
            if files.version == version {
                self.report.log_files += files.parts.len() as u64;
                if let Err(error) = self.check_checkpoint(files).await {
                    self.report_damage(&files.parts[0].path, error)?;
                }
            }
        }
        self.check_checksums_up_to(version).await
    }

    async fn replay_commit(&mut self, version: u64) -> Result<()> {
        let commit = if self.listing.commits.contains_key(&version) {
            self.commits.next().await
        } else {
            None
        };
        let Some(commit) = commit else {
            self.replayed = None;
            return Ok(());
        };
        self.report.log_files += 1;
        match commit {
            Ok(commit) => {
                if let Some(replayed) = &mut self.replayed {
                    replayed.apply_commit(&commit.actions, &self.storage.root);
                }
            }
            Err(error) => {
                self.report_damage(&listing::commit_path(version), error)?;
                self.replayed = None;
            }
        }
        Ok(())
    }

    /// Lays each compaction that starts at `version` over the state before it. One whose start was
    /// not replayed need only be readable.
    async fn read_compactions_up_to(&mut self, version: u64) -> Result<()> {
        let unread = &mut self.unread_compactions;
        let due = unread.partition_point(|file| file.first <= version);
        for file in unread.drain(..due).collect::<Vec<_>>() {
            // Log clean-up may have deleted it since the listing.
            let mut read = Commit::read_present(self.storage, vec![file.clone()]);
            self.report.log_files += 1;
            match read.try_next().await.map(Option::flatten) {
                Ok(Some(compaction)) if file.first == version => {
                    if let Some(mut table) = self.replayed.clone() {
                        table.apply_commit(&compaction.actions, &self.storage.root);
                        self.open_compactions.push(OpenCompaction { file, table });
                    }
                }
                Ok(_) => {}
                Err(error) => self.report_damage(&file.path, error)?,
            }
        }
        Ok(())
    }

    fn check_compactions_up_to(&mut self, version: u64) -> Result<()> {
        let due: Vec<_> = self
            .open_compactions
            .extract_if(.., |open| open.file.last <= version)
            .collect();
        for OpenCompaction { file, table } in due {
            if file.last == version
                && let Some(replayed) = &self.replayed
                && let Err(error) = replayed.check_summary(&table)
            {
                self.report_damage(&file.path, error)?;
            }
        }
        Ok(())
    }

    /// Compares a checkpoint with the replay, or resumes the replay from it.
    async fn check_checkpoint(&mut self, files: &CheckpointFiles) -> Result<()> {
        let checkpoint = ReplayedTable::from_checkpoint(self.storage, files).await?;
        match &self.replayed {
            Some(replayed) => replayed.check_summary(&checkpoint)?,
            None => self.replayed = Some(checkpoint),
        }
        Ok(())
    }

    async fn check_checksums_up_to(&mut self, version: u64) -> Result<()> {
        let is_due = |next: &Result<ListedChecksum>| match next {
            Ok(checksum) => checksum.version <= version,
            Err(_) => true,
        };
        while let Some(checksum) = Pin::new(&mut self.checksums).next_if(is_due).await {
            let checksum = checksum?;
            self.report.log_files += 1;
            let path = listing::checksum_path(checksum.version);
            if let Err(error) = self.check_checksum(checksum, version) {
                self.report_damage(&path, error)?;
            }
        }
        Ok(())
    }

    /// A checksum file of a version that was not replayed need only be readable.
    fn check_checksum(&self, checksum: ListedChecksum, replayed_version: u64) -> Result<()> {
        let stored = checksum.content?.totals();
        if checksum.version == replayed_version
            && let Some(replayed) = self.replayed.as_ref().map(ReplayedTable::totals)
            && stored != replayed
        {
            bail!(
                Corrupt,
                "it counts {} files of {} bytes, but the log gives {} of {}",
                stored.files,
                stored.bytes,
                replayed.files,
                replayed.bytes
            );
        }
        Ok(())
    }

    fn report_damage(&mut self, path: &str, error: Error) -> Result<()> {
        self.report.problems.push(Problem::from_error(path, error)?);
        Ok(())
    }
}
