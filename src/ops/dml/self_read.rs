//! What the input of a write or merge has read of the very table that it goes into.
//!
//! The operation then works on the version that its input came from, and adds the input's reads to
//! its own. After a conflict it reads the input again.

use std::collections::HashSet;

use futures::TryStreamExt;

use crate::batch::stream::Batches;
use crate::error::{Cause, ConflictRule, Error, Result, err};
use crate::ops::job::Job;
use crate::protocol::actions::{Actions, Add};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::deletion_vector::unique_id;
use crate::protocol::paths::TableRoot;
use crate::scan::origin::{Origin, Reread, TableRead};
use crate::scan::plan::ScanPlanner;
use crate::snapshot::{Snapshot, table_replaced};
use crate::transaction::PendingCommit;
use crate::transaction::read_set::{ReadPredicate, ReadSet};

/// An input's scan of the operation's own table.
pub struct SelfRead {
    read: TableRead,
    /// `None` if the rows are tied to the version that was scanned.
    reread: Option<Reread>,
}

/// A [`SelfRead`], and the latest version of the table, which was loaded to recognise it.
pub struct DetectedSelfRead {
    pub self_read: SelfRead,
    pub latest: Snapshot,
}

/// A data file with its deletion vector: two that are equal hold the same rows.
#[derive(PartialEq, Eq, Hash)]
struct ScannedFile {
    path: String,
    deletion_vector_id: String,
}

impl ScannedFile {
    fn new(add: &Add, root: &TableRoot) -> Self {
        Self {
            path: root.identity(&add.path).into_owned(),
            deletion_vector_id: unique_id(add.deletion_vector.as_deref()),
        }
    }
}

impl SelfRead {
    /// `None`, without a request to storage, if the rows come from elsewhere.
    pub async fn detect(job: &Job, origin: Option<Origin>) -> Result<Option<DetectedSelfRead>> {
        let Some(mut origin) = origin else {
            return Ok(None);
        };
        origin
            .reads
            .retain(|read| read.snapshot.storage().root == job.storage().root);
        if origin.reads.is_empty() {
            return Ok(None);
        }
        // A program that scans rows, changes the table and then writes them means the rows as they
        // were.
        if job.handle.has_rewritten_since(origin.created) {
            origin.reread = None;
        }
        let Some(latest) = job.handle.refresh().await? else {
            return Ok(None);
        };
        let self_read = Self::from_origin(origin, &latest);
        Ok(self_read.map(|self_read| DetectedSelfRead { self_read, latest }))
    }

    fn from_origin(origin: Origin, target: &Snapshot) -> Option<Self> {
        let mut reads = origin
            .reads
            .into_iter()
            .filter(|read| read.snapshot.is_same_table(target));
        let mut read = reads.next()?;
        // A statement pins each table once, so other scans differ only in their filters.
        if reads.next().is_some() {
            read.filter = None;
        }
        Some(Self {
            read,
            reread: origin.reread,
        })
    }

    /// The version on which the operation must work.
    pub fn snapshot(&self) -> &Snapshot {
        &self.read.snapshot
    }

    pub fn can_read_again(&self) -> bool {
        self.reread.is_some()
    }

    /// Takes `latest` as the version that was read, if it would give the same rows. Returns whether
    /// it did.
    pub async fn advance_if_same_rows(&mut self, job: &Job, latest: &Snapshot) -> Result<bool> {
        let has_same_rows = self.has_same_rows_in(job, latest).await?;
        if has_same_rows {
            self.advance_to(latest);
        }
        Ok(has_same_rows)
    }

    async fn has_same_rows_in(&self, job: &Job, latest: &Snapshot) -> Result<bool> {
        let scanned = self.snapshot();
        if !any_commit_between(job, scanned, latest, Actions::changes_data).await? {
            return Ok(true);
        }
        if !latest.continues(scanned) || latest.config() != scanned.config() {
            return Ok(false);
        }
        Ok(self.files_in(scanned).await? == self.files_in(latest).await?)
    }

    /// Takes `latest` as the version that was read.
    pub fn advance_to(&mut self, latest: &Snapshot) {
        // The filter is bound to the old columns.
        if latest.config() != self.snapshot().config() {
            self.read.filter = None;
        }
        self.read.snapshot = latest.clone();
    }

    /// The files that the input's filter does not prune.
    async fn files_in(&self, snapshot: &Snapshot) -> Result<HashSet<ScannedFile>> {
        let planner = ScanPlanner {
            keep_stats: false,
            use_index: false,
            ..ScanPlanner::new(snapshot, self.read.filter.clone())
        };
        let root = &snapshot.storage().root;
        let candidates = planner.collect().await?;
        Ok(candidates
            .iter()
            .map(|candidate| ScannedFile::new(&candidate.add, root))
            .collect())
    }

    /// Adds what the input read to the commit's read set.
    pub async fn add_to(&self, commit: &mut PendingCommit) -> Result<()> {
        let files = self.files_in(self.snapshot()).await?;
        // The filter is bound to the old columns.
        let predicate = if commit.changes_config() {
            ReadPredicate::Everything
        } else {
            self.read.filter.clone().into()
        };
        let reads = ReadSet {
            predicate,
            files: files.into_iter().map(|file| file.path).collect(),
            ..ReadSet::default()
        };
        commit.read_set.extend(reads, &commit.config);
        commit.is_blind_append = false;
        Ok(())
    }

    /// The input as `latest` gives it.
    pub async fn read_again(&mut self, latest: &Snapshot) -> Result<Batches> {
        let Some(reread) = &self.reread else {
            return Err(self.explain_no_retry(err!(Conflict, "the table has changed")));
        };
        if !latest.continues(self.snapshot()) {
            return Err(table_replaced());
        }
        // Whatever transforms the rows was made for the old columns, and would drop the new ones.
        if !have_same_columns(latest, self.snapshot()) {
            let error = err!(
                Conflict,
                "the table's columns changed while its own rows were written to it (rule C1)"
            );
            return Err(error.with_conflict(ConflictRule::MetadataChanged, latest.version()));
        }
        let rows = reread(latest.clone()).await?;
        let found = rows
            .origin()
            .and_then(|origin| Self::from_origin(origin.clone(), latest));
        self.read = match found {
            Some(found) => found.read,
            None => TableRead::whole(latest),
        };
        Ok(rows)
    }

    /// Adds to `conflict` why the operation is not retried.
    pub fn explain_no_retry(&self, conflict: Error) -> Error {
        let version = self.snapshot().version();
        let explained = err!(
            Conflict,
            "{conflict}, and the rows to write were read from version {version}; \
             scan the table again, or read that version by time travel to write them regardless"
        );
        match conflict.conflict() {
            Some(cause) => explained.with_conflict(cause.rule, cause.version),
            None => explained,
        }
    }
}

fn have_same_columns(left: &Snapshot, right: &Snapshot) -> bool {
    arrow_schema(&left.config().fields, ArrowForm::Rows)
        == arrow_schema(&right.config().fields, ArrowForm::Rows)
}

/// Whether a commit after `earlier`, up to `later`, passes `test`. True also if the log can no
/// longer tell.
pub async fn any_commit_between(
    job: &Job,
    earlier: &Snapshot,
    later: &Snapshot,
    test: fn(&Actions) -> bool,
) -> Result<bool> {
    if !later.continues(earlier) {
        return Ok(true);
    }
    let commits = job
        .handle
        .snapshots
        .commits(earlier.version() + 1, later.version());
    match commits.try_any(async |commit| test(&commit.actions)).await {
        Err(error) if error.has_cause(Cause::LogGap) => Ok(true),
        found => found,
    }
}

/// Whether a commit does more to the rows than a blind append does.
pub fn rewrites_rows(actions: &Actions) -> bool {
    let is_blind_append = actions
        .commit_info
        .as_ref()
        .is_some_and(|info| info.is_blind_append());
    actions.changes_data() && !is_blind_append
}
