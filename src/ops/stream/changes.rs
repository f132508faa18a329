//! Reads the change data feed between two versions.
//!
//! Every commit in the range is checked before any row is given, so that a consumer never acts on
//! half of a range: each must have been made with the feed on, and be readable under the schema of
//! the range's end. Nothing is written.

use std::sync::Arc;

use futures::TryStreamExt;

use crate::batch::stream::Batches;
use crate::error::{Result, bail};
use crate::log::commit::Commit;
use crate::log::history::Timeline;
use crate::log::listing::CommitFile;
use crate::ops::job::Job;
use crate::protocol::actions::Actions;
use crate::protocol::properties;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::changes::{changes_of, check_readable_as, read_changes};
use crate::scan::plan::flatten;
use crate::snapshot::Snapshot;
use crate::transaction::time_travel::{AsOf, snapshot_at};

/// Reads the change data feed. See [`Table::changes`](crate::Table::changes).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Changes {
    job: Job,
    from: AsOf,
    to: Option<AsOf>,
}

operation!(Changes => Batches);

impl Changes {
    pub(crate) fn new(job: Job, from: AsOf) -> Self {
        Self {
            job,
            from,
            to: None,
        }
    }

    /// Ends with this version, or the last one at or before this time. The default is the latest.
    pub fn to(mut self, end: impl Into<AsOf>) -> Self {
        self.to = Some(end.into());
        self
    }

    async fn run(self) -> Result<Batches> {
        let handle = &self.job.handle;
        let storage = self.job.storage();
        let latest = handle.latest().await?;
        let timeline = Timeline::read(storage, latest.config(), latest.version()).await?;
        let end = snapshot_at(handle, self.to.unwrap_or(AsOf::Version(latest.version()))).await?;
        let first = match self.from {
            AsOf::Version(version) => version,
            AsOf::Timestamp(time) => timeline.first_version_from(storage, time).await?,
        };
        if first > latest.version() && self.to.is_none() {
            bail!(
                InvalidInput,
                "the changes cannot start at version {first}; the latest is {}",
                latest.version()
            );
        }
        if first > end.version() {
            bail!(
                InvalidInput,
                "the changes cannot start at version {first}, which is after their end, version {}",
                end.version()
            );
        }
        self.check_range(first, &end, &timeline).await?;
        Ok(self.read_range(first, &end, timeline))
    }

    /// Checks that each commit from `first` to `end` has a change feed that `end`'s schema can
    /// read.
    async fn check_range(&self, first: u64, end: &Snapshot, timeline: &Timeline) -> Result<()> {
        let handle = &self.job.handle;
        let mut config = snapshot_at(handle, AsOf::Version(first))
            .await?
            .config()
            .clone();
        let mut commits = Commit::read_all(self.job.storage(), commit_files(first, end.version()));
        while let Some(commit) = commits.try_next().await? {
            let actions = &commit.actions;
            let is_first = commit.version == first;
            let changes_metadata = actions.metadata.is_some();
            // The rows that such a commit removes were written under the schema from before the
            // range.
            if is_first && first > timeline.earliest && changes_metadata && actions.removes_data() {
                let previous = snapshot_at(handle, AsOf::Version(first - 1)).await?;
                check_readable_as(previous.config(), end.config(), first - 1)?;
            }
            config = config_after(&config, actions)?;
            check_change_feed_enabled(&config, commit.version)?;
            if is_first || changes_metadata {
                check_readable_as(&config, end.config(), commit.version)?;
            }
        }
        Ok(())
    }

    fn read_range(&self, first: u64, end: &Snapshot, timeline: Timeline) -> Batches {
        let storage = self.job.storage();
        let files = commit_files(first, end.version());
        let total = Some(files.len() as u64);
        let progress = self
            .job
            .progress
            .stage("reading changes", Unit::Files, total);
        let commit_storage = storage.clone();
        let listings = Commit::read_all(storage, files).map_ok(move |commit| {
            let storage = commit_storage.clone();
            let timestamp = timeline.commit_time(&commit);
            progress.advance(1);
            let list_files = async move { changes_of(&storage, &commit, timestamp).await };
            // Each commit takes one of the read-ahead's slots.
            (1, list_files)
        });
        let change_files = flatten(task::read_ahead(listings, storage.io_concurrency()));
        read_changes(storage, end.config(), change_files)
    }
}

fn commit_files(first: u64, last: u64) -> Vec<CommitFile> {
    (first..=last).map(CommitFile::commit).collect()
}

/// The table's configuration after a commit with these actions.
pub fn config_after(
    before: &Arc<TableConfiguration>,
    actions: &Actions,
) -> Result<Arc<TableConfiguration>> {
    if actions.protocol.is_none() && actions.metadata.is_none() {
        return Ok(before.clone());
    }
    let protocol = actions.protocol.as_deref().unwrap_or(&before.protocol);
    let metadata = actions.metadata.as_deref().unwrap_or(&before.metadata);
    TableConfiguration::new(protocol.clone(), metadata.clone(), before.time_zone).map(Arc::new)
}

/// Fails unless `config`, which is that of `version`, records the change data feed.
pub fn check_change_feed_enabled(config: &TableConfiguration, version: u64) -> Result<()> {
    if !config.properties().is_enabled(properties::CHANGE_FEED) {
        bail!(
            InvalidInput,
            "version {version} has no change data feed: it is recorded only while {} is true",
            properties::CHANGE_FEED
        );
    }
    Ok(())
}
