//! Refuses a commit that brings symlink manifests together with column mapping or deletion vectors.
//!
//! A table that has both already can still be changed, with a warning from the hook each time.

use std::collections::HashSet;

use futures::TryStreamExt;

use super::pending::PendingCommit;
use crate::error::{Context, Result};
use crate::log::file_batch::WithStats;
use crate::protocol::table_config::TableConfiguration;
use crate::snapshot::symlink_manifests::{
    MANIFESTS_ENABLED, check_no_column_mapping, deletion_vectors_refused, keeps_manifests,
};

pub async fn check_manifests_possible(pending: &PendingCommit) -> Result<()> {
    if !keeps_manifests(&pending.config) || !pending.changes_config() {
        return Ok(());
    }
    let old_config = pending.read_snapshot.as_ref().map(|read| read.config());
    let checked = match old_config {
        Some(old) if keeps_manifests(old) && check_config(old).is_err() => Ok(()),
        Some(old) if keeps_manifests(old) => check_config(&pending.config),
        _ => check_enabling(pending).await,
    };
    checked.context(|| format!("with {MANIFESTS_ENABLED}"))
}

fn check_config(config: &TableConfiguration) -> Result<()> {
    if config.writes_deletion_vectors() {
        return Err(deletion_vectors_refused());
    }
    check_no_column_mapping(config)
}

/// Also fails if a file has a deletion vector after the commit.
async fn check_enabling(pending: &PendingCommit) -> Result<()> {
    check_config(&pending.config)?;
    let actions = &pending.actions;
    let mut has_deleted_rows = actions.adds.iter().any(|add| add.deleted_rows() > 0);
    if let Some(read) = &pending.read_snapshot {
        let removed: HashSet<&String> = actions.removes.iter().map(|file| &file.path).collect();
        let mut batches = read.live_adds(WithStats::No);
        while let Some(adds) = batches.try_next().await? {
            has_deleted_rows |= adds
                .iter()
                .any(|add| add.deleted_rows() > 0 && !removed.contains(&add.path));
        }
    }
    if has_deleted_rows {
        return Err(deletion_vectors_refused());
    }
    Ok(())
}
