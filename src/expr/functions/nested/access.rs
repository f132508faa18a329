//! Looks inside structs, arrays and maps: fields, elements, values and sizes.

use arrow::array::{ArrayRef, AsArray, new_null_array};

use super::{function, integer};
use crate::batch::rows::struct_field;
use crate::error::{Result, bail};
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::{comparator, normalize_floats};
use crate::expr::functions::call::FunctionCall;
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::lists::{Items, pick};
use crate::expr::parse::SUBSCRIPT;
use crate::protocol::schema::{self, DataType};

pub(super) const NAMES: &[&str] = &[
    SUBSCRIPT,
    "element_at",
    "try_element_at",
    "get",
    "size",
    "cardinality",
    "array_size",
    "length",
];

static SIZE: ScalarFunction = function(&["size"], size);
static LOOKUP: ScalarFunction = function(&["lookup"], lookup);
static FIELD_OF_EACH: ScalarFunction = function(&["field"], field_of_each);
static ELEMENT: ScalarFunction = function(&["element"], |call| {
    element(call, IndexBase::Zero, OutOfBounds::Error)
});
static GET: ScalarFunction = function(&["get"], |call| {
    element(call, IndexBase::Zero, OutOfBounds::Null)
});
static ELEMENT_AT: ScalarFunction = function(&["element_at"], |call| {
    element(call, IndexBase::One, OutOfBounds::Error)
});
static TRY_ELEMENT_AT: ScalarFunction = function(&["try_element_at"], |call| {
    element(call, IndexBase::One, OutOfBounds::Null)
});

/// The index of an array's first element.
#[derive(Clone, Copy)]
enum IndexBase {
    Zero,
    /// A negative index then counts from the end.
    One,
}

/// What an index outside the array gives.
#[derive(Clone, Copy, PartialEq)]
enum OutOfBounds {
    Error,
    Null,
}

pub(super) fn bind(name: &str, args: &[BoundExpr]) -> Result<Option<BoundExpr>> {
    use DataType::{Array, Binary, Map, Struct};
    let [first, rest @ ..] = args else {
        return Ok(None);
    };
    Ok(Some(match (name, &first.data_type, rest) {
        ("length", Binary, [])
        | ("array_size", Array { .. }, [])
        | ("size" | "cardinality", Array { .. } | Map { .. }, []) => {
            SIZE.call_with_type(args.to_vec(), DataType::Integer)
        }
        (SUBSCRIPT | "element_at" | "try_element_at", Map { key, value, .. }, [wanted]) => {
            let args = vec![first.clone(), wanted.clone().cast_to(key)?];
            LOOKUP.call_with_type(args, (**value).clone())
        }
        (SUBSCRIPT, Struct(_), [field]) => match field.as_text() {
            Some(field) => bind_struct_field(first.clone(), field)?,
            None => bail!(InvalidInput, "a field's name must be a constant string"),
        },
        (SUBSCRIPT, Array { element, .. }, [field])
            if matches!(**element, Struct(_)) && field.as_text().is_some() =>
        {
            bind_member(first.clone(), field.as_text().unwrap_or_default())?
        }
        (_, Array { element, .. }, [index]) => {
            let function = match name {
                SUBSCRIPT => &ELEMENT,
                "get" => &GET,
                "element_at" => &ELEMENT_AT,
                "try_element_at" => &TRY_ELEMENT_AT,
                _ => return Ok(None),
            };
            function.call_with_type(vec![first.clone(), integer(index)?], (**element).clone())
        }
        (SUBSCRIPT, other, _) => bail!(InvalidInput, "[] takes an array or a map, not a {other}"),
        _ => return Ok(None),
    }))
}

/// `parent.name`: a struct's field, that field of each struct in an array, or a map's value.
pub fn bind_member(parent: BoundExpr, name: &str) -> Result<BoundExpr> {
    match parent.data_type.clone() {
        DataType::Map { key, value, .. } => {
            let key = BoundExpr::string(name)
                .in_zone(parent.time_zone)
                .cast_to(&key)?;
            Ok(LOOKUP.call_with_type(vec![parent, key], *value))
        }
        DataType::Array { element, .. } => {
            let DataType::Struct(fields) = *element else {
                return bind_struct_field(parent, name);
            };
            let position = schema::resolve(&fields, &[name])?[0];
            let result = DataType::array(fields[position].data_type.clone());
            let args = vec![parent, BoundExpr::long(position as i64)];
            Ok(FIELD_OF_EACH.call_with_type(args, result))
        }
        _ => bind_struct_field(parent, name),
    }
}

/// One field of a struct value.
pub fn bind_struct_field(parent: BoundExpr, name: &str) -> Result<BoundExpr> {
    let DataType::Struct(fields) = &parent.data_type else {
        bail!(InvalidInput, "a {} has no field `{name}`", parent.data_type);
    };
    let position = schema::resolve(fields, &[name])?[0];
    let data_type = fields[position].data_type.clone();
    Ok(match parent.as_column() {
        // A nested column keeps its path, by which its statistics are found.
        Some(path) => {
            let path = [path.as_slice(), &[position]].concat();
            BoundExpr::column(path, data_type, parent.time_zone)
        }
        None => BoundExpr::new(Op::Field(position), vec![parent], data_type),
    })
}

/// Takes arrays of structs, and the constant position of a field.
fn field_of_each(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut positions = call.map_rows(|row| Ok(Some(row.integer(1) as usize)));
    let Some(position) = positions.find_map(Result::transpose) else {
        return Ok(new_null_array(&call.result.to_arrow(), call.len));
    };
    let items = Items::of(&call.args[0]);
    let fields = struct_field(&items.values, position?)?;
    items.shape.fill(call.result, fields)
}

/// The `values` at `positions`, with NULL for `None`.
pub(super) fn take_items(
    values: &ArrayRef,
    positions: impl Iterator<Item = Result<Option<usize>>>,
) -> Result<ArrayRef> {
    let picks = positions.map(|position| Ok(position?.map_or((1, 0), |item| (0, item))));
    let picks = picks.collect::<Result<Vec<_>>>()?;
    pick(&[values, &new_null_array(values.data_type(), 1)], &picks)
}

fn size(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    if call.args[0].as_binary_opt::<i32>().is_some() {
        return call.integers(|row| Ok(row.bytes(0).len() as i32));
    }
    let shape = Items::of(&call.args[0]).shape;
    call.integers(|row| Ok(shape.range(row.index).unwrap_or_default().len() as i32))
}

fn element(call: &FunctionCall<'_>, base: IndexBase, outside: OutOfBounds) -> Result<ArrayRef> {
    let items = Items::of(&call.args[0]);
    let positions = call.map_rows(|row| {
        let range = items.shape.range(row.index).unwrap_or_default();
        let count = range.len() as i64;
        let index = row.integer(1);
        let offset = match (base, index) {
            (IndexBase::Zero, _) => index,
            (IndexBase::One, ..0) => count + index,
            (IndexBase::One, 0) => {
                bail!(
                    InvalidInput,
                    "index 0 is outside an array, as the first is 1"
                )
            }
            (IndexBase::One, _) => index - 1,
        };
        let is_inside = (0..count).contains(&offset);
        if !is_inside && outside == OutOfBounds::Error {
            bail!(
                InvalidInput,
                "index {index} is outside an array of {count} elements"
            );
        }
        Ok(is_inside.then(|| range.start + offset as usize))
    });
    take_items(&items.values, positions)
}

/// A key that the map lacks gives NULL.
fn lookup(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let maps = call.args[0].as_map();
    let shape = Items::of(&call.args[0]).shape;
    let order = comparator(
        &normalize_floats(maps.keys()),
        &normalize_floats(&call.args[1]),
    )?;
    let positions = call.map_rows(|row| {
        let mut entries = shape.range(row.index).unwrap_or_default();
        Ok(entries.find(|&entry| order(entry, row.index).is_eq()))
    });
    take_items(maps.values(), positions)
}
