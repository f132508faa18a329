//! Progress reports from running operations.

use std::sync::{Arc, Mutex};

use super::task;

/// What a [`Progress`] counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unit {
    /// Table rows.
    Rows,
    /// Files.
    Files,
    /// Stored bytes.
    Bytes,
}

/// How far one stage of an operation has come.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Progress {
    /// A word or two for people, such as "rewriting". The wording may change.
    pub stage: &'static str,
    /// What `done` and `total` count.
    pub unit: Unit,
    /// How much of the stage is finished.
    pub done: u64,
    /// How much there is, if that is known.
    pub total: Option<u64>,
}

type ProgressCallback = Arc<dyn Fn(Progress) + Send + Sync>;

/// Where an operation sends its progress; by default, nowhere.
#[derive(Clone, Default)]
pub(crate) struct ProgressReporter(Option<ProgressCallback>);

impl ProgressReporter {
    pub fn new(callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(callback)))
    }

    pub fn into_callback(self) -> impl Fn(Progress) + Send + Sync {
        move |progress| {
            if let Some(callback) = &self.0 {
                callback(progress);
            }
        }
    }

    /// Starts a stage, and reports it at once with nothing done.
    pub fn stage(&self, name: &'static str, unit: Unit, total: Option<u64>) -> ProgressStage {
        tracing::debug!(total, ?unit, "{name}");
        let Some(callback) = self.0.clone() else {
            return ProgressStage::default();
        };
        let progress = Progress {
            stage: name,
            unit,
            done: 0,
            total,
        };
        callback(progress);
        let progress = Mutex::new(progress);
        ProgressStage(Some(Arc::new(ReportedStage { callback, progress })))
    }
}

/// One stage of an operation. Its clones add to one count; the default counts nothing.
#[derive(Clone, Default)]
pub(crate) struct ProgressStage(Option<Arc<ReportedStage>>);

struct ReportedStage {
    callback: ProgressCallback,
    progress: Mutex<Progress>,
}

impl ProgressStage {
    pub fn advance(&self, amount: u64) {
        let Some(stage) = &self.0 else { return };
        // The callback runs under the lock, so that the counts that it sees never go back.
        let mut progress = task::lock(&stage.progress);
        progress.done = progress.done.saturating_add(amount);
        (stage.callback)(*progress);
    }
}
