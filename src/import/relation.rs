//! Files as the rows of a query, which need one schema in every batch.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StructArray};

use super::discover::discover_inputs;
use super::options::ReadPurpose;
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
    /// The rows, as Spark lays them out. With a schema, they have its columns and the folders'.
    pub(crate) async fn read_as_relation(mut self, job: &Job) -> Result<Batches> {
        self.options.purpose = ReadPurpose::Query;
        // A query has no place for warnings.
        let mut warnings = Vec::new();
        let options = &self.options;
        let inputs =
            discover_inputs(job.storage(), &self.locations, options, &mut warnings).await?;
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

        let found = fields_of(&rows)?;
        let mut fields = options.declared_fields()?;
        let takes_all = fields.is_empty();
        for field in found {
            let is_wanted = takes_all || folder_names.contains(&field.name);
            if is_wanted && schema::position(&fields, &field.name).is_none() {
                fields.push(field);
            }
        }
        Ok(with_columns(rows, fields))
    }
}

pub fn fields_of(rows: &Batches) -> Result<Vec<Field>> {
    delta_fields(rows.schema().fields(), ArrowSchemaOrigin::Data)
}

/// Gives every batch exactly these columns. Those that its file lacks are NULL.
pub fn with_columns(rows: Batches, mut fields: Vec<Field>) -> Batches {
    for field in &mut fields {
        field.nullable = true;
    }
    let schema = arrow_schema(&fields, ArrowForm::Rows);
    let row_type = DataType::Struct(fields);
    rows.map_batches(schema.clone(), move |batch| {
        let len = batch.num_rows();
        let row: ArrayRef = Arc::new(StructArray::from(batch));
        let row = conform(&row, &row_type, CastMode::Stored(ColumnMappingMode::None))?;
        batch_with_len(&schema, row.as_struct().columns().to_vec(), len)
    })
}
