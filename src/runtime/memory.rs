//! The memory budget of one operation, and the pool that several operations can share.
//!
//! Every large buffer is sized as a [`Share`] of the budget. One that lasts is also reserved from
//! the pool, and makes do with what it is granted: it spills sooner, or reads less far ahead.
//! Nothing ever waits for memory, so a scan that feeds a write cannot deadlock with it.

use std::fmt;
use std::sync::{Arc, Mutex};

use super::task::lock;

const DEFAULT_LIMIT: usize = 1 << 30;
/// Granted even by an empty pool: below this, work slows down more than memory is saved.
const MIN_GRANT: usize = 1 << 20;

/// Memory that the operations of any number of tables share. See
/// [`Options::memory_pool`](crate::Options::memory_pool).
///
/// A read, write, merge, rewrite, stream writer or query reserves memory when it starts, and gives
/// it back when it ends. It gets at most half of what is free, and less the more others are
/// running; with less, it spills sooner and cuts smaller row groups. It never waits, so it may
/// overdraw the pool: it gets at least 1 MiB, a query works with at least 64 MiB, and a stream
/// writer honours a `max_bytes` that was set.
///
/// ```
/// # fn main() -> alluvium::Result<()> {
/// let pool = alluvium::MemoryPool::new(512 << 20);
/// let options = alluvium::Options::new().memory_pool(&pool);
/// let orders = options.table("memory:///orders")?;
/// let events = options.table("memory:///events")?;
/// assert_eq!(pool.reserved(), 0);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct MemoryPool {
    size: usize,
    usage: Arc<Mutex<PoolUsage>>,
}

#[derive(Default)]
struct PoolUsage {
    reserved: usize,
    peak: usize,
    reservations: usize,
}

impl MemoryPool {
    /// A pool of this many bytes. Its clones are the same pool.
    pub fn new(bytes: usize) -> Self {
        Self {
            size: bytes,
            usage: Arc::default(),
        }
    }

    /// The bytes that it was made with.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The bytes that running operations may use now. They may be using less.
    pub fn reserved(&self) -> usize {
        lock(&self.usage).reserved
    }

    /// The most bytes that have been reserved at one time.
    pub fn peak_reserved(&self) -> usize {
        lock(&self.usage).peak
    }

    fn grant(&self, wanted: usize) -> usize {
        let mut usage = lock(&self.usage);
        // The nth holder gets 1/(n(n+1)) of the pool: the sum stays below 1, and latecomers are not
        // starved as they would be by halving.
        let fair = self.size.saturating_sub(usage.reserved) / (usage.reservations + 2);
        let granted = wanted.min(fair.max(MIN_GRANT));
        usage.reserved = usage.reserved.saturating_add(granted);
        usage.peak = usage.peak.max(usage.reserved);
        usage.reservations += 1;
        granted
    }

    fn release(&self, bytes: usize) {
        let mut usage = lock(&self.usage);
        usage.reserved = usage.reserved.saturating_sub(bytes);
        usage.reservations -= 1;
    }
}

impl fmt::Debug for MemoryPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryPool")
            .field("size", &self.size)
            .field("reserved", &self.reserved())
            .finish()
    }
}

/// The buffers that are sized as a fraction of a budget.
#[derive(Debug, Clone, Copy)]
pub enum Share {
    /// Decoded rows that wait for a scan's consumer.
    ScanReadAhead,
    /// Decoded rows of an input file that wait for a load.
    ImportReadAhead,
    /// A checkpoint's file list, which is kept in memory only if it fits.
    CheckpointCache,
    /// One piece of a write's input, while it is checked and converted.
    InputPiece,
    /// One row group, as Arrow arrays.
    RowGroup,
    /// The parts that open uploads to an object store hold.
    Uploads,
    /// The hashes of an indexed file, which are held until it closes.
    IndexHashes,
    /// The hashes of an existing file that is being indexed.
    IndexBackfill,
    /// One pack of bloom filters.
    IndexPack,
    /// One slice of a merge's source, with its hash table.
    MergeSlice,
    /// One cell of a Z-order, which is sorted in memory up to twice this size.
    ZOrderCell,
    /// The rows that a Z-order has partitioned into cells, before they spill.
    ZOrderPartitions,
    /// The writer of a Z-order's output.
    ZOrderWriter,
    /// The rows that a stream writer holds before it commits.
    StreamBuffer,
}

impl Share {
    /// This buffer's bytes, out of `budget`.
    pub fn of(self, budget: usize) -> usize {
        let divisor = match self {
            Self::Uploads | Self::ZOrderPartitions | Self::ZOrderWriter => 2,
            Self::ScanReadAhead
            | Self::ImportReadAhead
            | Self::IndexHashes
            | Self::MergeSlice
            | Self::StreamBuffer => 8,
            Self::CheckpointCache | Self::RowGroup | Self::IndexPack | Self::ZOrderCell => 16,
            Self::IndexBackfill => 32,
            Self::InputPiece => 64,
        };
        budget / divisor
    }
}

/// What one operation may use.
#[derive(Debug, Clone)]
pub struct MemoryBudget {
    pub operation_limit: usize,
    pub pool: Option<MemoryPool>,
}

impl Default for MemoryBudget {
    fn default() -> Self {
        Self {
            operation_limit: DEFAULT_LIMIT,
            pool: None,
        }
    }
}

impl MemoryBudget {
    /// The most that one operation uses, when it runs alone.
    pub fn limit(&self) -> usize {
        match &self.pool {
            Some(pool) => self.operation_limit.min(pool.size),
            None => self.operation_limit,
        }
    }

    pub fn share(&self, share: Share) -> usize {
        share.of(self.limit())
    }

    /// Reserves up to `wanted` bytes. Without a shared pool, all are granted.
    pub fn reserve(&self, wanted: usize) -> Reservation {
        let bytes = match &self.pool {
            Some(pool) => pool.grant(wanted),
            None => wanted,
        };
        Reservation {
            bytes,
            pool: self.pool.clone(),
        }
    }

    /// Reserves a whole operation's budget, which the caller divides among its buffers.
    pub fn reserve_all(&self) -> Reservation {
        self.reserve(self.limit())
    }
}

/// Memory that its holder may use, until this is dropped.
#[must_use = "dropping a reservation gives its memory back"]
#[derive(Debug)]
pub struct Reservation {
    bytes: usize,
    pool: Option<MemoryPool>,
}

impl Reservation {
    /// A part of a reservation that another holds.
    pub fn covered(bytes: usize) -> Self {
        Self { bytes, pool: None }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(pool) = &self.pool {
            pool.release(self.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn sharing(pool: &MemoryPool) -> MemoryBudget {
        MemoryBudget {
            pool: Some(pool.clone()),
            ..MemoryBudget::default()
        }
    }

    #[test]
    fn without_a_pool_everything_is_granted() {
        let budget = MemoryBudget::default();
        let first = budget.reserve_all();
        let second = budget.reserve_all();
        assert_eq!([first.bytes(), second.bytes()], [1 << 30; 2]);
    }

    #[test]
    fn grants_shrink_and_come_back() {
        let pool = MemoryPool::new(600 * MIB);
        let budget = sharing(&pool);
        let held: Vec<_> = (0..4).map(|_| budget.reserve_all()).collect();
        let granted: Vec<_> = held.iter().map(|held| held.bytes() / MIB).collect();
        assert_eq!(granted, [300, 100, 50, 30]);
        drop(held);
        assert_eq!(pool.reserved(), 0);
        assert_eq!(pool.peak_reserved(), 480 * MIB);
        assert_eq!(budget.reserve_all().bytes(), 300 * MIB);
    }

    #[test]
    fn only_the_minimum_grant_overdraws_a_pool() {
        let pool = MemoryPool::new(8 * MIB);
        let budget = sharing(&pool);
        let held: Vec<_> = (0..100).map(|_| budget.reserve_all()).collect();
        assert!(held.iter().all(|held| held.bytes() >= MIB));
        assert!(pool.reserved() <= (8 + 100) * MIB);
        assert_eq!(budget.reserve(10).bytes(), 10);
    }
}
