//! SHALLOW CLONE: makes a new table whose log points at another table's files.
//!
//! It reads one version's file list, copies no data, and commits version 0 of the clone with the
//! source's protocol, metadata and metadata domains. It fails if there is a table at the target, or
//! another writer creates one first.

use std::sync::Arc;

use uuid::Uuid;

use super::new_table::{AdoptReport, already_exists, commit_adopted_files};
use crate::batch::metrics::FileCount;
use crate::error::{Result, bail};
use crate::ops::job::Job;
use crate::ops::ownership::record_preexisting_files;
use crate::protocol::actions::Add;
use crate::protocol::paths::TableRoot;
use crate::protocol::properties;
use crate::protocol::table_config::TableConfiguration;
use crate::transaction::PendingCommit;
use crate::transaction::handle::TableHandle;
use crate::transaction::time_travel::{AsOf, snapshot_at};

/// The `storageType` of a deletion vector that is named by an absolute path.
const ABSOLUTE_PATH_STORAGE: &str = "p";

/// Makes a shallow clone. See [`Table::shallow_clone`](crate::Table::shallow_clone).
#[must_use = "an operation does nothing until it is awaited"]
pub struct ShallowClone {
    /// Of the new table.
    job: Job,
    source: Arc<TableHandle>,
    as_of: Option<AsOf>,
}

operation!(ShallowClone commits => AdoptReport);

impl ShallowClone {
    pub(crate) fn new(job: Job, source: &Arc<TableHandle>) -> Self {
        Self {
            job,
            source: source.clone(),
            as_of: None,
        }
    }

    /// Clones an earlier version. The default is the latest.
    pub fn at(mut self, point: impl Into<AsOf>) -> Self {
        self.as_of = Some(point.into());
        self
    }

    async fn run(self) -> Result<AdoptReport> {
        let source = match self.as_of {
            Some(point) => snapshot_at(&self.source, point).await?,
            None => self.source.latest().await?,
        };
        let storage = self.job.storage();
        if self.job.handle.refresh().await?.is_some() {
            return Err(already_exists(storage));
        }
        if storage.capabilities().is_shared && !source.storage().capabilities().is_shared {
            bail!(
                InvalidInput,
                "a table in an object store cannot point at local files; copy the rows instead"
            );
        }

        let source_root = &source.storage().root;
        let config = clone_config(source.config(), storage.now())?;
        let mut commit = PendingCommit::new(None, &Arc::new(config), "CLONE");
        commit.actions.domain_metadata = source.domains().values().cloned().collect();
        commit.actions.adds = source.checked_adds().await?;
        for add in &mut commit.actions.adds {
            point_at_source(add, source_root)?;
        }
        let files = FileCount::from_adds(&commit.actions.adds);
        commit.set_parameter("source", source_root.to_uri());
        commit.set_parameter("sourceVersion", source.version());
        commit.set_parameter("isShallow", true);
        commit.add_metrics([
            ("sourceNumOfFiles", files.files),
            ("sourceTableSize", files.bytes),
            ("numCopiedFiles", 0),
            ("copiedFilesSize", 0),
        ]);
        let warnings = record_preexisting_files(storage).await?;
        commit_adopted_files(&self.job, commit, warnings).await
    }
}

/// The source's configuration with a new identity, and without what refers to the source's history.
fn clone_config(source: &TableConfiguration, now: i64) -> Result<TableConfiguration> {
    let mut metadata = source.metadata.clone();
    metadata.id = Uuid::new_v4().to_string();
    metadata.created_time = Some(now);
    metadata.name = None;
    metadata.configuration.retain(|key, _| {
        key != properties::IN_COMMIT_ENABLEMENT_VERSION
            && key != properties::IN_COMMIT_ENABLEMENT_TIMESTAMP
    });
    TableConfiguration::new(source.protocol.clone(), metadata)
}

/// Turns a file of the source into one of the clone, with absolute paths.
fn point_at_source(add: &mut Add, source_root: &TableRoot) -> Result<()> {
    add.path = source_root.absolute_uri(&add.path);
    add.data_change = true;
    // The clone's versions start again from 0.
    add.default_row_commit_version = None;
    if let Some(descriptor) = &mut add.deletion_vector
        && let Some(file) = descriptor.file_uri()?
    {
        descriptor.storage_type = ABSOLUTE_PATH_STORAGE.into();
        descriptor.path_or_inline_dv = source_root.absolute_uri(&file);
    }
    Ok(())
}
