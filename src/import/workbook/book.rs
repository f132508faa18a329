//! An open workbook of any kind, whose sheets give their cells one by one.

use std::io::BufReader;
use std::ops::ControlFlow;

use calamine::{
    Data, DataRef, Ods, OdsError, Range, Reader, Sheet, SheetType, Sheets, Xls, XlsError,
    XlsOptions, Xlsb, Xlsx, XlsxError,
};
use memchr::memmem;

use super::package::{SheetLayout, XlsxPackage, check_checksums};
use crate::error::{Context, Error, Result, err};
use crate::import::archive::open_zip;
use crate::import::input::ImportInput;
use crate::storage::local_file::{FileCursor, LocalFile};

const MAX_NOTE_LINES: usize = 20;

/// An xls sheet is held as a rectangle, empty cells too. It may have this many cells, or else as
/// many as its file has bytes.
const MIN_XLS_CELL_LIMIT: usize = 4 << 20;

type WorkbookBytes = BufReader<FileCursor>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WorkbookKind {
    /// Also xlsm.
    Xlsx,
    Xlsb,
    Xls,
    Ods,
}

/// The reader of xlsx tells only one of these in a pass, and the others tell neither.
#[derive(Clone, Copy)]
pub enum CellDetail {
    Formulas,
    NumberFormats,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SheetContent {
    Nothing,
    /// A few lines of text in one column, as on a cover.
    Note,
    Data,
}

pub struct SheetCell<'a> {
    /// From 0, as is the column.
    pub row: u32,
    pub column: u32,
    pub value: DataRef<'a>,
    pub is_formula: bool,
    pub number_format: Option<&'a str>,
}

impl<'a> SheetCell<'a> {
    fn new((row, column): (u32, u32), value: DataRef<'a>) -> Self {
        Self {
            row,
            column,
            value,
            is_formula: false,
            number_format: None,
        }
    }

    /// An empty text looks like no value, and is how a formula gives none.
    pub fn is_blank(&self) -> bool {
        match &self.value {
            DataRef::Empty => true,
            DataRef::String(text) => text.is_empty(),
            DataRef::SharedString(text) => text.is_empty(),
            _ => false,
        }
    }

    pub fn reference(&self) -> String {
        cell_reference((self.row, self.column))
    }
}

/// A cell's name, such as `AB12`.
pub fn cell_reference((row, column): (u32, u32)) -> String {
    const LETTERS: u64 = 26;
    let mut name = (u64::from(row) + 1).to_string();
    let mut rest = u64::from(column) + 1;
    while rest > 0 {
        name.insert(0, char::from(b'A' + ((rest - 1) % LETTERS) as u8));
        rest = (rest - 1) / LETTERS;
    }
    name
}

pub struct Workbook {
    reader: Sheets<WorkbookBytes>,
    package: Option<XlsxPackage>,
}

impl Workbook {
    pub fn open(input: &ImportInput, kind: WorkbookKind) -> Result<Self> {
        let file = input.open()?;
        let mut package = None;
        if kind != WorkbookKind::Xls {
            let mut zip = open_zip(input)?;
            check_checksums(&mut zip, &input.name)?;
            if kind == WorkbookKind::Xlsx {
                package = Some(XlsxPackage::new(zip));
            }
        }
        let bytes = BufReader::new(file.reader(0));
        let reader = match kind {
            WorkbookKind::Xlsx => Xlsx::new(bytes).map(Sheets::Xlsx).map_err(unreadable),
            WorkbookKind::Xlsb => Xlsb::new(bytes).map(Sheets::Xlsb).map_err(unreadable),
            WorkbookKind::Ods => Ods::new(bytes).map(Sheets::Ods).map_err(unreadable),
            WorkbookKind::Xls => open_xls(&file).map(Sheets::Xls),
        };
        let reader = reader.context(|| &input.name)?;
        Ok(Self { reader, package })
    }

    /// The sheets that can have cells, in their order.
    pub fn worksheets(&self) -> Vec<Sheet> {
        let sheets = self.reader.sheets_metadata().iter();
        sheets
            .filter(|sheet| sheet.typ == SheetType::WorkSheet)
            .cloned()
            .collect()
    }

    pub fn counts_from_1904(&self) -> bool {
        match &self.reader {
            Sheets::Xlsx(book) => book.has_1904_epoch(),
            Sheets::Xlsb(book) => book.has_1904_epoch(),
            Sheets::Xls(book) => book.has_1904_epoch(),
            Sheets::Ods(_) => false,
        }
    }

    /// Looks at the sheet's first cells only.
    pub fn content(&mut self, sheet: &str) -> Result<SheetContent> {
        let mut content = SheetContent::Nothing;
        let mut first_column = None;
        let mut lines = 0;
        self.visit_cells(sheet, CellDetail::Formulas, |cell| {
            if cell.is_blank() && !cell.is_formula {
                return Ok(ControlFlow::Continue(()));
            }
            lines += 1;
            let is_text = matches!(cell.value, DataRef::String(_) | DataRef::SharedString(_));
            let is_in_line = *first_column.get_or_insert(cell.column) == cell.column;
            if is_text && is_in_line && lines <= MAX_NOTE_LINES {
                content = SheetContent::Note;
                return Ok(ControlFlow::Continue(()));
            }
            content = SheetContent::Data;
            Ok(ControlFlow::Break(()))
        })?;
        Ok(content)
    }

    /// Gives the sheet's cells to `visit` as they are stored, which should be row by row.
    pub fn visit_cells(
        &mut self,
        sheet: &str,
        detail: CellDetail,
        mut visit: impl FnMut(SheetCell<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        match (&mut self.reader, detail) {
            (Sheets::Xlsx(book), CellDetail::Formulas) => {
                let mut cells = book.worksheet_cells_reader(sheet).map_err(unreadable)?;
                while let Some(next) = cells
                    .next_cell_with_formula_metadata()
                    .map_err(unreadable)?
                {
                    let mut cell = SheetCell::new(next.pos, next.value);
                    cell.is_formula = next.formula.is_some();
                    if visit(cell)?.is_break() {
                        break;
                    }
                }
            }
            (Sheets::Xlsx(book), CellDetail::NumberFormats) => {
                let mut cells = book.worksheet_cells_reader(sheet).map_err(unreadable)?;
                while let Some((next, id)) = cells.next_cell_with_style_id().map_err(unreadable)? {
                    let style = cells.styles().get(id);
                    let format = style.and_then(|style| style.number_format.as_ref());
                    let mut cell = SheetCell::new(next.get_position(), borrowed(next.get_value()));
                    cell.number_format = format.map(|format| format.format_code.as_str());
                    if visit(cell)?.is_break() {
                        break;
                    }
                }
            }
            (Sheets::Xlsb(book), _) => {
                let mut cells = book.worksheet_cells_reader(sheet).map_err(unreadable)?;
                while let Some(next) = cells.next_cell().map_err(unreadable)? {
                    let cell = SheetCell::new(next.get_position(), borrowed(next.get_value()));
                    if visit(cell)?.is_break() {
                        break;
                    }
                }
            }
            (book, _) => {
                let range = book.worksheet_range(sheet).map_err(unreadable)?;
                for (row, column, value) in range.used_cells() {
                    let cell = SheetCell::new(absolute(&range, row, column), data_ref(value));
                    if visit(cell)?.is_break() {
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    /// The first formula of an xls or ods sheet in which none has a result. There, a result that
    /// was never computed looks like an empty one.
    pub fn first_of_blank_formulas(&mut self, sheet: &str) -> Result<Option<(u32, u32)>> {
        if !matches!(self.reader, Sheets::Xls(_) | Sheets::Ods(_)) {
            return Ok(None);
        }
        let formulas = self.reader.worksheet_formula(sheet).map_err(unreadable)?;
        let mut positions = formulas
            .used_cells()
            .map(|(row, column, _)| absolute(&formulas, row, column))
            .peekable();
        let Some(first) = positions.peek().copied() else {
            return Ok(None);
        };
        let values = self.reader.worksheet_range(sheet).map_err(unreadable)?;
        let are_blank = positions.all(|position| {
            let value = values.get_value(position).map(data_ref);
            SheetCell::new(position, value.unwrap_or_default()).is_blank()
        });
        Ok(are_blank.then_some(first))
    }

    /// As much of the sheet's layout as its kind of workbook tells.
    pub fn layout(&mut self, sheet: &str) -> Result<SheetLayout> {
        if let Some(package) = &mut self.package {
            let sheets = self.reader.sheets_metadata();
            let index = sheets.iter().position(|other| other.name == sheet);
            return package.layout(index.unwrap_or_default());
        }
        let merged = match &mut self.reader {
            Sheets::Xlsb(book) => book.merge_cells_by_sheet_name(sheet).map_err(unreadable)?,
            Sheets::Xls(book) => book.merge_cells_by_sheet_name(sheet).map_err(unreadable)?,
            _ => Vec::new(),
        };
        let merged = merged.iter().map(|area| {
            let name = format!(
                "{}:{}",
                cell_reference(area.start),
                cell_reference(area.end)
            );
            (area.end.0, name)
        });
        Ok(SheetLayout {
            merged: merged.collect(),
            ..SheetLayout::default()
        })
    }
}

fn open_xls(file: &LocalFile) -> Result<Xls<WorkbookBytes>> {
    let bytes = || BufReader::new(file.reader(0));
    // An encrypted workbook of a later kind has the same container.
    let is_package = matches!(Xlsx::new(bytes()), Err(XlsxError::Password));
    if is_package || has_password_record(&file.read(0..file.len)?) {
        return Err(encrypted());
    }
    let mut options = XlsOptions::default();
    options.max_cells = MIN_XLS_CELL_LIMIT.max(file.len as usize);
    Xls::new_with_options(bytes(), options).map_err(unreadable)
}

/// Whether FilePass follows the record that starts the workbook. The reader would take the oldest
/// kind of encryption for plain data.
fn has_password_record(file: &[u8]) -> bool {
    /// The start of the record in Excel 97 and in Excel 95, and its whole length.
    const STARTS: [(&[u8], usize); 2] = [
        (b"\x09\x08\x10\0\0\x06\x05\0", 20),
        (b"\x09\x08\x08\0\0\x05\x05\0", 12),
    ];
    const WRITE_PROTECT: &[u8] = b"\x86\0\0\0";
    const FILE_PASS: &[u8] = b"\x2f\0";
    STARTS.iter().any(|(start, length)| {
        let next = memmem::find(file, start).and_then(|offset| file.get(offset + length..));
        let next = next.unwrap_or_default();
        let next = next.strip_prefix(WRITE_PROTECT).unwrap_or(next);
        next.starts_with(FILE_PASS)
    })
}

fn encrypted() -> Error {
    err!(
        InvalidInput,
        "the workbook is encrypted; save it without a password"
    )
}

fn unreadable(error: impl Into<calamine::Error>) -> Error {
    use calamine::Error::{Ods, Xls};
    match error.into() {
        Xls(XlsError::Password) | Ods(OdsError::Password) => encrypted(),
        Xls(XlsError::CellLimitExceeded { max, .. })
        | Ods(OdsError::CellLimitExceeded { max, .. }) => err!(
            InvalidInput,
            "its sheets span more than {max} cells; delete any stray cell far from the data, \
             or save it as xlsx"
        ),
        Xls(XlsError::Cfb(cause)) => err!(
            InvalidInput,
            "it is damaged, or is an Office file such as a Word document and no workbook: {cause}"
        ),
        other => err!(InvalidInput, "the workbook is damaged: {other}"),
    }
}

fn absolute<T: calamine::CellType>(range: &Range<T>, row: usize, column: usize) -> (u32, u32) {
    let (first_row, first_column) = range.start().unwrap_or_default();
    (first_row + row as u32, first_column + column as u32)
}

fn borrowed<'a>(value: &'a DataRef<'a>) -> DataRef<'a> {
    match value {
        DataRef::String(text) => DataRef::SharedString(text),
        other => other.clone(),
    }
}

fn data_ref(value: &Data) -> DataRef<'_> {
    match value {
        Data::Int(number) => DataRef::Int(*number),
        Data::Float(number) => DataRef::Float(*number),
        Data::String(text) => DataRef::SharedString(text),
        Data::Bool(value) => DataRef::Bool(*value),
        Data::DateTime(serial) => DataRef::DateTime(*serial),
        Data::DateTimeIso(text) => DataRef::DateTimeIso(text.clone()),
        Data::DurationIso(text) => DataRef::DurationIso(text.clone()),
        Data::Error(error) => DataRef::Error(error.clone()),
        Data::Empty => DataRef::Empty,
    }
}
