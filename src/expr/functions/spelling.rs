//! Functions that compare or hide how a text is spelled: `levenshtein`, `soundex` and `mask`.

use arrow::array::{Array, ArrayRef, AsArray};
use regex::RegexSet;

use super::call::{FunctionCall, RowArgs};
use super::scalar::Parameter::{Text, Truncated};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::{AtLeast, Exact, LastOptional};
use crate::error::{Result, bail, err};
use crate::protocol::schema::DataType;

/// The Soundex digit of each letter from A. A vowel is 0, and H and W, which do not separate equal
/// digits, are a dash.
const SOUNDEX_DIGITS: &[u8; 26] = b"0123012-02245501262301-202";
const SOUNDEX_LENGTH: usize = 4;

/// The kinds of character for which `mask` takes a replacement, before the one for all others.
const MASKED_KINDS: [&str; 3] = [r"\p{Lu}", r"\p{Ll}", r"\p{Nd}"];
const DEFAULT_MASKS: [Option<char>; 4] = [Some('X'), Some('x'), Some('n'), None];

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["levenshtein"],
        signature: LastOptional(&[Text, Text, Truncated]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(levenshtein(row))),
    },
    ScalarFunction {
        names: &["soundex"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(soundex(row.text(0)))),
    },
    ScalarFunction {
        names: &["mask"],
        signature: AtLeast(1, &[Text, Text, Text, Text, Text]),
        returns: Fixed(DataType::String),
        kernel: mask,
    },
];

/// -1 if the distance is over the limit that the third argument sets.
fn levenshtein(row: RowArgs<'_>) -> i32 {
    let distance = strsim::levenshtein(row.text(0), row.text(1)) as i32;
    if i64::from(distance) > row.integer_or(2, i64::MAX) {
        -1
    } else {
        distance
    }
}

/// A text that does not start with an ASCII letter is unchanged.
fn soundex(text: &str) -> String {
    let digit_of = |byte: u8| match byte.to_ascii_uppercase() {
        letter @ b'A'..=b'Z' => SOUNDEX_DIGITS[usize::from(letter - b'A')],
        _ => b'0',
    };
    let mut bytes = text.bytes();
    let Some(first) = bytes.next().filter(u8::is_ascii_alphabetic) else {
        return text.to_owned();
    };
    let mut code = String::from(char::from(first.to_ascii_uppercase()));
    let mut previous = digit_of(first);
    for digit in bytes.map(digit_of).filter(|digit| *digit != b'-') {
        if digit != b'0' && digit != previous {
            code.push(digit.into());
        }
        previous = digit;
    }
    format!("{code:0<SOUNDEX_LENGTH$.SOUNDEX_LENGTH$}")
}

/// `mask(text[, upper[, lower[, digit[, other]]]])`. A NULL replacement keeps those characters.
fn mask(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let kinds = RegexSet::new(MASKED_KINDS).map_err(|error| err!(Internal, "{error}"))?;
    let kind_of = |c: char| match c {
        'A'..='Z' => Some(0),
        'a'..='z' => Some(1),
        '0'..='9' => Some(2),
        // Spark sees the halves of a surrogate pair, which are of no kind.
        _ if c.is_ascii() || c.len_utf16() > 1 => None,
        _ => kinds.matches(c.encode_utf8(&mut [0; 4])).iter().next(),
    };
    let (texts, replacements) = call.args.split_at(1);
    let by_text = FunctionCall {
        args: texts,
        ..*call
    };
    by_text.strings(|row| {
        let masks = masks_at(replacements, row.index)?;
        let mut masked = String::new();
        for c in row.text(0).chars() {
            match masks[kind_of(c).unwrap_or(MASKED_KINDS.len())] {
                Some(mask) => masked.extend(std::iter::repeat_n(mask, c.len_utf16())),
                None => masked.push(c),
            }
        }
        Ok(masked)
    })
}

fn masks_at(replacements: &[ArrayRef], row: usize) -> Result<[Option<char>; 4]> {
    let mut masks = DEFAULT_MASKS;
    for (mask, given) in masks.iter_mut().zip(replacements) {
        *mask = match given.as_string::<i32>().value(row).parse() {
            _ if given.is_null(row) => None,
            Ok(character) => Some(character),
            Err(_) => bail!(InvalidInput, "a replacement must be one character"),
        };
    }
    Ok(masks)
}
