//! Constants: numbers with Spark's types and suffixes, strings, bytes and LIKE patterns.

use std::sync::Arc;

use arrow::array::BinaryArray;
use arrow::datatypes::DECIMAL128_MAX_PRECISION;
use sqlparser::ast::{Expr as SqlExpr, Value};

use super::unsupported;
use crate::error::{Result, bail, err};
use crate::expr::bound::BoundExpr;
use crate::protocol::schema::DataType;
use crate::protocol::text;
use crate::protocol::time_zone::TimeZone;

pub(super) fn literal(value: &Value) -> Result<BoundExpr> {
    if let Some(spelling) = number_spelling(value) {
        return number(&spelling);
    }
    match value {
        Value::Null => Ok(BoundExpr::null(DataType::Void)),
        Value::Boolean(value) => Ok(BoundExpr::boolean(*value)),
        Value::HexStringLiteral(hex) => binary(hex),
        other => match as_string(other) {
            Some(text) => Ok(BoundExpr::string(text)),
            None => Err(unsupported(other)),
        },
    }
}

/// A number's digits with its type suffix. sqlparser keeps the suffix `L` apart, as a flag.
pub(super) fn number_spelling(value: &Value) -> Option<String> {
    let Value::Number(digits, is_long) = value else {
        return None;
    };
    let suffix = if *is_long { "l" } else { "" };
    Some(format!("{digits}{suffix}"))
}

/// The number that `text` spells, if it has only digits, a sign and a point.
pub fn plain_number(text: &str) -> Option<BoundExpr> {
    let unsigned = text.trim_start_matches('-');
    if !unsigned.chars().all(|c| c.is_ascii_digit() || c == '.') {
        return None;
    }
    number(text).ok()
}

/// Without a suffix, a number is the first of int, long, decimal and double that can spell it.
pub(super) fn number(spelling: &str) -> Result<BoundExpr> {
    let spelling = spelling.to_ascii_lowercase();
    let digits = spelling.trim_end_matches(char::is_alphabetic);
    let suffix = &spelling[digits.len()..];
    let (integer, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let precision = (integer.trim_start_matches(['-', '0']).len() + fraction.len()).max(1);
    let fits_decimal = !digits.contains('e') && precision <= usize::from(DECIMAL128_MAX_PRECISION);
    let data_type = match suffix {
        "y" => DataType::Byte,
        "s" => DataType::Short,
        "l" => DataType::Long,
        "f" => DataType::Float,
        "" if digits.parse::<i32>().is_ok() => DataType::Integer,
        "" if digits.parse::<i64>().is_ok() => DataType::Long,
        "" | "bd" if fits_decimal => DataType::decimal(precision as u64, fraction.len() as u64)?,
        _ => DataType::Double,
    };
    let value = text::parse_all([Some(digits)].into_iter(), &data_type, TimeZone::UTC)?;
    Ok(BoundExpr::literal(value, data_type))
}

/// The bytes that hexadecimal digits spell. An odd number of them has an implied leading zero.
pub fn hex_bytes(hex: &str) -> Option<Vec<u8>> {
    let digits = hex.chars().map(|c| Some(c.to_digit(16)? as u8));
    let digits = digits.collect::<Option<Vec<_>>>()?;
    let to_byte = |pair: &[u8]| pair.iter().fold(0, |byte, digit| (byte << 4) | digit);
    Some(digits.rchunks(2).rev().map(to_byte).collect())
}

/// `X'hex'`.
fn binary(hex: &str) -> Result<BoundExpr> {
    let bytes = hex_bytes(hex).ok_or_else(|| err!(InvalidInput, "X'{hex}' is not hexadecimal"))?;
    let value = BinaryArray::from_iter_values([bytes]);
    Ok(BoundExpr::literal(Arc::new(value), DataType::Binary))
}

fn as_string(value: &Value) -> Option<&str> {
    match value {
        Value::SingleQuotedString(text) | Value::DoubleQuotedString(text) => Some(text),
        _ => None,
    }
}

/// A LIKE pattern that has its own ESCAPE character, respelled with the backslash that Arrow's
/// kernels take.
pub(super) fn with_backslash_escapes(pattern: &SqlExpr, escape: &Value) -> Result<SqlExpr> {
    if let SqlExpr::Value(pattern) = pattern
        && let Some(pattern) = as_string(&pattern.value)
        && let Some(Ok(escape)) = as_string(escape).map(str::parse::<char>)
    {
        let respelled = replace_escape(pattern, escape);
        return Ok(SqlExpr::value(Value::SingleQuotedString(respelled)));
    }
    bail!(
        InvalidInput,
        "ESCAPE needs a constant pattern and one character"
    )
}

fn replace_escape(pattern: &str, escape: char) -> String {
    let mut respelled = String::new();
    let mut chars = pattern.chars();
    while let Some(c) = chars.next() {
        if c == escape {
            respelled.extend(['\\', chars.next().unwrap_or(escape)]);
        } else if c == '\\' {
            respelled.push_str("\\\\");
        } else {
            respelled.push(c);
        }
    }
    respelled
}
