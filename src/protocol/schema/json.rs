//! The JSON in which `schemaString` holds a schema.

use serde_json::{Value, json};

use super::validation::nesting;
use super::{CHAR_TYPE, DataType, Field, MAX_NESTING};
use crate::error::{Error, OrInvalid, Result, bail, err};

/// serde_json's limit.
const MAX_JSON_DEPTH: usize = 127;
/// So many structs fit in that. Far more arrays would, but Arrow's recursion would overflow a stack.
const MAX_READABLE_NESTING: usize = 41;

/// Parses a `schemaString`. Where it does not say whether something is nullable, it is.
pub fn parse(schema_string: &str) -> Result<Vec<Field>> {
    let json = serde_json::from_str(schema_string).or_invalid();
    if json.is_err() && json_depth(schema_string) > MAX_JSON_DEPTH {
        return Err(too_deep());
    }
    match parse_type(&json?)? {
        DataType::Struct(fields) if nesting(&fields) > MAX_READABLE_NESTING => Err(too_deep()),
        DataType::Struct(fields) => Ok(fields),
        other => bail!(InvalidInput, "the schema is a {other}, not a struct"),
    }
}

fn too_deep() -> Error {
    err!(
        Unsupported,
        "types may nest at most {MAX_READABLE_NESTING} deep to be read, and {MAX_NESTING} to be written"
    )
}

fn json_depth(text: &str) -> usize {
    let mut max_depth = 0;
    let mut depth = 0usize;
    let mut is_in_string = false;
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => _ = bytes.next(),
            b'{' | b'[' if !is_in_string => depth += 1,
            b'}' | b']' if !is_in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        max_depth = max_depth.max(depth);
    }
    max_depth
}

fn parse_type(json: &Value) -> Result<DataType> {
    if let Some(name) = json.as_str() {
        return interval_storage_type(name).map_or_else(|| DataType::from_name(name), Ok);
    }
    let child = |key: &str| parse_type(&json[key]).map(Box::new);
    let nullable = |key: &str| json[key].as_bool().unwrap_or(true);
    Ok(match (json["type"].as_str(), json["fields"].as_array()) {
        (Some("struct"), Some(fields)) => {
            DataType::Struct(fields.iter().map(parse_field).collect::<Result<_>>()?)
        }
        (Some("array"), _) => DataType::Array {
            element: child("elementType")?,
            contains_null: nullable("containsNull"),
        },
        (Some("map"), _) => DataType::Map {
            key: child("keyType")?,
            value: child("valueType")?,
            contains_null: nullable("valueContainsNull"),
        },
        (Some("udt"), _) => parse_type(&json["sqlType"])?,
        // The protocol's example of a variant wraps the name in an object.
        (Some(name), None) if name != "struct" => DataType::from_name(name)?,
        _ => bail!(InvalidInput, "the schema holds {json} where a type belongs"),
    })
}

/// Files hold an interval as a number of months or of microseconds.
fn interval_storage_type(name: &str) -> Option<DataType> {
    match name.strip_prefix("interval ")?.split(' ').next()? {
        "year" | "month" => Some(DataType::Integer),
        "day" | "hour" | "minute" | "second" => Some(DataType::Long),
        _ => None,
    }
}

fn parse_field(json: &Value) -> Result<Field> {
    let Some(name) = json["name"].as_str() else {
        bail!(InvalidInput, "a schema field has no name");
    };
    let type_json = &json["type"];
    let mut metadata = json["metadata"].as_object().cloned().unwrap_or_default();
    // Some writers give the declared type itself, where Spark gives `string`.
    if type_json
        .as_str()
        .is_some_and(|name| name.contains("char("))
    {
        metadata
            .entry(CHAR_TYPE)
            .or_insert_with(|| type_json.clone());
    }
    Ok(Field {
        name: name.to_owned(),
        data_type: parse_type(type_json)?,
        nullable: json["nullable"].as_bool().unwrap_or(true),
        metadata,
        user_defined: has_type(type_json, &is_foreign).then(|| Box::new(type_json.clone())),
    })
}

/// Whether a type passes `test`, or is an array or map of one that does.
fn has_type(json: &Value, test: &impl Fn(&Value) -> bool) -> bool {
    test(json)
        || ["elementType", "keyType", "valueType"]
            .iter()
            .filter_map(|key| json.get(key))
            .any(|inner| has_type(inner, test))
}

fn is_foreign(json: &Value) -> bool {
    json["type"] == "udt" || is_interval(json)
}

fn is_interval(json: &Value) -> bool {
    json.as_str().and_then(interval_storage_type).is_some()
}

impl Field {
    /// Whether this field, or one inside it, is an interval. Its type is then the number that files
    /// hold, which must not be taken for its value.
    pub fn has_interval(&self) -> bool {
        super::any_field(std::slice::from_ref(self), &|field| {
            let stored = field.user_defined.as_deref();
            stored.is_some_and(|stored| has_type(stored, &is_interval))
        })
    }

    /// The error for reading or writing a column that [has an interval](Self::has_interval).
    pub fn interval_error(&self) -> Error {
        err!(
            Unsupported,
            "the column `{}` has an interval type, whose values cannot be read or written",
            self.name
        )
    }
}

/// The `schemaString` of these fields.
pub fn serialize(fields: &[Field]) -> String {
    struct_json(fields).to_string()
}

fn struct_json(fields: &[Field]) -> Value {
    let fields: Vec<_> = fields.iter().map(field_json).collect();
    json!({"type": "struct", "fields": fields})
}

fn field_json(field: &Field) -> Value {
    // A user-defined type is written back as it was read, unless the field's type has changed
    // since.
    let data_type = match field.user_defined.as_deref() {
        Some(stored) if parse_type(stored).is_ok_and(|plain| plain == field.data_type) => {
            stored.clone()
        }
        _ => type_json(&field.data_type),
    };
    json!({
        "name": field.name,
        "type": data_type,
        "nullable": field.nullable,
        "metadata": field.metadata,
    })
}

fn type_json(data_type: &DataType) -> Value {
    match data_type {
        DataType::Array {
            element,
            contains_null,
        } => json!({
            "type": "array",
            "elementType": type_json(element),
            "containsNull": contains_null,
        }),
        DataType::Map {
            key,
            value,
            contains_null,
        } => json!({
            "type": "map",
            "keyType": type_json(key),
            "valueType": type_json(value),
            "valueContainsNull": contains_null,
        }),
        DataType::Struct(fields) => struct_json(fields),
        simple => Value::String(simple.to_string()),
    }
}
