//! What must happen before readers can do without a feature.

use std::collections::{BTreeSet, HashSet};

use futures::TryStreamExt;

use super::downgrade::has_deletion_vectors;
use crate::batch::metrics::FileCount;
use crate::error::{Result, Warning};
use crate::ops::ddl::alter::Alter;
use crate::ops::job::Job;
use crate::ops::maintenance::optimize::Optimize;
use crate::ops::ownership::deletion_vector_uri;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::actions::Remove;
use crate::protocol::paths::{self, ResolvedPath};
use crate::protocol::{features, properties};
use crate::runtime::progress::Unit;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::upkeep::write_checkpoint;
use crate::transaction::{Committed, PendingCommit};

/// A reader that finds one checkpoint damaged goes back to the one before. With this many in a row,
/// it does not reach the history that uses the feature.
const BARRIER_CHECKPOINTS: usize = 3;

#[derive(Default)]
pub struct Preparation {
    pub rewritten: FileCount,
    pub warnings: Vec<Warning>,
}

/// Ends the table's use of `feature`, and writes checkpoints that are free of it.
pub async fn prepare_for_readers(job: &Job, feature: &str) -> Result<Preparation> {
    let mut preparation = Preparation::default();
    let snapshot = job.writable_snapshot().await?;
    let table_properties = snapshot.config().properties();
    if feature == features::V2_CHECKPOINT && table_properties.uses_v2_checkpoints()? {
        let alter = Alter::new(job.clone()).set_property(properties::CHECKPOINT_POLICY, "classic");
        preparation.warnings.extend(alter.await?.warning_details);
    }
    if feature == features::DELETION_VECTORS {
        purge_deletion_vectors(job, &mut preparation).await?;
    }
    for _ in 0..BARRIER_CHECKPOINTS {
        let committed = run_with_retries(job, BarrierCommit).await?;
        checkpoint(job, &committed.snapshot).await?;
        preparation.warnings.extend(committed.warnings);
    }
    Ok(preparation)
}

async fn purge_deletion_vectors(job: &Job, preparation: &mut Preparation) -> Result<()> {
    let alter = Alter::new(job.clone()).unset_property_if_exists(properties::DELETION_VECTORS);
    preparation.warnings.extend(alter.await?.warning_details);
    if has_deletion_vectors(&job.writable_snapshot().await?).await? {
        let report = Optimize::new(job.clone()).purge().await?;
        preparation.rewritten = report.removed;
        preparation.warnings.extend(report.warning_details);
    }
    let warnings = run_with_retries(job, DeletionVectorTombstones).await?;
    preparation.warnings.extend(warnings);
    Ok(())
}

pub async fn checkpoint(job: &Job, snapshot: &Snapshot) -> Result<()> {
    let files = snapshot.known_totals().map(|totals| totals.files);
    let stage = job.progress.stage("checkpointing", Unit::Files, files);
    let totals = write_checkpoint(&job.handle, snapshot, stage).await?;
    snapshot.write_checksum(Some(totals)).await
}

/// A commit without actions, which gives a checkpoint a version of its own.
struct BarrierCommit;

impl Retryable for BarrierCommit {
    type Report = Committed;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<Committed>> {
        let commit = PendingCommit::on(&job.writable_snapshot().await?, "Empty Commit");
        let outcome = job.try_commit(commit).await?;
        Ok(Attempt::from_outcome(outcome, |committed| committed))
    }
}

/// Gives the deletion vector files of removed files tombstones of their own.
///
/// A VACUUM that does not know the feature would take them for orphans, and break time travel.
struct DeletionVectorTombstones;

impl Retryable for DeletionVectorTombstones {
    type Report = Vec<Warning>;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<Vec<Warning>>> {
        let snapshot = job.writable_snapshot().await?;
        let mut commit = PendingCommit::on(&snapshot, "Deletion Vector Tombstones");
        for path in unprotected_deletion_vector_files(&snapshot).await? {
            commit.actions.removes.push(Remove {
                path: paths::to_uri(&path),
                data_change: false,
                ..Remove::default()
            });
        }
        if commit.actions.removes.is_empty() {
            return Ok(Attempt::Done(Vec::new()));
        }
        let outcome = job.try_commit(commit).await?;
        Ok(Attempt::from_outcome(outcome, |done| done.warnings))
    }
}

/// The paths of the table's own deletion vector files that tombstones refer to, and that have none.
async fn unprotected_deletion_vector_files(snapshot: &Snapshot) -> Result<BTreeSet<String>> {
    let root = &snapshot.storage().root;
    let mut files = BTreeSet::new();
    let mut removed = HashSet::new();
    let mut batches = snapshot.tombstones();
    while let Some(tombstones) = batches.try_next().await? {
        for tombstone in tombstones {
            removed.insert(root.identity(&tombstone.path).into_owned());
            if let Some(uri) = deletion_vector_uri(tombstone.deletion_vector.as_deref())?
                && let ResolvedPath::Inside(path) = root.resolve(&uri)
            {
                files.insert(path.into_owned());
            }
        }
    }
    files.retain(|path| !removed.contains(path));
    Ok(files)
}
