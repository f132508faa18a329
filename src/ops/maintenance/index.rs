//! Creating, dropping and listing bloom filter indexes.
//!
//! An index is declared in its column's metadata, so creating or dropping one commits as ALTER
//! TABLE does. The filters are derived data outside the log, and are built or deleted after that
//! commit. If building fails, the index stays declared, files without a filter are always read, and
//! OPTIMIZE builds the rest.

use std::collections::HashSet;
use std::sync::Arc;

use futures::{TryStreamExt, stream};
use serde::Serialize;

use crate::error::{HasWarnings, Result, Warning, bail, err, has_warnings, warning};
use crate::index::filter::{BloomFilter, BloomFilterBuilder};
use crate::index::maintain::{self, PackCheck, PackMerge, PackWriter};
use crate::index::{self, DEFAULT_FPP, FPP_KEY, FPP_RANGE, IndexedColumn, keys};
use crate::log::file_batch::WithStats;
use crate::ops::ddl::alter::Alter;
use crate::ops::ddl::alter::columns::ColumnChange;
use crate::ops::job::{CommitReport, Job, into_strings};
use crate::ops::rewrite::row_count::physical_rows;
use crate::protocol::actions::Add;
use crate::protocol::schema::{self, ColumnPath};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::memory::Share;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::read::{DataFileReader, FileRead, ReaderMemory};
use crate::snapshot::Snapshot;

/// What a chunk of hashes costs in memory beside the hashes.
const CHUNK_OVERHEAD_BYTES: usize = 64;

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
    columns: Vec<ColumnToIndex>,
    fpp: f64,
}

struct ColumnToIndex {
    name: String,
    /// Overrides the operation's false-positive rate.
    fpp: Option<f64>,
}

operation!(CreateIndex commits => IndexReport);

impl CreateIndex {
    pub(crate) fn new(job: Job, columns: Vec<String>) -> Self {
        Self {
            job,
            columns: columns
                .into_iter()
                .map(|name| ColumnToIndex { name, fpp: None })
                .collect(),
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
        self.columns.push(ColumnToIndex {
            name: name.into(),
            fpp: Some(rate),
        });
        self
    }

    async fn run(self) -> Result<IndexReport> {
        let snapshot = self.job.writable_snapshot().await?;
        let config = snapshot.config();
        let mut alter = Alter::new(self.job.clone());
        // An index whose rate changes is built anew.
        let mut to_rebuild = Vec::new();
        for ColumnToIndex { name, fpp } in &self.columns {
            let path = schema::resolve_name(&config.fields, name)?;
            let fpp = fpp.unwrap_or(self.fpp);
            check_indexable(config, name, &path, fpp)?;
            if let Some(existing) = IndexedColumn::for_path(config, &path)
                && existing.fpp != fpp
            {
                to_rebuild.push(existing);
            }
            alter = alter.column(name, ColumnChange::Annotate(FPP_KEY, Some(fpp.to_string())));
        }
        let mut altered = alter.run().await?;
        delete_packs(&snapshot, &to_rebuild).await?;
        let report = IndexReport {
            version: altered.version,
            files_indexed: catch_up_indexes(&self.job).await?,
            warnings: Vec::new(),
            warning_details: Vec::new(),
        };
        Ok(report.with_warnings(altered.take_warnings()))
    }
}

fn check_indexable(
    config: &TableConfiguration,
    name: &str,
    path: &ColumnPath,
    fpp: f64,
) -> Result<()> {
    if !FPP_RANGE.contains(&fpp) {
        bail!(
            InvalidInput,
            "the false-positive rate must be from {} to {}, not {fpp}",
            FPP_RANGE.start(),
            FPP_RANGE.end()
        );
    }
    if config.is_partition(path[0]) {
        bail!(
            InvalidInput,
            "{name} is a partition column, and needs no index to skip files"
        );
    }
    let data_type = &config.field(path).data_type;
    if !index::can_index(data_type) {
        bail!(
            InvalidInput,
            "{name} is a {data_type}; \
             an index takes strings, binary, numbers, dates and timestamps"
        );
    }
    Ok(())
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
        self.columns = Some(into_strings(columns));
        self
    }

    async fn run(self) -> Result<CommitReport> {
        let snapshot = self.job.writable_snapshot().await?;
        let config = snapshot.config();
        let columns = match &self.columns {
            Some(names) => names
                .iter()
                .map(|name| indexed_column(config, name))
                .collect::<Result<_>>()?,
            None => IndexedColumn::all(config),
        };
        if columns.is_empty() {
            return Ok(CommitReport::unchanged(&snapshot));
        }
        let mut alter = Alter::new(self.job.clone());
        for column in &columns {
            let name = schema::display_path(&config.fields, &column.path);
            alter = alter.column(name, ColumnChange::Annotate(FPP_KEY, None));
        }
        let mut report = alter.run().await?;
        if let Err(error) = delete_packs(&snapshot, &columns).await {
            report.warn(warning!(
                Index,
                "the index is dropped, but its files are left to VACUUM: {error}"
            ));
        }
        Ok(report)
    }
}

fn indexed_column(config: &TableConfiguration, name: &str) -> Result<IndexedColumn> {
    let path = schema::resolve_name(&config.fields, name)?;
    IndexedColumn::for_path(config, &path)
        .ok_or_else(|| err!(InvalidInput, "the column {name} has no bloom filter index"))
}

async fn delete_packs(snapshot: &Snapshot, columns: &[IndexedColumn]) -> Result<()> {
    if columns.is_empty() {
        return Ok(());
    }
    let storage = snapshot.storage();
    let paths = index::list_packs(storage)
        .await?
        .into_iter()
        .filter(|pack| columns.iter().any(|column| column.owns(pack)))
        .map(|pack| pack.path)
        .collect();
    storage.delete(paths).await
}

/// Each index of `snapshot`, with how many of the live files it covers.
pub async fn list_indexes(snapshot: &Snapshot) -> Result<Vec<IndexInfo>> {
    let storage = snapshot.storage();
    let config = snapshot.config();
    let mut indexes = Vec::new();
    for column in IndexedColumn::all(config) {
        let coverage = maintain::read_coverage(storage, &column, PackCheck::DirectoryOnly).await?;
        let adds = snapshot.live_adds(WithStats::No).try_concat().await?;
        let files_indexed = adds
            .iter()
            .filter(|add| {
                coverage
                    .files
                    .contains(&index::file_key_of(&storage.root, add))
            })
            .count() as u64;
        indexes.push(IndexInfo {
            column: schema::display_path(&config.fields, &column.path),
            fpp: column.fpp,
            files_indexed,
            files_unindexed: adds.len() as u64 - files_indexed,
            bytes: coverage.bytes,
        });
    }
    Ok(indexes)
}

/// Indexes the live files that have no sound filter, and merges small packs. Returns how many files
/// it read.
pub async fn catch_up_indexes(job: &Job) -> Result<u64> {
    let Some(snapshot) = job.handle.snapshots.known() else {
        return Ok(0);
    };
    let storage = snapshot.storage();
    let mut files_read = HashSet::new();
    for column in IndexedColumn::all(snapshot.config()) {
        let coverage = maintain::read_coverage(storage, &column, PackCheck::EveryPage).await?;
        let mut adds: Vec<Add> = snapshot.live_adds(WithStats::Yes).try_concat().await?;
        adds.retain(|add| {
            !coverage
                .files
                .contains(&index::file_key_of(&storage.root, add))
        });
        files_read.extend(
            adds.iter()
                .map(|add| index::file_key_of(&storage.root, add)),
        );
        index_files(job, &snapshot, &column, adds).await?;
        storage.delete(coverage.damaged).await?;
        maintain::merge_packs(storage, &column, PackMerge::Full).await?;
    }
    Ok(files_read.len() as u64)
}

/// Builds the filters of `adds` for one column, and writes them in packs.
async fn index_files(
    job: &Job,
    snapshot: &Snapshot,
    column: &IndexedColumn,
    adds: Vec<Add>,
) -> Result<()> {
    let storage = snapshot.storage();
    let stage = job
        .progress
        .stage("indexing", Unit::Files, Some(adds.len() as u64));
    let reservation = storage.settings.memory.reserve_all();
    let concurrency = storage.io_concurrency();
    let memory_per_file = reservation.bytes() / concurrency;
    let mut builds = Vec::new();
    for add in adds {
        let key = index::file_key_of(&storage.root, &add);
        let filter = build_filter(snapshot.clone(), column.clone(), add, memory_per_file);
        builds.push(async move { Ok((key, filter.await?)) });
    }
    let mut packs = PackWriter::new(storage, column);
    let mut filters = task::in_parallel(builds, concurrency);
    while let Some((key, filter)) = filters.try_next().await? {
        packs.push(key, filter).await?;
        stage.advance(1);
    }
    packs.finish().await?;
    Ok(())
}

async fn build_filter(
    snapshot: Snapshot,
    column: IndexedColumn,
    add: Add,
    memory: usize,
) -> Result<BloomFilter> {
    let storage = snapshot.storage();
    // Deleted rows are indexed too: the filter is the file's, and RESTORE can bring them back.
    let file = Arc::new(Add {
        deletion_vector: None,
        ..add
    });
    let rows = physical_rows(storage.clone(), file.clone()).await? as usize;
    let mut builder =
        BloomFilterBuilder::bounded(column.fpp, Share::IndexBackfill.of(memory), rows);
    let reader = DataFileReader {
        memory: ReaderMemory::Reserved(memory),
        ..DataFileReader::new(storage, snapshot.config(), vec![column.path[0]])
    };
    let mut chunks = reader.read_with(
        stream::iter([Ok(FileRead::whole(&file))]),
        move |chunk| Ok(keys::hashes(&chunk.rows.nested_column(&column.path)?)),
        |hashes| hashes.len() * size_of::<u64>() + CHUNK_OVERHEAD_BYTES,
    );
    while let Some(hashes) = chunks.try_next().await? {
        builder = task::blocking(move || {
            builder.extend(&hashes);
            Ok(builder)
        })
        .await?;
    }
    task::blocking(move || Ok(builder.finish())).await
}
