//! Encodes batches of rows in one output format.

use std::borrow::Cow;
use std::io::Write;

use alluvium::TimeZone;
use alluvium::arrow::array::RecordBatch;
use alluvium::arrow::datatypes::{DataType, SchemaRef};
use alluvium::arrow::ipc::writer::StreamWriter;
use alluvium::{ParquetWriter, Result};

use super::aligned::AlignedTable;
use super::destination::BufferedOutput;
use super::fitted::{CellKind, FittedTable};
use super::values::{ValuePrinter, json_members, write_json_object};
use crate::screen::Screen;

/// What makes a spreadsheet take a cell for a formula.
const FORMULA_STARTS: [char; 7] = ['=', '+', '-', '@', '\t', '\r', '\n'];

/// What stands around JSON rows, which each have a line either way.
#[derive(Clone, Copy, PartialEq)]
pub enum JsonFraming {
    Lines,
    Array,
}

/// Writes rows to an output, in one format.
pub enum RowWriter {
    Table {
        out: BufferedOutput,
        table: AlignedTable,
    },
    Fitted {
        out: BufferedOutput,
        table: FittedTable,
    },
    Csv {
        out: BufferedOutput,
        escapes_formulas: bool,
    },
    Json {
        out: BufferedOutput,
        framing: JsonFraming,
        has_rows: bool,
    },
    Arrow(Box<StreamWriter<BufferedOutput>>),
    Parquet(Box<ParquetWriter<BufferedOutput>>),
}

impl RowWriter {
    pub fn table(out: BufferedOutput, schema: &SchemaRef) -> Self {
        let header: Vec<_> = table_header(schema)
            .into_iter()
            .map(|(name, kind)| (name, kind.alignment()))
            .collect();
        Self::Table {
            out,
            table: AlignedTable::new(&header),
        }
    }

    pub fn fitted(out: BufferedOutput, schema: &SchemaRef, screen: Screen) -> Self {
        let table = FittedTable::new(&table_header(schema), screen);
        Self::Fitted { out, table }
    }

    pub fn csv(
        mut out: BufferedOutput,
        schema: &SchemaRef,
        escapes_formulas: bool,
    ) -> Result<Self> {
        let names: Vec<_> = schema
            .fields()
            .iter()
            .map(|field| csv_cell(field.name(), escapes_formulas))
            .collect();
        writeln!(out, "{}", names.join(","))?;
        Ok(Self::Csv {
            out,
            escapes_formulas,
        })
    }

    pub fn json(out: BufferedOutput, framing: JsonFraming) -> Self {
        Self::Json {
            out,
            framing,
            has_rows: false,
        }
    }

    pub fn arrow(out: BufferedOutput, schema: &SchemaRef) -> Result<Self> {
        Ok(Self::Arrow(Box::new(StreamWriter::try_new(out, schema)?)))
    }

    pub fn parquet(out: BufferedOutput, schema: &SchemaRef) -> Result<Self> {
        let writer = ParquetWriter::new(out, schema.clone())?;
        Ok(Self::Parquet(Box::new(writer)))
    }

    /// The text formats show timestamps in `zone`.
    pub fn write(&mut self, batch: &RecordBatch, zone: TimeZone) -> Result<()> {
        match self {
            Self::Table { out, table } => {
                let lines = table_lines(batch, zone, |row, lines| table.push(row, lines))?;
                out.write_all(lines.as_bytes())?
            }
            Self::Fitted { out, table } => {
                let lines = table_lines(batch, zone, |row, lines| table.push(row, lines))?;
                out.write_all(lines.as_bytes())?
            }
            Self::Csv {
                out,
                escapes_formulas,
            } => out.write_all(csv_lines(batch, *escapes_formulas, zone)?.as_bytes())?,
            Self::Json {
                out,
                framing,
                has_rows,
            } => out.write_all(json_lines(batch, *framing, has_rows, zone)?.as_bytes())?,
            Self::Arrow(writer) => writer.write(batch)?,
            Self::Parquet(writer) => writer.write(batch)?,
        }
        Ok(())
    }

    /// Shows everything written so far, except in Parquet, which is of no use before its footer.
    pub fn flush(&mut self) -> Result<()> {
        match self {
            Self::Table { out, table } => {
                out.write_all(table.take_lines().as_bytes())?;
                out.flush()?;
            }
            Self::Fitted { out, table } => {
                out.write_all(table.take_lines().as_bytes())?;
                out.flush()?;
            }
            Self::Csv { out, .. } | Self::Json { out, .. } => out.flush()?,
            Self::Arrow(writer) => writer.get_mut().flush()?,
            Self::Parquet(_) => {}
        }
        Ok(())
    }

    /// Writes what ends the format.
    pub fn finish(mut self) -> Result<()> {
        match &mut self {
            Self::Json {
                out,
                framing: JsonFraming::Array,
                has_rows,
            } => {
                writeln!(out, "{}", if *has_rows { "]" } else { "[]" })?;
            }
            Self::Arrow(writer) => writer.finish()?,
            Self::Parquet(writer) => writer.finish()?,
            _ => {}
        }
        self.flush()
    }
}

fn column_printers(batch: &RecordBatch, zone: TimeZone) -> Result<Vec<ValuePrinter<'_>>> {
    let fields = batch.schema_ref().fields().iter();
    fields
        .zip(batch.columns())
        .map(|(field, array)| ValuePrinter::new(field, array, zone))
        .collect()
}

pub fn table_header(schema: &SchemaRef) -> Vec<(&str, CellKind)> {
    let kind = |data_type: &DataType| match data_type {
        number if number.is_numeric() => CellKind::Number,
        time if time.is_temporal() => CellKind::Time,
        _ => CellKind::Text,
    };
    let fields = schema.fields().iter();
    fields
        .map(|field| (field.name().as_str(), kind(field.data_type())))
        .collect()
}

/// Each row's cells, as a table for people shows them.
pub fn cell_rows(batch: &RecordBatch, zone: TimeZone) -> Result<Vec<Vec<String>>> {
    let printers = column_printers(batch, zone)?;
    let mut rows = Vec::with_capacity(batch.num_rows());
    let mut buffer = String::new();
    for row in 0..batch.num_rows() {
        let mut cells = Vec::with_capacity(printers.len());
        for printer in &printers {
            cells.push(printer.text(row, &mut buffer)?.unwrap_or("NULL").to_owned());
        }
        rows.push(cells);
    }
    Ok(rows)
}

/// Gives each row to a table's `push`, and returns the lines that are ready.
fn table_lines(
    batch: &RecordBatch,
    zone: TimeZone,
    mut push: impl FnMut(Vec<String>, &mut String),
) -> Result<String> {
    let mut lines = String::new();
    for row in cell_rows(batch, zone)? {
        push(row, &mut lines);
    }
    Ok(lines)
}

fn csv_lines(batch: &RecordBatch, escapes_formulas: bool, zone: TimeZone) -> Result<String> {
    let printers = column_printers(batch, zone)?;
    let fields = batch.schema_ref().fields();
    let mut lines = String::new();
    let mut buffer = String::new();
    for row in 0..batch.num_rows() {
        for (index, (printer, field)) in printers.iter().zip(fields).enumerate() {
            if index > 0 {
                lines.push(',');
            }
            if let Some(value) = printer.text(row, &mut buffer)? {
                // A negative number is no formula.
                let escapes_formula = escapes_formulas && is_text(field.data_type());
                lines.push_str(&csv_cell(value, escapes_formula));
            }
        }
        // A lone NULL would be a blank line, which readers skip.
        if printers.len() == 1 && printers[0].is_null(row) {
            lines.push_str("\"\"");
        }
        lines.push('\n');
    }
    Ok(lines)
}

fn is_text(data_type: &DataType) -> bool {
    matches!(
        data_type,
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View | DataType::Dictionary(..)
    )
}

fn csv_cell(text: &str, escapes_formula: bool) -> Cow<'_, str> {
    let text = if escapes_formula && text.trim_start_matches(' ').starts_with(FORMULA_STARTS) {
        Cow::Owned(format!("'{text}"))
    } else {
        Cow::Borrowed(text)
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

/// `has_rows` says whether any row has been written, and is kept up to date.
fn json_lines(
    batch: &RecordBatch,
    framing: JsonFraming,
    has_rows: &mut bool,
    zone: TimeZone,
) -> Result<String> {
    let members = json_members(batch.schema_ref().fields(), batch.columns(), zone)?;
    let mut lines = String::new();
    for row in 0..batch.num_rows() {
        if framing == JsonFraming::Array {
            lines.push(if *has_rows { ',' } else { '[' });
        }
        *has_rows = true;
        write_json_object(&members, row, &mut lines)?;
        lines.push('\n');
    }
    Ok(lines)
}
