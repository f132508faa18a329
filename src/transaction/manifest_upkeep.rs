//! Keeps symlink manifests in step with a table's commits.

use std::collections::BTreeSet;

use futures::future::BoxFuture;
use tokio::sync::Mutex;

use super::handle::TableHandle;
use super::handle::hooks::{CommitEvent, HookTrigger, PostCommitHook};
use crate::error::{Result, bail};
use crate::protocol::actions::Actions;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::ProgressReporter;
use crate::snapshot::symlink_manifests::{
    ManifestScope, SymlinkManifests, has_manifests, keeps_manifests, manifest_path,
};

/// How often manifests are written, while other writers keep outdating them.
const MAX_ROUNDS: usize = 16;

/// The manifests that are in storage after an update.
pub struct ManifestUpdate {
    pub version: u64,
    pub manifests: SymlinkManifests,
    pub deleted: u64,
}

/// Writes the manifests of the latest version.
///
/// A slow write may replace a manifest that another process made of a later version. So the log is
/// read again afterwards, until what was written is still current.
pub async fn update_manifests(
    handle: &TableHandle,
    scope: &ManifestScope,
    progress: &ProgressReporter,
) -> Result<ManifestUpdate> {
    let mut snapshot = handle.latest().await?;
    let mut manifests = SymlinkManifests::from_snapshot(&snapshot, scope).await?;
    let mut deleted = 0;
    for _ in 0..MAX_ROUNDS {
        deleted += manifests.store(&handle.storage, scope, progress).await?;
        let latest = handle.latest().await?;
        if latest.version() != snapshot.version() {
            snapshot = latest;
            let current = SymlinkManifests::from_snapshot(&snapshot, scope).await?;
            if current != manifests {
                manifests = current;
                continue;
            }
        }
        return Ok(ManifestUpdate {
            version: snapshot.version(),
            manifests,
            deleted,
        });
    }
    bail!(
        Conflict,
        "other writers kept changing the table, so its symlink manifests may be stale"
    )
}

/// Rewrites the manifests of the partitions that a commit changed, where the table asks for that.
#[derive(Default)]
pub struct SymlinkManifestHook {
    running: Mutex<()>,
}

impl SymlinkManifestHook {
    async fn update_if_enabled(&self, event: &CommitEvent) -> Result<()> {
        let config = event.snapshot().config();
        let HookTrigger::Commit(commit) = &event.trigger else {
            return Ok(());
        };
        if !keeps_manifests(config) {
            return Ok(());
        }
        let mut scope = changed_manifests(config, &commit.actions);
        if matches!(&scope, ManifestScope::Only(paths) if paths.is_empty()) {
            return Ok(());
        }
        let _running = self.running.lock().await;
        if !has_manifests(&event.handle.storage).await? {
            scope = ManifestScope::All;
        }
        update_manifests(&event.handle, &scope, &ProgressReporter::default()).await?;
        Ok(())
    }
}

impl PostCommitHook for SymlinkManifestHook {
    fn name(&self) -> &str {
        "updating the symlink manifests"
    }

    fn run<'a>(&'a self, commit: &'a CommitEvent) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.update_if_enabled(commit))
    }
}

fn changed_manifests(config: &TableConfiguration, actions: &Actions) -> ManifestScope {
    // The partitioning may have changed, or the manifests may not have been kept until now. While
    // there were deletion vectors, none could be updated.
    let mut removes = actions.removes.iter();
    if actions.metadata.is_some() || removes.any(|remove| remove.deletion_vector.is_some()) {
        return ManifestScope::All;
    }
    let mut paths = BTreeSet::new();
    for add in &actions.adds {
        paths.insert(manifest_path(config, &add.partition_values));
    }
    for remove in &actions.removes {
        let Some(partition) = &remove.partition_values else {
            return ManifestScope::All;
        };
        paths.insert(manifest_path(config, partition));
    }
    ManifestScope::Only(paths)
}
