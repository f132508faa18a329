//! Respells the path in `value:a.b[0]` as the JSON path `$.a.b[0]`.

use sqlparser::ast::{Expr as SqlExpr, JsonPath, JsonPathElem, Value};

use super::unsupported;
use crate::error::Result;

pub(super) fn to_text(JsonPath { path }: &JsonPath) -> Result<String> {
    let steps = path.iter().map(|step| match step {
        JsonPathElem::Dot { key, quoted: _ } => field_step(key),
        JsonPathElem::Bracket { key } | JsonPathElem::ColonBracket { key } => bracket_step(key),
    });
    Ok(format!("${}", steps.collect::<Result<String>>()?))
}

fn bracket_step(key: &SqlExpr) -> Result<String> {
    if let SqlExpr::Wildcard(_) = key {
        return Ok("[*]".into());
    }
    let SqlExpr::Value(constant) = key else {
        return Err(unsupported(key));
    };
    match &constant.value {
        Value::Number(digits, false) if digits.parse::<u32>().is_ok() => Ok(format!("[{digits}]")),
        Value::SingleQuotedString(name) | Value::DoubleQuotedString(name) => field_step(name),
        other => Err(unsupported(other)),
    }
}

/// A JSON path has no escapes, so a name takes the quote that it does not contain.
fn field_step(name: &str) -> Result<String> {
    if !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_') {
        return Ok(format!(".{name}"));
    }
    match ['\'', '"'].into_iter().find(|quote| !name.contains(*quote)) {
        Some(quote) => Ok(format!("[{quote}{name}{quote}]")),
        None => Err(unsupported(&name)),
    }
}
