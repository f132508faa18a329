//! Carries out one task in this process: reads its files, and writes their live rows to new ones.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};

use super::cluster_tag::CLUSTER_TAG;
use super::task::{RewriteTask, TaskContext, TaskRunner};
use super::zorder;
use crate::error::Result;
use crate::protocol::actions::Add;
use crate::protocol::string_map::StringMap;
use crate::scan::read::{DataFileReader, FileRead, ReaderMemory};
use crate::write::layout::{FileContent, FileLayout};
use crate::write::writer::DataWriter;

/// Runs tasks on this process's threads.
pub struct InProcessRunner;

impl TaskRunner for InProcessRunner {
    fn run(&self, task: RewriteTask, context: TaskContext) -> BoxFuture<'static, Result<Vec<Add>>> {
        async move { task.run(&context).await }.boxed()
    }
}

impl RewriteTask {
    /// Writes the new files through the context's staging, and returns their actions. Commits
    /// nothing.
    pub async fn run(&self, context: &TaskContext) -> Result<Vec<Add>> {
        if self.files.is_empty() {
            return Ok(Vec::new());
        }
        let partition = self.partition(&context.config);
        let layout = FileLayout::new(
            &context.config,
            &context.clustering,
            FileContent::Rewritten,
            &self.parquet,
        )?;
        let reader = DataFileReader {
            memory: ReaderMemory::Reserved(context.memory),
            progress: context.progress.clone(),
            ..DataFileReader::for_rewrite(&context.staging.storage, &context.config)
        };
        let mut adds = if self.order.is_empty() {
            self.copy_rows(context, &layout, reader, &partition).await?
        } else {
            zorder::rewrite(self, context, &layout, reader, &partition).await?
        };
        self.check_rows(&adds)?;
        for add in &mut adds {
            add.data_change = false;
            add.clustering_provider.clone_from(&self.provider);
            if let Some(tag) = &self.tag {
                add.tags.insert(CLUSTER_TAG, Some(tag.clone()));
            }
        }
        Ok(adds)
    }

    async fn copy_rows(
        &self,
        context: &TaskContext,
        layout: &Arc<FileLayout>,
        reader: DataFileReader,
        partition: &StringMap,
    ) -> Result<Vec<Add>> {
        let mut writer = DataWriter::new(layout, &context.staging, self.sizing, context.memory)?;
        let mut chunks = reader.read_all(self.files.iter().map(FileRead::whole).collect());
        while let Some(chunk) = chunks.try_next().await? {
            writer.write_to(partition, &chunk.rows).await?;
        }
        writer.finish().await
    }
}
