//! x
#![allow(dead_code)]
mod error;
mod expr;
mod protocol;
mod task;
pub use error::*;
