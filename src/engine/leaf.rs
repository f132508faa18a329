//! The work of one leaf of a query plan, as tasks that can run in any process.
//!
//! A task reads data files for a scan, or rewrites them for OPTIMIZE on a cluster. Tasks and
//! pushdowns travel between Ballista's processes, so their serialised form is fixed.

use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use super::filters::bind_pushed_filters;
use crate::batch::metrics::{FileCount, MetricsRecorder};
use crate::batch::rows::{batch_with_len, repeat};
use crate::batch::stream::Batches;
use crate::error::{OrInvalid, Result};
use crate::expr::parse::Ast;
use crate::expr::pruning::PruningPredicate;
use crate::import::{describe_file, file_metadata_field};
use crate::log::file_batch::FileBatch;
use crate::ops::maintenance::optimize::task::{RewriteTask, TaskContext};
use crate::protocol::arrow_types::{ArrowForm, arrow_field};
use crate::protocol::schema::ColumnPath;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::task;
use crate::scan::builder::read_batches;
use crate::scan::plan::{CandidateFile, FilePruner};
use crate::scan::read::{DataFileReader, FileRead, ReaderMemory};
use crate::storage::Storage;
use crate::storage::staging::Staging;

/// One leaf of a plan. Each task is one of its partitions.
#[derive(Clone)]
pub struct LeafPlan {
    pub storage: Arc<Storage>,
    pub config: Arc<TableConfiguration>,
    pub pushdown: ScanPushdown,
    pub tasks: Vec<LeafTask>,
}

/// What DataFusion has pushed down into a scan.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ScanPushdown {
    pub columns: Vec<PushedColumn>,
    pub filters: Vec<Ast>,
    pub limit: Option<usize>,
    /// How many tasks may run at once in one process, and so share its memory.
    #[serde(rename = "width")]
    pub concurrency: usize,
}

/// A column of a scan's projection. It is serialised as a pair.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(from = "(usize, String)", into = "(usize, String)")]
pub struct PushedColumn {
    /// Its position in the table's schema. The one after the last is `_metadata`.
    pub index: usize,
    /// The name by which the plan knows it.
    pub name: String,
}

impl From<(usize, String)> for PushedColumn {
    fn from((index, name): (usize, String)) -> Self {
        Self { index, name }
    }
}

impl From<PushedColumn> for (usize, String) {
    fn from(column: PushedColumn) -> Self {
        (column.index, column.name)
    }
}

/// The unit of work that an executor is given.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum LeafTask {
    /// Gives the rows of these files.
    Read(Vec<CandidateFile>),
    /// A rewrite, and the table's clustering columns. Gives the `add` action of each new file as a
    /// row of JSON.
    Rewrite(Box<RewriteTask>, Vec<ColumnPath>),
}

impl LeafTask {
    /// The size of the files that it reads.
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Read(files) => count_files(files).bytes,
            Self::Rewrite(rewrite, _) => rewrite.bytes(),
        }
    }
}

impl LeafPlan {
    pub fn schema(&self) -> SchemaRef {
        let fields = match self.tasks.first() {
            Some(LeafTask::Rewrite(..)) => vec![Field::new("add", DataType::Utf8, false)],
            _ => {
                let columns = self.pushdown.columns.iter();
                columns.map(|column| self.output_field(column)).collect()
            }
        };
        Arc::new(Schema::new(fields))
    }

    fn output_field(&self, column: &PushedColumn) -> Field {
        match self.config.fields.get(column.index) {
            Some(field) => arrow_field(field, ArrowForm::Rows),
            None => arrow_field(&file_metadata_field(), ArrowForm::Rows),
        }
    }

    /// Runs one task. `dynamic_filters` hold for every row that the plan will use, as a join's keys
    /// do.
    pub async fn run_task(
        self: Arc<Self>,
        task_index: usize,
        dynamic_filters: Vec<Ast>,
        metrics: MetricsRecorder,
    ) -> Result<Batches> {
        match self.tasks.get(task_index).cloned() {
            Some(LeafTask::Read(files)) => self.scan(files, dynamic_filters, metrics).await,
            Some(LeafTask::Rewrite(rewrite, clustering)) => {
                self.rewrite(&rewrite, clustering).await
            }
            None => self.scan(Vec::new(), dynamic_filters, metrics).await,
        }
    }

    /// Writes the new files and makes them durable. The process that planned the rewrite commits
    /// them.
    async fn rewrite(&self, rewrite: &RewriteTask, clustering: Vec<ColumnPath>) -> Result<Batches> {
        let reservation = self.storage.settings.memory.reserve_all();
        let context = TaskContext {
            config: self.config.clone(),
            clustering,
            staging: Staging::new(&self.storage),
            memory: reservation.bytes(),
            progress: Default::default(),
        };
        let written = rewrite.run(&context).await;
        let adds = context.staging.discard_on_error(written).await?;
        self.storage.sync_names(&context.staging.paths()).await?;
        let json_rows = adds
            .iter()
            .map(|add| serde_json::to_string(add).or_invalid())
            .collect::<Result<Vec<_>>>()?;
        let column = Arc::new(StringArray::from(json_rows));
        Ok(RecordBatch::try_new(self.schema(), vec![column])?.into())
    }

    async fn scan(
        self: Arc<Self>,
        mut files: Vec<CandidateFile>,
        dynamic_filters: Vec<Ast>,
        metrics: MetricsRecorder,
    ) -> Result<Batches> {
        let leaf = self.clone();
        let bound = task::blocking(move || leaf.bind_all_filters(dynamic_filters)).await?;
        // The pushed-down filters have pruned the files already, when the scan was planned.
        if bound.has_dynamic_filters
            && let Some(predicate) = &bound.predicate
        {
            let pruner = FilePruner {
                storage: self.storage.clone(),
                config: self.config.clone(),
                predicate: predicate.clone(),
                metrics: metrics.clone(),
            };
            files = prune_files(pruner, files).await?;
        }
        let selected = count_files(&files);
        metrics.update(|metrics| metrics.selected.add(selected.files, selected.bytes));
        Ok(self.read_files(files, bound.predicate, metrics))
    }

    fn bind_all_filters(&self, mut dynamic_filters: Vec<Ast>) -> Result<BoundLeafFilters> {
        // A dynamic filter only saves work, so one that does not bind is dropped.
        dynamic_filters.retain(|filter| {
            let bound = bind_pushed_filters(std::slice::from_ref(filter), &self.config);
            matches!(bound, Ok(Some(_)))
        });
        let has_dynamic_filters = !dynamic_filters.is_empty();
        let mut filters = self.pushdown.filters.clone();
        filters.extend(dynamic_filters);
        Ok(BoundLeafFilters {
            predicate: bind_pushed_filters(&filters, &self.config)?,
            has_dynamic_filters,
        })
    }

    fn read_files(
        &self,
        files: Vec<CandidateFile>,
        predicate: Option<Arc<PruningPredicate>>,
        metrics: MetricsRecorder,
    ) -> Batches {
        let pushdown = &self.pushdown;
        let mut read_columns: Vec<_> = pushdown.columns.iter().map(|column| column.index).collect();
        let is_stored = |index: &usize| *index < self.config.fields.len();
        let metadata_position = read_columns.iter().position(|index| !is_stored(index));
        read_columns.retain(is_stored);
        let output_paths: Vec<_> = read_columns.iter().map(|&index| vec![index]).collect();
        read_columns.sort_unstable();
        read_columns.dedup();
        let reader = DataFileReader {
            predicate,
            limit: pushdown.limit,
            memory: ReaderMemory::Unreserved(
                self.storage.settings.memory.limit() / pushdown.concurrency.max(1),
            ),
            metrics,
            ..DataFileReader::new(&self.storage, &self.config, read_columns)
        };
        let read = move |files: Vec<CandidateFile>| {
            let reads = stream::iter(files).map(|file| Ok(FileRead::from(file)));
            read_batches(&reader, reads.boxed(), output_paths.clone())
        };
        let Some(position) = metadata_position else {
            return read(files);
        };
        let schema = self.schema();
        let storage = self.storage.clone();
        let batches = stream::iter(files).flat_map(move |file| {
            let uri = storage.root.absolute_uri(&file.add.path);
            let metadata = describe_file(&uri, file.add.size, file.add.modification_time);
            let schema = schema.clone();
            read(vec![file]).map(move |batch| {
                let batch = batch?;
                let mut columns = batch.columns().to_vec();
                columns.insert(position, repeat(&metadata.clone()?, batch.num_rows())?);
                batch_with_len(&schema, columns, batch.num_rows())
            })
        });
        Batches::from_stream(self.schema(), batches)
    }
}

/// A task's pushed-down and dynamic filters, as one predicate.
struct BoundLeafFilters {
    predicate: Option<Arc<PruningPredicate>>,
    has_dynamic_filters: bool,
}

fn count_files(files: &[CandidateFile]) -> FileCount {
    FileCount::from_adds(files.iter().map(|file| file.add.as_ref()))
}

/// The files that partition values, statistics and the bloom filter index cannot rule out.
async fn prune_files(pruner: FilePruner, files: Vec<CandidateFile>) -> Result<Vec<CandidateFile>> {
    let log_pruner = pruner.clone();
    let files = task::blocking(move || prune_by_log(&log_pruner, &files)).await?;
    match pruner.index_lookup() {
        Some(mut lookup) if !files.is_empty() => pruner.prune_by_index(&mut lookup, files).await,
        _ => Ok(files),
    }
}

fn prune_by_log(pruner: &FilePruner, files: &[CandidateFile]) -> Result<Vec<CandidateFile>> {
    let batch = FileBatch::from_adds(files.iter().map(|file| file.add.as_ref()))?;
    let result = pruner.prune_by_log(&batch, &BooleanBuffer::new_set(files.len()))?;
    let kept = result.may_match.set_indices().map(|index| CandidateFile {
        all_rows_match: result.always_matches.value(index),
        ..files[index].clone()
    });
    Ok(kept.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pushdown_keeps_its_released_wire_form() {
        let json = r#"{"columns":[[2,"id"]],"filters":[],"limit":5,"width":4}"#;
        let pushdown: ScanPushdown = serde_json::from_str(json).unwrap();
        assert_eq!(pushdown.columns[0].index, 2);
        assert_eq!(pushdown.concurrency, 4);
        assert_eq!(serde_json::to_string(&pushdown).unwrap(), json);
    }
}
