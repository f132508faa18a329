//! The functions with which a query's plan prepares and finishes DataFusion's work. Their names have
//! spaces, so that SQL cannot call them.
//!
//! Where the result's type is not fixed, the first argument is a NULL of that type.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, ListArray, new_null_array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{concat, sort};
use arrow::datatypes::{DataType as ArrowType, Float64Type, Int64Type};

use super::call::{FunctionCall, RowArgs};
use super::scalar::Parameter::{Any, Float, Integer};
use super::scalar::ReturnType::{Derived, Fixed};
use super::scalar::ScalarFunction;
use super::scalar::Signature::Exact;
use crate::error::{Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::compare::{comparator, normalize_floats};
use crate::protocol::schema::DataType;

/// One zero and one NaN, at every depth.
pub const NORMALIZE_FLOATS: &str = "normalize floats";
/// A long that orders as a float does, and back.
pub const ORDERED_BITS: &str = "ordered bits";
pub const FLOAT_OF_BITS: &str = "float of bits";
pub const WALL_CLOCK_MICROS: &str = "wall clock micros";
/// The quotient of two decimals, rounded once.
pub const QUOTIENT: &str = "decimal quotient";
/// The array of the ints from 0 up to a count.
pub const POSITIONS: &str = "positions below";
// These take an array without NULLs, and give NULL for an empty one.
pub const SUM: &str = "sum of";
/// Also takes the degrees of freedom that are lost.
pub const VARIANCE: &str = "variance of";
pub const PERCENTILE: &str = "percentile of";
pub const VALUE_AT_RANK: &str = "value at rank";
pub const MODE: &str = "mode of";

static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &[NORMALIZE_FLOATS],
        signature: Exact(&[Any]),
        returns: Derived,
        kernel: |call| Ok(normalize_floats(&call.args[0])),
    },
    ScalarFunction {
        names: &[ORDERED_BITS],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Long),
        kernel: |call| {
            let floats = call.args[0].as_primitive::<Float64Type>();
            Ok(Arc::new(floats.unary::<_, Int64Type>(|value| {
                let value = if value.is_nan() { f64::NAN } else { value };
                flip_negative(value.to_bits().cast_signed())
            })))
        },
    },
    ScalarFunction {
        names: &[FLOAT_OF_BITS],
        signature: Exact(&[Integer]),
        returns: Fixed(DataType::Double),
        kernel: |call| {
            doubles(call, |row| {
                Ok(Some(f64::from_bits(
                    flip_negative(row.integer(0)).cast_unsigned(),
                )))
            })
        },
    },
    ScalarFunction {
        names: &[WALL_CLOCK_MICROS],
        signature: Exact(&[Any]),
        returns: Fixed(DataType::Long),
        kernel: |call| call.primitives::<Int64Type>(|row| Ok(Some(row.micros(0)))),
    },
    ScalarFunction {
        names: &[QUOTIENT],
        signature: Exact(&[Any, Any, Any]),
        returns: Derived,
        kernel: |call| Arithmetic::Divide.apply(&call.args[1], &call.args[2], call.result),
    },
    ScalarFunction {
        names: &[SUM],
        signature: Exact(&[Any]),
        returns: Fixed(DataType::Double),
        kernel: |call| {
            doubles(call, |row| {
                Ok(floats_of(call, row).into_iter().reduce(|a, b| a + b))
            })
        },
    },
    ScalarFunction {
        names: &[VARIANCE],
        signature: Exact(&[Any, Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| {
            doubles(call, |row| {
                Ok(variance(&floats_of(call, row), row.float(1)))
            })
        },
    },
    ScalarFunction {
        names: &[PERCENTILE],
        signature: Exact(&[Any, Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| {
            doubles(call, |row| {
                Ok(percentile(floats_of(call, row), fraction(row.float(1))?))
            })
        },
    },
    ScalarFunction {
        names: &[VALUE_AT_RANK],
        signature: Exact(&[Any, Any, Float]),
        returns: Derived,
        kernel: |call| {
            choose_among_sorted(call, |values, row| {
                let fraction = fraction(call.args[2].as_primitive::<Float64Type>().value(row))?;
                Ok(((values.len() as f64 * fraction).ceil() as usize).saturating_sub(1))
            })
        },
    },
    ScalarFunction {
        names: &[MODE],
        signature: Exact(&[Any, Any]),
        returns: Derived,
        kernel: |call| choose_among_sorted(call, |values, _| start_of_longest_run(values)),
    },
];

static POSITIONS_FUNCTION: ScalarFunction = ScalarFunction {
    names: &[POSITIONS],
    signature: Exact(&[Integer]),
    returns: Derived,
    kernel: positions,
};

/// Whether this is the name of one of these functions.
pub(super) fn has(name: &str) -> bool {
    name == POSITIONS || FUNCTIONS.iter().any(|function| function.name() == name)
}

pub(super) fn bind(name: &str, args: Vec<BoundExpr>) -> Result<BoundExpr> {
    if let Some(function) = FUNCTIONS.iter().find(|function| function.name() == name) {
        return function.bind(args);
    }
    let counts = crate::expr::coerce::cast_all(args, &DataType::Long)?;
    Ok(POSITIONS_FUNCTION.call_with_type(counts, DataType::array(DataType::Integer)))
}

/// The bits of negative floats are in descending order. This is its own inverse.
fn flip_negative(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

fn doubles(
    call: &FunctionCall<'_>,
    compute: impl FnMut(RowArgs<'_>) -> Result<Option<f64>>,
) -> Result<ArrayRef> {
    call.primitives::<Float64Type>(compute)
}

/// The elements of the first argument.
fn floats_of(call: &FunctionCall<'_>, row: RowArgs<'_>) -> Vec<f64> {
    let elements = call.args[0].as_list::<i32>().value(row.index);
    elements
        .as_primitive::<Float64Type>()
        .iter()
        .flatten()
        .collect()
}

/// Welford's method, in the order of operations that gives Spark's last digit.
fn variance(values: &[f64], lost_degrees: f64) -> Option<f64> {
    let mut count = 0.0;
    let mut mean = 0.0;
    let mut squares = 0.0;
    for value in values {
        count += 1.0;
        let distance = value - mean;
        mean += distance / count;
        squares += distance * (distance - distance / count);
    }
    (count > lost_degrees).then(|| squares / (count - lost_degrees))
}

fn fraction(value: f64) -> Result<f64> {
    if !(0.0..=1.0).contains(&value) {
        bail!(
            InvalidInput,
            "a percentage must be from 0 to 1, not {value}"
        );
    }
    Ok(value)
}

fn percentile(mut values: Vec<f64>, fraction: f64) -> Option<f64> {
    values.sort_unstable_by(|a, b| a.is_nan().cmp(&b.is_nan()).then(a.total_cmp(b)));
    let position = values.len().checked_sub(1)? as f64 * fraction;
    let lower = *values.get(position.floor() as usize)?;
    let higher = *values.get(position.ceil() as usize)?;
    if lower == higher {
        return Some(lower);
    }
    Some((position.ceil() - position) * lower + (position - position.floor()) * higher)
}

/// One element of each array in the second argument. `choose` gives its position once they are
/// sorted.
fn choose_among_sorted(
    call: &FunctionCall<'_>,
    choose: impl Fn(&ArrayRef, usize) -> Result<usize>,
) -> Result<ArrayRef> {
    let result_type = call.result.to_arrow();
    let mut chosen = vec![new_null_array(&result_type, 0)];
    for (row, values) in call.args[1].as_list::<i32>().iter().enumerate() {
        chosen.push(match values {
            Some(values) if !values.is_empty() => {
                let sorted = sort(&normalize_floats(&values), None)?;
                sorted.slice(choose(&sorted, row)?.min(sorted.len() - 1), 1)
            }
            _ => new_null_array(&result_type, 1),
        });
    }
    let chosen: Vec<&dyn Array> = chosen.iter().map(AsRef::as_ref).collect();
    Ok(concat(&chosen)?)
}

fn start_of_longest_run(sorted: &ArrayRef) -> Result<usize> {
    let order = comparator(sorted, sorted)?;
    let positions: Vec<_> = (0..sorted.len()).collect();
    let runs = positions.chunk_by(|&a, &b| order(a, b).is_eq());
    let longest = runs.rev().max_by_key(|run| run.len());
    Ok(longest.map_or(0, |run| run[0]))
}

fn positions(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let ArrowType::List(item) = call.result.to_arrow() else {
        bail!(Internal, "the result is not an array");
    };
    let counts = call.args[0].as_primitive::<Int64Type>().iter();
    let counts: Vec<_> = counts
        .map(|count| count.unwrap_or(0).max(0) as usize)
        .collect();
    if i32::try_from(counts.iter().copied().fold(0, usize::saturating_add)).is_err() {
        bail!(Unsupported, "a batch may give at most {} rows", i32::MAX);
    }
    let values = Int32Array::from_iter_values(counts.iter().flat_map(|&count| 0..count as i32));
    let offsets = OffsetBuffer::from_lengths(counts);
    Ok(Arc::new(ListArray::try_new(
        item,
        offsets,
        Arc::new(values),
        None,
    )?))
}
