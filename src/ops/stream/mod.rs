//! The verbs that write to a table, or read from it, as it grows.
//!
//! `writer` turns a flow of batches into commits, exactly once. `follow` turns commits into a flow
//! of rows, from a position that can be stored. `changes` reads the change data feed of a fixed
//! range of versions, and shares its checks with `follow`.

pub mod changes;
pub mod follow;
pub mod writer;
