//! Background work on the caller's Tokio runtime.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::oneshot;
use tokio::task::{JoinError, JoinHandle};
use tracing::{Instrument, Span};

use super::threads;
pub use super::threads::{cores, map};
use crate::error::{Error, Result, err};

/// Work that is already running. Dropping it cancels what has not run yet.
pub struct Task<T>(Option<JoinHandle<Result<T>>>);

/// Starts a future now, so that it advances while nobody polls it.
pub fn spawn<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Task<T> {
    Task(
        Handle::try_current()
            .ok()
            .map(|runtime| runtime.spawn(work.in_current_span())),
    )
}

/// Starts CPU work or blocking I/O off the async threads.
pub fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Task<T> {
    let span = Span::current();
    Task(
        Handle::try_current()
            .ok()
            .map(|runtime| runtime.spawn_blocking(move || span.in_scope(work))),
    )
}

/// Starts heavy CPU work that waits for nothing but a local disk.
pub fn compute<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Task<T> {
    // A single-threaded runtime may have paused its clock, which would run ahead of threads that Tokio does not know.
    let is_threaded =
        Handle::try_current().is_ok_and(|it| it.runtime_flavor() != RuntimeFlavor::CurrentThread);
    let Some(pool) = is_threaded.then(threads::pool).flatten() else {
        return blocking(work);
    };
    let ((reply, answer), span) = (oneshot::channel(), Span::current());
    threads::submit(pool, move || {
        if !reply.is_closed() {
            let _ = reply.send(catch_unwind(AssertUnwindSafe(|| span.in_scope(work))));
        }
    });
    spawn(async {
        answer
            .await
            .map_err(|_| shutting_down())?
            .unwrap_or_else(|panic| resume_unwind(panic))
    })
}

/// Work that `is_heavy` is [`compute`]d. The rest should not queue behind another operation's heavy work.
pub fn compute_if<T: Send + 'static>(
    is_heavy: bool,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Task<T> {
    if is_heavy {
        compute(work)
    } else {
        blocking(work)
    }
}

fn shutting_down() -> Error {
    err!(Storage, "the runtime is shutting down")
}

impl<T> Task<T> {
    /// Lets the work finish with nobody waiting for it.
    pub fn detach(mut self) {
        self.0.take();
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        match &mut self.0 {
            Some(handle) => handle
                .poll_unpin(cx)
                .map(|joined| joined.unwrap_or_else(|error| Err(died(error)))),
            None => Poll::Ready(Err(err!(
                Unsupported,
                "alluvium must be called from inside a Tokio runtime"
            ))),
        }
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        if let Some(handle) = &self.0 {
            handle.abort();
        }
    }
}

/// A panic reaches the caller as an error. It says nothing about the table, so it is not `Corrupt`.
fn died(error: JoinError) -> Error {
    let Ok(panic) = error.try_into_panic() else {
        return shutting_down();
    };
    let text = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or_else(|| panic.downcast_ref::<&str>().copied());
    err!(
        Internal,
        "a task panicked: {}",
        text.unwrap_or("no reason given")
    )
}

/// Runs jobs ahead of the consumer while their weights sum to less than `capacity`, and yields results in order.
pub fn read_ahead<T, F>(
    jobs: impl Stream<Item = Result<(usize, F)>> + Send + 'static,
    capacity: usize,
) -> BoxStream<'static, Result<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let mut jobs = jobs.boxed().fuse();
    let mut running: VecDeque<(usize, Task<T>)> = VecDeque::new();
    let mut load = 0;
    stream::poll_fn(move |cx| {
        while load < capacity || running.is_empty() {
            match jobs.poll_next_unpin(cx) {
                Poll::Ready(Some(Ok((weight, job)))) => {
                    load += weight;
                    running.push_back((weight, spawn(job)));
                }
                Poll::Ready(Some(Err(error))) => {
                    running.push_back((0, spawn(async { Err(error) })))
                }
                Poll::Ready(None) if running.is_empty() => return Poll::Ready(None),
                Poll::Ready(None) | Poll::Pending => break,
            }
        }
        let Some((weight, first)) = running.front_mut() else {
            return Poll::Pending;
        };
        let result = ready!(first.poll_unpin(cx));
        load -= *weight;
        running.pop_front();
        Poll::Ready(Some(result))
    })
    .boxed()
}

/// Runs up to `width` jobs at a time, and yields their results in order.
pub fn in_parallel<T, F>(jobs: Vec<F>, width: usize) -> BoxStream<'static, Result<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    read_ahead(stream::iter(jobs.into_iter().map(weigh_one)), width)
}

fn weigh_one<F>(job: F) -> Result<(usize, F)> {
    Ok((1, job))
}

/// A blocking source of items, such as a Parquet decoder.
pub type Producer<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// The items that one turn on a blocking thread produced, and the producer if it has more.
pub struct Turn<T> {
    items: Vec<T>,
    rest: Option<Producer<T>>,
    bytes: usize,
    weigh: fn(&T) -> usize,
    /// Whether the producer may wait on something else, such as a pipe.
    may_wait: bool,
}

impl<T: Send + 'static> Turn<T> {
    /// Produces about `bytes` of items on this thread. Later turns are [`compute`]d.
    pub fn take(producer: Producer<T>, bytes: usize, weigh: fn(&T) -> usize) -> Result<Self> {
        Self {
            items: Vec::new(),
            rest: Some(producer),
            bytes,
            weigh,
            may_wait: false,
        }
        .filled()
    }

    fn filled(mut self) -> Result<Self> {
        let mut taken = 0;
        while let Some(producer) = self.rest.as_mut().filter(|_| taken < self.bytes.max(1)) {
            match producer.next().transpose()? {
                Some(item) => {
                    taken += (self.weigh)(&item);
                    self.items.push(item);
                }
                None => self.rest = None,
            }
        }
        Ok(self)
    }

    /// All the items. The next turn runs while this one is consumed, and no thread ever waits for the consumer.
    pub fn into_stream(self) -> BoxStream<'static, Result<T>> {
        let (mut items, mut next) = self.advance();
        stream::poll_fn(move |cx| {
            loop {
                if let Some(item) = items.next() {
                    return Poll::Ready(Some(Ok(item)));
                }
                let Some(task) = &mut next else {
                    return Poll::Ready(None);
                };
                let turn = ready!(task.poll_unpin(cx));
                next = None;
                (items, next) = turn?.advance();
            }
        })
        .boxed()
    }

    fn advance(mut self) -> (std::vec::IntoIter<T>, Option<Task<Self>>) {
        let items = std::mem::take(&mut self.items).into_iter();

        (
            items,
            self.rest
                .is_some()
                .then(|| compute_if(!self.may_wait, move || self.filled())),
        )
    }
}

/// Drives a blocking producer as a stream, `bytes` at a time.
pub fn produce<T: Send + 'static>(
    producer: Producer<T>,
    bytes: usize,
    weigh: fn(&T) -> usize,
) -> BoxStream<'static, Result<T>> {
    let start = Turn {
        items: Vec::new(),
        rest: Some(producer),
        bytes,
        weigh,
        may_wait: true,
    };
    stream::once(async move { start.into_stream() })
        .flatten()
        .boxed()
}

/// Locks a mutex whose data stays valid even if a holder panicked.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Runs another crate's decoder, which may panic on damaged bytes instead of failing.
pub fn guarded<T>(decode: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(decode))
        .unwrap_or_else(|_| Err(err!(Corrupt, "its bytes cannot be decoded")))
}
