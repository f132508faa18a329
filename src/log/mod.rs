//! The `_delta_log` folder: listing, commit files, checkpoints, checksums, history and clean-up.

pub mod checkpoint;
pub mod checksum;
pub mod cleanup;
pub mod commit;
pub mod committer;
pub mod file_batch;
pub mod history;
pub mod listing;

pub const LOG_DIRECTORY: &str = "_delta_log";
