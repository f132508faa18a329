//! The bitwise operators and functions, on integers in two's complement.

use arrow::array::ArrayRef;
use arrow::compute::cast;
use arrow::datatypes::{DataType as ArrowType, Int64Type};

use super::call::{FunctionCall, RowArgs};
use super::scalar::Parameter::{Any, Integer, Truncated};
use super::scalar::ReturnType::{Derived, Fixed};
use super::scalar::ScalarFunction;
use super::scalar::Signature::Exact;
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::protocol::schema::DataType;

/// [`bind`] gives these their types.
pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["&"],
        signature: Exact(&[Any, Any]),
        returns: Derived,
        kernel: |call| on_longs(call, |row| Ok(row.integer(0) & row.integer(1))),
    },
    ScalarFunction {
        names: &["|"],
        signature: Exact(&[Any, Any]),
        returns: Derived,
        kernel: |call| on_longs(call, |row| Ok(row.integer(0) | row.integer(1))),
    },
    ScalarFunction {
        names: &["^"],
        signature: Exact(&[Any, Any]),
        returns: Derived,
        kernel: |call| on_longs(call, |row| Ok(row.integer(0) ^ row.integer(1))),
    },
    ScalarFunction {
        names: &["~"],
        signature: Exact(&[Any]),
        returns: Derived,
        kernel: |call| on_longs(call, |row| Ok(!row.integer(0))),
    },
    ScalarFunction {
        names: &["shiftleft"],
        signature: Exact(&[Any, Truncated]),
        returns: Derived,
        kernel: |call| shift(call, i32::wrapping_shl, i64::wrapping_shl),
    },
    ScalarFunction {
        names: &["shiftright"],
        signature: Exact(&[Any, Truncated]),
        returns: Derived,
        kernel: |call| shift(call, i32::wrapping_shr, i64::wrapping_shr),
    },
    ScalarFunction {
        names: &["shiftrightunsigned"],
        signature: Exact(&[Any, Truncated]),
        returns: Derived,
        kernel: |call| {
            shift(
                call,
                |int, count| int.cast_unsigned().wrapping_shr(count).cast_signed(),
                |long, count| long.cast_unsigned().wrapping_shr(count).cast_signed(),
            )
        },
    },
    ScalarFunction {
        names: &["bit_count"],
        signature: Exact(&[Integer]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.integer(0).count_ones() as i32)),
    },
];

/// Binds one of [`FUNCTIONS`].
pub(super) fn bind(
    function: &'static ScalarFunction,
    mut args: Vec<BoundExpr>,
) -> Result<BoundExpr> {
    let Some(first) = args.first().map(|first| first.data_type.clone()) else {
        return function.bind(args);
    };
    let operand_type = match function.name() {
        "bit_count" if first == DataType::Boolean => DataType::Long,
        "bit_count" => first,
        "&" | "|" | "^" | "~" => {
            let operand_type = match coerce::common_type(args.iter().map(|arg| &arg.data_type))? {
                DataType::Void => DataType::Integer,
                integer if integer.is_integer() => integer,
                other => bail!(InvalidInput, "expected an integer, not a {other}"),
            };
            return function.bind(coerce::cast_all(args, &operand_type)?);
        }
        _ if first == DataType::Long => first,
        _ => {
            coerce::number(args[0].clone())?;
            DataType::Integer
        }
    };
    args[0] = args[0].clone().cast_to(&operand_type)?;
    function.bind(args)
}

/// Computes with integers of any width as longs. Each result must fit the call's type.
pub(super) fn on_longs(
    call: &FunctionCall<'_>,
    compute: impl Fn(RowArgs<'_>) -> Result<i64>,
) -> Result<ArrayRef> {
    let longs = call.args.iter().map(|arg| cast(arg, &ArrowType::Int64));
    let longs = longs.collect::<Result<Vec<_>, _>>()?;
    let widened = FunctionCall {
        args: &longs,
        result: &DataType::Long,
        ..*call
    };
    let results = widened.primitives::<Int64Type>(|row| compute(row).map(Some))?;
    Ok(cast(&results, &call.result.to_arrow())?)
}

/// As in Java, the count is taken modulo the width.
fn shift(
    call: &FunctionCall<'_>,
    shift_int: fn(i32, u32) -> i32,
    shift_long: fn(i64, u32) -> i64,
) -> Result<ArrayRef> {
    on_longs(call, |row| {
        let count = row.integer(1) as u32;
        Ok(match call.result {
            DataType::Long => shift_long(row.integer(0), count),
            _ => shift_int(row.integer(0) as i32, count).into(),
        })
    })
}
