//! Brings any Arrow array to a Delta type, matching struct fields by name at every depth.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType as Arrow, Fields};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use parquet_variant_compute::{VariantArray, json_to_variant, unshred_variant, variant_to_json};

use crate::batch::rows::struct_field;
use crate::error::{Context, Error, Result, bail, err};
use crate::protocol::arrow_types::{delta_type, variant_fields};
use crate::protocol::schema::{self, ColumnMappingMode, DataType, Field};

/// Which conversions are allowed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CastMode {
    /// Reading a file: fields have physical names or ids, and those that the table lacks are ignored.
    Stored(ColumnMappingMode),
    /// Writing input: every value must survive unchanged, and every field must have a place.
    Exact,
    /// SQL's CAST.
    Cast,
    /// SQL's TRY_CAST.
    TryCast,
}

pub fn conform(array: &ArrayRef, to: &DataType, how: CastMode) -> Result<ArrayRef> {
    match (array.data_type(), to) {
        (Arrow::Null, _) => Ok(new_null_array(&to.to_arrow(), array.len())),
        (_, DataType::Void) if how != CastMode::Exact || array.null_count() == array.len() => {
            Ok(Arc::new(NullArray::new(array.len())))
        }
        (Arrow::Dictionary(..), _) => {
            let dictionary = array.as_any_dictionary();
            conform(
                &take(dictionary.values(), dictionary.keys(), None)?,
                to,
                how,
            )
        }
        (Arrow::RunEndEncoded(_, values), _) => conform(&cast(array, values.data_type())?, to, how),
        (Arrow::Struct(_), DataType::Struct(fields)) => structs(array.as_struct(), fields, to, how),
        (Arrow::Struct(_), DataType::Variant) => variants(array),
        (Arrow::Struct(fields), DataType::String)
            if *fields == variant_fields() && how == CastMode::Cast =>
        {
            Ok(Arc::new(variant_to_json(array)?))
        }
        (Arrow::List(_), DataType::Array { element, .. }) => {
            lists(array.as_list(), element, to, how)
        }
        (
            Arrow::LargeList(item)
            | Arrow::ListView(item)
            | Arrow::LargeListView(item)
            | Arrow::FixedSizeList(item, _),
            DataType::Array { .. },
        ) => conform(&cast(array, &Arrow::List(item.clone()))?, to, how),
        (Arrow::Map(..), DataType::Map { key, value, .. }) => {
            maps(array.as_map(), key, value, to, how)
        }
        (from, _) if !from.is_nested() && to.is_primitive() => {
            super::cast::primitive(array, to, how)
        }
        (from, _) => bail!(
            InvalidInput,
            "a {} cannot be stored as {to}",
            delta_type(from)?
        ),
    }
}

/// For each of `wanted`, its position among `found`, if it is there.
pub fn match_fields(found: &Fields, wanted: &[Field], how: CastMode) -> Result<Vec<Option<usize>>> {
    let names = || found.iter().map(|field| field.name().as_str());
    let id = |field: &arrow::datatypes::Field| {
        field
            .metadata()
            .get(PARQUET_FIELD_ID_META_KEY)?
            .parse::<i64>()
            .ok()
    };
    if how == CastMode::Stored(ColumnMappingMode::Id)
        && !found.is_empty()
        && found.iter().all(|field| id(field).is_none())
    {
        bail!(
            InvalidInput,
            "the table maps columns by id, but the file has no field ids"
        );
    }
    let locate = |(at, field): (usize, &Field)| {
        let name = match how {
            CastMode::Stored(ColumnMappingMode::Id) => {
                let wanted = field.number(schema::COLUMN_ID)?;
                return found
                    .iter()
                    .position(|candidate| id(candidate) == Some(wanted));
            }
            CastMode::Stored(mapping) => field.physical_name(mapping),
            _ => &field.name,
        };
        if found.get(at).is_some_and(|it| it.name() == name) {
            Some(at)
        } else {
            schema::find_name(names(), name)
        }
    };
    let positions: Vec<_> = wanted.iter().enumerate().map(locate).collect();
    if matches!(how, CastMode::Stored(_)) || positions.iter().flatten().count() == found.len() {
        return Ok(positions);
    }
    if how != CastMode::Exact
        && found.len() == wanted.len()
        && positions.iter().all(Option::is_none)
    {
        return Ok((0..wanted.len()).map(Some).collect());
    }
    let stray = (0..found.len()).find(|at| !positions.contains(&Some(*at)));
    Err(stray_field(stray.map_or("", |at| found[at].name()), wanted))
}

fn stray_field(name: &str, wanted: &[Field]) -> Error {
    match schema::position(wanted, name) {
        Some(_) => err!(
            InvalidInput,
            "the data has two columns named `{name}` (names ignore case)"
        ),
        None => schema::unknown_column(wanted, name).context(
            "the data does not fit the table's schema unless it is merged (--schema-mode merge)",
        ),
    }
}

fn structs(
    array: &StructArray,
    fields: &[Field],
    to: &DataType,
    how: CastMode,
) -> Result<ArrayRef> {
    let child = |(field, at): (&Field, Option<usize>)| match at {
        Some(at) => conform(&struct_field(array, at)?, &field.data_type, how)
            .context(|| format!("field `{}`", field.name)),
        None => Ok(new_null_array(&field.data_type.to_arrow(), array.len())),
    };
    let children = fields
        .iter()
        .zip(match_fields(array.fields(), fields, how)?)
        .map(child)
        .collect::<Result<_>>()?;
    assemble(
        &to.to_arrow(),
        array.len(),
        array.nulls().cloned(),
        children,
        None,
    )
}

/// Offsets from zero, and the range of the values that a possibly sliced list covers.
fn trimmed(offsets: &OffsetBuffer<i32>) -> (OffsetBuffer<i32>, usize, usize) {
    let (first, last) = (offsets[0], offsets[offsets.len() - 1]);
    let rebased = if first == 0 {
        offsets.clone()
    } else {
        OffsetBuffer::from_lengths(offsets.lengths())
    };
    (rebased, first as usize, (last - first) as usize)
}

fn lists(array: &ListArray, element: &DataType, to: &DataType, how: CastMode) -> Result<ArrayRef> {
    let (offsets, start, len) = trimmed(array.offsets());
    let values = conform(&array.values().slice(start, len), element, how)?;
    assemble(
        &to.to_arrow(),
        array.len(),
        array.nulls().cloned(),
        vec![values],
        Some(offsets),
    )
}

fn maps(
    array: &MapArray,
    key: &DataType,
    value: &DataType,
    to: &DataType,
    how: CastMode,
) -> Result<ArrayRef> {
    let (offsets, start, len) = trimmed(array.offsets());
    let keys = conform(&array.keys().slice(start, len), key, how)?;
    let values = conform(&array.values().slice(start, len), value, how)?;
    assemble(
        &to.to_arrow(),
        array.len(),
        array.nulls().cloned(),
        vec![keys, values],
        Some(offsets),
    )
}

/// A nested array of `data_type` from its parts.
pub fn assemble(
    data_type: &Arrow,
    len: usize,
    nulls: Option<NullBuffer>,
    mut children: Vec<ArrayRef>,
    offsets: Option<OffsetBuffer<i32>>,
) -> Result<ArrayRef> {
    Ok(match (data_type, offsets) {
        (Arrow::Struct(fields), _) => Arc::new(StructArray::try_new_with_length(
            fields.clone(),
            children,
            nulls,
            len,
        )?),
        (Arrow::List(item), Some(offsets)) => Arc::new(ListArray::try_new(
            item.clone(),
            offsets,
            children.remove(0),
            nulls,
        )?),
        (Arrow::Map(entry, _), Some(offsets)) => {
            let entries = StructArray::try_new(child_fields(entry.data_type()), children, None)?;
            Arc::new(MapArray::try_new(
                entry.clone(),
                offsets,
                entries,
                nulls,
                false,
            )?)
        }
        _ => bail!(InvalidInput, "{data_type} is not a nested type"),
    })
}

fn child_fields(data_type: &Arrow) -> Fields {
    match data_type {
        Arrow::Struct(fields) => fields.clone(),
        Arrow::List(item) => Fields::from([item.clone()]),
        Arrow::Map(entry, _) => child_fields(entry.data_type()),
        _ => Fields::empty(),
    }
}

/// The same values under the field names of `to`, which has the same shape.
pub fn rename(array: &ArrayRef, to: &Arrow) -> Result<ArrayRef> {
    let (children, offsets) = match array.data_type() {
        same if same == to => return Ok(array.clone()),
        Arrow::Struct(_) => (array.as_struct().columns().to_vec(), None),
        Arrow::List(_) => (
            vec![array.as_list::<i32>().values().clone()],
            Some(array.as_list::<i32>().offsets().clone()),
        ),
        Arrow::Map(..) => (
            array.as_map().entries().columns().to_vec(),
            Some(array.as_map().offsets().clone()),
        ),
        other => bail!(InvalidInput, "a {other} cannot be stored as {to}"),
    };
    let fields = child_fields(to);
    let children = children
        .iter()
        .zip(&fields)
        .map(|(child, field)| rename(child, field.data_type()));
    assemble(
        to,
        array.len(),
        array.nulls().cloned(),
        children.collect::<Result<_>>()?,
        offsets,
    )
}

/// Variants in any layout, shredded or not, as their two binary fields.
fn variants(array: &ArrayRef) -> Result<ArrayRef> {
    let unshredded: ArrayRef = match array.as_struct().column_by_name("typed_value") {
        Some(_) => unshred_variant(&VariantArray::try_new(array)?)?.into(),
        None => array.clone(),
    };
    let parts = unshredded.as_struct();
    let part = |name: &str| match parts.column_by_name(name) {
        Some(bytes) if parts.num_columns() == 2 => {
            conform(bytes, &DataType::Binary, CastMode::Exact)
        }
        _ => bail!(
            InvalidInput,
            "a variant must be a struct of the binary fields `metadata` and `value`"
        ),
    };
    assemble(
        &DataType::Variant.to_arrow(),
        parts.len(),
        parts.nulls().cloned(),
        vec![part("metadata")?, part("value")?],
        None,
    )
}

/// JSON texts as variants.
pub fn parse_variants(json: &ArrayRef) -> Result<ArrayRef> {
    variants(&json_to_variant(json)?.into())
}
