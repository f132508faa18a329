//! DELETE and UPDATE, and the one path by which any operation changes rows: find their positions, then apply.

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use crate::batch::metrics::FileCount;
use crate::error::HasWarnings;
use crate::error::{Result, bail};
use crate::error::{Warning, has_warnings};
use crate::expr::bind::Scope;
use crate::expr::builder::{Expr, Operand, lit};
use crate::expr::pruning::PruningPredicate;
use crate::ops::job::{Job, is_already_committed, millis_since};
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::ops::rewrite::apply::{Applier, Edit};
use crate::ops::rewrite::assign::Assignments;
use crate::ops::rewrite::find::Finder;
use crate::protocol::table_config::TableConfiguration;
use crate::scan::builder::bind_filters;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::{PendingCommit, WriteStart};
use crate::write::rules::RowRules;

/// What a DELETE or UPDATE did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ChangeReport {
    /// The table's version afterwards.
    pub version: u64,
    /// False if no row matched, or the transaction was a replay.
    pub committed: bool,
    /// Rows deleted or updated.
    pub rows: u64,
    /// Other rows, copied because their files were rewritten.
    pub rows_copied: u64,
    /// Data files written.
    pub added: FileCount,
    /// Data files that left the table.
    pub removed: FileCount,
    /// Files that stayed, with a new deletion vector.
    pub deletion_vectors: u64,
    /// Failures after the commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(ChangeReport);

/// Deletes rows. See [`Table::delete`](crate::Table::delete).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Delete {
    job: Job,
    request: Request,
}

/// Updates rows. See [`Table::update`](crate::Table::update).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Update {
    job: Job,
    request: Request,
}

#[derive(Default)]
struct Request {
    filters: Vec<Expr>,
    /// `None` for a DELETE.
    assignments: Option<Vec<(String, Expr)>>,
    txn: Option<(String, i64)>,
}

operation!(Delete writes => ChangeReport);
operation!(Update writes => ChangeReport);

impl Delete {
    pub(crate) fn new(job: Job, predicate: Expr) -> Self {
        Self {
            job,
            request: Request {
                filters: vec![predicate],
                ..Request::default()
            },
        }
    }

    /// Makes the delete happen exactly once: it is skipped if `app_id` has recorded `version` or a later one.
    pub fn txn(mut self, app_id: impl Into<String>, version: i64) -> Self {
        self.request.txn = Some((app_id.into(), version));
        self
    }

    async fn run(self) -> Result<ChangeReport> {
        run_with_retries(&self.job, RowChange::new(self.request)).await
    }
}

impl Update {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            request: Request {
                assignments: Some(Vec::new()),
                ..Request::default()
            },
        }
    }

    /// Sets a column, or a field such as `a.b`, to an expression of the old row. `DEFAULT` is its default.
    ///
    /// A string is SQL text. For text that comes from outside, use [`set_value`](Self::set_value).
    pub fn set(mut self, column: impl Into<String>, value: impl Into<Expr>) -> Self {
        self.request
            .assignments
            .get_or_insert_default()
            .push((column.into(), value.into()));
        self
    }

    /// Sets a column, or a field such as `a.b`, to a value. A string is stored as it is, and never read as SQL.
    pub fn set_value(self, column: impl Into<String>, value: impl Into<Operand>) -> Self {
        self.set(column, lit(value))
    }

    /// Updates only the rows for which `predicate` is TRUE. Several filters must all hold.
    pub fn filter(mut self, predicate: impl Into<Expr>) -> Self {
        self.request.filters.push(predicate.into());
        self
    }

    /// Makes the update happen exactly once: it is skipped if `app_id` has recorded `version` or a later one.
    pub fn txn(mut self, app_id: impl Into<String>, version: i64) -> Self {
        self.request.txn = Some((app_id.into(), version));
        self
    }

    async fn run(self) -> Result<ChangeReport> {
        if self.request.assignments.as_ref().is_some_and(Vec::is_empty) {
            bail!(InvalidInput, "an update needs at least one column to set");
        }
        run_with_retries(&self.job, RowChange::new(self.request)).await
    }
}

/// The work done so far, which a redo keeps as long as the table's definition stands.
struct Work {
    table: Arc<TableConfiguration>,
    judge: Option<Arc<PruningPredicate>>,
    assignments: Option<Arc<Assignments>>,
    finder: Finder,
    applier: Applier,
    since: WriteStart,
}

impl Request {
    fn bind(&self, job: &Job, snapshot: &Snapshot, staging: &Staging) -> Result<Work> {
        let table = snapshot.config();
        table.check_mutable()?;
        let assign = |pairs: &Vec<_>| {
            Assignments::bind(&RowRules::new(table)?, &Scope::of(&table.fields), pairs)
                .map(Arc::new)
        };
        Ok(Work {
            table: table.clone(),
            judge: bind_filters(&self.filters, table)?,
            assignments: self.assignments.as_ref().map(assign).transpose()?,
            finder: Finder::default(),
            applier: Applier::new(job, table, &snapshot.clustering(), staging),
            since: WriteStart::now(Some(snapshot), job.storage().now()),
        })
    }
}

/// A DELETE or UPDATE under way.
struct RowChange {
    request: Request,
    started: Instant,
    earlier: Option<Work>,
}

impl RowChange {
    fn new(request: Request) -> Self {
        Self {
            request,
            started: Instant::now(),
            earlier: None,
        }
    }
}

impl Retryable for RowChange {
    type Report = ChangeReport;

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<ChangeReport>> {
        let Self {
            request,
            started,
            earlier,
        } = self;
        let snapshot = job.writable().await?;
        let work = match earlier.take().filter(|it| it.table == *snapshot.config()) {
            Some(work) => earlier.insert(work),
            None => earlier.insert(request.bind(job, &snapshot, staging)?),
        };
        let unchanged = ChangeReport {
            version: snapshot.version(),
            ..ChangeReport::default()
        };
        if is_already_committed(&snapshot, request.txn.as_ref()) {
            return Ok(Attempt::Done(unchanged));
        }
        let found = work.finder.find(job, &snapshot, work.judge.clone()).await?;
        if found.changes.is_empty() && request.txn.is_none() {
            return Ok(Attempt::Done(unchanged));
        }
        let scan_time = millis_since(*started);

        let is_update = work.assignments.is_some();
        let mut txn = PendingCommit::on(&snapshot, if is_update { "UPDATE" } else { "DELETE" });
        // A reader works out for itself that whole files were deleted.
        let needs_change_files =
            is_update || found.changes.iter().any(|change| change.rows.is_some());
        let edit = Edit {
            assignments: work.assignments.clone(),
            records_changes: work.table.has_change_feed() && needs_change_files,
        };
        let applied = work
            .applier
            .apply(found.changes, edit, &mut txn.actions)
            .await?;
        (txn.reads, txn.since) = (found.reads, Some(work.since));
        txn.parameter(
            "predicate",
            json!(request.filters.iter().map(Expr::sql).collect::<Vec<_>>()),
        );
        request
            .txn
            .iter()
            .for_each(|(app_id, version)| txn.record(app_id, *version, job.storage().now()));
        txn.metrics([
            (
                if is_update {
                    "numUpdatedRows"
                } else {
                    "numDeletedRows"
                },
                applied.rows_changed,
            ),
            ("numCopiedRows", applied.rows_copied),
            ("numAddedFiles", applied.added.files),
            ("numAddedBytes", applied.added.bytes),
            ("numRemovedFiles", applied.removed.files),
            ("numRemovedBytes", applied.removed.bytes),
            ("numAddedChangeFiles", txn.actions.cdcs.len() as u64),
            ("numDeletionVectorsAdded", applied.vectors_added),
            ("numDeletionVectorsRemoved", applied.vectors_removed),
            ("numDeletionVectorsUpdated", applied.vectors_updated),
            ("scanTimeMs", scan_time),
            ("rewriteTimeMs", millis_since(*started) - scan_time),
            ("executionTimeMs", millis_since(*started)),
        ]);
        let outcome = job.try_commit_rows(txn, staging).await?;
        Ok(Attempt::of(outcome, |committed| {
            ChangeReport {
                version: committed.snapshot.version(),
                committed: true,
                rows: applied.rows_changed,
                rows_copied: applied.rows_copied,
                added: applied.added,
                removed: applied.removed,
                deletion_vectors: applied.vectors_added,
                warnings: Vec::new(),
                warning_details: Vec::new(),
            }
            .with_warnings(committed.warnings)
        }))
    }
}
