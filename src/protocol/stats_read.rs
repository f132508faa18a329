//! Turns the log's statistics into bounds that are safe to skip by, whoever wrote them.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array, Float64Array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{Float64Type, TimestampMicrosecondType};

use super::schema::{DataType, Field};
use super::stats_json::{RawStats, unquote};
use super::stats_write::string_above;
use super::text;

/// A double holds this many decimal digits exactly.
const DOUBLE_DIGITS: u8 = 15;

/// What is known of one column in each of a run of zones: files, row groups or pages.
#[derive(Debug, Clone)]
pub struct ColumnStats {
    /// At or below every value other than NaN; NULL where unknown.
    pub min: ArrayRef,
    /// At or above every value other than NaN; NULL where unknown.
    pub max: ArrayRef,
    pub may_have_null: BooleanBuffer,
    pub may_have_value: BooleanBuffer,
    /// Where a NaN may hide outside the bounds.
    pub may_have_nan: BooleanBuffer,
}

/// Bounds for `field` in each file. `exact` marks the files whose statistics we wrote.
pub fn file_bounds(
    raw: &[RawStats<'_>],
    exact: &BooleanBuffer,
    field: &Field,
    string_prefix: usize,
) -> ColumnStats {
    let data_type = &field.data_type;
    let side = |upper: bool| {
        let texts = raw
            .iter()
            .map(|stats| unquote(if upper { stats.max? } else { stats.min? }));
        match data_type {
            DataType::Decimal(precision, scale) => {
                decimals(texts, exact, *precision, *scale, upper)
            }
            DataType::String if upper => text::parse_or_null(
                texts.map(|max| widen_string(max?, string_prefix)),
                data_type,
            ),
            DataType::Timestamp | DataType::TimestampNtz if upper => {
                // Writers cut timestamps to milliseconds.
                let array = text::parse_or_null(texts, data_type);
                let widened = array
                    .as_primitive::<TimestampMicrosecondType>()
                    .unary(|max| max.saturating_add(999));
                Arc::new(arrow::array::TimestampMicrosecondArray::with_data_type(
                    widened,
                    data_type.to_arrow(),
                ))
            }
            DataType::Float | DataType::Double => {
                let finite = texts
                    .map(|text| text.filter(|text| text.parse::<f64>().is_ok_and(f64::is_finite)));
                let array = text::parse_or_null(finite, data_type);
                match array.as_primitive_opt::<Float64Type>() {
                    Some(doubles) if field.type_changes().any(|(from, _)| from == "float") => {
                        was_float(doubles, upper)
                    }
                    _ => array,
                }
            }
            // Engines disagree on how to spell binary bounds.
            _ => text::parse_or_null(
                texts.map(|text| text.filter(|_| data_type.has_bounds())),
                data_type,
            ),
        }
    };
    let (min, max) = (side(false), side(true));
    // Some writers count the nulls among a list's elements, not the null lists.
    let nulls = |at: usize| {
        raw[at]
            .nulls
            .filter(|_| data_type.is_primitive() || exact.value(at))
    };
    let each = |test: &dyn Fn(usize) -> bool| BooleanBuffer::collect_bool(raw.len(), test);
    ColumnStats {
        may_have_null: each(&|at| nulls(at) != Some(0) && raw[at].rows != Some(0)),
        may_have_value: each(&|at| {
            raw[at]
                .rows
                .is_none_or(|rows| rows > 0 && nulls(at) != Some(rows))
        }),
        may_have_nan: each(&|at| data_type.is_float() && (!exact.value(at) || max.is_null(at))),
        min,
        max,
    }
}

/// A maximum that may have been cut is only a prefix, whatever filler its writer put after it.
fn widen_string(max: Cow<'_, str>, prefix_length: usize) -> Option<Cow<'_, str>> {
    let prefix = max.strip_suffix(['\u{7f}', '\u{fffd}', char::MAX]);
    let cut_at = prefix_length.min(32);
    if prefix.is_none() && (max.len() < cut_at || max.encode_utf16().count() < cut_at) {
        return Some(max);
    }
    string_above(prefix.unwrap_or(&max)).map(Cow::Owned)
}

fn decimals<'a>(
    texts: impl Iterator<Item = Option<Cow<'a, str>>>,
    exact: &BooleanBuffer,
    precision: u8,
    scale: u8,
    upper: bool,
) -> ArrayRef {
    let bound = |(text, exact): (Option<Cow<'a, str>>, bool)| {
        let (value, all_digits) = text::parse_decimal(&text?, precision, scale)?;
        let unit = 10i128.pow(DOUBLE_DIGITS.into());
        let rounding = if exact || value.abs() < unit {
            0
        } else {
            value.abs() / (unit / 10)
        };
        let slack = rounding + i128::from(!all_digits);
        Some(if upper { value + slack } else { value - slack })
            .filter(|it| it.abs() < 10i128.pow(precision.into()))
    };
    let array: Decimal128Array = texts.zip(exact).map(bound).collect();
    Arc::new(array.with_data_type(DataType::Decimal(precision, scale).to_arrow()))
}

/// The digits of a float's bound, read as a double, are not the value that the float widens to.
fn was_float(bounds: &Float64Array, upper: bool) -> ArrayRef {
    let widen = |bound: f64| {
        if upper {
            bound.max(f64::from(bound as f32))
        } else {
            bound.min(f64::from(bound as f32))
        }
    };
    Arc::new(bounds.unary::<_, Float64Type>(widen))
}
