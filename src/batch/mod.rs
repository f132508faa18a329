//! Streams of Arrow rows, and spilling them to disk.
//!
//! [`stream`] has the public stream of record batches, which carries the [`metrics`] of the scan
//! behind it. Inside the crate, rows travel as [`rows::Rows`], where a column keeps its position in
//! the table. An operation that regroups more rows than fit in memory sorts them into [`buckets`],
//! which overflow into a [`spill`] file.

pub mod buckets;
pub mod metrics;
pub mod rows;
pub mod spill;
pub mod stream;
