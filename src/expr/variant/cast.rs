//! Casts variants to other types. A primitive is cast as a value of its own type would be.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, Date32Array, Decimal128Array, Float32Array, Float64Array,
    Int64Array, TimestampMicrosecondArray, new_null_array,
};
use arrow::datatypes::DECIMAL128_MAX_PRECISION;
use parquet_variant::{Variant, VariantList, VariantObject};

use super::print::to_json;
use super::{as_decimal, member, write_variants};
use crate::error::{Result, bail};
use crate::expr::cast::{CastMode, CastRules, cast_primitive};
use crate::expr::lists::{ListShape, pick, string_array, struct_array};
use crate::protocol::datetime::date_to_days;
use crate::protocol::schema::DataType;

/// A variant's null becomes NULL, unless the result is a variant.
pub fn cast_variants(
    variants: &[Option<Variant<'_, '_>>],
    to: &DataType,
    rules: CastRules,
) -> Result<ArrayRef> {
    match to {
        DataType::Variant => write_variants(variants),
        DataType::Array { element, .. } => {
            let lists = containers(variants, to, rules, as_list)?;
            let lengths: Vec<_> = lists
                .iter()
                .map(|list| Some(list.as_ref()?.len()))
                .collect();
            let elements = lists.iter().flatten().flat_map(|list| list.iter());
            let elements: Vec<_> = elements.map(Some).collect();
            ListShape::from_lengths(&lengths)?.fill(to, cast_variants(&elements, element, rules)?)
        }
        DataType::Map { key, value, .. } if **key == DataType::String => {
            let objects = containers(variants, to, rules, as_object)?;
            let lengths = objects.iter().map(|object| Some(object.as_ref()?.len()));
            let members = objects.iter().flatten().flat_map(|object| object.iter());
            let (keys, values): (Vec<_>, Vec<_>) =
                members.map(|(key, value)| (Some(key), Some(value))).unzip();
            let columns = vec![string_array(&keys)?, cast_variants(&values, value, rules)?];
            ListShape::from_lengths(&lengths.collect::<Vec<_>>())?.fill_map(to, columns)
        }
        DataType::Map { .. } => bail!(InvalidInput, "a variant cannot be cast to {to}"),
        DataType::Struct(fields) => {
            let objects = containers(variants, to, rules, as_object)?;
            let mut columns = Vec::new();
            for field in fields {
                let members: Vec<_> = objects
                    .iter()
                    .map(|object| member(object.as_ref()?, &field.name))
                    .collect();
                columns.push(cast_variants(&members, &field.data_type, rules)?);
            }
            struct_array(to, columns, objects.iter().map(Option::is_some))
        }
        _ => cast_to_primitive(variants, to, rules),
    }
}

fn as_list<'m, 'v>(variant: &Variant<'m, 'v>) -> Option<VariantList<'m, 'v>> {
    match variant {
        Variant::List(list) => Some(list.clone()),
        _ => None,
    }
}

fn as_object<'m, 'v>(variant: &Variant<'m, 'v>) -> Option<VariantObject<'m, 'v>> {
    match variant {
        Variant::Object(object) => Some(object.clone()),
        _ => None,
    }
}

/// Each variant as the list or object that the type `to` needs.
fn containers<'m, 'v, T>(
    variants: &[Option<Variant<'m, 'v>>],
    to: &DataType,
    rules: CastRules,
    open: impl Fn(&Variant<'m, 'v>) -> Option<T>,
) -> Result<Vec<Option<T>>> {
    let mut opened = Vec::with_capacity(variants.len());
    for variant in variants {
        let container = variant.as_ref().and_then(&open);
        if container.is_none()
            && let Some(variant) = variant
        {
            check_may_be_null(variant, to, rules)?;
        }
        opened.push(container);
    }
    Ok(opened)
}

/// For a variant that has no value of the type `to`.
fn check_may_be_null(variant: &Variant<'_, '_>, to: &DataType, rules: CastRules) -> Result<()> {
    if rules.mode == CastMode::TryCast || matches!(variant, Variant::Null) {
        return Ok(());
    }
    let json = to_json(variant, rules.zone)?;
    bail!(
        InvalidInput,
        "the variant {json:.80} cannot be cast to {to}"
    )
}

/// The variants of each type are cast together.
fn cast_to_primitive(
    variants: &[Option<Variant<'_, '_>>],
    to: &DataType,
    rules: CastRules,
) -> Result<ArrayRef> {
    let mut groups: Vec<(DataType, Vec<&Variant<'_, '_>>)> = Vec::new();
    let null_pick = (0, 0);
    let mut picks = vec![null_pick; variants.len()];
    for (row, variant) in variants.iter().enumerate() {
        let Some(variant) = variant else { continue };
        let from = type_of(variant);
        if from == DataType::Void || (from == DataType::Variant && *to != DataType::String) {
            check_may_be_null(variant, to, rules)?;
            continue;
        }
        let known = groups.iter().position(|(known, _)| *known == from);
        let group = known.unwrap_or_else(|| {
            groups.push((from, Vec::new()));
            groups.len() - 1
        });
        let members = &mut groups[group].1;
        picks[row] = (group + 1, members.len());
        members.push(variant);
    }
    let mut sources = vec![new_null_array(&to.to_arrow(), 1)];
    for (from, members) in &groups {
        let values = to_array(members, from, rules)?;
        sources.push(match cast_primitive(&values, to, rules) {
            Err(_) if rules.mode == CastMode::TryCast => {
                new_null_array(&to.to_arrow(), members.len())
            }
            cast => cast?,
        });
    }
    pick(&sources.iter().collect::<Vec<_>>(), &picks)
}

/// It is `variant` for what no primitive type holds.
fn type_of(variant: &Variant<'_, '_>) -> DataType {
    if let Some((_, scale)) = as_decimal(variant) {
        return DataType::Decimal(DECIMAL128_MAX_PRECISION, scale);
    }
    match variant {
        Variant::Null => DataType::Void,
        Variant::BooleanTrue | Variant::BooleanFalse => DataType::Boolean,
        Variant::Int8(_) | Variant::Int16(_) | Variant::Int32(_) | Variant::Int64(_) => {
            DataType::Long
        }
        Variant::Float(_) => DataType::Float,
        Variant::Double(_) => DataType::Double,
        Variant::String(_) | Variant::ShortString(_) | Variant::Uuid(_) => DataType::String,
        Variant::Binary(_) => DataType::Binary,
        Variant::Date(_) => DataType::Date,
        Variant::TimestampMicros(_) => DataType::Timestamp,
        Variant::TimestampNtzMicros(_) => DataType::TimestampNtz,
        _ => DataType::Variant,
    }
}

/// Variants whose [`type_of`] is `from`. Lists and objects become JSON.
fn to_array(variants: &[&Variant<'_, '_>], from: &DataType, rules: CastRules) -> Result<ArrayRef> {
    let each = variants.iter();
    Ok(match from {
        DataType::Boolean => Arc::new(BooleanArray::from_iter(each.map(|v| v.as_boolean()))),
        DataType::Long => Arc::new(Int64Array::from_iter(each.map(|v| v.as_int64()))),
        DataType::Float => Arc::new(Float32Array::from_iter(each.map(|v| v.as_f32()))),
        DataType::Double => Arc::new(Float64Array::from_iter(each.map(|v| v.as_f64()))),
        DataType::Binary => Arc::new(BinaryArray::from_iter(each.map(|v| v.as_u8_slice()))),
        DataType::Decimal(..) => {
            let unscaled = each.map(|variant| Some(as_decimal(variant)?.0));
            Arc::new(Decimal128Array::from_iter(unscaled).with_data_type(from.to_arrow()))
        }
        DataType::Date => {
            let days = each.map(|variant| variant.as_naive_date().map(date_to_days));
            Arc::new(Date32Array::from_iter(days))
        }
        DataType::Timestamp | DataType::TimestampNtz => {
            let micros = each.map(|variant| match variant {
                Variant::TimestampMicros(instant) => Some(instant.timestamp_micros()),
                Variant::TimestampNtzMicros(time) => Some(time.and_utc().timestamp_micros()),
                _ => None,
            });
            Arc::new(TimestampMicrosecondArray::from_iter(micros).with_data_type(from.to_arrow()))
        }
        _ => {
            let texts = each.map(|variant| match variant {
                Variant::String(text) => Ok(Some((*text).to_owned())),
                Variant::ShortString(text) => Ok(Some(text.as_str().to_owned())),
                Variant::Uuid(uuid) => Ok(Some(uuid.to_string())),
                _ => to_json(variant, rules.zone).map(Some),
            });
            string_array(&texts.collect::<Result<Vec<_>>>()?)?
        }
    })
}
