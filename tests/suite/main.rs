//! The library and the binary as their users see them. One program, since each takes long to link.
//!
//! Topics are modules. `simulation` has its own variables; see `simulation/mod.rs`.

mod changes;
#[cfg(feature = "cli")]
mod cli;
#[cfg(all(feature = "cli", feature = "ballista"))]
mod cluster;
mod commits;
mod damage;
mod expressions;
mod features;
mod golden;
mod import;
mod index;
mod lake;
mod log;
mod maintenance;
mod model;
mod ordering;
mod pages;
mod partitions;
#[cfg(feature = "datafusion")]
mod queries;
mod requests;
mod schemas;
mod simulation;
mod skipping;
mod sql;
mod store;
mod streaming;
mod vectors;
