//! Spark SQL as a dialect of the `sqlparser` crate.

use sqlparser::ast::{
    BinaryOperator, DataType as SqlType, Expr as SqlExpr, Ident, LambdaFunction,
    LambdaFunctionParameter, LambdaSyntax, ObjectName, OneOrManyWithParens, TimezoneInfo,
    TypedString, UnaryOperator,
};
use sqlparser::dialect::{Dialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

/// The operator for which sqlparser has no name.
pub const UNSIGNED_SHIFT: &str = ">>>";

type ParsedExpr = Result<SqlExpr, ParserError>;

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

    fn supports_bitwise_shift_operators(&self) -> bool {
        true
    }

    fn supports_values_as_table_factor(&self) -> bool {
        true
    }

    fn supports_order_by_all(&self) -> bool {
        true
    }

    fn supports_select_item_multi_column_alias(&self) -> bool {
        true
    }

    fn supports_cte_without_as(&self) -> bool {
        true
    }

    fn supports_nested_comments(&self) -> bool {
        true
    }

    fn supports_parens_around_table_factor(&self) -> bool {
        true
    }

    fn supports_select_expr_star(&self) -> bool {
        true
    }

    fn allow_extract_custom(&self) -> bool {
        true
    }

    fn allow_extract_single_quotes(&self) -> bool {
        true
    }

    fn get_next_precedence(&self, parser: &Parser<'_>) -> Option<Result<u8, ParserError>> {
        let precedence = match [peek(parser, 0), peek(parser, 1)] {
            [Token::StringConcat, _] => self.prec_value(Precedence::PlusMinus),
            [Token::ShiftLeft | Token::ShiftRight, _] => self.prec_value(Precedence::PlusMinus) - 1,
            [Token::ExclamationMark, Token::Gt | Token::Lt] => self.prec_value(Precedence::Eq),
            [Token::Colon, Token::Word(_) | Token::LBracket] => {
                self.prec_value(Precedence::DoubleColon)
            }
            _ => return None,
        };
        Some(Ok(precedence))
    }

    fn parse_prefix(&self, parser: &mut Parser<'_>) -> Option<ParsedExpr> {
        use Keyword::{CASE, CEIL, EXISTS, FLOOR, INTERVAL, NOT, OVERLAY, POSITION, STRUCT, TRIM};
        if let Some(terms) = super::interval_terms::parse_interval_terms(parser) {
            return Some(Ok(terms));
        }
        if at_lambda(parser) {
            return Some(parse_lambda(parser));
        }
        let is_comma = |token: &Token| *token == Token::Comma;
        let is_arrow = |token: &Token| *token == Token::Arrow;
        let first = peek(parser, 0);
        Some(match (keyword(first), peek(parser, 1)) {
            _ if *first == Token::Tilde => {
                parse_unary(parser, UnaryOperator::BitwiseNot, Precedence::MulDivModOp)
            }
            // sqlparser knows these names only in their special syntax.
            (CEIL | FLOOR | OVERLAY | TRIM, Token::LParen) if brackets_hold(parser, is_comma) => {
                parse_call(parser)
            }
            // It would read the first argument twice, so each level would double the time.
            (POSITION, Token::LParen) if brackets_hold(parser, is_comma) => parse_call(parser),
            (EXISTS, Token::LParen) if brackets_hold(parser, is_arrow) => parse_call(parser),
            (NOT, next) if keyword(next) == EXISTS && brackets_hold(parser, is_arrow) => {
                parse_unary(parser, UnaryOperator::Not, Precedence::UnaryNot)
            }
            (STRUCT, Token::LParen)
                if brackets_hold(parser, |token| keyword(token) == Keyword::AS) =>
            {
                parse_struct(parser)
            }
            (CASE | INTERVAL | NOT, _) => return None,
            // In `json:a`, sqlparser would see a type and a placeholder.
            (_, Token::Colon) if matches!(first, Token::Word(_)) => {
                parser.parse_identifier().map(SqlExpr::Identifier)
            }
            (_, Token::SingleQuotedString(_) | Token::DoubleQuotedString(_)) if matches!(first, Token::Word(word) if word.value.eq_ignore_ascii_case("timestamp_ltz")) => {
                parse_timestamp(parser)
            }
            _ => return None,
        })
    }

    fn parse_infix(
        &self,
        parser: &mut Parser<'_>,
        left: &SqlExpr,
        precedence: u8,
    ) -> Option<ParsedExpr> {
        use Keyword::{DISTINCT, FROM, IS, NOT};
        // sqlparser's own rules for these swallow every operator that follows.
        let build = if parser.parse_keywords(&[IS, DISTINCT, FROM]) {
            SqlExpr::IsDistinctFrom
        } else if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) {
            SqlExpr::IsNotDistinctFrom
        } else {
            let op = take_operator(parser)?;
            return Some(
                parser
                    .parse_subexpr(precedence)
                    .map(|right| SqlExpr::BinaryOp {
                        left: Box::new(left.clone()),
                        op,
                        right: Box::new(right),
                    }),
            );
        };
        let right = parser.parse_subexpr(precedence);
        Some(right.map(|right| build(Box::new(left.clone()), Box::new(right))))
    }
}

fn peek<'a>(parser: &'a Parser<'_>, ahead: usize) -> &'a Token {
    &parser.peek_nth_token_ref(ahead).token
}

pub(super) fn keyword(token: &Token) -> Keyword {
    match token {
        Token::Word(word) => word.keyword,
        _ => Keyword::NoKeyword,
    }
}

/// The tokens that are left.
fn upcoming<'a>(parser: &'a Parser<'_>) -> impl Iterator<Item = &'a Token> {
    (parser.index()..)
        .map(|index| &parser.token_at(index).token)
        .take_while(|token| **token != Token::EOF)
        .filter(|token| !matches!(token, Token::Whitespace(_)))
}

/// Whether the next pair of brackets holds such a token, outside any further brackets.
fn brackets_hold(parser: &Parser<'_>, is_wanted: impl Fn(&Token) -> bool) -> bool {
    let mut depth = 0;
    for token in upcoming(parser) {
        match token {
            Token::LParen => depth += 1,
            Token::RParen if depth <= 1 => return false,
            Token::RParen => depth -= 1,
            _ if depth == 1 && is_wanted(token) => return true,
            _ => {}
        }
    }
    false
}

/// Consumes a binary operator that sqlparser lacks.
fn take_operator(parser: &mut Parser<'_>) -> Option<BinaryOperator> {
    if parser.parse_keyword(Keyword::DIV) {
        return Some(BinaryOperator::MyIntegerDivide);
    }
    let operator = match [peek(parser, 0), peek(parser, 1)] {
        [Token::ShiftRight, Token::Gt] => BinaryOperator::Custom(UNSIGNED_SHIFT.into()),
        [Token::ExclamationMark, Token::Gt] => BinaryOperator::LtEq,
        [Token::ExclamationMark, Token::Lt] => BinaryOperator::GtEq,
        _ => return None,
    };
    parser.advance_token();
    parser.advance_token();
    Some(operator)
}

/// Whether `x ->` or `(x, y) ->` comes next. sqlparser's own lambdas would reserve the word
/// `lambda`.
fn at_lambda(parser: &Parser<'_>) -> bool {
    let mut tokens = upcoming(parser);
    let has_parameters = match tokens.next() {
        Some(Token::Word(_)) => true,
        Some(Token::LParen) => {
            let end = tokens.find(|token| !matches!(token, Token::Word(_) | Token::Comma));
            end == Some(&Token::RParen)
        }
        _ => false,
    };
    has_parameters && tokens.next() == Some(&Token::Arrow)
}

fn parse_lambda(parser: &mut Parser<'_>) -> ParsedExpr {
    let parameter = |name: Ident| LambdaFunctionParameter {
        name,
        data_type: None,
    };
    let params = if parser.consume_token(&Token::LParen) {
        let names = parser.parse_comma_separated(Parser::parse_identifier)?;
        parser.expect_token(&Token::RParen)?;
        OneOrManyWithParens::Many(names.into_iter().map(parameter).collect())
    } else {
        OneOrManyWithParens::One(parameter(parser.parse_identifier()?))
    };
    parser.expect_token(&Token::Arrow)?;
    Ok(SqlExpr::Lambda(LambdaFunction {
        params,
        body: Box::new(parser.parse_expr()?),
        syntax: LambdaSyntax::Arrow,
    }))
}

fn parse_unary(parser: &mut Parser<'_>, op: UnaryOperator, precedence: Precedence) -> ParsedExpr {
    parser.advance_token();
    let expr = Box::new(parser.parse_subexpr(SparkDialect.prec_value(precedence))?);
    Ok(SqlExpr::UnaryOp { op, expr })
}

fn parse_call(parser: &mut Parser<'_>) -> ParsedExpr {
    let name = parser.parse_identifier()?;
    parser.parse_function(ObjectName::from(vec![name]))
}

/// `struct(value [AS name], ...)`.
fn parse_struct(parser: &mut Parser<'_>) -> ParsedExpr {
    parser.advance_token();
    parser.expect_token(&Token::LParen)?;
    let values = parser.parse_comma_separated(|parser| {
        let value = parser.parse_expr()?;
        if !parser.parse_keyword(Keyword::AS) {
            return Ok(value);
        }
        Ok(SqlExpr::Named {
            expr: Box::new(value),
            name: parser.parse_identifier()?,
        })
    })?;
    parser.expect_token(&Token::RParen)?;
    Ok(SqlExpr::Struct {
        values,
        fields: Vec::new(),
    })
}

/// `TIMESTAMP_LTZ 'text'`.
fn parse_timestamp(parser: &mut Parser<'_>) -> ParsedExpr {
    parser.advance_token();
    Ok(SqlExpr::TypedString(TypedString {
        data_type: SqlType::Timestamp(None, TimezoneInfo::None),
        value: parser.parse_value()?,
        uses_odbc_syntax: false,
    }))
}
