//! Delimited text.
//!
//! `records` splits text into cells. `sniff` works out a file's `dialect` from its first rows, and
//! the dialect lays a chunk's records out in columns. This file observes those columns in the first
//! pass, and converts them in the second.

pub mod dialect;
pub mod records;
pub mod sniff;

use std::ops::RangeInclusive;

use arrow::array::{ArrayRef, RecordBatch};

use self::dialect::{CsvColumns, CsvDialect};
use super::convert::{InvalidValue, TextValues, check_not_null, parse_primitives};
use super::infer::plan::{ColumnPlan, find_plan};
use super::infer::profile::ValueSyntax;
use super::infer::shape::{ChunkSummary, ObservedShape};
use super::infer::words::is_number_or_date;
use super::json::arrays::parse_json_values;
use super::options::{ImportOptions, NullValues};
use super::text_reader::{TextChunk, line_location};
use crate::batch::rows::batch_with_len;
use crate::error::{Hint, Result, Warning, warning};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};

/// Numbers that are no sign of a missing header, since years often do name columns.
const HEADER_YEARS: RangeInclusive<u32> = 1900..=2100;
const TOTAL_LABELS: [&str; 4] = ["total", "totals", "grand total", "sum"];

/// The header's columns in their order, before any value is seen.
pub fn header_shape(dialect: &CsvDialect) -> ObservedShape {
    let mut shape = ObservedShape::default();
    for index in 0..dialect.header.len() {
        shape.field_mut(&dialect.column_name(index), index);
    }
    shape
}

/// A blank in the header is a column only if it turns out to hold something.
pub fn drop_unused_columns(shape: &mut ObservedShape, dialect: &CsvDialect) {
    let unnamed: Vec<_> = (0..dialect.header.len())
        .filter(|index| dialect.header[*index].is_empty())
        .map(|index| dialect.column_name(index))
        .collect();
    shape.retain_fields(|field| !(unnamed.contains(&field.name) && field.shape.scalars.is_blank()));
}

/// The guesses about a file's title, header and last row that the user may want to overrule.
pub fn layout_warnings(
    file_name: &str,
    dialect: &CsvDialect,
    options: &ImportOptions,
    total_line: Option<u64>,
) -> Vec<Warning> {
    let mut warnings = Vec::new();
    if dialect.title_rows > 0 {
        let rows = dialect.title_rows;
        let warning = warning!(
            InputGuess,
            "{file_name}: took {rows} row(s) above the header for a title"
        );
        warnings.push(warning.with_hint(Hint::SkipRows));
    }
    if options.guesses_header()
        && let Some(value) = dialect.header.iter().find(|name| looks_like_data(name))
    {
        let warning = warning!(
            InputGuess,
            "{file_name}: took the row with '{value}' for the header"
        );
        warnings.push(warning.with_hint(Hint::NoHeader));
    }
    if let Some(line) = total_line {
        warnings.push(warning!(
            InputGuess,
            "{file_name}, line {line}: the last row looks like a total, but is read as any other"
        ));
    }
    warnings
}

fn looks_like_data(name: &str) -> bool {
    let is_year = name
        .parse()
        .is_ok_and(|year: u32| HEADER_YEARS.contains(&year));
    is_number_or_date(name) && !is_year
}

/// The first pass over one chunk.
pub fn observe_chunk(
    chunk: &TextChunk,
    file_name: &str,
    dialect: &CsvDialect,
    null_values: &NullValues,
) -> Result<ChunkSummary> {
    let parsed = dialect
        .parse(chunk)
        .map_err(|error| error.into_error(file_name))?;
    let mut shape = ObservedShape::default();
    for (index, texts) in parsed.columns.iter().enumerate() {
        let Some(column) = shape.field_mut(&dialect.column_name(index), index) else {
            break;
        };
        for (text, line) in texts.iter().zip(&parsed.lines) {
            if let Some(text) = text
                && !null_values.contains(text)
            {
                column.scalars.observe(text, ValueSyntax::CsvCell, || {
                    line_location(file_name, *line)
                });
            }
        }
    }
    Ok(ChunkSummary {
        shape,
        open_brackets: 0,
        total_line: total_line(&parsed),
    })
}

/// The line of the last row, if its first cell labels it as a total.
fn total_line(parsed: &CsvColumns<'_>) -> Option<u64> {
    let first_cell = parsed.columns.first()?.last()?.as_deref()?;
    let label = first_cell.trim().trim_end_matches(':').to_ascii_lowercase();
    if !TOTAL_LABELS.contains(&label.as_str()) {
        return None;
    }
    parsed.lines.last().copied()
}

/// The second pass over one chunk. The batch has only this file's columns.
pub fn convert_chunk(
    chunk: &TextChunk,
    file_name: &str,
    dialect: &CsvDialect,
    plans: &[ColumnPlan],
    null_values: &NullValues,
) -> Result<RecordBatch> {
    let parsed = dialect
        .parse(chunk)
        .map_err(|error| error.into_error(file_name))?;
    let mut fields = Vec::new();
    let mut columns = Vec::new();
    for (index, texts) in parsed.columns.iter().enumerate() {
        // An unused column has no plan.
        let Some(position) = find_plan(plans, &dialect.column_name(index)) else {
            continue;
        };
        let plan = &plans[position];
        let column = convert_column(texts, plan, null_values).map_err(|invalid| {
            invalid.in_field(&plan.field.name).into_error(
                file_name,
                &parsed.lines,
                chunk.first_line,
            )
        })?;
        fields.push(&plan.field);
        columns.push(column);
    }
    batch_with_len(
        &arrow_schema(fields, ArrowForm::Rows),
        columns,
        parsed.lines.len(),
    )
}

fn convert_column(
    texts: &TextValues<'_>,
    plan: &ColumnPlan,
    null_values: &NullValues,
) -> Result<ArrayRef, InvalidValue> {
    let data_type = &plan.field.data_type;
    let column = if data_type.is_primitive() {
        parse_primitives(texts, data_type, plan.notation, null_values)?
    } else {
        // A nested value in a cell is JSON.
        let values: Vec<_> = texts
            .iter()
            .map(|text| {
                text.as_deref()
                    .map(str::trim)
                    .filter(|json| !json.is_empty())
            })
            .collect();
        parse_json_values(&values, plan, null_values)?
    };
    check_not_null(&column, plan)?;
    Ok(column)
}
