//! The newest snapshot that a handle knows, and the commits that led up to it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::error::{Cause, Context, Error, ErrorKind, Result};
use crate::log::commit::Commit;
use crate::log::listing::CommitFile;
use crate::protocol::properties::cutoff;
use crate::runtime::task::lock;
use crate::snapshot::{CatchUp, Snapshot};
use crate::storage::Storage;

/// An append to a remote table starts from a snapshot that storage showed at most this long ago.
const MAX_SNAPSHOT_AGE: Duration = Duration::from_secs(30);
/// Recent commits are kept, within these limits, for checking the operations that started before
/// them.
const MAX_RECENT_COMMITS: usize = 64;
const MAX_RECENT_FILE_ACTIONS: usize = 20_000;

/// Spares a handle reading again what it has read or written.
pub struct SnapshotCache {
    storage: Arc<Storage>,
    cached: Mutex<CachedVersion>,
}

#[derive(Default)]
struct CachedVersion {
    snapshot: Option<Snapshot>,
    /// When storage was last asked for the latest version.
    checked_at: Option<i64>,
    /// Consecutive, and ending at the snapshot.
    recent_commits: VecDeque<Arc<Commit>>,
}

impl SnapshotCache {
    pub fn new(storage: &Arc<Storage>) -> Self {
        Self {
            storage: storage.clone(),
            cached: Mutex::default(),
        }
    }

    /// The newest version seen so far, however long ago.
    pub fn known(&self) -> Option<Snapshot> {
        lock(&self.cached).snapshot.clone()
    }

    /// The latest version of a remote table as storage lately showed it. It costs no request, and
    /// may be out of date.
    pub fn recent(&self) -> Option<Snapshot> {
        if !self.storage.capabilities().has_slow_requests {
            return None;
        }
        let cached = lock(&self.cached);
        if cached.checked_at? <= cutoff(self.storage.now(), MAX_SNAPSHOT_AGE) {
            return None;
        }
        cached.snapshot.clone()
    }

    /// The latest version, from storage. `None` if there is no table.
    pub async fn refresh(&self) -> Result<Option<Snapshot>> {
        let known = self.known();
        let checked_at = self.storage.now();
        let Some(known) = known else {
            let loaded = Snapshot::load(&self.storage, None).await?;
            if let Some(latest) = &loaded {
                self.advance(latest.clone(), &[], checked_at);
            }
            return Ok(loaded);
        };
        let Some(CatchUp {
            latest,
            commits,
            is_replaced,
        }) = known.catch_up().await.optional()?
        else {
            self.invalidate();
            return Ok(None);
        };
        if is_replaced {
            self.invalidate();
        }
        self.advance(latest.clone(), &commits, checked_at);
        Ok(Some(latest))
    }

    /// Drops all that is known of the table.
    pub(super) fn invalidate(&self) {
        *lock(&self.cached) = CachedVersion::default();
    }

    /// Takes note of a version, reached through `commits`, that storage showed to be the latest at
    /// `checked_at`.
    pub(super) fn advance(&self, mut snapshot: Snapshot, commits: &[Arc<Commit>], checked_at: i64) {
        let cached = &mut *lock(&self.cached);
        if cached
            .snapshot
            .as_ref()
            .is_some_and(|known| !known.is_same_table(&snapshot))
        {
            *cached = CachedVersion::default();
        }
        let mut first_unseen = 0;
        if let Some(known) = &cached.snapshot {
            if known.version() > snapshot.version() {
                return;
            }
            first_unseen = known.version() + 1;
            snapshot = snapshot.sharing_checkpoint_of(known);
        }
        if first_unseen <= snapshot.version() {
            cached.append_commits(commits, first_unseen);
        }
        cached.snapshot = Some(snapshot);
        cached.checked_at = Some(
            cached
                .checked_at
                .map_or(checked_at, |before| before.max(checked_at)),
        );
    }

    /// Replaces the known snapshot by an equal one, such as the same version on a newer checkpoint.
    pub(super) fn update(&self, change: impl FnOnce(&Snapshot) -> Snapshot) {
        if let Some(known) = &mut lock(&self.cached).snapshot {
            *known = change(known);
        }
    }

    /// Whether the commits that are held in memory are known to lead on from `earlier`.
    pub(super) fn descends_from(&self, earlier: &Snapshot) -> bool {
        lock(&self.cached)
            .recent_commits
            .iter()
            .any(|commit| earlier.ends_with(commit))
    }

    /// The commits from version `first` to `last`, from memory where possible.
    pub fn commits(&self, first: u64, last: u64) -> BoxStream<'static, Result<Arc<Commit>>> {
        let mut in_memory: Vec<_> = lock(&self.cached)
            .recent_commits
            .iter()
            .filter(|commit| (first..=last).contains(&commit.version))
            .cloned()
            .collect();
        if in_memory.last().is_some_and(|newest| newest.version < last) {
            in_memory.clear();
        }
        let first_in_memory = in_memory.first().map_or(last + 1, |oldest| oldest.version);
        let files = (first..first_in_memory).map(CommitFile::commit).collect();
        let from_storage = Commit::read_all(&self.storage, files).map_err(gap_as_cleaned);
        from_storage.chain(stream::iter(in_memory).map(Ok)).boxed()
    }
}

impl CachedVersion {
    /// Keeps those of `commits` from `first_unseen` on, and drops what no longer joins up with them
    /// or fits.
    fn append_commits(&mut self, commits: &[Arc<Commit>], first_unseen: u64) {
        let unseen = &commits[commits.partition_point(|commit| commit.version < first_unseen)..];
        if unseen
            .first()
            .is_none_or(|first| first.version != first_unseen)
        {
            self.recent_commits.clear();
        }
        self.recent_commits.extend(unseen.iter().cloned());

        let mut kept = 0;
        let mut file_actions = 0;
        for commit in self.recent_commits.iter().rev().take(MAX_RECENT_COMMITS) {
            file_actions += commit.actions.adds.len() + commit.actions.removes.len();
            if file_actions > MAX_RECENT_FILE_ACTIONS {
                break;
            }
            kept += 1;
        }
        self.recent_commits
            .drain(..self.recent_commits.len() - kept);
    }
}

/// A later version has been read without these commits, so a missing one is no damage.
fn gap_as_cleaned(error: Error) -> Error {
    if error.has_cause(Cause::LogGap) {
        error
            .with_kind(ErrorKind::NotFound)
            .context("the commits have been cleaned up")
    } else {
        error
    }
}
