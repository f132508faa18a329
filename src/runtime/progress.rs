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

type Callback = Arc<dyn Fn(Progress) + Send + Sync>;

/// Where an operation sends its progress; by default, nowhere.
#[derive(Clone, Default)]
pub(crate) struct ProgressReporter(Option<Callback>);

impl ProgressReporter {
    pub fn new(callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(callback)))
    }

    pub fn into_callback(self) -> impl Fn(Progress) + Send + Sync {
        move |progress| self.0.iter().for_each(|callback| callback(progress))
    }

    pub fn stage(&self, stage: &'static str, unit: Unit, total: Option<u64>) -> ProgressStage {
        let stage = ProgressStage(self.0.clone().map(|callback| {
            (
                callback,
                Arc::new(Mutex::new(Progress {
                    stage,
                    unit,
                    done: 0,
                    total,
                })),
            )
        }));
        stage.advance(0);
        stage
    }
}

#[derive(Clone, Default)]
pub(crate) struct ProgressStage(Option<(Callback, Arc<Mutex<Progress>>)>);

impl ProgressStage {
    pub fn advance(&self, by: u64) {
        if let Some((callback, progress)) = &self.0 {
            // Called under the lock, so that the counts that it sees never go back.
            let mut progress = task::lock(progress);
            progress.done = progress.done.saturating_add(by);
            callback(*progress);
        }
    }
}
