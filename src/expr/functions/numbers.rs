//! Numeric functions.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::compute::kernels::numeric;
use arrow::datatypes::{Decimal128Type, Float64Type, Int64Type, i256};

use super::{Call, Function, Row, function, in_range};
use crate::error::{Result, bail};
use crate::expr::arithmetic::rescale;
use crate::expr::bound::BoundExpr;
use crate::expr::compare::is_nan;
use crate::protocol::schema::DataType::{self, Boolean, Double, Long, Void};
use crate::protocol::text;

pub static FUNCTIONS: [Function; 11] = [
    function("negative", "a", Void, |call| {
        Ok(numeric::neg(&call.args[0])?)
    }),
    function("sqrt", "f", Double, |call| {
        floats(call, |row| Some(row.float(0).sqrt()))
    }),
    function("exp", "f", Double, |call| {
        floats(call, |row| Some(row.float(0).exp()))
    }),
    function("ln", "f", Double, |call| logarithm(call, f64::ln)),
    // The base comes first, when given.
    function("log", "f|f", Double, |call| {
        let ln = |value: f64| (value > 0.0 || value.is_nan()).then(|| value.ln());
        floats(call, |row| {
            if row.has(1) {
                Some(ln(row.float(1))? / ln(row.float(0))?)
            } else {
                ln(row.float(0))
            }
        })
    }),
    function("log10", "f", Double, |call| logarithm(call, f64::log10)),
    function("log2", "f", Double, |call| logarithm(call, f64::log2)),
    function("pow power", "ff", Double, |call| {
        floats(call, |row| Some(row.float(0).powf(row.float(1))))
    }),
    function("sign signum", "f", Double, |call| {
        floats(call, |row| {
            Some(if row.float(0) == 0.0 {
                0.0
            } else {
                row.float(0).signum()
            })
        })
    }),
    function("isnan", "f", Boolean, |call| {
        Ok(Arc::new(BooleanArray::new(is_nan(&call.args[0]), None)))
    }),
    function("div", "ii", Long, |call| {
        call.values::<Int64Type>(|row| match row.integer(1) {
            0 => bail!(InvalidInput, "division by zero"),
            divisor => in_range(row.integer(0).checked_div(divisor)).map(Some),
        })
    }),
];

static FLOOR: Function = function("floor", "a", Void, |call| {
    whole(call, f64::floor, i128::div_euclid)
});
static CEIL: Function = function("ceil", "a", Void, |call| {
    whole(call, f64::ceil, |value, unit| -(-value).div_euclid(unit))
});
static ROUND: Function = function("round", "ai", Void, round_half_up);

fn floats(call: &Call<'_>, compute: impl Fn(Row<'_>) -> Option<f64>) -> Result<ArrayRef> {
    call.values::<Float64Type>(|row| Ok(compute(row)))
}

fn logarithm(call: &Call<'_>, log: fn(f64) -> f64) -> Result<ArrayRef> {
    floats(call, |row| {
        Some(row.float(0))
            .filter(|value| *value > 0.0 || value.is_nan())
            .map(log)
    })
}

/// Text counts as a double, as in Spark.
pub fn number(value: BoundExpr) -> Result<BoundExpr> {
    match value.data_type.clone() {
        DataType::String | Void => value.cast_now(&Double),
        numeric if numeric.is_numeric() => Ok(value),
        other => bail!(InvalidInput, "expected a number, not a {other}"),
    }
}

pub fn floor_or_ceil(value: BoundExpr, up: bool) -> Result<BoundExpr> {
    let function = if up { &CEIL } else { &FLOOR };
    match value.data_type {
        DataType::Decimal(precision, scale) => Ok(function.over(
            vec![value],
            DataType::Decimal((precision - scale + 1).min(38), 0),
        )),
        ref integer if integer.is_integer() => value.cast_now(&Long),
        _ => function
            .over(vec![number(value)?.cast_now(&Double)?], Double)
            .cast_now(&Long),
    }
}

fn whole(
    call: &Call<'_>,
    on_float: fn(f64) -> f64,
    on_decimal: fn(i128, i128) -> i128,
) -> Result<ArrayRef> {
    match call.args[0].as_primitive_opt::<Decimal128Type>() {
        Some(decimals) => {
            let unit = 10i128.pow(decimals.scale().unsigned_abs().into());
            call.values::<Decimal128Type>(|row| Ok(Some(on_decimal(decimals.value(row.at), unit))))
        }
        None => floats(call, |row| Some(on_float(row.float(0)))),
    }
}

pub fn round(value: BoundExpr, digits: BoundExpr) -> Result<BoundExpr> {
    let digits = digits.cast_now(&Long)?;
    let constant = digits
        .as_literal()
        .and_then(|digits| digits.as_primitive::<Int64Type>().iter().next()?);
    let Some(kept) = constant.filter(|digits| (-38..=38).contains(digits)) else {
        bail!(
            InvalidInput,
            "round() takes a constant number of digits, from -38 to 38"
        );
    };
    let original = value.data_type.clone();
    let Some((precision, scale)) = original.as_decimal() else {
        let rounded = ROUND.over(vec![number(value)?.cast_now(&Double)?, digits], Double);
        return if original == DataType::Float {
            rounded.cast_now(&original)
        } else {
            Ok(rounded)
        };
    };
    let kept = scale.min(kept.max(0) as u8);
    let result = DataType::Decimal((precision - scale + 1 + kept).min(38), kept);
    let rounded = ROUND.over(
        vec![
            value.cast_now(&DataType::Decimal(precision, scale))?,
            digits,
        ],
        result,
    );
    if original.is_integer() {
        rounded.cast_now(&original)
    } else {
        Ok(rounded)
    }
}

fn round_half_up(call: &Call<'_>) -> Result<ArrayRef> {
    let (Some(decimals), DataType::Decimal(precision, kept)) = (
        call.args[0].as_primitive_opt::<Decimal128Type>(),
        call.result,
    ) else {
        // Rounds the digits that the value prints as, so that 2.675 goes up.
        return floats(call, |row| {
            let (value, digits) = (row.float(0), row.integer(1));
            let scaled = text::parse_decimal(&format!("{value}e{digits}"), 38, 0);
            Some(
                scaled
                    .and_then(|(scaled, _)| format!("{scaled}e{}", -digits).parse().ok())
                    .unwrap_or(value),
            )
        });
    };
    call.values::<Decimal128Type>(|row| {
        let digits = (row.integer(1) as i32).min(decimals.scale().into());
        let rounded = rescale(
            i256::from_i128(decimals.value(row.at)),
            digits - i32::from(decimals.scale()),
        );
        let value =
            rounded.and_then(|rounded| rescale(rounded, i32::from(*kept) - digits)?.to_i128());
        in_range(value.filter(|value| value.abs() < 10i128.pow((*precision).into()))).map(Some)
    })
}
