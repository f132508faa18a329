//! The settings that overrule each guess about an input file.

use crate::error::Result;
use crate::ops::ddl::columns::Columns;
use crate::protocol::schema::Field;

/// The records of a CSV file that most guesses look at.
pub const SAMPLE_RECORDS: usize = 200;

/// A file format. A file may be compressed, which is recognised by its content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Delimited text, whatever the delimiter.
    Csv,
    /// JSON objects: one to a line, one after another, or in one array.
    Json,
    /// Parquet.
    Parquet,
    /// An Arrow IPC file or stream.
    Arrow,
    /// A workbook of Excel or LibreOffice: xlsx, xlsm, xlsb, xls or ods.
    Excel,
}

/// How to read a date such as `03/04/2024`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DateOrder {
    /// The third of April.
    DayFirst,
    /// The fourth of March.
    MonthFirst,
}

/// What separates a number's fraction. The other mark may group its thousands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecimalMark {
    /// `1,234.5`.
    Point,
    /// `1.234,5`.
    Comma,
}

/// What separates the cells of a CSV file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delimiter {
    Character(char),
    /// Each record is one cell.
    None,
}

/// What encloses a CSV cell that has a delimiter or a line end in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quote {
    Character(char),
    None,
}

/// The character that makes the next one a part of a CSV cell, and where it does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Escape {
    Everywhere(char),
    /// As in Spark.
    InQuotes(char),
}

impl Escape {
    pub fn character(self) -> char {
        match self {
            Self::Everywhere(character) | Self::InQuotes(character) => character,
        }
    }
}

/// Which values of a text file get a type other than string, where none is declared.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum TextTyping {
    /// Any that spell numbers, booleans or dates.
    #[default]
    Inferred,
    /// Those that JSON writes without quotes.
    JsonLiteralsOnly,
    /// None, not even JSON's objects and arrays.
    Strings,
}

/// What the rows are read for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ReadPurpose {
    #[default]
    Load,
    /// As Spark reads files: JSON's keys are sorted, a row of empty cells is a row, `""` is NULL,
    /// a schema names CSV columns by position, and a glob takes in the folders that it matches.
    Query,
}

/// What the user said about the files. A setting that is `None` is guessed.
#[derive(Debug, Clone, Default)]
pub struct ImportOptions {
    pub format: Option<Format>,
    pub schema: Option<Columns>,
    pub encoding: Option<String>,
    pub delimiter: Option<Delimiter>,
    pub quote: Option<Quote>,
    pub escape: Option<Escape>,
    pub sheet: Option<String>,
    pub skip_rows: Option<usize>,
    pub lacks_header: bool,
    pub keeps_empty_rows: bool,
    pub trim: Option<bool>,
    pub null_values: NullValues,
    pub date_order: Option<DateOrder>,
    pub decimal_mark: Option<DecimalMark>,
    pub typing: TextTyping,
    pub purpose: ReadPurpose,
    /// Whether the rows end with a column that describes their file.
    pub adds_file_metadata: bool,
}

impl ImportOptions {
    /// The columns whose types the user declared.
    pub fn declared_fields(&self) -> Result<Vec<Field>> {
        match &self.schema {
            Some(columns) => columns.fields(),
            None => Ok(Vec::new()),
        }
    }

    /// The records at the start of a CSV file that a guess looks at, with the skipped ones.
    pub fn sample_records(&self) -> usize {
        SAMPLE_RECORDS.saturating_add(self.skip_rows.unwrap_or(0))
    }

    /// Whether the position of a CSV file's header is left to a guess.
    pub fn guesses_header(&self) -> bool {
        self.skip_rows.is_none() && !self.lacks_header && self.purpose == ReadPurpose::Load
    }
}

/// The texts that the user chose to mean NULL in any column.
#[derive(Debug, Clone, Default)]
pub struct NullValues(pub Vec<String>);

impl NullValues {
    pub fn contains(&self, text: &str) -> bool {
        self.0.iter().any(|word| word == text.trim())
    }
}
