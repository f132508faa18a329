//! Plans the columns of all text files together, and warns of what their values leave in doubt.

use super::infer::plan::{ColumnPlan, ColumnPlanner};
use super::infer::profile::Notation;
use super::infer::shape::ObservedShape;
use super::infer::words::NullWords;
use super::options::{ImportOptions, ReadPurpose};
use crate::error::{Hint, Result, Warning, warning};
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::time_zone::TimeZone;

/// One plan for each field of `shape`, in its order. It depends on nothing but its arguments.
pub fn plan_text_columns(
    shape: &ObservedShape,
    known_fields: &[Field],
    options: &ImportOptions,
    time_zone: TimeZone,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<ColumnPlan>> {
    let mut planner = ColumnPlanner {
        chosen: Notation {
            decimal_mark: options.decimal_mark,
            date_order: options.date_order,
            time_zone,
        },
        common: shape.common_notation(),
        typing: options.typing,
        warnings,
    };
    let plans = planner.plan_fields(shape, known_fields, "")?;
    if options.trim.is_none() {
        warnings.extend(padding_warning(shape, &plans));
    }
    if options.null_values.0.is_empty() {
        warnings.extend(null_word_warning(shape, &plans));
    }
    // A query may not use the column at all.
    if options.purpose == ReadPurpose::Load {
        warnings.extend(blank_column_warning(shape, &plans, known_fields));
    }
    Ok(plans)
}

/// Each column's shape and field.
fn columns<'a>(
    shape: &'a ObservedShape,
    plans: &'a [ColumnPlan],
) -> impl Iterator<Item = (&'a ObservedShape, &'a Field)> {
    let pairs = shape.fields.iter().zip(plans);
    pairs.map(|(observed, plan)| (&observed.shape, &plan.field))
}

/// Names the first text column that has spaces around a value.
fn padding_warning(shape: &ObservedShape, plans: &[ColumnPlan]) -> Option<Warning> {
    let (_, field) = columns(shape, plans)
        .find(|(shape, field)| shape.scalars.is_padded() && field.data_type == DataType::String)?;
    let warning = warning!(
        InputGuess,
        "some texts in column `{}` start or end with spaces, which are kept",
        field.name
    );
    Some(warning.with_hint(Hint::Trim))
}

/// Names the first text column that keeps a word which is NULL in other columns, or nearly always.
fn null_word_warning(shape: &ObservedShape, plans: &[ColumnPlan]) -> Option<Warning> {
    let is_text = |field: &Field| field.data_type == DataType::String;
    let mut meant_as_null = NullWords::unmistakable();
    for (shape, field) in columns(shape, plans) {
        if !is_text(field) {
            meant_as_null = meant_as_null.union(shape.scalars.null_words());
        }
    }
    let (field, word) = columns(shape, plans).find_map(|(shape, field)| {
        let word = shape.scalars.null_words().shared_with(meant_as_null)?;
        is_text(field).then_some((field, word))
    })?;
    let warning = warning!(
        InputGuess,
        "'{word}' stays as it is in text columns such as `{}`, and is NULL only in other types",
        field.name
    );
    Some(warning.with_hint(Hint::SetNullValue(word)))
}

/// Names the first column that has neither a value nor a known type.
fn blank_column_warning(
    shape: &ObservedShape,
    plans: &[ColumnPlan],
    known_fields: &[Field],
) -> Option<Warning> {
    let (_, field) = columns(shape, plans).find(|(shape, field)| {
        shape.is_blank() && schema::position(known_fields, &field.name).is_none()
    })?;
    let warning = warning!(
        InputGuess,
        "columns with no values, such as `{}`, are taken for text",
        field.name
    );
    Some(warning.with_hint(Hint::SetColumnType))
}
