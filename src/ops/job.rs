//! What every operation carries, and the steps that they share.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Serialize;
use tokio::time::Instant;

use crate::error::HasWarnings;
use crate::error::{ErrorKind, Result};
use crate::error::{Warning, has_warnings};
use crate::parquet::options::ParquetOptions;
use crate::protocol::actions::Actions;
use crate::protocol::paths;
use crate::runtime::progress::ProgressReporter;
use crate::snapshot::Snapshot;
use crate::storage::Storage;
use crate::storage::staging::Staging;
use crate::transaction::commit_info::Annotations;
use crate::transaction::handle::TableHandle;
use crate::transaction::{CommitOutcome, Committed, PendingCommit};
use crate::transaction::{CompactionSettings, UpkeepTiming};

/// The result of an operation that has nothing to report but its commit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CommitReport {
    /// The table's version afterwards.
    pub version: u64,
    /// False if there was nothing to do.
    pub committed: bool,
    /// Failures after the commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(CommitReport);

impl CommitReport {
    pub(crate) fn unchanged(snapshot: &Snapshot) -> Self {
        Self {
            version: snapshot.version(),
            committed: false,
            warnings: Vec::new(),
            warning_details: Vec::new(),
        }
    }

    pub(crate) fn from_commit(committed: Committed) -> Self {
        Self {
            version: committed.snapshot.version(),
            committed: true,
            warnings: Vec::new(),
            warning_details: Vec::new(),
        }
        .with_warnings(committed.warnings)
    }
}

/// One run of an operation on a table: the options that all verbs take, and the steps that they
/// share.
#[derive(Clone)]
pub struct Job {
    pub handle: Arc<TableHandle>,
    pub progress: ProgressReporter,
    pub annotations: Annotations,
    /// How data files are written.
    pub parquet: ParquetOptions,
    pub upkeep: UpkeepTiming,
    /// When the operation was awaited.
    pub started: std::time::Instant,
}

impl Job {
    pub fn new(handle: &Arc<TableHandle>) -> Self {
        Self {
            handle: handle.clone(),
            progress: ProgressReporter::default(),
            annotations: Annotations::default(),
            parquet: ParquetOptions::default(),
            upkeep: handle.settings.upkeep,
            started: std::time::Instant::now(),
        }
    }

    pub fn storage(&self) -> &Arc<Storage> {
        &self.handle.storage
    }

    /// The latest version, if we may commit to it.
    pub async fn writable_snapshot(&self) -> Result<Snapshot> {
        let snapshot = self.handle.latest().await?;
        snapshot.config().check_writable()?;
        Ok(snapshot)
    }

    /// Commits, and returns a conflict as an outcome that the caller may redo from.
    pub async fn try_commit(&self, mut pending: PendingCommit) -> Result<CommitOutcome> {
        let mut annotations = self.annotations.clone();
        if annotations.user_metadata.is_none() {
            annotations.user_metadata = self.storage().settings.user_metadata.clone();
        }
        pending.operation.annotations = annotations;
        pending.upkeep = self.upkeep;
        let removes_data = pending.actions.removes_data();
        let outcome = self.handle.commit(pending).await?;
        if removes_data && matches!(outcome, CommitOutcome::Committed(_)) {
            self.handle.note_rewrite(self.started);
        }
        Ok(outcome)
    }

    /// Commits, and fails on a conflict.
    pub async fn commit(&self, pending: PendingCommit) -> Result<Committed> {
        self.try_commit(pending).await?.or_fail()
    }

    /// Commits with some of `staging`'s files. They leave it, unless the commit certainly did not
    /// land.
    pub async fn try_commit_files(
        &self,
        mut pending: PendingCommit,
        staging: &Staging,
    ) -> Result<CommitOutcome> {
        let named = named_files(&pending.actions)?;
        let released = staging.release(|path| named.contains(path));
        pending.written_paths.extend(
            released
                .iter()
                .filter(|path| named.contains(*path))
                .cloned(),
        );
        if pending.actions.adds.is_empty() && pending.actions.cdc_files.is_empty() {
            pending.write_start = None;
        }
        let outcome = self.try_commit(pending).await;
        let may_have_landed = match &outcome {
            Ok(outcome) => matches!(outcome, CommitOutcome::Committed(_)),
            Err(error) => error.kind() == ErrorKind::CommitOutcomeUnknown,
        };
        if !may_have_landed {
            staging.adopt(released);
        }
        outcome
    }

    /// Like [`Self::try_commit_files`], for an operation that wrote new rows, which auto-compaction
    /// may follow.
    pub async fn try_commit_rows(
        &self,
        mut pending: PendingCommit,
        staging: &Staging,
    ) -> Result<CommitOutcome> {
        pending.compaction = Some(self.compaction_settings());
        self.try_commit_files(pending, staging).await
    }

    pub fn compaction_settings(&self) -> CompactionSettings {
        CompactionSettings {
            progress: self.progress.clone(),
            parquet: self.parquet.clone(),
        }
    }
}

/// The decoded paths of the data, change and deletion vector files that `actions` add.
fn named_files(actions: &Actions) -> Result<HashSet<String>> {
    let mut named = HashSet::new();
    for add in &actions.adds {
        named.insert(paths::decode(&add.path).into_owned());
        if let Some(deletion_vector) = &add.deletion_vector
            && let Some(uri) = deletion_vector.file_uri()?
        {
            named.insert(paths::decode(&uri).into_owned());
        }
    }
    for cdc in &actions.cdc_files {
        named.insert(paths::decode(&cdc.path).into_owned());
    }
    Ok(named)
}

/// Whether the application has already recorded this version, or a later one.
pub fn is_already_committed(snapshot: &Snapshot, txn: Option<&(String, i64)>) -> bool {
    let Some((app_id, version)) = txn else {
        return false;
    };
    snapshot
        .txn_version(app_id)
        .is_some_and(|recorded| recorded >= *version)
}

pub fn into_strings(names: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

pub fn millis_since(start: Instant) -> u64 {
    u64::try_from(start.elapsed().as_millis()).unwrap_or(u64::MAX)
}
