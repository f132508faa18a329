//! Which Parquet types a table can take in without a rewrite, so that every engine reads them.

use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, TimeUnit};

use crate::error::{Error, ErrorKind, Result, err};
use crate::expr::foreign::TargetColumns;
use crate::parquet::file::ParquetFile;
use crate::parquet::logical::LogicalFile;
use crate::protocol::arrow_types::check_distinct_names;
use crate::protocol::extensions::{self, inner_fields, nested_fields};
use crate::protocol::pandas::RangeIndex;
use crate::protocol::schema::{self, DataType, Field};
use crate::runtime::task;

/// The file's columns as a load would type them. Fails where only a load could keep them.
pub fn adoptable_fields(parquet: &ParquetFile) -> Result<Vec<Field>> {
    let file = LogicalFile::new(parquet)?;
    let columns = file.schema().fields();
    check_distinct_names(columns)?;
    if let Some(index) = RangeIndex::of(file.schema())
        && index.obstacle(columns, parquet.rows()).is_none()
    {
        return Err(needs_load(err!(
            InvalidInput,
            "the pandas index `{}` is only in the metadata, where a table does not look",
            index.name
        )));
    }
    for column in columns {
        if let Some(kind) = nested_fields(column).into_iter().find_map(unreadable_kind) {
            return Err(needs_load(err!(
                InvalidInput,
                "column `{}` has {kind}, which not every engine reads in a table",
                column.name()
            )));
        }
    }
    TargetColumns::default()
        .delta_fields(columns)
        .map_err(needs_load)
}

fn needs_load(error: Error) -> Error {
    if error.kind() != ErrorKind::InvalidInput {
        return error;
    }
    err!(
        InvalidInput,
        "{}; that takes a rewrite, so load the files into a new table instead",
        error.message()
    )
}

/// The name of a type that a load converts, and that some engine fails on or misreads as stored.
fn unreadable_kind(field: &ArrowField) -> Option<&'static str> {
    let is_typed_value = |part: &ArrowField| part.name() == "typed_value";
    let mut parts = inner_fields(field.data_type()).iter();
    Some(match (field.data_type(), field.extension_type_name()) {
        (_, Some(extensions::VARIANT)) if parts.any(|part| is_typed_value(part)) => {
            "a shredded variant"
        }
        (_, Some(extensions::INT128 | extensions::UINT128)) => "128-bit integers",
        (_, Some(extensions::BOOL8)) => "booleans stored as bytes",
        (_, Some(extensions::GEOMETRY)) => "geometries",
        (ArrowType::Decimal256(..), _) => "decimals wider than 38 digits",
        (ArrowType::Float16, _) => "half floats",
        (ArrowType::Timestamp(TimeUnit::Nanosecond, _), _) => "nanosecond timestamps",
        (ArrowType::Timestamp(TimeUnit::Second, _), _) => "timestamps stored as plain numbers",
        (ArrowType::Date64, _) => "dates stored as plain numbers",
        _ => return None,
    })
}

/// Reads the timestamps that may have nanoseconds or a calendar that we cannot translate, and fails
/// as a load would.
pub async fn check_timestamps(parquet: &ParquetFile) -> Result<()> {
    let file = LogicalFile::new(parquet)?;
    if !file.has_doubtful_timestamps() {
        return Ok(());
    }
    let file = file.project(|column| {
        let mut fields = nested_fields(column).into_iter();
        fields.any(|field| matches!(field.data_type(), ArrowType::Timestamp(..)))
    });
    if file.schema().fields().is_empty() {
        return Ok(());
    }
    for row_group in 0..parquet.footer().num_row_groups() {
        let file = file.clone();
        let part = file.part(row_group);
        let fetched = file.raw.fetch(&part).await?;
        task::compute(move || {
            for batch in file.decode(fetched, &part)? {
                TargetColumns::default()
                    .translate(&batch?)
                    .map_err(needs_load)?;
            }
            Ok(())
        })
        .await?;
    }
    Ok(())
}

pub struct TypeMismatch<'a> {
    pub in_file: &'a Field,
    pub in_table: &'a Field,
}

/// A file's columns must have exactly the table's types: other engines widen only with the feature
/// for it.
pub fn first_mismatch<'a>(file: &'a [Field], table: &'a [Field]) -> Option<TypeMismatch<'a>> {
    for in_file in file {
        if let Some(index) = schema::position(table, &in_file.name)
            && !is_same_type(&in_file.data_type, &table[index].data_type)
        {
            let in_table = &table[index];
            return Some(TypeMismatch { in_file, in_table });
        }
    }
    None
}

fn is_same_type(in_file: &DataType, in_table: &DataType) -> bool {
    match (in_file, in_table) {
        (DataType::Struct(file), DataType::Struct(table)) => first_mismatch(file, table).is_none(),
        (DataType::Array { element: file, .. }, DataType::Array { element: table, .. }) => {
            is_same_type(file, table)
        }
        (
            DataType::Map {
                key: file_key,
                value: file_value,
                ..
            },
            DataType::Map { key, value, .. },
        ) => is_same_type(file_key, key) && is_same_type(file_value, value),
        // Untyped NULLs are stored as INT32, which Spark refuses to read as a string or the like.
        (DataType::Void, _) => matches!(in_table, DataType::Integer | DataType::Long),
        _ => in_file == in_table,
    }
}
