//! Builds maps, and turns them into arrays. A key that is NULL or repeated is an error.

use std::iter::repeat_n;

use arrow::array::{Array, ArrayRef, AsArray};

use super::arrays::{bind_array, bind_concat};
use super::{check_ordered, element_type, function, ordering, text};
use crate::batch::rows::validity;
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::functions::call::{FunctionCall, PatternCache};
use crate::expr::functions::regexp::matcher::JavaRegex;
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::lists::{Items, ListShape, from_first, string_array, struct_array};
use crate::protocol::schema::{DataType, Field};

pub(super) const NAMES: &[&str] = &[
    "map",
    "map_keys",
    "map_values",
    "map_entries",
    "map_from_arrays",
    "map_from_entries",
    "map_concat",
    "map_contains_key",
    "str_to_map",
];

static KEYS: ScalarFunction = function(&["map_keys"], |call| entry_field(call, 0));
static VALUES: ScalarFunction = function(&["map_values"], |call| entry_field(call, 1));
static ENTRIES: ScalarFunction = function(&["map_entries"], entries);
static FROM_ARRAYS: ScalarFunction = function(&["map"], from_arrays);
static FROM_ENTRIES: ScalarFunction = function(&["map"], from_entries);
static FROM_TEXT: ScalarFunction = function(&["str_to_map"], from_text);

pub(super) fn bind(name: &str, args: &[BoundExpr]) -> Result<Option<BoundExpr>> {
    use DataType::{Array, Map, String, Struct};
    let types: Vec<_> = args.iter().map(|arg| &arg.data_type).collect();
    let call = |function: &'static ScalarFunction, result| {
        Ok(Some(function.call_with_type(args.to_vec(), result)))
    };
    match (name, types.as_slice()) {
        ("map", _) if args.len().is_multiple_of(2) => {
            let keys = bind_array(args.iter().step_by(2).cloned().collect())?;
            let values = bind_array(args.iter().skip(1).step_by(2).cloned().collect())?;
            bind("map_from_arrays", &[keys, values])
        }
        ("map_keys", [Map { key, .. }]) => call(&KEYS, DataType::array((**key).clone())),
        ("map_values", [Map { value, .. }]) => call(&VALUES, DataType::array((**value).clone())),
        ("map_entries", [Map { key, value, .. }]) => call(&ENTRIES, entries_type(key, value)),
        ("map_from_arrays", [Array { element: key, .. }, Array { element, .. }]) => {
            call(&FROM_ARRAYS, map_type(key, element)?)
        }
        ("map_from_entries", [_]) => match element_type(&args[0]) {
            Some(Struct(fields)) if fields.len() == 2 => call(
                &FROM_ENTRIES,
                map_type(&fields[0].data_type, &fields[1].data_type)?,
            ),
            _ => Ok(None),
        },
        ("map_concat", []) => {
            let empty = bind("map", &[])?;
            let to = DataType::map(String, String);
            empty.map(|map| map.cast_to(&to)).transpose()
        }
        ("map_concat", _) => {
            let entries = args.chunks(1).map(|map| bind("map_entries", map));
            match entries.collect::<Result<_>>()? {
                Some(entries) => bind("map_from_entries", &[bind_concat(entries)?]),
                None => Ok(None),
            }
        }
        ("map_contains_key", [Map { key, .. }, _]) => {
            let keys = KEYS.call_with_type(args[..1].to_vec(), DataType::array((**key).clone()));
            ordering::bind("array_contains", &[keys, args[1].clone()])
        }
        ("str_to_map", [_] | [_, _] | [_, _, _]) => {
            let texts = args.iter().map(text).collect::<Result<_>>()?;
            let result = DataType::map(String, String);
            Ok(Some(FROM_TEXT.call_with_type(texts, result)))
        }
        _ => Ok(None),
    }
}

/// The type of a new map, whose keys must be comparable.
pub fn map_type(key: &DataType, value: &DataType) -> Result<DataType> {
    check_ordered(key)?;
    Ok(DataType::map(key.clone(), value.clone()))
}

fn entries_type(key: &DataType, value: &DataType) -> DataType {
    DataType::array(DataType::Struct(vec![
        Field::new("key", key.clone()),
        Field::new("value", value.clone()),
    ]))
}

fn entry_field(call: &FunctionCall<'_>, position: usize) -> Result<ArrayRef> {
    let items = Items::of(&call.args[0]);
    let column = items.values.as_struct().column(position).clone();
    items.shape.fill(call.result, column)
}

fn entries(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let DataType::Array { element, .. } = call.result else {
        bail!(Internal, "the result is not an array");
    };
    let items = Items::of(&call.args[0]);
    let columns = items.values.as_struct().columns().to_vec();
    let structs = struct_array(element, columns, repeat_n(true, items.values.len()))?;
    items.shape.fill(call.result, structs)
}

fn from_arrays(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let of_valid_rows = |arrays| {
        let items = Items::of(arrays);
        let rows = call.map_rows(|row| Ok(items.shape.range(row.index).map(from_first)));
        Items::gather(&[&items.values], rows)
    };
    let keys = of_valid_rows(&call.args[0])?;
    let values = of_valid_rows(&call.args[1])?;
    if !keys.shape.ranges().eq(values.shape.ranges()) {
        bail!(InvalidInput, "there must be as many keys as values");
    }
    let columns = vec![keys.values, values.values];
    keys.shape.fill_new_map(call.result, columns)
}

/// The result is NULL if an entry is.
fn from_entries(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let items = Items::of(&call.args[0]);
    let is_valid = validity(&items.values);
    let rows = items.shape.ranges().map(|range| {
        let complete = range.filter(|range| range.clone().all(|entry| is_valid.value(entry)));
        Ok(complete.map(from_first))
    });
    let entries = Items::gather(&[&items.values], rows)?;
    let columns = entries.values.as_struct().columns().to_vec();
    entries.shape.fill_new_map(call.result, columns)
}

/// Both delimiters are regular expressions. A pair without the second has the value NULL.
fn from_text(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut pair_delimiters = PatternCache::new();
    let mut key_delimiters = PatternCache::new();
    let mut keys = Vec::new();
    let mut values = Vec::new();
    let lengths = call.map_rows(|row| {
        let between_pairs = pair_delimiters.get(row.text_or(1, ","), JavaRegex::new)?;
        let after_key = key_delimiters.get(row.text_or(2, ":"), JavaRegex::new)?;
        let start = keys.len();
        let mut rest = Some(row.text(0));
        let mut matches = between_pairs.matches(row.text(0))?;
        let mut offset = 0;
        while let Some(remaining) = rest.take() {
            let mut pair = remaining;
            if let Some(found) = matches.next_match()? {
                check_not_empty(&found.range)?;
                pair = &row.text(0)[offset..found.range.start];
                offset = found.range.end;
                rest = Some(&row.text(0)[offset..]);
            }
            let delimiter = after_key
                .matches(pair)?
                .next_match()?
                .map(|found| found.range);
            delimiter.iter().try_for_each(check_not_empty)?;
            keys.push(Some(
                delimiter.as_ref().map_or(pair, |at| &pair[..at.start]),
            ));
            values.push(delimiter.map(|at| &pair[at.end..]));
        }
        Ok(Some(keys.len() - start))
    });
    let shape = ListShape::from_lengths(&lengths.collect::<Result<Vec<_>>>()?)?;
    let columns = vec![string_array(&keys)?, string_array(&values)?];
    shape.fill_new_map(call.result, columns)
}

fn check_not_empty(delimiter: &std::ops::Range<usize>) -> Result<()> {
    if delimiter.is_empty() {
        bail!(
            Unsupported,
            "a delimiter that matches no characters is not supported"
        );
    }
    Ok(())
}
