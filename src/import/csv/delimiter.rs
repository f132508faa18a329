//! Guesses a CSV file's delimiter, and refuses a file that two would fit.
//!
//! Each candidate that splits the header gives a reading. The table's columns choose among those
//! first, and then the extension. Failing that, one reading must be better than every other in some
//! way, and worse in none.

use super::header::{locate_header, lone_title};
use super::quoting::{Quoting, guess_quoting};
use super::records::CsvCell;
use super::sample::{SampleRecord, SampleText, has_typed_column};
use super::syntax::{DELIMITERS, NO_DELIMITER};
use crate::error::{Error, Hint, Result, err};
use crate::import::infer::number::ParsedNumber;
use crate::import::infer::plan::find_field;
use crate::import::infer::words::{is_null_word, is_number_or_date};
use crate::import::location::{TextName, excerpt};
use crate::import::options::{DecimalMark, Escape, ImportOptions, Quote};
use crate::protocol::schema::Field;

/// The names of a header that are looked up in the table. Each look-up is linear.
const MAX_COMPARED_NAMES: usize = 64;

/// What speaks for one delimiter.
struct DelimiterReading {
    quoting: Quoting,
    /// How well the file fits the known columns.
    table_fit: usize,
    /// The records that have as many cells as the header.
    consistent_records: usize,
    /// Whether no other candidate is left in a cell, except as a part of a number or of prose.
    is_clean: bool,
    has_typed_column: bool,
    /// A line above the header that may as well be the header of a single column.
    doubtful_title: Option<String>,
}

impl DelimiterReading {
    fn delimiter(&self) -> u8 {
        self.quoting.syntax.delimiter
    }

    fn merits(&self) -> [usize; 3] {
        [
            self.consistent_records,
            self.is_clean.into(),
            self.has_typed_column.into(),
        ]
    }

    fn beats(&self, other: &Self) -> bool {
        let mut pairs = self.merits().into_iter().zip(other.merits());
        self.merits() != other.merits() && pairs.all(|(own, others)| own >= others)
    }
}

/// The evidence about one file.
pub struct DelimiterGuess<'a> {
    pub text: SampleText<'a>,
    pub file: &'a TextName,
    pub options: &'a ImportOptions,
    pub known_fields: &'a [Field],
}

impl DelimiterGuess<'_> {
    pub fn choose(&self) -> Result<Quoting> {
        if self.is_column_of_decimal_commas() {
            return guess_quoting(self.text, NO_DELIMITER, self.options);
        }
        let mut readings = Vec::new();
        for delimiter in DELIMITERS {
            readings.extend(self.read_with(delimiter)?);
        }
        let named = delimiter_by_extension(&self.file.name);
        keep_best(&mut readings, |reading| reading.table_fit);
        keep_best(&mut readings, |reading| Some(reading.delimiter()) == named);
        let counts = readings.iter().map(|reading| reading.consistent_records);
        let max_consistent = counts.max().unwrap_or(0);
        readings.retain(|reading| reading.consistent_records * 2 > max_consistent);

        let is_unbeaten =
            |reading: &&DelimiterReading| !readings.iter().any(|other| other.beats(reading));
        let unbeaten: Vec<_> = readings.iter().filter(is_unbeaten).collect();
        match unbeaten.as_slice() {
            // A row that the usual delimiter splits is then an error, not a longer value.
            [] => guess_quoting(self.text, named.unwrap_or(b','), self.options),
            [only] => match &only.doubtful_title {
                Some(title) => Err(self.title_or_header(title, only.delimiter())),
                None => Ok(only.quoting),
            },
            [first, second, ..] => Err(self.tie(first.delimiter(), second.delimiter())),
        }
    }

    /// Whether a file without a header has the `12,5` and `3,25` of its one known column.
    fn is_column_of_decimal_commas(&self) -> bool {
        let [field] = self.known_fields else {
            return false;
        };
        let data_type = &field.data_type;
        let has_fractions = data_type.is_numeric() && !data_type.is_integer();
        let is_value = |line: &str| {
            is_null_word(line) || ParsedNumber::parse(line, DecimalMark::Comma).is_some()
        };
        let mut lines = self.text.text.lines().take(self.options.sample_records());
        self.options.lacks_header && has_fractions && lines.all(|line| is_value(line.trim()))
    }

    /// `None` if the delimiter is only a character in the values of a single column.
    fn read_with(&self, delimiter: u8) -> Result<Option<DelimiterReading>> {
        let character = char::from(delimiter);
        let has_other_role = self.options.quote == Some(Quote::Character(character))
            || self.options.escape.map(Escape::character) == Some(character);
        if has_other_role || !self.text.text.contains(character) {
            return Ok(None);
        }
        let quoting = guess_quoting(self.text, delimiter, self.options)?;
        let records = self
            .text
            .read(quoting.syntax, self.options.sample_records())
            .records;
        let Some(header_index) = locate_header(&records, self.options) else {
            return Ok(None);
        };
        let (above, from_header) = records.split_at(header_index);
        let header = &from_header[0];
        let columns = header.cells.len();
        if columns == 1 {
            return Ok(None);
        }
        let rows = &from_header[usize::from(!self.options.lacks_header)..];
        let table_fit = if self.options.lacks_header {
            self.positional_fit(rows, columns)
        } else {
            self.known_names(header)
        };
        let has_typed_column = has_typed_column(rows, columns);
        let title = lone_title(above, self.options);
        let is_title_known = title.is_some_and(|title| self.known_names(title) > table_fit);
        // Commas in the rows of a single column may as well be cells that the header lacks.
        if is_title_known && delimiter != b',' {
            return Ok(None);
        }
        let is_proven_header = !is_title_known && (table_fit > 0 || has_typed_column);
        let mut cells = from_header.iter().flat_map(|record| &record.cells);
        Ok(Some(DelimiterReading {
            quoting,
            table_fit,
            consistent_records: from_header
                .iter()
                .filter(|record| record.cells.len() == columns)
                .count(),
            is_clean: !cells.any(has_stray_delimiter),
            has_typed_column,
            doubtful_title: match title {
                Some(title) if !is_proven_header => Some(excerpt(&title.cells[0].text)),
                _ => None,
            },
        }))
    }

    fn known_names(&self, header: &SampleRecord<'_>) -> usize {
        let names = header.cells.iter().take(MAX_COMPARED_NAMES);
        names
            .filter(|name| find_field(self.known_fields, name.text.trim()).is_some())
            .count()
    }

    /// Counts one for as many cells as there are known columns, and two for values that suit them.
    fn positional_fit(&self, rows: &[SampleRecord<'_>], columns: usize) -> usize {
        let suits = |(cell, field): (&CsvCell<'_>, &Field)| {
            let text = cell.text.trim();
            let is_typed = field.data_type.is_numeric() || field.data_type.is_temporal();
            !is_typed || is_null_word(text) || is_number_or_date(text)
        };
        let mut values = rows
            .iter()
            .flat_map(|record| record.cells.iter().zip(self.known_fields));
        usize::from(columns == self.known_fields.len()) + 2 * usize::from(values.all(suits))
    }

    fn tie(&self, first: u8, second: u8) -> Error {
        let error = err!(
            InvalidInput,
            "{}: its cells may be separated by {:?} or by {:?}",
            self.file,
            char::from(first),
            char::from(second)
        );
        error.with_hint(Hint::ChooseDelimiter)
    }

    fn title_or_header(&self, title: &str, delimiter: u8) -> Error {
        let error = err!(
            InvalidInput,
            "{}: '{title}' may be the name of a single column, or a title above cells that {:?} \
             separates",
            self.file,
            char::from(delimiter)
        );
        error.with_hint(Hint::SingleColumnOrTitle)
    }
}

fn keep_best<K: Ord>(readings: &mut Vec<DelimiterReading>, key: impl Fn(&DelimiterReading) -> K) {
    let best = readings.iter().map(&key).max();
    readings.retain(|reading| Some(key(reading)) == best);
}

/// `.csv` says nothing, since much of the world separates such files with semicolons.
fn delimiter_by_extension(file_name: &str) -> Option<u8> {
    let file_name = file_name.to_ascii_lowercase();
    let base_name = file_name.rsplit(['/', '\\']).next()?;
    base_name
        .split('.')
        .skip(1)
        .find_map(|extension| match extension {
            "tsv" | "tab" => Some(b'\t'),
            "psv" => Some(b'|'),
            _ => None,
        })
}

fn has_stray_delimiter(cell: &CsvCell<'_>) -> bool {
    if cell.is_quoted || is_number_or_date(cell.text.trim()) {
        return false;
    }
    let bytes = cell.text.as_bytes();
    bytes.iter().enumerate().any(|(position, byte)| {
        let is_prose = *byte == b',' && bytes.get(position + 1) == Some(&b' ');
        DELIMITERS.contains(byte) && !is_prose
    })
}
