//! The verbs that look after a table, a file or folder each.
//!
//! `optimize` and `index` make reads faster, and `checkpoint` and `compact_log` make opening
//! faster. `restore` and `repair` commit a corrected list of files. Only `vacuum` deletes data
//! files, and only those that [`ownership`](super::ownership) shows to be the table's.
//! `missing_files` is the check that `restore` and `repair` share. `upkeep` runs deferred hooks.
//! `manifests` lists the files for engines that do not read the log. `analyze` fills in statistics.

pub mod analyze;
pub mod checkpoint;
pub mod compact_log;
pub mod index;
pub mod manifests;
mod missing_files;
pub mod optimize;
pub mod repair;
pub mod restore;
#[cfg(test)]
mod tests;
pub mod upkeep;
pub mod vacuum;
