//! Writes rows for a transaction to add. The transaction owns the files, and deletes them if its
//! commit fails.

use futures::future::BoxFuture;

use super::Transaction;
use super::write_files::{file_options, reads_of_table, write_staged};
use crate::batch::stream::Batches;
use crate::error::{Result, bail};
use crate::ops::job::Job;
use crate::parquet::options::ParquetOptions;
use crate::runtime::progress::{Progress, ProgressReporter};
use crate::storage::staging::Staging;
use crate::write::layout::FileSizing;

/// Adds rows to a transaction. See [`Transaction::append`].
#[must_use = "an operation does nothing until it is awaited"]
pub struct AppendRows<'a> {
    transaction: &'a mut Transaction,
    job: Job,
    rows: Batches,
    sizing: FileSizing,
}

impl<'a> AppendRows<'a> {
    pub(super) fn new(transaction: &'a mut Transaction, rows: Batches) -> Self {
        Self {
            job: transaction.job.clone(),
            transaction,
            rows,
            sizing: FileSizing::default(),
        }
    }

    file_options!();

    /// Calls `callback` as the rows are written, possibly from several threads.
    pub fn on_progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.job.progress = ProgressReporter::new(callback);
        self
    }

    async fn run(self) -> Result<()> {
        let snapshot = self.transaction.snapshot();
        let reads = reads_of_table(&self.rows, snapshot);
        if let Some(other) = reads
            .iter()
            .find(|read| read.snapshot.version() != snapshot.version())
        {
            bail!(
                InvalidInput,
                "the rows come from version {} of the table, but the transaction works on version \
                 {}",
                other.snapshot.version(),
                snapshot.version()
            );
        }
        let staging = Staging::new(self.job.storage());
        let written = write_staged(&self.job, snapshot, &staging, self.rows, self.sizing).await;
        let added = written.and_then(|files| self.transaction.add_files(files));
        staging.discard_on_error(added).await?;

        let changes = &mut self.transaction.changes;
        changes.staging.adopt(staging.release(|_| true));
        changes
            .read_filters
            .extend(reads.into_iter().map(|read| read.filter));
        Ok(())
    }
}

impl<'a> IntoFuture for AppendRows<'a> {
    type Output = Result<()>;
    type IntoFuture = BoxFuture<'a, Result<()>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
