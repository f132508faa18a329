//! Reads the change data feed between two versions.
//!
//! Every commit in the range is checked before any row is given, so that a consumer never acts on
//! half of a range: each must have been made with the feed or row tracking on, and be readable
//! under the schema of the range's end. Where no feed was stored, row ids tell what changed.
//! Nothing is written.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};

use crate::batch::stream::Batches;
use crate::error::{Result, bail};
use crate::log::commit::Commit;
use crate::log::history::Timeline;
use crate::log::listing::CommitFile;
use crate::ops::job::Job;
use crate::protocol::actions::Actions;
use crate::protocol::evolution::CHANGE_COLUMNS;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{properties, schema};
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::changes::{ChangedRows, changes_of, check_readable_as, read_changes};
use crate::scan::plan::flatten;
use crate::scan::row_matching::{MAX_CONCURRENT_MATCHES, match_rows};
use crate::snapshot::Snapshot;
use crate::storage::Storage;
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
        let start = snapshot_at(handle, AsOf::Version(first)).await?;
        self.check_range(&start, &end, &timeline).await?;
        Ok(self.read_range(&start, &end, timeline))
    }

    /// Checks that each commit from `start` to `end` has a change feed that `end`'s schema can
    /// read.
    async fn check_range(
        &self,
        start: &Snapshot,
        end: &Snapshot,
        timeline: &Timeline,
    ) -> Result<()> {
        let handle = &self.job.handle;
        let first = start.version();
        let mut config = start.config().clone();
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

    fn read_range(&self, start: &Snapshot, end: &Snapshot, timeline: Timeline) -> Batches {
        let storage = self.job.storage();
        let files = commit_files(start.version(), end.version());
        let total = Some(files.len() as u64);
        let progress = self
            .job
            .progress
            .stage("reading changes", Unit::Files, total);
        let commit_storage = storage.clone();
        let mut running_config = start.config().clone();
        let listings = Commit::read_all(storage, files).map(move |commit| {
            let commit = commit?;
            running_config = config_after(&running_config, &commit.actions)?;
            let config = running_config.clone();
            let storage = commit_storage.clone();
            let timestamp = timeline.commit_time(&commit);
            progress.advance(1);
            // A commit takes one of the read-ahead's slots, or more if it may read data files.
            let slots = if !stores_change_feed(&config) && commit.actions.removes_data() {
                storage.io_concurrency().div_ceil(MAX_CONCURRENT_MATCHES)
            } else {
                1
            };
            let list_files =
                async move { changed_rows(&storage, &config, &commit, timestamp).await };
            Ok((slots, list_files))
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

/// The changes of a commit that was made at `time`. `config` is the configuration after it, and
/// has passed [`check_change_feed_enabled`].
pub async fn changed_rows(
    storage: &Arc<Storage>,
    config: &Arc<TableConfiguration>,
    commit: &Commit,
    time: i64,
) -> Result<Vec<ChangedRows>> {
    let changes = changes_of(storage, commit, time).await?;
    if stores_change_feed(config) || is_clone(&commit.actions) {
        return Ok(changes);
    }
    match_rows(storage, config, changes).await
}

/// Spark can clone another table over this one, and that table's row ids say nothing of these rows.
fn is_clone(actions: &Actions) -> bool {
    let info = actions.commit_info.as_ref();
    info.is_some_and(|info| info.to_value()["operation"] == "CLONE")
}

fn stores_change_feed(config: &TableConfiguration) -> bool {
    config.properties().is_enabled(properties::CHANGE_FEED)
}

/// Fails unless `config`, which is that of `version`, records the change data feed, or the row ids
/// that it can be computed from.
pub fn check_change_feed_enabled(config: &TableConfiguration, version: u64) -> Result<()> {
    if stores_change_feed(config) {
        return Ok(());
    }
    if config.row_tracking_columns().is_none() {
        bail!(
            InvalidInput,
            "version {version} has no change data feed: it is recorded only while {} is true, \
             and computed only while {} is",
            properties::CHANGE_FEED,
            properties::ROW_TRACKING
        );
    }
    // Only a table that stores its feed reserves these names.
    for name in CHANGE_COLUMNS {
        if schema::position(&config.fields, name).is_some() {
            bail!(
                InvalidInput,
                "version {version} has a column `{name}`, a name that the change data feed needs"
            );
        }
    }
    Ok(())
}
