//! Values as text, as partition values, statistics and casts spell them.

use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::*;
use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime};

use super::schema::DataType as Type;
use crate::error::{Result, bail, err};

pub const MICROS_PER_DAY: i64 = 86_400_000_000;
const EPOCH_DAYS_FROM_CE: i32 = 719_163;

pub fn date_to_days(date: NaiveDate) -> i32 {
    date.num_days_from_ce() - EPOCH_DAYS_FROM_CE
}

pub fn days_to_date(days: i32) -> Result<NaiveDate> {
    let date = days
        .checked_add(EPOCH_DAYS_FROM_CE)
        .and_then(NaiveDate::from_num_days_from_ce_opt);
    date.ok_or_else(|| err!(InvalidInput, "day {days} is outside the calendar"))
}

pub fn micros_to_time(micros: i64) -> Result<NaiveDateTime> {
    let time = DateTime::from_timestamp_micros(micros).map(|time| time.naive_utc());
    time.ok_or_else(|| {
        err!(
            InvalidInput,
            "the timestamp {micros} is outside the calendar"
        )
    })
}

/// Takes between `least` and `most` leading digits.
pub fn digits(text: &mut &str, least: usize, most: usize) -> Option<u32> {
    let count = text
        .bytes()
        .take(most)
        .take_while(u8::is_ascii_digit)
        .count();
    let (number, rest) = text.split_at(count);
    *text = rest;
    (count >= least).then(|| {
        number
            .bytes()
            .fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0'))
    })
}

/// Takes one leading character if it is among `marks`.
pub fn mark(text: &mut &str, marks: &str) -> Option<char> {
    let found = text.chars().next().filter(|c| marks.contains(*c))?;
    *text = &text[found.len_utf8()..];
    Some(found)
}

fn leading_date(text: &mut &str) -> Option<i32> {
    let sign = if mark(text, "+-") == Some('-') { -1 } else { 1 };
    let year = digits(text, 4, 6)? as i32 * sign;
    let mut next = || mark(text, "-").and_then(|_| digits(text, 1, 2));
    NaiveDate::from_ymd_opt(year, next()?, next()?).map(date_to_days)
}

/// A time of day with an optional zone.
#[derive(Debug, Clone, Copy, Default)]
pub struct TimeOfDay {
    pub micros: i64,
    /// East of UTC, in microseconds.
    pub offset: Option<i64>,
    /// Whether digits finer than a microsecond were dropped.
    pub truncated: bool,
}

/// Parses what follows a date: nothing, or `T` or a space and `HH:MM[:SS[.f]][ AM][zone]`.
pub fn parse_time(mut text: &str) -> Option<TimeOfDay> {
    if text.is_empty() {
        return Some(TimeOfDay::default());
    }
    let text = &mut text;
    mark(text, "T ")?;
    let mut hour = digits(text, 1, 2)?;
    let minute = mark(text, ":").and_then(|_| digits(text, 1, 2))?;
    let second = if mark(text, ":").is_some() {
        digits(text, 1, 2)?
    } else {
        0
    };
    let (mut fraction, mut truncated) = (0, false);
    if mark(text, ".,").is_some() {
        let before = text.len();
        fraction = digits(text, 1, 6)?;
        fraction *= 10u32.pow(6 - (before - text.len()) as u32);
        truncated = digits(text, 0, 9)? > 0;
    }
    *text = text.trim_start();
    if let Some(half) = text.get(..2).and_then(|word| {
        ["am", "pm"]
            .iter()
            .position(|it| it.eq_ignore_ascii_case(word))
    }) {
        hour = (1..=12)
            .contains(&hour)
            .then_some(hour % 12 + 12 * half as u32)?;
        *text = text[2..].trim_start();
    }
    let offset =
        match *text {
            "" => None,
            "Z" | "z" | "UTC" | "GMT" => Some(0),
            _ => {
                let sign = if mark(text, "+-")? == '-' { -1 } else { 1 };
                let hours = digits(text, 1, 2).filter(|hours| *hours <= 18)?;
                mark(text, ":");
                let minutes = if text.is_empty() {
                    0
                } else {
                    digits(text, 2, 2).filter(|minutes| *minutes < 60)?
                };
                let seconds = if mark(text, ":").is_some() {
                    digits(text, 2, 2)?
                } else {
                    0
                };
                Some(text.is_empty().then_some(
                    sign * i64::from((hours * 60 + minutes) * 60 + seconds) * 1_000_000,
                )?)
            }
        };
    let micros = i64::from((hour * 60 + minute) * 60 + second) * 1_000_000 + i64::from(fraction);
    (hour < 24 && minute < 60 && second < 60).then_some(TimeOfDay {
        micros,
        offset,
        truncated,
    })
}

pub fn parse_date(mut text: &str) -> Option<i32> {
    let days = leading_date(&mut text)?;
    parse_time(text).map(|_| days)
}

/// Microseconds since the epoch. Text without a zone is in UTC; without `zoned`, a zone in the text is ignored.
pub fn parse_timestamp(mut text: &str, zoned: bool) -> Option<i64> {
    let days = leading_date(&mut text)?;
    let time = parse_time(text)?;
    i64::from(days)
        .checked_mul(MICROS_PER_DAY)?
        .checked_add(time.micros - time.offset.filter(|_| zoned).unwrap_or(0))
}

/// The unscaled value, rounded half up, and whether it is exact. No digit passes through a float.
pub fn parse_decimal(text: &str, precision: u8, scale: u8) -> Option<(i128, bool)> {
    let (number, exponent) = match text.split_once(['e', 'E']) {
        Some((number, exponent)) => (number, i64::from(exponent.parse::<i32>().ok()?)),
        None => (text, 0),
    };
    let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let count = (whole.len() + fraction.len()) as i64;
    let kept = whole.len() as i64 + exponent + i64::from(scale);
    let (mut value, mut exact, mut round_up) = (0i128, true, false);
    for (at, byte) in (0..).zip(whole.bytes().chain(fraction.bytes())) {
        let digit = byte.checked_sub(b'0').filter(|digit| *digit < 10)?;
        if at < kept {
            value = value.checked_mul(10)?.checked_add(i128::from(digit))?;
        } else {
            exact &= digit == 0;
            round_up |= at == kept && digit >= 5;
        }
    }
    if value != 0 && kept > count {
        value = value.checked_mul(10i128.checked_pow(u32::try_from(kept - count).ok()?)?)?;
    }
    value = value.checked_add(i128::from(round_up))?;
    (count > 0 && value < 10i128.pow(precision.into())).then_some((
        if number.starts_with('-') {
            -value
        } else {
            value
        },
        exact,
    ))
}

pub fn parse_bool(text: &str) -> Option<bool> {
    let among = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    among(["true", "t", "yes", "y", "1"])
        .then_some(true)
        .or(among(["false", "f", "no", "n", "0"]).then_some(false))
}

/// An array of a primitive type, with NULL where a text does not parse.
pub fn parse_or_null<S: AsRef<str>>(
    texts: impl Iterator<Item = Option<S>>,
    data_type: &Type,
) -> ArrayRef {
    fn collect<T: ArrowPrimitiveType, S: AsRef<str>>(
        texts: impl Iterator<Item = Option<S>>,
        data_type: &Type,
        parse: impl Fn(&str) -> Option<T::Native>,
    ) -> ArrayRef {
        let array: PrimitiveArray<T> = texts.map(|text| parse(text?.as_ref().trim())).collect();
        Arc::new(array.with_data_type(data_type.to_arrow()))
    }
    match data_type {
        Type::Boolean => Arc::new(
            texts
                .map(|text| parse_bool(text?.as_ref().trim()))
                .collect::<BooleanArray>(),
        ),
        Type::Byte => collect::<Int8Type, S>(texts, data_type, |text| text.parse().ok()),
        Type::Short => collect::<Int16Type, S>(texts, data_type, |text| text.parse().ok()),
        Type::Integer => collect::<Int32Type, S>(texts, data_type, |text| text.parse().ok()),
        Type::Long => collect::<Int64Type, S>(texts, data_type, |text| text.parse().ok()),
        Type::Float => collect::<Float32Type, S>(texts, data_type, |text| text.parse().ok()),
        Type::Double => collect::<Float64Type, S>(texts, data_type, |text| text.parse().ok()),
        Type::Decimal(p, s) => collect::<Decimal128Type, S>(texts, data_type, |text| {
            Some(parse_decimal(text, *p, *s)?.0)
        }),
        Type::Date => collect::<Date32Type, S>(texts, data_type, parse_date),
        Type::Timestamp | Type::TimestampNtz => {
            let zoned = *data_type == Type::Timestamp;
            collect::<TimestampMicrosecondType, S>(texts, data_type, |text| {
                parse_timestamp(text, zoned)
            })
        }
        Type::String => Arc::new(texts.collect::<StringArray>()),
        Type::Binary => Arc::new(BinaryArray::from(texts.collect::<StringArray>())),
        other => new_null_array(&other.to_arrow(), texts.count()),
    }
}

/// An array of a primitive type, or an error that quotes the first text that does not parse.
pub fn parse_all<'a>(
    texts: impl Iterator<Item = Option<&'a str>> + Clone,
    data_type: &Type,
) -> Result<ArrayRef> {
    let array = parse_or_null(texts.clone(), data_type);
    if let Some(nulls) = array.logical_nulls()
        && let Some(bad) = texts
            .zip(&nulls)
            .find_map(|(text, valid)| text.filter(|_| !valid))
    {
        bail!(InvalidInput, "'{bad:.80}' is not a valid {data_type}");
    }
    Ok(array)
}

/// Partition values as an array. An empty string is NULL, whatever the type.
pub fn parse_partition_values<'a>(
    texts: impl Iterator<Item = Option<&'a str>> + Clone,
    data_type: &Type,
) -> Result<ArrayRef> {
    parse_all(
        texts.map(|text| text.filter(|text| !text.is_empty())),
        data_type,
    )
    .map_err(|it| it.in_file("a partition value"))
}

/// A float as Java prints it, since Spark's casts do.
fn float_text<F: Into<f64> + Copy + std::fmt::Display + std::fmt::UpperExp>(value: F) -> String {
    let wide: f64 = value.into();
    if !wide.is_finite() {
        return value.to_string().replace("inf", "Infinity");
    }
    let text = if wide == 0.0 || (1e-3..1e7).contains(&wide.abs()) {
        value.to_string()
    } else {
        format!("{value:E}")
    };
    match (text.contains('.'), text.split_once('E')) {
        (true, _) => text,
        (false, Some((mantissa, exponent))) => format!("{mantissa}.0E{exponent}"),
        (false, None) => text + ".0",
    }
}

/// One value as `CAST(value AS STRING)` gives it.
pub fn format_value(array: &dyn Array, row: usize) -> Result<Option<String>> {
    if array.is_null(row) {
        return Ok(None);
    }
    Ok(Some(match array.data_type() {
        DataType::Null => return Ok(None),
        DataType::Float32 => float_text(array.as_primitive::<Float32Type>().value(row)),
        DataType::Float64 => float_text(array.as_primitive::<Float64Type>().value(row)),
        DataType::Utf8 => array.as_string::<i32>().value(row).to_owned(),
        DataType::Binary => match std::str::from_utf8(array.as_binary::<i32>().value(row)) {
            Ok(text) => text.to_owned(),
            Err(_) => bail!(
                InvalidInput,
                "a binary value that is not UTF-8 cannot be written as text"
            ),
        },
        DataType::Date32 => {
            days_to_date(array.as_primitive::<Date32Type>().value(row))?.to_string()
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            let time = micros_to_time(array.as_primitive::<TimestampMicrosecondType>().value(row))?;
            time.format("%Y-%m-%d %H:%M:%S%.6f")
                .to_string()
                .trim_end_matches('0')
                .trim_end_matches('.')
                .to_owned()
        }
        _ => arrow::util::display::array_value_to_string(array, row)?,
    }))
}

/// One value as `partitionValues` holds it.
pub fn format_partition_value(array: &dyn Array, row: usize) -> Result<Option<String>> {
    match array.data_type() {
        DataType::Timestamp(TimeUnit::Microsecond, zone) if array.is_valid(row) => {
            let time = micros_to_time(array.as_primitive::<TimestampMicrosecondType>().value(row))?;
            let pattern = if zone.is_some() {
                "%Y-%m-%dT%H:%M:%S%.6fZ"
            } else {
                "%Y-%m-%d %H:%M:%S%.6f"
            };
            Ok(Some(time.format(pattern).to_string()))
        }
        _ => Ok(format_value(array, row)?.filter(|text| !text.is_empty())),
    }
}

/// One value for an error message.
pub fn describe_value(array: &dyn Array, row: usize) -> String {
    let text = format_value(array, row)
        .or_else(|_| arrow::util::display::array_value_to_string(array, row).map(Some));
    match text.unwrap_or_else(|_| Some("?".into())) {
        None => "NULL".into(),
        Some(text) if array.data_type().is_numeric() => text,
        Some(text) => format!("'{text:.80}'"),
    }
}
