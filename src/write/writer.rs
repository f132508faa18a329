//! The one writer of data files: it partitions rows, cuts row groups, and rolls files.
//!
//! Rows wait by partition, on disk if need be, until they fill a row group. So files are few and full however
//! the input is ordered, and memory does not grow with the number of partitions.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;

use super::encode::{EncodedGroup, encode};
use super::file::{FinishedFile, OpenFile};
use super::layout::{FileSizing, Layout};
use super::partitioner::Partitioner;
use crate::batch::buckets::Buckets;
use crate::batch::rows::{Rows, batch_bytes};
use crate::error::Result;
use crate::index::key_of;
use crate::index::maintain::PackWriter;
use crate::protocol::actions::Add;
use crate::protocol::string_map::StringMap;
use crate::runtime::task::{self, Task};
use crate::storage::staging::Staging;

const GROUP_ROWS: usize = 1 << 20;
/// A row group, as Arrow arrays, takes this share of the memory budget, within the bounds below.
const GROUP_SHARE: usize = 16;
const GROUP_BYTES: std::ops::RangeInclusive<usize> = 256 << 10..=128 << 20;
/// Rows wait in memory up to this many row groups' worth.
const WAITING_GROUPS: usize = 4;
/// A file this near its target size is closed, rather than given a sliver of a row group.
const FULL: f64 = 0.85;
const FILES_CLOSING: usize = 16;
const LOCAL_OPEN_FILES: usize = 128;
/// What an open upload to an object store may hold in memory.
const UPLOAD_BYTES: usize = 48 << 20;

#[derive(Default)]
struct Partition {
    file: Option<OpenFile>,
    /// Of the current file, counting the groups that are still being encoded.
    rows: u64,
    /// Of the current file's encoded groups.
    bytes: u64,
    /// The Arrow bytes of its groups that are still being encoded.
    encoding: usize,
}

struct Job {
    partition: usize,
    group: Task<EncodedGroup>,
    arrow_bytes: usize,
    ends_file: bool,
}

pub struct DataWriter {
    layout: Arc<Layout>,
    staging: Staging,
    target_bytes: u64,
    max_rows: u64,
    group_bytes: usize,
    pub group_rows: usize,
    partitioner: Partitioner,
    partitions: Vec<Partition>,
    /// The partitions with an open file, least recently written first.
    open: VecDeque<usize>,
    most_open: usize,
    unsplit: Vec<Rows>,
    unsplit_bytes: usize,
    waiting: Buckets,
    jobs: VecDeque<Job>,
    /// Encoded bytes for each Arrow byte, lately.
    ratio: Option<f64>,
    closing: VecDeque<(Task<FinishedFile>, u64)>,
    packs: Vec<PackWriter>,
    adds: Vec<Add>,
    rows: u64,
}

impl DataWriter {
    pub fn new(
        layout: &Arc<Layout>,
        staging: &Staging,
        sizing: FileSizing,
        memory: usize,
    ) -> Result<Self> {
        let storage = &staging.storage;
        let (target_bytes, max_rows) =
            sizing.resolve(&layout.table, storage.settings.memory.limit())?;
        let group_bytes = (memory / GROUP_SHARE).clamp(*GROUP_BYTES.start(), *GROUP_BYTES.end());
        Ok(Self {
            layout: layout.clone(),
            staging: staging.clone(),
            target_bytes,
            max_rows,
            group_bytes,
            group_rows: GROUP_ROWS,
            partitioner: Partitioner::default(),
            partitions: Vec::new(),
            open: VecDeque::new(),
            most_open: if storage.is_local() {
                LOCAL_OPEN_FILES
            } else {
                (memory / 2 / UPLOAD_BYTES).max(2)
            },
            unsplit: Vec::new(),
            unsplit_bytes: 0,
            waiting: Buckets::new(storage, group_bytes * WAITING_GROUPS),
            jobs: VecDeque::new(),
            ratio: None,
            closing: VecDeque::new(),
            packs: layout
                .indexes
                .iter()
                .map(|column| PackWriter::new(storage, column))
                .collect(),
            adds: Vec::new(),
            rows: 0,
        })
    }

    /// The rows taken so far.
    pub fn rows(&self) -> u64 {
        self.rows + self.unsplit.iter().map(|rows| rows.len as u64).sum::<u64>()
    }

    /// Writes rows to the partitions that their values name.
    pub async fn write(&mut self, rows: Rows) -> Result<()> {
        if self.layout.table.partition_columns.is_empty() {
            return self.write_to(&StringMap::default(), &rows).await;
        }
        self.unsplit_bytes += rows.bytes();
        self.unsplit.push(rows);
        // Splitting many batches at once keeps the pieces from being tiny.
        if self.unsplit_bytes >= self.group_bytes {
            self.split().await
        } else {
            Ok(())
        }
    }

    /// Writes rows of one known partition, whose values keep their spelling.
    pub async fn write_to(&mut self, partition: &StringMap, rows: &Rows) -> Result<()> {
        self.write_stored(partition, self.layout.stored_batch(rows)?)
            .await
    }

    pub async fn write_stored(&mut self, partition: &StringMap, batch: RecordBatch) -> Result<()> {
        let id = self.partitioner.number(partition) as usize;
        self.accept(vec![(id, batch)]).await
    }

    async fn split(&mut self) -> Result<()> {
        if self.unsplit.is_empty() {
            return Ok(());
        }
        let (input, mut partitioner) = (
            std::mem::take(&mut self.unsplit),
            std::mem::take(&mut self.partitioner),
        );
        let layout = self.layout.clone();
        let pieces;
        (pieces, self.partitioner) =
            task::blocking(move || Ok((partitioner.split(&layout, &input)?, partitioner))).await?;
        self.unsplit_bytes = 0;
        self.accept(pieces).await
    }

    async fn accept(&mut self, pieces: Vec<(usize, RecordBatch)>) -> Result<()> {
        self.partitions
            .resize_with(self.partitioner.values.len(), Partition::default);
        for (id, batch) in pieces.into_iter().filter(|(_, batch)| batch.num_rows() > 0) {
            self.rows += batch.num_rows() as u64;
            self.waiting.push(id, batch);
            while self.cut(id, false).await? {}
        }
        self.waiting.spill_if_needed().await
    }

    /// Starts encoding a row group of this partition, if its rows fill one or `flush` asks. Returns whether it did.
    async fn cut(&mut self, id: usize, flush: bool) -> Result<bool> {
        let (rows, bytes) = (self.waiting.get(id).rows, self.waiting.get(id).bytes);
        if rows == 0 {
            return Ok(false);
        }
        if self.ratio.is_none()
            && (bytes + self.partitions[id].encoding) as u64 >= self.target_bytes
        {
            self.measure_ratio(id).await?;
        }
        // Where groups under way may fill the file, their real size decides.
        while self.partitions[id].encoding > 0
            && self.expected_bytes(id) >= FULL * self.target_bytes as f64
        {
            self.settle().await?;
        }
        let row_bytes = (bytes as f64 / rows as f64).max(0.125);
        let room = (self.target_bytes as f64 - self.expected_bytes(id))
            / self.ratio.unwrap_or(f64::MIN_POSITIVE);
        let rows_left =
            usize::try_from(self.max_rows - self.partitions[id].rows).unwrap_or(usize::MAX);
        let wanted = ((room.min(self.group_bytes as f64) / row_bytes) as usize)
            .clamp(1, self.group_rows)
            .min(rows_left);
        if rows < wanted && !flush {
            return Ok(false);
        }
        let batches = self
            .waiting
            .get(id)
            .take(wanted, 2 * self.group_bytes)
            .await?;
        let (taken, arrow_bytes) = (
            batches.iter().map(RecordBatch::num_rows).sum::<usize>(),
            batches.iter().map(batch_bytes).sum(),
        );
        let ends_file = taken == rows_left || (flush && taken == rows);
        let partition = &mut self.partitions[id];
        partition.rows = if ends_file {
            0
        } else {
            partition.rows + taken as u64
        };
        partition.encoding += arrow_bytes;
        self.jobs.push_back(Job {
            partition: id,
            group: task::spawn(encode(self.layout.clone(), batches)),
            arrow_bytes,
            ends_file,
        });
        while self.jobs.len() > 2 * task::cores()
            || self
                .jobs
                .iter()
                .skip(1)
                .map(|job| job.arrow_bytes)
                .sum::<usize>()
                > self.group_bytes / 2
        {
            self.settle().await?;
        }
        Ok(true)
    }

    /// The size that the file being filled will have once its groups are encoded.
    fn expected_bytes(&self, id: usize) -> f64 {
        let own = self.jobs.iter().rev().filter(|job| job.partition == id);
        let pending: usize = own
            .clone()
            .take_while(|job| !job.ends_file)
            .map(|job| job.arrow_bytes)
            .sum();
        let stored = if own.clone().any(|job| job.ends_file) {
            0
        } else {
            self.partitions[id].bytes
        };
        stored as f64 + pending as f64 * self.ratio.unwrap_or(1.0)
    }

    /// Learns how well the data compresses, from a group under way or else from a trial on the waiting rows.
    async fn measure_ratio(&mut self, id: usize) -> Result<()> {
        if !self.jobs.is_empty() {
            return self.settle().await;
        }
        let sample = self
            .waiting
            .get(id)
            .clone()
            .take(usize::MAX, (self.target_bytes as usize).min(2 << 20))
            .await?;
        let arrow_bytes: usize = sample.iter().map(batch_bytes).sum();
        self.ratio = Some(
            encode(self.layout.clone(), sample).await?.bytes() as f64 / arrow_bytes.max(1) as f64,
        );
        Ok(())
    }

    /// Adds the oldest group under way to its file.
    async fn settle(&mut self) -> Result<()> {
        let Some(Job {
            partition: id,
            group,
            arrow_bytes,
            ends_file,
        }) = self.jobs.pop_front()
        else {
            return Ok(());
        };
        let group = group.await?;
        // A sliver compresses badly, and would mislead.
        if self.ratio.is_none()
            || group.bytes() * 4 >= self.target_bytes
            || arrow_bytes * 4 >= self.group_bytes
        {
            self.ratio = Some(group.bytes() as f64 / arrow_bytes.max(1) as f64);
        }
        let partition = &mut self.partitions[id];
        partition.encoding -= arrow_bytes;
        partition.bytes += group.bytes();
        let is_full =
            partition.encoding == 0 && partition.bytes as f64 >= FULL * self.target_bytes as f64;
        let file = match partition.file.take() {
            Some(open) => open,
            None => OpenFile::create(&self.layout, &self.staging, &self.partitioner.values[id])?,
        };
        self.open.retain(|open| *open != id);
        if ends_file || is_full {
            return self.close(id, file, Some(group)).await;
        }
        self.partitions[id].file = Some(file.append(group).await?);
        self.open.push_back(id);
        let idle = self
            .open
            .iter()
            .copied()
            .find(|open| self.partitions[*open].encoding == 0);
        match idle.filter(|_| self.open.len() > self.most_open) {
            Some(oldest) => self.close_open(oldest).await,
            None => Ok(()),
        }
    }

    async fn close_open(&mut self, id: usize) -> Result<()> {
        self.open.retain(|open| *open != id);
        match self.partitions[id].file.take() {
            Some(file) => self.close(id, file, None).await,
            None => Ok(()),
        }
    }

    async fn close(&mut self, id: usize, file: OpenFile, last: Option<EncodedGroup>) -> Result<()> {
        let partition = &mut self.partitions[id];
        partition.bytes = 0;
        if partition.encoding == 0 {
            partition.rows = 0;
        }
        let held = last.as_ref().map_or(0, EncodedGroup::bytes);
        self.closing.push_back((
            task::spawn(file.finish(last, self.staging.storage.now())),
            held,
        ));
        while self.closing.len() > FILES_CLOSING
            || self
                .closing
                .iter()
                .skip(1)
                .map(|(_, held)| held)
                .sum::<u64>()
                > self.group_bytes as u64
        {
            self.collect().await?;
        }
        Ok(())
    }

    async fn collect(&mut self) -> Result<()> {
        let Some((closing, _)) = self.closing.pop_front() else {
            return Ok(());
        };
        let FinishedFile { add, filters } = closing.await?;
        for (pack, filter) in self.packs.iter_mut().zip(filters) {
            pack.push(key_of(&self.staging.storage.root, &add), filter)
                .await?;
        }
        self.adds.push(add);
        Ok(())
    }

    /// Ends the current files, so that later rows start new ones.
    pub async fn end_files(&mut self) -> Result<()> {
        self.split().await?;
        for id in 0..self.partitions.len() {
            while self.cut(id, true).await? {}
            // The last rows may have gone into a group that did not know it was last.
            if let Some(last) = self.jobs.iter_mut().rfind(|job| job.partition == id) {
                last.ends_file = true;
                self.partitions[id].rows = 0;
            } else {
                self.close_open(id).await?;
            }
        }
        Ok(())
    }

    /// Makes every file durable, and returns their actions.
    pub async fn finish(mut self) -> Result<Vec<Add>> {
        self.end_files().await?;
        while !self.jobs.is_empty() {
            self.settle().await?;
        }
        while !self.closing.is_empty() {
            self.collect().await?;
        }
        for pack in std::mem::take(&mut self.packs) {
            self.staging.adopt(pack.finish().await?);
        }
        Ok(self.adds)
    }
}
