//! Turns a public transaction into actions, and commits them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use futures::TryStreamExt;

use super::TransactionChanges;
use super::staged::StagedFiles;
use crate::batch::metrics::FileCount;
use crate::error::{Cause, ConflictRule, Error, ErrorKind, HasWarnings, Result, bail, err};
use crate::expr::builder::Expr;
use crate::log::file_batch::WithStats;
use crate::ops::dml::write::WriteReport;
use crate::ops::job::Job;
use crate::ops::rewrite::apply::ChangeApplier;
use crate::ops::rewrite::file_change::{FileChange, RowEdit};
use crate::ops::rewrite::find::RowFinder;
use crate::ops::rewrite::sink::{ChangeRecording, SinkDestination, TableSink};
use crate::protocol::actions::{Add, Cdc};
use crate::runtime::task;
use crate::scan::builder::bind_filters;
use crate::scan::changes::INSERT;
use crate::scan::plan::ScanPlanner;
use crate::scan::read::{DataFileReader, FileRead};
use crate::snapshot::Snapshot;
use crate::transaction::read_set::ReadSet;
use crate::transaction::vacuum_start::{VACUUM_END, VACUUM_START};
use crate::transaction::{FileSource, PendingCommit, WriteStart};
use crate::write::layout::{FileContent, FileSizing};

/// Commits a transaction. See [`Transaction::commit`](super::Transaction::commit).
///
/// One that changes nothing, and has no note or `commitInfo` of its own, makes no commit. After a
/// failure, files that the transaction wrote itself are deleted; [staged files](StagedFiles) stay,
/// for another transaction.
#[must_use = "a transaction changes nothing until its commit is awaited"]
pub struct CommitTransaction {
    job: Job,
    changes: TransactionChanges,
    operation: String,
    parameters: Vec<(String, String)>,
}

operation!(CommitTransaction writes => WriteReport);

impl CommitTransaction {
    pub(super) fn new(job: Job, changes: TransactionChanges) -> Self {
        Self {
            job,
            changes,
            operation: "WRITE".into(),
            parameters: Vec::new(),
        }
    }

    /// Names the operation in the table's history. The default is `WRITE`.
    pub fn operation(mut self, name: impl Into<String>) -> Self {
        self.operation = name.into();
        self
    }

    /// Adds one of the `operationParameters` that history shows.
    pub fn parameter(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.parameters.push((name.into(), value.into()));
        self
    }

    async fn run(self) -> Result<WriteReport> {
        let result = self.commit().await;
        self.changes.staging.discard().await;
        result
    }

    async fn commit(&self) -> Result<WriteReport> {
        let changes = &self.changes;
        // Other writers act on these two names.
        if [VACUUM_START, VACUUM_END].contains(&self.operation.as_str()) {
            bail!(
                InvalidInput,
                "only VACUUM may call its commit {}",
                self.operation
            );
        }
        if is_replay(changes, &changes.snapshot)? {
            return Ok(unchanged(&changes.snapshot));
        }
        match self.prepare_and_commit().await {
            Err(error) if may_be_a_repeat(&error) => self.recognise_repeat(error).await,
            result => result,
        }
    }

    async fn prepare_and_commit(&self) -> Result<WriteReport> {
        let PreparedCommit { pending, report } = self.prepare().await?;
        if pending.actions.count() == 0 && self.job.annotations.is_empty() {
            return Ok(unchanged(&self.changes.snapshot));
        }
        let committed = self
            .job
            .try_commit_rows(pending, &self.changes.staging)
            .await?
            .or_fail()?;
        let report = WriteReport {
            version: committed.snapshot.version(),
            committed: true,
            ..report
        };
        Ok(report.with_warnings(committed.warnings))
    }

    /// The transaction may have failed only because it was committed before, by an earlier try or
    /// another process. The caller must learn that, or it would write the rows again.
    async fn recognise_repeat(&self, failure: Error) -> Result<WriteReport> {
        let changes = &self.changes;
        let Some(latest) = self.job.handle.refresh().await? else {
            return Err(failure);
        };
        if !latest.continues(&changes.snapshot) {
            return Err(failure);
        }
        if is_replay(changes, &latest).unwrap_or(false) {
            return Ok(unchanged(&latest));
        }
        check_not_committed(&self.job, changes, &latest).await?;
        Err(failure)
    }

    async fn prepare(&self) -> Result<PreparedCommit> {
        let changes = &self.changes;
        let snapshot = &changes.snapshot;
        let storage = self.job.storage();
        for staged in &changes.staged {
            staged.check_config(snapshot)?;
        }
        let checks = changes
            .staged
            .iter()
            .flat_map(|staged| staged.check_stored(storage))
            .collect();
        task::in_parallel(checks, storage.io_concurrency())
            .try_collect::<()>()
            .await?;

        let mut pending = PendingCommit::on(snapshot, self.operation.clone());
        for (name, value) in &self.parameters {
            pending.set_parameter(name, value.as_str());
        }
        for (app_id, version) in &changes.app_versions {
            pending.set_app_version(app_id, *version, storage.now());
        }
        pending
            .actions
            .domain_metadata
            .extend(changes.domains.values().cloned());
        pending
            .actions
            .adds
            .extend(changes.staged.iter().flat_map(StagedFiles::adds).cloned());
        pending
            .written_paths
            .extend(changes.added_paths.iter().cloned());
        pending.file_source = FileSource::Caller;
        let now = WriteStart::now(Some(snapshot), storage.now());
        let write_starts = changes.staged.iter().map(StagedFiles::write_start);
        pending.write_start = Some(write_starts.fold(now, WriteStart::earliest));
        pending.is_blind_append = changes.read_filters.is_empty()
            && changes.delete_predicates.is_empty()
            && changes.removed_files.is_empty();
        for filter in &changes.read_filters {
            let candidates = ScanPlanner::new(snapshot, filter.clone()).collect().await?;
            let files = candidates.iter().map(|candidate| candidate.add.as_ref());
            pending.read_set.extend(
                ReadSet::new(filter.clone().into(), files, &storage.root),
                snapshot.config(),
            );
        }

        let mut report = WriteReport {
            rows: pending
                .actions
                .adds
                .iter()
                .filter_map(Add::physical_rows)
                .sum(),
            added: FileCount::from_adds(&pending.actions.adds),
            ..WriteReport::default()
        };
        self.remove_rows(&mut pending, &mut report).await?;
        pending.add_metrics([
            ("numFiles", report.added.files),
            ("numOutputRows", report.rows),
            ("numOutputBytes", report.added.bytes),
            ("numRemovedFiles", report.removed.files),
            ("numDeletedRows", report.rows_deleted),
        ]);
        Ok(PreparedCommit { pending, report })
    }

    /// Adds the actions for the removed files and the deleted rows.
    async fn remove_rows(
        &self,
        pending: &mut PendingCommit,
        report: &mut WriteReport,
    ) -> Result<()> {
        let changes = &self.changes;
        let snapshot = &changes.snapshot;
        let config = snapshot.config();
        let removed = live_files_to_remove(changes).await?;
        let mut file_changes = Vec::new();
        if let Some(predicate) = changes.delete_predicates.iter().cloned().reduce(Expr::or) {
            let predicate = bind_filters(&[predicate], config)?;
            let found = RowFinder::default()
                .find(&self.job, snapshot, predicate)
                .await?;
            pending.read_set.extend(found.reads, config);
            file_changes = found.changes;
            file_changes.retain(|change| !removed.contains_key(&change.add.path));
        }
        file_changes.extend(removed.values().map(FileChange::whole_file));
        if file_changes.is_empty() {
            return Ok(());
        }
        config.check_not_append_only()?;

        let destination =
            SinkDestination::new(&self.job, config, &snapshot.clustering(), &changes.staging);
        let recording =
            ChangeRecording::if_needed(config, file_changes.iter().any(FileChange::is_partial));
        // A commit with change data files is read from them alone, so they must then hold the
        // inserts too.
        if recording.is_on() {
            pending.actions.cdc_files = record_inserts(&destination, &pending.actions.adds).await?;
        }
        let mut applier = ChangeApplier::new(&self.job, destination);
        let applied = applier
            .apply(
                file_changes,
                RowEdit::delete(recording),
                &mut pending.actions,
            )
            .await?;
        report.rows_deleted = applied.rows_changed;
        report.removed = applied.removed;
        report.added.add(applied.added.files, applied.added.bytes);
        Ok(())
    }
}

struct PreparedCommit {
    pending: PendingCommit,
    report: WriteReport,
}

fn unchanged(snapshot: &Snapshot) -> WriteReport {
    WriteReport {
        version: snapshot.version(),
        ..WriteReport::default()
    }
}

/// Whether `snapshot` has all the transaction's application versions. It is an error if it has only
/// some.
fn is_replay(changes: &TransactionChanges, snapshot: &Snapshot) -> Result<bool> {
    let mut recorded = Vec::new();
    for (app_id, version) in &changes.app_versions {
        if snapshot
            .txn_version(app_id)
            .is_some_and(|stored| stored >= *version)
        {
            recorded.push(app_id);
        }
    }
    match recorded.first() {
        None => Ok(false),
        Some(_) if recorded.len() == changes.app_versions.len() => Ok(true),
        Some(app_id) => {
            let rule = ConflictRule::ConcurrentTransaction;
            let error = err!(
                Conflict,
                "the table already has the transaction's version of `{app_id}`, but not those of \
                 all its application ids (rule {rule})"
            );
            Err(error.with_conflict(rule, snapshot.version()))
        }
    }
}

/// The ways in which staged files fail once they have been committed, and the table has gone on
/// changing.
fn may_be_a_repeat(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Conflict | ErrorKind::AlreadyExists | ErrorKind::NotFound
    )
}

/// Looks for the transaction's files in the commits since they were staged.
async fn check_not_committed(
    job: &Job,
    changes: &TransactionChanges,
    latest: &Snapshot,
) -> Result<()> {
    let first = changes
        .staged
        .iter()
        .map(|staged| staged.write_start().next_version)
        .min();
    let Some(first) = first else { return Ok(()) };
    let root = &job.storage().root;
    let mut versions_by_path = BTreeMap::new();
    let mut commits = job.handle.snapshots.commits(first, latest.version());
    while let Some(commit) = commits.try_next().await.map_err(unknown_if_cleaned)? {
        for add in &commit.actions.adds {
            if let Some(path) = changes.added_paths.get(root.identity(&add.path).as_ref()) {
                versions_by_path.entry(path).or_insert(commit.version);
            }
        }
    }
    let Some((path, version)) = versions_by_path.first_key_value() else {
        return Ok(());
    };
    let total = changes.added_paths.len();
    if versions_by_path.len() == total {
        bail!(
            AlreadyExists,
            "the transaction's files have all been committed, such as {path} in version {version}"
        );
    }
    bail!(
        Conflict,
        "{} of the transaction's {total} files have been committed, such as {path} in version \
         {version}, and the others have not; commit those without them",
        versions_by_path.len()
    )
}

fn unknown_if_cleaned(error: Error) -> Error {
    if !error.has_cause(Cause::LogGap) {
        return error;
    }
    err!(
        CommitOutcomeUnknown,
        "this transaction committed nothing, but an earlier one may have committed its files: the \
         commits since they were staged have been cleaned from the log"
    )
}

/// The snapshot's own `add` action of each file to remove, by its path in the log.
async fn live_files_to_remove(changes: &TransactionChanges) -> Result<BTreeMap<String, Arc<Add>>> {
    let snapshot = &changes.snapshot;
    let mut found = BTreeMap::new();
    if changes.removed_files.is_empty() {
        return Ok(found);
    }
    let mut wanted: HashMap<&str, &Add> = changes
        .removed_files
        .iter()
        .map(|file| (file.path.as_str(), file.add()))
        .collect();
    let mut live_files = snapshot.live_adds(WithStats::Yes);
    while let Some(adds) = live_files.try_next().await? {
        for add in adds {
            let path = snapshot.storage().root.identity(&add.path);
            if wanted
                .get(path.as_ref())
                .is_some_and(|listed| listed.deletion_vector == add.deletion_vector)
            {
                wanted.remove(path.as_ref());
                found.insert(add.path.clone(), Arc::new(add));
            }
        }
    }
    if let Some(path) = wanted.keys().min() {
        let rule = ConflictRule::ConcurrentDeleteDelete;
        let version = snapshot.version();
        let error = err!(
            Conflict,
            "version {version} does not have {path} as it was listed (rule {rule})"
        );
        return Err(error.with_conflict(rule, version));
    }
    Ok(found)
}

/// Copies the rows of the added files to change data files.
async fn record_inserts(destination: &SinkDestination, adds: &[Add]) -> Result<Vec<Cdc>> {
    let config = &destination.config;
    let files = adds
        .iter()
        .map(|add| FileRead::whole(&Arc::new(add.clone())))
        .collect();
    let columns = (0..config.fields.len()).collect();
    let mut chunks =
        DataFileReader::new(&destination.staging.storage, config, columns).read_all(files);
    let mut sink = TableSink::new(
        destination,
        FileContent::Fresh,
        FileSizing::default(),
        ChangeRecording::On,
    )?;
    while let Some(chunk) = chunks.try_next().await? {
        sink.record(INSERT, &chunk.rows).await?;
    }
    Ok(sink.finish().await?.cdcs)
}
