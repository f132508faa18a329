//! The verbs that change a table's rows.

pub mod row_change;
pub use self::row_change as change; // migrate
pub mod merge;
pub mod self_read;
pub mod write;
