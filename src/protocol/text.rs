//! Values as text, as partition values, statistics and casts spell them.

use std::fmt::{Display, UpperExp};
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, AsArray, BinaryArray, BooleanArray, PrimitiveArray,
    StringArray, new_null_array,
};
use arrow::datatypes::{
    DataType as Arrow, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type,
    Int32Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use arrow::util::display::array_value_to_string;

use super::datetime::{
    days_to_date, micros_to_time, parse_date, parse_date_and_time, parse_timestamp_ntz,
};
use super::schema::DataType;
use super::time_zone::TimeZone;
use crate::error::{Result, bail};

/// A message quotes no more characters of a value than this.
const MAX_QUOTED_CHARS: usize = 80;

/// Java prints a float of any other magnitude with an exponent.
const PLAIN_FLOAT_MAGNITUDES: Range<f64> = 1e-3..1e7;

/// A decimal read from text.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ParsedDecimal {
    /// The value times ten to the scale.
    pub unscaled: i128,
    /// Whether the scale kept every digit other than zero.
    pub is_exact: bool,
}

/// Parses a number, rounding half up to `scale`; `None` if it exceeds `precision`. No digit passes
/// through a float.
pub fn parse_decimal(text: &str, precision: u8, scale: u8) -> Option<ParsedDecimal> {
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, i64::from(exponent.parse::<i32>().ok()?)),
        None => (text, 0),
    };
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digit_count = (whole.len() + fraction.len()) as i64;
    let kept_digits = whole.len() as i64 + exponent + i64::from(scale);
    let mut magnitude = 0i128;
    let mut is_exact = true;
    let mut round_up = false;
    for (index, byte) in (0..).zip(whole.bytes().chain(fraction.bytes())) {
        let digit = byte.checked_sub(b'0').filter(|digit| *digit < 10)?;
        if index < kept_digits {
            magnitude = magnitude.checked_mul(10)?.checked_add(i128::from(digit))?;
        } else {
            is_exact &= digit == 0;
            round_up |= index == kept_digits && digit >= 5;
        }
    }
    if magnitude != 0 && kept_digits > digit_count {
        let trailing_zeros = u32::try_from(kept_digits - digit_count).ok()?;
        magnitude = magnitude.checked_mul(10i128.checked_pow(trailing_zeros)?)?;
    }
    magnitude = magnitude.checked_add(i128::from(round_up))?;
    if digit_count == 0 || magnitude >= 10i128.pow(precision.into()) {
        return None;
    }
    let unscaled = if mantissa.starts_with('-') {
        -magnitude
    } else {
        magnitude
    };
    Some(ParsedDecimal { unscaled, is_exact })
}

/// Parses the words that Spark casts to a boolean.
pub fn parse_bool(text: &str) -> Option<bool> {
    let is_among = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_among(["true", "t", "yes", "y", "1"]) {
        Some(true)
    } else if is_among(["false", "f", "no", "n", "0"]) {
        Some(false)
    } else {
        None
    }
}

fn parse_primitives<T: ArrowPrimitiveType, S: AsRef<str>>(
    texts: impl Iterator<Item = Option<S>>,
    data_type: &DataType,
    parse: impl Fn(&str) -> Option<T::Native>,
) -> ArrayRef {
    let array: PrimitiveArray<T> = texts.map(|text| parse(text?.as_ref().trim())).collect();
    Arc::new(array.with_data_type(data_type.to_arrow()))
}

fn parse_number<N: FromStr>(text: &str) -> Option<N> {
    text.parse().ok()
}

/// [`parse_or_null_in`] UTC.
pub fn parse_or_null<S: AsRef<str>>(
    texts: impl Iterator<Item = Option<S>>,
    data_type: &DataType,
) -> ArrayRef {
    parse_or_null_in(texts, data_type, TimeZone::UTC)
}

/// An array of a primitive type, with NULL where a text does not parse. A timestamp without an
/// offset is in `zone`.
pub fn parse_or_null_in<S: AsRef<str>>(
    texts: impl Iterator<Item = Option<S>>,
    data_type: &DataType,
    zone: TimeZone,
) -> ArrayRef {
    match data_type {
        DataType::Boolean => Arc::new(
            texts
                .map(|text| parse_bool(text?.as_ref().trim()))
                .collect::<BooleanArray>(),
        ),
        DataType::Byte => parse_primitives::<Int8Type, S>(texts, data_type, parse_number),
        DataType::Short => parse_primitives::<Int16Type, S>(texts, data_type, parse_number),
        DataType::Integer => parse_primitives::<Int32Type, S>(texts, data_type, parse_number),
        DataType::Long => parse_primitives::<Int64Type, S>(texts, data_type, parse_number),
        DataType::Float => parse_primitives::<Float32Type, S>(texts, data_type, parse_number),
        DataType::Double => parse_primitives::<Float64Type, S>(texts, data_type, parse_number),
        DataType::Decimal(precision, scale) => {
            parse_primitives::<Decimal128Type, S>(texts, data_type, |text| {
                Some(parse_decimal(text, *precision, *scale)?.unscaled)
            })
        }
        DataType::Date => parse_primitives::<Date32Type, S>(texts, data_type, parse_date),
        DataType::Timestamp => {
            parse_primitives::<TimestampMicrosecondType, S>(texts, data_type, |text| {
                zone.parse_timestamp(text)
            })
        }
        DataType::TimestampNtz => {
            parse_primitives::<TimestampMicrosecondType, S>(texts, data_type, parse_timestamp_ntz)
        }
        DataType::String => Arc::new(texts.collect::<StringArray>()),
        DataType::Binary => Arc::new(BinaryArray::from(texts.collect::<StringArray>())),
        other => new_null_array(&other.to_arrow(), texts.count()),
    }
}

/// An array of a primitive type, or an error that quotes the first text that does not parse.
pub fn parse_all<'a>(
    texts: impl Iterator<Item = Option<&'a str>> + Clone,
    data_type: &DataType,
    zone: TimeZone,
) -> Result<ArrayRef> {
    let array = parse_or_null_in(texts.clone(), data_type, zone);
    if let Some(validity) = array.logical_nulls() {
        for (text, is_valid) in texts.zip(&validity) {
            if !is_valid && let Some(text) = text {
                bail!(
                    InvalidInput,
                    "'{text:.MAX_QUOTED_CHARS$}' is not a valid {data_type}"
                );
            }
        }
    }
    Ok(array)
}

/// Partition values as an array. An empty string is NULL, whatever the type.
pub fn parse_partition_values<'a>(
    texts: impl Iterator<Item = Option<&'a str>> + Clone,
    data_type: &DataType,
    zone: TimeZone,
) -> Result<ArrayRef> {
    let texts = texts.map(|text| text.filter(|text| !text.is_empty()));
    parse_all(texts, data_type, zone).map_err(|error| error.in_file("a partition value"))
}

/// A float as Java prints it, since Spark's casts do.
pub fn format_float<F: Into<f64> + Copy + Display + UpperExp>(value: F) -> String {
    let double: f64 = value.into();
    if !double.is_finite() {
        return value.to_string().replace("inf", "Infinity");
    }
    let text = if double == 0.0 || PLAIN_FLOAT_MAGNITUDES.contains(&double.abs()) {
        value.to_string()
    } else {
        format!("{value:E}")
    };
    if text.contains('.') {
        return text;
    }
    match text.split_once('E') {
        Some((mantissa, exponent)) => format!("{mantissa}.0E{exponent}"),
        None => text + ".0",
    }
}

/// One value as `CAST(value AS STRING)` gives it in UTC.
pub fn format_value(array: &dyn Array, row: usize) -> Result<Option<String>> {
    if array.is_null(row) {
        return Ok(None);
    }
    Ok(Some(match array.data_type() {
        Arrow::Null => return Ok(None),
        Arrow::Float32 => format_float(array.as_primitive::<Float32Type>().value(row)),
        Arrow::Float64 => format_float(array.as_primitive::<Float64Type>().value(row)),
        Arrow::Utf8 => array.as_string::<i32>().value(row).to_owned(),
        Arrow::Binary => match std::str::from_utf8(array.as_binary::<i32>().value(row)) {
            Ok(text) => text.to_owned(),
            Err(_) => bail!(
                InvalidInput,
                "a binary value that is not UTF-8 cannot be written as text"
            ),
        },
        Arrow::Date32 => days_to_date(array.as_primitive::<Date32Type>().value(row))?.to_string(),
        Arrow::Timestamp(TimeUnit::Microsecond, _) => {
            let time = micros_to_time(array.as_primitive::<TimestampMicrosecondType>().value(row))?;
            time.format("%Y-%m-%d %H:%M:%S%.6f")
                .to_string()
                .trim_end_matches('0')
                .trim_end_matches('.')
                .to_owned()
        }
        _ => array_value_to_string(array, row)?,
    }))
}

/// One value as `partitionValues` holds it. An empty string becomes NULL, as readers would take it
/// to be.
///
/// The spelling is Spark's, whose dynamic overwrite finds a partition by its text.
pub fn format_partition_value(array: &dyn Array, row: usize) -> Result<Option<String>> {
    match array.data_type() {
        Arrow::Timestamp(TimeUnit::Microsecond, Some(_)) if array.is_valid(row) => {
            let time = micros_to_time(array.as_primitive::<TimestampMicrosecondType>().value(row))?;
            Ok(Some(time.format("%Y-%m-%dT%H:%M:%S%.6fZ").to_string()))
        }
        _ => Ok(format_value(array, row)?.filter(|text| !text.is_empty())),
    }
}

/// Whether a partition value is a timestamp with no offset. Each Spark reads it in its own time zone,
/// so writing it with one would move it.
pub fn is_local_timestamp(text: &str, data_type: &DataType) -> bool {
    *data_type == DataType::Timestamp
        && parse_date_and_time(text.trim()).is_some_and(|(_, time)| time.offset.is_none())
}

/// One value for an error message.
pub fn describe_value(array: &dyn Array, row: usize) -> String {
    let text = match format_value(array, row) {
        Ok(Some(text)) => text,
        Ok(None) => return "NULL".into(),
        Err(_) => array_value_to_string(array, row).unwrap_or_else(|_| "?".into()),
    };
    if array.data_type().is_numeric() {
        text
    } else {
        format!("'{text:.MAX_QUOTED_CHARS$}'")
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Float32Array, Float64Array};

    use super::*;
    use crate::error::ErrorKind;

    fn reformat(text: &str, data_type: &DataType) -> Option<String> {
        let array =
            parse_partition_values([Some(text)].into_iter(), data_type, TimeZone::UTC).unwrap();
        format_partition_value(&array, 0).unwrap()
    }

    #[test]
    fn partition_values_are_written_in_the_standard_form() {
        for (data_type, text, standard) in [
            (
                DataType::Long,
                "-9223372036854775808",
                "-9223372036854775808",
            ),
            (DataType::Boolean, "TRUE", "true"),
            (DataType::Decimal(5, 2), "1.5", "1.50"),
            (DataType::Decimal(5, 0), "1E+2", "100"),
            (DataType::Double, "-Infinity", "-Infinity"),
            (DataType::Float, "NaN", "NaN"),
            (DataType::String, " a%20b ", " a%20b "),
            (DataType::Binary, "\u{1}\u{2}", "\u{1}\u{2}"),
            (DataType::Date, "0001-1-2", "0001-01-02"),
            (
                DataType::Timestamp,
                "1969-12-31 23:59:59.5",
                "1969-12-31T23:59:59.500000Z",
            ),
            (
                DataType::Timestamp,
                "1970-01-01T01:00:00+01:00",
                "1970-01-01T00:00:00.000000Z",
            ),
            (
                DataType::TimestampNtz,
                "2024-01-01 00:00:00.000000",
                "2024-01-01 00:00:00",
            ),
            (
                DataType::TimestampNtz,
                "1970-01-01T00:00:00.123456Z",
                "1970-01-01 00:00:00.123456",
            ),
        ] {
            assert_eq!(reformat(text, &data_type).as_deref(), Some(standard));
        }
    }

    #[test]
    fn only_an_empty_partition_value_is_null() {
        assert_eq!(reformat("", &DataType::Long), None);
        assert_eq!(reformat("", &DataType::String), None);
        assert_eq!(
            format_partition_value(&StringArray::from(vec![""]), 0).unwrap(),
            None
        );
        let marker = "__HIVE_DEFAULT_PARTITION__";
        assert_eq!(reformat(marker, &DataType::String).as_deref(), Some(marker));
    }

    #[test]
    fn a_partition_value_that_does_not_parse_is_corrupt() {
        let texts = [Some("1"), None, Some("128")].into_iter();
        let error = parse_partition_values(texts, &DataType::Byte, TimeZone::UTC).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupt);
        assert!(error.message().contains("'128'"));
    }

    #[test]
    fn decimals_round_half_away_from_zero() {
        let exact = |unscaled| {
            Some(ParsedDecimal {
                unscaled,
                is_exact: true,
            })
        };
        let rounded = |unscaled| {
            Some(ParsedDecimal {
                unscaled,
                is_exact: false,
            })
        };
        let parse = |text| parse_decimal(text, 4, 2);
        assert_eq!(parse("+.5"), exact(50));
        assert_eq!(parse("12500e-4"), exact(125));
        assert_eq!(parse("0e999"), exact(0));
        assert_eq!(parse("1.0049"), rounded(100));
        assert_eq!(parse("-1.005"), rounded(-101));
        assert_eq!(parse("5e-9"), rounded(0));
        for invalid in ["99.995", "100", "1e999", "", "-", ".", "1.2.3", "1e", "NaN"] {
            assert_eq!(parse(invalid), None, "{invalid}");
        }
        assert_eq!(
            parse_decimal(&"9".repeat(38), 38, 0),
            exact(10i128.pow(38) - 1)
        );
    }

    #[test]
    fn floats_are_formatted_as_java_does() {
        for (value, java) in [
            (1.0, "1.0"),
            (-0.0, "-0.0"),
            (0.001, "0.001"),
            (0.0001, "1.0E-4"),
            (9_999_999.0, "9999999.0"),
            (1e7, "1.0E7"),
            (1.25e300, "1.25E300"),
        ] {
            let formatted = format_value(&Float64Array::from(vec![value]), 0).unwrap();
            assert_eq!(formatted.as_deref(), Some(java));
        }
        assert_eq!(describe_value(&Float32Array::from(vec![0.1]), 0), "0.1");
    }
}
