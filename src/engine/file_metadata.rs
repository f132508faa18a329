//! The hidden column `_metadata`, which describes the data file that a row is in.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringArray, TimestampMicrosecondArray};

use super::statement::FILE_METADATA;
use crate::error::Result;
use crate::expr::conform::assemble_nested;
use crate::protocol::actions::Add;
use crate::protocol::datetime::MICROS_PER_MILLI;
use crate::protocol::paths::TableRoot;
use crate::protocol::schema::{DataType, Field};

pub fn file_metadata_field() -> Field {
    let fields = vec![
        Field::new("file_path", DataType::String),
        Field::new("file_name", DataType::String),
        Field::new("file_size", DataType::Long),
        Field::new("file_modification_time", DataType::Timestamp),
    ];
    Field::new(FILE_METADATA, DataType::Struct(fields))
}

/// The column's value for one file, as an array of one row.
pub fn file_metadata(add: &Add, root: &TableRoot) -> Result<ArrayRef> {
    let uri = root.absolute_uri(&add.path);
    let name = uri.rsplit('/').next().unwrap_or_default();
    let modified = add.modification_time.saturating_mul(MICROS_PER_MILLI);
    let modified = TimestampMicrosecondArray::from(vec![modified]);
    let children: Vec<ArrayRef> = vec![
        Arc::new(StringArray::from(vec![uri.as_str()])),
        Arc::new(StringArray::from(vec![name])),
        Arc::new(Int64Array::from(vec![add.size])),
        Arc::new(modified.with_data_type(DataType::Timestamp.to_arrow())),
    ];
    let data_type = file_metadata_field().data_type.to_arrow();
    assemble_nested(&data_type, 1, None, children, None)
}
