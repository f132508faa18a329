//! Numbers as people write them: with either decimal mark, grouped thousands or an exponent.

use std::borrow::Cow;

use crate::import::options::DecimalMark;

/// A double keeps any decimal number of this many digits.
pub const DOUBLE_DIGITS: usize = f64::DIGITS as usize;
const MAX_EXPONENT_DIGITS: usize = 3;
const MINUS_SIGN: char = '\u{2212}';
/// What may group thousands whatever the decimal mark: three kinds of space, and two apostrophes.
const NEUTRAL_SEPARATORS: &str = " \u{a0}\u{202f}'\u{2019}";

/// The syntax of one number. Its value is left as text, so that no digit is lost.
pub struct ParsedNumber<'a> {
    /// With a decimal point, and no grouping.
    pub normalized: Cow<'a, str>,
    pub whole_digits: usize,
    pub fraction_digits: usize,
    pub has_decimal_mark: bool,
    pub has_exponent: bool,
    /// Whether it is only digits around an `E`, as in `12E10`. Many codes are.
    pub has_bare_exponent: bool,
    /// Whether the other decimal mark groups its thousands.
    pub is_grouped_by_mark: bool,
    /// Whether its thousands are grouped by spaces or points, as telephone numbers and addresses
    /// are too.
    pub is_loosely_grouped: bool,
    /// Whether it starts as codes do, with a zero or plus that a number would lose.
    pub looks_like_code: bool,
}

impl<'a> ParsedNumber<'a> {
    pub fn parse(text: &'a str, decimal_mark: DecimalMark) -> Option<Self> {
        let mark = match decimal_mark {
            DecimalMark::Point => '.',
            DecimalMark::Comma => ',',
        };
        let unsigned = text.strip_prefix(['-', '+', MINUS_SIGN]).unwrap_or(text);
        if !unsigned.starts_with(|c: char| c.is_ascii_digit() || c == mark) {
            return None;
        }
        let (mantissa, exponent) = split_at_byte(unsigned, |byte| matches!(byte, b'e' | b'E'));
        let (whole, fraction) = split_at_byte(mantissa, |byte| byte == mark as u8);
        let has_exponent = exponent.is_some();
        let has_decimal_mark = fraction.is_some();
        let fraction = fraction.unwrap_or("");
        let has_digits = !whole.is_empty() || !fraction.is_empty();
        if !has_digits || !is_digits(fraction) || !exponent.is_none_or(is_exponent) {
            return None;
        }

        let mut separator = None;
        let mut whole_digits = whole.len();
        if !is_digits(whole) {
            if has_exponent {
                return None;
            }
            separator = Some(thousands_separator(whole, decimal_mark)?);
            whole_digits = whole.bytes().filter(u8::is_ascii_digit).count();
        }
        let is_normalized =
            separator.is_none() && (mark == '.' || !has_decimal_mark) && text.is_ascii();
        let normalized = if is_normalized {
            Cow::Borrowed(text)
        } else {
            Cow::Owned(normalize(text, mark, separator))
        };
        let has_leading_zero = whole.len() > 1 && whole.starts_with('0');
        Some(Self {
            normalized,
            whole_digits,
            fraction_digits: fraction.len(),
            has_decimal_mark,
            has_exponent,
            has_bare_exponent: !has_decimal_mark && exponent.is_some_and(is_digits),
            is_grouped_by_mark: matches!(separator, Some('.' | ',')),
            is_loosely_grouped: matches!(separator, Some(' ' | '.')),
            looks_like_code: has_leading_zero || (text.starts_with('+') && !has_decimal_mark),
        })
    }

    /// Whether it is written as an integer, with neither a decimal mark nor an exponent.
    pub fn is_integer(&self) -> bool {
        !self.has_decimal_mark && !self.has_exponent
    }

    /// Whether any digit before its exponent is not a zero.
    pub fn is_nonzero(&self) -> bool {
        let mut mantissa = self
            .normalized
            .bytes()
            .take_while(|byte| !b"eE".contains(byte));
        mantissa.any(|byte| matches!(byte, b'1'..=b'9'))
    }

    /// Whether the nearest double gives back every digit that was written.
    pub fn fits_double(&self) -> bool {
        let is_short = self.whole_digits + self.fraction_digits <= DOUBLE_DIGITS;
        if is_short && !self.has_exponent {
            return true;
        }
        let value = match self.normalized.parse::<f64>() {
            Ok(value) if value.is_finite() => value,
            _ => return false,
        };
        // A zero may be an underflow.
        if is_short && value != 0.0 {
            return true;
        }
        if self.is_integer() {
            return value.abs() < 2f64.powi(f64::MANTISSA_DIGITS as i32);
        }
        let written = mantissa_digits(&self.normalized);
        let written = written.trim_matches('0');
        let decimals = written.len().saturating_sub(1);
        let at_written_precision = mantissa_digits(&format!("{value:.decimals$e}"));
        at_written_precision.trim_matches('0') == written
            || mantissa_digits(&format!("{value:e}")) == written
    }
}

/// The text before the first ASCII byte that matches, and the text after it if there is such a
/// byte.
#[inline]
fn split_at_byte(text: &str, is_match: impl Fn(u8) -> bool) -> (&str, Option<&str>) {
    match text.bytes().position(is_match) {
        Some(position) => (&text[..position], Some(&text[position + 1..])),
        None => (text, None),
    }
}

pub fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_exponent(text: &str) -> bool {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    is_digits(digits) && (1..=MAX_EXPONENT_DIGITS).contains(&digits.len())
}

/// The character that groups `whole` in threes, if it is so grouped.
fn thousands_separator(whole: &str, decimal_mark: DecimalMark) -> Option<char> {
    let other_mark = match decimal_mark {
        DecimalMark::Point => ',',
        DecimalMark::Comma => '.',
    };
    let separator = whole.chars().find(|c| !c.is_ascii_digit())?;
    if separator != other_mark && !NEUTRAL_SEPARATORS.contains(separator) {
        return None;
    }
    let mut groups = whole.split(separator);
    let first = groups.next()?;
    let is_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && groups.all(|group| group.len() == 3 && is_digits(group));
    is_grouped.then_some(separator)
}

fn normalize(text: &str, mark: char, separator: Option<char>) -> String {
    text.chars()
        .filter(|c| Some(*c) != separator)
        .map(|c| match c {
            MINUS_SIGN => '-',
            _ if c == mark => '.',
            _ => c,
        })
        .collect()
}

fn mantissa_digits(number: &str) -> String {
    number
        .chars()
        .take_while(|c| !matches!(c, 'e' | 'E'))
        .filter(char::is_ascii_digit)
        .collect()
}
