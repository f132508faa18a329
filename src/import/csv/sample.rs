//! A file's first records, from which its dialect is guessed.

use std::collections::HashMap;

use super::records::{CsvCell, CsvRecordReader, QuoteError};
use super::syntax::CsvSyntax;
use crate::import::infer::words::is_number_or_date;

/// The start of a file.
#[derive(Clone, Copy)]
pub struct SampleText<'a> {
    pub text: &'a str,
    /// Whether the file ends here. If not, its last record may be cut.
    pub is_whole: bool,
}

/// One of a file's first records, with the bytes that it spans.
pub struct SampleRecord<'a> {
    pub cells: Vec<CsvCell<'a>>,
    pub start: usize,
    pub end: usize,
}

impl SampleRecord<'_> {
    pub fn filled_cells(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_blank()).count()
    }

    pub fn is_blank(&self) -> bool {
        self.cells.iter().all(CsvCell::is_blank)
    }

    pub fn could_be_names(&self) -> bool {
        !self
            .cells
            .iter()
            .any(|cell| is_number_or_date(cell.text.trim()))
    }
}

/// The first records under one syntax.
pub struct Sample<'a> {
    pub records: Vec<SampleRecord<'a>>,
    /// The mistake at which the sample ends, and its line.
    pub error: Option<(QuoteError, u64)>,
}

impl<'a> SampleText<'a> {
    pub fn read(self, syntax: CsvSyntax, max_records: usize) -> Sample<'a> {
        let mut reader = CsvRecordReader::new(self.text, 1, syntax);
        let mut records = Vec::new();
        let mut error = None;
        while records.len() < max_records && !reader.is_done() {
            let start = reader.position();
            let mut cells = Vec::new();
            match reader.read_record(&mut cells) {
                Ok(()) if self.is_whole || reader.has_line_end() => {}
                Ok(()) => break,
                Err(QuoteError::Unclosed) if !self.is_whole => break,
                Err(mistake) => {
                    error = Some((mistake, reader.line()));
                    break;
                }
            }
            let end = reader.position();
            records.push(SampleRecord { cells, start, end });
        }
        Sample { records, error }
    }
}

pub fn non_blank<'a, 'text>(
    records: &'a [SampleRecord<'text>],
) -> impl Iterator<Item = &'a SampleRecord<'text>> + Clone {
    records.iter().filter(|record| !record.is_blank())
}

/// The commonest number of cells among the records that are not blank, and the largest of equally
/// common ones.
pub fn usual_cell_count(records: &[SampleRecord<'_>]) -> usize {
    let mut frequencies: HashMap<usize, usize> = HashMap::new();
    for record in non_blank(records) {
        *frequencies.entry(record.cells.len()).or_default() += 1;
    }
    frequencies
        .into_iter()
        .max_by_key(|(cells, frequency)| (*frequency, *cells))
        .map_or(1, |(cells, _)| cells)
}

/// The records that are not blank, and do not have the usual number of cells.
pub fn ragged_records(records: &[SampleRecord<'_>]) -> usize {
    let columns = usual_cell_count(records);
    non_blank(records)
        .filter(|record| record.cells.len() != columns)
        .count()
}

/// Whether some column of `rows` has numbers or dates, and nothing else.
pub fn has_typed_column(rows: &[SampleRecord<'_>], columns: usize) -> bool {
    let full_rows = rows.iter().filter(|record| record.cells.len() == columns);
    (0..columns).any(|column| {
        let cells = full_rows.clone().map(|record| &record.cells[column]);
        let mut values = cells.filter(|cell| !cell.is_blank()).peekable();
        values.peek().is_some() && values.all(|cell| is_number_or_date(cell.text.trim()))
    })
}
