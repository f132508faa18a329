//! The threads that all tables of a process share, for decoding, encoding and ordering.
//!
//! Tokio's blocking threads would not do: they grow in number and take turns, and as each keeps an
//! allocator heap of its own, streaming through them doubles the memory.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, OnceLock};

use rayon_core::{ThreadPool, ThreadPoolBuilder};

use crate::error::{Result, bail};

const MAX_THREADS: usize = 4096;
/// A thread that waits for others runs queued jobs meanwhile, on top of its own.
const STACK_BYTES: usize = 16 << 20;

static THREADS: OnceLock<usize> = OnceLock::new();

/// Sets how many threads decode, encode and sort, for all tables of this process. The default is
/// one for each core.
///
/// Call it before the first operation: the number is fixed once work has started, and a different
/// one is then an error. The caller's Tokio runtime has threads of its own, which this does not
/// set.
pub fn set_threads(threads: usize) -> Result<()> {
    if !(1..=MAX_THREADS).contains(&threads) {
        bail!(
            InvalidInput,
            "the number of threads must be from 1 to {MAX_THREADS}"
        );
    }
    let fixed = *THREADS.get_or_init(|| threads);
    if fixed != threads {
        bail!(
            InvalidInput,
            "the number of threads is already fixed at {fixed}; set it before the first operation"
        );
    }
    Ok(())
}

/// How many threads do CPU work.
pub fn thread_count() -> usize {
    *THREADS.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// `None` if its threads cannot be started.
pub fn pool() -> Option<&'static ThreadPool> {
    static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
        let builder = ThreadPoolBuilder::new()
            .num_threads(thread_count())
            .stack_size(STACK_BYTES);
        builder
            .thread_name(|index| format!("alluvium-{index}"))
            .build()
            .ok()
    });
    POOL.as_ref()
}

/// Jobs that no thread has started yet.
static QUEUED: AtomicUsize = AtomicUsize::new(0);

/// Queues a job that does not panic.
pub fn submit(pool: &ThreadPool, job: impl FnOnce() + Send + 'static) {
    QUEUED.fetch_add(1, Ordering::Relaxed);
    pool.spawn_fifo(|| {
        QUEUED.fetch_sub(1, Ordering::Relaxed);
        job();
    });
}

/// Maps `items`, starting them in order, and blocks until all are done. Work that `is_heavy` also
/// uses idle threads.
pub fn parallel_map<T: Send, R: Send>(
    mut items: &mut [T],
    is_heavy: bool,
    work: impl Fn(&mut T) -> R + Sync,
) -> Vec<R> {
    let mut results = Vec::with_capacity(items.len());
    loop {
        // While jobs are queued no thread is idle, and one that waited for help would take such a
        // job on.
        if is_heavy
            && items.len() > 1
            && QUEUED.load(Ordering::Relaxed) == 0
            && let Some(pool) = pool()
        {
            results.extend(map_on_pool(pool, items, &work));
            return results;
        }
        let Some(first) = items.split_off_first_mut() else {
            return results;
        };
        results.push(work(first));
    }
}

fn map_on_pool<T: Send, R: Send>(
    pool: &ThreadPool,
    items: &mut [T],
    work: &(impl Fn(&mut T) -> R + Sync),
) -> Vec<R> {
    let mut results: Vec<Option<R>> = items.iter().map(|_| None).collect();
    pool.scope_fifo(|scope| {
        for (item, result) in items.iter_mut().zip(&mut results) {
            scope.spawn_fifo(move |_| *result = Some(work(item)));
        }
    });
    results.into_iter().flatten().collect()
}
