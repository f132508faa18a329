//! One thread for each core, shared by the process, for decoding, encoding and ordering.
//!
//! Tokio's blocking threads would not do: they grow in number and take turns, and as each keeps an allocator heap of
//! its own, streaming through them doubles the memory.

use std::sync::LazyLock;

use rayon_core::{ThreadPool, ThreadPoolBuilder};

use super::cores;

/// A thread that waits for others runs queued jobs meanwhile, on top of its own.
const STACK_BYTES: usize = 16 << 20;

/// `None` if its threads cannot be started.
pub fn pool() -> Option<&'static ThreadPool> {
    static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
        let builder = ThreadPoolBuilder::new().num_threads(cores()).stack_size(STACK_BYTES);
        builder.thread_name(|nth| format!("alluvium-{nth}")).build().ok()
    });
    POOL.as_ref()
}

/// Blocks. Maps `items`, starting them in order, and on idle cores too if that `is_worthwhile`.
pub fn map<T: Send, R: Send>(items: &mut [T], is_worthwhile: bool, work: impl Fn(&mut T) -> R + Sync) -> Vec<R> {
    let Some(pool) = (is_worthwhile && items.len() > 1).then(pool).flatten() else {
        return items.iter_mut().map(work).collect();
    };
    let (mut results, work): (Vec<_>, _) = (items.iter().map(|_| None).collect(), &work);
    pool.scope_fifo(|scope| {
        for (item, result) in items.iter_mut().zip(&mut results) {
            scope.spawn_fifo(move |_| *result = Some(work(item)));
        }
    });
    results.into_iter().flatten().collect()
}
