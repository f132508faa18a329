//! String functions. Positions count characters, from 1.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, StringArray};

use super::call::{FunctionCall, RowArgs, in_range};
use super::scalar::Parameter::{Text, Truncated};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional, Variadic};
use crate::batch::rows::{if_else, validity};
use crate::error::{Result, bail};
use crate::protocol::schema::DataType;

/// The maximum length of all that padding or repeating makes for one batch, so that a huge count is
/// an error.
const MAX_GENERATED_LENGTH: i64 = 1 << 28;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["upper", "ucase"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(row.text(0).to_uppercase())),
    },
    ScalarFunction {
        names: &["lower", "lcase"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(row.text(0).to_lowercase())),
    },
    ScalarFunction {
        names: &["initcap"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(capitalize(row.text(0)))),
    },
    ScalarFunction {
        names: &["length", "len", "char_length", "character_length"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.text(0).chars().count() as i32)),
    },
    ScalarFunction {
        names: &["octet_length"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.text(0).len() as i32)),
    },
    ScalarFunction {
        names: &["ascii"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.text(0).chars().next().map_or(0, |c| c as i32))),
    },
    ScalarFunction {
        names: &["trim"],
        signature: LastOptional(&[Text, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(text_to_trim(row).trim_matches(is_trimmed(row, 0)))),
    },
    ScalarFunction {
        names: &["ltrim"],
        signature: LastOptional(&[Text, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| {
            call.strings(|row| Ok(text_to_trim(row).trim_start_matches(is_trimmed(row, 0))))
        },
    },
    ScalarFunction {
        names: &["rtrim"],
        signature: LastOptional(&[Text, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| {
            call.strings(|row| Ok(text_to_trim(row).trim_end_matches(is_trimmed(row, 0))))
        },
    },
    ScalarFunction {
        names: &["btrim"],
        signature: LastOptional(&[Text, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(row.text(0).trim_matches(is_trimmed(row, 1)))),
    },
    ScalarFunction {
        names: &["substring", "substr"],
        signature: LastOptional(&[Text, Truncated, Truncated]),
        returns: Fixed(DataType::String),
        kernel: |call| {
            call.strings(|row| {
                let length = row.integer_or(2, i64::MAX);
                Ok(substring(row.text(0), row.integer(1), length))
            })
        },
    },
    ScalarFunction {
        names: &["left"],
        signature: Exact(&[Text, Truncated]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(substring(row.text(0), 1, row.integer(1)))),
    },
    ScalarFunction {
        names: &["right"],
        signature: Exact(&[Text, Truncated]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(right(row.text(0), row.integer(1)))),
    },
    ScalarFunction {
        names: &["concat"],
        signature: Variadic(Text),
        returns: Fixed(DataType::String),
        kernel: concat,
    },
    ScalarFunction {
        names: &["concat_ws"],
        signature: Variadic(Text),
        returns: Fixed(DataType::String),
        kernel: concat_with_separator,
    },
    ScalarFunction {
        names: &["replace"],
        signature: LastOptional(&[Text, Text, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| {
            call.strings(|row| Ok(replace(row.text(0), row.text(1), row.text_or(2, ""))))
        },
    },
    ScalarFunction {
        names: &["reverse"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(row.text(0).chars().rev().collect::<String>())),
    },
    ScalarFunction {
        names: &["repeat"],
        signature: Exact(&[Text, Truncated]),
        returns: Fixed(DataType::String),
        kernel: repeat,
    },
    ScalarFunction {
        names: &["lpad"],
        signature: LastOptional(&[Text, Truncated, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| pad(call, |text, padding| padding + text),
    },
    ScalarFunction {
        names: &["rpad"],
        signature: LastOptional(&[Text, Truncated, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| pad(call, |text, padding| text.to_owned() + &padding),
    },
    ScalarFunction {
        names: &["startswith", "starts_with"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Boolean),
        kernel: |call| call.booleans(|row| Ok(row.text(0).starts_with(row.text(1)))),
    },
    ScalarFunction {
        names: &["endswith", "ends_with"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Boolean),
        kernel: |call| call.booleans(|row| Ok(row.text(0).ends_with(row.text(1)))),
    },
    ScalarFunction {
        names: &["contains"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Boolean),
        kernel: |call| call.booleans(|row| Ok(row.text(0).contains(row.text(1)))),
    },
    ScalarFunction {
        names: &["instr"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(locate(row.text(1), row.text(0), 1))),
    },
    ScalarFunction {
        names: &["locate", "position"],
        signature: LastOptional(&[Text, Text, Truncated]),
        returns: Fixed(DataType::Integer),
        kernel: locate_from,
    },
    ScalarFunction {
        names: &["split_part"],
        signature: Exact(&[Text, Text, Truncated]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| split_part(row.text(0), row.text(1), row.integer(2))),
    },
    ScalarFunction {
        names: &["substring_index"],
        signature: Exact(&[Text, Text, Truncated]),
        returns: Fixed(DataType::String),
        kernel: |call| {
            call.strings(|row| Ok(substring_index(row.text(0), row.text(1), row.integer(2))))
        },
    },
    ScalarFunction {
        names: &["bit_length"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| bit_length(row.text(0).as_bytes())),
    },
    ScalarFunction {
        names: &["chr", "char"],
        signature: Exact(&[Truncated]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(latin1_character(row.integer(0)))),
    },
    ScalarFunction {
        names: &["space"],
        signature: Exact(&[Truncated]),
        returns: Fixed(DataType::String),
        kernel: spaces,
    },
    ScalarFunction {
        names: &["overlay"],
        signature: LastOptional(&[Text, Text, Truncated, Truncated]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(overlay(row))),
    },
    ScalarFunction {
        names: &["translate"],
        signature: Exact(&[Text, Text, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(translate(row.text(0), row.text(1), row.text(2)))),
    },
    ScalarFunction {
        names: &["find_in_set"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(find_in_set(row.text(0), row.text(1)))),
    },
    ScalarFunction {
        names: &["elt"],
        signature: Variadic(Text),
        returns: Fixed(DataType::String),
        kernel: element,
    },
];

/// `trim`, `ltrim` and `rtrim` take the characters to remove first, when given, and so the text
/// last.
fn text_to_trim(row: RowArgs<'_>) -> &str {
    if row.has(1) { row.text(1) } else { row.text(0) }
}

/// Tests for the characters to remove: those of `arg` in a call with two arguments, and otherwise
/// the space.
fn is_trimmed(row: RowArgs<'_>, arg: usize) -> impl Fn(char) -> bool {
    let characters = if row.has(1) { row.text(arg) } else { " " };
    move |c| characters.contains(c)
}

fn capitalize(text: &str) -> String {
    let words: Vec<_> = text.split(' ').map(capitalize_word).collect();
    words.join(" ")
}

fn capitalize_word(word: &str) -> String {
    let Some(first) = word.chars().next() else {
        return String::new();
    };
    // The whole word is lowered, because the form of a sigma depends on what comes before it.
    let lowered = word.to_lowercase();
    let mut capitalized = title_case(first);
    capitalized.extend(lowered.chars().skip(first.to_lowercase().count()));
    capitalized
}

/// The form of a letter that starts a word, which is not always its upper case.
fn title_case(letter: char) -> String {
    let title = match letter {
        'Ǆ'..='ǆ' => 'ǅ',
        'Ǉ'..='ǉ' => 'ǈ',
        'Ǌ'..='ǌ' => 'ǋ',
        'Ǳ'..='ǳ' => 'ǲ',
        // Georgian has no capitals in running text.
        'ა'..='ჿ' => letter,
        // A Greek iota stays below its letter.
        'ᾀ'..='ᾯ' => char::from_u32(u32::from(letter) | 8).unwrap_or(letter),
        'ᾳ' | 'ᾼ' => 'ᾼ',
        'ῃ' | 'ῌ' => 'ῌ',
        'ῳ' | 'ῼ' => 'ῼ',
        'ŉ' => return letter.to_uppercase().collect(),
        // Of a ligature, only the first letter is a capital.
        _ => {
            let mut upper = letter.to_uppercase();
            let first = upper.next();
            return first
                .into_iter()
                .chain(upper.flat_map(char::to_lowercase))
                .collect();
        }
    };
    title.into()
}

/// A negative `position` counts from the end.
fn substring(text: &str, position: i64, length: i64) -> &str {
    let start = if position < 0 {
        text.chars().count() as i64 + position
    } else {
        (position - 1).max(0)
    };
    let end = start.saturating_add(length);
    text.get(byte_offset(text, start)..byte_offset(text, end))
        .unwrap_or("")
}

/// Where the character with this index starts, clamped to the text.
fn byte_offset(text: &str, char_index: i64) -> usize {
    text.char_indices()
        .nth(char_index.max(0) as usize)
        .map_or(text.len(), |(offset, _)| offset)
}

fn right(text: &str, length: i64) -> &str {
    substring(text, -length.max(0), length)
}

/// An empty search string matches nowhere.
fn replace(text: &str, search: &str, replacement: &str) -> String {
    if search.is_empty() {
        text.to_owned()
    } else {
        text.replace(search, replacement)
    }
}

/// `locate(needle, text[, from])`, which is 0 where `from` is NULL.
fn locate_from(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let found = call.integers(|row| Ok(locate(row.text(0), row.text(1), row.integer_or(2, 1))))?;
    let Some(from) = call.args.get(2) else {
        return Ok(found);
    };
    let zeros: ArrayRef = Arc::new(Int32Array::from_value(0, call.len));
    if_else(&validity(from), &found, &zeros)
}

/// The position of the first `needle` at or after the position `from`, or 0.
fn locate(needle: &str, text: &str, from: i64) -> i32 {
    if from <= 0 {
        return 0;
    }
    if needle.is_empty() {
        return 1;
    }
    let rest = substring(text, from, i64::MAX);
    let Some(offset_in_rest) = rest.find(needle) else {
        return 0;
    };
    let before = &text[..text.len() - rest.len() + offset_in_rest];
    before.chars().count() as i32 + 1
}

/// A negative `part` counts from the end, and one that does not exist is empty.
fn split_part<'a>(text: &'a str, delimiter: &str, part: i64) -> Result<&'a str> {
    let parts: Vec<_> = if delimiter.is_empty() {
        vec![text]
    } else {
        text.split(delimiter).collect()
    };
    let index = match part {
        0 => bail!(InvalidInput, "parts are counted from 1"),
        1.. => part - 1,
        _ => parts.len() as i64 + part,
    };
    let found = usize::try_from(index)
        .ok()
        .and_then(|index| parts.get(index));
    Ok(found.copied().unwrap_or(""))
}

/// The text before the `count`th delimiter, or for a negative `count`, after that one from the end.
fn substring_index<'a>(text: &'a str, delimiter: &str, count: i64) -> &'a str {
    if count == 0 || delimiter.is_empty() {
        return "";
    }
    let nth = (count.unsigned_abs() as usize).saturating_sub(1);
    // Delimiters may overlap.
    let windows = text.as_bytes().windows(delimiter.len()).enumerate();
    let mut found = windows.filter(|(_, window)| *window == delimiter.as_bytes());
    if count > 0 {
        found.nth(nth).map_or(text, |(offset, _)| &text[..offset])
    } else {
        let found = found.nth_back(nth);
        found.map_or(text, |(offset, _)| &text[offset + delimiter.len()..])
    }
}

pub(super) fn bit_length(bytes: &[u8]) -> Result<i32> {
    in_range(i32::try_from(bytes.len() as u64 * u64::from(u8::BITS)).ok())
}

/// The character of the code's last byte. A negative code gives none.
fn latin1_character(code: i64) -> String {
    if code < 0 {
        String::new()
    } else {
        char::from(code as u8).into()
    }
}

/// `overlay(text, new, position[, length])`. By default it replaces as much as it puts in.
fn overlay(row: RowArgs<'_>) -> String {
    let text = row.text(0);
    let new = row.text(1);
    let position = row.integer(2);
    let length = match row.integer_or(3, -1) {
        ..0 => new.chars().count() as i64,
        length => length,
    };
    let before = substring(text, 1, position.saturating_sub(1));
    let after = substring(text, position.saturating_add(length), i64::MAX);
    [before, new, after].concat()
}

/// Replaces each character of `from` by the one at its position in `to`, or by nothing.
fn translate(text: &str, from: &str, to: &str) -> String {
    let translated = |c: char| match from.chars().position(|listed| listed == c) {
        Some(position) => to.chars().nth(position),
        None => Some(c),
    };
    text.chars().filter_map(translated).collect()
}

fn find_in_set(item: &str, list: &str) -> i32 {
    let found = list.split(',').position(|listed| listed == item);
    found.map_or(0, |index| index as i32 + 1)
}

/// `elt(n, first, ...)`: the `n`th of the other arguments.
fn element(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let (numbers, choices) = call.args.split_at(1);
    let by_number = FunctionCall {
        args: numbers,
        ..*call
    };
    by_number.nullable_strings(|row| {
        let number = row.text(0).trim().parse::<usize>().ok();
        let Some(choice) = number.and_then(|number| choices.get(number.checked_sub(1)?)) else {
            bail!(InvalidInput, "there is no choice {:.20}", row.text(0));
        };
        let texts = choice.as_string::<i32>();
        Ok(texts.is_valid(row.index).then(|| texts.value(row.index)))
    })
}

/// The length that one call has generated so far.
#[derive(Default)]
pub(super) struct GeneratedLength(i64);

impl GeneratedLength {
    /// Fails beyond [`MAX_GENERATED_LENGTH`].
    pub fn add(&mut self, length: i64) -> Result<()> {
        self.0 = self.0.saturating_add(length.max(0));
        if self.0 > MAX_GENERATED_LENGTH {
            bail!(
                InvalidInput,
                "repeating or padding may make at most {MAX_GENERATED_LENGTH} (2^{}) characters \
                 for one batch of rows",
                MAX_GENERATED_LENGTH.ilog2()
            );
        }
        Ok(())
    }
}

fn spaces(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut generated = GeneratedLength::default();
    call.strings(|row| {
        generated.add(row.integer(0))?;
        Ok(" ".repeat(row.integer(0).max(0) as usize))
    })
}

fn repeat(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut generated = GeneratedLength::default();
    call.strings(|row| {
        let text = row.text(0);
        let count = row.integer(1);
        generated.add(count.saturating_mul(text.chars().count() as i64))?;
        Ok(text.repeat(count.max(0) as usize))
    })
}

/// Cuts or pads each text to a length. `join` puts the padding on one side of it.
fn pad(call: &FunctionCall<'_>, join: fn(&str, String) -> String) -> Result<ArrayRef> {
    let mut generated = GeneratedLength::default();
    call.strings(|row| {
        let length = row.integer(1);
        generated.add(length)?;
        let text = substring(row.text(0), 1, length);
        let missing = (length.max(0) as usize).saturating_sub(text.chars().count());
        let padding = row.text_or(2, " ").chars().cycle().take(missing).collect();
        Ok(join(text, padding))
    })
}

fn concat(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    call.strings(|row| {
        let parts = (0..call.args.len()).map(|arg| row.text(arg));
        Ok(parts.collect::<String>())
    })
}

/// `concat_ws` leaves out NULL values. Only a NULL separator makes it NULL.
fn concat_with_separator(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let separators = call.args[0].as_string::<i32>();
    let columns: Vec<_> = call.args[1..]
        .iter()
        .map(|arg| arg.as_string::<i32>())
        .collect();
    let joined = separators.iter().enumerate().map(|(row, separator)| {
        let separator = separator?;
        let parts: Vec<_> = columns
            .iter()
            .filter(|column| column.is_valid(row))
            .map(|column| column.value(row))
            .collect();
        Some(parts.join(separator))
    });
    Ok(Arc::new(joined.collect::<StringArray>()))
}
