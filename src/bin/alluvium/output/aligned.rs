//! Columns that line up on a terminal.

use std::borrow::Cow;

use unicode_width::UnicodeWidthStr;

/// Widths come from this many rows, so that a long result starts to show at once.
const MEASURED_ROWS: usize = 1000;
/// One long value does not widen its whole column past this.
const WIDEST: usize = 100;

/// Spells out control characters and those that reorder text, so that data cannot drive the terminal.
pub fn escape(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{2028}' | '\u{2029}')
    };
    if !text.contains(is_unsafe) {
        return Cow::Borrowed(text);
    }
    Cow::Owned(
        text.chars()
            .map(|c| {
                if is_unsafe(c) {
                    c.escape_default().to_string()
                } else {
                    c.to_string()
                }
            })
            .collect(),
    )
}

pub struct Aligned {
    /// Starts with the header, until that is printed.
    waiting: Vec<Vec<String>>,
    is_right: Vec<bool>,
    widths: Vec<usize>,
}

impl Aligned {
    pub fn new(header: Vec<String>, is_right: Vec<bool>) -> Self {
        Self {
            waiting: vec![header],
            is_right,
            widths: Vec::new(),
        }
    }

    /// Adds a row, and appends to `out` whatever is ready.
    pub fn push(&mut self, row: Vec<String>, out: &mut String) {
        self.waiting.push(row);
        if !self.widths.is_empty() || self.waiting.len() > MEASURED_ROWS {
            out.push_str(&self.flush());
        }
    }

    pub fn flush(&mut self) -> String {
        let mut rows = std::mem::take(&mut self.waiting);
        if self.widths.is_empty() && !rows.is_empty() {
            let width = |at: usize| {
                rows.iter()
                    .map(|row| escape(&row[at]).width())
                    .max()
                    .unwrap_or(0)
                    .min(WIDEST)
            };
            self.widths = (0..self.is_right.len()).map(width).collect();
            rows.insert(
                1,
                self.widths.iter().map(|width| "-".repeat(*width)).collect(),
            );
        }
        let line = |row: &Vec<String>| {
            let cells = row.iter().enumerate().map(|(at, text)| {
                let (text, is_last) = (escape(text), at + 1 == row.len());
                let padding = " ".repeat(self.widths[at].saturating_sub(text.width()));
                if self.is_right[at] {
                    padding + &text
                } else {
                    text.into_owned() + if is_last { "" } else { &padding }
                }
            });
            cells.collect::<Vec<_>>().join("  ") + "\n"
        };
        rows.iter().map(line).collect()
    }
}

/// A whole table. A header that starts with `>` is aligned right.
pub fn render(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let names = header
        .iter()
        .map(|name| name.trim_start_matches('>').to_owned())
        .collect();
    let mut table = Aligned::new(
        names,
        header.iter().map(|name| name.starts_with('>')).collect(),
    );
    table.waiting.extend(rows);
    table.flush().trim_end().to_owned()
}
