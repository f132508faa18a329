//! Infers the schema and partitioning of a folder of Parquet files.

use std::sync::Arc;

use arrow::datatypes::Schema;
use futures::TryStreamExt;

use crate::error::{Context, Result, Warning, bail, warning};
use crate::ops::adopt::{FoundFile, check_folders, is_foreign_type, read_footers};
use crate::ops::ddl::columns::Columns;
use crate::ops::ddl::table_options::TableOptions;
use crate::ops::job::Job;
use crate::protocol::arrow_types::{ArrowSchemaOrigin, delta_fields};
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::hive::infer_partition_type;
use crate::protocol::properties;
use crate::protocol::schema::{self, ColumnMappingMode, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;

/// A table with the union of the files' columns, and then the partition columns. `files` must not
/// be empty.
pub async fn infer_config(
    job: &Job,
    files: &[FoundFile],
    partition_columns: Option<&Columns>,
    options: &TableOptions,
    warnings: &mut Vec<Warning>,
) -> Result<Arc<TableConfiguration>> {
    let partition_fields = match partition_columns {
        Some(columns) => columns.fields()?,
        None => infer_partition_fields(files),
    };
    check_folders(files, &partition_fields)?;

    let storage = job.storage();
    let mut edit =
        ConfigurationEdit::new_table(Vec::new(), storage.now(), storage.settings.time_zone);
    let mut footers = read_footers(job.storage(), files);
    let file_count = Some(files.len() as u64);
    let stage = job
        .progress
        .stage("reading schemas", Unit::Files, file_count);
    while let Some(parquet) = footers.try_next().await? {
        let fields = delta_fields(parquet.schema().fields(), ArrowSchemaOrigin::Data)
            .context(|| &parquet.object)?;
        edit.merge_schema(&fields);
        warn_of_foreign_types(parquet.schema(), warnings);
        stage.advance(1);
    }

    let partition_names = partition_fields.iter().map(|field| field.name.clone());
    let options = TableOptions {
        partition_by: Some(partition_names.collect()),
        ..options.with_defaults(&storage.settings)
    };
    edit.fields
        .retain(|field| schema::position(&partition_fields, &field.name).is_none());
    edit.fields.extend(partition_fields);
    let config = options.apply(edit)?.config;

    // The files have no physical column names, and their rows have not been checked.
    let has_constraints = config.properties().constraints().next().is_some();
    if config.mapping != ColumnMappingMode::None || has_constraints {
        bail!(
            InvalidInput,
            "convert the folder first, and then set {} or add constraints with alter",
            properties::COLUMN_MAPPING_MODE
        );
    }
    Ok(config)
}

/// The first file's folders give the names, and all files' values give the types.
fn infer_partition_fields(files: &[FoundFile]) -> Vec<Field> {
    let mut fields = Vec::new();
    for (depth, (name, _)) in files[0].folder_values.iter().enumerate() {
        let values = files.iter().map(move |file| {
            let (_, value) = file.folder_values.get(depth)?;
            value.as_deref()
        });
        fields.push(Field::new(name, infer_partition_type(values)));
    }
    fields
}

fn warn_of_foreign_types(file_schema: &Schema, warnings: &mut Vec<Warning>) {
    for field in file_schema.flattened_fields() {
        let stored_type = field.data_type();
        if !is_foreign_type(stored_type) {
            continue;
        }
        let warning = warning!(
            Compatibility,
            "`{}` is stored as {stored_type}, which Delta has no type for; \
             OPTIMIZE rewrites it in one that all engines read",
            field.name()
        );
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }
}
