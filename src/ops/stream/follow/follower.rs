//! The running follower: it lists the files of each version in turn, and hands them out in
//! increments.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::position::Position;
use super::{FollowOptions, OnRewrite};
use crate::batch::stream::Batches;
use crate::error::{Context, Result, bail};
use crate::log::commit::Commit;
use crate::log::file_batch::WithStats;
use crate::log::listing::{commit_path, missing_commit};
use crate::ops::job::Job;
use crate::ops::stream::changes::{changed_rows, check_change_feed_enabled, config_after};
use crate::protocol::actions::Add;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema;
use crate::protocol::table_config::TableConfiguration;
use crate::scan::builder::read_batches;
use crate::scan::changes::{ChangedRows, INSERT, check_readable_as, read_changes};
use crate::scan::read::{DataFileReader, FileRead};
use crate::transaction::time_travel::{AsOf, snapshot_at};

/// How many further commits are read with the next one, when the follower is behind.
const COMMITS_READ_AHEAD: u64 = 64;
/// Stands for a commit's time where no `_commit_timestamp` column shows it, or its file is gone.
const NO_TIMESTAMP: i64 = 0;

/// Rows from a [`Follower`], and the position after them.
#[derive(Debug)]
#[non_exhaustive]
pub struct Increment {
    /// The rows.
    pub rows: Batches,
    /// Store this once the rows are processed, and [resume](super::Follow::resume) from it.
    pub position: Position,
}

/// Delivers a table's commits in order, each once. After an error it stays where it was.
pub struct Follower {
    job: Job,
    options: FollowOptions,
    position: Position,
    /// The configuration of the last version that was delivered.
    config: Arc<TableConfiguration>,
    /// The files of the position's version, if an earlier poll listed them.
    current_files: Option<VersionFiles>,
    prefetched_commits: VecDeque<Arc<Commit>>,
    /// The table's latest version when the follower last looked.
    latest_version: u64,
}

/// The files that one version delivers, in a stable order, and the configuration that they are read
/// under.
struct VersionFiles {
    files: Vec<ChangedRows>,
    config: Arc<TableConfiguration>,
}

impl Follower {
    pub(super) fn new(
        job: Job,
        options: FollowOptions,
        position: Position,
        config: Arc<TableConfiguration>,
        latest_version: u64,
    ) -> Self {
        Self {
            job,
            options,
            position,
            config,
            current_files: None,
            prefetched_commits: VecDeque::new(),
            latest_version,
        }
    }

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
        if self.position.version > self.latest_version {
            let latest = self.job.handle.latest().await?;
            self.position.check_same_table(&latest)?;
            self.latest_version = latest.version();
        }
        let files = self.take_files().await?;
        if files.is_empty() {
            return Ok(None);
        }
        Ok(Some(Increment {
            rows: self.read(files),
            position: self.position.clone(),
        }))
    }

    /// Takes the files of one increment, all with the same columns, and moves the position past
    /// them.
    async fn take_files(&mut self) -> Result<Vec<ChangedRows>> {
        // Work on copies, so that an error or a dropped future leaves the follower where it was.
        let mut position = self.position.clone();
        let mut config = self.config.clone();
        let mut current_files = self.current_files.take();
        let mut taken = Vec::new();
        while position.version <= self.latest_version && taken.len() < self.options.max_files {
            let version = match current_files.take() {
                Some(listed) => listed,
                None => match self.list_files(&position, &config).await {
                    Ok(listed) => listed,
                    Err(error) if taken.is_empty() => return Err(error),
                    // Deliver what came before. The next poll meets the error again.
                    Err(_) => break,
                },
            };
            let remaining = version.files.get(position.files..).unwrap_or_default();
            let room = self.options.max_files - taken.len();
            let count = if position.may_split_version() {
                remaining.len().min(room)
            } else {
                remaining.len()
            };
            if !taken.is_empty() && (count > room || !has_same_columns(&version.config, &config)) {
                // This version opens the next increment.
                current_files = Some(version);
                break;
            }
            taken.extend_from_slice(&remaining[..count]);
            config = version.config.clone();
            if count < remaining.len() {
                position.files += count;
                current_files = Some(version);
            } else {
                position.advance_to_next_commit();
            }
        }
        self.position = position;
        self.config = config;
        self.current_files = current_files;
        Ok(taken)
    }

    fn read(&self, files: Vec<ChangedRows>) -> Batches {
        let storage = self.job.storage();
        let files = stream::iter(files).map(Ok);
        if self.position.is_change_feed {
            return read_changes(storage, &self.config, files.boxed());
        }
        let columns = (0..self.config.fields.len()).collect();
        let reader = DataFileReader::new(storage, &self.config, columns);
        let output_paths = reader.columns.iter().map(|&column| vec![column]).collect();
        let reads = files.map_ok(|change| change.read).boxed();
        read_batches(&reader, reads, output_paths)
    }

    /// The files of `position`'s version. `previous_config` is that of the version before.
    async fn list_files(
        &mut self,
        position: &Position,
        previous_config: &Arc<TableConfiguration>,
    ) -> Result<VersionFiles> {
        let version = position.version;
        if position.is_snapshot {
            return self.list_snapshot(version).await;
        }
        let commit = self.read_commit(version).await?;
        let config = config_after(previous_config, &commit.actions)?;
        if !self.options.allows_schema_change && !has_same_columns(previous_config, &config) {
            bail!(
                InvalidInput,
                "the table's schema or partitioning changed at version {version}; \
                 allow schema changes, or start again from that version"
            );
        }
        let files = if position.is_change_feed {
            self.list_changes(&commit, &config).await?
        } else {
            list_new_files(&commit, self.options.on_rewrite)?
        };
        Ok(VersionFiles { files, config })
    }

    /// Every file of a version, as inserts.
    async fn list_snapshot(&self, version: u64) -> Result<VersionFiles> {
        let snapshot = snapshot_at(&self.job.handle, AsOf::Version(version)).await?;
        self.position.check_same_table(&snapshot)?;
        let mut adds = snapshot.live_adds(WithStats::No).try_concat().await?;
        let in_commit_timestamp = snapshot.in_commit_timestamp().await?;
        let timestamp = self.commit_timestamp(version, in_commit_timestamp).await?;
        // The log's own order changes with its checkpoints, and a position must outlive them.
        adds.sort_unstable_by(|a, b| {
            (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path))
        });
        let files = adds
            .into_iter()
            .map(|add| as_insert(add, version, timestamp));
        Ok(VersionFiles {
            files: files.collect(),
            config: snapshot.config().clone(),
        })
    }

    /// The files that hold a commit's change data feed. `config` is the configuration after the
    /// commit.
    async fn list_changes(
        &self,
        commit: &Commit,
        config: &Arc<TableConfiguration>,
    ) -> Result<Vec<ChangedRows>> {
        let version = commit.version;
        let actions = &commit.actions;
        check_change_feed_enabled(config, version)?;
        // The rows that such a commit removes were written under the previous schema.
        if version > 0 && actions.removes_data() && actions.metadata.is_some() {
            let previous = snapshot_at(&self.job.handle, AsOf::Version(version - 1)).await;
            if let Some(previous) = previous.optional()? {
                check_readable_as(previous.config(), config, version - 1)?;
            }
        }
        let timestamp = self
            .commit_timestamp(version, actions.in_commit_timestamp())
            .await?;
        changed_rows(self.job.storage(), config, commit, timestamp).await
    }

    async fn read_commit(&mut self, version: u64) -> Result<Arc<Commit>> {
        self.prefetched_commits
            .retain(|commit| commit.version >= version);
        if let Some(commit) = self.prefetched_commits.front()
            && commit.version == version
        {
            return Ok(commit.clone());
        }
        let last = self.latest_version.min(version + COMMITS_READ_AHEAD);
        let commits = self
            .job
            .handle
            .snapshots
            .commits(version, last)
            .try_collect()
            .await;
        // Commits are read by name, and those names may have gone to another table, which also
        // explains a failed read.
        let latest = self.job.handle.latest().await?;
        self.position.check_same_table(&latest)?;
        self.prefetched_commits = commits?;
        self.prefetched_commits
            .front()
            .cloned()
            .ok_or_else(|| missing_commit(version))
    }

    /// The in-commit timestamp, or else the commit file's time. Only the change feed is worth a
    /// request for that.
    async fn commit_timestamp(
        &self,
        version: u64,
        in_commit_timestamp: Option<i64>,
    ) -> Result<i64> {
        if let Some(timestamp) = in_commit_timestamp {
            return Ok(timestamp);
        }
        if !self.position.is_change_feed {
            return Ok(NO_TIMESTAMP);
        }
        let file = self
            .job
            .storage()
            .object(&commit_path(version))
            .head()
            .await?;
        Ok(file.map_or(NO_TIMESTAMP, |file| file.modified))
    }
}

/// The files with which a commit added rows.
fn list_new_files(commit: &Commit, on_rewrite: OnRewrite) -> Result<Vec<ChangedRows>> {
    let version = commit.version;
    let actions = &commit.actions;
    if actions.removes_data() {
        match on_rewrite {
            OnRewrite::Fail => bail!(
                InvalidInput,
                "version {version} deleted or updated rows, which new rows alone cannot show; \
                 follow the change feed, or choose to skip or deliver such commits"
            ),
            OnRewrite::Skip => return Ok(Vec::new()),
            OnRewrite::Deliver => {}
        }
    }
    // A file that is removed and added again has only got a new deletion vector.
    let is_readded = |add: &Add| actions.removes.iter().any(|remove| remove.path == add.path);
    Ok(actions
        .adds
        .iter()
        .filter(|add| add.data_change && !is_readded(add))
        .map(|add| as_insert(add.clone(), version, NO_TIMESTAMP))
        .collect())
}

fn as_insert(add: Add, version: u64, timestamp: i64) -> ChangedRows {
    ChangedRows {
        read: FileRead::whole(&Arc::new(add)),
        kind: Some(INSERT),
        version,
        time: timestamp,
    }
}

/// Whether two configurations have the same schema, physical column names and partitioning.
fn has_same_columns(a: &TableConfiguration, b: &TableConfiguration) -> bool {
    if std::ptr::eq(a, b) {
        return true;
    }
    arrow_schema(&a.fields, ArrowForm::Rows) == arrow_schema(&b.fields, ArrowForm::Rows)
        && physical_leaf_names(a) == physical_leaf_names(b)
        && a.partition_columns == b.partition_columns
}

fn physical_leaf_names(config: &TableConfiguration) -> Vec<String> {
    schema::leaves(&config.fields, &[])
        .iter()
        .map(|path| config.physical_path(path).join("\0"))
        .collect()
}
