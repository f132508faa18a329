//! The verbs that look after a table.

pub mod checkpoint;
pub mod index;
pub mod optimize;
pub mod restore;
pub mod vacuum;
