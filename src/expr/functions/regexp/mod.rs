//! Regular expression functions, with Java's patterns and replacements.
//!
//! `translate` respells a pattern for the `regex` crate, with `classes` for the named sets of
//! characters. `matcher` finds the matches that Java would, and `replacement` expands `$1`.

mod classes;
pub(super) mod matcher;
mod replacement;
mod translate;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, ListBuilder, StringBuilder};

use self::matcher::JavaRegex;
use self::replacement::replace_all;
use super::call::{FunctionCall, PatternCache, RowArgs};
use super::scalar::Parameter::{Text, Truncated};
use super::scalar::ReturnType::{Derived, Fixed};
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional};
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::cast::CastMode;
use crate::expr::conform::conform;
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
        signature: LastOptional(&[Text, Text, Text, Truncated]),
        returns: Fixed(DataType::String),
        kernel: regexp_replace,
    },
    ScalarFunction {
        names: &["regexp_extract"],
        signature: LastOptional(&[Text, Text, Truncated]),
        returns: Fixed(DataType::String),
        kernel: regexp_extract,
    },
    ScalarFunction {
        names: &["regexp_count"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Integer),
        kernel: regexp_count,
    },
    ScalarFunction {
        names: &["regexp_substr"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::String),
        kernel: regexp_substr,
    },
    ScalarFunction {
        names: &["regexp_instr"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Integer),
        kernel: regexp_instr,
    },
];

pub(super) static EXTRACT_ALL: ScalarFunction = ScalarFunction {
    names: &["regexp_extract_all"],
    signature: LastOptional(&[Text, Text, Truncated]),
    returns: Derived,
    kernel: |call| string_arrays(call, extract_all),
};

pub(super) static SPLIT: ScalarFunction = ScalarFunction {
    names: &["split"],
    signature: LastOptional(&[Text, Text, Truncated]),
    returns: Derived,
    kernel: |call| string_arrays(call, split),
};

/// Binds [`EXTRACT_ALL`] or [`SPLIT`], which give arrays of strings.
pub(super) fn bind_array_valued(
    function: &'static ScalarFunction,
    args: Vec<BoundExpr>,
) -> Result<BoundExpr> {
    let args = function.cast_arguments(args)?;
    Ok(function.call_with_type(args, DataType::array(DataType::String)))
}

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
        let text = row.text(0);
        let position = row.integer_or(3, 1);
        if position < 1 {
            bail!(InvalidInput, "positions are counted from 1");
        }
        let Some(start) = search_start(text, position) else {
            return Ok(text.to_owned());
        };
        let (before, searched) = text.split_at(start);
        let mut replaced = replace_all(regex, searched, row.text(2))?;
        replaced.insert_str(0, before);
        Ok(replaced)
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

/// The offset of a position, which counts UTF-16 units as in Java. `None` if it is past the text.
fn search_start(text: &str, position: i64) -> Option<usize> {
    if position == 1 {
        return Some(0);
    }
    let mut units = text
        .char_indices()
        .flat_map(|(offset, c)| std::iter::repeat_n(offset, c.len_utf16()));
    units.nth(usize::try_from(position - 1).ok()?)
}

fn regexp_count(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    call.integers(|row| {
        let mut matches = regexes
            .get(row.text(1), JavaRegex::new)?
            .matches(row.text(0))?;
        let mut count = 0;
        while matches.next_match()?.is_some() {
            count += 1;
        }
        Ok(count)
    })
}

/// The first match, or NULL if that is empty or there is none.
fn regexp_substr(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    call.nullable_strings(|row| {
        let range = first_match(regexes.get(row.text(1), JavaRegex::new)?, row.text(0))?;
        Ok(range
            .filter(|range| !range.is_empty())
            .map(|range| &row.text(0)[range]))
    })
}

/// The position of the first match in UTF-16 units, or 0.
fn regexp_instr(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    call.integers(|row| {
        let range = first_match(regexes.get(row.text(1), JavaRegex::new)?, row.text(0))?;
        let before = range.map(|range| &row.text(0)[..range.start]);
        Ok(before.map_or(0, |before| before.encode_utf16().count() as i32 + 1))
    })
}

fn first_match(regex: &JavaRegex, text: &str) -> Result<Option<Range<usize>>> {
    Ok(regex.matches(text)?.next_match()?.map(|found| found.range))
}

/// Computes an array for each row, from the pattern in its second argument.
fn string_arrays<'a>(
    call: &FunctionCall<'a>,
    compute: fn(&JavaRegex, RowArgs<'a>) -> Result<Vec<&'a str>>,
) -> Result<ArrayRef> {
    let mut regexes = PatternCache::new();
    let mut arrays = ListBuilder::new(StringBuilder::new());
    let rows =
        call.map_rows(|row| compute(regexes.get(row.text(1), JavaRegex::new)?, row).map(Some));
    for parts in rows {
        arrays.append_option(parts?.map(|parts| parts.into_iter().map(Some)));
    }
    let arrays: ArrayRef = Arc::new(arrays.finish());
    conform(&arrays, call.result, CastMode::Cast)
}

fn extract_all<'a>(regex: &JavaRegex, row: RowArgs<'a>) -> Result<Vec<&'a str>> {
    let mut matches = regex.matches(row.text(0))?;
    let mut groups = Vec::new();
    while let Some(found) = matches.next_match()? {
        groups.push(found.group(row.integer_or(2, 1))?);
    }
    Ok(groups)
}

/// `split(text, pattern[, limit])`. A positive limit is the maximum number of parts.
fn split<'a>(regex: &JavaRegex, row: RowArgs<'a>) -> Result<Vec<&'a str>> {
    let text = row.text(0);
    let limit = row.integer_or(2, 0);
    let mut matches = regex.matches(text)?;
    let mut parts = Vec::new();
    let mut start = 0;
    while parts.len() as i64 + 1 != limit
        && let Some(found) = matches.next_match()?
    {
        // An empty match makes no part at the start, nor an empty pattern one at the end.
        let is_at_edge =
            found.range.end == 0 || (row.text(1).is_empty() && found.range.end == text.len());
        if !is_at_edge {
            parts.push(&text[start..found.range.start]);
            start = found.range.end;
        }
    }
    parts.push(&text[start..]);
    Ok(parts)
}
