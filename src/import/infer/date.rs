//! Dates as people write them: `2024-03-25`, `25.03.2024`, `3/25/24`, `25 Mar 2024` or
//! `March 25, 2024`.

use std::ops::RangeInclusive;

use chrono::NaiveDate;

use crate::import::options::DateOrder;
use crate::protocol::datetime::{
    MICROS_PER_SECOND, TimeOfDay, date_to_days, parse_time, take_digits, take_one_of,
};

/// Two-digit years stand for 1969 to 2068, as in POSIX.
const CENTURY_PIVOT: u32 = 69;
/// Other years are more often a part of a code, but for those that stand for "always".
const USUAL_YEARS: RangeInclusive<u32> = 1500..=2200;
const SENTINEL_YEARS: [u32; 2] = [1, 9999];
/// No time zone is further west.
const MIN_OFFSET_MICROS: i64 = -12 * 3600 * MICROS_PER_SECOND;
const MIN_MONTH_NAME_LENGTH: usize = 3;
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

/// How sure a text's spelling makes it that it is a date.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DateSpelling {
    Usual,
    /// Such as `2024.03.01` or `1234-05-06`: a date, unless the user says otherwise.
    Unusual,
    /// Such as `2024.3.1`, `1234-5-6` or `2024-03-01 09:00-11:00`: as likely a version, a code or
    /// a span of time.
    CodeLike,
}

/// A date, as days since 1970 in each order that its text allows, with an optional time.
pub struct ParsedDate {
    day_first: Option<i32>,
    month_first: Option<i32>,
    pub time: Option<TimeOfDay>,
    /// Whether the year has two digits, so that it could as well be the day, or this no date at
    /// all.
    pub has_short_year: bool,
    pub spelling: DateSpelling,
}

impl ParsedDate {
    pub fn parse(mut text: &str) -> Option<Self> {
        let mut date = match take_month_name(&mut text) {
            Some(month) => take_day_and_year(&mut text, month)?,
            None if text.starts_with(['+', '-']) => take_expanded_date(&mut text)?,
            None => take_date_from_number(&mut text)?,
        };
        if date.day_first.is_none() && date.month_first.is_none() {
            return None;
        }
        if !text.is_empty() {
            let time = parse_time(text.strip_prefix(',').unwrap_or(text))?;
            if may_be_time_span(text, time) {
                if time.offset < Some(MIN_OFFSET_MICROS) {
                    return None;
                }
                date.spelling = DateSpelling::CodeLike;
            }
            date.time = Some(time);
        }
        Some(date)
    }

    /// Days since 1970, if the text is a date in this order.
    pub fn days(&self, order: DateOrder) -> Option<i32> {
        match order {
            DateOrder::DayFirst => self.day_first,
            DateOrder::MonthFirst => self.month_first,
        }
    }

    /// Whether the two orders give two different dates.
    pub fn is_ambiguous(&self) -> bool {
        self.day_first.is_some() && self.month_first.is_some() && self.day_first != self.month_first
    }

    /// A date whose text shows which part is the month.
    fn in_any_order(year: WrittenYear, month: u32, day: u32) -> Self {
        let days = year.days(month, day);
        Self {
            day_first: days,
            month_first: days,
            time: None,
            has_short_year: year.is_short,
            spelling: DateSpelling::Usual,
        }
    }
}

/// Whether a number is from 20000 to 59999, which a spreadsheet's days are from 1954 to 2064.
pub fn may_be_serial_date(number: &str) -> bool {
    match number.as_bytes().split_first_chunk::<5>() {
        Some((days, [] | [b'.' | b',', ..])) => {
            matches!(days[0], b'2'..=b'5') && days.iter().all(u8::is_ascii_digit)
        }
        _ => false,
    }
}

/// Whether what was taken for an offset may be the end of a span, as in ` 09:00-11:00`. Programs
/// that write offsets write a `T` or the seconds too, and give an offset no seconds.
fn may_be_time_span(text: &str, time: TimeOfDay) -> bool {
    if time.offset.is_none_or(|offset| offset >= 0) {
        return false;
    }
    let colons = |part: &str| part.matches(':').count();
    text.split_once('-').is_some_and(|(start, end)| {
        let is_bare = colons(start) == 1 && !start.starts_with('T');
        is_bare || colons(end) == 2 || time.offset < Some(MIN_OFFSET_MICROS)
    })
}

#[derive(Clone, Copy)]
struct WrittenYear {
    number: u32,
    /// Whether it was written with two digits.
    is_short: bool,
}

impl WrittenYear {
    fn full(number: u32) -> Self {
        Self {
            number,
            is_short: false,
        }
    }

    fn is_usual(self) -> bool {
        USUAL_YEARS.contains(&self.number) || SENTINEL_YEARS.contains(&self.number)
    }

    fn days(self, month: u32, day: u32) -> Option<i32> {
        NaiveDate::from_ymd_opt(self.number as i32, month, day).map(date_to_days)
    }
}

/// Takes the ` 25, 2024` of `March 25, 2024`.
fn take_day_and_year(text: &mut &str, month: u32) -> Option<ParsedDate> {
    *text = text.strip_prefix(' ')?;
    let day = take_digits(text, 1, 2)?;
    *text = text.strip_prefix(',').unwrap_or(text).strip_prefix(' ')?;
    let year = WrittenYear::full(take_digits(text, 4, 4)?);
    Some(ParsedDate::in_any_order(year, month, day))
}

/// Takes a date such as `+10000-01-01`, which is how ISO 8601 and we print years beyond 0 to 9999.
fn take_expanded_date(text: &mut &str) -> Option<ParsedDate> {
    // The calendar repeats, which takes years past chrono's range.
    const CYCLE_YEARS: i64 = 400;
    const CYCLE_DAYS: i64 = 146_097;
    let sign = if take_one_of(text, "+-")? == '-' {
        -1
    } else {
        1
    };
    let year = sign * i64::from(take_digits(text, 4, 7)?);
    take_one_of(text, "-")?;
    let month = take_digits(text, 2, 2)?;
    take_one_of(text, "-")?;
    let day = take_digits(text, 2, 2)?;
    let in_cycle = WrittenYear::full(year.rem_euclid(CYCLE_YEARS) as u32).days(month, day)?;
    let days = i32::try_from(year.div_euclid(CYCLE_YEARS) * CYCLE_DAYS + i64::from(in_cycle));
    Some(ParsedDate {
        day_first: days.ok(),
        month_first: days.ok(),
        time: None,
        has_short_year: false,
        spelling: DateSpelling::Unusual,
    })
}

/// Takes a date that starts with a number.
fn take_date_from_number(text: &mut &str) -> Option<ParsedDate> {
    let length = text.len();
    let first = take_digits(text, 1, 4)?;
    let first_digits = length - text.len();
    let separator = take_one_of(text, "-/. ")?;
    match (first_digits, take_month_name(text)) {
        // 25 Mar 2024
        (1 | 2, Some(month)) => {
            let year = take_final_year(text, separator)?;
            Some(ParsedDate::in_any_order(year, month, first))
        }
        _ if separator == ' ' => None,
        // 2024-03-25
        (4, None) => {
            let month = take_digits(text, 1, 2)?;
            *text = text.strip_prefix(separator)?;
            let day = take_digits(text, 1, 2)?;
            let year = WrittenYear::full(first);
            let is_padded = length - text.len() == "2024-03-25".len();
            let spelling = match (separator, year.is_usual(), is_padded) {
                ('-' | '/', true, _) => DateSpelling::Usual,
                ('-', false, true) | ('.', true, true) => DateSpelling::Unusual,
                _ => DateSpelling::CodeLike,
            };
            Some(ParsedDate {
                spelling,
                ..ParsedDate::in_any_order(year, month, day)
            })
        }
        // 03/04/2024
        (1 | 2, None) => {
            let second = take_digits(text, 1, 2)?;
            let year = take_final_year(text, separator)?;
            let is_dotted = separator == '.';
            // 1.2.10 is a version number.
            if is_dotted && year.is_short && first_digits == 1 {
                return None;
            }
            // No convention puts the month first with dots.
            let month_first = if is_dotted {
                None
            } else {
                year.days(first, second)
            };
            Some(ParsedDate {
                day_first: year.days(second, first),
                month_first,
                time: None,
                has_short_year: year.is_short,
                spelling: if year.is_usual() {
                    DateSpelling::Usual
                } else {
                    DateSpelling::CodeLike
                },
            })
        }
        _ => None,
    }
}

/// Takes `separator` and a year of two or four digits.
fn take_final_year(text: &mut &str, separator: char) -> Option<WrittenYear> {
    *text = text.strip_prefix(separator)?;
    let length = text.len();
    let year = take_digits(text, 2, 4)?;
    match length - text.len() {
        2 => {
            let century = if year < CENTURY_PIVOT { 2000 } else { 1900 };
            Some(WrittenYear {
                number: century + year,
                is_short: true,
            })
        }
        4 => Some(WrittenYear::full(year)),
        _ => None,
    }
}

/// Takes an English month's name or its abbreviation, and gives its number from 1.
fn take_month_name(text: &mut &str) -> Option<u32> {
    let length = text.bytes().take_while(u8::is_ascii_alphabetic).count();
    if length < MIN_MONTH_NAME_LENGTH {
        return None;
    }
    let (word, rest) = text.split_at(length);
    let index = MONTHS.iter().position(|name| {
        name.get(..length)
            .is_some_and(|start| start.eq_ignore_ascii_case(word))
    })?;
    *text = rest.strip_prefix('.').unwrap_or(rest);
    Some(index as u32 + 1)
}
