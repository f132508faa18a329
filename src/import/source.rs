//! The public description of files to read: their locations, and how to read them.

use std::path::{Path, PathBuf};

use super::discover::discover_inputs;
use super::options::{
    DateOrder, DecimalMark, Delimiter, Escape, Format, ImportOptions, NullValues, Quote, TextTyping,
};
use super::read::read_rows;
use crate::batch::stream::Batches;
use crate::error::{HasWarnings, Result, Warning, has_warnings};
use crate::ops::ddl::columns::Columns;
use crate::table::Table;

/// Files to read as rows. Give one to [`Table::load`], or [read](Self::read_for) it for a merge.
#[derive(Debug, Clone)]
pub struct Source {
    pub(super) locations: Vec<PathBuf>,
    pub(super) options: ImportOptions,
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
    /// Each location is a file, a folder, a glob, a URL of an object store, or `-` for standard
    /// input.
    ///
    /// A folder gives its data files at any depth, and a Delta table its rows. The `name=value`
    /// folders below a folder, or in what a glob matches, become columns.
    pub fn new(locations: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        Self {
            locations: locations
                .into_iter()
                .map(|location| location.as_ref().to_owned())
                .collect(),
            options: ImportOptions::default(),
        }
    }

    /// Sets the format, instead of going by each file's extension and then its content.
    pub fn format(mut self, format: Format) -> Self {
        self.options.format = Some(format);
        self
    }

    /// Gives these columns their types, instead of inferring them. Without a header, it also names
    /// the columns.
    pub fn schema(mut self, columns: impl Into<Columns>) -> Self {
        self.options.schema = Some(columns.into());
        self
    }

    /// Sets the text encoding by its web label, such as `utf-8`, `windows-1250` or `shift_jis`.
    pub fn encoding(mut self, label: impl Into<String>) -> Self {
        self.options.encoding = Some(label.into());
        self
    }

    /// Sets the CSV delimiter, instead of choosing among comma, semicolon, tab and bar.
    pub fn delimiter(mut self, delimiter: char) -> Self {
        self.options.delimiter = Some(Delimiter::Character(delimiter));
        self
    }

    /// Says that a CSV file has a single column, whatever is in its lines.
    pub fn no_delimiter(mut self) -> Self {
        self.options.delimiter = Some(Delimiter::None);
        self
    }

    /// Sets the character that encloses CSV cells, which is usually `"`.
    pub fn quote(mut self, quote: char) -> Self {
        self.options.quote = Some(Quote::Character(quote));
        self
    }

    /// Says that no CSV cell is enclosed, so that quotes are text.
    pub fn no_quote(mut self) -> Self {
        self.options.quote = Some(Quote::None);
        self
    }

    /// Sets the character that makes a quote, a delimiter, a line end or itself a part of a CSV
    /// cell. Before a letter it is text, except that with [`Self::no_quote`] a backslash makes
    /// `\n`, `\t` and the like control characters. The quote itself means that quotes are only ever
    /// doubled.
    pub fn escape(mut self, escape: char) -> Self {
        self.options.escape = Some(Escape::Everywhere(escape));
        self
    }

    /// As in Spark, where an escape counts only between quotes.
    pub(crate) fn escape_in_quotes(mut self, escape: char) -> Self {
        self.options.escape = Some(Escape::InQuotes(escape));
        self
    }

    /// Picks a workbook's sheet by its name, or else by its number from 1. A workbook that has
    /// data in several sheets needs this.
    pub fn sheet(mut self, sheet: impl Into<String>) -> Self {
        self.options.sheet = Some(sheet.into());
        self
    }

    /// Loads a CSV row that has no value as a row of NULLs. By default such rows are left out, and
    /// a warning counts them.
    pub fn keep_empty_rows(mut self) -> Self {
        self.options.keeps_empty_rows = true;
        self
    }

    /// Says how many rows stand above the header of a CSV file or a sheet, instead of looking for a
    /// title.
    pub fn skip_rows(mut self, rows: usize) -> Self {
        self.options.skip_rows = Some(rows);
        self
    }

    /// Says that a CSV file has no header. Its columns are those of the schema or the table, else
    /// `_c0`, `_c1`...
    pub fn no_header(mut self) -> Self {
        self.options.lacks_header = true;
        self
    }

    /// Whether to remove spaces around unquoted CSV text. By default they are kept, except for one
    /// that follows every delimiter.
    pub fn trim(mut self, on: bool) -> Self {
        self.options.trim = Some(on);
        self
    }

    /// Sets the texts that mean NULL in any column. By default `NA`, `N/A`, `null` and the like do,
    /// but only in a column that is not text.
    pub fn null_values(mut self, texts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options.null_values = NullValues(texts.into_iter().map(Into::into).collect());
        self
    }

    /// Settles dates that can be read both ways.
    pub fn date_order(mut self, order: DateOrder) -> Self {
        self.options.date_order = Some(order);
        self
    }

    /// Settles numbers that can be read both ways.
    pub fn decimal_mark(mut self, mark: DecimalMark) -> Self {
        self.options.decimal_mark = Some(mark);
        self
    }

    pub(crate) fn typing(mut self, typing: TextTyping) -> Self {
        self.options.typing = typing;
        self
    }

    /// Reads the files, parsing each column that `table` has as that column's type. Remote files
    /// are reached with the table's storage options.
    pub async fn read_for(&self, table: &Table) -> Result<Imported> {
        let job = table.job();
        let mut warnings = Vec::new();
        let snapshot = job.handle.refresh().await?;
        let inputs =
            discover_inputs(job.storage(), &self.locations, &self.options, &mut warnings).await?;
        let mut table_fields = match &snapshot {
            Some(snapshot) => snapshot.config().fields.to_vec(),
            None => Vec::new(),
        };
        // A merge need not store what it reads, so NOT NULL is not checked here.
        for field in &mut table_fields {
            field.nullable = true;
        }
        let rows = read_rows(&job, inputs, &self.options, &table_fields, &mut warnings).await?;
        let imported = Imported {
            rows,
            warnings: Vec::new(),
            warning_details: Vec::new(),
        };
        Ok(imported.with_warnings(warnings))
    }
}
