//! Writes rows to data files in a table's folder, and commits nothing.
//!
//! The rows are checked and stored as an append's are. On a failure the files are deleted.

use futures::TryStreamExt;

use super::staged::{FileWriter, StagedFiles};
use crate::batch::stream::Batches;
use crate::error::{Error, Result, bail};
use crate::ops::job::Job;
use crate::ops::rewrite::admit::admit_batches;
use crate::ops::rewrite::sink::{ChangeRecording, SinkDestination, TableSink};
use crate::parquet::options::ParquetOptions;
use crate::protocol::actions::Add;
use crate::protocol::schema;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::Unit;
use crate::scan::origin::TableRead;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::write::layout::{FileContent, FileSizing};
use crate::write::rules::RowRules;

/// The options of a builder that has a `job` and a `sizing`, and that writes files without
/// committing them.
macro_rules! file_options {
    () => {
        /// Starts a new file at about this many bytes. The default is `delta.targetFileSize`, or
        /// 256 MiB.
        pub fn target_file_size(mut self, bytes: u64) -> Self {
            self.sizing.target_bytes = Some(bytes);
            self
        }

        /// Starts a new file at this many rows.
        pub fn max_rows_per_file(mut self, rows: u64) -> Self {
            self.sizing.max_rows = Some(rows);
            self
        }

        /// Chooses how the files are encoded.
        pub fn parquet_options(mut self, options: ParquetOptions) -> Self {
            self.job.parquet = options;
            self
        }
    };
}
pub(super) use file_options;

/// Writes data files for a later commit. See [`Table::write_files`](crate::Table::write_files).
#[must_use = "an operation does nothing until it is awaited"]
pub struct WriteFiles {
    job: Job,
    rows: Batches,
    sizing: FileSizing,
}

operation!(WriteFiles => StagedFiles);

impl WriteFiles {
    pub(crate) fn new(job: Job, rows: Batches) -> Self {
        Self {
            job,
            rows,
            sizing: FileSizing::default(),
        }
    }

    file_options!();

    async fn run(self) -> Result<StagedFiles> {
        let storage = self.job.storage();
        let snapshot = self.job.writable_snapshot().await?;
        if !reads_of_table(&self.rows, &snapshot).is_empty() {
            bail!(
                InvalidInput,
                "the rows come from the table's latest version, and the commit could not tell if \
                 they had changed; use `Transaction::append`, or read a version by its number and \
                 commit with `Table::transaction_on`"
            );
        }
        let staging = Staging::new(storage);
        let written = write_staged(&self.job, &snapshot, &staging, self.rows, self.sizing).await;
        let staged = staging.discard_on_error(written).await?;
        // The machine that commits may not be the one whose cache holds the new names.
        staging
            .discard_on_error(storage.sync_names(&staged.paths()).await)
            .await?;
        Ok(staged)
    }
}

/// Writes `rows` through `staging`, as `snapshot` demands.
pub(super) async fn write_staged(
    job: &Job,
    snapshot: &Snapshot,
    staging: &Staging,
    rows: Batches,
    sizing: FileSizing,
) -> Result<StagedFiles> {
    let write_start = job.storage().now();
    let config = snapshot.config();
    let input = rows.schema();
    check_identity_columns(
        config,
        input.fields().iter().map(|field| field.name().as_str()),
    )?;
    let rules = RowRules::for_existing_table(config)?;
    // The hint would be to merge the schemas, which only a write that commits can do.
    rules
        .check_input(input.fields())
        .map_err(Error::without_hint)?;

    let destination = SinkDestination::new(job, config, &snapshot.clustering(), staging);
    let mut sink = TableSink::new(
        &destination,
        FileContent::Fresh,
        sizing,
        ChangeRecording::Off,
    )?;
    let stage = job.progress.stage("writing", Unit::Rows, None);
    let mut admitted = admit_batches(rows, &rules, None, sink.memory());
    while let Some(rows) = admitted.try_next().await? {
        // A batch whose columns differ from the stream's schema could still have drawn identity
        // values.
        if rules.config_with_identity_marks()? != *config {
            bail!(
                InvalidInput,
                "a batch lacks an identity column that the stream's schema has"
            );
        }
        stage.advance(rows.len as u64);
        sink.data.write(rows).await?;
    }
    let files: Vec<Add> = sink.finish().await?.adds;
    Ok(StagedFiles::new(
        snapshot,
        write_start,
        FileWriter::Library,
        files,
    ))
}

/// The scans of `snapshot`'s table that `rows` come from.
pub(super) fn reads_of_table(rows: &Batches, snapshot: &Snapshot) -> Vec<TableRead> {
    let Some(origin) = rows.origin() else {
        return Vec::new();
    };
    let reads = origin
        .reads
        .iter()
        .filter(|read| read.snapshot.is_same_table(snapshot));
    reads.cloned().collect()
}

/// Identity values are handed out by the commit that records them. Separate writers would give the
/// same ones.
pub(super) fn check_identity_columns<'a>(
    config: &TableConfiguration,
    given: impl Iterator<Item = &'a str> + Clone,
) -> Result<()> {
    for field in config.fields.iter().filter(|field| field.is_identity()) {
        if schema::find_name(given.clone(), &field.name).is_none() {
            bail!(
                Unsupported,
                "the identity column `{}` cannot get its values in files that are committed \
                 later; use `Table::append`",
                field.name
            );
        }
    }
    Ok(())
}
