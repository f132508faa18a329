//! Works out a CSV file's dialect from its first rows, with the help of `delimiter`, `quoting` and
//! `header`.

use super::delimiter::DelimiterGuess;
use super::dialect::{CellSpaces, CsvDialect, EmptyRows};
use super::header::{check_names, column_names, locate_header, lone_title};
use super::quoting::{Quoting, QuotingNote, guess_quoting, syntax_byte};
use super::records::QuoteError;
use super::sample::{Sample, SampleRecord, SampleText, non_blank};
use super::syntax::{CsvSyntax, DELIMITERS, NO_DELIMITER};
use crate::error::{Error, Hint, Result, err};
use crate::import::infer::plan::is_filled_by_writer;
use crate::import::location::{Numbering, TextName};
use crate::import::options::{Delimiter, ImportOptions, ReadPurpose};
use crate::import::text_reader::TextReader;
use crate::protocol::schema::Field;

/// The characters in which binary data is looked for.
const TEXT_SAMPLE_CHARS: usize = 4096;
/// Text may have this many control characters, and one more for every [`BYTES_PER_STRAY_CONTROL`].
const STRAY_CONTROLS: usize = 4;
const BYTES_PER_STRAY_CONTROL: usize = 32;

/// Finds the dialect, and moves `reader` to the first row of data. `None` if there is nothing in
/// the file.
///
/// `known_fields` are evidence for the delimiter. They name the columns of a file without a header,
/// and of any file that a query reads with a schema.
pub fn sniff_dialect(
    reader: &mut TextReader,
    file: &TextName,
    options: &ImportOptions,
    known_fields: &[Field],
) -> Result<Option<CsvDialect>> {
    let is_sheet = file.numbering == Numbering::SheetRows;
    let announced_delimiter = match options.purpose {
        _ if is_sheet => None,
        ReadPurpose::Query if options.lacks_header => None,
        _ => take_sep_line(reader),
    };
    let delimiter = match options.delimiter.or(announced_delimiter) {
        Some(Delimiter::Character(given)) => Some(syntax_byte(given, "a delimiter")?),
        Some(Delimiter::None) => Some(NO_DELIMITER),
        None => None,
    };
    if !is_sheet && looks_binary(reader.buffered(), delimiter) {
        return Err(err!(InvalidInput, "{file} is not text").with_hint(Hint::SetFormat));
    }
    // The header and a row below it must be there, however long they are.
    let skipped = options.skip_rows.unwrap_or(0) as u64;
    reader.buffer_lines(skipped.saturating_add(2))?;
    reader.check_line_length()?;
    let text = SampleText {
        text: reader.buffered(),
        is_whole: reader.is_exhausted(),
    };
    if text.is_whole && text.text.trim().is_empty() {
        return Ok(None);
    }
    let quoting = match delimiter {
        _ if is_sheet => Quoting {
            syntax: CsvSyntax::standard(b','),
            note: None,
        },
        Some(delimiter) => guess_quoting(text, delimiter, options)?,
        None => DelimiterGuess {
            text,
            file,
            options,
            known_fields,
        }
        .choose()?,
    };
    if quoting.note == Some(QuotingNote::AmbiguousBackslash) {
        let error = err!(
            InvalidInput,
            "{file}: the backslashes in its quoted cells may be escapes or text"
        );
        return Err(error.with_hint(Hint::SetEscape));
    }

    let sample = text.read(quoting.syntax, options.sample_records());
    // Without a header, this is the first row of data.
    let Some(header_index) = locate_header(&sample.records, options) else {
        return Err(no_header_row(&sample, file));
    };
    let (above_header, from_header) = sample.records.split_at(header_index);
    let header = &from_header[0];
    let names = column_names(header, options, known_fields);
    check_names(&names, file)?;

    let quotes_all = non_blank(from_header)
        .flat_map(|record| &record.cells)
        .all(|cell| cell.is_quoted);
    let dialect = CsvDialect {
        syntax: quoting.syntax,
        quoting_note: quoting.note,
        doubts_quotes: options.quote.is_none() && !is_sheet,
        unreached_column: unreached_column(names.len(), options, known_fields),
        header: names,
        title_rows: match options.skip_rows {
            Some(_) => 0,
            None => non_blank(above_header).count(),
        },
        has_lone_title: lone_title(above_header, options).is_some() && !is_sheet,
        spaces: match options.trim {
            Some(true) => CellSpaces::Trim,
            None if !is_sheet && has_space_after_delimiters(from_header) => {
                CellSpaces::StripAfterDelimiter
            }
            _ => CellSpaces::Keep,
        },
        empty_rows: if options.keeps_empty_rows {
            EmptyRows::Keep
        } else {
            EmptyRows::Skip
        },
        quotes_all: quotes_all || is_sheet,
        purpose: options.purpose,
        numbering: file.numbering,
    };
    let data_start = match sample.records.get(options.skip_rows.unwrap_or(0)) {
        // Empty rows may come first, and are counted or kept like the others.
        Some(first) if options.lacks_header => first.start,
        _ => header.end,
    };
    reader.take(data_start);
    Ok(Some(dialect))
}

fn unreached_column(
    cells: usize,
    options: &ImportOptions,
    known_fields: &[Field],
) -> Option<String> {
    if !options.lacks_header {
        return None;
    }
    let mut unreached = known_fields.iter().skip(cells);
    let field = unreached.find(|field| !is_filled_by_writer(field))?;
    Some(field.name.clone())
}

/// Takes a first line such as `sep=;`, with which Excel announces the delimiter.
fn take_sep_line(reader: &mut TextReader) -> Option<Delimiter> {
    let line = reader.buffered().split_inclusive('\n').next()?;
    let content = line.trim_end_matches(['\r', '\n']).trim_matches('"');
    let delimiter = content.strip_prefix("sep=")?.parse().ok()?;
    reader.take(line.len());
    Some(Delimiter::Character(delimiter))
}

fn looks_binary(text: &str, delimiter: Option<u8>) -> bool {
    const ESCAPE: u8 = 0x1b;
    let has_a_use =
        |byte: u8| byte == ESCAPE || Some(byte) == delimiter || DELIMITERS.contains(&byte);
    let controls = text
        .chars()
        .take(TEXT_SAMPLE_CHARS)
        .filter(|c| c.is_control() && !c.is_whitespace() && !has_a_use(*c as u8))
        .count();
    controls > STRAY_CONTROLS + text.len().min(TEXT_SAMPLE_CHARS) / BYTES_PER_STRAY_CONTROL
}

fn no_header_row(sample: &Sample<'_>, file: &TextName) -> Error {
    let Some((mistake, line)) = sample.error else {
        let error = err!(InvalidInput, "{file} has no row that can be its header");
        return error.with_hint(Hint::SkipRows);
    };
    let error = err!(
        InvalidInput,
        "{}: there is no header row that can be read; check its quotes",
        file.at(line)
    );
    // What follows the quote may be a delimiter that we did not try.
    error.with_hint(match mistake {
        QuoteError::TextAfterQuote => Hint::SetDelimiter,
        _ => Hint::SkipRows,
    })
}

/// Whether the file is written as `a, b, c`. `records` start with the header.
fn has_space_after_delimiters(records: &[SampleRecord<'_>]) -> bool {
    let header_has_unquoted = records[0].cells[1..].iter().any(|cell| !cell.is_quoted);
    header_has_unquoted
        && non_blank(records)
            .flat_map(|record| &record.cells[1..])
            .filter(|cell| !cell.is_quoted && !cell.text.is_empty())
            .all(|cell| cell.text.starts_with(' '))
}
