//! The verbs that change a table's rows.

pub mod change;
pub mod merge;
pub mod self_read;
pub mod write;
