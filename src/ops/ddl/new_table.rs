//! What the verbs that make a table share: their refusal of an existing one, and the commit of
//! adopted files.

use serde::Serialize;

use crate::batch::metrics::FileCount;
use crate::error::{Error, HasWarnings, Result, Warning, err, has_warnings};
use crate::ops::job::Job;
use crate::protocol::actions::Add;
use crate::storage::Storage;
use crate::storage::staging::Staging;
use crate::transaction::{CommitOutcome, PendingCommit};

/// What a conversion or a clone took into its new table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AdoptReport {
    /// The new table's version.
    pub version: u64,
    /// Its data files.
    pub files: FileCount,
    /// Their rows, if the log says.
    pub rows: Option<u64>,
    /// What other engines may not read, and failures after the commit point.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(AdoptReport);

pub fn already_exists(storage: &Storage) -> Error {
    err!(AlreadyExists, "there is already a Delta table at {storage}")
}

/// Commits version 0 of a table whose data files exist already. Fails if another writer creates the
/// table first.
pub async fn commit_adopted_files(
    job: &Job,
    commit: PendingCommit,
    warnings: Vec<Warning>,
) -> Result<AdoptReport> {
    commit_first_version(job, commit, &Staging::new(job.storage()), warnings).await
}

/// Like [`commit_adopted_files`], where the operation wrote the files through `staging`.
pub async fn commit_first_version(
    job: &Job,
    commit: PendingCommit,
    staging: &Staging,
    warnings: Vec<Warning>,
) -> Result<AdoptReport> {
    let report = AdoptReport {
        version: 0,
        files: FileCount::from_adds(&commit.actions.adds),
        rows: commit.actions.adds.iter().map(Add::live_rows).sum(),
        warnings: Vec::new(),
        warning_details: Vec::new(),
    };
    match job.try_commit_files(commit, staging).await? {
        CommitOutcome::Committed(committed) => Ok(report
            .with_warnings(warnings)
            .with_warnings(committed.warnings)),
        CommitOutcome::Conflict(_) => Err(already_exists(job.storage())),
    }
}
