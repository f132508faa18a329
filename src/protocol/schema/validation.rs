//! The rules that a schema must meet before we write it.

use std::collections::HashSet;

use super::{DataType, Field, MAX_NESTING};
use crate::error::{Result, bail};

/// Refuses a schema that other engines would refuse.
pub fn validate(fields: &[Field]) -> Result<()> {
    check_nesting(fields)?;
    check_fields(fields)
}

/// Refuses types that are too deep for us to write, as another engine's may be.
pub fn check_nesting(fields: &[Field]) -> Result<()> {
    if nesting(fields) > MAX_NESTING {
        bail!(InvalidInput, "types may nest at most {MAX_NESTING} deep");
    }
    Ok(())
}

/// How deep the deepest of the fields' types nests.
pub(super) fn nesting(fields: &[Field]) -> usize {
    let depths = fields.iter().map(|field| type_nesting(&field.data_type));
    depths.max().unwrap_or(0)
}

fn type_nesting(data_type: &DataType) -> usize {
    match data_type {
        DataType::Array { element, .. } => 1 + type_nesting(element),
        DataType::Map { key, value, .. } => 1 + type_nesting(key).max(type_nesting(value)),
        DataType::Struct(fields) => 1 + nesting(fields),
        _ => 0,
    }
}

fn check_type(data_type: &DataType) -> Result<()> {
    match data_type {
        DataType::Array { element, .. } => check_type(element),
        DataType::Map { key, value, .. } => {
            check_type(key)?;
            check_type(value)
        }
        DataType::Struct(fields) => check_fields(fields),
        _ => Ok(()),
    }
}

fn check_fields(fields: &[Field]) -> Result<()> {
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
        check_type(&field.data_type)?;
    }
    Ok(())
}
