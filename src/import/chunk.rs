//! A chunk of text, split into records once. The same records can be observed and converted, in
//! either order or both.

use std::sync::Arc;

use arrow::array::RecordBatch;

use super::csv::dialect::{CsvColumns, CsvDialect};
use super::csv::notes::RowNotes;
use super::infer::plan::ColumnPlan;
use super::infer::shape::ObservedShape;
use super::json::records::{JsonRecords, split_records};
use super::location::TextName;
use super::options::NullValues;
use super::text_reader::TextChunk;
use super::{csv, json};
use crate::error::Result;

/// How a file's records are written.
#[derive(Clone)]
pub enum RecordSyntax {
    Csv(Arc<CsvDialect>),
    Json,
}

impl RecordSyntax {
    /// The length of the whole records at the start of `text`.
    pub fn whole_records_length(&self, text: &str) -> usize {
        match self {
            Self::Csv(dialect) => csv::records::whole_records_length(text, dialect.syntax),
            Self::Json => json::records::whole_records_length(text),
        }
    }

    pub fn parse<'a>(
        &'a self,
        chunk: &'a TextChunk,
        file: &'a TextName,
    ) -> Result<ParsedChunk<'a>> {
        let records = match self {
            Self::Csv(dialect) => dialect
                .parse(chunk)
                .map(|columns| ChunkRecords::Csv(dialect, columns)),
            Self::Json => split_records(chunk).map(ChunkRecords::Json),
        };
        Ok(ParsedChunk {
            file,
            records: records.map_err(|error| error.into_error(file))?,
            has_guessed_encoding: chunk.has_guessed_encoding,
        })
    }
}

enum ChunkRecords<'a> {
    Csv(&'a CsvDialect, CsvColumns<'a>),
    Json(JsonRecords<'a>),
}

/// The records of a chunk, with their values still as text.
pub struct ParsedChunk<'a> {
    file: &'a TextName,
    records: ChunkRecords<'a>,
    has_guessed_encoding: bool,
}

impl ParsedChunk<'_> {
    /// All the evidence that the chunk has for types and warnings.
    pub fn observe(&self, null_values: &NullValues) -> ChunkSummary {
        let mut summary = ChunkSummary {
            has_guessed_encoding: self.has_guessed_encoding,
            ..ChunkSummary::default()
        };
        match &self.records {
            ChunkRecords::Csv(dialect, columns) => {
                summary.shape = csv::observe_columns(columns, self.file, dialect, null_values);
                summary.notes = columns.notes;
                summary.notes.has_rows = !columns.lines.is_empty();
                summary.notes.total_line = csv::total_line(columns);
            }
            ChunkRecords::Json(records) => {
                summary.shape = json::observe_records(records, self.file, null_values);
                summary.opened_arrays = records.brackets.opened;
                summary.closed_arrays = records.brackets.closed;
            }
        }
        summary
    }

    pub fn convert(&self, plans: &[ColumnPlan], null_values: &NullValues) -> Result<RecordBatch> {
        match &self.records {
            ChunkRecords::Csv(dialect, columns) => {
                csv::convert_columns(columns, self.file, dialect, plans, null_values)
            }
            ChunkRecords::Json(records) => {
                json::convert_records(records, self.file, plans, null_values)
            }
        }
    }
}

/// What was observed in one chunk of a file, or in several in a row. Types and warnings depend on
/// nothing else, and not on where the chunks were cut.
#[derive(Default)]
pub struct ChunkSummary {
    pub shape: ObservedShape,
    pub notes: RowNotes,
    /// The brackets around JSON records. Over a whole file they must match.
    pub opened_arrays: u64,
    pub closed_arrays: u64,
    pub has_guessed_encoding: bool,
}

impl ChunkSummary {
    pub fn append(&mut self, next: Self) {
        self.shape.merge(next.shape);
        self.notes.append(next.notes);
        self.opened_arrays += next.opened_arrays;
        self.closed_arrays += next.closed_arrays;
        self.has_guessed_encoding |= next.has_guessed_encoding;
    }
}
