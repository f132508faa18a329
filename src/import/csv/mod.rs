//! Delimited text.

pub mod dialect;
pub mod records;
