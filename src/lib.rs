//! Read, write and maintain [Delta Lake](https://delta.io) tables, beside Spark, DuckDB and delta-rs.

#[cfg(feature = "datafusion")]
mod engine;
mod error;
mod expr;
#[macro_use]
mod ops;
pub mod import;
mod index;
mod log;
mod progress;
mod protocol;
mod scan;
mod snapshot;
pub mod sql;
mod storage;
mod table;
mod task;
mod transaction;
mod write;

#[cfg(feature = "datafusion")]
pub use datafusion;
pub use {arrow, chrono, object_store};

#[cfg(feature = "ballista")]
pub use crate::engine::cluster;

pub use crate::error::{Error, ErrorKind, Result};
pub use crate::expr::builder::{Expr, Operand, col, lit};
pub use crate::ops::create::Columns;
pub use crate::ops::follow::{Follower, Increment, OnRewrite, Position};
pub use crate::ops::stream_writer::{Receipt, StreamWriter};
pub use crate::ops::time_travel::AsOf;
pub use crate::ops::write::{SaveMode, SchemaMode};
pub use crate::progress::{Progress, Unit};
pub use crate::scan::builder::{DataFile, Files, Scan};
pub use crate::scan::stream::Batches;
pub use crate::snapshot::Snapshot;
pub use crate::storage::settings::Clock;
pub use crate::table::{Options, Table};

/// The builders that [`Table`]'s methods return. Each runs when it is awaited.
pub mod operations {
    pub use crate::ops::alter::Alter;
    pub use crate::ops::change::{Delete, Update};
    pub use crate::ops::changes::Changes;
    pub use crate::ops::checkpoint::Checkpoint;
    pub use crate::ops::clone::ShallowClone;
    pub use crate::ops::convert::Convert;
    pub use crate::ops::create::Create;
    pub use crate::ops::describe::History;
    pub use crate::ops::follow::Follow;
    pub use crate::ops::index::{CreateIndex, DropIndex};
    pub use crate::ops::layout::Layout;
    pub use crate::ops::merge::Merge;
    pub use crate::ops::optimize::Optimize;
    pub use crate::ops::restore::Restore;
    pub use crate::ops::stream_writer::StartStream;
    pub use crate::ops::vacuum::Vacuum;
    pub use crate::ops::verify::{Repair, Verify};
    pub use crate::ops::write::Write;
}

/// What operations return. Each serialises to the JSON that the binary prints.
pub mod reports {
    pub use crate::ops::change::ChangeReport;
    pub use crate::ops::checkpoint::CheckpointReport;
    pub use crate::ops::convert::AdoptReport;
    pub use crate::ops::describe::{Detail, HistoryEntry};
    pub use crate::ops::index::{IndexInfo, IndexReport};
    pub use crate::ops::job::CommitReport;
    pub use crate::ops::layout::{ColumnLayout, LayoutReport, SizeClass};
    pub use crate::ops::merge::MergeReport;
    pub use crate::ops::optimize::OptimizeReport;
    pub use crate::ops::restore::RestoreReport;
    pub use crate::ops::vacuum::VacuumReport;
    pub use crate::ops::verify::{Problem, RepairReport, VerifyReport};
    pub use crate::ops::write::WriteReport;
    pub use crate::scan::metrics::{FileCount, ScanMetrics};
}
