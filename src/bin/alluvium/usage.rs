//! Wrong usage that clap cannot see by itself. It travels as an [`Error`], and `main` reports it as
//! clap would.

use std::fmt;

use alluvium::{Error, ErrorKind};

/// The source that marks an error as wrong usage.
#[derive(Debug)]
struct WrongUsage;

impl fmt::Display for WrongUsage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("wrong usage")
    }
}

impl std::error::Error for WrongUsage {}

pub fn usage_error(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidInput, message).with_source(WrongUsage)
}

pub fn is_usage_error(error: &Error) -> bool {
    std::error::Error::source(error).is_some_and(|source| source.is::<WrongUsage>())
}
