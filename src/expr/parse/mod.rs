//! Parses the text of an expression into a small syntax tree.
//!
//! The `sqlparser` crate parses, and `convert` reduces its large tree to the few kinds of node in
//! `ast`, with `literals` for the constants. Syntax that parses is either converted or refused,
//! never ignored. `nesting` first refuses what is too deep for the parser.

mod ast;
mod bound_size;
#[cfg(feature = "datafusion")]
mod compose;
mod convert;
pub(super) mod intervals;
mod json_paths;
pub(super) mod literals;
mod nested_types;
mod nesting;

use std::fmt::Display;

use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

pub use self::ast::{Ast, CalendarInterval, IntervalUnit, SUBSCRIPT, Syntax};
pub use self::convert::FUNCTIONS_WITH_UNIT;
#[cfg(feature = "datafusion")]
pub use self::convert::{is_plain_call, to_ast};
#[cfg(feature = "datafusion")]
pub use self::nesting::chained_tokens;
use super::dialect::SparkDialect;
use super::tokens::tokenize;
use crate::error::{Context, Error, Result, bail, err};

/// How deep an expression may nest. Chains of AND or OR, and IN lists, count as one level.
pub const MAX_DEPTH: usize = 256;

/// Parses `text`, all of which must be one expression.
pub fn parse(text: &str) -> Result<Ast> {
    expression_tokens(text)
        .and_then(|tokens| with_parser(tokens, parse_expression))
        .context(|| format!("cannot read the expression \"{text:.200}\""))
}

/// The tokens of a text with expressions, as sqlparser needs them.
pub fn expression_tokens(text: &str) -> Result<Vec<TokenWithSpan>> {
    nested_types::join_nested_types(text, tokenize(text)?)
}

/// Runs `read` on a parser of `tokens`, with enough stack for them. Fails if they nest too deep.
pub fn with_parser<T>(
    tokens: Vec<TokenWithSpan>,
    read: impl FnOnce(&mut Parser<'_>) -> Result<T>,
) -> Result<T> {
    let stack = nesting::stack_to_parse(&tokens)?;
    let mut parser = Parser::new(&SparkDialect)
        .with_recursion_limit(nesting::PARSER_DEPTH)
        .with_tokens_with_locations(tokens);
    stacker::maybe_grow(stack, stack, || read(&mut parser))
}

fn parse_expression(parser: &mut Parser<'_>) -> Result<Ast> {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::expr::bound::BoundExpr;

    fn call(name: &str, args: Vec<Ast>) -> Ast {
        Ast::new(Syntax::Call(name.into()), args)
    }

    fn lambda(parameters: &[&str], body: &str) -> Ast {
        let parameters = parameters.iter().map(|name| name.to_string()).collect();
        Ast::new(Syntax::Lambda(parameters), vec![parse(body).unwrap()])
    }

    #[test]
    fn special_syntax_stands_for_a_call() {
        for (special, plain) in [
            ("EXTRACT(YEAR FROM t)", "date_part('year', t)"),
            ("extract(dow_iso FROM t)", "date_part('dow_iso', t)"),
            ("datediff(DAY, a, b)", "datediff('DAY', a, b)"),
            ("localtimestamp", "localtimestamp()"),
            ("(a, 1)", "named_struct('a', a, 'col2', 1)"),
            ("-j:a.b::int + 1", "negative(CAST((j:a.b) AS int)) + 1"),
            ("NOT exists(a, x -> x)", "NOT (exists(a, x -> x))"),
        ] {
            assert_eq!(parse(special).unwrap(), parse(plain).unwrap(), "{special}");
        }
    }

    #[test]
    fn a_colon_starts_a_json_path() {
        for (text, path) in [
            ("json:a.b[0]['k']", "$.a.b[0].k"),
            ("json:['a.b'].`c d`", "$['a.b']['c d']"),
            ("json:[1]", "$[1]"),
        ] {
            let args = vec![
                parse("json").unwrap(),
                Ast::literal(BoundExpr::string(path)),
            ];
            assert_eq!(parse(text).unwrap(), call(":", args), "{text}");
        }
    }

    #[test]
    fn lambdas_are_arguments() {
        let array = parse("a").unwrap();
        assert_eq!(
            parse("exists(a, x -> x > 1 OR b)").unwrap(),
            call("exists", vec![array.clone(), lambda(&["x"], "x > 1 OR b")])
        );
        assert_eq!(
            parse("filter(a, (x, i) -> (x, i) = s)").unwrap(),
            call("filter", vec![array, lambda(&["x", "i"], "(x, i) = s")])
        );
        let subquery = parse("EXISTS (SELECT exists(a, x -> x), 2)").unwrap_err();
        assert!(
            subquery.to_string().contains("`EXISTS (SELECT"),
            "{subquery}"
        );
    }
}
