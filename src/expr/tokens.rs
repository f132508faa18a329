//! Spark SQL's tokens, and a cursor over them for the grammars that sqlparser lacks.

use std::ops::Range;
use std::str::{Chars, FromStr};

use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

use super::dialect::SparkDialect;
use super::escapes::unescape;
use super::terms;
use crate::error::{Error, ErrorKind, Result, bail, err};

/// The suffixes that give a number its type: byte, short, long, float, double and decimal.
const NUMBER_SUFFIXES: [&str; 6] = ["y", "s", "l", "f", "d", "bd"];

/// The tokens of `text` without white space. A number keeps its type suffix, as in `1.5D`, and
/// a string holds its value.
pub fn tokenize(text: &str) -> Result<Vec<TokenWithSpan>> {
    terms::check_text(text)?;
    let raw = Tokenizer::new(&SparkDialect, text)
        .with_unescape(false)
        .tokenize_with_location()
        .map_err(|error| Error::caused_by(ErrorKind::InvalidInput, error))?;
    let mut tokens: Vec<TokenWithSpan> = Vec::with_capacity(raw.len());
    for mut next in raw {
        if matches!(next.token, Token::Whitespace(_)) {
            continue;
        }
        if let Some(previous) = tokens.last_mut()
            && let Token::Number(digits, false) = &mut previous.token
            && previous.span.end == next.span.start
            && let Some(suffix) = as_number_suffix(&next.token)
        {
            digits.push_str(suffix);
            previous.span.end = next.span.end;
            continue;
        }
        match tokens.pop_if(|previous| is_raw_prefix(previous, &next)) {
            Some(prefix) => {
                check_raw_string(&next)?;
                next.span.start = prefix.span.start;
            }
            None => unescape_token(&mut next.token)?,
        }
        tokens.push(next);
    }
    Ok(tokens)
}

/// A string's quote and its text.
fn as_string(token: &Token) -> Option<(char, &str)> {
    match token {
        Token::SingleQuotedString(text) => Some(('\'', text)),
        Token::DoubleQuotedString(text) => Some(('"', text)),
        _ => None,
    }
}

/// Whether the two tokens are a raw string, such as `r'\d'`.
fn is_raw_prefix(prefix: &TokenWithSpan, string: &TokenWithSpan) -> bool {
    as_string(&string.token).is_some()
        && prefix.span.end == string.span.start
        && is_keyword_or_symbol(&prefix.token, "r")
}

/// A raw string ends at its first quote, but the tokenizer reads on if that looks escaped.
fn check_raw_string(string: &TokenWithSpan) -> Result<()> {
    if as_string(&string.token).is_some_and(|(quote, text)| text.contains(quote)) {
        bail!(
            InvalidInput,
            "a raw string cannot hold its own quote or end in a backslash{}",
            string.span.start
        );
    }
    Ok(())
}

fn unescape_token(token: &mut Token) -> Result<()> {
    match token {
        Token::SingleQuotedString(text) => *text = unescape(text, '\'')?,
        Token::DoubleQuotedString(text) => *text = unescape(text, '"')?,
        Token::Word(word) if word.quote_style.is_some() => {
            word.value = word.value.replace("``", "`");
        }
        _ => {}
    }
    Ok(())
}

fn as_number_suffix(token: &Token) -> Option<&str> {
    let Token::Word(word) = token else {
        return None;
    };
    let is_suffix = NUMBER_SUFFIXES
        .iter()
        .any(|suffix| word.value.eq_ignore_ascii_case(suffix));
    (is_suffix && word.quote_style.is_none()).then_some(word.value.as_str())
}

/// A position in the tokens of a text, for recursive descent parsing.
pub struct TokenCursor<'a> {
    text: &'a str,
    tokens: Vec<TokenWithSpan>,
    /// Each token's bytes in `text`.
    spans: Vec<Range<usize>>,
    /// The index of the next token. Set it back to backtrack.
    pub position: usize,
}

impl<'a> TokenCursor<'a> {
    pub fn new(text: &'a str) -> Result<Self> {
        let tokens = tokenize(text)?;
        Ok(Self {
            text,
            spans: byte_spans(text, &tokens),
            tokens,
            position: 0,
        })
    }

    /// The next token, which is `EOF` at the end.
    pub fn peek(&self) -> &Token {
        self.tokens
            .get(self.position)
            .map_or(&Token::EOF, |next| &next.token)
    }

    pub fn is_done(&self) -> bool {
        self.position >= self.tokens.len()
    }

    /// The error for a next token that is not of this description.
    pub fn expected(&self, description: &str) -> Error {
        match self.tokens.get(self.position) {
            Some(found) => err!(
                InvalidInput,
                "expected {description}, found `{}`{}",
                found.token,
                found.span.start
            ),
            None => err!(InvalidInput, "expected {description}, but the text ends"),
        }
    }

    /// Whether the next tokens are these space-separated keywords or symbols.
    pub fn next_is(&self, words: &str) -> bool {
        words.split(' ').enumerate().all(|(ahead, word)| {
            let next = self.tokens.get(self.position + ahead);
            next.is_some_and(|next| is_keyword_or_symbol(&next.token, word))
        })
    }

    /// Consumes these space-separated keywords or symbols if they all come next, and says whether
    /// they did.
    pub fn eat(&mut self, words: &str) -> bool {
        // `>>` closes two type brackets, so half of it is consumed.
        if words == ">"
            && let Some(next) = self.tokens.get_mut(self.position)
            && next.token == Token::ShiftRight
        {
            next.token = Token::Gt;
            return true;
        }
        let found = self.next_is(words);
        if found {
            self.position += words.split(' ').count();
        }
        found
    }

    /// Consumes these keywords or symbols, or fails.
    pub fn expect(&mut self, words: &str) -> Result<()> {
        if self.eat(words) {
            Ok(())
        } else {
            Err(self.expected(words))
        }
    }

    /// Fails if any token is left.
    pub fn finish(&self) -> Result<()> {
        if self.is_done() {
            Ok(())
        } else {
            Err(self.expected("the end"))
        }
    }

    /// Consumes the next token, or fails if `read` does not accept it.
    fn take<T>(&mut self, description: &str, read: impl FnOnce(&Token) -> Option<T>) -> Result<T> {
        let value = read(self.peek()).ok_or_else(|| self.expected(description))?;
        self.position += 1;
        Ok(value)
    }

    /// Consumes an identifier, with or without backticks.
    pub fn name(&mut self) -> Result<String> {
        self.take("a name", |token| match token {
            Token::Word(word) => Some(word.value.clone()),
            _ => None,
        })
    }

    /// Consumes a string literal.
    pub fn string(&mut self) -> Result<String> {
        self.take("a quoted string", |token| {
            as_string(token).map(|(_, text)| text.to_owned())
        })
    }

    /// Consumes a number, with any minus sign.
    pub fn number<T: FromStr>(&mut self) -> Result<T> {
        let sign = if self.eat("-") { "-" } else { "" };
        self.take("a number", |token| match token {
            Token::Number(digits, _) => format!("{sign}{digits}").parse().ok(),
            _ => None,
        })
    }

    /// Consumes one or more items with commas between them.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Consumes the source text up to the first of `stops` that is outside brackets and CASE, or to
    /// an unmatched `)`.
    pub fn text_until(&mut self, stops: &[&str]) -> Result<&'a str> {
        let start = self.position;
        let mut depth = 0usize;
        while !self.is_done() {
            // After a dot, even a keyword is the name of a field.
            let is_field =
                self.position > start && self.tokens[self.position - 1].token == Token::Period;
            if depth == 0
                && !is_field
                && (self.next_is(")") || stops.iter().any(|stop| self.next_is(stop)))
            {
                break;
            }
            match self.peek() {
                Token::LParen | Token::LBracket => depth += 1,
                Token::RParen | Token::RBracket => depth = depth.saturating_sub(1),
                _ if !is_field && self.next_is("CASE") => depth += 1,
                _ if !is_field && self.next_is("END") => depth = depth.saturating_sub(1),
                _ => {}
            }
            self.position += 1;
        }
        self.text_since(start)
            .ok_or_else(|| self.expected("an expression"))
    }

    /// Consumes the source text of all the tokens that are left.
    pub fn rest(&mut self) -> Result<&'a str> {
        let start = std::mem::replace(&mut self.position, self.tokens.len());
        self.text_since(start).ok_or_else(|| self.expected("more"))
    }

    /// The source text of the tokens read since `start`, if there are any.
    pub fn text_since(&self, start: usize) -> Option<&'a str> {
        if start >= self.position {
            return None;
        }
        let first = self.spans.get(start)?;
        let last = self.spans.get(self.position - 1)?;
        self.text.get(first.start..last.end)
    }

    /// The source text of one token, with the space that follows it.
    pub fn spaced_text(&self, index: usize) -> Option<&'a str> {
        let start = self.spans.get(index)?.start;
        let end = match self.spans.get(index + 1) {
            Some(next) => next.start,
            None => self.text.len(),
        };
        self.text.get(start..end)
    }
}

fn is_keyword_or_symbol(token: &Token, spelling: &str) -> bool {
    match token {
        Token::Word(word) => {
            word.quote_style.is_none() && word.value.eq_ignore_ascii_case(spelling)
        }
        symbol => !spelling.starts_with(char::is_alphabetic) && symbol.to_string() == spelling,
    }
}

/// Where each token lies in `text`, in bytes. The tokenizer counts lines and characters.
fn byte_spans(text: &str, tokens: &[TokenWithSpan]) -> Vec<Range<usize>> {
    let mut scanner = OffsetScanner {
        rest: text.chars(),
        location: Location::new(1, 1),
        offset: 0,
    };
    tokens
        .iter()
        .map(|token| scanner.advance_to(token.span.start)..scanner.advance_to(token.span.end))
        .collect()
}

/// Turns ascending locations in a text into byte offsets, in one pass.
struct OffsetScanner<'a> {
    rest: Chars<'a>,
    location: Location,
    offset: usize,
}

impl OffsetScanner<'_> {
    fn advance_to(&mut self, target: Location) -> usize {
        while self.location < target
            && let Some(c) = self.rest.next()
        {
            if c == '\n' {
                self.location = Location::new(self.location.line + 1, 1);
            } else {
                self.location.column += 1;
            }
            self.offset += c.len_utf8();
        }
        self.offset
    }
}
