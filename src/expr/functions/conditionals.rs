//! Functions that choose among their arguments.

use arrow::array::ArrayRef;

use super::call::FunctionCall;
use super::scalar::Parameter::Any;
use super::scalar::ReturnType::Derived;
use super::scalar::ScalarFunction;
use super::scalar::Signature::Variadic;
use crate::batch::rows::{if_else, is_true, validity};
use crate::error::Result;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::coerce;
use crate::expr::compare::{Comparison, compare};
use crate::protocol::schema::DataType;

pub(super) static GREATEST: ScalarFunction = ScalarFunction {
    names: &["greatest"],
    signature: Variadic(Any),
    returns: Derived,
    kernel: |call| extremum(call, Comparison::Gt),
};

pub(super) static LEAST: ScalarFunction = ScalarFunction {
    names: &["least"],
    signature: Variadic(Any),
    returns: Derived,
    kernel: |call| extremum(call, Comparison::Lt),
};

/// Binds CASE, from conditions and results in turn and then the ELSE result.
pub fn bind_case(args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let (branches, otherwise) = args.as_chunks::<2>();
    let results = branches.iter().map(|[_, result]| result).chain(otherwise);
    let result_type = case_type(results)?;
    let mut coerced = Vec::with_capacity(args.len());
    for [condition, result] in branches {
        coerced.push(coerce::condition(condition.clone())?);
        coerced.push(result.clone().cast_to(&result_type)?);
    }
    if let [result] = otherwise {
        coerced.push(result.clone().cast_to(&result_type)?);
    }
    Ok(BoundExpr::new(Op::Case, coerced, result_type))
}

/// The common type of the results. Unifying NULLs of their types also checks that each can be cast
/// to it.
fn case_type<'a>(results: impl Iterator<Item = &'a BoundExpr>) -> Result<DataType> {
    let nulls = results.map(|result| BoundExpr::null(result.data_type.clone()));
    Ok(coerce::unify(nulls.collect())?.data_type)
}

pub(super) fn bind_coalesce(args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let unified = coerce::unify(args)?;
    Ok(BoundExpr::new(
        Op::Coalesce,
        unified.values,
        unified.data_type,
    ))
}

/// `CASE WHEN value = other THEN NULL ELSE value END`.
pub(super) fn bind_nullif(value: BoundExpr, other: BoundExpr) -> Result<BoundExpr> {
    let is_equal = coerce::comparison(Comparison::Eq, value.clone(), other)?;
    let null = BoundExpr::null(value.data_type.clone());
    bind_case(vec![is_equal, null, value])
}

/// `nvl2(test, present, absent)`, which chooses by whether `test` is NULL.
pub(super) fn bind_nvl2(mut args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let is_null = BoundExpr::predicate(Op::IsNull, vec![args.remove(0)]);
    args.insert(0, BoundExpr::predicate(Op::Not, vec![is_null]));
    bind_case(args)
}

/// `nanvl(value, other)`: `other` where `value` is NaN. Only two floats give a float.
pub(super) fn bind_nanvl(args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let result = match coerce::common_type(args.iter().map(|arg| &arg.data_type))? {
        DataType::Float => DataType::Float,
        _ => DataType::Double,
    };
    let numbers = args.into_iter().map(coerce::number);
    let mut floats = coerce::cast_all(numbers.collect::<Result<_>>()?, &result)?;
    let value = floats.remove(0);
    // Here NaN equals itself.
    let nan = BoundExpr::string("NaN").cast_to(&result)?;
    let is_nan = coerce::comparison(Comparison::Eq, value.clone(), nan)?;
    bind_case(vec![is_nan, floats.remove(0), value])
}

/// `decode(value, search, result, ... [, default])`, in which NULL matches NULL.
pub(super) fn bind_decode(value: &BoundExpr, rest: &[BoundExpr]) -> Result<BoundExpr> {
    let (branches, default) = rest.as_chunks::<2>();
    let mut args = Vec::with_capacity(rest.len() + 1);
    for [search, result] in branches {
        let is_match = coerce::comparison(Comparison::NullSafeEq, value.clone(), search.clone())?;
        args.extend([is_match, result.clone()]);
    }
    args.push(match default {
        [default] => default.clone(),
        _ => BoundExpr::null(DataType::String),
    });
    bind_case(args)
}

/// The maximum or minimum of the arguments that are not NULL.
fn extremum(call: &FunctionCall<'_>, is_better: Comparison) -> Result<ArrayRef> {
    let mut best = call.args[0].clone();
    for next in &call.args[1..] {
        let beats_best = is_true(&compare(is_better, next, &best)?);
        let replaces_best = &beats_best | &!&validity(&best);
        best = if_else(&replaces_best, next, &best)?;
    }
    Ok(best)
}
