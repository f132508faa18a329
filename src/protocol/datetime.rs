//! Dates and timestamps: days and microseconds since the epoch, and the ISO 8601 forms that Spark
//! accepts.
//!
//! A `take_` function consumes the start of its text, so that a parser reads as a sequence of them.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime};

use crate::error::{Result, err};

pub const MICROS_PER_MILLI: i64 = 1_000;
pub const MICROS_PER_SECOND: i64 = 1_000_000;
pub const MICROS_PER_DAY: i64 = 86_400_000_000;
/// 1582-10-15. Some writers number earlier days by the Julian calendar.
pub const FIRST_GREGORIAN_DAY: i64 = -141_427;
/// From Monday on.
pub const DAY_NAMES: [&str; 7] = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
];
/// 1970-01-01, as chrono counts days.
const EPOCH_DAYS_FROM_CE: i32 = 719_163;

/// The digits of a second that a timestamp keeps.
const MICROSECOND_DIGITS: usize = 6;
/// The digits that may follow those, and are dropped.
const MAX_DROPPED_DIGITS: usize = 9;
/// Java's limit on an offset from UTC.
const MAX_OFFSET_HOURS: u32 = 18;

/// A date as an Arrow `Date32`.
pub fn date_to_days(date: NaiveDate) -> i32 {
    date.num_days_from_ce() - EPOCH_DAYS_FROM_CE
}

/// The date of an Arrow `Date32`.
pub fn days_to_date(days: i32) -> Result<NaiveDate> {
    let date = days
        .checked_add(EPOCH_DAYS_FROM_CE)
        .and_then(NaiveDate::from_num_days_from_ce_opt);
    date.ok_or_else(|| err!(InvalidInput, "day {days} is outside the calendar"))
}

/// The date and time, in UTC, of a timestamp.
pub fn micros_to_time(micros: i64) -> Result<NaiveDateTime> {
    let time = DateTime::from_timestamp_micros(micros).map(|time| time.naive_utc());
    time.ok_or_else(|| {
        err!(
            InvalidInput,
            "the timestamp {micros} is outside the calendar"
        )
    })
}

/// Takes up to `max_count` leading digits, and returns their value if there were at least
/// `min_count`.
pub fn take_digits(text: &mut &str, min_count: usize, max_count: usize) -> Option<u32> {
    let count = text
        .bytes()
        .take(max_count)
        .take_while(u8::is_ascii_digit)
        .count();
    let (number, rest) = text.split_at(count);
    *text = rest;
    if count < min_count {
        return None;
    }
    Some(
        number
            .bytes()
            .fold(0, |value, digit| value * 10 + u32::from(digit - b'0')),
    )
}

/// Takes one leading character if it is among `choices`.
pub fn take_one_of(text: &mut &str, choices: &str) -> Option<char> {
    let found = text.chars().next().filter(|c| choices.contains(*c))?;
    *text = &text[found.len_utf8()..];
    Some(found)
}

/// Takes `[+-]YYYY-M-D`, and returns days since the epoch.
fn take_date(text: &mut &str) -> Option<i32> {
    let sign = if take_one_of(text, "+-") == Some('-') {
        -1
    } else {
        1
    };
    let year = take_digits(text, 4, 6)? as i32 * sign;
    take_one_of(text, "-")?;
    let month = take_digits(text, 1, 2)?;
    take_one_of(text, "-")?;
    let day = take_digits(text, 1, 2)?;
    NaiveDate::from_ymd_opt(year, month, day).map(date_to_days)
}

/// A time of day with an optional offset from UTC.
#[derive(Debug, Clone, Copy, Default)]
pub struct TimeOfDay {
    /// Since midnight.
    pub micros: i64,
    /// East of UTC, in microseconds.
    pub offset: Option<i64>,
    /// Whether digits finer than a microsecond were dropped.
    pub truncated: bool,
}

/// Parses what follows a date: nothing, or `T` or a space and `HH:MM[:SS[.f]][ AM][offset]`.
pub fn parse_time(mut text: &str) -> Option<TimeOfDay> {
    if text.is_empty() {
        return Some(TimeOfDay::default());
    }
    let text = &mut text;
    take_one_of(text, "T ")?;
    let hour = take_digits(text, 1, 2)?;
    take_one_of(text, ":")?;
    let minute = take_digits(text, 1, 2)?;
    let second = if take_one_of(text, ":").is_some() {
        take_digits(text, 1, 2)?
    } else {
        0
    };
    let mut fraction_micros = 0;
    let mut truncated = false;
    if take_one_of(text, ".,").is_some() {
        fraction_micros = take_fraction_micros(text)?;
        truncated = take_digits(text, 0, MAX_DROPPED_DIGITS)? > 0;
    }
    *text = text.trim_start();
    let hour = take_am_pm(text, hour)?;
    let offset = if text.is_empty() {
        None
    } else {
        Some(parse_offset(text)?)
    };
    if hour >= 24 || minute >= 60 || second >= 60 {
        return None;
    }
    let micros = clock_micros(hour, minute, second) + i64::from(fraction_micros);
    Some(TimeOfDay {
        micros,
        offset,
        truncated,
    })
}

/// Takes the first six digits of a fraction of a second, or as many as there are.
pub fn take_fraction_micros(text: &mut &str) -> Option<u32> {
    let len_before = text.len();
    let fraction = take_digits(text, 1, MICROSECOND_DIGITS)?;
    let missing_digits = MICROSECOND_DIGITS - (len_before - text.len());
    Some(fraction * 10u32.pow(missing_digits as u32))
}

/// Takes `AM` or `PM` if one comes next, and returns `hour` on the 24-hour clock.
fn take_am_pm(text: &mut &str, hour: u32) -> Option<u32> {
    let first_hour = match text.get(..2) {
        Some(word) if word.eq_ignore_ascii_case("am") => 0,
        Some(word) if word.eq_ignore_ascii_case("pm") => 12,
        _ => return Some(hour),
    };
    *text = text[2..].trim_start();
    (1..=12).contains(&hour).then_some(first_hour + hour % 12)
}

/// Parses a name for UTC or `+H[:MM[:SS]]`, as microseconds east of UTC.
pub(super) fn parse_offset(mut text: &str) -> Option<i64> {
    if matches!(text, "Z" | "z" | "UTC" | "GMT") {
        return Some(0);
    }
    let text = &mut text;
    let sign = if take_one_of(text, "+-")? == '-' {
        -1
    } else {
        1
    };
    let hours = take_digits(text, 1, 2)?;
    take_one_of(text, ":");
    let minutes = if text.is_empty() {
        0
    } else {
        take_digits(text, 2, 2)?
    };
    let seconds = if take_one_of(text, ":").is_some() {
        take_digits(text, 2, 2)?
    } else {
        0
    };
    if hours > MAX_OFFSET_HOURS || minutes >= 60 || seconds >= 60 || !text.is_empty() {
        return None;
    }
    Some(sign * clock_micros(hours, minutes, seconds))
}

fn clock_micros(hours: u32, minutes: u32, seconds: u32) -> i64 {
    i64::from((hours * 60 + minutes) * 60 + seconds) * MICROS_PER_SECOND
}

/// Days since the epoch, and the time that follows the date: midnight if none does.
pub fn parse_date_and_time(mut text: &str) -> Option<(i32, TimeOfDay)> {
    let days = take_date(&mut text)?;
    Some((days, parse_time(text)?))
}

/// Days since the epoch. A time after the date must be valid, and is ignored.
pub fn parse_date(text: &str) -> Option<i32> {
    parse_date_and_time(text).map(|(days, _)| days)
}

/// Microseconds since the epoch on the wall clock: an offset in the text is ignored.
pub fn parse_timestamp_ntz(text: &str) -> Option<i64> {
    let (days, time) = parse_date_and_time(text)?;
    epoch_micros(days, time.micros)
}

pub(super) fn epoch_micros(days: i32, micros: i64) -> Option<i64> {
    i64::from(days)
        .checked_mul(MICROS_PER_DAY)?
        .checked_add(micros)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_agree_with_rfc_3339() {
        for (text, rfc_3339) in [
            ("2024-2-29", "2024-02-29T00:00:00Z"),
            ("0001-01-01 0:0", "0001-01-01T00:00:00Z"),
            ("1969-12-31T23:59:59,25 UTC", "1969-12-31T23:59:59.25Z"),
            ("2024-03-01 12:30 AM", "2024-03-01T00:30:00Z"),
            ("2024-03-01 12:30pm -8", "2024-03-01T12:30:00-08:00"),
            ("2024-03-01T01:02:03+0530", "2024-03-01T01:02:03+05:30"),
            (
                "9999-12-31 23:59:59.999999999",
                "9999-12-31T23:59:59.999999Z",
            ),
        ] {
            let expected = DateTime::parse_from_rfc3339(rfc_3339).unwrap();
            let offset = parse_date_and_time(text).unwrap().1.offset.unwrap_or(0);
            let seconds_east = expected.offset().local_minus_utc();
            assert_eq!(offset, i64::from(seconds_east) * MICROS_PER_SECOND);
            let wall_clock = expected.naive_local().and_utc().timestamp_micros();
            assert_eq!(parse_timestamp_ntz(text), Some(wall_clock));
        }
    }

    #[test]
    fn impossible_dates_and_times_are_refused() {
        for date in ["2023-02-29", "24-01-01", "2024-01", "2024-01-01x"] {
            assert_eq!(parse_date(date), None, "{date}");
        }
        for time in [
            "T",
            "T24:00",
            "T1:60",
            "T1:00:60",
            "T1:00:00.",
            "T13:00 PM",
            "T1:00+19",
            "T1:00+01:60",
            "T1:00Zz",
        ] {
            assert!(parse_time(time).is_none(), "{time}");
        }
    }

    #[test]
    fn only_dropped_digits_other_than_zero_truncate() {
        assert!(parse_time("T0:0:0.1234567").unwrap().truncated);
        assert!(!parse_time("T0:0:0.123456000").unwrap().truncated);
    }
}
