//! The verbs that describe and check a table, a file or folder each. None of them writes anything.
//!
//! `detail`, `history` and `layout` read only the log; `verify` also opens the data files.
//! `timestamps` formats the times in their reports.

pub mod detail;
pub mod history;
pub mod layout;
mod timestamps;
pub mod verify;
