//! Strings and numbers in JSON.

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
