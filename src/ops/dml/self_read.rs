//! What the input of a write or merge has read of the very table that it goes into.
//!
//! The operation then works on the version that its input came from, and adds the input's reads to its own. After a
//! conflict it reads the input again.

use std::collections::HashSet;

use futures::TryStreamExt;

use crate::batch::stream::Batches;
use crate::error::{Cause, Error, Result, err};
use crate::ops::job::Job;
use crate::protocol::actions::{Actions, Add};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::deletion_vector::unique_id;
use crate::scan::origin::{Origin, Reread, TableRead};
use crate::scan::plan::Planner;
use crate::snapshot::{Snapshot, table_replaced};
use crate::transaction::PendingCommit;
use crate::transaction::conflict::{ReadPredicate, ReadSet};

pub struct SelfRead {
    read: TableRead,
    reread: Option<Reread>,
}

impl SelfRead {
    /// Also gives the table's latest version. `None`, at no cost, if the rows come from elsewhere.
    pub async fn of(job: &Job, origin: Option<Origin>) -> Result<Option<(Self, Snapshot)>> {
        let Some(mut origin) = origin else {
            return Ok(None);
        };
        origin
            .reads
            .retain(|read| read.snapshot.storage().root == job.storage().root);
        if origin.reads.is_empty() {
            return Ok(None);
        }
        // A program that scans rows, changes the table and then writes them means the rows as they were.
        if job.handle.has_rewritten_since(origin.created) {
            origin.reread = None;
        }
        let Some(latest) = job.handle.refresh().await? else {
            return Ok(None);
        };
        Ok(Self::find(origin, &latest).map(|this| (this, latest)))
    }

    fn find(origin: Origin, table: &Snapshot) -> Option<Self> {
        let mut reads = origin
            .reads
            .into_iter()
            .filter(|read| read.snapshot.is_same_table(table));
        let mut read = reads.next()?;
        // A statement pins each table once, so any others are of the same version.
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

    /// Takes `latest` as the version that was read, if it would give the same rows. Returns whether it did.
    pub async fn move_on_if_same_rows(&mut self, job: &Job, latest: &Snapshot) -> Result<bool> {
        let read = self.snapshot();
        let has_same_definition = latest.continues(read) && latest.config() == read.config();
        let is_same = !any_commit(job, read, latest, Actions::changes_data).await?
            || (has_same_definition && self.files_in(read).await? == self.files_in(latest).await?);
        if is_same {
            self.move_on(latest);
        }
        Ok(is_same)
    }

    /// Takes `latest` as the version that was read.
    pub fn move_on(&mut self, latest: &Snapshot) {
        if latest.config() != self.snapshot().config() {
            self.read.filter = None;
        }
        self.read.snapshot = latest.clone();
    }

    /// The files that the input's filter leaves, each with its deletion vector's id.
    async fn files_in(&self, snapshot: &Snapshot) -> Result<HashSet<(String, String)>> {
        let planner = Planner {
            keep_stats: false,
            use_index: false,
            ..Planner::new(snapshot, self.read.filter.clone())
        };
        let root = &snapshot.storage().root;
        let state = |add: &Add| {
            (
                root.identity(&add.path).into_owned(),
                unique_id(add.deletion_vector.as_deref()),
            )
        };
        Ok(planner
            .collect()
            .await?
            .iter()
            .map(|file| state(&file.add))
            .collect())
    }

    /// Adds what the input read to the transaction's read set.
    pub async fn add_to(&self, txn: &mut PendingCommit) -> Result<()> {
        let files = self
            .files_in(self.snapshot())
            .await?
            .into_iter()
            .map(|(path, _)| path)
            .collect();
        // The filter is bound to the old columns.
        let region = if txn.changes_definition() {
            ReadPredicate::Everything
        } else {
            self.read.filter.clone().into()
        };
        txn.reads.extend(
            ReadSet {
                region,
                files,
                ..ReadSet::default()
            },
            &txn.definition,
        );
        txn.is_blind_append = false;
        Ok(())
    }

    /// The input as `latest` gives it.
    pub async fn read_again(&mut self, latest: &Snapshot) -> Result<Batches> {
        let columns =
            |snapshot: &Snapshot| arrow_schema(&snapshot.config().fields, ArrowForm::Rows);
        let Some(reread) = &self.reread else {
            return Err(self.explain(err!(Conflict, "the table has changed")));
        };
        if !latest.continues(self.snapshot()) {
            return Err(table_replaced());
        } else if columns(latest) != columns(self.snapshot()) {
            // Whatever shapes the rows was made for the old columns, and would drop the new ones.
            return Err(err!(
                Conflict,
                "the table's columns changed while its own rows were written to it (rule C1)"
            ));
        }
        let rows = reread(latest.clone()).await?;
        let found = rows
            .origin()
            .and_then(|origin| Self::find(origin.clone(), latest));
        self.read = found.map_or_else(|| TableRead::whole(latest), |found| found.read);
        Ok(rows)
    }

    /// Says why `conflict` is final.
    pub fn explain(&self, conflict: Error) -> Error {
        let version = self.snapshot().version();
        err!(
            Conflict,
            "{conflict}, and the rows to write were read from version {version}; scan the table again, or read that \
             version by time travel to write them regardless"
        )
    }
}

/// Whether a commit after `earlier`, up to `later`, passes `test`. True also if the log can no longer tell.
pub async fn any_commit(
    job: &Job,
    earlier: &Snapshot,
    later: &Snapshot,
    test: fn(&Actions) -> bool,
) -> Result<bool> {
    if !later.continues(earlier) {
        return Ok(true);
    }
    let commits = job.handle.commits(earlier.version() + 1, later.version());
    match commits.try_any(async |commit| test(&commit.actions)).await {
        Err(error) if error.has_cause(Cause::LogGap) => Ok(true),
        found => found,
    }
}

/// Whether a commit does more to the rows than a blind append does.
pub fn rewrites_rows(actions: &Actions) -> bool {
    actions.changes_data()
        && !actions
            .info
            .as_ref()
            .is_some_and(|info| info.is_blind_append())
}
