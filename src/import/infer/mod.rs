//! Infers the types of text columns from all their values.
//!
//! `number`, `date` and `words` recognise single values. A `profile` sums up the values of one
//! column, and a `shape` holds the profiles of a file's columns, nested for JSON. Both merge, so
//! chunks are observed in parallel. `evidence` weighs what one file says of its ambiguous numbers.
//! From the merged shape, `plan` makes each column's plan of conversion, for which `resolve` chooses
//! the scalar types.

pub mod date;
pub mod evidence;
pub mod number;
pub mod plan;
pub mod profile;
mod resolve;
pub mod shape;
pub mod words;
