//! The state that the clones of one `Table` share, and the task that commits for them all.

pub mod hooks;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;

use self::hooks::{CommitEvent, Hooks};
use super::commit_loop::{CommitLoop, NewVersion};
use super::manifest_rules::check_manifests_possible;
use super::pending::{CommitOutcome, Committed, PendingCommit, UpkeepTiming};
use super::queue::{CommitQueue, QueuedCommit};
use super::snapshot_cache::SnapshotCache;
use super::vacuum_start::{VACUUM_END, VACUUM_START};
use crate::error::{Result, Warning, err, warning};
use crate::log::committer::Committer;
use crate::protocol::features::{ENABLE_TIMESTAMP_PREVIEW, IN_COMMIT_TIMESTAMP_PREVIEW};
use crate::protocol::{iceberg, properties};
use crate::runtime::task::{self, lock};
use crate::snapshot::Snapshot;
use crate::storage::Storage;

/// Longer timeouts are cut to this, which is over a century, so that adding one to a time cannot
/// overflow.
const MAX_COMMIT_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);

/// How a handle commits.
#[derive(Clone)]
pub struct CommitSettings {
    /// `None` for a plain create-if-absent in the table's store.
    pub committer: Option<Arc<dyn Committer>>,
    pub hooks: Hooks,
    /// For the operations that do not choose.
    pub upkeep: UpkeepTiming,
}

/// One table, as this process knows it.
pub struct TableHandle {
    pub storage: Arc<Storage>,
    pub snapshots: SnapshotCache,
    pub settings: CommitSettings,
    queue: Mutex<CommitQueue>,
    /// When the last operation that deleted or replaced rows began.
    last_rewrite: Mutex<Option<std::time::Instant>>,
}

impl TableHandle {
    pub fn new(storage: Arc<Storage>, settings: CommitSettings) -> Arc<Self> {
        Arc::new(Self {
            snapshots: SnapshotCache::new(&storage),
            storage,
            settings,
            queue: Mutex::default(),
            last_rewrite: Mutex::default(),
        })
    }

    /// The latest version, from storage. `None` if there is no table.
    pub async fn refresh(&self) -> Result<Option<Snapshot>> {
        self.snapshots.refresh().await
    }

    /// The latest version, from storage, of a table that must exist.
    pub async fn latest(&self) -> Result<Snapshot> {
        self.refresh()
            .await?
            .ok_or_else(|| Snapshot::table_not_found(&self.storage))
    }

    /// Notes that an operation which began at `start` has deleted or replaced rows.
    pub fn note_rewrite(&self, start: std::time::Instant) {
        let mut last_rewrite = lock(&self.last_rewrite);
        if last_rewrite.is_none_or(|last| last < start) {
            *last_rewrite = Some(start);
        }
    }

    /// Whether an operation of this handle that began after `time` has deleted or replaced rows.
    pub fn has_rewritten_since(&self, time: std::time::Instant) -> bool {
        lock(&self.last_rewrite).is_some_and(|last| last > time)
    }

    /// When a commit or a redo that starts now must give up.
    pub fn deadline(&self) -> tokio::time::Instant {
        tokio::time::Instant::now() + self.storage.settings.commit_timeout.min(MAX_COMMIT_TIMEOUT)
    }

    /// Commits, trying again until the commit timeout while other writers get in first without a
    /// conflict.
    pub async fn commit(self: &Arc<Self>, pending: PendingCommit) -> Result<CommitOutcome> {
        let deadline = self.deadline();
        check_allowed(&pending)?;
        check_manifests_possible(&pending).await?;
        if self.settings.committer.is_none() {
            self.storage.check_create_if_absent().await?;
        }
        self.storage.sync_names(&pending.written_paths).await?;

        let (reply, answer) = oneshot::channel();
        let needs_leader = lock(&self.queue).push(QueuedCommit::new(pending, deadline, reply));
        if needs_leader {
            let leader = Leader {
                handle: self.clone(),
                has_emptied_queue: false,
            };
            task::spawn(leader.run()).detach();
        }
        match answer.await {
            Ok(outcome) => outcome,
            Err(_) => Err(err!(
                CommitOutcomeUnknown,
                "the commit was interrupted, and may or may not have landed"
            )),
        }
    }

    /// Runs the post-commit hooks, and then answers the group.
    async fn finish(
        self: Arc<Self>,
        new_version: NewVersion,
        group: Vec<QueuedCommit>,
    ) -> Result<()> {
        let NewVersion {
            snapshot,
            commit,
            unconfirmed,
        } = new_version;
        let Some(first) = group.first() else {
            return Ok(());
        };
        let version = snapshot.version();
        let mut warnings = match unconfirmed {
            Some(error) => {
                vec![warning!(
                    UpkeepFailed,
                    "version {version} is committed, but what follows failed: {error}"
                )]
            }
            None => {
                let event = CommitEvent::after_commit(&self, &snapshot, commit, &first.pending);
                self.settings.hooks.run(event).await
            }
        };
        warnings.extend(universal_format_warning(&first.pending, version));
        let committed = Committed { snapshot, warnings };
        for member in group {
            member.answer(Ok(CommitOutcome::Committed(committed.clone())));
        }
        Ok(())
    }
}

/// Refuses a commit that the table's protocol or properties rule out.
fn check_allowed(pending: &PendingCommit) -> Result<()> {
    let config = &pending.config;
    // Unlike the other features that we lack, this one constrains even a commit without files.
    let needs_preview_timestamp = config.protocol.lists(IN_COMMIT_TIMESTAMP_PREVIEW)
        && config.properties().is_enabled(ENABLE_TIMESTAMP_PREVIEW);
    if is_vacuum_record(pending) && !needs_preview_timestamp {
        config.check_maintainable()?;
    } else {
        config.check_writable()?;
        let old_config = pending.read_snapshot.as_ref().map(|read| &**read.config());
        iceberg::check_compatible(config, old_config, &pending.actions.adds)?;
    }
    if let Some(read) = &pending.read_snapshot
        && pending.actions.removes_data()
    {
        read.config().check_not_append_only()?;
    }
    Ok(())
}

fn is_vacuum_record(pending: &PendingCommit) -> bool {
    matches!(pending.operation.name.as_ref(), VACUUM_START | VACUUM_END)
}

/// Under UniForm, Spark follows each commit with metadata in other formats. We do not.
fn universal_format_warning(pending: &PendingCommit, version: u64) -> Option<Warning> {
    let key = properties::UNIVERSAL_FORMATS;
    let formats = pending.config.properties().get(key)?;
    if formats.is_empty() || is_vacuum_record(pending) {
        return None;
    }
    Some(warning!(
        Compatibility,
        "{key} is '{formats}', but only the Delta log was written: \
         Iceberg and Hudi readers will not see version {version} until Spark syncs their metadata"
    ))
}

/// The task that commits a handle's queue, one group at a time, until it is empty.
struct Leader {
    handle: Arc<TableHandle>,
    has_emptied_queue: bool,
}

impl Leader {
    async fn run(mut self) -> Result<()> {
        let handle = &self.handle;
        let mut commit_loop = CommitLoop::new(
            &handle.storage,
            &handle.snapshots,
            handle.settings.committer.as_deref(),
        );
        while let Some(mut group) = self.next_group() {
            match commit_loop.commit_with_retries(&mut group).await {
                // The hooks run apart, so that the next group need not wait for them.
                Ok(Some(new_version)) => {
                    task::spawn(handle.clone().finish(new_version, group)).detach()
                }
                Ok(None) => {}
                Err(error) => {
                    for member in group {
                        member.answer(Err(error.clone()));
                    }
                }
            }
        }
        self.has_emptied_queue = true;
        Ok(())
    }

    fn next_group(&self) -> Option<Vec<QueuedCommit>> {
        lock(&self.handle.queue).next_group()
    }
}

impl Drop for Leader {
    /// Frees the queue if the task ends early, as it does when the runtime shuts down.
    fn drop(&mut self) {
        if !self.has_emptied_queue {
            *lock(&self.handle.queue) = CommitQueue::default();
        }
    }
}
