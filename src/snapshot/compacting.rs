//! Stores the commits after a snapshot's checkpoint as one log compaction file.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Snapshot;
use super::replay::ReconciledFiles;
use crate::error::Result;
use crate::log::commit::Commit;
use crate::log::listing::compaction_path;
use crate::protocol::actions::Actions;
use crate::protocol::paths::TableRoot;
use crate::runtime::task;
use crate::storage::object::WriteMode;

impl Snapshot {
    /// The oldest version that its checkpoint does not cover.
    pub(crate) fn first_version_after_checkpoint(&self) -> u64 {
        self.checkpoint_version().map_or(0, |version| version + 1)
    }

    /// Returns whether it wrote a file. It does not if this version reads only one already, or the
    /// commits have no effect.
    pub(crate) async fn store_compaction(&self) -> Result<bool> {
        self.config().check_maintainable()?;
        if self.state.commits.len() < 2 {
            return Ok(false);
        }
        // Readers will take the file's word for the commits, as they do a checkpoint's.
        self.check_totals(self.count_files().await?).await?;
        let snapshot = self.clone();
        let json = task::blocking(move || {
            reconcile(&snapshot.state.commits, &snapshot.storage().root).to_json()
        })
        .await?;
        if json.is_empty() {
            return Ok(false);
        }
        let path = compaction_path(self.first_version_after_checkpoint(), self.version());
        let file = self.storage().object(&path);
        self.publish(path, file.put(json, WriteMode::Replace))
            .await?;
        Ok(true)
    }
}

/// The last action of `commits` on each thing.
///
/// Tombstones of files and domains stay however old they are, as they undo the checkpoint's
/// actions.
fn reconcile(commits: &[Arc<Commit>], root: &TableRoot) -> Actions {
    let files = ReconciledFiles::new(commits, root);
    let mut reconciled = Actions {
        adds: files.live.into_iter().cloned().collect(),
        removes: files.tombstones,
        ..Actions::default()
    };
    let mut txns = BTreeMap::new();
    let mut domains = BTreeMap::new();
    for commit in commits {
        let actions = &commit.actions;
        if actions.protocol.is_some() {
            reconciled.protocol.clone_from(&actions.protocol);
        }
        if actions.metadata.is_some() {
            reconciled.metadata.clone_from(&actions.metadata);
        }
        for txn in &actions.set_transactions {
            txns.insert(&txn.app_id, txn);
        }
        for domain in &actions.domain_metadata {
            domains.insert(&domain.domain, domain);
        }
    }
    reconciled.set_transactions = txns.into_values().cloned().collect();
    reconciled.domain_metadata = domains.into_values().cloned().collect();
    reconciled
}
