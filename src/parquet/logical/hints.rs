//! The types that Arrow, Spark and pandas record in a footer, where Parquet has no annotation.

use arrow::datatypes::{
    DataType as ArrowType, Field as ArrowField, Fields, IntervalUnit, TimeUnit,
};
use arrow::ipc::root_as_message;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::file::metadata::ParquetMetaData;
use serde_json::Value;

use crate::protocol::extensions::{self, with_extension};
use crate::protocol::ipc_schema::{CONTINUATION, decode_schema};
use crate::protocol::pandas::{self, PANDAS_KEY};

const SPARK_SCHEMA_KEY: &str = "org.apache.spark.sql.parquet.row.metadata";
const GEOPARQUET_KEY: &str = "geo";
const LENGTH_BYTES: usize = 4;

pub fn footer_entry<'a>(footer: &'a ParquetMetaData, key: &str) -> Option<&'a str> {
    let entries = footer.file_metadata().key_value_metadata()?;
    let entry = entries.iter().find(|entry| entry.key == key)?;
    entry.value.as_deref()
}

/// The columns as the writer had them. They are only hints, as a later program may have changed
/// the columns and kept the metadata.
pub fn hinted_columns(footer: &ParquetMetaData) -> Fields {
    let entry = |key| footer_entry(footer, key);
    entry(ARROW_SCHEMA_META_KEY)
        .and_then(arrow_columns)
        .or_else(|| spark_columns(entry(SPARK_SCHEMA_KEY)?))
        .or_else(|| pandas::time_columns(entry(PANDAS_KEY)?))
        .unwrap_or_default()
}

/// The names of the columns that GeoParquet's metadata calls geometries.
pub fn geometry_columns(footer: &ParquetMetaData) -> Vec<String> {
    let metadata = footer_entry(footer, GEOPARQUET_KEY).unwrap_or_default();
    let metadata: Value = serde_json::from_str(metadata).unwrap_or_default();
    let columns = metadata["columns"].as_object().into_iter().flatten();
    columns.map(|(name, _)| name.clone()).collect()
}

fn arrow_columns(encoded: &str) -> Option<Fields> {
    let bytes = STANDARD.decode(encoded).ok()?;
    let framed = bytes.strip_prefix(CONTINUATION).unwrap_or(&bytes);
    let message = root_as_message(framed.get(LENGTH_BYTES..)?)
        .or_else(|_| root_as_message(&bytes))
        .ok()?;
    Some(decode_schema(message.header_as_schema()?).ok()?.fields)
}

fn spark_columns(schema: &str) -> Option<Fields> {
    Some(spark_fields(&serde_json::from_str(schema).ok()?))
}

fn spark_fields(parent: &Value) -> Fields {
    let fields = parent["fields"].as_array().into_iter().flatten();
    fields
        .map(|field| spark_field(field["name"].as_str().unwrap_or_default(), &field["type"]))
        .collect()
}

/// A type that Parquet's annotations describe well enough becomes `Null`, which hints nothing.
fn spark_field(name: &str, spark_type: &Value) -> ArrowField {
    let named = |data_type| ArrowField::new(name, data_type, true);
    let inner = |key: &str| spark_field(key, &spark_type[key]);
    let type_name = spark_type.as_str().or(spark_type["type"].as_str());
    let words: Vec<_> = type_name.unwrap_or_default().split(' ').collect();
    match words.as_slice() {
        ["struct"] => named(ArrowType::Struct(spark_fields(spark_type))),
        ["array"] => named(ArrowType::List(inner("elementType").into())),
        ["map"] => {
            let pair = vec![inner("keyType"), inner("valueType")];
            let entries = ArrowField::new_struct("entries", pair, false);
            named(ArrowType::Map(entries.into(), false))
        }
        ["udt"] => spark_field(name, &spark_type["sqlType"]),
        ["variant"] => with_extension(named(ArrowType::Null), extensions::VARIANT),
        ["interval", "year" | "month", ..] => named(ArrowType::Interval(IntervalUnit::YearMonth)),
        ["interval", _, ..] => named(ArrowType::Duration(TimeUnit::Microsecond)),
        _ => named(ArrowType::Null),
    }
}
