//! Converts JSON texts to Arrow arrays of planned types, one level of nesting at a time.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};

use super::raw::{array_items, object_members};
use crate::expr::conform::assemble_nested;
use crate::expr::variant::parse_variants;
use crate::import::convert::{InvalidValue, parse_literals_and_texts, parse_primitives};
use crate::import::infer::plan::{ColumnPlan, find_plan};
use crate::import::infer::profile::Notation;
use crate::import::infer::words::is_null_word;
use crate::import::location::excerpt;
use crate::import::options::NullValues;
use crate::protocol::schema::DataType;
use crate::protocol::stats_json::unquote;

/// One array for each of `plans`, from the members of `objects`.
pub fn parse_json_fields(
    objects: &[Option<&str>],
    plans: &[ColumnPlan],
    null_values: &NullValues,
) -> Result<Vec<ArrayRef>, InvalidValue> {
    let mut columns = vec![vec![None; objects.len()]; plans.len()];
    for (row, json) in objects.iter().enumerate() {
        let Some(json) = json else {
            continue;
        };
        let Some(members) = object_members(json) else {
            return Err(InvalidValue::new(
                row,
                format!("'{}' is not a JSON object", excerpt(json)),
            ));
        };
        for (position, member) in members.into_iter().enumerate() {
            let key = member.key;
            let Some(index) = find_plan(plans, &key, position) else {
                let message = format!("there is no field `{}`", excerpt(&key));
                return Err(InvalidValue::new(row, message));
            };
            if columns[index][row].replace(member.value).is_some() {
                let key = excerpt(&key);
                let message = format!("the key `{key}` is there twice (names ignore case)");
                return Err(InvalidValue::new(row, message));
            }
        }
    }
    let mut arrays = Vec::with_capacity(plans.len());
    for (plan, values) in plans.iter().zip(columns) {
        let array = parse_json_values(&values, plan, null_values);
        arrays.push(array.map_err(|invalid| invalid.in_field(&plan.field.name))?);
    }
    Ok(arrays)
}

/// JSON texts as an array of the plan's type.
pub fn parse_json_values(
    values: &[Option<&str>],
    plan: &ColumnPlan,
    null_values: &NullValues,
) -> Result<ArrayRef, InvalidValue> {
    let data_type = &plan.field.data_type;
    let values: Vec<_> = values
        .iter()
        .map(|json| json.filter(|json| !means_null(json, data_type)))
        .collect();
    match data_type {
        DataType::Struct(_) => {
            let children = parse_json_fields(&values, &plan.children, null_values)?;
            build_nested(&values, data_type, children, None)
        }
        DataType::Array { .. } => parse_lists(&values, plan, null_values),
        DataType::Map { key, .. } => parse_maps(&values, key, plan, null_values),
        DataType::Variant => parse_variant_values(&values),
        _ => parse_scalars(&values, plan, null_values),
    }
}

/// Where an object or an array belongs, a string such as `"N/A"` means NULL too.
fn means_null(json: &str, data_type: &DataType) -> bool {
    if json == "null" {
        return true;
    }
    let is_nested = matches!(
        data_type,
        DataType::Struct(_) | DataType::Array { .. } | DataType::Map { .. }
    );
    is_nested
        && json.starts_with('"')
        && unquote(json).is_some_and(|text| is_null_word(text.trim()))
}

fn parse_scalars(
    values: &[Option<&str>],
    plan: &ColumnPlan,
    null_values: &NullValues,
) -> Result<ArrayRef, InvalidValue> {
    let data_type = &plan.field.data_type;
    let mut texts = Vec::with_capacity(values.len());
    for (row, json) in values.iter().enumerate() {
        texts.push(match *json {
            None => None,
            Some(json) if json.starts_with('"') => {
                Some(unquote(json).ok_or_else(|| InvalidValue::wrong_type(row, json, data_type))?)
            }
            Some(literal) => Some(Cow::Borrowed(literal)),
        });
    }
    let is_literal = |row: usize| values[row].is_some_and(|json| !json.starts_with('"'));
    parse_literals_and_texts(&texts, is_literal, plan, null_values)
}

fn parse_variant_values(values: &[Option<&str>]) -> Result<ArrayRef, InvalidValue> {
    let parse = |texts: &[Option<&str>]| {
        parse_variants(&(Arc::new(StringArray::from(texts.to_vec())) as ArrayRef))
    };
    parse(values).map_err(|_| {
        // The parser does not say which value it refused.
        let row = (0..values.len())
            .find(|&row| parse(&values[row..=row]).is_err())
            .unwrap_or(0);
        InvalidValue::wrong_type(row, values[row].unwrap_or(""), &DataType::Variant)
    })
}

fn parse_lists(
    values: &[Option<&str>],
    plan: &ColumnPlan,
    null_values: &NullValues,
) -> Result<ArrayRef, InvalidValue> {
    let data_type = &plan.field.data_type;
    let mut elements = Vec::new();
    let mut lengths = Vec::with_capacity(values.len());
    for (row, json) in values.iter().enumerate() {
        let items = match json {
            Some(json) => {
                array_items(json).ok_or_else(|| InvalidValue::wrong_type(row, json, data_type))?
            }
            None => Vec::new(),
        };
        lengths.push(items.len());
        elements.extend(items.into_iter().map(Some));
    }
    let elements = parse_json_values(&elements, &plan.children[0], null_values)
        .map_err(|invalid| in_parent_row(invalid, &lengths))?;
    let offsets = OffsetBuffer::from_lengths(lengths);
    build_nested(values, data_type, vec![elements], Some(offsets))
}

fn parse_maps(
    values: &[Option<&str>],
    key_type: &DataType,
    plan: &ColumnPlan,
    null_values: &NullValues,
) -> Result<ArrayRef, InvalidValue> {
    let data_type = &plan.field.data_type;
    let mut keys = Vec::new();
    let mut items = Vec::new();
    let mut lengths = Vec::with_capacity(values.len());
    for (row, json) in values.iter().enumerate() {
        let members = match json {
            Some(json) => object_members(json)
                .ok_or_else(|| InvalidValue::wrong_type(row, json, data_type))?,
            None => Vec::new(),
        };
        let mut seen = HashSet::new();
        for member in &members {
            if !seen.insert(&*member.key) {
                return Err(InvalidValue::new(
                    row,
                    format!("the key `{}` is there twice", excerpt(&member.key)),
                ));
            }
        }
        lengths.push(members.len());
        for member in members {
            keys.push(Some(member.key));
            items.push(Some(member.value));
        }
    }
    let items = parse_json_values(&items, &plan.children[0], null_values)
        .map_err(|invalid| in_parent_row(invalid, &lengths))?;
    let notation = Notation {
        time_zone: plan.notation.time_zone,
        ..Notation::default()
    };
    let keys = parse_primitives(&keys, key_type, notation, &NullValues::default())
        .map_err(|invalid| in_parent_row(invalid, &lengths))?;
    let offsets = OffsetBuffer::from_lengths(lengths);
    build_nested(values, data_type, vec![keys, items], Some(offsets))
}

/// Moves an error from an entry to the row that holds it. `lengths` has each row's number of
/// entries.
fn in_parent_row(mut invalid: InvalidValue, lengths: &[usize]) -> InvalidValue {
    let mut entries = 0;
    let parent = lengths.iter().position(|length| {
        entries += length;
        invalid.row < entries
    });
    invalid.row = parent.unwrap_or(0);
    invalid
}

/// A struct, list or map array of `children`, which is NULL where `values` is.
fn build_nested(
    values: &[Option<&str>],
    data_type: &DataType,
    children: Vec<ArrayRef>,
    offsets: Option<OffsetBuffer<i32>>,
) -> Result<ArrayRef, InvalidValue> {
    let nulls: NullBuffer = values.iter().map(Option::is_some).collect();
    assemble_nested(
        &data_type.to_arrow(),
        values.len(),
        Some(nulls),
        children,
        offsets,
    )
    .map_err(|error| InvalidValue::new(0, error.message()))
}
