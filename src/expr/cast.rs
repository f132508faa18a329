//! Conversions between primitive types. A value that does not fit is an error, never a NULL.

use std::sync::Arc;

use arrow::array::*;
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType as Arrow, *};

use super::compare::{Comparison, compare};
use super::conform::CastMode;
use crate::batch::rows::{is_true, validity};
use crate::error::{Result, bail};
use crate::protocol::arrow_types::delta_type;
use crate::protocol::schema::DataType;
use crate::protocol::text::{self, MICROS_PER_DAY};

/// Converts an array of any primitive Arrow type.
pub fn primitive(array: &ArrayRef, to: &DataType, how: CastMode) -> Result<ArrayRef> {
    let from = delta_type(array.data_type())?;
    let array = standard_layout(array, &from, how)?;
    if from == *to {
        return Ok(array);
    }
    let is_sql = matches!(how, CastMode::Cast | CastMode::TryCast);
    let keeps_meaning = (from.is_numeric() && to.is_numeric())
        || (from.is_temporal() && to.is_temporal())
        || matches!(
            (&from, to),
            (DataType::Binary, DataType::String) | (DataType::String, DataType::Binary)
        );
    let converted = if is_sql || keeps_meaning {
        or_null(&array, &from, to)?
    } else {
        None
    };
    let Some(converted) = converted else {
        bail!(
            InvalidInput,
            "a {from} cannot be {} {to}",
            if is_sql { "cast to" } else { "stored as" }
        );
    };
    let kept = match how {
        CastMode::TryCast => return Ok(converted),
        CastMode::Cast => validity(&converted),
        _ if from.fits_in(to) => validity(&converted),
        _ => match or_null(&converted, to, &from)? {
            Some(back) => is_true(&compare(Comparison::Eq, &back, &array)?),
            None => validity(&converted),
        },
    };
    match (&validity(&array) & &!&kept).set_indices().next() {
        Some(row) if from == DataType::String => {
            bail!(
                InvalidInput,
                "{} is not a valid {to}",
                text::describe_value(&array, row)
            )
        }
        Some(row) => bail!(
            InvalidInput,
            "{} does not fit the type {to}",
            text::describe_value(&array, row)
        ),
        None => Ok(converted),
    }
}

/// The one Arrow layout that this crate uses for `data_type`.
fn standard_layout(array: &ArrayRef, data_type: &DataType, how: CastMode) -> Result<ArrayRef> {
    let checked = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    let standard = match array.data_type() {
        same if *same == data_type.to_arrow() => array.clone(),
        Arrow::Timestamp(unit, _) => {
            // Relabelling, where Arrow's cast would shift by the zone or round toward 1970.
            let ticks = cast(array, &Arrow::Int64)?;
            let ticks = ticks.as_primitive::<Int64Type>();
            let fraction = || {
                ticks
                    .iter()
                    .position(|nanos| nanos.is_some_and(|nanos| nanos % 1000 != 0))
            };
            let micros: TimestampMicrosecondArray = match unit {
                TimeUnit::Second => ticks.try_unary(|seconds| seconds.mul_checked(1_000_000))?,
                TimeUnit::Millisecond => ticks.try_unary(|millis| millis.mul_checked(1000))?,
                TimeUnit::Microsecond => ticks.reinterpret_cast(),
                TimeUnit::Nanosecond => match (how == CastMode::Exact).then(fraction).flatten() {
                    None => ticks.unary(|nanos| nanos.div_euclid(1000)),
                    Some(row) => bail!(
                        InvalidInput,
                        "{} is finer than the microseconds that Delta stores; round it first",
                        text::describe_value(array, row)
                    ),
                },
            };
            Arc::new(micros.with_data_type(data_type.to_arrow()))
        }
        _ => cast_with_options(array, &data_type.to_arrow(), &checked)?,
    };
    if let (DataType::Decimal(precision, _), CastMode::Exact) = (data_type, how) {
        let (decimals, limit) = (
            standard.as_primitive::<Decimal128Type>(),
            10u128.saturating_pow((*precision).into()),
        );
        // Arrow's check is slow, so it runs only to pass over NULL rows and to name the value.
        if decimals
            .values()
            .iter()
            .any(|value| value.unsigned_abs() >= limit)
        {
            decimals.validate_decimal_precision(*precision)?;
        }
    }
    Ok(standard)
}

pub fn to_text(array: &ArrayRef) -> Result<ArrayRef> {
    let texts = (0..array.len()).map(|row| text::format_value(array, row));
    Ok(Arc::new(texts.collect::<Result<StringArray>>()?))
}

/// The conversion with NULL for each value that does not fit; `None` if the types have none.
fn or_null(array: &ArrayRef, from: &DataType, to: &DataType) -> Result<Option<ArrayRef>> {
    use DataType::*;
    let timestamps = |array: TimestampMicrosecondArray| {
        Arc::new(array.with_data_type(to.to_arrow())) as ArrayRef
    };
    let micros = || array.as_primitive::<TimestampMicrosecondType>();
    let through_text = || {
        Ok::<_, crate::Error>(text::parse_or_null(
            to_text(array)?.as_string::<i32>().iter(),
            to,
        ))
    };
    Ok(Some(match (from, to) {
        (Binary, String) | (String, Binary) => cast(array, &to.to_arrow())?,
        (String, _) => text::parse_or_null(array.as_string::<i32>().iter(), to),
        (_, String) => to_text(array)?,
        // Scaling by a power of ten in floating point would round a second time.
        (Float | Double, Decimal(..)) => through_text()?,
        (Decimal(precision, _), Float | Double) if *precision > 15 || *to == Float => {
            through_text()?
        }
        (Boolean, Decimal(..)) => cast(&cast(array, &Arrow::Int8)?, &to.to_arrow())?,
        (Decimal(..), Boolean) => cast(&cast(array, &Arrow::Float64)?, &Arrow::Boolean)?,
        _ if [from, to]
            .iter()
            .all(|side| side.is_numeric() || **side == Boolean) =>
        {
            cast(array, &to.to_arrow())?
        }
        (Date, Timestamp | TimestampNtz) => timestamps(
            array
                .as_primitive::<Date32Type>()
                .unary_opt(|days| i64::from(days).checked_mul(MICROS_PER_DAY)),
        ),
        (Timestamp | TimestampNtz, Date) => Arc::new(
            micros().unary::<_, Date32Type>(|micros| micros.div_euclid(MICROS_PER_DAY) as i32),
        ),
        (Timestamp | TimestampNtz, Timestamp | TimestampNtz) => timestamps(micros().clone()),
        (Timestamp, _) if to.is_integer() => cast(
            &micros().unary::<_, Int64Type>(|micros| micros.div_euclid(1_000_000)),
            &to.to_arrow(),
        )?,
        (_, Timestamp) if from.is_integer() => {
            let seconds = cast(array, &Arrow::Int64)?;
            timestamps(
                seconds
                    .as_primitive::<Int64Type>()
                    .unary_opt(|seconds| seconds.checked_mul(1_000_000)),
            )
        }
        _ => return Ok(None),
    }))
}
