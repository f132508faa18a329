//! The public `Scan`: its options, and the ways to run it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::RecordBatch;
use futures::future::{self, BoxFuture};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::decode::{ITEM_OVERHEAD_BYTES, RowChunk};
use super::files::Files;
use super::files_arrow;
use super::origin::{Origin, TableRead};
use super::plan::{CandidateFile, ScanPlanner, flatten};
use super::read::{DataFileReader, FileRead};
use super::string_layout::StringLayout;
use crate::batch::metrics::ScanMetrics;
use crate::batch::rows::{array_bytes, batch_with_len};
use crate::batch::stream::Batches;
use crate::error::{HasWarnings, Hint, Result, bail, err, warning};
use crate::expr::bind::Scope;
use crate::expr::bound::BoundExpr;
use crate::expr::builder::Expr;
use crate::expr::pruning::PruningPredicate;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::metadata_column::{MetadataColumn, ROW_TRACKING_COLUMNS};
use crate::protocol::properties;
use crate::protocol::schema::{self, ColumnPath, DataType, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::{Progress, ProgressReporter, Unit};
use crate::snapshot::Snapshot;

/// A read of one version of a table. Files are read in parallel, and rows come in the order of the
/// log's files.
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
    wants_row_tracking: bool,
    string_layout: StringLayout,
    limit: Option<u64>,
    uses_skipping: bool,
    uses_bloom_filters: bool,
    progress: ProgressReporter,
}

impl Snapshot {
    /// Starts a read of this version.
    pub fn scan(&self) -> Scan {
        Scan::new(future::ready(Ok(self.clone())).boxed())
    }
}

impl Scan {
    pub(crate) fn new(snapshot: BoxFuture<'static, Result<Snapshot>>) -> Self {
        let options = ScanOptions {
            wants_latest: false,
            filters: Vec::new(),
            columns: None,
            wants_row_tracking: false,
            string_layout: StringLayout::Offsets,
            limit: None,
            uses_skipping: true,
            uses_bloom_filters: true,
            progress: ProgressReporter::default(),
        };
        Self { snapshot, options }
    }

    /// Says that the snapshot stands for the latest version, so a later one may be read in its
    /// place.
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

    /// Adds two long columns after the others: `_row_id`, which a row keeps through updates and
    /// rewrites, and `_row_commit_version`, the version that last inserted or updated it. Neither
    /// [`filter`](Self::filter) nor [`select`](Self::select) can name them.
    ///
    /// The scan fails unless `delta.enableRowTracking` is on at its version, or if it also returns
    /// a column of the table with one of these names.
    pub fn with_row_tracking(mut self) -> Self {
        self.options.wants_row_tracking = true;
        self
    }

    /// Returns strings as `Utf8View` and binary values as `BinaryView`, in place of `Utf8` and
    /// `Binary`, in structs, arrays and maps too. The two fields of a variant stay `Binary`.
    pub fn with_string_views(mut self) -> Self {
        self.options.string_layout = StringLayout::Views;
        self
    }

    /// Stops after this many rows.
    pub fn limit(mut self, rows: u64) -> Self {
        self.options.limit = Some(rows);
        self
    }

    /// With `false`, reads every row and filters it, trusting no statistics. The result is the
    /// same.
    pub fn skipping(mut self, on: bool) -> Self {
        self.options.uses_skipping = on;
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

    async fn bind(self) -> Result<BoundScan> {
        BoundScan::new(&self.snapshot.await?, &self.options)
    }

    /// The planner for a listing of files, which keeps their statistics.
    async fn listing_planner(self) -> Result<ScanPlanner> {
        let mut planner = self.bind().await?.planner;
        planner.keep_stats = true;
        Ok(planner)
    }

    /// Starts reading. Memory stays bounded however slowly the stream is consumed.
    #[tracing::instrument(name = "scan", skip_all)]
    pub async fn stream(self) -> Result<Batches> {
        self.start().await
    }

    /// Boxed, because reading the rows again starts another scan.
    fn start(self) -> BoxFuture<'static, Result<Batches>> {
        Box::pin(async move {
            let options = self.options.clone();
            let scan = self.bind().await?;
            let mut origin = Origin::new(vec![TableRead {
                snapshot: scan.planner.snapshot.clone(),
                filter: scan.reader.predicate.clone(),
            }]);
            if options.wants_latest {
                origin = origin.with_reread(move |newer| {
                    let mut scan = newer.scan();
                    scan.options = options.clone();
                    scan.start()
                });
            }
            Ok(scan.into_batches().with_origin(origin))
        })
    }

    /// Reads all the rows into memory.
    pub async fn collect(self) -> Result<Vec<RecordBatch>> {
        self.stream().await?.into_vec().await
    }

    /// Counts the rows. A file whose rows all match is counted from the log, unopened.
    pub async fn count(self) -> Result<u64> {
        let (rows, _) = self.count_with_metrics().await?;
        Ok(rows)
    }

    /// Counts the rows, and says what was skipped.
    #[tracing::instrument(name = "count", skip_all)]
    pub async fn count_with_metrics(mut self) -> Result<(u64, ScanMetrics)> {
        let limit = self.options.limit.unwrap_or(u64::MAX);
        self.options.columns = Some(Vec::new());
        let mut scan = self.bind().await?;
        scan.planner.keep_stats = true;

        let rows_from_log = Arc::new(AtomicU64::new(0));
        let counter = rows_from_log.clone();
        let trusts_stats = scan.reader.uses_skipping;
        let unanswered = scan.planner.unanswered_batches(move |batch, row| {
            if trusts_stats && let Some(rows) = batch.live_rows(row) {
                counter.fetch_add(rows, Ordering::Relaxed);
                return true;
            }
            false
        });

        let files = scan.file_reads(flatten(unanswered));
        let mut chunk_lengths = scan.reader.read_with(
            files,
            |chunk| Ok(chunk.rows.len as u64),
            |_| ITEM_OVERHEAD_BYTES,
        );
        let mut rows_read = 0;
        while let Some(rows) = chunk_lengths.try_next().await?
            && rows_read < limit
        {
            rows_read += rows;
        }
        let rows = rows_from_log
            .load(Ordering::Relaxed)
            .saturating_add(rows_read);
        Ok((rows.min(limit), scan.reader.metrics.get()))
    }

    /// The data files that this scan would open, after partitions, statistics and indexes. It opens
    /// none.
    #[tracing::instrument(name = "files", skip_all)]
    pub async fn files(self) -> Result<Files> {
        Ok(Files::new(self.listing_planner().await?))
    }

    /// The same files as [`files`](Self::files), as Arrow batches of bounded size with a row for
    /// each file.
    ///
    /// | column | type | holds |
    /// | --- | --- | --- |
    /// | `path` | string | as [`DataFile::path`](crate::DataFile::path) |
    /// | `size` | long | its bytes |
    /// | `modification_time` | timestamp | when it was written |
    /// | `rows` | long | its rows that are not deleted; NULL without statistics |
    /// | `deleted_rows` | long | its rows that a deletion vector removes |
    /// | `partition_values` | struct | each partition column, in its own type |
    /// | `min_values`, `max_values` | struct | each other primitive column that is not binary, in its own type |
    /// | `null_count` | struct | each other column, as a long |
    /// | `tags` | map | its tags; NULL if it has none |
    /// | `deletion_vector` | struct | the fields of [`DeletionVectorInfo`](crate::DeletionVectorInfo), or NULL |
    /// | `base_row_id`, `default_row_commit_version` | long | NULL without row tracking |
    ///
    /// The structs use the columns' current names, and nest as the table's structs do. One that
    /// would have no field is left out, such as `partition_values` in a table without partitions. A
    /// statistic that the log lacks is NULL, and a minimum or maximum may be
    /// [truncated or wide](crate::ColumnStatistics).
    ///
    /// The filter chooses the files. [`select`](Self::select) and [`limit`](Self::limit) have no
    /// effect.
    ///
    /// ```
    /// # use alluvium::arrow::datatypes as arrow_schema;
    /// # #[tokio::main] async fn main() -> alluvium::Result<()> {
    /// use alluvium::arrow::array::AsArray;
    /// use alluvium::arrow::datatypes::Int64Type;
    ///
    /// # let table = alluvium::Table::new("memory:///t")?;
    /// # table.append(alluvium::arrow::array::record_batch!(("id", Int64, [3, 7]))?).await?;
    /// let files = table.scan().filter("id > 5").files_as_arrow().await?.into_vec().await?;
    /// let max_values = files[0]["max_values"].as_struct();
    /// assert_eq!(max_values["id"].as_primitive::<Int64Type>().value(0), 7);
    /// # Ok(()) }
    /// ```
    #[tracing::instrument(name = "files", skip_all)]
    pub async fn files_as_arrow(self) -> Result<Batches> {
        files_arrow::list_files(self.listing_planner().await?)
    }

    /// Reads what this scan needs into the disk cache, keeping no rows.
    pub async fn preload(self) -> Result<ScanMetrics> {
        let scan = self.bind().await?;
        if scan.reader.storage.settings.cache_dir.is_none() {
            let error = err!(InvalidInput, "there is no disk cache to preload");
            return Err(error.with_hint(Hint::SetCacheDir));
        }
        if !scan.reader.storage.settings.uses_cache {
            return Err(err!(InvalidInput, "the disk cache is switched off"));
        }
        let is_local = scan.reader.storage.local_path().is_some();
        let mut batches = scan.into_batches();
        while batches.try_next().await?.is_some() {}
        let mut metrics = batches.metrics();
        if is_local {
            metrics.warn(warning!(NoEffect, "files on a local disk are not cached"));
        }
        Ok(metrics)
    }
}

/// A scan whose filters and columns have been resolved against a snapshot.
struct BoundScan {
    planner: ScanPlanner,
    reader: DataFileReader,
    outputs: Vec<ColumnPath>,
}

impl BoundScan {
    fn new(snapshot: &Snapshot, options: &ScanOptions) -> Result<Self> {
        let config = snapshot.config();
        let predicate = bind_filters(&options.filters, config)?;
        let mut outputs = resolve_outputs(options.columns.as_deref(), config)?;
        if options.wants_row_tracking {
            check_row_tracking(snapshot, &outputs)?;
            let positions = MetadataColumn::row_tracking_positions(config);
            outputs.extend(positions.into_iter().map(|column| vec![column]));
        }
        let mut columns: Vec<_> = outputs.iter().map(|path| path[0]).collect();
        columns.sort_unstable();
        columns.dedup();

        let pruning = if options.uses_skipping {
            predicate.clone()
        } else {
            None
        };
        let planner = ScanPlanner {
            use_index: options.uses_bloom_filters,
            keep_stats: false,
            ..ScanPlanner::new(snapshot, pruning)
        };
        let reads_whole_table = predicate.is_none() && options.limit.is_none();
        let total_bytes = match snapshot.known_totals() {
            Some(totals) if reads_whole_table => Some(totals.bytes),
            _ => None,
        };
        let reader = DataFileReader {
            predicate,
            uses_skipping: options.uses_skipping,
            uses_bloom_filters: options.uses_bloom_filters,
            string_layout: options.string_layout,
            limit: options
                .limit
                .map(|limit| usize::try_from(limit).unwrap_or(usize::MAX)),
            metrics: planner.metrics.clone(),
            progress: options.progress.stage("reading", Unit::Bytes, total_bytes),
            ..DataFileReader::new(snapshot.storage(), config, columns)
        };
        Ok(Self {
            planner,
            reader,
            outputs,
        })
    }

    fn file_reads(
        &self,
        candidates: BoxStream<'static, Result<CandidateFile>>,
    ) -> BoxStream<'static, Result<FileRead>> {
        let uses_skipping = self.reader.uses_skipping;
        candidates
            .map_ok(move |candidate| {
                // Without skipping the planner never saw the filter, so it cannot vouch for any
                // row.
                if uses_skipping {
                    FileRead::from(candidate)
                } else {
                    FileRead::whole(&candidate.add)
                }
            })
            .boxed()
    }

    fn into_batches(self) -> Batches {
        let files = self.file_reads(self.planner.stream());
        read_batches(&self.reader, files, self.outputs)
    }
}

/// The columns with these `names`, or by default the table's.
fn resolve_outputs(
    names: Option<&[String]>,
    config: &TableConfiguration,
) -> Result<Vec<ColumnPath>> {
    let Some(names) = names else {
        let columns = 0..config.fields.len();
        return Ok(columns.map(|column| vec![column]).collect());
    };
    names
        .iter()
        .map(|name| schema::resolve_name(&config.fields, name))
        .collect()
}

/// Fails unless the row tracking columns can follow `outputs`.
fn check_row_tracking(snapshot: &Snapshot, outputs: &[ColumnPath]) -> Result<()> {
    let config = snapshot.config();
    if config.row_tracking_columns().is_none() {
        bail!(
            InvalidInput,
            "version {} has no row ids: they are kept only while {} is true",
            snapshot.version(),
            properties::ROW_TRACKING
        );
    }
    let fields = output_fields(config, outputs);
    for name in ROW_TRACKING_COLUMNS {
        if schema::position(&fields, name).is_some() {
            bail!(
                InvalidInput,
                "the table has a column `{name}`, a name that row tracking needs; \
                 select the other columns"
            );
        }
    }
    Ok(())
}

/// One predicate for all of `filters`; `None` if they pass every row.
pub(crate) fn bind_filters(
    filters: &[Expr],
    config: &TableConfiguration,
) -> Result<Option<Arc<PruningPredicate>>> {
    let scope = Scope::of_table(config);
    let conjuncts = filters
        .iter()
        .map(|filter| scope.bind_predicate(filter.sql()))
        .collect::<Result<_>>()?;
    let predicate = BoundExpr::all(conjuncts);
    if predicate.is_true() {
        return Ok(None);
    }
    Ok(Some(PruningPredicate::new(predicate, config)))
}

/// The `outputs` of `files` as record batches, up to the reader's limit.
pub(crate) fn read_batches(
    reader: &DataFileReader,
    files: BoxStream<'static, Result<FileRead>>,
    outputs: Vec<ColumnPath>,
) -> Batches {
    let fields = output_fields(&reader.config, &outputs);
    let layout = reader.string_layout;
    let schema = layout.schema(arrow_schema(&fields, ArrowForm::Rows));
    let batch_schema = schema.clone();
    let project = move |chunk: RowChunk| {
        let mut arrays = Vec::with_capacity(outputs.len());
        let mut bytes = ITEM_OVERHEAD_BYTES;
        for (path, field) in outputs.iter().zip(batch_schema.fields()) {
            let array = chunk.rows.nested_column(path)?;
            // Measured first, as Arrow leaves the values out of the size of views.
            bytes += array_bytes(&array);
            arrays.push(layout.convert(array, field)?);
        }
        let batch = batch_with_len(&batch_schema, arrays, chunk.rows.len)?;
        Ok((batch, bytes))
    };
    let batches = reader
        .read_with(files, project, |(_, bytes)| *bytes)
        .map_ok(|(batch, _)| batch)
        .boxed();
    let limited = take_rows(batches, reader.limit.unwrap_or(usize::MAX));
    Batches::from_stream(schema, limited).with_metrics(reader.metrics.clone())
}

fn output_fields(config: &TableConfiguration, outputs: &[ColumnPath]) -> Vec<Field> {
    let fields = outputs.iter().map(|path| output_field(config, path));
    fields.collect()
}

/// A field of a struct becomes a column that is named by its whole path.
fn output_field(config: &TableConfiguration, path: &[usize]) -> Field {
    if let Some(index) = path[0].checked_sub(config.fields.len())
        && let Some(name) = ROW_TRACKING_COLUMNS.get(index)
    {
        return Field::new(*name, DataType::Long);
    }
    let field = config.field(path);
    if path.len() == 1 {
        return field.clone();
    }
    Field::new(
        schema::display_path(&config.fields, path),
        field.data_type.clone(),
    )
}

/// The first `limit` rows. At its end, or at an error, it drops `batches`, which stops their
/// read-ahead.
fn take_rows(
    batches: BoxStream<'static, Result<RecordBatch>>,
    limit: usize,
) -> BoxStream<'static, Result<RecordBatch>> {
    stream::try_unfold((batches, limit), |(mut batches, rows_left)| async move {
        if rows_left == 0 {
            return Ok(None);
        }
        let Some(batch) = batches.try_next().await? else {
            return Ok(None);
        };
        let len = batch.num_rows().min(rows_left);
        Ok(Some((batch.slice(0, len), (batches, rows_left - len))))
    })
    .boxed()
}
