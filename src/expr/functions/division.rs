//! `div`, `pmod`, and the `try_` functions, which give NULL where an operator would fail.

use arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat;
use arrow::datatypes::{Decimal128Type, Int64Type, i256};

use super::bits::on_longs;
use super::call::{FunctionCall, in_range};
use super::scalar::Parameter::{Any, Integer};
use super::scalar::ReturnType::{Derived, Fixed};
use super::scalar::ScalarFunction;
use super::scalar::Signature::Exact;
use crate::batch::rows::{if_else, is_true, with_nulls};
use crate::error::{Result, bail};
use crate::expr::arithmetic::{Arithmetic, rescale, zero};
use crate::expr::bound::BoundExpr;
use crate::expr::cast::CastMode;
use crate::expr::coerce;
use crate::expr::compare::{Comparison, compare};
use crate::protocol::schema::DataType;

static DIV: ScalarFunction = ScalarFunction {
    names: &["div"],
    signature: Exact(&[Integer, Integer]),
    returns: Fixed(DataType::Long),
    kernel: integer_division,
};

static PMOD: ScalarFunction = ScalarFunction {
    names: &["pmod"],
    signature: Exact(&[Any, Any]),
    returns: Derived,
    kernel: positive_remainder,
};

static TRY_ADD: ScalarFunction = ScalarFunction {
    names: &["try_add"],
    signature: Exact(&[Any, Any]),
    returns: Derived,
    kernel: |call| apply_or_null(call, Arithmetic::Add),
};

static TRY_SUBTRACT: ScalarFunction = ScalarFunction {
    names: &["try_subtract"],
    signature: Exact(&[Any, Any]),
    returns: Derived,
    kernel: |call| apply_or_null(call, Arithmetic::Subtract),
};

static TRY_MULTIPLY: ScalarFunction = ScalarFunction {
    names: &["try_multiply"],
    signature: Exact(&[Any, Any]),
    returns: Derived,
    kernel: |call| apply_or_null(call, Arithmetic::Multiply),
};

static TRY_DIVIDE: ScalarFunction = ScalarFunction {
    names: &["try_divide"],
    signature: Exact(&[Any, Any]),
    returns: Derived,
    kernel: |call| apply_or_null(call, Arithmetic::Divide),
};

static TRY_MOD: ScalarFunction = ScalarFunction {
    names: &["try_mod"],
    signature: Exact(&[Any, Any]),
    returns: Derived,
    kernel: |call| apply_or_null(call, Arithmetic::Remainder),
};

/// Binds `dividend div divisor`, for integers and decimals.
pub(super) fn bind_div(args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let common = coerce::common_type(args.iter().map(|arg| &arg.data_type))?;
    if !matches!(common, DataType::Decimal(..)) {
        return DIV.bind(args);
    }
    let decimals = args.into_iter().map(coerce::cast_to_decimal);
    Ok(DIV.call_with_type(decimals.collect::<Result<_>>()?, DataType::Long))
}

/// Binds `pmod(value, divisor)`, which has the type of `value % divisor`.
pub(super) fn bind_pmod(value: BoundExpr, divisor: BoundExpr) -> Result<BoundExpr> {
    let typed = coerce::arithmetic_operands(Arithmetic::Remainder, value, divisor)?;
    Ok(PMOD.call_with_type(typed.values, typed.data_type))
}

/// Binds the `try_` function of an operator. An error within an argument stays one.
pub(super) fn bind_try(op: Arithmetic, args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let common = coerce::common_type(args.iter().map(|arg| &arg.data_type))?;
    let parsed = args.into_iter().map(|arg| match arg.data_type {
        DataType::String => arg.convert(&common, CastMode::TryCast),
        _ => Ok(arg),
    });
    let mut parsed = parsed.collect::<Result<Vec<_>>>()?;
    let typed = coerce::arithmetic_operands(op, parsed.remove(0), parsed.remove(0))?;
    let function = match op {
        Arithmetic::Add => &TRY_ADD,
        Arithmetic::Subtract => &TRY_SUBTRACT,
        Arithmetic::Multiply => &TRY_MULTIPLY,
        Arithmetic::Divide => &TRY_DIVIDE,
        Arithmetic::Remainder => &TRY_MOD,
    };
    Ok(function.call_with_type(typed.values, typed.data_type))
}

fn apply_or_null(call: &FunctionCall<'_>, op: Arithmetic) -> Result<ArrayRef> {
    let [left, right] = [&call.args[0], &call.args[1]];
    if let Ok(values) = op.apply(left, right, call.result) {
        return Ok(values);
    }
    let null = new_null_array(&call.result.to_arrow(), 1);
    let rows: Vec<_> = (0..call.len)
        .map(|row| op.apply(&left.slice(row, 1), &right.slice(row, 1), call.result))
        .map(|value| value.unwrap_or_else(|_| null.clone()))
        .collect();
    let rows: Vec<&dyn Array> = rows.iter().map(AsRef::as_ref).collect();
    Ok(concat(&rows)?)
}

fn integer_division(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let Some(dividends) = call.args[0].as_primitive_opt::<Decimal128Type>() else {
        return call.primitives::<Int64Type>(|row| match row.integer(1) {
            0 => bail!(InvalidInput, "division by zero"),
            divisor => in_range(row.integer(0).checked_div(divisor)).map(Some),
        });
    };
    let divisors = call.args[1].as_primitive::<Decimal128Type>();
    let quotient = |dividend: i128, divisor: i128| {
        let dividend = rescale(i256::from_i128(dividend), divisors.scale().into())?;
        let divisor = rescale(i256::from_i128(divisor), dividends.scale().into())?;
        i64::try_from(dividend.checked_div(divisor)?.to_i128()?).ok()
    };
    call.primitives::<Int64Type>(|row| match divisors.value(row.index) {
        0 => bail!(InvalidInput, "division by zero"),
        divisor => in_range(quotient(dividends.value(row.index), divisor)).map(Some),
    })
}

fn is_negative(values: &ArrayRef, data_type: &DataType) -> Result<BooleanBuffer> {
    Ok(is_true(&compare(Comparison::Lt, values, &zero(data_type))?))
}

/// The remainder, or where that is negative, `(remainder + divisor) % divisor`.
fn positive_remainder(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    if call.result.is_integer() {
        return on_longs(call, |row| {
            integer_pmod(row.integer(0), row.integer(1), call.result)
        });
    }
    let divisor = &call.args[1];
    let remainder = Arithmetic::Remainder.apply(&call.args[0], divisor, call.result)?;
    let mut is_adjusted = is_negative(&remainder, call.result)?;
    if let Some(decimals) = divisor.as_primitive_opt::<Decimal128Type>() {
        // A negative divisor changes nothing, and the sum with it could overflow.
        let is_positive = BooleanBuffer::collect_bool(call.len, |row| decimals.value(row) > 0);
        is_adjusted = &is_adjusted & &is_positive;
    }
    // The other rows are NULL for the addition, which could overflow for them.
    let negatives = with_nulls(&remainder, Some(&is_adjusted.clone().into()))?;
    let sum = Arithmetic::Add.apply(&negatives, divisor, call.result)?;
    let adjusted = Arithmetic::Remainder.apply(&sum, divisor, call.result)?;
    if_else(&is_adjusted, &adjusted, &remainder)
}

/// Spark lets the sum wrap around.
fn integer_pmod(value: i64, divisor: i64, data_type: &DataType) -> Result<i64> {
    if divisor == 0 {
        bail!(InvalidInput, "division by zero");
    }
    let remainder = value.wrapping_rem(divisor);
    if remainder >= 0 {
        return Ok(remainder);
    }
    let sum = match data_type {
        DataType::Long => remainder.wrapping_add(divisor),
        _ => i64::from((remainder + divisor) as i32),
    };
    Ok(sum.wrapping_rem(divisor))
}
