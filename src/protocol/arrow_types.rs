//! Delta types as Arrow types, and back.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::{
    DataType as Arrow, Field as ArrowField, FieldRef, Fields, Schema, SchemaRef, TimeUnit,
};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use serde_json::Value;

use super::extensions::{self, nested_fields};
use super::schema::{self, ColumnMappingMode, DataType, Field};
use crate::error::{Context, Result, bail};

/// The digits of `u64::MAX`.
const UINT64_DIGITS: u8 = 20;

/// Which Arrow rendering of a Delta type is wanted.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ArrowForm {
    /// Rows in memory. Every field is nullable, because other writers do not always honour NOT
    /// NULL.
    Rows,
    /// The schema as declared, with nullability and column metadata.
    Declared,
    /// Data files: physical names and field ids, and no void fields in structs.
    Stored(ColumnMappingMode),
}

/// Where an Arrow schema comes from, which decides how much of it a table takes over.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ArrowSchemaOrigin {
    /// The user declared it for a table: nullability and column metadata carry over.
    Declared,
    /// It came with some rows. Its nullability and metadata describe only those, and are dropped.
    Data,
}

impl DataType {
    /// The type of this column in memory: see [`ArrowForm::Rows`].
    pub fn to_arrow(&self) -> Arrow {
        arrow_type(self, ArrowForm::Rows)
    }
}

/// The fields of the struct that holds an unshredded variant.
pub fn variant_fields() -> Fields {
    vec![
        ArrowField::new("metadata", Arrow::Binary, false),
        ArrowField::new("value", Arrow::Binary, false),
    ]
    .into()
}

fn arrow_type(data_type: &DataType, form: ArrowForm) -> Arrow {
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
        // Spark stores `value` first.
        DataType::Variant if matches!(form, ArrowForm::Stored(_)) => {
            Arrow::Struct(variant_fields().iter().rev().cloned().collect())
        }
        DataType::Variant => Arrow::Struct(variant_fields()),
        DataType::Array {
            element,
            contains_null,
        } => {
            let element = Field {
                nullable: *contains_null,
                ..Field::new("element", (**element).clone())
            };
            Arrow::List(Arc::new(arrow_field(&element, form)))
        }
        DataType::Map {
            key,
            value,
            contains_null,
        } => {
            let key = Field::new("key", (**key).clone());
            let value = Field {
                nullable: *contains_null,
                ..Field::new("value", (**value).clone())
            };
            let entry = vec![
                arrow_field(&key, form).with_nullable(false),
                arrow_field(&value, form),
            ];
            let entries = ArrowField::new_struct("key_value", entry, false);
            let keys_sorted = false;
            Arrow::Map(Arc::new(entries), keys_sorted)
        }
        DataType::Struct(fields) => Arrow::Struct(
            fields
                .iter()
                .filter(|field| {
                    field.data_type != DataType::Void || !matches!(form, ArrowForm::Stored(_))
                })
                .map(|field| arrow_field(field, form))
                .collect(),
        ),
    }
}

pub fn arrow_field(field: &Field, form: ArrowForm) -> ArrowField {
    let mut metadata = HashMap::new();
    let mut name = field.name.as_str();
    let mut data_type = arrow_type(&field.data_type, form);
    match form {
        ArrowForm::Rows | ArrowForm::Stored(ColumnMappingMode::None) => {}
        ArrowForm::Declared => {
            for (key, value) in &field.metadata {
                let text = match value {
                    Value::String(text) => text.clone(),
                    other => other.to_string(),
                };
                metadata.insert(key.clone(), text);
            }
        }
        ArrowForm::Stored(mapping) => {
            name = field.physical_name(mapping);
            if let Some(id) = field.metadata_i64(schema::COLUMN_ID) {
                metadata.insert(PARQUET_FIELD_ID_META_KEY.into(), id.to_string());
            }
            if field.max_nested_id().is_some() {
                data_type = with_nested_ids(&data_type, field, "");
            }
        }
    }
    if field.data_type == DataType::Variant && !matches!(form, ArrowForm::Stored(_)) {
        metadata.insert(extensions::NAME_KEY.into(), extensions::VARIANT.into());
    }
    let nullable = field.nullable || form != ArrowForm::Declared;
    ArrowField::new(name, data_type, nullable).with_metadata(metadata)
}

/// `arrow`, which `steps` lead to in `owner`, with the ids of its elements, keys and values.
fn with_nested_ids(arrow: &Arrow, owner: &Field, steps: &str) -> Arrow {
    let with_id = |child: &FieldRef| {
        let steps = format!("{steps}.{}", child.name());
        let data_type = with_nested_ids(child.data_type(), owner, &steps);
        let mut child = ArrowField::clone(child).with_data_type(data_type);
        if let Some(id) = owner.nested_id(&steps) {
            let metadata = child.metadata_mut();
            metadata.insert(PARQUET_FIELD_ID_META_KEY.to_owned(), id.to_string());
        }
        Arc::new(child)
    };
    match arrow {
        Arrow::List(element) => Arrow::List(with_id(element)),
        Arrow::Map(entries, keys_sorted) => {
            let Arrow::Struct(pair) = entries.data_type() else {
                return arrow.clone();
            };
            let pair = Arrow::Struct(pair.iter().map(with_id).collect());
            let entries = ArrowField::clone(entries).with_data_type(pair);
            Arrow::Map(Arc::new(entries), *keys_sorted)
        }
        other => other.clone(),
    }
}

pub fn arrow_schema<'a>(fields: impl IntoIterator<Item = &'a Field>, form: ArrowForm) -> SchemaRef {
    let fields: Fields = fields
        .into_iter()
        .map(|field| arrow_field(field, form))
        .collect();
    Arc::new(Schema::new(fields))
}

/// The Delta fields that hold these Arrow fields without loss.
pub fn delta_fields(fields: &Fields, origin: ArrowSchemaOrigin) -> Result<Vec<Field>> {
    fields_from_arrow(fields, origin, 0)
}

/// Refuses two columns of one name, or two such fields in a struct: matching by name would lose one.
pub fn check_distinct_names(columns: &Fields) -> Result<()> {
    check_distinct_siblings(columns, "column")?;
    for column in columns {
        for field in nested_fields(column) {
            if let Arrow::Struct(fields) = field.data_type()
                && field.extension_type_name() != Some(extensions::VARIANT)
            {
                check_distinct_siblings(fields, "field")
                    .context(|| format!("column `{}`", column.name()))?;
            }
        }
    }
    Ok(())
}

fn check_distinct_siblings(siblings: &Fields, noun: &str) -> Result<()> {
    let mut seen = HashSet::new();
    for name in siblings.iter().map(|field| field.name()) {
        if seen.insert(name.to_lowercase()) {
            continue;
        }
        if name.is_empty() {
            bail!(
                InvalidInput,
                "several {noun}s have no name; name them in the program that wrote them"
            );
        }
        bail!(
            InvalidInput,
            "the {noun} name `{name}` is used twice (names ignore case); rename one"
        );
    }
    Ok(())
}

fn fields_from_arrow(
    fields: &Fields,
    origin: ArrowSchemaOrigin,
    depth: usize,
) -> Result<Vec<Field>> {
    fields
        .iter()
        .map(|field| field_from_arrow(field, origin, depth))
        .collect()
}

fn field_from_arrow(arrow: &ArrowField, origin: ArrowSchemaOrigin, depth: usize) -> Result<Field> {
    let data_type =
        type_of_field(arrow, origin, depth).context(|| format!("column `{}`", arrow.name()))?;
    let mut field = Field::new(arrow.name(), data_type);
    if origin == ArrowSchemaOrigin::Declared {
        field.nullable = arrow.is_nullable();
        // Arrow's metadata is a hash map; sorting makes the schema string repeatable.
        let mut entries: Vec<_> = arrow
            .metadata()
            .iter()
            .filter(|(key, _)| is_portable(key))
            .collect();
        entries.sort();
        for (key, text) in entries {
            field
                .metadata
                .insert(key.clone(), metadata_value(key, text));
        }
    }
    Ok(field)
}

/// Keys that describe one file or one table's history do not carry over to a new table.
fn is_portable(key: &str) -> bool {
    let local = [
        "ARROW:",
        "PARQUET:",
        "delta.columnMapping.",
        schema::PARQUET_NESTED_IDS,
        schema::COLLATIONS,
        schema::TYPE_CHANGES,
        schema::IDENTITY_HIGH_WATER_MARK,
    ];
    !local.iter().any(|prefix| key.starts_with(prefix))
}

/// Arrow's metadata is all text, but an identity column's settings must be JSON numbers and
/// booleans.
fn metadata_value(key: &str, text: &str) -> Value {
    if key.starts_with("delta.identity.")
        && let Ok(typed) = serde_json::from_str(text)
    {
        return typed;
    }
    text.into()
}

fn type_of_field(field: &ArrowField, origin: ArrowSchemaOrigin, depth: usize) -> Result<DataType> {
    match field.extension_type_name() {
        Some(extensions::VARIANT) => Ok(DataType::Variant),
        _ => type_from_arrow(field.data_type(), origin, depth),
    }
}

/// The Delta type that holds an Arrow type without loss.
pub fn delta_type(arrow: &Arrow) -> Result<DataType> {
    type_from_arrow(arrow, ArrowSchemaOrigin::Data, 0)
}

fn type_from_arrow(arrow: &Arrow, origin: ArrowSchemaOrigin, depth: usize) -> Result<DataType> {
    // Only guards the stack: dictionaries add levels here, and `schema::validate` applies the real
    // limit.
    if depth > 2 * schema::MAX_NESTING {
        bail!(
            InvalidInput,
            "types may nest at most {} deep",
            schema::MAX_NESTING
        );
    }
    let inner = |field: &ArrowField| type_of_field(field, origin, depth + 1).map(Box::new);
    let may_be_null = |field: &ArrowField| field.is_nullable() || origin == ArrowSchemaOrigin::Data;
    Ok(match arrow {
        Arrow::Null => DataType::Void,
        Arrow::Boolean => DataType::Boolean,
        Arrow::Int8 => DataType::Byte,
        Arrow::Int16 | Arrow::UInt8 => DataType::Short,
        Arrow::Int32 | Arrow::UInt16 => DataType::Integer,
        Arrow::Int64 | Arrow::UInt32 => DataType::Long,
        Arrow::UInt64 => DataType::Decimal(UINT64_DIGITS, 0),
        Arrow::Float16 | Arrow::Float32 => DataType::Float,
        Arrow::Float64 => DataType::Double,
        Arrow::Decimal32(precision, scale)
        | Arrow::Decimal64(precision, scale)
        | Arrow::Decimal128(precision, scale)
        | Arrow::Decimal256(precision, scale) => decimal_from_arrow(*precision, *scale)?,
        Arrow::Utf8 | Arrow::LargeUtf8 | Arrow::Utf8View => DataType::String,
        Arrow::Binary | Arrow::LargeBinary | Arrow::BinaryView | Arrow::FixedSizeBinary(_) => {
            DataType::Binary
        }
        Arrow::Date32 | Arrow::Date64 => DataType::Date,
        Arrow::Timestamp(_, Some(_)) => DataType::Timestamp,
        Arrow::Timestamp(_, None) => DataType::TimestampNtz,
        Arrow::Dictionary(_, values) => type_from_arrow(values, origin, depth + 1)?,
        Arrow::RunEndEncoded(_, values) => *inner(values)?,
        Arrow::List(item)
        | Arrow::LargeList(item)
        | Arrow::ListView(item)
        | Arrow::LargeListView(item)
        | Arrow::FixedSizeList(item, _) => DataType::Array {
            element: inner(item)?,
            contains_null: may_be_null(item),
        },
        Arrow::Map(entries, _) => match entries.data_type() {
            Arrow::Struct(pair) if pair.len() == 2 => DataType::Map {
                key: inner(&pair[0])?,
                value: inner(&pair[1])?,
                contains_null: may_be_null(&pair[1]),
            },
            _ => bail!(InvalidInput, "a map's entries must be key and value pairs"),
        },
        Arrow::Struct(fields) => DataType::Struct(fields_from_arrow(fields, origin, depth + 1)?),
        other => bail!(
            InvalidInput,
            "Delta has no type for {other}; cast it to a string or a number first"
        ),
    })
}

/// Delta's scale is neither negative nor above the precision, so the zeros that such a scale
/// implies become digits.
fn decimal_from_arrow(precision: u8, scale: i8) -> Result<DataType> {
    let implied_zeros = u64::from(scale.min(0).unsigned_abs());
    let scale = u64::from(scale.max(0).unsigned_abs());
    let precision = (u64::from(precision) + implied_zeros).max(scale);
    DataType::decimal(precision.min(schema::MAX_DECIMAL_PRECISION), scale)
}
