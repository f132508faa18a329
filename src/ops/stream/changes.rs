//! The change data feed between two versions.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};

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
use crate::transaction::time_travel::{AsOf, snapshot_at};

/// Reads the change data feed. See [`Table::changes`](crate::Table::changes).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Changes {
    job: Job,
    from: AsOf,
    to: Option<AsOf>,
}

operation!(Changes => Batches);

/// The definition after a commit.
pub fn definition_after(
    before: &Arc<TableConfiguration>,
    actions: &Actions,
) -> Result<Arc<TableConfiguration>> {
    match (actions.protocol.as_deref(), actions.metadata.as_deref()) {
        (None, None) => Ok(before.clone()),
        (protocol, metadata) => TableConfiguration::new(
            protocol.unwrap_or(&before.protocol).clone(),
            metadata.unwrap_or(&before.metadata).clone(),
        )
        .map(Arc::new),
    }
}

pub fn check_recorded(table: &TableConfiguration, version: u64) -> Result<()> {
    if !table.properties().is_on(properties::CHANGE_FEED) {
        bail!(
            InvalidInput,
            "version {version} has no change data feed: it is recorded only while {} is true",
            properties::CHANGE_FEED
        );
    }
    Ok(())
}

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
        let (handle, storage) = (&self.job.handle, self.job.storage().clone());
        let latest = handle.latest().await?;
        let timeline = Arc::new(Timeline::read(&storage, latest.config(), latest.version()).await?);
        let end = snapshot_at(handle, self.to.unwrap_or(AsOf::Version(latest.version()))).await?;
        let first = match self.from {
            AsOf::Version(version) => version,
            AsOf::Timestamp(time) => timeline.first_version_from(&storage, time).await?,
        };
        if first > latest.version() && self.to.is_none() {
            bail!(
                InvalidInput,
                "the changes cannot start at version {first}; the latest is {}",
                latest.version()
            );
        } else if first > end.version() {
            bail!(
                InvalidInput,
                "the changes cannot start at version {first}, which is after their end, version {}",
                end.version()
            );
        }
        // Every commit is checked before any row is given, so that a consumer never acts on half of a range.
        let steps = || {
            (first..=end.version())
                .map(CommitFile::commit)
                .collect::<Vec<_>>()
        };
        let mut table = snapshot_at(handle, AsOf::Version(first))
            .await?
            .config()
            .clone();
        let mut commits = Commit::read_all(&storage, steps());
        while let Some(commit) = commits.try_next().await? {
            let actions = &commit.actions;
            if commit.version == first
                && first > timeline.earliest
                && actions.metadata.is_some()
                && actions.removes_data()
            {
                check_readable_as(
                    snapshot_at(handle, AsOf::Version(first - 1))
                        .await?
                        .config(),
                    end.config(),
                    first - 1,
                )?;
            }
            table = definition_after(&table, actions)?;
            check_recorded(&table, commit.version)?;
            if commit.version == first || actions.metadata.is_some() {
                check_readable_as(&table, end.config(), commit.version)?;
            }
        }
        let (source, stage) = (
            storage.clone(),
            self.job
                .progress
                .stage("reading changes", Unit::Files, Some(steps().len() as u64)),
        );
        let jobs = Commit::read_all(&storage, steps()).map_ok(move |commit| {
            let (storage, time) = (source.clone(), timeline.time_of(&commit));
            stage.advance(1);
            (1, async move { changes_of(&storage, &commit, time).await })
        });
        Ok(read_changes(
            &storage,
            end.config(),
            flatten(task::read_ahead(jobs, storage.io_concurrency())).boxed(),
        ))
    }
}
