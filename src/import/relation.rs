//! Files as the rows of a query, which need one schema in every batch.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StructArray};

use super::discover::discover_inputs;
use super::file_metadata::{carried_metadata_field, file_metadata_field};
use super::options::{ImportOptions, ReadPurpose};
use super::read::read_rows;
use super::source::Source;
use crate::batch::rows::batch_with_len;
use crate::batch::stream::Batches;
use crate::error::{Result, bail};
use crate::expr::conform::{CastMode, conform};
use crate::ops::job::Job;
use crate::protocol::arrow_types::{ArrowForm, ArrowSchemaOrigin, arrow_schema, delta_fields};
use crate::protocol::schema::{self, ColumnMappingMode, DataType, Field};

impl Source {
    /// Reads text as Spark does, and not as a load guesses.
    pub(crate) fn for_query(mut self) -> Self {
        self.options.purpose = ReadPurpose::Query;
        self.options.trim.get_or_insert(false);
        self
    }

    /// Ends the rows with the column `_metadata`, even if the files have one of that name.
    pub(crate) fn with_file_metadata(mut self) -> Self {
        self.options.adds_file_metadata = true;
        self
    }

    /// The rows, as Spark lays them out. With a schema, they have its columns and the folders'.
    pub(crate) async fn read_as_relation(self, job: &Job) -> Result<Batches> {
        let source = self.for_query();
        // A query has no place for warnings.
        let mut warnings = Vec::new();
        let options = &source.options;
        let inputs =
            discover_inputs(job.storage(), &source.locations, options, &mut warnings).await?;
        if let Some(input) = inputs.iter().find(|input| input.table().is_some()) {
            let name = &input.name;
            bail!(
                InvalidInput,
                "{name} is a Delta table; read it as delta.`{name}`"
            );
        }
        let folder_values = inputs.iter().flat_map(|input| &input.folder_values);
        let folder_names: Vec<_> = folder_values.map(|(name, _)| name.clone()).collect();
        let rows = read_rows(job, inputs, options, &[], &mut warnings).await?;

        let found = file_fields(&rows, options)?;
        let mut fields = options.declared_fields()?;
        let takes_all = fields.is_empty();
        for field in found {
            let is_wanted = takes_all || folder_names.contains(&field.name);
            if is_wanted && schema::position(&fields, &field.name).is_none() {
                fields.push(field);
            }
        }
        Ok(with_columns(rows, fields, options))
    }
}

/// The columns that the files and their folders give.
pub fn file_fields(rows: &Batches, options: &ImportOptions) -> Result<Vec<Field>> {
    let mut fields = delta_fields(rows.schema().fields(), ArrowSchemaOrigin::Data)?;
    if options.adds_file_metadata {
        fields.pop();
    }
    Ok(fields)
}

/// Gives every batch exactly these columns, and then any `_metadata`. Those that its file lacks
/// are NULL.
pub fn with_columns(rows: Batches, mut fields: Vec<Field>, options: &ImportOptions) -> Batches {
    for field in &mut fields {
        field.nullable = true;
    }
    let mut output_fields = fields.clone();
    if options.adds_file_metadata {
        fields.push(carried_metadata_field());
        output_fields.push(file_metadata_field());
    }
    let schema = arrow_schema(&output_fields, ArrowForm::Rows);
    let row_type = DataType::Struct(fields);
    rows.map_batches(schema.clone(), move |batch| {
        let len = batch.num_rows();
        let row: ArrayRef = Arc::new(StructArray::from(batch));
        let row = conform(&row, &row_type, CastMode::Stored(ColumnMappingMode::None))?;
        batch_with_len(&schema, row.as_struct().columns().to_vec(), len)
    })
}
