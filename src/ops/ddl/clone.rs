//! A shallow clone: a new table whose log points at another table's files.

use std::sync::Arc;

use uuid::Uuid;

use super::convert::AdoptReport;
use super::create::already_exists;
use crate::batch::metrics::FileCount;
use crate::error::HasWarnings;
use crate::error::{Result, bail};
use crate::ops::job::Job;
use crate::ops::ownership::record_earlier_files;
use crate::protocol::paths::TableRoot;
use crate::protocol::properties;
use crate::protocol::table_config::TableConfiguration;
use crate::transaction::handle::TableHandle;
use crate::transaction::time_travel::{AsOf, snapshot_at};
use crate::transaction::{CommitOutcome, PendingCommit};

/// Makes a shallow clone. See [`Table::shallow_clone`](crate::Table::shallow_clone).
#[must_use = "an operation does nothing until it is awaited"]
pub struct ShallowClone {
    /// Of the new table.
    job: Job,
    source: Arc<TableHandle>,
    at: Option<AsOf>,
}

operation!(ShallowClone commits => AdoptReport);

impl ShallowClone {
    pub(crate) fn new(job: Job, source: &Arc<TableHandle>) -> Self {
        Self {
            job,
            source: source.clone(),
            at: None,
        }
    }

    /// Clones an earlier version. The default is the latest.
    pub fn at(mut self, point: impl Into<AsOf>) -> Self {
        self.at = Some(point.into());
        self
    }

    async fn run(self) -> Result<AdoptReport> {
        let source = match self.at {
            Some(point) => snapshot_at(&self.source, point).await?,
            None => self.source.latest().await?,
        };
        let (storage, root): (_, &TableRoot) = (self.job.storage(), &source.storage().root);
        if self.job.handle.refresh().await?.is_some() {
            return Err(already_exists(storage));
        } else if source.storage().is_local() && !storage.is_local() {
            bail!(
                InvalidInput,
                "a table in an object store cannot point at local files; copy the rows instead"
            );
        }
        let mut metadata = source.config().metadata.clone();
        (metadata.id, metadata.created_time, metadata.name) =
            (Uuid::new_v4().to_string(), Some(storage.now()), None);
        metadata.configuration.retain(|key, _| {
            key != properties::IN_COMMIT_SINCE_VERSION && key != properties::IN_COMMIT_SINCE_TIME
        });
        let mut txn = PendingCommit::new(
            None,
            &Arc::new(TableConfiguration::new(
                source.config().protocol.clone(),
                metadata,
            )?),
            "CLONE",
        );
        txn.actions.domains = source.domains().values().cloned().collect();
        txn.actions.adds = source.checked_adds().await?;
        for add in &mut txn.actions.adds {
            (add.path, add.data_change) = (root.absolute(&add.path), true);
            // The clone's versions start again from 0.
            add.default_row_commit_version = None;
            if let Some(vector) = &mut add.deletion_vector
                && let Some(file) = vector.file()?
            {
                (vector.storage_type, vector.path_or_inline_dv) =
                    ("p".into(), root.absolute(&file));
            }
        }
        let files = FileCount::of(&txn.actions.adds);
        txn.parameter("source", root.to_uri());
        txn.parameter("sourceVersion", source.version());
        txn.parameter("isShallow", true);
        txn.metrics([
            ("sourceNumOfFiles", files.files),
            ("sourceTableSize", files.bytes),
            ("numCopiedFiles", 0),
            ("copiedFilesSize", 0),
        ]);
        let rows = txn.actions.adds.iter().map(|add| add.live_rows()).sum();
        let warnings = record_earlier_files(storage).await?;
        match self.job.try_commit(txn).await? {
            CommitOutcome::Committed(done) => Ok(AdoptReport {
                version: 0,
                files,
                rows,
                warnings: Vec::new(),
                warning_details: Vec::new(),
            }
            .with_warnings(warnings)
            .with_warnings(done.warnings)),
            CommitOutcome::Conflict(_) => Err(already_exists(storage)),
        }
    }
}
