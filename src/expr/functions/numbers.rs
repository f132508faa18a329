//! Numeric functions. Overflow is an error, and the logarithm of a number that is not positive is
//! NULL.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::numeric;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, Decimal128Type, Float64Type, Int64Type, i256};

use super::call::{FunctionCall, RowArgs, in_range};
use super::scalar::Parameter::{Any, Float, Integer};
use super::scalar::ReturnType::{Derived, Fixed};
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional};
use super::strict_math;
use crate::batch::rows::{if_else, is_true, with_nulls};
use crate::error::{Result, bail};
use crate::expr::arithmetic::{Arithmetic, rescale, zero};
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::compare::{Comparison, compare, is_nan, normalize_floats};
use crate::protocol::schema::DataType;
use crate::protocol::text;

/// The maximum number of digits to which `round` goes, on either side of the point.
const MAX_ROUND_DIGITS: i64 = DECIMAL128_MAX_PRECISION as i64;
const MIN_ROUND_DIGITS: i64 = -MAX_ROUND_DIGITS;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["negative"],
        signature: Exact(&[Any]),
        returns: Derived,
        kernel: |call| Ok(numeric::neg(&call.args[0])?),
    },
    ScalarFunction {
        names: &["sqrt"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| floats(call, |row| Some(row.float(0).sqrt())),
    },
    ScalarFunction {
        names: &["exp"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| floats(call, |row| Some(libm::exp(row.float(0)))),
    },
    ScalarFunction {
        names: &["ln"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| floats(call, |row| logarithm(row.float(0), strict_math::ln)),
    },
    ScalarFunction {
        names: &["log"],
        signature: LastOptional(&[Float, Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| floats(call, log_with_base),
    },
    ScalarFunction {
        names: &["log10"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| floats(call, |row| logarithm(row.float(0), strict_math::log10)),
    },
    ScalarFunction {
        names: &["log2"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| floats(call, |row| logarithm(row.float(0), strict_math::log2)),
    },
    ScalarFunction {
        names: &["pow", "power"],
        signature: Exact(&[Float, Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| {
            floats(call, |row| {
                Some(strict_math::pow(row.float(0), row.float(1)))
            })
        },
    },
    ScalarFunction {
        names: &["sign", "signum"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| floats(call, |row| Some(sign(row.float(0)))),
    },
    ScalarFunction {
        names: &["isnan"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Boolean),
        kernel: |call| Ok(Arc::new(BooleanArray::new(is_nan(&call.args[0]), None))),
    },
    ScalarFunction {
        names: &["div"],
        signature: Exact(&[Integer, Integer]),
        returns: Fixed(DataType::Long),
        kernel: integer_division,
    },
];

pub(super) static ABS: ScalarFunction = ScalarFunction {
    names: &["abs"],
    signature: Exact(&[Any]),
    returns: Derived,
    kernel: absolute,
};

static PMOD: ScalarFunction = ScalarFunction {
    names: &["pmod"],
    signature: Exact(&[Any, Any]),
    returns: Derived,
    kernel: positive_remainder,
};

pub(super) static FLOOR: ScalarFunction = ScalarFunction {
    names: &["floor"],
    signature: Exact(&[Any]),
    returns: Derived,
    kernel: |call| drop_fraction(call, f64::floor, i128::div_euclid),
};

pub(super) static CEIL: ScalarFunction = ScalarFunction {
    names: &["ceil"],
    signature: Exact(&[Any]),
    returns: Derived,
    kernel: |call| drop_fraction(call, f64::ceil, div_ceil),
};

static ROUND: ScalarFunction = ScalarFunction {
    names: &["round"],
    signature: Exact(&[Any, Integer]),
    returns: Derived,
    kernel: round_half_up,
};

/// Binds `pmod(value, divisor)`. A decimal result has the digits of `value % divisor`.
pub(super) fn bind_pmod(value: BoundExpr, divisor: BoundExpr) -> Result<BoundExpr> {
    let result = PMOD.bind_unified(vec![value.clone(), divisor.clone()])?;
    if !matches!(result.data_type, DataType::Decimal(..)) {
        return Ok(result);
    }
    let remainder = coerce::arithmetic(Arithmetic::Remainder, value, divisor)?;
    result.cast_to(&remainder.data_type)
}

/// Binds [`FLOOR`] or [`CEIL`]. A decimal gives a decimal without a fraction, and any other number
/// a long.
pub(super) fn bind_floor_or_ceil(
    function: &'static ScalarFunction,
    value: BoundExpr,
) -> Result<BoundExpr> {
    if let DataType::Decimal(precision, scale) = value.data_type {
        let result = rounded_decimal_type(precision - scale, 0);
        return Ok(function.call_with_type(vec![value], result));
    }
    if value.data_type.is_integer() {
        return value.cast_to(&DataType::Long);
    }
    let double = coerce::number(value)?.cast_to(&DataType::Double)?;
    function
        .call_with_type(vec![double], DataType::Double)
        .cast_to(&DataType::Long)
}

/// Binds `round(value, digits)`. Integers are rounded as decimals and floats as doubles, and both
/// are cast back.
pub(super) fn bind_round(value: BoundExpr, digits: BoundExpr) -> Result<BoundExpr> {
    let digits = digits.cast_to(&DataType::Long)?;
    let Some(digit_count @ MIN_ROUND_DIGITS..=MAX_ROUND_DIGITS) = digits.as_long() else {
        bail!(
            InvalidInput,
            "round() takes a constant number of digits, \
             from {MIN_ROUND_DIGITS} to {MAX_ROUND_DIGITS}"
        );
    };
    let original_type = value.data_type.clone();
    let rounded = match original_type.as_decimal() {
        Some((precision, scale)) => {
            let result_scale = scale.min(digit_count.max(0) as u8);
            let result = rounded_decimal_type(precision - scale, result_scale);
            let decimal = value.cast_to(&DataType::Decimal(precision, scale))?;
            ROUND.call_with_type(vec![decimal, digits], result)
        }
        None => {
            let double = coerce::number(value)?.cast_to(&DataType::Double)?;
            ROUND.call_with_type(vec![double, digits], DataType::Double)
        }
    };
    if original_type.is_integer() || original_type == DataType::Float {
        rounded.cast_to(&original_type)
    } else {
        Ok(rounded)
    }
}

/// Rounding may carry into one more integer digit.
fn rounded_decimal_type(integer_digits: u8, scale: u8) -> DataType {
    let precision = (integer_digits + 1 + scale).min(DECIMAL128_MAX_PRECISION);
    DataType::Decimal(precision, scale)
}

/// Doubles, where `None` is NULL.
fn floats(
    call: &FunctionCall<'_>,
    compute: impl Fn(RowArgs<'_>) -> Option<f64>,
) -> Result<ArrayRef> {
    call.primitives::<Float64Type>(|row| Ok(compute(row)))
}

fn logarithm(value: f64, log: impl Fn(f64) -> f64) -> Option<f64> {
    (value > 0.0 || value.is_nan()).then(|| log(value))
}

/// `log(value)` or `log(base, value)`.
fn log_with_base(row: RowArgs<'_>) -> Option<f64> {
    let ln = |arg: usize| logarithm(row.float(arg), strict_math::ln);
    if row.has(1) {
        Some(ln(1)? / ln(0)?)
    } else {
        ln(0)
    }
}

/// Rust's `signum` gives 1 for zero.
fn sign(value: f64) -> f64 {
    if value == 0.0 { value } else { value.signum() }
}

fn integer_division(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    call.primitives::<Int64Type>(|row| match row.integer(1) {
        0 => bail!(InvalidInput, "division by zero"),
        divisor => in_range(row.integer(0).checked_div(divisor)).map(Some),
    })
}

fn is_negative(values: &ArrayRef, data_type: &DataType) -> Result<BooleanBuffer> {
    Ok(is_true(&compare(Comparison::Lt, values, &zero(data_type))?))
}

fn absolute(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let values = normalize_floats(&call.args[0]);
    let is_negative = is_negative(&values, call.result)?;
    if_else(&is_negative, &numeric::neg(&values)?, &values)
}

/// The remainder, or where that is negative, `(remainder + divisor) % divisor`.
fn positive_remainder(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let divisor = &call.args[1];
    let remainder = Arithmetic::Remainder.apply(&call.args[0], divisor, call.result)?;
    let is_negative = is_negative(&remainder, call.result)?;
    // The other rows are NULL for the addition, which could overflow for them.
    let negatives = with_nulls(&remainder, Some(&is_negative.clone().into()))?;
    let sum = Arithmetic::Add.apply(&negatives, divisor, call.result)?;
    let adjusted = Arithmetic::Remainder.apply(&sum, divisor, call.result)?;
    if_else(&is_negative, &adjusted, &remainder)
}

/// Rounds doubles with `round`, or divides unscaled decimals by their unit with `divide`.
fn drop_fraction(
    call: &FunctionCall<'_>,
    round: fn(f64) -> f64,
    divide: fn(i128, i128) -> i128,
) -> Result<ArrayRef> {
    match call.args[0].as_primitive_opt::<Decimal128Type>() {
        Some(decimals) => {
            let unit = 10i128.pow(decimals.scale().unsigned_abs().into());
            call.primitives::<Decimal128Type>(|row| {
                Ok(Some(divide(decimals.value(row.index), unit)))
            })
        }
        None => floats(call, |row| Some(round(row.float(0)))),
    }
}

fn div_ceil(value: i128, divisor: i128) -> i128 {
    -(-value).div_euclid(divisor)
}

fn round_half_up(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let DataType::Decimal(result_precision, result_scale) = *call.result else {
        return floats(call, |row| Some(round_double(row.float(0), row.integer(1))));
    };
    let decimals = call.args[0].as_primitive::<Decimal128Type>();
    let scale = i32::from(decimals.scale());
    let limit = 10i128.pow(result_precision.into());
    call.primitives::<Decimal128Type>(|row| {
        let digits = (row.integer(1) as i32).min(scale);
        let unscaled = i256::from_i128(decimals.value(row.index));
        let rounded = in_range(rescale(unscaled, digits - scale))?;
        // Rounding to tens or beyond has dropped zeros that the result needs back.
        let result = in_range(rescale(rounded, i32::from(result_scale) - digits))?;
        in_range(result.to_i128().filter(|value| value.abs() < limit)).map(Some)
    })
}

/// Rounds the digits that the value prints as, so that 2.675 goes up although its double is
/// slightly less.
///
/// NaN, the infinities and values with too many digits are unchanged.
fn round_double(value: f64, digits: i64) -> f64 {
    let shifted = format!("{value}e{digits}");
    match text::parse_decimal(&shifted, DECIMAL128_MAX_PRECISION, 0) {
        Some(rounded) => format!("{}e{}", rounded.unscaled, -digits)
            .parse()
            .unwrap_or(value),
        None => value,
    }
}
