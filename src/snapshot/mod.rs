//! One immutable version of a table: a shared checkpoint, plus the commits after it.

mod checkpointing;
pub mod files;
mod identity;
mod load;
mod replay;
mod totals;
mod untimed_txns;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;
use tokio::sync::OnceCell;

pub use self::identity::{StoredCommit, table_replaced};
pub use self::load::CatchUp;
use self::replay::Replay;
use self::untimed_txns::UntimedIds;
use crate::error::{Result, bail};
use crate::log::checkpoint::Checkpoint;
use crate::log::checksum::FileTotals;
use crate::log::commit::{Commit, Fingerprint};
use crate::protocol::actions::{Actions, DomainMetadata, SetTransaction};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::{self, ColumnPath};
use crate::protocol::table_config::{CLUSTERING_DOMAIN, TableConfiguration};
use crate::storage::Storage;

/// A table at one version. It never changes, and is cheap to clone.
///
/// Its file list is read on first use. A snapshot stays readable until VACUUM or log clean-up passes its version.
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
pub struct Snapshot(Arc<State>, Choice);

/// How a snapshot's version was chosen.
#[derive(Clone, Copy, PartialEq)]
enum Choice {
    /// It was the latest. Rows that are written back from it rely on its still being so.
    Latest,
    /// It was asked for by number or time.
    Historic,
}

struct State {
    storage: Arc<Storage>,
    version: u64,
    head: Head,
    checkpoint: Option<Arc<Checkpoint>>,
    /// The commits after the checkpoint, oldest first.
    tail: Vec<Arc<Commit>>,
    replay: OnceCell<Arc<Replay>>,
}

/// Everything about a version but its files.
#[derive(Clone)]
struct Head {
    definition: Arc<TableConfiguration>,
    txns: Arc<BTreeMap<String, SetTransaction>>,
    untimed_ids: UntimedIds,
    domains: Arc<BTreeMap<String, DomainMetadata>>,
    totals: Option<FileTotals>,
    in_commit_timestamp: Option<i64>,
    /// Of the version's commit file; `None` if the log no longer had it.
    fingerprint: Option<Fingerprint>,
    /// That file's ETag, once a listing has shown it.
    etag: Arc<OnceLock<String>>,
}

impl Head {
    /// The state after `changes`, oldest first, on top of `base`.
    fn after<'a>(
        base: Option<&Self>,
        changes: impl DoubleEndedIterator<Item = &'a Actions> + Clone,
    ) -> Result<Self> {
        let protocol = changes
            .clone()
            .rev()
            .find_map(|actions| actions.protocol.as_deref());
        let metadata = changes
            .clone()
            .rev()
            .find_map(|actions| actions.metadata.as_deref());
        let before = base.map(|head| &head.definition);
        let definition = match (
            before,
            protocol.or(before.map(|it| &it.protocol)),
            metadata.or(before.map(|it| &it.metadata)),
        ) {
            (Some(unchanged), ..) if protocol.is_none() && metadata.is_none() => unchanged.clone(),
            (_, Some(protocol), Some(metadata)) => {
                Arc::new(TableConfiguration::new(protocol.clone(), metadata.clone())?)
            }
            (_, None, _) => bail!(Corrupt, "the log has no protocol action"),
            (_, _, None) => bail!(Corrupt, "the log has no metadata action"),
        };
        let (mut txns, mut domains) = base
            .map(|head| (head.txns.clone(), head.domains.clone()))
            .unwrap_or_default();
        for txn in changes.clone().flat_map(|actions| &actions.txns) {
            Arc::make_mut(&mut txns).insert(txn.app_id.clone(), txn.clone());
        }
        let mut untimed_ids = base
            .map(|head| head.untimed_ids.clone())
            .unwrap_or_default();
        changes
            .clone()
            .for_each(|actions| untimed_ids.apply(actions));
        for domain in changes.flat_map(|actions| &actions.domains) {
            match domain.removed {
                true => Arc::make_mut(&mut domains).remove(&domain.domain),
                false => Arc::make_mut(&mut domains).insert(domain.domain.clone(), domain.clone()),
            };
        }
        Ok(Self {
            definition,
            txns,
            untimed_ids,
            domains,
            totals: None,
            in_commit_timestamp: None,
            fingerprint: None,
            etag: Arc::default(),
        })
    }

    /// Fills in what follows from `commits`, given the totals before them.
    fn ending_with(mut self, totals: Option<FileTotals>, commits: &[Arc<Commit>]) -> Self {
        self.totals = totals.and_then(|before| {
            commits
                .iter()
                .try_fold(before, |sum, commit| sum.after(&commit.actions))
        });
        if let Some(last) = commits.last() {
            (self.in_commit_timestamp, self.fingerprint) =
                (last.actions.in_commit_timestamp(), last.fingerprint);
        }
        self
    }
}

impl Snapshot {
    fn assemble(
        storage: &Arc<Storage>,
        version: u64,
        head: Head,
        checkpoint: Option<Arc<Checkpoint>>,
        mut tail: Vec<Arc<Commit>>,
    ) -> Self {
        tail.retain(|commit| {
            checkpoint
                .as_ref()
                .is_none_or(|checkpoint| commit.version > checkpoint.files.version)
        });
        let state = State {
            storage: storage.clone(),
            version,
            head,
            checkpoint,
            tail,
            replay: OnceCell::new(),
        };
        Self(Arc::new(state), Choice::Latest)
    }

    /// The same version, as one that time travel asked for.
    pub(crate) fn as_historic(&self) -> Self {
        Self(self.0.clone(), Choice::Historic)
    }

    pub(crate) fn is_historic(&self) -> bool {
        self.1 == Choice::Historic
    }

    /// The version that `commits` lead to from `base`, or from nothing. It costs their actions, never the table's size.
    pub(crate) fn after(
        storage: &Arc<Storage>,
        base: Option<&Self>,
        commits: &[Arc<Commit>],
    ) -> Result<Self> {
        let Some(last) = commits.last() else {
            return base.cloned().ok_or_else(|| load::no_table(storage));
        };
        let base = base.map(|snapshot| &snapshot.0);
        let head = Head::after(
            base.map(|state| &state.head),
            commits.iter().map(|commit| &commit.actions),
        )?;
        let head = head.ending_with(
            base.map_or(Some(FileTotals::default()), |state| state.head.totals),
            commits,
        );
        let tail = [base.map_or(&[][..], |state| &state.tail), commits].concat();
        Ok(Self::assemble(
            storage,
            last.version,
            head,
            base.and_then(|state| state.checkpoint.clone()),
            tail,
        ))
    }

    /// The same version on a newer checkpoint, which frees the commits that it covers.
    pub(crate) fn rebased(&self, checkpoint: &Arc<Checkpoint>, totals: Option<FileTotals>) -> Self {
        let (state, at) = (&self.0, checkpoint.files.version);
        if at > state.version || self.checkpoint_version() >= Some(at) {
            return self.clone();
        }
        let mut head = state.head.clone();
        let later = &state.tail[state.tail.partition_point(|commit| commit.version <= at)..];
        head.totals = head
            .totals
            .or(head.clone().ending_with(totals, later).totals);
        Self::assemble(
            &state.storage,
            state.version,
            head,
            Some(checkpoint.clone()),
            later.to_vec(),
        )
    }

    /// The same version, on the checkpoint of an `older` snapshot if that one is newer.
    pub(crate) fn sharing_checkpoint_of(&self, older: &Self) -> Self {
        let Some(checkpoint) = &older.0.checkpoint else {
            return self.clone();
        };
        let rebased = self.rebased(checkpoint, None);
        if rebased.0.head.totals.is_some()
            || older.0.head.totals.is_none()
            || rebased.checkpoint_version() != older.checkpoint_version()
        {
            return rebased;
        }
        let State {
            storage,
            version,
            head,
            tail,
            ..
        } = &*rebased.0;
        let later = &tail[tail.partition_point(|commit| commit.version <= older.version())..];
        let totals = head.clone().ending_with(older.0.head.totals, later).totals;
        Self::assemble(
            storage,
            *version,
            Head {
                totals,
                ..head.clone()
            },
            Some(checkpoint.clone()),
            tail.clone(),
        )
    }

    /// The same files, read under a definition that only adds to or widens this one.
    pub(crate) fn viewed_as(&self, definition: &Arc<TableConfiguration>) -> Self {
        if Arc::ptr_eq(self.config(), definition) {
            return self.clone();
        }
        let State {
            storage,
            version,
            head,
            checkpoint,
            tail,
            ..
        } = &*self.0;
        Self::assemble(
            storage,
            *version,
            Head {
                definition: definition.clone(),
                ..head.clone()
            },
            checkpoint.clone(),
            tail.clone(),
        )
    }

    /// The version, counted from 0.
    pub fn version(&self) -> u64 {
        self.0.version
    }

    /// The columns as declared, with their nullability and metadata.
    ///
    /// Scanned batches have these names and types, but every field nullable: not all writers honour NOT NULL.
    pub fn schema(&self) -> SchemaRef {
        let table = self.config();
        arrow_schema(
            table
                .visible_columns()
                .into_iter()
                .map(|at| &table.fields[at]),
            ArrowForm::Declared,
        )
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
        self.0.head.txns.get(app_id).map(|txn| txn.version)
    }

    /// The configuration stored under a metadata domain.
    pub fn domain_metadata(&self, domain: &str) -> Option<&str> {
        self.0
            .head
            .domains
            .get(domain)
            .map(|domain| domain.configuration.as_str())
    }

    pub(crate) fn storage(&self) -> &Arc<Storage> {
        &self.0.storage
    }

    pub(crate) fn config(&self) -> &Arc<TableConfiguration> {
        &self.0.head.definition
    }

    pub(crate) fn txns(&self) -> &BTreeMap<String, SetTransaction> {
        &self.0.head.txns
    }

    pub(crate) fn domains(&self) -> &BTreeMap<String, DomainMetadata> {
        &self.0.head.domains
    }

    pub(crate) fn clustering(&self) -> Vec<ColumnPath> {
        self.config()
            .clustering_columns(self.domains().get(CLUSTERING_DOMAIN))
            .unwrap_or_default()
    }

    pub(crate) fn checkpoint_version(&self) -> Option<u64> {
        self.0
            .checkpoint
            .as_ref()
            .map(|checkpoint| checkpoint.files.version)
    }

    /// This version's in-commit timestamp, if it has one.
    pub(crate) async fn in_commit_timestamp(&self) -> Result<Option<i64>> {
        if self.0.head.in_commit_timestamp.is_some() || !self.config().has_in_commit_timestamps() {
            return Ok(self.0.head.in_commit_timestamp);
        }
        Ok(Commit::read(self.storage(), self.version())
            .await?
            .and_then(|commit| commit.actions.in_commit_timestamp()))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Snapshot({} at version {})",
            self.0.storage, self.0.version
        )
    }
}
