//! Evaluates the functions that take a lambda. A body runs once, on the items of all rows.

use std::iter::repeat_n;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int32Array, new_null_array};

use super::bound::{BoundExpr, HigherOrder, MAX_PARAMETERS};
use super::lists::{Items, from_first, pick};
use crate::batch::rows::{Rows, expand_by_mask, is_true, struct_field, validity};
use crate::error::Result;
use crate::protocol::schema::DataType;

/// `args` are the function's own arguments, and then the values that its `bodies` capture.
pub(super) fn apply(
    function: HigherOrder,
    bodies: &[BoundExpr],
    args: &[ArrayRef],
    result: &DataType,
) -> Result<ArrayRef> {
    let items = Items::compact(&args[0])?;
    let body = &bodies[0];
    let rows = || item_rows(function, &items, &args[1..]);
    let entry = |position| struct_field(&items.values, position);
    match function {
        HigherOrder::Aggregate => aggregate(bodies, &items, args),
        HigherOrder::Exists => quantify(body, &items, &rows()?, true),
        HigherOrder::ForAll => quantify(body, &items, &rows()?, false),
        HigherOrder::Filter | HigherOrder::MapFilter => {
            let kept = is_true(evaluate(body, &rows()?)?.as_boolean());
            items.retain(|item| kept.value(item))?.into_array(result)
        }
        HigherOrder::Transform | HigherOrder::ZipWith => {
            let values = evaluate(body, &rows()?)?;
            items.shape.fill(result, values)
        }
        HigherOrder::TransformKeys => {
            let columns = vec![evaluate(body, &rows()?)?, entry(1)?];
            items.shape.fill_new_map(result, columns)
        }
        HigherOrder::TransformValues => {
            let columns = vec![entry(0)?, evaluate(body, &rows()?)?];
            items.shape.fill_map(result, columns)
        }
    }
}

/// Without rows a body is not run, because a constant in it may fail.
fn evaluate(body: &BoundExpr, rows: &Rows) -> Result<ArrayRef> {
    match rows.len {
        0 => Ok(new_null_array(&body.data_type.to_arrow(), 0)),
        _ => body.evaluate(rows),
    }
}

/// The rows that a body reads: its `parameters`, and the `captured` values of the rows `owners`.
fn body_rows(parameters: Vec<ArrayRef>, captured: &[ArrayRef], owners: &[usize]) -> Result<Rows> {
    let mut rows = Rows::without_columns(owners.len());
    for (position, parameter) in parameters.into_iter().enumerate() {
        rows.set(position, parameter);
    }
    for (position, values) in captured.iter().enumerate() {
        rows.set(MAX_PARAMETERS + position, take(values, owners)?);
    }
    Ok(rows)
}

fn take(values: &ArrayRef, rows: &[usize]) -> Result<ArrayRef> {
    let picks: Vec<_> = from_first(rows.iter().copied()).collect();
    pick(&[values], &picks)
}

/// One row for each item.
fn item_rows(function: HigherOrder, items: &Items, captured: &[ArrayRef]) -> Result<Rows> {
    let lengths = || {
        let ranges = items.shape.ranges();
        ranges.map(|range| range.unwrap_or_default().len())
    };
    let parameters = if function.takes_pairs() {
        items.values.as_struct().columns().to_vec()
    } else {
        let indices = Int32Array::from_iter_values(lengths().flat_map(|length| 0..length as i32));
        vec![items.values.clone(), Arc::new(indices)]
    };
    let owners = lengths().enumerate();
    let owners: Vec<_> = owners
        .flat_map(|(row, count)| repeat_n(row, count))
        .collect();
    body_rows(parameters, captured, &owners)
}

/// OR of a row's items if TRUE is `decisive`, and otherwise AND.
fn quantify(body: &BoundExpr, items: &Items, rows: &Rows, decisive: bool) -> Result<ArrayRef> {
    let first = |values: &ArrayRef| values.as_boolean().iter().next().flatten();
    // An item after the decisive one must not cause an error, so after one they go one by one.
    let all_values = evaluate(body, rows).ok();
    let value_of = |item| match &all_values {
        Some(values) => Ok(values
            .is_valid(item)
            .then(|| values.as_boolean().value(item))),
        None => body.evaluate(&rows.slice(item, 1)).map(|one| first(&one)),
    };
    let results = items.shape.ranges().map(|range| {
        let mut result = range.is_some().then_some(!decisive);
        for item in range.unwrap_or_default() {
            match value_of(item)? {
                Some(value) if value == decisive => return Ok(Some(decisive)),
                Some(_) => {}
                None => result = None,
            }
        }
        Ok(result)
    });
    Ok(Arc::new(results.collect::<Result<BooleanArray>>()?))
}

/// Merges the first elements of all arrays, then the second, and so on. `args` are the arrays, the
/// initial states and the captured values.
fn aggregate(bodies: &[BoundExpr], items: &Items, args: &[ArrayRef]) -> Result<ArrayRef> {
    let captured = &args[2..];
    let is_valid = validity(&args[0]);
    let valid_rows: Vec<_> = is_valid.set_indices().collect();
    let range = |row| items.shape.range(row).unwrap_or_default();

    // The longest arrays come first, so that those that have ended are cut off the end.
    let mut active = valid_rows.clone();
    active.sort_by_key(|row| std::cmp::Reverse(range(*row).len()));
    let mut states = take(&args[1], &active)?;
    let mut ended = vec![states.slice(0, 0)];
    let mut ended_at = vec![(0, 0); is_valid.len()];
    for index in 0.. {
        let count = active.partition_point(|row| range(*row).len() > index);
        if count < active.len() {
            let positions: Vec<_> = (count..active.len()).collect();
            for (position, row) in active.drain(count..).enumerate() {
                ended_at[row] = (ended.len(), position);
            }
            ended.push(take(&states, &positions)?);
        }
        if active.is_empty() {
            break;
        }
        let positions: Vec<_> = active.iter().map(|row| range(*row).start + index).collect();
        let parameters = vec![states.slice(0, count), take(&items.values, &positions)?];
        states = bodies[0].evaluate(&body_rows(parameters, captured, &active)?)?;
    }

    let picks: Vec<_> = valid_rows.iter().map(|row| ended_at[*row]).collect();
    let mut results = pick(&ended.iter().collect::<Vec<_>>(), &picks)?;
    if let Some(finish) = bodies.get(1) {
        results = evaluate(finish, &body_rows(vec![results], captured, &valid_rows)?)?;
    }
    expand_by_mask(&results, &is_valid)
}
