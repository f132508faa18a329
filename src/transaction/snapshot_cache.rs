//! The state that the clones of one `Table` share: the newest known snapshot, and the queue of commits.

use std::collections::VecDeque;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::queue::Queue;
use crate::error::{Cause, Context, Error, ErrorKind, Result};
use crate::log::commit::Commit;
use crate::log::listing::CommitFile;
use crate::protocol::properties::cutoff;
use crate::runtime::task;
use crate::snapshot::{CatchUp, Snapshot};
use crate::storage::Storage;

/// An append to a remote table starts from a snapshot that storage showed at most this long ago.
const MAX_SNAPSHOT_AGE: Duration = Duration::from_secs(30);
/// Recent commits are kept, up to this many actions, for checking the transactions that started before them.
const RECENT_ACTIONS: usize = 20_000;
const RECENT_COMMITS: usize = 64;

pub struct TableHandle {
    pub storage: Arc<Storage>,
    known: Mutex<Known>,
    pub(super) queue: Mutex<Queue>,
    /// Each is held while its job runs, so that callers who finish together start only one.
    pub(super) checkpointing: tokio::sync::Mutex<()>,
    pub compacting: tokio::sync::Mutex<()>,
    pub(super) cleaned_at: AtomicI64,
    last_rewrite: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Known {
    snapshot: Option<Snapshot>,
    /// When storage was last asked for the latest version.
    checked_at: Option<i64>,
    /// Consecutive, and ending at the snapshot.
    recent: VecDeque<Arc<Commit>>,
}

impl TableHandle {
    pub fn new(storage: Arc<Storage>) -> Arc<Self> {
        Arc::new(Self {
            storage,
            known: Mutex::default(),
            queue: Mutex::default(),
            checkpointing: tokio::sync::Mutex::default(),
            compacting: tokio::sync::Mutex::default(),
            cleaned_at: AtomicI64::new(i64::MIN),
            last_rewrite: Mutex::default(),
        })
    }

    pub fn known(&self) -> Option<Snapshot> {
        task::lock(&self.known).snapshot.clone()
    }

    /// The latest version, from storage. `None` if there is no table.
    pub async fn refresh(&self) -> Result<Option<Snapshot>> {
        let before = self.known();
        let started = self.storage.now();
        let found = match &before {
            Some(snapshot) => snapshot.catch_up().await.optional()?,
            None => {
                let loaded = Snapshot::load(&self.storage, None).await?;
                loaded.map(|latest| CatchUp {
                    latest,
                    commits: Vec::new(),
                    is_replaced: false,
                })
            }
        };
        if found.as_ref().is_none_or(|found| found.is_replaced) && before.is_some() {
            self.forget();
        }
        let Some(CatchUp {
            latest, commits, ..
        }) = found
        else {
            return Ok(None);
        };
        self.advance(latest.clone(), &commits, started);
        Ok(Some(latest))
    }

    pub async fn latest(&self) -> Result<Snapshot> {
        self.refresh()
            .await?
            .ok_or_else(|| Snapshot::missing(&self.storage))
    }

    /// The latest version of a remote table as storage lately showed it. It costs no request, and may be out of date.
    pub fn recent(&self) -> Option<Snapshot> {
        let known = task::lock(&self.known);
        let is_recent = known.checked_at > Some(cutoff(self.storage.now(), MAX_SNAPSHOT_AGE));
        if is_recent && !self.storage.is_local() {
            known.snapshot.clone()
        } else {
            None
        }
    }

    /// Drops all that is known of the table.
    pub(super) fn forget(&self) {
        *task::lock(&self.known) = Known::default();
    }

    /// Takes note of a version, reached through `commits`, that storage showed to be the latest at `time`.
    pub(super) fn advance(&self, mut snapshot: Snapshot, commits: &[Arc<Commit>], time: i64) {
        let known = &mut *task::lock(&self.known);
        if known
            .snapshot
            .as_ref()
            .is_some_and(|known| !known.is_same_table(&snapshot))
        {
            *known = Known::default();
        }
        let version = known.snapshot.as_ref().map(Snapshot::version);
        if version > Some(snapshot.version()) {
            return;
        }
        let unseen = commits
            .iter()
            .filter(|commit| Some(commit.version) > version);
        if version < Some(snapshot.version())
            && unseen
                .clone()
                .next()
                .map(|first| first.version.checked_sub(1))
                != Some(version)
        {
            known.recent.clear();
        }
        known.recent.extend(unseen.cloned());
        let mut actions = 0;
        let fits = |commit: &&Arc<Commit>| {
            actions += commit.actions.adds.len() + commit.actions.removes.len();
            actions <= RECENT_ACTIONS
        };
        let kept = known
            .recent
            .iter()
            .rev()
            .take(RECENT_COMMITS)
            .take_while(fits)
            .count();
        known.recent.drain(..known.recent.len() - kept);
        if let Some(older) = &known.snapshot {
            snapshot = snapshot.sharing_checkpoint_of(older);
        }
        (known.snapshot, known.checked_at) = (Some(snapshot), known.checked_at.max(Some(time)));
    }

    pub(super) fn update(&self, change: impl FnOnce(&Snapshot) -> Snapshot) {
        let known = &mut task::lock(&self.known).snapshot;
        *known = known.as_ref().map(change);
    }

    /// Whether the commits that are held in memory are known to lead on from `earlier`.
    pub(super) fn follows(&self, earlier: &Snapshot) -> bool {
        task::lock(&self.known)
            .recent
            .iter()
            .any(|commit| earlier.ends_with(commit))
    }

    /// Notes that an operation which began at `start` has deleted or replaced rows.
    pub fn note_rewrite(&self, start: Instant) {
        let last = &mut *task::lock(&self.last_rewrite);
        *last = (*last).max(Some(start));
    }

    /// Whether an operation of this handle that began after `time` has deleted or replaced rows.
    pub fn has_rewritten_since(&self, time: Instant) -> bool {
        *task::lock(&self.last_rewrite) > Some(time)
    }

    /// The commits from version `first` to `last`, from memory where possible.
    pub fn commits(&self, first: u64, last: u64) -> BoxStream<'static, Result<Arc<Commit>>> {
        let mut held: Vec<_> = task::lock(&self.known)
            .recent
            .iter()
            .filter(|it| (first..=last).contains(&it.version))
            .cloned()
            .collect();
        if held.last().is_some_and(|newest| newest.version < last) {
            held.clear();
        }
        let stored = first..held.first().map_or(last + 1, |oldest| oldest.version);
        let stored = Commit::read_all(&self.storage, stored.map(CommitFile::commit).collect());
        // A later version has been read without them, so a missing one is no damage.
        let as_cleaned = |error: Error| match error.has_cause(Cause::LogGap) {
            true => error
                .with_kind(ErrorKind::NotFound)
                .context("the commits have been cleaned up"),
            false => error,
        };
        stored
            .map_err(as_cleaned)
            .chain(stream::iter(held).map(Ok))
            .boxed()
    }
}
