//! The words that stand for values, and the test of whether a text is a value or could be a name.

use super::date::ParsedDate;
use super::number::ParsedNumber;
use crate::import::options::DecimalMark;

/// Whether `text` stands for NULL in a column that is not text.
pub fn is_null_word(text: &str) -> bool {
    // The length rules out most values without a comparison.
    text.len() <= "null".len() && is_among(text, &["", "na", "n/a", "null", "none", "\\n", "#n/a"])
}

/// Whether `text` is NaN or an infinity.
pub fn is_float_word(text: &str) -> bool {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    unsigned.len() <= "infinity".len() && is_among(unsigned, &["nan", "inf", "infinity"])
}

pub fn is_boolean_word(text: &str) -> bool {
    is_among(text, &["true", "false"])
}

/// Whether `text` is a number or a date in any notation.
pub fn is_number_or_date(text: &str) -> bool {
    ParsedNumber::parse(text, DecimalMark::Point).is_some()
        || ParsedNumber::parse(text, DecimalMark::Comma).is_some()
        || ParsedDate::parse(text).is_some()
}

#[inline]
fn is_among(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}
