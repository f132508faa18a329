//! Reads data files in parallel, in order, within a memory budget.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};

use super::decode::{Decoder, OpenFile};
use super::plan::Candidate;
use super::row_groups::{self, RowGroup};
use super::vectors;
use crate::batch::metrics::MetricsRecorder;
use crate::batch::rows::Rows;
use crate::error::{ErrorKind, Result, bail};
use crate::expr::pruning::PruningPredicate;
use crate::parquet::file::{ParquetFile, Part};
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::RowSet;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::ProgressStage;
use crate::runtime::task::{self, Turn};
use crate::storage::Storage;

/// Decoded rows wait for the consumer in at most this share of the memory budget.
const AHEAD_SHARE: usize = 8;
/// More than this for each core gains nothing.
const AHEAD_PER_CORE: usize = 20 << 20;

/// One file to read.
#[derive(Debug, Clone)]
pub struct FileRead {
    pub add: Arc<Add>,
    /// Whether the filter is known to hold for every row.
    pub always: bool,
    /// Exactly these positions, whatever the file's deletion vector says.
    pub only: Option<Arc<RowSet>>,
    /// Leaves out these positions as well as the deleted ones.
    pub except: Option<Arc<RowSet>>,
}

impl FileRead {
    pub fn whole(add: &Arc<Add>) -> Self {
        Self {
            add: add.clone(),
            always: false,
            only: None,
            except: None,
        }
    }

    pub fn only(add: &Arc<Add>, rows: Arc<RowSet>) -> Self {
        Self {
            only: Some(rows),
            ..Self::whole(add)
        }
    }
}

impl From<Candidate> for FileRead {
    fn from(candidate: Candidate) -> Self {
        Self {
            always: candidate.always,
            ..Self::whole(&candidate.add)
        }
    }
}

/// Consecutive surviving rows of one file.
pub struct Chunk {
    /// The file's place among those read.
    pub file: usize,
    pub rows: Rows,
    /// Each row's position in its file, if asked for.
    pub positions: Vec<u64>,
}

impl Chunk {
    pub fn bytes(&self) -> usize {
        self.rows.bytes() + self.positions.len() * 8 + 64
    }
}

#[derive(Clone)]
pub struct Reader {
    pub storage: Arc<Storage>,
    pub table: Arc<TableConfiguration>,
    /// Positions among the table's columns and then the [`MetadataColumn`] ones.
    pub columns: Vec<usize>,
    pub judge: Option<Arc<PruningPredicate>>,
    /// Whether the judge's predicate is applied to rows, or only chooses what to read.
    pub filters_rows: bool,
    pub skips: bool,
    pub uses_bloom_filters: bool,
    pub wants_positions: bool,
    /// The consumer stops after about this many rows.
    pub limit: Option<usize>,
    pub memory: usize,
    pub counters: MetricsRecorder,
    /// Advanced by stored bytes.
    pub progress: ProgressStage,
}

impl Reader {
    pub fn new(
        storage: &Arc<Storage>,
        table: &Arc<TableConfiguration>,
        columns: Vec<usize>,
    ) -> Self {
        Self {
            storage: storage.clone(),
            table: table.clone(),
            columns,
            judge: None,
            filters_rows: true,
            skips: true,
            uses_bloom_filters: true,
            wants_positions: false,
            limit: None,
            memory: storage.settings.memory.limit(),
            counters: MetricsRecorder::default(),
            progress: ProgressStage::default(),
        }
    }

    /// Reads everything that a rewrite must carry over.
    pub fn for_rewrite(storage: &Arc<Storage>, table: &Arc<TableConfiguration>) -> Self {
        Self::new(
            storage,
            table,
            [
                (0..table.fields.len()).collect(),
                MetadataColumn::tracking(table),
            ]
            .concat(),
        )
    }

    pub fn read_all(&self, files: Vec<FileRead>) -> BoxStream<'static, Result<Chunk>> {
        self.read(stream::iter(files).map(Ok))
    }

    pub fn read(
        &self,
        files: impl Stream<Item = Result<FileRead>> + Send + 'static,
    ) -> BoxStream<'static, Result<Chunk>> {
        self.read_with(files, Ok, Chunk::bytes)
    }

    /// Like [`Self::read`], with `work` done on each chunk by the thread that decoded it.
    pub fn read_with<T: Send + 'static>(
        &self,
        files: impl Stream<Item = Result<FileRead>> + Send + 'static,
        work: impl Fn(Chunk) -> Result<T> + Send + Sync + 'static,
        weigh: fn(&T) -> usize,
    ) -> BoxStream<'static, Result<T>> {
        let (reader, work) = (Arc::new(self.clone()), Arc::new(work));
        let is_brief = self.limit.is_some() && self.judge.is_none();
        let width = if is_brief {
            2
        } else {
            self.storage.io_concurrency()
        };
        let capacity = (self.memory / AHEAD_SHARE).clamp(width, AHEAD_PER_CORE * task::cores());
        let turn = if self.limit.is_some() {
            1
        } else {
            capacity / task::cores()
        };

        let opener = reader.clone();
        let opening = files
            .enumerate()
            .map(move |(at, file)| Ok((1, opener.clone().open(at, file?))));
        let groups = super::plan::flatten(task::read_ahead(opening, width));
        let jobs = groups.map_ok(move |group| {
            let file = &group.file;
            let decoded = file
                .parquet
                .decoded_bytes(group.index, &file.leaves(&reader.columns));
            let weight = decoded.min(turn).max(capacity / width);
            let (reader, work) = (reader.clone(), work.clone());
            let job = async move {
                let decoder = reader.prepare(group).await?;
                task::compute(move || {
                    Turn::take(
                        Box::new(decoder.start()?.map(move |chunk| work(chunk?))),
                        turn,
                        weigh,
                    )
                })
                .await
            };
            (weight, job)
        });
        task::read_ahead(jobs, capacity)
            .map_ok(Turn::into_stream)
            .try_flatten()
            .boxed()
    }

    async fn open(self: Arc<Self>, at: usize, read: FileRead) -> Result<Vec<RowGroup>> {
        let add = &read.add;
        let vector = add
            .deletion_vector
            .as_deref()
            .filter(|_| read.only.is_none());
        let parquet = open_data_file(&self.storage, add);
        let (mut parquet, mut deleted) =
            futures::try_join!(parquet, vectors::load(&self.storage, vector))?;
        if deleted
            .max()
            .max(read.only.as_ref().and_then(|rows| rows.max()))
            >= Some(parquet.rows())
        {
            bail!(
                Corrupt,
                "{} has fewer rows than its deletion vector names",
                parquet.object
            );
        }
        if let Some(except) = &read.except {
            deleted |= except.as_ref();
        }
        let judge = self.judge.clone().filter(|_| !read.always);
        if (judge.is_some() || read.only.is_some())
            && self.skips
            && parquet.rows() > row_groups::ONE_PAGE_ROWS
        {
            // The page index only saves work.
            parquet = parquet.clone().with_page_index().await.unwrap_or(parquet);
        }
        let file = Arc::new(OpenFile::new(
            at,
            read.add.clone(),
            parquet,
            &self.table,
            judge,
        )?);
        row_groups::choose(&self, file, deleted, read.only).await
    }

    /// Fetches a row group. With a filter, its columns are read first, and the others only where it holds.
    async fn prepare(&self, mut group: RowGroup) -> Result<Decoder> {
        let file = group.file.clone();
        let mut filter = file
            .judge
            .clone()
            .filter(|_| self.filters_rows && !group.always);
        let mut columns = self.columns.clone();
        if let Some(judge) = &filter {
            let deciding = judge.predicate().columns();
            if file
                .leaves(&columns)
                .iter()
                .all(|leaf| file.leaves(&deciding).contains(leaf))
            {
                columns.extend(
                    deciding
                        .into_iter()
                        .filter(|column| !self.columns.contains(column)),
                );
            } else {
                let decoder = self.decoder(&group, deciding, filter.take(), true).await?;
                let (first, len) = (group.first_row, file.parquet.group_rows(group.index));
                group.rows = Some(task::compute(move || decoder.matches(first, len)).await?);
            }
        }
        let decoder = self
            .decoder(&group, columns, filter, self.wants_positions)
            .await;
        self.progress.advance(group.stored_bytes);
        decoder
    }

    async fn decoder(
        &self,
        group: &RowGroup,
        columns: Vec<usize>,
        filter: Option<Arc<PruningPredicate>>,
        positions: bool,
    ) -> Result<Decoder> {
        let rows = group
            .rows
            .clone()
            .filter(|rows: &BooleanBuffer| rows.count_set_bits() < rows.len());
        let is_empty = rows.as_ref().is_some_and(|rows| rows.count_set_bits() == 0);
        let leaves = if is_empty {
            Vec::new()
        } else {
            group.file.leaves(&columns)
        };
        let part = Part {
            row_group: group.index,
            leaves,
            rows,
        };
        let source = group.file.parquet.fetch(&part).await?;
        Ok(Decoder {
            file: group.file.clone(),
            part,
            source,
            first_row: group.first_row,
            columns,
            filter,
            positions,
        })
    }
}

pub async fn open_data_file(storage: &Storage, add: &Add) -> Result<ParquetFile> {
    let opened = ParquetFile::open(
        storage.resolve(&add.path)?,
        add.bytes(),
        Some(add.modification_time),
    )
    .await;
    opened.map_err(|error| match error.kind() {
        ErrorKind::NotFound => error.context("a data file is missing; VACUUM may have deleted it"),
        _ => error,
    })
}
