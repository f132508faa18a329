//! What a statement gives back.

use serde::Serialize;

use crate::Batches;
use crate::error::{Warning, has_warnings};
use crate::import::LoadReport;
use crate::reports::*;

/// The rows of a query, or the report of the operation that a statement ran.
#[derive(Debug)]
#[non_exhaustive]
pub enum Output {
    /// A query, `EXPLAIN`, `SHOW` or `DESCRIBE TABLE`.
    Rows(Batches),
    /// `DESCRIBE HISTORY`.
    History(Vec<HistoryEntry>),
    /// `DESCRIBE DETAIL`.
    Detail(Box<Detail>),
    /// `CREATE TABLE` without a query.
    Created(CommitReport),
    /// `ALTER TABLE` or `DROP BLOOMFILTER INDEX`.
    Altered(CommitReport),
    /// `DROP TABLE`.
    Dropped(DropReport),
    /// `INSERT`, `CREATE TABLE AS` or `CREATE OR REPLACE TABLE`.
    Written(WriteReport),
    /// `COPY INTO`.
    Loaded(LoadReport),
    /// `DELETE` or `TRUNCATE`.
    Deleted(ChangeReport),
    /// `UPDATE`.
    Updated(ChangeReport),
    /// `MERGE INTO`.
    Merged(MergeReport),
    /// `OPTIMIZE` or `REORG`.
    Optimized(OptimizeReport),
    /// `VACUUM`.
    Vacuumed(VacuumReport),
    /// `RESTORE`.
    Restored(RestoreReport),
    /// `FSCK REPAIR TABLE`.
    Repaired(RepairReport),
    /// `CREATE BLOOMFILTER INDEX`.
    Indexed(IndexReport),
    /// `CONVERT TO DELTA`.
    Converted(AdoptReport),
    /// `CREATE TABLE ... SHALLOW CLONE`.
    Cloned(AdoptReport),
    /// `CACHE SELECT`.
    Cached(ScanMetrics),
}

/// What `DROP TABLE` did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DropReport {
    /// False if there was no such table, and the statement said `IF EXISTS`.
    pub dropped: bool,
    /// The files that were deleted. Only a table of the warehouse loses any.
    pub deleted: FileCount,
    /// The files that were left in the table's folder, because they may not be the table's.
    pub kept: Vec<String>,
    /// Why they were left.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(DropReport);
