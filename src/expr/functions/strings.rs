//! String functions. Positions count characters, from 1.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use regex::Regex;

use super::{Call, Compiled, Function, Row, function};
use crate::error::{Result, bail, err};
use crate::protocol::schema::DataType::{Boolean, Integer, String as Text};

/// The most characters that padding or repeating may make for one batch.
const MAX_MADE: i64 = 1 << 28;

pub static FUNCTIONS: [Function; 30] = [
    function("upper ucase", "s", Text, |call| {
        call.texts(|row| Ok(row.text(0).to_uppercase()))
    }),
    function("lower lcase", "s", Text, |call| {
        call.texts(|row| Ok(row.text(0).to_lowercase()))
    }),
    function("initcap", "s", Text, |call| {
        call.texts(|row| Ok(capitalize(row.text(0))))
    }),
    function(
        "length len char_length character_length",
        "s",
        Integer,
        |call| call.integers(|row| Ok(row.text(0).chars().count() as i32)),
    ),
    function("octet_length", "s", Integer, |call| {
        call.integers(|row| Ok(row.text(0).len() as i32))
    }),
    function("ascii", "s", Integer, |call| {
        call.integers(|row| Ok(row.text(0).chars().next().map_or(0, |c| c as i32)))
    }),
    function("trim", "s|s", Text, |call| {
        call.texts(|row| Ok(subject(row).trim_matches(trimmed(row, 0))))
    }),
    function("ltrim", "s|s", Text, |call| {
        call.texts(|row| Ok(subject(row).trim_start_matches(trimmed(row, 0))))
    }),
    function("rtrim", "s|s", Text, |call| {
        call.texts(|row| Ok(subject(row).trim_end_matches(trimmed(row, 0))))
    }),
    function("btrim", "s|s", Text, |call| {
        call.texts(|row| Ok(row.text(0).trim_matches(trimmed(row, 1))))
    }),
    function("substring substr", "si|i", Text, |call| {
        call.texts(|row| {
            Ok(substring(
                row.text(0),
                row.integer(1),
                if row.has(2) { row.integer(2) } else { i64::MAX },
            ))
        })
    }),
    function("left", "si", Text, |call| {
        call.texts(|row| Ok(substring(row.text(0), 1, row.integer(1))))
    }),
    function("right", "si", Text, |call| {
        call.texts(|row| {
            Ok(substring(
                row.text(0),
                -row.integer(1).max(0),
                row.integer(1),
            ))
        })
    }),
    function("concat", "s*", Text, |call| {
        call.texts(|row| {
            Ok((0..call.args.len())
                .map(|arg| row.text(arg))
                .collect::<String>())
        })
    }),
    function("concat_ws", "s*", Text, join_present),
    function("replace", "ss|s", Text, |call| {
        call.texts(|row| match row.text(1) {
            "" => Ok(row.text(0).to_owned()),
            old => Ok(row
                .text(0)
                .replace(old, if row.has(2) { row.text(2) } else { "" })),
        })
    }),
    function("reverse", "s", Text, |call| {
        call.texts(|row| Ok(row.text(0).chars().rev().collect::<String>()))
    }),
    function("repeat", "si", Text, |call| {
        let mut made = 0;
        call.texts(|row| {
            spend(
                &mut made,
                row.integer(1).saturating_mul(row.text(0).len() as i64),
            )?;
            Ok(row.text(0).repeat(row.integer(1).max(0) as usize))
        })
    }),
    function("lpad", "si|s", Text, |call| {
        pad(call, |text, fill| fill + text)
    }),
    function("rpad", "si|s", Text, |call| {
        pad(call, |text, fill| text.to_owned() + &fill)
    }),
    function("startswith starts_with", "ss", Boolean, |call| {
        call.booleans(|row| Ok(row.text(0).starts_with(row.text(1))))
    }),
    function("endswith ends_with", "ss", Boolean, |call| {
        call.booleans(|row| Ok(row.text(0).ends_with(row.text(1))))
    }),
    function("contains", "ss", Boolean, |call| {
        call.booleans(|row| Ok(row.text(0).contains(row.text(1))))
    }),
    function("instr", "ss", Integer, |call| {
        call.integers(|row| Ok(locate(row.text(1), row.text(0), 1)))
    }),
    function("locate position", "ss|i", Integer, |call| {
        call.integers(|row| {
            Ok(locate(
                row.text(0),
                row.text(1),
                if row.has(2) { row.integer(2) } else { 1 },
            ))
        })
    }),
    function("split_part", "ssi", Text, |call| {
        call.texts(|row| split_part(row.text(0), row.text(1), row.integer(2)))
    }),
    function("substring_index", "ssi", Text, |call| {
        call.texts(|row| Ok(up_to_delimiter(row.text(0), row.text(1), row.integer(2))))
    }),
    function("rlike regexp regexp_like", "ss", Boolean, |call| {
        let mut regex = Compiled(None);
        call.booleans(|row| Ok(regex.get(row.text(1), compile)?.is_match(row.text(0))))
    }),
    function("regexp_replace", "sss", Text, |call| {
        let (mut regex, mut replacement) = (Compiled(None), Compiled(None));
        call.texts(|row| {
            let regex = regex.get(row.text(1), compile)?;
            let (replacement, last) =
                replacement.get(row.text(2), |java| Ok(braced_groups(java)))?;
            // The regex crate would put nothing in its place.
            if *last >= regex.captures_len() {
                bail!(
                    InvalidInput,
                    "the pattern has no group {last}; a dollar sign needs a backslash before it"
                );
            }
            Ok(regex.replace_all(row.text(0), replacement.as_str()))
        })
    }),
    function("regexp_extract", "ss|i", Text, |call| {
        let mut regex = Compiled(None);
        call.texts(|row| {
            let (regex, group) = (
                regex.get(row.text(1), compile)?,
                if row.has(2) { row.integer(2) } else { 1 },
            );
            if !(0..regex.captures_len() as i64).contains(&group) {
                bail!(InvalidInput, "the pattern has no group {group}");
            }
            Ok(regex
                .captures(row.text(0))
                .and_then(|found| found.get(group as usize))
                .map_or("", |it| it.as_str()))
        })
    }),
];

fn compile(pattern: &str) -> Result<Regex> {
    Regex::new(pattern).map_err(|error| err!(InvalidInput, "{error}"))
}

/// Java's replacement syntax in the regex crate's: `$1x` is group 1, then an x. Also gives the highest group used.
fn braced_groups(java: &str) -> (String, usize) {
    let (mut out, mut chars, mut last) = (String::new(), java.chars().peekable(), 0usize);
    while let Some(c) = chars.next() {
        match (
            c,
            chars.next_if(|next| c == '\\' || (c == '$' && next.is_ascii_digit())),
        ) {
            ('\\', Some('$')) => out.push_str("$$"),
            ('\\', Some(escaped)) => out.push(escaped),
            (_, Some(group)) => {
                last = last.max(group.to_digit(10).unwrap_or(0) as usize);
                out.extend(['$', '{', group, '}']);
            }
            (_, None) => out.push(c),
        }
    }
    (out, last)
}

/// The trim functions take their characters first, when given.
fn subject(row: Row<'_>) -> &str {
    row.text(usize::from(row.has(1)))
}

fn trimmed(row: Row<'_>, arg: usize) -> impl Fn(char) -> bool {
    let characters = if row.has(1) { row.text(arg) } else { " " };
    move |c| characters.contains(c)
}

fn capitalize(text: &str) -> String {
    let word = |word: &str| {
        let mut chars = word.chars();
        chars
            .next()
            .into_iter()
            .flat_map(char::to_uppercase)
            .chain(chars.as_str().to_lowercase().chars())
            .collect()
    };
    text.split(' ').map(word).collect::<Vec<String>>().join(" ")
}

/// A negative `position` counts from the end.
fn substring(text: &str, position: i64, length: i64) -> &str {
    let start = if position < 0 {
        text.chars().count() as i64 + position
    } else {
        (position - 1).max(0)
    };
    let byte = |chars: i64| {
        text.char_indices()
            .nth(chars.max(0) as usize)
            .map_or(text.len(), |(at, _)| at)
    };
    text.get(byte(start)..byte(start.saturating_add(length)))
        .unwrap_or("")
}

fn locate(needle: &str, text: &str, from: i64) -> i32 {
    let rest = substring(text, from, i64::MAX);
    let found = rest.find(needle).filter(|_| from > 0);
    found.map_or(0, |at| {
        text[..text.len() - rest.len() + at].chars().count() as i32 + 1
    })
}

fn split_part<'a>(text: &'a str, delimiter: &str, part: i64) -> Result<&'a str> {
    let parts: Vec<_> = if delimiter.is_empty() {
        vec![text]
    } else {
        text.split(delimiter).collect()
    };
    let at = match part {
        0 => bail!(InvalidInput, "parts are counted from 1"),
        1.. => part - 1,
        _ => parts.len() as i64 + part,
    };
    Ok(usize::try_from(at)
        .ok()
        .and_then(|at| parts.get(at))
        .copied()
        .unwrap_or(""))
}

fn up_to_delimiter<'a>(text: &'a str, delimiter: &str, count: i64) -> &'a str {
    let nth = (count.unsigned_abs() as usize).saturating_sub(1);
    match count {
        _ if count == 0 || delimiter.is_empty() => "",
        1.. => text
            .match_indices(delimiter)
            .nth(nth)
            .map_or(text, |(at, _)| &text[..at]),
        _ => text
            .rmatch_indices(delimiter)
            .nth(nth)
            .map_or(text, |(at, _)| &text[at + delimiter.len()..]),
    }
}

fn spend(made: &mut i64, more: i64) -> Result<()> {
    *made = made.saturating_add(more.max(0));
    if *made > MAX_MADE {
        bail!(InvalidInput, "the result is too long");
    }
    Ok(())
}

fn pad(call: &Call<'_>, join: fn(&str, String) -> String) -> Result<ArrayRef> {
    let mut made = 0;
    call.texts(|row| {
        spend(&mut made, row.integer(1))?;
        let kept = substring(row.text(0), 1, row.integer(1));
        let missing = (row.integer(1).max(0) as usize).saturating_sub(kept.chars().count());
        Ok(join(
            kept,
            (if row.has(2) { row.text(2) } else { " " })
                .chars()
                .cycle()
                .take(missing)
                .collect(),
        ))
    })
}

/// `concat_ws` passes over NULL values.
fn join_present(call: &Call<'_>) -> Result<ArrayRef> {
    let texts: Vec<_> = call.args.iter().map(|arg| arg.as_string::<i32>()).collect();
    let join = |row: usize| {
        let present: Vec<_> = texts[1..]
            .iter()
            .filter(|it| it.is_valid(row))
            .map(|it| it.value(row))
            .collect();
        texts[0]
            .is_valid(row)
            .then(|| present.join(texts[0].value(row)))
    };
    Ok(Arc::new((0..call.len).map(join).collect::<StringArray>()))
}
