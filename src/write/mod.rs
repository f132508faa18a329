//! Arrow batches to data files with statistics.

pub mod buckets;
mod encode;
mod file;
mod flat;
pub mod layout;
mod partitioner;
pub mod rules;
pub mod stats;
pub mod writer;
