//! Writes files to a table, at most once each if asked.

use serde::Serialize;

use super::input;
use super::source::Source;
use crate::error::HasWarnings;
use crate::error::Warning;
use crate::error::{ErrorKind, Result, bail};
use crate::expr::builder::Expr;
use crate::ops::ddl::create::{TableOptions, table_options};
use crate::ops::dml::write::{
    Mark, SaveMode, SchemaMode, Write, WriteOptions, WriteReport, settled_already, write_options,
};
use crate::ops::job::{Job, strings};
use crate::ops::lost_marks::with_lost_marks;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::protocol::actions::SetTransaction;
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

/// Writes files to a table in one commit. See [`Table::load`].
#[must_use = "an operation does nothing until it is awaited"]
pub struct Load {
    job: Job,
    source: Source,
    options: WriteOptions,
    table: TableOptions,
    skips_loaded: bool,
}

operation!(Load writes => LoadReport);

impl Table {
    /// Appends the rows of CSV, JSON, Parquet or Arrow files, creating the table if there is none.
    ///
    /// See the [`import`](crate::import) module for an example.
    pub fn load(&self, source: Source) -> Load {
        Load {
            job: self.job(),
            source,
            options: WriteOptions::default(),
            table: TableOptions::default(),
            skips_loaded: false,
        }
    }
}

impl Load {
    write_options!();

    /// Records each file with the commit, and skips those that an earlier load with this option recorded.
    ///
    /// A file is the same if both its location and its content are.
    pub fn skip_loaded(mut self) -> Self {
        self.skips_loaded = true;
        self
    }

    async fn run(self) -> Result<LoadReport> {
        if self.skips_loaded && self.options.mode == SaveMode::Overwrite {
            bail!(
                InvalidInput,
                "skipping loaded files goes only with appending: an overwrite would drop their rows"
            );
        }
        let mut warnings = Vec::new();
        let mut inputs = input::gather(&self.job, &self.source, &mut warnings).await?;
        let mut ids = Vec::new();
        for input in inputs.iter_mut().filter(|_| self.skips_loaded) {
            input.make_local(self.job.storage()).await?;
            // An application id is what every engine carries through its checkpoints.
            ids.push(format!(
                "{}{}",
                SetTransaction::LOADED_PREFIX,
                input.fingerprint().await?
            ));
        }
        run_with_retries(
            &self.job.clone(),
            LoadRun {
                load: self,
                inputs,
                ids,
                warnings,
            },
        )
        .await
    }

    async fn write(
        &self,
        inputs: &[input::Input],
        ids: &[String],
        mut warnings: Vec<Warning>,
    ) -> Result<LoadReport> {
        let snapshot = match self.job.handle.refresh().await? {
            Some(latest) if self.skips_loaded => Some(with_lost_marks(&self.job, latest).await?),
            other => other,
        };
        if let Some(write) = snapshot
            .as_ref()
            .map(|table| settled_already(table, &self.options))
            .transpose()?
            .flatten()
        {
            return Ok(LoadReport {
                write,
                files_loaded: 0,
                files_skipped: 0,
            });
        }
        let (mut options, mut table, mut fresh) =
            (self.options.clone(), self.table.clone(), Vec::new());
        for (at, input) in inputs.iter().enumerate() {
            let is_loaded = |id: &String| {
                options.marks.iter().any(|mark| mark.app_id == *id)
                    || snapshot
                        .as_ref()
                        .is_some_and(|it| it.txn_version(id).is_some())
            };
            if !ids.get(at).is_some_and(is_loaded) {
                options.marks.extend(ids.get(at).map(|id| Mark {
                    app_id: id.clone(),
                    expected: None,
                    version: 0,
                }));
                fresh.push(input.clone());
            }
        }
        let (files_loaded, files_skipped) =
            (fresh.len() as u64, (inputs.len() - fresh.len()) as u64);
        if let Some(snapshot) = snapshot.as_ref().filter(|_| fresh.is_empty()) {
            return Ok(LoadReport {
                write: WriteReport {
                    version: snapshot.version(),
                    ..WriteReport::default()
                },
                files_loaded,
                files_skipped,
            });
        }
        let fixed = snapshot
            .as_ref()
            .filter(|_| options.schema_mode != SchemaMode::Overwrite)
            .map_or(&[][..], |it| &it.config().fields);
        let rows = super::read::read(
            &self.job,
            fresh,
            &self.source.settings,
            fixed,
            &mut warnings,
        )
        .await?;
        table.declared = self
            .source
            .settings
            .schema
            .as_ref()
            .map(|columns| columns.fields())
            .transpose()?
            .unwrap_or_default();
        // The input reports the progress, in bytes of a known total.
        let job = Job {
            progress: crate::runtime::progress::ProgressReporter::default(),
            ..self.job.clone()
        };
        let mut write = Write::new(job, rows, options, table).await?;
        warnings.extend(write.take_warnings());
        write.warn_all(warnings);
        Ok(LoadReport {
            write,
            files_loaded,
            files_skipped,
        })
    }
}

struct LoadRun {
    load: Load,
    inputs: Vec<input::Input>,
    /// The application id of each input, if loaded files are skipped.
    ids: Vec<String>,
    warnings: Vec<Warning>,
}

impl Retryable for LoadRun {
    type Report = LoadReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<LoadReport>> {
        match self
            .load
            .write(&self.inputs, &self.ids, self.warnings.clone())
            .await
        {
            // Unlike a stream, files can be read again, under whatever another writer has made of the table.
            Err(error)
                if error.kind() == ErrorKind::Conflict
                    && self.load.options.mode == SaveMode::Append =>
            {
                if let Some(latest) = job.handle.refresh().await? {
                    self.inputs
                        .iter_mut()
                        .for_each(|input| input.repin(&latest));
                }
                Ok(Attempt::Conflicted(error))
            }
            done => done.map(Attempt::Done),
        }
    }
}
