//! The one path by which operations change rows: find their positions, then apply.

pub mod apply;
pub mod assign;
pub mod copy_on_write;
pub mod find;
pub mod sink;
