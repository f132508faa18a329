//! Where in a text file something is, as messages say it.

use std::fmt;

use crate::error::{Error, ErrorKind, Hint, on_one_line};

/// The characters of a value that a message quotes.
const EXCERPT_CHARS: usize = 60;

/// What the numbers in a file's messages count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Numbering {
    Lines,
    /// The rows of a worksheet, whose cells may have several lines.
    SheetRows,
}

impl Numbering {
    /// How many lines or rows end in `text`.
    pub fn count(self, text: &str) -> u64 {
        match self {
            Self::Lines => count_lines(text),
            // A sheet's text has quotes only around cells, and doubled inside them.
            Self::SheetRows => text.split('"').step_by(2).map(count_lines).sum(),
        }
    }
}

/// A text file in messages.
#[derive(Debug, Clone)]
pub struct TextName {
    pub name: String,
    pub numbering: Numbering,
}

impl TextName {
    /// The name of one of its lines.
    pub fn at(&self, line: u64) -> String {
        match self.numbering {
            Numbering::Lines => format!("{self}, line {line}"),
            Numbering::SheetRows => format!("{self}, row {line}"),
        }
    }
}

impl fmt::Display for TextName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// A mistake in a file's syntax, before the file's name is added.
#[derive(Debug)]
pub struct LineError {
    line: u64,
    message: String,
    hint: Option<Hint>,
}

impl LineError {
    pub fn new(line: u64, message: impl Into<String>) -> Self {
        Self {
            line,
            message: message.into(),
            hint: None,
        }
    }

    pub fn with_hint(mut self, hint: Hint) -> Self {
        self.hint = Some(hint);
        self
    }

    pub fn into_error(self, file: &TextName) -> Error {
        let error = Error::new(ErrorKind::InvalidInput, self.message).context(file.at(self.line));
        match self.hint {
            Some(hint) => error.with_hint(hint),
            None => error,
        }
    }
}

/// The line ends in `text`. CR, LF and CRLF each end one line.
pub fn count_lines(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let line_feeds = memchr::memchr_iter(b'\n', bytes).count();
    let lone_returns = memchr::memchr_iter(b'\r', bytes)
        .filter(|position| bytes.get(position + 1) != Some(&b'\n'))
        .count();
    (line_feeds + lone_returns) as u64
}

/// The start of a value, on one line.
pub fn excerpt(value: &str) -> String {
    let start = format!("{value:.EXCERPT_CHARS$}");
    let ellipsis = if start.len() < value.len() { "..." } else { "" };
    format!("{}{ellipsis}", on_one_line(&start))
}
