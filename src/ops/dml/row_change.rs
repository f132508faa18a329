//! What DELETE and UPDATE share: their report, and the attempt that finds rows, changes them and
//! commits.

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use crate::batch::metrics::FileCount;
use crate::error::{HasWarnings, Result, Warning, has_warnings};
use crate::expr::bind::Scope;
use crate::expr::builder::Expr;
use crate::expr::pruning::PruningPredicate;
use crate::ops::job::{Job, is_already_committed, millis_since};
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::ops::rewrite::apply::{AppliedChanges, ChangeApplier};
use crate::ops::rewrite::assign::{Assignments, SetItem};
use crate::ops::rewrite::file_change::{FileChange, RowAction, RowEdit};
use crate::ops::rewrite::find::RowFinder;
use crate::ops::rewrite::preview::preview_changes;
use crate::ops::rewrite::sink::{ChangeRecording, SinkDestination};
use crate::protocol::table_config::TableConfiguration;
use crate::scan::builder::bind_filters;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::{Committed, PendingCommit, WriteStart};
use crate::write::rules::RowRules;

/// What a DELETE or UPDATE did, or in a dry run would do.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ChangeReport {
    /// The table's version afterwards.
    pub version: u64,
    /// False in a dry run, if no row matched, or if the transaction was a replay.
    pub committed: bool,
    /// Whether this was a dry run, in which `added` is empty and the other counts are exact.
    pub dry_run: bool,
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

impl ChangeReport {
    fn unchanged(snapshot: &Snapshot) -> Self {
        Self {
            version: snapshot.version(),
            ..Self::default()
        }
    }

    fn from_changes(snapshot: &Snapshot, applied: &AppliedChanges) -> Self {
        Self {
            rows: applied.rows_changed,
            rows_copied: applied.rows_copied,
            added: applied.added,
            removed: applied.removed,
            deletion_vectors: applied.deletion_vectors_added,
            ..Self::unchanged(snapshot)
        }
    }

    fn from_commit(committed: Committed, applied: &AppliedChanges) -> Self {
        let report = Self {
            committed: true,
            ..Self::from_changes(&committed.snapshot, applied)
        };
        report.with_warnings(committed.warnings)
    }
}

#[derive(Debug, Clone)]
pub enum RowVerb {
    Delete,
    Update(Vec<SetItem>),
}

impl RowVerb {
    pub fn operation_name(&self) -> &'static str {
        match self {
            Self::Delete => "DELETE",
            Self::Update(_) => "UPDATE",
        }
    }

    fn changed_rows_metric(&self) -> &'static str {
        match self {
            Self::Delete => "numDeletedRows",
            Self::Update(_) => "numUpdatedRows",
        }
    }
}

/// A DELETE or UPDATE, as the caller gave it.
#[derive(Debug, Clone)]
pub struct RowChangeRequest {
    pub verb: RowVerb,
    pub filters: Vec<Expr>,
    /// An application id and its version.
    pub txn: Option<(String, i64)>,
}

impl RowChangeRequest {
    pub async fn run(self, job: &Job) -> Result<ChangeReport> {
        let run = RowChangeRun {
            request: self,
            started: Instant::now(),
            bound: None,
        };
        run_with_retries(job, run).await
    }

    /// What [`Self::run`] would do to the latest version.
    pub async fn preview(self, job: &Job) -> Result<ChangeReport> {
        let snapshot = job.writable_snapshot().await?;
        let mut bound = self.bind(job, &snapshot, &Staging::new(job.storage()))?;
        let changes = if is_already_committed(&snapshot, self.txn.as_ref()) {
            Vec::new()
        } else {
            let found = bound.finder.find(job, &snapshot, bound.predicate).await?;
            found.changes
        };
        let applied = preview_changes(job, &snapshot, changes, bound.action).await?;
        Ok(ChangeReport {
            dry_run: true,
            ..ChangeReport::from_changes(&snapshot, &applied)
        })
    }

    fn bind(&self, job: &Job, snapshot: &Snapshot, staging: &Staging) -> Result<BoundRowChange> {
        let config = snapshot.config();
        config.check_not_append_only()?;
        let predicate = bind_filters(&self.filters, config)?;
        let action = match &self.verb {
            RowVerb::Delete => RowAction::Delete,
            RowVerb::Update(items) => {
                let rules = RowRules::for_existing_table(config)?;
                let assignments = Assignments::bind(&rules, &Scope::of_table(config), items)?;
                assignments.check_update()?;
                RowAction::Update(Arc::new(assignments))
            }
        };
        let destination = SinkDestination::new(job, config, &snapshot.clustering(), staging);
        Ok(BoundRowChange {
            config: config.clone(),
            predicate,
            action,
            finder: RowFinder::default(),
            applier: ChangeApplier::new(job, destination),
            write_start: WriteStart::now(Some(snapshot), job.storage().now()),
        })
    }

    /// Records the parameters and metrics under the names that Spark's history uses.
    pub fn describe(&self, commit: &mut PendingCommit, applied: &AppliedChanges) {
        let filters: Vec<_> = self.filters.iter().map(Expr::sql).collect();
        commit.set_parameter("predicate", json!(filters));
        commit.add_metrics([
            (self.verb.changed_rows_metric(), applied.rows_changed),
            ("numCopiedRows", applied.rows_copied),
            ("numAddedFiles", applied.added.files),
            ("numAddedBytes", applied.added.bytes),
            ("numRemovedFiles", applied.removed.files),
            ("numRemovedBytes", applied.removed.bytes),
            ("numAddedChangeFiles", commit.actions.cdc_files.len() as u64),
            ("numDeletionVectorsAdded", applied.deletion_vectors_added),
            (
                "numDeletionVectorsRemoved",
                applied.deletion_vectors_removed,
            ),
            (
                "numDeletionVectorsUpdated",
                applied.deletion_vectors_updated,
            ),
        ]);
    }
}

/// A request bound to one table configuration, with the work done so far. Retries keep it until
/// that changes.
struct BoundRowChange {
    config: Arc<TableConfiguration>,
    predicate: Option<Arc<PruningPredicate>>,
    action: RowAction,
    finder: RowFinder,
    applier: ChangeApplier,
    write_start: WriteStart,
}

impl BoundRowChange {
    fn edit_for(&self, changes: &[FileChange]) -> RowEdit {
        let needs_change_files = match self.action {
            RowAction::Update(_) => true,
            RowAction::Delete => changes.iter().any(FileChange::is_partial),
        };
        RowEdit {
            action: self.action.clone(),
            recording: ChangeRecording::if_needed(&self.config, needs_change_files),
        }
    }
}

struct RowChangeRun {
    request: RowChangeRequest,
    started: Instant,
    /// From the previous attempt.
    bound: Option<BoundRowChange>,
}

impl Retryable for RowChangeRun {
    type Report = ChangeReport;

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<ChangeReport>> {
        let request = &self.request;
        let snapshot = job.writable_snapshot().await?;
        let bound = match self.bound.take() {
            Some(earlier) if earlier.config == *snapshot.config() => earlier,
            _ => request.bind(job, &snapshot, staging)?,
        };
        let bound = self.bound.insert(bound);
        if is_already_committed(&snapshot, request.txn.as_ref()) {
            return Ok(Attempt::Done(ChangeReport::unchanged(&snapshot)));
        }

        let predicate = bound.predicate.clone();
        let found = bound.finder.find(job, &snapshot, predicate).await?;
        if found.changes.is_empty() && request.txn.is_none() {
            return Ok(Attempt::Done(ChangeReport::unchanged(&snapshot)));
        }
        let scan_millis = millis_since(self.started);

        let mut commit = PendingCommit::on(&snapshot, request.verb.operation_name());
        let edit = bound.edit_for(&found.changes);
        let applied = bound
            .applier
            .apply(found.changes, edit, &mut commit.actions)
            .await?;
        commit.read_set = found.reads;
        commit.write_start = Some(bound.write_start);
        if let Some((app_id, version)) = &request.txn {
            commit.set_app_version(app_id, *version, job.storage().now());
        }
        request.describe(&mut commit, &applied);
        commit.add_metrics([
            ("scanTimeMs", scan_millis),
            ("rewriteTimeMs", millis_since(self.started) - scan_millis),
            ("executionTimeMs", millis_since(self.started)),
        ]);

        let outcome = job.try_commit_rows(commit, staging).await?;
        Ok(Attempt::from_outcome(outcome, |committed| {
            ChangeReport::from_commit(committed, &applied)
        }))
    }
}
