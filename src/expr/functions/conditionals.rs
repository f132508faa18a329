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
