//! Infers the schema and partitioning of a folder of Parquet files.

use std::sync::Arc;

use futures::TryStreamExt;

use crate::error::{Context, Result, Warning, bail, warning};
use crate::ops::adopt::{
    FoundFile, adoptable_fields, check_folders, first_mismatch, is_foreign_type, read_footers,
};
use crate::ops::ddl::columns::Columns;
use crate::ops::ddl::table_options::TableOptions;
use crate::ops::folder_conflicts::{FolderCheck, TakenValue, conflict_warnings};
use crate::ops::job::Job;
use crate::parquet::file::ParquetFile;
use crate::parquet::logical::LogicalFile;
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::extensions::extension_warnings;
use crate::protocol::hive::infer_partition_type;
use crate::protocol::pandas::unnamed_index_warning;
use crate::protocol::properties;
use crate::protocol::schema::{self, ColumnMappingMode, DataType, Field};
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
    // Each differing schema, with the first file that has it.
    let mut schemas: Vec<(String, Vec<Field>)> = Vec::new();
    let mut conflicts = Vec::new();
    let mut unnamed_index = None;
    for file in files {
        let Some(parquet) = footers.try_next().await? else {
            break;
        };
        let name = parquet.object.to_string();
        let mut fields = adoptable_fields(&parquet).context(|| &name)?;
        fields.retain(|field| schema::position(&partition_fields, &field.name).is_none());
        let logical = LogicalFile::new(&parquet)?;
        if unnamed_index.is_none() {
            unnamed_index = unnamed_index_warning(logical.schema(), parquet.rows(), &name);
        }
        let check = FolderCheck::new(&name, &file.folder_values, storage.settings.time_zone);
        conflicts.extend(check.read_parquet(logical).await?);
        if schemas.iter().all(|(_, known)| *known != fields) {
            edit.merge_schema(&fields);
            warn_of_foreign_types(&parquet, warnings)?;
            schemas.push((name, fields));
        }
        stage.advance(1);
    }
    check_agreement(&schemas, &edit.fields)?;
    warnings.extend(unnamed_index);
    warnings.extend(conflict_warnings(&conflicts, TakenValue::Folder));

    let partition_names = partition_fields.iter().map(|field| field.name.clone());
    let options = TableOptions {
        partition_by: Some(partition_names.collect()),
        ..options.with_defaults(&storage.settings)
    };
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

/// Fails unless every file has its columns in the types of `merged`.
fn check_agreement(schemas: &[(String, Vec<Field>)], merged: &[Field]) -> Result<()> {
    let is_void = |data_type: &DataType| *data_type == DataType::Void;
    for (name, fields) in schemas {
        let Some(mismatch) = first_mismatch(fields, merged) else {
            continue;
        };
        let column = &mismatch.in_file.name;
        if mismatch.in_file.data_type.any(&is_void) {
            bail!(
                InvalidInput,
                "{name}: column `{column}` has NULLs of no type, which Spark cannot read in a table; \
                 load the files into a new table instead"
            );
        }
        for (other_name, other_fields) in schemas {
            if let Some(found) =
                first_mismatch(std::slice::from_ref(mismatch.in_file), other_fields)
                && !found.in_table.data_type.any(&is_void)
            {
                bail!(
                    InvalidInput,
                    "column `{column}` has the type {} in {name}, but {} in {other_name}; \
                     load the files into a new table instead",
                    found.in_file.data_type,
                    found.in_table.data_type
                );
            }
        }
    }
    Ok(())
}

fn warn_of_foreign_types(parquet: &ParquetFile, warnings: &mut Vec<Warning>) -> Result<()> {
    let mut found = extension_warnings(LogicalFile::new(parquet)?.schema().fields());
    for field in parquet.schema().flattened_fields() {
        let stored_type = field.data_type();
        if is_foreign_type(stored_type) {
            found.push(warning!(
                Compatibility,
                "`{}` is stored as {stored_type}, which Delta has no type for; \
                 OPTIMIZE rewrites it in one that all engines read",
                field.name()
            ));
        }
    }
    for warning in found {
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }
    Ok(())
}
