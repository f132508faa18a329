//! Delta types as Arrow types, and back.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{
    DataType as Arrow, Field as ArrowField, Fields, Schema, SchemaRef, TimeUnit,
};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use serde_json::Value;

use super::schema::{self, ColumnMappingMode, DataType, Field};
use crate::error::{Context, Result, bail};

const EXTENSION: &str = "ARROW:extension:name";
const VARIANT_EXTENSION: &str = "arrow.parquet.variant";

/// Which Arrow rendering of a Delta type is wanted.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ArrowForm {
    /// Rows in memory. Every field is nullable, because other writers do not always honour NOT NULL.
    Rows,
    /// The schema as declared, with nullability and column metadata.
    Declared,
    /// Data files: physical names and field ids.
    Stored(ColumnMappingMode),
}

impl DataType {
    pub fn to_arrow(&self) -> Arrow {
        arrow_type(self, ArrowForm::Rows)
    }
}

pub fn variant_fields() -> Fields {
    vec![
        ArrowField::new("metadata", Arrow::Binary, false),
        ArrowField::new("value", Arrow::Binary, false),
    ]
    .into()
}

fn arrow_type(data_type: &DataType, form: ArrowForm) -> Arrow {
    let child = |name: &str, inner: &DataType, nullable: bool| {
        arrow_field(
            &Field {
                nullable,
                ..Field::new(name, inner.clone())
            },
            form,
        )
    };
    match data_type {
        DataType::Void => Arrow::Null,
        DataType::Boolean => Arrow::Boolean,
        DataType::Byte => Arrow::Int8,
        DataType::Short => Arrow::Int16,
        DataType::Integer => Arrow::Int32,
        DataType::Long => Arrow::Int64,
        DataType::Float => Arrow::Float32,
        DataType::Double => Arrow::Float64,
        DataType::Decimal(precision, scale) => Arrow::Decimal128(*precision, *scale as i8),
        DataType::String => Arrow::Utf8,
        DataType::Binary => Arrow::Binary,
        DataType::Date => Arrow::Date32,
        DataType::Timestamp => Arrow::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        DataType::TimestampNtz => Arrow::Timestamp(TimeUnit::Microsecond, None),
        DataType::Variant => Arrow::Struct(variant_fields()),
        DataType::Array {
            element,
            contains_null,
        } => Arrow::List(Arc::new(child("element", element, *contains_null))),
        DataType::Map {
            key,
            value,
            contains_null,
        } => {
            let entry = vec![
                child("key", key, false).with_nullable(false),
                child("value", value, *contains_null),
            ];
            Arrow::Map(
                Arc::new(ArrowField::new_struct("key_value", entry, false)),
                false,
            )
        }
        DataType::Struct(fields) => Arrow::Struct(
            fields
                .iter()
                .map(|field| arrow_field(field, form))
                .collect(),
        ),
    }
}

pub fn arrow_field(field: &Field, form: ArrowForm) -> ArrowField {
    let mut metadata = HashMap::new();
    let mut name = field.name.as_str();
    match form {
        ArrowForm::Rows | ArrowForm::Stored(ColumnMappingMode::None) => {}
        ArrowForm::Declared => {
            let text = |value: &Value| {
                value
                    .as_str()
                    .map_or_else(|| value.to_string(), str::to_owned)
            };
            metadata.extend(
                field
                    .metadata
                    .iter()
                    .map(|(key, value)| (key.clone(), text(value))),
            );
        }
        ArrowForm::Stored(mapping) => {
            name = field.physical_name(mapping);
            metadata.extend(
                field
                    .number(schema::COLUMN_ID)
                    .map(|id| (PARQUET_FIELD_ID_META_KEY.into(), id.to_string())),
            );
        }
    }
    if field.data_type == DataType::Variant && !matches!(form, ArrowForm::Stored(_)) {
        metadata.insert(EXTENSION.into(), VARIANT_EXTENSION.into());
    }
    let nullable = field.nullable || form != ArrowForm::Declared;
    ArrowField::new(name, arrow_type(&field.data_type, form), nullable).with_metadata(metadata)
}

pub fn arrow_schema<'a>(fields: impl IntoIterator<Item = &'a Field>, form: ArrowForm) -> SchemaRef {
    Arc::new(Schema::new(
        fields
            .into_iter()
            .map(|field| arrow_field(field, form))
            .collect::<Fields>(),
    ))
}

/// The Delta fields that hold these Arrow fields without loss.
///
/// With `declared`, nullability and column metadata carry over; without, they describe only a batch and are dropped.
pub fn from_arrow(fields: &Fields, declared: bool) -> Result<Vec<Field>> {
    fields_from_arrow(fields, declared, 0)
}

fn fields_from_arrow(fields: &Fields, declared: bool, depth: usize) -> Result<Vec<Field>> {
    let convert = |arrow: &Arc<ArrowField>| {
        let data_type = type_of_field(arrow, declared, depth)
            .context(|| format!("column `{}`", arrow.name()))?;
        let mut field = Field::new(arrow.name(), data_type);
        if declared {
            field.nullable = arrow.is_nullable();
            let mut entries: Vec<_> = arrow
                .metadata()
                .iter()
                .filter(|(key, _)| is_portable(key))
                .collect();
            entries.sort();
            field.metadata.extend(
                entries
                    .into_iter()
                    .map(|(key, text)| (key.clone(), metadata_value(key, text))),
            );
        }
        Ok(field)
    };
    fields.iter().map(convert).collect()
}

/// Keys that describe one file or one table's history do not carry over to a new table.
fn is_portable(key: &str) -> bool {
    let local = [
        "ARROW:",
        "PARQUET:",
        "delta.columnMapping.",
        schema::TYPE_CHANGES,
        schema::IDENTITY_MARK,
    ];
    !local.iter().any(|prefix| key.starts_with(prefix))
}

fn metadata_value(key: &str, text: &str) -> Value {
    let typed = key
        .starts_with("delta.identity.")
        .then(|| serde_json::from_str(text).ok())
        .flatten();
    typed.unwrap_or_else(|| text.into())
}

fn type_of_field(field: &ArrowField, declared: bool, depth: usize) -> Result<DataType> {
    match field.metadata().get(EXTENSION) {
        Some(name) if name == VARIANT_EXTENSION => Ok(DataType::Variant),
        _ => type_from_arrow(field.data_type(), declared, depth),
    }
}

/// The Delta type that holds an Arrow type without loss.
pub fn delta_type(arrow: &Arrow) -> Result<DataType> {
    type_from_arrow(arrow, false, 0)
}

fn type_from_arrow(arrow: &Arrow, declared: bool, depth: usize) -> Result<DataType> {
    if depth > 2 * schema::MAX_NESTING {
        bail!(
            InvalidInput,
            "types may nest at most {} deep",
            schema::MAX_NESTING
        );
    }
    let inner = |field: &ArrowField| type_of_field(field, declared, depth + 1).map(Box::new);
    Ok(match arrow {
        Arrow::Null => DataType::Void,
        Arrow::Boolean => DataType::Boolean,
        Arrow::Int8 => DataType::Byte,
        Arrow::Int16 | Arrow::UInt8 => DataType::Short,
        Arrow::Int32 | Arrow::UInt16 => DataType::Integer,
        Arrow::Int64 | Arrow::UInt32 => DataType::Long,
        Arrow::UInt64 => DataType::Decimal(20, 0),
        Arrow::Float16 | Arrow::Float32 => DataType::Float,
        Arrow::Float64 => DataType::Double,
        Arrow::Decimal32(p, s)
        | Arrow::Decimal64(p, s)
        | Arrow::Decimal128(p, s)
        | Arrow::Decimal256(p, s) => {
            let precision = u64::from(*p) + u64::from((*s).min(0).unsigned_abs());
            DataType::decimal(precision.min(38), u64::from((*s).max(0).unsigned_abs()))?
        }
        Arrow::Utf8 | Arrow::LargeUtf8 | Arrow::Utf8View => DataType::String,
        Arrow::Binary | Arrow::LargeBinary | Arrow::BinaryView | Arrow::FixedSizeBinary(_) => {
            DataType::Binary
        }
        Arrow::Date32 | Arrow::Date64 => DataType::Date,
        Arrow::Timestamp(_, Some(_)) => DataType::Timestamp,
        Arrow::Timestamp(_, None) => DataType::TimestampNtz,
        Arrow::Dictionary(_, values) => type_from_arrow(values, declared, depth + 1)?,
        Arrow::RunEndEncoded(_, values) => *inner(values)?,
        Arrow::List(item)
        | Arrow::LargeList(item)
        | Arrow::ListView(item)
        | Arrow::LargeListView(item)
        | Arrow::FixedSizeList(item, _) => DataType::Array {
            element: inner(item)?,
            contains_null: item.is_nullable() || !declared,
        },
        Arrow::Map(entries, _) => match entries.data_type() {
            Arrow::Struct(pair) if pair.len() == 2 => DataType::Map {
                key: inner(&pair[0])?,
                value: inner(&pair[1])?,
                contains_null: pair[1].is_nullable() || !declared,
            },
            _ => bail!(InvalidInput, "a map's entries must be key and value pairs"),
        },
        Arrow::Struct(fields) => DataType::Struct(fields_from_arrow(fields, declared, depth + 1)?),
        other => bail!(
            InvalidInput,
            "Delta has no type for {other}; cast it to a string or a number first"
        ),
    })
}
