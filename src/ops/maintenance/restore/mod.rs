//! RESTORE: a new version with the rows and definition of an earlier one.

mod copies;

use std::collections::HashMap;
use std::sync::Arc;

use futures::TryStreamExt;
use serde::Serialize;

use self::copies::copy_threatened_files;
use crate::batch::metrics::FileCount;
use crate::error::HasWarnings;
use crate::error::{Result, bail};
use crate::error::{Warning, has_warnings};
use crate::ops::job::Job;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::actions::Add;
use crate::protocol::actions::Remove;
use crate::protocol::deletion_vector::unique_id;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{features, properties, schema};
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::snapshot::{Snapshot, table_replaced};
use crate::storage::Storage;
use crate::storage::staging::Staging;
use crate::transaction::conflict::{ReadPredicate, ReadSet};
use crate::transaction::time_travel::{AsOf, snapshot_at};
use crate::transaction::{PendingCommit, WriteStart};

/// What RESTORE did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RestoreReport {
    /// The new version.
    pub version: u64,
    /// The version that it equals.
    pub restored_version: u64,
    /// Files that came back.
    pub restored: FileCount,
    /// Files that left the table.
    pub removed: FileCount,
    /// Failures after the commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(RestoreReport);

/// Returns a table to an earlier state. See [`Table::restore`](crate::Table::restore).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Restore {
    job: Job,
    at: AsOf,
}

operation!(Restore commits => RestoreReport);

/// Logical files, by path and deletion vector.
async fn files_of(snapshot: &Snapshot) -> Result<Vec<((String, String), Add)>> {
    let key = |add: &Add| {
        (
            snapshot.storage().root.identity(&add.path).into_owned(),
            unique_id(add.deletion_vector.as_deref()),
        )
    };
    Ok(snapshot
        .checked_adds()
        .await?
        .into_iter()
        .map(|add| (key(&add), add))
        .collect())
}

/// The first file of `add` that storage lacks: its data or its deletion vector.
pub async fn missing_file(storage: Arc<Storage>, add: Add) -> Result<Option<String>> {
    for uri in [
        Some(add.path),
        add.deletion_vector
            .map(|vector| vector.file())
            .transpose()?
            .flatten(),
    ]
    .into_iter()
    .flatten()
    {
        if storage.resolve(&uri)?.head().await?.is_none() {
            return Ok(Some(uri));
        }
    }
    Ok(None)
}

impl Restore {
    pub(crate) fn new(job: Job, at: AsOf) -> Self {
        Self { job, at }
    }

    async fn run(self) -> Result<RestoreReport> {
        self.job.writable().await?;
        let target = snapshot_at(&self.job.handle, self.at).await?;
        let wanted = files_of(&target).await?;
        run_with_retries(
            &self.job,
            RestoreRun {
                at: self.at,
                target,
                wanted,
            },
        )
        .await
    }
}

struct RestoreRun {
    at: AsOf,
    target: Snapshot,
    /// The target's files.
    wanted: Vec<((String, String), Add)>,
}

impl Retryable for RestoreRun {
    type Report = RestoreReport;

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<RestoreReport>> {
        let Self { at, target, wanted } = &*self;
        let latest = job.writable().await?;
        if !latest.continues(target) {
            return Err(table_replaced());
        }
        let table = restored_definition(target.config(), latest.config())?;
        let mut txn = PendingCommit::new(Some(&latest), &table, "RESTORE");
        let mut live: HashMap<_, _> = files_of(&latest).await?.into_iter().collect();
        let returning = wanted.iter().filter(|(key, _)| live.remove(key).is_none());
        txn.actions.adds = returning
            .map(|(_, add)| Add {
                data_change: true,
                ..add.clone()
            })
            .collect();
        txn.actions.removes = live.values().map(|add| add.remove(0, true)).collect();
        txn.actions
            .removes
            .sort_unstable_by(|a, b| a.path.cmp(&b.path));
        check_files(job, &txn.actions.adds, target.version()).await?;
        let [then, now] =
            [target, &latest].map(|it| it.config().clustering_domain(&it.clustering()));
        txn.actions.domains.extend((then != now).then_some(then));
        keep_row_ids(&mut txn.actions.adds, &txn.actions.removes, &latest).await?;
        copy_threatened_files(job, staging, &mut txn.actions.adds, target, &latest).await?;
        // Any VACUUM from here on may take the files that are coming back.
        txn.since = Some(WriteStart::now(Some(&latest), i64::MIN));
        txn.reads = ReadSet::new(
            ReadPredicate::Everything,
            wanted.iter().map(|(_, add)| add),
            &latest.storage().root,
        );
        txn.reads.clustering = true;
        match at {
            AsOf::Version(version) => txn.parameter("version", *version),
            AsOf::Timestamp(time) => txn.parameter("timestamp", time.to_rfc3339()),
        }
        let restored = FileCount::of(&txn.actions.adds);
        let removed = FileCount::of(live.values());
        let after = FileCount::of(wanted.iter().map(|(_, add)| add));
        txn.metrics([
            ("numRestoredFiles", restored.files),
            ("restoredFilesSize", restored.bytes),
            ("numRemovedFiles", removed.files),
            ("removedFilesSize", removed.bytes),
            ("numOfFilesAfterRestore", after.files),
            ("tableSizeAfterRestore", after.bytes),
        ]);
        Ok(Attempt::of(
            job.try_commit_files(txn, staging).await?,
            |done| {
                RestoreReport {
                    version: done.snapshot.version(),
                    restored_version: target.version(),
                    restored,
                    removed,
                    warnings: Vec::new(),
                    warning_details: Vec::new(),
                }
                .with_warnings(done.warnings)
            },
        ))
    }
}

async fn check_files(job: &Job, adds: &[Add], version: u64) -> Result<()> {
    let storage = job.storage();
    let stage = job
        .progress
        .stage("checking files", Unit::Files, Some(adds.len() as u64));
    let checks = adds
        .iter()
        .map(|add| missing_file(storage.clone(), add.clone()))
        .collect();
    let mut checks = task::in_parallel(checks, storage.io_concurrency());
    while let Some(missing) = checks.try_next().await? {
        if let Some(path) = missing {
            bail!(
                NotFound,
                "version {version} cannot be restored: its file {path} is missing; VACUUM may have deleted it"
            );
        }
        stage.advance(1);
    }
    Ok(())
}

/// A file that got row ids after the restored version keeps them.
async fn keep_row_ids(adds: &mut [Add], leaving: &[Remove], latest: &Snapshot) -> Result<()> {
    if latest.config().assigns_row_ids() && adds.iter().any(|add| add.base_row_id.is_none()) {
        let (root, tombstones) = (
            &latest.storage().root,
            latest.tombstones().try_concat().await?,
        );
        let numbered = tombstones
            .iter()
            .chain(leaving)
            .filter(|it| it.base_row_id.is_some());
        let known: HashMap<_, _> = numbered.map(|it| (root.identity(&it.path), it)).collect();
        for add in adds.iter_mut().filter(|add| add.base_row_id.is_none()) {
            if let Some(last) = known.get(root.identity(&add.path).as_ref()) {
                (add.base_row_id, add.default_row_commit_version) =
                    (last.base_row_id, last.default_row_commit_version);
            }
        }
    }
    Ok(())
}

/// The old metadata, except for what may never go back: the protocol, and the counters that keep ids unique.
fn restored_definition(
    old: &TableConfiguration,
    current: &TableConfiguration,
) -> Result<Arc<TableConfiguration>> {
    let (mut protocol, mut metadata, mut fields) = (
        current.protocol.clone(),
        old.metadata.clone(),
        old.fields.clone(),
    );
    old.protocol
        .features()
        .into_iter()
        .filter(|name| !current.protocol.features().contains(name))
        .try_for_each(|name| protocol.add(name))?;
    protocol.check_partitioning(&metadata.partition_columns)?;
    metadata.id.clone_from(&current.metadata.id);
    // Times in commits must go on as they are, or time travel would misread the versions in between.
    for key in properties::MANAGED
        .iter()
        .chain(&[properties::IN_COMMIT_TIMESTAMPS])
    {
        match current.metadata.configuration.get(*key) {
            Some(value) => metadata
                .configuration
                .insert((*key).to_owned(), value.clone()),
            None if current.protocol.supports(features::IN_COMMIT_TIMESTAMP)
                && key.contains("nCommitTimestamp") =>
            {
                metadata.configuration.remove(*key)
            }
            None => None,
        };
    }
    for field in fields.iter_mut().filter(|field| field.is_identity()) {
        let same = current
            .fields
            .iter()
            .find(|it| it.physical_name(current.mapping) == field.physical_name(old.mapping));
        let (step, marks) = (
            field.number(schema::IDENTITY_STEP).unwrap_or(1),
            [Some(&*field), same].map(|it| it?.number(schema::IDENTITY_MARK)),
        );
        if let Some(mark) = marks
            .into_iter()
            .flatten()
            .max_by_key(|mark| i128::from(*mark) * i128::from(step.signum()))
        {
            field
                .metadata
                .insert(schema::IDENTITY_MARK.into(), mark.into());
        }
    }
    if fields != old.fields {
        metadata.schema_string = Some(schema::serialize(&fields));
    }
    TableConfiguration::new(protocol, metadata).map(Arc::new)
}
