//! The spellings that people give numbers and dates.

use std::borrow::Cow;

use chrono::NaiveDate;

use crate::import::source::{DateOrder, DecimalMark};
use crate::protocol::text::{TimeOfDay, date_to_days, digits, mark, parse_time};

/// What stands for NULL in a column that is not text.
pub fn is_null_word(text: &str) -> bool {
    text.len() <= 4
        && ["", "na", "n/a", "null", "none", "\\n", "#n/a"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(text))
}

pub fn is_float_word(text: &str) -> bool {
    let bare = text.strip_prefix(['-', '+']).unwrap_or(text);
    bare.len() <= 8
        && ["nan", "inf", "infinity"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(bare))
}

pub fn is_number_or_date(text: &str) -> bool {
    [DecimalMark::Point, DecimalMark::Comma]
        .iter()
        .any(|mark| Number::parse(text, *mark).is_some())
        || Moment::parse(text).is_some()
}

pub struct Number<'a> {
    /// With a point, and no grouping.
    pub plain: Cow<'a, str>,
    pub whole_digits: usize,
    pub fraction_digits: usize,
    pub has_mark: bool,
    pub has_exponent: bool,
    /// Whether its thousands are grouped by something that telephone numbers and addresses use too.
    pub is_loosely_grouped: bool,
    /// Whether it starts as codes do, with a zero or plus that a number would lose.
    pub looks_like_code: bool,
}

impl<'a> Number<'a> {
    pub fn parse(text: &'a str, style: DecimalMark) -> Option<Self> {
        let (point, group) = if style == DecimalMark::Point {
            ('.', ',')
        } else {
            (',', '.')
        };
        let unsigned = text.strip_prefix(['-', '+', '\u{2212}']).unwrap_or(text);
        unsigned
            .starts_with(|c: char| c.is_ascii_digit() || c == point)
            .then_some(())?;
        let (mantissa, exponent) = unsigned.split_at(
            unsigned
                .bytes()
                .position(|byte| byte | 0x20 == b'e')
                .unwrap_or(unsigned.len()),
        );
        let (whole, fraction) = mantissa.split_at(
            mantissa
                .bytes()
                .position(|byte| byte == point as u8)
                .unwrap_or(mantissa.len()),
        );
        let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let (has_mark, fraction) = (!fraction.is_empty(), fraction.get(1..).unwrap_or(""));
        let power = exponent
            .get(1..)
            .map(|power| power.strip_prefix(['-', '+']).unwrap_or(power));
        (is_digits(fraction)
            && whole.len() + fraction.len() > 0
            && power.is_none_or(|it| is_digits(it) && (1..=3).contains(&it.len())))
        .then_some(())?;

        let separator = if is_digits(whole) {
            None
        } else {
            whole.chars().find(|c| !c.is_ascii_digit())
        };
        if let Some(separator) = separator {
            let mut groups = whole.split(separator);
            let leads = groups
                .next()
                .is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'));
            let is_known = separator == group || " \u{a0}\u{202f}'\u{2019}".contains(separator);
            (is_known
                && leads
                && power.is_none()
                && groups.all(|it| it.len() == 3 && is_digits(it)))
            .then_some(())?;
        }
        let is_plain = separator.is_none() && (point == '.' || !has_mark) && text.is_ascii();
        let respell = |c: char| {
            if c == point {
                Some('.')
            } else if c == '\u{2212}' {
                Some('-')
            } else {
                (Some(c) != separator).then_some(c)
            }
        };
        Some(Self {
            plain: if is_plain {
                Cow::Borrowed(text)
            } else {
                Cow::Owned(text.chars().filter_map(respell).collect())
            },
            whole_digits: if separator.is_some() {
                whole.bytes().filter(u8::is_ascii_digit).count()
            } else {
                whole.len()
            },
            fraction_digits: fraction.len(),
            has_mark,
            has_exponent: power.is_some(),
            is_loosely_grouped: matches!(separator, Some(' ' | '.')),
            looks_like_code: (whole.len() > 1 && whole.starts_with('0'))
                || (text.starts_with('+') && !has_mark),
        })
    }

    /// The nearest double, if it gives back every digit that was written.
    pub fn exact_double(&self) -> Option<f64> {
        let value: f64 = self
            .plain
            .parse()
            .ok()
            .filter(|value: &f64| value.is_finite())?;
        let significant = |text: &str| -> String {
            text.split(['e', 'E'])
                .take(1)
                .flat_map(str::chars)
                .filter(char::is_ascii_digit)
                .collect()
        };
        if self.whole_digits + self.fraction_digits <= 15 && (value != 0.0 || !self.has_exponent) {
            return Some(value);
        }
        let written = significant(&self.plain);
        let written = written.trim_matches('0');
        let is_whole = !self.has_mark && !self.has_exponent;
        let comes_back = || {
            significant(&format!("{value:.*e}", written.len().saturating_sub(1))).trim_matches('0')
                == written
                || significant(&format!("{value:e}")) == written
        };
        (if is_whole {
            value.abs() < 2f64.powi(53)
        } else {
            comes_back()
        })
        .then_some(value)
    }
}

/// A date, in each order that its spelling allows, with an optional time.
pub struct Moment {
    pub day_first: Option<i32>,
    pub month_first: Option<i32>,
    pub time: Option<TimeOfDay>,
    /// Whether the year has two digits, so that it could as well be the day, or this no date at all.
    pub has_short_year: bool,
}

/// The year, and whether it had only two digits. Those stand for 1969 to 2068, as in POSIX.
fn last_year(text: &mut &str, separator: char) -> Option<(u32, bool)> {
    *text = text.strip_prefix(separator)?;
    let (length, year) = (text.len(), digits(text, 2, 4)?);
    match length - text.len() {
        2 => Some((year + if year < 69 { 2000 } else { 1900 }, true)),
        4 => Some((year, false)),
        _ => None,
    }
}

fn month_name(text: &mut &str) -> Option<u32> {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    let (word, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_alphabetic).count());
    let month = MONTHS.iter().position(|name| {
        word.len() >= 3
            && name
                .get(..word.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(word))
    })?;
    *text = rest.strip_prefix('.').unwrap_or(rest);
    Some(month as u32 + 1)
}

impl Moment {
    pub fn parse(mut text: &str) -> Option<Self> {
        let days = |year: u32, month: u32, day: u32| {
            NaiveDate::from_ymd_opt(year as i32, month, day).map(date_to_days)
        };
        let (length, text) = (text.len(), &mut text);
        let unordered = |date: Option<i32>| (date, date);
        let mut has_short_year = false;
        let (day_first, month_first) = if let Some(month) = month_name(text) {
            let day = mark(text, " ").and_then(|_| digits(text, 1, 2))?;
            *text = text.strip_prefix(',').unwrap_or(text).strip_prefix(' ')?;
            unordered(days(digits(text, 4, 4)?, month, day))
        } else {
            let first = digits(text, 1, 4)?;
            let (width, separator) = (length - text.len(), mark(text, "-/. ")?);
            match (width, month_name(text)) {
                (1 | 2, Some(month)) => {
                    let (year, is_short) = last_year(text, separator)?;
                    has_short_year = is_short;
                    unordered(days(year, month, first))
                }
                _ if separator == ' ' => return None,
                (4, None) => {
                    let month = digits(text, 1, 2)?;
                    *text = text.strip_prefix(separator)?;
                    unordered(days(first, month, digits(text, 1, 2)?))
                }
                (1 | 2, None) => {
                    let (second, (year, is_short)) =
                        (digits(text, 1, 2)?, last_year(text, separator)?);
                    // 1.2.10 is a version.
                    if is_short && width == 1 && separator == '.' {
                        return None;
                    }
                    has_short_year = is_short;
                    // No convention puts the month first with dots.
                    (
                        days(year, second, first),
                        days(year, first, second).filter(|_| separator != '.'),
                    )
                }
                _ => return None,
            }
        };
        day_first.or(month_first)?;
        let time = if text.is_empty() {
            None
        } else {
            Some(parse_time(text.strip_prefix(',').unwrap_or(text))?)
        };
        Some(Self {
            day_first,
            month_first,
            time,
            has_short_year,
        })
    }

    pub fn days(&self, order: DateOrder) -> Option<i32> {
        if order == DateOrder::DayFirst {
            self.day_first
        } else {
            self.month_first
        }
    }
}
