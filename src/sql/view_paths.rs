//! Makes the paths in a stored view's query absolute, so that it reads the same files from any
//! working directory.

use std::collections::BTreeSet;

use sqlparser::tokenizer::Token;

use super::format_options::file_format;
use super::grammar::{table_name, text_until_close};
use crate::catalog::name::TableName;
use crate::error::{Context, Result, bail};
use crate::expr::builder::string_literal;
use crate::expr::tokens::TokenCursor;
use crate::protocol::paths::AbsoluteUri;
use crate::protocol::schema;

const BEFORE_RELATION: [&str; 5] = ["JOIN", "LATERAL", "TABLE", "HISTORY", "DETAIL"];
const AFTER_FROM: [&str; 6] = [
    "WHERE",
    "GROUP BY",
    "ORDER BY",
    "SORT BY",
    "CLUSTER BY",
    "DISTRIBUTE BY",
];

/// Where a token is, within its own parentheses. Outside FROM, `json.a` is a column.
#[derive(Clone, Copy, PartialEq)]
enum Clause {
    Select,
    From,
    Other,
}

/// A URL as it is, or a local path from the root.
pub(super) fn absolute_location(location: &str) -> Result<String> {
    if AbsoluteUri::parse(location).is_some() {
        return Ok(location.to_owned());
    }
    let path = std::path::absolute(location).context(|| format!("cannot locate {location}"))?;
    Ok(path.to_string_lossy().into_owned())
}

/// The same query with absolute paths. One of `databases` hides the file format of its name.
pub(super) fn with_absolute_paths(sql: &str, databases: &BTreeSet<String>) -> Result<String> {
    let mut cursor = TokenCursor::new(sql)?;
    let mut rewritten = String::new();
    let mut clause = Clause::Other;
    let mut outer_clauses = Vec::new();
    let mut is_at_relation = false;
    while !cursor.is_done() {
        let start = cursor.position;
        if is_at_relation && let Some(relation) = absolute_relation(&mut cursor, databases)? {
            rewritten.push_str(&relation);
            rewritten.push(' ');
            is_at_relation = false;
            continue;
        }
        cursor.position = start;
        let was_at_relation = std::mem::replace(&mut is_at_relation, false);
        if cursor.eat("(") {
            outer_clauses.push(clause);
            is_at_relation = was_at_relation;
            clause = if was_at_relation {
                Clause::From
            } else {
                Clause::Other
            };
        } else if cursor.eat(")") {
            clause = outer_clauses.pop().unwrap_or(Clause::Other);
        } else if cursor.eat(".") {
            // After a dot, even a keyword is the name of a field.
            cursor.name().ok();
        } else if cursor.eat("IS DISTINCT FROM") || cursor.eat("IS NOT DISTINCT FROM") {
            // That FROM starts no clause.
        } else if cursor.eat("SELECT") {
            clause = Clause::Select;
        } else if (clause == Clause::Select && cursor.eat("FROM"))
            || (clause == Clause::From && cursor.eat(","))
        {
            clause = Clause::From;
            is_at_relation = true;
        } else if AFTER_FROM.iter().any(|words| cursor.eat(words)) {
            clause = Clause::Other;
        } else {
            is_at_relation =
                clause != Clause::Select && BEFORE_RELATION.iter().any(|it| cursor.next_is(it));
            cursor.position += 1;
        }
        rewritten.extend((start..cursor.position).filter_map(|index| cursor.spaced_text(index)));
    }
    Ok(rewritten.trim_end().to_owned())
}

/// Reads a relation that has a path, and returns its new text.
fn absolute_relation(
    cursor: &mut TokenCursor<'_>,
    databases: &BTreeSet<String>,
) -> Result<Option<String>> {
    if cursor.eat("read_files (") {
        let path = absolute_location(&first_argument(cursor, "read_files")?)?;
        return call_text("read_files", &path, cursor).map(Some);
    }
    if cursor.eat("table_changes (") {
        let table = first_argument(cursor, "table_changes")?;
        let path = match whole_table_name(&table) {
            Ok(TableName::Identifier(_)) => return Ok(None),
            Ok(TableName::Path(path)) => path,
            Err(_) => table,
        };
        let table = format!("delta.{}", schema::backtick(&absolute_location(&path)?));
        return call_text("table_changes", &table, cursor).map(Some);
    }
    let Ok(format) = cursor.name() else {
        return Ok(None);
    };
    let lower_case = format.to_lowercase();
    let is_format = lower_case == "delta" || file_format(&format).is_ok();
    if !is_format || databases.contains(&lower_case) || !cursor.eat(".") {
        return Ok(None);
    }
    let Ok(path) = cursor.name().or_else(|_| cursor.string()) else {
        return Ok(None);
    };
    let absolute = absolute_location(&path)?;
    if absolute == path || *cursor.peek() == Token::Period {
        return Ok(None);
    }
    Ok(Some(format!("{format}.{}", schema::backtick(&absolute))))
}

fn first_argument(cursor: &mut TokenCursor<'_>, function: &str) -> Result<String> {
    match cursor.string() {
        Ok(text) if cursor.next_is(",") || cursor.next_is(")") => Ok(text),
        _ => bail!(
            Unsupported,
            "in a stored view, the first argument of {function} must be one quoted string, \
             so that a path can be kept absolute"
        ),
    }
}

/// The call with a new first argument, and the others that `cursor` is at.
fn call_text(function: &str, first: &str, cursor: &mut TokenCursor<'_>) -> Result<String> {
    let others = if cursor.eat(")") {
        ""
    } else {
        text_until_close(cursor)?
    };
    Ok(format!("{function}({}{others})", string_literal(first)))
}

fn whole_table_name(text: &str) -> Result<TableName> {
    let mut cursor = TokenCursor::new(text)?;
    let name = table_name(&mut cursor)?;
    cursor.finish()?;
    Ok(name)
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    fn rewrite(sql: &str) -> Result<String> {
        with_absolute_paths(sql, &BTreeSet::from(["parquet".to_owned()]))
    }

    #[test]
    fn relative_paths_become_absolute() {
        let here = format!("{}/", std::env::current_dir().unwrap().display());
        for sql in [
            "SELECT * FROM csv.`@nh`",
            "SELECT * FROM a, DELTA.`@b` b JOIN json.`@c/*.json` ON f(a.order, json.x), csv.`@d`",
            "SELECT (SELECT 1 FROM (delta.`@a` JOIN b)), json.x FROM (SELECT * FROM csv.`@c` )",
            "SELECT * FROM read_files('@a', header => true) r, read_files('@b')",
            "SELECT * FROM table_changes('delta.`@a`', 1)",
            "SELECT * FROM (DESCRIBE HISTORY delta.`@a` )",
        ] {
            let rewritten = rewrite(&sql.replace('@', "")).unwrap();
            let expected = sql.replace('@', &here);
            assert_eq!(rewritten.replace(' ', ""), expected.replace(' ', ""));
        }
        assert!(rewrite("SELECT * FROM read_files('a' || 'b')").is_err());
    }

    #[test]
    fn columns_names_and_urls_stay() {
        for sql in [
            "SELECT a, json.b, extract(year FROM json.c) FROM t GROUP BY a, json.b",
            "SELECT a IS DISTINCT FROM json.b -- why\n FROM t, explode(json.c)",
            "SELECT * FROM parquet.t, delta.`s3://b/t`, csv.`/a`, table_changes('d.t', 1)",
        ] {
            assert_eq!(rewrite(sql).unwrap(), sql);
        }
    }
}
