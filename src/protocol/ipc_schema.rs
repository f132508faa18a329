//! Decodes a schema in Arrow's IPC form, including the 128-bit integers that Polars adds to it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, FieldRef, Schema};
use arrow::ipc;

use super::extensions::{self, with_extension};
use crate::error::{Result, bail};
use crate::runtime::task::catch_decoder_panic;

/// What precedes the length of each message, since Arrow 0.15.
pub const CONTINUATION: &[u8] = &[0xff; 4];
const INT128_BYTES: i32 = 16;

pub fn decode_schema(schema: ipc::Schema<'_>) -> Result<Schema> {
    if !schema.endianness().equals_to_target_endianness() {
        bail!(Unsupported, "big-endian Arrow data is not supported");
    }
    let mut metadata = HashMap::new();
    for entry in schema.custom_metadata().into_iter().flatten() {
        if let Some(key) = entry.key()
            && let Some(value) = entry.value()
        {
            metadata.insert(key.to_owned(), value.to_owned());
        }
    }
    let fields = schema.fields().into_iter().flatten();
    let fields: Vec<_> = catch_decoder_panic(|| fields.map(decode_field).collect())?;
    Ok(Schema::new_with_metadata(fields, metadata))
}

fn has_int128(field: ipc::Field<'_>) -> bool {
    let integer = field.type_as_int();
    integer.is_some_and(|integer| integer.bitWidth() == 8 * INT128_BYTES)
        || field.children().into_iter().flatten().any(has_int128)
}

fn decode_field(field: ipc::Field<'_>) -> Result<FieldRef> {
    if !has_int128(field) {
        return Ok(Arc::new(field.into()));
    }
    let name = field.name().unwrap_or_default();
    let named = |data_type| ArrowField::new(name, data_type, field.nullable());
    if field.dictionary().is_some() {
        bail!(
            Unsupported,
            "`{name}` is a dictionary of 128-bit integers, which is not supported"
        );
    }
    if let Some(integer) = field.type_as_int() {
        let extension = if integer.is_signed() {
            extensions::INT128
        } else {
            extensions::UINT128
        };
        let bytes = named(ArrowType::FixedSizeBinary(INT128_BYTES));
        return Ok(Arc::new(with_extension(bytes, extension)));
    }
    let children = field.children().into_iter().flatten();
    let children: Vec<_> = children.map(decode_field).collect::<Result<_>>()?;
    let list_size = field.type_as_fixed_size_list().map(|list| list.listSize());
    let data_type = match (field.type_type(), children.as_slice(), list_size) {
        (ipc::Type::Struct_, fields, _) => ArrowType::Struct(fields.into()),
        (ipc::Type::List, [item], _) => ArrowType::List(item.clone()),
        (ipc::Type::LargeList, [item], _) => ArrowType::LargeList(item.clone()),
        (ipc::Type::Map, [entries], _) => ArrowType::Map(entries.clone(), false),
        (_, [item], Some(size)) => ArrowType::FixedSizeList(item.clone(), size),
        (other, ..) => bail!(
            Unsupported,
            "`{name}` is a {other:?} of 128-bit integers, which is not supported"
        ),
    };
    Ok(Arc::new(named(data_type)))
}
