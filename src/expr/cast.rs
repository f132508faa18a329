//! Conversions between primitive types. A value that does not fit is an error, and NULL only under
//! TRY_CAST.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, AsArray, Decimal128Array, Float64Array, Int64Array,
    StringArray, TimestampMicrosecondArray,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{
    DataType as ArrowType, Date32Type, Decimal128Type, Float64Type, Int64Type, TimeUnit,
    TimestampMicrosecondType,
};

use super::compare::{Comparison, compare};
use super::number_text::standard_spelling;
use crate::batch::rows::{if_else, is_true, validity};
use crate::error::{Result, bail};
use crate::protocol::arrow_types::delta_type;
use crate::protocol::datetime::MICROS_PER_SECOND;
use crate::protocol::datetime::{MICROS_PER_DAY, MICROS_PER_MILLI};
use crate::protocol::schema::{ColumnMappingMode, DataType};
use crate::protocol::text;
use crate::protocol::time_zone::TimeZone;

const NANOS_PER_MICRO: i64 = 1000;

/// The digits that a timestamp has after the second.
const MICROS_SCALE: u8 = 6;

/// A double holds this many decimal digits exactly.
const DOUBLE_DIGITS: u8 = 15;

/// Which conversions are allowed.
#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(feature = "datafusion", derive(serde::Serialize, serde::Deserialize))]
pub enum CastMode {
    /// Reading a file: fields have physical names or ids, and those that the table lacks are
    /// ignored.
    #[cfg_attr(feature = "datafusion", serde(skip))]
    Stored(ColumnMappingMode),
    /// Writing input: every value must survive unchanged, and every field must be in the table's
    /// schema.
    Exact,
    /// SQL's CAST.
    Cast,
    /// SQL's TRY_CAST.
    TryCast,
}

/// A mode, and the zone in which a timestamp has a date and a time of day. A mode alone is in UTC.
#[derive(Clone, Copy)]
pub struct CastRules {
    pub(super) mode: CastMode,
    pub(super) zone: TimeZone,
}

impl CastMode {
    pub fn in_zone(self, zone: TimeZone) -> CastRules {
        CastRules { mode: self, zone }
    }
}

impl From<CastMode> for CastRules {
    fn from(mode: CastMode) -> Self {
        mode.in_zone(TimeZone::UTC)
    }
}

/// Converts an array of any primitive Arrow type.
pub(super) fn cast_primitive(
    array: &ArrayRef,
    to: &DataType,
    rules: CastRules,
) -> Result<ArrayRef> {
    let CastRules { mode, zone } = rules;
    let from = delta_type(array.data_type())?;
    let array = to_standard_layout(array, &from, mode)?;
    if from == *to {
        return Ok(array);
    }
    let is_sql_cast = matches!(mode, CastMode::Cast | CastMode::TryCast);
    let converted = if is_sql_cast {
        sql_cast_or_null(&array, &from, to, zone)?
    } else if is_same_family(&from, to) {
        cast_or_null(&array, &from, to, zone)?
    } else {
        None
    };
    let Some(mut converted) = converted else {
        let verb = if is_sql_cast { "cast to" } else { "stored as" };
        bail!(InvalidInput, "a {from} cannot be {verb} {to}");
    };

    if mode == CastMode::Cast
        && from == DataType::String
        && to.is_temporal()
        && converted.null_count() > array.null_count()
    {
        // Spark fails on `10:00Z` and `1:02 PM`, which programs of release 0.1.0 may use.
        let lenient = text::parse_or_null_in(array.as_string::<i32>().iter(), to, zone);
        converted = if_else(&validity(&converted), &converted, &lenient)?;
    }

    let survived = match mode {
        CastMode::TryCast => return Ok(converted),
        // Even in ANSI mode, Spark casts NaN and the infinities to a NULL decimal.
        CastMode::Cast if from.is_float() && matches!(to, DataType::Decimal(..)) => {
            let doubles = to_doubles(&array)?;
            let is_special =
                BooleanBuffer::collect_bool(doubles.len(), |row| !doubles.value(row).is_finite());
            &validity(&converted) | &is_special
        }
        CastMode::Cast => validity(&converted),
        _ if from.fits_in(to) => validity(&converted),
        // A narrowing conversion may round, which only converting back shows.
        _ => match cast_or_null(&converted, to, &from, zone)? {
            Some(round_trip) => is_true(&compare(Comparison::Eq, &round_trip, &array)?),
            None => validity(&converted),
        },
    };
    let lost = &validity(&array) & &!&survived;
    if let Some(row) = lost.set_indices().next() {
        let value = text::describe_value(&array, row);
        if from == DataType::String {
            bail!(InvalidInput, "{value} is not a valid {to}");
        }
        if from == DataType::TimestampNtz && *to == DataType::Timestamp && !zone.is_fixed() {
            bail!(
                InvalidInput,
                "{value} does not exist in {zone}, whose clocks skip it"
            );
        }
        bail!(InvalidInput, "{value} does not fit the type {to}");
    }
    Ok(converted)
}

/// Whether a value means the same in both types, so that it may be converted without a CAST.
fn is_same_family(from: &DataType, to: &DataType) -> bool {
    (from.is_numeric() && to.is_numeric())
        || (from.is_temporal() && to.is_temporal())
        || matches!(
            (from, to),
            (DataType::Binary, DataType::String) | (DataType::String, DataType::Binary)
        )
}

/// `array` in the one Arrow layout that this crate uses for its Delta type.
fn to_standard_layout(array: &ArrayRef, data_type: &DataType, mode: CastMode) -> Result<ArrayRef> {
    let standard = match array.data_type() {
        same if *same == data_type.to_arrow() => array.clone(),
        ArrowType::Timestamp(unit, _) => {
            let micros = timestamps_to_micros(array, *unit, mode)?;
            Arc::new(micros.with_data_type(data_type.to_arrow()))
        }
        _ => {
            let fail_on_overflow = CastOptions {
                safe: false,
                ..CastOptions::default()
            };
            cast_with_options(array, &data_type.to_arrow(), &fail_on_overflow)?
        }
    };
    if mode == CastMode::Exact
        && let DataType::Decimal(precision, _) = data_type
    {
        check_precision(standard.as_primitive(), *precision)?;
    }
    Ok(standard)
}

/// Only rescales, where Arrow's cast would also shift by the time zone or round toward 1970.
fn timestamps_to_micros(
    array: &ArrayRef,
    unit: TimeUnit,
    mode: CastMode,
) -> Result<TimestampMicrosecondArray> {
    let ticks = cast(array, &ArrowType::Int64)?;
    let ticks = ticks.as_primitive::<Int64Type>();
    Ok(match unit {
        TimeUnit::Second => ticks.try_unary(|seconds| seconds.mul_checked(MICROS_PER_SECOND))?,
        TimeUnit::Millisecond => ticks.try_unary(|millis| millis.mul_checked(MICROS_PER_MILLI))?,
        TimeUnit::Microsecond => ticks.reinterpret_cast(),
        TimeUnit::Nanosecond => {
            if mode == CastMode::Exact
                && let Some(row) = first_finer_than_micros(ticks)
            {
                bail!(
                    InvalidInput,
                    "{} is finer than the microseconds that Delta stores; round it first",
                    text::describe_value(array, row)
                );
            }
            ticks.unary(|nanos| nanos.div_euclid(NANOS_PER_MICRO))
        }
    })
}

fn first_finer_than_micros(nanos: &Int64Array) -> Option<usize> {
    nanos
        .iter()
        .position(|value| value.is_some_and(|value| value % NANOS_PER_MICRO != 0))
}

/// An Arrow decimal array may hold values with more digits than its type allows.
fn check_precision(decimals: &Decimal128Array, precision: u8) -> Result<()> {
    let limit = 10u128.saturating_pow(precision.into());
    let is_too_long = |value: &i128| value.unsigned_abs() >= limit;
    // Passing over NULL rows is slower, and seldom needed.
    if decimals.values().iter().any(is_too_long)
        && let Some(value) = decimals.iter().flatten().find(is_too_long)
    {
        bail!(
            InvalidInput,
            "a value has {} digits, too many for its own type decimal({precision},{}); a string \
             keeps it",
            value.unsigned_abs().to_string().len(),
            decimals.scale()
        );
    }
    Ok(())
}

fn to_strings(array: &ArrayRef) -> Result<StringArray> {
    (0..array.len())
        .map(|row| text::format_value(array, row))
        .collect()
}

fn to_doubles(array: &ArrayRef) -> Result<Float64Array> {
    Ok(cast(array, &ArrowType::Float64)?.as_primitive().clone())
}

/// As in Spark, 2 to the 63rd counts as the largest long, which is what that rounds to.
fn double_to_long(value: f64) -> Option<i64> {
    (value.abs() <= i64::MAX as f64).then_some(value as i64)
}

/// [`cast_or_null`], with the rules that only SQL's casts have.
fn sql_cast_or_null(
    array: &ArrayRef,
    from: &DataType,
    to: &DataType,
    zone: TimeZone,
) -> Result<Option<ArrayRef>> {
    use DataType::{Boolean, Decimal, Double, Float, Long, String, Timestamp};
    Ok(Some(match (from, to) {
        (String, _) if to.is_numeric() || *to == Boolean => {
            let texts = array.as_string::<i32>().iter();
            text::parse_or_null(texts.map(|text| standard_spelling(text?, to)), to)
        }
        // Spark rounds the digits of the float as a double, where 2.675 is 2.67499995.
        (Float, Decimal(..)) => {
            return cast_or_null(&cast(array, &ArrowType::Float64)?, &Double, to, zone);
        }
        (Float | Double, Long) => {
            Arc::new(to_doubles(array)?.unary_opt::<_, Int64Type>(double_to_long))
        }
        (Float | Double, Timestamp) => {
            let micros: TimestampMicrosecondArray = to_doubles(array)?
                .unary_opt(|seconds| double_to_long(seconds * MICROS_PER_SECOND as f64));
            Arc::new(micros.with_data_type(to.to_arrow()))
        }
        (Timestamp, Float | Double | Decimal(..)) => {
            let seconds: ArrayRef = Arc::new(
                array
                    .as_primitive::<TimestampMicrosecondType>()
                    .unary::<_, Float64Type>(|micros| micros as f64 / MICROS_PER_SECOND as f64),
            );
            return cast_or_null(&seconds, &Double, to, zone);
        }
        _ => return cast_or_null(array, from, to, zone),
    }))
}

/// The conversion, with NULL for each value that does not fit. `None` if there is none between the
/// types.
fn cast_or_null(
    array: &ArrayRef,
    from: &DataType,
    to: &DataType,
    zone: TimeZone,
) -> Result<Option<ArrayRef>> {
    use DataType::{
        Binary, Boolean, Date, Decimal, Double, Float, String, Timestamp, TimestampNtz,
    };
    let is_number = |data_type: &DataType| data_type.is_numeric() || *data_type == Boolean;
    Ok(Some(match (from, to) {
        (Binary, String) | (String, Binary) => cast(array, &to.to_arrow())?,
        (String, Date | Timestamp | TimestampNtz) => {
            super::text_to_time::parse_or_null(array.as_string(), to, zone)
        }
        (String, _) => text::parse_or_null_in(array.as_string::<i32>().iter(), to, zone),
        (Timestamp, String | Date | TimestampNtz) if zone != TimeZone::UTC => {
            let wall_clock = shift(array, &TimestampNtz, |instant| zone.to_wall_clock(instant));
            return cast_or_null(&wall_clock, &TimestampNtz, to, zone);
        }
        (Date | TimestampNtz, Timestamp) if zone != TimeZone::UTC => {
            let wall_clock = cast_primitive(array, &TimestampNtz, CastMode::TryCast.into())?;
            shift(&wall_clock, to, |time| zone.to_instant(time))
        }
        (_, String) => Arc::new(to_strings(array)?),
        // Through text, because scaling by a power of ten in floating point would round a second
        // time.
        (Float | Double, Decimal(..)) => text::parse_or_null(to_strings(array)?.iter(), to),
        (Decimal(precision, _), Float | Double) if *precision > DOUBLE_DIGITS || *to == Float => {
            text::parse_or_null(to_strings(array)?.iter(), to)
        }
        (Boolean, Decimal(..)) => cast(&cast(array, &ArrowType::Int8)?, &to.to_arrow())?,
        (Decimal(..), Boolean) => cast(&cast(array, &ArrowType::Float64)?, &ArrowType::Boolean)?,
        _ if is_number(from) && is_number(to) => cast(array, &to.to_arrow())?,
        _ => return cast_temporal_or_null(array, from, to),
    }))
}

/// Timestamps of one kind as the other, with NULL where `convert` gives none.
fn shift(array: &ArrayRef, to: &DataType, convert: impl Fn(i64) -> Option<i64>) -> ArrayRef {
    let timestamps = array.as_primitive::<TimestampMicrosecondType>();
    let shifted: TimestampMicrosecondArray = timestamps.unary_opt(convert);
    Arc::new(shifted.with_data_type(to.to_arrow()))
}

/// [`cast_or_null`] to or from dates and timestamps, in UTC. A number stands for seconds since 1970.
fn cast_temporal_or_null(
    array: &ArrayRef,
    from: &DataType,
    to: &DataType,
) -> Result<Option<ArrayRef>> {
    use DataType::{Date, Timestamp, TimestampNtz};
    let timestamps = || array.as_primitive::<TimestampMicrosecondType>();
    let micros: TimestampMicrosecondArray = match (from, to) {
        (Timestamp | TimestampNtz, Date) => {
            let days = timestamps()
                .unary::<_, Date32Type>(|micros| micros.div_euclid(MICROS_PER_DAY) as i32);
            return Ok(Some(Arc::new(days)));
        }
        (Timestamp, _) if to.is_integer() => {
            let seconds =
                timestamps().unary::<_, Int64Type>(|micros| micros.div_euclid(MICROS_PER_SECOND));
            return Ok(Some(cast(&seconds, &to.to_arrow())?));
        }
        (Timestamp | TimestampNtz, Timestamp | TimestampNtz) => timestamps().clone(),
        (Date, Timestamp | TimestampNtz) => array
            .as_primitive::<Date32Type>()
            .unary_opt(|days| i64::from(days).checked_mul(MICROS_PER_DAY)),
        (_, Timestamp) if from.is_integer() => cast(array, &ArrowType::Int64)?
            .as_primitive::<Int64Type>()
            .unary_opt(|seconds| seconds.checked_mul(MICROS_PER_SECOND)),
        (DataType::Decimal(_, scale), Timestamp) => array
            .as_primitive::<Decimal128Type>()
            .unary_opt(|seconds| decimal_seconds_to_micros(seconds, *scale)),
        _ => return Ok(None),
    };
    Ok(Some(Arc::new(micros.with_data_type(to.to_arrow()))))
}

/// Digits past the microsecond are dropped.
fn decimal_seconds_to_micros(unscaled: i128, scale: u8) -> Option<i64> {
    let factor = 10i128.checked_pow(scale.abs_diff(MICROS_SCALE).into())?;
    let micros = if scale > MICROS_SCALE {
        unscaled / factor
    } else {
        unscaled.checked_mul(factor)?
    };
    micros.try_into().ok()
}
