//! The WITH clause that may stand before INSERT, MERGE, UPDATE and DELETE.

use super::grammar::text_until_close;
use crate::catalog::name::TableName;
use crate::error::Result;
use crate::expr::tokens::TokenCursor;
use crate::protocol::schema::same_name;

const CHANGE_KEYWORDS: [&str; 4] = ["INSERT", "MERGE", "UPDATE", "DELETE"];

/// The common table expressions of a statement. They stay text, which goes before each query that
/// the statement runs.
#[derive(Default)]
pub struct CommonTables<'a> {
    clause: Option<&'a str>,
    names: Vec<String>,
}

impl<'a> CommonTables<'a> {
    /// Consumes a WITH clause, but only if a statement that changes rows follows it.
    pub fn eat_before_change(cursor: &mut TokenCursor<'a>) -> Option<Self> {
        let start = cursor.position;
        if cursor.next_is("WITH")
            && let Ok(common) = Self::parse(cursor)
            && CHANGE_KEYWORDS.iter().any(|word| cursor.next_is(word))
        {
            return Some(common);
        }
        cursor.position = start;
        None
    }

    fn parse(cursor: &mut TokenCursor<'a>) -> Result<Self> {
        let start = cursor.position;
        cursor.expect("WITH")?;
        cursor.eat("RECURSIVE");
        let names = cursor.list(parse_definition)?;
        Ok(Self {
            clause: cursor.text_since(start),
            names,
        })
    }

    pub fn defines(&self, table: &TableName) -> bool {
        let TableName::Identifier(identifier) = table else {
            return false;
        };
        self.names.iter().any(|name| same_name(name, identifier))
    }

    /// `query`, with these tables in its scope.
    pub fn before(&self, query: &str) -> String {
        let Some(clause) = self.clause else {
            return query.to_owned();
        };
        if TokenCursor::new(query).is_ok_and(|cursor| cursor.next_is("WITH")) {
            return format!("{clause} SELECT * FROM ({query})");
        }
        format!("{clause} {query}")
    }
}

/// Reads `name [(columns)] [AS] (query)`, and gives the name.
fn parse_definition(cursor: &mut TokenCursor<'_>) -> Result<String> {
    let name = cursor.name()?;
    loop {
        cursor.eat("AS");
        cursor.expect("(")?;
        text_until_close(cursor)?;
        if !cursor.next_is("AS") && !cursor.next_is("(") {
            return Ok(name);
        }
    }
}
