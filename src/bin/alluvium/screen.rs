//! The terminal's size, and text that is shortened or wrapped to its width.

use std::borrow::Cow;
use std::io::IsTerminal;

use terminal_size::{Height, Width, terminal_size_of};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// For a terminal that does not tell its size.
const DEFAULT_SCREEN: Screen = Screen {
    width: 80,
    height: 24,
};
const MIN_SCREEN: Screen = Screen {
    width: 20,
    height: 12,
};
/// What stands around a table's rows: its header and rule, and the prompts before and after it.
const FRAME_LINES: usize = 5;
/// The further lines that the notes below a table may take.
const NOTE_LINES: usize = 3;
pub const ELLIPSIS: char = '…';

/// How many rows go on a terminal.
#[derive(Clone, Copy, PartialEq)]
pub enum RowLimit {
    Screenful,
    /// All, as the user has said how many there are to be.
    Given,
}

impl RowLimit {
    pub fn of<T>(limit: Option<T>) -> Self {
        limit.map_or(Self::Screenful, |_| Self::Given)
    }
}

/// A terminal's size in characters.
#[derive(Clone, Copy)]
pub struct Screen {
    pub width: usize,
    pub height: usize,
}

impl Screen {
    /// `None` if standard output is no terminal.
    pub fn of_standard_output() -> Option<Self> {
        let stream = std::io::stdout();
        stream
            .is_terminal()
            .then(|| Self::of_size(terminal_size_of(&stream)))
    }

    /// `None` if standard error is no terminal.
    pub fn of_standard_error() -> Option<Self> {
        let stream = std::io::stderr();
        stream
            .is_terminal()
            .then(|| Self::of_size(terminal_size_of(&stream)))
    }

    fn of_size(size: Option<(Width, Height)>) -> Self {
        match size {
            Some((Width(width), Height(height))) => Self {
                width: MIN_SCREEN.width.max(width.into()),
                height: MIN_SCREEN.height.max(height.into()),
            },
            None => DEFAULT_SCREEN,
        }
    }

    /// How many rows a table may have, and still be shown whole.
    pub fn max_rows(self) -> usize {
        self.height - FRAME_LINES
    }

    /// How many of a table's `rows` are shown.
    pub fn rows_to_show(self, rows: usize) -> usize {
        if rows <= self.max_rows() {
            rows
        } else {
            self.max_rows() - NOTE_LINES
        }
    }

    /// A sentence of our own, in lines that fit.
    pub fn wrap(self, text: &str) -> String {
        wrap(text, self.width).join("\n")
    }

    /// A message whose later lines are indented. No word is broken, so that a path can be copied.
    pub fn wrap_hanging(self, text: &str) -> String {
        wrap_whole_words(text, self.width, "  ")
    }
}

/// Breaks `text` only between words, and starts each later line with `indent`.
pub fn wrap_whole_words(text: &str, width: usize, indent: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.width() + word.width() < width => line.extend([" ", word]),
            Some(_) => lines.push(format!("{indent}{word}")),
            None => lines.push(word.to_owned()),
        }
    }
    lines.join("\n")
}

/// `text`, or its start and an ellipsis if it is wider than `width`.
pub fn shorten(text: &str, width: usize) -> Cow<'_, str> {
    if text.width() <= width {
        return Cow::Borrowed(text);
    }
    let start = start_within(text, width.saturating_sub(1));
    Cow::Owned(format!("{start}{ELLIPSIS}"))
}

/// The lines of `text`, which break at spaces where they can. `width` holds any one character.
pub fn wrap(mut text: &str, width: usize) -> Vec<&str> {
    let mut lines = Vec::new();
    loop {
        let start = start_within(text, width);
        let rest = &text[start.len()..];
        if rest.is_empty() || start.is_empty() {
            lines.push(text);
            return lines;
        }
        let line = match start.rsplit_once(' ') {
            Some((words, _)) if !rest.starts_with(' ') && !words.is_empty() => words,
            _ => start,
        };
        lines.push(line);
        text = text[line.len()..].trim_start_matches(' ');
    }
}

fn start_within(text: &str, width: usize) -> &str {
    let mut used = 0;
    let mut start = text;
    for (offset, c) in text.char_indices() {
        used += c.width().unwrap_or(0);
        if used > width {
            start = &text[..offset];
            break;
        }
    }
    // A sequence, such as a symbol that is marked as an emoji, can be wider than its characters.
    while start.width() > width {
        start = &start[..start.floor_char_boundary(start.len() - 1)];
    }
    start
}
