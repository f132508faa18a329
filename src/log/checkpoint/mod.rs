//! Checkpoints: classic, multi-part and V2.
//!
//! [`read`] opens a checkpoint's files lazily, and [`columns`] decodes one kind of action from
//! them. [`write`] makes a checkpoint of one [`file`], with [`sidecars`] if it is a large V2 one,
//! and then points [`last_checkpoint`] at it.
//! Statistics are held in memory as JSON, so [`parsed_stats`] converts to and from the struct in
//! which a checkpoint may have them.

mod columns;
mod file;
mod last_checkpoint;
mod parsed_stats;
mod read;
mod sidecars;
mod write;

pub use self::last_checkpoint::last_checkpoint_version;
pub use self::read::{CheckpointContents, CheckpointReader, map_batches};
pub use self::sidecars::SIDECAR_ACTIONS;
pub use self::write::CheckpointWriter;

pub const SIDECAR_DIRECTORY: &str = "_delta_log/_sidecars";
