//! The public transaction: any mix of added files, removed files, deleted rows, application
//! versions and domain metadata, as one commit.
//!
//! It works on the version that it began with, and is checked against every later commit by the
//! usual conflict rules. It is never redone: what to do after a conflict is the caller's to decide.
//!
//! [`write_files`], [`append`] and [`stage_files`] make the [`staged`] files that it adds, and
//! [`commit`] turns it into actions.

pub mod append;
pub mod commit;
mod file_history;
pub mod stage_files;
pub mod staged;
pub mod write_files;

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::sync::Arc;

use self::append::AppendRows;
use self::commit::CommitTransaction;
use self::staged::StagedFiles;
use crate::batch::stream::Batches;
use crate::error::{Result, bail};
use crate::expr::builder::Expr;
use crate::expr::pruning::PruningPredicate;
use crate::ops::job::Job;
use crate::protocol::actions::DomainMetadata;
use crate::protocol::features;
use crate::scan::builder::{Scan, bind_filters};
use crate::scan::files::DataFile;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;

/// Domains with these prefixes belong to table features and to this library.
const RESERVED_DOMAIN_PREFIXES: [&str; 2] = ["delta.", "alluvium."];

/// Several changes to one table that become one version. See
/// [`Table::transaction`](crate::Table::transaction).
///
/// Nothing is visible until [`commit`](Self::commit), not even to the transaction itself: it reads
/// and deletes the rows of its [snapshot](Self::snapshot), and never those that it adds. Dropping
/// it changes nothing.
///
/// ```
/// # use alluvium::arrow::{array::record_batch, datatypes as arrow_schema};
/// # #[tokio::main] async fn main() -> alluvium::Result<()> {
/// # let table = alluvium::Table::new("memory:///events")?;
/// # table.append(record_batch!(("id", Int64, [1, 2]))?).await?;
/// // A worker, anywhere:
/// let message = table.write_files(record_batch!(("id", Int64, [3, 4]))?).await?.to_string();
///
/// // The committer:
/// let mut transaction = table.transaction().await?;
/// transaction.add_files(message.parse()?)?;
/// transaction.delete("id = 1")?;
/// transaction.set_app_version("topic-0", 17);
/// let report = transaction.commit().commit_info("run", 7).await?;
/// assert_eq!((report.version, report.rows, report.rows_deleted), (1, 2, 1));
/// # Ok(()) }
/// ```
#[must_use = "a transaction changes nothing until it is committed"]
pub struct Transaction {
    job: Job,
    changes: TransactionChanges,
}

/// What a transaction has gathered.
struct TransactionChanges {
    snapshot: Snapshot,
    /// The files that the transaction wrote itself, and deletes if it fails.
    staging: Staging,
    staged: Vec<StagedFiles>,
    added_paths: HashSet<String>,
    removed_files: Vec<DataFile>,
    delete_predicates: Vec<Expr>,
    /// One for each read; `None` for a read of all rows.
    read_filters: Vec<Option<Arc<PruningPredicate>>>,
    app_versions: BTreeMap<String, i64>,
    domains: BTreeMap<String, DomainMetadata>,
}

impl Transaction {
    pub(crate) fn begin(job: Job, snapshot: Snapshot) -> Result<Self> {
        if snapshot.storage().root != job.storage().root {
            bail!(InvalidInput, "the snapshot is of another table");
        }
        snapshot.config().check_writable()?;
        let changes = TransactionChanges {
            snapshot,
            staging: Staging::new(job.storage()),
            staged: Vec::new(),
            added_paths: HashSet::new(),
            removed_files: Vec::new(),
            delete_predicates: Vec::new(),
            read_filters: Vec::new(),
            app_versions: BTreeMap::new(),
            domains: BTreeMap::new(),
        };
        Ok(Self { job, changes })
    }

    /// The version that the transaction works on. A scan of it does not count as
    /// [a read](Self::read).
    pub fn snapshot(&self) -> &Snapshot {
        &self.changes.snapshot
    }

    /// Scans the rows for which `predicate` is TRUE, and makes the commit depend on them.
    ///
    /// The commit then conflicts with one that removes a file which may hold such rows, or adds
    /// one. As in Spark, plain appends count only under `delta.isolationLevel=Serializable`.
    pub fn read(&mut self, predicate: impl Into<Expr>) -> Result<Scan> {
        let predicate = predicate.into();
        let filter = bind_filters(std::slice::from_ref(&predicate), self.snapshot().config())?;
        self.changes.read_filters.push(filter);
        Ok(self.snapshot().scan().filter(predicate))
    }

    /// Adds files from [`Table::write_files`](crate::Table::write_files) or
    /// [`Table::stage_files`](crate::Table::stage_files).
    ///
    /// A file is committed at most once, so after an unknown outcome add the same files to a new
    /// transaction. Its commit fails with `AlreadyExists` if all of its files have been committed,
    /// and with `Conflict` if only some have. It is also a `Conflict` if the table's metadata or
    /// protocol is not as it was when they were staged.
    pub fn add_files(&mut self, files: StagedFiles) -> Result<()> {
        let changes = &mut self.changes;
        files.check_addable(&changes.snapshot, &changes.added_paths)?;
        changes.added_paths.extend(files.paths());
        changes.staged.push(files);
        Ok(())
    }

    /// Writes rows to files when awaited, and adds those. After an error the transaction is as it
    /// was.
    ///
    /// Rows from a scan of the same table must be of the transaction's version, and count as
    /// [read](Self::read).
    pub fn append(&mut self, rows: impl Into<Batches>) -> AppendRows<'_> {
        AppendRows::new(self, rows.into())
    }

    /// Removes a data file, and so all its rows. Take it from [`Scan::files`] of the transaction's
    /// snapshot.
    ///
    /// The commit is a `Conflict` if that snapshot lacks the file, or has it with other rows
    /// deleted.
    pub fn remove_file(&mut self, file: &DataFile) {
        self.changes.removed_files.push(file.clone());
    }

    /// Deletes the rows of the transaction's snapshot for which `predicate` is TRUE, when it
    /// commits.
    pub fn delete(&mut self, predicate: impl Into<Expr>) -> Result<()> {
        let predicate = predicate.into();
        let config = self.snapshot().config();
        config.check_not_append_only()?;
        bind_filters(std::slice::from_ref(&predicate), config)?;
        self.changes.delete_predicates.push(predicate);
        Ok(())
    }

    /// Records how far an application has come. Call it for each id whose version advances; of
    /// several versions for one id, the highest counts.
    ///
    /// If the table already has these versions or later ones for all the ids, the transaction is a
    /// replay, and commits nothing. If it has them for only some, that is a `Conflict`: part of the
    /// rows would be there twice.
    pub fn set_app_version(&mut self, app_id: impl Into<String>, version: i64) {
        let recorded = self
            .changes
            .app_versions
            .entry(app_id.into())
            .or_insert(version);
        *recorded = version.max(*recorded);
    }

    /// Stores `configuration` under a metadata domain, which [`Snapshot::domain_metadata`] reads.
    ///
    /// The table needs the feature `domainMetadata`. Two commits that write one domain conflict.
    pub fn set_domain_metadata(
        &mut self,
        domain: impl Into<String>,
        configuration: impl Into<String>,
    ) -> Result<()> {
        let domain = domain.into();
        self.check_domain(&domain)?;
        let action = DomainMetadata {
            domain: domain.clone(),
            configuration: configuration.into(),
            removed: false,
        };
        self.changes.domains.insert(domain, action);
        Ok(())
    }

    /// Removes a metadata domain, if the table has it.
    pub fn remove_domain_metadata(&mut self, domain: &str) -> Result<()> {
        self.check_domain(domain)?;
        self.changes.domains.remove(domain);
        if let Some(stored) = self.snapshot().domains().get(domain) {
            let tombstone = DomainMetadata {
                removed: true,
                ..stored.clone()
            };
            self.changes.domains.insert(domain.to_owned(), tombstone);
        }
        Ok(())
    }

    fn check_domain(&self, domain: &str) -> Result<()> {
        let lower_case = domain.to_ascii_lowercase();
        if let Some(prefix) = RESERVED_DOMAIN_PREFIXES
            .iter()
            .find(|prefix| lower_case.starts_with(*prefix))
        {
            bail!(
                InvalidInput,
                "the domains that start with `{prefix}` are reserved"
            );
        }
        let feature = features::DOMAIN_METADATA;
        if !self.snapshot().config().protocol.supports(feature) {
            bail!(
                InvalidInput,
                "the table lacks the feature {feature}; add it with `Alter::add_feature`"
            );
        }
        Ok(())
    }

    /// Commits, when awaited.
    pub fn commit(self) -> CommitTransaction {
        CommitTransaction::new(self.job, self.changes)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("snapshot", self.snapshot())
            .finish_non_exhaustive()
    }
}
