//! Stages Parquet files that a program has put into a table's folder by its own means.
//!
//! It reads each file whole: its footer for types and statistics, and its rows for the table's
//! constraints. A file that other engines could misread is refused. It writes nothing and commits
//! nothing.

use std::sync::Arc;

use arrow::datatypes::DataType as ArrowType;
use futures::TryStreamExt;

use super::file_history::check_new_to_table;
use super::staged::{FileWriter, StagedFiles, check_data_path};
use super::write_files::check_identity_columns;
use crate::batch::rows::Rows;
use crate::error::{Context, Result, bail, err};
use crate::expr::conform::{CastMode, conform};
use crate::ops::adopt::{FileDescriber, FoundFile, check_folders, is_foreign_type, read_footers};
use crate::ops::job::Job;
use crate::parquet::file::ParquetFile;
use crate::protocol::actions::Add;
use crate::protocol::arrow_types::ArrowSchemaOrigin;
use crate::protocol::arrow_types::delta_fields;
use crate::protocol::hive::{check_folder_values_exact, folder_values};
use crate::protocol::schema::{self, ColumnMappingMode, DataType, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::read::{DataFileReader, FileRead};
use crate::storage::Storage;
use crate::write::rules::RowRules;

/// What a checked chunk weighs in the read-ahead budget. Nothing of it is kept, so this only bounds
/// those in flight.
const CHUNK_WEIGHT_BYTES: usize = 1 << 16;

/// Describes a program's own Parquet files for a later commit. See
/// [`Table::stage_files`](crate::Table::stage_files).
#[must_use = "an operation does nothing until it is awaited"]
pub struct StageFiles {
    job: Job,
    paths: Vec<String>,
}

operation!(StageFiles => StagedFiles);

impl StageFiles {
    pub(crate) fn new(job: Job, paths: Vec<String>) -> Self {
        Self { job, paths }
    }

    async fn run(self) -> Result<StagedFiles> {
        let storage = self.job.storage();
        let snapshot = self.job.writable_snapshot().await?;
        let config = snapshot.config();
        check_takes_plain_files(config)?;
        let files = find_files(storage, &self.paths).await?;
        let partition_fields: Vec<Field> = config
            .partition_columns
            .iter()
            .map(|&column| config.fields[column].clone())
            .collect();
        check_folders(&files, &partition_fields)?;
        for file in &files {
            let path = &file.entry.path;
            check_folder_values_exact(path, &partition_fields).context(|| path)?;
        }
        let oldest = files
            .iter()
            .map(|file| file.entry.modified)
            .min()
            .unwrap_or_else(|| storage.now());
        check_new_to_table(&self.job, &snapshot, &self.paths, oldest).await?;

        let rules = RowRules::for_existing_table(config)?;
        let describer = FileDescriber::new(storage, config, &snapshot.clustering())?;
        let stage =
            self.job
                .progress
                .stage("checking files", Unit::Files, Some(files.len() as u64));
        let mut footers = read_footers(storage, &files);
        let mut adds = Vec::with_capacity(files.len());
        for file in files {
            let Some(parquet) = footers.try_next().await? else {
                break;
            };
            let path = file.entry.path.clone();
            check_columns(&parquet, &rules).context(|| &path)?;
            let add = describer.describe(file, parquet).await?;
            check_rows(storage, &rules, &add).await.context(|| &path)?;
            adds.push(add);
            stage.advance(1);
        }
        storage.sync_files(&self.paths).await?;
        Ok(StagedFiles::new(
            &snapshot,
            oldest,
            FileWriter::Caller,
            adds,
        ))
    }
}

fn check_takes_plain_files(config: &TableConfiguration) -> Result<()> {
    if config.mapping != ColumnMappingMode::None || config.stores_partition_columns() {
        bail!(
            Unsupported,
            "the table maps its columns or stores its partition columns, so its files have a form \
             of their own; write the rows with `Table::write_files`"
        );
    }
    Ok(())
}

async fn find_files(storage: &Arc<Storage>, paths: &[String]) -> Result<Vec<FoundFile>> {
    let mut lookups = Vec::new();
    for path in paths {
        check_data_path(path)?;
        let object = storage.object(path);
        let path = path.clone();
        lookups.push(async move {
            let mut entry = object
                .head()
                .await?
                .ok_or_else(|| err!(NotFound, "there is no file {object}"))?;
            let folder_values = folder_values(&path);
            entry.path = path;
            Ok(FoundFile {
                entry,
                folder_values,
            })
        });
    }
    task::in_parallel(lookups, storage.io_concurrency())
        .try_collect()
        .await
}

/// The file must hold only columns that the table stores, and all those that a writer would have
/// filled in.
fn check_columns(parquet: &ParquetFile, rules: &RowRules) -> Result<()> {
    let config = &rules.config;
    for field in parquet.schema().flattened_fields() {
        let stored = field.data_type();
        if is_foreign_type(stored) || matches!(stored, ArrowType::Float16 | ArrowType::Null) {
            bail!(
                InvalidInput,
                "`{}` is stored as {stored}, which Delta has no type for",
                field.name()
            );
        }
    }
    let in_file = delta_fields(parquet.schema().fields(), ArrowSchemaOrigin::Data)?;
    check_identity_columns(config, in_file.iter().map(|field| field.name.as_str()))?;
    check_known_fields(&in_file, &config.fields)?;
    for (column, field) in config.fields.iter().enumerate() {
        let is_stored = schema::position(&in_file, &field.name).is_some();
        if is_stored && config.is_partition(column) {
            bail!(
                InvalidInput,
                "it stores the partition column `{}`, whose value belongs in a folder's name",
                field.name
            );
        } else if is_stored {
            rules.check_explicit(column)?;
        } else if !config.is_partition(column)
            && field.metadata_str(schema::CURRENT_DEFAULT).is_some()
        {
            bail!(
                InvalidInput,
                "it lacks `{}`, which would read as NULL and not as its default",
                field.name
            );
        }
    }
    Ok(())
}

/// Names must match exactly: not every engine ignores their case in a file.
fn check_known_fields(in_file: &[Field], in_table: &[Field]) -> Result<()> {
    for (position, field) in in_file.iter().enumerate() {
        if schema::position(&in_file[..position], &field.name).is_some() {
            bail!(
                InvalidInput,
                "it has two columns or fields named `{}`",
                field.name
            );
        }
        let Some(known) = in_table.iter().find(|known| known.name == field.name) else {
            bail!(
                InvalidInput,
                "it has `{}`, and the table has no column or field of exactly that name",
                field.name
            );
        };
        check_known_children(&field.data_type, &known.data_type)?;
    }
    Ok(())
}

fn check_known_children(in_file: &DataType, in_table: &DataType) -> Result<()> {
    match (in_file, in_table) {
        (DataType::Struct(file), DataType::Struct(table)) => check_known_fields(file, table),
        (DataType::Array { element: file, .. }, DataType::Array { element: table, .. }) => {
            check_known_children(file, table)
        }
        (
            DataType::Map {
                key: file_key,
                value: file_value,
                ..
            },
            DataType::Map { key, value, .. },
        ) => {
            check_known_children(file_key, key)?;
            check_known_children(file_value, value)
        }
        _ => Ok(()),
    }
}

/// Holds the file's rows to the table's types, NOT NULL, CHECK constraints and generated columns.
async fn check_rows(storage: &Arc<Storage>, rules: &Arc<RowRules>, add: &Add) -> Result<()> {
    let config = &rules.config;
    let columns = (0..config.fields.len()).collect();
    let file = FileRead::whole(&Arc::new(add.clone()));
    let rules = rules.clone();
    let checked = DataFileReader::new(storage, config, columns).read_with(
        futures::stream::iter([Ok(file)]),
        move |chunk| {
            check_values(&chunk.rows, &rules.config.fields)?;
            rules.complete(chunk.rows).map(drop)
        },
        |()| CHUNK_WEIGHT_BYTES,
    );
    checked.try_collect().await
}

/// A file's decimals can have more digits than its schema says.
fn check_values(rows: &Rows, fields: &[Field]) -> Result<()> {
    for (column, field) in fields.iter().enumerate() {
        conform(rows.column(column)?, &field.data_type, CastMode::Exact)
            .context(|| format!("column `{}`", field.name))?;
    }
    Ok(())
}
