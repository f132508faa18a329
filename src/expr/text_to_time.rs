//! SQL's casts of text to dates and timestamps. They take more than the parsers for files do: a
//! year alone, a time without a date, or the name of a zone.

use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, StringArray, TimestampMicrosecondArray};
use chrono::{NaiveDate, NaiveTime, Utc};

use crate::protocol::datetime::{
    MICROS_PER_DAY, date_to_days, micros_to_time, take_digits, take_fraction_micros, take_one_of,
};
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::TimeZone;

const MAX_DATE_YEAR_DIGITS: usize = 7;
const MAX_TIMESTAMP_YEAR_DIGITS: usize = 6;

/// Texts as a date or timestamp type, with NULL for each that spells none.
pub(super) fn parse_or_null(texts: &StringArray, to: &DataType, zone: TimeZone) -> ArrayRef {
    let texts = texts.iter().map(|text| text.map(trim));
    if *to == DataType::Date {
        return Arc::new(Date32Array::from_iter(texts.map(|text| parse_date(text?))));
    }
    let micros = texts.map(|text| match to {
        DataType::Timestamp => parse_timestamp(text?)?.instant(zone),
        _ => parse_timestamp(text?)?.wall_clock(),
    });
    Arc::new(TimestampMicrosecondArray::from_iter(micros).with_data_type(to.to_arrow()))
}

/// The value of a word such as `epoch` or `today`. Only a constant may be spelled so.
pub(super) fn special_value(text: &str, to: &DataType, zone: TimeZone) -> Option<ArrayRef> {
    if !to.is_temporal() {
        return None;
    }
    // A zone may follow any word but `now`, and has no effect.
    let word = match trim(text).split_once(' ') {
        Some((word, id)) if !word.eq_ignore_ascii_case("now") => {
            TimeZone::from_java_id(trim(id)).and(Some(word))?
        }
        _ => trim(text),
    };
    let now = Utc::now().timestamp_micros();
    let local_now = zone.to_wall_clock(now)?;
    let today = local_now - local_now.rem_euclid(MICROS_PER_DAY);
    let (wall_clock, instant) = match word.to_ascii_lowercase().as_str() {
        "epoch" => (0, Some(0)),
        "now" => (local_now, Some(now)),
        "yesterday" => (today - MICROS_PER_DAY, None),
        "today" => (today, None),
        "tomorrow" => (today + MICROS_PER_DAY, None),
        _ => return None,
    };
    let micros = match to {
        DataType::Date => {
            let days = i32::try_from(wall_clock.div_euclid(MICROS_PER_DAY)).ok()?;
            return Some(Arc::new(Date32Array::from(vec![days])));
        }
        DataType::Timestamp => instant.or_else(|| zone.to_instant(wall_clock))?,
        _ => wall_clock,
    };
    let value = TimestampMicrosecondArray::from(vec![micros]);
    Some(Arc::new(value.with_data_type(to.to_arrow())))
}

fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c == ' ' || c.is_ascii_control())
}

/// Whatever follows a whole date and a space or `T` is ignored.
fn parse_date(mut text: &str) -> Option<i32> {
    let date = take_date(&mut text, MAX_DATE_YEAR_DIGITS)?;
    (text.is_empty() || text.starts_with([' ', 'T'])).then(|| date_to_days(date))
}

/// Takes `[+-]YYYY[-M[-D]]`. Only a date with a day may have text after it.
fn take_date(text: &mut &str, max_year_digits: usize) -> Option<NaiveDate> {
    let is_negative = take_one_of(text, "+-") == Some('-');
    let year = take_digits(text, 4, max_year_digits)? as i32;
    let month = take_part(text, "-", 1)?;
    let day = take_part(text, "-", 1)?;
    NaiveDate::from_ymd_opt(if is_negative { -year } else { year }, month, day)
}

/// Takes a separator and one or two digits. At the end of the text the part is `default`.
fn take_part(text: &mut &str, separator: &str, default: u32) -> Option<u32> {
    if text.is_empty() {
        return Some(default);
    }
    take_one_of(text, separator)?;
    take_digits(text, 1, 2)
}

/// What a text says of a timestamp.
struct SpelledTime {
    date: Option<NaiveDate>,
    time: NaiveTime,
    zone: Option<TimeZone>,
}

impl SpelledTime {
    /// A zone in the text is ignored.
    fn wall_clock(&self) -> Option<i64> {
        Some(self.date?.and_time(self.time).and_utc().timestamp_micros())
    }

    /// A time without a date is today's.
    fn instant(mut self, default_zone: TimeZone) -> Option<i64> {
        let zone = self.zone.unwrap_or(default_zone);
        if self.date.is_none() {
            let now = zone.to_wall_clock(Utc::now().timestamp_micros())?;
            self.date = Some(micros_to_time(now).ok()?.date());
        }
        zone.to_instant(self.wall_clock()?)
    }
}

fn parse_timestamp(mut text: &str) -> Option<SpelledTime> {
    let after_digits = text.trim_start_matches(|c: char| c.is_ascii_digit());
    if after_digits.starts_with(':') {
        return parse_time(None, text);
    }
    if let Some(time) = text.strip_prefix('T') {
        return parse_time(None, time);
    }
    let date = take_date(&mut text, MAX_TIMESTAMP_YEAR_DIGITS)?;
    if text.is_empty() {
        return parse_time(Some(date), "0");
    }
    parse_time(Some(date), text.strip_prefix([' ', 'T'])?)
}

/// Parses `H[:M[:S[.fraction][zone]]]`.
fn parse_time(date: Option<NaiveDate>, mut text: &str) -> Option<SpelledTime> {
    let text = &mut text;
    let hour = take_digits(text, 1, 2)?;
    let minute = take_part(text, ":", 0)?;
    let second = take_part(text, ":", 0)?;
    let mut micros = 0;
    if take_one_of(text, ".").is_some() {
        micros = take_fraction_micros(text).unwrap_or(0);
        *text = text.trim_start_matches(|c: char| c.is_ascii_digit());
    }
    let zone = match *text {
        "" => None,
        id => Some(TimeZone::from_java_id(trim(id))?),
    };
    let time = NaiveTime::from_hms_micro_opt(hour, minute, second, micros)?;
    Some(SpelledTime { date, time, zone })
}
