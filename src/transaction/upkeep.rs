//! What follows a commit. Nothing here can undo it, so a failure is a warning.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::handle::TableHandle;
use crate::error::Result;
use crate::error::{Warning, warning};
use crate::index::{self, IndexedColumn};
use crate::log::checksum::FileTotals;
use crate::log::cleanup::ExpiredLog;
use crate::protocol::properties::cutoff;
use crate::runtime::progress::ProgressStage;
use crate::snapshot::Snapshot;

/// Clean-up lists the whole log, so a handle on an object store does it at most this often.
const CLEANUP_PERIOD: Duration = Duration::from_secs(3600);

/// Writes a checkpoint of `snapshot`, and moves the handle onto it.
pub async fn write_checkpoint(
    handle: &TableHandle,
    snapshot: &Snapshot,
    progress: ProgressStage,
) -> Result<FileTotals> {
    let (checkpoint, totals) = snapshot.write_checkpoint(progress).await?;
    handle.update(|known| {
        if known.continues(snapshot) {
            known.rebased(&checkpoint, Some(totals))
        } else {
            known.clone()
        }
    });
    Ok(totals)
}

/// Returns the warnings.
pub async fn after_commit(handle: Arc<TableHandle>, snapshot: Snapshot) -> Result<Vec<Warning>> {
    let mut warnings = Vec::new();
    let mut note = |what: &str, result: Result<()>| {
        if let Err(error) = result {
            tracing::warn!(%error, "{what} failed");
            warnings.push(warning!(
                UpkeepFailed,
                "version {} is committed, but {what} failed: {error}",
                snapshot.version()
            ));
        }
    };
    let (table, mut totals) = (snapshot.config(), None);
    let interval = table.properties().checkpoint_interval();
    let is_due = interval.as_ref().is_ok_and(|interval| {
        snapshot.version() > 0 && snapshot.version().is_multiple_of(*interval)
    });
    note("the checkpoint", interval.map(drop));
    if is_due && let Ok(_turn) = handle.checkpointing.try_lock() {
        note(
            "the checkpoint",
            write_checkpoint(&handle, &snapshot, ProgressStage::default())
                .await
                .map(|counted| totals = Some(counted)),
        );
        note("log clean-up", clean_log_if_due(&handle, &snapshot).await);
        for column in IndexedColumn::all(table) {
            note(
                "merging the bloom index",
                index::maintain::merge(&handle.storage, &column, false).await,
            );
        }
    }
    note("the checksum file", snapshot.write_checksum(totals).await);
    Ok(warnings)
}

async fn clean_log_if_due(handle: &TableHandle, snapshot: &Snapshot) -> Result<()> {
    let now = handle.storage.now();
    if handle.storage.is_local()
        || handle.cleaned_at.load(Ordering::Relaxed) <= cutoff(now, CLEANUP_PERIOD)
    {
        handle.cleaned_at.store(now, Ordering::Relaxed);
        clean_log(snapshot).await?;
    }
    Ok(())
}

/// Deletes the expired part of the log, once the checkpoint that replaces it has proved sound. Returns how many files.
pub async fn clean_log(snapshot: &Snapshot) -> Result<u64> {
    let storage = snapshot.storage();
    let Some(expired) = ExpiredLog::find(storage, snapshot.config()).await? else {
        return Ok(0);
    };
    Snapshot::check_checkpoint(storage, &expired.listing, &expired.floor).await?;
    expired.delete(storage).await
}
