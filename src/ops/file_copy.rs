//! Copies data files and deletion vectors to new names, for RESTORE and a deep clone.

use bytes::Bytes;
use uuid::Uuid;

use crate::error::Result;
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::{DeletionVectorDescriptor, DeletionVectorFile};
use crate::protocol::paths;
use crate::scan::deletion_vectors;
use crate::storage::Storage;
use crate::storage::staging::Staging;

/// Each copy holds a chunk in memory.
pub const COPY_CONCURRENCY: usize = 4;
const COPY_CHUNK_BYTES: u64 = 16 << 20;

/// Copies a deletion vector of the table at `source` into a file of its own.
pub async fn copy_deletion_vector(
    source: &Storage,
    descriptor: &DeletionVectorDescriptor,
    target: &Staging,
) -> Result<DeletionVectorDescriptor> {
    let deleted_rows = deletion_vectors::load(source, Some(descriptor)).await?;
    let mut file = DeletionVectorFile::new();
    let copy = file.push(deleted_rows)?;
    target
        .create(&file.path())
        .finish(file.bytes.into())
        .await?;
    Ok(copy)
}

/// Copies a data file of the table at `source` into `folder`, which is empty or ends with a slash.
/// Returns the copy's URI.
pub async fn copy_data_file(
    source: &Storage,
    add: &Add,
    target: &Staging,
    folder: &str,
) -> Result<String> {
    let new_path = format!("{folder}part-{}.parquet", Uuid::new_v4());
    let original = source.resolve(&add.path)?;
    let mut copy = target.create(&new_path);
    for start in (0..add.bytes()).step_by(COPY_CHUNK_BYTES as usize) {
        let range = start..add.bytes().min(start + COPY_CHUNK_BYTES);
        let chunk = original.read_ranges(&[range], None).await?.remove(0);
        copy.write(chunk).await?;
    }
    copy.finish(Bytes::new()).await?;
    Ok(paths::to_uri(&new_path))
}
