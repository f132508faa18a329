//! The public face of a scan.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use futures::future::{self, BoxFuture};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use serde::Serialize;

use super::origin::{Origin, TableRead};
use super::plan::{Candidate, Planner, flatten};
use super::read::{Chunk, FileRead, Reader};
use crate::batch::metrics::{MetricsRecorder, ScanMetrics};
use crate::batch::rows::{batch_bytes, batch_of};
use crate::batch::stream::Batches;
use crate::error::{Result, bail};
use crate::expr::bind::Scope;
use crate::expr::bound::BoundExpr;
use crate::expr::builder::Expr;
use crate::expr::pruning::PruningPredicate;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::{self, ColumnPath, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::{Progress, ProgressReporter, Unit};
use crate::snapshot::Snapshot;

/// A read of one version of a table. Files are read in parallel, and rows come in the order of the log's files.
///
/// ```
/// # use alluvium::arrow::datatypes as arrow_schema;
/// # #[tokio::main] async fn main() -> alluvium::Result<()> {
/// # let table = alluvium::Table::new("memory:///t")?;
/// # table.append(alluvium::arrow::array::record_batch!(("id", Int64, [1, 2]), ("dest", Utf8, ["SFO", "SEA"]))?).await?;
/// let batches = table.scan().filter("dest = 'SFO'").select(["id"]).collect().await?;
/// assert_eq!(batches[0].num_rows(), 1);
/// assert_eq!(table.scan().count().await?, 2);
/// # Ok(()) }
/// ```
#[must_use = "a scan does nothing until it is streamed, collected or counted"]
pub struct Scan {
    snapshot: BoxFuture<'static, Result<Snapshot>>,
    options: ScanOptions,
}

#[derive(Clone)]
struct ScanOptions {
    /// Whether the caller asked for whatever is the latest version, and not for one in particular.
    wants_latest: bool,
    filters: Vec<Expr>,
    columns: Option<Vec<String>>,
    limit: Option<u64>,
    skips: bool,
    uses_bloom_filters: bool,
    progress: ProgressReporter,
}

impl Snapshot {
    /// Starts a read of this version.
    pub fn scan(&self) -> Scan {
        Scan::new(future::ready(Ok(self.clone())).boxed())
    }
}

struct Prepared {
    planner: Planner,
    reader: Reader,
    outputs: Vec<ColumnPath>,
}

impl Scan {
    pub(crate) fn new(snapshot: BoxFuture<'static, Result<Snapshot>>) -> Self {
        let options = ScanOptions {
            wants_latest: false,
            filters: Vec::new(),
            columns: None,
            limit: None,
            skips: true,
            uses_bloom_filters: true,
            progress: ProgressReporter::default(),
        };
        Self { snapshot, options }
    }

    /// Says that the snapshot stands for the latest version, so a later one may be read in its place.
    pub(crate) fn of_latest(mut self) -> Self {
        self.options.wants_latest = true;
        self
    }

    /// Keeps the rows for which `predicate` is TRUE. Several filters must all hold.
    pub fn filter(mut self, predicate: impl Into<Expr>) -> Self {
        self.options.filters.push(predicate.into());
        self
    }

    /// Returns only these columns, in this order. `a.b` is a field of a struct.
    pub fn select(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options.columns = Some(columns.into_iter().map(Into::into).collect());
        self
    }

    /// Stops after this many rows.
    pub fn limit(mut self, rows: u64) -> Self {
        self.options.limit = Some(rows);
        self
    }

    /// With `false`, reads every row and filters it, trusting no statistics. The result is the same.
    pub fn skipping(mut self, on: bool) -> Self {
        self.options.skips = on;
        self
    }

    /// With `false`, uses neither bloom filter indexes nor Parquet's bloom filters.
    pub fn bloom_filters(mut self, on: bool) -> Self {
        self.options.uses_bloom_filters = on;
        self
    }

    /// Calls `callback` as the scan advances, possibly from several threads.
    pub fn on_progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.options.progress = ProgressReporter::new(callback);
        self
    }

    async fn prepare(self) -> Result<Prepared> {
        let snapshot = self.snapshot.await?;
        let table = snapshot.config();
        let judge = bind_filters(&self.options.filters, table)?;
        let outputs: Vec<ColumnPath> = match &self.options.columns {
            Some(names) => names
                .iter()
                .map(|name| schema::resolve_name(&table.fields, name))
                .collect::<Result<_>>()?,
            None => table
                .visible_columns()
                .into_iter()
                .map(|column| vec![column])
                .collect(),
        };
        let mut columns: Vec<_> = outputs.iter().map(|path| path[0]).collect();
        columns.sort_unstable();
        columns.dedup();
        let mut planner = Planner::new(&snapshot, judge.clone().filter(|_| self.options.skips));
        (planner.use_index, planner.keep_stats) = (self.options.uses_bloom_filters, false);
        let total = snapshot
            .known_totals()
            .filter(|_| judge.is_none() && self.options.limit.is_none())
            .map(|totals| totals.bytes);
        let reader = Reader {
            judge,
            skips: self.options.skips,
            uses_bloom_filters: self.options.uses_bloom_filters,
            limit: self
                .options
                .limit
                .map(|limit| usize::try_from(limit).unwrap_or(usize::MAX)),
            counters: planner.counters.clone(),
            progress: self.options.progress.stage("reading", Unit::Bytes, total),
            ..Reader::new(snapshot.storage(), table, columns)
        };
        Ok(Prepared {
            planner,
            reader,
            outputs,
        })
    }

    /// Starts reading. Memory stays bounded however slowly the stream is consumed.
    #[tracing::instrument(name = "scan", skip_all)]
    pub async fn stream(self) -> Result<Batches> {
        self.start().await
    }

    fn start(self) -> BoxFuture<'static, Result<Batches>> {
        Box::pin(async move {
            let options = self.options.clone();
            let prepared = self.prepare().await?;
            let read = TableRead {
                snapshot: prepared.planner.snapshot.clone(),
                filter: prepared.reader.judge.clone(),
            };
            let mut origin = Origin::new(vec![read]);
            if options.wants_latest {
                origin = origin.with_reread(move |newer| {
                    Self {
                        options: options.clone(),
                        ..newer.scan()
                    }
                    .start()
                });
            }
            let files = prepared.files(prepared.planner.stream());
            Ok(read_batches(&prepared.reader, files, prepared.outputs).with_origin(origin))
        })
    }

    /// Reads all the rows into memory.
    pub async fn collect(self) -> Result<Vec<RecordBatch>> {
        self.stream().await?.into_vec().await
    }

    /// Counts the rows. A file whose rows all match is counted from the log, unopened.
    pub async fn count(self) -> Result<u64> {
        Ok(self.count_with_metrics().await?.0)
    }

    /// Counts the rows, and says what was skipped.
    #[tracing::instrument(name = "count", skip_all)]
    pub async fn count_with_metrics(self) -> Result<(u64, ScanMetrics)> {
        let limit = self.options.limit.unwrap_or(u64::MAX);
        let mut prepared = self.select([""; 0]).prepare().await?;
        prepared.planner.keep_stats = true;
        let from_log = Arc::new(AtomicU64::new(0));
        let (sum, skips) = (from_log.clone(), prepared.reader.skips);
        let unsettled = prepared.planner.batches(move |batch, row| {
            batch
                .live_rows(row)
                .filter(|_| skips)
                .map(|rows| sum.fetch_add(rows, Ordering::Relaxed))
                .is_some()
        });
        let mut chunks = prepared.reader.read_with(
            prepared.files(flatten(unsettled)),
            |chunk| Ok(chunk.rows.len as u64),
            |_| 64,
        );
        let mut read = 0;
        while let Some(rows) = chunks.try_next().await?.filter(|_| read < limit) {
            read += rows;
        }
        Ok((
            from_log
                .load(Ordering::Relaxed)
                .saturating_add(read)
                .min(limit),
            prepared.reader.counters.get(),
        ))
    }

    /// The data files that this scan would open, after partitions, statistics and indexes. It opens none.
    #[tracing::instrument(name = "files", skip_all)]
    pub async fn files(self) -> Result<Files> {
        let mut planner = self.prepare().await?.planner;
        planner.keep_stats = true;
        let snapshot = planner.snapshot.clone();
        let files = planner
            .stream()
            .map_ok(move |candidate| DataFile::new(&snapshot, &candidate));
        Ok(Files {
            files: files.boxed(),
            counters: planner.counters,
        })
    }

    /// Reads what this scan needs into the disk cache, keeping no rows.
    pub async fn preload(self) -> Result<ScanMetrics> {
        let prepared = self.prepare().await?;
        if prepared.reader.storage.settings.cache_dir.is_none() {
            bail!(
                InvalidInput,
                "there is no disk cache to preload; give it a folder (--cache-dir)"
            );
        }
        let mut batches = read_batches(
            &prepared.reader,
            prepared.files(prepared.planner.stream()),
            prepared.outputs,
        );
        while batches.try_next().await?.is_some() {}
        Ok(batches.metrics())
    }
}

impl Prepared {
    fn files(
        &self,
        candidates: BoxStream<'static, Result<Candidate>>,
    ) -> BoxStream<'static, Result<FileRead>> {
        let skips = self.reader.skips;
        candidates
            .map_ok(move |candidate| {
                Candidate {
                    always: candidate.always && skips,
                    ..candidate
                }
                .into()
            })
            .boxed()
    }
}

/// One judge for all of `filters`; `None` if they pass every row.
pub(crate) fn bind_filters(
    filters: &[Expr],
    table: &TableConfiguration,
) -> Result<Option<Arc<PruningPredicate>>> {
    let scope = Scope::of(&table.fields);
    let predicate = BoundExpr::all(
        filters
            .iter()
            .map(|filter| scope.predicate(filter.sql()))
            .collect::<Result<_>>()?,
    );
    Ok((!predicate.is_true()).then(|| PruningPredicate::new(predicate, table)))
}

/// The `outputs` of `files` as record batches.
pub(crate) fn read_batches(
    reader: &Reader,
    files: BoxStream<'static, Result<FileRead>>,
    outputs: Vec<ColumnPath>,
) -> Batches {
    let table = &reader.table;
    let output = |path: &ColumnPath| match path.len() {
        1 => table.field(path).clone(),
        _ => Field::new(
            schema::display_path(&table.fields, path),
            table.field(path).data_type.clone(),
        ),
    };
    let schema = arrow_schema(
        &outputs.iter().map(output).collect::<Vec<_>>(),
        ArrowForm::Rows,
    );
    let shape = schema.clone();
    let project = move |Chunk { rows, .. }| {
        batch_of(
            &shape,
            outputs
                .iter()
                .map(|path| rows.at_path(path))
                .collect::<Result<_>>()?,
            rows.len,
        )
    };
    let batches = reader.read_with(files, project, |batch| batch_bytes(batch) + 64);
    let limited = stream::try_unfold(
        (batches, reader.limit.unwrap_or(usize::MAX)),
        |(mut batches, left)| async move {
            let next = if left > 0 {
                batches.try_next().await?
            } else {
                None
            };
            let cut = next.map(|batch| batch.slice(0, batch.num_rows().min(left)));
            Ok::<_, crate::Error>(
                cut.map(|batch| (batch.clone(), (batches, left - batch.num_rows()))),
            )
        },
    );
    Batches::from_stream(schema, limited).counted(reader.counters.clone())
}

/// One data file of a table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DataFile {
    /// As stored, not URI-encoded: relative to the table's root, or a URL for a file outside it.
    pub path: String,
    /// Its size in bytes.
    pub size: u64,
    /// Its rows that are not deleted, if the log says.
    pub rows: Option<u64>,
    /// Its rows that a deletion vector removes.
    pub deleted_rows: u64,
    /// Its partition values, by column name, as the log spells them.
    pub partition_values: BTreeMap<String, Option<String>>,
}

impl DataFile {
    fn new(snapshot: &Snapshot, Candidate { add, .. }: &Candidate) -> Self {
        let table = snapshot.config();
        let value = |field: &Field| {
            let text = add.partition_values.get(field.physical_name(table.mapping));
            (
                field.name.clone(),
                text.filter(|text| !text.is_empty()).map(str::to_owned),
            )
        };
        Self {
            path: snapshot.storage().root.identity(&add.path).into_owned(),
            size: add.bytes(),
            rows: add.live_rows(),
            deleted_rows: add.deleted_rows(),
            partition_values: table
                .partition_columns
                .iter()
                .map(|&at| value(&table.fields[at]))
                .collect(),
        }
    }
}

/// A stream of the files that a scan would open.
pub struct Files {
    files: BoxStream<'static, Result<DataFile>>,
    counters: MetricsRecorder,
}

impl Files {
    /// What has been skipped so far; complete once the stream has ended.
    pub fn metrics(&self) -> ScanMetrics {
        self.counters.get()
    }

    /// Gathers the files in memory.
    pub async fn into_vec(self) -> Result<Vec<DataFile>> {
        self.files.try_collect().await
    }
}

impl Stream for Files {
    type Item = Result<DataFile>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.files.poll_next_unpin(cx)
    }
}
