//! Keeps a RESTORE's files out of the reach of a VACUUM that started before it.
//!
//! Nothing shows for certain that a VACUUM has stopped deleting: it may be slow or dead, and a request can land after
//! it has given up. So a file that one may have chosen comes back as a copy, under a name that it cannot know.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::TryStreamExt;
use uuid::Uuid;

use crate::error::{Context, Result};
use crate::ops::job::Job;
use crate::ops::stream::changes::definition_after;
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::{DeletionVectorDescriptor, VectorFile};
use crate::protocol::paths::{self, TableRoot, Target};
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::vectors;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::conflict::VacuumStart;

/// How far the clocks of the writer that removed a file and of VACUUM may differ.
const CLOCK_SKEW_MILLIS: i64 = 3_600_000;
const COPY_BYTES: u64 = 16 << 20;
const COPIES_IN_FLIGHT: usize = 4;

/// Points those of `adds`, which are files of `target`, that a VACUUM up to `latest` may still delete at new copies.
pub async fn copy_threatened_files(
    job: &Job,
    staging: &Staging,
    adds: &mut [Add],
    target: &Snapshot,
    latest: &Snapshot,
) -> Result<()> {
    let root = &job.storage().root;
    let mut returning = HashSet::new();
    for add in &*adds {
        returning.extend(own_files(root, &add.path, add.deletion_vector.as_deref())?);
    }
    let threatened = threatened_files(job, &returning, target, latest).await?;
    if threatened.is_empty() {
        return Ok(());
    }
    let stage = job
        .progress
        .stage("copying files", Unit::Files, Some(adds.len() as u64));
    let threatened = Arc::new(threatened);
    let copy = |add: &Add| {
        let copying = copied(staging.clone(), add.clone(), threatened.clone());
        let stage = stage.clone();
        async move { copying.await.inspect(|_| stage.advance(1)) }
    };
    let copies: Vec<Add> = task::in_parallel(adds.iter().map(copy).collect(), COPIES_IN_FLIGHT)
        .try_collect()
        .await
        .context(|| {
            format!(
                "version {} cannot be restored while VACUUM deletes its files",
                target.version()
            )
        })?;
    adds.clone_from_slice(&copies);
    Ok(())
}

/// The data file and the deletion vector's file, where they are below the root. VACUUM deletes no others.
fn own_files(
    root: &TableRoot,
    path: &str,
    vector: Option<&DeletionVectorDescriptor>,
) -> Result<Vec<String>> {
    let vector = vector
        .map(DeletionVectorDescriptor::file)
        .transpose()?
        .flatten();
    let inside = |uri: &str| {
        if let Target::Inside(path) = root.resolve(uri) {
            Some(path.into_owned())
        } else {
            None
        }
    };
    Ok([path]
        .into_iter()
        .chain(vector.as_deref())
        .filter_map(inside)
        .collect())
}

/// Those of `returning` that had been removed long enough for a VACUUM to take them when it started.
async fn threatened_files(
    job: &Job,
    returning: &HashSet<String>,
    target: &Snapshot,
    latest: &Snapshot,
) -> Result<HashSet<String>> {
    let mut threatened = HashSet::new();
    if returning.is_empty() {
        return Ok(threatened);
    }
    let root = &job.storage().root;
    let mut table = target.config().clone();
    let mut removed_at = HashMap::new();
    let mut commits = job.handle.commits(target.version() + 1, latest.version());
    while let Some(commit) = commits.try_next().await? {
        let actions = &commit.actions;
        table = definition_after(&table, actions)?;
        for remove in &actions.removes {
            let files = own_files(root, &remove.path, remove.deletion_vector.as_deref())?;
            let time = remove.deletion_timestamp.unwrap_or(i64::MIN);
            removed_at.extend(
                files
                    .into_iter()
                    .filter(|file| returning.contains(file))
                    .map(|file| (file, time)),
            );
        }
        for add in &actions.adds {
            own_files(root, &add.path, add.deletion_vector.as_deref())?
                .iter()
                .for_each(|it| _ = removed_at.remove(it));
        }
        if let Some(vacuum) = VacuumStart::of(actions) {
            let retention = table.properties().file_retention().unwrap_or_default();
            let cutoff = vacuum
                .removal_cutoff(retention)
                .saturating_add(CLOCK_SKEW_MILLIS);
            threatened.extend(
                removed_at
                    .extract_if(|_, time| *time <= cutoff)
                    .map(|(file, _)| file),
            );
        }
    }
    Ok(threatened)
}

async fn copied(staging: Staging, mut add: Add, threatened: Arc<HashSet<String>>) -> Result<Add> {
    let storage = &staging.storage;
    let is_threatened = |uri: &str| threatened.contains(storage.root.identity(uri).as_ref());
    if let Some(vector) = add.deletion_vector.as_deref_mut()
        && vector.file()?.is_some_and(|file| is_threatened(&file))
    {
        let mut file = VectorFile::new();
        *vector = file.push(vectors::load(storage, Some(vector)).await?)?;
        staging
            .create(&file.path())
            .finish(file.bytes.into())
            .await?;
    }
    if is_threatened(&add.path) {
        let old = storage.root.identity(&add.path);
        let folder = old.rfind('/').map_or("", |slash| &old[..=slash]);
        let path = format!("{folder}part-{}.parquet", Uuid::new_v4());
        let original = storage.resolve(&add.path)?;
        let mut copy = staging.create(&path);
        for start in (0..add.bytes()).step_by(COPY_BYTES as usize) {
            let range = start..add.bytes().min(start + COPY_BYTES);
            copy.write(original.read_ranges(&[range], None).await?.remove(0))
                .await?;
        }
        copy.finish(bytes::Bytes::new()).await?;
        add.path = paths::to_uri(&path);
    }
    Ok(add)
}
