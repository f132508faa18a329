//! Reads a checkpoint lazily: the few actions that are not files first, and the file list only when
//! asked.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::OnceCell;

use super::columns::{self, CheckpointRowGroup, SLICE_ROWS};
use super::{SIDECAR_DIRECTORY, parsed_stats};
use crate::batch::rows::validity;
use crate::error::{Result, bail};
use crate::log::file_batch::{FileBatch, WithStats};
use crate::log::listing::CheckpointFiles;
use crate::parquet::file::{FileCaching, ParquetFile};
use crate::protocol::actions::{Actions, Remove};
use crate::protocol::paths;
use crate::runtime::memory::Share;
use crate::runtime::{task, threads};
use crate::storage::object::Object;
use crate::storage::{FileEntry, Storage};

/// Work on a batch of at least this many files goes to the compute threads.
const MIN_HEAVY_BATCH_FILES: usize = 4096;

/// Work to do on each batch of a file list.
pub type FileBatchFn<T> = Arc<dyn Fn(Arc<FileBatch>) -> Result<T> + Send + Sync>;

/// A stored checkpoint. It reads nothing until asked, and remembers what it has read.
pub struct CheckpointReader {
    pub files: CheckpointFiles,
    storage: Arc<Storage>,
    manifest: OnceCell<Arc<CheckpointManifest>>,
    contents: OnceCell<Arc<CheckpointContents>>,
}

/// What a checkpoint's own files hold, without its sidecars.
pub struct CheckpointManifest {
    /// Every action of a JSON checkpoint; all but the file actions of a Parquet one.
    pub actions: Actions,
    parts: Vec<ParquetFile>,
}

/// The file actions of a checkpoint whose parts and sidecars have all been opened.
pub struct CheckpointContents {
    manifest: Arc<CheckpointManifest>,
    /// The parts, and then the sidecars.
    parquet_files: Vec<ParquetFile>,
    /// The `add` actions of a JSON manifest, and those in Parquet too if `is_fully_cached`.
    cached_adds: Vec<Arc<FileBatch>>,
    is_fully_cached: bool,
}

impl CheckpointReader {
    pub fn new(storage: &Arc<Storage>, files: CheckpointFiles) -> Arc<Self> {
        Arc::new(Self {
            files,
            storage: storage.clone(),
            manifest: OnceCell::new(),
            contents: OnceCell::new(),
        })
    }

    pub fn version(&self) -> u64 {
        self.files.version
    }

    /// Reads the actions that are not files. It fails without a protocol and metadata.
    pub async fn manifest(&self) -> Result<&Arc<CheckpointManifest>> {
        self.manifest.get_or_try_init(|| self.read_manifest()).await
    }

    async fn read_manifest(&self) -> Result<Arc<CheckpointManifest>> {
        let file = self.storage.object(self.files.path());
        let manifest = if self.files.path().ends_with(".json") {
            read_json_manifest(&file).await?
        } else {
            self.read_parquet_manifest(&file).await?
        };
        if manifest.actions.protocol.is_none() {
            bail!(
                Corrupt,
                "{file} is damaged: the checkpoint has no protocol action"
            );
        }
        if manifest.actions.metadata.is_none() {
            bail!(
                Corrupt,
                "{file} is damaged: the checkpoint has no metadata action"
            );
        }
        Ok(Arc::new(manifest))
    }

    async fn read_parquet_manifest(&self, first_part: &Object) -> Result<CheckpointManifest> {
        let parts = self.open_parquet_files(&self.files.parts).await?;
        let reads = columns::row_groups(&parts)
            .into_iter()
            .map(CheckpointRowGroup::non_file_actions)
            .collect();
        let mut lines_by_row_group = task::in_parallel(reads, self.storage.io_concurrency());
        let mut actions = Actions::default();
        while let Some(lines) = lines_by_row_group.try_next().await? {
            actions
                .read_json(&lines)
                .map_err(|error| error.in_file(first_part))?;
        }
        Ok(CheckpointManifest { actions, parts })
    }

    async fn open_parquet_files(&self, files: &[FileEntry]) -> Result<Vec<ParquetFile>> {
        let codec = self.storage.settings.page_codec;
        let opens = files
            .iter()
            .map(|file| {
                ParquetFile::open(
                    self.storage.object(&file.path),
                    file.size,
                    FileCaching::Never,
                    codec,
                )
            })
            .collect();
        task::in_parallel(opens, self.storage.io_concurrency())
            .try_collect()
            .await
    }

    /// The path and size of each sidecar. Sidecars are always in the table's own folder, so only
    /// their names count.
    pub async fn sidecars(&self) -> Result<Vec<FileEntry>> {
        let mut files = Vec::new();
        for sidecar in &self.manifest().await?.actions.sidecars {
            let name = sidecar.path.rsplit('/').next().unwrap_or(&sidecar.path);
            files.push(FileEntry {
                path: format!("{SIDECAR_DIRECTORY}/{}", paths::decode(name)),
                size: sidecar.size_in_bytes,
                ..FileEntry::default()
            });
        }
        Ok(files)
    }

    /// Opens the sidecars, and decodes the file list now if it is small enough to keep in memory.
    pub async fn contents(&self) -> Result<Arc<CheckpointContents>> {
        self.contents
            .get_or_try_init(|| self.read_contents())
            .await
            .cloned()
    }

    async fn read_contents(&self) -> Result<Arc<CheckpointContents>> {
        let manifest = self.manifest().await?.clone();
        let mut parquet_files = manifest.parts.clone();
        parquet_files.extend(self.open_parquet_files(&self.sidecars().await?).await?);
        let mut cached_adds = Vec::new();
        for adds in manifest.actions.adds.chunks(SLICE_ROWS) {
            cached_adds.push(Arc::new(FileBatch::from_adds(adds.iter())?));
        }
        let decoded_bytes = columns::row_groups(&parquet_files)
            .iter()
            .map(CheckpointRowGroup::decoded_add_bytes)
            .fold(0, usize::saturating_add);
        let mut contents = CheckpointContents {
            manifest,
            parquet_files,
            cached_adds,
            is_fully_cached: false,
        };
        if decoded_bytes < self.storage.settings.memory.share(Share::CheckpointCache) {
            let batches = contents.map_file_batches(WithStats::Yes, Arc::new(Ok));
            contents.cached_adds = batches.try_collect().await?;
            contents.is_fully_cached = true;
        }
        Ok(Arc::new(contents))
    }
}

async fn read_json_manifest(file: &Object) -> Result<CheckpointManifest> {
    let json = file.read().await?;
    let parsing = task::blocking(move || {
        let mut actions = Actions::default();
        actions.read_json(&json)?;
        Ok(actions)
    });
    Ok(CheckpointManifest {
        actions: parsing.await.map_err(|error| error.in_file(file))?,
        parts: Vec::new(),
    })
}

impl CheckpointContents {
    /// Runs `work` on each batch of `add` actions, in parallel, and yields the results in order.
    pub fn map_file_batches<T: Send + 'static>(
        &self,
        with_stats: WithStats,
        work: FileBatchFn<T>,
    ) -> BoxStream<'static, Result<T>> {
        let cached = map_batches(&self.cached_adds, work.clone());
        if self.is_fully_cached {
            return cached;
        }
        let stored = columns::map_file_action(
            &self.parquet_files,
            "add",
            move |file| columns::add_leaves(file, with_stats),
            move |file, batch| {
                let adds = decode_adds(&batch).map_err(|error| error.in_file(&file.object))?;
                adds.map(|adds| work(Arc::new(adds))).transpose()
            },
        );
        cached.chain(stored).boxed()
    }

    /// The `remove` actions, a batch at a time.
    pub fn tombstones(&self) -> BoxStream<'static, Result<Vec<Remove>>> {
        let stored = columns::map_file_action(
            &self.parquet_files,
            "remove",
            columns::remove_leaves,
            |file, batch| {
                let removes =
                    decode_removes(&batch).map_err(|error| error.in_file(&file.object))?;
                Ok(Some(removes))
            },
        );
        let in_manifest = self.manifest.actions.removes.clone();
        stream::iter([Ok(in_manifest)]).chain(stored).boxed()
    }
}

/// The actions in a batch of the `add` column; `None` if its rows all hold other actions.
fn decode_adds(batch: &RecordBatch) -> Result<Option<FileBatch>> {
    let is_add = BooleanArray::new(validity(batch.column(0)), None);
    if is_add.true_count() == 0 {
        return Ok(None);
    }
    let adds = filter(batch.column(0), &is_add)?;
    FileBatch::from_checkpoint(&adds, parsed_stats::to_json(&adds)?).map(Some)
}

fn decode_removes(batch: &RecordBatch) -> Result<Vec<Remove>> {
    let mut actions = Actions::default();
    actions.read_json(&columns::json_lines(batch)?)?;
    Ok(actions.removes)
}

/// Runs `work` on batches that are in memory, in parallel, and yields the results in order.
pub fn map_batches<T: Send + 'static>(
    batches: &[Arc<FileBatch>],
    work: FileBatchFn<T>,
) -> BoxStream<'static, Result<T>> {
    let mut jobs = Vec::new();
    for batch in batches {
        let batch = batch.clone();
        let work = work.clone();
        let is_heavy = batch.len() >= MIN_HEAVY_BATCH_FILES;
        jobs.push(async move { task::compute_if(is_heavy, move || work(batch)).await });
    }
    task::in_parallel(jobs, threads::thread_count())
}
