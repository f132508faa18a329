//! Parsers for the pieces of syntax that several statements share.

use std::collections::HashMap;

use arrow::array::AsArray;
use arrow::datatypes::TimestampMicrosecondType;
use chrono::{DateTime, Utc};
use sqlparser::tokenizer::Token;

use crate::batch::rows::Rows;
use crate::catalog::name::{TableName, strip_catalog};
use crate::error::{Result, bail, err};
use crate::expr::bind::Scope;
use crate::expr::tokens::TokenCursor;
use crate::protocol::schema::{self, DataType};
use crate::protocol::time_zone::TimeZone;
use crate::transaction::time_travel::AsOf;

/// An empty list for the builders that take column names.
pub const NO_COLUMNS: [&str; 0] = [];

/// Splits a script at its semicolons, leaving out comments between statements.
///
/// ```
/// assert_eq!(alluvium::sql::split("DELETE FROM t WHERE a = ';'; VACUUM t; -- done")?.len(), 2);
/// # Ok::<(), alluvium::Error>(())
/// ```
pub fn split(script: &str) -> Result<Vec<&str>> {
    let mut cursor = TokenCursor::new(script)?;
    let mut statements = Vec::new();
    while !cursor.is_done() {
        let start = cursor.position;
        while !cursor.is_done() && *cursor.peek() != Token::SemiColon {
            cursor.position += 1;
        }
        if let Some(statement) = cursor.text_since(start) {
            statements.push(statement);
        }
        cursor.position += 1;
    }
    Ok(statements)
}

/// `'path'`, `delta.'path'`, ``delta.`path` `` or an identifier.
pub fn table_name(cursor: &mut TokenCursor<'_>) -> Result<TableName> {
    let start = cursor.position;
    cursor.eat("delta .");
    if let Ok(path) = cursor.string() {
        return Ok(TableName::Path(path));
    }
    cursor.position = start;
    let parts = dotted_name(cursor).map_err(|_| cursor.expected("a table"))?;
    Ok(TableName::from_parts(parts))
}

/// Consumes one of the keywords, unless it is itself the name, or the name's start.
pub fn eat_before_name(cursor: &mut TokenCursor<'_>, keywords: &[&str]) -> bool {
    let start = cursor.position;
    let is_keyword =
        keywords.iter().any(|word| cursor.eat(word)) && !cursor.is_done() && !cursor.next_is(".");
    if !is_keyword {
        cursor.position = start;
    }
    is_keyword
}

/// `[spark_catalog.]name`, in lower case.
pub fn database_name(cursor: &mut TokenCursor<'_>) -> Result<String> {
    let name = dotted_name(cursor)?.join(".").to_lowercase();
    Ok(strip_catalog(&name).unwrap_or(&name).to_owned())
}

/// The parts of `a.b.c`.
pub fn dotted_name(cursor: &mut TokenCursor<'_>) -> Result<Vec<String>> {
    let mut parts = vec![cursor.name()?];
    while cursor.eat(".") {
        parts.push(cursor.name()?);
    }
    Ok(parts)
}

/// A column or nested field, quoted as the operations take it.
pub fn column_path(cursor: &mut TokenCursor<'_>) -> Result<String> {
    let parts = dotted_name(cursor)?;
    let quoted: Vec<_> = parts.iter().map(|part| schema::quote(part)).collect();
    Ok(quoted.join("."))
}

/// `(item, ...)`.
pub fn parenthesized_list<'a, T>(
    cursor: &mut TokenCursor<'a>,
    item: impl FnMut(&mut TokenCursor<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    cursor.expect("(")?;
    let items = cursor.list(item)?;
    cursor.expect(")")?;
    Ok(items)
}

/// A list of columns, in parentheses or not.
pub fn column_list(cursor: &mut TokenCursor<'_>) -> Result<Vec<String>> {
    if cursor.next_is("(") {
        parenthesized_list(cursor, column_path)
    } else {
        cursor.list(column_path)
    }
}

/// `(expression, ...)`, as the text of each.
pub fn value_tuple<'a>(cursor: &mut TokenCursor<'a>) -> Result<Vec<&'a str>> {
    parenthesized_list(cursor, |cursor| cursor.text_until(&[","]))
}

/// The text up to the `)` that closes a `(` which has been read. Reads that `)` too.
pub fn text_until_close<'a>(cursor: &mut TokenCursor<'a>) -> Result<&'a str> {
    let text = cursor.text_until(&[])?;
    cursor.expect(")")?;
    Ok(text)
}

/// `column = expression, ...` as pairs of texts. The last expression ends at the keyword
/// `terminator`.
pub fn assignments(
    cursor: &mut TokenCursor<'_>,
    terminator: &str,
) -> Result<Vec<(String, String)>> {
    cursor.list(|cursor| {
        let column = column_path(cursor)?;
        cursor.expect("=")?;
        let value = cursor.text_until(&[",", terminator])?;
        Ok((column, value.to_owned()))
    })
}

/// A property's key or value: a string, a number or a dotted name.
pub fn property_text(cursor: &mut TokenCursor<'_>) -> Result<String> {
    cursor
        .string()
        .or_else(|_| cursor.number())
        .or_else(|_| dotted_name(cursor).map(|parts| parts.join(".")))
}

/// `(key [=] value, ...)`.
pub fn property_list(cursor: &mut TokenCursor<'_>) -> Result<Vec<(String, String)>> {
    let properties = parenthesized_list(cursor, |cursor| {
        let key = property_text(cursor)?;
        cursor.eat("=");
        let value = property_text(cursor)?;
        Ok((key, value))
    })?;
    check_one_value_per_key(&properties)?;
    Ok(properties)
}

/// Refuses two different values for one key, as one of them would be ignored.
pub fn check_one_value_per_key(properties: &[(String, String)]) -> Result<()> {
    let mut seen = HashMap::new();
    for (key, value) in properties {
        // Only Delta's own keys ignore case.
        let lower_case = key.to_ascii_lowercase();
        let normalized = if lower_case.starts_with("delta.") {
            lower_case
        } else {
            key.clone()
        };
        if let Some(earlier) = seen.insert(normalized, value)
            && earlier != value
        {
            bail!(InvalidInput, "{key} is given twice");
        }
    }
    Ok(())
}

/// Stores the value of a clause that a statement may have only once.
pub fn set_once<T>(slot: &mut Option<T>, value: T, clause: &str) -> Result<()> {
    if slot.replace(value).is_some() {
        bail!(InvalidInput, "{clause} is given twice");
    }
    Ok(())
}

/// `[AS] name`, unless the statement ends or goes on with `next_keyword`.
pub fn alias(cursor: &mut TokenCursor<'_>, next_keyword: &str) -> Result<Option<String>> {
    let has_as = cursor.eat("AS");
    if !has_as && (cursor.is_done() || cursor.next_is(next_keyword)) {
        return Ok(None);
    }
    cursor.name().map(Some)
}

/// `VERSION AS OF n` or `TIMESTAMP AS OF t`, if one follows. The time ends at one of `terminators`.
pub fn as_of(
    cursor: &mut TokenCursor<'_>,
    terminators: &[&str],
    zone: TimeZone,
) -> Result<Option<AsOf>> {
    if cursor.eat("VERSION AS OF") {
        Ok(Some(AsOf::Version(cursor.number()?)))
    } else if cursor.eat("TIMESTAMP AS OF") {
        let time = evaluate_timestamp(cursor.text_until(terminators)?, zone)?;
        Ok(Some(AsOf::Timestamp(time)))
    } else {
        Ok(None)
    }
}

/// The time that a constant expression gives.
pub fn evaluate_timestamp(sql: &str, zone: TimeZone) -> Result<DateTime<Utc>> {
    let value = Scope::of_constants(zone)
        .bind_value(sql)?
        .cast_to(&DataType::Timestamp)?
        .evaluate(&Rows::without_columns(1))?;
    let micros = value
        .as_primitive_opt::<TimestampMicrosecondType>()
        .and_then(|times| times.iter().next()?);
    micros
        .and_then(DateTime::from_timestamp_micros)
        .ok_or_else(|| err!(InvalidInput, "{sql} is not a time"))
}

/// Removes `qualifier.` from the columns of an expression.
///
/// If a column has the qualifier's name, `qualifier.x` is a field of that column, unless `x` is a
/// column too.
pub fn strip_qualifier(sql: &str, qualifier: &str, columns: &[schema::Field]) -> Result<String> {
    let is_column = |name: &str| schema::position(columns, name).is_some();
    let mut cursor = TokenCursor::new(sql)?;
    let mut stripped = String::new();
    let mut follows_dot = false;
    while !cursor.is_done() {
        let start = cursor.position;
        let token = cursor.peek();
        let may_qualify = !follows_dot
            && matches!(token, Token::Word(word) if schema::same_name(&word.value, qualifier));
        follows_dot = *token == Token::Period;
        cursor.position += 1;
        if may_qualify && cursor.eat(".") {
            let column_follows =
                matches!(cursor.peek(), Token::Word(word) if is_column(&word.value));
            if column_follows || !is_column(qualifier) {
                continue;
            }
            // It is a struct column: keep its name, and read the dot again.
            cursor.position -= 1;
        }
        if let Some(text) = cursor.spaced_text(start) {
            stripped.push_str(text);
        }
    }
    Ok(stripped.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::schema::Field;

    #[test]
    fn a_table_is_named_by_path_or_identifier() {
        let parse = |sql| table_name(&mut TokenCursor::new(sql).unwrap()).unwrap();
        assert_eq!(parse("DELTA.`/a/B`"), TableName::Path("/a/B".into()));
        assert_eq!(parse("'/a/b'"), TableName::Path("/a/b".into()));
        assert_eq!(parse("db.t"), TableName::Identifier("db.t".into()));
        assert_eq!(parse("db.t").qualifier().as_deref(), Some("t"));
    }

    #[test]
    fn a_qualifier_is_stripped_only_from_columns() {
        let columns = ["id", "s"].map(|name| Field::new(name, DataType::String));
        let strip = |sql, qualifier| strip_qualifier(sql, qualifier, &columns).unwrap();
        assert_eq!(strip("T.id = 't.id'", "t"), "id = 't.id'");
        assert_eq!(strip("s.t.x = t.s.x", "t"), "s.t.x = s.x");
        assert_eq!(strip("s.x = s.id", "s"), "s.x = id");
    }
}
