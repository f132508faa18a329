//! The two Arrow layouts in which a scan can return strings and binary values.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};

use crate::error::Result;
use crate::protocol::arrow_types::variant_fields;

/// How strings and binary values are held, at every depth.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum StringLayout {
    /// `Utf8` and `Binary`.
    Offsets,
    /// `Utf8View` and `BinaryView`.
    Views,
}

impl StringLayout {
    /// `schema`, which has offsets, in this layout.
    pub fn schema(self, schema: SchemaRef) -> SchemaRef {
        match self {
            Self::Offsets => schema,
            Self::Views => Arc::new(Schema::new(fields_with_views(schema.fields()))),
        }
    }

    /// `array` as the `field` of [`Self::schema`]. Views point into the array's own buffer, and
    /// what has views already is left as it is.
    pub fn convert(self, array: ArrayRef, field: &Field) -> Result<ArrayRef> {
        match self {
            Self::Offsets => Ok(array),
            Self::Views => Ok(cast(&array, field.data_type())?),
        }
    }
}

fn fields_with_views(fields: &Fields) -> Fields {
    fields.iter().map(with_views).collect()
}

fn with_views(field: &FieldRef) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Utf8 => DataType::Utf8View,
        DataType::Binary => DataType::BinaryView,
        DataType::List(element) => DataType::List(with_views(element)),
        DataType::Map(entries, keys_sorted) => DataType::Map(with_views(entries), *keys_sorted),
        // Arrow's own conversion of variants to JSON takes no views.
        DataType::Struct(fields) if *fields != variant_fields() => {
            DataType::Struct(fields_with_views(fields))
        }
        _ => return field.clone(),
    };
    Arc::new(Field::clone(field).with_data_type(data_type))
}
