//! The state that the clones of one `Table` share: the newest known snapshot, and the queue of commits.

use std::collections::VecDeque;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::{self, BoxStream};

use super::queue::Queue;
use crate::error::{Context, Result};
use crate::log::commit::Commit;
use crate::log::listing::Step;
use crate::protocol::properties::cutoff;
use crate::snapshot::{CatchUp, Snapshot};
use crate::storage::Storage;
use crate::task;

/// A remote snapshot checked longer ago than this is refreshed before a commit builds on it.
const IDLE: Duration = Duration::from_secs(30);
/// Recent commits are kept, up to this many actions, for checking the transactions that started before them.
const RECENT_ACTIONS: usize = 20_000;
const RECENT_COMMITS: usize = 64;

pub struct Handle {
    pub storage: Arc<Storage>,
    known: Mutex<Known>,
    pub(super) queue: Mutex<Queue>,
    /// Each is held while its job runs, so that callers who finish together start only one.
    pub(super) checkpointing: tokio::sync::Mutex<()>,
    pub compacting: tokio::sync::Mutex<()>,
    pub(super) cleaned_at: AtomicI64,
}

#[derive(Default)]
struct Known {
    snapshot: Option<Snapshot>,
    /// When the snapshot was last known to be the latest.
    checked_at: Option<i64>,
    /// Consecutive, and ending at the snapshot.
    recent: VecDeque<Arc<Commit>>,
}

impl Handle {
    pub fn new(storage: Arc<Storage>) -> Arc<Self> {
        Arc::new(Self {
            storage,
            known: Mutex::default(),
            queue: Mutex::default(),
            checkpointing: tokio::sync::Mutex::default(),
            compacting: tokio::sync::Mutex::default(),
            cleaned_at: AtomicI64::new(i64::MIN),
        })
    }

    pub fn known(&self) -> Option<Snapshot> {
        task::lock(&self.known).snapshot.clone()
    }

    /// The latest version, from storage. `None` if there is no table.
    pub async fn refresh(&self) -> Result<Option<Snapshot>> {
        let (before, started) = (self.known(), self.storage.now());
        let found = match &before {
            Some(snapshot) => snapshot.catch_up().await.optional()?,
            None => Snapshot::load(&self.storage, None).await?.map(|latest| CatchUp { latest, commits: Vec::new() }),
        };
        let latest = found.as_ref().map(|found| found.latest.clone());
        let is_replaced = before.is_some_and(|before| latest.as_ref().is_none_or(|latest| !latest.continues(&before)));
        if is_replaced {
            *task::lock(&self.known) = Known::default();
        }
        found.into_iter().for_each(|found| self.advance(found.latest, &found.commits, started));
        Ok(latest)
    }

    pub async fn latest(&self) -> Result<Snapshot> {
        self.refresh().await?.ok_or_else(|| Snapshot::missing(&self.storage))
    }

    /// A snapshot that is safe to commit on: recent enough that clean-up cannot have freed the next version.
    pub async fn recent(&self) -> Result<Option<Snapshot>> {
        let (snapshot, checked_at) = {
            let known = task::lock(&self.known);
            (known.snapshot.clone(), known.checked_at)
        };
        let is_recent = |snapshot: &Snapshot| {
            let retention = snapshot.definition().properties().log_retention().unwrap_or_default();
            !self.storage.is_local() && checked_at > Some(cutoff(self.storage.now(), IDLE.min(retention / 4)))
        };
        match snapshot.filter(is_recent) {
            Some(snapshot) => Ok(Some(snapshot)),
            None => self.refresh().await,
        }
    }

    /// Makes the next [`Self::recent`] ask storage.
    pub(super) fn doubt(&self) {
        task::lock(&self.known).checked_at = None;
    }

    /// Takes note of a version, reached through `commits`, that was the latest at `time`.
    pub(super) fn advance(&self, mut snapshot: Snapshot, commits: &[Arc<Commit>], time: i64) {
        let known = &mut *task::lock(&self.known);
        let version = known.snapshot.as_ref().map(Snapshot::version);
        if version > Some(snapshot.version()) {
            return;
        }
        let unseen = commits.iter().filter(|commit| Some(commit.version) > version);
        if version < Some(snapshot.version())
            && unseen.clone().next().map(|first| first.version.checked_sub(1)) != Some(version)
        {
            known.recent.clear();
        }
        known.recent.extend(unseen.cloned());
        let mut actions = 0;
        let fits = |commit: &&Arc<Commit>| {
            actions += commit.actions.adds.len() + commit.actions.removes.len();
            actions <= RECENT_ACTIONS
        };
        let kept = known.recent.iter().rev().take(RECENT_COMMITS).take_while(fits).count();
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

    /// The commits from version `first` to `last`, from memory where possible.
    pub fn commits(&self, first: u64, last: u64) -> BoxStream<'static, Result<Arc<Commit>>> {
        let mut held: Vec<_> =
            task::lock(&self.known).recent.iter().filter(|it| (first..=last).contains(&it.version)).cloned().collect();
        if held.last().is_some_and(|newest| newest.version < last) {
            held.clear();
        }
        let stored = first..held.first().map_or(last + 1, |oldest| oldest.version);
        Commit::read_all(&self.storage, stored.map(Step::commit).collect()).chain(stream::iter(held).map(Ok)).boxed()
    }
}
