//! The commands.

#[cfg(feature = "ballista")]
pub mod cluster;
pub mod layout;
pub mod maintain;
pub mod query;
pub mod sql;
pub mod write;
