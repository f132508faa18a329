//! One unit of OPTIMIZE's work, which can be carried out in this process or in another.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::plan::{CLUSTER_TAG, partition_of};
use crate::error::{Result, bail};
use crate::protocol::actions::Add;
use crate::protocol::schema::ColumnPath;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::ProgressStage;
use crate::scan::read::{FileRead, Reader};
use crate::storage::staging::Staging;
use crate::write::layout::{Content, FileSizing, Layout};
use crate::write::writer::DataWriter;

/// Files of one partition, to be replaced by files with the same rows.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RewriteTask {
    pub files: Vec<Arc<Add>>,
    pub sizing: FileSizing,
    /// The columns to order by; none keeps the rows' order.
    pub order: Vec<ColumnPath>,
    pub tag: Option<String>,
    pub provider: Option<String>,
}

/// Where and with what a task runs.
#[derive(Clone)]
pub struct TaskContext {
    pub table: Arc<TableConfiguration>,
    pub clustering: Vec<ColumnPath>,
    pub staging: Staging,
    pub memory: usize,
    pub progress: ProgressStage,
}

impl RewriteTask {
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes()).sum()
    }

    /// The size of the rows that are not deleted.
    pub fn live_bytes(&self) -> u64 {
        let share = |file: &Add| {
            file.live_rows()
                .zip(file.physical_rows())
                .map_or(1.0, |(live, all)| live as f64 / all.max(1) as f64)
        };
        self.files
            .iter()
            .map(|file| (file.bytes() as f64 * share(file)) as u64)
            .sum()
    }

    /// Fails unless `adds` hold as many rows as the files that they replace.
    pub fn check_rows(&self, adds: &[Add]) -> Result<()> {
        let expected: Option<u64> = self.files.iter().map(|file| file.live_rows()).sum();
        let written: u64 = adds.iter().filter_map(Add::physical_rows).sum();
        if let Some(expected) = expected.filter(|expected| *expected != written) {
            bail!(
                Corrupt,
                "the files beside {} hold {written} rows, but the log says {expected}; verify names the file",
                self.files[0].path
            );
        }
        Ok(())
    }

    pub async fn run(&self, place: &TaskContext) -> Result<Vec<Add>> {
        let Some(partition) = self
            .files
            .first()
            .map(|file| partition_of(file, &place.table))
        else {
            return Ok(Vec::new());
        };
        let layout = Layout::new(
            &place.table,
            &place.clustering,
            Content::Rewritten,
            &crate::ParquetOptions::default(),
        )?;
        let reader = Reader {
            memory: place.memory,
            progress: place.progress.clone(),
            ..Reader::for_rewrite(&place.staging.storage, &place.table)
        };
        let mut adds = if self.order.is_empty() {
            let mut writer = DataWriter::new(&layout, &place.staging, self.sizing, place.memory)?;
            let mut chunks = reader.read_all(self.files.iter().map(FileRead::whole).collect());
            while let Some(chunk) = chunks.try_next().await? {
                writer.write_to(&partition, &chunk.rows).await?;
            }
            writer.finish().await?
        } else {
            super::zorder::run(self, place, &layout, reader, &partition).await?
        };
        self.check_rows(&adds)?;
        for add in &mut adds {
            (add.data_change, add.clustering_provider) = (false, self.provider.clone());
            self.tag
                .iter()
                .for_each(|tag| add.tags.insert(CLUSTER_TAG, Some(tag.clone())));
        }
        Ok(adds)
    }
}

pub trait TaskRunner: Send + Sync {
    /// Returns the task's new files, which it has noted in the workplace's staging.
    fn run(&self, task: RewriteTask, place: TaskContext) -> BoxFuture<'static, Result<Vec<Add>>>;

    /// How many tasks to have under way, if this process's memory does not decide. They then all commit together.
    fn width(&self) -> Option<usize> {
        None
    }
}

pub struct InProcess;

impl TaskRunner for InProcess {
    fn run(&self, task: RewriteTask, place: TaskContext) -> BoxFuture<'static, Result<Vec<Add>>> {
        async move { task.run(&place).await }.boxed()
    }
}
