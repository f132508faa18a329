//! Brings any Arrow array to a Delta type, matching struct fields by name at every depth.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, NullArray, StringArray, StringBuilder,
    StructArray, new_null_array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, Fields};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use parquet_variant_compute::{VariantArray, unshred_variant};

pub use super::cast::CastMode;
use super::cast::{CastRules, cast_primitive};
use super::nested_cast::{cast_nested, is_nested_cast};
use crate::batch::rows::struct_field;
use crate::error::{Context, Error, Hint, Result, bail, err};
use crate::protocol::arrow_types::{delta_type, variant_fields};
use crate::protocol::schema::{self, ColumnMappingMode, DataType, Field, StringLengths};

/// Converts `array` to the standard Arrow layout of `to`. Struct fields that it lacks become NULL.
pub fn conform(array: &ArrayRef, to: &DataType, rules: impl Into<CastRules>) -> Result<ArrayRef> {
    let rules = rules.into();
    let mode = rules.mode;
    match (array.data_type(), to) {
        (ArrowType::Null, _) => Ok(new_null_array(&to.to_arrow(), array.len())),
        (_, DataType::Void) if mode != CastMode::Exact || array.null_count() == array.len() => {
            Ok(Arc::new(NullArray::new(array.len())))
        }
        (ArrowType::Dictionary(..), _) => {
            let dictionary = array.as_any_dictionary();
            let values = take(dictionary.values(), dictionary.keys(), None)?;
            conform(&values, to, rules)
        }
        (ArrowType::RunEndEncoded(_, values), _) => {
            conform(&cast(array, values.data_type())?, to, rules)
        }
        (from, _) if is_nested_cast(from, to, mode) => cast_nested(array, to, rules),
        (ArrowType::Struct(_), DataType::Struct(fields)) => {
            conform_struct(array.as_struct(), fields, to, rules)
        }
        (ArrowType::Struct(_), DataType::Variant) => conform_variant(array),
        (ArrowType::List(_), DataType::Array { element, .. }) => {
            conform_list(array.as_list(), element, to, rules)
        }
        (
            ArrowType::LargeList(item)
            | ArrowType::ListView(item)
            | ArrowType::LargeListView(item)
            | ArrowType::FixedSizeList(item, _),
            DataType::Array { .. },
        ) => conform(&cast(array, &ArrowType::List(item.clone()))?, to, rules),
        (ArrowType::Map(..), DataType::Map { key, value, .. }) => {
            conform_map(array.as_map(), key, value, to, rules)
        }
        (from, _) if !from.is_nested() && to.is_primitive() => cast_primitive(array, to, rules),
        (from, _) => bail!(
            InvalidInput,
            "a {} cannot be stored as {to}",
            delta_type(from)?
        ),
    }
}

/// For each of `wanted`, its position among `found`, if it is there.
///
/// A found field that is not wanted is an error, except in a stored file.
pub fn match_fields(
    found: &Fields,
    wanted: &[Field],
    mode: CastMode,
) -> Result<Vec<Option<usize>>> {
    if mode == CastMode::Stored(ColumnMappingMode::Id)
        && !found.is_empty()
        && found.iter().all(|field| parquet_field_id(field).is_none())
    {
        bail!(
            InvalidInput,
            "the table maps columns by id, but the file has no field ids"
        );
    }
    let positions: Vec<_> = wanted
        .iter()
        .enumerate()
        .map(|(index, field)| find_field(found, field, index, mode))
        .collect();
    let matched_count = positions.iter().flatten().count();
    if matches!(mode, CastMode::Stored(_)) || matched_count == found.len() {
        return Ok(positions);
    }
    // CAST goes by position if the structs share no name, as with `struct(1, 2)`.
    if mode != CastMode::Exact && found.len() == wanted.len() && matched_count == 0 {
        return Ok((0..wanted.len()).map(Some).collect());
    }
    let unmatched = (0..found.len()).find(|index| !positions.contains(&Some(*index)));
    let name = unmatched.map_or("", |index| found[index].name());
    Err(unmatched_field_error(name, wanted))
}

/// The position of `field` among `found`. The two usually have one order, so `likely_position` is
/// tried first.
fn find_field(
    found: &Fields,
    field: &Field,
    likely_position: usize,
    mode: CastMode,
) -> Option<usize> {
    let name = match mode {
        CastMode::Stored(ColumnMappingMode::Id) => {
            let id = field.metadata_i64(schema::COLUMN_ID)?;
            return found
                .iter()
                .position(|candidate| parquet_field_id(candidate) == Some(id));
        }
        CastMode::Stored(mapping) => field.physical_name(mapping),
        _ => &field.name,
    };
    if let Some(candidate) = found.get(likely_position)
        && candidate.name() == name
    {
        return Some(likely_position);
    }
    let found_names = found.iter().map(|candidate| candidate.name().as_str());
    schema::find_name(found_names, name)
}

fn parquet_field_id(field: &ArrowField) -> Option<i64> {
    let id = field.metadata().get(PARQUET_FIELD_ID_META_KEY)?;
    id.parse().ok()
}

fn unmatched_field_error(name: &str, wanted: &[Field]) -> Error {
    if schema::position(wanted, name).is_some() {
        return err!(
            InvalidInput,
            "the data has two columns named `{name}` (names ignore case)"
        );
    }
    schema::unknown_column(wanted, name)
        .context("the data does not fit the table's schema")
        .with_hint(Hint::MergeSchema)
}

fn conform_struct(
    array: &StructArray,
    fields: &[Field],
    to: &DataType,
    rules: CastRules,
) -> Result<ArrayRef> {
    let positions = match_fields(array.fields(), fields, rules.mode)?;
    let mut children = Vec::with_capacity(fields.len());
    for (field, position) in fields.iter().zip(positions) {
        children.push(match position {
            Some(position) => conform(&struct_field(array, position)?, &field.data_type, rules)
                .context(|| format!("field `{}`", field.name))?,
            None => new_null_array(&field.data_type.to_arrow(), array.len()),
        });
    }
    let nulls = array.nulls().cloned();
    assemble_nested(&to.to_arrow(), array.len(), nulls, children, None)
}

fn conform_list(
    array: &ListArray,
    element: &DataType,
    to: &DataType,
    rules: CastRules,
) -> Result<ArrayRef> {
    let values = conform(
        &used_values(array.values(), array.offsets()),
        element,
        rules,
    )?;
    let nulls = array.nulls().cloned();
    let offsets = Some(offsets_from_zero(array.offsets()));
    assemble_nested(&to.to_arrow(), array.len(), nulls, vec![values], offsets)
}

fn conform_map(
    array: &MapArray,
    key: &DataType,
    value: &DataType,
    to: &DataType,
    rules: CastRules,
) -> Result<ArrayRef> {
    let keys = conform(&used_values(array.keys(), array.offsets()), key, rules)?;
    let values = conform(&used_values(array.values(), array.offsets()), value, rules)?;
    let children = vec![keys, values];
    let nulls = array.nulls().cloned();
    let offsets = Some(offsets_from_zero(array.offsets()));
    assemble_nested(&to.to_arrow(), array.len(), nulls, children, offsets)
}

/// The child values that a list or map refers to. A slice of one still holds the values of the
/// other rows.
pub(super) fn used_values(values: &ArrayRef, offsets: &OffsetBuffer<i32>) -> ArrayRef {
    let start = offsets[0] as usize;
    let end = offsets[offsets.len() - 1] as usize;
    values.slice(start, end - start)
}

/// The offsets into [`used_values`].
pub(super) fn offsets_from_zero(offsets: &OffsetBuffer<i32>) -> OffsetBuffer<i32> {
    if offsets[0] == 0 {
        offsets.clone()
    } else {
        OffsetBuffer::from_lengths(offsets.lengths())
    }
}

/// A nested array of `data_type` from its parts. Lists and maps need `offsets`.
pub fn assemble_nested(
    data_type: &ArrowType,
    len: usize,
    nulls: Option<NullBuffer>,
    mut children: Vec<ArrayRef>,
    offsets: Option<OffsetBuffer<i32>>,
) -> Result<ArrayRef> {
    match (data_type, offsets) {
        (ArrowType::Struct(fields), _) => {
            let array = StructArray::try_new_with_length(fields.clone(), children, nulls, len)?;
            Ok(Arc::new(array))
        }
        (ArrowType::List(item), Some(offsets)) => {
            let array = ListArray::try_new(item.clone(), offsets, children.remove(0), nulls)?;
            Ok(Arc::new(array))
        }
        (ArrowType::Map(entry, _), Some(offsets)) => {
            let entries = StructArray::try_new(child_fields(entry.data_type()), children, None)?;
            let keys_sorted = false;
            let array = MapArray::try_new(entry.clone(), offsets, entries, nulls, keys_sorted)?;
            Ok(Arc::new(array))
        }
        _ => bail!(InvalidInput, "{data_type} is not a nested type"),
    }
}

fn child_fields(data_type: &ArrowType) -> Fields {
    match data_type {
        ArrowType::Struct(fields) => fields.clone(),
        ArrowType::List(item) => Fields::from([item.clone()]),
        ArrowType::Map(entry, _) => child_fields(entry.data_type()),
        _ => Fields::empty(),
    }
}

/// The arrays that a struct, list or map is made of.
pub struct NestedParts<'a> {
    /// A struct's fields, a list's elements, or a map's keys and values.
    pub children: &'a [ArrayRef],
    pub offsets: Option<&'a OffsetBuffer<i32>>,
}

impl<'a> NestedParts<'a> {
    /// `None` for an array that is not nested.
    pub fn of(array: &'a ArrayRef) -> Option<Self> {
        let (children, offsets) = match array.data_type() {
            ArrowType::Struct(_) => (array.as_struct().columns(), None),
            ArrowType::List(_) => {
                let list = array.as_list::<i32>();
                (std::slice::from_ref(list.values()), Some(list.offsets()))
            }
            ArrowType::Map(..) => {
                let map = array.as_map();
                (map.entries().columns(), Some(map.offsets()))
            }
            _ => return None,
        };
        Some(Self { children, offsets })
    }
}

/// Fills each `char(n)` within `array` up to its length with spaces.
pub fn pad_chars(array: &ArrayRef, lengths: &StringLengths) -> Result<ArrayRef> {
    if let StringLengths::Char(width) = lengths
        && let Some(strings) = array.as_string_opt::<i32>()
    {
        return pad_strings(strings, *width);
    }
    match NestedParts::of(array) {
        Some(NestedParts { children, offsets }) if lengths.has_char() => {
            let padded = children
                .iter()
                .zip(lengths.children())
                .map(|(child, lengths)| pad_chars(child, lengths))
                .collect::<Result<_>>()?;
            let nulls = array.nulls().cloned();
            assemble_nested(
                array.data_type(),
                array.len(),
                nulls,
                padded,
                offsets.cloned(),
            )
        }
        _ => Ok(array.clone()),
    }
}

fn pad_strings(strings: &StringArray, width: usize) -> Result<ArrayRef> {
    let missing = |text: &str| width.saturating_sub(text.chars().count());
    let padding_bytes = strings
        .iter()
        .flatten()
        .map(missing)
        .fold(0, usize::saturating_add);
    if padding_bytes == 0 {
        return Ok(Arc::new(strings.clone()));
    }
    let bytes = padding_bytes.saturating_add(strings.value_data().len());
    if i32::try_from(bytes).is_err() {
        bail!(
            Unsupported,
            "a batch of char({width}) values takes more than 2 GiB"
        );
    }
    let mut padded = StringBuilder::with_capacity(strings.len(), bytes);
    let mut buffer = String::new();
    for text in strings {
        let Some(text) = text else {
            padded.append_null();
            continue;
        };
        text.clone_into(&mut buffer);
        buffer.extend(std::iter::repeat_n(' ', missing(text)));
        padded.append_value(&buffer);
    }
    Ok(Arc::new(padded.finish()))
}

/// The same values under the field names of `to`, which has the same shape but for void fields.
pub fn rename_fields(array: &ArrayRef, to: &ArrowType) -> Result<ArrayRef> {
    let from = array.data_type();
    if from == to {
        return Ok(array.clone());
    }
    // A variant's fields are stored in another order, so they go by name.
    if matches!(from, ArrowType::Struct(fields) if *fields == variant_fields()) {
        let children = child_fields(to)
            .iter()
            .map(|field| variant_field(array.as_struct(), field.name()))
            .collect::<Result<_>>()?;
        return assemble_nested(to, array.len(), array.nulls().cloned(), children, None);
    }
    let Some(NestedParts { children, offsets }) = NestedParts::of(array) else {
        bail!(InvalidInput, "a {from} cannot be stored as {to}");
    };
    let renamed = children
        .iter()
        .filter(|child| offsets.is_some() || !child.data_type().is_null())
        .zip(&child_fields(to))
        .map(|(child, field)| rename_fields(child, field.data_type()))
        .collect::<Result<_>>()?;
    let nulls = array.nulls().cloned();
    assemble_nested(to, array.len(), nulls, renamed, offsets.cloned())
}

/// Variants in any layout, shredded or not, as their two binary fields.
fn conform_variant(array: &ArrayRef) -> Result<ArrayRef> {
    let is_shredded = array.as_struct().column_by_name("typed_value").is_some();
    let unshredded: ArrayRef = if is_shredded {
        unshred_variant(&VariantArray::try_new(array)?)?.into()
    } else {
        array.clone()
    };
    let variant = unshredded.as_struct();
    let metadata = variant_field(variant, "metadata")?;
    let value = variant_field(variant, "value")?;
    let arrow_type = DataType::Variant.to_arrow();
    let nulls = variant.nulls().cloned();
    assemble_nested(
        &arrow_type,
        variant.len(),
        nulls,
        vec![metadata, value],
        None,
    )
}

fn variant_field(variant: &StructArray, name: &str) -> Result<ArrayRef> {
    match variant.column_by_name(name) {
        Some(bytes) if variant.num_columns() == 2 => {
            conform(bytes, &DataType::Binary, CastMode::Exact)
        }
        _ => bail!(
            InvalidInput,
            "a variant must be a struct of the binary fields `metadata` and `value`"
        ),
    }
}
