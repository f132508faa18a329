//! Loads files into a table.
//!
//! A load lists its inputs once, reads them against the table's latest schema, and hands the rows
//! to a write, which makes one commit. With `skip_loaded`, that commit also sets a mark for each
//! file, and files whose marks the table already has are left out. An append that conflicts starts
//! again from the reading; any other failure is the write's, and commits nothing.

use std::sync::Arc;

use serde::Serialize;

use super::discover::{WhenEmpty, check_any_input, list_inputs};
use super::input::ImportInput;
use super::loaded::{InputMarks, NewInputs, identify_inputs, select_new_inputs};
use super::read::read_rows;
use super::relation::{file_fields, with_columns};
use super::source::Source;
use super::unpack::unpack_inputs;
use crate::batch::stream::Batches;
use crate::error::{ErrorKind, HasWarnings, Result, Warning, bail, warning};
use crate::expr::builder::Expr;
use crate::ops::ddl::table_options::{TableOptions, table_options};
use crate::ops::dml::write::{
    SaveMode, SchemaMode, Write, WriteOptions, WriteReport, skip_or_refuse, write_options,
};
use crate::ops::dropped_txns::recover_dropped_txns;
use crate::ops::job::{Job, into_strings};
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::schema::Field;
use crate::runtime::progress::ProgressReporter;
use crate::storage::staging::Staging;
use crate::table::Table;

/// What a load did.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LoadReport {
    /// The write. Its warnings include the guesses made about the files.
    #[serde(flatten)]
    pub write: WriteReport,
    /// Input files that were read.
    pub files_loaded: u64,
    /// Input files that had been loaded before.
    pub files_skipped: u64,
}

/// Computes the rows to write from those of the files, given the table's columns.
type RowProjection = Arc<dyn Fn(Batches, &[Field]) -> Result<Batches> + Send + Sync>;

/// Writes files to a table in one commit. See [`Table::load`].
#[must_use = "an operation does nothing until it is awaited"]
pub struct Load {
    job: Job,
    source: Source,
    options: WriteOptions,
    table: TableOptions,
    skips_loaded: bool,
    projection: Option<RowProjection>,
}

operation!(Load writes => LoadReport);

impl Table {
    /// Appends the rows of CSV, JSON, Parquet or Arrow files, of workbooks, or of archives of
    /// these, creating the table if there is none.
    ///
    /// See the [`import`](crate::import) module for an example.
    pub fn load(&self, source: Source) -> Load {
        Load {
            job: self.job(),
            source,
            options: WriteOptions::default(),
            table: TableOptions::default(),
            skips_loaded: false,
            projection: None,
        }
    }
}

impl Load {
    write_options!();

    /// Records each file with the commit, and skips those that an earlier load with this option
    /// recorded.
    ///
    /// A file is the same if both its location and its content are. One that has changed is loaded
    /// again in full, with a warning. Each member of an archive and each sheet of a workbook is a
    /// file of its own. It is no error if a folder or a glob has no files.
    pub fn skip_loaded(mut self) -> Self {
        self.skips_loaded = true;
        self
    }

    /// Writes what `projection` makes of the files' rows, which are then read without regard to the
    /// table's columns.
    pub(crate) fn project(
        mut self,
        projection: impl Fn(Batches, &[Field]) -> Result<Batches> + Send + Sync + 'static,
    ) -> Self {
        self.projection = Some(Arc::new(projection));
        self
    }

    async fn run(self) -> Result<LoadReport> {
        if self.skips_loaded && self.options.mode == SaveMode::Overwrite {
            bail!(
                InvalidInput,
                "skipping loaded files goes only with appending: \
                 an overwrite would drop their rows"
            );
        }
        let storage = self.job.storage();
        let source = &self.source;
        let mut warnings = Vec::new();
        let when_empty = if self.skips_loaded {
            WhenEmpty::Continue
        } else {
            WhenEmpty::Fail
        };
        let inputs = list_inputs(
            storage,
            &source.locations,
            &source.options,
            when_empty,
            &mut warnings,
        )
        .await?;
        let job = self.job.clone();
        let run = LoadRun {
            load: self,
            inputs,
            is_unpacked: false,
            marks: Vec::new(),
            warnings,
        };
        run_with_retries(&job, run).await
    }
}

/// A load whose inputs are listed.
struct LoadRun {
    load: Load,
    inputs: Vec<ImportInput>,
    is_unpacked: bool,
    /// The marks of each input. Empty unless loaded files are skipped.
    marks: Vec<InputMarks>,
    /// The warnings of listing and unpacking, with which each attempt starts.
    warnings: Vec<Warning>,
}

impl LoadRun {
    async fn load_once(&mut self) -> Result<LoadReport> {
        let load = &self.load;
        let snapshot = match load.job.handle.refresh().await? {
            Some(latest) if load.skips_loaded => {
                Some(recover_dropped_txns(&load.job, latest).await?)
            }
            other => other,
        };
        if let Some(snapshot) = &snapshot
            && let Some(write) = skip_or_refuse(snapshot, &load.options)?
        {
            return Ok(LoadReport {
                write,
                files_loaded: 0,
                files_skipped: 0,
            });
        }
        // Only now, since a replay need not download anything.
        if !self.is_unpacked {
            self.unpack().await?;
        }

        let new = if self.load.skips_loaded {
            select_new_inputs(&self.inputs, &self.marks, snapshot.as_ref()).await?
        } else {
            NewInputs {
                inputs: self.inputs.clone(),
                ..NewInputs::default()
            }
        };
        let mut options = self.load.options.clone();
        options.conditional_txns.extend(new.txns);
        let files_loaded = new.inputs.len() as u64;
        let files_skipped = self.inputs.len() as u64 - files_loaded;
        let write = match &snapshot {
            Some(snapshot) if new.inputs.is_empty() => {
                let unchanged = WriteReport {
                    version: snapshot.version(),
                    ..WriteReport::default()
                };
                unchanged.with_warnings(self.warnings.clone())
            }
            None if new.inputs.is_empty() => {
                let mut report = WriteReport::default().with_warnings(self.warnings.clone());
                report.warn(warning!(
                    FilesLeft,
                    "there are no files to load, so the table was not created"
                ));
                report
            }
            Some(snapshot) if options.schema_mode != SchemaMode::Overwrite => {
                self.write(new.inputs, &snapshot.config().fields, options)
                    .await?
            }
            _ => self.write(new.inputs, &[], options).await?,
        };
        Ok(LoadReport {
            write: write.with_warnings(new.warnings),
            files_loaded,
            files_skipped,
        })
    }

    async fn unpack(&mut self) -> Result<()> {
        let storage = self.load.job.storage();
        let options = &self.load.source.options;
        let mut warnings = self.warnings.clone();
        let listed = self.inputs.clone();
        let mut inputs = unpack_inputs(storage, listed, options, &mut warnings).await?;
        if self.load.skips_loaded {
            self.marks = identify_inputs(&mut inputs, storage).await?;
        } else {
            check_any_input(&inputs, &warnings)?;
        }
        self.inputs = inputs;
        self.warnings = warnings;
        self.is_unpacked = true;
        Ok(())
    }

    /// Writes the rows of `inputs`. The columns in `table_fields` keep their types.
    async fn write(
        &self,
        inputs: Vec<ImportInput>,
        table_fields: &[Field],
        options: WriteOptions,
    ) -> Result<WriteReport> {
        let load = &self.load;
        let mut warnings = self.warnings.clone();
        let reading = &load.source.options;
        let mut table_options = load.table.clone();
        let rows = if let Some(projection) = &load.projection {
            let rows = read_rows(&load.job, inputs, reading, &[], &mut warnings).await?;
            let fields = file_fields(&rows, reading)?;
            projection(with_columns(rows, fields, reading), table_fields)?
        } else {
            table_options.declared = reading.declared_fields()?;
            read_rows(&load.job, inputs, reading, table_fields, &mut warnings).await?
        };
        // The write keeps the load's Parquet options and user metadata. Progress is left to the
        // reading, which knows its total in bytes.
        let job = Job {
            progress: ProgressReporter::default(),
            ..load.job.clone()
        };
        let mut report = Write::new(job, rows, options, table_options).await?;
        // The guesses about the files come before the write's own warnings.
        warnings.extend(report.take_warnings());
        Ok(report.with_warnings(warnings))
    }
}

impl Retryable for LoadRun {
    type Report = LoadReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<LoadReport>> {
        let is_append = self.load.options.mode == SaveMode::Append;
        match self.load_once().await {
            Ok(report) => Ok(Attempt::Done(report)),
            // Unlike a stream, files can be read again, under whatever another writer has made of
            // the table.
            Err(error) if is_append && error.kind() == ErrorKind::Conflict => {
                if let Some(latest) = job.handle.refresh().await? {
                    for input in &mut self.inputs {
                        input.repin(&latest);
                    }
                }
                Ok(Attempt::Conflicted(error))
            }
            Err(error) => Err(error),
        }
    }
}
