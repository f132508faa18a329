//! The syntax of an interval of several terms, as in `INTERVAL 1 DAY 2 HOURS`, which sqlparser
//! lacks.

use sqlparser::ast::{Expr as SqlExpr, Interval, Value};
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use crate::protocol::properties::unit_micros;

/// Parses one if it comes next, as the interval that has all the terms in one string.
pub(super) fn parse_interval_terms(parser: &mut Parser<'_>) -> Option<SqlExpr> {
    if !parser.peek_keyword(Keyword::INTERVAL) {
        return None;
    }
    let (_, first_len) = peek_term(parser, 1)?;
    peek_term(parser, 1 + first_len)?;
    parser.advance_token();
    let mut terms = Vec::new();
    while let Some((term, len)) = peek_term(parser, 0) {
        terms.push(term);
        (0..len).for_each(|_| parser.advance_token());
    }
    Some(SqlExpr::Interval(Interval {
        value: Box::new(SqlExpr::value(Value::SingleQuotedString(terms.join(" ")))),
        leading_field: None,
        leading_precision: None,
        last_field: None,
        fractional_seconds_precision: None,
    }))
}

/// The count and unit that start `ahead` tokens on, and how many tokens they are.
fn peek_term(parser: &Parser<'_>, ahead: usize) -> Option<(String, usize)> {
    let token = |index: usize| &parser.peek_nth_token_ref(ahead + index).token;
    let sign_len = usize::from(matches!(token(0), Token::Plus | Token::Minus));
    let sign = if *token(0) == Token::Minus { "-" } else { "" };
    let (Token::Number(count, false) | Token::SingleQuotedString(count)) = token(sign_len) else {
        return None;
    };
    let unit = token(sign_len + 1).to_string().to_ascii_lowercase();
    let is_unit =
        matches!(unit.trim_end_matches('s'), "year" | "month") || unit_micros(&unit).is_some();
    is_unit.then(|| (format!("{sign}{count} {unit}"), sign_len + 2))
}
