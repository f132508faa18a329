//! Takes a merge from its source to its commit, redoing what other writers invalidate.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::execute::Execution;
use super::plan::Plan;
use super::source::Source;
use super::{Action, MergeReport, Request, When};
use crate::batch::metrics::FileCount;
use crate::batch::stream::Batches;
use crate::error::HasWarnings;
use crate::error::Result;
use crate::ops::dml::self_read::{SelfRead, any_commit, rewrites_rows};
use crate::ops::job::{Job, is_already_committed, millis_since};
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::ops::rewrite::apply::{Applied, Applier, Edit};
use crate::protocol::arrow_types::from_arrow;
use crate::protocol::schema::Field;
use crate::protocol::table_config::TableConfiguration;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::{PendingCommit, WriteStart};

/// The work done so far, which a redo keeps where other writers left its rows alone.
struct Work {
    /// The definition that the merge was bound to, before any evolution.
    base: Arc<TableConfiguration>,
    execution: Execution,
    applier: Applier,
    since: WriteStart,
}

struct MergeRun<'a> {
    request: &'a Request,
    /// The source's columns.
    fields: Vec<Field>,
    source: Source,
    self_read: Option<SelfRead>,
    /// The version that the first attempt works on.
    first: Option<Snapshot>,
    earlier: Option<Work>,
    started: Instant,
}

pub async fn merge(job: &Job, mut input: Batches, request: &Request) -> Result<MergeReport> {
    let started = Instant::now();
    let origin = input.origin().cloned();
    let (mut self_read, snapshot) = match SelfRead::of(job, origin).await? {
        Some((self_read, latest)) => (Some(self_read), latest),
        None => (None, job.handle.latest().await?),
    };
    snapshot.config().check_writable()?;
    // An empty list of batches has no schema, and stands for no rows of the table's.
    let fields =
        Some(from_arrow(input.schema().fields(), false)?).filter(|fields| !fields.is_empty());
    let fields = fields.unwrap_or_else(|| {
        snapshot
            .config()
            .fields
            .iter()
            .filter(|it| !it.is_identity())
            .cloned()
            .collect()
    });
    // Mistakes show before a long source is read.
    Plan::bind(request, snapshot.config(), &fields)?;
    if is_already_committed(&snapshot, request.txn.as_ref()) {
        return Ok(MergeReport {
            version: snapshot.version(),
            ..MergeReport::default()
        });
    }
    if let Some(self_read) = &mut self_read {
        input = newer_source(job, request, self_read, &snapshot)
            .await?
            .unwrap_or(input);
    }
    let source = Source::read(job, input, &fields).await?;
    let run = MergeRun {
        request,
        fields,
        source,
        self_read,
        first: Some(snapshot),
        earlier: None,
        started,
    };
    run_with_retries(job, run).await
}

/// Brings a source that came from the table up to `latest`. `None` if the rows that it gave still stand.
async fn newer_source(
    job: &Job,
    request: &Request,
    self_read: &mut SelfRead,
    latest: &Snapshot,
) -> Result<Option<Batches>> {
    if self_read.move_on_if_same_rows(job, latest).await? {
        return Ok(None);
    }
    // A source may miss blind appends, unless their rows would be changed for not being in it.
    let may_miss_appends = !self_read.can_read_again()
        && !latest.config().properties().serializable()?
        && request
            .clauses
            .iter()
            .all(|clause| clause.when != When::NotMatchedBySource);
    if may_miss_appends && !any_commit(job, self_read.snapshot(), latest, rewrites_rows).await? {
        self_read.move_on(latest);
        return Ok(None);
    }
    self_read.read_again(latest).await.map(Some)
}

impl Retryable for MergeRun<'_> {
    type Report = MergeReport;

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<MergeReport>> {
        let request = self.request;
        let snapshot = match self.first.take() {
            Some(first) => first,
            None => {
                let latest = job.writable().await?;
                if is_already_committed(&latest, request.txn.as_ref()) {
                    return Ok(Attempt::Done(MergeReport {
                        version: latest.version(),
                        ..MergeReport::default()
                    }));
                }
                self.update_source(job, &latest).await?;
                latest
            }
        };
        let mut work = self.work_on(job, &snapshot, staging).await?;
        let execution = &work.execution;
        let scan_time = millis_since(self.started);
        let mut txn = PendingCommit::new(
            Some(&snapshot),
            &execution.plan.rules.definition_after()?,
            "MERGE",
        );
        let edit = Edit {
            assignments: None,
            records_changes: false,
        };
        let applied = work
            .applier
            .apply(execution.changes(), edit, &mut txn.actions)
            .await?;
        let source_rows = self.source.rows();
        let report = MergeReport {
            version: snapshot.version(),
            source_rows,
            ..summarize(execution, &applied)
        };
        txn.actions.adds.extend_from_slice(&execution.written.adds);
        if !txn.actions.removes.is_empty() {
            txn.actions.cdcs.clone_from(&execution.written.cdcs);
        }
        if !txn.actions.changes_data() && request.txn.is_none() && !txn.changes_definition() {
            return Ok(Attempt::Done(report));
        }
        txn.reads = execution.reads();
        txn.since = Some(work.since);
        if let Some(self_read) = &self.self_read {
            self_read.add_to(&mut txn).await?;
        }
        request
            .txn
            .iter()
            .for_each(|(app_id, version)| txn.record(app_id, *version, job.storage().now()));
        describe(&mut txn, request, execution, &applied, &report);
        txn.metrics([
            ("scanTimeMs", scan_time),
            ("rewriteTimeMs", millis_since(self.started) - scan_time),
            ("executionTimeMs", millis_since(self.started)),
        ]);
        self.earlier = Some(work);
        let outcome = job.try_commit_rows(txn, staging).await?;
        Ok(Attempt::of(outcome, |committed| {
            MergeReport {
                version: committed.snapshot.version(),
                committed: true,
                ..report
            }
            .with_warnings(committed.warnings)
        }))
    }
}

impl MergeRun<'_> {
    /// A source that came from the table is read again if the table's rows have changed.
    async fn update_source(&mut self, job: &Job, latest: &Snapshot) -> Result<()> {
        let Some(self_read) = &mut self.self_read else {
            return Ok(());
        };
        if let Some(rows) = newer_source(job, self.request, self_read, latest).await? {
            self.earlier = None;
            self.source = Source::read(job, rows, &self.fields).await?;
        }
        Ok(())
    }

    /// The last attempt's work if it still stands on `snapshot`, or else a new pass.
    async fn work_on(&mut self, job: &Job, snapshot: &Snapshot, staging: &Staging) -> Result<Work> {
        if let Some(mut work) = self.earlier.take()
            && work.base == *snapshot.config()
            && work
                .execution
                .rebase(
                    &snapshot.viewed_as(&work.execution.plan.table),
                    self.source.clone(),
                )
                .await?
        {
            return Ok(work);
        }
        let plan = Arc::new(Plan::bind(self.request, snapshot.config(), &self.fields)?);
        let target = snapshot.viewed_as(&plan.table);
        let since = WriteStart::now(Some(snapshot), job.storage().now());
        let applier = Applier::new(job, &plan.table, &target.clustering(), staging);
        let execution = Execution::run(job, plan, &target, self.source.clone(), staging).await?;
        Ok(Work {
            base: snapshot.config().clone(),
            execution,
            applier,
            since,
        })
    }
}

fn summarize(execution: &Execution, applied: &Applied) -> MergeReport {
    let mut added = FileCount::of(&execution.written.adds);
    added.add(applied.added.files, applied.added.bytes);
    MergeReport {
        rows_inserted: execution.inserted.written,
        rows_updated: execution.matched.written + execution.by_source.written,
        rows_deleted: execution.matched.deleted + execution.by_source.deleted,
        rows_copied: applied.rows_copied,
        files_probed: execution.files_seen(),
        added,
        removed: applied.removed,
        deletion_vectors: applied.vectors_added,
        ..MergeReport::default()
    }
}

fn describe(
    txn: &mut PendingCommit,
    request: &Request,
    execution: &Execution,
    applied: &Applied,
    report: &MergeReport,
) {
    txn.parameter("predicate", json!([request.on.sql()]));
    let groups = [
        (When::Matched, "matchedPredicates"),
        (When::NotMatched, "notMatchedPredicates"),
        (When::NotMatchedBySource, "notMatchedBySourcePredicates"),
    ];
    for (when, name) in groups {
        let clauses = request
            .clauses
            .iter()
            .filter(|clause| clause.when == when)
            .map(|clause| {
                let action = match (&clause.action, when) {
                    (Action::Delete, _) => "delete",
                    (_, When::NotMatched) => "insert",
                    _ => "update",
                };
                let mut described = json!({"actionType": action});
                clause
                    .condition
                    .iter()
                    .for_each(|condition| described["predicate"] = condition.sql().into());
                described
            });
        txn.parameter(name, clauses.collect::<Value>());
    }
    txn.metrics([
        ("numSourceRows", report.source_rows),
        ("numOutputRows", execution.written.rows + report.rows_copied),
        ("numTargetRowsInserted", report.rows_inserted),
        ("numTargetRowsUpdated", report.rows_updated),
        ("numTargetRowsDeleted", report.rows_deleted),
        ("numTargetRowsCopied", report.rows_copied),
        ("numTargetRowsMatchedUpdated", execution.matched.written),
        ("numTargetRowsMatchedDeleted", execution.matched.deleted),
        (
            "numTargetRowsNotMatchedBySourceUpdated",
            execution.by_source.written,
        ),
        (
            "numTargetRowsNotMatchedBySourceDeleted",
            execution.by_source.deleted,
        ),
        ("numTargetFilesAdded", report.added.files),
        ("numTargetBytesAdded", report.added.bytes),
        ("numTargetFilesRemoved", report.removed.files),
        ("numTargetBytesRemoved", report.removed.bytes),
        ("numTargetChangeFilesAdded", txn.actions.cdcs.len() as u64),
        ("numTargetDeletionVectorsAdded", applied.vectors_added),
        ("numTargetDeletionVectorsRemoved", applied.vectors_removed),
        ("numTargetDeletionVectorsUpdated", applied.vectors_updated),
    ]);
}
