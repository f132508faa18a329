//! Encodes one top-level column of a row group, apart from any file, so that columns can be encoded
//! in parallel.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{Field, Schema};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::{SchemaDescriptor, Type};

pub use super::chunk::EncodedChunk;
use super::column_writers::ColumnWriters;
use super::fast;
use crate::error::{OrInvalid, Result};
use crate::expr::compare::is_nan;
use crate::storage::settings::PageCodec;

/// The schema of a file that has only the top-level column at `position`. A column's chunks are the
/// same in any file.
pub fn single_column_schema(
    schema: &SchemaDescriptor,
    position: usize,
) -> Result<SchemaDescriptor> {
    let root = schema.root_schema();
    let column = root.get_fields()[position].clone();
    let root = Type::group_type_builder(root.name()).with_fields(vec![column]);
    Ok(SchemaDescriptor::new(Arc::new(root.build().or_invalid()?)))
}

/// Blocks. One chunk for each leaf of `field`, whose values are `arrays` and whose
/// [`single_column_schema`] is `schema`.
pub fn encode_column(
    field: &Field,
    schema: &SchemaDescriptor,
    properties: WriterProperties,
    codec: PageCodec,
    arrays: &[&ArrayRef],
) -> Result<Vec<EncodedChunk>> {
    let mut chunks = if codec == PageCodec::Auto
        && let Some(leaf) = schema.columns().first()
        && let Some(chunk) = fast::encode::encode(leaf, &properties, arrays)?
    {
        vec![EncodedChunk::new(vec![chunk.bytes], chunk.summary)?]
    } else {
        encode_with_crate(field, schema, properties, arrays)?
    };
    if arrays.iter().any(|array| holds_nan(array)) {
        for chunk in &mut chunks {
            chunk.drop_float_bounds()?;
        }
    }
    Ok(chunks)
}

fn encode_with_crate(
    field: &Field,
    schema: &SchemaDescriptor,
    properties: WriterProperties,
    arrays: &[&ArrayRef],
) -> Result<Vec<EncodedChunk>> {
    // The crate makes column writers only for a file writer.
    let root = schema.root_schema_ptr();
    let unused_file =
        SerializedFileWriter::new(std::io::sink(), root, Arc::new(properties)).or_invalid()?;
    let arrow_schema = Arc::new(Schema::new(vec![field.clone()]));
    let mut writers = ColumnWriters::new(&unused_file, arrow_schema)?;
    for &array in arrays {
        writers.write(std::slice::from_ref(array))?;
    }
    writers.finish()
}

/// Lists and maps are left out, as no reader prunes by their bounds.
fn holds_nan(array: &ArrayRef) -> bool {
    match array.as_struct_opt() {
        Some(parent) => parent.columns().iter().any(holds_nan),
        None => array.data_type().is_floating() && is_nan(array).count_set_bits() > 0,
    }
}
