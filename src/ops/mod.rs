//! The verbs, each in a file or folder of its own, grouped by kind.
//!
//! A verb is a builder that holds a [`Job`](job::Job) and has a `run` method. One that commits does
//! so under the [`retry`] driver. Those that change rows share [`rewrite`], those that take in
//! other programs' files share [`adopt`], those that copy files share [`file_copy`], and those that
//! delete files share [`ownership`].

/// Makes a builder awaitable through its `run` method, and gives it the options that operations
/// share.
///
/// `commits` adds those of a commit, and `writes` also those of new data files.
macro_rules! operation {
    ($builder:ident => $report:ty) => {
        impl $builder {
            /// Calls `callback` as the operation advances, possibly from several threads.
            pub fn on_progress(
                mut self,
                callback: impl Fn($crate::Progress) + Send + Sync + 'static,
            ) -> Self {
                self.job.progress = $crate::runtime::progress::ProgressReporter::new(callback);
                self
            }
        }

        impl std::future::IntoFuture for $builder {
            type Output = $crate::Result<$report>;
            type IntoFuture = futures::future::BoxFuture<'static, Self::Output>;

            fn into_future(mut self) -> Self::IntoFuture {
                self.job.started = std::time::Instant::now();
                let table = &self.job.handle.storage;
                let span = tracing::info_span!(stringify!($builder), %table);
                let run = async move {
                    self.job.annotations.check()?;
                    let started = self.job.started;
                    let result = self.run().await;
                    let ms = started.elapsed().as_millis();
                    match &result {
                        Ok(_) => tracing::debug!(ms, "done"),
                        Err(error) => tracing::debug!(ms, kind = ?error.kind(), "failed"),
                    }
                    result
                };
                Box::pin(tracing::Instrument::instrument(run, span))
            }
        }
    };
    ($builder:ident writes => $report:ty) => {
        operation!($builder commits => $report);

        impl $builder {
            /// Chooses how the new data files are encoded.
            pub fn parquet_options(mut self, options: $crate::ParquetOptions) -> Self {
                self.job.parquet = options;
                self
            }
        }
    };
    ($builder:ident commits => $report:ty) => {
        operation!($builder => $report);

        impl $builder {
            /// Stores a note with the commit, which history shows as `userMetadata`.
            pub fn user_metadata(mut self, note: impl Into<String>) -> Self {
                self.job.annotations.user_metadata = Some(note.into());
                self
            }

            /// Adds a member of your own to the commit's `commitInfo`, as JSON.
            ///
            /// A name that Delta writers use themselves, such as `operation`, makes the operation
            /// fail.
            pub fn commit_info(
                mut self,
                name: impl Into<String>,
                value: impl serde::Serialize,
            ) -> Self {
                self.job.annotations.set_member(name.into(), value);
                self
            }

            /// Leaves any checkpoint, index upkeep and auto-compaction to
            /// [`Table::upkeep`](crate::Table::upkeep).
            pub fn defer_upkeep(mut self) -> Self {
                self.job.upkeep = $crate::transaction::UpkeepTiming::Deferred;
                self
            }
        }
    };
}

mod adopt;
pub mod ddl;
pub mod dml;
pub mod dropped_txns;
mod file_copy;
pub mod folder_conflicts;
pub mod hidden_files;
pub mod inspect;
pub mod job;
pub mod load_marks;
pub mod maintenance;
pub mod ownership;
pub mod retry;
pub mod rewrite;
pub mod stream;
