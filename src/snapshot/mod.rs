//! One immutable version of a table: a shared checkpoint, plus the commits after it.
//!
//! [`load`] builds a snapshot from a log segment, and [`catch_up`] from an older snapshot. Either
//! computes only the [`summary`]: all but the file list. That waits for its first use, when
//! [`replay`] lays the commits over the checkpoint and [`files`] streams the result. [`totals`]
//! checks it against checksum files, and [`checkpointing`] and [`compacting`] store it.
//! [`identity`] notices when the table at a location has been replaced by another.
//! [`symlink_manifests`] lists the files for engines that do not read the log.

mod catch_up;
mod checkpointing;
mod compacting;
pub mod files;
mod identity;
mod load;
mod replay;
mod summary;
pub mod symlink_manifests;
mod table_protocol;
mod totals;
mod untimed_txns;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tokio::sync::OnceCell;

pub use self::catch_up::CatchUp;
pub use self::checkpointing::WrittenCheckpoint;
pub use self::identity::{StoredCommit, table_replaced};
use self::replay::LogReplay;
use self::summary::{VersionSummary, commits_after, totals_after};
pub use self::table_protocol::TableProtocol;
use crate::error::{Error, Result, err};
use crate::log::checkpoint::CheckpointReader;
use crate::log::checksum::FileTotals;
use crate::log::commit::Commit;
use crate::protocol::actions::{DomainMetadata, SetTransaction};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::{self, ColumnPath};
use crate::protocol::table_config::{CLUSTERING_DOMAIN, TableConfiguration};
use crate::storage::Storage;

/// A table at one version. It never changes, and is cheap to clone.
///
/// Its file list is read on first use. A snapshot stays readable until VACUUM or log clean-up
/// passes its version.
///
/// ```
/// # #[tokio::main] async fn main() -> alluvium::Result<()> {
/// # let table = alluvium::Table::new("memory:///t")?;
/// table.create("id long not null, name string").await?;
/// let snapshot = table.snapshot().await?;
/// assert_eq!((snapshot.version(), snapshot.schema().fields().len()), (0, 2));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Snapshot {
    state: Arc<SnapshotState>,
    chosen_as: VersionChoice,
}

/// How a snapshot's version was chosen.
#[derive(Clone, Copy, PartialEq)]
enum VersionChoice {
    /// It was the latest. Rows that are written back from it rely on its still being so.
    Latest,
    /// It was asked for by number or time.
    Historic,
}

struct SnapshotState {
    storage: Arc<Storage>,
    version: u64,
    summary: VersionSummary,
    checkpoint: Option<Arc<CheckpointReader>>,
    /// The commits after the checkpoint, oldest first.
    commits: Vec<Arc<Commit>>,
    replay: OnceCell<Arc<LogReplay>>,
}

impl Snapshot {
    fn new(
        storage: &Arc<Storage>,
        version: u64,
        summary: VersionSummary,
        checkpoint: Option<Arc<CheckpointReader>>,
        mut commits: Vec<Arc<Commit>>,
    ) -> Self {
        if let Some(checkpoint) = &checkpoint {
            commits.retain(|commit| commit.version > checkpoint.version());
        }
        let state = SnapshotState {
            storage: storage.clone(),
            version,
            summary,
            checkpoint,
            commits,
            replay: OnceCell::new(),
        };
        Self {
            state: Arc::new(state),
            chosen_as: VersionChoice::Latest,
        }
    }

    /// The error for a location without a table.
    pub(crate) fn table_not_found(storage: &Storage) -> Error {
        err!(
            NotFound,
            "there is no Delta table at {storage} (its _delta_log folder is missing or empty)"
        )
    }

    /// The same version, as one that time travel asked for.
    pub(crate) fn as_historic(&self) -> Self {
        Self {
            state: self.state.clone(),
            chosen_as: VersionChoice::Historic,
        }
    }

    pub(crate) fn is_historic(&self) -> bool {
        self.chosen_as == VersionChoice::Historic
    }

    /// Moves a snapshot that a statement has pinned on to `newer`, if that is of its table.
    pub(crate) fn repin(&mut self, newer: &Self) {
        if !self.is_historic() && self.is_same_table(newer) {
            *self = newer.clone();
        }
    }

    /// The version that `commits` lead to from `base`, or from nothing. It costs their actions,
    /// never the table's size.
    pub(crate) fn after_commits(
        storage: &Arc<Storage>,
        base: Option<&Self>,
        commits: &[Arc<Commit>],
    ) -> Result<Self> {
        let Some(last) = commits.last() else {
            return base.cloned().ok_or_else(|| Self::table_not_found(storage));
        };
        let base = base.map(|snapshot| &snapshot.state);
        let summary = VersionSummary::after_commits(
            base.map(|state| &state.summary),
            commits,
            storage.settings.time_zone,
        )?;
        let checkpoint = base.and_then(|state| state.checkpoint.clone());
        let all_commits = match base {
            Some(state) => [&state.commits, commits].concat(),
            None => commits.to_vec(),
        };
        Ok(Self::new(
            storage,
            last.version,
            summary,
            checkpoint,
            all_commits,
        ))
    }

    /// The same version on `checkpoint`, if that is newer than its own, which frees the commits
    /// that it covers.
    pub(crate) fn with_checkpoint(
        &self,
        checkpoint: &Arc<CheckpointReader>,
        checkpoint_totals: Option<FileTotals>,
    ) -> Self {
        let is_newer = self
            .checkpoint_version()
            .is_none_or(|own| checkpoint.version() > own);
        if !is_newer || checkpoint.version() > self.version() {
            return self.clone();
        }
        let commits = commits_after(&self.state.commits, checkpoint.version());
        let mut summary = self.state.summary.clone();
        if summary.totals.is_none() {
            summary.totals = totals_after(checkpoint_totals, commits);
        }
        Self::new(
            self.storage(),
            self.version(),
            summary,
            Some(checkpoint.clone()),
            commits.to_vec(),
        )
    }

    /// The same version, on the checkpoint of an `older` snapshot if that checkpoint is newer than
    /// its own.
    ///
    /// If only `older` knows its totals, they are carried forward too.
    pub(crate) fn sharing_checkpoint_of(&self, older: &Self) -> Self {
        let Some(checkpoint) = &older.state.checkpoint else {
            return self.clone();
        };
        let snapshot = self.with_checkpoint(checkpoint, None);
        let can_learn_totals = snapshot.known_totals().is_none()
            && older.known_totals().is_some()
            && snapshot.checkpoint_version() == older.checkpoint_version();
        if !can_learn_totals {
            return snapshot;
        }
        let commits = &snapshot.state.commits;
        let summary = VersionSummary {
            totals: totals_after(
                older.known_totals(),
                commits_after(commits, older.version()),
            ),
            ..snapshot.state.summary.clone()
        };
        Self::new(
            self.storage(),
            self.version(),
            summary,
            Some(checkpoint.clone()),
            commits.clone(),
        )
    }

    /// The same files, read under a configuration that only adds columns to this one's, or widens
    /// them.
    pub(crate) fn with_config(&self, config: &Arc<TableConfiguration>) -> Self {
        if Arc::ptr_eq(self.config(), config) {
            return self.clone();
        }
        let state = &self.state;
        let summary = VersionSummary {
            config: config.clone(),
            ..state.summary.clone()
        };
        Self::new(
            &state.storage,
            state.version,
            summary,
            state.checkpoint.clone(),
            state.commits.clone(),
        )
    }

    /// The table's unique id, usually a UUID. A table that is deleted and created again has
    /// another.
    pub fn table_id(&self) -> &str {
        &self.config().metadata.id
    }

    /// The version, counted from 0.
    pub fn version(&self) -> u64 {
        self.state.version
    }

    /// The columns as declared, with their nullability and metadata.
    ///
    /// Scanned batches have these names and types, but every field nullable: not all writers honour
    /// NOT NULL.
    pub fn schema(&self) -> SchemaRef {
        arrow_schema(&self.config().fields, ArrowForm::Declared)
    }

    /// The names of the partition columns.
    pub fn partition_columns(&self) -> &[String] {
        &self.config().metadata.partition_columns
    }

    /// The names of the clustering columns, with dots between nested fields.
    pub fn clustering_columns(&self) -> Vec<String> {
        self.clustering()
            .iter()
            .map(|path| schema::display_path(&self.config().fields, path))
            .collect()
    }

    /// The table's properties.
    pub fn properties(&self) -> &BTreeMap<String, String> {
        &self.config().metadata.configuration
    }

    /// The last version that the application `app_id` recorded with a commit.
    pub fn txn_version(&self, app_id: &str) -> Option<i64> {
        self.txns().get(app_id).map(|txn| txn.version)
    }

    /// The configuration stored under a metadata domain.
    pub fn domain_metadata(&self, domain: &str) -> Option<&str> {
        let metadata = self.domains().get(domain)?;
        Some(&metadata.configuration)
    }

    pub(crate) fn storage(&self) -> &Arc<Storage> {
        &self.state.storage
    }

    pub(crate) fn config(&self) -> &Arc<TableConfiguration> {
        &self.state.summary.config
    }

    /// The latest transaction of each application id.
    pub(crate) fn txns(&self) -> &BTreeMap<String, SetTransaction> {
        &self.state.summary.txns
    }

    /// The application transactions that the next commit, after which the table has `config`, must
    /// record again.
    pub(crate) fn txns_to_renew(&self, config: &TableConfiguration) -> Vec<SetTransaction> {
        self.state
            .summary
            .untimed_txns
            .renewals(self.txns(), config)
    }

    /// The metadata domains that have not been removed.
    pub(crate) fn domains(&self) -> &BTreeMap<String, DomainMetadata> {
        &self.state.summary.domains
    }

    /// The clustering columns; none if their domain does not parse.
    pub(crate) fn clustering(&self) -> Vec<ColumnPath> {
        self.config()
            .clustering_columns(self.domains().get(CLUSTERING_DOMAIN))
            .unwrap_or_default()
    }

    pub(crate) fn checkpoint_version(&self) -> Option<u64> {
        Some(self.state.checkpoint.as_ref()?.version())
    }

    /// This version's in-commit timestamp, if it has one. The commit is read if a checkpoint covers
    /// it.
    pub(crate) async fn in_commit_timestamp(&self) -> Result<Option<i64>> {
        let known = self.state.summary.in_commit_timestamp;
        if known.is_some() || !self.config().has_in_commit_timestamps() {
            return Ok(known);
        }
        let commit = Commit::read(self.storage(), self.version()).await?;
        Ok(commit.and_then(|commit| commit.actions.in_commit_timestamp()))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Snapshot({} at version {})",
            self.state.storage, self.state.version
        )
    }
}
