//! Regular expression functions, with Java's patterns and replacements.
//!
//! `translate` respells a pattern for the `regex` crate, with `classes` for the named sets of
//! characters. `matcher` finds the matches that Java would, and `replacement` expands `$1`.

mod classes;
pub(super) mod matcher;
mod replacement;
mod translate;

use arrow::array::ArrayRef;

use self::matcher::JavaRegex;
use self::replacement::replace_all;
use super::call::{FunctionCall, PatternCache};
use super::scalar::Parameter::{Integer, Text};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional};
use crate::error::Result;
use crate::protocol::schema::DataType;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["rlike", "regexp", "regexp_like"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Boolean),
        kernel: rlike,
    },
    ScalarFunction {
        names: &["regexp_replace"],
        signature: Exact(&[Text, Text, Text]),
        returns: Fixed(DataType::String),
        kernel: regexp_replace,
    },
    ScalarFunction {
        names: &["regexp_extract"],
        signature: LastOptional(&[Text, Text, Integer]),
        returns: Fixed(DataType::String),
        kernel: regexp_extract,
    },
];

fn rlike(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    call.booleans(|row| {
        regexes
            .get(row.text(1), JavaRegex::new)?
            .is_match(row.text(0))
    })
}

fn regexp_replace(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    call.strings(|row| {
        let regex = regexes.get(row.text(1), JavaRegex::new)?;
        replace_all(regex, row.text(0), row.text(2))
    })
}

/// A group of the first match, by default the first group. It is empty if there is no match.
fn regexp_extract(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    call.strings(|row| {
        let regex = regexes.get(row.text(1), JavaRegex::new)?;
        match regex.matches(row.text(0))?.next_match()? {
            Some(found) => found.group(row.integer_or(2, 1)),
            None => Ok(""),
        }
    })
}
