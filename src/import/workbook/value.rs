//! Spells a cell's value as a field of text.

use std::ops::Range;

use calamine::{CellErrorType, DataRef, ExcelDateTime};
use chrono::{Datelike, NaiveDate, TimeDelta};

use super::book::SheetCell;

const MILLIS_PER_SECOND: i64 = 1000;
const MILLIS_PER_MINUTE: i64 = 60 * MILLIS_PER_SECOND;
const MILLIS_PER_HOUR: i64 = 60 * MILLIS_PER_MINUTE;
const MILLIS_PER_DAY: i64 = 24 * MILLIS_PER_HOUR;
/// The number of 29 February 1900, a day that only Excel has.
const FALSE_LEAP_DAY: i64 = 60;
/// More days than lie between any two dates of the years 1 to 9999.
const MAX_SERIAL: f64 = 4e6;
/// The magnitudes that are spelled without an exponent.
const PLAIN_NUMBERS: Range<f64> = 1e-9..1e21;

/// The day from which a workbook counts its dates.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DateSystem {
    From1900,
    From1904,
}

/// A reason to tell the user how a cell was read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Oddity {
    ErrorValue,
    EarlyDate,
    /// A number that has a date's format, and is beyond all dates.
    NoDate,
}

/// Appends the cell's value to `field`.
pub fn spell(cell: &SheetCell<'_>, dates: DateSystem, field: &mut String) -> Option<Oddity> {
    match &cell.value {
        DataRef::Empty | DataRef::Error(CellErrorType::NA) => {}
        DataRef::String(text) => push_text(text, field),
        DataRef::SharedString(text) => push_text(text, field),
        DataRef::Bool(value) => field.push_str(&value.to_string()),
        DataRef::Int(number) => field.push_str(&number.to_string()),
        DataRef::Float(number) => {
            let digits = number_text(*number);
            match cell
                .number_format
                .and_then(|code| zero_padded(&digits, code))
            {
                Some(code) => push_text(&code, field),
                None => field.push_str(&digits),
            }
        }
        DataRef::DateTime(serial) => return push_serial(serial, cell.number_format, dates, field),
        DataRef::DateTimeIso(text) => push_word(text.replace('T', " ").trim(), field),
        DataRef::DurationIso(text) => match iso_duration_millis(text) {
            Some(millis) => field.push_str(&clock_text(millis)),
            None => push_text(text, field),
        },
        DataRef::Error(error) => {
            push_word(&error.to_string(), field);
            return Some(Oddity::ErrorValue);
        }
    }
    None
}

fn push_text(text: &str, field: &mut String) {
    field.push('"');
    field.push_str(&text.replace('"', "\"\""));
    field.push('"');
}

/// Appends a value that the workbook spells itself. It is quoted only if it has to be.
fn push_word(word: &str, field: &mut String) {
    if word.contains([',', '"', '\n', '\r']) {
        push_text(word, field);
    } else {
        field.push_str(word);
    }
}

/// The fewest digits that give the same double. Excel shows at most 15, but rounding to those would
/// change a value that a program wrote.
fn number_text(number: f64) -> String {
    if number == 0.0 {
        "0".to_owned()
    } else if PLAIN_NUMBERS.contains(&number.abs()) {
        number.to_string()
    } else {
        format!("{number:e}")
    }
}

/// A whole number as a format such as `00000` or `000-00-0000` shows it, which makes it a code.
fn zero_padded(digits: &str, format: &str) -> Option<String> {
    let is_pattern = format.chars().all(|part| "0- \\\"".contains(part));
    if !is_pattern
        || format.matches('0').count() < 2
        || !digits.bytes().all(|byte| byte.is_ascii_digit())
    {
        return None;
    }
    let mut digits = digits.chars().rev();
    let mut reversed = Vec::new();
    for part in format.chars().rev() {
        match part {
            '0' => reversed.push(digits.next().unwrap_or('0')),
            '-' | ' ' => reversed.push(part),
            _ => {}
        }
    }
    reversed.extend(digits);
    let code: String = reversed.into_iter().rev().collect();
    Some(code.trim().to_owned())
}

/// Appends a date, a time or a duration, all of which are stored as a number of days.
fn push_serial(
    serial: &ExcelDateTime,
    format: Option<&str>,
    dates: DateSystem,
    field: &mut String,
) -> Option<Oddity> {
    let value = serial.as_f64();
    if !(-MAX_SERIAL..MAX_SERIAL).contains(&value) {
        field.push_str(&number_text(value));
        return Some(Oddity::NoDate);
    }
    // A double holds a date's time to about a microsecond, and Excel shows milliseconds.
    let millis = (value * MILLIS_PER_DAY as f64).round() as i64;
    let day = millis.div_euclid(MILLIS_PER_DAY);
    let letters = format.map(format_letters).unwrap_or_default();
    let shows_date = letters.contains(['y', 'd']);
    let shows_time = letters.contains(['h', 's']);
    let is_clock = match day {
        // Times that were added up or subtracted.
        ..FALSE_LEAP_DAY if shows_time && !shows_date => true,
        0 => dates == DateSystem::From1900 || !shows_date,
        _ => false,
    };
    if serial.is_duration() || is_clock {
        field.push_str(&clock_text(millis));
        return None;
    }
    let Some(date) = date_text(day, dates) else {
        field.push_str(&number_text(value));
        return Some(Oddity::NoDate);
    };
    field.push_str(&date);
    let time = millis.rem_euclid(MILLIS_PER_DAY);
    if time != 0 || shows_time {
        field.push(' ');
        field.push_str(&clock_text(time));
    }
    (dates == DateSystem::From1900 && day <= FALSE_LEAP_DAY).then_some(Oddity::EarlyDate)
}

fn date_text(day: i64, dates: DateSystem) -> Option<String> {
    let epoch = match (dates, day) {
        (DateSystem::From1904, _) => NaiveDate::from_ymd_opt(1904, 1, 1),
        (_, FALSE_LEAP_DAY) => return Some("1900-02-29".to_owned()),
        (_, 1..FALSE_LEAP_DAY) => NaiveDate::from_ymd_opt(1899, 12, 31),
        // Excel has no negative dates. The programs that do count back from here.
        _ => NaiveDate::from_ymd_opt(1899, 12, 30),
    };
    let date = epoch?.checked_add_signed(TimeDelta::try_days(day)?)?;
    (1..=9999).contains(&date.year()).then(|| date.to_string())
}

/// A time of day, or a duration, whose hours go past 24.
fn clock_text(millis: i64) -> String {
    let sign = if millis < 0 { "-" } else { "" };
    let millis = millis.saturating_abs();
    let hours = millis / MILLIS_PER_HOUR;
    let minutes = millis % MILLIS_PER_HOUR / MILLIS_PER_MINUTE;
    let seconds = millis % MILLIS_PER_MINUTE / MILLIS_PER_SECOND;
    let whole = format!("{sign}{hours:02}:{minutes:02}:{seconds:02}");
    match millis % MILLIS_PER_SECOND {
        0 => whole,
        fraction => format!("{whole}.{fraction:03}"),
    }
}

/// A number format in lower case, without its literal text and its parts in brackets.
fn format_letters(format: &str) -> String {
    let mut letters = String::new();
    let mut parts = format.chars();
    while let Some(part) = parts.next() {
        match part {
            '"' => _ = parts.find(|end| *end == '"'),
            '[' => _ = parts.find(|end| *end == ']'),
            '\\' | '_' | '*' => _ = parts.next(),
            _ => letters.push(part.to_ascii_lowercase()),
        }
    }
    letters
}

/// A duration such as `PT25H30M00S`, which is how ods stores times too.
fn iso_duration_millis(text: &str) -> Option<i64> {
    let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
    let (days, time) = text
        .trim_start_matches('-')
        .strip_prefix('P')?
        .split_once('T')?;
    let mut millis = 0.0;
    if !days.is_empty() {
        millis = days.strip_suffix('D')?.parse::<f64>().ok()? * MILLIS_PER_DAY as f64;
    }
    let mut rest = time;
    let units = [
        ('H', MILLIS_PER_HOUR),
        ('M', MILLIS_PER_MINUTE),
        ('S', MILLIS_PER_SECOND),
    ];
    for (letter, unit) in units {
        if let Some((count, after)) = rest.split_once(letter) {
            millis += count.parse::<f64>().ok()? * unit as f64;
            rest = after;
        }
    }
    rest.is_empty().then_some((sign * millis).round() as i64)
}
