//! JSON records. Values stay as their text until their column's type is known, so no digit passes
//! through a float.
//!
//! `records` finds the objects in a text, and `raw` opens an object or an array by one level. This
//! file observes the values in the first pass, and in the second has `arrays` convert them.

pub mod arrays;
mod raw;
pub mod records;

use std::borrow::Cow;

use arrow::array::RecordBatch;

use self::arrays::parse_json_fields;
use self::raw::{array_items, object_members};
use self::records::split_records;
use super::convert::{InvalidValue, check_not_null};
use super::infer::plan::ColumnPlan;
use super::infer::profile::ValueSyntax;
use super::infer::shape::{ChunkSummary, ObservedShape};
use super::options::NullValues;
use super::text_reader::{TextChunk, line_location};
use crate::batch::rows::batch_with_len;
use crate::error::Result;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::MAX_NESTING;
use crate::protocol::stats_json::unquote;

/// The first pass over one chunk.
pub fn observe_chunk(
    chunk: &TextChunk,
    file_name: &str,
    null_values: &NullValues,
) -> Result<ChunkSummary> {
    let records = split_records(chunk).map_err(|error| error.into_error(file_name))?;
    let mut shape = ObservedShape::default();
    for (json, &line) in records.objects.iter().zip(&records.lines) {
        let observer = RecordObserver {
            file_name,
            line,
            null_values,
        };
        observer.observe(&mut shape, json, 0);
    }
    Ok(ChunkSummary {
        shape,
        open_brackets: records.open_brackets,
        total_line: None,
    })
}

/// Walks the values of one record.
struct RecordObserver<'a> {
    file_name: &'a str,
    line: u64,
    null_values: &'a NullValues,
}

impl RecordObserver<'_> {
    /// Adds one value to the shape of its path. What is nested too deep counts as text.
    fn observe(&self, shape: &mut ObservedShape, json: &str, depth: usize) {
        let may_descend = depth < MAX_NESTING;
        if may_descend && let Some(members) = object_members(json) {
            shape.has_objects = true;
            for (index, member) in members.into_iter().enumerate() {
                if let Some(field) = shape.field_mut(&member.key, index) {
                    self.observe(field, member.value, depth + 1);
                }
            }
        } else if may_descend && let Some(items) = array_items(json) {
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
            ValueSyntax::JsonLiteral
        };
        let text = unquote(json).unwrap_or(Cow::Borrowed(json));
        if !self.null_values.contains(&text) {
            shape
                .scalars
                .observe(&text, syntax, || line_location(self.file_name, self.line));
        }
    }
}

/// The second pass over one chunk. The batch has a column for every plan.
pub fn convert_chunk(
    chunk: &TextChunk,
    file_name: &str,
    plans: &[ColumnPlan],
    null_values: &NullValues,
) -> Result<RecordBatch> {
    let records = split_records(chunk).map_err(|error| error.into_error(file_name))?;
    let locate =
        |invalid: InvalidValue| invalid.into_error(file_name, &records.lines, chunk.first_line);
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
