//! Turns the log's statistics into bounds that are safe to prune by, whoever wrote them.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, Date32Array, Decimal128Array, Float64Array, TimestampMicrosecondArray,
    new_null_array,
};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Float64Type;

use super::datetime::{
    self, FIRST_GREGORIAN_DAY, MICROS_PER_DAY, MICROS_PER_MILLI, MICROS_PER_SECOND,
};
use super::properties::DEFAULT_STRING_PREFIX_LENGTH;
use super::schema::{DataType, Field};
use super::stats_json::{RawStats, unquote};
use super::stats_write::{StatsBound, prefix_upper_bound};
use super::text;
use super::time_zone::TimeZone;

/// A double holds this many decimal digits exactly.
const DOUBLE_DIGITS: u32 = 15;

/// 1972-01-08, when the last time zone moved to an offset of whole minutes.
const FIRST_DAY_OF_WHOLE_MINUTE_OFFSETS: i64 = 737;
const MICROS_PER_MINUTE: i64 = 60 * MICROS_PER_SECOND;

/// What writers append to a truncated maximum, in the hope that it sorts above the real one.
const TRUNCATION_MARKERS: [char; 3] = ['\u{7f}', '\u{fffd}', char::MAX];

/// What is known of one column in several files, row groups or pages. Each array has an entry for
/// each.
#[derive(Debug, Clone)]
pub struct ColumnStats {
    /// At or below every value other than NaN; NULL where unknown.
    pub min: ArrayRef,
    /// At or above every value other than NaN; NULL where unknown.
    pub max: ArrayRef,
    pub may_have_null: BooleanBuffer,
    /// Where there may be a value other than NULL.
    pub may_have_value: BooleanBuffer,
    /// Where a NaN may hide outside the bounds.
    pub may_have_nan: BooleanBuffer,
}

/// The statistics of `field` in each file. `exact` marks the files whose statistics we wrote.
pub fn parse_column_stats(
    raw: &[RawStats<'_>],
    exact: &BooleanBuffer,
    field: &Field,
    prefix_length: usize,
) -> ColumnStats {
    let data_type = &field.data_type;
    let min = parse_bounds(raw, exact, field, prefix_length, StatsBound::Min);
    let max = parse_bounds(raw, exact, field, prefix_length, StatsBound::Max);
    // Some writers count the nulls among a list's elements, not the null lists.
    let null_count = |file: usize| {
        if data_type.is_primitive() || exact.value(file) {
            raw[file].nulls
        } else {
            None
        }
    };
    let may_have_null = BooleanBuffer::collect_bool(raw.len(), |file| {
        null_count(file) != Some(0) && raw[file].rows != Some(0)
    });
    let may_have_value = BooleanBuffer::collect_bool(raw.len(), |file| match raw[file].rows {
        Some(rows) => rows > 0 && null_count(file) != Some(rows),
        None => true,
    });
    // We write no maximum for a file that has a NaN. Other writers may leave NaN out of theirs.
    let may_have_nan = BooleanBuffer::collect_bool(raw.len(), |file| {
        data_type.is_float() && (!exact.value(file) || max.is_null(file))
    });
    ColumnStats {
        min,
        max,
        may_have_null,
        may_have_value,
        may_have_nan,
    }
}

/// One bound of each file, widened by whatever its writer may have rounded or truncated.
fn parse_bounds(
    raw: &[RawStats<'_>],
    exact: &BooleanBuffer,
    field: &Field,
    prefix_length: usize,
    bound: StatsBound,
) -> ArrayRef {
    let data_type = &field.data_type;
    let texts = raw.iter().map(|stats| match bound {
        StatsBound::Min => unquote(stats.min?),
        StatsBound::Max => unquote(stats.max?),
    });
    match data_type {
        DataType::Decimal(precision, scale) => {
            let bounds: Decimal128Array = texts
                .zip(exact)
                .map(|(text, is_exact)| decimal_bound(&text?, is_exact, *precision, *scale, bound))
                .collect();
            Arc::new(bounds.with_data_type(data_type.to_arrow()))
        }
        DataType::String if bound == StatsBound::Max => {
            let widened = texts.map(|max| widen_string_max(max?, prefix_length));
            text::parse_or_null(widened, data_type)
        }
        DataType::Date => {
            let days = texts
                .zip(exact)
                .map(|(text, is_exact)| date_bound(&text?, is_exact, bound));
            Arc::new(days.collect::<Date32Array>())
        }
        DataType::Timestamp | DataType::TimestampNtz => {
            let bounds: TimestampMicrosecondArray = texts
                .zip(exact)
                .map(|(text, is_exact)| timestamp_bound(&text?, is_exact, data_type, bound))
                .collect();
            Arc::new(bounds.with_data_type(data_type.to_arrow()))
        }
        DataType::Float | DataType::Double => {
            let finite = texts.map(|text| text.filter(|text| is_finite_number(text)));
            let bounds = text::parse_or_null(finite, data_type);
            match bounds.as_primitive_opt::<Float64Type>() {
                Some(doubles) if field.type_changes().any(|(from, _)| from == "float") => {
                    widen_former_floats(doubles, bound)
                }
                _ => bounds,
            }
        }
        _ if data_type.has_bounds() => text::parse_or_null(texts, data_type),
        // Nested types have no bounds, and engines disagree on how to spell binary ones.
        _ => new_null_array(&data_type.to_arrow(), raw.len()),
    }
}

/// Unless `is_exact`, a bound may have been copied from a footer that is in the Julian calendar, so
/// one from that era says only that it is from that era.
fn date_bound(text: &str, is_exact: bool, bound: StatsBound) -> Option<i32> {
    let days = datetime::parse_date(text.trim())?;
    if is_exact || i64::from(days) >= FIRST_GREGORIAN_DAY {
        return Some(days);
    }
    match bound {
        StatsBound::Min => None,
        StatsBound::Max => i32::try_from(FIRST_GREGORIAN_DAY).ok(),
    }
}

fn timestamp_bound(
    text: &str,
    is_exact: bool,
    data_type: &DataType,
    bound: StatsBound,
) -> Option<i64> {
    let has_zone = *data_type == DataType::Timestamp;
    let micros = if has_zone {
        TimeZone::UTC.parse_timestamp(text.trim())?
    } else {
        datetime::parse_timestamp_ntz(text.trim())?
    };
    let may_be_shifted = has_zone && !is_exact;
    let day = micros.div_euclid(MICROS_PER_DAY);
    if may_be_shifted && day < FIRST_GREGORIAN_DAY {
        return match bound {
            StatsBound::Min => None,
            StatsBound::Max => Some(FIRST_GREGORIAN_DAY * MICROS_PER_DAY),
        };
    }
    // Delta 3.2 and earlier printed a zone's offset without its seconds.
    let margin = if may_be_shifted && day < FIRST_DAY_OF_WHOLE_MINUTE_OFFSETS {
        MICROS_PER_MINUTE
    } else {
        0
    };
    Some(match bound {
        StatsBound::Min => micros.saturating_sub(margin),
        // Writers truncate timestamps to milliseconds.
        StatsBound::Max => micros.saturating_add(margin + MICROS_PER_MILLI - 1),
    })
}

fn is_finite_number(text: &str) -> bool {
    text.parse::<f64>().is_ok_and(f64::is_finite)
}

/// A maximum that may have been truncated is only a prefix, whatever marker its writer put after
/// it.
fn widen_string_max(max: Cow<'_, str>, prefix_length: usize) -> Option<Cow<'_, str>> {
    if let Some(prefix) = max.strip_suffix(TRUNCATION_MARKERS) {
        return prefix_upper_bound(prefix).map(Cow::Owned);
    }
    // The file may be older than the table's setting. Java counts UTF-16 units, which never
    // outnumber the bytes.
    let truncated_length = prefix_length.min(DEFAULT_STRING_PREFIX_LENGTH);
    if max.len() < truncated_length || max.encode_utf16().count() < truncated_length {
        return Some(max);
    }
    prefix_upper_bound(&max).map(Cow::Owned)
}

/// Unless `is_exact`, the bound may have passed through a double, which rounds all but its leading
/// digits.
fn decimal_bound(
    text: &str,
    is_exact: bool,
    precision: u8,
    scale: u8,
    bound: StatsBound,
) -> Option<i128> {
    let parsed = text::parse_decimal(text, precision, scale)?;
    let magnitude = parsed.unscaled.abs();
    let mut margin = 0;
    if !is_exact && magnitude >= 10i128.pow(DOUBLE_DIGITS) {
        margin += magnitude / 10i128.pow(DOUBLE_DIGITS - 1);
    }
    if !parsed.is_exact {
        margin += 1;
    }
    let widened = match bound {
        StatsBound::Min => parsed.unscaled - margin,
        StatsBound::Max => parsed.unscaled + margin,
    };
    (widened.abs() < 10i128.pow(precision.into())).then_some(widened)
}

/// For a column widened from float: a float's digits, read as a double, are not the value that the
/// float widens to.
fn widen_former_floats(bounds: &Float64Array, bound: StatsBound) -> ArrayRef {
    let widened: Float64Array = bounds.unary(|as_double| {
        let as_float = f64::from(as_double as f32);
        match bound {
            StatsBound::Min => as_double.min(as_float),
            StatsBound::Max => as_double.max(as_float),
        }
    });
    Arc::new(widened)
}

#[cfg(test)]
mod tests {
    use arrow::array::Array;
    use arrow::datatypes::{Date32Type, Decimal128Type, TimestampMicrosecondType};
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::protocol::schema::TYPE_CHANGES;

    /// The two files that [`read`] describes with the same statistics.
    const FOREIGN: usize = 0;
    const EXACT: usize = 1;

    fn read(field: &Field, raw: RawStats<'_>) -> ColumnStats {
        let exact = BooleanBuffer::from(vec![false, true]);
        parse_column_stats(&[raw; 2], &exact, field, 32)
    }

    fn read_bounds(data_type: DataType, min: &str, max: &str) -> ColumnStats {
        let raw = RawStats {
            min: Some(min),
            max: Some(max),
            ..RawStats::default()
        };
        read(&Field::new("x", data_type), raw)
    }

    fn decimal(bounds: &ArrayRef, file: usize) -> Option<i128> {
        let bounds = bounds.as_primitive::<Decimal128Type>();
        bounds.is_valid(file).then(|| bounds.value(file))
    }

    #[test]
    fn missing_statistics_rule_out_nothing() {
        let stats = read(&Field::new("x", DataType::Double), RawStats::default());
        for file in [FOREIGN, EXACT] {
            assert!(stats.min.is_null(file) && stats.max.is_null(file));
            assert!(stats.may_have_null.value(file));
            assert!(stats.may_have_value.value(file));
            assert!(stats.may_have_nan.value(file));
        }
    }

    #[test]
    fn a_bad_bound_voids_only_itself() {
        let dates = read_bounds(DataType::Date, r#""1970-01-02""#, r#""soon""#);
        assert_eq!(dates.min.as_primitive::<Date32Type>().value(FOREIGN), 1);
        assert!(dates.max.is_null(FOREIGN));
        let doubles = read_bounds(DataType::Double, r#""-Infinity""#, r#""NaN""#);
        assert!(doubles.min.is_null(FOREIGN) && doubles.max.is_null(FOREIGN));
        let binary = read_bounds(DataType::Binary, r#""a""#, r#""b""#);
        assert!(binary.min.is_null(FOREIGN) && binary.max.is_null(FOREIGN));
    }

    #[test]
    fn a_foreign_maximum_may_hide_nan() {
        let stats = read_bounds(DataType::Double, "1.0", "1.0");
        assert!(stats.may_have_nan.value(FOREIGN));
        assert!(!stats.may_have_nan.value(EXACT));
        assert!(
            !read_bounds(DataType::Long, "1", "1")
                .may_have_nan
                .value(FOREIGN)
        );
    }

    #[test]
    fn null_counts_of_foreign_lists_are_ignored() {
        let all_null = RawStats {
            rows: Some(2),
            nulls: Some(2),
            ..RawStats::default()
        };
        let longs = read(&Field::new("x", DataType::Long), all_null);
        assert!(!longs.may_have_value.value(FOREIGN));
        let lists = read(&Field::new("x", DataType::array(DataType::Long)), all_null);
        assert!(lists.may_have_value.value(FOREIGN));
        assert!(!lists.may_have_value.value(EXACT));
    }

    #[test]
    fn a_timestamp_maximum_covers_its_millisecond() {
        let bound = r#""2001-09-09T01:46:40.123Z""#;
        for data_type in [DataType::Timestamp, DataType::TimestampNtz] {
            let stats = read_bounds(data_type, bound, bound);
            let micros = |bounds: &ArrayRef| {
                bounds
                    .as_primitive::<TimestampMicrosecondType>()
                    .value(FOREIGN)
            };
            assert_eq!(micros(&stats.min), 1_000_000_000_123_000);
            assert_eq!(micros(&stats.max), 1_000_000_000_123_999);
        }
    }

    #[test]
    fn a_truncated_string_maximum_covers_every_continuation() {
        let widen = |max: &str| widen_string_max(max.into(), 32).unwrap().into_owned();
        assert_eq!(widen("short"), "short");
        // Sixteen emoji are 32 UTF-16 units.
        for prefix in ["a".repeat(32), "😀".repeat(16)] {
            for marker in ["", "\u{7f}", "\u{fffd}", "\u{10ffff}"] {
                assert!(widen(&format!("{prefix}{marker}")) > format!("{prefix}\u{10ffff}z"));
            }
        }
    }

    #[test]
    fn decimal_bounds_are_widened_only_where_digits_may_be_lost() {
        let narrow = read_bounds(DataType::Decimal(5, 2), "1.5", "2.004");
        assert_eq!(decimal(&narrow.min, FOREIGN), Some(150));
        assert_eq!(decimal(&narrow.max, FOREIGN), Some(201));
        let wide = read_bounds(DataType::Decimal(18, 0), "999999999999999999", "1e18");
        assert_eq!(decimal(&wide.min, EXACT), Some(999_999_999_999_999_999));
        assert_eq!(decimal(&wide.max, FOREIGN), None);
    }

    #[test]
    fn bounds_of_a_former_float_cover_its_widened_value() {
        let mut field = Field::new("x", DataType::Double);
        let changes = json!([{"fromType": "float", "toType": "double"}]);
        field.metadata.insert(TYPE_CHANGES.into(), changes);
        let raw = RawStats {
            min: Some("0.7"),
            max: Some("1.1"),
            ..RawStats::default()
        };
        let stats = read(&field, raw);
        let double = |bounds: &ArrayRef| bounds.as_primitive::<Float64Type>().value(FOREIGN);
        assert!(double(&stats.min) <= f64::from(0.7f32));
        assert!(double(&stats.max) >= f64::from(1.1f32));
    }

    proptest! {
        #[test]
        fn decimal_bounds_that_passed_through_a_double_enclose_the_value(digits: i64, zeros in 0..18u32) {
            let unscaled = i128::from(digits) * 10i128.pow(zeros) / 1_000_000;
            let rounded = (unscaled as f64 / 100.0).to_string();
            let stats = read_bounds(DataType::Decimal(38, 2), &rounded, &rounded);
            prop_assert!(decimal(&stats.min, FOREIGN).unwrap() <= unscaled);
            prop_assert!(decimal(&stats.max, FOREIGN).unwrap() >= unscaled);
        }
    }
}
