//! JSON records. Values stay as their text until their column's type is known, so no digit passes
//! through a float.
//!
//! `records` finds the objects in a text, and `raw` opens an object or an array by one level. This
//! file observes the values, and has `arrays` convert them.

pub mod arrays;
mod raw;
pub mod records;

use std::borrow::Cow;

use arrow::array::RecordBatch;

use self::arrays::parse_json_fields;
use self::raw::{array_items, object_members};
use self::records::JsonRecords;
use super::convert::{InvalidValue, check_not_null};
use super::infer::plan::ColumnPlan;
use super::infer::profile::ValueSyntax;
use super::infer::shape::ObservedShape;
use super::location::TextName;
use super::options::NullValues;
use crate::batch::rows::batch_with_len;
use crate::error::Result;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::MAX_NESTING;
use crate::protocol::stats_json::unquote;

/// What the values of a chunk look like.
pub fn observe_records(
    records: &JsonRecords<'_>,
    file: &TextName,
    null_values: &NullValues,
) -> ObservedShape {
    let mut shape = ObservedShape::default();
    for (json, &line) in records.objects.iter().zip(&records.lines) {
        let observer = RecordObserver {
            file,
            line,
            null_values,
        };
        observer.observe(&mut shape, json, 0);
    }
    shape
}

/// Walks the values of one record.
struct RecordObserver<'a> {
    file: &'a TextName,
    line: u64,
    null_values: &'a NullValues,
}

impl RecordObserver<'_> {
    /// Adds one value to the shape of its path. A column's values are at `depth` 1.
    fn observe(&self, shape: &mut ObservedShape, json: &str, depth: usize) {
        if depth > MAX_NESTING && json.starts_with(['{', '[']) {
            shape.is_too_deep = true;
        } else if let Some(members) = object_members(json) {
            shape.has_objects = true;
            for (index, member) in members.into_iter().enumerate() {
                let field = shape.field_mut(&member.key, index);
                self.observe(field, member.value, depth + 1);
            }
        } else if let Some(items) = array_items(json) {
            let element = shape.element.get_or_insert_default();
            for item in items {
                self.observe(element, item, depth + 1);
            }
        } else if json != "null" {
            self.observe_scalar(shape, json);
        }
    }

    fn observe_scalar(&self, shape: &mut ObservedShape, json: &str) {
        let syntax = if json.starts_with(['"', '{', '[']) {
            ValueSyntax::JsonString
        } else {
            ValueSyntax::Literal
        };
        let text = unquote(json).unwrap_or(Cow::Borrowed(json));
        if !self.null_values.contains(&text) {
            shape
                .scalars
                .observe(&text, syntax, || self.file.at(self.line));
        }
    }
}

/// A chunk's rows. The batch has a column for every plan.
pub fn convert_records(
    records: &JsonRecords<'_>,
    file: &TextName,
    plans: &[ColumnPlan],
    null_values: &NullValues,
) -> Result<RecordBatch> {
    let locate = |invalid: InvalidValue| invalid.into_error(file, &records.lines);
    let objects: Vec<_> = records
        .objects
        .iter()
        .map(|json| Some(json.as_ref()))
        .collect();
    let columns = parse_json_fields(&objects, plans, null_values).map_err(locate)?;
    for (plan, column) in plans.iter().zip(&columns) {
        check_not_null(column, plan)
            .map_err(|invalid| locate(invalid.in_field(&plan.field.name)))?;
    }
    let schema = arrow_schema(plans.iter().map(|plan| &plan.field), ArrowForm::Rows);
    batch_with_len(&schema, columns, objects.len())
}
