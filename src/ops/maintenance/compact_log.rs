//! Log compaction: writes one file that stands for all the commits since the newest checkpoint.
//!
//! It writes only what those commits changed, where a checkpoint writes every file of the table. It
//! commits and deletes nothing, so it cannot conflict.

use serde::Serialize;

use crate::error::Result;
use crate::ops::job::Job;
use crate::runtime::progress::Unit;
use crate::snapshot::Snapshot;

/// What a log compaction did.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct CompactLogReport {
    /// The table's version, which is the last that the file covers.
    pub version: u64,
    /// The commits that the file stands for; 0 if none was written, as it would save no read.
    pub commits_compacted: u64,
}

/// Writes a log compaction file. See [`Table::compact_log`](crate::Table::compact_log).
#[must_use = "an operation does nothing until it is awaited"]
pub struct CompactLog {
    job: Job,
}

operation!(CompactLog => CompactLogReport);

impl CompactLog {
    pub(crate) fn new(job: Job) -> Self {
        Self { job }
    }

    async fn run(self) -> Result<CompactLogReport> {
        let storage = self.job.storage();
        // The handle's snapshot may not know of the newest checkpoint or compaction.
        let snapshot = Snapshot::load(storage, None)
            .await?
            .ok_or_else(|| Snapshot::table_not_found(storage))?;
        let commits = snapshot.version() + 1 - snapshot.first_version_after_checkpoint();
        let progress = &self.job.progress;
        let stage = progress.stage("compacting the log", Unit::Files, Some(commits));
        let is_written = snapshot.store_compaction().await?;
        stage.advance(commits);
        Ok(CompactLogReport {
            version: snapshot.version(),
            commits_compacted: if is_written { commits } else { 0 },
        })
    }
}
