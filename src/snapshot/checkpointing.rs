//! Stores a snapshot as a checkpoint or a checksum file.

use std::sync::Arc;

use futures::TryStreamExt;

use super::Snapshot;
use super::files::totals_of;
use crate::error::Result;
use crate::log::checkpoint::{Checkpoint, CheckpointWriter};
use crate::log::checksum::{Checksum, Totals};
use crate::progress::Stage;
use crate::protocol::actions::Txn;
use crate::protocol::properties::cutoff;

/// A checksum file is written with every commit, so it leaves out a list of application ids longer than this.
const CHECKSUM_TXNS: usize = 100;

impl Snapshot {
    fn unexpired_txns(&self) -> Result<Vec<Txn>> {
        let oldest = self.definition().properties().txn_retention()?.map(|age| cutoff(self.storage().now(), age));
        let is_kept = |txn: &&Txn| txn.last_updated.zip(oldest).is_none_or(|(updated, oldest)| updated > oldest);
        Ok(self.txns().values().filter(is_kept).cloned().collect())
    }

    /// Whether this version already has a checkpoint that reads.
    pub(crate) async fn has_checkpoint(&self) -> bool {
        match self.0.checkpoint.as_ref().filter(|checkpoint| checkpoint.files.version == self.version()) {
            Some(checkpoint) => checkpoint.contents().await.is_ok(),
            None => false,
        }
    }

    pub(crate) async fn write_checkpoint(&self, progress: Stage) -> Result<(Arc<Checkpoint>, Totals)> {
        let (storage, table) = (self.storage(), self.definition());
        table.check_maintainable()?;
        let oldest = cutoff(storage.now(), table.properties().file_retention()?);
        let others = (self.unexpired_txns()?, self.domains().values().cloned().collect());
        let mut writer = CheckpointWriter::start(storage, self.version(), table, &self.clustering(), others).await?;

        let (encoder, mut totals) = (writer.encoder.clone(), Totals::default());
        let mut batches =
            self.map_files(true, move |batch, live| Ok((encoder.encode(batch, live)?, totals_of(batch, live))));
        while let Some((adds, more)) = batches.try_next().await? {
            totals = totals.plus(more);
            progress.advance(more.files);
            writer.write_adds(adds).await?;
        }
        let mut batches = self.tombstones();
        while let Some(mut tombstones) = batches.try_next().await? {
            tombstones.retain(|tombstone| tombstone.deletion_timestamp.is_some_and(|removed| removed > oldest));
            writer.write_tombstones(tombstones).await?;
        }
        Ok((Checkpoint::new(storage, writer.finish(storage).await?), totals))
    }

    /// Writes nothing if the totals are not known: finding them would cost the whole file list.
    pub(crate) async fn write_checksum(&self, totals: Option<Totals>) -> Result<()> {
        let Some(totals) = totals.or(self.0.head.totals) else { return Ok(()) };
        let table = self.definition();
        let checksum = Checksum {
            txn_id: self.0.tail.last().and_then(|commit| commit.actions.txn_id()).map(str::to_owned),
            table_size_bytes: totals.bytes,
            num_files: totals.files,
            num_metadata: 1,
            num_protocol: 1,
            in_commit_timestamp_opt: self.in_commit_timestamp().await?.filter(|_| table.has_in_commit_timestamps()),
            set_transactions: (self.txns().len() <= CHECKSUM_TXNS).then(|| self.unexpired_txns()).transpose()?,
            domain_metadata: Some(self.domains().values().cloned().collect()),
            metadata: Some(table.metadata.clone()),
            protocol: Some(table.protocol.clone()),
        };
        checksum.write(self.storage(), self.version()).await
    }
}
