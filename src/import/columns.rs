//! What an input's rows get from outside the file: declared types, and the values of `name=value`
//! folders.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, Schema};

use super::infer::plan::find_field;
use super::input::ImportInput;
use crate::batch::rows::{batch_with_len, repeat};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::expr::conform::{CastMode, conform};
use crate::protocol::arrow_types::{ArrowForm, arrow_field};
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::time_zone::TimeZone;
use crate::protocol::{hive, text};

/// The columns that the inputs' folders give. One that is among `known_fields` takes that field's
/// type.
pub fn infer_folder_fields(inputs: &[ImportInput], known_fields: &[Field]) -> Vec<Field> {
    let folder_values = || inputs.iter().flat_map(|input| &input.folder_values);
    let mut fields = Vec::new();
    for (name, _) in folder_values() {
        if schema::position(&fields, name).is_some() {
            continue;
        }
        let data_type = match find_field(known_fields, name) {
            Some(known) => known.data_type.clone(),
            None => {
                let values = folder_values()
                    .filter(|(other, _)| other == name)
                    .map(|(_, value)| value.as_deref());
                hive::infer_partition_type(values)
            }
        };
        fields.push(Field::new(name, data_type));
    }
    fields
}

/// Formats the columns that are declared as strings, which is how those of a type that Delta lacks
/// can be kept.
pub fn cast_declared_strings(
    batch: RecordBatch,
    input: &ImportInput,
    declared_fields: &[Field],
) -> Result<RecordBatch> {
    let mut fields = batch.schema_ref().fields().to_vec();
    let mut columns = batch.columns().to_vec();
    let fail_on_error = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    for (field, column) in fields.iter_mut().zip(&mut columns) {
        let declared = field_named(declared_fields, field.name());
        let is_string = declared.is_some_and(|declared| declared.data_type == DataType::String);
        if is_string && !field.data_type().is_nested() {
            *column = cast_with_options(&*column, &ArrowType::Utf8, &fail_on_error)
                .map_err(|error| Error::caused_by(ErrorKind::InvalidInput, error))
                .context(|| format!("{}, column `{}`", input.name, field.name()))?;
            *field = Arc::new(ArrowField::new(field.name().clone(), ArrowType::Utf8, true));
        }
    }
    batch_with_len(&Arc::new(Schema::new(fields)), columns, batch.num_rows())
}

/// Gives a batch the declared types, and the columns of its input's folders.
pub fn complete_batch(
    batch: RecordBatch,
    input: &ImportInput,
    folder_fields: &[Field],
    declared_fields: &[Field],
    zone: TimeZone,
) -> Result<RecordBatch> {
    if input.folder_values.is_empty() && declared_fields.is_empty() {
        return Ok(batch);
    }
    let batch = cast_declared_strings(batch, input, declared_fields)?;
    let mut fields = batch.schema_ref().fields().to_vec();
    let mut columns = batch.columns().to_vec();
    for (field, column) in fields.iter_mut().zip(&mut columns) {
        if let Some(declared) = field_named(declared_fields, field.name())
            && declared.data_type.is_primitive()
        {
            *column = conform(column, &declared.data_type, CastMode::Exact.in_zone(zone))
                .context(|| format!("{}, column `{}`", input.name, declared.name))?;
            *field = Arc::new(arrow_field(declared, ArrowForm::Rows));
        }
    }
    for (name, value) in &input.folder_values {
        // A column in the file overrules a folder of the same name.
        if fields
            .iter()
            .any(|field| schema::same_name(field.name(), name))
        {
            continue;
        }
        if let Some(field) = field_named(folder_fields, name) {
            let value = text::parse_all([value.as_deref()].into_iter(), &field.data_type, zone)
                .context(|| &input.name)?;
            columns.push(repeat(&value, batch.num_rows())?);
            fields.push(Arc::new(arrow_field(field, ArrowForm::Rows)));
        }
    }
    batch_with_len(&Arc::new(Schema::new(fields)), columns, batch.num_rows())
}

fn field_named<'a>(fields: &'a [Field], name: &str) -> Option<&'a Field> {
    schema::position(fields, name).map(|index| &fields[index])
}
