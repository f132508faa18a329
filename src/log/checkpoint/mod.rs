//! Checkpoints: classic, multi-part and V2.

mod parsed_stats;
mod read;
mod write;

use serde::{Deserialize, Serialize};

pub use self::read::{Checkpoint, Contents, map_batches};
pub use self::write::CheckpointWriter;
use super::LOG_DIRECTORY;
use crate::storage::Storage;
use crate::storage::object::Object;

pub const SIDECAR_DIRECTORY: &str = "_delta_log/_sidecars";

/// `_last_checkpoint`.
#[derive(Serialize, Deserialize, Default)]
#[serde(rename_all = "camelCase", default)]
struct Hint {
    version: u64,
    size: u64,
    size_in_bytes: u64,
    num_of_add_files: u64,
}

fn hint_file(storage: &Storage) -> Object {
    storage.object(&format!("{LOG_DIRECTORY}/_last_checkpoint"))
}

/// A version from which to start listing. It is only a hint, so any failure gives 0.
pub async fn hinted_version(storage: &Storage) -> u64 {
    let bytes = hint_file(storage).read().await.unwrap_or_default();
    serde_json::from_slice::<Hint>(&bytes).map_or(0, |hint| hint.version)
}
