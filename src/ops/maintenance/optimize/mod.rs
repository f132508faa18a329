//! OPTIMIZE: bin-packing, Z-order and clustering, and purging. None of them changes a row.
//!
//! It reads the live files of the chosen partitions, writes their rows to new files, and commits
//! the exchange with `dataChange = false`, in several commits if it runs long. Concurrent appends
//! never conflict with it. A task whose input another writer changed is discarded and its partition
//! planned again; files that keep changing are left, with a warning. If a task fails, the tasks
//! before it are still committed. Last, it brings bloom indexes up to date.
//!
//! - `plan` turns a snapshot into serialisable [`task`]s.
//! - `execute` runs one task. `zorder` sorts its rows along the `curve`, and `cluster_tag` marks
//!   the sorted files.
//! - `pass` runs a plan's tasks within the memory budget, and hands their results to `commit`.
//! - `run` repeats passes until nothing is left to redo; `auto_compact` makes a single pass after a
//!   write.

mod auto_compact;
mod cluster_tag;
mod commit;
mod curve;
mod execute;
mod pass;
mod plan;
mod run;
pub mod task;
mod zorder;

use std::sync::Arc;

use serde::Serialize;

pub use self::auto_compact::AutoCompactionHook;
use self::execute::InProcessRunner;
use self::plan::OptimizeOptions;
use self::task::TaskRunner;
use crate::batch::metrics::FileCount;
use crate::error::{Result, Warning, has_warnings};
use crate::expr::builder::Expr;
use crate::ops::job::{Job, into_strings};

/// What OPTIMIZE did, or in a dry run would do.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct OptimizeReport {
    /// The table's version afterwards.
    pub version: u64,
    /// False in a dry run, and if there was nothing to do.
    pub committed: bool,
    /// Whether this was a dry run, in which `added` is an estimate.
    pub dry_run: bool,
    /// Files that were rewritten.
    pub removed: FileCount,
    /// Files that took their place.
    pub added: FileCount,
    /// Rows that deletion vectors hid, and that are now gone from the live files.
    pub rows_purged: u64,
    /// Files that were added to a bloom filter index.
    pub files_indexed: u64,
    /// Failures after the commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(OptimizeReport);

/// Rearranges a table's files. See [`Table::optimize`](crate::Table::optimize).
///
/// It never conflicts with appends, redoes a part whose rows another writer changed, and commits as
/// it goes when it runs long. A second run finds nothing to do.
#[must_use = "an operation does nothing until it is awaited"]
pub struct Optimize {
    job: Job,
    options: OptimizeOptions,
    dry_run: bool,
    runner: Arc<dyn TaskRunner>,
}

operation!(Optimize writes => OptimizeReport);

impl Optimize {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            options: OptimizeOptions::default(),
            dry_run: false,
            runner: Arc::new(InProcessRunner),
        }
    }

    /// Orders rows so that a filter on any of these columns skips files. Files already so ordered
    /// are left alone.
    pub fn zorder_by(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options.zorder_by = into_strings(columns);
        self
    }

    /// Works only in the partitions for which `predicate`, a test of partition columns, is TRUE.
    pub fn filter(mut self, predicate: impl Into<Expr>) -> Self {
        self.options.filters.push(predicate.into());
        self
    }

    /// Aims at files of this many bytes. The default is `delta.targetFileSize`, or 256 MiB.
    pub fn target_file_size(mut self, bytes: u64) -> Self {
        self.options.sizing.target_bytes = Some(bytes);
        self
    }

    /// Puts at most this many rows in a file.
    pub fn max_rows_per_file(mut self, rows: u64) -> Self {
        self.options.sizing.max_rows = Some(rows);
        self
    }

    /// Also rewrites every file that still holds a deleted row or a dropped column.
    pub fn purge(mut self) -> Self {
        self.options.purge = true;
        self
    }

    /// Reports the plan, and changes nothing.
    pub fn dry_run(mut self) -> Self {
        self.dry_run = true;
        self
    }

    /// Has `runner` carry out the tasks, in place of this process.
    #[cfg(feature = "ballista")]
    pub(crate) fn with_runner(mut self, runner: Arc<dyn TaskRunner>) -> Self {
        self.runner = runner;
        self
    }

    async fn run(mut self) -> Result<OptimizeReport> {
        self.options.sizing = self.options.sizing.or_from(&self.job.storage().settings);
        if self.dry_run {
            run::estimate(&self.job, &self.options).await
        } else {
            run::optimize(&self.job, &self.options, self.runner).await
        }
    }
}
