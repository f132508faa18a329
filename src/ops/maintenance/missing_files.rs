//! Checks that the files which `add` actions name are still in storage.

use std::sync::Arc;

use futures::stream::BoxStream;

use crate::error::Result;
use crate::ops::ownership::referenced_uris;
use crate::protocol::actions::Add;
use crate::runtime::task;
use crate::storage::Storage;

/// For each of `adds`, in order: the URI of its data file if that is missing, else that of its
/// deletion vector if that is missing, else `None`.
pub fn find_missing_files(
    storage: &Arc<Storage>,
    adds: &[Add],
) -> BoxStream<'static, Result<Option<String>>> {
    let checks = adds
        .iter()
        .map(|add| first_missing_uri(storage.clone(), add.clone()))
        .collect();
    task::in_parallel(checks, storage.io_concurrency())
}

async fn first_missing_uri(storage: Arc<Storage>, add: Add) -> Result<Option<String>> {
    for uri in referenced_uris(&add.path, add.deletion_vector.as_deref())? {
        if storage.resolve(&uri)?.head().await?.is_none() {
            return Ok(Some(uri.into_owned()));
        }
    }
    Ok(None)
}
