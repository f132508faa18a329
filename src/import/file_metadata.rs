//! The hidden column `_metadata`, which describes the file that a row is in.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::Schema;

use super::input::ImportInput;
use crate::batch::rows::{batch_with_len, repeat};
use crate::error::{Result, bail};
use crate::expr::conform::assemble_nested;
use crate::protocol::arrow_types::{ArrowForm, arrow_field};
use crate::protocol::datetime::MICROS_PER_MILLI;
use crate::protocol::paths::TableRoot;
use crate::protocol::schema::{DataType, Field};

pub const FILE_METADATA: &str = "_metadata";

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
pub fn describe_file(uri: &str, size: i64, modified_millis: i64) -> Result<ArrayRef> {
    let name = uri.rsplit('/').next().unwrap_or_default();
    let modified = modified_millis.saturating_mul(MICROS_PER_MILLI);
    let modified = TimestampMicrosecondArray::from(vec![modified]);
    let children: Vec<ArrayRef> = vec![
        Arc::new(StringArray::from(vec![uri])),
        Arc::new(StringArray::from(vec![name])),
        Arc::new(Int64Array::from(vec![size])),
        Arc::new(modified.with_data_type(DataType::Timestamp.to_arrow())),
    ];
    let data_type = file_metadata_field().data_type.to_arrow();
    assemble_nested(&data_type, 1, None, children, None)
}

/// The column while files are read. They may have a `_metadata` of their own, so its name differs.
pub fn carried_metadata_field() -> Field {
    Field::new("\0file metadata", file_metadata_field().data_type)
}

pub fn append_file_metadata(batch: RecordBatch, input: &ImportInput) -> Result<RecordBatch> {
    let Some(modified) = input.modified else {
        bail!(
            Unsupported,
            "{FILE_METADATA} is not supported for {}, which is not a file",
            input.name
        );
    };
    let uri = TableRoot::new("file", "", "").absolute_uri(&input.location);
    let value = describe_file(&uri, input.size as i64, modified)?;
    let field = arrow_field(&carried_metadata_field(), ArrowForm::Rows);
    let mut fields = batch.schema_ref().fields().to_vec();
    let mut columns = batch.columns().to_vec();
    fields.push(Arc::new(field));
    columns.push(repeat(&value, batch.num_rows())?);
    batch_with_len(&Arc::new(Schema::new(fields)), columns, batch.num_rows())
}
