//! ALTER TABLE: any number of changes to a table's definition, in one commit.

pub mod columns;

use std::sync::Arc;

use futures::TryStreamExt;
use serde_json::{Value, json};

use self::columns::ColumnChange;
use super::create::cluster_by;
use crate::error::{Context, Result, bail};
use crate::expr::builder::Expr;
use crate::ops::job::{CommitReport, Job, strings};
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::ops::rewrite::apply::physical_rows;
use crate::protocol::actions::Add;
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::schema::{self, ColumnPath, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{properties, stats_json};
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::plan::Planner;
use crate::scan::read::{FileRead, Reader};
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::PendingCommit;
use crate::transaction::conflict::{ReadPredicate, ReadSet};
use crate::write::rules::{Check, RowRules};

#[derive(Debug, Clone)]
enum Change {
    AddColumns(String),
    Column(String, ColumnChange),
    Comment(String),
    SetProperty(String, String),
    UnsetProperty { key: String, must_exist: bool },
    AddConstraint(String, Expr),
    DropConstraint { name: String, must_exist: bool },
    AddFeature(String),
    ClusterBy(Vec<String>),
}

/// Changes a table's definition. See [`Table::alter`](crate::Table::alter).
///
/// The changes apply in the order given. A column is named as `name`, or `outer.inner` for a nested field, with
/// `element`, `key` and `value` as the steps into arrays and maps.
#[must_use = "an operation does nothing until it is awaited"]
pub struct Alter {
    job: Job,
    changes: Vec<Change>,
}

operation!(Alter commits => CommitReport);

impl Alter {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            changes: Vec::new(),
        }
    }

    fn with(mut self, change: Change) -> Self {
        self.changes.push(change);
        self
    }

    pub(crate) fn column(self, column: impl Into<String>, change: ColumnChange) -> Self {
        self.with(Change::Column(column.into(), change))
    }

    /// Adds nullable columns or nested fields, given as SQL: `"note string comment 'free text', address.zip int"`.
    pub fn add_columns(self, definitions: impl Into<String>) -> Self {
        self.with(Change::AddColumns(definitions.into()))
    }

    /// Renames a column without rewriting files. The table needs `delta.columnMapping.mode` set to `name`.
    pub fn rename_column(self, column: impl Into<String>, new_name: impl Into<String>) -> Self {
        self.column(column, ColumnChange::Rename(new_name.into()))
    }

    /// Drops a column without rewriting files. The table needs `delta.columnMapping.mode` set to `name`.
    pub fn drop_column(self, column: impl Into<String>) -> Self {
        self.column(column, ColumnChange::Drop)
    }

    /// Widens a column to a type such as `long` or `decimal(20,4)`. The table needs `delta.enableTypeWidening`.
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
        self.column(column, ColumnChange::Nullable(nullable))
    }

    /// Gives a column the value that it takes when a write leaves it out.
    pub fn set_default(self, column: impl Into<String>, value: impl Into<Expr>) -> Self {
        self.column(
            column,
            ColumnChange::Annotate(schema::DEFAULT, Some(value.into().into())),
        )
    }

    /// Removes a column's default.
    pub fn drop_default(self, column: impl Into<String>) -> Self {
        self.column(column, ColumnChange::Annotate(schema::DEFAULT, None))
    }

    /// Describes the table.
    pub fn comment(self, comment: impl Into<String>) -> Self {
        self.with(Change::Comment(comment.into()))
    }

    /// Sets a property, raising the protocol if it needs a table feature.
    pub fn set_property(self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.with(Change::SetProperty(key.into(), value.into()))
    }

    /// Removes a property, which must be set.
    pub fn unset_property(self, key: impl Into<String>) -> Self {
        self.with(Change::UnsetProperty {
            key: key.into(),
            must_exist: true,
        })
    }

    /// Removes a property if it is set.
    pub fn unset_property_if_exists(self, key: impl Into<String>) -> Self {
        self.with(Change::UnsetProperty {
            key: key.into(),
            must_exist: false,
        })
    }

    /// Adds a CHECK constraint, after checking the rows that are there. It must be TRUE: NULL fails it.
    pub fn add_constraint(self, name: impl Into<String>, condition: impl Into<Expr>) -> Self {
        self.with(Change::AddConstraint(name.into(), condition.into()))
    }

    /// Drops a CHECK constraint, which must exist.
    pub fn drop_constraint(self, name: impl Into<String>) -> Self {
        self.with(Change::DropConstraint {
            name: name.into(),
            must_exist: true,
        })
    }

    /// Drops a CHECK constraint if it exists.
    pub fn drop_constraint_if_exists(self, name: impl Into<String>) -> Self {
        self.with(Change::DropConstraint {
            name: name.into(),
            must_exist: false,
        })
    }

    /// Adds a table feature by its protocol name. Features that the old protocol versions implied carry over.
    pub fn add_feature(self, name: impl Into<String>) -> Self {
        self.with(Change::AddFeature(name.into()))
    }

    /// Sets the columns by which OPTIMIZE orders the table; none stops the clustering.
    pub fn cluster_by(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.with(Change::ClusterBy(strings(columns)))
    }

    pub(crate) async fn run(self) -> Result<CommitReport> {
        run_with_retries(&self.job.clone(), self).await
    }

    fn edit(&self, snapshot: &Snapshot) -> Result<(Arc<TableConfiguration>, Vec<ColumnPath>)> {
        let mut table = TableConfiguration::clone(snapshot.config());
        let mut clustering = table.clustering_domain(&snapshot.clustering());
        // Each change sees a finished definition, so one may rename a column that another has just mapped.
        for change in &self.changes {
            let (mut draft, clustered) = (
                ConfigurationEdit::edit(&table),
                table.clustering_columns(Some(&clustering))?,
            );
            let reclustered = change.apply(&mut draft, &table, &clustered)?;
            if !draft.properties().is_on(properties::IN_COMMIT_TIMESTAMPS) {
                [
                    properties::IN_COMMIT_SINCE_VERSION,
                    properties::IN_COMMIT_SINCE_TIME,
                ]
                .iter()
                .for_each(|key| _ = draft.unset_property(key));
            }
            table = draft.finish()?;
            clustering =
                reclustered.map_or(clustering, |columns| table.clustering_domain(&columns));
        }
        let (clustering, table) = (
            table.clustering_columns(Some(&clustering))?,
            Arc::new(table),
        );
        // A table with an expression that we cannot evaluate can still be altered, and the expression dropped.
        if RowRules::new(snapshot.config()).is_ok() {
            RowRules::new(&table)?;
        }
        Ok((table, clustering))
    }

    /// Holds the rows already there to the new constraints.
    async fn check_rows(&self, snapshot: &Snapshot, txn: &mut PendingCommit) -> Result<()> {
        let (table, before) = (txn.definition.clone(), snapshot.config());
        let is_new = |constraint: &(&str, &str)| {
            !before
                .properties()
                .constraints()
                .any(|known| known == *constraint)
        };
        let constraint = |(name, sql): (&str, &str)| {
            Check::new(format!("the CHECK constraint {name}"), sql, &table.fields)
        };
        let mut checks = table
            .properties()
            .constraints()
            .filter(is_new)
            .map(constraint)
            .collect::<Result<Vec<_>>>()?;
        for change in &self.changes {
            if let Change::Column(name, ColumnChange::Nullable(false)) = change {
                checks.push(Check::new(
                    "NOT NULL".into(),
                    &not_null_sql(&table.fields, name)?,
                    &table.fields,
                )?);
            }
        }
        if checks.is_empty() {
            return Ok(());
        }
        let mut columns: Vec<_> = checks
            .iter()
            .flat_map(|check| check.condition.columns())
            .collect();
        columns.sort_unstable();
        columns.dedup();
        let progress = self.job.progress.stage(
            "checking rows",
            Unit::Bytes,
            snapshot.known_totals().map(|totals| totals.bytes),
        );
        let reader = Reader {
            progress,
            ..Reader::new(snapshot.storage(), &table, columns)
        };
        let files = Planner::new(snapshot, None).stream().map_ok(FileRead::from);
        let checked = reader.read_with(
            files,
            move |chunk| {
                checks
                    .iter()
                    .try_for_each(|check| check.enforce(&chunk.rows, &table.fields))
            },
            |()| 1 << 16,
        );
        txn.reads.region = ReadPredicate::Everything;
        checked
            .try_collect::<()>()
            .await
            .context(|| "the table's rows do not allow this change")
    }
}

impl Retryable for Alter {
    type Report = CommitReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<CommitReport>> {
        let Some(first) = self.changes.first() else {
            bail!(InvalidInput, "there is nothing to alter")
        };
        let snapshot = job.writable().await?;
        let (table, clustering) = self.edit(&snapshot)?;
        let (operation, parameters) = first.describe(&self.changes);
        let mut txn = PendingCommit::new(Some(&snapshot), &table, operation);
        parameters
            .as_object()
            .into_iter()
            .flatten()
            .for_each(|(name, value)| txn.parameter(name, value.clone()));
        let domain = table.clustering_domain(&clustering);
        if domain != snapshot.config().clustering_domain(&snapshot.clustering()) {
            txn.parameter(
                "oldClusteringColumns",
                snapshot.clustering_columns().join(","),
            );
            txn.actions.domains.push(domain);
        } else if !txn.changes_definition() {
            return Ok(Attempt::Done(CommitReport::unchanged(&snapshot)));
        }
        table.check_writable()?;
        check_statistics(&snapshot, &table, &clustering).await?;
        self.check_rows(&snapshot, &mut txn).await?;
        backfill_row_ids(&snapshot, &mut txn).await?;
        Ok(Attempt::of(job.try_commit(txn).await?, CommitReport::of))
    }
}

/// Every file must have statistics for the clustering columns that it holds.
async fn check_statistics(
    snapshot: &Snapshot,
    table: &TableConfiguration,
    clustering: &[ColumnPath],
) -> Result<()> {
    let before = snapshot.config();
    for path in clustering {
        let names: Vec<_> = table
            .physical_path(path)
            .into_iter()
            .map(str::to_owned)
            .collect();
        if let Some(old) = before.resolve_physical(&names)
            && !before.stats_columns(&snapshot.clustering())?.contains(&old)
            && snapshot.totals().await?.files > 0
        {
            let name = schema::display_path(&table.fields, path);
            bail!(
                InvalidInput,
                "cannot cluster by {name}: its files have no statistics; first name it in {}, and rewrite them",
                properties::STATS_COLUMNS
            );
        }
    }
    Ok(())
}

fn not_null_sql(fields: &[Field], name: &str) -> Result<String> {
    let names: Vec<_> = schema::fields_along(fields, &schema::resolve_name(fields, name)?)
        .iter()
        .map(|it| schema::backtick(&it.name))
        .collect();
    let parent =
        (names.len() > 1).then(|| format!(" OR {} IS NULL", names[..names.len() - 1].join(".")));
    Ok(format!(
        "{} IS NOT NULL{}",
        names.join("."),
        parent.unwrap_or_default()
    ))
}

/// Row tracking may be turned on only with an id for every row, so files without are added again to get some.
async fn backfill_row_ids(snapshot: &Snapshot, txn: &mut PendingCommit) -> Result<()> {
    if txn.definition.row_tracking_columns().is_none()
        || snapshot.config().row_tracking_columns().is_some()
    {
        return Ok(());
    }
    let (storage, mut adds) = (snapshot.storage(), snapshot.adds(true).try_concat().await?);
    txn.reads = ReadSet::new(ReadPredicate::Everything, &adds, &storage.root);
    adds.retain(|add| add.base_row_id.is_none() || add.default_row_commit_version.is_none());
    let counted = |mut add: Add| {
        let storage = storage.clone();
        async move {
            if add.physical_rows().is_none() {
                add.stats = Some(stats_json::loosen(
                    add.stats.as_deref(),
                    physical_rows(storage, Arc::new(add.clone())).await?,
                ));
            }
            Ok(add)
        }
    };
    txn.actions.adds = task::in_parallel(
        adds.into_iter().map(counted).collect(),
        storage.io_concurrency(),
    )
    .try_collect()
    .await?;
    Ok(())
}

impl Change {
    /// Returns the new clustering columns, if it sets them.
    fn apply(
        &self,
        draft: &mut ConfigurationEdit,
        table: &TableConfiguration,
        clustering: &[ColumnPath],
    ) -> Result<Option<Vec<ColumnPath>>> {
        let constraint_key =
            |name: &str| format!("{}{}", properties::CONSTRAINT_PREFIX, name.to_lowercase());
        match self {
            Self::AddColumns(definitions) => columns::add(draft, definitions)?,
            Self::Column(name, change) => change.apply(draft, table, clustering, name)?,
            Self::Comment(text) => draft.metadata.description = Some(text.clone()),
            Self::SetProperty(key, value) => draft.set_property(key, value)?,
            Self::UnsetProperty { key, must_exist } => {
                if properties::MANAGED
                    .iter()
                    .any(|managed| managed.eq_ignore_ascii_case(key))
                {
                    properties::settable_key(key)?;
                } else if !draft.unset_property(key) && *must_exist {
                    bail!(InvalidInput, "the table has no property {key}");
                }
            }
            Self::AddConstraint(name, condition) => {
                match draft.properties().get(&constraint_key(name)) {
                    _ if name.is_empty() => bail!(InvalidInput, "a constraint needs a name"),
                    Some(sql) => bail!(
                        AlreadyExists,
                        "the table already has a constraint {name} ({sql})"
                    ),
                    None => draft.set_property(&constraint_key(name), condition.sql())?,
                }
            }
            Self::DropConstraint { name, must_exist } => {
                if !draft.unset_property(&constraint_key(name)) && *must_exist {
                    bail!(InvalidInput, "the table has no constraint {name}");
                }
            }
            Self::AddFeature(name) => draft.features.push(name.clone()),
            Self::ClusterBy(names) => return cluster_by(draft, names).map(Some),
        }
        Ok(None)
    }

    /// Spark's name and parameters for a commit that starts with this change.
    fn describe(&self, all: &[Self]) -> (&'static str, Value) {
        let set = all.iter().filter_map(|it| {
            if let Self::SetProperty(key, value) = it {
                Some((key.clone(), value.as_str().into()))
            } else {
                None
            }
        });
        let unset = all.iter().filter_map(|it| {
            if let Self::UnsetProperty { key, .. } = it {
                Some(key)
            } else {
                None
            }
        });
        match self {
            Self::AddColumns(definitions) => ("ADD COLUMNS", json!({"columns": [definitions]})),
            Self::Column(name, ColumnChange::Rename(new)) => (
                "RENAME COLUMN",
                json!({"oldColumnPath": name, "newColumnPath": new}),
            ),
            Self::Column(name, ColumnChange::Drop) => ("DROP COLUMNS", json!({"columns": [name]})),
            Self::Column(name, _) => ("CHANGE COLUMN", json!({"column": {"name": name}})),
            Self::Comment(text) => (
                "SET TBLPROPERTIES",
                json!({"properties": {"comment": text}}),
            ),
            Self::SetProperty(..) => (
                "SET TBLPROPERTIES",
                json!({"properties": Value::Object(set.collect())}),
            ),
            Self::UnsetProperty { must_exist, .. } => (
                "UNSET TBLPROPERTIES",
                json!({"properties": unset.collect::<Vec<_>>(), "ifExists": !must_exist}),
            ),
            Self::AddConstraint(name, condition) => (
                "ADD CONSTRAINT",
                json!({"name": name, "expr": condition.sql()}),
            ),
            Self::DropConstraint { name, .. } => ("DROP CONSTRAINT", json!({"name": name})),
            Self::AddFeature(name) => ("UPGRADE PROTOCOL", json!({"newFeatures": [name]})),
            Self::ClusterBy(names) => (
                "CLUSTER BY",
                json!({"newClusteringColumns": names.join(",")}),
            ),
        }
    }
}
