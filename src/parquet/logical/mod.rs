//! Another program's Parquet file, with the types that its writer meant.
//!
//! A table's files are read by the table's schema. A file on its own has only its annotations and
//! its writer's metadata, and the `parquet` crate drops some of both: a variant's annotation, an
//! INTERVAL's months, an INT96's nanoseconds. `schema` works out the types, with what `hints`
//! finds in the metadata, and `values` gives them to the decoded arrays.

mod hints;
mod schema;
mod values;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field as ArrowField, Schema, SchemaRef};
use parquet::basic::Type as PhysicalType;

use self::schema::{logical_schema, with_raw_leaves};
use self::values::restore_batch;
use super::calendar::LegacyCalendar;
use super::file::ParquetFile;
use super::part::{FetchedBytes, RowGroupPart};
use crate::error::Result;
use crate::runtime::prefetch::Producer;

/// Cheap to clone.
#[derive(Clone)]
pub struct LogicalFile {
    /// The file, with its INT96 and INTERVAL leaves as plain bytes.
    pub raw: ParquetFile,
    schema: SchemaRef,
    leaves: Arc<[usize]>,
    has_int96: bool,
}

impl LogicalFile {
    pub fn new(file: &ParquetFile) -> Result<Self> {
        let raw = match with_raw_leaves(file.footer())? {
            Some(footer) => file.clone().with_footer(footer)?,
            None => file.clone(),
        };
        let leaves = file.footer().file_metadata().schema_descr().columns();
        Ok(Self {
            schema: Arc::new(logical_schema(file.footer(), raw.schema().fields())),
            leaves: (0..leaves.len()).collect(),
            has_int96: leaves
                .iter()
                .any(|leaf| leaf.physical_type() == PhysicalType::INT96),
            raw,
        })
    }

    /// A batch may differ from it in one way: INT96 values that need nanoseconds have them.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Whether only its values can show if Delta holds this file's timestamps.
    pub fn has_doubtful_timestamps(&self) -> bool {
        self.has_int96 || LegacyCalendar::of(self.raw.footer()).is_some()
    }

    /// The same file with only the columns that pass `keep`.
    pub fn project(self, keep: impl Fn(&ArrowField) -> bool) -> Self {
        let mut fields = self.schema.fields().to_vec();
        fields.retain(|field| keep(field));
        let is_kept = |path: &[String]| fields.iter().any(|field| *field.name() == path[0]);
        Self {
            leaves: self.raw.leaves_where(is_kept).into(),
            schema: Arc::new(Schema::new(fields)),
            ..self
        }
    }

    /// All rows of a row group, for [`ParquetFile::fetch`] and then [`Self::decode`].
    pub fn part(&self, row_group: usize) -> RowGroupPart {
        RowGroupPart {
            row_group,
            leaves: self.leaves.to_vec(),
            rows: None,
        }
    }

    /// A blocking decoder of a part.
    pub fn decode(
        &self,
        fetched: FetchedBytes,
        part: &RowGroupPart,
    ) -> Result<Producer<RecordBatch>> {
        let batches = self.raw.decode(fetched, part)?;
        let schema = self.schema.clone();
        let calendar = LegacyCalendar::of(self.raw.footer());
        Ok(Box::new(batches.map(move |batch| {
            restore_batch(&batch?, schema.fields(), calendar.as_ref())
        })))
    }
}
