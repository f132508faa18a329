//! A stream writer's background task: it gathers requests until a commit is due, commits them, and
//! answers each.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arrow::array::RecordBatch;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, timeout_at};

use super::queue::{QueuedRequest, StreamRequest, StreamWriterState};
use crate::error::{ErrorKind, Result};
use crate::ops::ddl::table_options::TableOptions;
use crate::ops::dml::write::{ConditionalTxn, Write, WriteOptions, WriteReport};
use crate::ops::job::Job;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::runtime::memory::Reservation;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::write::rules::RowRules;

/// Attempts at a commit that certainly failed, before the writer gives up.
const MAX_ATTEMPTS: usize = 6;

/// A commit is due when either of these is reached.
pub struct CommitTrigger {
    /// The size of the waiting batches, in the buffer's permits.
    pub permits: usize,
    /// How long the oldest request has waited.
    pub age: Duration,
}

/// Makes all of one stream writer's commits, one at a time.
pub struct StreamCommitLoop {
    /// Each append runs with a clone, and so with the writer's Parquet options, commit note and
    /// progress callback.
    job: Job,
    trigger: CommitTrigger,
    state: Arc<Mutex<StreamWriterState>>,
    /// The table when the writer started.
    start: Snapshot,
    /// The offsets that this writer has committed since, by source.
    committed_offsets: HashMap<String, i64>,
    /// The table's version after this writer's last commit.
    version: u64,
    /// The buffer's memory. It is held here because batches outlive the last `StreamWriter`.
    _reservation: Reservation,
}

impl StreamCommitLoop {
    pub fn new(
        job: Job,
        trigger: CommitTrigger,
        state: Arc<Mutex<StreamWriterState>>,
        start: Snapshot,
        reservation: Reservation,
    ) -> Self {
        Self {
            job,
            trigger,
            state,
            version: start.version(),
            start,
            committed_offsets: HashMap::new(),
            _reservation: reservation,
        }
    }

    /// Runs until every `StreamWriter` is dropped and the channel is empty.
    pub async fn run(mut self, mut receiver: UnboundedReceiver<QueuedRequest>) -> Result<()> {
        while let Some(first) = receiver.recv().await {
            let requests = self.gather(first, &mut receiver).await;
            let earlier_failure = task::lock(&self.state).failure.clone();
            let result = match earlier_failure {
                Some(failure) => Err(failure),
                None => self.commit(&requests).await,
            };
            if let Err(failure) = &result {
                task::lock(&self.state).failure = Some(failure.clone());
            }
            for queued in requests {
                // The caller may have dropped its receipt.
                let _ = queued.reply.send(result.clone());
            }
        }
        Ok(())
    }

    /// The requests of one commit: `first`, and those that arrive before the commit is due.
    async fn gather(
        &self,
        first: QueuedRequest,
        receiver: &mut UnboundedReceiver<QueuedRequest>,
    ) -> Vec<QueuedRequest> {
        let deadline = Instant::now() + self.trigger.age;
        let mut requests = Vec::new();
        let mut buffered_permits = 0;
        let mut queued = first;
        loop {
            if let StreamRequest::Append { permits, .. } = &queued.request {
                buffered_permits += permits.num_permits();
            }
            let is_flush = matches!(queued.request, StreamRequest::Flush);
            requests.push(queued);
            if is_flush || buffered_permits >= self.trigger.permits {
                return requests;
            }
            match timeout_at(deadline, receiver.recv()).await {
                Ok(Some(next)) => queued = next,
                // The last writer was dropped, or the deadline has passed.
                Ok(None) | Err(_) => return requests,
            }
        }
    }

    /// Appends the requests' batches in one commit, and returns the table's version.
    async fn commit(&mut self, requests: &[QueuedRequest]) -> Result<u64> {
        let mut batches = Vec::new();
        let mut last_offsets = BTreeMap::new();
        for queued in requests {
            if let StreamRequest::Append { batch, .. } = &queued.request {
                batches.push(batch.clone());
            }
            if let Some(end) = queued.request.offset() {
                last_offsets.insert(end.source.clone(), end.offset);
            }
        }
        if batches.is_empty() {
            return Ok(self.version);
        }
        let conditional_txns = last_offsets
            .iter()
            .map(|(source, offset)| self.conditional_txn(source, *offset))
            .collect();
        let append = BufferedAppend {
            batches,
            options: WriteOptions {
                conditional_txns,
                stream_of: Some(self.start.clone()),
                ..WriteOptions::default()
            },
            attempts: 0,
        };
        let report = run_with_retries(&self.job, append).await?;
        self.committed_offsets.extend(last_offsets);
        self.version = report.version;
        self.refresh_rules();
        Ok(report.version)
    }

    /// The application transaction that records `offset`. It expects the offset that this writer
    /// left in the table: any other means that a second instance is writing the same source.
    fn conditional_txn(&self, source: &str, offset: i64) -> ConditionalTxn {
        let committed = self.committed_offsets.get(source).copied();
        ConditionalTxn {
            app_id: source.to_owned(),
            expected: committed.or_else(|| self.start.txn_version(source)),
            version: offset,
        }
    }

    /// Has later batches checked against the schema and constraints that the table has now.
    fn refresh_rules(&self) {
        if let Some(latest) = self.job.handle.snapshots.known()
            && let Ok(rules) = RowRules::for_existing_table(latest.config())
        {
            task::lock(&self.state).rules = rules;
        }
    }
}

/// An append of batches that are still in memory, so that it can be repeated after any certain
/// failure.
struct BufferedAppend {
    batches: Vec<RecordBatch>,
    options: WriteOptions,
    attempts: usize,
}

impl Retryable for BufferedAppend {
    type Report = WriteReport;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<WriteReport>> {
        self.attempts += 1;
        let rows = self.batches.clone().into();
        let write = Write::new(
            job.clone(),
            rows,
            self.options.clone(),
            TableOptions::default(),
        );
        let error = match write.await {
            Ok(report) => return Ok(Attempt::Done(report)),
            Err(error) => error,
        };
        let is_retryable = matches!(error.kind(), ErrorKind::Storage | ErrorKind::Conflict);
        if is_retryable && self.attempts < MAX_ATTEMPTS {
            Ok(Attempt::Conflicted(error))
        } else {
            Err(error)
        }
    }
}
