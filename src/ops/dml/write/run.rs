//! Takes a write from its input to its commit: which version it works on, and what it does after a
//! conflict.

use arrow::datatypes::Schema;

use super::stage::{PreparedWrite, StagedWrite};
use super::target::target_definition;
use super::{SaveMode, WriteOptions, WriteReport};
use crate::batch::stream::Batches;
use crate::error::{
    ConflictRule, Error, ErrorKind, HasWarnings, Result, Warning, bail, err, warning,
};
use crate::expr::portable::definitions::portability_warnings;
use crate::ops::ddl::new_table::already_exists;
use crate::ops::ddl::table_options::TableOptions;
use crate::ops::dml::self_read::{DetectedSelfRead, SelfRead, any_commit_between, rewrites_rows};
use crate::ops::job::{Job, is_already_committed};
use crate::ops::ownership;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::extensions::extension_warnings;
use crate::snapshot::{Snapshot, table_replaced};
use crate::storage::staging::Staging;
use crate::transaction::{CommitOutcome, PendingCommit};
use crate::write::rules::RowRules;

pub async fn write(
    job: Job,
    input: Batches,
    options: WriteOptions,
    table_options: TableOptions,
) -> Result<WriteReport> {
    options.validate()?;
    if let Some(based_on) = &options.based_on
        && based_on.storage().root != job.storage().root
    {
        bail!(InvalidInput, "the snapshot is of another table");
    }
    let mut request = WriteRequest {
        options,
        table_options,
        self_read: None,
        reads_target: false,
        warnings: extension_warnings(input.schema().fields()),
    };
    let input = request.reconcile_with_target(&job, input).await?;
    let run = WriteRun {
        request,
        next_step: WriteStep::Write(input),
    };
    run_with_retries(&job, run).await
}

/// The report of a write that need not happen, the error of one that must not, or `None` if it is
/// to go ahead.
pub fn skip_or_refuse(snapshot: &Snapshot, options: &WriteOptions) -> Result<Option<WriteReport>> {
    if is_already_committed(snapshot, options.txn.as_ref()) || options.mode == SaveMode::Ignore {
        return Ok(Some(WriteReport::unchanged(snapshot)));
    }
    if options.mode == SaveMode::ErrorIfExists {
        return Err(already_exists(snapshot.storage()));
    }
    check_expected_txns(snapshot, options)?;
    Ok(None)
}

fn check_expected_txns(snapshot: &Snapshot, options: &WriteOptions) -> Result<()> {
    for txn in &options.conditional_txns {
        let app_id = &txn.app_id;
        if snapshot.txn_version(app_id) != txn.expected {
            let error = err!(
                Conflict,
                "another writer has recorded progress for {app_id}"
            );
            return Err(
                error.with_conflict(ConflictRule::ConcurrentTransaction, snapshot.version())
            );
        }
    }
    Ok(())
}

struct WriteRequest {
    options: WriteOptions,
    table_options: TableOptions,
    self_read: Option<SelfRead>,
    /// Whether the rows came from the table, even if no conflict can come of that.
    reads_target: bool,
    warnings: Vec<Warning>,
}

enum WritePreparation<'a> {
    Skipped(WriteReport),
    Ready(PreparedWrite<'a>),
}

impl WriteRequest {
    /// Handles input that came from the table itself, which may have changed since. Returns the
    /// rows to write.
    async fn reconcile_with_target(&mut self, job: &Job, mut input: Batches) -> Result<Batches> {
        let origin = input.origin().cloned();
        let Some(detected) = SelfRead::detect(job, origin).await? else {
            return Ok(input);
        };
        let DetectedSelfRead {
            mut self_read,
            latest,
        } = detected;
        self.reads_target = true;
        // Rows that are tied to their version are simply added, which can undo no other writer's
        // change.
        if self.options.mode == SaveMode::Append && !self_read.can_read_again() {
            return Ok(input);
        }

        let scanned = self_read.snapshot().version();
        if self_read.can_read_again() {
            if !self_read.advance_if_same_rows(job, &latest).await? {
                input = self_read.read_again(&latest).await?;
                self.warnings.push(warning!(
                    ConcurrentChange,
                    "the table has changed since version {scanned}, so its rows were read again"
                ));
            }
        } else if let Some(based_on) = &self.options.based_on {
            // The conflict check starts at the scanned version, so the commits before that are
            // checked here.
            if based_on.version() < scanned
                && any_commit_between(job, based_on, self_read.snapshot(), rewrites_rows).await?
            {
                bail!(
                    Conflict,
                    "the table's rows have changed since version {}, on which the write is based",
                    based_on.version()
                );
            }
        } else if !self_read.advance_if_same_rows(job, &latest).await? {
            self.warnings.push(warning!(
                ConcurrentChange,
                "the rows were read from version {scanned}, so those appended since are kept"
            ));
        }
        self.self_read = Some(self_read);
        Ok(input)
    }

    /// Chooses the version to work on, and checks the input's schema against it.
    async fn prepare<'a>(
        &'a self,
        job: &'a Job,
        staging: &'a Staging,
        input: &Schema,
    ) -> Result<WritePreparation<'a>> {
        let scanned = self.self_read.as_ref().map(SelfRead::snapshot);
        if let Some(pinned) = scanned.or(self.options.based_on.as_ref()) {
            return self.prepare_on(job, staging, input, Some(pinned.clone()));
        }
        // An append may start from a cached version, as its commit is checked against whatever has
        // happened since. A decision not to commit is not checked, so only the latest version may
        // make one.
        if self.options.mode == SaveMode::Append
            && let Some(recent) = job.handle.snapshots.recent()
            && let Ok(ready @ WritePreparation::Ready(_)) =
                self.prepare_on(job, staging, input, Some(recent))
        {
            return Ok(ready);
        }
        self.prepare_on(job, staging, input, job.handle.refresh().await?)
    }

    fn prepare_on<'a>(
        &'a self,
        job: &'a Job,
        staging: &'a Staging,
        input: &Schema,
        snapshot: Option<Snapshot>,
    ) -> Result<WritePreparation<'a>> {
        let options = &self.options;
        if let Some(stream_start) = &options.stream_of {
            let is_same_table = snapshot
                .as_ref()
                .is_some_and(|snapshot| snapshot.continues(stream_start));
            if !is_same_table {
                return Err(table_replaced());
            }
        }
        if let Some(snapshot) = &snapshot
            && let Some(report) = skip_or_refuse(snapshot, options)?
        {
            return Ok(WritePreparation::Skipped(report));
        }
        let target = target_definition(
            snapshot.as_ref(),
            input,
            options,
            &self.table_options,
            job.storage(),
        )?;
        let rules = if snapshot.is_none() || options.creation.is_some() {
            RowRules::new(&target.config)?
        } else {
            RowRules::for_existing_table(&target.config)?
        };
        rules.check_input(input.fields())?;
        Ok(WritePreparation::Ready(PreparedWrite {
            job,
            options,
            staging,
            snapshot,
            target,
            rules,
        }))
    }

    /// Writes the files, and adds what the input read to their commit.
    async fn stage(&self, prepared: &PreparedWrite<'_>, input: Batches) -> Result<StagedWrite> {
        let ownership_warnings = match &prepared.snapshot {
            Some(_) => Vec::new(),
            None => ownership::record_preexisting_files(prepared.job.storage()).await?,
        };
        let mut staged = match prepared.stage(input).await {
            Ok(staged) => staged,
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                return Err(conflict_if_outdated(prepared, error).await);
            }
            Err(error) => return Err(error),
        };
        staged.report.warn_all(self.warnings.clone());
        staged.report.warn_all(ownership_warnings);
        let previous = prepared.snapshot.as_ref().map(|it| it.config().as_ref());
        staged
            .report
            .warn_all(portability_warnings(&prepared.target.config, previous));
        if self.reads_target {
            staged.commit.is_blind_append = false;
        }
        if let Some(self_read) = &self.self_read {
            self_read.add_to(&mut staged.commit).await?;
        }
        Ok(staged)
    }
}

/// An append that started from a cached version may have been refused by a constraint that is gone.
async fn conflict_if_outdated(prepared: &PreparedWrite<'_>, refusal: Error) -> Error {
    let snapshot = match &prepared.snapshot {
        Some(snapshot) if prepared.options.mode == SaveMode::Append => snapshot,
        _ => return refusal,
    };
    let latest = match prepared.job.handle.refresh().await {
        Ok(Some(latest)) if latest.config() == snapshot.config() => return refusal,
        Ok(latest) => latest,
        Err(error) => return error,
    };
    let mut conflict = err!(
        Conflict,
        "the table's definition changed (rule C1), and under the old one {}",
        refusal.message()
    );
    if let Some(hint) = refusal.hint() {
        conflict = conflict.with_hint(hint);
    }
    if let Some(latest) = latest {
        conflict = conflict.with_conflict(ConflictRule::MetadataChanged, latest.version());
    }
    conflict.with_source(refusal)
}

/// Where the next attempt starts.
enum WriteStep {
    Write(Batches),
    /// The input is consumed, and must be scanned again.
    ReadAgain,
    /// The files are written, and only the commit is repeated.
    Commit(Box<StagedWrite>),
}

struct WriteRun {
    request: WriteRequest,
    next_step: WriteStep,
}

impl Retryable for WriteRun {
    type Report = WriteReport;

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<WriteReport>> {
        let input = match std::mem::replace(&mut self.next_step, WriteStep::ReadAgain) {
            WriteStep::Commit(staged) => return self.commit(job, staging, *staged).await,
            WriteStep::Write(input) => input,
            WriteStep::ReadAgain => {
                let Some(self_read) = &mut self.request.self_read else {
                    bail!(Internal, "a write was redone without its rows");
                };
                staging.discard().await;
                self_read
                    .read_again(&job.writable_snapshot().await?)
                    .await?
            }
        };
        let prepared = match self.request.prepare(job, staging, &input.schema()).await? {
            WritePreparation::Skipped(report) => return Ok(Attempt::Done(report)),
            WritePreparation::Ready(prepared) => prepared,
        };
        let staged = self.request.stage(&prepared, input).await?;
        self.commit(job, staging, staged).await
    }
}

impl WriteRun {
    async fn commit(
        &mut self,
        job: &Job,
        staging: &Staging,
        staged: StagedWrite,
    ) -> Result<Attempt<WriteReport>> {
        if let Some(snapshot) = &staged.commit.read_snapshot
            && changes_nothing(&staged.commit)
        {
            return Ok(Attempt::Done(WriteReport {
                version: snapshot.version(),
                ..staged.report
            }));
        }
        match job.try_commit_rows(staged.commit.clone(), staging).await? {
            CommitOutcome::Conflict(conflict) => self.after_conflict(job, staged, conflict).await,
            CommitOutcome::Committed(committed) => {
                let report = WriteReport {
                    version: committed.snapshot.version(),
                    committed: true,
                    ..staged.report
                };
                Ok(Attempt::Done(report.with_warnings(committed.warnings)))
            }
        }
    }

    /// Decides whether the write is done, can be attempted again, or has failed.
    async fn after_conflict(
        &mut self,
        job: &Job,
        mut staged: StagedWrite,
        conflict: Error,
    ) -> Result<Attempt<WriteReport>> {
        let Some(latest) = job.handle.refresh().await? else {
            return Err(conflict);
        };
        if let Some(report) = skip_or_refuse(&latest, &self.request.options)? {
            return Ok(Attempt::Done(report));
        }
        self.next_step = match &self.request.self_read {
            Some(self_read) if self_read.can_read_again() => WriteStep::ReadAgain,
            Some(self_read) => return Err(self_read.explain_no_retry(conflict)),
            None if can_append_to(&staged, &latest) => {
                staged.commit.config = latest.config().clone();
                staged.commit.actions.domain_metadata.clear();
                staged.commit.read_snapshot = Some(latest);
                // The files that seemed to be in the folder before the table were the other
                // writer's.
                staged.report.take_warnings();
                WriteStep::Commit(Box::new(staged))
            }
            None => return Err(conflict),
        };
        Ok(Attempt::Conflicted(conflict))
    }
}

fn changes_nothing(commit: &PendingCommit) -> bool {
    let actions = &commit.actions;
    !actions.changes_data()
        && actions.set_transactions.is_empty()
        && actions.domain_metadata.is_empty()
        && !commit.changes_config()
}

/// Whether another writer has made the very definition that this append would have.
///
/// So writers that set out to create one table, or to add the same columns, all get to append.
fn can_append_to(staged: &StagedWrite, latest: &Snapshot) -> bool {
    let commit = &staged.commit;
    let intended = &commit.config;
    let actual = latest.config();
    commit.is_blind_append
        && commit.changes_config()
        && commit.read_snapshot.as_ref().is_none_or(|read| latest.continues(read))
        && intended.fields == actual.fields
        && intended.partition_columns == actual.partition_columns
        && intended.protocol == actual.protocol
        && intended.metadata.configuration == actual.metadata.configuration
        // Both writers would have generated the same identity values.
        && !intended.fields.iter().any(|field| field.is_identity())
        && latest.clustering() == staged.clustering
}
