//! Parses the text of an expression into a small syntax tree.
//!
//! The `sqlparser` crate parses, and `convert` reduces its large tree to the few kinds of node in
//! `ast`, with `literals` for the constants. Syntax that parses is either converted or refused,
//! never ignored.

mod ast;
#[cfg(feature = "datafusion")]
mod compose;
mod convert;
pub(super) mod intervals;
pub(super) mod literals;
mod nested_types;

use std::fmt::Display;

use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

pub use self::ast::{Ast, CalendarInterval, IntervalUnit, SUBSCRIPT, Syntax};
#[cfg(feature = "datafusion")]
pub use self::convert::{is_plain_call, to_ast};
use super::dialect::SparkDialect;
use super::tokens::tokenize;
use crate::error::{Context, Error, Result, bail, err};

/// How deep an expression may nest. Chains of AND or OR, and IN lists, count as one level.
pub const MAX_DEPTH: usize = 256;

const BASE_STACK: usize = 1 << 20;
const STACK_PER_TOKEN: usize = 512;

/// Parses `text`, all of which must be one expression.
pub fn parse(text: &str) -> Result<Ast> {
    parse_on_large_stack(text).context(|| format!("cannot read the expression \"{text:.200}\""))
}

/// sqlparser builds, and drops, a long chain of operators as a tree that is as deep as the chain is
/// long.
fn parse_on_large_stack(text: &str) -> Result<Ast> {
    let tokens = expression_tokens(text)?;
    let stack = BASE_STACK + tokens.len().saturating_mul(STACK_PER_TOKEN);
    stacker::maybe_grow(stack, stack, || parse_tokens(tokens))
}

/// The tokens of a text with expressions, as sqlparser needs them.
pub fn expression_tokens(text: &str) -> Result<Vec<TokenWithSpan>> {
    nested_types::join_nested_types(text, tokenize(text)?)
}

fn parse_tokens(tokens: Vec<TokenWithSpan>) -> Result<Ast> {
    let mut parser = Parser::new(&SparkDialect)
        .with_recursion_limit(MAX_DEPTH)
        .with_tokens_with_locations(tokens);
    let parsed = parser.parse_expr().map_err(syntax_error)?;
    let next = parser.peek_token();
    if next.token != Token::EOF {
        bail!(
            InvalidInput,
            "unexpected `{}`{}",
            next.token,
            next.span.start
        );
    }
    convert::to_ast(&parsed, &mut |_| Ok(None))
}

/// Converts an error of sqlparser. Its message may quote a whole statement, so it is cut short.
pub fn syntax_error(error: ParserError) -> Error {
    let converted = match &error {
        ParserError::RecursionLimitExceeded => too_deep(),
        ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
            err!(InvalidInput, "{message:.300}")
        }
    };
    converted.with_source(error)
}

fn too_deep() -> Error {
    err!(
        InvalidInput,
        "an expression may nest at most {MAX_DEPTH} deep"
    )
}

fn unsupported(syntax: &impl Display) -> Error {
    err!(
        Unsupported,
        "`{:.100}` is not supported in an expression",
        syntax.to_string()
    )
}
