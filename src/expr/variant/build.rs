//! Makes variants of typed values. Structs and maps become objects.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{
    DataType as ArrowType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type,
    Int16Type, Int32Type, Int64Type, TimestampMicrosecondType,
};
use parquet_variant::{ObjectFieldBuilder, Variant, VariantBuilderExt};
use parquet_variant_compute::VariantArrayBuilder;

use super::{finish, is_variant, narrowest_decimal, narrowest_integer, read_variant};
use crate::batch::rows::validity;
use crate::error::{Result, bail, err};
use crate::expr::lists::Items;
use crate::protocol::datetime::{days_to_date, micros_to_time};

/// The keys of any map in `array` must be strings.
pub fn to_variants(array: &ArrayRef) -> Result<ArrayRef> {
    let mut builder = VariantArrayBuilder::new(array.len());
    for (row, is_valid) in validity(array).iter().enumerate() {
        if is_valid {
            append(array, row, &mut builder)?;
        } else {
            builder.append_null();
        }
    }
    finish(builder)
}

fn append(array: &ArrayRef, row: usize, builder: &mut impl VariantBuilderExt) -> Result<()> {
    match array.data_type() {
        data_type if data_type.is_null() || array.is_null(row) => {
            builder.append_value(Variant::Null);
        }
        variant if is_variant(variant) => builder.append_value(read_variant(array, row)?),
        ArrowType::List(_) => {
            let items = Items::of(array);
            let mut list = builder.try_new_list()?;
            for item in items.shape.range(row).unwrap_or_default() {
                append(&items.values, item, &mut list)?;
            }
            list.finish();
        }
        ArrowType::Map(..) => {
            let maps = array.as_map();
            let mut object = builder.try_new_object()?;
            for entry in Items::of(array).shape.range(row).unwrap_or_default() {
                let key = maps.keys().as_string::<i32>().value(entry);
                let mut member = ObjectFieldBuilder::new(key, &mut object);
                append(maps.values(), entry, &mut member)?;
            }
            object.finish();
        }
        ArrowType::Struct(fields) => {
            let mut object = builder.try_new_object()?;
            for (field, column) in fields.iter().zip(array.as_struct().columns()) {
                let mut member = ObjectFieldBuilder::new(field.name(), &mut object);
                append(column, row, &mut member)?;
            }
            object.finish();
        }
        _ => builder.append_value(primitive(array, row)?),
    }
    Ok(())
}

fn primitive(array: &ArrayRef, row: usize) -> Result<Variant<'_, '_>> {
    Ok(match array.data_type() {
        ArrowType::Boolean => array.as_boolean().value(row).into(),
        ArrowType::Int8 => array.as_primitive::<Int8Type>().value(row).into(),
        ArrowType::Int16 => narrowest_integer(array.as_primitive::<Int16Type>().value(row).into()),
        ArrowType::Int32 => narrowest_integer(array.as_primitive::<Int32Type>().value(row).into()),
        ArrowType::Int64 => narrowest_integer(array.as_primitive::<Int64Type>().value(row)),
        ArrowType::Float32 => array.as_primitive::<Float32Type>().value(row).into(),
        ArrowType::Float64 => array.as_primitive::<Float64Type>().value(row).into(),
        ArrowType::Utf8 => array.as_string::<i32>().value(row).into(),
        ArrowType::Binary => array.as_binary::<i32>().value(row).into(),
        ArrowType::Date32 => days_to_date(array.as_primitive::<Date32Type>().value(row))?.into(),
        ArrowType::Decimal128(_, scale) => {
            let unscaled = array.as_primitive::<Decimal128Type>().value(row);
            narrowest_decimal(unscaled, scale.unsigned_abs())
                .ok_or_else(|| err!(InvalidInput, "a decimal has too many digits for a variant"))?
        }
        ArrowType::Timestamp(_, zone) => {
            let time = micros_to_time(array.as_primitive::<TimestampMicrosecondType>().value(row))?;
            match zone {
                Some(_) => Variant::TimestampMicros(time.and_utc()),
                None => Variant::TimestampNtzMicros(time),
            }
        }
        other => bail!(InvalidInput, "a {other} cannot be cast to variant"),
    })
}
