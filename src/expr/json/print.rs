//! Writes JSON trees and scalars, without spaces.

use super::{Json, is_integer};
use crate::expr::recurse;
use crate::protocol::text::format_float;

/// How a tree's scalars are spelled.
#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    /// Numbers keep their digits.
    AsRead,
    /// As Spark copies JSON: fractions pass through a double, and characters beyond 16 bits are
    /// escaped.
    Copied,
}

impl Json<'_> {
    /// A string's own text, and the JSON of any other value.
    pub fn to_text(&self, spelling: Spelling) -> String {
        match self {
            Self::Text(text) => text.to_string(),
            _ => self.to_json(spelling),
        }
    }

    pub fn to_json(&self, spelling: Spelling) -> String {
        let string = |text: &str| match spelling {
            Spelling::AsRead => quoted(text),
            Spelling::Copied => escape_surrogates(&quoted(text)),
        };
        let inner = |value: &Self| recurse(|| value.to_json(spelling));
        match self {
            Self::Null => "null".into(),
            Self::Boolean(value) => value.to_string(),
            Self::Number("-0") if spelling == Spelling::Copied => "0".into(),
            Self::Number(number) => match number.parse::<f64>() {
                Ok(double) if spelling == Spelling::Copied && !is_integer(number) => {
                    float(format_float(double))
                }
                _ => (*number).to_owned(),
            },
            Self::Text(text) => string(text),
            Self::Array(elements) => {
                let elements: Vec<_> = elements.iter().map(inner).collect();
                format!("[{}]", elements.join(","))
            }
            Self::Object(members) => {
                let members: Vec<_> = members
                    .iter()
                    .map(|(key, value)| format!("{}:{}", string(key), inner(value)))
                    .collect();
                format!("{{{}}}", members.join(","))
            }
        }
    }
}

pub fn quoted(text: &str) -> String {
    let mut json = String::with_capacity(text.len() + 2);
    json.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => json.extend(['\\', c]),
            '\u{8}' => json.push_str("\\b"),
            '\u{c}' => json.push_str("\\f"),
            '\n' => json.push_str("\\n"),
            '\r' => json.push_str("\\r"),
            '\t' => json.push_str("\\t"),
            '\0'..' ' => json.push_str(&format!("\\u{:04X}", u32::from(c))),
            _ => json.push(c),
        }
    }
    json.push('"');
    json
}

fn escape_surrogates(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        match c.encode_utf16(&mut [0; 2]) {
            [high, low] => escaped.push_str(&format!("\\u{high:04X}\\u{low:04X}")),
            _ => escaped.push(c),
        }
    }
    escaped
}

/// A float's text as JSON, which has no number for NaN and the infinities.
pub fn float(text: String) -> String {
    if text.ends_with(|c: char| c.is_ascii_digit()) {
        text
    } else {
        quoted(&text)
    }
}
