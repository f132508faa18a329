//! Columns that line up, however wide that makes them.

use unicode_width::UnicodeWidthStr;

use crate::escape::escape;

/// Widths come from this many rows, so that a long result starts to show at once.
pub(super) const MEASURED_ROWS: usize = 1000;
/// One long value does not widen its whole column past this.
const MAX_COLUMN_WIDTH: usize = 100;
pub(super) const COLUMN_GAP: &str = "  ";

#[derive(Clone, Copy)]
pub enum Alignment {
    Left,
    Right,
}

/// A table that holds its first rows back until it has measured them.
pub struct AlignedTable {
    /// Starts with the header, until that is printed.
    pending_rows: Vec<Vec<String>>,
    alignments: Vec<Alignment>,
    /// Empty until the first rows are measured.
    widths: Vec<usize>,
}

impl AlignedTable {
    pub fn new(header: &[(&str, Alignment)]) -> Self {
        let names = header.iter().map(|(name, _)| name.to_string()).collect();
        Self {
            pending_rows: vec![names],
            alignments: header.iter().map(|(_, alignment)| *alignment).collect(),
            widths: Vec::new(),
        }
    }

    /// Adds a row, and appends to `out` whatever lines are ready.
    pub fn push(&mut self, row: Vec<String>, out: &mut String) {
        self.pending_rows.push(row);
        if !self.widths.is_empty() || self.pending_rows.len() > MEASURED_ROWS {
            out.push_str(&self.take_lines());
        }
    }

    /// The lines of all pending rows. The first call fixes the widths.
    pub fn take_lines(&mut self) -> String {
        let mut rows = std::mem::take(&mut self.pending_rows);
        if self.widths.is_empty() && !rows.is_empty() {
            self.widths = (0..self.alignments.len())
                .map(|column| column_width(&rows, column))
                .collect();
            let rule = self.widths.iter().map(|width| "-".repeat(*width)).collect();
            rows.insert(1, rule);
        }
        let mut lines = String::new();
        for row in &rows {
            self.write_line(row, &mut lines);
        }
        lines
    }

    fn write_line(&self, row: &[String], out: &mut String) {
        for (column, text) in row.iter().enumerate() {
            if column > 0 {
                out.push_str(COLUMN_GAP);
            }
            let text = escape(text);
            let padding = " ".repeat(self.widths[column].saturating_sub(text.width()));
            let is_last = column + 1 == row.len();
            match self.alignments[column] {
                Alignment::Right => out.extend([padding.as_str(), &*text]),
                Alignment::Left if is_last => out.push_str(&text),
                Alignment::Left => out.extend([&*text, padding.as_str()]),
            }
        }
        out.push('\n');
    }
}

fn column_width(rows: &[Vec<String>], column: usize) -> usize {
    let widths = rows.iter().map(|row| escape(&row[column]).width());
    widths.max().unwrap_or(0).min(MAX_COLUMN_WIDTH)
}

/// A whole table, measured over all its rows, without a final line end.
pub fn render_table(
    header: &[(&str, Alignment)],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let mut table = AlignedTable::new(header);
    table.pending_rows.extend(rows);
    table.take_lines().trim_end().to_owned()
}
