//! Streams of Arrow rows, and spilling them to disk.

pub mod buckets;
pub mod metrics;
pub mod rows;
pub mod spill;
pub mod stream;
