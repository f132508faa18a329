//! What an input's rows get from outside the file: declared types, those of the other inputs, and
//! the values of `name=value` folders.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType as ArrowType, Schema};

use super::infer::plan::find_field;
use super::input::ImportInput;
use crate::batch::rows::{batch_with_len, repeat};
use crate::error::{Context, Hint, Result};
use crate::expr::conform::{CastMode, conform};
use crate::expr::foreign::TargetColumns;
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

/// The types that the inputs' batches are given.
pub struct ColumnTypes {
    /// The columns whose types the user declared.
    pub declared: Vec<Field>,
    pub in_table: Vec<Field>,
    /// Every column that some input has itself.
    pub in_inputs: Vec<Field>,
    pub united: Vec<UnitedColumn>,
}

/// A column that inputs have in different types.
pub struct UnitedColumn {
    pub field: Field,
    /// The inputs that its type comes from, for messages.
    pub inputs: String,
}

impl ColumnTypes {
    /// The field that a column is converted to here, and the words for it in an error.
    fn conversion_of(&self, name: &str) -> Option<(&Field, String)> {
        if let Some(declared) = field_named(&self.declared, name) {
            let is_converted = declared.data_type.is_primitive();
            return is_converted.then(|| (declared, format!("column `{}`", declared.name)));
        }
        let mut united = self.united.iter();
        let UnitedColumn { field, inputs } =
            united.find(|column| schema::same_name(&column.field.name, name))?;
        let words = format!(
            "column `{}`, whose type must also suit {inputs}",
            field.name
        );
        Some((field, words))
    }
}

/// Gives a batch Delta's types, the declared and united ones, and the columns of its input's
/// folders.
pub fn complete_batch(
    batch: RecordBatch,
    input: &ImportInput,
    folder_fields: &[Field],
    types: &ColumnTypes,
    zone: TimeZone,
) -> Result<RecordBatch> {
    let target = TargetColumns {
        declared: &types.declared,
        in_table: &types.in_table,
    };
    let batch = target
        .translate(&batch)
        .map_err(|error| error.context(&input.name).with_hint(Hint::SetColumnType))?;
    check_decimals(&batch)
        .map_err(|error| error.context(&input.name).with_hint(Hint::SetColumnType))?;
    if input.folder_values.is_empty() && types.declared.is_empty() && types.united.is_empty() {
        return Ok(batch);
    }
    let mut fields = batch.schema_ref().fields().to_vec();
    let mut columns = batch.columns().to_vec();
    for (field, column) in fields.iter_mut().zip(&mut columns) {
        if let Some((wanted, words)) = types.conversion_of(field.name()) {
            *column = conform(column, &wanted.data_type, CastMode::Exact.in_zone(zone))
                .context(|| format!("{}, {words}", input.name))?;
            *field = Arc::new(arrow_field(wanted, ArrowForm::Rows));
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

/// A file may hold decimals with more digits than their own type has. The write would refuse them
/// too, but cannot name the file.
fn check_decimals(batch: &RecordBatch) -> Result<()> {
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        if let ArrowType::Decimal128(precision, scale @ 0..) = *field.data_type()
            && scale.unsigned_abs() <= precision
        {
            let own_type = DataType::Decimal(precision, scale.unsigned_abs());
            conform(column, &own_type, CastMode::Exact)
                .context(|| format!("column `{}`", field.name()))?;
        }
    }
    Ok(())
}

fn field_named<'a>(fields: &'a [Field], name: &str) -> Option<&'a Field> {
    schema::position(fields, name).map(|index| &fields[index])
}
