//! Recovers application transactions (`txn` actions) that were meant never to expire, but that a
//! checkpoint dropped.
//!
//! Format version 1 wrote them without `lastUpdated`, and Spark leaves those out of its checkpoints
//! where `delta.setTransactionRetentionDuration` is set. Every commit renews the ones that are
//! still in the snapshot. The others survive only in the commits that recorded them, which are
//! searched once for each such table.

use std::collections::{BTreeMap, HashSet};

use futures::TryStreamExt;

use super::job::Job;
use super::retry::{Attempt, Retryable, run_with_retries};
use crate::error::{Context, Result};
use crate::log::commit::Commit;
use crate::log::listing::{CommitFile, Listing};
use crate::protocol::actions::SetTransaction;
use crate::snapshot::Snapshot;
use crate::storage::PRIVATE_DIRECTORY;
use crate::storage::object::{Object, WriteMode};
use crate::storage::staging::Staging;
use crate::transaction::PendingCommit;
use crate::transaction::commit_info::Annotations;

/// The file that holds the table's id once its log has been searched. `spec/commits.md` fixes the
/// name.
const SEARCHED_FILE: &str = "marks-searched";
/// The operation's name in history, which is fixed too.
const OPERATION: &str = "RENEW MARKS";

/// Returns `latest`, or a later version that has the dropped application transactions again.
pub async fn recover_dropped_txns(job: &Job, latest: Snapshot) -> Result<Snapshot> {
    let config = latest.config();
    let txns_expire = config.properties().txn_retention()?.is_some();
    if !txns_expire || latest.checkpoint_version().is_none() {
        return Ok(latest);
    }
    let table_id = &config.metadata.id;
    let searched_file = searched_file(&latest);
    let searched_id = searched_file.read().await.optional()?;
    if searched_id.is_some_and(|id| id == *table_id) {
        return Ok(latest);
    }
    // The caller's note describes its own commit, not this one.
    let job = Job {
        annotations: Annotations::default(),
        ..job.clone()
    };
    let recovery = TxnRecovery {
        versions: find_txns_without_timestamp(&latest).await?,
    };
    let recovered = run_with_retries(&job, recovery).await?;
    searched_file
        .put(table_id.clone(), WriteMode::Replace)
        .await?;
    Ok(recovered)
}

fn searched_file(snapshot: &Snapshot) -> Object {
    let path = format!("{PRIVATE_DIRECTORY}/{SEARCHED_FILE}");
    snapshot.storage().object(&path)
}

/// The application ids that were recorded by the time of `earlier`, though its checkpoint may have
/// dropped them: those whose next action, up to `latest`, is their recovery.
pub async fn txns_recovered_since(
    earlier: &Snapshot,
    latest: &Snapshot,
) -> Result<HashSet<String>> {
    let mut recovered = HashSet::new();
    if earlier.checkpoint_version().is_none()
        || searched_file(latest).read().await.optional()?.is_none()
    {
        return Ok(recovered);
    }
    let commit_files = (earlier.version() + 1..=latest.version())
        .map(CommitFile::commit)
        .collect();
    let mut commits = Commit::read_present(latest.storage(), commit_files);
    let mut seen = HashSet::new();
    while let Some(commit) = commits.try_next().await? {
        let Some(commit) = commit else { continue };
        let info = commit.actions.commit_info.as_ref();
        let is_recovery = info.is_some_and(|info| info.to_value()["operation"] == OPERATION);
        for txn in &commit.actions.set_transactions {
            if seen.insert(txn.app_id.clone()) && is_recovery {
                recovered.insert(txn.app_id.clone());
            }
        }
    }
    Ok(recovered)
}

/// The version of each application id whose last `txn` action in the log is this library's, and has
/// no `lastUpdated`.
async fn find_txns_without_timestamp(latest: &Snapshot) -> Result<BTreeMap<String, i64>> {
    let listing = Listing::read_names(latest.storage(), 0).await?;
    let commit_files = listing
        .commits
        .keys()
        .map(|version| CommitFile::commit(*version))
        .collect();
    let mut commits = Commit::read_present(latest.storage(), commit_files);
    let mut versions = BTreeMap::new();
    while let Some(commit) = commits.try_next().await? {
        // Log clean-up may have deleted it since the listing.
        let Some(commit) = commit else { continue };
        let actions = &commit.actions;
        let is_our_commit = actions
            .commit_info
            .as_ref()
            .is_some_and(|info| info.is_from_alluvium());
        for txn in &actions.set_transactions {
            if is_our_commit && txn.last_updated.is_none() {
                versions.insert(txn.app_id.clone(), txn.version);
            } else {
                versions.remove(&txn.app_id);
            }
        }
    }
    Ok(versions)
}

/// Commits those of the application transactions found in the log that the latest snapshot lacks.
struct TxnRecovery {
    /// By application id.
    versions: BTreeMap<String, i64>,
}

impl Retryable for TxnRecovery {
    type Report = Snapshot;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<Snapshot>> {
        let latest = job.writable_snapshot().await?;
        let mut pending = PendingCommit::on(&latest, OPERATION);
        for (app_id, version) in &self.versions {
            if latest.txn_version(app_id).is_none() {
                pending.set_app_version(app_id, *version, SetTransaction::NEVER_EXPIRES);
            }
        }
        // Those that are still in the snapshot must be renewed now too, as the search is not
        // repeated.
        if pending.actions.set_transactions.is_empty()
            && latest.txns_to_renew(latest.config()).is_empty()
        {
            return Ok(Attempt::Done(latest));
        }
        let outcome = job.try_commit(pending).await?;
        Ok(Attempt::from_outcome(outcome, |committed| {
            committed.snapshot
        }))
    }
}
