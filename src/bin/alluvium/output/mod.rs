//! Prints rows in each output format.
//!
//! [`OutputArgs`] chooses a `destination` and a `writer` for it. The text formats get their cells
//! from `values`, with `times`, `variants` and `json`. The table for people is laid out by
//! `aligned`, or on a terminal by `fitted`, where `screenful` stops it. `text` prints cells that
//! have lines.

pub mod aligned;
pub mod destination;
pub mod fitted;
mod json;
mod screenful;
mod text;
mod times;
mod values;
mod variants;
mod writer;

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use alluvium::arrow::datatypes::SchemaRef;
use alluvium::{Batches, Error, Result, WarningKind};
use clap::{Args, ValueEnum};
use futures::TryStreamExt;

use self::destination::BufferedOutput;
pub use self::screenful::{Paging, SEE_ALL_ROWS};
use self::writer::{JsonFraming, RowWriter};
use crate::console::Console;
use crate::screen::Screen;
use crate::usage::usage_error;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum OutputFormat {
    /// Aligned columns, for people
    Table,
    /// With a header; nested values are JSON
    Csv,
    /// JSON Lines
    Json,
    /// An Arrow IPC stream
    Arrow,
    /// One Parquet file
    Parquet,
}

#[derive(Args)]
pub struct OutputArgs {
    /// How to print rows [default: table, or what --output's extension says]
    #[arg(long, value_enum)]
    format: Option<OutputFormat>,
    /// Write to this file, which appears only when it is complete; - is standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// In CSV, put an apostrophe before text that a spreadsheet would run as a formula
    #[arg(long)]
    escape_formulas: bool,
}

impl OutputFormat {
    fn for_extension(path: &Path) -> Option<Self> {
        let extension = path.extension()?.to_str()?.to_ascii_lowercase();
        match extension.as_str() {
            "jsonl" | "ndjson" => Some(Self::Json),
            "arrows" | "ipc" => Some(Self::Arrow),
            name => Self::from_str(name, false).ok(),
        }
    }
}

impl OutputArgs {
    pub fn goes_to_file(&self) -> bool {
        self.file().is_some()
    }

    /// Whether there is an `--output`, be it standard output.
    pub fn has_destination(&self) -> bool {
        self.output.is_some()
    }

    pub fn file(&self) -> Option<&Path> {
        let path = self.output.as_deref();
        path.filter(|path| !destination::is_standard_output(path))
    }

    /// Whether rows are in a format for programs, wherever they go.
    pub fn has_machine_format(&self) -> bool {
        self.chosen_format()
            .is_some_and(|format| format != OutputFormat::Table)
    }

    pub fn is_parquet(&self) -> bool {
        self.chosen_format() == Some(OutputFormat::Parquet)
    }

    pub fn is_arrow(&self) -> bool {
        self.chosen_format() == Some(OutputFormat::Arrow)
    }

    fn is_table(&self, console: &Console) -> bool {
        match self.chosen_format() {
            Some(format) => format == OutputFormat::Table,
            None => !console.wants_json,
        }
    }

    /// The terminal that rows must fit, if they go to one as a table.
    pub fn screen(&self, console: &Console) -> Option<Screen> {
        if self.has_destination() || !self.is_table(console) {
            return None;
        }
        console.screen()
    }

    /// Prints all of `rows`, or on a terminal what `paging` says.
    pub async fn print(
        &self,
        rows: &mut Batches,
        paging: Paging<'_>,
        console: &Console,
    ) -> Result<()> {
        match self.screen(console) {
            Some(screen) => paging.print(rows, screen, console).await,
            None => self.print_all(rows, console).await,
        }
    }

    /// Prints rows whose last column is text with lines of its own, such as a plan.
    pub async fn print_text(&self, rows: &mut Batches, console: &Console) -> Result<()> {
        if !self.is_table(console) {
            return self.print_all(rows, console).await;
        }
        let mut cells = Vec::new();
        while let Some(batch) = rows.try_next().await? {
            cells.extend(writer::cell_rows(&batch, console.time_zone)?);
        }
        console.clear_progress();
        let mut out = self.open(console)?;
        out.write_all(text::text_lines(&cells, self.screen(console)).as_bytes())?;
        out.flush()?;
        self.complete_file(cells.len() as u64, console)
    }

    async fn print_all(&self, rows: &mut Batches, console: &Console) -> Result<()> {
        // A mistake that shows at the first batch should leave nothing printed.
        let mut next = rows.try_next().await?;
        let mut writer = self.writer(&rows.schema(), console, JsonFraming::Array)?;
        let mut row_count = 0;
        while let Some(batch) = next {
            writer.write(&batch, console.time_zone)?;
            row_count += batch.num_rows() as u64;
            // Rows that are always ready would keep Ctrl-C from being noticed.
            tokio::task::yield_now().await;
            let read = rows.try_next().await;
            next = read.map_err(|error| self.cut_short(error, console))?;
        }
        console.warn(&rows.metrics().warning_details);
        writer.finish()?;
        self.complete_file(row_count, console)
    }

    /// An error after the first rows. Nothing ends their format, so that a parser refuses them too.
    fn cut_short(&self, error: Error, console: &Console) -> Error {
        if self.goes_to_file() {
            return error;
        }
        let cause = console.describe_error(&error);
        let message = format!("the rows are cut short: {cause}");
        Error::new(error.kind(), message).with_source(error)
    }

    /// Gives the output file its name, if there is one.
    fn complete_file(&self, row_count: u64, console: &Console) -> Result<()> {
        if let Some(path) = self.file()
            && let Some(complete) = destination::take_unfinished_file()
        {
            complete.persist(path).map_err(|failed| failed.error)?;
            if console.wants_json {
                let report =
                    serde_json::json!({"rows": row_count, "output": path.to_string_lossy()});
                console.print_json(&report)?;
            }
        }
        Ok(())
    }

    /// A writer for rows that never end, and so cannot be the one JSON array that `--json`
    /// otherwise gives.
    pub fn endless_writer(&self, schema: &SchemaRef, console: &Console) -> Result<RowWriter> {
        self.writer(schema, console, JsonFraming::Lines)
    }

    /// `json_framing` applies where `--json` is given and no format is.
    fn writer(
        &self,
        schema: &SchemaRef,
        console: &Console,
        json_framing: JsonFraming,
    ) -> Result<RowWriter> {
        let is_json = match self.chosen_format() {
            Some(format) => format == OutputFormat::Json,
            None => console.wants_json,
        };
        if is_json && let Some(name) = json::repeated_key(schema.fields()) {
            let message = format!(
                "`{name}` is a key twice, and most JSON parsers keep only one of its values"
            );
            console.print_warning(WarningKind::Compatibility, &message);
        }
        let out = self.open(console)?;
        if let Some(screen) = self.screen(console) {
            return Ok(RowWriter::fitted(out, schema, screen));
        }
        match self.chosen_format() {
            None if console.wants_json => Ok(RowWriter::json(out, json_framing)),
            None | Some(OutputFormat::Table) => Ok(RowWriter::table(out, schema)),
            Some(OutputFormat::Csv) => RowWriter::csv(out, schema, self.escape_formulas),
            Some(OutputFormat::Json) => Ok(RowWriter::json(out, JsonFraming::Lines)),
            Some(OutputFormat::Arrow) => RowWriter::arrow(out, schema),
            Some(OutputFormat::Parquet) => RowWriter::parquet(out, schema),
        }
    }

    fn open(&self, console: &Console) -> Result<BufferedOutput> {
        if !self.goes_to_file() {
            console.print_separator()?;
        }
        destination::open(self.file())
    }

    /// Refuses an output that cannot be written. A command calls this before any work.
    pub fn check(&self) -> Result<()> {
        let format = self.chosen_format();
        if format.is_none()
            && let Some(extension) = self.output.as_deref().and_then(Path::extension)
            && extension != "txt"
        {
            let extension = extension.display();
            return Err(usage_error(format!(
                "no format goes with .{extension}; name one with --format"
            )));
        }
        let is_binary = matches!(format, Some(OutputFormat::Arrow | OutputFormat::Parquet));
        if is_binary && !self.goes_to_file() && std::io::stdout().is_terminal() {
            return Err(usage_error(
                "this format would garble the terminal; use -o FILE, or a pipe",
            ));
        }
        self.file().map_or(Ok(()), destination::check)
    }

    fn chosen_format(&self) -> Option<OutputFormat> {
        self.format
            .or_else(|| OutputFormat::for_extension(self.output.as_deref()?))
    }
}
