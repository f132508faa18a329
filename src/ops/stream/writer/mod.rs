//! A long-lived writer that many tasks feed, and that commits on size or age.
//!
//! Each commit is a blind append of the buffered batches, with the last offset of each source as an
//! application transaction (a `txn` action) that never expires. A batch at or below that offset is
//! a replay, and is dropped. A commit that certainly failed is tried again; once one fails for
//! good, the writer takes nothing more.
//!
//! [`StreamWriter`] checks batches and sends them down a channel. `commit_loop` is the background
//! task at its other end, and `queue` holds what the two share.

mod commit_loop;
mod queue;

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use arrow::array::RecordBatch;
use futures::FutureExt;
use tokio::sync::{Semaphore, mpsc, oneshot};

use self::commit_loop::{CommitTrigger, StreamCommitLoop};
use self::queue::{PERMIT_BYTES, QueuedRequest, SourceOffset, StreamRequest, StreamWriterState};
use crate::batch::rows::batch_bytes;
use crate::error::{Result, err};
use crate::ops::dropped_txns::recover_dropped_txns;
use crate::ops::job::Job;
use crate::runtime::memory::Share;
use crate::runtime::task;

const DEFAULT_MAX_AGE: Duration = Duration::from_secs(1);
/// Longer than any wait, and short enough that adding it to an instant cannot overflow.
const LONGEST_MAX_AGE: Duration = Duration::from_secs(u32::MAX as u64);
/// The buffer holds the batches of this many commits: one that is being written, and the next.
const BUFFERED_COMMITS: usize = 2;
/// A semaphore's limit on a 32-bit machine.
const MAX_PERMITS: usize = u32::MAX as usize / 8;

/// Starts a [`StreamWriter`]. See [`Table::stream_writer`](crate::Table::stream_writer).
#[must_use = "an operation does nothing until it is awaited"]
pub struct StartStream {
    job: Job,
    max_bytes: Option<usize>,
    max_age: Duration,
}

operation!(StartStream writes => StreamWriter);

impl StartStream {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            max_bytes: None,
            max_age: DEFAULT_MAX_AGE,
        }
    }

    /// Commits once this many bytes of Arrow data wait. Writes are held back at twice as much.
    ///
    /// The default is an eighth of the memory limit, or less if a shared
    /// [`MemoryPool`](crate::MemoryPool) grants less. A size that is set here holds whatever the
    /// pool grants.
    pub fn max_bytes(mut self, bytes: usize) -> Self {
        self.max_bytes = Some(bytes);
        self
    }

    /// Commits once the oldest batch has waited this long. The default is one second.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.max_age = age.min(LONGEST_MAX_AGE);
        self
    }

    async fn run(self) -> Result<StreamWriter> {
        let snapshot = recover_dropped_txns(&self.job, self.job.writable_snapshot().await?).await?;
        self.job.parquet.resolve(snapshot.config())?;
        let state = Arc::new(Mutex::new(StreamWriterState::new(&snapshot)?));

        let memory = &self.job.storage().settings.memory;
        let wanted = self.max_bytes.unwrap_or(memory.share(Share::StreamBuffer));
        let reservation = memory.reserve(wanted.saturating_mul(BUFFERED_COMMITS));
        let max_bytes = self
            .max_bytes
            .unwrap_or(reservation.bytes() / BUFFERED_COMMITS);
        let trigger = CommitTrigger {
            permits: max_bytes / PERMIT_BYTES,
            age: self.max_age,
        };
        let total_permits = trigger
            .permits
            .saturating_mul(BUFFERED_COMMITS)
            .clamp(1, MAX_PERMITS);

        let (sender, receiver) = mpsc::unbounded_channel();
        let commit_loop =
            StreamCommitLoop::new(self.job, trigger, state.clone(), snapshot, reservation);
        task::spawn(commit_loop.run(receiver)).detach();
        Ok(StreamWriter {
            sender,
            state,
            buffer_permits: Arc::new(Semaphore::new(total_permits)),
            total_permits,
        })
    }
}

/// Appends batches from any number of tasks, each of which holds a clone.
///
/// A batch that the table would refuse fails its own call, and nothing else. If a commit fails, so
/// does every later call: going on would leave a hole before the next offset. Start a new writer,
/// and resume from its [`offset`](Self::offset). When the last clone is dropped, what is waiting is
/// committed in the background.
#[derive(Clone)]
pub struct StreamWriter {
    sender: mpsc::UnboundedSender<QueuedRequest>,
    state: Arc<Mutex<StreamWriterState>>,
    /// Bounds the channel by bytes: a batch holds its permits until it is committed.
    buffer_permits: Arc<Semaphore>,
    total_permits: usize,
}

/// Resolves, to the table's version, once a batch is durable. Dropping it does not take the batch
/// back.
#[derive(Debug)]
pub struct Receipt(oneshot::Receiver<Result<u64>>);

impl Future for Receipt {
    type Output = Result<u64>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<u64>> {
        self.0.poll_unpin(cx).map(|reply| match reply {
            Ok(result) => result,
            Err(_) => Err(err!(CommitOutcomeUnknown, "the stream writer was stopped")),
        })
    }
}

impl StreamWriter {
    /// The last offset of `source` that the table held at the start or that this writer has taken
    /// since.
    pub fn offset(&self, source: &str) -> Option<i64> {
        task::lock(&self.state).last_offset(source)
    }

    /// Queues a batch, waiting only while the buffer is full.
    pub async fn write(&self, batch: RecordBatch) -> Result<Receipt> {
        self.enqueue(batch, None).await
    }

    /// Queues a batch that ends at `offset` in `source`, and records the offset in the same commit
    /// as its rows.
    ///
    /// A batch whose offset is not above [`offset`](Self::offset) is a replay, and is dropped. Each
    /// source's batches must come in order, so from one task at a time.
    pub async fn write_at(
        &self,
        batch: RecordBatch,
        source: impl Into<String>,
        offset: i64,
    ) -> Result<Receipt> {
        let source = source.into();
        self.enqueue(batch, Some(SourceOffset { source, offset }))
            .await
    }

    /// Commits everything queued so far, and returns the table's version.
    pub async fn flush(&self) -> Result<u64> {
        self.send(StreamRequest::Flush)?.await
    }

    async fn enqueue(&self, batch: RecordBatch, offset: Option<SourceOffset>) -> Result<Receipt> {
        // A batch that is larger than the buffer takes all of it.
        let permit_count = batch_bytes(&batch)
            .div_ceil(PERMIT_BYTES)
            .clamp(1, self.total_permits);
        let permits = self
            .buffer_permits
            .clone()
            .acquire_many_owned(permit_count as u32)
            .await
            .map_err(|_| err!(Storage, "the stream writer was stopped"))?;
        // Checked now, so that a bad batch fails its own call and not the commit that it would
        // share.
        let rules = task::lock(&self.state).rules.clone();
        let batch_to_check = batch.clone();
        task::blocking(move || rules.conform_batch(&batch_to_check)).await?;
        self.send(StreamRequest::Append {
            batch,
            offset,
            permits,
        })
    }

    /// Holds the lock until the request is sent, so that offsets reach the commit loop in the order
    /// of acceptance.
    fn send(&self, mut request: StreamRequest) -> Result<Receipt> {
        let mut state = task::lock(&self.state);
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        if let Some(offset) = request.offset() {
            if state.is_replay(offset) {
                request = StreamRequest::Replay;
            } else {
                state.accept(offset);
            }
        }
        let (reply, receipt) = oneshot::channel();
        // If the commit loop is gone, the receipt says so.
        let _ = self.sender.send(QueuedRequest { request, reply });
        Ok(Receipt(receipt))
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Int64Array;

    use super::*;
    use crate::runtime::memory::MemoryPool;
    use crate::table::{Options, Table};

    const MIB: usize = 1 << 20;

    async fn table_in(pool: &MemoryPool) -> Table {
        let table = Options::new()
            .memory_pool(pool)
            .table("memory:///t")
            .unwrap();
        table.create("id long").await.unwrap();
        table
    }

    fn buffer_bytes(writer: &StreamWriter) -> usize {
        writer.total_permits * PERMIT_BYTES
    }

    #[tokio::test]
    async fn the_buffer_is_reserved_until_the_last_commit() {
        let pool = MemoryPool::new(64 * MIB);
        let table = table_in(&pool).await;
        let writer = table.stream_writer().await.unwrap();
        // Twice an eighth of the limit.
        assert_eq!(pool.reserved(), 16 * MIB);
        assert_eq!(buffer_bytes(&writer), 16 * MIB);

        let ids = Arc::new(Int64Array::from(vec![1, 2]));
        let batch = RecordBatch::try_from_iter([("id", ids as _)]).unwrap();
        let receipt = writer.write(batch).await.unwrap();
        drop(writer);
        assert_eq!(receipt.await.unwrap(), 1);
        let released = async {
            while pool.reserved() > 0 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(30), released)
            .await
            .unwrap();
    }

    #[tokio::test]
    async fn a_busy_pool_shrinks_only_the_default_buffer() {
        let pool = MemoryPool::new(64 * MIB);
        let table = table_in(&pool).await;
        let sized = table.stream_writer().max_bytes(100 * MIB).await.unwrap();
        assert_eq!(buffer_bytes(&sized), 200 * MIB);
        let default = table.stream_writer().await.unwrap();
        assert!(buffer_bytes(&default) < 16 * MIB);
        assert!(pool.reserved() <= pool.size());
    }
}
