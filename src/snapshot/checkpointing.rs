//! Stores a snapshot as a checkpoint or a checksum file.

use std::sync::Arc;

use futures::TryStreamExt;

use super::files::totals_of;
use super::{Snapshot, StoredCommit, table_replaced};
use crate::error::Result;
use crate::log::checkpoint::{Checkpoint, CheckpointWriter};
use crate::log::checksum::{Checksum, FileTotals};
use crate::log::commit::CommitIdentity;
use crate::log::listing::{CheckpointFiles, Listing, checkpoint_path};
use crate::protocol::actions::SetTransaction;
use crate::protocol::properties::cutoff;
use crate::runtime::progress::ProgressStage;

/// A checksum file is written with every commit, so it leaves out a list of application ids longer than this.
const CHECKSUM_TXNS: usize = 100;

impl Snapshot {
    fn unexpired_txns(&self) -> Result<Vec<SetTransaction>> {
        let oldest = self
            .config()
            .properties()
            .txn_retention()?
            .map(|age| cutoff(self.storage().now(), age));
        let is_kept = |txn: &&SetTransaction| {
            txn.last_updated
                .zip(oldest)
                .is_none_or(|(updated, oldest)| updated > oldest)
        };
        Ok(self.txns().values().filter(is_kept).cloned().collect())
    }

    /// Whether this version already has a checkpoint that reads.
    pub(crate) async fn has_checkpoint(&self) -> bool {
        match self
            .0
            .checkpoint
            .as_ref()
            .filter(|checkpoint| checkpoint.files.version == self.version())
        {
            Some(checkpoint) => checkpoint.contents().await.is_ok(),
            None => false,
        }
    }

    pub(crate) async fn write_checkpoint(
        &self,
        progress: ProgressStage,
    ) -> Result<(Arc<Checkpoint>, FileTotals)> {
        let (storage, table) = (self.storage(), self.config());
        table.check_maintainable()?;
        let oldest = cutoff(storage.now(), table.properties().file_retention()?);
        let others = (
            self.unexpired_txns()?,
            self.domains().values().cloned().collect(),
        );
        let mut writer =
            CheckpointWriter::start(storage, self.version(), table, &self.clustering(), others)
                .await?;

        let (encoder, mut totals) = (writer.encoder.clone(), FileTotals::default());
        let mut batches = self.map_files(true, move |batch, live| {
            Ok((encoder.encode(batch, live)?, totals_of(batch, live)))
        });
        while let Some((adds, more)) = batches.try_next().await? {
            totals = totals.plus(more);
            progress.advance(more.files);
            writer.write_adds(adds).await?;
        }
        let mut batches = self.tombstones();
        while let Some(mut tombstones) = batches.try_next().await? {
            tombstones.retain(|tombstone| {
                tombstone
                    .deletion_timestamp
                    .is_some_and(|removed| removed > oldest)
            });
            writer.write_tombstones(tombstones).await?;
        }
        self.check_totals(totals).await?;
        Ok((
            Checkpoint::new(storage, self.publish(writer).await?),
            totals,
        ))
    }

    /// A checkpoint in the log of a table that has replaced this one would bring this one back in its place.
    async fn publish(&self, writer: CheckpointWriter) -> Result<CheckpointFiles> {
        let storage = self.storage();
        if !self.is_in_log().await? {
            return Err(table_replaced());
        }
        let published = writer.finish(storage).await;
        if !self.is_in_log().await? {
            storage
                .delete(vec![checkpoint_path(self.version())])
                .await?;
            return Err(table_replaced());
        }
        published
    }

    /// Whether the log still has this version's commit, or has gone on from it and cleaned it up.
    async fn is_in_log(&self) -> Result<bool> {
        Ok(match self.stored_commit().await? {
            StoredCommit::Same => true,
            StoredCommit::Other => false,
            StoredCommit::Missing => {
                let listing = Listing::read(self.storage(), self.version(), false).await?;
                !self.knows_its_commit() || listing.latest() > Some(self.version())
            }
        })
    }

    async fn txn_id(&self) -> Result<Option<String>> {
        let commit = match self.0.tail.last().and_then(|commit| commit.identity()) {
            Some(in_memory) => Some(in_memory),
            None => CommitIdentity::read(self.storage(), self.version()).await?,
        };
        Ok(commit.and_then(|commit| commit.txn_id))
    }

    /// Writes nothing if the totals are not known: finding them would cost the whole file list.
    pub(crate) async fn write_checksum(&self, totals: Option<FileTotals>) -> Result<()> {
        let Some(totals) = totals.or(self.0.head.totals) else {
            return Ok(());
        };
        let table = self.config();
        // Where ids expire, which of them a version has depends on when it is read, so Spark expects no list.
        let lists_txns =
            self.txns().len() <= CHECKSUM_TXNS && table.properties().txn_retention()?.is_none();
        let checksum = Checksum {
            txn_id: self.txn_id().await?,
            table_size_bytes: totals.bytes,
            num_files: totals.files,
            num_metadata: 1,
            num_protocol: 1,
            in_commit_timestamp_opt: self
                .in_commit_timestamp()
                .await?
                .filter(|_| table.has_in_commit_timestamps()),
            set_transactions: lists_txns.then(|| self.txns().values().cloned().collect()),
            domain_metadata: Some(self.domains().values().cloned().collect()),
            metadata: Some(table.metadata.clone()),
            protocol: Some(table.protocol.clone()),
        };
        checksum.write(self.storage(), self.version()).await
    }
}
