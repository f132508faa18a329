//! The handle that users hold.

mod options;
mod rows;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use futures::FutureExt;
use futures::future::BoxFuture;

pub use self::options::Options;
use crate::batch::stream::Batches;
use crate::error::Result;
use crate::expr::builder::Expr;
use crate::ops::ddl::alter::Alter;
use crate::ops::ddl::clone::{DeepClone, ShallowClone};
use crate::ops::ddl::columns::Columns;
use crate::ops::ddl::convert::Convert;
use crate::ops::ddl::create::Create;
use crate::ops::ddl::drop_feature::DropFeature;
use crate::ops::ddl::table_options::TableOptions;
use crate::ops::dml::delete::Delete;
use crate::ops::dml::merge::Merge;
use crate::ops::dml::transaction::Transaction;
use crate::ops::dml::transaction::stage_files::StageFiles;
use crate::ops::dml::transaction::write_files::WriteFiles;
use crate::ops::dml::update::Update;
use crate::ops::dml::write::{SaveMode, Write, WriteOptions};
use crate::ops::inspect::detail::Detail;
use crate::ops::inspect::history::History;
use crate::ops::inspect::layout::Layout;
use crate::ops::inspect::verify::Verify;
use crate::ops::job::{Job, into_strings};
use crate::ops::maintenance::checkpoint::Checkpoint;
use crate::ops::maintenance::compact_log::CompactLog;
use crate::ops::maintenance::index::{self, CreateIndex, DropIndex, IndexInfo};
use crate::ops::maintenance::manifests::GenerateManifests;
use crate::ops::maintenance::optimize::Optimize;
use crate::ops::maintenance::repair::Repair;
use crate::ops::maintenance::restore::Restore;
use crate::ops::maintenance::upkeep::Upkeep;
use crate::ops::maintenance::vacuum::Vacuum;
use crate::ops::stream::changes::Changes;
use crate::ops::stream::follow::Follow;
use crate::ops::stream::writer::StartStream;
use crate::scan::builder::Scan;
use crate::snapshot::Snapshot;
use crate::transaction::handle::TableHandle;
use crate::transaction::time_travel::{AsOf, snapshot_at};

/// The hidden lines that give a doc example a table of three flights.
macro_rules! example {
    ($($line:literal)*) => {
        concat!(
            "```\n",
            "# #[tokio::main] async fn main() -> alluvium::Result<()> {\n",
            "# use alluvium::arrow::datatypes as arrow_schema;\n",
            "# let table = alluvium::Table::new(\"memory:///flights\")?;\n",
            "# let flights = alluvium::arrow::array::record_batch!(\n",
            "#     (\"id\", Int64, [1, 2, 3]), (\"dest\", Utf8, [\"SFO\", \"SEA\", \"SFO\"]), (\"delay\", Int64, [5, 40, 0]))?;\n",
            "# table.append(flights.clone()).property(\"delta.enableChangeDataFeed\", \"true\").await?;\n",
            $($line, "\n",)*
            "# Ok(()) }\n",
            "```"
        )
    };
}

/// A Delta table at a path or URL.
///
/// Clones are cheap and share what they know, so hand one to each task: their concurrent appends
/// are grouped into few commits. Every operation starts from the table's latest version, and a
/// failure never costs the handle. Operations are builders that run when awaited, inside a Tokio
/// runtime with its timer enabled. Dropping one midway leaves the table valid, with the operation
/// either wholly committed or not at all.
#[derive(Clone)]
pub struct Table {
    pub(crate) handle: Arc<TableHandle>,
}

impl Table {
    /// Opens the table at a path or URL, which must exist. [`Options`] opens one with settings.
    ///
    /// ```
    /// # #[tokio::main] async fn main() {
    /// let missing = alluvium::Table::open("no/such/table").await.unwrap_err();
    /// assert_eq!(missing.kind(), alluvium::ErrorKind::NotFound);
    /// # }
    /// ```
    pub fn open(location: impl AsRef<Path>) -> BoxFuture<'static, Result<Self>> {
        Options::new().open(location)
    }

    /// A handle on a path or URL, without looking whether a table is there. A write creates one if
    /// not.
    ///
    /// `memory:///name` is a table that lives as long as the handle and its clones.
    pub fn new(location: impl AsRef<Path>) -> Result<Self> {
        Options::new().table(location)
    }

    /// The table's location, as a URL.
    pub fn url(&self) -> String {
        self.handle.storage.root.to_uri()
    }

    pub(crate) fn job(&self) -> Job {
        Job::new(&self.handle)
    }

    /// Whether there is a table at the location.
    pub async fn exists(&self) -> Result<bool> {
        Ok(self.handle.refresh().await?.is_some())
    }

    /// The latest version. This reads only what is new since the handle last looked.
    #[tracing::instrument(skip_all)]
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.handle.latest().await
    }

    /// The table as it was at `version`.
    #[doc = example!(
        "table.delete(\"true\").await?;"
        "assert_eq!(table.at_version(0).await?.scan().count().await?, 3);"
    )]
    #[tracing::instrument(skip(self))]
    pub async fn at_version(&self, version: u64) -> Result<Snapshot> {
        snapshot_at(&self.handle, AsOf::Version(version)).await
    }

    /// The last version committed at or before `time`.
    #[doc = example!(
        "let created = table.history().await?[0].timestamp;"
        "assert_eq!(table.at_timestamp(created).await?.version(), 0);"
    )]
    #[tracing::instrument(skip(self))]
    pub async fn at_timestamp(&self, time: DateTime<Utc>) -> Result<Snapshot> {
        snapshot_at(&self.handle, AsOf::Timestamp(time)).await
    }

    /// Reads the latest version.
    #[doc = example!("assert_eq!(table.scan().filter(\"dest = 'SFO'\").count().await?, 2);")]
    pub fn scan(&self) -> Scan {
        let handle = self.handle.clone();
        Scan::new(async move { handle.latest().await }.boxed()).of_latest()
    }

    /// Creates an empty table.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> alluvium::Result<()> {
    /// let table = alluvium::Table::new("memory:///events")?;
    /// table
    ///     .create("id long not null, at timestamp, day date generated always as (cast(at as date))")
    ///     .partition_by(["day"])
    ///     .property("delta.enableDeletionVectors", "true")
    ///     .await?;
    /// # Ok(()) }
    /// ```
    pub fn create(&self, columns: impl Into<Columns>) -> Create {
        Create::new(self.job(), columns.into(), TableOptions::default())
    }

    /// Adds rows in one commit, creating the table if there is none.
    #[doc = example!(
        "assert!(table.append(flights.clone()).txn(\"ingest\", 42).await?.committed);"
        "assert!(!table.append(flights).txn(\"ingest\", 42).await?.committed);"
    )]
    pub fn append(&self, rows: impl Into<Batches>) -> Write {
        Write::new(
            self.job(),
            rows.into(),
            WriteOptions::default(),
            TableOptions::default(),
        )
    }

    /// Replaces the table's rows, or with [`Write::replace_where`] some of them, in one commit.
    #[doc = example!(
        "let report = table.overwrite(flights.slice(0, 1)).replace_where(\"dest = 'SFO'\").await?;"
        "assert_eq!((report.rows, report.rows_deleted), (1, 2));"
    )]
    pub fn overwrite(&self, rows: impl Into<Batches>) -> Write {
        self.append(rows).mode(SaveMode::Overwrite)
    }

    /// Deletes the rows for which `predicate` is TRUE.
    #[doc = example!("assert_eq!(table.delete(alluvium::col(\"delay\").gt(30)).await?.rows, 1);")]
    pub fn delete(&self, predicate: impl Into<Expr>) -> Delete {
        Delete::new(self.job(), predicate.into())
    }

    /// Updates rows: all of them, unless [`Update::filter`] says which.
    #[doc = example!("assert_eq!(table.update().set(\"delay\", \"delay + 1\").filter(\"dest = 'SFO'\").await?.rows, 2);")]
    pub fn update(&self) -> Update {
        Update::new(self.job())
    }

    /// Inserts, updates and deletes rows by how they match `source` on the condition `on`.
    ///
    /// The source is read once, unless it
    /// [comes from this table](Batches#writing-a-tables-rows-back-to-it).
    #[doc = example!(
        "let report = table"
        "    .merge(flights, \"t.id = s.id\")"
        "    .when_matched_delete().only_if(\"s.delay = 0\")"
        "    .when_matched_update([(\"delay\", \"t.delay + s.delay\")])"
        "    .when_not_matched_insert_all()"
        "    .await?;"
        "assert_eq!((report.rows_deleted, report.rows_updated), (1, 2));"
    )]
    pub fn merge(&self, source: impl Into<Batches>, on: impl Into<Expr>) -> Merge {
        Merge::new(self.job(), source.into(), on.into())
    }

    /// Updates the rows whose `keys` equal a source row's, and inserts the other source rows.
    #[doc = example!("assert_eq!(table.upsert(flights, [\"id\"]).await?.rows_updated, 3);")]
    pub fn upsert(
        &self,
        source: impl Into<Batches>,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Merge {
        Merge::upsert(self.job(), source.into(), &into_strings(keys))
    }

    /// Begins a transaction on the latest version: several changes, and files from elsewhere, in
    /// one commit.
    #[doc = example!(
        "let mut transaction = table.transaction().await?;"
        "transaction.delete(\"dest = 'SFO'\")?;"
        "transaction.append(flights).await?;"
        "assert_eq!(transaction.commit().await?.version, 1);"
    )]
    pub async fn transaction(&self) -> Result<Transaction> {
        self.transaction_on(&self.snapshot().await?)
    }

    /// Begins a transaction on a version that the caller has read. It is checked against every
    /// later commit.
    pub fn transaction_on(&self, snapshot: &Snapshot) -> Result<Transaction> {
        Transaction::begin(self.job(), snapshot.clone())
    }

    /// Writes rows to data files, for a [transaction](Self::transaction) to commit, here or
    /// elsewhere.
    #[doc = example!("assert_eq!(table.write_files(flights).await?.rows(), 3);")]
    pub fn write_files(&self, rows: impl Into<Batches>) -> WriteFiles {
        WriteFiles::new(self.job(), rows.into())
    }

    /// Checks and describes Parquet files that the caller has written, for a
    /// [transaction](Self::transaction) to commit.
    ///
    /// The paths are relative to the table's root, and not URI-encoded. A file lies in one
    /// `name=value` folder for each partition column. It stores the other columns under exactly
    /// their names and types, and may lack nullable ones.
    pub fn stage_files(&self, paths: impl IntoIterator<Item = impl Into<String>>) -> StageFiles {
        StageFiles::new(self.job(), into_strings(paths))
    }

    /// Starts a writer that takes batches from many tasks, and commits them on size or age.
    #[doc = example!(
        "let writer = table.stream_writer().await?;"
        "let next = writer.offset(\"topic-0\").map_or(0, |done| done + 1);"
        "writer.write_at(flights, \"topic-0\", next).await?;"
        "writer.flush().await?;"
    )]
    pub fn stream_writer(&self) -> StartStream {
        StartStream::new(self.job())
    }

    /// Follows the table as it grows.
    #[doc = example!(
        "let mut follower = table.follow().from_version(0).await?;"
        "let increment = follower.next().await?;"
        "assert_eq!(increment.rows.into_vec().await?[0].num_rows(), 3);"
        "let saved = increment.position.to_string();"
        "assert!(table.follow().resume(saved.parse()?).await?.poll().await?.is_none());"
    )]
    pub fn follow(&self) -> Follow {
        Follow::new(self.job())
    }

    /// Reads the changed rows from a version, or from the first version at or after a time.
    ///
    /// The table's columns are followed by `_change_type`, `_commit_version` and
    /// `_commit_timestamp`. Each version must have been made with `delta.enableChangeDataFeed` or
    /// `delta.enableRowTracking` on. With only the latter, its changes are found by matching the
    /// rows that it removed and added by row id, which needs the files that it removed.
    #[doc = example!(
        "let version = table.delete(\"id = 2\").await?.version;"
        "assert_eq!(table.changes(version).await?.into_vec().await?[0].num_rows(), 1);"
    )]
    pub fn changes(&self, from: impl Into<AsOf>) -> Changes {
        Changes::new(self.job(), from.into())
    }

    /// Compacts small files, or orders rows so that filters skip more. It also brings bloom indexes
    /// up to date.
    #[doc = example!(
        "table.append(flights).await?;"
        "let report = table.optimize().zorder_by([\"dest\", \"delay\"]).await?;"
        "assert_eq!((report.removed.files, report.added.files), (2, 1));"
    )]
    pub fn optimize(&self) -> Optimize {
        Optimize::new(self.job())
    }

    /// Deletes the files that no version of the retention period needs, and those that failed
    /// writers left.
    #[doc = example!(
        "table.delete(\"true\").await?;"
        "assert_eq!(table.vacuum().await?.deleted.files, 0);"
        "assert_eq!(table.vacuum().retain(std::time::Duration::ZERO).force().await?.deleted.files, 1);"
    )]
    pub fn vacuum(&self) -> Vacuum {
        Vacuum::new(self.job())
    }

    /// Makes a new version with the rows and definition of an earlier one.
    #[doc = example!(
        "table.delete(\"true\").await?;"
        "table.restore(0).await?;"
        "assert_eq!(table.scan().count().await?, 3);"
    )]
    pub fn restore(&self, to: impl Into<AsOf>) -> Restore {
        Restore::new(self.job(), to.into())
    }

    /// Changes columns, properties, constraints, features or clustering.
    #[doc = example!("table.alter().add_columns(\"gate string\").add_constraint(\"on_time\", \"delay < 600\").await?;")]
    pub fn alter(&self) -> Alter {
        Alter::new(self.job())
    }

    /// Takes a feature out of the protocol, so that engines which lack it can use the table.
    ///
    /// No row changes, and the history stays. Dropping `deletionVectors` first runs OPTIMIZE with
    /// [`purge`](Optimize::purge). Dropping a feature that readers need takes several commits, and
    /// adds the writer feature `checkpointProtection`.
    #[doc = example!(
        "table.alter().add_feature(\"deletionVectors\").await?;"
        "assert_eq!(table.drop_feature(\"deletionVectors\").await?.min_reader_version, 1);"
    )]
    pub fn drop_feature(&self, name: impl Into<String>) -> DropFeature {
        DropFeature::new(self.job(), name.into())
    }

    /// Writes a checkpoint of the latest version now, and deletes log files past their retention.
    #[doc = example!("assert!(table.checkpoint().await?.written);")]
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint::new(self.job())
    }

    /// Writes one log file that readers open in place of the commits since the newest checkpoint.
    #[doc = example!(
        "table.append(flights).await?;"
        "assert_eq!(table.compact_log().await?.commits_compacted, 2);"
    )]
    pub fn compact_log(&self) -> CompactLog {
        CompactLog::new(self.job())
    }

    /// Lists the latest version's files in symlink manifests, for Presto, Athena and Hive.
    ///
    /// With `delta.compatibility.symlinkFormatManifest.enabled`, every commit keeps them current.
    #[doc = example!("assert_eq!(table.generate_manifests().await?.files_listed, 1);")]
    pub fn generate_manifests(&self) -> GenerateManifests {
        GenerateManifests::new(self.job())
    }

    /// Does the checkpoint, index upkeep and auto-compaction that commits
    /// [have deferred](Options::defer_upkeep).
    ///
    /// What is due is read from the table, so one process can do this for all the writers. The
    /// report says `committed` if files were compacted.
    #[doc = example!(
        "table.append(flights).defer_upkeep().await?;"
        "assert!(table.upkeep().await?.warnings.is_empty());"
    )]
    pub fn upkeep(&self) -> Upkeep {
        Upkeep::new(self.job())
    }

    /// Reads the commits that the log still holds, newest first.
    #[doc = example!("assert_eq!(table.history().limit(1).await?[0].operation.as_deref(), Some(\"WRITE\"));")]
    pub fn history(&self) -> History {
        History::new(self.job())
    }

    /// Describes the latest version.
    #[doc = example!("assert_eq!(table.detail().await?.num_files, 1);")]
    pub async fn detail(&self) -> Result<Detail> {
        self.snapshot().await?.detail().await
    }

    /// Indexes columns with bloom filters, so that equalities skip files that statistics cannot.
    /// The files already there are read but not rewritten, and every later write keeps the index up
    /// to date.
    #[doc = example!(
        "table.create_index([\"dest\"]).await?;"
        "assert!(table.scan().filter(\"dest = 'SET'\").files().await?.into_vec().await?.is_empty());"
    )]
    pub fn create_index(
        &self,
        columns: impl IntoIterator<Item = impl Into<String>>,
    ) -> CreateIndex {
        CreateIndex::new(self.job(), into_strings(columns))
    }

    /// Drops all bloom filter indexes, or those of [`DropIndex::columns`].
    #[doc = example!(
        "table.create_index([\"dest\"]).await?;"
        "table.drop_index().await?;"
        "assert!(table.indexes().await?.is_empty());"
    )]
    pub fn drop_index(&self) -> DropIndex {
        DropIndex::new(self.job())
    }

    /// Lists the bloom filter indexes.
    #[tracing::instrument(skip_all)]
    pub async fn indexes(&self) -> Result<Vec<IndexInfo>> {
        index::list_indexes(&self.snapshot().await?).await
    }

    /// Examines file sizes, and how well each column skips.
    #[doc = example!("assert_eq!(table.layout().columns([\"dest\"]).await?.total.files, 1);")]
    pub fn layout(&self) -> Layout {
        Layout::new(self.job())
    }

    /// Checks the log and the live files. Damage is in the report, not an error.
    #[doc = example!("assert!(table.verify().data().await?.problems.is_empty());")]
    pub fn verify(&self) -> Verify {
        Verify::new(self.job())
    }

    /// Drops from the log the data files that storage has lost, so that the rest of the table reads
    /// again.
    #[doc = example!("assert!(table.repair().dry_run().await?.paths.is_empty());")]
    pub fn repair(&self) -> Repair {
        Repair::new(self.job())
    }

    /// Makes a table of the Parquet files at this location, in `name=value` folders or not, without
    /// rewriting them.
    ///
    /// ```no_run
    /// # #[tokio::main] async fn main() -> alluvium::Result<()> {
    /// alluvium::Table::new("exports/flights")?.convert().partition_by("year int").await?;
    /// # Ok(()) }
    /// ```
    pub fn convert(&self) -> Convert {
        Convert::new(self.job())
    }

    /// Makes `target` a new table that shares this one's data files.
    ///
    /// Changes to either leave the other as it is, but this table's VACUUM does not know which
    /// files the clone needs.
    ///
    /// ```no_run
    /// # #[tokio::main] async fn main() -> alluvium::Result<()> {
    /// use alluvium::Table;
    /// Table::open("flights").await?.shallow_clone(&Table::new("experiment")?).at(3).await?;
    /// # Ok(()) }
    /// ```
    pub fn shallow_clone(&self, target: &Self) -> ShallowClone {
        ShallowClone::new(target.job(), &self.handle)
    }

    /// Makes `target`, in any store, a new table with copies of this one's data files.
    ///
    /// It has this table's definition, row ids and application versions, but not its history.
    #[doc = example!(
        "let backup = alluvium::Table::new(\"memory:///backup\")?;"
        "assert_eq!(table.deep_clone(&backup).await?.rows, Some(3));"
    )]
    pub fn deep_clone(&self, target: &Self) -> DeepClone {
        DeepClone::new(target.job(), &self.handle)
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Table({})", self.handle.storage)
    }
}
