//! The `_delta_log` folder: its files, and how each kind is read and written.
//!
//! A [`listing`] sorts the folder's files by kind. From it, a [`segment`] picks the [`checkpoint`]
//! and the [`commit`] files that make up one version, and a [`checksum`] file may spare opening the
//! checkpoint. Whichever file they come from, `add` actions are held in columns, as a
//! [`file_batch`]; [`typed_stats`] parses their statistics into arrays. [`history`] relates
//! versions to times, and [`cleanup`] deletes what has expired. [`hadoop`] removes the side files
//! that Spark leaves on a local disk.

pub mod checkpoint;
pub mod checksum;
pub mod cleanup;
pub mod commit;
pub mod committer;
pub mod file_batch;
pub mod hadoop;
pub mod history;
pub mod listing;
pub mod segment;
pub mod typed_stats;

pub const LOG_DIRECTORY: &str = "_delta_log";
