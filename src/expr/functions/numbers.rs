//! Numeric functions. Overflow is an error, and the logarithm of a number that is not positive is
//! NULL.

use std::f64::consts::E;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::compute::kernels::numeric;
use arrow::datatypes::Int64Type;

use super::call::{FunctionCall, RowArgs};
use super::scalar::Parameter::{Any, Float, Truncated};
use super::scalar::ReturnType::{Derived, Fixed};
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional};
use super::strict_math;
use crate::batch::rows::{if_else, is_true};
use crate::error::Result;
use crate::expr::arithmetic::zero;
use crate::expr::compare::{Comparison, compare, is_nan, normalize_floats};
use crate::protocol::schema::DataType;

/// The factorial of a larger number does not fit a long.
const MAX_FACTORIAL_OPERAND: i64 = 20;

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
        kernel: |call| call.doubles(|row| Some(row.float(0).sqrt())),
    },
    ScalarFunction {
        names: &["exp"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::exp(row.float(0)))),
    },
    ScalarFunction {
        names: &["ln"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| logarithm(row.float(0), strict_math::ln)),
    },
    ScalarFunction {
        names: &["log"],
        signature: LastOptional(&[Float, Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(log_with_base),
    },
    ScalarFunction {
        names: &["log10"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| logarithm(row.float(0), strict_math::log10)),
    },
    ScalarFunction {
        names: &["log2"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| logarithm(row.float(0), strict_math::log2)),
    },
    ScalarFunction {
        names: &["pow", "power"],
        signature: Exact(&[Float, Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(strict_math::pow(row.float(0), row.float(1)))),
    },
    ScalarFunction {
        names: &["sign", "signum"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(sign(row.float(0)))),
    },
    ScalarFunction {
        names: &["isnan"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Boolean),
        kernel: |call| Ok(Arc::new(BooleanArray::new(is_nan(&call.args[0]), None))),
    },
    ScalarFunction {
        names: &["e"],
        signature: Exact(&[]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|_| Some(E)),
    },
    ScalarFunction {
        names: &["cbrt"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(strict_math::cbrt(row.float(0)))),
    },
    ScalarFunction {
        names: &["expm1"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::expm1(row.float(0)))),
    },
    ScalarFunction {
        names: &["rint"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(row.float(0).round_ties_even())),
    },
    ScalarFunction {
        names: &["log1p"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| log1p(row.float(0))),
    },
    ScalarFunction {
        names: &["factorial"],
        signature: Exact(&[Truncated]),
        returns: Fixed(DataType::Long),
        kernel: |call| call.primitives::<Int64Type>(|row| Ok(factorial(row.integer(0)))),
    },
    ScalarFunction {
        names: &["width_bucket"],
        signature: Exact(&[Float, Float, Float, Truncated]),
        returns: Fixed(DataType::Long),
        kernel: |call| call.primitives::<Int64Type>(|row| Ok(width_bucket(row))),
    },
];

pub(super) static ABS: ScalarFunction = ScalarFunction {
    names: &["abs"],
    signature: Exact(&[Any]),
    returns: Derived,
    kernel: absolute,
};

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

fn log1p(value: f64) -> Option<f64> {
    (value > -1.0 || value.is_nan()).then(|| libm::log1p(value))
}

fn factorial(value: i64) -> Option<i64> {
    let fits = (0..=MAX_FACTORIAL_OPERAND).contains(&value);
    fits.then(|| (1..=value).product())
}

/// `width_bucket(value, start, end, count)`. Buckets count from 1, with one more on each side.
fn width_bucket(row: RowArgs<'_>) -> Option<i64> {
    let [value, start, end] = [0, 1, 2].map(|arg| row.float(arg));
    let count = row.integer(3);
    let is_range = start.is_finite() && end.is_finite() && start != end;
    if !is_range || value.is_nan() || !(1..i64::MAX).contains(&count) {
        return None;
    }
    let direction = (end - start).signum();
    Some(if value * direction < start * direction {
        0
    } else if value * direction >= end * direction {
        count + 1
    } else {
        ((count as f64 * (value - start) / (end - start)) as i64).saturating_add(1)
    })
}

fn absolute(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let values = normalize_floats(&call.args[0]);
    let is_negative = is_true(&compare(Comparison::Lt, &values, &zero(call.result))?);
    if_else(&is_negative, &numeric::neg(&values)?, &values)
}
