//! The verbs that describe and check a table.

pub mod describe;
pub mod layout;
pub mod verify;
