//! Spark SQL as a dialect of the `sqlparser` crate.

use sqlparser::ast::{BinaryOperator, Expr as SqlExpr};
use sqlparser::dialect::Dialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};

/// Backticks quote names, both other quotes make strings, and backslashes escape.
#[derive(Debug)]
pub struct SparkDialect;

impl Dialect for SparkDialect {
    fn is_delimited_identifier_start(&self, c: char) -> bool {
        c == '`'
    }

    fn is_identifier_start(&self, c: char) -> bool {
        c.is_alphabetic() || c == '_'
    }

    fn is_identifier_part(&self, c: char) -> bool {
        c.is_alphanumeric() || c == '_'
    }

    fn supports_string_literal_backslash_escape(&self) -> bool {
        true
    }

    fn supports_string_literal_concatenation(&self) -> bool {
        true
    }

    fn supports_table_versioning(&self) -> bool {
        true
    }

    fn supports_filter_during_aggregation(&self) -> bool {
        true
    }

    fn supports_group_by_expr(&self) -> bool {
        true
    }

    fn supports_group_by_with_modifier(&self) -> bool {
        true
    }

    fn supports_select_wildcard_except(&self) -> bool {
        true
    }

    fn supports_window_function_null_treatment_arg(&self) -> bool {
        true
    }

    fn supports_bang_not_operator(&self) -> bool {
        true
    }

    fn parse_prefix(&self, parser: &mut Parser<'_>) -> Option<Result<SqlExpr, ParserError>> {
        super::interval_terms::parse_interval_terms(parser).map(Ok)
    }

    fn parse_infix(
        &self,
        parser: &mut Parser<'_>,
        left: &SqlExpr,
        precedence: u8,
    ) -> Option<Result<SqlExpr, ParserError>> {
        use Keyword::{DISTINCT, DIV, FROM, IS, NOT};
        // sqlparser's own rules for these swallow every operator that follows.
        let build = if parser.parse_keywords(&[IS, DISTINCT, FROM]) {
            SqlExpr::IsDistinctFrom
        } else if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) {
            SqlExpr::IsNotDistinctFrom
        } else if parser.parse_keyword(DIV) {
            integer_division
        } else {
            return None;
        };
        let right = parser.parse_subexpr(precedence);
        Some(right.map(|right| build(Box::new(left.clone()), Box::new(right))))
    }
}

fn integer_division(left: Box<SqlExpr>, right: Box<SqlExpr>) -> SqlExpr {
    SqlExpr::BinaryOp {
        left,
        op: BinaryOperator::MyIntegerDivide,
        right,
    }
}
