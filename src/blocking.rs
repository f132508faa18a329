//! The whole API, for programs that have no async runtime.
//!
//! Where async code writes `.await`, write [`.wait()`](Wait::wait). Where it reads a stream, read
//! the iterator that [`.wait_each()`](WaitEach::wait_each) gives. The work runs on a Tokio runtime
//! that the process starts on first use, and that lives until it ends.
//!
//! ```
//! # fn main() -> alluvium::Result<()> {
//! use alluvium::Table;
//! use alluvium::arrow::{array::record_batch, datatypes as arrow_schema};
//! use alluvium::blocking::{Wait, WaitEach};
//!
//! let table = Table::new("memory:///flights")?;
//! table.append(record_batch!(("delay", Int64, [5, 40, 0]))?).txn("ingest", 1).wait()?;
//! table.delete("delay = 0").wait()?;
//!
//! let mut rows = 0;
//! for batch in table.scan().stream().wait()?.wait_each() {
//!     rows += batch?.num_rows();
//! }
//! assert_eq!(rows, 2);
//! # Ok(()) }
//! ```
//!
//! Any number of threads may wait at once. Async code, which includes hooks and committers, must
//! not wait: it would hold up a thread that the work may need. Do not share a
//! [`Table`](crate::Table) with a single-threaded runtime that is not always running: one task
//! commits for all the clones, on the runtime of whichever came first.

use std::io;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use futures::{Stream, TryStreamExt};
use tokio::runtime::{Builder, Runtime};

use crate::batch::stream::Batches;
use crate::error::{Error, Result};
use crate::runtime::threads::thread_count;

/// Runs an operation, or any async call of this crate, to its end.
pub trait Wait<T>: IntoFuture<Output = Result<T>> + Sized {
    /// Blocks this thread until the result is there.
    fn wait(self) -> Result<T> {
        let _context = runtime()?.enter();
        block_on(self.into_future())
    }
}

impl<T, F: IntoFuture<Output = Result<T>>> Wait<T> for F {}

/// Reads a stream of this crate, such as [`Batches`] or [`Files`](crate::Files), as an iterator.
pub trait WaitEach<T>: Stream<Item = Result<T>> + Unpin + Sized {
    /// An iterator whose `next` blocks until the stream has another item.
    fn wait_each(self) -> BlockingIter<Self> {
        BlockingIter(self)
    }
}

impl<T, S: Stream<Item = Result<T>> + Unpin> WaitEach<T> for S {}

/// The iterator that [`WaitEach::wait_each`] gives.
#[derive(Debug)]
#[must_use = "an iterator does nothing until it is read"]
pub struct BlockingIter<S>(S);

impl<S> BlockingIter<S> {
    /// The stream, for example to ask a scan for its metrics.
    pub fn get_ref(&self) -> &S {
        &self.0
    }
}

impl<T, S: Stream<Item = Result<T>> + Unpin> Iterator for BlockingIter<S> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Result<T>> {
        self.0.try_next().wait().transpose()
    }
}

impl Batches {
    /// The batches as Arrow's blocking reader, which other Arrow libraries and the C stream
    /// interface take.
    pub fn into_reader(self) -> impl RecordBatchReader + Send + 'static {
        BatchReader(self.wait_each())
    }
}

struct BatchReader(BlockingIter<Batches>);

impl Iterator for BatchReader {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let batch = self.0.next()?;
        Some(batch.map_err(ArrowError::from))
    }
}

impl RecordBatchReader for BatchReader {
    fn schema(&self) -> SchemaRef {
        self.0.get_ref().schema()
    }
}

fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: LazyLock<Result<Runtime>> = LazyLock::new(|| {
        start_runtime()
            .map_err(|error| Error::from(error).context("cannot start the runtime's threads"))
    });
    RUNTIME.as_ref().map_err(Error::clone)
}

fn start_runtime() -> io::Result<Runtime> {
    Builder::new_multi_thread()
        .worker_threads(thread_count())
        .thread_name("alluvium-io")
        .enable_all()
        .build()
}

/// The `block_on` of Tokio and that of `futures` both panic when they are called inside themselves.
/// This one does not.
fn block_on<F: Future>(future: F) -> F::Output {
    // Inside a Tokio task, a spent cooperative budget would leave the future pending for ever.
    let mut future = pin!(tokio::task::unconstrained(future));
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut context = Context::from_waker(&waker);
    loop {
        match future.as_mut().poll(&mut context) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
