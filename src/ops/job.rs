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
use crate::transaction::handle::TableHandle;
use crate::transaction::{CommitOutcome, Committed, PendingCommit};

/// The result of an operation that only changes a table's definition.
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

    pub(crate) fn of(committed: Committed) -> Self {
        Self {
            version: committed.snapshot.version(),
            committed: true,
            warnings: Vec::new(),
            warning_details: Vec::new(),
        }
        .with_warnings(committed.warnings)
    }
}

#[derive(Clone)]
pub struct Job {
    pub handle: Arc<TableHandle>,
    pub progress: ProgressReporter,
    pub user_metadata: Option<String>,
    /// How data files are written.
    pub parquet: ParquetOptions,
    /// When the operation was awaited.
    pub started: std::time::Instant,
}

impl Job {
    pub fn new(handle: &Arc<TableHandle>) -> Self {
        Self {
            handle: handle.clone(),
            progress: ProgressReporter::default(),
            user_metadata: None,
            parquet: ParquetOptions::default(),
            started: std::time::Instant::now(),
        }
    }

    pub fn storage(&self) -> &Arc<Storage> {
        &self.handle.storage
    }

    /// The latest version, if we may commit to it.
    pub async fn writable(&self) -> Result<Snapshot> {
        let snapshot = self.handle.latest().await?;
        snapshot.config().check_writable().map(|()| snapshot)
    }

    pub async fn try_commit(&self, mut txn: PendingCommit) -> Result<CommitOutcome> {
        txn.user_metadata.clone_from(&self.user_metadata);
        let removes_data = txn.actions.removes_data();
        let outcome = self.handle.commit(txn, self.handle.deadline()).await?;
        if removes_data && matches!(outcome, CommitOutcome::Committed(_)) {
            self.handle.note_rewrite(self.started);
        }
        Ok(outcome)
    }

    pub async fn commit(&self, txn: PendingCommit) -> Result<Committed> {
        self.try_commit(txn).await?.or_fail()
    }

    /// Commits an operation that wrote new rows, which auto-compaction may follow.
    pub async fn try_commit_rows(
        &self,
        txn: PendingCommit,
        staging: &Staging,
    ) -> Result<CommitOutcome> {
        let adds = txn.actions.adds.clone();
        let mut outcome = self.try_commit_files(txn, staging).await?;
        if let CommitOutcome::Committed(committed) = &mut outcome {
            let version = committed.snapshot.version();
            match super::maintenance::optimize::auto_compact(self, &committed.snapshot, &adds).await
            {
                Ok(warnings) => committed.warnings.extend(warnings),
                Err(error) => committed.warnings.push(crate::error::warning!(
                    UpkeepFailed,
                    "version {version} is committed, but auto-compaction failed: {error}"
                )),
            }
        }
        Ok(outcome)
    }

    /// Commits with some of `staging`'s files. They leave it, unless the commit certainly did not land.
    pub async fn try_commit_files(
        &self,
        mut txn: PendingCommit,
        staging: &Staging,
    ) -> Result<CommitOutcome> {
        let named = named_files(&txn.actions)?;
        let released = staging.release(|path| named.contains(path));
        txn.written = released
            .iter()
            .filter(|path| named.contains(*path))
            .cloned()
            .collect();
        if txn.actions.adds.is_empty() && txn.actions.cdcs.is_empty() {
            txn.since = None;
        }
        let outcome = self.try_commit(txn).await;
        let may_have_landed = match &outcome {
            Ok(outcome) => matches!(outcome, CommitOutcome::Committed(_)),
            Err(error) => error.kind() == ErrorKind::CommitOutcomeUnknown,
        };
        if !may_have_landed {
            staging.adopt(released);
        }
        outcome
    }
}

fn named_files(actions: &Actions) -> Result<HashSet<String>> {
    let mut uris: Vec<_> = actions
        .adds
        .iter()
        .map(|add| add.path.clone())
        .chain(actions.cdcs.iter().map(|cdc| cdc.path.clone()))
        .collect();
    for vector in actions
        .adds
        .iter()
        .filter_map(|add| add.deletion_vector.as_ref())
    {
        uris.extend(vector.file()?);
    }
    Ok(uris
        .iter()
        .map(|uri| paths::decode(uri).into_owned())
        .collect())
}

/// Whether the application has already recorded this version, or a later one.
pub fn is_already_committed(snapshot: &Snapshot, txn: Option<&(String, i64)>) -> bool {
    txn.is_some_and(|(app_id, version)| snapshot.txn_version(app_id) >= Some(*version))
}

pub fn strings(names: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

pub fn millis_since(start: Instant) -> u64 {
    u64::try_from(start.elapsed().as_millis()).unwrap_or(u64::MAX)
}
