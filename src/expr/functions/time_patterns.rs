//! Java's time patterns, such as `yyyy-MM-dd`, which Spark formats and parses with, translated for
//! chrono.

use chrono::format::{Parsed, StrftimeItems};

use super::call::PatternCache;
use crate::error::{Result, bail, err};
use crate::protocol::datetime::MICROS_PER_SECOND;
use crate::protocol::time_zone::TimeZone;

/// The year of a time whose pattern has none.
const DEFAULT_YEAR: i64 = 1970;
/// A two-digit year is one from 2000 to 2099.
const DEFAULT_CENTURY: i64 = 20;
const MIN_FOUR_DIGIT_YEAR: i32 = 1000;
const LEAP_SECOND: u32 = 60;

/// What a pattern is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PatternUse {
    Parse,
    /// For the times that are this far east of UTC.
    Format {
        offset_seconds: i32,
    },
}

/// A Java time pattern as a strftime one.
pub(super) fn to_strftime(pattern: &str, usage: PatternUse) -> Result<String> {
    let mut strftime = String::new();
    let quote_count = pattern.matches('\'').count();
    // Splitting at the quotes gives unquoted and quoted pieces in turn.
    for (index, piece) in pattern.split('\'').enumerate() {
        let is_quoted = index % 2 == 1;
        let is_between_quotes = (1..quote_count).contains(&index);
        if piece.is_empty() && (is_quoted || is_between_quotes) {
            // A doubled quote stands for one, both inside and outside quoted text.
            strftime.push('\'');
        } else if is_quoted {
            strftime += &escape_percent(piece);
        } else {
            push_fields(&mut strftime, piece, usage)?;
        }
    }
    if usage == PatternUse::Parse {
        // Spark reads a fraction that is shorter than its pattern.
        strftime = strftime.replace(".%3f", "%.f").replace(".%6f", "%.f");
    }
    Ok(strftime)
}

/// Translates an unquoted piece of a pattern, in which each run of one letter is a field.
fn push_fields(strftime: &mut String, piece: &str, usage: PatternUse) -> Result<()> {
    let chars: Vec<_> = piece.chars().collect();
    for run in chars.chunk_by(|a, b| a == b) {
        let run: String = run.iter().collect();
        if let Some(field) = strftime_field(&run) {
            strftime.push_str(field);
        } else if let Some(field) = offset_field(&run, usage) {
            strftime.push_str(&field);
        } else if run.starts_with(char::is_alphabetic) {
            bail!(Unsupported, "the time pattern '{run}' is not supported");
        } else {
            strftime.push_str(&escape_percent(&run));
        }
    }
    Ok(())
}

fn strftime_field(java_field: &str) -> Option<&'static str> {
    Some(match java_field {
        "y" | "yyyy" => "%Y",
        "yy" => "%y",
        "M" => "%-m",
        "MM" => "%m",
        "MMM" => "%b",
        "MMMM" => "%B",
        "d" => "%-d",
        "dd" => "%d",
        "D" => "%-j",
        "DDD" => "%j",
        "E" | "EE" | "EEE" => "%a",
        "EEEE" => "%A",
        "H" => "%-H",
        "HH" => "%H",
        "h" => "%-I",
        "hh" => "%I",
        "m" => "%-M",
        "mm" => "%M",
        "s" => "%-S",
        "ss" => "%S",
        "SSS" => "%3f",
        "SSSSSS" => "%6f",
        "a" => "%p",
        _ => return None,
    })
}

/// chrono prints offsets otherwise than Java, so for formatting this is the offset itself.
fn offset_field(java_field: &str, usage: PatternUse) -> Option<String> {
    if !matches!(java_field, "X" | "XX" | "XXX" | "xx" | "xxx" | "Z") {
        return None;
    }
    let PatternUse::Format { offset_seconds } = usage else {
        return Some("%#z".into());
    };
    let sign = if offset_seconds < 0 { '-' } else { '+' };
    let hours = offset_seconds.abs() / 3600;
    let minutes = offset_seconds.abs() / 60 % 60;
    Some(match java_field {
        "X" | "XX" | "XXX" if offset_seconds == 0 => "Z".into(),
        "X" if minutes == 0 => format!("{sign}{hours:02}"),
        "XXX" | "xxx" => format!("{sign}{hours:02}:{minutes:02}"),
        _ => format!("{sign}{hours:02}{minutes:02}"),
    })
}

fn escape_percent(literal: &str) -> String {
    literal.replace('%', "%%")
}

/// Parses `text` by a Java pattern, as microseconds since 1970. Without an offset it is in `zone`.
pub(super) fn parse_time(
    text: &str,
    pattern: &str,
    zone: TimeZone,
    cache: &mut PatternCache<String>,
) -> Result<i64> {
    let strftime = cache.get(pattern, |java| to_strftime(java, PatternUse::Parse))?;
    try_parse_time(text, pattern, strftime, zone).ok_or_else(|| {
        err!(
            InvalidInput,
            "'{text:.80}' does not match the pattern '{pattern}'"
        )
    })
}

fn try_parse_time(text: &str, pattern: &str, strftime: &str, zone: TimeZone) -> Option<i64> {
    let mut parsed = Parsed::new();
    chrono::format::parse(&mut parsed, text, StrftimeItems::new(strftime)).ok()?;

    // Unlike Spark, chrono takes a leap second, and `24` for the year 0024.
    if parsed.second() == Some(LEAP_SECOND) {
        return None;
    }
    if let Some(year) = parsed.year()
        && year < MIN_FOUR_DIGIT_YEAR
        && pattern.contains("yyyy")
        && !text.contains(&format!("{year:04}"))
    {
        return None;
    }

    fill_missing_fields(&mut parsed)?;
    let time = parsed.to_naive_datetime_with_offset(0).ok()?;
    let wall_clock = time.and_utc().timestamp_micros();
    match parsed.offset() {
        Some(seconds) => wall_clock.checked_sub(i64::from(seconds) * MICROS_PER_SECOND),
        None => zone.to_instant(wall_clock),
    }
}

/// The fields that the pattern lacks are those of 1970-01-01 00:00.
fn fill_missing_fields(parsed: &mut Parsed) -> Option<()> {
    match (parsed.year(), parsed.year_mod_100()) {
        (None, Some(_)) => parsed.set_year_div_100(DEFAULT_CENTURY).ok()?,
        (None, None) => parsed.set_year(DEFAULT_YEAR).ok()?,
        (Some(_), _) => {}
    }
    // Each of these fails, harmlessly, where the text gave the field.
    if parsed.ordinal().is_none() {
        let _ = parsed.set_month(1);
        let _ = parsed.set_day(1);
    }
    // Midnight is 12 AM.
    let is_pm = false;
    let _ = parsed.set_ampm(is_pm);
    let _ = parsed.set_hour12(12);
    let _ = parsed.set_minute(0);
    Some(())
}
