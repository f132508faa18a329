//! The words that stand for values, and the test of whether a text is a value or could be a name.

use super::date::ParsedDate;
use super::number::ParsedNumber;
use crate::import::options::DecimalMark;

/// The words for NULL, in their usual spellings. Any other case counts as the first that matches.
const NULL_WORDS: [&str; 13] = [
    "NA", "na", "N/A", "n/a", "NULL", "null", "Null", "None", "none", "NONE", "\\N", "\\n", "#N/A",
];
/// Those that a text hardly ever means literally.
const UNMISTAKABLE_NULL_WORDS: [&str; 4] = ["NULL", "null", "\\N", "#N/A"];
const DATE_NAME_WORDS: [&str; 6] = ["date", "day", "datetime", "timestamp", "at", "datum"];
const UNIT_SYMBOLS: [char; 8] = ['$', '€', '£', '¥', '₹', '%', '°', '‰'];
const UNIT_WORDS: [&str; 24] = [
    "g", "kg", "lb", "lbs", "oz", "mm", "cm", "m", "km", "mi", "ml", "l", "ms", "s", "min", "h",
    "kb", "mb", "gb", "kwh", "usd", "eur", "gbp", "chf",
];

/// Some of the words for NULL.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct NullWords(u16);

impl NullWords {
    pub fn of(text: &str) -> Self {
        let exact = NULL_WORDS.iter().position(|word| *word == text);
        let index = exact.or_else(|| {
            NULL_WORDS
                .iter()
                .position(|word| word.eq_ignore_ascii_case(text))
        });
        Self(index.map_or(0, |index| 1 << index))
    }

    pub fn unmistakable() -> Self {
        let words = UNMISTAKABLE_NULL_WORDS.into_iter().map(Self::of);
        words.fold(Self::default(), Self::union)
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// A word that `other` has too.
    pub fn shared_with(self, other: Self) -> Option<&'static str> {
        let index = (self.0 & other.0).trailing_zeros();
        NULL_WORDS.get(index as usize).copied()
    }
}

/// Whether `text` stands for NULL in a column that is not text.
pub fn is_null_word(text: &str) -> bool {
    // The first byte and the length rule out most values without a comparison.
    match text.as_bytes() {
        [] => true,
        [b'n' | b'N' | b'\\' | b'#', rest @ ..] => rest.len() <= 3 && is_among(text, &NULL_WORDS),
        _ => false,
    }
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
    is_number(text) || ParsedDate::parse(text).is_some()
}

/// Whether `text` is a number with a unit, such as `$12`, `5%` or `3.5 kg`.
pub fn is_quantity(text: &str) -> bool {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let before_word = text
        .rsplit_once(' ')
        .and_then(|(number, word)| is_among(word, &UNIT_WORDS).then_some(number));
    let number = unsigned
        .strip_prefix(UNIT_SYMBOLS)
        .or_else(|| text.strip_suffix(UNIT_SYMBOLS))
        .or(before_word);
    number.is_some_and(|number| is_number(number.trim()))
}

/// Whether a column's name, such as `due_date` or `created_at`, suggests dates.
pub fn is_date_name(name: &str) -> bool {
    let mut words = name.split(|c: char| !c.is_alphabetic());
    name.contains("Date") || words.any(|word| is_among(word, &DATE_NAME_WORDS))
}

fn is_number(text: &str) -> bool {
    ParsedNumber::parse(text, DecimalMark::Point).is_some()
        || ParsedNumber::parse(text, DecimalMark::Comma).is_some()
}

#[inline]
fn is_among(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}
