//! The files that an operation has written and not yet committed.

use std::sync::{Arc, Mutex};

use super::local::WriteMode;
use super::upload::Upload;
use super::{PRIVATE_DIRECTORY, Storage};
use crate::error::Result;
use crate::runtime::task;

/// The paths of uncommitted files. Clones share one list.
///
/// Each file is safe to delete: its name is new, and it is [released](Self::release) before any
/// commit names it.
///
/// Dropping this deletes nothing, and leaves the files to VACUUM.
#[derive(Clone)]
pub struct Staging {
    pub storage: Arc<Storage>,
    paths: Arc<Mutex<Vec<String>>>,
}

impl Staging {
    pub fn new(storage: &Arc<Storage>) -> Self {
        Self {
            storage: storage.clone(),
            paths: Arc::default(),
        }
    }

    /// Starts a file at a path, not encoded, that nothing else uses.
    pub fn create(&self, path: &str) -> Upload {
        self.adopt([path.to_owned()]);
        Upload::new(self.storage.object(path), WriteMode::Unique)
    }

    /// Takes charge of uncommitted files that were written some other way.
    pub fn adopt(&self, paths: impl IntoIterator<Item = String>) {
        task::lock(&self.paths).extend(paths);
    }

    #[cfg(feature = "ballista")]
    pub fn paths(&self) -> Vec<String> {
        task::lock(&self.paths).clone()
    }

    /// Deletes the files. What cannot be deleted is left to VACUUM.
    pub async fn discard(&self) {
        let paths = std::mem::take(&mut *task::lock(&self.paths));
        if let Err(error) = self.storage.delete(paths).await {
            tracing::warn!(%error, "uncommitted files were left behind");
        }
    }

    /// Passes on the result of writing the files, first deleting them if that failed.
    pub async fn discard_on_error<T>(&self, result: Result<T>) -> Result<T> {
        if result.is_err() {
            self.discard().await;
        }
        result
    }

    /// Gives up the files that a commit is about to name, and the index packs that describe them.
    ///
    /// Adopt them again only once it is certain that the commit did not land.
    pub fn release(&self, is_named: impl Fn(&str) -> bool) -> Vec<String> {
        let mut paths = task::lock(&self.paths);
        paths
            .extract_if(.., |path| {
                is_named(path) || path.starts_with(PRIVATE_DIRECTORY)
            })
            .collect()
    }
}
