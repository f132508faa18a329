//! Stores a snapshot as a checkpoint or a checksum file.

use std::sync::Arc;

use futures::TryStreamExt;

use super::{Snapshot, StoredCommit, table_replaced};
use crate::error::Result;
use crate::log::checkpoint::{CheckpointReader, CheckpointWriter, SIDECAR_ACTIONS};
use crate::log::checksum::{Checksum, FileTotals};
use crate::log::commit::CommitIdentity;
use crate::log::file_batch::WithStats;
use crate::log::listing::{Listing, checkpoint_path};
use crate::protocol::actions::SetTransaction;
use crate::protocol::features;
use crate::protocol::properties::cutoff;
use crate::runtime::progress::ProgressStage;
use crate::storage::staging::Staging;

/// A checksum file is written with every commit, so it leaves out a list of application ids longer
/// than this.
const MAX_CHECKSUM_TXNS: usize = 100;

/// A checkpoint that has just been written, and the totals of its files.
pub struct WrittenCheckpoint {
    pub checkpoint: Arc<CheckpointReader>,
    pub totals: FileTotals,
}

impl Snapshot {
    /// Whether this version already has a checkpoint that reads.
    pub(crate) async fn has_checkpoint(&self) -> bool {
        match &self.state.checkpoint {
            Some(checkpoint) if checkpoint.version() == self.version() => {
                checkpoint.contents().await.is_ok()
            }
            _ => false,
        }
    }

    /// Writes this version's checkpoint, without the tombstones and application transactions that
    /// have expired.
    ///
    /// It is published only if its files agree with the checksum files, and the table has not been
    /// replaced.
    pub(crate) async fn store_checkpoint(
        &self,
        progress: ProgressStage,
    ) -> Result<WrittenCheckpoint> {
        let sidecars = Staging::new(self.storage());
        let written = self.write_checkpoint_files(&sidecars, progress).await;
        sidecars.discard_on_error(written).await
    }

    async fn write_checkpoint_files(
        &self,
        sidecars: &Staging,
        progress: ProgressStage,
    ) -> Result<WrittenCheckpoint> {
        let storage = self.storage();
        let config = self.config();
        config.check_maintainable()?;
        let tombstone_cutoff = cutoff(storage.now(), config.properties().deleted_file_retention()?);
        let txns = self.unexpired_txns()?;
        let domains: Vec<_> = self.domains().values().cloned().collect();
        let clustering = self.clustering();
        let mut writer = CheckpointWriter::start(
            storage,
            self.version(),
            config,
            &clustering,
            &txns,
            &domains,
        )
        .await?;
        if self.needs_sidecars().await? {
            writer.use_sidecars(sidecars)?;
        }

        let encoder = writer.encoder.clone();
        let mut add_batches = self.map_file_batches(WithStats::Yes, move |batch, live| {
            Ok((encoder.encode(batch, live)?, batch.totals(live)))
        });
        let mut totals = FileTotals::default();
        while let Some((adds, batch_totals)) = add_batches.try_next().await? {
            totals = totals.plus(batch_totals);
            progress.advance(batch_totals.files);
            writer.write_adds(adds).await?;
        }

        let mut tombstone_batches = self.tombstones();
        while let Some(mut tombstones) = tombstone_batches.try_next().await? {
            tombstones.retain(|tombstone| {
                tombstone
                    .deletion_timestamp
                    .is_some_and(|removed| removed > tombstone_cutoff)
            });
            writer.write_tombstones(tombstones).await?;
        }

        self.check_totals(totals).await?;
        let path = checkpoint_path(self.version());
        let files = self.publish(path, writer.finish(storage)).await?;
        tracing::info!(
            version = self.version(),
            files = totals.files,
            "wrote a checkpoint"
        );
        let checkpoint = CheckpointReader::new(storage, files);
        Ok(WrittenCheckpoint { checkpoint, totals })
    }

    async fn needs_sidecars(&self) -> Result<bool> {
        let config = self.config();
        Ok(config.protocol.supports(features::V2_CHECKPOINT)
            && config.properties().uses_v2_checkpoints()?
            && self.totals().await?.files > SIDECAR_ACTIONS)
    }

    fn unexpired_txns(&self) -> Result<Vec<SetTransaction>> {
        let mut txns: Vec<_> = self.txns().values().cloned().collect();
        if let Some(retention) = self.config().properties().txn_retention()? {
            let txn_cutoff = cutoff(self.storage().now(), retention);
            txns.retain(|txn| txn.last_updated.is_none_or(|updated| updated > txn_cutoff));
        }
        Ok(txns)
    }

    /// Runs `write`, which puts a file that stands for this version at `path`.
    ///
    /// In the log of a table that has replaced this one, it would bring this one back in its place.
    pub(super) async fn publish<T>(
        &self,
        path: String,
        write: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !self.is_in_log().await? {
            return Err(table_replaced());
        }
        // A write that fails may have landed all the same, so the second check comes before the
        // error.
        let published = write.await;
        if !self.is_in_log().await? {
            self.storage().delete(vec![path]).await?;
            return Err(table_replaced());
        }
        published
    }

    /// Whether the log still has this version's commit, or has gone on from it and cleaned it up.
    async fn is_in_log(&self) -> Result<bool> {
        match self.stored_commit().await? {
            StoredCommit::Same => Ok(true),
            StoredCommit::Other => Ok(false),
            StoredCommit::Missing => {
                let listing = Listing::read_names(self.storage(), self.version()).await?;
                let has_later_version = listing
                    .latest()
                    .is_some_and(|latest| latest > self.version());
                Ok(has_later_version || !self.knows_its_commit())
            }
        }
    }

    /// Writes this version's checksum file, with `totals` or else the known ones.
    ///
    /// Without either it writes nothing: finding them would cost the whole file list.
    pub(crate) async fn write_checksum(&self, totals: Option<FileTotals>) -> Result<()> {
        let Some(totals) = totals.or(self.known_totals()) else {
            return Ok(());
        };
        let config = self.config();
        // Where ids expire, which of them a version has depends on when it is read, so Spark
        // expects no list.
        let lists_txns = self.txns().len() <= MAX_CHECKSUM_TXNS
            && config.properties().txn_retention()?.is_none();
        let txn_id = self.commit_txn_id().await?;
        let in_commit_timestamp = if config.has_in_commit_timestamps() {
            self.in_commit_timestamp().await?
        } else {
            None
        };
        let checksum = Checksum {
            txn_id,
            table_size_bytes: totals.bytes,
            num_files: totals.files,
            num_metadata: 1,
            num_protocol: 1,
            in_commit_timestamp_opt: in_commit_timestamp,
            set_transactions: lists_txns.then(|| self.txns().values().cloned().collect()),
            domain_metadata: Some(self.domains().values().cloned().collect()),
            metadata: Some(config.metadata.clone()),
            protocol: Some(config.protocol.clone()),
        };
        checksum.write(self.storage(), self.version()).await
    }

    /// The `txnId` of this version's commit, which ties the checksum file to it.
    async fn commit_txn_id(&self) -> Result<Option<String>> {
        let identity = match self
            .state
            .commits
            .last()
            .and_then(|commit| commit.identity())
        {
            Some(in_memory) => Some(in_memory),
            None => CommitIdentity::read(self.storage(), self.version()).await?,
        };
        Ok(identity.and_then(|identity| identity.txn_id))
    }
}
