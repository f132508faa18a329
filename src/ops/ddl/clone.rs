//! CLONE: makes a new table that equals one version of another.
//!
//! It reads that version's file list, and commits version 0 of the clone with the source's
//! protocol, metadata and metadata domains. A shallow clone's log points at the source's files. A
//! deep clone has copies of them, and the source's application transactions too. It fails if there
//! is a table at the target, or another writer creates one first, and then deletes its copies.

use std::sync::Arc;

use futures::TryStreamExt;
use uuid::Uuid;

use super::new_table::{AdoptReport, already_exists, commit_adopted_files, commit_first_version};
use crate::batch::metrics::FileCount;
use crate::error::{Result, bail};
use crate::ops::file_copy::{COPY_CONCURRENCY, copy_data_file, copy_deletion_vector};
use crate::ops::job::Job;
use crate::ops::ownership::record_preexisting_files;
use crate::protocol::actions::Add;
use crate::protocol::paths::{self, TableRoot};
use crate::protocol::properties;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::PendingCommit;
use crate::transaction::handle::TableHandle;
use crate::transaction::time_travel::{AsOf, snapshot_at};

/// The `storageType` of a deletion vector that is named by an absolute path.
const ABSOLUTE_PATH_STORAGE: &str = "p";

/// Defines the builder of one kind of clone.
macro_rules! clone_builder {
    ($(#[$doc:meta])* $builder:ident) => {
        $(#[$doc])*
        #[must_use = "an operation does nothing until it is awaited"]
        pub struct $builder {
            /// Of the new table.
            job: Job,
            source: Arc<TableHandle>,
            as_of: Option<AsOf>,
        }

        operation!($builder commits => AdoptReport);

        impl $builder {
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
        }
    };
}

clone_builder! {
    /// Makes a shallow clone. See [`Table::shallow_clone`](crate::Table::shallow_clone).
    ShallowClone
}

clone_builder! {
    /// Makes a deep clone. See [`Table::deep_clone`](crate::Table::deep_clone).
    DeepClone
}

impl ShallowClone {
    async fn run(self) -> Result<AdoptReport> {
        let (source, mut commit) = start_clone(&self.job, &self.source, self.as_of).await?;
        let storage = self.job.storage();
        if storage.capabilities().is_shared && !source.storage().capabilities().is_shared {
            bail!(
                InvalidInput,
                "a table in an object store cannot point at local files; make a deep clone instead"
            );
        }
        for add in &mut commit.actions.adds {
            point_at_source(add, &source.storage().root)?;
        }
        commit.set_parameter("isShallow", true);
        commit.add_metrics([("numCopiedFiles", 0), ("copiedFilesSize", 0)]);
        let warnings = record_preexisting_files(storage).await?;
        commit_adopted_files(&self.job, commit, warnings).await
    }
}

impl DeepClone {
    async fn run(self) -> Result<AdoptReport> {
        let staging = Staging::new(self.job.storage());
        let cloned = self.copy_and_commit(&staging).await;
        staging.discard_on_error(cloned).await
    }

    async fn copy_and_commit(&self, staging: &Staging) -> Result<AdoptReport> {
        let job = &self.job;
        let (source, mut commit) = start_clone(job, &self.source, self.as_of).await?;
        let warnings = record_preexisting_files(job.storage()).await?;
        let files = FileCount::from_adds(&commit.actions.adds);
        let stage = job
            .progress
            .stage("copying files", Unit::Files, Some(files.files));
        let copies = std::mem::take(&mut commit.actions.adds)
            .into_iter()
            .map(|add| copy_from_source(add, source.clone(), staging.clone()))
            .collect();
        let mut copied = task::in_parallel(copies, COPY_CONCURRENCY);
        while let Some(add) = copied.try_next().await? {
            commit.actions.adds.push(add);
            stage.advance(1);
        }
        // A writer that moves over to the clone must not write again what the clone has.
        commit.actions.set_transactions = source.txns().values().cloned().collect();
        commit.set_parameter("isShallow", false);
        commit.add_metrics([
            ("numCopiedFiles", files.files),
            ("copiedFilesSize", files.bytes),
        ]);
        commit_first_version(job, commit, staging, warnings).await
    }
}

/// The version to clone, and the clone's first commit, whose paths are still the source's.
async fn start_clone(
    job: &Job,
    source: &Arc<TableHandle>,
    as_of: Option<AsOf>,
) -> Result<(Snapshot, PendingCommit)> {
    let source = match as_of {
        Some(point) => snapshot_at(source, point).await?,
        None => source.latest().await?,
    };
    if job.handle.refresh().await?.is_some() {
        return Err(already_exists(job.storage()));
    }
    let config = clone_config(source.config(), job.storage().now())?;
    config.check_writable()?;
    let mut commit = PendingCommit::new(None, &Arc::new(config), "CLONE");
    commit.actions.domain_metadata = source.domains().values().cloned().collect();
    commit.actions.adds = source.checked_adds().await?;
    for add in &mut commit.actions.adds {
        add.data_change = true;
        // The clone's versions start again from 0.
        add.default_row_commit_version = None;
    }
    let files = FileCount::from_adds(&commit.actions.adds);
    commit.set_parameter("source", source.storage().root.to_uri());
    commit.set_parameter("sourceVersion", source.version());
    commit.add_metrics([
        ("sourceNumOfFiles", files.files),
        ("sourceTableSize", files.bytes),
    ]);
    Ok((source, commit))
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
    TableConfiguration::new(source.protocol.clone(), metadata, source.time_zone)
}

/// Turns a file of the source into one of the clone, with absolute paths.
fn point_at_source(add: &mut Add, source_root: &TableRoot) -> Result<()> {
    add.path = source_root.absolute_uri(&add.path);
    if let Some(descriptor) = &mut add.deletion_vector
        && let Some(file) = descriptor.file_uri()?
    {
        descriptor.storage_type = ABSOLUTE_PATH_STORAGE.into();
        descriptor.path_or_inline_dv = source_root.absolute_uri(&file);
    }
    Ok(())
}

/// Turns a file of the source into a copy in the clone.
///
/// The copy has a new name, so it replaces no file, and is safe to delete after a failure.
async fn copy_from_source(mut add: Add, source: Snapshot, staging: Staging) -> Result<Add> {
    let config = source.config();
    let mut folder = String::new();
    for &column in &config.partition_columns {
        let name = config.fields[column].physical_name(config.mapping);
        let value = add.partition_values.get(name);
        folder += &paths::partition_directory(name, value.filter(|text| !text.is_empty()));
    }
    add.path = copy_data_file(source.storage(), &add, &staging, &folder).await?;
    if let Some(descriptor) = add.deletion_vector.as_deref_mut()
        && descriptor.file_uri()?.is_some()
    {
        *descriptor = copy_deletion_vector(source.storage(), descriptor, &staging).await?;
    }
    Ok(add)
}
