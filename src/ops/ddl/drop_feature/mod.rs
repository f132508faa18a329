//! DROP FEATURE: takes a feature out of the protocol, so that engines which lack it can use the
//! table. No row changes, and the history stays.
//!
//! A feature that only writers need goes in one commit, which `downgrade` makes. One that readers
//! need takes several, as in Delta 4: `prepare` ends its use and writes checkpoints that hide its
//! history, and the downgrade adds `checkpointProtection` to keep them. Each commit leaves a valid
//! table, so after a failure the operation can be run again.

mod downgrade;
mod prepare;

use serde::Serialize;

use self::downgrade::{Downgrade, check_droppable, find_feature};
use self::prepare::{checkpoint, prepare_for_readers};
use crate::batch::metrics::FileCount;
use crate::error::{HasWarnings, Result, Warning, has_warnings, warning};
use crate::ops::job::Job;
use crate::ops::retry::run_with_retries;
use crate::protocol::features::is_reader_feature;
use crate::transaction::UpkeepTiming;

/// What dropping a feature did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DropFeatureReport {
    /// The first version without the feature.
    pub version: u64,
    /// The feature's name in the protocol.
    pub feature: String,
    /// The protocol version that readers need now.
    pub min_reader_version: i32,
    /// The protocol version that writers need now.
    pub min_writer_version: i32,
    /// The data files that were rewritten, to purge deletion vectors.
    pub rewritten: FileCount,
    /// Failures after a commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(DropFeatureReport);

/// Drops a table feature. See [`Table::drop_feature`](crate::Table::drop_feature).
#[must_use = "an operation does nothing until it is awaited"]
pub struct DropFeature {
    job: Job,
    name: String,
}

operation!(DropFeature writes => DropFeatureReport);

impl DropFeature {
    pub(crate) fn new(job: Job, name: String) -> Self {
        Self { job, name }
    }

    async fn run(self) -> Result<DropFeatureReport> {
        let mut job = self.job;
        let snapshot = job.writable_snapshot().await?;
        let feature = find_feature(&self.name, snapshot.config())?;
        check_droppable(feature, snapshot.config())?;
        let mut report = DropFeatureReport {
            feature: feature.to_owned(),
            ..DropFeatureReport::default()
        };
        if is_reader_feature(feature) {
            // The checkpoints are written here, where a failure of theirs is not just a warning.
            job.upkeep = UpkeepTiming::Deferred;
            let preparation = prepare_for_readers(&job, feature).await?;
            report.rewritten = preparation.rewritten;
            report.warn_all(preparation.warnings);
        }

        let committed = run_with_retries(&job, Downgrade { feature }).await?;
        let protocol = &committed.snapshot.config().protocol;
        report.version = committed.snapshot.version();
        report.min_reader_version = protocol.min_reader_version;
        report.min_writer_version = protocol.min_writer_version;
        report.warn_all(committed.warnings);
        if is_reader_feature(feature)
            && let Err(error) = checkpoint(&job, &committed.snapshot).await
        {
            report.warn(warning!(
                UpkeepFailed,
                "{feature} is dropped, but the checkpoint that older readers start from failed: \
                 {error}"
            ));
        }
        Ok(report)
    }
}
