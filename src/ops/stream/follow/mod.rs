//! Follows a table as it grows: its new rows, or its change feed.

use std::collections::VecDeque;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::batch::stream::Batches;
use crate::error::Context;
use crate::error::{Error, OrInvalid, Result, bail};
use crate::log::commit::Commit;
use crate::log::listing::commit_path;
use crate::ops::job::Job;
use crate::ops::stream::changes::{check_recorded, definition_after};
use crate::protocol::actions::Add;
use crate::protocol::table_config::TableConfiguration;
use crate::scan::builder::read_batches;
use crate::scan::changes::{Change, INSERT, changes_of, check_readable_as, read_changes};
use crate::scan::read::{FileRead, Reader};
use crate::snapshot::Snapshot;
use crate::transaction::time_travel::{AsOf, snapshot_at};

/// A place in a table's history, from which a [`Follower`] resumes. Store it by serde, or as its `Display` text.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Position {
    table_id: String,
    version: u64,
    /// How many of that version's files have been delivered.
    files: usize,
    /// Whether they are all the version's files, not only its commit's.
    is_snapshot: bool,
    is_change_feed: bool,
}

impl Position {
    /// The first version that has not been delivered in full.
    pub fn version(&self) -> u64 {
        self.version
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        serde_json::from_str(text)
            .or_invalid()
            .map_err(|error| error.context("this is not a position"))
    }
}

/// What a follower of new rows does at a commit that deletes or updates rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum OnRewrite {
    /// Stop with an error.
    #[default]
    Fail,
    /// Pass over the whole commit.
    Skip,
    /// Deliver the files that it wrote, which repeats the unchanged rows that were copied into them.
    Deliver,
}

/// Starts a [`Follower`]. See [`Table::follow`](crate::Table::follow).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Follow {
    job: Job,
    from: Option<u64>,
    resume: Option<Position>,
    is_change_feed: bool,
    options: Options,
}

struct Options {
    max_files: usize,
    poll_interval: Duration,
    on_rewrite: OnRewrite,
    allows_schema_change: bool,
}

operation!(Follow => Follower);

impl Follow {
    pub(crate) fn new(job: Job) -> Self {
        let options = Options {
            max_files: 1000,
            poll_interval: Duration::from_secs(1),
            on_rewrite: OnRewrite::Fail,
            allows_schema_change: false,
        };
        Self {
            job,
            from: None,
            resume: None,
            is_change_feed: false,
            options,
        }
    }

    /// Starts with the commit that made `version`. The default is to start with all the rows that are there.
    pub fn from_version(mut self, version: u64) -> Self {
        self.from = Some(version);
        self
    }

    /// Goes on after an earlier follower's [`Increment::position`], whatever `from_version` says.
    pub fn resume(mut self, position: Position) -> Self {
        self.resume = Some(position);
        self
    }

    /// Delivers the change data feed, with its three extra columns, instead of new rows.
    pub fn change_feed(mut self) -> Self {
        self.is_change_feed = true;
        self
    }

    /// Puts at most this many files in an increment; the default is 1,000. A commit of the change feed is never
    /// split, so that both halves of an update arrive together.
    pub fn max_files(mut self, files: usize) -> Self {
        self.options.max_files = files.max(1);
        self
    }

    /// How long to wait between looks at an idle table. The default is one second.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.options.poll_interval = interval;
        self
    }

    /// Chooses what happens at a commit that deletes or updates rows. Compactions are always passed over.
    pub fn on_rewrite(mut self, action: OnRewrite) -> Self {
        self.options.on_rewrite = action;
        self
    }

    /// Goes on under the new schema when it changes, instead of stopping with an error.
    pub fn allow_schema_change(mut self) -> Self {
        self.options.allows_schema_change = true;
        self
    }

    async fn run(self) -> Result<Follower> {
        let latest = self.job.handle.latest().await?;
        let (table_id, is_change_feed) = (latest.config().metadata.id.clone(), self.is_change_feed);
        let is_resumed = self.resume.is_some();
        let fresh = Position {
            table_id: table_id.clone(),
            version: self.from.unwrap_or(latest.version()),
            files: 0,
            is_snapshot: self.from.is_none(),
            is_change_feed,
        };
        let position = self.resume.unwrap_or(fresh);
        if position.table_id != table_id {
            bail!(
                InvalidInput,
                "the position is in another table, or in one that has since been replaced"
            );
        } else if position.is_change_feed != is_change_feed {
            bail!(
                InvalidInput,
                "a position in the change feed and a position in new rows cannot stand in for each other"
            );
        } else if position.version > latest.version() + 1 {
            bail!(
                NotFound,
                "version {} does not exist; the latest is {}",
                position.version,
                latest.version()
            );
        }
        // A resumed follower starts under the schema that it last delivered, so that it still notices a change.
        let is_between = is_resumed && position.files == 0 && !position.is_snapshot;
        let under = position
            .version
            .saturating_sub(is_between.into())
            .min(latest.version());
        let table = snapshot_at(&self.job.handle, AsOf::Version(under))
            .await?
            .config()
            .clone();
        if is_change_feed && position.is_snapshot {
            check_recorded(&table, under)?;
        }
        Ok(Follower {
            job: self.job,
            options: self.options,
            position,
            table,
            loaded: None,
            ahead: VecDeque::new(),
            latest: latest.version(),
        })
    }
}

/// Rows from a [`Follower`], and the position after them.
#[derive(Debug)]
#[non_exhaustive]
pub struct Increment {
    /// The rows.
    pub rows: Batches,
    /// Store this once the rows are dealt with, and [resume](Follow::resume) from it.
    pub position: Position,
}

/// Delivers a table's commits in order, each once. After an error it stays where it was.
pub struct Follower {
    job: Job,
    options: Options,
    position: Position,
    table: Arc<TableConfiguration>,
    /// The files of the position's version, and the definition that they are read under.
    loaded: Option<(Vec<Change>, Arc<TableConfiguration>)>,
    ahead: VecDeque<Arc<Commit>>,
    latest: u64,
}

/// Commits read together when the follower is behind.
const READ_AHEAD: u64 = 64;

impl Follower {
    /// Where the next increment starts.
    pub fn position(&self) -> &Position {
        &self.position
    }

    /// Waits for the next rows. Dropping the future loses none.
    pub async fn next(&mut self) -> Result<Increment> {
        loop {
            if let Some(increment) = self.poll().await? {
                return Ok(increment);
            }
            tokio::time::sleep(self.options.poll_interval).await;
        }
    }

    /// The next rows, or `None` if the follower has caught up. Dropping the future loses none.
    #[tracing::instrument(name = "follow", skip_all)]
    pub async fn poll(&mut self) -> Result<Option<Increment>> {
        if self.position.version > self.latest {
            self.latest = self
                .still_followed(self.job.handle.latest().await?)?
                .version();
        }
        // The follower moves only on return.
        let (mut position, mut table, mut taken) = (
            self.position.clone(),
            self.table.clone(),
            Vec::<Change>::new(),
        );
        let mut loaded = self.loaded.take();
        while position.version <= self.latest && taken.len() < self.options.max_files {
            let (files, definition) = match loaded.take() {
                Some(known) => known,
                None => match self.load(&position, &table).await {
                    // What came before the trouble is delivered first.
                    Err(_) if !taken.is_empty() => break,
                    found => found?,
                },
            };
            let (rest, room) = (
                files.get(position.files..).unwrap_or_default(),
                self.options.max_files - taken.len(),
            );
            let is_whole = position.is_change_feed && !position.is_snapshot;
            if !taken.is_empty()
                && (!same_columns(&definition, &table) || (is_whole && rest.len() > room))
            {
                loaded = Some((files, definition));
                break;
            }
            let count = if is_whole {
                rest.len()
            } else {
                rest.len().min(room)
            };
            taken.extend_from_slice(&rest[..count]);
            table = definition.clone();
            if count < rest.len() {
                position.files += count;
                loaded = Some((files, definition));
            } else {
                position = Position {
                    version: position.version + 1,
                    files: 0,
                    is_snapshot: false,
                    ..position
                };
            }
        }
        (self.position, self.table, self.loaded) = (position, table, loaded);
        Ok((!taken.is_empty()).then(|| Increment {
            rows: self.read(taken),
            position: self.position.clone(),
        }))
    }

    fn still_followed(&self, snapshot: Snapshot) -> Result<Snapshot> {
        if snapshot.config().metadata.id != self.position.table_id {
            bail!(
                Conflict,
                "the table was replaced by another while it was followed"
            );
        }
        Ok(snapshot)
    }

    fn read(&self, files: Vec<Change>) -> Batches {
        let (storage, files) = (self.job.storage(), stream::iter(files).map(Ok));
        if self.position.is_change_feed {
            return read_changes(storage, &self.table, files.boxed());
        }
        let reader = Reader::new(storage, &self.table, self.table.visible_columns());
        read_batches(
            &reader,
            files.map_ok(|change| change.read).boxed(),
            reader.columns.iter().map(|&column| vec![column]).collect(),
        )
    }

    async fn commit(&mut self, version: u64) -> Result<Arc<Commit>> {
        self.ahead.retain(|commit| commit.version >= version);
        if self
            .ahead
            .front()
            .is_none_or(|commit| commit.version != version)
        {
            let commits = self
                .job
                .handle
                .commits(version, self.latest.min(version + READ_AHEAD));
            let commits = commits.try_collect().await;
            // A follower that is behind reads by version, and those names may have gone to another table.
            self.still_followed(self.job.handle.latest().await?)?;
            self.ahead = commits?;
        }
        self.ahead
            .front()
            .cloned()
            .ok_or_else(|| crate::log::listing::gap(version))
    }

    async fn time_of(&self, version: u64, in_commit: Option<i64>) -> Result<i64> {
        match in_commit {
            None if self.position.is_change_feed => Ok(self
                .job
                .storage()
                .object(&commit_path(version))
                .head()
                .await?
                .map_or(0, |file| file.modified)),
            known => Ok(known.unwrap_or(0)),
        }
    }

    async fn load(
        &mut self,
        position: &Position,
        before: &Arc<TableConfiguration>,
    ) -> Result<(Vec<Change>, Arc<TableConfiguration>)> {
        let version = position.version;
        let inserted = |add: Add, time: i64| Change {
            read: FileRead::whole(&Arc::new(add)),
            kind: Some(INSERT),
            version,
            time,
        };
        if position.is_snapshot {
            let snapshot =
                self.still_followed(snapshot_at(&self.job.handle, AsOf::Version(version)).await?)?;
            let (mut adds, time) = (
                snapshot.adds(false).try_concat().await?,
                self.time_of(version, snapshot.in_commit_timestamp().await?)
                    .await?,
            );
            // The log's own order changes with its checkpoints, and a position must outlive them.
            adds.sort_unstable_by(|a, b| {
                (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path))
            });
            return Ok((
                adds.into_iter().map(|add| inserted(add, time)).collect(),
                snapshot.config().clone(),
            ));
        }
        let commit = self.commit(version).await?;
        let (actions, table) = (&commit.actions, definition_after(before, &commit.actions)?);
        if !same_columns(before, &table) && !self.options.allows_schema_change {
            bail!(
                InvalidInput,
                "the table's schema or partitioning changed at version {version}; allow schema changes, or start again from that version"
            );
        }
        if position.is_change_feed {
            check_recorded(&table, version)?;
            if let Some(previous) = version
                .checked_sub(1)
                .filter(|_| actions.removes_data() && actions.metadata.is_some())
                && let Some(old) = snapshot_at(&self.job.handle, AsOf::Version(previous))
                    .await
                    .optional()?
            {
                check_readable_as(old.config(), &table, previous)?;
            }
            let time = self.time_of(version, actions.in_commit_timestamp()).await?;
            return Ok((changes_of(self.job.storage(), &commit, time).await?, table));
        }
        let is_new = |add: &&Add| {
            add.data_change && !actions.removes.iter().any(|remove| remove.path == add.path)
        };
        match self.options.on_rewrite {
            OnRewrite::Fail if actions.removes_data() => {
                bail!(
                    InvalidInput,
                    "version {version} deleted or updated rows, which new rows alone cannot show; follow the change feed, or choose to skip or deliver such commits"
                )
            }
            OnRewrite::Skip if actions.removes_data() => Ok((Vec::new(), table)),
            _ => Ok((
                actions
                    .adds
                    .iter()
                    .filter(is_new)
                    .map(|add| inserted(add.clone(), 0))
                    .collect(),
                table,
            )),
        }
    }
}

fn same_columns(a: &TableConfiguration, b: &TableConfiguration) -> bool {
    use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
    let shapes = |table: &TableConfiguration| {
        let stored: Vec<_> = crate::protocol::schema::leaves(&table.fields, &[])
            .iter()
            .map(|path| table.physical_path(path).join("\0"))
            .collect();
        (
            arrow_schema(&table.fields, ArrowForm::Rows),
            stored,
            table.partition_columns.clone(),
        )
    };
    std::ptr::eq(a, b) || shapes(a) == shapes(b)
}
