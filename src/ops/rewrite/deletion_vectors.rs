//! Deletes rows from files that stay in the table, by giving each a new deletion vector.

use std::sync::Arc;

use futures::TryStreamExt;

use crate::error::Result;
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::{DeletionVectorFile, RowSet};
use crate::protocol::stats_json;
use crate::runtime::task;
use crate::scan::deletion_vectors;
use crate::storage::Storage;
use crate::storage::staging::Staging;

/// Deletion vectors share a file until it reaches this size.
const TARGET_FILE_BYTES: usize = 16 << 20;

/// A data file, and the rows to mark as deleted in it.
pub struct PartialDelete {
    pub add: Arc<Add>,
    pub positions: Arc<RowSet>,
    pub physical_rows: u64,
}

/// Stores the deletion vectors, and returns the actions that add the data files again with them.
pub async fn write_deletion_vectors(
    staging: &Staging,
    deletes: Vec<PartialDelete>,
) -> Result<Vec<Add>> {
    let storage = &staging.storage;
    let count = deletes.len();
    let loads = deletes
        .into_iter()
        .map(|delete| with_all_deleted_rows(storage.clone(), delete))
        .collect();
    let mut loaded = task::in_parallel(loads, storage.io_concurrency());

    let mut file = DeletionVectorFile::new();
    let mut adds = Vec::with_capacity(count);
    while let Some((delete, deleted_rows)) = loaded.try_next().await? {
        let descriptor = file.push(deleted_rows)?;
        // The bounds may now be those of deleted rows.
        let stats = stats_json::with_wide_bounds(delete.add.stats.as_deref(), delete.physical_rows);
        adds.push(Add {
            deletion_vector: Some(Box::new(descriptor)),
            stats: Some(stats),
            data_change: true,
            ..delete.add.as_ref().clone()
        });
        if adds.len() == count || file.bytes.len() >= TARGET_FILE_BYTES {
            let full = std::mem::replace(&mut file, DeletionVectorFile::new());
            let upload = staging.create(&full.path());
            upload.finish(full.bytes.into()).await?;
        }
    }
    Ok(adds)
}

/// Pairs `delete` with the union of its positions and those of the file's current deletion vector.
async fn with_all_deleted_rows(
    storage: Arc<Storage>,
    delete: PartialDelete,
) -> Result<(PartialDelete, RowSet)> {
    let earlier = deletion_vectors::load(&storage, delete.add.deletion_vector.as_deref()).await?;
    let deleted_rows = earlier | delete.positions.as_ref();
    Ok((delete, deleted_rows))
}
