//! Regular expression functions. Patterns have the syntax of the `regex` crate, and replacements
//! that of Java.

use arrow::array::ArrayRef;
use regex::Regex;

use super::call::{FunctionCall, PatternCache};
use super::scalar::Parameter::{Integer, Text};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional};
use crate::error::{Error, ErrorKind, Result, bail};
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

fn compile(pattern: &str) -> Result<Regex> {
    Regex::new(pattern).map_err(|error| Error::caused_by(ErrorKind::InvalidInput, error))
}

fn rlike(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    call.booleans(|row| Ok(regexes.get(row.text(1), compile)?.is_match(row.text(0))))
}

fn regexp_replace(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    let mut replacements = PatternCache::new();
    call.strings(|row| {
        let regex = regexes.get(row.text(1), compile)?;
        let replacement =
            replacements.get(row.text(2), |java| Ok(RegexReplacement::from_java(java)))?;
        // The regex crate would silently expand a missing group to nothing.
        if replacement.max_group >= regex.captures_len() {
            bail!(
                InvalidInput,
                "the pattern has no group {}; a dollar sign needs a backslash before it",
                replacement.max_group
            );
        }
        Ok(regex.replace_all(row.text(0), replacement.template.as_str()))
    })
}

/// A group of the first match, by default the first group. It is empty if there is no match.
fn regexp_extract(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    call.strings(|row| {
        let regex = regexes.get(row.text(1), compile)?;
        let group = row.integer_or(2, 1);
        if !(0..regex.captures_len() as i64).contains(&group) {
            bail!(InvalidInput, "the pattern has no group {group}");
        }
        let captures = regex.captures(row.text(0));
        let matched = captures.and_then(|captures| captures.get(group as usize));
        Ok(matched.map_or("", |matched| matched.as_str()))
    })
}

/// A replacement in the syntax of the `regex` crate.
struct RegexReplacement {
    template: String,
    /// The highest group that it refers to.
    max_group: usize,
}

impl RegexReplacement {
    /// In Java a backslash escapes, and `$1x` is group 1 and then an x, which the crate spells
    /// `${1}x`.
    fn from_java(java: &str) -> Self {
        let mut template = String::new();
        let mut max_group = 0;
        let mut chars = java.chars().peekable();
        while let Some(c) = chars.next() {
            if c == '\\'
                && let Some(escaped) = chars.next()
            {
                match escaped {
                    '$' => template.push_str("$$"),
                    _ => template.push(escaped),
                }
            } else if c == '$'
                && let Some(digit) = chars.next_if(char::is_ascii_digit)
            {
                max_group = max_group.max(digit.to_digit(10).unwrap_or(0) as usize);
                template.extend(['$', '{', digit, '}']);
            } else {
                template.push(c);
            }
        }
        Self {
            template,
            max_group,
        }
    }
}
