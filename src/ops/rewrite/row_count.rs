//! How many rows a data file holds, even if the log does not say.

use std::sync::Arc;

use futures::TryStreamExt;

use super::file_change::{FileChange, FileRows};
use crate::error::{Context, Result};
use crate::protocol::actions::Add;
use crate::runtime::task;
use crate::scan::read::open_data_file;
use crate::storage::Storage;

/// A file's rows, deleted ones included: from the log, or else from its footer.
pub async fn physical_rows(storage: Arc<Storage>, add: Arc<Add>) -> Result<u64> {
    match add.physical_rows() {
        Some(rows) => Ok(rows),
        None => Ok(open_data_file(&storage, &add).await?.rows()),
    }
}

/// The physical row count of each changed file. A change that proves to cover its whole file is
/// marked so.
pub async fn count_changed_files(
    storage: &Arc<Storage>,
    changes: &mut [FileChange],
) -> Result<Vec<u64>> {
    let footer_reads = changes
        .iter()
        .filter(|change| change.add.physical_rows().is_none())
        .map(|change| count_from_footer(storage.clone(), change.clone()))
        .collect();
    let footer_counts: Vec<u64> = task::in_parallel(footer_reads, storage.io_concurrency())
        .try_collect()
        .await?;

    let mut footer_counts = footer_counts.into_iter();
    let mut counts = Vec::with_capacity(changes.len());
    for change in changes {
        if let Some(count) = change.add.physical_rows() {
            counts.push(count);
            continue;
        }
        let count = footer_counts.next().unwrap_or(0);
        let live_rows = count.saturating_sub(change.add.deleted_rows());
        if matches!(&change.rows, FileRows::Only(positions) if positions.len() == live_rows) {
            change.rows = FileRows::All;
        }
        counts.push(count);
    }
    Ok(counts)
}

async fn count_from_footer(storage: Arc<Storage>, change: FileChange) -> Result<u64> {
    let count = physical_rows(storage, change.add).await;
    match change.rows {
        // A file that is lost can still be removed from the table.
        FileRows::All => Ok(count.optional()?.unwrap_or(0)),
        FileRows::Only(_) => count,
    }
}
