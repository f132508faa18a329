//! Reads a checkpoint lazily: the few actions that are not files first, and the file list only when asked.

use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{filter, filter_record_batch};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::OnceCell;

use super::{SIDECAR_DIRECTORY, parsed_stats};
use crate::batch::rows::validity;
use crate::error::{Error, Result, bail};
use crate::log::file_batch::FileBatch;
use crate::log::listing::CheckpointFiles;
use crate::parquet::file::{ParquetFile, Part};
use crate::protocol::actions::{Actions, Remove};
use crate::protocol::paths;
use crate::runtime::task;
use crate::storage::Storage;

/// Each action that is not a file, with a field that it always has.
const HEAD_ACTIONS: [(&str, &str); 5] = [
    ("protocol", "minReaderVersion"),
    ("metaData", "id"),
    ("txn", "appId"),
    ("domainMetadata", "domain"),
    ("sidecar", "path"),
];

/// A row group is decoded in runs of this many rows, so that one large group still uses every core.
const RUN_ROWS: usize = 1 << 16;
const HEAVY_FILES: usize = 4096;
/// A file list is kept in memory if it takes less than this share of the budget.
const CACHED_SHARE: usize = 16;

pub struct Checkpoint {
    pub files: CheckpointFiles,
    storage: Arc<Storage>,
    manifest: OnceCell<Arc<Manifest>>,
    contents: OnceCell<Arc<Contents>>,
}

/// The checkpoint's own files.
pub struct Manifest {
    /// All but the file actions in Parquet.
    pub actions: Actions,
    parts: Vec<ParquetFile>,
}

/// A checkpoint whose parts and sidecars are all there.
pub struct Contents {
    manifest: Arc<Manifest>,
    parts: Vec<ParquetFile>,
    /// The files of a JSON manifest, and all the others too once `parts_are_held`.
    held: Vec<Arc<FileBatch>>,
    parts_are_held: bool,
}

impl Checkpoint {
    pub fn new(storage: &Arc<Storage>, files: CheckpointFiles) -> Arc<Self> {
        Arc::new(Self {
            files,
            storage: storage.clone(),
            manifest: OnceCell::new(),
            contents: OnceCell::new(),
        })
    }

    pub async fn manifest(&self) -> Result<&Arc<Manifest>> {
        self.manifest.get_or_try_init(|| self.read_manifest()).await
    }

    async fn read_manifest(&self) -> Result<Arc<Manifest>> {
        let first = self.storage.object(&self.files.parts[0].path);
        let mut manifest = Manifest {
            actions: Actions::default(),
            parts: Vec::new(),
        };
        if self.files.parts[0].path.ends_with(".json") {
            let bytes = first.read().await?;
            let parse = move || manifest.actions.read_json(&bytes).map(|()| manifest);
            manifest = task::blocking(parse)
                .await
                .map_err(|error| error.in_file(&first))?;
        } else {
            let open = |part: &crate::storage::Entry| {
                ParquetFile::open(self.storage.object(&part.path), part.size, None)
            };
            manifest.parts = task::in_parallel(
                self.files.parts.iter().map(open).collect(),
                self.storage.io_concurrency(),
            )
            .try_collect()
            .await?;
            let mut lines = task::in_parallel(
                row_groups(&manifest.parts)
                    .into_iter()
                    .map(head_lines)
                    .collect(),
                self.storage.io_concurrency(),
            );
            while let Some(lines) = lines.try_next().await? {
                manifest
                    .actions
                    .read_json(&lines)
                    .map_err(|error| error.in_file(&first))?;
            }
        }
        match (&manifest.actions.protocol, &manifest.actions.metadata) {
            (None, _) => bail!(
                Corrupt,
                "{first} is damaged: the checkpoint has no protocol action"
            ),
            (_, None) => bail!(
                Corrupt,
                "{first} is damaged: the checkpoint has no metadata action"
            ),
            _ => Ok(Arc::new(manifest)),
        }
    }

    /// The sidecars' paths below the table's root, with their sizes.
    pub async fn sidecars(&self) -> Result<Vec<(String, u64)>> {
        let locate = |uri: &str| {
            format!(
                "{SIDECAR_DIRECTORY}/{}",
                paths::decode(uri.rsplit('/').next().unwrap_or(uri))
            )
        };
        Ok(self
            .manifest()
            .await?
            .actions
            .sidecars
            .iter()
            .map(|it| (locate(&it.path), it.size_in_bytes))
            .collect())
    }

    pub async fn contents(&self) -> Result<Arc<Contents>> {
        self.contents
            .get_or_try_init(|| self.read_contents())
            .await
            .cloned()
    }

    async fn read_contents(&self) -> Result<Arc<Contents>> {
        let manifest = self.manifest().await?.clone();
        let open =
            |(path, size): (String, u64)| ParquetFile::open(self.storage.object(&path), size, None);
        let sidecars = task::in_parallel(
            self.sidecars().await?.into_iter().map(open).collect(),
            self.storage.io_concurrency(),
        );
        let parts = [manifest.parts.clone(), sidecars.try_collect().await?].concat();
        let held = manifest
            .actions
            .adds
            .chunks(RUN_ROWS)
            .map(|adds| FileBatch::from_adds(adds.iter()).map(Arc::new));
        let mut contents = Contents {
            held: held.collect::<Result<_>>()?,
            manifest,
            parts,
            parts_are_held: false,
        };
        let sizes = row_groups(&contents.parts)
            .into_iter()
            .map(|(file, group)| file.decoded_bytes(group, &add_leaves(&file, true)));
        if sizes.fold(0, usize::saturating_add)
            < self.storage.settings.memory.limit() / CACHED_SHARE
        {
            contents.held = contents.map_files(true, Arc::new(Ok)).try_collect().await?;
            contents.parts_are_held = true;
        }
        Ok(Arc::new(contents))
    }
}

impl Contents {
    /// Runs `work` on each batch of files, in parallel, and yields the results in order.
    pub fn map_files<T: Send + 'static>(
        &self,
        with_stats: bool,
        work: Arc<dyn Fn(Arc<FileBatch>) -> Result<T> + Send + Sync>,
    ) -> BoxStream<'static, Result<T>> {
        let held = map_batches(&self.held, work.clone());
        if self.parts_are_held {
            return held;
        }
        let decode = move |batch: RecordBatch| {
            let present = BooleanArray::new(validity(batch.column(0)), None);
            if present.true_count() == 0 {
                return Ok(None);
            }
            let adds = filter(batch.column(0), &present)?;
            FileBatch::from_checkpoint(&adds, parsed_stats::to_json(&adds)?).map(Some)
        };
        let rest = map_action(
            &self.parts,
            "add",
            move |file| add_leaves(file, with_stats),
            move |file, batch| {
                decode(batch)
                    .map_err(|error: Error| error.in_file(&file.object))?
                    .map(|batch| work(Arc::new(batch)))
                    .transpose()
            },
        );
        held.chain(rest).boxed()
    }

    pub fn tombstones(&self) -> BoxStream<'static, Result<Vec<Remove>>> {
        let is_wanted = |path: &[String]| {
            path[0] == "remove"
                && path
                    .get(1)
                    .is_some_and(|it| !it.starts_with("stats") && !it.ends_with("_parsed"))
        };
        let stored = map_action(
            &self.parts,
            "remove",
            move |file| file.leaves_where(is_wanted),
            |file, batch| {
                let mut actions = Actions::default();
                json_lines(&batch)
                    .and_then(|lines| actions.read_json(&lines))
                    .map_err(|error| error.in_file(&file.object))?;
                Ok(Some(actions.removes))
            },
        );
        stream::iter([Ok(self.manifest.actions.removes.clone())])
            .chain(stored)
            .boxed()
    }
}

/// Runs `work` on batches that are in memory, in parallel, and yields the results in order.
pub fn map_batches<T: Send + 'static>(
    batches: &[Arc<FileBatch>],
    work: Arc<dyn Fn(Arc<FileBatch>) -> Result<T> + Send + Sync>,
) -> BoxStream<'static, Result<T>> {
    let job = |batch: &Arc<FileBatch>| {
        let (batch, work) = (batch.clone(), work.clone());
        async move { task::compute_if(batch.len() >= HEAVY_FILES, move || work(batch)).await }
    };
    task::in_parallel(batches.iter().map(job).collect(), task::cores())
}

fn row_groups(files: &[ParquetFile]) -> Vec<(ParquetFile, usize)> {
    files
        .iter()
        .flat_map(|file| (0..file.footer().num_row_groups()).map(|group| (file.clone(), group)))
        .collect()
}

fn add_leaves(file: &ParquetFile, with_stats: bool) -> Vec<usize> {
    file.leaves_where(|path| match path {
        [action, field, ..] => {
            action == "add"
                && field != "partitionValues_parsed"
                && (with_stats || !field.starts_with("stats"))
        }
        _ => false,
    })
}

/// The leaf `action.field`, unless the row group's statistics show it to be NULL throughout.
fn used_leaf(file: &ParquetFile, group: usize, action: &str, field: &str) -> Option<usize> {
    let leaf = *file.leaves_where(|path| path == [action, field]).first()?;
    let nulls = file
        .footer()
        .row_group(group)
        .column(leaf)
        .statistics()
        .and_then(|stats| stats.null_count_opt());
    (nulls != Some(file.group_rows(group) as u64)).then_some(leaf)
}

/// Runs `work` on the batches of one file action's column.
fn map_action<T: Send + 'static>(
    files: &[ParquetFile],
    action: &str,
    leaves: impl Fn(&ParquetFile) -> Vec<usize>,
    work: impl Fn(&ParquetFile, RecordBatch) -> Result<Option<T>> + Send + Sync + 'static,
) -> BoxStream<'static, Result<T>> {
    let groups = row_groups(files)
        .into_iter()
        .filter(|(file, group)| used_leaf(file, *group, action, "path").is_some());
    let fetch = |(file, row_group): (ParquetFile, usize)| {
        let part = Part {
            row_group,
            leaves: leaves(&file),
            rows: None,
        };
        async move { Ok((file.fetch(&part).await?, file, part)) }
    };
    let work = Arc::new(work);
    let runs = task::in_parallel(groups.map(fetch).collect(), task::cores() + 1).map_ok(
        move |(source, file, part)| {
            let (total, work) = (file.group_rows(part.row_group), work.clone());
            stream::iter((0..total).step_by(RUN_ROWS)).map(move |start| {
                let (source, file, mut part, work) =
                    (source.clone(), file.clone(), part.clone(), work.clone());
                let decode = move || {
                    part.rows = (total > RUN_ROWS)
                        .then(|| run_of(start..total.min(start + RUN_ROWS), total));
                    file.decode(source, &part)?
                        .filter_map(|batch| batch.and_then(|it| work(&file, it)).transpose())
                        .collect()
                };
                Ok((1, async move { task::compute::<Vec<T>>(decode).await }))
            })
        },
    );
    task::read_ahead(runs.try_flatten(), task::cores() + 1)
        .map_ok(|results| stream::iter(results).map(Ok))
        .try_flatten()
        .boxed()
}

fn run_of(rows: std::ops::Range<usize>, total: usize) -> BooleanBuffer {
    let mut mask = arrow::array::BooleanBufferBuilder::new(total);
    mask.append_n(rows.start, false);
    mask.append_n(rows.len(), true);
    mask.append_n(total - rows.end, false);
    mask.finish()
}

/// A row group's actions that are not files, as JSON lines. One field of each finds their rows first.
async fn head_lines((file, row_group): (ParquetFile, usize)) -> Result<Vec<u8>> {
    let used: Vec<_> = HEAD_ACTIONS
        .iter()
        .filter_map(|(name, key)| Some((*name, used_leaf(&file, row_group, name, key)?)))
        .collect();
    if used.is_empty() {
        return Ok(Vec::new());
    }
    let mut part = Part {
        row_group,
        leaves: file.leaves_where(|path| used.iter().any(|(name, _)| path[0] == *name)),
        rows: None,
    };
    let source = file.fetch(&part).await?;
    task::blocking(move || {
        if file.group_rows(row_group) > RUN_ROWS {
            let keys = Part {
                leaves: used.iter().map(|(_, leaf)| *leaf).collect(),
                ..part.clone()
            };
            let mut rows = arrow::array::BooleanBufferBuilder::new(file.group_rows(row_group));
            for batch in file.decode(source.clone(), &keys)? {
                rows.append_buffer(&any_action(&batch?));
            }
            part.rows = Some(rows.finish());
        }
        let lines = file
            .decode(source, &part)?
            .map(|batch| json_lines(&batch?).map_err(|error| error.in_file(&file.object)));
        Ok(lines.collect::<Result<Vec<_>>>()?.concat())
    })
    .await
}

fn any_action(batch: &RecordBatch) -> BooleanBuffer {
    batch
        .columns()
        .iter()
        .fold(BooleanBuffer::new_unset(batch.num_rows()), |any, column| {
            &any | &validity(column)
        })
}

fn json_lines(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = arrow::json::LineDelimitedWriter::new(Vec::new());
    // One action at a time, without the rows where its struct is present but holds nothing.
    for column in (0..batch.num_columns()).filter(|&at| batch.column(at).as_struct_opt().is_some())
    {
        let action = batch.column(column).as_struct();
        let filled = action
            .columns()
            .iter()
            .fold(BooleanBuffer::new_unset(action.len()), |any, field| {
                &any | &validity(field)
            });
        let present = BooleanArray::new(&filled & &validity(action), None);
        writer.write(&filter_record_batch(&batch.project(&[column])?, &present)?)?;
    }
    writer.finish()?;
    Ok(writer.into_inner())
}
