//! CREATE TABLE: commits version 0, with a protocol and metadata but no files.
//!
//! If a table is there, or another writer creates one first, it fails or leaves that table alone, as the caller chose.

use serde_json::json;

pub use super::clustering::ordering_columns; // migrate
pub use super::columns::Columns; // migrate
use super::new_table::already_exists;
use super::table_options::TableDefinition;
pub use super::table_options::TableOptions; // migrate
pub(crate) use super::table_options::table_options; // migrate
use crate::error::Result;
use crate::ops::job::{CommitReport, Job, strings};
use crate::ops::ownership::record_earlier_files;
use crate::protocol::evolution::ConfigurationEdit;
use crate::transaction::{CommitOutcome, PendingCommit};
use crate::write::rules::RowRules;

/// Creates an empty table. See [`Table::create`](crate::Table::create).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Create {
    job: Job,
    columns: Columns,
    table: TableOptions,
    if_not_exists: bool,
}

operation!(Create commits => CommitReport);

impl Create {
    pub(crate) fn new(job: Job, columns: Columns, table: TableOptions) -> Self {
        Self {
            job,
            columns,
            table,
            if_not_exists: false,
        }
    }

    table_options!();

    /// Describes the table.
    pub fn comment(mut self, comment: impl Into<String>) -> Self {
        self.table.comment = Some(comment.into());
        self
    }

    /// Leaves a table that is already there as it is, instead of failing.
    pub fn if_not_exists(mut self) -> Self {
        self.if_not_exists = true;
        self
    }

    async fn run(self) -> Result<CommitReport> {
        if let Some(report) = self.create_if_absent().await? {
            Ok(report)
        } else if self.if_not_exists {
            Ok(CommitReport::unchanged(&self.job.handle.latest().await?))
        } else {
            Err(already_exists(self.job.storage()))
        }
    }

    /// `None` if there is a table already.
    async fn create_if_absent(&self) -> Result<Option<CommitReport>> {
        let storage = self.job.storage();
        let edit = ConfigurationEdit::new_table(self.columns.fields()?, storage.now());
        let definition = self.table.apply(edit)?;
        // Refuses constraints and column expressions that no write could evaluate.
        RowRules::new(&definition.config)?;
        if self.job.handle.refresh().await?.is_some() {
            return Ok(None);
        }
        let commit = self.first_commit(&definition);
        let mut warnings = record_earlier_files(storage).await?;
        let CommitOutcome::Committed(mut committed) = self.job.try_commit(commit).await? else {
            return Ok(None);
        };
        warnings.append(&mut committed.warnings);
        committed.warnings = warnings;
        Ok(Some(CommitReport::of(committed)))
    }

    fn first_commit(&self, definition: &TableDefinition) -> PendingCommit {
        let TableDefinition { config, clustering } = definition;
        let cluster_by = self.table.cluster_by.clone().unwrap_or_default();
        let description = self.table.comment.clone().unwrap_or_default();
        let mut commit = PendingCommit::new(None, config, "CREATE TABLE");
        commit.parameter("partitionBy", json!(config.metadata.partition_columns));
        commit.parameter("clusterBy", json!(cluster_by));
        commit.parameter("description", description);
        commit.parameter("isManaged", false);
        commit.parameter("properties", json!(config.metadata.configuration));
        if !clustering.is_empty() {
            let domain = config.clustering_domain(clustering);
            commit.actions.domains.push(domain);
        }
        commit.is_blind_append = true;
        commit
    }
}
