//! Builds snapshots from the log, and brings them up to date.

use std::sync::Arc;

use futures::TryStreamExt;

use super::{Head, Snapshot};
use crate::error::{Context, Error, ErrorKind, Result, bail, err};
use crate::log::checkpoint::{Checkpoint, hinted_version};
use crate::log::checksum::{Checksum, Totals};
use crate::log::commit::{Commit, Fingerprint};
use crate::log::listing::{CheckpointFiles, Listing, commit_path};
use crate::storage::Storage;
use crate::storage::object::{LocalFile, Object};
use crate::task;

/// Clean-up can delete files between a listing and the reads that follow it.
const LISTING_ATTEMPTS: usize = 3;

pub fn no_table(storage: &Storage) -> Error {
    err!(NotFound, "there is no Delta table at {storage} (its _delta_log folder is missing or empty)")
}

pub(super) fn is_damage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NotFound)
}

/// The latest version, and how it was reached.
pub struct CatchUp {
    pub latest: Snapshot,
    /// Every commit since the old snapshot; empty if the table had to be loaded afresh.
    pub commits: Vec<Arc<Commit>>,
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
        let mut from = if storage.is_local() { 0 } else { hinted_version(storage).await };
        from = if wanted.is_some_and(|wanted| wanted < from) { 0 } else { from };
        let (mut attempts, mut seen) = (0, None);
        loop {
            let listing = Listing::read(storage, from, false).await?;
            let loaded = Self::from_listing(storage, &listing, from == 0, wanted, bad).await;
            attempts += 1;
            let oldest = listing.entries.first().map(|entry| entry.path.clone());
            match loaded {
                Ok(None) if from > 0 => {}
                Err(error) if is_damage(&error) && (from > 0 || (attempts <= LISTING_ATTEMPTS && seen != oldest)) => {}
                done => return done,
            }
            (from, seen) = (0, oldest);
        }
    }

    /// Tries each checkpoint from the newest, and then the log's start, until one gives the version.
    async fn from_listing(
        storage: &Arc<Storage>,
        listing: &Listing,
        is_whole: bool,
        wanted: Option<u64>,
        bad: &[CheckpointFiles],
    ) -> Result<Option<Self>> {
        let Some(latest) = listing.latest() else { return Ok(None) };
        let version = wanted.unwrap_or(latest);
        let earliest = listing.earliest().filter(|_| is_whole);
        if version > latest {
            bail!(NotFound, "version {version} does not exist; the latest is {latest}");
        } else if let Some(earliest) = earliest.filter(|earliest| version < *earliest) {
            bail!(NotFound, "version {version} has been cleaned from the log; the earliest is {earliest}");
        }
        let is_bad = |files: &CheckpointFiles| bad.iter().any(|bad| bad.parts[0].path == files.parts[0].path);
        let checkpoints = listing.checkpoints.iter().rev().filter(|files| files.version <= version && !is_bad(files));
        let mut first_error = None;
        for files in checkpoints.map(Some).chain(is_whole.then_some(None)) {
            let checkpoint = files.map(|files| Checkpoint::new(storage, files.clone()));
            let start = files.map_or(0, |files| files.version + 1);
            let tail = read_tail(storage, listing, start, version);
            let checksum =
                listing.checksums.iter().rfind(|at| (start.saturating_sub(1)..=version).contains(at)).copied();
            let (tail, checksum) = futures::join!(tail, read_checksum(storage, checksum));
            // An older checkpoint would need these same commits.
            let tail = tail.map_err(|error| first_error.clone().unwrap_or(error))?;
            match head_of(checkpoint.as_deref(), checksum, &tail).await {
                Err(error) if is_damage(&error) && checkpoint.is_some() => {
                    tracing::warn!(%error, "passing over a checkpoint");
                    first_error.get_or_insert(error);
                }
                head => return Ok(Some(Self::assemble(storage, version, head.context(|| storage)?, checkpoint, tail))),
            }
        }
        first_error.map_or(Ok(None), Err)
    }

    /// The latest version. With nothing new this is one listing, or two file calls on local disk.
    pub(crate) async fn catch_up(&self) -> Result<CatchUp> {
        let (storage, version) = (self.storage(), self.version());
        let local = self.check_local_file().await?;
        if local == Some(LocalState::Latest) {
            return Ok(CatchUp { latest: self.clone(), commits: Vec::new() });
        }
        let listing = Listing::read(storage, version, false).await?;
        let is_ours = match (local, listing.commits.get(&version)) {
            (Some(state), _) => state == LocalState::Behind,
            (None, Some(entry)) => self.0.head.fingerprint.is_none_or(|known| known.size == entry.size),
            (None, None) => false,
        };
        if let Some(latest) = listing.latest().filter(|_| is_ours) {
            let checkpoint = listing.checkpoints.last().map(|files| Checkpoint::new(storage, files.clone()));
            // Far behind a checkpoint, loading afresh reads less.
            if checkpoint.as_ref().is_none_or(|it| it.files.version < version.saturating_add(FAR_BEHIND)) {
                match Commit::read_all(storage, listing.steps(version + 1, latest, false)?)
                    .try_collect::<Vec<_>>()
                    .await
                {
                    Err(error) if is_damage(&error) => {}
                    commits => {
                        let commits = commits?;
                        let latest = Self::after(storage, Some(self), &commits)?;
                        let latest = checkpoint.map_or_else(|| latest.clone(), |it| latest.rebased(&it, None));
                        return Ok(CatchUp { latest, commits });
                    }
                }
            }
        }
        Ok(CatchUp { latest: Self::load(storage, None).await?.ok_or_else(|| no_table(storage))?, commits: Vec::new() })
    }

    /// How this version stands in a local log; `None` for a remote one.
    async fn check_local_file(&self) -> Result<Option<LocalState>> {
        let [Object::Local(own), Object::Local(next)] =
            [0, 1].map(|ahead| self.storage().object(&commit_path(self.version() + ahead)))
        else {
            return Ok(None);
        };
        let known = self.0.head.fingerprint;
        let check = move || {
            // Clean-up goes oldest first, so if ours is there after this, the next one's absence was real.
            let is_behind = next.try_exists()?;
            let Some(file) = LocalFile::open(&own).optional()? else { return Ok(LocalState::Gone) };
            let found = Fingerprint::new(file.len, &file.read(0..file.len.min(Fingerprint::PREFIX))?);
            Ok(match known.is_none_or(|known| known == found) {
                true if is_behind => LocalState::Behind,
                true => LocalState::Latest,
                false => LocalState::Gone,
            })
        };
        task::blocking(check).await.map(Some)
    }
}

const FAR_BEHIND: u64 = 200;

#[derive(Clone, Copy, PartialEq)]
enum LocalState {
    Latest,
    Behind,
    /// Cleaned up, or of a table that has been replaced.
    Gone,
}

/// The commits from `first` to `last`. Compactions stand in for them only if they all read.
async fn read_tail(storage: &Storage, listing: &Listing, first: u64, last: u64) -> Result<Vec<Arc<Commit>>> {
    let steps = listing.steps(first, last, true)?;
    let has_compactions = steps.iter().any(|step| step.first < step.last);
    match Commit::read_all(storage, steps).try_collect().await {
        Err(error) if has_compactions && is_damage(&error) => {
            Commit::read_all(storage, listing.steps(first, last, false)?)
                .try_collect()
                .await
                .map_err(|other| other.context(error))
        }
        commits => commits,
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
    // A checksum file may be left from another commit of its version, which someone has since deleted.
    let is_stale = |(at, checksum): &(u64, Checksum)| {
        let own = tail.iter().rfind(|commit| commit.version == *at && commit.fingerprint.is_some());
        own.zip(checksum.txn_id.as_deref()).is_some_and(|(commit, id)| commit.actions.txn_id() != Some(id))
    };
    let checksum = checksum.filter(|it| !is_stale(it));
    let later = |version: u64| &tail[tail.partition_point(|commit| commit.version <= version)..];
    let summary =
        checksum.as_ref().filter(|_| checkpoint.is_some()).and_then(|(at, checksum)| Some((*at, checksum.head()?)));
    let (base, commits) = match (&summary, checkpoint) {
        (Some((at, actions)), _) => (Some(actions), later(*at)),
        (None, Some(checkpoint)) => (Some(&checkpoint.manifest().await?.actions), tail),
        (None, None) => (None, tail),
    };
    let mut head = Head::after(None, base.into_iter().chain(commits.iter().map(|commit| &commit.actions)))?;
    head = head.ending_with(checkpoint.is_none().then(Totals::default), tail);
    if let Some((at, checksum)) = checksum {
        head.totals = head.totals.or(head.clone().ending_with(Some(checksum.totals()), later(at)).totals);
    }
    Ok(head)
}
