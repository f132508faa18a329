//! JSON text, as Spark's functions read and write it.
//!
//! `parse` makes a [`Json`] tree, in which a `path` finds values, and of which `decode` makes typed
//! values. `encode` writes typed values, and `print` trees and scalars.

pub mod decode;
pub mod encode;
pub mod parse;
pub mod path;
pub mod print;

use std::borrow::Cow;

/// A JSON value. Numbers keep their text, and objects their order and any repeated keys.
pub enum Json<'a> {
    Null,
    Boolean(bool),
    Number(&'a str),
    Text(Cow<'a, str>),
    Array(Vec<Json<'a>>),
    Object(Vec<(Cow<'a, str>, Json<'a>)>),
}

/// Whether a number has neither a fraction nor an exponent.
fn is_integer(number: &str) -> bool {
    number.bytes().all(|c| c.is_ascii_digit() || c == b'-')
}
