//! Follows a table as it grows: its new rows, or its change data feed.
//!
//! A follower starts with all the rows of the latest snapshot, or at a given commit, and then
//! delivers each commit once, in order. It writes nothing: its user stores the [`Position`] that
//! comes with the rows. It stops with an error, and stays where it was, at a schema change or a
//! rewrite of rows that it was not told to accept.
//!
//! This file has the builder, which finds the starting position; `follower` moves on from there.

mod follower;
mod position;

use std::time::Duration;

pub use self::follower::{Follower, Increment};
pub use self::position::Position;
use super::changes::check_change_feed_enabled;
use crate::error::{Result, bail};
use crate::ops::job::Job;
use crate::snapshot::Snapshot;
use crate::transaction::time_travel::{AsOf, snapshot_at};

const DEFAULT_MAX_FILES: usize = 1000;
const DEFAULT_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// What a follower of new rows does at a commit that deletes or updates rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum OnRewrite {
    /// Stop with an error.
    #[default]
    Fail,
    /// Pass over the whole commit.
    Skip,
    /// Deliver the files that it wrote, which repeats the unchanged rows that were copied into
    /// them.
    Deliver,
}

/// Starts a [`Follower`]. See [`Table::follow`](crate::Table::follow).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Follow {
    job: Job,
    from_version: Option<u64>,
    resume: Option<Position>,
    is_change_feed: bool,
    options: FollowOptions,
}

struct FollowOptions {
    max_files: usize,
    poll_interval: Duration,
    on_rewrite: OnRewrite,
    allows_schema_change: bool,
}

operation!(Follow => Follower);

impl Follow {
    pub(crate) fn new(job: Job) -> Self {
        let options = FollowOptions {
            max_files: DEFAULT_MAX_FILES,
            poll_interval: DEFAULT_POLL_INTERVAL,
            on_rewrite: OnRewrite::Fail,
            allows_schema_change: false,
        };
        Self {
            job,
            from_version: None,
            resume: None,
            is_change_feed: false,
            options,
        }
    }

    /// Starts with the commit that made `version`. The default is to start with all the rows that
    /// are there.
    pub fn from_version(mut self, version: u64) -> Self {
        self.from_version = Some(version);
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

    /// Puts at most this many files in an increment; the default is 1,000. A commit of the change
    /// feed is never split, so that both halves of an update arrive together.
    pub fn max_files(mut self, files: usize) -> Self {
        self.options.max_files = files.max(1);
        self
    }

    /// How long to wait between looks at an idle table. The default is one second.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.options.poll_interval = interval;
        self
    }

    /// Chooses what happens at a commit that deletes or updates rows. Compactions are always passed
    /// over.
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
        let position = self.start_position(&latest);
        self.check_position(&position, &latest)?;
        // A resumed follower starts under the schema that it last delivered, so that it still
        // notices a change.
        let schema_version = if self.resume.is_some() && position.is_between_commits() {
            position.version.saturating_sub(1)
        } else {
            position.version.min(latest.version())
        };
        let snapshot = snapshot_at(&self.job.handle, AsOf::Version(schema_version)).await?;
        let config = snapshot.config().clone();
        if position.is_change_feed && position.is_snapshot {
            check_change_feed_enabled(&config, schema_version)?;
        }
        Ok(Follower::new(
            self.job,
            self.options,
            position,
            config,
            latest.version(),
        ))
    }

    fn start_position(&self, latest: &Snapshot) -> Position {
        match &self.resume {
            Some(position) => position.clone(),
            None => Position {
                table_id: latest.config().metadata.id.clone(),
                version: self.from_version.unwrap_or(latest.version()),
                files: 0,
                is_snapshot: self.from_version.is_none(),
                is_change_feed: self.is_change_feed,
            },
        }
    }

    fn check_position(&self, position: &Position, latest: &Snapshot) -> Result<()> {
        if position.table_id != latest.config().metadata.id {
            bail!(
                InvalidInput,
                "the position is in another table, or in one that has since been replaced"
            );
        }
        if position.is_change_feed != self.is_change_feed {
            bail!(
                InvalidInput,
                "a position in the change feed and a position in new rows \
                 cannot stand in for each other"
            );
        }
        if position.version > latest.version() + 1 {
            bail!(
                NotFound,
                "version {} does not exist; the latest is {}",
                position.version,
                latest.version()
            );
        }
        Ok(())
    }
}
