//! CONVERT TO DELTA: gives a folder of Parquet files a log, leaving the files as they are.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType as Arrow, TimeUnit};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde::Serialize;
use serde_json::json;

use super::create::{Columns, TableOptions, already_exists};
use crate::batch::metrics::FileCount;
use crate::error::HasWarnings;
use crate::error::warning;
use crate::error::{Context, Result, bail};
use crate::error::{Warning, has_warnings};
use crate::ops::job::Job;
use crate::ops::ownership::{
    leave_out_nested_tables, partitioned_outer_table, take_outer_tables_files,
};
use crate::parquet::file::ParquetFile;
use crate::protocol::actions::Add;
use crate::protocol::arrow_types::from_arrow;
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::hive::{folder_values, infer};
use crate::protocol::schema::ColumnPath;
use crate::protocol::schema::{self, ColumnMappingMode, DataType, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{paths, properties, text};
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::read::{Chunk, FileRead, Reader};
use crate::storage::Entry;
use crate::storage::Storage;
use crate::transaction::{CommitOutcome, PendingCommit};
use crate::write::stats::{Counted, Tally, file_stats};

/// What a conversion or a shallow clone took into its new table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AdoptReport {
    /// The new table's version.
    pub version: u64,
    /// Its data files.
    pub files: FileCount,
    /// Their rows, if the log says.
    pub rows: Option<u64>,
    /// What other engines may not read, and failures after the commit point.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(AdoptReport);

/// Converts a Parquet folder in place. See [`Table::convert`](crate::Table::convert).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Convert {
    job: Job,
    partitions: Option<Columns>,
    table: TableOptions,
}

operation!(Convert commits => AdoptReport);

impl Convert {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            partitions: None,
            table: TableOptions::default(),
        }
    }

    /// Gives the partition columns' types, as in `"year int, day date"`. Otherwise the folders' values decide.
    pub fn partition_by(mut self, columns: impl Into<Columns>) -> Self {
        self.partitions = Some(columns.into());
        self
    }

    /// Sets a property of the new table.
    pub fn property(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.table.properties.push((key.into(), value.into()));
        self
    }

    fn footers(&self, files: &[Entry]) -> BoxStream<'static, Result<ParquetFile>> {
        let storage = self.job.storage();
        let open = |file: &Entry| {
            ParquetFile::open(storage.object(&file.path).pinned(file), file.size, None)
        };
        task::in_parallel(files.iter().map(open).collect(), storage.io_concurrency())
    }

    async fn run(self) -> Result<AdoptReport> {
        let storage = self.job.storage();
        if self.job.handle.refresh().await?.is_some() {
            return Err(already_exists(storage));
        }
        if !storage.list("_spark_metadata", "", false).await?.is_empty() {
            bail!(
                Unsupported,
                "{storage} is a Spark streaming sink, which may hold the files of failed batches; copy its rows with Spark"
            );
        }
        if let Some(outer) = partitioned_outer_table(storage).await? {
            bail!(
                InvalidInput,
                "{storage} is a partition of the Delta table at {outer}, which owns its files"
            );
        }
        let visible = Arc::new(|name: &str| {
            !name.starts_with(['_', '.']) || (name.starts_with('_') && name.contains('='))
        });
        let mut files: Vec<Entry> = storage
            .walk(visible)
            .try_filter(|file| std::future::ready(file.size > 0))
            .try_collect()
            .await?;
        files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        let mut warnings = Vec::from_iter(leave_out_nested_tables(storage, &mut files).await?);
        if let Some(theirs) = take_outer_tables_files(storage, &mut files).await?.first() {
            bail!(
                InvalidInput,
                "{} is a file of a Delta table above {storage}, which owns it",
                theirs.path
            );
        }
        if files.is_empty() {
            let outside = if warnings.is_empty() {
                ""
            } else {
                ", other than those of the Delta tables below it"
            };
            bail!(NotFound, "there are no Parquet files in {storage}{outside}");
        }
        let folders: Vec<_> = files.iter().map(|file| folder_values(&file.path)).collect();
        let table = self
            .define(
                &files,
                self.partition_fields(&files, &folders)?,
                &mut warnings,
            )
            .await?;

        let mut txn = PendingCommit::new(None, &table, "CONVERT");
        let (columns, prefix) = (
            Arc::new(table.stats_columns(&[])?),
            table.properties().string_prefix()?,
        );
        let (mut footers, stage) = (
            self.footers(&files),
            self.job
                .progress
                .stage("reading statistics", Unit::Files, Some(files.len() as u64)),
        );
        for (file, values) in files.iter().zip(folders) {
            let Some(parquet) = footers.try_next().await? else {
                break;
            };
            let (table, columns, file) = (table.clone(), columns.clone(), file.clone());
            let floats = count_floats(storage, &table, &columns, &file).await?;
            let describe = move || {
                let (own, stored) = (
                    from_arrow(parquet.schema().fields(), false)?,
                    table.fields.len() - table.partition_columns.len(),
                );
                if let Some((own, wanted)) = differing_field(&own, &table.fields[..stored]) {
                    bail!(
                        InvalidInput,
                        "`{}` is a {} in {}, but a {} in other files",
                        own.name,
                        own.data_type,
                        file.path,
                        wanted.data_type
                    );
                }
                let value = |(&at, (_, value)): (&usize, &(String, Option<String>))| {
                    let field: &Field = &table.fields[at];
                    let parsed = text::parse_all([value.as_deref()].into_iter(), &field.data_type)
                        .context(|| &file.path)?;
                    Ok((
                        field.name.clone(),
                        text::format_partition_value(&parsed, 0)?,
                    ))
                };
                Ok(Add {
                    path: paths::to_uri(&file.path),
                    partition_values: table
                        .partition_columns
                        .iter()
                        .zip(&values)
                        .map(value)
                        .collect::<Result<_>>()?,
                    size: file.size as i64,
                    modification_time: file.modified,
                    data_change: true,
                    stats: Some(file_stats(
                        parquet.footer(),
                        parquet.schema().fields(),
                        &table,
                        (&columns, prefix),
                        |at| floats.get(&at).copied(),
                    )),
                    ..Add::default()
                })
            };
            txn.actions.adds.push(task::blocking(describe).await?);
            stage.advance(1);
        }
        let (count, rows) = (
            FileCount::of(&txn.actions.adds),
            txn.actions.adds.iter().map(Add::live_rows).sum(),
        );
        txn.parameter("numFiles", count.files);
        txn.parameter("partitionedBy", json!(table.metadata.partition_columns));
        txn.parameter("collectStats", true);
        txn.parameter("sourceFormat", "parquet");
        txn.metrics([("numConvertedFiles", count.files)]);
        match self.job.try_commit(txn).await? {
            CommitOutcome::Committed(done) => Ok(AdoptReport {
                version: 0,
                files: count,
                rows,
                warnings: Vec::new(),
                warning_details: Vec::new(),
            }
            .with_warnings(warnings)
            .with_warnings(done.warnings)),
            CommitOutcome::Conflict(_) => Err(already_exists(storage)),
        }
    }

    fn partition_fields(
        &self,
        files: &[Entry],
        folders: &[Vec<(String, Option<String>)>],
    ) -> Result<Vec<Field>> {
        let fields = match &self.partitions {
            Some(given) => given.fields()?,
            None => {
                let column = |at: usize| {
                    infer(
                        folders
                            .iter()
                            .map(move |values| values.get(at)?.1.as_deref()),
                    )
                };
                folders[0]
                    .iter()
                    .enumerate()
                    .map(|(at, (name, _))| Field::new(name, column(at)))
                    .collect()
            }
        };
        let matches = |values: &Vec<(String, _)>| {
            values.len() == fields.len()
                && values
                    .iter()
                    .zip(&fields)
                    .all(|(it, field)| schema::same_name(&it.0, &field.name))
        };
        if let Some(odd) = folders.iter().position(|values| !matches(values)) {
            let names: Vec<_> = fields.iter().map(|field| field.name.as_str()).collect();
            bail!(
                InvalidInput,
                "{} is not in folders for the partition columns ({})",
                files[odd].path,
                names.join(", ")
            );
        }
        Ok(fields)
    }

    /// The union of the files' columns, then the partition columns.
    async fn define(
        &self,
        files: &[Entry],
        partitions: Vec<Field>,
        warnings: &mut Vec<Warning>,
    ) -> Result<Arc<TableConfiguration>> {
        let (mut draft, mut footers) = (
            ConfigurationEdit::new_table(Vec::new(), self.job.storage().now()),
            self.footers(files),
        );
        let stage =
            self.job
                .progress
                .stage("reading schemas", Unit::Files, Some(files.len() as u64));
        while let Some(parquet) = footers.try_next().await? {
            draft.merge_schema(
                &from_arrow(parquet.schema().fields(), false).context(|| &parquet.object)?,
            );
            for field in parquet.schema().flattened_fields() {
                let is_unusual = field.data_type().is_unsigned_integer()
                    || matches!(field.data_type(), Arrow::Timestamp(TimeUnit::Nanosecond, _));
                let warning = warning!(
                    Compatibility,
                    "`{}` is stored as {}, which Delta has no type for; OPTIMIZE rewrites it in one that all engines read",
                    field.name(),
                    field.data_type()
                );
                if is_unusual && !warnings.contains(&warning) {
                    warnings.push(warning);
                }
            }
            stage.advance(1);
        }
        draft
            .fields
            .retain(|field| schema::position(&partitions, &field.name).is_none());
        let options = TableOptions {
            partition_by: Some(partitions.iter().map(|field| field.name.clone()).collect()),
            ..self.table.clone()
        };
        draft.fields.extend(partitions);
        let table = options.finish(draft)?.0;
        if table.mapping != ColumnMappingMode::None
            || table.properties().constraints().next().is_some()
        {
            bail!(
                InvalidInput,
                "convert the folder first, and then set {} or add constraints with alter",
                properties::MAPPING_MODE
            );
        }
        Ok(table)
    }
}

/// The NULLs of each float among `columns`, and whether it holds NaN. A footer cannot say, and a maximum needs to know.
async fn count_floats(
    storage: &Arc<Storage>,
    table: &Arc<TableConfiguration>,
    columns: &[ColumnPath],
    file: &Entry,
) -> Result<HashMap<usize, Counted>> {
    let (places, floats): (Vec<_>, Vec<_>) = columns
        .iter()
        .cloned()
        .enumerate()
        .filter(|(_, path)| table.field(path).data_type.is_float())
        .unzip();
    let (mut tally, mut roots) = (
        Tally::default(),
        floats.iter().map(|path| path[0]).collect::<Vec<_>>(),
    );
    roots.dedup();
    let add = Arc::new(Add {
        path: paths::to_uri(&file.path),
        size: file.size as i64,
        ..Add::default()
    });
    let files = futures::stream::iter((!floats.is_empty()).then(|| Ok(FileRead::whole(&add))));
    let count = move |chunk: Chunk| {
        let mut tally = Tally::default();
        tally.count(&chunk.rows, &floats).map(|()| tally)
    };
    let mut counts = Reader::new(storage, table, roots).read_with(files, count, |_| 1 << 16);
    while let Some(more) = counts.try_next().await? {
        tally.add(&more);
    }
    Ok(places
        .into_iter()
        .enumerate()
        .filter_map(|(nth, at)| Some((at, tally.get(nth)?)))
        .collect())
}

/// A file's columns must have exactly the table's types: other engines widen only with the feature for it.
fn same_types(own: &DataType, table: &DataType) -> bool {
    match (own, table) {
        (DataType::Struct(own), DataType::Struct(all)) => differing_field(own, all).is_none(),
        (DataType::Array { element: own, .. }, DataType::Array { element, .. }) => {
            same_types(own, element)
        }
        (
            DataType::Map {
                key: own_key,
                value: own,
                ..
            },
            DataType::Map { key, value, .. },
        ) => same_types(own_key, key) && same_types(own, value),
        _ => own == table || *own == DataType::Void,
    }
}

fn differing_field<'a>(own: &'a [Field], all: &'a [Field]) -> Option<(&'a Field, &'a Field)> {
    let pairs = own
        .iter()
        .filter_map(|field| Some((field, &all[schema::position(all, &field.name)?])));
    pairs
        .into_iter()
        .find(|(own, wanted)| !same_types(&own.data_type, &wanted.data_type))
}
