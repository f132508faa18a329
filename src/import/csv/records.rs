//! Splits delimited text into cells, and keeps each one's line.
//!
//! The csv crate is not used because it cannot take a space before an opening quote, which typed files have, and
//! does not say whether a cell was quoted.

use std::borrow::Cow;

use crate::import::text_reader::count_lines;

#[derive(Debug, Clone, PartialEq)]
pub struct Cell<'a> {
    pub text: Cow<'a, str>,
    pub is_quoted: bool,
}

/// A fault in a text's syntax or in one of its values.
#[derive(Debug)]
pub struct Fault {
    pub line: u64,
    pub message: String,
}

pub struct Records<'a> {
    text: &'a str,
    pub at: usize,
    /// The line on which the next record starts.
    pub line: u64,
    delimiter: u8,
}

/// The position of the quote that closes a cell whose content starts at `from`.
fn closing_quote(bytes: &[u8], mut from: usize) -> Option<usize> {
    loop {
        let quote = from + memchr::memchr(b'"', &bytes[from..])?;
        if bytes.get(quote + 1) != Some(&b'"') {
            return Some(quote);
        }
        from = quote + 2;
    }
}

/// The length of the whole records at the start of `text`.
pub fn whole_records(text: &str, delimiter: u8) -> usize {
    let (bytes, mut at, mut end) = (text.as_bytes(), 0, 0);
    loop {
        let quote = memchr::memchr(b'"', &bytes[at..]).map(|offset| at + offset);
        // A CR at the very end may be half of a CRLF.
        let outside = &bytes[at..quote
            .unwrap_or(bytes.len() - usize::from(at < bytes.len() && text.ends_with('\r')))];
        end = memchr::memrchr2(b'\n', b'\r', outside).map_or(end, |offset| at + offset + 1);
        let Some(quote) = quote else { return end };
        let opens = bytes[..quote]
            .iter()
            .rfind(|byte| **byte != b' ' || delimiter == b' ')
            .is_none_or(|byte| [delimiter, b'\n', b'\r'].contains(byte));
        at = match (
            opens,
            opens.then(|| closing_quote(bytes, quote + 1)).flatten(),
        ) {
            (false, _) => quote + 1,
            (true, Some(closing)) => closing + 1,
            (true, None) => return end,
        };
    }
}

impl<'a> Records<'a> {
    pub fn new(text: &'a str, line: u64, delimiter: u8) -> Self {
        Self {
            text,
            at: 0,
            line,
            delimiter,
        }
    }

    /// Appends the next record's cells. Returns false at the end of the text.
    pub fn next(&mut self, cells: &mut Vec<Cell<'a>>) -> Result<bool, Fault> {
        let bytes = self.text.as_bytes();
        if self.at >= bytes.len() {
            return Ok(false);
        }
        loop {
            cells.push(self.cell()?);
            let separator = bytes.get(self.at).copied();
            self.at += 1;
            if separator != Some(self.delimiter) {
                self.at = bytes.len().min(
                    self.at
                        + usize::from(
                            separator == Some(b'\r') && bytes.get(self.at) == Some(&b'\n'),
                        ),
                );
                self.line += 1;
                return Ok(true);
            }
        }
    }

    fn end_of_cell(&self, from: usize) -> usize {
        let rest = &self.text.as_bytes()[from..];
        from + rest
            .iter()
            .position(|byte| *byte == self.delimiter || *byte == b'\n' || *byte == b'\r')
            .unwrap_or(rest.len())
    }

    fn cell(&mut self) -> Result<Cell<'a>, Fault> {
        let (bytes, start) = (self.text.as_bytes(), self.at);
        let first = start
            + bytes[start..]
                .iter()
                .take_while(|byte| **byte == b' ' && self.delimiter != b' ')
                .count();
        if bytes.get(first) != Some(&b'"') {
            self.at = self.end_of_cell(first);
            return Ok(Cell {
                text: Cow::Borrowed(&self.text[start..self.at]),
                is_quoted: false,
            });
        }
        let fault = |message: &str| Fault {
            line: self.line,
            message: message.into(),
        };
        let closing = closing_quote(bytes, first + 1)
            .ok_or_else(|| fault("a quote is opened and never closed"))?;
        let (inner, end) = (
            &self.text[first + 1..closing],
            self.end_of_cell(closing + 1),
        );
        if !self.text[closing + 1..end].trim().is_empty() {
            // Most programs that separate with tabs never quote, so a cell may just start with a quotation.
            if self.delimiter == b'\t' && !inner.contains(['\t', '\r', '\n']) {
                self.at = end;
                return Ok(Cell {
                    text: Cow::Borrowed(&self.text[start..end]),
                    is_quoted: false,
                });
            }
            return Err(fault(
                "there is text after a closing quote; a quote inside a quoted cell must be doubled",
            ));
        }
        (self.at, self.line) = (
            end,
            self.line
                + if memchr::memchr2(b'\n', b'\r', inner.as_bytes()).is_some() {
                    count_lines(inner)
                } else {
                    0
                },
        );
        Ok(Cell {
            text: if inner.contains('"') {
                Cow::Owned(inner.replace("\"\"", "\""))
            } else {
                Cow::Borrowed(inner)
            },
            is_quoted: true,
        })
    }
}

impl Cell<'_> {
    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }
}
