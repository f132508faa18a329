//! A plain log replay, kept apart from the snapshot's so that verification does not repeat a
//! mistake of that code.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use futures::TryStreamExt;

use crate::error::{Result, bail};
use crate::log::checkpoint::CheckpointReader;
use crate::log::checksum::FileTotals;
use crate::log::file_batch::WithStats;
use crate::log::listing::CheckpointFiles;
use crate::protocol::actions::{Actions, Add, Metadata, Remove};
use crate::protocol::deletion_vector::unique_id;
use crate::protocol::features::Protocol;
use crate::protocol::paths::TableRoot;
use crate::storage::Storage;

/// A table at one version.
#[derive(Clone, Default)]
pub struct ReplayedTable {
    protocol: Option<Protocol>,
    metadata: Option<Metadata>,
    /// Each metadata domain's configuration.
    domains: BTreeMap<String, String>,
    /// Each application's version.
    txns: BTreeMap<String, i64>,
    /// The live files, by path.
    files: HashMap<String, ReplayedFile>,
    /// Their total size. It wraps, as a damaged log must not cause an overflow.
    bytes: u64,
}

#[derive(Clone, PartialEq)]
struct ReplayedFile {
    deletion_vector_id: String,
    bytes: u64,
}

impl ReplayedTable {
    /// Reads every part of a checkpoint.
    pub async fn from_checkpoint(storage: &Arc<Storage>, files: &CheckpointFiles) -> Result<Self> {
        let checkpoint = CheckpointReader::new(storage, files.clone());
        let mut table = Self::default();
        table.apply_non_file_actions(&checkpoint.manifest().await?.actions);
        let contents = checkpoint.contents().await?;
        let mut batches = contents.map_file_batches::<Vec<Add>>(
            WithStats::Yes,
            Arc::new(|batch| Ok((0..batch.len()).map(|row| batch.add(row)).collect())),
        );
        while let Some(adds) = batches.try_next().await? {
            for add in &adds {
                table.add_file(add, &storage.root);
            }
        }
        // Tombstones are no part of the state, but they must be readable.
        contents.tombstones().try_for_each(async |_| Ok(())).await?;
        Ok(table)
    }

    pub fn totals(&self) -> FileTotals {
        FileTotals {
            files: self.files.len() as u64,
            bytes: self.bytes,
        }
    }

    pub fn apply_commit(&mut self, actions: &Actions, root: &TableRoot) {
        self.apply_non_file_actions(actions);
        for remove in &actions.removes {
            self.remove_file(remove, root);
        }
        for add in &actions.adds {
            self.add_file(add, root);
        }
    }

    fn apply_non_file_actions(&mut self, actions: &Actions) {
        if let Some(protocol) = actions.protocol.as_deref() {
            self.protocol = Some(protocol.clone().normalized());
        }
        if let Some(metadata) = actions.metadata.as_deref() {
            self.metadata = Some(metadata.clone());
        }
        for txn in &actions.set_transactions {
            self.txns.insert(txn.app_id.clone(), txn.version);
        }
        for domain in &actions.domain_metadata {
            if domain.removed {
                self.domains.remove(&domain.domain);
            } else {
                self.domains
                    .insert(domain.domain.clone(), domain.configuration.clone());
            }
        }
    }

    /// A `remove` with another deletion vector is about another logical file, and changes nothing.
    fn remove_file(&mut self, remove: &Remove, root: &TableRoot) {
        let path = root.identity(&remove.path);
        if let Some(file) = self.files.get(path.as_ref())
            && file.deletion_vector_id == unique_id(remove.deletion_vector.as_deref())
        {
            self.bytes = self.bytes.wrapping_sub(file.bytes);
            self.files.remove(path.as_ref());
        }
    }

    fn add_file(&mut self, add: &Add, root: &TableRoot) {
        let path = root.identity(&add.path).into_owned();
        let file = ReplayedFile {
            deletion_vector_id: unique_id(add.deletion_vector.as_deref()),
            bytes: add.bytes(),
        };
        self.bytes = self.bytes.wrapping_add(file.bytes);
        if let Some(replaced) = self.files.insert(path, file) {
            self.bytes = self.bytes.wrapping_sub(replaced.bytes);
        }
    }

    /// Fails on the first way in which the state that a checkpoint or a log compaction gives differs
    /// from this one. Application versions may have expired.
    pub fn check_summary(&self, summary: &Self) -> Result<()> {
        for path in self.files.keys().chain(summary.files.keys()) {
            if self.files.get(path) != summary.files.get(path) {
                bail!(
                    Corrupt,
                    "it disagrees with the commits about the file {path}"
                );
            }
        }
        if !is_same_metadata(self.metadata.as_ref(), summary.metadata.as_ref())
            || self.features() != summary.features()
            || self.domains != summary.domains
        {
            bail!(
                Corrupt,
                "it disagrees with the commits about the table's metadata or protocol"
            );
        }
        for (app_id, version) in &summary.txns {
            if self
                .txns
                .get(app_id)
                .is_some_and(|replayed| replayed != version)
            {
                bail!(
                    Corrupt,
                    "it disagrees with the commits about the application {app_id}"
                );
            }
        }
        Ok(())
    }

    fn features(&self) -> Option<BTreeSet<&str>> {
        Some(self.protocol.as_ref()?.features().into_iter().collect())
    }
}

/// Compares only the parts that decide how the table is read and written.
fn is_same_metadata(a: Option<&Metadata>, b: Option<&Metadata>) -> bool {
    match (a, b) {
        (Some(a), Some(b)) => {
            a.id == b.id
                && a.schema_string == b.schema_string
                && a.partition_columns == b.partition_columns
                && a.configuration == b.configuration
        }
        (None, None) => true,
        _ => false,
    }
}
