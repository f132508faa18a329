//! Splits delimited text into records and cells, and keeps count of lines.
//!
//! The csv crate is not used because it cannot take a space before an opening quote, which
//! hand-typed files have, and does not say whether a cell was quoted.

use std::borrow::Cow;

use crate::import::text_reader::{LineError, count_lines};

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

    /// `content` is what stands between the quotes.
    fn quoted(content: &'a str) -> Self {
        let text = if content.contains('"') {
            Cow::Owned(content.replace("\"\"", "\""))
        } else {
            Cow::Borrowed(content)
        };
        Self {
            text,
            is_quoted: true,
        }
    }

    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }
}

/// Reads one record after another from a text.
pub struct CsvRecordReader<'a> {
    text: &'a str,
    position: usize,
    line: u64,
    delimiter: u8,
}

impl<'a> CsvRecordReader<'a> {
    pub fn new(text: &'a str, first_line: u64, delimiter: u8) -> Self {
        Self {
            text,
            position: 0,
            line: first_line,
            delimiter,
        }
    }

    /// The byte at which the next record starts.
    pub fn position(&self) -> usize {
        self.position
    }

    /// The line on which the next record starts.
    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn is_done(&self) -> bool {
        self.position >= self.text.len()
    }

    /// Appends the next record's cells, of which there is at least one.
    pub fn read_record(&mut self, cells: &mut Vec<CsvCell<'a>>) -> Result<(), LineError> {
        let bytes = self.text.as_bytes();
        loop {
            cells.push(self.read_cell()?);
            if bytes.get(self.position) != Some(&self.delimiter) {
                break;
            }
            self.position += 1;
        }
        self.position += match &bytes[self.position..] {
            [] => 0,
            [b'\r', b'\n', ..] => 2,
            _ => 1,
        };
        self.line += 1;
        Ok(())
    }

    /// Reads a cell, and stops at the delimiter or line end after it.
    fn read_cell(&mut self) -> Result<CsvCell<'a>, LineError> {
        let bytes = self.text.as_bytes();
        let start = self.position;
        let mut after_spaces = start;
        if self.delimiter != b' ' {
            after_spaces += bytes[start..]
                .iter()
                .take_while(|byte| **byte == b' ')
                .count();
        }
        if bytes.get(after_spaces) == Some(&b'"') {
            return self.read_quoted_cell(after_spaces);
        }
        self.position = self.end_of_cell(after_spaces);
        Ok(CsvCell::unquoted(&self.text[start..self.position]))
    }

    fn read_quoted_cell(&mut self, opening: usize) -> Result<CsvCell<'a>, LineError> {
        let start = self.position;
        let Some(closing) = find_closing_quote(self.text.as_bytes(), opening + 1) else {
            return Err(LineError::new(
                self.line,
                "a quote is opened and never closed",
            ));
        };
        let content = &self.text[opening + 1..closing];
        self.position = self.end_of_cell(closing + 1);
        let after_quote = &self.text[closing + 1..self.position];
        if !after_quote.trim().is_empty() {
            // Most programs that separate with tabs never quote, so a cell may just start with a
            // quotation.
            if self.delimiter == b'\t' && !content.contains(['\t', '\r', '\n']) {
                return Ok(CsvCell::unquoted(&self.text[start..self.position]));
            }
            let message = "there is text after a closing quote; \
                           a quote inside a quoted cell must be doubled";
            return Err(LineError::new(self.line, message));
        }
        // Few cells span lines, and this one search is cheaper than counting.
        if memchr::memchr2(b'\n', b'\r', content.as_bytes()).is_some() {
            self.line += count_lines(content);
        }
        Ok(CsvCell::quoted(content))
    }

    fn end_of_cell(&self, from: usize) -> usize {
        let rest = &self.text.as_bytes()[from..];
        let length = rest
            .iter()
            .position(|byte| *byte == self.delimiter || *byte == b'\n' || *byte == b'\r');
        from + length.unwrap_or(rest.len())
    }
}

/// The position of the quote that closes a cell whose content starts at `from`. A doubled quote is
/// content.
fn find_closing_quote(bytes: &[u8], mut from: usize) -> Option<usize> {
    loop {
        let quote = from + memchr::memchr(b'"', &bytes[from..])?;
        if bytes.get(quote + 1) != Some(&b'"') {
            return Some(quote);
        }
        from = quote + 2;
    }
}

/// The length of the whole records at the start of `text`: up to its last line end outside quotes.
pub fn whole_records_length(text: &str, delimiter: u8) -> usize {
    // A CR at the very end may be half of a CRLF.
    let bytes = text.strip_suffix('\r').unwrap_or(text).as_bytes();
    let mut position = 0;
    let mut length = 0;
    loop {
        let next_quote = memchr::memchr(b'"', &bytes[position..]).map(|offset| position + offset);
        let unquoted = &bytes[position..next_quote.unwrap_or(bytes.len())];
        if let Some(offset) = memchr::memrchr2(b'\n', b'\r', unquoted) {
            length = position + offset + 1;
        }
        let Some(quote) = next_quote else {
            return length;
        };
        position = quote + 1;
        if is_at_cell_start(&bytes[..quote], delimiter) {
            match find_closing_quote(bytes, position) {
                Some(closing) => position = closing + 1,
                None => return length,
            }
        }
    }
}

/// Whether what follows `before` starts a cell, but for spaces. A quote anywhere else is plain
/// text.
fn is_at_cell_start(before: &[u8], delimiter: u8) -> bool {
    let previous = before
        .iter()
        .rfind(|byte| **byte != b' ' || delimiter == b' ');
    previous.is_none_or(|byte| [delimiter, b'\n', b'\r'].contains(byte))
}
