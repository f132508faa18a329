//! A long-lived writer that many tasks feed, and that commits on size or age.

use std::collections::{BTreeMap, HashMap};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use arrow::array::RecordBatch;
use futures::FutureExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::batch::rows::batch_bytes;
use crate::error::{Error, ErrorKind, Result, err};
use crate::ops::ddl::create::TableOptions;
use crate::ops::dml::write::{Mark, Write, WriteOptions, WriteReport};
use crate::ops::job::Job;
use crate::ops::lost_marks::with_lost_marks;
use crate::ops::retry::{Attempt, Retryable, run_with_retries};
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::write::rules::RowRules;

/// Buffered bytes are counted in units of this size, as a semaphore holds fewer than 2^32.
const PERMIT_BYTES: usize = 1024;
/// Tries at a commit that certainly failed, before the writer gives up.
const ATTEMPTS: usize = 6;

/// Starts a [`StreamWriter`]. See [`Table::stream_writer`](crate::Table::stream_writer).
#[must_use = "an operation does nothing until it is awaited"]
pub struct StartStream {
    job: Job,
    max_bytes: usize,
    max_age: Duration,
}

operation!(StartStream writes => StreamWriter);

impl StartStream {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            max_bytes: job.storage().settings.memory.limit() / 8,
            max_age: Duration::from_secs(1),
            job,
        }
    }

    /// Commits once this many bytes of Arrow data wait. Writes are held back at twice as much. The default is an
    /// eighth of the memory limit.
    pub fn max_bytes(mut self, bytes: usize) -> Self {
        self.max_bytes = bytes;
        self
    }

    /// Commits once the oldest batch has waited this long. The default is one second.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.max_age = age.min(Duration::from_secs(u32::MAX.into()));
        self
    }

    async fn run(self) -> Result<StreamWriter> {
        let snapshot = with_lost_marks(&self.job, self.job.writable().await?).await?;
        let capacity = (self.max_bytes / PERMIT_BYTES)
            .saturating_mul(2)
            .clamp(1, u32::MAX as usize / 8);
        let state = Arc::new(Mutex::new(State {
            rules: RowRules::new(snapshot.config())?,
            start: snapshot.clone(),
            accepted: HashMap::new(),
            failure: None,
        }));
        let (sender, receiver) = mpsc::unbounded_channel();
        let committer = Committer {
            options: self,
            state: state.clone(),
            recorded: HashMap::new(),
            version: snapshot.version(),
        };
        task::spawn(committer.run(receiver)).detach();
        Ok(StreamWriter {
            sender,
            state,
            room: Arc::new(Semaphore::new(capacity)),
            capacity,
        })
    }
}

struct State {
    rules: Arc<RowRules>,
    /// The table when the writer started, which holds the offsets to resume from.
    start: Snapshot,
    /// The highest offset taken from each source.
    accepted: HashMap<String, i64>,
    failure: Option<Error>,
}

impl State {
    fn offset(&self, source: &str) -> Option<i64> {
        self.accepted
            .get(source)
            .copied()
            .or_else(|| self.start.txn_version(source))
    }
}

#[derive(Default)]
struct Entry {
    batch: Option<(RecordBatch, OwnedSemaphorePermit)>,
    offset: Option<(String, i64)>,
    is_flush: bool,
}

type Message = (Entry, oneshot::Sender<Result<u64>>);

/// Appends batches from any number of tasks, each of which holds a clone.
///
/// A batch that the table would refuse fails its own call, and nothing else. If a commit fails, so does every
/// later call: going on would leave a hole before the next offset. Start a new writer, and resume from its
/// [`offset`](Self::offset). When the last clone is dropped, what is waiting is committed in the background.
#[derive(Clone)]
pub struct StreamWriter {
    sender: mpsc::UnboundedSender<Message>,
    state: Arc<Mutex<State>>,
    room: Arc<Semaphore>,
    capacity: usize,
}

/// Resolves, to the table's version, once a batch is durable. Dropping it does not take the batch back.
#[derive(Debug)]
pub struct Receipt(oneshot::Receiver<Result<u64>>);

impl Future for Receipt {
    type Output = Result<u64>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<u64>> {
        self.0.poll_unpin(cx).map(|reply| {
            reply.unwrap_or_else(|_| {
                Err(err!(CommitOutcomeUnknown, "the stream writer was stopped"))
            })
        })
    }
}

impl StreamWriter {
    /// The last offset of `source` that the table held at the start or that this writer has taken since.
    pub fn offset(&self, source: &str) -> Option<i64> {
        task::lock(&self.state).offset(source)
    }

    /// Queues a batch, waiting only while the buffer is full.
    pub async fn write(&self, batch: RecordBatch) -> Result<Receipt> {
        self.enqueue(batch, None).await
    }

    /// Queues a batch that ends at `offset` in `source`, and records the offset in the same commit as its rows.
    ///
    /// A batch whose offset is not above [`offset`](Self::offset) is a replay, and is dropped. Each source's
    /// batches must come in order, so from one task at a time.
    pub async fn write_at(
        &self,
        batch: RecordBatch,
        source: impl Into<String>,
        offset: i64,
    ) -> Result<Receipt> {
        self.enqueue(batch, Some((source.into(), offset))).await
    }

    /// Commits everything queued so far, and returns the table's version.
    pub async fn flush(&self) -> Result<u64> {
        self.send(Entry {
            is_flush: true,
            ..Entry::default()
        })?
        .await
    }

    async fn enqueue(&self, batch: RecordBatch, offset: Option<(String, i64)>) -> Result<Receipt> {
        let permits = batch_bytes(&batch)
            .div_ceil(PERMIT_BYTES)
            .clamp(1, self.capacity) as u32;
        let permit = self
            .room
            .clone()
            .acquire_many_owned(permits)
            .await
            .map_err(|_| err!(Storage, "the stream writer was stopped"))?;
        let (rules, checked) = (task::lock(&self.state).rules.clone(), batch.clone());
        task::blocking(move || rules.admit(&checked)).await?;
        self.send(Entry {
            batch: Some((batch, permit)),
            offset,
            is_flush: false,
        })
    }

    fn send(&self, mut entry: Entry) -> Result<Receipt> {
        let mut state = task::lock(&self.state);
        state.failure.clone().map_or(Ok(()), Err)?;
        match &entry.offset {
            Some((source, offset)) if state.offset(source) >= Some(*offset) => {
                entry = Entry::default()
            }
            Some((source, offset)) => _ = state.accepted.insert(source.clone(), *offset),
            None => {}
        }
        let (reply, receipt) = oneshot::channel();
        // If the committer is gone, the receipt says so.
        let _ = self.sender.send((entry, reply));
        Ok(Receipt(receipt))
    }
}

struct Committer {
    options: StartStream,
    state: Arc<Mutex<State>>,
    /// The offsets that this writer has committed.
    recorded: HashMap<String, i64>,
    version: u64,
}

impl Committer {
    async fn run(mut self, mut receiver: mpsc::UnboundedReceiver<Message>) -> Result<()> {
        while let Some(first) = receiver.recv().await {
            let (deadline, mut messages, mut permits, mut next) = (
                Instant::now() + self.options.max_age,
                Vec::new(),
                0,
                Some(first),
            );
            while let Some(message) = next {
                permits += message
                    .0
                    .batch
                    .as_ref()
                    .map_or(0, |(_, permit)| permit.num_permits());
                let is_due = message.0.is_flush || permits >= self.options.max_bytes / PERMIT_BYTES;
                messages.push(message);
                next = if is_due {
                    None
                } else {
                    timeout_at(deadline, receiver.recv()).await.ok().flatten()
                };
            }
            let failure = task::lock(&self.state).failure.clone();
            let result = match failure {
                Some(earlier) => Err(earlier),
                None => self.commit(&messages).await,
            };
            task::lock(&self.state).failure = result.as_ref().err().cloned();
            messages
                .into_iter()
                .for_each(|(_, reply)| _ = reply.send(result.clone()));
        }
        Ok(())
    }

    async fn commit(&mut self, messages: &[Message]) -> Result<u64> {
        let batches: Vec<_> = messages
            .iter()
            .filter_map(|(entry, _)| Some(entry.batch.as_ref()?.0.clone()))
            .collect();
        let offsets: BTreeMap<_, _> = messages
            .iter()
            .filter_map(|(entry, _)| entry.offset.clone())
            .collect();
        if batches.is_empty() {
            return Ok(self.version);
        }
        // If the table holds another offset than we left there, a second instance is writing this source.
        let start = task::lock(&self.state).start.clone();
        let mark = |(source, offset): (&String, &i64)| Mark {
            app_id: source.clone(),
            expected: self
                .recorded
                .get(source)
                .copied()
                .or_else(|| start.txn_version(source)),
            version: *offset,
        };
        let marks = offsets.iter().map(mark).collect();
        let options = WriteOptions {
            marks,
            stream_of: Some(start),
            ..WriteOptions::default()
        };
        let job = &self.options.job;
        let report = run_with_retries(
            job,
            BufferedAppend {
                batches,
                options,
                attempts: 0,
            },
        )
        .await?;
        self.recorded.extend(offsets);
        self.version = report.version;
        if let Some(rules) = job
            .handle
            .known()
            .and_then(|latest| RowRules::new(latest.config()).ok())
        {
            task::lock(&self.state).rules = rules;
        }
        Ok(report.version)
    }
}

/// An append of batches that are still in memory, so that it can be repeated after any certain failure.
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
        match Write::new(
            job.clone(),
            rows,
            self.options.clone(),
            TableOptions::default(),
        )
        .await
        {
            Err(error)
                if matches!(error.kind(), ErrorKind::Storage | ErrorKind::Conflict)
                    && self.attempts < ATTEMPTS =>
            {
                Ok(Attempt::Conflicted(error))
            }
            done => done.map(Attempt::Done),
        }
    }
}
