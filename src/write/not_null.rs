//! Finds a NULL where a column's type forbids one, at any depth.

use arrow::array::{Array, ArrayRef, AsArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;

use crate::batch::rows::validity;
use crate::protocol::schema::{DataType, Field};

/// The dotted path to the first part of `field` that is NOT NULL and has a NULL in `array`.
///
/// Only the `present` rows count: what lies below a NULL struct, list or map is arbitrary.
pub fn find_forbidden_null(
    field: &Field,
    array: &ArrayRef,
    present: &BooleanBuffer,
) -> Option<String> {
    let column = NullRule {
        name: &field.name,
        data_type: &field.data_type,
        nullable: field.nullable,
    };
    column.find_violation(array, present)
}

/// A column, a struct's field, a list's element, or a map's key or value.
struct NullRule<'a> {
    name: &'a str,
    data_type: &'a DataType,
    nullable: bool,
}

impl NullRule<'_> {
    fn find_violation(&self, array: &ArrayRef, present: &BooleanBuffer) -> Option<String> {
        if self.nullable && !self.data_type.any(&forbids_null_children) {
            return None;
        }
        let non_null = present & &validity(array);
        if !self.nullable && non_null != *present {
            return Some(self.name.to_owned());
        }
        let below = self.find_violation_below(array, &non_null)?;
        Some(format!("{}.{below}", self.name))
    }

    fn find_violation_below(&self, array: &ArrayRef, non_null: &BooleanBuffer) -> Option<String> {
        match self.data_type {
            DataType::Struct(fields) => {
                let mut children = fields.iter().zip(array.as_struct().columns());
                children.find_map(|(field, child)| find_forbidden_null(field, child, non_null))
            }
            DataType::Array {
                element,
                contains_null,
            } => {
                let list = array.as_list::<i32>();
                let present = present_items(list.value_offsets(), list.values().len(), non_null);
                let elements = NullRule {
                    name: "element",
                    data_type: element,
                    nullable: *contains_null,
                };
                elements.find_violation(list.values(), &present)
            }
            DataType::Map {
                key,
                value,
                contains_null,
            } => {
                let map = array.as_map();
                let present = present_items(map.value_offsets(), map.keys().len(), non_null);
                let keys = NullRule {
                    name: "key",
                    data_type: key,
                    nullable: false,
                };
                let values = NullRule {
                    name: "value",
                    data_type: value,
                    nullable: *contains_null,
                };
                keys.find_violation(map.keys(), &present)
                    .or_else(|| values.find_violation(map.values(), &present))
            }
            _ => None,
        }
    }
}

fn forbids_null_children(data_type: &DataType) -> bool {
    match data_type {
        DataType::Struct(fields) => fields.iter().any(|field| !field.nullable),
        DataType::Array { contains_null, .. } | DataType::Map { contains_null, .. } => {
            !contains_null
        }
        _ => false,
    }
}

/// Which of the items of a list or map array belong to one of its `non_null` rows.
pub fn present_items(
    offsets: &[i32],
    item_count: usize,
    non_null: &BooleanBuffer,
) -> BooleanBuffer {
    let mut present = BooleanBufferBuilder::new(item_count);
    // A sliced array keeps the items of the rows before and after it.
    present.append_n(offsets[0] as usize, false);
    for (span, is_present) in offsets.windows(2).zip(non_null) {
        present.append_n((span[1] - span[0]) as usize, is_present);
    }
    present.append_n(item_count - present.len(), false);
    present.finish()
}
