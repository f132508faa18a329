//! Encodes one top-level column of a row group, apart from any file, so that columns can be encoded
//! in parallel.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{Field, Schema};
use bytes::Bytes;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::Type as PhysicalType;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::properties::WriterProperties;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::types::{SchemaDescriptor, Type};

use super::fast;
use crate::error::{OrInvalid, Result};
use crate::expr::compare::is_nan;
use crate::storage::settings::PageCodec;

/// One leaf column of a row group, ready to go into a file.
pub enum EncodedChunk {
    /// From the `parquet` crate's writer.
    Crate(ArrowColumnChunk),
    /// From our own encoder.
    Fast {
        bytes: Bytes,
        summary: ColumnCloseResult,
    },
}

impl EncodedChunk {
    pub fn compressed_bytes(&self) -> u64 {
        let summary = match self {
            Self::Crate(chunk) => chunk.close(),
            Self::Fast { summary, .. } => summary,
        };
        summary.metadata.compressed_size().unsigned_abs()
    }

    pub fn append_to(self, row_group: &mut SerializedRowGroupWriter<'_, Vec<u8>>) -> Result<()> {
        match self {
            Self::Crate(chunk) => chunk.append_to_row_group(row_group).or_invalid(),
            Self::Fast { bytes, summary } => row_group.append_column(&bytes, summary).or_invalid(),
        }
    }

    /// Parquet's bounds pass over NaN, so Spark and DuckDB would skip a NaN row for `x > max`.
    fn drop_float_bounds(&mut self) -> Result<()> {
        let summary = match self {
            Self::Crate(chunk) => chunk.close_mut(),
            Self::Fast { summary, .. } => summary,
        };
        let statistics = summary.metadata.statistics();
        let null_count = statistics.and_then(Statistics::null_count_opt);
        let is_deprecated = false;
        let unbounded = match summary.metadata.column_type() {
            PhysicalType::FLOAT => Statistics::float(None, None, None, null_count, is_deprecated),
            PhysicalType::DOUBLE => Statistics::double(None, None, None, null_count, is_deprecated),
            _ => return Ok(()),
        };
        let metadata = summary.metadata.clone().into_builder();
        summary.metadata = metadata.set_statistics(unbounded).build().or_invalid()?;
        summary.column_index = None;
        Ok(())
    }
}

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
        vec![EncodedChunk::Fast {
            bytes: chunk.bytes,
            summary: chunk.summary,
        }]
    } else {
        encode_with_crate(field, schema, properties, arrays).or_invalid()?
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
) -> parquet::errors::Result<Vec<EncodedChunk>> {
    // The crate makes column writers only for a file writer, though they write nothing to it.
    let unused_file = SerializedFileWriter::new(
        std::io::sink(),
        schema.root_schema_ptr(),
        Arc::new(properties),
    )?;
    let arrow_schema = Arc::new(Schema::new(vec![field.clone()]));
    let factory = ArrowRowGroupWriterFactory::new(&unused_file, arrow_schema);
    let mut writers = factory.create_column_writers(0)?;
    for array in arrays {
        for (writer, leaf) in writers.iter_mut().zip(&compute_leaves(field, array)?) {
            writer.write(leaf)?;
        }
    }
    writers
        .into_iter()
        .map(|writer| writer.close().map(EncodedChunk::Crate))
        .collect()
}

/// Lists and maps are left out, as no reader prunes by their bounds.
fn holds_nan(array: &ArrayRef) -> bool {
    match array.as_struct_opt() {
        Some(parent) => parent.columns().iter().any(holds_nan),
        None => array.data_type().is_floating() && is_nan(array).count_set_bits() > 0,
    }
}
