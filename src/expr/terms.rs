//! The limit on an expression's terms, and a first count of them in its text.
//!
//! Tokens and trees take some fifty times the memory of their text, so a text that is plainly over
//! the limit is refused before any is built.

use crate::error::{Result, bail};

const MAX_TERMS: usize = 4_000_000;

/// Words that end one expression, and may start a list of separate ones.
const CLAUSES: [&str; 6] = ["SELECT", "VALUES", "SET", "WHERE", "HAVING", "ON"];
/// Words that stand between two terms, and are none themselves.
const CONNECTIVES: [&str; 5] = ["AND", "OR", "WHEN", "THEN", "ELSE"];

pub(super) fn check_count(terms: usize) -> Result<()> {
    if terms > MAX_TERMS {
        bail!(
            InvalidInput,
            "an expression may have at most {MAX_TERMS} terms"
        );
    }
    Ok(())
}

/// Fails if one expression of `text`, which may be a whole script, has too many names, constants
/// and operators. Where it is in doubt, it counts too few.
pub(super) fn check_text(text: &str) -> Result<()> {
    if text.len() <= MAX_TERMS {
        return Ok(());
    }
    let mut terms = 0;
    let mut brackets = 0usize;
    // A comma within no more brackets than this is between expressions, as those of VALUES are.
    let mut clause_brackets = 0;
    let mut follows_operand = false;
    for lexeme in Lexemes(text.as_bytes()) {
        match lexeme {
            // The words of `x IS NULL` count as one, and a sign counts with its number.
            Lexeme::Operand if !follows_operand => terms += 1,
            Lexeme::Operator if follows_operand => terms += 1,
            Lexeme::Open => brackets += 1,
            Lexeme::Close => {
                brackets = brackets.saturating_sub(1);
                clause_brackets = clause_brackets.min(brackets);
            }
            Lexeme::Comma if brackets == clause_brackets => terms = 0,
            Lexeme::Clause => {
                terms = 0;
                clause_brackets = brackets;
            }
            Lexeme::Space => continue,
            _ => {}
        }
        check_count(terms)?;
        follows_operand = matches!(lexeme, Lexeme::Operand | Lexeme::Close);
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Lexeme {
    Operand,
    Operator,
    Connective,
    Clause,
    Open,
    Close,
    Comma,
    /// White space, or a comment.
    Space,
}

/// The text that is left.
struct Lexemes<'a>(&'a [u8]);

impl Iterator for Lexemes<'_> {
    type Item = Lexeme;

    fn next(&mut self) -> Option<Lexeme> {
        let text = self.0;
        let (lexeme, length) = match text {
            [] => return None,
            [b',', ..] => (Lexeme::Comma, 1),
            [b';', ..] => (Lexeme::Clause, 1),
            [b'(' | b'[', ..] => (Lexeme::Open, 1),
            [b')' | b']', ..] => (Lexeme::Close, 1),
            [b'\'' | b'"' | b'`', ..] => (Lexeme::Operand, quoted_length(text)),
            [b'-', b'-', ..] => {
                let end = memchr::memchr(b'\n', text);
                (Lexeme::Space, end.unwrap_or(text.len()))
            }
            [b'/', b'*', ..] => (Lexeme::Space, comment_length(text)),
            [b'0'..=b'9', ..] => (Lexeme::Operand, word_length(text)),
            [first, ..] if is_in_word(*first) => {
                let length = word_length(text);
                (classify_word(&text[..length]), length)
            }
            [first, ..] if first.is_ascii_whitespace() => (Lexeme::Space, 1),
            _ => (Lexeme::Operator, 1),
        };
        self.0 = &text[length..];
        Some(lexeme)
    }
}

fn classify_word(word: &[u8]) -> Lexeme {
    let is = |keyword: &str| word.eq_ignore_ascii_case(keyword.as_bytes());
    if is("IN") {
        Lexeme::Operator
    } else if CONNECTIVES.into_iter().any(is) {
        Lexeme::Connective
    } else if CLAUSES.into_iter().any(is) {
        Lexeme::Clause
    } else {
        Lexeme::Operand
    }
}

fn is_in_word(byte: u8) -> bool {
    matches!(byte, b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'_' | b'.' | 0x80..)
}

/// The length of the dotted name or the number that `text` starts with.
fn word_length(text: &[u8]) -> usize {
    let mut length = 0;
    loop {
        match text[length..] {
            [b'e' | b'E', b'-' | b'+', ..] if text[0].is_ascii_digit() => length += 2,
            [byte, ..] if is_in_word(byte) => length += 1,
            _ => return length,
        }
    }
}

/// The length of the string or quoted name that `text` starts with.
fn quoted_length(text: &[u8]) -> usize {
    let quote = text[0];
    let mut length = 1;
    loop {
        match text[length..] {
            [] => return length,
            [b'\\', _, ..] if quote != b'`' => length += 2,
            [byte, ..] if byte == quote => return length + 1,
            _ => length += 1,
        }
    }
}

/// The length of the bracketed comment that `text` starts with. Such comments nest.
fn comment_length(text: &[u8]) -> usize {
    let mut open = 0;
    let mut length = 0;
    loop {
        match text[length..] {
            [] => return length,
            [b'/', b'*', ..] => {
                open += 1;
                length += 2;
            }
            [b'*', b'/', ..] if open == 1 => return length + 2,
            [b'*', b'/', ..] => {
                open -= 1;
                length += 2;
            }
            _ => length += 1,
        }
    }
}
