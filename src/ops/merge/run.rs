//! Takes a merge from its source to its commit, redoing what other writers invalidate.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::execute::Execution;
use super::plan::Plan;
use super::source::Source;
use super::{Action, MergeReport, Request, When};
use crate::error::Result;
use crate::ops::change::apply::{Applied, Applier, Edit};
use crate::ops::job::{Job, Redo, is_replay, millis_since};
use crate::ops::optimize::auto_compact;
use crate::protocol::arrow_types::from_arrow;
use crate::protocol::definition::Definition;
use crate::scan::metrics::FileCount;
use crate::scan::stream::Batches;
use crate::storage::staging::Staging;
use crate::transaction::{Outcome, Since, Transaction};

struct Attempt {
    /// The definition that the merge was bound to, before any evolution.
    base: Arc<Definition>,
    execution: Execution,
    applier: Applier,
    since: Since,
}

pub async fn merge(job: &Job, input: Batches, request: &Request) -> Result<MergeReport> {
    let staging = Staging::new(job.storage());
    let report = staging.discard_on_error(run_until_committed(job, input, request, &staging).await).await?;
    if !report.committed {
        staging.discard().await;
    }
    Ok(report)
}

async fn run_until_committed(job: &Job, input: Batches, request: &Request, staging: &Staging) -> Result<MergeReport> {
    let (started, mut snapshot) = (Instant::now(), job.writable().await?);
    // An empty list of batches has no schema, and stands for no rows of the table's.
    let fields = Some(from_arrow(input.schema().fields(), false)?).filter(|fields| !fields.is_empty());
    let fields =
        fields.unwrap_or_else(|| snapshot.definition().fields.iter().filter(|it| !it.is_identity()).cloned().collect());
    // Mistakes show before a long source is read.
    Plan::bind(request, snapshot.definition(), &fields)?;
    if is_replay(&snapshot, request.txn.as_ref()) {
        return Ok(MergeReport { version: snapshot.version(), ..MergeReport::default() });
    }
    let source = Source::read(job, input, &fields).await?;
    let (mut redo, mut earlier) = (Redo::new(), None::<Attempt>);
    loop {
        let mut kept = earlier.take().filter(|attempt| attempt.base == *snapshot.definition());
        if let Some(Attempt { execution, .. }) = &mut kept
            && !execution.rebase(&snapshot.viewed_as(&execution.plan.table), source.clone()).await?
        {
            kept = None;
        }
        let mut attempt = match kept {
            Some(attempt) => attempt,
            None => {
                let plan = Arc::new(Plan::bind(request, snapshot.definition(), &fields)?);
                let (target, since) =
                    (snapshot.viewed_as(&plan.table), Since::now(Some(&snapshot), job.storage().now()));
                let applier = Applier::new(job, &plan.table, &target.clustering(), staging);
                let execution = Execution::run(job, plan, &target, source.clone(), staging).await?;
                Attempt { base: snapshot.definition().clone(), execution, applier, since }
            }
        };
        let (execution, scan_time) = (&attempt.execution, millis_since(started));
        let mut txn = Transaction::new(Some(&snapshot), &execution.plan.rules.definition_after()?, "MERGE");
        let edit = Edit { assignments: None, records_changes: false };
        let applied = attempt.applier.apply(execution.changes(), edit, &mut txn.actions).await?;
        let mut report =
            MergeReport { version: snapshot.version(), source_rows: source.rows(), ..summarize(execution, &applied) };
        txn.actions.adds.extend_from_slice(&execution.written.adds);
        if !txn.actions.removes.is_empty() {
            txn.actions.cdcs.clone_from(&execution.written.cdcs);
        }
        if !txn.actions.changes_data() && request.txn.is_none() && !txn.changes_definition() {
            return Ok(report);
        }
        (txn.reads, txn.since) = (execution.reads(), Some(attempt.since));
        request.txn.iter().for_each(|(app_id, version)| txn.record(app_id, *version, Some(job.storage().now())));
        describe(&mut txn, request, execution, &applied, &report);
        txn.metrics([
            ("scanTimeMs", scan_time),
            ("rewriteTimeMs", millis_since(started) - scan_time),
            ("executionTimeMs", millis_since(started)),
        ]);
        let adds = txn.actions.adds.clone();
        match job.try_commit_files(txn, staging).await? {
            Outcome::Conflict(conflict) => redo.after(job, conflict).await?,
            Outcome::Committed(mut committed) => {
                auto_compact(job, &mut committed, &adds).await;
                (report.version, report.committed, report.warnings) =
                    (committed.snapshot.version(), true, committed.warnings);
                return Ok(report);
            }
        }
        (earlier, snapshot) = (Some(attempt), job.writable().await?);
        if is_replay(&snapshot, request.txn.as_ref()) {
            return Ok(MergeReport { version: snapshot.version(), ..MergeReport::default() });
        }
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

fn describe(txn: &mut Transaction, request: &Request, execution: &Execution, applied: &Applied, report: &MergeReport) {
    txn.parameter("predicate", json!([request.on.sql()]));
    let groups = [
        (When::Matched, "matchedPredicates"),
        (When::NotMatched, "notMatchedPredicates"),
        (When::NotMatchedBySource, "notMatchedBySourcePredicates"),
    ];
    for (when, name) in groups {
        let clauses = request.clauses.iter().filter(|clause| clause.when == when).map(|clause| {
            let action = match (&clause.action, when) {
                (Action::Delete, _) => "delete",
                (_, When::NotMatched) => "insert",
                _ => "update",
            };
            let mut described = json!({"actionType": action});
            clause.condition.iter().for_each(|condition| described["predicate"] = condition.sql().into());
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
        ("numTargetRowsNotMatchedBySourceUpdated", execution.by_source.written),
        ("numTargetRowsNotMatchedBySourceDeleted", execution.by_source.deleted),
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
