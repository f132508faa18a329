//! The hooks that keep the log and the indexes in shape: checkpoints, log clean-up, index merges
//! and checksum files.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::sync::Mutex;

use super::handle::TableHandle;
use super::handle::hooks::{CommitEvent, HookTrigger, PostCommitHook};
use crate::error::Result;
use crate::index::maintain::PackMerge;
use crate::index::{self, IndexedColumn};
use crate::log::checksum::FileTotals;
use crate::log::cleanup::ExpiredLog;
use crate::protocol::properties::cutoff;
use crate::runtime::progress::ProgressStage;
use crate::snapshot::Snapshot;
use crate::snapshot::WrittenCheckpoint;

/// Clean-up lists the whole log, so a handle on an object store does it at most this often.
const CLEANUP_PERIOD: Duration = Duration::from_secs(3600);

/// Writes a checkpoint every `delta.checkpointInterval` versions, and then cleans the log.
pub struct CheckpointHook {
    /// Held while a checkpoint is written, so that commits that finish together start only one.
    running: Mutex<()>,
    last_cleanup: AtomicI64,
}

impl CheckpointHook {
    pub fn new() -> Self {
        Self {
            running: Mutex::default(),
            last_cleanup: AtomicI64::new(i64::MIN),
        }
    }

    async fn checkpoint_if_due(&self, event: &CommitEvent) -> Result<()> {
        if !is_checkpoint_due(event)? {
            return Ok(());
        }
        let Ok(_running) = self.running.try_lock() else {
            return Ok(());
        };
        let written =
            write_checkpoint(&event.handle, event.snapshot(), ProgressStage::default()).await;
        // An older checkpoint may let clean-up go ahead even if this one failed.
        if let Err(error) = self.clean_log_if_due(event.snapshot()).await {
            event.warn_of_failure("log clean-up", &error);
        }
        let totals = written?;
        event.checkpoint_totals.get_or_init(|| totals);
        Ok(())
    }

    async fn clean_log_if_due(&self, snapshot: &Snapshot) -> Result<()> {
        let storage = snapshot.storage();
        let now = storage.now();
        let has_cleaned_lately =
            self.last_cleanup.load(Ordering::Relaxed) > cutoff(now, CLEANUP_PERIOD);
        if has_cleaned_lately && storage.capabilities().has_slow_requests {
            return Ok(());
        }
        self.last_cleanup.store(now, Ordering::Relaxed);
        clean_log(snapshot).await?;
        Ok(())
    }
}

impl PostCommitHook for CheckpointHook {
    fn name(&self) -> &str {
        "the checkpoint"
    }

    fn run<'a>(&'a self, commit: &'a CommitEvent) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.checkpoint_if_due(commit))
    }
}

/// Whether a version that should have a checkpoint has been reached, or when catching up, passed.
fn is_checkpoint_due(event: &CommitEvent) -> Result<bool> {
    let snapshot = event.snapshot();
    let interval = snapshot.config().properties().checkpoint_interval()?;
    let last_due_version = snapshot.version() - snapshot.version() % interval;
    Ok(match event.trigger {
        HookTrigger::Commit(_) => last_due_version > 0 && last_due_version == snapshot.version(),
        HookTrigger::CatchUp => last_due_version > snapshot.checkpoint_version().unwrap_or(0),
    })
}

/// Merges the small packs of each bloom filter index, as often as checkpoints are written.
#[derive(Default)]
pub struct IndexUpkeepHook {
    running: Mutex<()>,
}

impl IndexUpkeepHook {
    async fn merge_if_due(&self, event: &CommitEvent) -> Result<()> {
        let is_due = match event.trigger {
            // The checkpoint hook has reported a bad interval.
            HookTrigger::Commit(_) => is_checkpoint_due(event).unwrap_or(false),
            // Another writer's checkpoints say nothing about the packs.
            HookTrigger::CatchUp => true,
        };
        if !is_due {
            return Ok(());
        }
        let Ok(_running) = self.running.try_lock() else {
            return Ok(());
        };
        for column in IndexedColumn::all(event.snapshot().config()) {
            if let Err(error) =
                index::maintain::merge_packs(&event.handle.storage, &column, PackMerge::Incremental)
                    .await
            {
                event.warn_of_failure(self.name(), &error);
            }
        }
        Ok(())
    }
}

impl PostCommitHook for IndexUpkeepHook {
    fn name(&self) -> &str {
        "merging the bloom index"
    }

    fn run<'a>(&'a self, commit: &'a CommitEvent) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.merge_if_due(commit))
    }
}

/// Writes each version's checksum file. It comes after [`CheckpointHook`], which may have counted
/// the files for it.
pub struct ChecksumHook;

impl PostCommitHook for ChecksumHook {
    fn name(&self) -> &str {
        "the checksum file"
    }

    fn run<'a>(&'a self, commit: &'a CommitEvent) -> BoxFuture<'a, Result<()>> {
        let totals = commit.checkpoint_totals.get().copied();
        Box::pin(commit.snapshot().write_checksum(totals))
    }
}

/// Writes a checkpoint of `snapshot`, and moves the handle onto it.
pub async fn write_checkpoint(
    handle: &TableHandle,
    snapshot: &Snapshot,
    progress: ProgressStage,
) -> Result<FileTotals> {
    let WrittenCheckpoint { checkpoint, totals } = snapshot.store_checkpoint(progress).await?;
    handle.snapshots.update(|known| {
        if known.continues(snapshot) {
            known.with_checkpoint(&checkpoint, Some(totals))
        } else {
            known.clone()
        }
    });
    Ok(totals)
}

/// Deletes the expired part of the log, once the checkpoint that replaces it has proved sound.
/// Returns how many files.
pub async fn clean_log(snapshot: &Snapshot) -> Result<u64> {
    let storage = snapshot.storage();
    let Some(expired) = ExpiredLog::find(storage, snapshot.config()).await? else {
        return Ok(0);
    };
    Snapshot::check_checkpoint(storage, &expired.listing, &expired.kept_checkpoint).await?;
    expired.delete(storage).await
}
