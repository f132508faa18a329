//! One sheet of a workbook as comma-separated text, which is then read as a CSV file is.
//!
//! The text has one record for each row from the first, so row numbers hold, and a row without
//! cells is an empty line. Columns start at the first that is used. Text is always quoted, and no
//! other value is. The mark of a loaded sheet is a hash of this text, so a change to its spelling
//! makes sheets load again.
//!
//! `book` wraps the readers of `calamine`, and `package` finds in an xlsx file what those do not
//! tell. `survey` is the first pass over a sheet's cells. `text` is the second, and `value` spells
//! each cell for it. Everything here blocks.

mod book;
mod package;
mod survey;
mod text;
mod value;

use calamine::{Sheet, SheetVisible};

pub use self::book::WorkbookKind;
use self::book::{SheetContent, Workbook};
use self::survey::SheetSurvey;
use self::text::write_sheet_text;
use super::input::ImportInput;
use super::options::ImportOptions;
use super::spool::Spool;
use crate::error::{Context, Hint, Result, Warning, bail, err, warning};

/// The sheet that `options` name, or else the only visible one with data, as an input in the spool.
pub fn read_sheet(
    input: &ImportInput,
    kind: WorkbookKind,
    options: &ImportOptions,
    spool: &mut Spool,
    warnings: &mut Vec<Warning>,
) -> Result<ImportInput> {
    let mut book = Workbook::open(input, kind)?;
    let sheet = match &options.sheet {
        Some(wanted) => named_sheet(&book.worksheets(), &input.name, wanted)?,
        None => only_sheet(&mut book, &input.name, warnings)?,
    };
    let name = format!("{}, sheet `{sheet}`", input.name);
    let survey = SheetSurvey::take(&mut book, &sheet, options).context(|| &name)?;
    let remarks = write_sheet_text(&mut book, &sheet, &survey, options, spool).context(|| &name)?;
    for mut warning in survey.warnings.into_iter().chain(remarks) {
        warning.message = format!("{name}: {}", warning.message);
        warnings.push(warning);
    }
    Ok(ImportInput {
        name,
        location: format!("{}#{sheet}", input.location),
        ..input.with_copy(spool.finish_copy()?)
    })
}

/// A number counts the visible sheets, as their tabs show them.
fn named_sheet(sheets: &[Sheet], book_name: &str, wanted: &str) -> Result<String> {
    let folded = wanted.trim().to_lowercase();
    let by_number = || {
        let index = folded.parse::<usize>().ok()?.checked_sub(1)?;
        sheets.iter().filter(|sheet| is_shown(sheet)).nth(index)
    };
    let is_alike = |sheet: &&Sheet| sheet.name.trim().to_lowercase() == folded;
    let found = sheets
        .iter()
        .find(|sheet| sheet.name == wanted)
        .or_else(|| sheets.iter().find(is_alike))
        .or_else(by_number);
    match found {
        Some(sheet) => Ok(sheet.name.clone()),
        None => {
            let error = err!(
                InvalidInput,
                "{book_name} has no sheet `{wanted}`, only {}",
                list(sheets)
            );
            Err(error.with_hint(Hint::SetSheet))
        }
    }
}

fn only_sheet(book: &mut Workbook, book_name: &str, warnings: &mut Vec<Warning>) -> Result<String> {
    let sheets = book.worksheets();
    let mut contents = Vec::new();
    for sheet in &sheets {
        contents.push((sheet, book.content(&sheet.name).context(|| book_name)?));
    }
    contents.retain(|(_, content)| *content != SheetContent::Nothing);
    let mut used: Vec<_> = contents.iter().map(|(sheet, _)| (*sheet).clone()).collect();
    contents.retain(|(sheet, _)| is_shown(sheet));
    let fullest = contents.iter().map(|(_, content)| *content).max();
    contents.retain(|(_, content)| Some(*content) == fullest);
    let sheet = match (contents.as_slice(), sheets.first()) {
        (_, None) => bail!(InvalidInput, "{book_name} has no worksheet"),
        ([(only, _)], _) => *only,
        ([], Some(first)) if used.is_empty() => first,
        _ => {
            let error = err!(InvalidInput, "{book_name} has data in {}", list(&used));
            return Err(error.with_hint(Hint::SetSheet));
        }
    };
    used.retain(|other| other.name != sheet.name);
    if !used.is_empty() {
        let warning = warning!(FilesLeft, "{book_name}: left out {}", list(&used));
        warnings.push(warning.with_hint(Hint::SetSheet));
    }
    Ok(sheet.name.clone())
}

fn is_shown(sheet: &Sheet) -> bool {
    sheet.visible == SheetVisible::Visible
}

fn list(sheets: &[Sheet]) -> String {
    let describe = |sheet: &Sheet| {
        let note = if is_shown(sheet) { "" } else { " (hidden)" };
        format!("`{}`{note}", sheet.name)
    };
    let names: Vec<_> = sheets.iter().map(describe).collect();
    let noun = if names.len() == 1 { "sheet" } else { "sheets" };
    format!("the {noun} {}", names.join(", "))
}
