//! The verbs that change a table's rows: `write`, `delete`, `update` and `merge`, and the caller's
//! own `transaction`.
//!
//! All write their files through `ops::rewrite`. DELETE and UPDATE differ only in what they do to
//! the rows that they find, and share `row_change`. A write and a merge share `schema_merge`, and
//! `self_read` for input that scans their own table.

pub mod delete;
pub mod merge;
pub mod row_change;
pub mod schema_merge;
mod self_read;
pub mod transaction;
pub mod update;
pub mod write;
