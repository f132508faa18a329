//! Collations, by which strings compare in some other way than by their bytes.
//!
//! They are in the metadata of the nearest field, as an object whose keys are the field's name,
//! followed by any steps into arrays and maps, as in `tags.element`.

use serde_json::Value;

use super::{COLLATIONS, Field};

const BINARY_COLLATION: &str = "spark.UTF8_BINARY";
const PATH_STEPS: [&str; 3] = [".element", ".key", ".value"];

impl Field {
    /// Whether this field, or one inside it, holds strings that do not compare by their bytes.
    pub fn has_collation(&self) -> bool {
        super::any_field(std::slice::from_ref(self), &|field| {
            let collations = field.metadata.get(COLLATIONS).and_then(Value::as_object);
            collations.is_some_and(|all| all.values().any(|name| name != BINARY_COLLATION))
        })
    }

    /// Keys the field's collations by its present name, which Spark looks for.
    pub fn rekey_collations(&mut self) {
        let Some(Value::Object(collations)) = self.metadata.get_mut(COLLATIONS) else {
            return;
        };
        for (key, collation) in std::mem::take(collations) {
            let mut name = key.as_str();
            while name != self.name
                && let Some(shorter) = PATH_STEPS.iter().find_map(|step| name.strip_suffix(step))
            {
                name = shorter;
            }
            let steps = &key[name.len()..];
            collations.insert(format!("{}{steps}", self.name), collation);
        }
    }
}
