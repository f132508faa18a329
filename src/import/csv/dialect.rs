//! How one CSV file is written, and the laying out of its records in columns.

use std::borrow::Cow;

use super::notes::RowNotes;
use super::quoting::QuotingNote;
use super::records::{CsvCell, CsvRecordReader};
use super::syntax::CsvSyntax;
use crate::error::Hint;
use crate::import::location::{LineError, Numbering};
use crate::import::options::ReadPurpose;
use crate::import::text_reader::TextChunk;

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

/// What becomes of a row that has no value. Spreadsheets save many that nobody meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EmptyRows {
    Skip,
    Keep,
}

/// A file's syntax, header and habits.
#[derive(Debug, Clone)]
pub struct CsvDialect {
    pub syntax: CsvSyntax,
    pub quoting_note: Option<QuotingNote>,
    /// Whether nobody has said that quotes enclose cells.
    pub doubts_quotes: bool,
    /// The columns' names. One that the header leaves blank is empty.
    pub header: Vec<String>,
    /// The rows above the header that are not blank, and that were skipped by a guess.
    pub title_rows: usize,
    /// Whether the title may be the header of a single column instead.
    pub has_lone_title: bool,
    /// The first known column that the rows of a file without a header do not reach.
    pub unreached_column: Option<String>,
    pub spaces: CellSpaces,
    pub empty_rows: EmptyRows,
    /// With every cell quoted, `""` is how NULL looks too.
    pub quotes_all: bool,
    pub purpose: ReadPurpose,
    pub numbering: Numbering,
}

/// One column of a chunk.
#[derive(Clone, Default)]
pub struct CsvColumn<'a> {
    pub texts: Vec<Option<Cow<'a, str>>>,
    /// For a sheet, whether each cell was a number or a date there. Empty for other files.
    pub is_literal: Vec<bool>,
}

/// The rows of a chunk, column by column.
pub struct CsvColumns<'a> {
    pub columns: Vec<CsvColumn<'a>>,
    /// The line on which each row starts.
    pub lines: Vec<u64>,
    pub notes: RowNotes,
}

enum RecordKind {
    Row,
    /// A row of NULLs, or just a gap.
    EmptyRow,
    /// A blank line, or a marker of the file's end.
    Filler,
}

/// The name of a column that has none, as Spark gives it.
pub fn positional_name(index: usize) -> String {
    format!("_c{index}")
}

impl CsvDialect {
    /// A column's name, or the one that stands in where the header has none.
    pub fn column_name(&self, index: usize) -> Cow<'_, str> {
        match self.header[index].as_str() {
            "" => Cow::Owned(positional_name(index)),
            name => Cow::Borrowed(name),
        }
    }

    pub fn is_sheet(&self) -> bool {
        self.numbering == Numbering::SheetRows
    }

    /// A chunk's rows.
    pub fn parse<'a>(&self, chunk: &'a TextChunk) -> Result<CsvColumns<'a>, LineError> {
        let column_count = self.header.len();
        // A row may stop after the last named column.
        let last_named = self.header.iter().rposition(|name| !name.is_empty());
        let min_cells = last_named.map_or(0, |index| index + 1);

        let mut parsed = CsvColumns {
            columns: vec![CsvColumn::default(); column_count],
            lines: Vec::new(),
            notes: RowNotes::default(),
        };
        let mut reader = CsvRecordReader::new(&chunk.text, chunk.first_line, self.syntax);
        let mut cells = Vec::new();
        let mut next_line = chunk.first_line;
        while !reader.is_done() {
            let line = next_line;
            let start = reader.position();
            cells.clear();
            if let Err(mistake) = reader.read_record(&mut cells) {
                return Err(mistake.on_line(reader.line()));
            }
            next_line = match self.numbering {
                Numbering::Lines => reader.line(),
                Numbering::SheetRows => line + 1,
            };
            match self.record_kind(&cells) {
                RecordKind::Filler => continue,
                RecordKind::EmptyRow if self.empty_rows == EmptyRows::Skip => {
                    parsed.notes.empty_rows.add(line);
                    continue;
                }
                RecordKind::EmptyRow => cells.clear(),
                RecordKind::Row => {
                    if cells.len() < min_cells || self.has_extra_cells(&cells) {
                        return Err(wrong_cell_count(line, cells.len(), column_count));
                    }
                }
            }
            if next_line > line + 1 && self.may_be_rows(&chunk.text[start..reader.position()]) {
                parsed.notes.joined_rows.add(line);
            }
            if self.repeats_header(&cells) {
                parsed.notes.repeated_headers.add(line);
            }
            cells.resize(column_count, CsvCell::unquoted(""));
            self.push_row(&mut parsed.columns, &mut cells);
            parsed.lines.push(line);
        }
        Ok(parsed)
    }

    /// A delimiter may end a row, unless no name has one: it may then be a part of the only cell.
    fn has_extra_cells(&self, cells: &[CsvCell<'_>]) -> bool {
        let is_single_column = self.header.len() == 1 && self.purpose == ReadPurpose::Load;
        let mut extra_cells = cells.iter().skip(self.header.len());
        extra_cells.any(|cell| is_single_column || !cell.is_blank())
    }

    fn push_row<'a>(&self, columns: &mut [CsvColumn<'a>], cells: &mut Vec<CsvCell<'a>>) {
        for (index, (column, cell)) in columns.iter_mut().zip(cells.drain(..)).enumerate() {
            if self.is_sheet() {
                column.is_literal.push(!cell.is_quoted);
            }
            column.texts.push(self.cell_value(cell, index));
        }
    }

    fn record_kind(&self, cells: &[CsvCell<'_>]) -> RecordKind {
        if self.purpose == ReadPurpose::Query {
            return if is_blank_line(cells) {
                RecordKind::Filler
            } else {
                RecordKind::Row
            };
        }
        if let [only] = cells
            && self.header.len() > 1
            && !self.is_sheet()
            && (is_blank_line(cells) || END_MARKERS.contains(&only.text.trim()))
        {
            return RecordKind::Filler;
        }
        let is_empty = |cell: &CsvCell<'_>| match self.empty_rows {
            EmptyRows::Skip => cell.is_blank() && !self.is_quoted_on_purpose(cell),
            EmptyRows::Keep => cell.text.is_empty() && !self.is_quoted_on_purpose(cell),
        };
        if cells.iter().all(is_empty) {
            RecordKind::EmptyRow
        } else {
            RecordKind::Row
        }
    }

    /// Whether each line of a record would be a whole row, if its quotes were text.
    fn may_be_rows(&self, record: &str) -> bool {
        let is_whole_row = |line: &str| {
            let delimiters = memchr::memchr_iter(self.syntax.delimiter, line.as_bytes());
            delimiters.count() + 1 == self.header.len()
        };
        let mut lines = record.split(['\r', '\n']).filter(|line| !line.is_empty());
        self.doubts_quotes && lines.all(is_whole_row)
    }

    /// Whether a row is the header again, as where files were joined.
    fn repeats_header(&self, cells: &[CsvCell<'_>]) -> bool {
        let mut pairs = cells.iter().zip(&self.header);
        cells.len() == self.header.len()
            && pairs.all(|(cell, name)| cell.text.trim_start_matches('\u{feff}').trim() == name)
    }

    /// Quotes tell an empty string from NULL only in a file that has cells without them.
    fn is_quoted_on_purpose(&self, cell: &CsvCell<'_>) -> bool {
        cell.is_quoted && !self.quotes_all && self.purpose == ReadPurpose::Load
    }

    /// A cell's text, or `None` for NULL.
    fn cell_value<'a>(&self, cell: CsvCell<'a>, column: usize) -> Option<Cow<'a, str>> {
        let may_be_empty = self.is_quoted_on_purpose(&cell);
        // A sheet's quotes only mark its text.
        let is_protected = cell.is_quoted && !self.is_sheet();
        let text = match cell.text {
            text if is_protected => text,
            Cow::Borrowed(text) => Cow::Borrowed(self.strip_spaces(text, column)),
            Cow::Owned(text) => Cow::Owned(self.strip_spaces(&text, column).to_owned()),
        };
        (may_be_empty || !text.is_empty()).then_some(text)
    }

    fn strip_spaces<'a>(&self, text: &'a str, column: usize) -> &'a str {
        match self.spaces {
            CellSpaces::Trim => text.trim(),
            CellSpaces::StripAfterDelimiter if column > 0 => text.strip_prefix(' ').unwrap_or(text),
            _ => text,
        }
    }
}

/// Whether a record has neither a delimiter nor a value.
pub fn is_blank_line(cells: &[CsvCell<'_>]) -> bool {
    matches!(cells, [only] if only.is_blank() && !only.is_quoted)
}

fn wrong_cell_count(line: u64, cells: usize, columns: usize) -> LineError {
    let plural = if cells == 1 { "" } else { "s" };
    let message = format!("the row has {cells} cell{plural}, but the header has {columns}");
    let hint = if columns == 1 {
        Hint::ChooseDelimiter
    } else {
        Hint::SetDelimiter
    };
    LineError::new(line, message).with_hint(hint)
}
