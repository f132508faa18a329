//! Keeps a RESTORE's files out of the reach of a VACUUM that started before it.
//!
//! Nothing shows for certain that a VACUUM has stopped deleting: it may be slow or dead, and a
//! request can land after it has given up. So a file that one may have chosen comes back as a copy,
//! under a name that it cannot know.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::TryStreamExt;

use crate::error::{Context, Result};
use crate::ops::file_copy::{COPY_CONCURRENCY, copy_data_file, copy_deletion_vector};
use crate::ops::job::Job;
use crate::ops::ownership::referenced_uris;
use crate::ops::stream::changes::config_after;
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::DeletionVectorDescriptor;
use crate::protocol::paths::{ResolvedPath, TableRoot};
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::vacuum_start::VacuumStart;

/// How far the clocks of the writer that removed a file and of VACUUM may differ.
const MAX_CLOCK_SKEW_MILLIS: i64 = 3_600_000;

/// Copies the files of `adds` that a VACUUM between `target` and `latest` may still delete, and
/// names the copies.
pub async fn copy_files_at_risk(
    job: &Job,
    staging: &Staging,
    adds: &mut [Add],
    target: &Snapshot,
    latest: &Snapshot,
) -> Result<()> {
    let root = &job.storage().root;
    let mut returning = HashSet::new();
    for add in &*adds {
        returning.extend(paths_below_root(
            root,
            &add.path,
            add.deletion_vector.as_deref(),
        )?);
    }
    let at_risk = Arc::new(paths_at_risk(job, &returning, target, latest).await?);
    if at_risk.is_empty() {
        return Ok(());
    }
    let stage = job
        .progress
        .stage("copying files", Unit::Files, Some(adds.len() as u64));
    let mut copies = Vec::new();
    for add in &*adds {
        let copy = copy_if_at_risk(staging.clone(), add.clone(), at_risk.clone());
        let stage = stage.clone();
        copies.push(async move { copy.await.inspect(|_| stage.advance(1)) });
    }
    let safe_adds: Vec<Add> = task::in_parallel(copies, COPY_CONCURRENCY)
        .try_collect()
        .await
        .context(|| {
            format!(
                "version {} cannot be restored while VACUUM deletes its files",
                target.version()
            )
        })?;
    adds.clone_from_slice(&safe_adds);
    Ok(())
}

/// The data file and the deletion vector's file, where they are below the root. VACUUM deletes no
/// others.
fn paths_below_root(
    root: &TableRoot,
    path: &str,
    deletion_vector: Option<&DeletionVectorDescriptor>,
) -> Result<Vec<String>> {
    let mut paths = Vec::new();
    for uri in referenced_uris(path, deletion_vector)? {
        if let ResolvedPath::Inside(path) = root.resolve(&uri) {
            paths.push(path.into_owned());
        }
    }
    Ok(paths)
}

/// Those of `returning` that had been removed long enough for a VACUUM to take them when it
/// started.
async fn paths_at_risk(
    job: &Job,
    returning: &HashSet<String>,
    target: &Snapshot,
    latest: &Snapshot,
) -> Result<HashSet<String>> {
    let mut at_risk = HashSet::new();
    if returning.is_empty() {
        return Ok(at_risk);
    }
    let root = &job.storage().root;
    let mut config = target.config().clone();
    let mut removal_times = HashMap::new();
    let mut commits = job
        .handle
        .snapshots
        .commits(target.version() + 1, latest.version());
    while let Some(commit) = commits.try_next().await? {
        let actions = &commit.actions;
        config = config_after(&config, actions)?;
        for remove in &actions.removes {
            for path in paths_below_root(root, &remove.path, remove.deletion_vector.as_deref())? {
                if returning.contains(&path) {
                    removal_times.insert(path, remove.deletion_timestamp.unwrap_or(i64::MIN));
                }
            }
        }
        for add in &actions.adds {
            for path in paths_below_root(root, &add.path, add.deletion_vector.as_deref())? {
                removal_times.remove(&path);
            }
        }
        if let Some(vacuum) = VacuumStart::from_actions(actions) {
            let retention = config
                .properties()
                .deleted_file_retention()
                .unwrap_or_default();
            let cutoff = vacuum
                .removal_cutoff(retention)
                .saturating_add(MAX_CLOCK_SKEW_MILLIS);
            let expired = removal_times.extract_if(|_, time| *time <= cutoff);
            at_risk.extend(expired.map(|(path, _)| path));
        }
    }
    Ok(at_risk)
}

/// Returns `add`, changed to name the copies.
async fn copy_if_at_risk(
    staging: Staging,
    mut add: Add,
    at_risk: Arc<HashSet<String>>,
) -> Result<Add> {
    let storage = &staging.storage;
    let root = &storage.root;
    let is_at_risk = |uri: &str| at_risk.contains(root.identity(uri).as_ref());
    if let Some(descriptor) = add.deletion_vector.as_deref_mut()
        && descriptor.file_uri()?.is_some_and(|uri| is_at_risk(&uri))
    {
        *descriptor = copy_deletion_vector(storage, descriptor, &staging).await?;
    }
    if is_at_risk(&add.path) {
        let old_path = root.identity(&add.path);
        let folder = old_path.rfind('/').map_or("", |slash| &old_path[..=slash]);
        let new_uri = copy_data_file(storage, &add, &staging, folder).await?;
        add.path = new_uri;
    }
    Ok(add)
}
