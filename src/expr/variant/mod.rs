//! Variants, which Arrow holds as structs of two binary fields.
//!
//! `parse` makes them of JSON and `build` of typed values. `print` writes them as JSON, and `cast`
//! converts them to other types. `validate` checks their bytes before they are read.

pub(super) mod build;
pub(super) mod cast;
mod parse;
pub(super) mod print;
mod validate;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType as ArrowType;
use parquet_variant::{Variant, VariantDecimal4, VariantDecimal8, VariantDecimal16, VariantObject};
use parquet_variant_compute::VariantArrayBuilder;

pub use self::parse::{parse_variants, try_parse_variants};
use super::lists::{check_size, struct_array};
use crate::batch::rows::validity;
use crate::error::{Result, bail};
use crate::protocol::arrow_types::variant_fields;
use crate::protocol::schema::DataType;

pub(super) fn is_variant(data_type: &ArrowType) -> bool {
    matches!(data_type, ArrowType::Struct(fields) if *fields == variant_fields())
}

/// The rows of a variant array.
pub(super) fn read_variants(array: &ArrayRef) -> Result<Vec<Option<Variant<'_, '_>>>> {
    let read = |row| array.is_valid(row).then(|| read_variant(array, row));
    (0..array.len()).map(|row| read(row).transpose()).collect()
}

fn read_variant(array: &ArrayRef, row: usize) -> Result<Variant<'_, '_>> {
    let bytes = |field| {
        array
            .as_struct()
            .column(field)
            .as_binary::<i32>()
            .value(row)
    };
    if !validate::is_well_formed(bytes(0), bytes(1)) {
        bail!(InvalidInput, "a variant's encoding is malformed");
    }
    Ok(Variant::new(bytes(0), bytes(1)))
}

/// The search is linear, because writers differ in how they order keys.
pub(super) fn member<'m, 'v>(
    object: &VariantObject<'m, 'v>,
    name: &str,
) -> Option<Variant<'m, 'v>> {
    let position = (0..object.len()).find(|position| object.field_name(*position) == Some(name))?;
    object.field(position)
}

fn write_variants(variants: &[Option<Variant<'_, '_>>]) -> Result<ArrayRef> {
    let mut builder = VariantArrayBuilder::new(variants.len());
    for variant in variants {
        match variant {
            Some(variant) => builder.append_variant(variant.clone()),
            None => builder.append_null(),
        }
    }
    finish(builder)
}

/// The builder's variants in this crate's layout.
fn finish(builder: VariantArrayBuilder) -> Result<ArrayRef> {
    let built: ArrayRef = builder.build().into();
    let mut columns = Vec::new();
    for views in built.as_struct().columns() {
        if let Some(views) = views.as_binary_view_opt() {
            check_size(views.iter().flatten().map(<[u8]>::len).sum())?;
        }
        columns.push(arrow::compute::cast(views, &ArrowType::Binary)?);
    }
    struct_array(&DataType::Variant, columns, validity(&built).iter())
}

/// A decimal's unscaled value and scale, without the zeros at the end of its fraction.
fn as_decimal(variant: &Variant<'_, '_>) -> Option<(i128, u8)> {
    let (mut unscaled, mut scale): (i128, u8) = match variant {
        Variant::Decimal4(decimal) => (decimal.integer().into(), decimal.scale()),
        Variant::Decimal8(decimal) => (decimal.integer().into(), decimal.scale()),
        Variant::Decimal16(decimal) => (decimal.integer(), decimal.scale()),
        _ => return None,
    };
    while scale > 0 && unscaled % 10 == 0 {
        unscaled /= 10;
        scale -= 1;
    }
    Some((unscaled, scale))
}

fn narrowest_integer(long: i64) -> Variant<'static, 'static> {
    let narrow = i8::try_from(long)
        .map(Variant::from)
        .or_else(|_| i16::try_from(long).map(Variant::from))
        .or_else(|_| i32::try_from(long).map(Variant::from));
    narrow.unwrap_or(Variant::from(long))
}

fn narrowest_decimal(unscaled: i128, scale: u8) -> Option<Variant<'static, 'static>> {
    if let Ok(narrow) = i32::try_from(unscaled)
        && let Ok(decimal) = VariantDecimal4::try_new(narrow, scale)
    {
        return Some(decimal.into());
    }
    if let Ok(narrow) = i64::try_from(unscaled)
        && let Ok(decimal) = VariantDecimal8::try_new(narrow, scale)
    {
        return Some(decimal.into());
    }
    Some(VariantDecimal16::try_new(unscaled, scale).ok()?.into())
}
