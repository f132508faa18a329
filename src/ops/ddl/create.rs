//! CREATE TABLE: commits version 0, with a protocol and metadata but no files.
//!
//! If a table is there, or another writer creates one first, it fails, leaves that table alone, or
//! replaces it, as the caller chose. Replacing is an overwrite with no rows, and conflicts as one
//! does.

use serde_json::json;

use super::columns::Columns;
use super::new_table::already_exists;
use super::table_options::{TableDefinition, TableOptions, table_options};
use crate::error::{Result, bail};
use crate::expr::portable::definitions::{portability_warnings, respell_column};
use crate::ops::dml::write::Write;
use crate::ops::job::{CommitReport, Job, into_strings};
use crate::ops::ownership::record_preexisting_files;
use crate::protocol::evolution::{ConfigurationEdit, replace_void_with_string};
use crate::protocol::schema;
use crate::transaction::{CommitOutcome, PendingCommit};
use crate::write::rules::RowRules;

/// Creates an empty table. See [`Table::create`](crate::Table::create).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Create {
    job: Job,
    columns: Columns,
    table: TableOptions,
    if_not_exists: bool,
    or_replace: bool,
}

operation!(Create commits => CommitReport);

impl Create {
    pub(crate) fn new(job: Job, columns: Columns, table: TableOptions) -> Self {
        Self {
            job,
            columns,
            table,
            if_not_exists: false,
            or_replace: false,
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

    /// Replaces a table that is already there with an empty one, as `CREATE OR REPLACE TABLE` does,
    /// in one commit.
    ///
    /// The old rows, columns, comment, constraints, partitioning and clustering go. The table's id,
    /// history, protocol and other properties stay. It is refused on an append-only table, and
    /// together with [`if_not_exists`](Self::if_not_exists).
    pub fn or_replace(mut self) -> Self {
        self.or_replace = true;
        self
    }

    async fn run(self) -> Result<CommitReport> {
        if self.or_replace && self.if_not_exists {
            bail!(
                InvalidInput,
                "a table cannot be both replaced and left as it is; \
                 choose either or-replace or if-not-exists"
            );
        }
        // A replacement may rely on properties that it inherits, so it is not checked as a new
        // table.
        if self.or_replace && self.job.handle.refresh().await?.is_some() {
            return self.replace().await;
        }
        if let Some(report) = self.create_if_absent().await? {
            Ok(report)
        } else if self.or_replace {
            self.replace().await
        } else if self.if_not_exists {
            Ok(CommitReport::unchanged(&self.job.handle.latest().await?))
        } else {
            Err(already_exists(self.job.storage()))
        }
    }

    /// `None` if there is a table already.
    async fn create_if_absent(&self) -> Result<Option<CommitReport>> {
        let storage = self.job.storage();
        let mut edit = ConfigurationEdit::new_table(
            self.columns.fields()?,
            storage.now(),
            storage.settings.time_zone,
        );
        for column in 0..edit.fields.len() {
            respell_column(&mut edit.fields, column);
        }
        let definition = self.table.with_defaults(&storage.settings).apply(edit)?;
        // Refuses constraints and column expressions that no write could evaluate.
        RowRules::new(&definition.config)?;
        if self.job.handle.refresh().await?.is_some() {
            return Ok(None);
        }
        let commit = self.first_commit(&definition);
        let mut warnings = record_preexisting_files(storage).await?;
        let CommitOutcome::Committed(mut committed) = self.job.try_commit(commit).await? else {
            return Ok(None);
        };
        warnings.extend(portability_warnings(&definition.config, None));
        warnings.append(&mut committed.warnings);
        committed.warnings = warnings;
        Ok(Some(CommitReport::from_commit(committed)))
    }

    fn first_commit(&self, definition: &TableDefinition) -> PendingCommit {
        let TableDefinition { config, clustering } = definition;
        let cluster_by = self.table.cluster_by.clone().unwrap_or_default();
        let description = self.table.comment.clone().unwrap_or_default();
        let mut commit = PendingCommit::new(None, config, "CREATE TABLE");
        commit.set_parameter("partitionBy", json!(config.metadata.partition_columns));
        commit.set_parameter("clusterBy", json!(cluster_by));
        commit.set_parameter("description", description);
        commit.set_parameter("isManaged", false);
        commit.set_parameter("properties", json!(config.metadata.configuration));
        if !clustering.is_empty() {
            let domain = config.clustering_domain(clustering);
            commit.actions.domain_metadata.push(domain);
        }
        commit.is_blind_append = true;
        commit
    }

    async fn replace(self) -> Result<CommitReport> {
        let mut columns = self.columns.fields()?;

        for column in &mut columns {
            replace_void_with_string(&mut column.data_type);
        }
        schema::validate(&columns)?;
        let report = Write::replace_with_empty(self.job, columns, self.table).await?;
        Ok(CommitReport {
            version: report.version,
            committed: report.committed,
            warnings: report.warnings,
            warning_details: report.warning_details,
        })
    }
}
