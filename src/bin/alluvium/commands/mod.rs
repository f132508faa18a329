//! The commands, a file for each or for a few that belong together.
//!
//! Each has a struct of arguments, whose doc comments are its `--help`, and a function that passes
//! them to a builder of the library. A `report_*` function prints the result; `sql` uses these too,
//! so both ways print the same.

pub mod alter;
pub mod changes;
pub mod checkpoint;
#[cfg(feature = "ballista")]
pub mod cluster;
pub mod convert;
pub mod create;
pub mod delete_update;
pub mod describe;
pub mod drop_feature;
pub mod index;
pub mod layout;
mod layout_advice;
pub mod manifest;
pub mod merge;
pub mod optimize;
pub mod restore;
pub mod scan;
pub mod sql;
pub mod vacuum;
pub mod verify;
pub mod write;
