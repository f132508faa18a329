//! VERIFY: checks a table for damage, and changes nothing.
//!
//! `log` walks every commit, and compares checkpoints, log compactions and checksum files with the
//! state that `replay` builds from them. `data` then compares the latest version's data files,
//! deletion vectors and bloom indexes with the log. Damage goes into the report and the checks go
//! on; a failure of the store is an error.

mod data;
mod log;
mod replay;

use serde::Serialize;

use self::data::VerifyDepth;
use crate::error::{Error, ErrorKind, Result, Warning, has_warnings};
use crate::log::LOG_DIRECTORY;
use crate::ops::job::Job;
use crate::snapshot::Snapshot;

/// One damaged or missing file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The file, relative to the table's root where it lies below it.
    pub path: String,
    /// What is wrong with it.
    pub message: String,
}

impl Problem {
    fn new(path: impl Into<String>, message: impl ToString) -> Self {
        Self {
            path: path.into(),
            message: message.to_string(),
        }
    }

    /// Damage becomes a problem; a failure of the store is still an error, as it says nothing of
    /// the file.
    fn from_error(path: &str, error: Error) -> Result<Self> {
        match error.kind() {
            ErrorKind::Corrupt | ErrorKind::NotFound | ErrorKind::InvalidInput => {
                Ok(Self::new(path, error))
            }
            _ => Err(error),
        }
    }
}

/// What a verification found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct VerifyReport {
    /// The version whose files were checked; `None` if the log is too damaged to give one.
    pub version: Option<u64>,
    /// Commits, checkpoints, log compactions and checksum files checked.
    pub log_files: u64,
    /// Live data files checked.
    pub data_files: u64,
    /// Empty if the table is sound.
    pub problems: Vec<Problem>,
    /// Damage that costs only speed, such as in a bloom index.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(VerifyReport);

/// Checks a table. See [`Table::verify`](crate::Table::verify).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Verify {
    job: Job,
    depth: VerifyDepth,
}

operation!(Verify => VerifyReport);

impl Verify {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            depth: VerifyDepth::Footers,
        }
    }

    /// Also reads every row, and checks the log's statistics against them.
    pub fn data(mut self) -> Self {
        self.depth = VerifyDepth::Rows;
        self
    }

    async fn run(self) -> Result<VerifyReport> {
        let mut report = VerifyReport::default();
        log::check(&self.job, &mut report).await?;
        if let Err(error) = self.check_latest_version(&mut report).await {
            let problem = Problem::from_error(LOG_DIRECTORY, error)?;
            // A problem that is already reported names the cause better.
            if report.problems.is_empty() {
                report.problems.push(problem);
            }
        }
        Ok(report)
    }

    async fn check_latest_version(&self, report: &mut VerifyReport) -> Result<()> {
        // Not the handle's snapshot, which may be from before the damage.
        let storage = self.job.storage();
        let snapshot = Snapshot::load(storage, None)
            .await?
            .ok_or_else(|| Snapshot::table_not_found(storage))?;
        data::check(&self.job, &snapshot, self.depth, report).await
    }
}
