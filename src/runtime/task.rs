//! Background work on the caller's Tokio runtime.

use std::any::Any;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};

use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::oneshot;
use tokio::task::{JoinError, JoinHandle};
use tracing::{Instrument, Span};

use super::threads;
use crate::error::{Error, Result, err};

/// Work that is already running. Dropping it cancels what has not run yet.
///
/// It holds no handle if there was no runtime to start the work on, or once it is detached.
pub struct Task<T>(Option<JoinHandle<Result<T>>>);

/// Starts a future now, so that it advances while nobody polls it.
pub fn spawn<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Task<T> {
    let runtime = Handle::try_current().ok();
    Task(runtime.map(|runtime| runtime.spawn(work.in_current_span())))
}

/// Starts light CPU work or blocking I/O off the async threads.
pub fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Task<T> {
    let span = Span::current();
    let runtime = Handle::try_current().ok();
    Task(runtime.map(|runtime| runtime.spawn_blocking(move || span.in_scope(work))))
}

/// Starts heavy CPU work, which waits for nothing but a local disk, on the shared [`threads`].
pub fn compute<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Task<T> {
    // A single-threaded runtime may have paused its clock, which would run ahead of threads that
    // Tokio does not know.
    let is_multi_threaded = Handle::try_current()
        .is_ok_and(|runtime| runtime.runtime_flavor() != RuntimeFlavor::CurrentThread);
    if !is_multi_threaded {
        return blocking(work);
    }
    let Some(pool) = threads::pool() else {
        return blocking(work);
    };
    let (sender, receiver) = oneshot::channel();
    let span = Span::current();
    threads::submit(pool, move || {
        if !sender.is_closed() {
            let _ = sender.send(catch_unwind(AssertUnwindSafe(|| span.in_scope(work))));
        }
    });
    spawn(async {
        match receiver.await {
            Ok(Ok(result)) => result,
            Ok(Err(panic)) => resume_unwind(panic),
            Err(_) => Err(shutting_down()),
        }
    })
}

/// Work that `is_heavy` is [`compute`]d. The rest should not queue behind another operation's heavy
/// work.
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

impl<T> Task<T> {
    /// Lets the work finish with nobody waiting for it.
    pub fn detach(mut self) {
        self.0 = None;
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let Some(handle) = &mut self.0 else {
            return Poll::Ready(Err(err!(
                Unsupported,
                "alluvium must be called from inside a Tokio runtime"
            )));
        };
        let joined = ready!(handle.poll_unpin(cx));
        Poll::Ready(joined.unwrap_or_else(|error| Err(join_error(error))))
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        if let Some(handle) = &self.0 {
            handle.abort();
        }
    }
}

fn shutting_down() -> Error {
    err!(Storage, "the runtime is shutting down")
}

fn join_error(error: JoinError) -> Error {
    match error.try_into_panic() {
        Ok(panic) => panic_error(panic),
        Err(_) => shutting_down(),
    }
}

/// A panic reaches the caller as an error. It says nothing about the table, so it is not `Corrupt`.
pub fn panic_error(panic: Box<dyn Any + Send>) -> Error {
    let reason = match panic.downcast_ref::<String>() {
        Some(formatted) => formatted.as_str(),
        None => panic
            .downcast_ref::<&str>()
            .copied()
            .unwrap_or("no reason given"),
    };
    err!(Internal, "a task panicked: {reason}")
}

/// Runs jobs ahead of the consumer while their weights sum to less than `capacity`, and yields
/// results in order.
pub fn read_ahead<T, F>(
    weighted_jobs: impl Stream<Item = Result<(usize, F)>> + Send + 'static,
    capacity: usize,
) -> BoxStream<'static, Result<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let mut weighted_jobs = weighted_jobs.boxed().fuse();
    let mut running: VecDeque<(usize, Task<T>)> = VecDeque::new();
    let mut running_weight = 0;
    stream::poll_fn(move |cx| {
        while running_weight < capacity || running.is_empty() {
            match weighted_jobs.poll_next_unpin(cx) {
                Poll::Ready(Some(Ok((weight, job)))) => {
                    running_weight += weight;
                    running.push_back((weight, spawn(job)));
                }
                // The error keeps its place behind the earlier results.
                Poll::Ready(Some(Err(error))) => {
                    running.push_back((0, spawn(async { Err(error) })))
                }
                Poll::Ready(None) if running.is_empty() => return Poll::Ready(None),
                Poll::Ready(None) | Poll::Pending => break,
            }
        }
        let Some((weight, oldest)) = running.front_mut() else {
            return Poll::Pending;
        };
        let result = ready!(oldest.poll_unpin(cx));
        running_weight -= *weight;
        running.pop_front();
        Poll::Ready(Some(result))
    })
    .boxed()
}

/// Runs up to `concurrency` jobs at a time, and yields their results in order.
pub fn in_parallel<T, F>(jobs: Vec<F>, concurrency: usize) -> BoxStream<'static, Result<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    read_ahead(
        stream::iter(jobs.into_iter().map(with_unit_weight)),
        concurrency,
    )
}

fn with_unit_weight<F>(job: F) -> Result<(usize, F)> {
    Ok((1, job))
}

/// Locks a mutex whose data stays valid even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs another crate's decoder, which may panic on damaged bytes instead of failing.
pub fn catch_decoder_panic<T>(decode: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(decode))
        .unwrap_or_else(|_| Err(err!(Corrupt, "its bytes cannot be decoded")))
}
