//! Functions that build structs, arrays and variants, and that look inside arrays and maps.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, ListArray, StructArray, UInt32Array, new_empty_array,
    new_null_array,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{interleave, take};
use arrow::datatypes::DataType as ArrowType;

use super::call::FunctionCall;
use super::scalar::Parameter::{Any, Integer, Text};
use super::scalar::ReturnType::{Derived, Fixed};
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, Variadic};
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::compare::{comparator, normalize_floats};
use crate::expr::variant::parse_variants;
use crate::protocol::schema::{DataType, Field};

static STRUCT: ScalarFunction = ScalarFunction {
    names: &["struct"],
    signature: Variadic(Any),
    returns: Derived,
    kernel: build_struct,
};

static ARRAY: ScalarFunction = ScalarFunction {
    names: &["array"],
    signature: Variadic(Any),
    returns: Derived,
    kernel: build_array,
};

pub(super) static PARSE_JSON: ScalarFunction = ScalarFunction {
    names: &["parse_json"],
    signature: Exact(&[Text]),
    returns: Fixed(DataType::Variant),
    kernel: |call| parse_variants(&call.args[0]),
};

pub(super) static SIZE: ScalarFunction = ScalarFunction {
    names: &["size"],
    signature: Exact(&[Any]),
    returns: Fixed(DataType::Integer),
    kernel: size,
};

/// Takes an array, an index and the [`IndexBase`].
static ELEMENT: ScalarFunction = ScalarFunction {
    names: &["element"],
    signature: Exact(&[Any, Integer, Integer]),
    returns: Derived,
    kernel: element,
};

static LOOKUP: ScalarFunction = ScalarFunction {
    names: &["lookup"],
    signature: Exact(&[Any, Any]),
    returns: Derived,
    kernel: lookup,
};

static ARRAY_CONTAINS: ScalarFunction = ScalarFunction {
    names: &["array_contains"],
    signature: Exact(&[Any, Any]),
    returns: Fixed(DataType::Boolean),
    kernel: array_contains,
};

/// The index of an array's first element.
#[derive(Clone, Copy)]
pub(super) enum IndexBase {
    /// As in `array[index]`.
    Zero = 0,
    /// As in `element_at`, where a negative index counts from the end.
    One = 1,
}

/// `named_struct(name, value, ...)`.
pub(super) fn bind_named_struct(args: &[BoundExpr]) -> Result<BoundExpr> {
    let mut fields = Vec::new();
    let mut values = Vec::new();
    let (pairs, _) = args.as_chunks::<2>();
    for [name, value] in pairs {
        let Some(name) = name.as_text() else {
            bail!(InvalidInput, "named_struct() takes constant names");
        };
        fields.push(Field::new(name, value.data_type.clone()));
        values.push(value.clone());
    }
    Ok(STRUCT.call_with_type(values, DataType::Struct(fields)))
}

/// `array(element, ...)`.
pub(super) fn bind_array(elements: Vec<BoundExpr>) -> Result<BoundExpr> {
    let unified = coerce::unify(elements)?;
    Ok(ARRAY.call_with_type(unified.values, DataType::array(unified.data_type)))
}

/// `args` are an array and an index.
pub(super) fn bind_element(
    mut args: Vec<BoundExpr>,
    element_type: DataType,
    base: IndexBase,
) -> Result<BoundExpr> {
    let array = args.remove(0);
    let index = args.remove(0).cast_to(&DataType::Long)?;
    let base = BoundExpr::long(base as i64);
    Ok(ELEMENT.call_with_type(vec![array, index, base], element_type))
}

/// `args` are a map and a key.
pub(super) fn bind_lookup(
    mut args: Vec<BoundExpr>,
    key_type: &DataType,
    value_type: DataType,
) -> Result<BoundExpr> {
    let map = args.remove(0);
    let key = args.remove(0).cast_to(key_type)?;
    Ok(LOOKUP.call_with_type(vec![map, key], value_type))
}

/// `args` are an array and a value.
pub(super) fn bind_array_contains(
    mut args: Vec<BoundExpr>,
    element_type: &DataType,
) -> Result<BoundExpr> {
    let array = args.remove(0);
    let value = args.remove(0);
    let common = coerce::common_type([element_type, &value.data_type])?;
    let value = value.cast_to(&common)?;
    let array = array.cast_to(&DataType::array(common))?;
    ARRAY_CONTAINS.bind(vec![array, value])
}

fn build_struct(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let ArrowType::Struct(fields) = call.result.to_arrow() else {
        bail!(InvalidInput, "the result is not a struct");
    };
    let structs = StructArray::try_new(fields, call.args.to_vec(), None)?;
    Ok(Arc::new(structs))
}

fn build_array(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let ArrowType::List(item) = call.result.to_arrow() else {
        bail!(InvalidInput, "the result is not an array");
    };
    let array_len = call.args.len();
    let values = if array_len == 0 {
        new_empty_array(item.data_type())
    } else {
        let args: Vec<&dyn Array> = call.args.iter().map(AsRef::as_ref).collect();
        let row_major: Vec<_> = (0..call.len)
            .flat_map(|row| (0..array_len).map(move |arg| (arg, row)))
            .collect();
        interleave(&args, &row_major)?
    };
    let offsets = OffsetBuffer::from_lengths(vec![array_len; call.len]);
    Ok(Arc::new(ListArray::try_new(item, offsets, values, None)?))
}

/// The positions of one row's items among the child values of a list, map or binary array.
fn item_range(array: &ArrayRef, row: usize) -> Range<usize> {
    let offsets = match array.data_type() {
        ArrowType::Map(..) => array.as_map().value_offsets(),
        ArrowType::Binary => array.as_binary::<i32>().value_offsets(),
        _ => array.as_list::<i32>().value_offsets(),
    };
    offsets[row] as usize..offsets[row + 1] as usize
}

/// The child values at `positions`, with NULL for `None`.
fn take_items(
    values: &ArrayRef,
    positions: impl Iterator<Item = Result<Option<u32>>>,
) -> Result<ArrayRef> {
    let positions: UInt32Array = positions.collect::<Result<_>>()?;
    if values.is_empty() {
        return Ok(new_null_array(values.data_type(), positions.len()));
    }
    Ok(take(values, &positions, None)?)
}

fn size(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    call.integers(|row| Ok(item_range(&call.args[0], row.index).len() as i32))
}

/// An index outside the array is an error.
fn element(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let arrays = &call.args[0];
    let positions = call.map_rows(|row| {
        let items = item_range(arrays, row.index);
        let count = items.len() as i64;
        let index = row.integer(1);
        let base = row.integer(2);
        let offset = if index < 0 && base == IndexBase::One as i64 {
            count + index
        } else {
            index.saturating_sub(base)
        };
        if !(0..count).contains(&offset) {
            bail!(
                InvalidInput,
                "index {index} is outside an array of {count} elements"
            );
        }
        Ok(Some((items.start + offset as usize) as u32))
    });
    take_items(arrays.as_list::<i32>().values(), positions)
}

/// A key that the map lacks gives NULL.
fn lookup(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let maps = call.args[0].as_map();
    let order = comparator(
        &normalize_floats(maps.keys()),
        &normalize_floats(&call.args[1]),
    )?;
    let positions = call.map_rows(|row| {
        let mut entries = item_range(&call.args[0], row.index);
        let found = entries.find(|&entry| order(entry, row.index).is_eq());
        Ok(found.map(|entry| entry as u32))
    });
    take_items(maps.values(), positions)
}

/// As with IN, a value that is not found gives NULL if the array has a NULL.
fn array_contains(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let values = normalize_floats(call.args[0].as_list::<i32>().values());
    let order = comparator(&values, &normalize_floats(&call.args[1]))?;
    let results = call.map_rows(|row| {
        let items = || item_range(&call.args[0], row.index);
        if items().any(|item| order(item, row.index).is_eq()) {
            Ok(Some(true))
        } else if items().all(|item| values.is_valid(item)) {
            Ok(Some(false))
        } else {
            Ok(None)
        }
    });
    Ok(Arc::new(results.collect::<Result<BooleanArray>>()?))
}
