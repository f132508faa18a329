//! Takes a merge from its source to its commit, redoing what other writers invalidate.

use std::sync::Arc;

use arrow::datatypes::Schema;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::MergeReport;
use super::bind::bind_merge;
use super::execute::MergePass;
use super::request::{ClauseAction, ClauseKind, MergeRequest, WhenClause};
use super::source::SpooledSource;
use crate::batch::metrics::FileCount;
use crate::batch::stream::Batches;
use crate::error::{HasWarnings, Result};
use crate::expr::foreign::TargetColumns;
use crate::ops::dml::self_read::{SelfRead, any_commit_between, rewrites_rows};
use crate::ops::job::{Job, is_already_committed, millis_since};
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::ops::rewrite::apply::{AppliedChanges, ChangeApplier};
use crate::ops::rewrite::file_change::RowEdit;
use crate::ops::rewrite::sink::{ChangeRecording, SinkDestination};
use crate::protocol::actions::Actions;
use crate::protocol::extensions::extension_warnings;
use crate::protocol::schema::Field;
use crate::protocol::table_config::TableConfiguration;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::{PendingCommit, WriteStart};

pub async fn merge(job: &Job, mut input: Batches, request: &MergeRequest) -> Result<MergeReport> {
    let started = Instant::now();
    let origin = input.origin().cloned();
    let detected = SelfRead::detect(job, origin).await?;
    let snapshot = match &detected {
        Some(detected) => detected.latest.clone(),
        None => job.handle.latest().await?,
    };
    let mut self_read = detected.map(|detected| detected.self_read);
    snapshot.config().check_writable()?;
    let source_fields = source_fields(&input.schema(), snapshot.config())?;
    // Mistakes should show before a long source is read.
    bind_merge(request, snapshot.config(), &source_fields)?;
    if is_already_committed(&snapshot, request.txn.as_ref()) {
        return Ok(unchanged_report(&snapshot));
    }

    if let Some(self_read) = &mut self_read
        && let Some(newer) = reread_if_stale(job, request, self_read, &snapshot).await?
    {
        input = newer;
    }
    let warnings = extension_warnings(input.schema().fields());
    let source = SpooledSource::read(job, input, &source_fields).await?;
    let run = MergeRun {
        request,
        source_fields,
        source,
        self_read,
        first_snapshot: Some(snapshot),
        earlier_work: None,
        started,
    };
    Ok(run_with_retries(job, run).await?.with_warnings(warnings))
}

/// An empty list of batches has no schema, and stands for no rows of the table's own columns.
fn source_fields(input: &Schema, config: &TableConfiguration) -> Result<Vec<Field>> {
    let fields = TargetColumns::of_table(&config.fields).delta_fields(input.fields())?;
    if !fields.is_empty() {
        return Ok(fields);
    }
    let settable = config.fields.iter().filter(|field| !field.is_identity());
    Ok(settable.cloned().collect())
}

/// Brings a source that came from the table up to `latest`. `None` if the rows that it gave are
/// still valid.
async fn reread_if_stale(
    job: &Job,
    request: &MergeRequest,
    self_read: &mut SelfRead,
    latest: &Snapshot,
) -> Result<Option<Batches>> {
    if self_read.advance_if_same_rows(job, latest).await? {
        return Ok(None);
    }
    // A source may miss blind appends, unless their rows would be changed for not being in it.
    let changes_unmatched_rows = request
        .clauses_for(ClauseKind::NotMatchedBySource)
        .next()
        .is_some();
    let may_miss_appends = !self_read.can_read_again()
        && !latest.config().properties().is_serializable()?
        && !changes_unmatched_rows;
    if may_miss_appends
        && !any_commit_between(job, self_read.snapshot(), latest, rewrites_rows).await?
    {
        self_read.advance_to(latest);
        return Ok(None);
    }
    Ok(Some(self_read.read_again(latest).await?))
}

/// The work done so far, which a retry keeps if other writers left its rows alone.
struct MergeWork {
    /// The configuration that the merge was bound to, before any schema evolution.
    base_config: Arc<TableConfiguration>,
    pass: MergePass,
    applier: ChangeApplier,
    write_start: WriteStart,
}

impl MergeWork {
    /// Deletes the old rows that the pass changed, and appends all of the merge's file actions to
    /// `actions`.
    async fn apply(&mut self, actions: &mut Actions) -> Result<AppliedChanges> {
        // The pass has already written the new rows and the change data.
        let edit = RowEdit::delete(ChangeRecording::Off);
        let changes = self.pass.changes();
        let applied = self.applier.apply(changes, edit, actions).await?;
        actions.adds.extend_from_slice(&self.pass.written.adds);
        // If rows were only inserted, a reader infers the change data feed from the new files.
        if !actions.removes.is_empty() {
            actions.cdc_files.clone_from(&self.pass.written.cdcs);
        }
        Ok(applied)
    }
}

struct MergeRun<'a> {
    request: &'a MergeRequest,
    source_fields: Vec<Field>,
    source: SpooledSource,
    self_read: Option<SelfRead>,
    /// The version that the first attempt works on.
    first_snapshot: Option<Snapshot>,
    earlier_work: Option<MergeWork>,
    started: Instant,
}

impl Retryable for MergeRun<'_> {
    type Report = MergeReport;

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<MergeReport>> {
        if let Some(snapshot) = self.first_snapshot.take() {
            return self.attempt_on(job, &snapshot, staging).await;
        }
        let latest = job.writable_snapshot().await?;
        if is_already_committed(&latest, self.request.txn.as_ref()) {
            return Ok(Attempt::Done(unchanged_report(&latest)));
        }
        self.refresh_source(job, &latest).await?;
        self.attempt_on(job, &latest, staging).await
    }
}

impl MergeRun<'_> {
    async fn attempt_on(
        &mut self,
        job: &Job,
        snapshot: &Snapshot,
        staging: &Staging,
    ) -> Result<Attempt<MergeReport>> {
        let request = self.request;
        let mut work = match self.rebase_earlier_work(snapshot).await? {
            Some(work) => work,
            None => self.start_work(job, snapshot, staging).await?,
        };
        let scan_millis = millis_since(self.started);

        let config = work.pass.plan.rules.config_with_identity_marks()?;
        let operation = match &request.queried_change {
            Some(change) => change.statement.verb.operation_name(),
            None => "MERGE",
        };
        let mut commit = PendingCommit::new(Some(snapshot), &config, operation);
        let applied = work.apply(&mut commit.actions).await?;
        let report = MergeReport {
            version: snapshot.version(),
            source_rows: self.source.rows(),
            ..summarize(&work.pass, &applied)
        };
        if !commit.actions.changes_data() && request.txn.is_none() && !commit.changes_config() {
            return Ok(Attempt::Done(report));
        }

        commit.read_set = work.pass.reads();
        commit.write_start = Some(work.write_start);
        if let Some(self_read) = &self.self_read {
            self_read.add_to(&mut commit).await?;
        }
        if let Some((app_id, version)) = &request.txn {
            commit.set_app_version(app_id, *version, job.storage().now());
        }
        if let Some(change) = &request.queried_change {
            let totals = AppliedChanges {
                rows_changed: report.rows_updated + report.rows_deleted,
                added: report.added,
                ..applied
            };
            change.statement.describe(&mut commit, &totals);
        } else {
            record_parameters(&mut commit, request);
            record_metrics(&mut commit, &work.pass, &applied, &report);
        }
        commit.add_metrics([
            ("scanTimeMs", scan_millis),
            ("rewriteTimeMs", millis_since(self.started) - scan_millis),
            ("executionTimeMs", millis_since(self.started)),
        ]);
        self.earlier_work = Some(work);

        let outcome = job.try_commit_rows(commit, staging).await?;
        Ok(Attempt::from_outcome(outcome, |committed| {
            let report = MergeReport {
                version: committed.snapshot.version(),
                committed: true,
                ..report
            };
            report.with_warnings(committed.warnings)
        }))
    }

    /// A source that came from the table is read again if the table's rows have changed.
    async fn refresh_source(&mut self, job: &Job, latest: &Snapshot) -> Result<()> {
        if let Some(self_read) = &mut self.self_read
            && let Some(input) = reread_if_stale(job, self.request, self_read, latest).await?
        {
            self.earlier_work = None;
            self.source = SpooledSource::read(job, input, &self.source_fields).await?;
        }
        Ok(())
    }

    /// The previous attempt's work, if it is still valid on `snapshot`.
    async fn rebase_earlier_work(&mut self, snapshot: &Snapshot) -> Result<Option<MergeWork>> {
        let Some(mut work) = self.earlier_work.take() else {
            return Ok(None);
        };
        if work.base_config != *snapshot.config() {
            return Ok(None);
        }
        let target = snapshot.with_config(&work.pass.plan.config);
        let is_valid = work.pass.rebase(&target, self.source.clone()).await?;
        Ok(is_valid.then_some(work))
    }

    async fn start_work(
        &mut self,
        job: &Job,
        snapshot: &Snapshot,
        staging: &Staging,
    ) -> Result<MergeWork> {
        let plan = bind_merge(self.request, snapshot.config(), &self.source_fields)?;
        let target = snapshot.with_config(&plan.config);
        let write_start = WriteStart::now(Some(snapshot), job.storage().now());
        let destination = SinkDestination::new(job, &plan.config, &target.clustering(), staging);
        let source = self.source.clone();
        let pass = MergePass::run(job, Arc::new(plan), &target, source, &destination).await?;
        Ok(MergeWork {
            base_config: snapshot.config().clone(),
            pass,
            applier: ChangeApplier::new(job, destination),
            write_start,
        })
    }
}

fn unchanged_report(snapshot: &Snapshot) -> MergeReport {
    MergeReport {
        version: snapshot.version(),
        ..MergeReport::default()
    }
}

fn summarize(pass: &MergePass, applied: &AppliedChanges) -> MergeReport {
    let mut added = FileCount::from_adds(&pass.written.adds);
    added.add(applied.added.files, applied.added.bytes);
    MergeReport {
        rows_inserted: pass.not_matched.written,
        rows_updated: pass.matched.written + pass.not_matched_by_source.written,
        rows_deleted: pass.matched.deleted + pass.not_matched_by_source.deleted,
        rows_copied: applied.rows_copied,
        files_probed: pass.files_probed(),
        added,
        removed: applied.removed,
        deletion_vectors: applied.deletion_vectors_added,
        ..MergeReport::default()
    }
}

/// Parameters and metrics have the names that Spark's history uses.
fn record_parameters(commit: &mut PendingCommit, request: &MergeRequest) {
    commit.set_parameter("predicate", json!([request.on.sql()]));
    for (kind, name) in [
        (ClauseKind::Matched, "matchedPredicates"),
        (ClauseKind::NotMatched, "notMatchedPredicates"),
        (
            ClauseKind::NotMatchedBySource,
            "notMatchedBySourcePredicates",
        ),
    ] {
        let clauses: Value = request.clauses_for(kind).map(describe_clause).collect();
        commit.set_parameter(name, clauses);
    }
}

fn describe_clause(clause: &WhenClause) -> Value {
    let action_type = match clause.action {
        ClauseAction::Delete => "delete",
        _ if clause.kind == ClauseKind::NotMatched => "insert",
        _ => "update",
    };
    let mut description = json!({"actionType": action_type});
    if let Some(condition) = &clause.condition {
        description["predicate"] = condition.sql().into();
    }
    description
}

fn record_metrics(
    commit: &mut PendingCommit,
    pass: &MergePass,
    applied: &AppliedChanges,
    report: &MergeReport,
) {
    let by_source = pass.not_matched_by_source;
    let change_files = commit.actions.cdc_files.len() as u64;
    commit.add_metrics([
        ("numSourceRows", report.source_rows),
        ("numOutputRows", pass.written.rows + report.rows_copied),
        ("numTargetRowsInserted", report.rows_inserted),
        ("numTargetRowsUpdated", report.rows_updated),
        ("numTargetRowsDeleted", report.rows_deleted),
        ("numTargetRowsCopied", report.rows_copied),
        ("numTargetRowsMatchedUpdated", pass.matched.written),
        ("numTargetRowsMatchedDeleted", pass.matched.deleted),
        ("numTargetRowsNotMatchedBySourceUpdated", by_source.written),
        ("numTargetRowsNotMatchedBySourceDeleted", by_source.deleted),
        ("numTargetFilesAdded", report.added.files),
        ("numTargetBytesAdded", report.added.bytes),
        ("numTargetFilesRemoved", report.removed.files),
        ("numTargetBytesRemoved", report.removed.bytes),
        ("numTargetChangeFilesAdded", change_files),
        (
            "numTargetDeletionVectorsAdded",
            applied.deletion_vectors_added,
        ),
        (
            "numTargetDeletionVectorsRemoved",
            applied.deletion_vectors_removed,
        ),
        (
            "numTargetDeletionVectorsUpdated",
            applied.deletion_vectors_updated,
        ),
    ]);
}
