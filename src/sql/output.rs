//! What a statement gives back.

use serde::Serialize;

use crate::batch::metrics::ScanMetrics;
use crate::batch::stream::Batches;
use crate::catalog::drop::DropReport;
use crate::error::{Warning, has_warnings};
use crate::import::LoadReport;
use crate::ops::ddl::drop_feature::DropFeatureReport;
use crate::ops::ddl::new_table::AdoptReport;
use crate::ops::dml::merge::MergeReport;
use crate::ops::dml::row_change::ChangeReport;
use crate::ops::dml::write::WriteReport;
use crate::ops::inspect::detail::Detail;
use crate::ops::inspect::history::HistoryEntry;
use crate::ops::job::CommitReport;
use crate::ops::maintenance::index::IndexReport;
use crate::ops::maintenance::manifests::ManifestReport;
use crate::ops::maintenance::optimize::OptimizeReport;
use crate::ops::maintenance::repair::RepairReport;
use crate::ops::maintenance::restore::RestoreReport;
use crate::ops::maintenance::vacuum::VacuumReport;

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
    /// `GENERATE symlink_format_manifest`.
    Generated(ManifestReport),
    /// `ALTER TABLE ... DROP FEATURE`.
    FeatureDropped(DropFeatureReport),
    /// `CREATE TABLE ... DEEP CLONE`.
    DeepCloned(AdoptReport),
    /// `ANALYZE TABLE`.
    Analyzed(CommitReport),
    /// A statement that commits to no table: `SET`, `USE`, or one about a database, view or name.
    Done(StatementReport),
}

impl Output {
    pub(super) fn done(summary: impl Into<String>) -> Self {
        Self::Done(StatementReport::new(summary))
    }
}

/// What a statement did to the session, or to the warehouse's names.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct StatementReport {
    /// A sentence for people. The wording may change.
    pub summary: String,
    /// What had no effect, and which files were left.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(StatementReport);

impl StatementReport {
    pub(super) fn new(summary: impl Into<String>) -> Self {
        Self {
            summary: summary.into(),
            warnings: Vec::new(),
            warning_details: Vec::new(),
        }
    }
}
