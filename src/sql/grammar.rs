//! The pieces that several statements share.

use std::collections::HashMap;

use arrow::array::AsArray;
use arrow::datatypes::TimestampMicrosecondType;
use chrono::{DateTime, Utc};
use sqlparser::tokenizer::Token;

use crate::AsOf;
use crate::batch::rows::Rows;
use crate::error::{Result, bail, err};
use crate::expr::bind::Scope;
use crate::expr::tokens::Cursor;
use crate::protocol::schema::{self, DataType};

/// Splits a script at its semicolons, leaving out comments between statements.
///
/// ```
/// assert_eq!(alluvium::sql::split("DELETE FROM t WHERE a = ';'; VACUUM t; -- done")?.len(), 2);
/// # Ok::<(), alluvium::Error>(())
/// ```
pub fn split(script: &str) -> Result<Vec<&str>> {
    let (mut cursor, mut statements) = (Cursor::new(script)?, Vec::new());
    while !cursor.is_done() {
        let start = cursor.at;
        while !cursor.is_done() && *cursor.peek() != Token::SemiColon {
            cursor.at += 1;
        }
        statements.extend(cursor.text_since(start));
        cursor.at += 1;
    }
    Ok(statements)
}

/// Names with dots between them.
pub fn dotted(cursor: &mut Cursor<'_>) -> Result<Vec<String>> {
    let mut parts = vec![cursor.name()?];
    while cursor.eat(".") {
        parts.push(cursor.name()?);
    }
    Ok(parts)
}

/// A column or nested field, spelled as the operations take it.
pub fn column(cursor: &mut Cursor<'_>) -> Result<String> {
    Ok(dotted(cursor)?
        .iter()
        .map(|part| schema::quote(part))
        .collect::<Vec<_>>()
        .join("."))
}

/// `(item, ...)`.
pub fn bracketed<'a, T>(
    cursor: &mut Cursor<'a>,
    item: impl FnMut(&mut Cursor<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    cursor.expect("(")?;
    let items = cursor.list(item)?;
    cursor.expect(")").map(|()| items)
}

/// A list, in brackets or not.
pub fn items<'a, T>(
    cursor: &mut Cursor<'a>,
    item: impl FnMut(&mut Cursor<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    if cursor.sees("(") {
        bracketed(cursor, item)
    } else {
        cursor.list(item)
    }
}

/// A property's key or value: quoted, or dotted words, or a number.
pub fn word(cursor: &mut Cursor<'_>) -> Result<String> {
    cursor
        .string()
        .or_else(|_| cursor.number())
        .or_else(|_| dotted(cursor).map(|parts| parts.join(".")))
}

/// `(key = value, ...)`.
pub fn settings(cursor: &mut Cursor<'_>) -> Result<Vec<(String, String)>> {
    let pairs = bracketed(cursor, |cursor| {
        let key = word(cursor)?;
        cursor.eat("=");
        Ok((key, word(cursor)?))
    })?;
    check_one_value_each(&pairs).map(|()| pairs)
}

/// Of two values for one key, one would be dropped.
pub fn check_one_value_each(pairs: &[(String, String)]) -> Result<()> {
    let mut seen = HashMap::new();
    for (key, value) in pairs {
        // Only Delta's own keys ignore case.
        let lower = key.to_ascii_lowercase();
        let name = if lower.starts_with("delta.") {
            lower
        } else {
            key.clone()
        };
        if seen
            .insert(name, value)
            .is_some_and(|earlier| earlier != value)
        {
            bail!(InvalidInput, "{key} is given twice");
        }
    }
    Ok(())
}

/// Fills the slot of a clause that a statement may have once.
pub fn once<T>(slot: &mut Option<T>, value: T, clause: &str) -> Result<()> {
    match slot.replace(value) {
        Some(_) => bail!(InvalidInput, "{clause} is given twice"),
        None => Ok(()),
    }
}

/// `[AS] name`, unless one of the keywords `next` follows at once.
pub fn alias(cursor: &mut Cursor<'_>, next: &[&str]) -> Result<Option<String>> {
    let is_given =
        cursor.eat("AS") || !(cursor.is_done() || next.iter().any(|word| cursor.sees(word)));
    is_given.then(|| cursor.name()).transpose()
}

/// `VERSION AS OF n` or `TIMESTAMP AS OF t`, where the time ends at one of `next`.
pub fn as_of(cursor: &mut Cursor<'_>, next: &[&str]) -> Result<Option<AsOf>> {
    if cursor.eat("VERSION AS OF") {
        return Ok(Some(AsOf::Version(cursor.number()?)));
    }
    cursor
        .eat("TIMESTAMP AS OF")
        .then(|| Ok(AsOf::Timestamp(timestamp(cursor.text_until(next)?)?)))
        .transpose()
}

/// The time that a constant expression gives.
pub fn timestamp(sql: &str) -> Result<DateTime<Utc>> {
    let value = Scope::of(&[])
        .value(sql)?
        .cast_now(&DataType::Timestamp)?
        .evaluate(&Rows::without_columns(1))?;
    let micros = value
        .as_primitive_opt::<TimestampMicrosecondType>()
        .and_then(|times| times.iter().next()?);
    micros
        .and_then(DateTime::from_timestamp_micros)
        .ok_or_else(|| err!(InvalidInput, "{sql} is not a time"))
}

/// An expression without `table.` before its columns. A column of that name keeps its fields.
pub fn unqualified(sql: &str, table: &str, columns: &[schema::Field]) -> Result<String> {
    let (mut cursor, mut out) = (Cursor::new(sql)?, String::new());
    let mut is_field = false;
    while !cursor.is_done() {
        let (start, token) = (cursor.at, cursor.peek().clone());
        cursor.at += 1;
        let is_table = !is_field
            && matches!(&token, Token::Word(word) if schema::same_name(&word.value, table));
        is_field = token == Token::Period;
        if is_table && cursor.eat(".") {
            let is_column = |name: &str| schema::position(columns, name).is_some();
            if !is_column(table)
                || matches!(cursor.peek(), Token::Word(word) if is_column(&word.value))
            {
                continue;
            }
            cursor.at -= 1;
        }
        out.extend(cursor.spaced_text(start));
    }
    Ok(out.trim().to_owned())
}
