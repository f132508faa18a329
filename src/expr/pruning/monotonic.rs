//! Expressions that keep the order of their input, and so carry a bound on it over to their result.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;

use crate::batch::rows::{Rows, validity};
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::conform::CastMode;
use crate::protocol::schema::DataType;

/// The one argument that is not a constant.
pub fn variable_argument(term: &BoundExpr) -> Option<&BoundExpr> {
    let mut variables = term.args.iter().filter(|arg| arg.as_literal().is_none());
    let variable = variables.next()?;
    variables.next().is_none().then_some(variable)
}

/// The one argument that is not a constant, if `term` never decreases as it grows.
pub fn ordered_argument(term: &BoundExpr) -> Option<&BoundExpr> {
    let variable = variable_argument(term)?;
    let from = &variable.data_type;
    let to = &term.data_type;
    let keeps_order = match &term.op {
        Op::Cast(CastMode::TryCast) => false,
        Op::Cast(_) if from.is_float() => *to == DataType::Double,
        Op::Cast(_) => {
            (from.is_numeric() && to.is_numeric()) || (from.is_temporal() && to.is_temporal())
        }
        Op::Call(function) => function.keeps_order(&term.args),
        _ => false,
    };
    keeps_order.then_some(variable)
}

/// `term` for these values of its variable argument. `None` if it fails or gives NULL for any of them.
pub fn apply_to(term: &BoundExpr, values: &ArrayRef) -> Option<ArrayRef> {
    let argument = |arg: &BoundExpr| match arg.as_literal() {
        Some(_) => arg.evaluate(&Rows::without_columns(values.len())).ok(),
        None => Some(values.clone()),
    };
    let result = term
        .apply(
            &term.args.iter().map(argument).collect::<Option<Vec<_>>>()?,
            values.len(),
        )
        .ok()?;
    (result.null_count() == values.null_count()).then_some(result)
}

pub fn is_call(term: &BoundExpr, name: &str) -> bool {
    matches!(term.op, Op::Call(function) if function.name() == name)
}

/// Which formatted times are of a year from 0 to 9999. The others start with a sign, and sort before all of those.
pub fn has_plain_year(formatted: &ArrayRef) -> BooleanBuffer {
    let Some(texts) = formatted.as_string_opt::<i32>() else {
        return BooleanBuffer::new_unset(formatted.len());
    };
    let starts_with_digit = |at: usize| {
        texts
            .value(at)
            .starts_with(|first: char| first.is_ascii_digit())
    };
    &BooleanBuffer::collect_bool(texts.len(), starts_with_digit) & &validity(formatted)
}
