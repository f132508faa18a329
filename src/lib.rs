//! x
#![allow(dead_code)]
mod error;
mod expr;
mod index;
mod log;
mod progress;
mod protocol;
mod scan;
mod snapshot;
mod storage;
mod task;
mod write;
pub use error::*;
