//! Splits delimited text into records and cells, and keeps count of lines.
//!
//! The csv crate is not used because it cannot take a space before an opening quote, which
//! hand-typed files have, and does not say whether a cell was quoted.

use std::borrow::Cow;

use super::syntax::{CsvSyntax, Escaping};
use crate::error::Hint;
use crate::import::location::{LineError, count_lines};

#[derive(Debug, Clone, PartialEq)]
pub struct CsvCell<'a> {
    /// Without its quotes and escapes.
    pub text: Cow<'a, str>,
    pub is_quoted: bool,
}

impl<'a> CsvCell<'a> {
    pub fn unquoted(text: &'a str) -> Self {
        Self {
            text: Cow::Borrowed(text),
            is_quoted: false,
        }
    }

    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }
}

/// Why a record cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum QuoteError {
    Unclosed,
    TextAfterQuote,
    /// Text follows a closing quote that has a backslash before it.
    TextAfterEscapedQuote,
}

impl QuoteError {
    pub fn on_line(self, line: u64) -> LineError {
        let (message, hint) = match self {
            Self::Unclosed => ("a quote is opened and never closed", Hint::SetQuote),
            Self::TextAfterQuote => (
                "there is text after a closing quote; a quote inside a quoted cell must be \
                 doubled or escaped",
                Hint::SetQuote,
            ),
            Self::TextAfterEscapedQuote => (
                "there is text after a closing quote, which a backslash may be meant to escape",
                Hint::SetEscape,
            ),
        };
        LineError::new(line, message).with_hint(hint)
    }
}

/// Reads one record after another from a text.
pub struct CsvRecordReader<'a> {
    text: &'a str,
    position: usize,
    line: u64,
    syntax: CsvSyntax,
    has_line_end: bool,
}

impl<'a> CsvRecordReader<'a> {
    pub fn new(text: &'a str, first_line: u64, syntax: CsvSyntax) -> Self {
        Self {
            text,
            position: 0,
            line: first_line,
            syntax,
            has_line_end: false,
        }
    }

    /// The byte at which the next record starts.
    pub fn position(&self) -> usize {
        self.position
    }

    /// The line on which the next record starts, or that of the last error.
    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn is_done(&self) -> bool {
        self.position >= self.text.len()
    }

    /// Whether the last record ended with its line, and not just with the text.
    pub fn has_line_end(&self) -> bool {
        self.has_line_end
    }

    /// Appends the next record's cells, of which there is at least one.
    pub fn read_record(&mut self, cells: &mut Vec<CsvCell<'a>>) -> Result<(), QuoteError> {
        let bytes = self.text.as_bytes();
        loop {
            cells.push(self.read_cell()?);
            if bytes.get(self.position) != Some(&self.syntax.delimiter) {
                break;
            }
            self.position += 1;
        }
        self.has_line_end = !self.is_done();
        self.position += match &bytes[self.position..] {
            [] => 0,
            [b'\r', b'\n', ..] => 2,
            _ => 1,
        };
        self.line += 1;
        Ok(())
    }

    /// Reads a cell, and stops at the delimiter or line end after it.
    fn read_cell(&mut self) -> Result<CsvCell<'a>, QuoteError> {
        let bytes = self.text.as_bytes();
        let start = self.position;
        let mut after_spaces = start;
        if self.syntax.delimiter != b' ' {
            after_spaces += bytes[start..]
                .iter()
                .take_while(|byte| **byte == b' ')
                .count();
        }
        if let Some(quote) = self.syntax.quote
            && bytes.get(after_spaces) == Some(&quote)
        {
            return self.read_quoted_cell(after_spaces);
        }
        if let Escaping::Everywhere(_) = self.syntax.escaping {
            return Ok(self.read_escaped_cell());
        }
        self.position = self.end_of_cell(after_spaces);
        Ok(CsvCell::unquoted(&self.text[start..self.position]))
    }

    /// Reads an unquoted cell that may have escapes.
    fn read_escaped_cell(&mut self) -> CsvCell<'a> {
        let syntax = self.syntax;
        let escaped = |first, second| syntax.unquoted_escape(first, second);
        let start = self.position;
        loop {
            match self.text.as_bytes()[self.position..] {
                [first, second, ..] if escaped(first, second).is_some() => self.position += 2,
                [byte, ..] if !self.ends_cell(byte) => self.position += 1,
                _ => break,
            }
        }
        let content = &self.text[start..self.position];
        self.line += count_lines(content);
        CsvCell {
            text: unescape(content, escaped),
            is_quoted: false,
        }
    }

    fn read_quoted_cell(&mut self, opening: usize) -> Result<CsvCell<'a>, QuoteError> {
        let start = self.position;
        let syntax = self.syntax;
        let closing = find_closing_quote(self.text.as_bytes(), opening, syntax)
            .ok_or(QuoteError::Unclosed)?;
        let content = &self.text[opening + 1..closing];
        self.position = self.end_of_cell(closing + 1);
        let after_quote = &self.text[closing + 1..self.position];
        if !after_quote.trim().is_empty() {
            if content.ends_with('\\') && syntax.escape().is_none() {
                return Err(QuoteError::TextAfterEscapedQuote);
            }
            // Most programs that separate with tabs never quote, so a cell may just start with a
            // quotation.
            let may_be_quotation = syntax.delimiter == b'\t' && syntax.escape().is_none();
            if may_be_quotation && !content.contains(['\t', '\r', '\n']) {
                return Ok(CsvCell::unquoted(&self.text[start..self.position]));
            }
            return Err(QuoteError::TextAfterQuote);
        }
        // Few cells span lines, and this one search is cheaper than counting.
        if memchr::memchr2(b'\n', b'\r', content.as_bytes()).is_some() {
            self.line += count_lines(content);
        }
        let quote = self.text.as_bytes()[opening];
        let escape = syntax.escape().unwrap_or(quote);
        let text = match memchr::memchr2(quote, escape, content.as_bytes()) {
            Some(_) => unescape(content, |first, second| {
                syntax.escapes_in_quotes(first, second).then_some(second)
            }),
            None => Cow::Borrowed(content),
        };
        Ok(CsvCell {
            text,
            is_quoted: true,
        })
    }

    fn ends_cell(&self, byte: u8) -> bool {
        byte == self.syntax.delimiter || byte == b'\n' || byte == b'\r'
    }

    fn end_of_cell(&self, from: usize) -> usize {
        let rest = &self.text.as_bytes()[from..];
        let length = rest.iter().position(|byte| self.ends_cell(*byte));
        from + length.unwrap_or(rest.len())
    }
}

/// Replaces each two ASCII characters for which `escaped` gives one.
fn unescape(content: &str, escaped: impl Fn(u8, u8) -> Option<u8>) -> Cow<'_, str> {
    let bytes = content.as_bytes();
    let mut text = String::new();
    let mut copied = 0;
    let mut position = 0;
    while position + 1 < bytes.len() {
        if let Some(byte) = escaped(bytes[position], bytes[position + 1]) {
            text.push_str(&content[copied..position]);
            text.push(char::from(byte));
            copied = position + 2;
            position += 1;
        }
        position += 1;
    }
    if copied == 0 {
        return Cow::Borrowed(content);
    }
    text.push_str(&content[copied..]);
    Cow::Owned(text)
}

/// The position of the quote that closes the one at `opening`.
fn find_closing_quote(bytes: &[u8], opening: usize, syntax: CsvSyntax) -> Option<usize> {
    let quote = bytes[opening];
    let escape = syntax.escape().unwrap_or(quote);
    let mut position = opening + 1;
    loop {
        position += memchr::memchr2(quote, escape, &bytes[position..])?;
        match bytes[position..] {
            [first, second, ..] if syntax.escapes_in_quotes(first, second) => position += 2,
            [byte, ..] if byte == quote => return Some(position),
            _ => position += 1,
        }
    }
}

/// The length of the whole records at the start of `text`: up to its last line end outside quotes.
pub fn whole_records_length(text: &str, syntax: CsvSyntax) -> usize {
    // A CR at the very end may be half of a CRLF.
    let text = text.strip_suffix('\r').unwrap_or(text);
    if let Escaping::Everywhere(_) = syntax.escaping {
        return readable_records_length(text, syntax);
    }
    let bytes = text.as_bytes();
    let mut position = 0;
    let mut length = 0;
    loop {
        let next_quote = syntax
            .quote
            .and_then(|quote| memchr::memchr(quote, &bytes[position..]))
            .map(|offset| position + offset);
        let unquoted = &bytes[position..next_quote.unwrap_or(bytes.len())];
        if let Some(offset) = memchr::memrchr2(b'\n', b'\r', unquoted) {
            length = position + offset + 1;
        }
        let Some(quote) = next_quote else {
            return length;
        };
        position = quote + 1;
        if is_at_cell_start(&bytes[..quote], syntax.delimiter) {
            match find_closing_quote(bytes, quote, syntax) {
                Some(closing) => position = closing + 1,
                None => return length,
            }
        }
    }
}

/// Where any line end may be escaped, only reading every cell finds the records.
fn readable_records_length(text: &str, syntax: CsvSyntax) -> usize {
    let mut reader = CsvRecordReader::new(text, 1, syntax);
    let mut cells = Vec::new();
    let mut length = 0;
    while !reader.is_done() {
        cells.clear();
        match reader.read_record(&mut cells) {
            Ok(()) if reader.has_line_end() => length = reader.position(),
            Ok(()) | Err(QuoteError::Unclosed) => break,
            // The mistake goes with the records, to be reported.
            Err(_) => return text.len(),
        }
    }
    length
}

/// Whether what follows `before` starts a cell, but for spaces. A quote anywhere else is plain
/// text.
fn is_at_cell_start(before: &[u8], delimiter: u8) -> bool {
    let previous = before
        .iter()
        .rfind(|byte| **byte != b' ' || delimiter == b' ');
    previous.is_none_or(|byte| [delimiter, b'\n', b'\r'].contains(byte))
}
