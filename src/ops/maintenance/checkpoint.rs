//! A checkpoint on request, with the log clean-up that follows one.

use serde::Serialize;

use crate::error::Result;
use crate::error::{HasWarnings, warning};
use crate::error::{Warning, has_warnings};
use crate::ops::job::Job;
use crate::transaction::{clean_log, write_checkpoint};

/// What a checkpoint did.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct CheckpointReport {
    /// The version that has a checkpoint now.
    pub version: u64,
    /// False if it already had one.
    pub written: bool,
    /// Log files that had passed `delta.logRetentionDuration`, and were deleted.
    pub log_files_deleted: u64,
    /// Failures after the checkpoint was in place.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(CheckpointReport);

/// Writes a checkpoint. See [`Table::checkpoint`](crate::Table::checkpoint).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Checkpoint {
    job: Job,
}

operation!(Checkpoint => CheckpointReport);

impl Checkpoint {
    pub(crate) fn new(job: Job) -> Self {
        Self { job }
    }

    async fn run(self) -> Result<CheckpointReport> {
        let snapshot = self.job.handle.latest().await?;
        snapshot.config().check_maintainable()?;
        snapshot.config().properties().log_retention()?;
        let (written, mut warnings) = (!snapshot.has_checkpoint().await, Vec::new());
        if written {
            let stage = self.job.progress.stage(
                "checkpointing",
                crate::Unit::Files,
                snapshot.known_totals().map(|totals| totals.files),
            );
            let totals = write_checkpoint(&self.job.handle, &snapshot, stage).await?;
            warnings.extend(
                snapshot
                    .write_checksum(Some(totals))
                    .await
                    .err()
                    .map(|error| warning!(UpkeepFailed, "the checksum file failed: {error}")),
            );
        }
        let cleaned = clean_log(&snapshot).await;
        warnings.extend(
            cleaned
                .as_ref()
                .err()
                .map(|error| warning!(UpkeepFailed, "log clean-up failed: {error}")),
        );
        Ok(CheckpointReport {
            version: snapshot.version(),
            written,
            log_files_deleted: cleaned.unwrap_or(0),
            warnings: Vec::new(),
            warning_details: Vec::new(),
        }
        .with_warnings(warnings))
    }
}
