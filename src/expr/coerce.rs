//! Spark's rules for bringing the operands of an operator to one type.

use std::sync::Arc;

use arrow::array::Array;
use arrow::compute::concat;

use super::arithmetic::Arithmetic;
use super::bound::{BoundExpr, Op};
use super::compare::{Comparison, ValueSet};
use super::conform::CastMode;
use super::functions;
use crate::error::{Result, bail, err};
use crate::protocol::schema::DataType;

fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Void, other) | (other, Void) => other.clone(),
        _ if a.is_integer() && b.is_integer() => (if a.widens_to(b) { b } else { a }).clone(),
        _ if a.is_numeric() && b.is_numeric() => match (a.as_decimal(), b.as_decimal()) {
            (Some((p1, s1)), Some((p2, s2))) => {
                Decimal(((p1 - s1).max(p2 - s2) + s1.max(s2)).min(38), s1.max(s2))
            }
            _ => Double,
        },
        (Timestamp, other) | (other, Timestamp) if other.is_temporal() => Timestamp,
        (Date, TimestampNtz) | (TimestampNtz, Date) => TimestampNtz,
        (String, other) | (other, String) if other.is_integer() => Long,
        (String, other) | (other, String) if other.is_numeric() => Double,
        (String, other) | (other, String) if other.is_primitive() => other.clone(),
        (Array { element: a, .. }, Array { element: b, .. }) => DataType::array(common_type(a, b)?),
        _ if a.to_arrow() == b.to_arrow() => a.clone(),
        _ => return None,
    })
}

fn common_of<'a>(types: impl IntoIterator<Item = &'a DataType>) -> Result<DataType> {
    types.into_iter().try_fold(DataType::Void, |so_far, next| {
        common_type(&so_far, next)
            .ok_or_else(|| err!(InvalidInput, "a {so_far} and a {next} have no common type"))
    })
}

/// The values in their common type, and that type.
pub fn unify(values: Vec<BoundExpr>) -> Result<(Vec<BoundExpr>, DataType)> {
    let common = common_of(values.iter().map(|value| &value.data_type))?;
    Ok((
        values
            .into_iter()
            .map(|value| value.cast_now(&common))
            .collect::<Result<_>>()?,
        common,
    ))
}

/// A constant in the type of what it is compared with, where that keeps its meaning. A bare column skips best.
fn adapt(constant: BoundExpr, to: &DataType) -> Result<BoundExpr> {
    if constant.as_literal().is_none() || !to.is_primitive() {
        return Ok(constant);
    }
    // A number in quotes is compared as that number, not rounded to fit.
    if let Some(number) = constant
        .as_text()
        .filter(|_| to.as_decimal().is_some())
        .and_then(|text| super::parse::plain_number(text.trim()))
    {
        return adapt(number, to);
    }
    match common_type(&constant.data_type, to) {
        _ if matches!(constant.data_type, DataType::String | DataType::Void) => {
            constant.cast_now(to)
        }
        Some(common) if *to != DataType::String => {
            let narrowed = constant
                .clone()
                .cast_now(&common)
                .and_then(|wide| wide.convert(to, CastMode::Exact));
            Ok(narrowed.unwrap_or(constant))
        }
        _ => Ok(constant),
    }
}

/// Two operands in the type in which they are compared.
pub fn comparable(left: BoundExpr, right: BoundExpr) -> Result<Vec<BoundExpr>> {
    let both_constant = left.as_literal().is_some() && right.as_literal().is_some();
    let right = if both_constant {
        right
    } else {
        adapt(right, &left.data_type)?
    };
    let left = if both_constant {
        left
    } else {
        adapt(left, &right.data_type)?
    };
    let unordered = |it: &DataType| matches!(it, DataType::Map { .. } | DataType::Variant);
    match common_type(&left.data_type, &right.data_type) {
        Some(DataType::Void) => Ok(vec![BoundExpr::null(DataType::Boolean); 2]),
        Some(common) if !common.any(&unordered) => {
            Ok(vec![left.cast_now(&common)?, right.cast_now(&common)?])
        }
        _ => bail!(
            InvalidInput,
            "a {} cannot be compared with a {}",
            left.data_type,
            right.data_type
        ),
    }
}

/// A comparison, with any constant on its right.
pub fn comparison(how: Comparison, left: BoundExpr, right: BoundExpr) -> Result<BoundExpr> {
    if left.as_literal().is_some() && right.as_literal().is_none() {
        return comparison(how.flipped(), right, left);
    }
    match right
        .as_literal()
        .is_some_and(|value| value.logical_null_count() > 0)
    {
        true if how == Comparison::Same => Ok(BoundExpr::predicate(Op::IsNull, vec![left])),
        true => Ok(BoundExpr::null(DataType::Boolean)),
        false => Ok(BoundExpr::predicate(
            Op::Compare(how),
            comparable(left, right)?,
        )),
    }
}

pub fn membership(value: BoundExpr, list: Vec<BoundExpr>) -> Result<BoundExpr> {
    if list.is_empty()
        || !value.data_type.is_primitive()
        || list.iter().any(|item| item.as_literal().is_none())
    {
        let tests = list
            .into_iter()
            .map(|item| comparison(Comparison::Eq, value.clone(), item));
        return Ok(BoundExpr::any(tests.collect::<Result<_>>()?));
    }
    let mut operands = list
        .into_iter()
        .map(|item| adapt(item, &value.data_type))
        .collect::<Result<Vec<_>>>()?;
    operands.push(value);
    let (mut list, _) = unify(operands)?;
    let value = list.split_off(list.len() - 1);
    let constants: Vec<&dyn Array> = list
        .iter()
        .filter_map(|item| Some(item.as_literal()?.as_ref()))
        .collect();
    Ok(BoundExpr::predicate(
        Op::In(Arc::new(ValueSet::new(&concat(&constants)?)?)),
        value,
    ))
}

/// An OR in which the equalities on each column have become one IN list.
pub fn disjunction(terms: Vec<BoundExpr>) -> Result<BoundExpr> {
    let mut lists: Vec<(BoundExpr, Vec<BoundExpr>)> = Vec::new();
    let mut others = Vec::new();
    for term in terms {
        match (&term.op, term.args.as_slice()) {
            (Op::Compare(Comparison::Eq), [column, constant])
                if column.as_column().is_some()
                    && column.data_type.is_primitive()
                    && constant.as_literal().is_some() =>
            {
                match lists
                    .iter_mut()
                    .find(|(seen, _)| seen.as_column() == column.as_column())
                {
                    Some((_, constants)) => constants.push(constant.clone()),
                    None => lists.push((column.clone(), vec![constant.clone()])),
                }
            }
            _ => others.push(term),
        }
    }
    let lists = lists
        .into_iter()
        .map(|(column, constants)| membership(column, constants));
    Ok(BoundExpr::any(
        lists
            .chain(others.into_iter().map(Ok))
            .collect::<Result<_>>()?,
    ))
}

pub fn boolean(value: BoundExpr) -> Result<BoundExpr> {
    match value.data_type {
        DataType::Boolean | DataType::Void => value.cast_now(&DataType::Boolean),
        ref other => bail!(
            InvalidInput,
            "a condition must be true or false, but this is a {other}"
        ),
    }
}

pub fn arithmetic(op: Arithmetic, left: BoundExpr, right: BoundExpr) -> Result<BoundExpr> {
    use DataType::Date;
    match (op, &left.data_type, &right.data_type) {
        (Arithmetic::Subtract, Date, Date) => {
            return functions::call("datediff", vec![left, right]);
        }
        (Arithmetic::Subtract, Date, days) if days.is_integer() => {
            return functions::call("date_sub", vec![left, right]);
        }
        (Arithmetic::Add, Date, days) if days.is_integer() => {
            return functions::call("date_add", vec![left, right]);
        }
        (Arithmetic::Add, days, Date) if days.is_integer() => {
            return functions::call("date_add", vec![right, left]);
        }
        _ => {}
    }
    let common = match common_type(&left.data_type, &right.data_type) {
        Some(DataType::Decimal(..)) => {
            let (left, right) = (as_decimal(left)?, as_decimal(right)?);
            let digits = |value: &BoundExpr| value.data_type.as_decimal().unwrap_or((1, 0));
            let result = op.decimal_type(digits(&left), digits(&right));
            return Ok(BoundExpr::new(
                Op::Arithmetic(op),
                vec![left, right],
                result,
            ));
        }
        Some(common) if common.is_numeric() && op != Arithmetic::Divide => common,
        Some(common) if common.is_numeric() || common == DataType::Void => DataType::Double,
        _ => bail!(
            InvalidInput,
            "arithmetic needs numbers, not a {} and a {}",
            left.data_type,
            right.data_type
        ),
    };
    Ok(BoundExpr::new(
        Op::Arithmetic(op),
        vec![left.cast_now(&common)?, right.cast_now(&common)?],
        common,
    ))
}

/// An integer constant takes only the digits that it needs, which leaves more for the result's fraction.
fn as_decimal(value: BoundExpr) -> Result<BoundExpr> {
    let spelled = value.as_literal().filter(|_| value.data_type.is_integer());
    let spelled =
        spelled.and_then(|constant| crate::protocol::text::format_value(constant, 0).ok()?);
    let (precision, scale) = match spelled {
        Some(digits) => (digits.trim_start_matches('-').len() as u8, 0),
        None => value.data_type.as_decimal().unwrap_or((1, 0)),
    };
    value.cast_now(&DataType::Decimal(precision, scale))
}
