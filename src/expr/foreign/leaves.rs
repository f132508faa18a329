//! The fate of each scalar Arrow type that Delta lacks.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, StringArray};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, Int64Type, TimeUnit};
use uuid::Uuid;

use super::TargetType;
use super::decimals::{WideDecimals, is_wide_decimal};
use super::periods::period_texts;
use crate::error::{Result, bail};
use crate::protocol::extensions;
use crate::protocol::schema::DataType;
use crate::protocol::text::describe_value;

const MILLIS_PER_DAY: i64 = 86_400_000;
const NANOS_PER_MICRO: i64 = 1000;
/// The digits of `i64::MAX`.
const INT64_DIGITS: u8 = 19;

#[derive(Clone, Copy)]
enum ForeignType {
    TimeOfDay,
    Duration(TimeUnit),
    Interval,
    Period,
    NanoTimestamp,
    MilliDate,
    WideDecimal,
    Uuid,
    ByteBoolean,
}

impl ForeignType {
    fn of(field: &ArrowField) -> Option<Self> {
        use extensions::{BOOL8, INT128, PERIOD, UINT128, UUID};
        Some(match (field.data_type(), field.extension_type_name()) {
            (ArrowType::Int64, Some(PERIOD)) => Self::Period,
            (ArrowType::Int8, Some(BOOL8)) => Self::ByteBoolean,
            (ArrowType::FixedSizeBinary(16), Some(UUID)) => Self::Uuid,
            (ArrowType::FixedSizeBinary(16), Some(INT128 | UINT128)) => Self::WideDecimal,
            (ArrowType::Time32(_) | ArrowType::Time64(_), _) => Self::TimeOfDay,
            (ArrowType::Duration(unit), _) => Self::Duration(*unit),
            (ArrowType::Interval(_), _) => Self::Interval,
            (ArrowType::Timestamp(TimeUnit::Nanosecond, _), _) => Self::NanoTimestamp,
            (ArrowType::Date64, _) => Self::MilliDate,
            (other, _) if is_wide_decimal(other) => Self::WideDecimal,
            _ => return None,
        })
    }
}

/// Whether `conform` can take a scalar field as it is.
pub(super) fn is_plain_leaf(field: &ArrowField, target: TargetType<'_>) -> bool {
    let is_text = field.data_type().is_string() || field.data_type().is_null();
    let becomes_text = target.declared == Some(&DataType::String) && !is_text;
    let is_union = matches!(field.data_type(), ArrowType::Union(..));
    ForeignType::of(field).is_none() && !becomes_text && !is_union
}

/// Translates the values of a scalar field that is not plain.
pub(super) fn translate_leaf(
    field: &ArrowField,
    array: &ArrayRef,
    target: TargetType<'_>,
) -> Result<ArrayRef> {
    if let Some(decimals) = WideDecimals::of(field, array) {
        return decimals.convert(target.get());
    }
    let Some(foreign) = ForeignType::of(field) else {
        return to_text(array);
    };
    let wants_text = target.get() == Some(&DataType::String);
    // A table's number column does not say which unit it counts.
    let wants_number = target.declared.is_some_and(DataType::is_numeric);
    match foreign {
        ForeignType::ByteBoolean if target.get().is_some_and(DataType::is_numeric) => {
            Ok(array.clone())
        }
        ForeignType::ByteBoolean => {
            let booleans = cast(array, &ArrowType::Boolean)?;
            if target.declared == Some(&DataType::String) {
                return to_text(&booleans);
            }
            Ok(booleans)
        }
        ForeignType::Uuid if wants_text => Ok(uuid_texts(array)),
        ForeignType::Period if wants_text => period_texts(field, array.as_primitive()),
        ForeignType::Duration(unit) if wants_text => duration_texts(array, unit),
        _ if wants_text => to_text(array),
        ForeignType::Uuid | ForeignType::WideDecimal => Ok(array.clone()),
        ForeignType::Period if wants_number => Ok(array.clone()),
        ForeignType::Duration(unit) if wants_number => to_seconds(array, unit),
        ForeignType::NanoTimestamp => check_whole_micros(array),
        ForeignType::MilliDate => translate_milli_dates(array, target),
        ForeignType::Duration(_) => bail!(
            InvalidInput,
            "Delta has no type for a duration; a string keeps it as text, and a declared decimal \
             as seconds"
        ),
        ForeignType::TimeOfDay => refuse("a time of day"),
        ForeignType::Interval => refuse("an interval"),
        ForeignType::Period => refuse("a pandas period"),
    }
}

fn refuse(kind: &str) -> Result<ArrayRef> {
    bail!(
        InvalidInput,
        "Delta has no type for {kind}; a string keeps it as text"
    )
}

fn to_text(array: &ArrayRef) -> Result<ArrayRef> {
    // Arrow has no cast from bytes of a fixed length to text.
    let array = match array.data_type() {
        ArrowType::FixedSizeBinary(_) => cast(array, &ArrowType::Binary)?,
        _ => array.clone(),
    };
    cast_or_fail(&array, &ArrowType::Utf8)
}

fn cast_or_fail(array: &dyn Array, to: &ArrowType) -> Result<ArrayRef> {
    let fail_on_error = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    Ok(cast_with_options(array, to, &fail_on_error)?)
}

fn uuid_texts(array: &ArrayRef) -> ArrayRef {
    let texts: StringArray = array
        .as_fixed_size_binary()
        .iter()
        .map(|bytes| Some(Uuid::from_slice(bytes?).ok()?.to_string()))
        .collect();
    Arc::new(texts)
}

fn to_seconds(durations: &ArrayRef, unit: TimeUnit) -> Result<ArrayRef> {
    let scale = match unit {
        TimeUnit::Second => 0,
        TimeUnit::Millisecond => 3,
        TimeUnit::Microsecond => 6,
        TimeUnit::Nanosecond => 9,
    };
    let ticks = cast(durations, &ArrowType::Int64)?;
    let seconds: Decimal128Array = ticks.as_primitive::<Int64Type>().unary(i128::from);
    let seconds = seconds.with_precision_and_scale(INT64_DIGITS, scale)?;
    Ok(Arc::new(seconds))
}

/// In ISO 8601. Arrow's own formatting gives `<invalid>` for the longest.
fn duration_texts(durations: &ArrayRef, unit: TimeUnit) -> Result<ArrayRef> {
    let spell = |seconds: &str| {
        let sign = if seconds.starts_with('-') { "-" } else { "" };
        let mut digits = seconds.trim_start_matches('-');
        if digits.contains('.') {
            digits = digits.trim_end_matches('0').trim_end_matches('.');
        }
        match digits {
            "0" => "P0D".to_owned(),
            _ => format!("{sign}PT{digits}S"),
        }
    };
    let seconds = to_text(&to_seconds(durations, unit)?)?;
    let seconds = seconds.as_string::<i32>().iter();
    let texts: StringArray = seconds.map(|seconds| seconds.map(spell)).collect();
    Ok(Arc::new(texts))
}

/// The first row whose ticks are not a multiple of `step`.
fn first_fraction(array: &ArrayRef, step: i64) -> Result<Option<usize>> {
    let ticks = cast(array, &ArrowType::Int64)?;
    let mut ticks = ticks.as_primitive::<Int64Type>().iter();
    Ok(ticks.position(|ticks| ticks.is_some_and(|ticks| ticks % step != 0)))
}

fn check_whole_micros(timestamps: &ArrayRef) -> Result<ArrayRef> {
    if let Some(row) = first_fraction(timestamps, NANOS_PER_MICRO)? {
        bail!(
            InvalidInput,
            "{} is finer than the microseconds that Delta stores; a string keeps its nanoseconds",
            describe_value(timestamps, row)
        );
    }
    Ok(timestamps.clone())
}

/// Arrow's `date64` counts milliseconds, and not every writer keeps to whole days.
fn translate_milli_dates(dates: &ArrayRef, target: TargetType<'_>) -> Result<ArrayRef> {
    if let Some(DataType::Timestamp | DataType::TimestampNtz) = target.get() {
        let millis = cast(dates, &ArrowType::Int64)?;
        let wall_clock = ArrowType::Timestamp(TimeUnit::Millisecond, None);
        return Ok(cast(&millis, &wall_clock)?);
    }
    if let Some(row) = first_fraction(dates, MILLIS_PER_DAY)? {
        bail!(
            InvalidInput,
            "the date64 {} has a time of day; a timestamp_ntz keeps it",
            describe_value(dates, row)
        );
    }
    let millis = cast(dates, &ArrowType::Int64)?;
    let days = millis
        .as_primitive::<Int64Type>()
        .unary::<_, Int64Type>(|millis| millis / MILLIS_PER_DAY);
    cast_or_fail(&cast_or_fail(&days, &ArrowType::Int32)?, &ArrowType::Date32)
}
