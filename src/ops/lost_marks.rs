//! Brings back the marks of format version 1 that a checkpoint of Spark's has already dropped.
//!
//! Every commit renews those that are still there. The others survive only in the commits that recorded them, which
//! are searched once for each table whose application ids expire.

use std::collections::BTreeMap;

use futures::TryStreamExt;

use super::job::Job;
use super::retry::{Attempt, Retryable, run_with_retries};
use crate::error::{Context, Result};
use crate::log::commit::Commit;
use crate::log::listing::{CommitFile, Listing};
use crate::protocol::actions::SetTransaction;
use crate::snapshot::Snapshot;
use crate::storage::PRIVATE_DIRECTORY;
use crate::storage::object::Mode;
use crate::storage::staging::Staging;
use crate::transaction::PendingCommit;

/// Returns the latest version, or a later one that has the marks again.
pub async fn with_lost_marks(job: &Job, latest: Snapshot) -> Result<Snapshot> {
    let table = latest.config();
    if table.properties().txn_retention()?.is_none() || latest.checkpoint_version().is_none() {
        return Ok(latest);
    }
    let searched = job
        .storage()
        .object(&format!("{PRIVATE_DIRECTORY}/marks-searched"));
    if searched
        .read()
        .await
        .optional()?
        .is_some_and(|id| id == table.metadata.id)
    {
        return Ok(latest);
    }
    let job = Job {
        user_metadata: None,
        ..job.clone()
    };
    let recovered = run_with_retries(
        &job,
        Recovery {
            marks: untimed_marks(&latest).await?,
        },
    )
    .await?;
    searched
        .put(table.metadata.id.clone(), Mode::Replace)
        .await?;
    Ok(recovered)
}

/// The application ids whose last record in the log is one of ours, without a time.
async fn untimed_marks(latest: &Snapshot) -> Result<BTreeMap<String, i64>> {
    let listing = Listing::read(latest.storage(), 0, false).await?;
    let steps = listing
        .commits
        .keys()
        .map(|version| CommitFile::commit(*version))
        .collect();
    let mut commits = Commit::read_present(latest.storage(), steps);
    let mut marks = BTreeMap::new();
    while let Some(commit) = commits.try_next().await? {
        let Some(commit) = commit else { continue };
        let is_ours = commit
            .actions
            .info
            .as_ref()
            .is_some_and(|info| info.is_ours());
        for txn in &commit.actions.txns {
            if is_ours && txn.last_updated.is_none() {
                marks.insert(txn.app_id.clone(), txn.version);
            } else {
                marks.remove(&txn.app_id);
            }
        }
    }
    Ok(marks)
}

struct Recovery {
    marks: BTreeMap<String, i64>,
}

impl Retryable for Recovery {
    type Report = Snapshot;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<Snapshot>> {
        let latest = job.writable().await?;
        let mut txn = PendingCommit::on(&latest, "RENEW MARKS");
        for (app_id, version) in self
            .marks
            .iter()
            .filter(|(app_id, _)| latest.txn_version(app_id).is_none())
        {
            txn.record(app_id, *version, SetTransaction::NEVER_EXPIRES);
        }
        // Those that are still there must be renewed too, as the search is not repeated.
        if txn.actions.txns.is_empty() && latest.marks_to_renew(latest.config()).is_empty() {
            return Ok(Attempt::Done(latest));
        }
        Ok(Attempt::of(job.try_commit(txn).await?, |committed| {
            committed.snapshot
        }))
    }
}
