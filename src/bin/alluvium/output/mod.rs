//! Prints rows in each output format.

mod aligned;
mod values;

use std::borrow::Cow;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use alluvium::arrow::array::RecordBatch;
use alluvium::arrow::datatypes::{DataType, SchemaRef};
use alluvium::arrow::ipc::writer::StreamWriter;
use alluvium::{Batches, Error, ErrorKind, Result};
use clap::{Args, ValueEnum};
use futures::TryStreamExt;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

pub use self::aligned::{Aligned, escape, render};
use self::values::{Printer, json_string};
use crate::console::Console;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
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

#[derive(Args, Clone)]
pub struct OutputArgs {
    /// How to print rows [default: table, or what --output's extension says]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Write to this file, which appears only when it is complete
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// In CSV, put an apostrophe before text that a spreadsheet would run as a formula
    #[arg(long)]
    escape_formulas: bool,
}

/// The temporary file behind `--output`.
static UNFINISHED: Mutex<Option<tempfile::TempPath>> = Mutex::new(None);

fn take_unfinished() -> Option<tempfile::TempPath> {
    UNFINISHED.lock().ok()?.take()
}

pub fn remove_unfinished() {
    take_unfinished();
}

type Sink = BufWriter<Box<dyn Write + Send>>;

enum Encoder {
    Table(Aligned, Sink),
    Csv(Sink),
    /// With whether it is one array, and whether a row has been written.
    Json(Sink, bool, bool),
    Arrow(Box<StreamWriter<Sink>>),
    Parquet(Box<ArrowWriter<Sink>>),
}

pub struct RowWriter {
    encoder: Encoder,
    args: OutputArgs,
    pub rows: u64,
}

/// `Stdout` searches all that it is given for the end of a line, and splits its writes there.
fn standard_output() -> Box<dyn Write + Send> {
    #[cfg(unix)]
    if let Ok(handle) = std::os::fd::AsFd::as_fd(&std::io::stdout()).try_clone_to_owned() {
        return Box::new(File::from(handle));
    }
    Box::new(std::io::stdout())
}

fn parquet_error(error: parquet::errors::ParquetError) -> Error {
    match error {
        parquet::errors::ParquetError::External(inner) if inner.is::<std::io::Error>() => inner
            .downcast::<std::io::Error>()
            .map_or_else(std::io::Error::other, |io| *io)
            .into(),
        other => Error::new(ErrorKind::InvalidInput, other.to_string()),
    }
}

impl OutputArgs {
    pub fn goes_to_file(&self) -> bool {
        self.output.is_some()
    }

    pub fn is_parquet(&self) -> bool {
        self.format() == Some(Format::Parquet)
    }

    fn format(&self) -> Option<Format> {
        let by_extension = || match self
            .output
            .as_ref()?
            .extension()?
            .to_ascii_lowercase()
            .to_str()?
        {
            "jsonl" | "ndjson" => Some(Format::Json),
            "arrows" | "ipc" => Some(Format::Arrow),
            other => Format::from_str(other, true).ok(),
        };
        self.format.or_else(by_extension)
    }

    fn open(&self) -> Result<Box<dyn Write + Send>> {
        let Some(path) = &self.output else {
            return Ok(standard_output());
        };
        let failed = |error: std::io::Error| {
            Error::new(
                ErrorKind::Storage,
                format!("cannot write {}: {error}", path.display()),
            )
        };
        // A device, a pipe or a link is written through, not replaced.
        if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(Box::new(File::create(path).map_err(failed)?));
        }
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(".".as_ref());
        let (file, temporary) = tempfile::Builder::new()
            .make_in(folder, |path| File::create_new(path))
            .map_err(failed)?
            .into_parts();
        UNFINISHED
            .lock()
            .into_iter()
            .zip([temporary])
            .for_each(|(mut slot, temporary)| *slot = Some(temporary));
        Ok(Box::new(file))
    }

    /// `is_endless` rules out the one JSON array that `--json` otherwise gives.
    pub fn start(
        &self,
        schema: &SchemaRef,
        console: &Console,
        is_endless: bool,
    ) -> Result<RowWriter> {
        let extension = self
            .output
            .as_ref()
            .and_then(|path| path.extension())
            .filter(|it| *it != "txt");
        if let Some(unknown) = extension.filter(|_| self.format().is_none()) {
            crate::args::usage_error(&format!(
                "no format goes with .{}; name one with --format",
                unknown.display()
            ));
        }
        let mut sink = BufWriter::with_capacity(1 << 16, self.open()?);
        let names = || schema.fields().iter().map(|field| field.name());
        let encoder = match self.format() {
            None if console.wants_json => Encoder::Json(sink, !is_endless, false),
            None | Some(Format::Table) => {
                let right = schema
                    .fields()
                    .iter()
                    .map(|field| field.data_type().is_numeric())
                    .collect();
                Encoder::Table(Aligned::new(names().cloned().collect(), right), sink)
            }
            Some(Format::Csv) => {
                writeln!(
                    sink,
                    "{}",
                    names()
                        .map(|name| csv_cell(name, self.escape_formulas))
                        .collect::<Vec<_>>()
                        .join(",")
                )?;
                Encoder::Csv(sink)
            }
            Some(Format::Json) => Encoder::Json(sink, false, false),
            Some(Format::Arrow) => Encoder::Arrow(Box::new(StreamWriter::try_new(sink, schema)?)),
            Some(Format::Parquet) => {
                let properties = WriterProperties::builder()
                    .set_compression(Compression::ZSTD(Default::default()))
                    .set_max_row_group_bytes(Some(64 << 20));
                Encoder::Parquet(Box::new(
                    ArrowWriter::try_new(sink, schema.clone(), Some(properties.build()))
                        .map_err(parquet_error)?,
                ))
            }
        };
        Ok(RowWriter {
            encoder,
            args: self.clone(),
            rows: 0,
        })
    }

    /// Prints all of `rows`.
    pub async fn print(&self, rows: &mut Batches, console: &Console) -> Result<()> {
        // A mistake that shows at the first batch should leave nothing printed.
        let mut next = rows.try_next().await?;
        let mut writer = self.start(&rows.schema(), console, false)?;
        while let Some(batch) = next {
            writer.write(&batch)?;
            next = rows.try_next().await?;
        }
        console.warn(&rows.metrics().warnings);
        writer.finish(console)
    }
}

fn csv_cell(text: &str, guards_formulas: bool) -> Cow<'_, str> {
    let text = match guards_formulas
        && text
            .trim_start_matches(' ')
            .starts_with(['=', '+', '-', '@', '\t', '\r', '\n'])
    {
        true => Cow::Owned(format!("'{text}")),
        false => Cow::Borrowed(text),
    };
    // An empty string is quoted, to tell it from NULL.
    let needs_quotes =
        text.is_empty() || text.contains([',', '"', '\n', '\r']) || text.trim().len() < text.len();
    if needs_quotes {
        Cow::Owned(format!("\"{}\"", text.replace('"', "\"\"")))
    } else {
        text
    }
}

impl RowWriter {
    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.rows += batch.num_rows() as u64;
        let fields = batch.schema_ref().fields();
        let printers = || {
            fields
                .iter()
                .zip(batch.columns())
                .map(|(field, array)| Printer::new(field, array))
                .collect::<Result<Vec<_>>>()
        };
        let (mut text, mut cell) = (String::new(), String::new());
        match &mut self.encoder {
            Encoder::Arrow(writer) => return Ok(writer.write(batch)?),
            Encoder::Parquet(writer) => return writer.write(batch).map_err(parquet_error),
            Encoder::Table(table, _) => {
                let printers = printers()?;
                for row in 0..batch.num_rows() {
                    table.push(
                        printers
                            .iter()
                            .map(|printer| {
                                printer
                                    .text(row, &mut cell)
                                    .map(|it| it.unwrap_or("NULL").to_owned())
                            })
                            .collect::<Result<_>>()?,
                        &mut text,
                    );
                }
            }
            Encoder::Csv(_) => {
                let printers = printers()?;
                for row in 0..batch.num_rows() {
                    for (at, (printer, field)) in printers.iter().zip(fields).enumerate() {
                        let is_text = matches!(
                            field.data_type(),
                            DataType::Utf8
                                | DataType::LargeUtf8
                                | DataType::Utf8View
                                | DataType::Dictionary(..)
                        );
                        text.extend((at > 0).then_some(','));
                        text.extend(
                            printer
                                .text(row, &mut cell)?
                                .map(|value| csv_cell(value, self.args.escape_formulas && is_text)),
                        );
                    }
                    // A lone NULL would be a blank line, which readers skip.
                    text.push_str(if printers.len() == 1 && printers[0].is_null(row) {
                        "\"\"\n"
                    } else {
                        "\n"
                    });
                }
            }
            Encoder::Json(_, is_array, has_rows) => {
                let (printers, keys) = (
                    printers()?,
                    fields
                        .iter()
                        .map(|field| json_string(field.name()))
                        .collect::<Vec<_>>(),
                );
                for row in 0..batch.num_rows() {
                    text.extend(is_array.then_some(if std::mem::replace(has_rows, true) {
                        ','
                    } else {
                        '['
                    }));
                    values::object(keys.iter().zip(&printers), row, &mut text)?;
                    text.push('\n');
                }
            }
        }
        self.sink()
            .map_or(Ok(()), |sink| Ok(sink.write_all(text.as_bytes())?))
    }

    fn sink(&mut self) -> Option<&mut Sink> {
        match &mut self.encoder {
            Encoder::Table(_, sink) | Encoder::Csv(sink) | Encoder::Json(sink, ..) => Some(sink),
            Encoder::Arrow(writer) => Some(writer.get_mut()),
            Encoder::Parquet(_) => None,
        }
    }

    /// Shows everything written so far.
    pub fn flush(&mut self) -> Result<()> {
        if let Encoder::Table(table, sink) = &mut self.encoder {
            sink.write_all(table.flush().as_bytes())?;
        }
        self.sink().map_or(Ok(()), |sink| Ok(sink.flush()?))
    }

    pub fn finish(mut self, console: &Console) -> Result<()> {
        match &mut self.encoder {
            Encoder::Json(sink, true, has_rows) => {
                writeln!(sink, "{}]", if *has_rows { "" } else { "[" })?
            }
            Encoder::Arrow(writer) => writer.finish()?,
            Encoder::Parquet(writer) => {
                writer.finish().map_err(parquet_error)?;
                writer.inner_mut().flush()?;
            }
            _ => {}
        }
        self.flush()?;
        let Some((temporary, path)) = take_unfinished().zip(self.args.output) else {
            return Ok(());
        };
        temporary.persist(&path).map_err(|failed| failed.error)?;
        if console.wants_json {
            console.print_json(
                &serde_json::json!({"rows": self.rows, "output": path.to_string_lossy()}),
            )
        } else {
            Ok(())
        }
    }
}
