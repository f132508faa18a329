//! Which files to read, and the settings that overrule each guess.

use std::path::{Path, PathBuf};

use super::input;
use crate::batch::stream::Batches;
use crate::error::HasWarnings;
use crate::error::Result;
use crate::error::{Warning, has_warnings};
use crate::ops::ddl::create::Columns;
use crate::table::Table;

/// A file format. Text may be compressed with gzip or zstd, which is recognised by its content.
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

#[derive(Debug, Clone, Default)]
pub(super) struct Settings {
    pub format: Option<Format>,
    pub schema: Option<Columns>,
    pub encoding: Option<String>,
    pub delimiter: Option<char>,
    pub skip_rows: Option<usize>,
    pub lacks_header: bool,
    pub trims: Option<bool>,
    pub null_values: Option<Vec<String>>,
    pub date_order: Option<DateOrder>,
    pub decimal_mark: Option<DecimalMark>,
}

/// Files to read as rows. Give one to [`Table::load`], or [read](Self::read_for) it for a merge.
#[derive(Debug, Clone)]
pub struct Source {
    pub(super) locations: Vec<PathBuf>,
    pub(super) settings: Settings,
}

/// The rows of a [`Source`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Imported {
    /// The rows. A value that does not fit ends the stream with its file, line and column.
    pub rows: Batches,
    /// The guesses that a user may want to overrule.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    pub warning_details: Vec<Warning>,
}

has_warnings!(Imported);

impl Source {
    /// Each location is a file, a folder, a glob, a URL of an object store, or `-` for standard input.
    ///
    /// A folder gives its data files at any depth, and a Delta table its rows. The `name=value` folders below a folder,
    /// or in what a glob matches, become columns.
    pub fn new(locations: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        Self {
            locations: locations
                .into_iter()
                .map(|it| it.as_ref().to_owned())
                .collect(),
            settings: Settings::default(),
        }
    }

    /// Sets the format, instead of going by each file's extension and then its content.
    pub fn format(mut self, format: Format) -> Self {
        self.settings.format = Some(format);
        self
    }

    /// Gives these columns their types, instead of inferring them. Without a header, it also names the columns.
    pub fn schema(mut self, columns: impl Into<Columns>) -> Self {
        self.settings.schema = Some(columns.into());
        self
    }

    /// Sets the text encoding by its web label, such as `utf-8`, `windows-1250` or `shift_jis`.
    pub fn encoding(mut self, label: impl Into<String>) -> Self {
        self.settings.encoding = Some(label.into());
        self
    }

    /// Sets the CSV delimiter, instead of choosing among comma, semicolon, tab and bar.
    pub fn delimiter(mut self, delimiter: char) -> Self {
        self.settings.delimiter = Some(delimiter);
        self
    }

    /// Says how many rows stand above the CSV header, instead of looking for a title.
    pub fn skip_rows(mut self, rows: usize) -> Self {
        self.settings.skip_rows = Some(rows);
        self
    }

    /// Says that a CSV file has no header. Its columns are those of the schema or the table, else `_c0`, `_c1`...
    pub fn no_header(mut self) -> Self {
        self.settings.lacks_header = true;
        self
    }

    /// Whether to remove spaces around unquoted CSV text. By default they are kept, except for one that follows
    /// every delimiter.
    pub fn trim(mut self, on: bool) -> Self {
        self.settings.trims = Some(on);
        self
    }

    /// Sets the texts that mean NULL in any column. By default `NA`, `N/A`, `null` and the like do, but only in a
    /// column that is not text.
    pub fn null_values(mut self, texts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.settings.null_values = Some(texts.into_iter().map(Into::into).collect());
        self
    }

    /// Settles dates that can be read both ways.
    pub fn date_order(mut self, order: DateOrder) -> Self {
        self.settings.date_order = Some(order);
        self
    }

    /// Settles numbers that can be read both ways.
    pub fn decimal_mark(mut self, mark: DecimalMark) -> Self {
        self.settings.decimal_mark = Some(mark);
        self
    }

    /// Reads the files, parsing each column that `table` has as that column's type. Remote files are reached with
    /// the table's storage options.
    pub async fn read_for(&self, table: &Table) -> Result<Imported> {
        let (job, mut warnings) = (table.job(), Vec::new());
        let snapshot = job.handle.refresh().await?;
        let inputs = input::gather(&job, self, &mut warnings).await?;
        let mut known = snapshot
            .as_ref()
            .map_or(&[][..], |snapshot| &snapshot.config().fields)
            .to_vec();
        // A merge need not store what it reads.
        known.iter_mut().for_each(|field| field.nullable = true);
        let rows = super::read::read(&job, inputs, &self.settings, &known, &mut warnings).await?;
        Ok(Imported {
            rows,
            warnings: Vec::new(),
            warning_details: Vec::new(),
        }
        .with_warnings(warnings))
    }
}
