//! Writes statistics JSON whose bounds are never tighter than the data.

use std::ops::RangeInclusive;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, DecimalType, Float32Type, Float64Type, TimeUnit,
    TimestampMicrosecondType,
};
use chrono::Datelike;
use serde_json::Value;

use super::datetime::{self, MICROS_PER_MILLI};
use super::text;

/// Other engines cannot parse a year that has a sign or a fifth digit.
const PORTABLE_YEARS: RangeInclusive<i32> = 1..=9999;

/// One end of a column's range. A bound that is not exact must err outwards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StatsBound {
    Min,
    Max,
}

/// The shortest change to `prefix` that sorts above every string starting with it.
pub fn prefix_upper_bound(prefix: &str) -> Option<String> {
    for (offset, last) in prefix.char_indices().rev() {
        // A range of `char` steps over the surrogates, which adding 1 would not.
        if let Some(next) = (last..=char::MAX).nth(1) {
            return Some(format!("{}{next}", &prefix[..offset]));
        }
    }
    None
}

/// One bound as JSON, or `None` where JSON or other engines have no safe spelling for it.
///
/// A string is truncated to `prefix_length` characters, and a timestamp to milliseconds.
pub fn format_bound(
    array: &dyn Array,
    row: usize,
    bound: StatsBound,
    prefix_length: usize,
) -> Option<String> {
    if array.is_null(row) {
        return None;
    }
    match array.data_type() {
        // The widened digits are right whether a reader parses them as a float or a double.
        DataType::Float32 => float_bound(array.as_primitive::<Float32Type>().value(row).into()),
        DataType::Float64 => float_bound(array.as_primitive::<Float64Type>().value(row)),
        DataType::Utf8 => string_bound(array.as_string::<i32>().value(row), bound, prefix_length),
        DataType::Date32 => date_bound(array.as_primitive::<Date32Type>().value(row)),
        DataType::Timestamp(TimeUnit::Microsecond, time_zone) => {
            let micros = array.as_primitive::<TimestampMicrosecondType>().value(row);
            let suffix = if time_zone.is_some() { "Z" } else { "" };
            timestamp_bound(micros, bound, suffix)
        }
        DataType::Decimal128(precision, _) => {
            // Arrow would print only the first digits of a value that exceeds its precision.
            let unscaled = array.as_primitive::<Decimal128Type>().value(row);
            if !Decimal128Type::is_valid_decimal_precision(unscaled, *precision) {
                return None;
            }
            text::format_value(array, row).ok()?
        }
        DataType::Boolean => text::format_value(array, row).ok()?,
        other if other.is_integer() => text::format_value(array, row).ok()?,
        _ => None,
    }
}

fn float_bound(value: f64) -> Option<String> {
    value.is_finite().then(|| Value::from(value).to_string())
}

fn string_bound(value: &str, bound: StatsBound, prefix_length: usize) -> Option<String> {
    let truncated = match value.char_indices().nth(prefix_length) {
        None => value.to_owned(),
        Some((end, _)) => match bound {
            StatsBound::Min => value[..end].to_owned(),
            StatsBound::Max => prefix_upper_bound(&value[..end])?,
        },
    };
    Some(Value::from(truncated).to_string())
}

fn date_bound(days: i32) -> Option<String> {
    let date = datetime::days_to_date(days).ok()?;
    PORTABLE_YEARS
        .contains(&date.year())
        .then(|| format!("\"{date}\""))
}

fn timestamp_bound(micros: i64, bound: StatsBound, suffix: &str) -> Option<String> {
    let micros = match bound {
        StatsBound::Min => micros,
        StatsBound::Max => micros.checked_add(MICROS_PER_MILLI - 1)?,
    };
    let millis = micros.div_euclid(MICROS_PER_MILLI);
    let time = datetime::micros_to_time(millis.checked_mul(MICROS_PER_MILLI)?).ok()?;
    if !PORTABLE_YEARS.contains(&time.year()) {
        return None;
    }
    let formatted = time.format("%Y-%m-%dT%H:%M:%S%.3f");
    Some(format!("\"{formatted}{suffix}\""))
}

/// One column's entries in a file's statistics. The bounds are JSON already.
pub struct ColumnStatsJson<'a> {
    /// Physical names, outermost first.
    pub path: Vec<&'a str>,
    pub min: Option<String>,
    pub max: Option<String>,
    pub nulls: Option<u64>,
}

/// The `stats` of one file. Fields of one struct must be next to each other in `columns`.
pub fn format_stats(
    rows: Option<u64>,
    columns: &[ColumnStatsJson<'_>],
    tight_bounds: Option<bool>,
) -> String {
    let mut members = Vec::new();
    if let Some(rows) = rows {
        members.push(format!("\"numRecords\":{rows}"));
    }
    if !columns.is_empty() {
        let min_values = section(columns, |column| column.min.clone());
        let max_values = section(columns, |column| column.max.clone());
        let null_counts = section(columns, |column| {
            column.nulls.map(|nulls| nulls.to_string())
        });
        members.push(format!("\"minValues\":{min_values}"));
        members.push(format!("\"maxValues\":{max_values}"));
        members.push(format!("\"nullCount\":{null_counts}"));
    }
    if let Some(tight_bounds) = tight_bounds {
        members.push(format!("\"tightBounds\":{tight_bounds}"));
    }
    json_object(&members)
}

/// One column's value in one section of the statistics.
struct SectionValue<'a> {
    path: &'a [&'a str],
    json: String,
}

/// An object in the shape of the schema, with the columns for which `json_of` gives a value.
fn section(
    columns: &[ColumnStatsJson<'_>],
    json_of: impl Fn(&ColumnStatsJson<'_>) -> Option<String>,
) -> String {
    let mut values = Vec::new();
    for column in columns {
        if let Some(json) = json_of(column) {
            values.push(SectionValue {
                path: &column.path,
                json,
            });
        }
    }
    nested_object(&values, 0)
}

/// The object for values whose paths agree in their first `depth` names.
fn nested_object(values: &[SectionValue<'_>], depth: usize) -> String {
    let is_nested = |value: &SectionValue<'_>| value.path.len() > depth + 1;
    let groups =
        values.chunk_by(|a, b| a.path[depth] == b.path[depth] && is_nested(a) && is_nested(b));
    let mut members = Vec::new();
    for group in groups {
        let first = &group[0];
        let key = Value::from(first.path[depth]);
        if is_nested(first) {
            members.push(format!("{key}:{}", nested_object(group, depth + 1)));
        } else {
            members.push(format!("{key}:{}", first.json));
        }
    }
    json_object(&members)
}

fn json_object(members: &[String]) -> String {
    format!("{{{}}}", members.join(","))
}

#[cfg(test)]
mod tests {
    use arrow::array::{
        BinaryArray, Date32Array, Decimal128Array, Float32Array, Float64Array, Int64Array,
        StringArray, TimestampMicrosecondArray,
    };
    use proptest::prelude::*;

    use super::*;

    fn min(array: &dyn Array) -> Option<String> {
        format_bound(array, 0, StatsBound::Min, 3)
    }

    fn max(array: &dyn Array) -> Option<String> {
        format_bound(array, 0, StatsBound::Max, 3)
    }

    #[test]
    fn a_truncated_maximum_sorts_above_the_value() {
        let long = StringArray::from(vec!["abc😀"]);
        assert_eq!(min(&long).unwrap(), r#""abc""#);
        assert_eq!(max(&long).unwrap(), r#""abd""#);
        assert_eq!(max(&StringArray::from(vec!["ééé"])).unwrap(), r#""ééé""#);
        assert_eq!(max(&StringArray::from(vec!["\u{10ffff}".repeat(4)])), None);
        assert_eq!(prefix_upper_bound("a\u{10ffff}").unwrap(), "b");
        assert_eq!(prefix_upper_bound("\u{d7ff}").unwrap(), "\u{e000}");
    }

    #[test]
    fn values_without_a_portable_spelling_have_no_bound() {
        for value in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
            assert_eq!(max(&Float64Array::from(vec![value])), None);
        }
        assert_eq!(min(&Int64Array::from(vec![None])), None);
        assert_eq!(min(&BinaryArray::from_vec(vec![b"a"])), None);
        let last_portable_day = 2_932_896;
        assert_eq!(
            max(&Date32Array::from(vec![last_portable_day])).unwrap(),
            r#""9999-12-31""#
        );
        assert_eq!(max(&Date32Array::from(vec![last_portable_day + 1])), None);
        assert_eq!(max(&TimestampMicrosecondArray::from(vec![i64::MAX])), None);
    }

    #[test]
    fn numbers_keep_their_exact_value() {
        let nines = Decimal128Array::from(vec![999_999_999_999_999_999]);
        let scaled = nines.clone().with_precision_and_scale(18, 2).unwrap();
        assert_eq!(min(&scaled).unwrap(), "9999999999999999.99");
        let too_long = nines.clone().with_precision_and_scale(3, 0).unwrap();
        assert_eq!(max(&too_long), None);
        let whole = nines.with_precision_and_scale(18, 0).unwrap();
        assert_eq!(min(&whole).unwrap(), "999999999999999999");
        let float = max(&Float32Array::from(vec![0.1])).unwrap();
        assert_eq!(float.parse(), Ok(f64::from(0.1f32)));
    }

    #[test]
    fn timestamps_round_outwards_to_milliseconds() {
        let zoned = TimestampMicrosecondArray::from(vec![123_900]).with_timezone("UTC");
        assert_eq!(min(&zoned).unwrap(), r#""1970-01-01T00:00:00.123Z""#);
        assert_eq!(max(&zoned).unwrap(), r#""1970-01-01T00:00:00.124Z""#);
        let before_epoch = TimestampMicrosecondArray::from(vec![-1]);
        assert_eq!(min(&before_epoch).unwrap(), r#""1969-12-31T23:59:59.999""#);
        assert_eq!(max(&before_epoch).unwrap(), r#""1970-01-01T00:00:00.000""#);
    }

    #[test]
    fn sections_mirror_the_schema() {
        let column = |path: &[&'static str], min: Option<&str>| ColumnStatsJson {
            path: path.to_vec(),
            min: min.map(str::to_owned),
            max: None,
            nulls: Some(0),
        };
        let columns = [
            column(&["s", "a"], Some("1")),
            column(&["s", "t", "b"], None),
            column(&["s.a"], Some("2")),
        ];
        let expected = concat!(
            r#"{"numRecords":5,"minValues":{"s":{"a":1},"s.a":2},"maxValues":{},"#,
            r#""nullCount":{"s":{"a":0,"t":{"b":0}},"s.a":0},"tightBounds":true}"#,
        );
        assert_eq!(format_stats(Some(5), &columns, Some(true)), expected);
        assert_eq!(format_stats(Some(0), &[], None), r#"{"numRecords":0}"#);
    }

    proptest! {
        #[test]
        fn string_bounds_enclose_the_value(value in "[a\"é😀\u{d7ff}\u{10ffff}]{0,6}") {
            let array = StringArray::from(vec![value.as_str()]);
            let parse = |json: String| serde_json::from_str::<String>(&json).unwrap();
            prop_assert!(parse(min(&array).unwrap()) <= value);
            prop_assert!(max(&array).map(parse).is_none_or(|max| max >= value));
        }
    }
}
