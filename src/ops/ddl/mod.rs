//! The verbs that create, redefine and drop tables.

pub mod alter;
pub use self::alter::columns as alter_columns; // migrate
pub mod clone;
pub mod convert;
pub mod create;
pub mod drop;
