//! Arrow batches to data files with statistics.
//!
//! [`rules`] and `not_null` complete and check the rows. The [`writer`] then takes them:
//! `partitioner` finds each row's partition, and once a partition's rows fill a row group, `encode`
//! encodes it, with `dictionary` choosing each column's encoding. `file` appends row groups to a
//! file, and on closing it builds the `add` action with its [`stats`]. The [`layout`] holds what
//! all files of one write have in common.

mod dictionary;
mod encode;
mod file;
pub mod layout;
mod not_null;
mod partitioner;
pub mod rules;
pub mod stats;
pub mod writer;
