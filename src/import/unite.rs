//! The one type that holds a column's values from several inputs, whatever their order.

use std::collections::HashMap;

use crate::error::{Error, Hint, Result, Warning, err, warning};
use crate::protocol::schema::{self, DataType, Field, MAX_DECIMAL_PRECISION};

/// A column, or a part of one, as one input has it.
#[derive(Clone, Copy)]
pub struct InputType<'a> {
    pub input: &'a str,
    pub data_type: &'a DataType,
}

/// A name's first field, and its type in each input that has it.
pub struct FieldGroup<'a> {
    pub first: &'a Field,
    pub types: Vec<InputType<'a>>,
}

/// Groups the inputs' fields by name, ignoring case, in the order in which they first appear.
pub fn group_fields<'a>(
    inputs: impl IntoIterator<Item = (&'a str, &'a [Field])>,
) -> Vec<FieldGroup<'a>> {
    let mut groups = Vec::new();
    let mut positions = HashMap::new();
    for (input, fields) in inputs {
        for field in fields {
            let position = *positions
                .entry(field.name.to_lowercase())
                .or_insert(groups.len());
            if position == groups.len() {
                groups.push(FieldGroup {
                    first: field,
                    types: Vec::new(),
                });
            }
            groups[position].types.push(InputType {
                input,
                data_type: &field.data_type,
            });
        }
    }
    groups
}

impl FieldGroup<'_> {
    /// The field with the united type. `prefix` is the path to it, for messages.
    pub fn unite(
        &self,
        in_table: &[Field],
        prefix: &str,
        warnings: &mut Vec<Warning>,
    ) -> Result<Field> {
        let name = &self.first.name;
        let mut field = self.first.clone();
        if self.types.len() > 1 {
            let known = schema::position(in_table, name).map(|index| &in_table[index].data_type);
            field.data_type = unite(&self.types, known, &format!("{prefix}{name}"), warnings)?;
        }
        Ok(field)
    }
}

/// Values may still not fit the result, as a large long does not fit a double. Converting them
/// shows that.
fn unite(
    types: &[InputType<'_>],
    in_table: Option<&DataType>,
    path: &str,
    warnings: &mut Vec<Warning>,
) -> Result<DataType> {
    let mut types = types.to_vec();
    types.retain(|seen| *seen.data_type != DataType::Void);
    let Some(&first) = types.first() else {
        return Ok(DataType::Void);
    };
    if types.iter().all(|seen| seen.data_type == first.data_type) {
        return Ok(first.data_type.clone());
    }
    let stranger = types
        .iter()
        .find(|seen| !is_same_family(seen.data_type, first.data_type));
    if let Some(&stranger) = stranger {
        return Err(mismatch(path, first, stranger));
    }
    let mut unite_part = |part: fn(&DataType) -> Option<&DataType>| {
        let parts = types.iter().filter_map(|seen| {
            let data_type = part(seen.data_type)?;
            Some(InputType { data_type, ..*seen })
        });
        let parts: Vec<_> = parts.collect();
        unite(&parts, in_table.and_then(part), path, warnings)
    };
    match first.data_type {
        DataType::Array { .. } => Ok(DataType::array(unite_part(values_of)?)),
        DataType::Map { .. } => Ok(DataType::map(unite_part(keys_of)?, unite_part(values_of)?)),
        DataType::Struct(_) => {
            let structs = types
                .iter()
                .map(|seen| (seen.input, fields_of(seen.data_type)));
            let known = in_table.map(fields_of).unwrap_or_default();
            let fields = group_fields(structs)
                .iter()
                .map(|group| group.unite(known, &format!("{path}."), warnings))
                .collect::<Result<_>>()?;
            Ok(DataType::Struct(fields))
        }
        _ => Ok(unite_scalars(&types, in_table, path, warnings)),
    }
}

fn is_same_family(a: &DataType, b: &DataType) -> bool {
    let is_bytes = |data_type: &DataType| matches!(data_type, DataType::String | DataType::Binary);
    std::mem::discriminant(a) == std::mem::discriminant(b)
        || (a.is_numeric() && b.is_numeric())
        || (a.is_temporal() && b.is_temporal())
        || (is_bytes(a) && is_bytes(b))
}

fn mismatch(path: &str, a: InputType<'_>, b: InputType<'_>) -> Error {
    let error = err!(
        InvalidInput,
        "column `{path}` has the type {} in {}, but {} in {}",
        a.data_type,
        a.input,
        b.data_type,
        b.input
    );
    error.with_hint(Hint::SetColumnType)
}

fn fields_of(data_type: &DataType) -> &[Field] {
    match data_type {
        DataType::Struct(fields) => fields,
        _ => &[],
    }
}

fn keys_of(data_type: &DataType) -> Option<&DataType> {
    match data_type {
        DataType::Map { key, .. } => Some(key),
        _ => None,
    }
}

/// An array's elements, or a map's values.
fn values_of(data_type: &DataType) -> Option<&DataType> {
    match data_type {
        DataType::Array { element, .. } => Some(element),
        DataType::Map { value, .. } => Some(value),
        _ => None,
    }
}

/// Unites differing scalar types of one family.
fn unite_scalars(
    types: &[InputType<'_>],
    in_table: Option<&DataType>,
    path: &str,
    warnings: &mut Vec<Warning>,
) -> DataType {
    let find = |wanted: DataType| types.iter().find(|seen| *seen.data_type == wanted);
    let holds_all = |wide: &DataType| types.iter().all(|seen| seen.data_type.fits_in(wide));
    let united = if let Some(widest) = types.iter().find(|seen| holds_all(seen.data_type)) {
        widest.data_type.clone()
    } else if types.iter().any(|seen| seen.data_type.is_float()) {
        DataType::Double
    } else if types.iter().any(|seen| seen.data_type.is_numeric()) {
        widest_decimal(types)
    } else if types.iter().any(|seen| seen.data_type.is_temporal()) {
        DataType::Timestamp
    } else {
        DataType::Binary
    };
    // A detour through a type that holds less could refuse values that the table takes.
    if let Some(in_table) = in_table
        && is_same_family(in_table, &united)
        && !holds_all(&united)
    {
        return in_table.clone();
    }
    if let Some(zoned) = find(DataType::Timestamp)
        && let Some(local) = find(DataType::TimestampNtz)
    {
        let warning = warning!(
            InputGuess,
            "column `{path}` has a time zone in {} and none in {}, whose times are taken to be in \
             the session's",
            zoned.input,
            local.input
        );
        warnings.push(warning.with_hint(Hint::SetColumnType));
    }
    united
}

/// The decimal with the most digits that any of these has on each side of the point. Beyond 38 in
/// all, those before the point give way.
fn widest_decimal(types: &[InputType<'_>]) -> DataType {
    let mut whole_digits = 0;
    let mut max_scale = 0;
    for (precision, scale) in types.iter().filter_map(|seen| seen.data_type.as_decimal()) {
        whole_digits = whole_digits.max(precision - scale);
        max_scale = max_scale.max(scale);
    }
    let precision = (whole_digits + max_scale).min(MAX_DECIMAL_PRECISION as u8);
    DataType::Decimal(precision, max_scale)
}
