//! The first pass over a sheet: which columns it uses, and whether its cells are what it shows.

use std::ops::{ControlFlow, Range};

use calamine::DataRef;

use super::book::{CellDetail, SheetCell, Workbook, cell_reference};
use super::package::SheetLayout;
use crate::error::{Result, Warning, bail, warning};
use crate::import::options::ImportOptions;

/// The rows of LibreOffice's largest sheets, which are 16 times Excel's.
const MAX_ROWS: u32 = 1 << 24;
const MAX_COLUMNS: u32 = 1 << 14;
/// Records are padded to one width. Beyond this width or this many cells, one cell in
/// `MAX_SPARSENESS` must be used.
const MAX_SPARSE_WIDTH: u64 = 4096;
const MAX_SPARSE_CELLS: u64 = 50_000_000;
const MAX_SPARSENESS: u64 = 100;

pub struct SheetSurvey {
    /// From the first column with a value to the last.
    pub columns: Range<u32>,
    /// These do not name the sheet yet.
    pub warnings: Vec<Warning>,
}

impl SheetSurvey {
    pub fn take(book: &mut Workbook, sheet: &str, options: &ImportOptions) -> Result<Self> {
        let skipped_rows = options.skip_rows.unwrap_or_default();
        let mut extent = SheetExtent::default();
        let mut formulas = FormulaResults::default();
        book.visit_cells(sheet, CellDetail::Formulas, |cell| {
            if cell.is_formula && cell.row as usize >= skipped_rows {
                formulas.add(&cell);
            }
            if !cell.is_blank() {
                extent.add(&cell)?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        extent.check_density()?;
        let layout = book.layout(sheet)?;
        formulas.check_computed(&layout)?;

        let mut warnings = layout_warnings(&layout, &extent);
        if let Some(position) = book.first_of_blank_formulas(sheet)? {
            warnings.push(warning!(
                InputGuess,
                "no formula has a result, so cells such as {} are NULL; \
                 a spreadsheet program computes them when it saves the workbook",
                cell_reference(position)
            ));
        }
        Ok(Self {
            columns: extent.columns,
            warnings,
        })
    }
}

/// Where a sheet has values.
#[derive(Default)]
struct SheetExtent {
    columns: Range<u32>,
    /// The row of the first value in the last column.
    widest_row: u32,
    /// The first row with several values. What stands above it is a title.
    first_full_row: Option<u32>,
    last_position: Option<(u32, u32)>,
    rows: u64,
    cells: u64,
}

impl SheetExtent {
    fn add(&mut self, cell: &SheetCell<'_>) -> Result<()> {
        let position = Some((cell.row, cell.column));
        if position <= self.last_position || cell.row >= MAX_ROWS || cell.column >= MAX_COLUMNS {
            bail!(
                InvalidInput,
                "the workbook is damaged: cell {} is out of place",
                cell.reference()
            );
        }
        if self.last_position.is_some_and(|(row, _)| row == cell.row) {
            self.first_full_row.get_or_insert(cell.row);
        } else {
            self.rows += 1;
        }
        if self.cells == 0 || cell.column < self.columns.start {
            self.columns.start = cell.column;
        }
        if cell.column >= self.columns.end {
            self.columns.end = cell.column + 1;
            self.widest_row = cell.row;
        }
        self.last_position = position;
        self.cells += 1;
        Ok(())
    }

    fn check_density(&self) -> Result<()> {
        let width = self.columns.len() as u64;
        let padded_cells = self.rows * width;
        let is_large = width > MAX_SPARSE_WIDTH || padded_cells > MAX_SPARSE_CELLS;
        if is_large && padded_cells > self.cells * MAX_SPARSENESS {
            bail!(
                InvalidInput,
                "cell {} lies so far from the others that the rows would have {padded_cells} \
                 cells, nearly all empty",
                cell_reference((self.widest_row, self.columns.end - 1))
            );
        }
        Ok(())
    }
}

/// A library that writes a formula does not compute it, and stores no result or a zero.
#[derive(Default)]
struct FormulaResults {
    first_missing: Option<String>,
    first_zero: Option<String>,
    has_others: bool,
}

impl FormulaResults {
    fn add(&mut self, cell: &SheetCell<'_>) {
        let first = match &cell.value {
            DataRef::Empty => &mut self.first_missing,
            DataRef::Float(0.0) => &mut self.first_zero,
            DataRef::DateTime(serial) if serial.as_f64() == 0.0 => &mut self.first_zero,
            _ => {
                self.has_others = true;
                return;
            }
        };
        first.get_or_insert_with(|| cell.reference());
    }

    fn check_computed(self, layout: &SheetLayout) -> Result<()> {
        let uncomputed = if layout.awaits_calculation && !self.has_others {
            self.first_missing.or(self.first_zero)
        } else {
            self.first_missing
        };
        if let Some(cell) = uncomputed {
            bail!(
                InvalidInput,
                "the formula in cell {cell} has not been computed; \
                 open the workbook in a spreadsheet program, recalculate it and save it"
            );
        }
        Ok(())
    }
}

fn layout_warnings(layout: &SheetLayout, extent: &SheetExtent) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let first_row = extent.first_full_row.unwrap_or_default();
    let mut merged = layout.merged.iter();
    if let Some((_, area)) = merged.find(|(last_row, _)| *last_row >= first_row) {
        warnings.push(warning!(
            InputGuess,
            "of merged cells, such as {area}, only the first has the value, and the others are NULL"
        ));
    }
    if layout.hides_rows {
        warnings.push(warning!(
            InputGuess,
            "rows that are hidden or filtered out are read too"
        ));
    }
    if layout.hides_columns {
        warnings.push(warning!(InputGuess, "hidden columns are read too"));
    }
    warnings
}
