//! The schema that an INSERT leaves behind, if it may add columns and fields to the table.

use std::sync::Arc;

use crate::error::{Result, bail};
use crate::ops::dml::schema_merge::merge_schema;
use crate::protocol::schema::{self, DataType, Field, same_name};
use crate::protocol::table_config::TableConfiguration;

/// The table after an insert of `input` into `columns`. Any further input columns are new, and are
/// added to `columns`.
pub fn evolve_by_position(
    config: &Arc<TableConfiguration>,
    columns: &mut Vec<usize>,
    input: &[Field],
) -> Result<Arc<TableConfiguration>> {
    let mut incoming = Vec::new();
    for (&column, given) in columns.iter().zip(input) {
        let field = &config.fields[column];
        if has_same_field_order(&given.data_type, &field.data_type) {
            incoming.push(Field::new(&field.name, given.data_type.clone()));
        }
    }
    let added = input.get(columns.len()..).unwrap_or_default();
    for field in added {
        if schema::position(&config.fields, &field.name).is_some() {
            bail!(InvalidInput, "the column {} is given twice", field.name);
        }
        incoming.push(field.clone());
    }
    let evolved = merge_schema(config, &incoming)?;
    for field in added {
        columns.push(schema::resolve(&evolved.fields, &[&field.name])?[0]);
    }
    Ok(evolved)
}

/// Whether fields at the same positions have the same names. If not, as with `struct(1, 2)`, the
/// given names are not those of new fields.
fn has_same_field_order(given: &DataType, stored: &DataType) -> bool {
    match (given, stored) {
        (DataType::Struct(given), DataType::Struct(stored)) => {
            given.iter().zip(stored).all(|(given, stored)| {
                same_name(&given.name, &stored.name)
                    && has_same_field_order(&given.data_type, &stored.data_type)
            })
        }
        (DataType::Array { element: a, .. }, DataType::Array { element: b, .. })
        | (DataType::Map { value: a, .. }, DataType::Map { value: b, .. }) => {
            has_same_field_order(a, b)
        }
        _ => true,
    }
}
