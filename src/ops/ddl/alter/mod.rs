//! ALTER TABLE: any number of changes to a table's definition, in one commit.
//!
//! It writes no data files. A new constraint is first checked against every row, and then conflicts
//! with any commit that adds rows. There is no commit if nothing changes. After a conflict it
//! starts again on the latest version.
//!
//! The builder collects an `alteration` for each call; those to single columns are in `columns`,
//! which finds nested ones with `locate`. `existing_data` has what the new definition demands of
//! the files that are there.

mod alteration;
pub mod columns;
mod existing_data;
mod locate;

use std::sync::Arc;

use self::alteration::{Alteration, IfMissing};
use self::columns::ColumnChange;
use self::existing_data::{backfill_row_ids, check_clustering_statistics, check_new_constraints};
use super::table_options::TableDefinition;
use crate::error::{HasWarnings, Result, bail};
use crate::expr::builder::Expr;
use crate::expr::portable::definitions::portability_warnings;
use crate::ops::job::{CommitReport, Job, into_strings};
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{properties, schema};
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::PendingCommit;
use crate::write::rules::RowRules;

/// Changes a table's definition. See [`Table::alter`](crate::Table::alter).
///
/// The changes apply in the order given. A column is named as `name`, or `outer.inner` for a nested
/// field, with `element`, `key` and `value` as the steps into arrays and maps.
#[must_use = "an operation does nothing until it is awaited"]
pub struct Alter {
    job: Job,
    alterations: Vec<Alteration>,
}

operation!(Alter commits => CommitReport);

impl Alter {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            alterations: Vec::new(),
        }
    }

    fn with(mut self, alteration: Alteration) -> Self {
        self.alterations.push(alteration);
        self
    }

    pub(crate) fn column(self, column: impl Into<String>, change: ColumnChange) -> Self {
        self.with(Alteration::Column {
            name: column.into(),
            change,
        })
    }

    /// Adds nullable columns or nested fields, given as SQL: `"note string comment 'free text',
    /// address.zip int"`.
    pub fn add_columns(self, definitions: impl Into<String>) -> Self {
        self.with(Alteration::AddColumns(definitions.into()))
    }

    /// Renames a column without rewriting files. The table needs `delta.columnMapping.mode` set to
    /// `name`.
    pub fn rename_column(self, column: impl Into<String>, new_name: impl Into<String>) -> Self {
        self.column(column, ColumnChange::Rename(new_name.into()))
    }

    /// Drops a column without rewriting files. The table needs `delta.columnMapping.mode` set to
    /// `name`.
    pub fn drop_column(self, column: impl Into<String>) -> Self {
        self.column(column, ColumnChange::Drop)
    }

    /// Widens a column to a type such as `long` or `decimal(20,4)`. The table needs
    /// `delta.enableTypeWidening`.
    pub fn widen_column(self, column: impl Into<String>, data_type: impl Into<String>) -> Self {
        self.column(column, ColumnChange::Widen(data_type.into()))
    }

    /// Describes a column.
    pub fn comment_column(self, column: impl Into<String>, comment: impl Into<String>) -> Self {
        self.column(
            column,
            ColumnChange::Annotate(schema::COMMENT, Some(comment.into())),
        )
    }

    /// Allows or forbids NULL in a column. Forbidding it checks the rows that are there.
    pub fn set_nullable(self, column: impl Into<String>, nullable: bool) -> Self {
        let change = if nullable {
            ColumnChange::DropNotNull
        } else {
            ColumnChange::SetNotNull
        };
        self.column(column, change)
    }

    /// Gives a column the value that it takes when a write leaves it out.
    pub fn set_default(self, column: impl Into<String>, value: impl Into<Expr>) -> Self {
        self.column(
            column,
            ColumnChange::Annotate(schema::CURRENT_DEFAULT, Some(value.into().into())),
        )
    }

    /// Removes a column's default.
    pub fn drop_default(self, column: impl Into<String>) -> Self {
        self.column(
            column,
            ColumnChange::Annotate(schema::CURRENT_DEFAULT, None),
        )
    }

    /// Describes the table.
    pub fn comment(self, comment: impl Into<String>) -> Self {
        self.with(Alteration::Comment(comment.into()))
    }

    /// Sets a property, raising the protocol if it needs a table feature.
    pub fn set_property(self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.with(Alteration::SetProperty {
            key: key.into(),
            value: value.into(),
        })
    }

    /// Removes a property, which must be set.
    pub fn unset_property(self, key: impl Into<String>) -> Self {
        self.with(Alteration::UnsetProperty {
            key: key.into(),
            if_missing: IfMissing::Fail,
        })
    }

    /// Removes a property if it is set.
    pub fn unset_property_if_exists(self, key: impl Into<String>) -> Self {
        self.with(Alteration::UnsetProperty {
            key: key.into(),
            if_missing: IfMissing::Ignore,
        })
    }

    /// Adds a CHECK constraint, after checking the rows that are there. It must be TRUE: NULL fails
    /// it.
    pub fn add_constraint(self, name: impl Into<String>, condition: impl Into<Expr>) -> Self {
        self.with(Alteration::AddConstraint {
            name: name.into(),
            condition: condition.into(),
        })
    }

    /// Drops a CHECK constraint, which must exist.
    pub fn drop_constraint(self, name: impl Into<String>) -> Self {
        self.with(Alteration::DropConstraint {
            name: name.into(),
            if_missing: IfMissing::Fail,
        })
    }

    /// Drops a CHECK constraint if it exists.
    pub fn drop_constraint_if_exists(self, name: impl Into<String>) -> Self {
        self.with(Alteration::DropConstraint {
            name: name.into(),
            if_missing: IfMissing::Ignore,
        })
    }

    /// Adds a table feature by its protocol name. Features that the old protocol versions implied
    /// carry over.
    pub fn add_feature(self, name: impl Into<String>) -> Self {
        self.with(Alteration::AddFeature(name.into()))
    }

    /// Sets the columns by which OPTIMIZE orders the table; none stops the clustering.
    pub fn cluster_by(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.with(Alteration::ClusterBy(into_strings(columns)))
    }

    pub(crate) async fn run(self) -> Result<CommitReport> {
        run_with_retries(&self.job.clone(), self).await
    }

    fn altered_definition(&self, snapshot: &Snapshot) -> Result<TableDefinition> {
        let mut config = TableConfiguration::clone(snapshot.config());
        // The domain has physical names, which stay valid when columns are renamed or move.
        let mut clustering_domain = config.clustering_domain(&snapshot.clustering());
        // Each alteration sees a finished configuration, so one may rename a column that another
        // has just mapped.
        for alteration in &self.alterations {
            let mut edit = ConfigurationEdit::from_existing(&config);
            let clustering = config.clustering_columns(Some(&clustering_domain))?;
            let new_clustering = alteration.apply(&mut edit, &config, &clustering)?;
            if !edit
                .properties()
                .is_enabled(properties::IN_COMMIT_TIMESTAMPS)
            {
                edit.unset_property(properties::IN_COMMIT_ENABLEMENT_VERSION);
                edit.unset_property(properties::IN_COMMIT_ENABLEMENT_TIMESTAMP);
            }
            config = edit.finish()?;
            if let Some(columns) = new_clustering {
                clustering_domain = config.clustering_domain(&columns);
            }
        }
        let clustering = config.clustering_columns(Some(&clustering_domain))?;
        let config = Arc::new(config);
        // A table with an expression that we cannot evaluate can still be altered, and the
        // expression dropped.
        if RowRules::new(snapshot.config()).is_ok() {
            RowRules::new(&config)?;
        }
        Ok(TableDefinition { config, clustering })
    }
}

impl Retryable for Alter {
    type Report = CommitReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<CommitReport>> {
        let Some(first) = self.alterations.first() else {
            bail!(InvalidInput, "there is nothing to alter")
        };
        let snapshot = job.writable_snapshot().await?;
        let TableDefinition { config, clustering } = self.altered_definition(&snapshot)?;

        // The history has room for one operation, so the first alteration names the commit.
        let mut commit = PendingCommit::new(Some(&snapshot), &config, first.operation_name());
        first.record_parameters(&self.alterations, &mut commit);
        let domain = config.clustering_domain(&clustering);
        if domain != snapshot.config().clustering_domain(&snapshot.clustering()) {
            let old_columns = snapshot.clustering_columns().join(",");
            commit.set_parameter("oldClusteringColumns", old_columns);
            commit.actions.domain_metadata.push(domain);
        } else if !commit.changes_config() {
            return Ok(Attempt::Done(CommitReport::unchanged(&snapshot)));
        }

        config.check_writable()?;
        check_clustering_statistics(&snapshot, &config, &clustering).await?;
        check_new_constraints(job, &snapshot, &self.alterations, &mut commit).await?;
        backfill_row_ids(&snapshot, &mut commit).await?;
        let warnings = portability_warnings(&config, Some(snapshot.config()));
        Ok(Attempt::from_outcome(
            job.try_commit(commit).await?,
            |committed| CommitReport::from_commit(committed).with_warnings(warnings),
        ))
    }
}
