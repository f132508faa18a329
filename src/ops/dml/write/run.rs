//! Takes a write from its input to its commit: which version it works on, and what it does after a conflict.

use arrow::datatypes::Schema;

use super::stage::{Staged, Writing};
use super::target::{check_options, target};
use super::{SaveMode, WriteOptions, WriteReport};
use crate::batch::stream::Batches;
use crate::error::{Error, ErrorKind, Result, bail, err};
use crate::error::{HasWarnings, Warning, warning};
use crate::ops::ddl::create::{TableOptions, already_exists};
use crate::ops::dml::self_read::{SelfRead, any_commit, rewrites_rows};
use crate::ops::job::{Job, is_already_committed};
use crate::ops::ownership;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::snapshot::{Snapshot, table_replaced};
use crate::storage::staging::Staging;
use crate::transaction::CommitOutcome;
use crate::write::rules::RowRules;

pub async fn write(
    job: Job,
    rows: Batches,
    options: WriteOptions,
    table: TableOptions,
) -> Result<WriteReport> {
    check_options(&options)?;
    if options
        .read
        .as_ref()
        .is_some_and(|given| given.storage().root != job.storage().root)
    {
        bail!(InvalidInput, "the snapshot is of another table");
    }
    let mut request = WriteRequest {
        options,
        table,
        self_read: None,
        reads_target: false,
        warnings: Vec::new(),
    };
    let rows = request.reconcile_with_target(&job, rows).await?;
    run_with_retries(
        &job,
        WriteRun {
            request,
            next: Some(Next::Write(rows)),
        },
    )
    .await
}

/// The report of a write that need not happen, or the error of one that must not.
pub fn settled_already(table: &Snapshot, options: &WriteOptions) -> Result<Option<WriteReport>> {
    if is_already_committed(table, options.txn.as_ref()) || options.mode == SaveMode::Ignore {
        return Ok(Some(WriteReport {
            version: table.version(),
            ..WriteReport::default()
        }));
    } else if options.mode == SaveMode::ErrorIfExists {
        return Err(already_exists(table.storage()));
    }
    match options
        .marks
        .iter()
        .find(|mark| table.txn_version(&mark.app_id) != mark.expected)
    {
        Some(mark) => bail!(
            Conflict,
            "another writer has recorded progress for {}",
            mark.app_id
        ),
        None => Ok(None),
    }
}

struct WriteRequest {
    options: WriteOptions,
    table: TableOptions,
    self_read: Option<SelfRead>,
    /// Whether the rows came from the table, even if no conflict can come of that.
    reads_target: bool,
    warnings: Vec<Warning>,
}

struct WriteRun {
    request: WriteRequest,
    /// `None` once the input is used up, so that another attempt must read it again.
    next: Option<Next>,
}

/// Where an attempt starts.
enum Next {
    Write(Batches),
    Commit(Box<Staged>),
}

enum Start<'a> {
    Settled(WriteReport),
    Ready(Writing<'a>),
}

impl Retryable for WriteRun {
    type Report = WriteReport;

    async fn attempt(&mut self, job: &Job, staging: &Staging) -> Result<Attempt<WriteReport>> {
        let rows = match (self.next.take(), &mut self.request.self_read) {
            (Some(Next::Commit(staged)), _) => return self.commit(job, staging, *staged).await,
            (Some(Next::Write(rows)), _) => rows,
            (None, Some(self_read)) => {
                staging.discard().await;
                self_read.read_again(&job.writable().await?).await?
            }
            (None, None) => bail!(Internal, "a write was redone without its rows"),
        };
        let writing = match self.request.start(job, staging, &rows.schema()).await? {
            Start::Settled(report) => return Ok(Attempt::Done(report)),
            Start::Ready(writing) => writing,
        };
        let warnings = match &writing.read {
            Some(_) => Vec::new(),
            None => ownership::record_earlier_files(job.storage()).await?,
        };
        let mut staged = match writing.stage(rows).await {
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                return Err(unless_outdated(&writing, error).await);
            }
            staged => staged?,
        };
        staged.report.warn_all(self.request.warnings.clone());
        staged.report.warn_all(warnings);
        staged.txn.is_blind_append &= !self.request.reads_target;
        if let Some(self_read) = &self.request.self_read {
            self_read.add_to(&mut staged.txn).await?;
        }
        self.commit(job, staging, staged).await
    }
}

/// An append may have held its rows to constraints that the table has lost in the last seconds.
async fn unless_outdated(writing: &Writing<'_>, refusal: Error) -> Error {
    let (Some(read), SaveMode::Append) = (&writing.read, writing.options.mode) else {
        return refusal;
    };
    match writing.job.handle.refresh().await {
        Ok(latest)
            if latest
                .as_ref()
                .is_none_or(|latest| latest.config() != read.config()) =>
        {
            err!(
                Conflict,
                "the table's definition changed (rule C1), and under the old one {refusal}"
            )
        }
        Ok(_) => refusal,
        Err(error) => error,
    }
}

impl WriteRequest {
    /// Deals with rows that came from the table itself, which may have changed since. Returns the rows to write.
    async fn reconcile_with_target(&mut self, job: &Job, mut rows: Batches) -> Result<Batches> {
        let origin = rows.origin().cloned();
        let Some((mut self_read, latest)) = SelfRead::of(job, origin).await? else {
            return Ok(rows);
        };
        self.reads_target = true;
        // Rows that are tied to their version are simply added, which can undo no other writer's change.
        if self.options.mode == SaveMode::Append && !self_read.can_read_again() {
            return Ok(rows);
        }
        let scanned = self_read.snapshot().version();
        if self_read.can_read_again() {
            if !self_read.move_on_if_same_rows(job, &latest).await? {
                rows = self_read.read_again(&latest).await?;
                self.warnings.push(warning!(
                    ConcurrentChange,
                    "the table has changed since version {scanned}, so its rows were read again"
                ));
            }
        } else if let Some(given) = &self.options.read {
            // An overwrite is checked against every commit since the version that it is based on.
            if given.version() < scanned
                && any_commit(job, given, self_read.snapshot(), rewrites_rows).await?
            {
                bail!(
                    Conflict,
                    "the table's rows have changed since version {}, on which the write is based",
                    given.version()
                );
            }
        } else if !self_read.move_on_if_same_rows(job, &latest).await? {
            self.warnings.push(warning!(
                ConcurrentChange,
                "the rows were read from version {scanned}, so those appended since are kept"
            ));
        }
        self.self_read = Some(self_read);
        Ok(rows)
    }

    /// Chooses the version to work on, and checks the input against it.
    async fn start<'a>(
        &'a self,
        job: &'a Job,
        staging: &'a Staging,
        input: &Schema,
    ) -> Result<Start<'a>> {
        if let Some(given) = self
            .self_read
            .as_ref()
            .map(SelfRead::snapshot)
            .or(self.options.read.as_ref())
        {
            return self.start_on(job, staging, input, Some(given.clone()));
        }
        // The commit is checked against whatever has happened since. A decision not to commit is not, so only the
        // latest version may make one.
        if self.options.mode == SaveMode::Append
            && let Some(recent) = job.handle.recent()
            && let Ok(ready @ Start::Ready(_)) = self.start_on(job, staging, input, Some(recent))
        {
            return Ok(ready);
        }
        self.start_on(job, staging, input, job.handle.refresh().await?)
    }

    fn start_on<'a>(
        &'a self,
        job: &'a Job,
        staging: &'a Staging,
        input: &Schema,
        read: Option<Snapshot>,
    ) -> Result<Start<'a>> {
        let options = &self.options;
        if options
            .stream_of
            .as_ref()
            .is_some_and(|started| read.as_ref().is_none_or(|it| !it.continues(started)))
        {
            return Err(table_replaced());
        }
        if let Some(read) = &read
            && let Some(report) = settled_already(read, options)?
        {
            return Ok(Start::Settled(report));
        }
        let target = target(
            read.as_ref(),
            input,
            options,
            &self.table,
            job.storage().now(),
        )?;
        let rules = RowRules::new(&target.table)?;
        rules.check_input(input.fields())?;
        Ok(Start::Ready(Writing {
            job,
            options,
            staging,
            read,
            target,
            rules,
        }))
    }
}

impl WriteRun {
    async fn commit(
        &mut self,
        job: &Job,
        staging: &Staging,
        staged: Staged,
    ) -> Result<Attempt<WriteReport>> {
        let Staged { txn, report, .. } = &staged;
        let actions = &txn.actions;
        let is_idle =
            !actions.changes_data() && actions.txns.is_empty() && actions.domains.is_empty();
        if let Some(read) = &txn.read
            && is_idle
            && !txn.changes_definition()
        {
            return Ok(Attempt::Done(WriteReport {
                version: read.version(),
                ..report.clone()
            }));
        }
        match job.try_commit_rows(txn.clone(), staging).await? {
            CommitOutcome::Conflict(conflict) => self.after_conflict(job, staged, conflict).await,
            CommitOutcome::Committed(committed) => {
                let mut report = WriteReport {
                    version: committed.snapshot.version(),
                    committed: true,
                    ..staged.report
                };
                report.warn_all(committed.warnings);
                Ok(Attempt::Done(report))
            }
        }
    }

    async fn after_conflict(
        &mut self,
        job: &Job,
        mut staged: Staged,
        conflict: Error,
    ) -> Result<Attempt<WriteReport>> {
        let Some(latest) = job.handle.refresh().await? else {
            return Err(conflict);
        };
        if let Some(report) = settled_already(&latest, &self.request.options)? {
            return Ok(Attempt::Done(report));
        }
        match &self.request.self_read {
            Some(self_read) if self_read.can_read_again() => {}
            Some(self_read) => return Err(self_read.explain(conflict)),
            None if appends_as_defined(&staged, &latest) => {
                staged.txn.definition = latest.config().clone();
                staged.txn.actions.domains.clear();
                staged.txn.read = Some(latest);
                // What seemed to be in the folder before the table were the other writer's files.
                staged.report.take_warnings();
                self.next = Some(Next::Commit(Box::new(staged)));
            }
            None => return Err(conflict),
        }
        Ok(Attempt::Conflicted(conflict))
    }
}

/// Writers that set out to create one table, or to add the same columns, all get to append.
fn appends_as_defined(
    Staged {
        txn, clustering, ..
    }: &Staged,
    latest: &Snapshot,
) -> bool {
    let ours = &txn.definition;
    let theirs = latest.config();
    txn.is_blind_append
        && txn.changes_definition()
        && txn.read.as_ref().is_none_or(|read| latest.continues(read))
        && ours.fields == theirs.fields
        && ours.partition_columns == theirs.partition_columns
        && ours.protocol == theirs.protocol
        && ours.metadata.configuration == theirs.metadata.configuration
        && !ours.fields.iter().any(|field| field.is_identity())
        && latest.clustering() == *clustering
}
