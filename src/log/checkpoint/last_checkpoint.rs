//! `_last_checkpoint`, which spares listing the whole log. It may be stale, or name a checkpoint
//! that is gone.

use serde::{Deserialize, Serialize};

use crate::error::{OrInvalid, Result};
use crate::log::hadoop;
use crate::storage::Storage;
use crate::storage::object::WriteMode;

const PATH: &str = "_delta_log/_last_checkpoint";

/// The content of `_last_checkpoint`.
#[derive(Serialize, Deserialize, Default)]
#[serde(rename_all = "camelCase", default)]
pub struct LastCheckpoint {
    pub version: u64,
    /// The number of actions.
    pub size: u64,
    pub size_in_bytes: u64,
    pub num_of_add_files: u64,
}

impl LastCheckpoint {
    pub async fn write(&self, storage: &Storage) -> Result<()> {
        let json = serde_json::to_vec(self).or_invalid()?;
        hadoop::delete_checksums(storage, &[PATH.to_owned()]).await?;
        storage.object(PATH).put(json, WriteMode::Replace).await
    }
}

/// A version from which to start listing. It only saves work, so any failure gives 0.
pub async fn last_checkpoint_version(storage: &Storage) -> u64 {
    let json = storage.object(PATH).read().await.unwrap_or_default();
    serde_json::from_slice::<LastCheckpoint>(&json).map_or(0, |last| last.version)
}
