//! Integer constants that meet a decimal in arithmetic.
//!
//! Spark counts the digits only of an integer that is written as a literal. Binding folds `1 + 1`
//! into a literal too, so only the syntax tree tells the two apart.

use crate::error::Result;
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::parse::{Ast, Syntax};
use crate::protocol::schema::DataType;

const ARITHMETIC_FUNCTIONS: &[&str] = &[
    "mod",
    "pmod",
    "try_add",
    "try_divide",
    "try_mod",
    "try_multiply",
    "try_subtract",
];

/// Gives a computed integer operand of `ast` all the digits of its type, if the other is a decimal.
pub(super) fn widen_computed_integer(
    ast: &Ast,
    operands: Vec<BoundExpr>,
) -> Result<Vec<BoundExpr>> {
    let is_arithmetic = match &ast.syntax {
        Syntax::Arithmetic(_) => true,
        Syntax::Call(name) => ARITHMETIC_FUNCTIONS.contains(&name.as_str()),
        _ => false,
    };
    let is_decimal = |value: &BoundExpr| matches!(value.data_type, DataType::Decimal(..));
    if !is_arithmetic || !operands.iter().any(is_decimal) {
        return Ok(operands);
    }
    let widen = |(value, written): (BoundExpr, &Ast)| {
        if !value.data_type.is_integer() || matches!(written.syntax, Syntax::Literal(_)) {
            return Ok(value);
        }
        let (precision, scale) = coerce::precision_and_scale(&value);
        value.cast_to(&DataType::Decimal(precision, scale))
    };
    operands.into_iter().zip(&ast.args).map(widen).collect()
}
