//! Builds snapshots from the log, and brings them up to date.

use std::sync::Arc;

use futures::TryStreamExt;

use super::{Head, Snapshot, StoredCommit};
use crate::error::{Context, Error, ErrorKind, Result, bail, err};
use crate::log::checkpoint::{Checkpoint, hinted_version};
use crate::log::checksum::{Checksum, FileTotals};
use crate::log::commit::{Commit, CommitIdentity};
use crate::log::listing::{CheckpointFiles, CommitFile, Listing};
use crate::storage::Storage;

/// Clean-up can delete files between a listing and the reads that follow it.
const LISTING_ATTEMPTS: usize = 3;

pub fn no_table(storage: &Storage) -> Error {
    err!(
        NotFound,
        "there is no Delta table at {storage} (its _delta_log folder is missing or empty)"
    )
}

pub(super) fn is_damage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NotFound)
}

/// The latest version, and how it was reached.
pub struct CatchUp {
    pub latest: Snapshot,
    /// Every commit since the old snapshot; empty if the table had to be loaded afresh.
    pub commits: Vec<Arc<Commit>>,
    /// Whether the old snapshot is no part of the latest one's history.
    pub is_replaced: bool,
}

impl Snapshot {
    pub(crate) fn missing(storage: &Storage) -> Error {
        no_table(storage)
    }

    /// Loads `version`, or the latest. `None` if there is no table.
    pub(crate) async fn load(storage: &Arc<Storage>, version: Option<u64>) -> Result<Option<Self>> {
        Self::load_avoiding(storage, version, &[]).await
    }

    pub(super) async fn load_avoiding(
        storage: &Arc<Storage>,
        wanted: Option<u64>,
        bad: &[CheckpointFiles],
    ) -> Result<Option<Self>> {
        // Reading a local folder costs the same from any starting point.
        let mut from = if storage.is_local() {
            0
        } else {
            hinted_version(storage).await
        };
        from = if wanted.is_some_and(|wanted| wanted < from) {
            0
        } else {
            from
        };
        let (mut attempts, mut seen) = (0, None);
        loop {
            let listing = Listing::read(storage, from, false).await?;
            let loaded = Self::from_listing(storage, &listing, from == 0, wanted, bad).await;
            attempts += 1;
            let oldest = listing.entries.first().map(|entry| entry.path.clone());
            match loaded {
                Ok(None) if from > 0 => {}
                Err(error)
                    if is_damage(&error)
                        && (from > 0 || (attempts <= LISTING_ATTEMPTS && seen != oldest)) => {}
                done => return done,
            }
            (from, seen) = (0, oldest);
        }
    }

    /// Tries each checkpoint from the newest, and then the log's start, until one gives the version.
    pub(super) async fn from_listing(
        storage: &Arc<Storage>,
        listing: &Listing,
        is_whole: bool,
        wanted: Option<u64>,
        bad: &[CheckpointFiles],
    ) -> Result<Option<Self>> {
        let Some(latest) = listing.latest() else {
            return Ok(None);
        };
        let version = wanted.unwrap_or(latest);
        let earliest = listing.earliest().filter(|_| is_whole);
        if version > latest {
            bail!(
                NotFound,
                "version {version} does not exist; the latest is {latest}"
            );
        } else if let Some(earliest) = earliest.filter(|earliest| version < *earliest) {
            bail!(
                NotFound,
                "version {version} has been cleaned from the log; the earliest is {earliest}"
            );
        }
        let is_bad = |files: &CheckpointFiles| {
            bad.iter()
                .any(|bad| bad.parts[0].path == files.parts[0].path)
        };
        let checkpoints = listing
            .checkpoints
            .iter()
            .rev()
            .filter(|files| files.version <= version && !is_bad(files));
        let mut first_error = None;
        for files in checkpoints.map(Some).chain(is_whole.then_some(None)) {
            let checkpoint = files.map(|files| Checkpoint::new(storage, files.clone()));
            let start = files.map_or(0, |files| files.version + 1);
            let steps = listing
                .steps(start, version, true)
                .map_err(|error| first_error.clone().unwrap_or(error))?;
            let checksum = listing
                .checksums
                .iter()
                .rfind(|at| (start.saturating_sub(1)..=version).contains(at))
                .copied();
            let (tail, checksum, last_commit, checksum_commit) = futures::join!(
                read_tail(storage, listing, &steps),
                read_checksum(storage, checksum),
                identity_outside(storage, listing, &steps, Some(version)),
                identity_outside(
                    storage,
                    listing,
                    &steps,
                    checksum.filter(|at| *at != version)
                ),
            );
            // An older checkpoint would need these same commits.
            let tail = tail.map_err(|error| first_error.clone().unwrap_or(error))?;
            let last_commit = identity_in(&tail, version).or(last_commit?);
            let checksum_commit = checksum_commit?;
            let checksum = checksum.and_then(|(at, checksum)| {
                let commit = if at == version {
                    last_commit.clone()
                } else {
                    identity_in(&tail, at).or(checksum_commit)
                };
                Some((at, checksum.for_commit(commit.as_ref())?))
            });
            match head_of(checkpoint.as_deref(), checksum, &tail).await {
                Err(error) if is_damage(&error) && checkpoint.is_some() => {
                    tracing::warn!(%error, "passing over a checkpoint");
                    first_error.get_or_insert(error);
                }
                head => {
                    let fingerprint = last_commit.map(|commit| commit.fingerprint);
                    let head = Head {
                        fingerprint,
                        ..head.context(|| storage)?
                    };
                    let snapshot = Self::assemble(storage, version, head, checkpoint, tail);
                    snapshot.learn_etag(listing);
                    return Ok(Some(snapshot));
                }
            }
        }
        first_error.map_or(Ok(None), Err)
    }

    /// The latest version. With nothing new this is one listing, or two file calls on local disk.
    pub(crate) async fn catch_up(&self) -> Result<CatchUp> {
        if self.is_latest_on_disk().await? {
            return Ok(CatchUp {
                latest: self.clone(),
                commits: Vec::new(),
                is_replaced: false,
            });
        }
        let storage = self.storage();
        let listing = Listing::read(storage, self.version(), false).await?;
        let stored = self.stored_commit_in(&listing).await?;
        if stored == StoredCommit::Same {
            match self.read_newer(&listing).await {
                Ok(Some(caught_up)) => return Ok(caught_up),
                Err(error) if !is_damage(&error) => return Err(error),
                _ => {}
            }
        }
        let latest = Self::load(storage, None)
            .await?
            .ok_or_else(|| no_table(storage))?;
        let is_replaced = stored == StoredCommit::Other || !latest.continues(self);
        Ok(CatchUp {
            latest,
            commits: Vec::new(),
            is_replaced,
        })
    }

    /// Applies the commits that `listing` shows after this version. `None` where loading afresh reads less.
    async fn read_newer(&self, listing: &Listing) -> Result<Option<CatchUp>> {
        let storage = self.storage();
        let checkpoint = listing.checkpoints.last();
        if checkpoint
            .is_some_and(|files| files.version >= self.version().saturating_add(FAR_BEHIND))
        {
            return Ok(None);
        }
        let steps = listing.steps(self.version() + 1, listing.latest().unwrap_or(0), false)?;
        let commits: Vec<_> = Commit::read_all(storage, steps).try_collect().await?;
        let mut latest = Self::after(storage, Some(self), &commits)?;
        if let Some(files) = checkpoint {
            latest = latest.rebased(&Checkpoint::new(storage, files.clone()), None);
        }
        latest.learn_etag(listing);
        Ok(Some(CatchUp {
            is_replaced: !latest.continues(self),
            latest,
            commits,
        }))
    }
}

/// How many versions a checkpoint must be ahead for a fresh load to read less than the commits in between.
const FAR_BEHIND: u64 = 200;

/// The commits of `steps`. Compactions stand in for theirs only if they all read.
async fn read_tail(
    storage: &Storage,
    listing: &Listing,
    steps: &[CommitFile],
) -> Result<Vec<Arc<Commit>>> {
    let (Some(first), Some(last)) = (steps.first(), steps.last()) else {
        return Ok(Vec::new());
    };
    let has_compactions = steps.iter().any(|step| step.first < step.last);
    match Commit::read_all(storage, steps.to_vec())
        .try_collect()
        .await
    {
        Err(error) if has_compactions && is_damage(&error) => {
            Commit::read_all(storage, listing.steps(first.first, last.last, false)?)
                .try_collect()
                .await
                .map_err(|other| other.context(error))
        }
        commits => commits,
    }
}

fn identity_in(tail: &[Arc<Commit>], version: u64) -> Option<CommitIdentity> {
    tail.iter()
        .rfind(|commit| commit.version == version)?
        .identity()
}

/// Identifies a commit that `steps` do not read, because a checkpoint or a compaction covers it.
async fn identity_outside(
    storage: &Storage,
    listing: &Listing,
    steps: &[CommitFile],
    version: Option<u64>,
) -> Result<Option<CommitIdentity>> {
    let is_read = |version: u64| {
        steps
            .iter()
            .any(|step| step.first == version && step.last == version)
    };
    match version {
        Some(version) if listing.commits.contains_key(&version) && !is_read(version) => {
            CommitIdentity::read(storage, version).await
        }
        _ => Ok(None),
    }
}

/// A checksum file only saves work, so one that does not read is passed over.
async fn read_checksum(storage: &Storage, version: Option<u64>) -> Option<(u64, Checksum)> {
    Some((version?, Checksum::read(storage, version?).await.ok()??))
}

/// The checkpoint is opened only if no checksum file can stand in for it.
async fn head_of(
    checkpoint: Option<&Checkpoint>,
    checksum: Option<(u64, Checksum)>,
    tail: &[Arc<Commit>],
) -> Result<Head> {
    let later = |version: u64| &tail[tail.partition_point(|commit| commit.version <= version)..];
    let summary = checksum
        .as_ref()
        .filter(|_| checkpoint.is_some())
        .and_then(|(at, checksum)| Some((*at, checksum.head()?)));
    let (base, commits) = match (&summary, checkpoint) {
        (Some((at, actions)), _) => (Some(actions), later(*at)),
        (None, Some(checkpoint)) => (Some(&checkpoint.manifest().await?.actions), tail),
        (None, None) => (None, tail),
    };
    let mut head = Head::after(
        None,
        base.into_iter()
            .chain(commits.iter().map(|commit| &commit.actions)),
    )?;
    head = head.ending_with(checkpoint.is_none().then(FileTotals::default), tail);
    if let Some((at, checksum)) = checksum {
        // The checksum file comes first, as it is the evidence that the file list is held against.
        head.totals = head
            .clone()
            .ending_with(Some(checksum.totals()), later(at))
            .totals
            .or(head.totals);
    }
    Ok(head)
}
