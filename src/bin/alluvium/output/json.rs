//! Strings, numbers and keys in JSON.

use std::collections::HashSet;

use alluvium::arrow::datatypes::{DataType, Fields};

/// A name that one object would have twice, at any depth.
pub fn repeated_key(fields: &Fields) -> Option<&str> {
    let mut seen = HashSet::new();
    let mut names = fields.iter().map(|field| field.name().as_str());
    names
        .find(|name| !seen.insert(*name))
        .or_else(|| fields.iter().find_map(|it| repeated_key_in(it.data_type())))
}

fn repeated_key_in(data_type: &DataType) -> Option<&str> {
    match data_type {
        DataType::Struct(fields) => repeated_key(fields),
        DataType::List(item) | DataType::LargeList(item) | DataType::Map(item, _) => {
            repeated_key_in(item.data_type())
        }
        _ => None,
    }
}

pub fn json_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// JSON has no NaN and no infinities, so such a number at the end of `json` becomes a string.
pub fn quote_if_not_finite(json: &mut String, number_start: usize) {
    let quoted = match &json[number_start..] {
        "NaN" => r#""NaN""#,
        "inf" => r#""Infinity""#,
        "-inf" => r#""-Infinity""#,
        _ => return,
    };
    json.replace_range(number_start.., quoted);
}
