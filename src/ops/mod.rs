//! The verbs: one file or folder for each.

/// Makes a builder awaitable through its `run` method, and gives it the options that all operations share.
macro_rules! operation {
    ($builder:ident => $report:ty) => {
        impl $builder {
            /// Calls `callback` as the operation advances, possibly from several threads.
            pub fn on_progress(mut self, callback: impl Fn($crate::Progress) + Send + Sync + 'static) -> Self {
                self.job.progress = $crate::runtime::progress::ProgressReporter::new(callback);
                self
            }
        }

        impl std::future::IntoFuture for $builder {
            type Output = $crate::Result<$report>;
            type IntoFuture = futures::future::BoxFuture<'static, Self::Output>;

            fn into_future(mut self) -> Self::IntoFuture {
                self.job.started = std::time::Instant::now();
                let span = tracing::info_span!(stringify!($builder), table = %self.job.handle.storage);
                Box::pin(tracing::Instrument::instrument(self.run(), span))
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
                self.job.user_metadata = Some(note.into());
                self
            }
        }
    };
}

pub mod ddl;
pub mod dml;
pub mod inspect;
pub mod job;
pub mod lost_marks;
pub mod maintenance;
pub mod ownership;
pub mod retry;
pub mod rewrite;
pub mod stream;
