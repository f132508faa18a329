//! The functions that compare an array's elements: searches, sorts and set operations.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, DynComparator};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Int64Type;

use super::access::take_items;
use super::arrays::bind_concat;
use super::{check_ordered, element_type, function, is_array};
use crate::batch::rows::validity;
use crate::error::Result;
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::compare::{comparator, normalize_floats};
use crate::expr::functions::call::FunctionCall;
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::lists::{Items, from_first};
use crate::protocol::schema::DataType;

pub(super) const NAMES: &[&str] = &[
    "array_contains",
    "array_position",
    "array_remove",
    "array_max",
    "array_min",
    "sort_array",
    "array_sort",
    "array_distinct",
    "array_union",
    "array_intersect",
    "array_except",
    "arrays_overlap",
];

static CONTAINS: ScalarFunction = function(&["array_contains"], contains);
static POSITION: ScalarFunction = function(&["array_position"], position);
static REMOVE: ScalarFunction = function(&["array_remove"], remove);
static MAX: ScalarFunction = function(&["array_max"], |call| extreme(call, Ordering::Greater));
static MIN: ScalarFunction = function(&["array_min"], |call| extreme(call, Ordering::Less));
static SORT_ARRAY: ScalarFunction = function(&["sort_array"], sort_array);
static ARRAY_SORT: ScalarFunction = function(&["array_sort"], array_sort);
static DISTINCT: ScalarFunction = function(&["array_distinct"], distinct);
static OVERLAP: ScalarFunction = function(&["arrays_overlap"], overlap);
static INTERSECT: ScalarFunction = function(&["array_intersect"], |call| {
    distinct_by_search(call, Result::is_ok)
});
static EXCEPT: ScalarFunction = function(&["array_except"], |call| {
    distinct_by_search(call, Result::is_err)
});

pub(super) fn bind(name: &str, args: &[BoundExpr]) -> Result<Option<BoundExpr>> {
    let Some(element) = args.first().and_then(element_type) else {
        return Ok(None);
    };
    check_ordered(element)?;
    let array = &args[0];
    let own_type = array.data_type.clone();
    Ok(Some(match (name, &args[1..]) {
        ("array_contains" | "array_position" | "array_remove", [value]) => {
            let common = coerce::common_type([element, &value.data_type])?;
            check_ordered(&common)?;
            let value = value.clone().cast_to(&common)?;
            let widened = DataType::array(common);
            let args = vec![array.clone().cast_to(&widened)?, value];
            match name {
                "array_contains" => CONTAINS.call_with_type(args, DataType::Boolean),
                "array_position" => POSITION.call_with_type(args, DataType::Long),
                _ => REMOVE.call_with_type(args, widened),
            }
        }
        ("array_max", []) => MAX.call_with_type(args.to_vec(), element.clone()),
        ("array_min", []) => MIN.call_with_type(args.to_vec(), element.clone()),
        ("array_sort", []) => ARRAY_SORT.call_with_type(args.to_vec(), own_type),
        ("array_distinct", []) => DISTINCT.call_with_type(args.to_vec(), own_type),
        ("sort_array", []) => {
            SORT_ARRAY.call_with_type(vec![array.clone(), BoundExpr::boolean(true)], own_type)
        }
        ("sort_array", [is_ascending]) => {
            let is_ascending = coerce::condition(is_ascending.clone())?;
            SORT_ARRAY.call_with_type(vec![array.clone(), is_ascending], own_type)
        }
        ("array_union", [other]) if is_array(other) => {
            return bind("array_distinct", &[bind_concat(args.to_vec())?]);
        }
        ("array_intersect" | "array_except" | "arrays_overlap", [other]) if is_array(other) => {
            let common = coerce::common_type([element].into_iter().chain(element_type(other)))?;
            check_ordered(&common)?;
            let widened = DataType::array(common);
            let args = coerce::cast_all(args.to_vec(), &widened)?;
            match name {
                "array_intersect" => INTERSECT.call_with_type(args, widened),
                "array_except" => EXCEPT.call_with_type(args, widened),
                _ => OVERLAP.call_with_type(args, DataType::Boolean),
            }
        }
        _ => return Ok(None),
    }))
}

/// The elements of arrays, ready to be compared.
struct OrderedItems {
    items: Items,
    normalized: ArrayRef,
    is_valid: BooleanBuffer,
    /// Among the elements themselves, with NULL first.
    order: DynComparator,
}

impl OrderedItems {
    fn of(arrays: &ArrayRef) -> Result<Self> {
        let items = Items::compact(arrays)?;
        let normalized = normalize_floats(&items.values);
        Ok(Self {
            is_valid: validity(&normalized),
            order: comparator(&normalized, &normalized)?,
            normalized,
            items,
        })
    }

    fn range(&self, row: usize) -> Range<usize> {
        self.items.shape.range(row).unwrap_or_default()
    }

    fn has_null(&self, row: usize) -> bool {
        self.range(row).any(|item| !self.is_valid.value(item))
    }

    /// Orders an element against a row of `values`.
    fn order_against(&self, values: &ArrayRef) -> Result<DynComparator> {
        comparator(&self.normalized, &normalize_floats(values))
    }

    /// A row's positions in ascending order. Equal elements keep theirs.
    fn sorted(&self, row: usize) -> Vec<usize> {
        let mut positions: Vec<_> = self.range(row).collect();
        positions.sort_by(|a, b| (self.order)(*a, *b));
        positions
    }

    /// The position at which each of a row's values first occurs.
    fn distinct(&self, row: usize) -> Vec<usize> {
        let mut positions = self.sorted(row);
        positions.dedup_by(|a, b| (self.order)(*a, *b).is_eq());
        positions.sort_unstable();
        positions
    }
}

/// For each row in which no argument is NULL, the `values` that `choose` gives the positions of.
fn choose_items(
    call: &FunctionCall<'_>,
    values: &ArrayRef,
    choose: impl Fn(usize) -> Vec<usize>,
) -> Result<ArrayRef> {
    let rows = call.map_rows(|row| Ok(Some(from_first(choose(row.index)))));
    Items::gather(&[values], rows)?.into_array(call.result)
}

/// As with IN, a value that is not found gives NULL if the array has a NULL.
fn contains(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let arrays = OrderedItems::of(&call.args[0])?;
    let order = arrays.order_against(&call.args[1])?;
    let results = call.map_rows(|row| {
        let mut items = arrays.range(row.index);
        let is_found = items.any(|item| order(item, row.index).is_eq());
        Ok((is_found || !arrays.has_null(row.index)).then_some(is_found))
    });
    Ok(Arc::new(results.collect::<Result<BooleanArray>>()?))
}

/// It counts from 1, and is 0 for a value that is not found.
fn position(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let arrays = OrderedItems::of(&call.args[0])?;
    let order = arrays.order_against(&call.args[1])?;
    call.primitives::<Int64Type>(|row| {
        let mut items = arrays.range(row.index);
        let found = items.position(|item| order(item, row.index).is_eq());
        Ok(Some(found.map_or(0, |index| index as i64 + 1)))
    })
}

fn remove(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let arrays = OrderedItems::of(&call.args[0])?;
    let order = arrays.order_against(&call.args[1])?;
    choose_items(call, &arrays.items.values, |row| {
        let items = arrays.range(row);
        items.filter(|item| order(*item, row).is_ne()).collect()
    })
}

/// The first element, other than NULL, to which no other is ordered as `better`.
fn extreme(call: &FunctionCall<'_>, better: Ordering) -> Result<ArrayRef> {
    let arrays = OrderedItems::of(&call.args[0])?;
    let positions = (0..call.len).map(|row| {
        let valid = arrays
            .range(row)
            .filter(|item| arrays.is_valid.value(*item));
        Ok(valid.reduce(|best, item| {
            if (arrays.order)(item, best) == better {
                item
            } else {
                best
            }
        }))
    });
    take_items(&arrays.items.values, positions)
}

/// NULL is first in ascending order, and last in descending order.
fn sort_array(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let arrays = OrderedItems::of(&call.args[0])?;
    choose_items(call, &arrays.items.values, |row| {
        let mut positions = arrays.sorted(row);
        if !call.args[1].as_boolean().value(row) {
            positions.reverse();
        }
        positions
    })
}

/// Ascending, with NULL last.
fn array_sort(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let arrays = OrderedItems::of(&call.args[0])?;
    choose_items(call, &arrays.items.values, |row| {
        let mut positions = arrays.sorted(row);
        let null_count = positions.partition_point(|item| !arrays.is_valid.value(*item));
        positions.rotate_left(null_count);
        positions
    })
}

fn distinct(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let arrays = OrderedItems::of(&call.args[0])?;
    choose_items(call, &arrays.normalized, |row| arrays.distinct(row))
}

/// The first array's distinct elements whose search in the second array is `kept`.
fn distinct_by_search(
    call: &FunctionCall<'_>,
    kept: fn(&Result<usize, usize>) -> bool,
) -> Result<ArrayRef> {
    let left = OrderedItems::of(&call.args[0])?;
    let right = OrderedItems::of(&call.args[1])?;
    let order = right.order_against(&left.normalized)?;
    choose_items(call, &left.normalized, |row| {
        let others = right.sorted(row);
        let mut positions = left.distinct(row);
        positions.retain(|item| kept(&others.binary_search_by(|other| order(*other, *item))));
        positions
    })
}

/// Without a common element, the result is NULL if a NULL might stand for one.
fn overlap(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let left = OrderedItems::of(&call.args[0])?;
    let right = OrderedItems::of(&call.args[1])?;
    let order = right.order_against(&left.normalized)?;
    let results = call.map_rows(|row| {
        let row = row.index;
        let others = right.sorted(row);
        let is_common = |item| others.binary_search_by(|other| order(*other, item)).is_ok();
        let mut valid = left.range(row).filter(|item| left.is_valid.value(*item));
        let overlaps = valid.any(is_common);
        let has_empty = others.is_empty() || left.range(row).is_empty();
        let has_null = left.has_null(row) || right.has_null(row);
        Ok((overlaps || has_empty || !has_null).then_some(overlaps))
    });
    Ok(Arc::new(results.collect::<Result<BooleanArray>>()?))
}
