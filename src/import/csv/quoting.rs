//! Guesses how a CSV file quotes its cells, and escapes the quotes inside them.

use super::sample::{
    Sample, SampleText, has_typed_column, non_blank, ragged_records, usual_cell_count,
};
use super::syntax::{CsvSyntax, Escaping};
use crate::error::{Result, bail};
use crate::import::options::{Escape, ImportOptions, Quote, ReadPurpose, SAMPLE_RECORDS};

const BACKSLASH: u8 = b'\\';

/// What the user should hear about a guess.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum QuotingNote {
    SingleQuotes,
    /// The file has quotes, and they are taken for text.
    Unquoted,
    /// Unquoted cells seem to have escapes, which are kept as they are.
    KeptBackslashes,
    /// The file reads both with and without backslash escapes, to different values.
    AmbiguousBackslash,
}

#[derive(Clone, Copy)]
pub struct Quoting {
    pub syntax: CsvSyntax,
    pub note: Option<QuotingNote>,
}

/// The syntax of a file with this delimiter: what the user chose, and a guess at the rest.
pub fn guess_quoting(
    text: SampleText<'_>,
    delimiter: u8,
    options: &ImportOptions,
) -> Result<Quoting> {
    let mut syntax = chosen_syntax(delimiter, options)?;
    // A query has no place for the warning that a guess at the quote needs.
    let guesses_quote = options.quote.is_none() && options.purpose == ReadPurpose::Load;
    let mut note = None;
    if guesses_quote && has_single_quoted_header(text, syntax) {
        syntax.quote = Some(b'\'');
        note = Some(QuotingNote::SingleQuotes);
    }
    if options.escape.is_none() {
        let escaped = CsvSyntax {
            escaping: Escaping::InQuotes(BACKSLASH),
            ..syntax
        };
        match compare_escapings(text, syntax, escaped) {
            BetterEscaping::Doubling if has_unquoted_escapes(text, syntax) => {
                note = Some(QuotingNote::KeptBackslashes);
            }
            BetterEscaping::Doubling => {}
            BetterEscaping::Backslash => syntax = escaped,
            BetterEscaping::Either => note = Some(QuotingNote::AmbiguousBackslash),
        }
    }
    if guesses_quote && is_unquoted_tsv(text, syntax) {
        syntax.quote = None;
        note = Some(QuotingNote::Unquoted);
    }
    Ok(Quoting { syntax, note })
}

/// The byte of a character that the user gave a `role` in the syntax.
pub fn syntax_byte(character: char, role: &str) -> Result<u8> {
    if !character.is_ascii() || "\r\n".contains(character) {
        bail!(
            InvalidInput,
            "{character:?} cannot be {role}, which must be an ASCII character that ends no line"
        );
    }
    Ok(character as u8)
}

fn chosen_syntax(delimiter: u8, options: &ImportOptions) -> Result<CsvSyntax> {
    let mut syntax = CsvSyntax::standard(delimiter);
    match options.quote {
        Some(Quote::Character(quote)) => syntax.quote = Some(syntax_byte(quote, "a quote")?),
        Some(Quote::None) => syntax.quote = None,
        None => {}
    }
    syntax.escaping = match options.escape {
        Some(Escape::Everywhere(escape)) => Escaping::Everywhere(syntax_byte(escape, "an escape")?),
        Some(Escape::InQuotes(escape)) => Escaping::InQuotes(syntax_byte(escape, "an escape")?),
        None => Escaping::Doubling,
    };
    // A quote that escapes itself is a doubled one.
    if syntax.escape() == syntax.quote {
        syntax.escaping = Escaping::Doubling;
    }
    if [syntax.quote, syntax.escape()].contains(&Some(delimiter)) {
        let delimiter = char::from(delimiter);
        bail!(
            InvalidInput,
            "{delimiter:?} cannot be a delimiter and also a quote or an escape"
        );
    }
    Ok(syntax)
}

fn has_single_quoted_header(text: SampleText<'_>, syntax: CsvSyntax) -> bool {
    let single_quoted = CsvSyntax {
        quote: Some(b'\''),
        ..syntax
    };
    let sample = text.read(single_quoted, 1);
    sample
        .records
        .first()
        .is_some_and(|header| header.cells.iter().all(|cell| cell.is_quoted))
}

enum BetterEscaping {
    Doubling,
    Backslash,
    Either,
}

fn compare_escapings(
    text: SampleText<'_>,
    doubled: CsvSyntax,
    escaped: CsvSyntax,
) -> BetterEscaping {
    let has_escaped_quote = doubled.quote.is_some_and(|quote| {
        memchr::memmem::find(text.text.as_bytes(), &[BACKSLASH, quote]).is_some()
    });
    if !has_escaped_quote || doubled.delimiter == BACKSLASH {
        return BetterEscaping::Doubling;
    }
    // An escaped quote is rare, so this looks at all the text there is.
    let doubled = text.read(doubled, usize::MAX);
    let escaped = text.read(escaped, usize::MAX);
    if escaped.error.is_some() {
        return BetterEscaping::Doubling;
    }
    if doubled.error.is_some() {
        return BetterEscaping::Backslash;
    }
    let doubled_flaws = ragged_records(&doubled.records);
    let escaped_flaws = ragged_records(&escaped.records);
    if escaped_flaws < doubled_flaws {
        return BetterEscaping::Backslash;
    }
    let mut pairs = doubled.records.iter().zip(&escaped.records);
    if escaped_flaws > doubled_flaws || pairs.all(|(left, right)| left.cells == right.cells) {
        return BetterEscaping::Doubling;
    }
    BetterEscaping::Either
}

/// Whether the unquoted cells have backslashes, and none but such as an escape would make.
fn has_unquoted_escapes(text: SampleText<'_>, syntax: CsvSyntax) -> bool {
    let sample = text.read(syntax, SAMPLE_RECORDS);
    let cells = sample.records.iter().flat_map(|record| &record.cells);
    let mut has_escape = false;
    for cell in cells.filter(|cell| !cell.is_quoted && cell.text != "\\N") {
        let mut bytes = cell.text.bytes();
        while bytes.any(|byte| byte == BACKSLASH) {
            match bytes.next() {
                Some(b'"' | BACKSLASH) => has_escape = true,
                // Elsewhere these are more often the folders of Windows.
                Some(b'n' | b'r' | b't') if syntax.delimiter == b'\t' => has_escape = true,
                _ => return false,
            }
        }
    }
    has_escape
}

/// Most programs that separate with tabs never quote. That shows where quotes enclose no cell, and
/// would break or join rows that are all alike without them.
fn is_unquoted_tsv(text: SampleText<'_>, syntax: CsvSyntax) -> bool {
    if syntax.delimiter != b'\t' || syntax.escape().is_some() {
        return false;
    }
    let unquoted = CsvSyntax {
        quote: None,
        ..syntax
    };
    let plain = text.read(unquoted, SAMPLE_RECORDS);
    let columns = usual_cell_count(&plain.records);
    if columns == 1 || ragged_records(&plain.records) > 0 || has_enclosed_cell(&plain) {
        return false;
    }
    let sampled_length = plain.records.last().map_or(0, |record| record.end);
    let sampled = SampleText {
        text: &text.text[..sampled_length],
        is_whole: true,
    };
    let quoted = sampled.read(syntax, SAMPLE_RECORDS);
    let joins_rows = quoted.records.len() < plain.records.len();
    quoted.error.is_some() || (joins_rows && has_typed_column(&plain.records[1..], columns))
}

fn has_enclosed_cell(sample: &Sample<'_>) -> bool {
    non_blank(&sample.records)
        .flat_map(|record| &record.cells)
        .any(|cell| cell.text.len() > 1 && cell.text.starts_with('"') && cell.text.ends_with('"'))
}
