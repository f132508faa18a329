//! CONVERT TO DELTA: gives a folder of Parquet files a log, leaving the files as they are.
//!
//! It reads every footer twice: once for the schema, and once for statistics. Partition values come
//! from the names of the folders. Its one commit is version 0, so it fails if there is a table, or
//! another writer creates one first.
//!
//! `listing` finds the files, `infer` derives the table's columns, and `ops::adopt` describes each
//! file.

mod infer;
mod listing;

use std::sync::Arc;

use futures::TryStreamExt;
use serde_json::json;

use self::infer::infer_config;
use self::listing::{check_convertible, list_data_files};
use super::columns::Columns;
use super::new_table::{AdoptReport, already_exists, commit_adopted_files};
use super::table_options::TableOptions;
use crate::error::{Context, Result};
use crate::ops::adopt::{FileDescriber, FoundFile, check_timestamps, read_footers};
use crate::ops::job::Job;
use crate::protocol::actions::Add;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::transaction::PendingCommit;

/// Converts a Parquet folder in place. See [`Table::convert`](crate::Table::convert).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Convert {
    job: Job,
    partition_columns: Option<Columns>,
    options: TableOptions,
}

operation!(Convert commits => AdoptReport);

impl Convert {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            partition_columns: None,
            options: TableOptions::default(),
        }
    }

    /// Gives the partition columns' types, as in `"year int, day date"`. Otherwise the folders'
    /// values decide.
    pub fn partition_by(mut self, columns: impl Into<Columns>) -> Self {
        self.partition_columns = Some(columns.into());
        self
    }

    /// Sets a property of the new table.
    pub fn property(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.options.properties.push((key.into(), value.into()));
        self
    }

    async fn run(self) -> Result<AdoptReport> {
        let storage = self.job.storage();
        if self.job.handle.refresh().await?.is_some() {
            return Err(already_exists(storage));
        }
        check_convertible(storage).await?;
        let mut warnings = Vec::new();
        let files = list_data_files(storage, &mut warnings).await?;
        let config = infer_config(
            &self.job,
            &files,
            self.partition_columns.as_ref(),
            &self.options,
            &mut warnings,
        )
        .await?;

        let mut commit = PendingCommit::new(None, &config, "CONVERT");
        commit.actions.adds = self.describe_files(files, &config).await?;
        let file_count = commit.actions.adds.len() as u64;
        commit.set_parameter("numFiles", file_count);
        commit.set_parameter("partitionedBy", json!(config.metadata.partition_columns));
        commit.set_parameter("collectStats", true);
        commit.set_parameter("sourceFormat", "parquet");
        commit.add_metrics([("numConvertedFiles", file_count)]);
        commit_adopted_files(&self.job, commit, warnings).await
    }

    async fn describe_files(
        &self,
        files: Vec<FoundFile>,
        config: &Arc<TableConfiguration>,
    ) -> Result<Vec<Add>> {
        let storage = self.job.storage();
        let describer = FileDescriber::new(storage, config, &[])?;
        let mut footers = read_footers(storage, &files);
        let progress = &self.job.progress;
        let stage = progress.stage("reading statistics", Unit::Files, Some(files.len() as u64));
        let mut adds = Vec::with_capacity(files.len());
        for file in files {
            let Some(parquet) = footers.try_next().await? else {
                break;
            };
            check_timestamps(&parquet)
                .await
                .context(|| &parquet.object)?;
            adds.push(describer.describe(file, parquet).await?);
            stage.advance(1);
        }
        Ok(adds)
    }
}
