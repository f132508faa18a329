//! Finds the records in JSON text: objects that stand one to a line, one after another, or in an
//! array.

use std::borrow::Cow;

use serde_json::value::RawValue;

use crate::import::location::{LineError, count_lines, excerpt};
use crate::import::text_reader::TextChunk;

/// What RFC 7464 puts before each record.
const RECORD_SEPARATOR: u8 = 0x1e;
const CODE_FENCE: &str = "```";

/// The records of one chunk.
#[derive(Default)]
pub struct JsonRecords<'a> {
    /// Each is a valid JSON object.
    pub objects: Vec<Cow<'a, str>>,
    /// The line on which each starts.
    pub lines: Vec<u64>,
    pub brackets: Brackets,
}

/// The brackets of the arrays that enclose records.
#[derive(Default)]
pub struct Brackets {
    pub opened: u64,
    pub closed: u64,
}

/// Splits a chunk into records, and checks their syntax.
pub fn split_records(chunk: &TextChunk) -> Result<JsonRecords<'_>, LineError> {
    let text = chunk.text.as_str();
    let mut records = JsonRecords::default();
    let mut line = chunk.first_line;
    let mut previous_start = 0;
    let mut end = 0;
    loop {
        let start = skip_separators(text, end, &mut records.brackets);
        line += count_lines(&text[previous_start..start]);
        previous_start = start;
        end = match text.as_bytes().get(start) {
            None => return Ok(records),
            Some(b'{') => object_end(text.as_bytes(), start).unwrap_or(text.len()),
            Some(_) => {
                let found = excerpt(text[start..].lines().next().unwrap_or(""));
                let message = format!("expected a JSON object, found '{found}'");
                return Err(LineError::new(line, message));
            }
        };
        let object = validate_or_repair(&text[start..end]).map_err(|error| {
            // An object that runs to the end may be unclosed, and then its start is the line to
            // look at.
            let lines_below = if end < text.len() {
                error.line().saturating_sub(1)
            } else {
                0
            };
            syntax_error(line + lines_below as u64, &error)
        })?;
        records.objects.push(object);
        records.lines.push(line);
    }
}

/// The length of the whole records at the start of `text`. Anything unexpected goes with them, to
/// be reported.
pub fn whole_records_length(text: &str) -> usize {
    let mut length = 0;
    loop {
        let start = skip_separators(text, length, &mut Brackets::default());
        match text.as_bytes().get(start) {
            Some(b'{') => match object_end(text.as_bytes(), start) {
                Some(end) => length = end,
                None => return length,
            },
            // A shorter rest may be the start of a comment or a fence that the last read cut.
            Some(_) if start + CODE_FENCE.len() < text.len() => return text.len(),
            _ => return length,
        }
    }
}

/// Passes over what may stand between records: space, commas, an enclosing array's brackets, and
/// comments.
fn skip_separators(text: &str, mut position: usize, brackets: &mut Brackets) -> usize {
    loop {
        let rest = &text[position..];
        match rest.as_bytes().first() {
            Some(b'[') => brackets.opened += 1,
            Some(b']') => brackets.closed += 1,
            Some(&(b',' | b' ' | b'\t' | b'\r' | b'\n' | RECORD_SEPARATOR)) => {}
            _ if rest.starts_with("//") || rest.starts_with(CODE_FENCE) => {
                match rest.find(['\r', '\n']) {
                    Some(line_length) => position += line_length,
                    None => return text.len(),
                }
            }
            _ => return position,
        }
        position += 1;
    }
}

/// The position after the string whose content starts at `position`.
fn string_end(bytes: &[u8], mut position: usize) -> Option<usize> {
    loop {
        let found = position + memchr::memchr2(b'"', b'\\', bytes.get(position..)?)?;
        if bytes[found] == b'"' {
            return Some(found + 1);
        }
        // Past the backslash and what it escapes.
        position = found + 2;
    }
}

/// The position after the object that starts at `position`.
fn object_end(bytes: &[u8], mut position: usize) -> Option<usize> {
    let mut depth = 0;
    loop {
        let found = position + memchr::memchr3(b'"', b'{', b'}', &bytes[position..])?;
        position = found + 1;
        match bytes[found] {
            b'"' => position = string_end(bytes, position)?,
            b'{' => depth += 1,
            _ if depth == 1 => return Some(position),
            _ => depth -= 1,
        }
    }
}

/// The error is that of the text as it was written.
fn validate_or_repair(json: &str) -> serde_json::Result<Cow<'_, str>> {
    let Err(error) = serde_json::from_str::<&RawValue>(json) else {
        return Ok(Cow::Borrowed(json));
    };
    let repaired = repair(json);
    if serde_json::from_str::<&RawValue>(&repaired).is_err() {
        return Err(error);
    }
    Ok(Cow::Owned(repaired))
}

fn syntax_error(line: u64, error: &serde_json::Error) -> LineError {
    // The parser's own position counts from the start of the record.
    let message = error.to_string();
    let reason = message.split(" at line").next().unwrap_or("");
    LineError::new(line, format!("this is not valid JSON: {reason}"))
}

/// Quotes the NaN and Infinity that Python writes, and drops commas before closing brackets.
fn repair(mut json: &str) -> String {
    let mut repaired = String::new();
    while let Some(first) = json.chars().next() {
        let float_word = ["NaN", "Infinity", "-Infinity"]
            .into_iter()
            .find(|word| json.starts_with(word));
        let token_length = match float_word {
            Some(word) => word.len(),
            None if first == '"' => string_end(json.as_bytes(), 1).unwrap_or(1),
            None => first.len_utf8(),
        };
        let (token, rest) = json.split_at(token_length);
        let is_trailing_comma = first == ',' && rest.trim_start().starts_with(['}', ']']);
        if float_word.is_some() {
            repaired.extend(["\"", token, "\""]);
        } else if !is_trailing_comma {
            repaired.push_str(token);
        }
        json = rest;
    }
    repaired
}
