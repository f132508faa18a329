//! How one CSV file is written, and the laying out of its records in columns.

use std::borrow::Cow;

use super::records::{CsvCell, CsvRecordReader};
use crate::error::Hint;
use crate::import::options::ReadPurpose;
use crate::import::text_reader::{LineError, TextChunk};

/// The end of a Markdown code block, and of a DOS file.
const END_MARKERS: [&str; 2] = ["```", "\u{1a}"];

/// Which spaces are removed from unquoted cells.
#[derive(Debug, Clone, Copy)]
pub enum CellSpaces {
    Keep,
    /// The one space that follows every delimiter of the file.
    StripAfterDelimiter,
    Trim,
}

/// A file's delimiter, header and habits.
#[derive(Debug, Clone)]
pub struct CsvDialect {
    pub delimiter: u8,
    /// The columns' names. One that the header leaves blank is empty.
    pub header: Vec<String>,
    /// The rows above the header that are not blank, and that were skipped by a guess.
    pub title_rows: usize,
    pub spaces: CellSpaces,
    /// With every cell quoted, `""` is how NULL looks too.
    pub quotes_all: bool,
    pub purpose: ReadPurpose,
}

/// The rows of a chunk, column by column.
pub struct CsvColumns<'a> {
    pub columns: Vec<Vec<Option<Cow<'a, str>>>>,
    /// The line on which each row starts.
    pub lines: Vec<u64>,
}

/// The name of a column that has none, as Spark gives it.
pub fn positional_name(index: usize) -> String {
    format!("_c{index}")
}

impl CsvDialect {
    /// A column's name, or the one that stands in where the header has none.
    pub fn column_name(&self, index: usize) -> String {
        match self.header[index].as_str() {
            "" => positional_name(index),
            name => name.to_owned(),
        }
    }

    /// A chunk's rows, without the blank ones.
    pub fn parse<'a>(&self, chunk: &'a TextChunk) -> Result<CsvColumns<'a>, LineError> {
        let column_count = self.header.len();
        // A row may stop after the last named column.
        let last_named = self.header.iter().rposition(|name| !name.is_empty());
        let min_cells = last_named.map_or(0, |index| index + 1);

        let mut parsed = CsvColumns {
            columns: vec![Vec::new(); column_count],
            lines: Vec::new(),
        };
        let mut reader = CsvRecordReader::new(&chunk.text, chunk.first_line, self.delimiter);
        let mut cells = Vec::new();
        while !reader.is_done() {
            let line = reader.line();
            reader.read_record(&mut cells)?;
            if self.is_filler(&cells) {
                cells.clear();
                continue;
            }
            let has_extra_values = cells.iter().skip(column_count).any(|cell| !cell.is_blank());
            if cells.len() < min_cells || has_extra_values {
                return Err(wrong_cell_count(line, cells.len(), column_count));
            }
            cells.resize(column_count, CsvCell::unquoted(""));
            for (index, (column, cell)) in
                parsed.columns.iter_mut().zip(cells.drain(..)).enumerate()
            {
                column.push(self.cell_value(cell, index));
            }
            parsed.lines.push(line);
        }
        Ok(parsed)
    }

    /// Whether a record is no row: a blank one, or a marker of the file's end.
    fn is_filler(&self, cells: &[CsvCell<'_>]) -> bool {
        if self.purpose == ReadPurpose::Query {
            return is_blank_line(cells);
        }
        if let [only] = cells
            && self.header.len() > 1
            && END_MARKERS.contains(&only.text.trim())
        {
            return true;
        }
        cells
            .iter()
            .all(|cell| cell.is_blank() && !self.is_quoted_on_purpose(cell))
    }

    /// Quotes tell an empty string from NULL only in a file that has cells without them.
    fn is_quoted_on_purpose(&self, cell: &CsvCell<'_>) -> bool {
        cell.is_quoted && !self.quotes_all && self.purpose == ReadPurpose::Load
    }

    /// A cell's text, or `None` for NULL.
    fn cell_value<'a>(&self, cell: CsvCell<'a>, column: usize) -> Option<Cow<'a, str>> {
        let may_be_empty = self.is_quoted_on_purpose(&cell);
        let text = match cell.text {
            Cow::Borrowed(text) if !cell.is_quoted => Cow::Borrowed(match self.spaces {
                CellSpaces::Trim => text.trim(),
                CellSpaces::StripAfterDelimiter if column > 0 => {
                    text.strip_prefix(' ').unwrap_or(text)
                }
                _ => text,
            }),
            quoted => quoted,
        };
        (may_be_empty || !text.is_empty()).then_some(text)
    }
}

/// Whether a record has neither a delimiter nor a value.
pub fn is_blank_line(cells: &[CsvCell<'_>]) -> bool {
    matches!(cells, [only] if only.is_blank() && !only.is_quoted)
}

fn wrong_cell_count(line: u64, cells: usize, columns: usize) -> LineError {
    let plural = if cells == 1 { "" } else { "s" };
    let message = format!("the row has {cells} cell{plural}, but the header has {columns}");
    LineError::new(line, message).with_hint(Hint::SetDelimiter)
}
