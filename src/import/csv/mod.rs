//! Delimited text, and the sheets of workbooks in that form.
//!
//! `records` splits text into cells by a `syntax`. `sniff` works out a file's `dialect` from a
//! `sample` of its first rows, and the dialect lays a chunk's records out in columns. This file
//! observes those columns, and converts them.

mod delimiter;
pub mod dialect;
mod header;
pub mod notes;
mod quoting;
pub mod records;
mod sample;
pub mod sniff;
mod syntax;
pub mod warnings;

use std::collections::HashSet;

use arrow::array::{ArrayRef, RecordBatch};

use self::dialect::{CsvColumn, CsvColumns, CsvDialect};
use super::convert::{InvalidValue, check_not_null, parse_literals_and_texts};
use super::infer::plan::{ColumnPlan, find_plan};
use super::infer::profile::ValueSyntax;
use super::infer::shape::ObservedShape;
use super::json::arrays::parse_json_values;
use super::location::TextName;
use super::options::NullValues;
use crate::batch::rows::batch_with_len;
use crate::error::Result;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};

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
    let unnamed: HashSet<_> = (0..dialect.header.len())
        .filter(|index| dialect.header[*index].is_empty())
        .map(|index| dialect.column_name(index))
        .collect();
    shape.retain_fields(|field| {
        !(unnamed.contains(field.name.as_str()) && field.shape.scalars.is_blank())
    });
}

/// What the values of a chunk look like.
pub fn observe_columns(
    parsed: &CsvColumns<'_>,
    file: &TextName,
    dialect: &CsvDialect,
    null_values: &NullValues,
) -> ObservedShape {
    let mut shape = ObservedShape::default();
    for (index, column) in parsed.columns.iter().enumerate() {
        let profile = &mut shape.field_mut(&dialect.column_name(index), index).scalars;
        for (row, text) in column.texts.iter().enumerate() {
            let syntax = match column.is_literal.get(row) {
                Some(true) => ValueSyntax::Literal,
                Some(false) => ValueSyntax::SheetText,
                None => ValueSyntax::CsvCell,
            };
            if let Some(text) = text
                && !null_values.contains(text)
            {
                profile.observe(text, syntax, || file.at(parsed.lines[row]));
            }
        }
    }
    shape
}

/// The line of the last row, if its first cell labels it as a total.
pub fn total_line(parsed: &CsvColumns<'_>) -> Option<u64> {
    let first_cell = parsed.columns.first()?.texts.last()?.as_deref()?;
    let label = first_cell.trim().trim_end_matches(':').to_ascii_lowercase();
    if !TOTAL_LABELS.contains(&label.as_str()) {
        return None;
    }
    parsed.lines.last().copied()
}

/// A chunk's rows. The batch has only this file's columns.
pub fn convert_columns(
    parsed: &CsvColumns<'_>,
    file: &TextName,
    dialect: &CsvDialect,
    plans: &[ColumnPlan],
    null_values: &NullValues,
) -> Result<RecordBatch> {
    let mut fields = Vec::new();
    let mut arrays = Vec::new();
    for (index, column) in parsed.columns.iter().enumerate() {
        // An unused column has no plan.
        let Some(position) = find_plan(plans, &dialect.column_name(index), index) else {
            continue;
        };
        let plan = &plans[position];
        let array = convert_column(column, plan, null_values).map_err(|invalid| {
            invalid
                .in_field(&plan.field.name)
                .into_error(file, &parsed.lines)
        })?;
        fields.push(&plan.field);
        arrays.push(array);
    }
    batch_with_len(
        &arrow_schema(fields, ArrowForm::Rows),
        arrays,
        parsed.lines.len(),
    )
}

fn convert_column(
    column: &CsvColumn<'_>,
    plan: &ColumnPlan,
    null_values: &NullValues,
) -> Result<ArrayRef, InvalidValue> {
    let array = if plan.field.data_type.is_primitive() {
        let is_literal = |row: usize| column.is_literal.get(row) == Some(&true);
        parse_literals_and_texts(&column.texts, is_literal, plan, null_values)?
    } else {
        // A nested value in a cell is JSON.
        let values: Vec<_> = column
            .texts
            .iter()
            .map(|text| {
                text.as_deref()
                    .map(str::trim)
                    .filter(|json| !json.is_empty() && !null_values.contains(json))
            })
            .collect();
        parse_json_values(&values, plan, null_values)?
    };
    check_not_null(&array, plan)?;
    Ok(array)
}
