//! Works out a CSV file's dialect from its first rows: the delimiter, the header, and any title
//! above that.

use std::collections::HashMap;

use super::dialect::{CellSpaces, CsvDialect, is_blank_line, positional_name};
use super::records::{CsvCell, CsvRecordReader};
use crate::error::{Hint, Result, bail, err};
use crate::import::infer::words::is_number_or_date;
use crate::import::options::{ImportOptions, ReadPurpose};
use crate::import::text_reader::TextReader;
use crate::protocol::schema::{Field, same_name};

const SAMPLE_RECORDS: usize = 200;
/// The candidates. Of two that score the same, the earlier wins.
const DELIMITERS: [u8; 4] = *b",;\t|";

/// The characters in which binary data is looked for.
const TEXT_SAMPLE_CHARS: usize = 4096;
/// Text may have this many control characters, and one more for every [`BYTES_PER_STRAY_CONTROL`].
const STRAY_CONTROLS: usize = 4;
const BYTES_PER_STRAY_CONTROL: usize = 32;

/// Finds the dialect, and moves `reader` to the first row of data. `None` if there is nothing in
/// the file.
///
/// `known_fields` name the columns of a file without a header, and of any file that a query reads
/// with a schema.
pub fn sniff_dialect(
    reader: &mut TextReader,
    file_name: &str,
    options: &ImportOptions,
    known_fields: &[Field],
) -> Result<Option<CsvDialect>> {
    let announced_delimiter = match options.purpose {
        ReadPurpose::Query if options.lacks_header => None,
        _ => take_sep_line(reader),
    };
    let text = reader.buffered();
    if text.trim().is_empty() && reader.is_exhausted() {
        return Ok(None);
    }
    if looks_binary(text) {
        return Err(err!(InvalidInput, "{file_name} is not text").with_hint(Hint::SetFormat));
    }
    let delimiter = match options.delimiter.or(announced_delimiter) {
        Some(given) if given.is_ascii() && !"\"\r\n".contains(given) => given as u8,
        Some(other) => bail!(InvalidInput, "{other:?} cannot be a delimiter"),
        None => guess_delimiter(text, file_name, options),
    };

    let records = sample_records(text, delimiter, options);
    // Without a header, this is the first row of data.
    let Some(header_index) = locate_header(&records, options) else {
        let error = err!(
            InvalidInput,
            "{file_name} has no header row that can be read; check its quotes"
        );
        return Err(error.with_hint(Hint::SkipRows));
    };
    let (above_header, from_header) = records.split_at(header_index);
    let header = &from_header[0];
    let names = column_names(header, options, known_fields);
    check_unique(&names, file_name)?;

    let title_rows = match options.skip_rows {
        Some(_) => 0,
        None => non_blank(above_header).count(),
    };
    let dialect = CsvDialect {
        delimiter,
        header: names,
        title_rows,
        purpose: options.purpose,
        spaces: match options.trim {
            Some(true) => CellSpaces::Trim,
            None if has_space_after_delimiters(from_header) => CellSpaces::StripAfterDelimiter,
            _ => CellSpaces::Keep,
        },
        quotes_all: non_blank(from_header)
            .flat_map(|record| &record.cells)
            .all(|cell| cell.is_quoted),
    };
    let data_start = if options.lacks_header {
        header.start
    } else {
        header.end
    };
    reader.take(data_start);
    Ok(Some(dialect))
}

/// Takes a first line such as `sep=;`, with which Excel announces the delimiter.
fn take_sep_line(reader: &mut TextReader) -> Option<char> {
    let line = reader.buffered().split_inclusive('\n').next()?;
    let content = line.trim_end_matches(['\r', '\n']).trim_matches('"');
    let delimiter = content.strip_prefix("sep=")?.parse().ok()?;
    reader.take(line.len());
    Some(delimiter)
}

fn looks_binary(text: &str) -> bool {
    const ESCAPE: char = '\u{1b}';
    let controls = text
        .chars()
        .take(TEXT_SAMPLE_CHARS)
        .filter(|c| c.is_control() && !c.is_whitespace() && *c != ESCAPE)
        .count();
    controls > STRAY_CONTROLS + text.len().min(TEXT_SAMPLE_CHARS) / BYTES_PER_STRAY_CONTROL
}

/// One of a file's first records, with the bytes that it spans.
struct SampleRecord<'a> {
    cells: Vec<CsvCell<'a>>,
    start: usize,
    end: usize,
}

impl SampleRecord<'_> {
    fn filled_cells(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_blank()).count()
    }

    fn is_blank(&self) -> bool {
        self.cells.iter().all(CsvCell::is_blank)
    }

    fn could_be_names(&self) -> bool {
        !self
            .cells
            .iter()
            .any(|cell| is_number_or_date(cell.text.trim()))
    }
}

/// The first records. The sample ends at a syntax error, which the first pass reports if it is
/// real.
fn sample_records<'a>(
    text: &'a str,
    delimiter: u8,
    options: &ImportOptions,
) -> Vec<SampleRecord<'a>> {
    let count = SAMPLE_RECORDS.saturating_add(options.skip_rows.unwrap_or(0));
    let mut reader = CsvRecordReader::new(text, 1, delimiter);
    let mut records = Vec::new();
    while records.len() < count && !reader.is_done() {
        let start = reader.position();
        let mut cells = Vec::new();
        if reader.read_record(&mut cells).is_err() {
            break;
        }
        let end = reader.position();
        records.push(SampleRecord { cells, start, end });
    }
    records
}

fn non_blank<'a, 'text>(
    records: &'a [SampleRecord<'text>],
) -> impl Iterator<Item = &'a SampleRecord<'text>> {
    records.iter().filter(|record| !record.is_blank())
}

/// How well a delimiter splits the sample. The fields compare in their order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DelimiterScore {
    /// The records that have as many cells as the header.
    consistent_records: usize,
    /// False only for a comma in a `.tsv` file.
    suits_extension: bool,
    columns: usize,
}

fn guess_delimiter(text: &str, file_name: &str, options: &ImportOptions) -> u8 {
    let is_tsv = file_name.to_ascii_lowercase().contains(".tsv");
    let mut best: Option<DelimiterScore> = None;
    let mut best_delimiter = if is_tsv { b'\t' } else { b',' };
    for delimiter in DELIMITERS {
        let records = sample_records(text, delimiter, options);
        let Some(header_index) = locate_header(&records, options) else {
            continue;
        };
        let columns = records[header_index].cells.len();
        // A delimiter must split the header too, or it is only a character in the values of a
        // single column.
        if columns == 1 {
            continue;
        }
        let first_counted = if options.guesses_header() {
            header_index
        } else {
            options.skip_rows.unwrap_or(0)
        };
        let counted = records[first_counted..].iter();
        let score = DelimiterScore {
            consistent_records: counted
                .filter(|record| record.cells.len() == columns)
                .count(),
            suits_extension: !(is_tsv && delimiter == b','),
            columns,
        };
        if best.as_ref().is_none_or(|best| score > *best) {
            best = Some(score);
            best_delimiter = delimiter;
        }
    }
    best_delimiter
}

/// The header is the first record that is not skipped or blank, unless a guess finds that to be a
/// title.
fn locate_header(records: &[SampleRecord<'_>], options: &ImportOptions) -> Option<usize> {
    let skipped = options.skip_rows.unwrap_or(0);
    let first = (skipped..records.len()).find(|index| match options.purpose {
        ReadPurpose::Load => !records[*index].is_blank(),
        ReadPurpose::Query => !is_blank_line(&records[*index].cells),
    })?;
    if !options.guesses_header() {
        return Some(first);
    }
    Some(find_header_below_title(records, first).unwrap_or(first))
}

/// The index of the header, if the record at `first` starts a sparse title with a row of names
/// below it.
fn find_header_below_title(records: &[SampleRecord<'_>], first: usize) -> Option<usize> {
    let columns = usual_cell_count(records);
    let max_filled = records
        .iter()
        .filter(|record| record.cells.len() == columns)
        .map(SampleRecord::filled_cells)
        .max()
        .unwrap_or(1);
    let candidate = (first..records.len()).find(|index| {
        is_well_filled(&records[*index], max_filled) && !is_title_block(&records[*index..], columns)
    })?;
    if candidate == first {
        return None;
    }
    if records[candidate - 1].is_blank() {
        return Some(candidate);
    }
    // Alone and right below a narrower row, it is more likely the only row of data.
    let has_rows_below = non_blank(&records[candidate + 1..]).next().is_some();
    let heads_rows = records[first].cells.len() == columns || has_rows_below;
    (records[candidate].could_be_names() && heads_rows).then_some(candidate)
}

/// The commonest number of cells among the records that are not blank, and the largest of equally
/// common ones.
fn usual_cell_count(records: &[SampleRecord<'_>]) -> usize {
    let mut frequencies: HashMap<usize, usize> = HashMap::new();
    for record in non_blank(records) {
        *frequencies.entry(record.cells.len()).or_default() += 1;
    }
    frequencies
        .into_iter()
        .max_by_key(|(cells, frequency)| (*frequency, *cells))
        .map_or(1, |(cells, _)| cells)
}

/// Whether a record fills over half as many cells as the fullest, or lacks only the name of an
/// index column.
fn is_well_filled(record: &SampleRecord<'_>, max_filled: usize) -> bool {
    let filled = record.filled_cells();
    let lacks_only_first = max_filled > 1 && filled + 1 == max_filled && record.cells[0].is_blank();
    filled * 2 > max_filled || lacks_only_first
}

/// Whether `records` start with narrow ones that a blank one sets off from the rest.
fn is_title_block(records: &[SampleRecord<'_>], columns: usize) -> bool {
    let is_narrow = |record: &SampleRecord<'_>| record.cells.len() < columns;
    is_narrow(&records[0])
        && records
            .iter()
            .take_while(|record| is_narrow(record) || record.is_blank())
            .any(SampleRecord::is_blank)
}

fn column_names(
    header: &SampleRecord<'_>,
    options: &ImportOptions,
    known_fields: &[Field],
) -> Vec<String> {
    let is_named_by_schema = options.purpose == ReadPurpose::Query && options.schema.is_some();
    if !options.lacks_header && !is_named_by_schema {
        return header
            .cells
            .iter()
            .map(|cell| cell.text.trim().to_owned())
            .collect();
    }
    (0..header.cells.len())
        .map(|index| match known_fields.get(index) {
            Some(field) => field.name.clone(),
            None => positional_name(index),
        })
        .collect()
}

fn check_unique(names: &[String], file_name: &str) -> Result<()> {
    for (index, name) in names.iter().enumerate() {
        if !name.is_empty()
            && names[..index]
                .iter()
                .any(|earlier| same_name(earlier, name))
        {
            let error = err!(
                InvalidInput,
                "{file_name}: the header has `{name}` twice (names ignore case)"
            );
            return Err(error.with_hint(Hint::NoHeader));
        }
    }
    Ok(())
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
