//! Dates as people write them: `2024-03-25`, `25.03.2024`, `3/25/24`, `25 Mar 2024` or
//! `March 25, 2024`.

use chrono::NaiveDate;

use crate::import::options::DateOrder;
use crate::protocol::datetime::{TimeOfDay, date_to_days, parse_time, take_digits, take_one_of};

/// Two-digit years stand for 1969 to 2068, as in POSIX.
const CENTURY_PIVOT: u32 = 69;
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

/// A date, as days since 1970 in each order that its text allows, with an optional time.
pub struct ParsedDate {
    day_first: Option<i32>,
    month_first: Option<i32>,
    pub time: Option<TimeOfDay>,
    /// Whether the year has two digits, so that it could as well be the day, or this no date at
    /// all.
    pub has_short_year: bool,
}

impl ParsedDate {
    pub fn parse(mut text: &str) -> Option<Self> {
        let mut date = match take_month_name(&mut text) {
            Some(month) => take_day_and_year(&mut text, month)?,
            None => take_date_from_number(&mut text)?,
        };
        if date.day_first.is_none() && date.month_first.is_none() {
            return None;
        }
        if !text.is_empty() {
            date.time = Some(parse_time(text.strip_prefix(',').unwrap_or(text))?);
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
        }
    }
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
            Some(ParsedDate::in_any_order(
                WrittenYear::full(first),
                month,
                day,
            ))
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
