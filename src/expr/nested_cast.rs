//! SQL's CAST of arrays, maps and structs to strings, and of variants to any type.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DataType as ArrowType;

use super::cast::{CastMode, CastRules, cast_primitive};
use super::lists::{Items, string_array, texts_of_rows};
use super::variant::cast::cast_variants;
use super::variant::print::variant_texts;
use super::variant::{is_variant, read_variants};
use crate::batch::rows::struct_field;
use crate::error::Result;
use crate::protocol::schema::DataType;

/// Whether a conversion is one for [`cast_nested`].
pub(super) fn is_nested_cast(from: &ArrowType, to: &DataType, mode: CastMode) -> bool {
    let is_container = matches!(
        from,
        ArrowType::List(_) | ArrowType::Map(..) | ArrowType::Struct(_)
    );
    matches!(mode, CastMode::Cast | CastMode::TryCast)
        && *to != DataType::Variant
        && (is_variant(from) || (is_container && *to == DataType::String))
}

pub(super) fn cast_nested(array: &ArrayRef, to: &DataType, rules: CastRules) -> Result<ArrayRef> {
    if is_variant(array.data_type()) {
        return cast_variants(&read_variants(array)?, to, rules);
    }
    string_array(&texts(array, rules)?)
}

/// Each value as in `[1, null]`, `{key -> value}` or `{field, field}`.
fn texts(array: &ArrayRef, rules: CastRules) -> Result<Vec<Option<String>>> {
    let inner_texts = |inner: &ArrayRef| -> Result<Vec<String>> {
        let or_null = |text: Option<String>| text.unwrap_or_else(|| "null".into());
        Ok(texts(inner, rules)?.into_iter().map(or_null).collect())
    };
    Ok(match array.data_type() {
        ArrowType::Null => vec![None; array.len()],
        variant if is_variant(variant) => variant_texts(array, rules.zone)?,
        ArrowType::List(_) => {
            let items = Items::compact(array)?;
            let elements = inner_texts(&items.values)?;
            texts_of_rows(array, |row| {
                let range = items.shape.range(row).unwrap_or_default();
                format!("[{}]", elements[range].join(", "))
            })
        }
        ArrowType::Map(..) => {
            let items = Items::compact(array)?;
            let keys = inner_texts(items.values.as_struct().column(0))?;
            let values = inner_texts(items.values.as_struct().column(1))?;
            texts_of_rows(array, |row| {
                let range = items.shape.range(row).unwrap_or_default();
                let entries = range.map(|entry| format!("{} -> {}", keys[entry], values[entry]));
                format!("{{{}}}", entries.collect::<Vec<_>>().join(", "))
            })
        }
        ArrowType::Struct(fields) => {
            let columns = (0..fields.len())
                .map(|position| inner_texts(&struct_field(array, position)?))
                .collect::<Result<Vec<_>>>()?;
            texts_of_rows(array, |row| {
                let values: Vec<_> = columns.iter().map(|column| &*column[row]).collect();
                format!("{{{}}}", values.join(", "))
            })
        }
        _ => {
            let strings = cast_primitive(array, &DataType::String, rules)?;
            let strings = strings.as_string::<i32>().iter();
            strings.map(|text| text.map(str::to_owned)).collect()
        }
    })
}
