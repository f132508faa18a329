//! Finds a field of a schema for editing, by a name that may lead through structs, arrays and maps.
//!
//! The parts `element`, `key` and `value` are steps into an array or map; they name no field of
//! their own.

use crate::error::{Result, bail};
use crate::protocol::schema::{self, DataType, Field};

/// The last field that a name passes through.
pub struct LocatedField<'schema, 'name> {
    /// The fields of its struct, or the table's columns.
    pub siblings: &'schema mut Vec<Field>,
    /// Its position among them.
    pub index: usize,
    /// The rest of the name: steps into its arrays and maps.
    pub steps: &'name [String],
}

/// `parts` must not be empty.
pub fn locate<'schema, 'name>(
    fields: &'schema mut Vec<Field>,
    parts: &'name [String],
) -> Result<LocatedField<'schema, 'name>> {
    let index = schema::resolve(fields, &parts[..1])?[0];
    let step_count = count_steps(&mut fields[index].data_type, parts)?;
    let (steps, rest) = parts[1..].split_at(step_count);
    if rest.is_empty() {
        return Ok(LocatedField {
            siblings: fields,
            index,
            steps,
        });
    }
    locate(struct_after(&mut fields[index].data_type, steps)?, rest)
}

/// How many of the parts after the first are steps, which go on until they reach a struct or the
/// name ends.
fn count_steps(mut data_type: &mut DataType, parts: &[String]) -> Result<usize> {
    let mut count = 0;
    while !matches!(data_type, DataType::Struct(_))
        && let Some(step) = parts.get(count + 1)
    {
        let Some(inner) = step_into(data_type, step) else {
            bail!(InvalidInput, "`{}` has no field `{step}`", parts[count])
        };
        data_type = inner;
        count += 1;
    }
    Ok(count)
}

fn step_into<'a>(data_type: &'a mut DataType, step: &str) -> Option<&'a mut DataType> {
    match (data_type, step.to_ascii_lowercase().as_str()) {
        (DataType::Array { element, .. }, "element") => Some(element),
        (DataType::Map { key, .. }, "key") => Some(key),
        (DataType::Map { value, .. }, "value") => Some(value),
        _ => None,
    }
}

/// The type that `steps` lead to.
pub fn type_after<'a>(
    mut data_type: &'a mut DataType,
    steps: &[String],
) -> Option<&'a mut DataType> {
    for step in steps {
        data_type = step_into(data_type, step)?;
    }
    Some(data_type)
}

/// The fields of the struct that `steps` lead to.
pub fn struct_after<'a>(
    data_type: &'a mut DataType,
    steps: &[String],
) -> Result<&'a mut Vec<Field>> {
    match type_after(data_type, steps) {
        Some(DataType::Struct(fields)) => Ok(fields),
        _ => bail!(InvalidInput, "only a struct has fields"),
    }
}
