//! The verbs that create, redefine and drop tables.

pub mod alter;
pub mod alter_columns;
pub mod clone;
pub mod convert;
pub mod create;
pub mod drop;
