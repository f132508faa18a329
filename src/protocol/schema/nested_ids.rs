//! The field ids of array elements and of map keys and values, which Iceberg needs.
//!
//! They are in the metadata of the nearest field, as an object whose keys are the field's name,
//! followed by the steps into arrays and maps, as in `tags.element`.

use serde_json::{Map, Value};

use super::{DataType, Field, PHYSICAL_NAME};

/// Where Spark keeps the ids, and the only place where it looks.
const NESTED_IDS: &str = "delta.columnMapping.nested.ids";
/// Where the protocol's text puts them.
pub const PARQUET_NESTED_IDS: &str = "parquet.field.nested.ids";

impl Field {
    /// The id of the element, key or value that `steps` lead to, as in `.value.element`.
    pub fn nested_id(&self, steps: &str) -> Option<i64> {
        let names = [self.nested_id_prefix(), self.name.as_str()];
        self.nested_id_maps()
            .flat_map(|ids| names.map(|name| ids.get(&format!("{name}{steps}"))))
            .find_map(|id| id?.as_i64())
    }

    pub fn max_nested_id(&self) -> Option<i64> {
        let ids = self.nested_id_maps().flat_map(Map::values);
        ids.filter_map(Value::as_i64).max()
    }

    /// Whether one of the field's own elements, keys and values has no id.
    pub fn lacks_nested_ids(&self) -> bool {
        let all_steps = nested_steps(&self.data_type);
        all_steps
            .iter()
            .any(|steps| self.nested_id(steps).is_none())
    }

    /// Gives ids above `max_id` to those that have none, and raises it. The field must have its
    /// physical name.
    pub fn assign_nested_ids(&mut self, max_id: &mut i64) {
        let mut ids = Map::new();
        for steps in nested_steps(&self.data_type) {
            let id = self.nested_id(&steps).unwrap_or_else(|| {
                *max_id = max_id.saturating_add(1);
                *max_id
            });
            ids.insert(format!("{}{steps}", self.nested_id_prefix()), id.into());
        }
        if !ids.is_empty() {
            self.metadata.insert(NESTED_IDS.into(), ids.into());
        }
    }

    fn nested_id_prefix(&self) -> &str {
        self.metadata_str(PHYSICAL_NAME).unwrap_or(&self.name)
    }

    fn nested_id_maps(&self) -> impl Iterator<Item = &Map<String, Value>> {
        [NESTED_IDS, PARQUET_NESTED_IDS]
            .into_iter()
            .filter_map(|key| self.metadata.get(key)?.as_object())
    }
}

/// The steps to each element, key and value, parents first. A struct's fields have their own.
fn nested_steps(data_type: &DataType) -> Vec<String> {
    let children = match data_type {
        DataType::Array { element, .. } => vec![(".element", element)],
        DataType::Map { key, value, .. } => vec![(".key", key), (".value", value)],
        _ => Vec::new(),
    };
    let mut all_steps = Vec::new();
    for (step, child) in children {
        all_steps.push(step.to_owned());
        let below = nested_steps(child).into_iter();
        all_steps.extend(below.map(|rest| format!("{step}{rest}")));
    }
    all_steps
}
