//! What applying file changes would do, found without writing anything.

use std::sync::Arc;

use futures::{TryStreamExt, stream};

use super::apply::AppliedChanges;
use super::assign::Assignments;
use super::file_change::{FileChange, FileRows, RowAction};
use super::find::CHUNK_OVERHEAD_BYTES;
use super::row_count::count_changed_files;
use crate::error::Result;
use crate::ops::job::Job;
use crate::runtime::progress::Unit;
use crate::scan::read::{DataFileReader, FileRead};
use crate::snapshot::Snapshot;

/// Counts the rows, and the files that would go or get a deletion vector. It fails if an updated
/// row would be refused.
pub async fn preview_changes(
    job: &Job,
    snapshot: &Snapshot,
    mut changes: Vec<FileChange>,
    action: RowAction,
) -> Result<AppliedChanges> {
    let row_counts = count_changed_files(snapshot.storage(), &mut changes).await?;
    if let RowAction::Update(assignments) = action {
        check_updated_rows(job, snapshot, &changes, assignments).await?;
    }
    let uses_deletion_vectors = snapshot.config().writes_deletion_vectors();
    let mut preview = AppliedChanges::default();
    for (change, physical_rows) in changes.iter().zip(row_counts) {
        let live_rows = physical_rows.saturating_sub(change.add.deleted_rows());
        let changed_rows = match &change.rows {
            FileRows::All => live_rows,
            FileRows::Only(positions) => positions.len(),
        };
        preview.rows_changed += changed_rows;
        if change.is_partial() && uses_deletion_vectors {
            preview.deletion_vectors_added += 1;
        } else {
            preview.removed.add(1, change.add.bytes());
            preview.rows_copied += live_rows.saturating_sub(changed_rows);
        }
    }
    Ok(preview)
}

/// Computes each updated row, which holds it to the table's rules, and drops it.
async fn check_updated_rows(
    job: &Job,
    snapshot: &Snapshot,
    changes: &[FileChange],
    assignments: Arc<Assignments>,
) -> Result<()> {
    let total_bytes = changes.iter().map(|change| change.add.bytes()).sum();
    let reader = DataFileReader {
        progress: job
            .progress
            .stage("checking rows", Unit::Bytes, Some(total_bytes)),
        ..DataFileReader::for_rewrite(snapshot.storage(), snapshot.config())
    };
    let reads: Vec<_> = changes
        .iter()
        .map(|change| match &change.rows {
            FileRows::All => Ok(FileRead::whole(&change.add)),
            FileRows::Only(positions) => Ok(FileRead::only(&change.add, positions.clone())),
        })
        .collect();
    let checks = reader.read_with(
        stream::iter(reads),
        move |chunk| assignments.update(&chunk.rows).map(drop),
        |_| CHUNK_OVERHEAD_BYTES,
    );
    checks.try_collect().await
}
