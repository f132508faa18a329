//! Spark SQL's tokens, and a cursor over them for the grammars that sqlparser lacks.

use std::ops::Range;

use sqlparser::ast::Expr as SqlExpr;
use sqlparser::dialect::Dialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

use crate::error::{Error, Result, err};

/// Backticks quote names, both other quotes make strings, and backslashes escape.
#[derive(Debug)]
pub struct Spark;

impl Dialect for Spark {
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

    fn ignores_wildcard_escapes(&self) -> bool {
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

    fn parse_infix(
        &self,
        parser: &mut Parser<'_>,
        left: &SqlExpr,
        precedence: u8,
    ) -> Option<Result<SqlExpr, ParserError>> {
        // sqlparser's own rules for these swallow every operator that follows.
        let build = if parser.parse_keywords(&[Keyword::IS, Keyword::DISTINCT, Keyword::FROM]) {
            SqlExpr::IsDistinctFrom
        } else if parser.parse_keywords(&[
            Keyword::IS,
            Keyword::NOT,
            Keyword::DISTINCT,
            Keyword::FROM,
        ]) {
            SqlExpr::IsNotDistinctFrom
        } else if parser.parse_keyword(Keyword::DIV) {
            |left, right| SqlExpr::BinaryOp {
                left,
                op: sqlparser::ast::BinaryOperator::MyIntegerDivide,
                right,
            }
        } else {
            return None;
        };
        Some(
            parser
                .parse_subexpr(precedence)
                .map(|right| build(Box::new(left.clone()), Box::new(right))),
        )
    }
}

/// The tokens of `text` without white space. A number keeps its type suffix, as in `1.5D`.
pub fn tokenize(text: &str) -> Result<Vec<TokenWithSpan>> {
    let raw = Tokenizer::new(&Spark, text)
        .tokenize_with_location()
        .map_err(|error| err!(InvalidInput, "{error}"))?;
    let mut tokens: Vec<TokenWithSpan> = Vec::with_capacity(raw.len());
    for next in raw {
        match (tokens.last_mut(), &next.token) {
            (_, Token::Whitespace(_)) => {}
            (
                Some(TokenWithSpan {
                    token: Token::Number(digits, false),
                    span,
                }),
                Token::Word(suffix),
            ) if span.end == next.span.start
                && suffix.quote_style.is_none()
                && ["y", "s", "l", "f", "d", "bd"]
                    .contains(&suffix.value.to_ascii_lowercase().as_str()) =>
            {
                digits.push_str(&suffix.value);
                span.end = next.span.end;
            }
            _ => tokens.push(next),
        }
    }
    Ok(tokens)
}

pub struct Cursor<'a> {
    text: &'a str,
    tokens: Vec<TokenWithSpan>,
    spans: Vec<Range<usize>>,
    /// The index of the next token. Set it back to try another reading.
    pub at: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Result<Self> {
        let tokens = tokenize(text)?;
        Ok(Self {
            text,
            spans: byte_spans(text, &tokens),
            tokens,
            at: 0,
        })
    }

    pub fn peek(&self) -> &Token {
        self.tokens.get(self.at).map_or(&Token::EOF, |it| &it.token)
    }

    pub fn is_done(&self) -> bool {
        self.at >= self.tokens.len()
    }

    pub fn expected(&self, what: &str) -> Error {
        match self.tokens.get(self.at) {
            Some(found) => err!(
                InvalidInput,
                "expected {what}, found `{}`{}",
                found.token,
                found.span.start
            ),
            None => err!(InvalidInput, "expected {what}, but the text ends"),
        }
    }

    /// Whether the next tokens are these space-separated keywords or symbols.
    pub fn sees(&self, words: &str) -> bool {
        words.split(' ').enumerate().all(|(ahead, word)| {
            match self.tokens.get(self.at + ahead).map(|it| &it.token) {
                Some(Token::Word(found)) => {
                    found.quote_style.is_none() && found.value.eq_ignore_ascii_case(word)
                }
                Some(symbol) => {
                    !word.starts_with(char::is_alphabetic) && symbol.to_string() == word
                }
                None => false,
            }
        })
    }

    pub fn eat(&mut self, words: &str) -> bool {
        // `>>` closes two type brackets.
        if let Some(next) = self
            .tokens
            .get_mut(self.at)
            .filter(|it| words == ">" && it.token == Token::ShiftRight)
        {
            next.token = Token::Gt;
            return true;
        }
        let found = self.sees(words);
        self.at += if found { words.split(' ').count() } else { 0 };
        found
    }

    pub fn expect(&mut self, words: &str) -> Result<()> {
        if self.eat(words) {
            Ok(())
        } else {
            Err(self.expected(words))
        }
    }

    pub fn finish(&self) -> Result<()> {
        if self.is_done() {
            Ok(())
        } else {
            Err(self.expected("the end"))
        }
    }

    fn take<T>(&mut self, what: &str, read: impl FnOnce(&Token) -> Option<T>) -> Result<T> {
        let value = read(self.peek()).ok_or_else(|| self.expected(what))?;
        self.at += 1;
        Ok(value)
    }

    pub fn name(&mut self) -> Result<String> {
        self.take("a name", |token| {
            if let Token::Word(word) = token {
                Some(word.value.clone())
            } else {
                None
            }
        })
    }

    pub fn string(&mut self) -> Result<String> {
        self.take("a quoted string", |token| match token {
            Token::SingleQuotedString(text) | Token::DoubleQuotedString(text) => Some(text.clone()),
            _ => None,
        })
    }

    pub fn number<T: std::str::FromStr>(&mut self) -> Result<T> {
        let sign = if self.eat("-") { "-" } else { "" };
        self.take("a number", |token| match token {
            Token::Number(digits, _) => format!("{sign}{digits}").parse().ok(),
            _ => None,
        })
    }

    /// Items with commas between them.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// The source text up to the first of `stops` that is outside brackets and CASE, or to an unmatched `)`.
    pub fn text_until(&mut self, stops: &[&str]) -> Result<&'a str> {
        let (start, mut depth) = (self.at, 0usize);
        while !self.is_done() {
            let is_field = self.at > start && self.tokens[self.at - 1].token == Token::Period;
            if depth == 0
                && !is_field
                && (self.sees(")") || stops.iter().any(|stop| self.sees(stop)))
            {
                break;
            }
            match self.peek() {
                Token::LParen | Token::LBracket => depth += 1,
                Token::RParen | Token::RBracket => depth = depth.saturating_sub(1),
                _ if !is_field && self.sees("CASE") => depth += 1,
                _ if !is_field && self.sees("END") => depth = depth.saturating_sub(1),
                _ => {}
            }
            self.at += 1;
        }
        self.text_since(start)
            .ok_or_else(|| self.expected("an expression"))
    }

    /// The source text of all the tokens that are left.
    pub fn rest(&mut self) -> Result<&'a str> {
        let start = std::mem::replace(&mut self.at, self.tokens.len());
        self.text_since(start).ok_or_else(|| self.expected("more"))
    }

    /// The source text of the tokens read since `start`, if there are any.
    pub fn text_since(&self, start: usize) -> Option<&'a str> {
        let (from, to) = (
            self.spans.get(start).filter(|_| start < self.at)?,
            self.spans.get(self.at - 1)?,
        );
        self.text.get(from.start..to.end)
    }

    /// The source text of one token, with the space that follows it.
    pub fn spaced_text(&self, token: usize) -> Option<&'a str> {
        self.text.get(
            self.spans.get(token)?.start
                ..self
                    .spans
                    .get(token + 1)
                    .map_or(self.text.len(), |next| next.start),
        )
    }
}

/// Where each token lies in `text`, in bytes. The tokenizer counts lines and characters.
fn byte_spans(text: &str, tokens: &[TokenWithSpan]) -> Vec<Range<usize>> {
    let (mut chars, mut here, mut offset) = (text.chars(), Location::new(1, 1), 0);
    let mut advance_to = |wanted: Location| {
        while here < wanted
            && let Some(c) = chars.next()
        {
            here = if c == '\n' {
                Location::new(here.line + 1, 1)
            } else {
                Location::new(here.line, here.column + 1)
            };
            offset += c.len_utf8();
        }
        offset
    };
    tokens
        .iter()
        .map(|token| advance_to(token.span.start)..advance_to(token.span.end))
        .collect()
}
