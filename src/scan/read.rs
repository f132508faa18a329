//! Reads data files in parallel, in order, within a memory budget.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};

pub use super::decode::RowChunk;
use super::decode::{DecodeRequest, FetchedRowGroup};
use super::deletion_vectors;
use super::plan::{CandidateFile, flatten};
use super::row_groups::{RowGroupSelector, SelectedRowGroup};
use super::scan_file::ScanFile;
use super::string_layout::StringLayout;
use crate::batch::metrics::MetricsRecorder;
use crate::error::{ErrorKind, Result, bail};
use crate::expr::pruning::PruningPredicate;
use crate::parquet::file::{FileCaching, ParquetFile};
use crate::parquet::part::RowGroupPart;
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::RowSet;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::memory::{Reservation, Share};
use crate::runtime::prefetch::Prefetched;
use crate::runtime::progress::ProgressStage;
use crate::runtime::{task, threads};
use crate::storage::Storage;

/// Reading further ahead than this for each core gains nothing.
const MAX_READ_AHEAD_BYTES_PER_CORE: usize = 20 << 20;
/// A limit without a filter is usually met by the first file, so few are opened at once.
const CONCURRENCY_WITH_LIMIT: usize = 2;
/// A file of at most this many rows has about one page a column, so its page index is not worth a
/// request.
const SINGLE_PAGE_ROWS: u64 = 20_000;

/// One file to read, and which of its rows.
#[derive(Debug, Clone)]
pub struct FileRead {
    pub add: Arc<Add>,
    /// Whether the predicate is known to hold for every row.
    pub all_rows_match: bool,
    /// Exactly these positions, whatever the file's deletion vector says.
    pub only: Option<Arc<RowSet>>,
    /// Leaves out these positions as well as the deleted ones.
    pub except: Option<Arc<RowSet>>,
}

impl FileRead {
    /// Every row that is not deleted.
    pub fn whole(add: &Arc<Add>) -> Self {
        Self {
            add: add.clone(),
            all_rows_match: false,
            only: None,
            except: None,
        }
    }

    /// The rows at these positions, deleted or not.
    pub fn only(add: &Arc<Add>, rows: Arc<RowSet>) -> Self {
        Self {
            only: Some(rows),
            ..Self::whole(add)
        }
    }
}

impl From<CandidateFile> for FileRead {
    fn from(candidate: CandidateFile) -> Self {
        Self {
            all_rows_match: candidate.all_rows_match,
            ..Self::whole(&candidate.add)
        }
    }
}

/// The budget of which a reader's read-ahead takes its share.
#[derive(Clone, Copy)]
pub enum ReaderMemory {
    /// The reader reserves its share from the pool.
    Unreserved(usize),
    /// The caller holds a reservation that covers it.
    Reserved(usize),
}

/// The settings of a read of data files. Change them with struct update syntax from [`Self::new`].
#[derive(Clone)]
pub struct DataFileReader {
    pub storage: Arc<Storage>,
    pub config: Arc<TableConfiguration>,
    /// Positions among the table's columns and then the [`MetadataColumn`] ones.
    pub columns: Vec<usize>,
    pub predicate: Option<Arc<PruningPredicate>>,
    /// Whether the predicate is applied to rows, or only prunes what is read.
    pub filters_rows: bool,
    /// Whether row groups and pages are pruned at all.
    pub uses_skipping: bool,
    pub uses_bloom_filters: bool,
    pub wants_positions: bool,
    /// That of the record batches which are made of the chunks. The chunks have offsets.
    pub string_layout: StringLayout,
    /// The consumer stops after about this many rows.
    pub limit: Option<usize>,
    pub memory: ReaderMemory,
    pub metrics: MetricsRecorder,
    /// Advanced by stored bytes.
    pub progress: ProgressStage,
}

impl DataFileReader {
    /// Reads `columns` of every live row.
    pub fn new(
        storage: &Arc<Storage>,
        config: &Arc<TableConfiguration>,
        columns: Vec<usize>,
    ) -> Self {
        Self {
            storage: storage.clone(),
            config: config.clone(),
            columns,
            predicate: None,
            filters_rows: true,
            uses_skipping: true,
            uses_bloom_filters: true,
            wants_positions: false,
            string_layout: StringLayout::Offsets,
            limit: None,
            memory: ReaderMemory::Unreserved(storage.settings.memory.limit()),
            metrics: MetricsRecorder::default(),
            progress: ProgressStage::default(),
        }
    }

    /// Reads everything that a rewrite must carry over.
    pub fn for_rewrite(storage: &Arc<Storage>, config: &Arc<TableConfiguration>) -> Self {
        let mut columns: Vec<_> = (0..config.fields.len()).collect();
        columns.extend(MetadataColumn::row_tracking_positions(config));
        Self::new(storage, config, columns)
    }

    /// [`Self::read`] for a list of files.
    pub fn read_all(&self, files: Vec<FileRead>) -> BoxStream<'static, Result<RowChunk>> {
        self.read(stream::iter(files).map(Ok))
    }

    /// The rows of `files`, in order. Files are opened and decoded ahead of the consumer.
    pub fn read(
        &self,
        files: impl Stream<Item = Result<FileRead>> + Send + 'static,
    ) -> BoxStream<'static, Result<RowChunk>> {
        self.read_with(files, Ok, RowChunk::bytes)
    }

    /// Like [`Self::read`], with `work` done on each chunk by the thread that decoded it.
    ///
    /// Results wait for the consumer up to a total of their `size_of`, which the stream reserves
    /// until it ends.
    pub fn read_with<T: Send + 'static>(
        &self,
        files: impl Stream<Item = Result<FileRead>> + Send + 'static,
        work: impl Fn(RowChunk) -> Result<T> + Send + Sync + 'static,
        size_of: fn(&T) -> usize,
    ) -> BoxStream<'static, Result<T>> {
        let concurrency = if self.limit.is_some() && self.predicate.is_none() {
            CONCURRENCY_WITH_LIMIT
        } else {
            self.storage.io_concurrency()
        };
        let reservation = self.reserve_read_ahead();
        // At least a byte for each job, so that no job weighs nothing.
        let read_ahead_bytes = reservation.bytes().max(concurrency);
        // With a limit, a turn decodes a single chunk, which may be all that is wanted.
        let turn_bytes = if self.limit.is_some() {
            1
        } else {
            read_ahead_bytes / threads::thread_count()
        };
        // This minimum keeps the number of jobs under way within `concurrency`.
        let min_job_bytes = read_ahead_bytes / concurrency;

        let reader = Arc::new(self.clone());
        let work = Arc::new(work);
        let row_groups = reader.clone().open_files(files, concurrency);
        let jobs = row_groups.map_ok(move |row_group| {
            let job_bytes = reader
                .decoded_bytes(&row_group)
                .min(turn_bytes)
                .max(min_job_bytes);
            let reader = reader.clone();
            let work = work.clone();
            let job = async move {
                let fetched = reader.fetch_matching_rows(row_group).await?;
                task::compute(move || {
                    let results = fetched.decode()?.map(move |chunk| work(chunk?));
                    Prefetched::first_chunk(Box::new(results), turn_bytes, size_of)
                })
                .await
            };
            (job_bytes, job)
        });
        let results = task::read_ahead(jobs, read_ahead_bytes)
            .map_ok(Prefetched::into_stream)
            .try_flatten();
        hold_until_end(results.boxed(), reservation)
    }

    fn reserve_read_ahead(&self) -> Reservation {
        let max_bytes = MAX_READ_AHEAD_BYTES_PER_CORE * threads::thread_count();
        let share = |budget| Share::ScanReadAhead.of(budget).min(max_bytes);
        match self.memory {
            ReaderMemory::Unreserved(budget) => self.storage.settings.memory.reserve(share(budget)),
            ReaderMemory::Reserved(budget) => Reservation::covered(share(budget)),
        }
    }

    fn decoded_bytes(&self, row_group: &SelectedRowGroup) -> usize {
        let file = &row_group.file;
        file.parquet
            .decoded_bytes(row_group.index, &file.leaves(&self.columns))
    }

    /// The row groups to read of each file in turn.
    fn open_files(
        self: Arc<Self>,
        files: impl Stream<Item = Result<FileRead>> + Send + 'static,
        concurrency: usize,
    ) -> BoxStream<'static, Result<SelectedRowGroup>> {
        let jobs = files
            .enumerate()
            .map(move |(index, file)| Ok((1, self.clone().open_file(index, file?))));
        flatten(task::read_ahead(jobs, concurrency))
    }

    async fn open_file(
        self: Arc<Self>,
        index: usize,
        read: FileRead,
    ) -> Result<Vec<SelectedRowGroup>> {
        let deletion_vector = if read.only.is_some() {
            None
        } else {
            read.add.deletion_vector.as_deref()
        };
        let (mut parquet, mut excluded) = futures::try_join!(
            open_data_file(&self.storage, &read.add),
            deletion_vectors::load(&self.storage, deletion_vector)
        )?;
        self.metrics
            .update(|metrics| metrics.opened.add(1, read.add.bytes()));
        let named_rows = read.only.as_deref().unwrap_or(&excluded);
        if named_rows.max().is_some_and(|last| last >= parquet.rows()) {
            bail!(
                Corrupt,
                "{} has fewer rows than its deletion vector names",
                parquet.object
            );
        }
        if let Some(except) = &read.except {
            excluded |= except.as_ref();
        }

        let predicate = if read.all_rows_match {
            None
        } else {
            self.predicate.clone()
        };
        let may_skip_pages = self.uses_skipping && (predicate.is_some() || read.only.is_some());
        if may_skip_pages && parquet.rows() > SINGLE_PAGE_ROWS {
            // The page index only saves work, so a failure to read it is ignored.
            parquet = parquet.clone().with_page_index().await.unwrap_or(parquet);
        }
        let file = ScanFile::new(index, read.add, parquet, &self.config, predicate)?;
        let selector = RowGroupSelector {
            predicate: if self.uses_skipping {
                file.predicate.clone()
            } else {
                None
            },
            file: Arc::new(file),
            uses_bloom_filters: self.uses_bloom_filters && self.storage.settings.uses_bloom_filters,
            included: read.only,
            excluded,
            metrics: self.metrics.clone(),
            progress: self.progress.clone(),
        };
        selector.select().await
    }

    /// Fetches a row group. With a filter, its columns are read first, and the others only where it
    /// holds.
    async fn fetch_matching_rows(
        &self,
        mut row_group: SelectedRowGroup,
    ) -> Result<FetchedRowGroup> {
        let file = row_group.file.clone();
        let mut request = DecodeRequest {
            columns: self.columns.clone(),
            filter: None,
            wants_positions: self.wants_positions,
        };
        if let Some(predicate) = &file.predicate
            && self.filters_rows
            && !row_group.all_rows_match
        {
            let mut filter_columns = predicate.predicate().columns();
            let filter_leaves = file.leaves(&filter_columns);
            let wanted_leaves = file.leaves(&self.columns);
            if wanted_leaves
                .iter()
                .all(|leaf| filter_leaves.contains(leaf))
            {
                // The filter reads all that is wanted, so one pass does.
                filter_columns.retain(|column| !self.columns.contains(column));
                request.columns.extend(filter_columns);
                request.filter = Some(predicate.clone());
            } else {
                let first_pass = DecodeRequest {
                    columns: filter_columns,
                    filter: Some(predicate.clone()),
                    wants_positions: true,
                };
                let fetched = fetch(&row_group, first_pass).await?;
                row_group.rows = Some(task::compute(move || fetched.matching_rows()).await?);
            }
        }
        let fetched = fetch(&row_group, request).await;
        self.progress.advance(row_group.stored_bytes);
        fetched
    }
}

/// `items`, with `reservation` given back once they have all been taken, or the stream is dropped.
fn hold_until_end<T: Send + 'static>(
    items: BoxStream<'static, T>,
    reservation: Reservation,
) -> BoxStream<'static, T> {
    stream::unfold(
        (items, reservation),
        |(mut items, reservation)| async move {
            let item = items.next().await?;
            Some((item, (items, reservation)))
        },
    )
    .fuse()
    .boxed()
}

async fn fetch(row_group: &SelectedRowGroup, request: DecodeRequest) -> Result<FetchedRowGroup> {
    let file = &row_group.file;
    // A selection of every row would only slow the decoder.
    let rows = row_group
        .rows
        .clone()
        .filter(|rows| rows.count_set_bits() < rows.len());
    let selects_nothing = rows.as_ref().is_some_and(|rows| rows.count_set_bits() == 0);
    let leaves = if selects_nothing {
        Vec::new()
    } else {
        file.leaves(&request.columns)
    };
    let part = RowGroupPart {
        row_group: row_group.index,
        leaves,
        rows,
    };
    let source = file.parquet.fetch(&part).await?;
    Ok(FetchedRowGroup {
        file: file.clone(),
        part,
        source,
        first_row: row_group.first_row,
        request,
    })
}

/// Reads a data file's footer.
pub async fn open_data_file(storage: &Storage, add: &Add) -> Result<ParquetFile> {
    let object = storage.resolve(&add.path)?;
    let caching = FileCaching::Immutable {
        stamp: add.modification_time,
    };
    let opened = ParquetFile::open(object, add.bytes(), caching, storage.settings.page_codec).await;
    opened.map_err(|error| match error.kind() {
        ErrorKind::NotFound => error.context("a data file is missing; VACUUM may have deleted it"),
        _ => error,
    })
}
