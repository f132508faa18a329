//! A checkpoint on request, with the log clean-up that follows one.
//!
//! It writes a checkpoint and a checksum file for the latest version, unless that has a checkpoint,
//! and then deletes expired log files. It commits nothing, so it cannot conflict. Only a failure of
//! the checkpoint itself is an error.

use serde::Serialize;

use crate::error::{HasWarnings, Result, Warning, has_warnings, warning};
use crate::ops::job::Job;
use crate::runtime::progress::Unit;
use crate::transaction::upkeep::{clean_log, write_checkpoint};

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
        // An invalid retention fails now, before anything is written.
        snapshot.config().properties().log_retention()?;
        let mut report = CheckpointReport {
            version: snapshot.version(),
            written: false,
            log_files_deleted: 0,
            warnings: Vec::new(),
            warning_details: Vec::new(),
        };
        if !snapshot.has_checkpoint().await {
            let files = snapshot.known_totals().map(|totals| totals.files);
            let stage = self.job.progress.stage("checkpointing", Unit::Files, files);
            let totals = write_checkpoint(&self.job.handle, &snapshot, stage).await?;
            report.written = true;
            if let Err(error) = snapshot.write_checksum(Some(totals)).await {
                report.warn(warning!(UpkeepFailed, "the checksum file failed: {error}"));
            }
        }
        match clean_log(&snapshot).await {
            Ok(deleted) => report.log_files_deleted = deleted,
            Err(error) => report.warn(warning!(UpkeepFailed, "log clean-up failed: {error}")),
        }
        Ok(report)
    }
}
