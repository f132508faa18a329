//! Queues of batches that spill to disk when memory runs short, and the partitioning of rows among
//! them.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::mem;
use std::path::PathBuf;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{interleave_record_batch, take_record_batch};

use super::rows::batch_bytes;
use super::spill::{SpillFile, SpilledBatches};
use crate::error::Result;
use crate::runtime::task;
use crate::storage::Storage;

/// What an array costs beyond its values, which matters when thousands of buckets get a few rows
/// each.
const ARRAY_OVERHEAD_BYTES: usize = 256;
const MAX_GATHERED_ROWS: usize = 8192;
/// A spilled run is read back whole, so it is kept small enough that this many fit in the memory
/// limit.
const SPILLED_RUNS_PER_LIMIT: usize = 4;

#[derive(Clone)]
enum BucketEntry {
    InMemory(RecordBatch),
    Spilled(SpilledBatches),
}

/// A first-in, first-out queue of rows, some of which may be on disk.
#[derive(Default, Clone)]
pub struct Bucket {
    entries: VecDeque<BucketEntry>,
    pub rows: usize,
    /// The size of the rows as Arrow arrays, whether spilled or not.
    pub bytes: usize,
    bytes_in_memory: usize,
}

fn overhead_bytes(batch: &RecordBatch) -> usize {
    batch.num_columns() * ARRAY_OVERHEAD_BYTES
}

fn memory_footprint(batch: &RecordBatch) -> usize {
    batch_bytes(batch) + overhead_bytes(batch)
}

impl Bucket {
    /// Takes up to `max_rows` rows and about `max_bytes` bytes from the front.
    pub async fn take(&mut self, max_rows: usize, max_bytes: usize) -> Result<Vec<RecordBatch>> {
        let mut taken = Vec::new();
        let mut taken_bytes = 0;
        let mut rows_wanted = max_rows;
        while rows_wanted > 0 && taken_bytes < max_bytes.max(1) {
            match self.entries.pop_front() {
                None => break,
                Some(BucketEntry::Spilled(spilled)) => {
                    let batches = task::blocking(move || spilled.read()).await?;
                    for batch in batches.into_iter().rev() {
                        self.push_front(batch);
                    }
                }
                Some(BucketEntry::InMemory(batch)) => {
                    self.bytes_in_memory = self
                        .bytes_in_memory
                        .saturating_sub(memory_footprint(&batch));
                    let len = rows_wanted.min(batch.num_rows());
                    if len < batch.num_rows() {
                        self.push_front(batch.slice(len, batch.num_rows() - len));
                    }
                    let front = batch.slice(0, len);
                    rows_wanted -= len;
                    self.rows -= len;
                    taken_bytes += batch_bytes(&front);
                    taken.push(front);
                }
            }
        }
        // The sizes of slices do not add up exactly, so an empty bucket starts again from zero.
        self.bytes = if self.rows == 0 {
            0
        } else {
            self.bytes.saturating_sub(taken_bytes)
        };
        Ok(taken)
    }

    fn push_front(&mut self, batch: RecordBatch) {
        self.bytes_in_memory += memory_footprint(&batch);
        self.entries.push_front(BucketEntry::InMemory(batch));
    }

    /// Writes the batches that are in memory to `file`, in runs of about `max_run_bytes`. Blocks.
    fn spill(&mut self, file: &mut SpillFile, max_run_bytes: usize) -> Result<()> {
        let mut run = Vec::new();
        let mut run_bytes = 0;
        let mut entries = mem::take(&mut self.entries).into_iter().peekable();
        while let Some(entry) = entries.next() {
            let BucketEntry::InMemory(batch) = entry else {
                self.entries.push_back(entry);
                continue;
            };
            run_bytes += batch_bytes(&batch);
            run.push(batch);
            let next_is_in_memory = matches!(entries.peek(), Some(BucketEntry::InMemory(_)));
            if run_bytes >= max_run_bytes || !next_is_in_memory {
                self.entries
                    .push_back(BucketEntry::Spilled(file.append(&run)?));
                run.clear();
                run_bytes = 0;
            }
        }
        self.bytes_in_memory = 0;
        Ok(())
    }
}

/// Numbered buckets that share a memory limit and a spill file.
pub struct Buckets {
    buckets: Vec<Bucket>,
    /// An upper bound: taking rows from a bucket does not lower it.
    bytes_in_memory: usize,
    memory_limit: usize,
    spill_dir: Option<PathBuf>,
    spill_file: Option<SpillFile>,
}

impl Buckets {
    /// `memory_limit` is part of a budget that the caller has reserved.
    pub fn new(storage: &Storage, memory_limit: usize) -> Self {
        Self {
            buckets: Vec::new(),
            bytes_in_memory: 0,
            memory_limit,
            spill_dir: storage.settings.spill_dir.clone(),
            spill_file: None,
        }
    }

    /// The bucket with this number, which is empty at first.
    pub fn get(&mut self, id: usize) -> &mut Bucket {
        if self.buckets.len() <= id {
            self.buckets.resize_with(id + 1, Bucket::default);
        }
        &mut self.buckets[id]
    }

    /// Adds rows at the back of a bucket. It never spills: call [`Self::spill_if_needed`]
    /// afterwards.
    pub fn push(&mut self, id: usize, batch: RecordBatch) {
        let bytes = batch_bytes(&batch);
        let footprint = bytes + overhead_bytes(&batch);
        self.bytes_in_memory += footprint;
        let bucket = self.get(id);
        bucket.bytes_in_memory += footprint;
        bucket.bytes += bytes;
        bucket.rows += batch.num_rows();
        bucket.entries.push_back(BucketEntry::InMemory(batch));
    }

    /// If over the memory limit, spills the fullest buckets until half of it is free.
    pub async fn spill_if_needed(&mut self) -> Result<()> {
        if self.bytes_in_memory > self.memory_limit {
            self.bytes_in_memory = self
                .buckets
                .iter()
                .map(|bucket| bucket.bytes_in_memory)
                .sum();
        }
        if self.bytes_in_memory <= self.memory_limit {
            return Ok(());
        }
        // The blocking thread must own what it spills.
        let mut owned = Self {
            buckets: mem::take(&mut self.buckets),
            spill_file: self.spill_file.take(),
            spill_dir: self.spill_dir.clone(),
            ..*self
        };
        *self = task::blocking(move || {
            owned.spill_fullest()?;
            Ok(owned)
        })
        .await?;
        Ok(())
    }

    /// Blocks.
    fn spill_fullest(&mut self) -> Result<()> {
        let file = match &mut self.spill_file {
            Some(file) => file,
            None => self
                .spill_file
                .insert(SpillFile::new(self.spill_dir.as_deref())?),
        };
        let mut fullest_first: Vec<_> = self.buckets.iter_mut().collect();
        fullest_first.sort_by_key(|bucket| Reverse(bucket.bytes_in_memory));
        for bucket in fullest_first {
            if self.bytes_in_memory <= self.memory_limit / 2 {
                break;
            }
            self.bytes_in_memory -= bucket.bytes_in_memory;
            bucket.spill(file, self.memory_limit / SPILLED_RUNS_PER_LIMIT)?;
        }
        Ok(())
    }
}

/// The rows at these (batch, row) positions, in batches of bounded length.
pub fn gather(batches: &[RecordBatch], positions: &[(usize, usize)]) -> Result<Vec<RecordBatch>> {
    const UNUSED: usize = usize::MAX;
    // Interleaving costs something for each batch that it is given, so it gets only those that it
    // needs.
    let mut index_among_used = vec![UNUSED; batches.len()];
    let mut gathered = Vec::new();
    for positions in positions.chunks(MAX_GATHERED_ROWS) {
        let mut used = Vec::new();
        let mut renumbered = Vec::with_capacity(positions.len());
        for &(batch, row) in positions {
            if index_among_used[batch] == UNUSED {
                index_among_used[batch] = used.len();
                used.push(batch);
            }
            renumbered.push((index_among_used[batch], row));
        }
        for &batch in &used {
            index_among_used[batch] = UNUSED;
        }
        let used: Vec<&RecordBatch> = used.into_iter().map(|batch| &batches[batch]).collect();
        gathered.push(interleave(&used, &renumbered)?);
    }
    Ok(gathered)
}

fn interleave(batches: &[&RecordBatch], positions: &[(usize, usize)]) -> Result<RecordBatch> {
    if let [only] = batches {
        let rows: UInt32Array = positions.iter().map(|(_, row)| *row as u32).collect();
        return Ok(take_record_batch(only, &rows)?);
    }
    Ok(interleave_record_batch(batches, positions)?)
}

/// Partitions rows by their `bucket_ids`, keeping their order within a bucket. Each batch comes
/// with its bucket's id.
pub fn scatter(
    batches: &[RecordBatch],
    bucket_ids: &[Vec<u32>],
) -> Result<Vec<(usize, RecordBatch)>> {
    let all_ids = || bucket_ids.iter().flatten().copied();
    if let Some(first) = all_ids().next()
        && all_ids().all(|id| id == first)
    {
        return Ok(batches
            .iter()
            .map(|batch| (first as usize, batch.clone()))
            .collect());
    }
    let bucket_count = all_ids().max().map_or(0, |last| last as usize + 1);
    let mut positions_by_bucket = vec![Vec::new(); bucket_count];
    for (batch, ids) in bucket_ids.iter().enumerate() {
        for (row, &id) in ids.iter().enumerate() {
            positions_by_bucket[id as usize].push((batch, row));
        }
    }
    let mut scattered = Vec::new();
    for (id, positions) in positions_by_bucket.iter().enumerate() {
        if positions.is_empty() {
            continue;
        }
        for batch in gather(batches, positions)? {
            scattered.push((id, batch));
        }
    }
    Ok(scattered)
}
