//! Read, write and maintain [Delta Lake](https://delta.io) tables, beside Spark, DuckDB and
//! delta-rs.
//!
//! # Write, then read
//!
//! A [`Table`] is a cheap handle on a path or URL. Its methods give builders that run when awaited,
//! inside a Tokio runtime. Decoding and encoding run on one thread for each core, which all tables
//! of a process share. Rows go in and come out as Arrow batches, or as
//! [serde structs](Batches::from_rows).
//!
//! ```
//! # #[tokio::main] async fn main() -> alluvium::Result<()> {
//! use alluvium::arrow::{array::record_batch, datatypes as arrow_schema};
//! use alluvium::{Table, col};
//!
//! let table = Table::new("memory:///flights")?; // or "data/flights", or "s3://lake/flights"
//! let flights = record_batch!(("dest", Utf8, ["SFO", "SEA", "SFO"]), ("delay", Int64, [5, 40, 0]))?;
//! table.append(flights).await?; // the first write creates the table
//!
//! let late = table.scan().filter("delay > 30").select(["dest"]).collect().await?;
//! assert_eq!(late[0].num_rows(), 1);
//!
//! // Build a predicate where a value comes from outside, so that it cannot be taken for SQL.
//! assert_eq!(table.scan().filter(col("dest").eq("SFO")).count().await?, 2);
//! # Ok(()) }
//! ```
//!
//! # Change rows, and look back
//!
//! Every change is one commit, which makes a new version. A [`Snapshot`] is one version, and never
//! changes.
//!
//! ```
//! # use alluvium::arrow::datatypes as arrow_schema;
//! # #[tokio::main] async fn main() -> alluvium::Result<()> {
//! # use alluvium::arrow::array::record_batch;
//! # let table = alluvium::Table::new("memory:///stock")?;
//! table.create("item string, count long").property("delta.enableDeletionVectors", "true").await?;
//! table.append(record_batch!(("item", Utf8, ["bolt", "nut"]), ("count", Int64, [40, 0]))?).await?;
//!
//! table.update().set("count", "count - 1").filter("item = 'bolt'").await?;
//! table.upsert(record_batch!(("item", Utf8, ["rivet"]), ("count", Int64, [7]))?, ["item"]).await?;
//! let report = table.delete("count = 0").await?;
//! assert_eq!((report.version, report.rows), (4, 1));
//!
//! assert_eq!(table.at_version(1).await?.scan().filter("count = 40").count().await?, 1);
//! # Ok(()) }
//! ```
//!
//! # Write exactly once
//!
//! Writers may race, in any number of processes and engines. After a crash, or an
//! [unknown outcome](ErrorKind::CommitOutcomeUnknown), repeat a write with the same application id
//! and number. For a steady flow of batches, [`Table::stream_writer`] does this with source
//! offsets.
//!
//! ```
//! # use alluvium::arrow::datatypes as arrow_schema;
//! # #[tokio::main] async fn main() -> alluvium::Result<()> {
//! # let table = alluvium::Table::new("memory:///events")?;
//! # let batch = alluvium::arrow::array::record_batch!(("id", Int64, [1, 2]))?;
//! table.append(batch.clone()).txn("ingest-7", 42).await?;
//! let replay = table.append(batch).txn("ingest-7", 42).await?;
//! assert!(!replay.committed);
//! # Ok(()) }
//! ```
//!
//! # Shape your own commits
//!
//! A [`Transaction`](transactions::Transaction) commits files that were written elsewhere, deletes
//! and application versions together. [`transactions`] also has the traits for a commit's arbiter,
//! and for what follows a commit.
//!
//! # Keep it fast
//!
//! [`Table::optimize`] compacts small files, or orders rows so that filters skip files.
//! [`Table::create_index`] lets an equality skip files whatever their order. [`Table::vacuum`]
//! deletes what no recent version needs.
//!
//! ```
//! # use alluvium::arrow::datatypes as arrow_schema;
//! # #[tokio::main] async fn main() -> alluvium::Result<()> {
//! # let table = alluvium::Table::new("memory:///points")?;
//! # table.append(alluvium::arrow::array::record_batch!(("x", Int64, [0, 9, 0, 9]), ("y", Int64, [0, 0, 9, 9]))?).await?;
//! table.optimize().zorder_by(["x", "y"]).max_rows_per_file(1).await?;
//! let (_, metrics) = table.scan().filter("x = 0").count_with_metrics().await?;
//! assert_eq!(metrics.skipped_by_statistics.files, 2);
//! table.vacuum().await?;
//! # Ok(()) }
//! ```
//!
//! # Cargo features
//!
//! | feature | default | adds |
//! | --- | --- | --- |
//! | `blocking` | yes | the module `blocking`, for programs that have no async runtime |
//! | `cli` | yes | the `alluvium` binary |
//! | `cloud` | yes | S3, Azure and GCS; without it, [`Options::store`] takes any store |
//! | `datafusion` | no | queries in [`sql`], and `Snapshot::table_provider` |
//! | `ballista` | no | `cluster`: queries and OPTIMIZE on several machines |

mod batch;
#[cfg(feature = "blocking")]
pub mod blocking;
mod catalog;
#[cfg(feature = "datafusion")]
mod engine;
mod error;
mod expr;
#[macro_use]
mod ops;
pub mod import;
mod index;
mod log;
mod parquet;
mod protocol;
mod runtime;
mod scan;
mod snapshot;
pub mod sql;
mod storage;
mod table;
mod transaction;
mod write;

#[cfg(feature = "datafusion")]
pub use datafusion;
pub use {arrow, chrono, futures, object_store};

#[cfg(feature = "ballista")]
pub use crate::engine::cluster;

pub use crate::batch::stream::Batches;
pub use crate::error::{
    ConflictInfo, ConflictRule, Error, ErrorKind, Hint, Result, Warning, WarningKind,
};
pub use crate::expr::builder::{Expr, Operand, col, lit};
pub use crate::ops::ddl::columns::Columns;
pub use crate::ops::dml::write::{SaveMode, SchemaMode};
pub use crate::ops::stream::follow::{Follower, Increment, OnRewrite, Position};
pub use crate::ops::stream::writer::{Receipt, StreamWriter};
pub use crate::parquet::options::{ParquetCompression, ParquetOptions};
pub use crate::parquet::writer::ParquetWriter;
pub use crate::protocol::time_zone::TimeZone;
pub use crate::runtime::clock::Clock;
pub use crate::runtime::memory::MemoryPool;
pub use crate::runtime::progress::{Progress, Unit};
pub use crate::runtime::threads::set_threads;
pub use crate::scan::builder::Scan;
pub use crate::scan::files::{ColumnStatistics, DataFile, DeletionVectorInfo, Files};
pub use crate::snapshot::{Snapshot, TableProtocol};
pub use crate::storage::settings::PageCodec;
pub use crate::table::{Options, Table};
pub use crate::transaction::time_travel::AsOf;

/// The builders that [`Table`]'s methods return. Each runs when it is awaited.
pub mod operations {
    pub use crate::ops::ddl::alter::Alter;
    pub use crate::ops::ddl::clone::{DeepClone, ShallowClone};
    pub use crate::ops::ddl::convert::Convert;
    pub use crate::ops::ddl::create::Create;
    pub use crate::ops::ddl::drop_feature::DropFeature;
    pub use crate::ops::dml::delete::Delete;
    pub use crate::ops::dml::merge::Merge;
    pub use crate::ops::dml::transaction::append::AppendRows;
    pub use crate::ops::dml::transaction::commit::CommitTransaction;
    pub use crate::ops::dml::transaction::stage_files::StageFiles;
    pub use crate::ops::dml::transaction::write_files::WriteFiles;
    pub use crate::ops::dml::update::Update;
    pub use crate::ops::dml::write::Write;
    pub use crate::ops::inspect::history::History;
    pub use crate::ops::inspect::layout::Layout;
    pub use crate::ops::inspect::verify::Verify;
    pub use crate::ops::maintenance::checkpoint::Checkpoint;
    pub use crate::ops::maintenance::compact_log::CompactLog;
    pub use crate::ops::maintenance::index::{CreateIndex, DropIndex};
    pub use crate::ops::maintenance::manifests::GenerateManifests;
    pub use crate::ops::maintenance::optimize::Optimize;
    pub use crate::ops::maintenance::repair::Repair;
    pub use crate::ops::maintenance::restore::Restore;
    pub use crate::ops::maintenance::upkeep::Upkeep;
    pub use crate::ops::maintenance::vacuum::Vacuum;
    pub use crate::ops::stream::changes::Changes;
    pub use crate::ops::stream::follow::Follow;
    pub use crate::ops::stream::writer::StartStream;
}

/// What operations return. Each serialises to the JSON that the binary prints.
pub mod reports {
    pub use crate::batch::metrics::{FileCount, ScanMetrics};
    pub use crate::ops::ddl::drop_feature::DropFeatureReport;
    pub use crate::ops::ddl::new_table::AdoptReport;
    pub use crate::ops::dml::merge::MergeReport;
    pub use crate::ops::dml::row_change::ChangeReport;
    pub use crate::ops::dml::write::WriteReport;
    pub use crate::ops::inspect::detail::Detail;
    pub use crate::ops::inspect::history::HistoryEntry;
    pub use crate::ops::inspect::layout::{
        ColumnLayout, LayoutReport, OrderingEstimate, SizeClass,
    };
    pub use crate::ops::inspect::verify::{Problem, VerifyReport};
    pub use crate::ops::job::CommitReport;
    pub use crate::ops::maintenance::checkpoint::CheckpointReport;
    pub use crate::ops::maintenance::compact_log::CompactLogReport;
    pub use crate::ops::maintenance::index::{IndexInfo, IndexReport};
    pub use crate::ops::maintenance::manifests::ManifestReport;
    pub use crate::ops::maintenance::optimize::OptimizeReport;
    pub use crate::ops::maintenance::repair::RepairReport;
    pub use crate::ops::maintenance::restore::RestoreReport;
    pub use crate::ops::maintenance::vacuum::VacuumReport;
}

/// For programs that shape their own commits: transactions, committers and post-commit hooks.
pub mod transactions {
    pub use crate::log::committer::{CommitRequest, CommitResponse, Committer};
    pub use crate::ops::dml::transaction::Transaction;
    pub use crate::ops::dml::transaction::staged::StagedFiles;
    pub use crate::transaction::handle::hooks::{CommitEvent, PostCommitHook};
}
