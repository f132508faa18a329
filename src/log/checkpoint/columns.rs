//! Decodes a checkpoint's Parquet files by projection: each kind of action is a struct column, NULL
//! in others' rows.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::json::LineDelimitedWriter;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::batch::rows::validity;
use crate::error::Result;
use crate::log::file_batch::WithStats;
use crate::parquet::file::ParquetFile;
use crate::parquet::part::{FetchedBytes, RowGroupPart};
use crate::runtime::{task, threads};

/// A row group is decoded in slices of this many rows, so that one large group still uses every
/// core.
pub const SLICE_ROWS: usize = 1 << 16;

/// Each action that is not a file action, with a field that it always has.
const NON_FILE_ACTIONS: [(&str, &str); 5] = [
    ("protocol", "minReaderVersion"),
    ("metaData", "id"),
    ("txn", "appId"),
    ("domainMetadata", "domain"),
    ("sidecar", "path"),
];

/// One row group of a checkpoint part or sidecar.
pub struct CheckpointRowGroup {
    file: ParquetFile,
    index: usize,
}

/// All the row groups of `files`, in order.
pub fn row_groups(files: &[ParquetFile]) -> Vec<CheckpointRowGroup> {
    let mut row_groups = Vec::new();
    for file in files {
        for index in 0..file.footer().num_row_groups() {
            row_groups.push(CheckpointRowGroup {
                file: file.clone(),
                index,
            });
        }
    }
    row_groups
}

impl CheckpointRowGroup {
    fn num_rows(&self) -> usize {
        self.file.row_group_rows(self.index)
    }

    /// About how much memory its `add` actions take, with their statistics.
    pub fn decoded_add_bytes(&self) -> usize {
        self.file
            .decoded_bytes(self.index, &add_leaves(&self.file, WithStats::Yes))
    }

    /// The leaf `action.field`, unless Parquet's statistics show it to be NULL throughout.
    fn populated_leaf(&self, action: &str, field: &str) -> Option<usize> {
        let leaf = *self
            .file
            .leaves_where(|path| path == [action, field])
            .first()?;
        let chunk = self.file.footer().row_group(self.index).column(leaf);
        let null_count = chunk.statistics().and_then(|stats| stats.null_count_opt());
        (null_count != Some(self.num_rows() as u64)).then_some(leaf)
    }

    async fn fetch(self, leaves: Vec<usize>) -> Result<FetchedActions> {
        let part = RowGroupPart {
            row_group: self.index,
            leaves,
            rows: None,
        };
        let source = self.file.fetch(&part).await?;
        Ok(FetchedActions {
            file: self.file,
            part,
            source,
        })
    }

    /// Its actions other than `add` and `remove`, as JSON lines.
    pub async fn non_file_actions(self) -> Result<Vec<u8>> {
        let mut actions = Vec::new();
        let mut key_leaves = Vec::new();
        for (action, key) in NON_FILE_ACTIONS {
            if let Some(leaf) = self.populated_leaf(action, key) {
                actions.push(action);
                key_leaves.push(leaf);
            }
        }
        if actions.is_empty() {
            return Ok(Vec::new());
        }
        let leaves = self
            .file
            .leaves_where(|path| actions.contains(&path[0].as_str()));
        let fetched = self.fetch(leaves).await?;
        task::blocking(move || fetched.into_json_lines(key_leaves)).await
    }
}

/// The bytes of some action columns of one row group.
#[derive(Clone)]
struct FetchedActions {
    file: ParquetFile,
    part: RowGroupPart,
    source: FetchedBytes,
}

impl FetchedActions {
    fn num_rows(&self) -> usize {
        self.file.row_group_rows(self.part.row_group)
    }

    /// Blocks. A large row group has few of these actions, so one key field of each finds their
    /// rows first.
    fn into_json_lines(mut self, key_leaves: Vec<usize>) -> Result<Vec<u8>> {
        if self.num_rows() > SLICE_ROWS {
            let keys = RowGroupPart {
                leaves: key_leaves,
                ..self.part.clone()
            };
            let mut has_action = BooleanBufferBuilder::new(self.num_rows());
            for batch in self.file.decode(self.source.clone(), &keys)? {
                let batch = batch?;
                has_action.append_buffer(&any_valid(batch.columns(), batch.num_rows()));
            }
            self.part.rows = Some(has_action.finish());
        }
        let mut lines = Vec::new();
        for batch in self.file.decode(self.source, &self.part)? {
            lines.extend(json_lines(&batch?).map_err(|error| error.in_file(&self.file.object))?);
        }
        Ok(lines)
    }

    /// Blocks. Runs `work` on the batches of the slice that starts at row `start`.
    fn map_slice<T>(
        mut self,
        start: usize,
        work: &impl Fn(&ParquetFile, RecordBatch) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let num_rows = self.num_rows();
        if num_rows > SLICE_ROWS {
            let end = num_rows.min(start + SLICE_ROWS);
            self.part.rows = Some(range_mask(start..end, num_rows));
        }
        let mut results = Vec::new();
        for batch in self.file.decode(self.source, &self.part)? {
            if let Some(result) = work(&self.file, batch?)? {
                results.push(result);
            }
        }
        Ok(results)
    }
}

/// The leaves to read for `add` actions.
pub fn add_leaves(file: &ParquetFile, with_stats: WithStats) -> Vec<usize> {
    file.leaves_where(|path| match path {
        [action, field, ..] if action == "add" => {
            let is_unwanted_stats = with_stats == WithStats::No && field.starts_with("stats");
            field != "partitionValues_parsed" && !is_unwanted_stats
        }
        _ => false,
    })
}

/// The leaves to read for `remove` actions.
pub fn remove_leaves(file: &ParquetFile) -> Vec<usize> {
    file.leaves_where(|path| match path {
        [action, field, ..] if action == "remove" => {
            !field.starts_with("stats") && !field.ends_with("_parsed")
        }
        _ => false,
    })
}

/// Runs `work` on the batches of one file action's `leaves`, in parallel, and yields in order what
/// it returns.
pub fn map_file_action<T: Send + 'static>(
    files: &[ParquetFile],
    action: &str,
    leaves: impl Fn(&ParquetFile) -> Vec<usize>,
    work: impl Fn(&ParquetFile, RecordBatch) -> Result<Option<T>> + Send + Sync + 'static,
) -> BoxStream<'static, Result<T>> {
    let mut fetches = Vec::new();
    for row_group in row_groups(files) {
        if row_group.populated_leaf(action, "path").is_some() {
            let leaves = leaves(&row_group.file);
            fetches.push(row_group.fetch(leaves));
        }
    }
    let concurrency = threads::thread_count() + 1;
    let slices = task::in_parallel(fetches, concurrency)
        .map_ok(|fetched| {
            let starts = (0..fetched.num_rows()).step_by(SLICE_ROWS);
            stream::iter(starts).map(move |start| Ok((fetched.clone(), start)))
        })
        .try_flatten();
    let work = Arc::new(work);
    let jobs = slices.map_ok(move |(fetched, start)| {
        let work = work.clone();
        let job = async move { task::compute(move || fetched.map_slice(start, &*work)).await };
        (1, job)
    });
    task::read_ahead(jobs, concurrency)
        .map_ok(|results| stream::iter(results).map(Ok))
        .try_flatten()
        .boxed()
}

fn range_mask(set: Range<usize>, len: usize) -> BooleanBuffer {
    let mut mask = BooleanBufferBuilder::new(len);
    mask.append_n(set.start, false);
    mask.append_n(set.len(), true);
    mask.append_n(len - set.end, false);
    mask.finish()
}

/// The rows in which any of `columns` is not NULL.
fn any_valid(columns: &[ArrayRef], len: usize) -> BooleanBuffer {
    let mut any = BooleanBuffer::new_unset(len);
    for column in columns {
        any = &any | &validity(column);
    }
    any
}

/// A batch of action columns as the lines of a commit file, so that one parser reads both.
pub fn json_lines(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = LineDelimitedWriter::new(Vec::new());
    for (index, column) in batch.columns().iter().enumerate() {
        let Some(action) = column.as_struct_opt() else {
            continue;
        };
        // Some writers leave the struct present and all its fields NULL.
        let has_fields = any_valid(action.columns(), action.len());
        let is_present = BooleanArray::new(&has_fields & &validity(action), None);
        writer.write(&filter_record_batch(
            &batch.project(&[index])?,
            &is_present,
        )?)?;
    }
    writer.finish()?;
    Ok(writer.into_inner())
}
