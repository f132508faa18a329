//! Parses a query.

use sqlparser::ast::{Query, Statement};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::error::{Context, Result, bail, err};
use crate::expr::parse::{expression_tokens, syntax_error, with_parser};
use crate::expr::tokens::TokenCursor;
use crate::import::FILE_METADATA;
use crate::protocol::schema::same_name;

/// The table function that stands for `(DESCRIBE ...)` and `(SHOW ...)`. It takes their text.
pub(super) const STATEMENT_FUNCTION: &str = "rows of statement";

/// The digits of `yyyyMMddHHmmssSSS`.
const TIMESTAMP_SUFFIX_DIGITS: usize = 17;

pub(super) struct ParsedQuery {
    pub query: Box<Query>,
    pub explain: Option<Explain>,
    /// Whether the text has the word `_metadata`, without which no table needs that column.
    pub names_file_metadata: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Explain {
    pub is_verbose: bool,
    pub runs_query: bool,
}

pub(super) fn parse_query(sql: &str) -> Result<ParsedQuery> {
    parse(sql).context(|| "cannot read the query")
}

fn parse(sql: &str) -> Result<ParsedQuery> {
    let mut cursor = TokenCursor::new(sql)?;
    let explain = parse_explain(&mut cursor);
    let text = respell_tables(&mut cursor)?;
    let tokens = expression_tokens(&text)?;
    let names_file_metadata = tokens.iter().any(is_file_metadata);
    Ok(ParsedQuery {
        query: with_parser(tokens, parse_whole_query)?,
        explain,
        names_file_metadata,
    })
}

fn parse_whole_query(parser: &mut Parser<'_>) -> Result<Box<Query>> {
    let Statement::Query(query) = parser.parse_statement().map_err(syntax_error)? else {
        bail!(InvalidInput, "expected a query");
    };
    let next = parser.peek_token();
    if next.token != Token::EOF {
        bail!(
            InvalidInput,
            "unexpected `{}`{}",
            next.token,
            next.span.start
        );
    }
    Ok(query)
}

fn is_file_metadata(token: &TokenWithSpan) -> bool {
    matches!(&token.token, Token::Word(word) if same_name(&word.value, FILE_METADATA))
}

fn parse_explain(cursor: &mut TokenCursor<'_>) -> Option<Explain> {
    if !cursor.eat("EXPLAIN") {
        return None;
    }
    let runs_query = cursor.eat("ANALYZE");
    let is_verbose = ["VERBOSE", "EXTENDED", "FORMATTED", "COST"]
        .iter()
        .any(|mode| cursor.eat(mode));
    Some(Explain {
        is_verbose,
        runs_query,
    })
}

/// The rest of the text, with the table references that sqlparser lacks in forms that it has.
fn respell_tables(cursor: &mut TokenCursor<'_>) -> Result<String> {
    let mut text = String::new();
    while !cursor.is_done() {
        if ["( DESCRIBE", "( DESC HISTORY", "( DESC DETAIL", "( SHOW"]
            .iter()
            .any(|start| cursor.next_is(start))
        {
            cursor.expect("(")?;
            let statement = crate::expr::builder::string_literal(cursor.text_until(&[])?);
            cursor.expect(")")?;
            text += &format!(" `{STATEMENT_FUNCTION}`({statement}) ");
        } else if cursor.eat("@") {
            text += &time_travel_suffix(cursor)?;
        } else {
            text += cursor.spaced_text(cursor.position).unwrap_or_default();
            cursor.position += 1;
        }
    }
    Ok(text)
}

/// What follows the `@` of `t@v3` or `t@20240301120000000`, as a clause.
fn time_travel_suffix(cursor: &mut TokenCursor<'_>) -> Result<String> {
    let suffix = cursor.peek().to_string();
    cursor.position += 1;
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit());
    if let Some(version) = suffix.strip_prefix(['v', 'V'])
        && is_number(version)
    {
        return Ok(format!(" VERSION AS OF {version} "));
    }
    if is_number(&suffix) && suffix.len() == TIMESTAMP_SUFFIX_DIGITS {
        let (seconds, millis) = suffix.split_at(TIMESTAMP_SUFFIX_DIGITS - 3);
        return Ok(format!(
            " TIMESTAMP AS OF (to_timestamp('{seconds}.{millis}', 'yyyyMMddHHmmss.SSS')) "
        ));
    }
    Err(err!(
        InvalidInput,
        "`@{suffix}` is neither a version, as in t@v3, nor a time, as in t@20240301120000000"
    ))
}
