//! The verbs that write to a table, or read from it, as it grows.

pub mod changes;
pub mod follow;
pub mod writer;
