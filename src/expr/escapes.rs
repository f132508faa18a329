//! The escapes in Spark SQL's string constants.

use crate::error::{Result, err};

/// The value of a string whose text between two `quote`s is `escaped`.
pub(super) fn unescape(escaped: &str, quote: char) -> Result<String> {
    let mut value = String::with_capacity(escaped.len());
    let mut rest = escaped;
    while let Some(c) = take_char(&mut rest) {
        if c == '\\' {
            push_escape(&mut rest, &mut value)?;
            continue;
        }
        // Within the string, a quote without a backslash is doubled.
        if c == quote {
            take_char(&mut rest);
        }
        value.push(c);
    }
    Ok(value)
}

/// Consumes what follows a backslash.
fn push_escape(rest: &mut &str, value: &mut String) -> Result<()> {
    if let Some(unit) = take_number(rest, "u", 4, 16) {
        // Java encodes half of a surrogate pair as a question mark.
        value.push(take_utf16_char(unit, rest).unwrap_or('?'));
    } else if let Some(code) = take_number(rest, "U", 8, 16) {
        let c = char::from_u32(code)
            .ok_or_else(|| err!(InvalidInput, "\\U{code:08X} is not a character"))?;
        value.push(c);
    } else if rest.starts_with(['0', '1'])
        && let Some(code) = take_number(rest, "", 3, 8)
    {
        value.extend(char::from_u32(code));
    } else {
        match take_char(rest) {
            Some('0') => value.push('\0'),
            Some('b') => value.push('\u{8}'),
            Some('n') => value.push('\n'),
            Some('r') => value.push('\r'),
            Some('t') => value.push('\t'),
            Some('Z') => value.push('\u{1a}'),
            // These keep their backslash, for LIKE.
            Some(wildcard @ ('%' | '_')) => value.extend(['\\', wildcard]),
            other => value.extend(other),
        }
    }
    Ok(())
}

pub(super) fn take_char(rest: &mut &str) -> Option<char> {
    let mut chars = rest.chars();
    let first = chars.next()?;
    *rest = chars.as_str();
    Some(first)
}

/// Consumes `prefix` and exactly `count` digits, if they come next.
pub(super) fn take_number(rest: &mut &str, prefix: &str, count: usize, radix: u32) -> Option<u32> {
    let (digits, after) = rest.strip_prefix(prefix)?.split_at_checked(count)?;
    if !digits.chars().all(|c| c.is_digit(radix)) {
        return None;
    }
    let number = u32::from_str_radix(digits, radix).ok()?;
    *rest = after;
    Some(number)
}

/// The character that starts with the UTF-16 code `unit`. If that is half of a surrogate pair, the
/// escape of the other half is consumed.
pub(super) fn take_utf16_char(unit: u32, rest: &mut &str) -> Option<char> {
    if let Some(whole) = char::from_u32(unit) {
        return Some(whole);
    }
    let mut after = *rest;
    let second = take_number(&mut after, "\\u", 4, 16)?;
    let whole = char::decode_utf16([unit as u16, second as u16])
        .next()?
        .ok()?;
    *rest = after;
    Some(whole)
}
