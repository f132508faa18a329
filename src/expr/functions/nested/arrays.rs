//! Builds structs and arrays, and rearranges and joins arrays without comparing their elements.

use std::iter::repeat_n;

use arrow::array::{ArrayRef, AsArray, new_empty_array};

use super::access::take_items;
use super::{element_type, function, integer, is_array, text, wrong_arguments};
use crate::batch::rows::validity;
use crate::error::{Result, bail};
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::cast::CastMode;
use crate::expr::coerce;
use crate::expr::functions::call::FunctionCall;
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::lists::{Items, ListShape, check_size, from_first, struct_array};
use crate::protocol::schema::{DataType, Field};

pub(super) const NAMES: &[&str] = &[
    "named_struct",
    "struct",
    "array",
    "concat",
    "concat_ws",
    "reverse",
    "array_append",
    "array_prepend",
    "array_compact",
    "array_join",
    "arrays_zip",
    "slice",
    "flatten",
];

static STRUCT: ScalarFunction = function(&["struct"], |call| {
    struct_array(call.result, call.args.to_vec(), repeat_n(true, call.len))
});
static ARRAY: ScalarFunction = function(&["array"], build_array);
static CONCAT: ScalarFunction = function(&["concat arrays"], concat);
static REVERSE: ScalarFunction = function(&["reverse array"], reverse);
static COMPACT: ScalarFunction = function(&["array_compact"], compact);
static JOIN: ScalarFunction = function(&["array_join"], join);
static ZIP: ScalarFunction = function(&["arrays_zip"], zip);
static SLICE: ScalarFunction = function(&["slice"], slice);
static FLATTEN: ScalarFunction = function(&["flatten"], flatten);

pub(super) fn bind(name: &str, args: &[BoundExpr]) -> Result<Option<BoundExpr>> {
    let same_type = |function: &'static ScalarFunction, args: Vec<BoundExpr>| {
        let result = args[0].data_type.clone();
        function.call_with_type(args, result)
    };
    Ok(Some(match (name, args) {
        ("named_struct", [_, _, ..]) if args.len().is_multiple_of(2) => bind_named_struct(args)?,
        ("array", _) => bind_array(args.to_vec())?,
        ("concat", _) if args.iter().all(is_array) => bind_concat(args.to_vec())?,
        ("concat_ws", [separator, parts @ ..]) => bind_concat_ws(separator, parts)?,
        (_, [first, ..]) if !is_array(first) => return Ok(None),
        ("reverse", [_]) => same_type(&REVERSE, args.to_vec()),
        ("array_compact", [_]) => same_type(&COMPACT, args.to_vec()),
        ("array_append", [array, last]) => {
            bind_concat(vec![array.clone(), bind_array(vec![last.clone()])?])?
        }
        ("array_prepend", [array, first]) => {
            bind_concat(vec![bind_array(vec![first.clone()])?, array.clone()])?
        }
        ("array_join", [array, texts @ ..]) if matches!(texts.len(), 1 | 2) => {
            let args = [strings(array)].into_iter().chain(texts.iter().map(text));
            JOIN.call_with_type(args.collect::<Result<_>>()?, DataType::String)
        }
        ("slice", [array, start, length]) => same_type(
            &SLICE,
            vec![array.clone(), integer(start)?, integer(length)?],
        ),
        ("flatten", [arrays]) => match element_type(arrays) {
            Some(inner @ DataType::Array { .. }) => {
                FLATTEN.call_with_type(args.to_vec(), inner.clone())
            }
            _ => return Ok(None),
        },
        _ => return Ok(None),
    }))
}

/// `named_struct(name, value, ...)`.
fn bind_named_struct(args: &[BoundExpr]) -> Result<BoundExpr> {
    let mut fields = Vec::new();
    let mut values = Vec::new();
    let (pairs, _) = args.as_chunks::<2>();
    for [name, value] in pairs {
        let Some(name) = name.as_text() else {
            bail!(InvalidInput, "it takes constant names");
        };
        fields.push(Field::new(name, value.data_type.clone()));
        values.push(value.clone());
    }
    Ok(STRUCT.call_with_type(values, DataType::Struct(fields)))
}

pub(super) fn bind_array(elements: Vec<BoundExpr>) -> Result<BoundExpr> {
    let unified = coerce::unify(elements)?;
    Ok(ARRAY.call_with_type(unified.values, DataType::array(unified.data_type)))
}

pub(super) fn bind_concat(arrays: Vec<BoundExpr>) -> Result<BoundExpr> {
    let unified = coerce::unify(arrays)?;
    let result = element_type(&unified.values[0])
        .cloned()
        .map(DataType::array);
    Ok(CONCAT.call_with_type(unified.values, result.unwrap_or(unified.data_type)))
}

/// `arrays_zip`, whose structs have fields with these `names`.
pub fn bind_zip(arrays: Vec<BoundExpr>, names: Vec<String>) -> Result<BoundExpr> {
    let fields = arrays.iter().zip(names);
    let fields = fields.map(|(array, name)| Some(Field::new(name, element_type(array)?.clone())));
    match fields.collect::<Option<Vec<_>>>() {
        Some(fields) if !fields.is_empty() => {
            Ok(ZIP.call_with_type(arrays, DataType::array(DataType::Struct(fields))))
        }
        _ => Err(wrong_arguments("arrays_zip", &arrays)),
    }
}

fn strings(array: &BoundExpr) -> Result<BoundExpr> {
    let to = DataType::array(DataType::String);
    array.clone().convert(&to, CastMode::Cast)
}

/// An array stands for its elements, and one that is NULL for none.
fn bind_concat_ws(separator: &BoundExpr, parts: &[BoundExpr]) -> Result<BoundExpr> {
    let empty = strings(&bind_array(Vec::new())?)?;
    let mut arrays = vec![empty.clone()];
    for part in parts {
        arrays.push(if is_array(part) {
            let choices = vec![strings(part)?, empty.clone()];
            BoundExpr::new(Op::Coalesce, choices, empty.data_type.clone())
        } else {
            bind_array(vec![text(part)?])?
        });
    }
    let args = vec![bind_concat(arrays)?, text(separator)?];
    Ok(JOIN.call_with_type(args, DataType::String))
}

fn build_array(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    if call.args.is_empty() {
        let no_elements = new_empty_array(&DataType::Void.to_arrow());
        return ListShape::from_lengths(&vec![Some(0); call.len])?.fill(call.result, no_elements);
    }
    let sources: Vec<_> = call.args.iter().collect();
    let rows = (0..call.len).map(|row| Ok(Some((0..sources.len()).map(move |arg| (arg, row)))));
    Items::gather(&sources, rows)?.into_array(call.result)
}

fn concat(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let arrays: Vec<_> = call.args.iter().map(Items::of).collect();
    let sources: Vec<_> = arrays.iter().map(|items| &items.values).collect();
    let rows = call.map_rows(|row| {
        let picks = arrays.iter().enumerate().flat_map(move |(arg, items)| {
            let range = items.shape.range(row.index).unwrap_or_default();
            range.map(move |item| (arg, item))
        });
        Ok(Some(picks))
    });
    Items::gather(&sources, rows)?.into_array(call.result)
}

fn reverse(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let items = Items::of(&call.args[0]);
    let ranges = items.shape.ranges();
    let rows = ranges.map(|range| Ok(range.map(|range| from_first(range.rev()))));
    Items::gather(&[&items.values], rows)?.into_array(call.result)
}

fn compact(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let items = Items::of(&call.args[0]);
    let is_valid = validity(&items.values);
    let kept = items.retain(|item| is_valid.value(item))?;
    kept.into_array(call.result)
}

/// An element that is NULL is left out, unless a third argument replaces it.
fn join(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let items = Items::of(&call.args[0]);
    let elements = items.values.as_string::<i32>();
    let is_valid = validity(elements);
    let mut bytes = 0;
    call.strings(|row| {
        let replacement = row.has(2).then(|| row.text(2));
        let range = items.shape.range(row.index).unwrap_or_default();
        let parts: Vec<_> = range
            .filter_map(|item| {
                is_valid
                    .value(item)
                    .then(|| elements.value(item))
                    .or(replacement)
            })
            .collect();
        let separator = row.text(1);
        bytes += parts
            .iter()
            .map(|part| part.len() + separator.len())
            .sum::<usize>();
        check_size(bytes)?;
        Ok(parts.join(separator))
    })
}

/// The shorter arrays are filled up with NULL.
fn zip(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let DataType::Array { element, .. } = call.result else {
        bail!(Internal, "the result is not an array");
    };
    let arrays: Vec<_> = call.args.iter().map(Items::of).collect();
    let range = |items: &Items, row| items.shape.range(row).unwrap_or_default();
    let lengths = call
        .map_rows(|row| {
            Ok(arrays
                .iter()
                .map(|items| range(items, row.index).len())
                .max())
        })
        .collect::<Result<Vec<_>>>()?;
    let shape = ListShape::from_lengths(&lengths)?;
    let mut columns = Vec::new();
    for items in &arrays {
        let positions = lengths.iter().enumerate().flat_map(|(row, length)| {
            let mut own = range(items, row);
            (0..length.unwrap_or(0)).map(move |_| Ok(own.next()))
        });
        columns.push(take_items(&items.values, positions)?);
    }
    let is_valid = repeat_n(true, lengths.iter().flatten().sum());
    shape.fill(call.result, struct_array(element, columns, is_valid)?)
}

/// The start counts from 1, or from the end if it is negative.
fn slice(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let items = Items::of(&call.args[0]);
    let rows = call.map_rows(|row| {
        let range = items.shape.range(row.index).unwrap_or_default();
        let skipped = match row.integer(1) {
            0 => bail!(InvalidInput, "the start cannot be 0, as the first is 1"),
            start @ ..0 => range.len() as i64 + start,
            start => start - 1,
        };
        let Ok(length) = usize::try_from(row.integer(2)) else {
            bail!(InvalidInput, "the length cannot be negative");
        };
        let skipped = usize::try_from(skipped).unwrap_or(range.len());
        Ok(Some(from_first(range.skip(skipped).take(length))))
    });
    Items::gather(&[&items.values], rows)?.into_array(call.result)
}

/// The result is NULL if one of the inner arrays is.
fn flatten(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let outer = Items::of(&call.args[0]);
    let inner = Items::of(&outer.values);
    let rows = outer.shape.ranges().map(|arrays| {
        let ranges: Option<Vec<_>> =
            arrays.and_then(|arrays| arrays.map(|array| inner.shape.range(array)).collect());
        Ok(ranges.map(|ranges| from_first(ranges.into_iter().flatten())))
    });
    Items::gather(&[&inner.values], rows)?.into_array(call.result)
}
