//! The rules that a schema must meet before we write it.

use std::collections::HashSet;

use super::{DataType, Field, MAX_NESTING};
use crate::error::{Result, bail};

/// Refuses a schema that other engines would refuse.
pub fn validate(fields: &[Field]) -> Result<()> {
    check_fields(fields, 0)
}

fn check_type(data_type: &DataType, depth: usize) -> Result<()> {
    if depth > MAX_NESTING {
        bail!(InvalidInput, "types may nest at most {MAX_NESTING} deep");
    }
    match data_type {
        DataType::Array { element, .. } => check_type(element, depth + 1),
        DataType::Map { key, value, .. } => {
            check_type(key, depth + 1)?;
            check_type(value, depth + 1)
        }
        DataType::Struct(fields) => check_fields(fields, depth + 1),
        _ => Ok(()),
    }
}

fn check_fields(fields: &[Field], depth: usize) -> Result<()> {
    if fields.is_empty() {
        bail!(InvalidInput, "a table or struct needs at least one column");
    }
    let mut seen = HashSet::new();
    for field in fields {
        if field.name.is_empty() {
            bail!(InvalidInput, "a column has no name");
        }
        if !seen.insert(field.name.to_lowercase()) {
            bail!(
                InvalidInput,
                "the column name `{}` is used twice (names ignore case)",
                field.name
            );
        }
        check_type(&field.data_type, depth)?;
    }
    Ok(())
}
