//! Creating, dropping and listing bloom filter indexes.

use std::sync::Arc;

use futures::TryStreamExt;
use serde::Serialize;

use crate::error::{HasWarnings, warning};
use crate::error::{Result, bail};
use crate::error::{Warning, has_warnings};
use crate::index::filter::{Filter, FilterBuilder};
use crate::index::maintain::{self, PackWriter};
use crate::index::{self, DEFAULT_FPP, FPP_KEY, FPP_RANGE, IndexedColumn, keys};
use crate::ops::ddl::alter::Alter;
use crate::ops::ddl::alter_columns::ColumnChange;
use crate::ops::job::{CommitReport, Job, strings};
use crate::ops::rewrite::apply::physical_rows;
use crate::protocol::actions::Add;
use crate::protocol::schema;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::read::{FileRead, Reader};
use crate::snapshot::Snapshot;

/// One column's bloom filter index.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct IndexInfo {
    /// The column's name.
    pub column: String,
    /// The chance that a file without a value is still opened for it.
    pub fpp: f64,
    /// Live files that have a filter.
    pub files_indexed: u64,
    /// Live files that have none yet, and are always opened. OPTIMIZE indexes them.
    pub files_unindexed: u64,
    /// The index's stored size.
    pub bytes: u64,
}

/// What creating an index did.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct IndexReport {
    /// The table's version afterwards.
    pub version: u64,
    /// Files that were read to build filters.
    pub files_indexed: u64,
    /// Failures after the commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(IndexReport);

/// Creates bloom filter indexes. See [`Table::create_index`](crate::Table::create_index).
#[must_use = "an operation does nothing until it is awaited"]
pub struct CreateIndex {
    job: Job,
    columns: Vec<(String, Option<f64>)>,
    fpp: f64,
}

operation!(CreateIndex commits => IndexReport);

impl CreateIndex {
    pub(crate) fn new(job: Job, columns: Vec<String>) -> Self {
        Self {
            job,
            columns: columns.into_iter().map(|name| (name, None)).collect(),
            fpp: DEFAULT_FPP,
        }
    }

    /// Sets the false-positive rate, from 0.0000001 to 0.5. The default is 0.001.
    pub fn fpp(mut self, rate: f64) -> Self {
        self.fpp = rate;
        self
    }

    /// Indexes one more column, with a false-positive rate of its own.
    pub fn column(mut self, name: impl Into<String>, rate: f64) -> Self {
        self.columns.push((name.into(), Some(rate)));
        self
    }

    async fn run(self) -> Result<IndexReport> {
        let (snapshot, mut alter, mut resized) = (
            self.job.writable().await?,
            Alter::new(self.job.clone()),
            Vec::new(),
        );
        let table = snapshot.config();
        for (name, rate) in &self.columns {
            let (path, rate) = (
                schema::resolve_name(&table.fields, name)?,
                rate.unwrap_or(self.fpp),
            );
            let data_type = &table.field(&path).data_type;
            if !FPP_RANGE.contains(&rate) {
                bail!(
                    InvalidInput,
                    "the false-positive rate must be from {} to {}, not {rate}",
                    FPP_RANGE.start(),
                    FPP_RANGE.end()
                );
            } else if table.is_partition(path[0]) {
                bail!(
                    InvalidInput,
                    "{name} is a partition column, and needs no index to skip files"
                );
            } else if !index::can_index(data_type) {
                bail!(
                    InvalidInput,
                    "{name} is a {data_type}; an index takes strings, binary, numbers, dates and timestamps"
                );
            }
            resized.extend(IndexedColumn::at(table, &path).filter(|known| known.fpp != rate));
            alter = alter.column(
                name,
                ColumnChange::Annotate(FPP_KEY, Some(rate.to_string())),
            );
        }
        let CommitReport {
            version,
            warning_details,
            ..
        } = alter.run().await?;
        delete_packs(&snapshot, &resized).await?;
        Ok(IndexReport {
            version,
            files_indexed: catch_up_indexes(&self.job).await?,
            warnings: Vec::new(),
            warning_details: Vec::new(),
        }
        .with_warnings(warning_details))
    }
}

/// Drops bloom filter indexes. See [`Table::drop_index`](crate::Table::drop_index).
#[must_use = "an operation does nothing until it is awaited"]
pub struct DropIndex {
    job: Job,
    columns: Option<Vec<String>>,
}

operation!(DropIndex commits => CommitReport);

impl DropIndex {
    pub(crate) fn new(job: Job) -> Self {
        Self { job, columns: None }
    }

    /// Drops only these columns' indexes.
    pub fn columns(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.columns = Some(strings(columns));
        self
    }

    async fn run(self) -> Result<CommitReport> {
        let snapshot = self.job.writable().await?;
        let table = snapshot.config();
        let find = |name: &String| match IndexedColumn::at(
            table,
            &schema::resolve_name(&table.fields, name)?,
        ) {
            Some(column) => Ok(column),
            None => bail!(InvalidInput, "the column {name} has no bloom filter index"),
        };
        let columns = self.columns.as_ref().map_or_else(
            || Ok(IndexedColumn::all(table)),
            |names| names.iter().map(find).collect(),
        )?;
        if columns.is_empty() {
            return Ok(CommitReport::unchanged(&snapshot));
        }
        let unset = |alter: Alter, it: &IndexedColumn| {
            alter.column(
                schema::display_path(&table.fields, &it.path),
                ColumnChange::Annotate(FPP_KEY, None),
            )
        };
        let mut report = columns
            .iter()
            .fold(Alter::new(self.job.clone()), unset)
            .run()
            .await?;
        if let Err(error) = delete_packs(&snapshot, &columns).await {
            report.warn(warning!(
                Index,
                "the index is dropped, but its files are left to VACUUM: {error}"
            ));
        }
        Ok(report)
    }
}

async fn delete_packs(snapshot: &Snapshot, columns: &[IndexedColumn]) -> Result<()> {
    if columns.is_empty() {
        return Ok(());
    }
    let packs = index::list_packs(snapshot.storage())
        .await?
        .into_iter()
        .filter(|pack| columns.iter().any(|column| column.owns(pack)));
    snapshot
        .storage()
        .delete(packs.map(|pack| pack.path).collect())
        .await
}

pub async fn list(snapshot: &Snapshot) -> Result<Vec<IndexInfo>> {
    let (storage, table, mut all) = (snapshot.storage(), snapshot.config(), Vec::new());
    for column in IndexedColumn::all(table) {
        let (coverage, adds) = (
            maintain::coverage(storage, &column, false).await?,
            snapshot.adds(false).try_concat().await?,
        );
        let files_indexed = adds
            .iter()
            .filter(|add| coverage.files.contains(&index::key_of(&storage.root, add)))
            .count() as u64;
        let (name, files_unindexed) = (
            schema::display_path(&table.fields, &column.path),
            adds.len() as u64 - files_indexed,
        );
        all.push(IndexInfo {
            column: name,
            fpp: column.fpp,
            files_indexed,
            files_unindexed,
            bytes: coverage.bytes,
        });
    }
    Ok(all)
}

/// Indexes the live files that have no sound filter, and merges small packs. Returns how many files it read.
pub async fn catch_up_indexes(job: &Job) -> Result<u64> {
    let Some(snapshot) = job.handle.known() else {
        return Ok(0);
    };
    let (storage, mut read) = (snapshot.storage(), std::collections::HashSet::new());
    for column in IndexedColumn::all(snapshot.config()) {
        let coverage = maintain::coverage(storage, &column, true).await?;
        let mut adds: Vec<Add> = snapshot.adds(true).try_concat().await?;
        adds.retain(|add| !coverage.files.contains(&index::key_of(&storage.root, add)));
        read.extend(adds.iter().map(|add| index::key_of(&storage.root, add)));
        let (stage, mut packs) = (
            job.progress
                .stage("indexing", Unit::Files, Some(adds.len() as u64)),
            PackWriter::new(storage, &column),
        );
        let build = |add: Add| {
            let (key, filter) = (
                index::key_of(&storage.root, &add),
                build_filter(snapshot.clone(), column.clone(), add),
            );
            async move { Ok((key, filter.await?)) }
        };
        let mut filters = task::in_parallel(
            adds.into_iter().map(build).collect(),
            storage.io_concurrency(),
        );
        while let Some((key, filter)) = filters.try_next().await? {
            packs.push(key, filter).await?;
            stage.advance(1);
        }
        packs.finish().await?;
        storage.delete(coverage.damaged).await?;
        maintain::merge(storage, &column, true).await?;
    }
    Ok(read.len() as u64)
}

/// Deleted rows are indexed too: the filter is the file's, and RESTORE can bring them back.
async fn build_filter(snapshot: Snapshot, column: IndexedColumn, add: Add) -> Result<Filter> {
    let (storage, file) = (
        snapshot.storage(),
        Arc::new(Add {
            deletion_vector: None,
            ..add
        }),
    );
    let memory = storage.settings.memory.limit() / storage.io_concurrency();
    let rows = physical_rows(storage.clone(), file.clone()).await? as usize;
    let mut builder = FilterBuilder::bounded(column.fpp, memory / 32, rows);
    let reader = Reader {
        memory,
        ..Reader::new(storage, snapshot.config(), vec![column.path[0]])
    };
    let files = futures::stream::iter([Ok(FileRead::whole(&file))]);
    let mut hashes = reader.read_with(
        files,
        move |chunk| Ok(keys::hashes(&chunk.rows.at_path(&column.path)?)),
        |hashes| hashes.len() * 8 + 64,
    );
    while let Some(more) = hashes.try_next().await? {
        builder = task::blocking(move || {
            builder.extend(&more);
            Ok(builder)
        })
        .await?;
    }
    task::blocking(move || Ok(builder.finish())).await
}
