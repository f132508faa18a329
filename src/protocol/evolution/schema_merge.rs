//! Schema merging: a table takes the new columns of a write, and its wider types where type
//! widening is enabled.

use serde_json::{Value, json};

use super::ConfigurationEdit;
use crate::protocol::properties;
use crate::protocol::schema::{self, DataType, Field};

#[derive(Clone, Copy, PartialEq)]
enum TypeWidening {
    Allowed,
    AsInIceberg,
    Forbidden,
}

impl TypeWidening {
    fn allows(self, from: &DataType, to: &DataType) -> bool {
        match self {
            Self::Allowed => from.widens_to(to),
            Self::AsInIceberg => from.widens_in_iceberg_to(to),
            Self::Forbidden => false,
        }
    }
}

impl ConfigurationEdit {
    /// Adds the columns and nested fields of `incoming` that the table lacks, and widens types
    /// where that is enabled. A void type gives way to any other.
    pub fn merge_schema(&mut self, incoming: &[Field]) {
        let widening = if !self.properties().is_enabled(properties::TYPE_WIDENING) {
            TypeWidening::Forbidden
        } else if self.is_iceberg_compatible() {
            TypeWidening::AsInIceberg
        } else {
            TypeWidening::Allowed
        };
        let fixed = self.columns_of_fixed_type();
        // A new table's types are settled only when it is finished, as later input may tell more.
        let mut incoming = incoming.to_vec();
        if self.base.is_some() {
            settle_new_fields(&mut incoming, &self.fields);
        }
        merge_fields(&mut self.fields, &incoming, &|field| {
            if fixed.contains(&field.name) {
                TypeWidening::Forbidden
            } else {
                widening
            }
        });
    }

    /// Partition, identity and generated columns, and those that an expression reads: a wider input
    /// could change its result. Expressions are searched as text; a false match only makes the
    /// write convert its values.
    fn columns_of_fixed_type(&mut self) -> Vec<String> {
        let expressions = self.expressions().join(" ").to_lowercase();
        let mut fixed = self.metadata.partition_columns.clone();
        for field in &self.fields {
            if field.is_identity()
                || field.has_interval()
                || field.metadata_str(schema::GENERATION_EXPRESSION).is_some()
                || contains_word(&expressions, &field.name.to_lowercase())
            {
                fixed.push(field.name.clone());
            }
        }
        fixed
    }

    /// The text of every constraint, generation expression and invariant.
    fn expressions(&mut self) -> Vec<String> {
        let mut expressions: Vec<_> = self
            .properties()
            .constraints()
            .map(|(_, sql)| sql.to_owned())
            .collect();
        schema::visit_fields_mut(&mut self.fields, &mut |field| {
            for key in [schema::GENERATION_EXPRESSION, schema::INVARIANTS] {
                if let Some(sql) = field.metadata_str(key) {
                    expressions.push(sql.to_owned());
                }
            }
        });
        expressions
    }
}

fn contains_word(text: &str, word: &str) -> bool {
    let is_word_char = |c: char| c.is_alphanumeric() || c == '_';
    text.match_indices(word).any(|(start, _)| {
        let before = &text[..start];
        let after = &text[start + word.len()..];
        !before.ends_with(is_word_char) && !after.starts_with(is_word_char)
    })
}

/// A new column that has held only nulls becomes a string: most engines cannot read a void column.
pub fn replace_void_with_string(data_type: &mut DataType) {
    let mut pending = vec![data_type];
    while let Some(data_type) = pending.pop() {
        match data_type {
            DataType::Void => *data_type = DataType::String,
            DataType::Array { element, .. } => pending.push(element),
            DataType::Map { key, value, .. } => pending.extend([&mut **key, &mut **value]),
            DataType::Struct(fields) => {
                pending.extend(fields.iter_mut().map(|field| &mut field.data_type))
            }
            _ => {}
        }
    }
}

/// Replaces void in whatever `incoming` would add to `current`.
fn settle_new_fields(incoming: &mut [Field], current: &[Field]) {
    for field in incoming {
        match schema::position(current, &field.name) {
            Some(position) => settle_new_type(&mut field.data_type, &current[position].data_type),
            None => replace_void_with_string(&mut field.data_type),
        }
    }
}

fn settle_new_type(incoming: &mut DataType, current: &DataType) {
    match (incoming, current) {
        (DataType::Void, _) => {}
        (new, DataType::Void) => replace_void_with_string(new),
        (DataType::Struct(new), DataType::Struct(fields)) => settle_new_fields(new, fields),
        (DataType::Array { element: new, .. }, DataType::Array { element, .. }) => {
            settle_new_type(new, element);
        }
        (
            DataType::Map {
                key: new_key,
                value: new_value,
                ..
            },
            DataType::Map { key, value, .. },
        ) => {
            settle_new_type(new_key, key);
            settle_new_type(new_value, value);
        }
        _ => {}
    }
}

fn merge_fields(
    fields: &mut Vec<Field>,
    incoming: &[Field],
    widening_of: &dyn Fn(&Field) -> TypeWidening,
) {
    for new in incoming {
        let Some(position) = schema::position(fields, &new.name) else {
            fields.push(Field::new(&new.name, new.data_type.clone()));
            continue;
        };
        let field = &mut fields[position];
        let widening = widening_of(field);
        let mut changes = Vec::new();
        merge_type(
            &mut field.data_type,
            &new.data_type,
            widening,
            "",
            &mut changes,
        );
        record_type_changes(field, changes);
    }
}

/// Other differences in type are left for the write to convert or refuse, value by value.
///
/// `field_path` leads from the enclosing field to `current`, through arrays and maps.
fn merge_type(
    current: &mut DataType,
    new: &DataType,
    widening: TypeWidening,
    field_path: &str,
    changes: &mut Vec<Value>,
) {
    match (current, new) {
        (current @ DataType::Void, new) => *current = new.clone(),
        (DataType::Struct(fields), DataType::Struct(incoming)) => {
            merge_fields(fields, incoming, &|_| widening);
        }
        (DataType::Array { element, .. }, DataType::Array { element: new, .. }) => {
            let element_path = child_path(field_path, "element");
            merge_type(element, new, widening, &element_path, changes);
        }
        (
            DataType::Map { key, value, .. },
            DataType::Map {
                key: new_key,
                value: new_value,
                ..
            },
        ) => {
            let key_path = child_path(field_path, "key");
            merge_type(key, new_key, widening, &key_path, changes);
            let value_path = child_path(field_path, "value");
            merge_type(value, new_value, widening, &value_path, changes);
        }
        (current, new) if widening.allows(current, new) => {
            changes.push(type_change(current, new, field_path));
            *current = new.clone();
        }
        _ => {}
    }
}

fn child_path(parent: &str, child: &str) -> String {
    if parent.is_empty() {
        child.to_owned()
    } else {
        format!("{parent}.{child}")
    }
}

/// An entry for `delta.typeChanges`. `field_path` is empty unless the change is inside an array or
/// map.
pub fn type_change(from: &DataType, to: &DataType, field_path: &str) -> Value {
    let mut change = json!({"fromType": from.to_string(), "toType": to.to_string()});
    if !field_path.is_empty() {
        change["fieldPath"] = field_path.into();
    }
    change
}

/// Appends entries to the field's `delta.typeChanges`.
pub fn record_type_changes(field: &mut Field, changes: Vec<Value>) {
    if changes.is_empty() {
        return;
    }
    let earlier = field
        .metadata
        .get(schema::TYPE_CHANGES)
        .and_then(Value::as_array);
    let mut history = earlier.cloned().unwrap_or_default();
    history.extend(changes);
    field
        .metadata
        .insert(schema::TYPE_CHANGES.into(), history.into());
}
