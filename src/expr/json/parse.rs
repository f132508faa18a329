//! Parses JSON as leniently as Spark: strings may have single quotes, and whatever follows the
//! first value is ignored.

use std::borrow::Cow;

use super::Json;
use crate::expr::recurse;

/// Spark takes a text that nests deeper to be malformed.
const MAX_DEPTH: usize = 1000;

/// The spellings of the floats that are not finite.
pub(super) const NOT_FINITE: [&str; 6] =
    ["NaN", "Infinity", "+Infinity", "-Infinity", "+INF", "-INF"];

/// What else is allowed, in which Spark's functions differ.
#[derive(Clone, Copy, PartialEq)]
pub enum Leniency {
    /// Control characters in strings, without an escape.
    ControlCharacters,
    /// `NaN` and `Infinity`, without quotes.
    NotFiniteNumbers,
}

/// `None` if the text is malformed.
pub fn parse_json(text: &str, leniency: Leniency) -> Option<Json<'_>> {
    let mut parser = JsonParser {
        rest: text,
        leniency,
    };
    parser.value(0)
}

struct JsonParser<'a> {
    rest: &'a str,
    leniency: Leniency,
}

impl<'a> JsonParser<'a> {
    fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\n', '\r']);
        self.rest.chars().next()
    }

    fn take(&mut self, len: usize) -> Option<&'a str> {
        let (taken, rest) = self.rest.split_at_checked(len)?;
        self.rest = rest;
        Some(taken)
    }

    fn eat(&mut self, symbol: char) -> bool {
        self.peek() == Some(symbol) && self.take(1).is_some()
    }

    fn value(&mut self, depth: usize) -> Option<Json<'a>> {
        match self.peek()? {
            '[' | '{' if depth == MAX_DEPTH => None,
            '[' => self
                .list(']', |parser| parser.value(depth + 1))
                .map(Json::Array),
            '{' => self
                .list('}', |parser| parser.member(depth + 1))
                .map(Json::Object),
            '"' | '\'' => self.string().map(Json::Text),
            _ => self.word(),
        }
    }

    /// The items from an opening bracket to `close`.
    fn list<T>(&mut self, close: char, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        self.take(1)?;
        let mut items = Vec::new();
        recurse(|| {
            while !self.eat(close) {
                if !items.is_empty() && !self.eat(',') {
                    return None;
                }
                items.push(item(self)?);
            }
            Some(items)
        })
    }

    fn member(&mut self, depth: usize) -> Option<(Cow<'a, str>, Json<'a>)> {
        let key = self.string()?;
        if !self.eat(':') {
            return None;
        }
        Some((key, self.value(depth)?))
    }

    fn word(&mut self) -> Option<Json<'a>> {
        let is_end = |c: char| !c.is_ascii_alphanumeric() && !"+-.".contains(c);
        let word = self.take(self.rest.find(is_end).unwrap_or(self.rest.len()))?;
        let allows_not_finite = self.leniency == Leniency::NotFiniteNumbers;
        match word {
            "null" => Some(Json::Null),
            "true" => Some(Json::Boolean(true)),
            "false" => Some(Json::Boolean(false)),
            _ if allows_not_finite && NOT_FINITE.contains(&word) => Some(Json::Number(word)),
            _ => {
                serde_json::from_str::<serde::de::IgnoredAny>(word).ok()?;
                Some(Json::Number(word))
            }
        }
    }

    fn string(&mut self) -> Option<Cow<'a, str>> {
        let quote = self.peek()?;
        if !matches!(quote, '"' | '\'') {
            return None;
        }
        self.take(1)?;
        let mut text = Cow::Borrowed("");
        loop {
            let plain = self.take(self.rest.find([quote, '\\'])?)?;
            if self.leniency != Leniency::ControlCharacters && plain.bytes().any(|c| c < b' ') {
                return None;
            }
            text += plain;
            if self.take(1)? != "\\" {
                return Some(text);
            }
            text.to_mut().push(self.escape()?);
        }
    }

    /// The character that what follows a backslash stands for.
    fn escape(&mut self) -> Option<char> {
        Some(match self.take(1)?.chars().next()? {
            'b' => '\u{8}',
            'f' => '\u{c}',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'u' => self.unicode_escape()?,
            same @ ('"' | '\'' | '\\' | '/') => same,
            _ => return None,
        })
    }

    /// Half a surrogate pair becomes `?`, as in Java.
    fn unicode_escape(&mut self) -> Option<char> {
        let first = code_unit(self.take(4)?)?;
        if let Some(single) = char::from_u32(first.into()) {
            return Some(single);
        }
        if let Some(next) = self.rest.strip_prefix("\\u")
            && let Some(second) = next.get(..4).and_then(code_unit)
            && let Some(Ok(pair)) = char::decode_utf16([first, second]).next()
        {
            self.rest = &next[4..];
            return Some(pair);
        }
        Some('?')
    }
}

fn code_unit(hex: &str) -> Option<u16> {
    if hex.starts_with('+') {
        return None;
    }
    u16::from_str_radix(hex, 16).ok()
}
