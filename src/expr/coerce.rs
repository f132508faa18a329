//! Type coercion: Spark's rules for bringing the operands of an operator to one type.
//!
//! Where the meaning allows, a constant takes the type of the column and not the other way round,
//! because statistics and bloom filters serve a bare column best.

use std::sync::Arc;

use arrow::array::Array;
use arrow::compute::concat;
use arrow::datatypes::DECIMAL128_MAX_PRECISION;

use super::arithmetic::Arithmetic;
use super::bound::{BoundExpr, Op};
use super::cast::CastMode;
use super::compare::{Comparison, ValueSet};
use super::parse::literals::plain_number;
use crate::error::{Result, bail, err};
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::text;

/// The type that holds the values of both types, if there is one.
fn wider_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Array, Date, Double, Long, Map, String, Struct, Timestamp, TimestampNtz, Void};
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Void, other) | (other, Void) => other.clone(),
        _ if a.is_numeric() && b.is_numeric() => wider_numeric_type(a, b),
        (Timestamp, other) | (other, Timestamp) if other.is_temporal() => Timestamp,
        (Date, TimestampNtz) | (TimestampNtz, Date) => TimestampNtz,
        (String, other) | (other, String) if other.is_integer() => Long,
        (String, other) | (other, String) if other.is_numeric() => Double,
        (String, other) | (other, String) if other.is_primitive() => other.clone(),
        (Array { element: a, .. }, Array { element: b, .. }) => DataType::array(wider_type(a, b)?),
        _ if a.to_arrow() == b.to_arrow() => a.clone(),
        (Struct(a), Struct(b)) if a.len() == b.len() => {
            let fields = std::iter::zip(a, b).map(|(a, b)| wider_field(a, b));
            Struct(fields.collect::<Option<_>>()?)
        }
        (
            Map { key, value, .. },
            Map {
                key: other_key,
                value: other_value,
                ..
            },
        ) => DataType::map(wider_type(key, other_key)?, wider_type(value, other_value)?),
        _ => return None,
    })
}

fn wider_field(a: &Field, b: &Field) -> Option<Field> {
    if !schema::same_name(&a.name, &b.name) {
        return None;
    }
    Some(Field::new(&a.name, wider_type(&a.data_type, &b.data_type)?))
}

fn wider_numeric_type(a: &DataType, b: &DataType) -> DataType {
    if a.is_integer() && b.is_integer() {
        return if a.widens_to(b) { b.clone() } else { a.clone() };
    }
    match (a.as_decimal(), b.as_decimal()) {
        (Some((p1, s1)), Some((p2, s2))) => {
            let integer_digits = (p1 - s1).max(p2 - s2);
            // Past the maximum precision, fraction digits give way to integer digits.
            let scale = s1.max(s2).min(DECIMAL128_MAX_PRECISION - integer_digits);
            DataType::Decimal(integer_digits + scale, scale)
        }
        _ => DataType::Double,
    }
}

/// The type that holds the values of all `types`. It is void if there are none.
pub fn common_type<'a>(types: impl IntoIterator<Item = &'a DataType>) -> Result<DataType> {
    types.into_iter().try_fold(DataType::Void, |common, next| {
        wider_type(&common, next)
            .ok_or_else(|| err!(InvalidInput, "a {common} and a {next} have no common type"))
    })
}

pub fn cast_all(values: Vec<BoundExpr>, to: &DataType) -> Result<Vec<BoundExpr>> {
    values.into_iter().map(|value| value.cast_to(to)).collect()
}

/// Expressions that have been cast to their common type.
pub struct UnifiedOperands {
    pub values: Vec<BoundExpr>,
    pub data_type: DataType,
}

pub fn unify(values: Vec<BoundExpr>) -> Result<UnifiedOperands> {
    let data_type = common_type(values.iter().map(|value| &value.data_type))?;
    let values = cast_all(values, &data_type)?;
    Ok(UnifiedOperands { values, data_type })
}

/// Casts a constant to the type of what it is compared with, if that keeps its meaning. Anything
/// else is unchanged.
fn narrow_constant(operand: BoundExpr, to: &DataType) -> Result<BoundExpr> {
    if !operand.is_literal() || !to.is_primitive() {
        return Ok(operand);
    }
    // A number in quotes is compared as that number, not rounded to fit.
    if to.as_decimal().is_some()
        && let Some(quoted) = operand.as_text()
        && let Some(number) = plain_number(quoted.trim())
    {
        let common = wider_numeric_type(&number.data_type, to).as_decimal();
        if common.is_some_and(|(_, scale)| scale < precision_and_scale(&number).1) {
            // No decimal holds both, so they are compared as doubles.
            return Ok(operand);
        }
        return narrow_constant(number, to);
    }
    if matches!(operand.data_type, DataType::String | DataType::Void) {
        return operand.cast_to(to);
    }
    // Where clocks jump, dates and wall-clock times are not in the order of their instants.
    let keeps_order = operand.data_type != DataType::Timestamp || operand.time_zone.is_fixed();
    if *to != DataType::String
        && keeps_order
        && let Some(wider) = wider_type(&operand.data_type, to)
        && let Ok(widened) = operand.clone().cast_to(&wider)
        && let Ok(narrowed) = widened.convert(to, CastMode::Exact)
    {
        return Ok(narrowed);
    }
    Ok(operand)
}

/// Two operands in the type in which they are compared.
fn comparison_operands(mut left: BoundExpr, mut right: BoundExpr) -> Result<Vec<BoundExpr>> {
    let both_constant = left.is_literal() && right.is_literal();
    if !both_constant {
        right = narrow_constant(right, &left.data_type)?;
        left = narrow_constant(left, &right.data_type)?;
    }
    // Structs are compared field by field, whatever their names.
    right = right.with_field_names_of(&left.data_type);
    let is_unordered = |inner: &DataType| matches!(inner, DataType::Map { .. } | DataType::Variant);
    match wider_type(&left.data_type, &right.data_type) {
        Some(DataType::Void) => Ok(vec![BoundExpr::null(DataType::Boolean); 2]),
        Some(common) if !common.any(&is_unordered) => cast_all(vec![left, right], &common),
        _ => bail!(
            InvalidInput,
            "a {} cannot be compared with a {}",
            left.data_type,
            right.data_type
        ),
    }
}

/// Binds `left <op> right`, with any constant moved to the right.
pub fn comparison(op: Comparison, left: BoundExpr, right: BoundExpr) -> Result<BoundExpr> {
    if left.is_literal() && !right.is_literal() {
        return comparison(op.flipped(), right, left);
    }
    if let Some(constant) = right.as_literal()
        && constant.logical_null_count() > 0
    {
        return Ok(match op {
            Comparison::NullSafeEq => BoundExpr::predicate(Op::IsNull, vec![left]),
            _ => BoundExpr::null(DataType::Boolean),
        });
    }
    let operands = comparison_operands(left, right)?;
    Ok(BoundExpr::predicate(Op::Compare(op), operands))
}

/// Binds `value IN (list)`: as a set lookup for primitive constants, and otherwise as an OR of
/// equalities.
pub fn in_list(value: BoundExpr, list: Vec<BoundExpr>) -> Result<BoundExpr> {
    let is_set = !list.is_empty()
        && value.data_type.is_primitive()
        && list.iter().all(BoundExpr::is_literal);
    if !is_set {
        let equalities = list
            .into_iter()
            .map(|item| comparison(Comparison::Eq, value.clone(), item))
            .collect::<Result<_>>()?;
        return Ok(BoundExpr::any(equalities));
    }
    let list = list
        .into_iter()
        .map(|item| narrow_constant(item, &value.data_type))
        .collect::<Result<Vec<_>>>()?;
    let item_types = list.iter().map(|item| &item.data_type);
    let common = common_type(item_types.chain([&value.data_type]))?;
    let list = cast_all(list, &common)?;
    let value = value.cast_to(&common)?;

    let constants: Vec<&dyn Array> = list
        .iter()
        .filter_map(BoundExpr::as_literal)
        .map(AsRef::as_ref)
        .collect();
    let set = ValueSet::new(&concat(&constants)?)?;
    Ok(BoundExpr::predicate(Op::In(Arc::new(set)), vec![value]))
}

/// The constants that the terms of an OR compare one column with.
struct ColumnEqualities {
    column: BoundExpr,
    constants: Vec<BoundExpr>,
}

/// Binds an OR. The equalities on each column become one IN list, so that thousands of them cost
/// one lookup.
pub fn disjunction(terms: Vec<BoundExpr>) -> Result<BoundExpr> {
    let mut equalities: Vec<ColumnEqualities> = Vec::new();
    let mut other_terms = Vec::new();
    for term in terms {
        if let Op::Compare(Comparison::Eq) = term.op
            && let [column, constant] = term.args.as_slice()
            && column.as_column().is_some()
            && column.data_type.is_primitive()
            && constant.is_literal()
        {
            let existing = equalities
                .iter_mut()
                .find(|group| group.column.as_column() == column.as_column());
            match existing {
                Some(group) => group.constants.push(constant.clone()),
                None => equalities.push(ColumnEqualities {
                    column: column.clone(),
                    constants: vec![constant.clone()],
                }),
            }
        } else {
            other_terms.push(term);
        }
    }
    let mut terms = equalities
        .into_iter()
        .map(|group| in_list(group.column, group.constants))
        .collect::<Result<Vec<_>>>()?;
    terms.extend(other_terms);
    Ok(BoundExpr::any(terms))
}

/// `value` as a condition. Only a boolean or NULL is one.
pub fn condition(value: BoundExpr) -> Result<BoundExpr> {
    match &value.data_type {
        DataType::Boolean | DataType::Void => value.cast_to(&DataType::Boolean),
        other => bail!(
            InvalidInput,
            "a condition must be true or false, but this is a {other}"
        ),
    }
}

/// `value` as a number. A string counts as a double, as in Spark.
pub fn number(value: BoundExpr) -> Result<BoundExpr> {
    match &value.data_type {
        DataType::String | DataType::Void => value.cast_to(&DataType::Double),
        numeric if numeric.is_numeric() => Ok(value),
        other => bail!(InvalidInput, "expected a number, not a {other}"),
    }
}

/// Binds `left <op> right` for numbers.
pub fn arithmetic(op: Arithmetic, left: BoundExpr, right: BoundExpr) -> Result<BoundExpr> {
    let typed = arithmetic_operands(op, left, right)?;
    Ok(BoundExpr::new(
        Op::Arithmetic(op),
        typed.values,
        typed.data_type,
    ))
}

/// The operands as `op` takes them, and the type of its result. `/` gives a double, except between
/// decimals, each of which keeps its own precision and scale.
pub fn arithmetic_operands(
    op: Arithmetic,
    left: BoundExpr,
    right: BoundExpr,
) -> Result<UnifiedOperands> {
    let result = match wider_type(&left.data_type, &right.data_type) {
        Some(DataType::Decimal(..)) => return decimal_operands(op, left, right),
        Some(common) if common.is_numeric() && op != Arithmetic::Divide => common,
        Some(common) if common.is_numeric() || common == DataType::Void => DataType::Double,
        _ => bail!(
            InvalidInput,
            "arithmetic needs numbers, not a {} and a {}",
            left.data_type,
            right.data_type
        ),
    };
    Ok(UnifiedOperands {
        values: cast_all(vec![left, right], &result)?,
        data_type: result,
    })
}

fn decimal_operands(op: Arithmetic, left: BoundExpr, right: BoundExpr) -> Result<UnifiedOperands> {
    let left = cast_to_decimal(left)?;
    let right = cast_to_decimal(right)?;
    Ok(UnifiedOperands {
        data_type: op.decimal_type(precision_and_scale(&left), precision_and_scale(&right)),
        values: vec![left, right],
    })
}

/// An integer constant takes only the digits that it needs, which leaves more for the result's
/// fraction. Spark does not do so for a tinyint, and the binder has already widened a computed
/// constant.
pub fn cast_to_decimal(value: BoundExpr) -> Result<BoundExpr> {
    if matches!(
        value.data_type,
        DataType::Short | DataType::Integer | DataType::Long
    ) && let Some(constant) = value.as_literal()
        && let Ok(Some(digits)) = text::format_value(constant, 0)
    {
        let precision = digits.trim_start_matches('-').len() as u8;
        return value.cast_to(&DataType::Decimal(precision, 0));
    }
    let (precision, scale) = precision_and_scale(&value);
    value.cast_to(&DataType::Decimal(precision, scale))
}

/// An untyped NULL counts as the smallest decimal.
pub fn precision_and_scale(value: &BoundExpr) -> (u8, u8) {
    value.data_type.as_decimal().unwrap_or((1, 0))
}
