//! The second pass over a sheet, which writes its cells as records.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::ops::{ControlFlow, Range};

use super::book::{CellDetail, SheetCell, Workbook};
use super::survey::SheetSurvey;
use super::value::{DateSystem, Oddity, spell};
use crate::error::{Hint, Result, Warning, warning};
use crate::import::options::ImportOptions;
use crate::import::spool::Spool;

const BUFFER_BYTES: usize = 1 << 16;

/// Writes the sheet's text to the spool. The warnings do not name the sheet yet.
pub fn write_sheet_text(
    book: &mut Workbook,
    sheet: &str,
    survey: &SheetSurvey,
    options: &ImportOptions,
    spool: &mut Spool,
) -> Result<Vec<Warning>> {
    let dates = if book.counts_from_1904() {
        DateSystem::From1904
    } else {
        DateSystem::From1900
    };
    let mut records = RecordWriter {
        output: BufWriter::with_capacity(BUFFER_BYTES, spool),
        columns: survey.columns.clone(),
        row: 0,
        column: None,
    };
    let mut warnings = BTreeMap::new();
    let mut field = String::new();
    book.visit_cells(sheet, CellDetail::NumberFormats, |cell| {
        if cell.is_blank() {
            return Ok(ControlFlow::Continue(()));
        }
        field.clear();
        if let Some(oddity) = spell(&cell, dates, &mut field)
            && !options.null_values.contains(&field)
        {
            let warning = || oddity_warning(oddity, &cell, &field);
            warnings.entry(oddity).or_insert_with(warning);
        }
        records.write(&cell, &field)?;
        Ok(ControlFlow::Continue(()))
    })?;
    records.finish()?;
    Ok(warnings.into_values().collect())
}

fn oddity_warning(oddity: Oddity, cell: &SheetCell<'_>, field: &str) -> Warning {
    let cell = cell.reference();
    match oddity {
        Oddity::ErrorValue => warning!(
            InputGuess,
            "errors such as {field} in cell {cell} are read as text"
        )
        .with_hint(Hint::SetColumnTypeOrNulls),
        Oddity::EarlyDate => warning!(
            InputGuess,
            "dates before March 1900, such as {field} in cell {cell}, may be a day off, \
             since programs count them differently"
        ),
        Oddity::NoDate => warning!(
            InputGuess,
            "cells such as {cell} have a date's format but hold no date, and are read as numbers"
        ),
    }
}

/// Puts fields at their cells' places, which must ascend.
struct RecordWriter<W> {
    output: W,
    columns: Range<u32>,
    /// The row that is being written.
    row: u32,
    /// The column of its last field, if it has one.
    column: Option<u32>,
}

impl<W: Write> RecordWriter<W> {
    fn write(&mut self, cell: &SheetCell<'_>, field: &str) -> io::Result<()> {
        while self.row < cell.row {
            self.end_record()?;
        }
        self.move_to(cell.column)?;
        self.output.write_all(field.as_bytes())
    }

    fn move_to(&mut self, column: u32) -> io::Result<()> {
        for _ in self.column.unwrap_or(self.columns.start)..column {
            self.output.write_all(b",")?;
        }
        self.column = Some(column);
        Ok(())
    }

    fn end_record(&mut self) -> io::Result<()> {
        if self.column.is_some() {
            self.move_to(self.columns.end.saturating_sub(1))?;
        }
        self.row += 1;
        self.column = None;
        self.output.write_all(b"\n")
    }

    fn finish(mut self) -> io::Result<()> {
        if self.column.is_some() {
            self.end_record()?;
        }
        self.output.flush()
    }
}
