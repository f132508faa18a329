//! Rounds numbers to a number of digits. A result that does not fit its type is an error.

use std::cmp::Ordering;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, Decimal128Type, Float64Type, Int64Type, i256};

use super::call::{FunctionCall, in_range};
use super::scalar::Parameter::{Any, Integer};
use super::scalar::ReturnType::Derived;
use super::scalar::ScalarFunction;
use super::scalar::Signature::LastOptional;
use crate::error::{Result, bail};
use crate::expr::arithmetic::rescale;
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::protocol::schema::DataType;

const MAX_PRECISION: i64 = DECIMAL128_MAX_PRECISION as i64;

/// Which neighbour a number goes to.
#[derive(Clone, Copy)]
pub(super) enum RoundingMode {
    HalfUp,
    HalfEven,
    Floor,
    Ceiling,
}

pub(super) static ROUND: ScalarFunction = ScalarFunction {
    names: &["round"],
    signature: LastOptional(&[Any, Integer]),
    returns: Derived,
    kernel: |call| round(call, RoundingMode::HalfUp),
};

pub(super) static BROUND: ScalarFunction = ScalarFunction {
    names: &["bround"],
    signature: LastOptional(&[Any, Integer]),
    returns: Derived,
    kernel: |call| round(call, RoundingMode::HalfEven),
};

pub(super) static FLOOR: ScalarFunction = ScalarFunction {
    names: &["floor"],
    signature: LastOptional(&[Any, Integer]),
    returns: Derived,
    kernel: |call| match call.result {
        DataType::Long => to_longs(call, f64::floor),
        _ => round(call, RoundingMode::Floor),
    },
};

pub(super) static CEIL: ScalarFunction = ScalarFunction {
    names: &["ceil"],
    signature: LastOptional(&[Any, Integer]),
    returns: Derived,
    kernel: |call| match call.result {
        DataType::Long => to_longs(call, f64::ceil),
        _ => round(call, RoundingMode::Ceiling),
    },
};

/// Binds [`FLOOR`] or [`CEIL`]. With a number of digits or of a decimal they give a decimal, and
/// otherwise a long.
pub(super) fn bind_floor_or_ceil(
    function: &'static ScalarFunction,
    mut args: Vec<BoundExpr>,
) -> Result<BoundExpr> {
    let value = args.remove(0);
    let Some(digits) = args.pop() else {
        return match value.data_type {
            DataType::Decimal(_, 0) => Ok(value),
            DataType::Decimal(..) => bind_round(function, vec![value]),
            _ if value.data_type.is_integer() => value.cast_to(&DataType::Long),
            _ => {
                let double = coerce::number(value)?.cast_to(&DataType::Double)?;
                Ok(function.call_with_type(vec![double], DataType::Long))
            }
        };
    };
    if digits.clone().cast_to(&DataType::Long)?.as_long().is_none() {
        return non_constant_digits(function);
    }
    // The decimals that Spark converts these types to by itself.
    let (precision, scale) = match value.data_type {
        DataType::Float => (14, 7),
        DataType::Double => (30, 15),
        DataType::String | DataType::Void => (38, 18),
        _ => coerce::precision_and_scale(&coerce::number(value.clone())?),
    };
    let decimal = value.cast_to(&DataType::Decimal(precision, scale))?;
    bind_round(function, vec![decimal, digits])
}

/// Binds `function(value[, digits])`. Integers are rounded as decimals and floats as doubles, and
/// both are cast back.
pub(super) fn bind_round(
    function: &'static ScalarFunction,
    mut args: Vec<BoundExpr>,
) -> Result<BoundExpr> {
    let value = coerce::number(args.remove(0))?;
    let digits = match args.pop() {
        Some(digits) if digits.is_literal() => digits.cast_to(&DataType::Integer)?,
        Some(_) => return non_constant_digits(function),
        None => BoundExpr::long(0),
    };
    let digits = digits.cast_to(&DataType::Long)?;
    let original_type = value.data_type.clone();
    let (operand_type, result) = match original_type.as_decimal() {
        Some((precision, scale)) => (
            DataType::Decimal(precision, scale),
            rounded_type(precision, scale, digits.as_long().unwrap_or(0)),
        ),
        None => (DataType::Double, DataType::Double),
    };
    let rounded = function.call_with_type(vec![value.cast_to(&operand_type)?, digits], result);
    match original_type {
        DataType::Decimal(..) => Ok(rounded),
        _ => rounded.cast_to(&original_type),
    }
}

fn non_constant_digits(function: &ScalarFunction) -> Result<BoundExpr> {
    bail!(
        InvalidInput,
        "{}() takes a constant number of digits",
        function.name()
    )
}

/// Rounding may carry into one more integer digit.
fn rounded_type(precision: u8, scale: u8, digits: i64) -> DataType {
    let integer_digits = i64::from(precision - scale).max(-digits) + 1;
    let result_scale = digits.clamp(0, scale.into());
    let result_precision = (integer_digits + result_scale).min(MAX_PRECISION);
    DataType::Decimal(result_precision as u8, result_scale as u8)
}

/// As in Java, NaN becomes 0, and a double that is too large the nearest long.
fn to_longs(call: &FunctionCall<'_>, round: fn(f64) -> f64) -> Result<ArrayRef> {
    call.primitives::<Int64Type>(|row| Ok(Some(round(row.float(0)) as i64)))
}

fn round(call: &FunctionCall<'_>, mode: RoundingMode) -> Result<ArrayRef> {
    let DataType::Decimal(result_precision, result_scale) = *call.result else {
        return call.primitives::<Float64Type>(|row| {
            Ok(Some(round_double(row.float(0), row.integer(1), mode)))
        });
    };
    let decimals = call.args[0].as_primitive::<Decimal128Type>();
    let scale = i64::from(decimals.scale());
    let limit = 10u128.pow(result_precision.into());
    call.primitives::<Decimal128Type>(|row| {
        let digits = row.integer(1).clamp(-MAX_PRECISION - 1, scale);
        let rounded = drop_digits(decimals.value(row.index), scale - digits, mode);
        // Rounding to tens or beyond has dropped zeros that the result needs back.
        let zeros = i32::from(result_scale) - digits as i32;
        let result = rescale(i256::from_i128(rounded), zeros).and_then(i256::to_i128);
        in_range(result.filter(|value| value.unsigned_abs() < limit)).map(Some)
    })
}

/// `value` without its last `count` digits.
pub(super) fn drop_digits(value: i128, count: i64, mode: RoundingMode) -> i128 {
    // A unit that is too large for the type is over twice any decimal.
    let unit = 10u128.saturating_pow(count.clamp(0, MAX_PRECISION + 1) as u32);
    let kept = value.unsigned_abs() / unit;
    let dropped = value.unsigned_abs() % unit;
    let to_half = dropped.cmp(&(unit - dropped));
    let goes_outward = match mode {
        RoundingMode::HalfUp => to_half.is_ge(),
        RoundingMode::HalfEven => to_half.is_gt() || (to_half == Ordering::Equal && kept % 2 == 1),
        RoundingMode::Floor => dropped > 0 && value < 0,
        RoundingMode::Ceiling => dropped > 0 && value > 0,
    };
    (kept + u128::from(goes_outward)) as i128 * value.signum()
}

/// Rounds the digits that the value prints as, so that 2.675 goes up although its double is
/// slightly less. NaN and the infinities are unchanged.
pub(super) fn round_double(value: f64, digits: i64, mode: RoundingMode) -> f64 {
    let rounded = || {
        let printed = format!("{value:e}");
        let (mantissa, exponent) = printed.split_once('e')?;
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let unscaled = format!("{whole}{fraction}").parse().ok()?;
        let scale = fraction.len() as i64 - exponent.parse::<i64>().ok()?;
        let digits = digits.min(scale);
        let kept = drop_digits(unscaled, scale - digits, mode);
        format!("{kept}e{}", -digits).parse().ok()
    };
    rounded().unwrap_or(value)
}
