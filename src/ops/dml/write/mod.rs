//! WRITE: appends rows, or puts them in the place of old ones, in one commit. It creates a table
//! that is not there.
//!
//! | write | removes | conflicts with a commit that |
//! | --- | --- | --- |
//! | append | nothing | changes the protocol or metadata |
//! | overwrite, create-or-replace | every file | also changes any row |
//! | replace-where | the rows that match | also changes rows that may match |
//! | dynamic partition overwrite | the partitions that get rows | also changes one of those partitions |
//!
//! A concurrent blind append counts only under `Serializable` isolation, or if the write changes
//! the metadata. The input is consumed as it is written, so a conflict is an error, unless the
//! input is a scan of the same table that can be run again. A write that fails deletes its files.
//!
//! `run` chooses the version to work on, and commits. `target` derives the table configuration
//! after the write, `stage` writes the files and builds the commit, and `partitions` selects what a
//! dynamic overwrite replaces.

mod partitions;
mod run;
mod stage;
mod target;

use arrow::array::RecordBatch;
use serde::Serialize;

pub use self::run::skip_or_refuse;
use crate::batch::metrics::FileCount;
use crate::batch::stream::Batches;
use crate::error::{Result, Warning, bail, has_warnings};
use crate::expr::builder::Expr;
use crate::ops::ddl::table_options::{TableOptions, table_options};
use crate::ops::job::{Job, into_strings};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::Field;
use crate::snapshot::Snapshot;
use crate::write::layout::FileSizing;

/// What a write does about a table that is already there. Every mode creates one that is not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum SaveMode {
    /// Add the rows.
    #[default]
    Append,
    /// Replace the table's rows, or those that [`Write::replace_where`] or
    /// [`Write::overwrite_partitions`] selects.
    Overwrite,
    /// Fail with [`ErrorKind::AlreadyExists`](crate::ErrorKind::AlreadyExists).
    ErrorIfExists,
    /// Do nothing.
    Ignore,
}

/// What a write does about columns that differ from the table's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum SchemaMode {
    /// Match by name at every depth. A missing column is NULL or its default; an unknown one is an
    /// error.
    #[default]
    Enforce,
    /// Add unknown columns and fields to the table, and widen types where
    /// `delta.enableTypeWidening` is on.
    Merge,
    /// Replace the schema, and the partitioning if given. Only with a full overwrite.
    Overwrite,
}

/// What a write did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct WriteReport {
    /// The table's version afterwards.
    pub version: u64,
    /// False for a replayed transaction, for [`SaveMode::Ignore`] on a table, and for an append of
    /// no rows.
    pub committed: bool,
    /// Rows written.
    pub rows: u64,
    /// Rows that an overwrite replaced, where the log says.
    pub rows_deleted: u64,
    /// Data files written.
    pub added: FileCount,
    /// Data files that left the table.
    pub removed: FileCount,
    /// Failures after the commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(WriteReport);

impl WriteReport {
    fn unchanged(snapshot: &Snapshot) -> Self {
        Self {
            version: snapshot.version(),
            ..Self::default()
        }
    }
}

/// Writes rows. See [`Table::append`](crate::Table::append) and
/// [`Table::overwrite`](crate::Table::overwrite).
///
/// A value is converted to its column's type only if it survives unchanged; otherwise nothing is
/// committed.
#[must_use = "an operation does nothing until it is awaited"]
pub struct Write {
    job: Job,
    input: Batches,
    pub(crate) options: WriteOptions,
    table: TableOptions,
}

/// What a write does with its rows. [`TableOptions`] has what it makes a new table with.
#[derive(Clone, Default)]
pub(crate) struct WriteOptions {
    pub mode: SaveMode,
    pub schema_mode: SchemaMode,
    pub replace_where: Option<Expr>,
    /// Whether an overwrite replaces only the partitions that the input has rows for.
    pub dynamic_partitions: bool,
    pub sizing: FileSizing,
    /// An application id and its version.
    pub txn: Option<(String, i64)>,
    /// The version to work on, in place of the latest.
    pub based_on: Option<Snapshot>,
    pub conditional_txns: Vec<ConditionalTxn>,
    /// The table that a stream writer was started on. No other may take its rows.
    pub stream_of: Option<Snapshot>,
    /// The name of the statement that the write carries out, if that defines the table afresh.
    pub creation: Option<&'static str>,
}

impl WriteOptions {
    /// Makes the write replace the table's rows and definition, under this name in the history.
    fn replace_table(&mut self, operation: &'static str) {
        self.mode = SaveMode::Overwrite;
        self.schema_mode = SchemaMode::Overwrite;
        self.creation = Some(operation);
    }

    /// Refuses options that contradict each other.
    fn validate(&self) -> Result<()> {
        let overwrites = self.mode == SaveMode::Overwrite;
        let has_predicate = self.replace_where.is_some();
        let overwrites_part = has_predicate || self.dynamic_partitions;
        if self.creation.is_some() && (overwrites_part || self.mode == SaveMode::Append) {
            bail!(
                InvalidInput,
                "a table can be replaced only together with all of its rows"
            );
        }
        if has_predicate && !overwrites {
            bail!(
                InvalidInput,
                "replace-where goes only with the overwrite mode"
            );
        }
        if self.dynamic_partitions && !overwrites {
            bail!(
                InvalidInput,
                "overwriting partitions goes only with the overwrite mode"
            );
        }
        if self.dynamic_partitions && has_predicate {
            bail!(
                InvalidInput,
                "a write cannot both overwrite partitions and have a replace-where predicate"
            );
        }
        if self.schema_mode == SchemaMode::Overwrite && (!overwrites || overwrites_part) {
            bail!(
                InvalidInput,
                "the schema can be overwritten only together with all of the table's rows"
            );
        }
        Ok(())
    }
}

/// An application version to record, provided that the table still holds `expected` for it.
#[derive(Clone)]
pub(crate) struct ConditionalTxn {
    pub app_id: String,
    pub expected: Option<i64>,
    pub version: i64,
}

operation!(Write writes => WriteReport);

/// The options that writing batches and loading files share.
macro_rules! write_options {
    () => {
        table_options!();

        /// Chooses what happens to a table that is already there.
        pub fn mode(mut self, mode: SaveMode) -> Self {
            self.options.mode = mode;
            self
        }

        /// Chooses what happens to columns that differ from the table's.
        pub fn schema_mode(mut self, mode: SchemaMode) -> Self {
            self.options.schema_mode = mode;
            self
        }

        /// Overwrites only the rows for which `predicate` is TRUE. Every new row must satisfy it.
        pub fn replace_where(mut self, predicate: impl Into<Expr>) -> Self {
            self.options.mode = SaveMode::Overwrite;
            self.options.replace_where = Some(predicate.into());
            self
        }

        /// Overwrites only the partitions that the input has rows for, as Spark's
        /// `partitionOverwriteMode=dynamic`.
        ///
        /// An unpartitioned table counts as one partition, and input without rows replaces nothing.
        /// Other writers may change the other partitions meanwhile. It is refused together with
        /// [`replace_where`](Self::replace_where) or [`SchemaMode::Overwrite`].
        pub fn overwrite_partitions(mut self) -> Self {
            self.options.mode = SaveMode::Overwrite;
            self.options.dynamic_partitions = true;
            self
        }

        /// Starts a new file at about this many bytes. The default is `delta.targetFileSize`, or
        /// 256 MiB.
        pub fn target_file_size(mut self, bytes: u64) -> Self {
            self.options.sizing.target_bytes = Some(bytes);
            self
        }

        /// Starts a new file at this many rows.
        pub fn max_rows_per_file(mut self, rows: u64) -> Self {
            self.options.sizing.max_rows = Some(rows);
            self
        }

        /// Makes the write happen exactly once: it is skipped if `app_id` has recorded `version` or
        /// a later one.
        pub fn txn(mut self, app_id: impl Into<String>, version: i64) -> Self {
            self.options.txn = Some((app_id.into(), version));
            self
        }
    };
}
pub(crate) use write_options;

impl Write {
    pub(crate) fn new(
        job: Job,
        input: Batches,
        options: WriteOptions,
        table: TableOptions,
    ) -> Self {
        Self {
            job,
            input,
            options,
            table,
        }
    }

    /// CREATE OR REPLACE TABLE: a write of no rows that leaves the table with these columns.
    pub(crate) fn replace_with_empty(job: Job, columns: Vec<Field>, table: TableOptions) -> Self {
        // Input may not have an identity column that the table always generates.
        let input_columns = columns.iter().filter(|field| !field.is_identity());
        let no_rows = RecordBatch::new_empty(arrow_schema(input_columns, ArrowForm::Rows));
        let mut options = WriteOptions::default();
        options.replace_table("CREATE OR REPLACE TABLE");
        let table = TableOptions {
            declared: columns,
            ..table
        };
        Self::new(job, no_rows.into(), options, table)
    }

    write_options!();

    /// Replaces a table that is already there, as `CREATE OR REPLACE TABLE ... AS SELECT` does, in
    /// one commit.
    ///
    /// The table gets the input's columns and rows, and the partitioning, clustering and properties
    /// given to this write. See [`Create::or_replace`](crate::operations::Create::or_replace) for
    /// what it keeps. To change the schema but keep the constraints and layout, use
    /// [`SchemaMode::Overwrite`].
    pub fn or_replace(mut self) -> Self {
        self.options
            .replace_table("CREATE OR REPLACE TABLE AS SELECT");
        self
    }

    /// Says that the rows were computed from `snapshot`, so that an overwrite fails if the rows it
    /// replaces have changed since. Without this, an overwrite replaces what is there when it
    /// starts, unless its rows
    /// [come straight from a scan](Batches#writing-a-tables-rows-back-to-it) of the table.
    pub fn based_on(mut self, snapshot: &Snapshot) -> Self {
        self.options.based_on = Some(snapshot.clone());
        self.input.forbid_reread();
        self
    }

    async fn run(self) -> Result<WriteReport> {
        run::write(self.job, self.input, self.options, self.table).await
    }
}
