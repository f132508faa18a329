//! Arrow batches to data files with statistics.

mod encode;
mod file;
pub mod layout;
mod partitioner;
pub mod rules;
pub mod stats;
pub mod writer;
