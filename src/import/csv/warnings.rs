//! Words the guesses about a CSV file's layout that the user may want to overrule.

use std::ops::RangeInclusive;

use super::dialect::CsvDialect;
use super::notes::RowNotes;
use super::quoting::QuotingNote;
use crate::error::{Hint, Warning, warning};
use crate::import::infer::words::is_number_or_date;
use crate::import::location::{TextName, excerpt};
use crate::import::options::ImportOptions;

/// Numbers that are no sign of a missing header, since years often do name columns.
const HEADER_YEARS: RangeInclusive<u32> = 1900..=2100;

/// The guesses about a file's quotes, title and header.
pub fn dialect_warnings(
    file: &TextName,
    dialect: &CsvDialect,
    options: &ImportOptions,
) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let quoting = match dialect.quoting_note {
        Some(QuotingNote::SingleQuotes) => Some("took its apostrophes for quotes"),
        Some(QuotingNote::Unquoted) => Some("took its quotes for text, since they enclose no cell"),
        Some(QuotingNote::KeptBackslashes) => Some("took its backslashes for text, not escapes"),
        _ => None,
    };
    if let Some(guess) = quoting {
        warnings.push(warning!(InputGuess, "{file}: {guess}").with_hint(Hint::SetQuote));
    }
    if dialect.title_rows > 0 {
        let rows = counted_rows(dialect.title_rows as u64);
        let warning = warning!(
            InputGuess,
            "{file}: took {rows} above the header for a title"
        );
        let hint = if dialect.has_lone_title {
            Hint::SetDelimiter
        } else {
            Hint::SkipRows
        };
        warnings.push(warning.with_hint(hint));
    }
    if let Some(column) = &dialect.unreached_column {
        let warning = warning!(
            InputGuess,
            "{file}: its rows end after cell {}, and have none for column `{column}`",
            dialect.header.len()
        );
        warnings.push(warning.with_hint(Hint::SetDelimiter));
    }
    if options.guesses_header()
        && let Some(value) = dialect.header.iter().find(|name| looks_like_data(name))
    {
        let value = excerpt(value);
        let warning = warning!(
            InputGuess,
            "{file}: took the row with '{value}' for the header"
        );
        warnings.push(warning.with_hint(Hint::NoHeader));
    }
    warnings
}

/// The rows that were left out, or that may not be what they were taken for.
pub fn row_warnings(file: &TextName, notes: &RowNotes) -> Vec<Warning> {
    let tallies = [
        (
            notes.empty_rows,
            "left out an empty row",
            Some(Hint::KeepEmptyRows),
        ),
        (
            notes.joined_rows,
            "quotes make one row of several lines that each look like a row",
            Some(Hint::SetQuote),
        ),
        (
            notes.repeated_headers,
            "the row repeats the header, but is read as any other",
            None,
        ),
    ];
    let mut warnings = Vec::new();
    for (tally, finding, hint) in tallies {
        if tally.count > 0 {
            let first = file.at(tally.first_line);
            let rows = counted_rows(tally.count);
            let mut warning = warning!(InputGuess, "{first}: {finding} ({rows} in all)");
            warning.hint = hint;
            warnings.push(warning);
        }
    }
    if let Some(line) = notes.total_line {
        warnings.push(warning!(
            InputGuess,
            "{}: the last row looks like a total, but is read as any other",
            file.at(line)
        ));
    }
    warnings
}

fn counted_rows(count: u64) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} row{plural}")
}

fn looks_like_data(name: &str) -> bool {
    let is_year = name
        .parse()
        .is_ok_and(|year: u32| HEADER_YEARS.contains(&year));
    is_number_or_date(name) && !is_year
}
