//! Columns that fit a terminal's width: text is shortened, and then columns are left out.

use unicode_width::UnicodeWidthStr;

use super::aligned::{Alignment, COLUMN_GAP, MEASURED_ROWS};
use crate::escape::escape;
use crate::screen::{ELLIPSIS, Screen, shorten, wrap};
use crate::units::counted;

/// Text is not shortened below this to make room for another column.
const MIN_TEXT_WIDTH: usize = 16;
/// Nor is a name below this.
const MIN_NAME_WIDTH: usize = 24;
const MAX_LINES_OF_NAMES: usize = 2;
/// These come last, but are what the command or the flag that adds them is for.
const PRIORITY_COLUMNS: [&str; 4] = [
    "_change_type",
    "_commit_version",
    "_row_id",
    "_row_commit_version",
];

/// What a column holds. Only text is of use in part.
#[derive(Clone, Copy, PartialEq)]
pub enum CellKind {
    Number,
    Time,
    Text,
}

impl CellKind {
    pub fn alignment(self) -> Alignment {
        match self {
            Self::Number => Alignment::Right,
            Self::Time | Self::Text => Alignment::Left,
        }
    }
}

struct FittedColumn {
    name: String,
    kind: CellKind,
    /// That of its widest cell so far.
    cell_width: usize,
}

impl FittedColumn {
    fn full_width(&self) -> usize {
        self.cell_width.max(self.name.width())
    }

    fn min_width(&self) -> usize {
        let for_cells = match self.kind {
            CellKind::Text => self.cell_width.min(MIN_TEXT_WIDTH),
            CellKind::Number | CellKind::Time => self.cell_width,
        };
        for_cells.max(self.name.width().min(MIN_NAME_WIDTH))
    }
}

/// A table that holds rows back to measure them. If later ones need other widths, it starts again
/// with a header.
pub struct FittedTable {
    columns: Vec<FittedColumn>,
    screen: Screen,
    pending_rows: Vec<Vec<String>>,
    /// `None` for a column that is left out. Empty until the header is printed.
    widths: Vec<Option<usize>>,
    /// The columns that the last note named.
    noted_columns: Vec<String>,
    /// Whether any column, or any part of a cell, has been left out.
    pub is_abridged: bool,
}

impl FittedTable {
    pub fn new(header: &[(&str, CellKind)], screen: Screen) -> Self {
        let columns = header.iter().map(|(name, kind)| FittedColumn {
            name: escape(name).into_owned(),
            kind: *kind,
            cell_width: 0,
        });
        Self {
            columns: columns.collect(),
            screen,
            pending_rows: Vec::new(),
            widths: Vec::new(),
            noted_columns: Vec::new(),
            is_abridged: false,
        }
    }

    /// Adds a row, and appends to `out` whatever lines are ready.
    pub fn push(&mut self, mut row: Vec<String>, out: &mut String) {
        for (cell, column) in row.iter_mut().zip(&mut self.columns) {
            // What is kept of a long cell is still too wide, so that printing notices it.
            *cell = shorten(&escape(cell), 2 * self.screen.width).into_owned();
            column.cell_width = column.cell_width.max(cell.width());
        }
        self.pending_rows.push(row);
        if self.pending_rows.len() >= MEASURED_ROWS {
            self.write_pending(out);
        }
    }

    /// The lines of all pending rows, and a note on the columns that are newly left out.
    pub fn take_lines(&mut self) -> String {
        let mut lines = String::new();
        self.write_pending(&mut lines);
        let columns = self.columns.iter().zip(&self.widths);
        let left_out: Vec<_> = columns
            .filter(|(_, width)| width.is_none())
            .map(|(column, _)| column.name.clone())
            .collect();
        if !left_out.is_empty() && left_out != self.noted_columns {
            lines += &self.note_on(&left_out);
        }
        self.noted_columns = left_out;
        lines
    }

    fn note_on(&self, names: &[String]) -> String {
        let count = counted(names.len() as u64, "more column");
        let note = format!("{count}: {}", names.join(", "));
        let mut lines = wrap(&note, self.screen.width - 1);
        let mut end = String::new();
        if lines.len() > MAX_LINES_OF_NAMES {
            lines.truncate(MAX_LINES_OF_NAMES);
            end.push(ELLIPSIS);
        }
        format!("{}{end}\n", lines.join("\n"))
    }

    fn write_pending(&mut self, out: &mut String) {
        let widths = self.choose_widths();
        if widths != self.widths {
            self.widths = widths;
            let names: Vec<_> = self.columns.iter().map(|it| it.name.clone()).collect();
            let rule = |width: &Option<usize>| "-".repeat(width.unwrap_or(0));
            let rules: Vec<_> = self.widths.iter().map(rule).collect();
            self.write_line(&names, out);
            self.write_line(&rules, out);
        }
        for row in std::mem::take(&mut self.pending_rows) {
            self.write_line(&row, out);
        }
    }

    /// Takes columns at their minimum widths while they fit, and then shares out what is left.
    fn choose_widths(&self) -> Vec<Option<usize>> {
        let mut by_priority: Vec<_> = self.columns.iter().enumerate().collect();
        by_priority.sort_by_key(|(index, column)| {
            *index > 0 && !PRIORITY_COLUMNS.contains(&column.name.as_str())
        });
        let mut widths = vec![None; self.columns.len()];
        let mut room = self.screen.width + COLUMN_GAP.len();
        for (index, column) in by_priority {
            let width = column.min_width().min(self.screen.width);
            let Some(left) = room.checked_sub(width + COLUMN_GAP.len()) else {
                break;
            };
            widths[index] = Some(width);
            room = left;
        }
        while room > 0 {
            let shown = widths.iter_mut().zip(&self.columns);
            let shortened = shown.filter_map(|(width, column)| {
                width.as_mut().filter(|it| **it < column.full_width())
            });
            let Some(narrowest) = shortened.min() else {
                break;
            };
            *narrowest += 1;
            room -= 1;
        }
        widths
    }

    fn write_line(&mut self, row: &[String], out: &mut String) {
        let mut cells = Vec::new();
        for ((text, column), width) in row.iter().zip(&self.columns).zip(&self.widths) {
            self.is_abridged |= width.is_none_or(|width| text.width() > width);
            let Some(width) = *width else {
                continue;
            };
            let text = shorten(text, width);
            let padding = " ".repeat(width.saturating_sub(text.width()));
            cells.push(match column.kind.alignment() {
                Alignment::Left => format!("{text}{padding}"),
                Alignment::Right => format!("{padding}{text}"),
            });
        }
        out.push_str(cells.join(COLUMN_GAP).trim_end_matches(' '));
        out.push('\n');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(header: &[(&str, CellKind)], rows: &[Vec<String>], width: usize) -> String {
        let mut table = FittedTable::new(header, Screen { width, height: 24 });
        let mut out = String::new();
        for row in rows {
            table.push(row.clone(), &mut out);
        }
        out + &table.take_lines()
    }

    #[test]
    fn text_is_shortened_before_a_column_is_left_out() {
        let header = [
            ("n", CellKind::Number),
            ("text", CellKind::Text),
            ("last", CellKind::Number),
        ];
        let rows = [vec!["12".into(), "x".repeat(99), "1234567".into()]];
        let shortened = "12  xxxxxxxxxxxxxxxx…  1234567\n";
        assert!(lines(&header, &rows, 30).ends_with(shortened));
        let narrower = "12  xxxxxxxxxxxxxxxxxxxxx…\n1 more column: last\n";
        assert!(lines(&header, &rows, 26).ends_with(narrower));
    }

    #[test]
    fn no_line_is_too_wide_and_no_number_is_cut() {
        let header = [("n", CellKind::Number), ("名前\n", CellKind::Text)];
        let text = "日本語❤\u{fe0f}e\u{301}\u{1b}".repeat(9);
        let row = |n: usize| vec![(n * n).to_string(), text.clone()];
        let rows: Vec<_> = (0..=MEASURED_ROWS).map(row).collect();
        for width in [20, 21, 40, 41, 80] {
            let lines = lines(&header, &rows, width);
            assert!(lines.lines().all(|line| line.width() <= width), "{width}");
            assert!(lines.contains("\n1000000") && !lines.contains('\u{1b}'));
        }
    }
}
