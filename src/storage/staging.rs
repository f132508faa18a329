//! The files that an operation has written and not yet committed.

use std::sync::{Arc, Mutex};

use super::Storage;
use super::object::Mode;
use super::upload::Upload;
use crate::error::{ErrorKind, Result};
use crate::task;

/// Dropping this deletes nothing: a cancelled operation may have committed, so its files are left to VACUUM.
#[derive(Clone)]
pub struct Staging {
    pub storage: Arc<Storage>,
    paths: Arc<Mutex<Vec<String>>>,
}

impl Staging {
    pub fn new(storage: &Arc<Storage>) -> Self {
        Self { storage: storage.clone(), paths: Arc::default() }
    }

    /// Starts a file at a path, not encoded, that nothing else uses.
    pub fn create(&self, path: &str) -> Upload {
        self.adopt([path.to_owned()]);
        Upload::new(self.storage.object(path), Mode::Unique)
    }

    pub fn adopt(&self, paths: impl IntoIterator<Item = String>) {
        task::lock(&self.paths).extend(paths);
    }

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

    /// Deletes the data files that a commit did not take up, such as those of an attempt that was redone.
    pub async fn discard_unused(&self, is_used: impl Fn(&str) -> bool) {
        task::lock(&self.paths).retain(|path| !is_used(path) && !path.starts_with(super::PRIVATE_DIRECTORY));
        self.discard().await;
    }

    /// Passes on an operation's result, first deleting the files if it certainly committed nothing.
    pub async fn discard_on_error<T>(&self, result: Result<T>) -> Result<T> {
        if result.as_ref().is_err_and(|error| error.kind() != ErrorKind::CommitOutcomeUnknown) {
            self.discard().await;
        }
        result
    }
}
