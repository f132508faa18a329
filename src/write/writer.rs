//! The one writer of data files: it partitions rows, cuts row groups, and rolls files.
//!
//! Rows wait by partition, on disk if need be, until they fill a row group. So files are few and
//! full however the input is ordered, and memory does not grow with the number of partitions.
//!
//! Row groups are encoded concurrently, and appended to their files in the order in which they were
//! cut. A file's size is therefore known only some row groups late, and is predicted meanwhile from
//! the compression seen so far.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;

use super::encode::{EncodedRowGroup, encode_row_group};
use super::file::{DataFileWriter, FinishedFile};
use super::layout::{FileLayout, FileLimits, FileSizing};
use super::partitioner::{LocalTimestamp, Partitioner};
use crate::batch::buckets::Buckets;
use crate::batch::rows::{Rows, batch_bytes};
use crate::error::Result;
use crate::index::file_key_of;
use crate::index::maintain::PackWriter;
use crate::protocol::actions::Add;
use crate::protocol::string_map::StringMap;
use crate::runtime::memory::Share;
use crate::runtime::task::{self, Task};
use crate::runtime::threads;
use crate::storage::settings::PageCodec;
use crate::storage::staging::Staging;

const DEFAULT_ROW_GROUP_ROWS: usize = 1 << 20;
/// Bounds on a row group's share of the memory budget, as Arrow arrays.
const MIN_ROW_GROUP_BYTES: usize = 256 << 10;
const MAX_ROW_GROUP_BYTES: usize = 128 << 20;
/// Parquet numbers a file's row groups up to 32,767. The rest is room for those that end short of
/// their row limit.
const MAX_FULL_ROW_GROUPS: u64 = 30_000;
/// Rows wait in memory up to this many row groups' worth, and then spill.
const BUFFERED_ROW_GROUPS: usize = 4;
/// A file that has this fraction of its target size is closed, rather than given a tiny row group.
const FULL_FRACTION: f64 = 0.85;
/// A row is taken to occupy at least one bit.
const MIN_ROW_BYTES: f64 = 0.125;
/// At most this much is encoded on trial, to learn how well the data compresses.
const MAX_TRIAL_BYTES: usize = 2 << 20;
const MAX_CLOSING_FILES: usize = 16;
/// Where an open file costs a descriptor, and no memory.
const MAX_UNBUFFERED_OPEN_FILES: usize = 128;
const MIN_OPEN_FILES: usize = 2;
/// What an open upload to an object store may hold in memory.
const UPLOAD_BYTES: usize = 48 << 20;

/// One partition's current file.
#[derive(Default)]
struct PartitionFile {
    /// `None` until its first row group has been encoded.
    writer: Option<DataFileWriter>,
    /// Counts the row groups that are still being encoded.
    rows: u64,
    /// Of the row groups that have been appended.
    compressed_bytes: u64,
    /// The Arrow bytes of all the partition's pending row groups, whichever file they are for.
    pending_bytes: usize,
}

/// A row group that has been cut, and not yet appended to its file.
struct PendingRowGroup {
    partition: usize,
    encoding: Task<EncodedRowGroup>,
    arrow_bytes: usize,
    ends_file: bool,
}

/// A file whose last bytes are being written.
struct ClosingFile {
    finishing: Task<FinishedFile>,
    /// Of its last row group, which is in memory until then.
    held_bytes: u64,
}

/// Which buffered rows become row groups.
#[derive(Clone, Copy, PartialEq)]
enum RowGroupCut {
    /// Only those that fill one.
    WhenFull,
    /// All of them, and the last row group ends its file.
    Flush,
}

/// Writes rows as staged data files. Dropping it leaves the files to their [`Staging`].
pub struct DataWriter {
    layout: Arc<FileLayout>,
    staging: Staging,
    codec: PageCodec,
    limits: FileLimits,
    /// The size of a full row group, as Arrow arrays.
    row_group_bytes: usize,
    /// The rows of a full row group. A caller may change it between writes; the layout's maximum
    /// still holds.
    pub row_group_rows: usize,
    max_open_files: usize,

    /// Rows whose partitions have not been found yet.
    unsplit: Vec<Rows>,
    unsplit_bytes: usize,
    partitioner: Partitioner,
    /// By partition id, the rows that wait to fill a row group.
    buffered: Buckets,
    /// The rows that have entered `buffered` so far.
    split_rows: u64,
    /// Oldest first.
    pending: VecDeque<PendingRowGroup>,
    /// Compressed bytes for each Arrow byte, in recent row groups.
    compression_ratio: Option<f64>,

    /// By partition id.
    files: Vec<PartitionFile>,
    /// The partitions with an open file, least recently written first.
    open_partitions: VecDeque<usize>,
    closing: VecDeque<ClosingFile>,
    /// One for each of the layout's indexes.
    index_packs: Vec<PackWriter>,
    adds: Vec<Add>,
}

impl DataWriter {
    /// Sizes its buffers by `memory_budget`, which the caller has reserved and keeps reserved.
    pub fn new(
        layout: &Arc<FileLayout>,
        staging: &Staging,
        sizing: FileSizing,
        memory_budget: usize,
    ) -> Result<Self> {
        let storage = &staging.storage;
        let sizing = sizing.or_from(&storage.settings);
        let mut limits = sizing.limits(&layout.config, storage.settings.memory.limit())?;
        if let Some(rows) = layout.max_row_group_rows {
            limits.max_rows = limits.max_rows.min(rows as u64 * MAX_FULL_ROW_GROUPS);
        }
        let row_group_bytes = Share::RowGroup
            .of(memory_budget)
            .clamp(MIN_ROW_GROUP_BYTES, MAX_ROW_GROUP_BYTES);
        let max_open_files = if storage.capabilities().buffers_uploads {
            (Share::Uploads.of(memory_budget) / UPLOAD_BYTES).max(MIN_OPEN_FILES)
        } else {
            MAX_UNBUFFERED_OPEN_FILES
        };
        Ok(Self {
            layout: layout.clone(),
            staging: staging.clone(),
            codec: storage.settings.page_codec,
            limits,
            row_group_bytes,
            row_group_rows: layout.max_row_group_rows.unwrap_or(DEFAULT_ROW_GROUP_ROWS),
            max_open_files,
            unsplit: Vec::new(),
            unsplit_bytes: 0,
            partitioner: Partitioner::default(),
            buffered: Buckets::new(storage, row_group_bytes * BUFFERED_ROW_GROUPS),
            split_rows: 0,
            pending: VecDeque::new(),
            compression_ratio: None,
            files: Vec::new(),
            open_partitions: VecDeque::new(),
            closing: VecDeque::new(),
            index_packs: layout
                .indexes
                .iter()
                .map(|column| PackWriter::new(storage, column))
                .collect(),
            adds: Vec::new(),
        })
    }

    /// The rows taken so far.
    pub fn rows(&self) -> u64 {
        self.split_rows + self.unsplit.iter().map(|rows| rows.len as u64).sum::<u64>()
    }

    /// Writes rows to the partitions that their values name.
    pub async fn write(&mut self, rows: Rows) -> Result<()> {
        if self.layout.config.partition_columns.is_empty() {
            return self.write_to(&StringMap::default(), &rows).await;
        }
        self.unsplit_bytes += rows.bytes();
        self.unsplit.push(rows);
        // Splitting many batches at once keeps the pieces from being tiny.
        if self.unsplit_bytes >= self.row_group_bytes {
            self.split_by_partition().await?;
        }
        Ok(())
    }

    /// Names the partition that the next rows for [`Self::write`] come from, which is empty for new
    /// rows.
    pub async fn set_source_partition(&mut self, partition: &StringMap) -> Result<()> {
        let timestamps = LocalTimestamp::all_in(partition, &self.layout.config)?;
        if timestamps != self.partitioner.local_timestamps() {
            self.split_by_partition().await?;
            self.partitioner.set_local_timestamps(timestamps);
        }
        Ok(())
    }

    /// Writes rows of one known partition, whose values keep their spelling.
    pub async fn write_to(&mut self, partition: &StringMap, rows: &Rows) -> Result<()> {
        let batch = self.layout.stored_batch(rows)?;
        self.write_stored(partition, batch).await
    }

    /// The same for a [stored batch](FileLayout::stored_batch).
    pub async fn write_stored(&mut self, partition: &StringMap, batch: RecordBatch) -> Result<()> {
        let id = self.partitioner.id(partition) as usize;
        self.buffer(vec![(id, batch)]).await
    }

    /// Ends the current files, so that later rows start new ones.
    pub async fn end_files(&mut self) -> Result<()> {
        self.split_by_partition().await?;
        for partition in 0..self.files.len() {
            self.cut_row_groups(partition, RowGroupCut::Flush).await?;
            // The last rows may have gone into a row group before it was known to be the last.
            if let Some(last) = self
                .pending
                .iter_mut()
                .rfind(|pending| pending.partition == partition)
            {
                last.ends_file = true;
                self.files[partition].rows = 0;
            } else {
                self.close_if_open(partition).await?;
            }
        }
        Ok(())
    }

    /// Makes every file durable, and returns their actions.
    pub async fn finish(mut self) -> Result<Vec<Add>> {
        self.end_files().await?;
        while !self.pending.is_empty() {
            self.append_oldest_pending().await?;
        }
        while !self.closing.is_empty() {
            self.finish_oldest_closing().await?;
        }
        for pack in std::mem::take(&mut self.index_packs) {
            self.staging.adopt(pack.finish().await?);
        }
        Ok(self.adds)
    }

    async fn split_by_partition(&mut self) -> Result<()> {
        if self.unsplit.is_empty() {
            return Ok(());
        }
        let input = std::mem::take(&mut self.unsplit);
        let layout = self.layout.clone();
        // The partitioner moves to a blocking thread and back.
        let mut partitioner = std::mem::take(&mut self.partitioner);
        let (batches, partitioner) =
            task::blocking(move || Ok((partitioner.split(&layout, &input)?, partitioner))).await?;
        self.partitioner = partitioner;
        self.unsplit_bytes = 0;
        self.buffer(batches).await
    }

    /// Takes stored batches, each with its partition's id.
    async fn buffer(&mut self, batches: Vec<(usize, RecordBatch)>) -> Result<()> {
        self.files
            .resize_with(self.partitioner.values.len(), PartitionFile::default);
        for (partition, batch) in batches {
            if batch.num_rows() == 0 {
                continue;
            }
            self.split_rows += batch.num_rows() as u64;
            self.buffered.push(partition, batch);
            self.cut_row_groups(partition, RowGroupCut::WhenFull)
                .await?;
        }
        self.buffered.spill_if_needed().await
    }

    /// Starts encoding as many row groups as `cut` allows from a partition's buffered rows.
    async fn cut_row_groups(&mut self, partition: usize, cut: RowGroupCut) -> Result<()> {
        loop {
            let buffered_rows = self.buffered.get(partition).rows;
            if buffered_rows == 0 {
                return Ok(());
            }
            let buffered_bytes = self.buffered.get(partition).bytes;
            self.refine_expected_size(partition, buffered_bytes).await?;
            let row_bytes = (buffered_bytes as f64 / buffered_rows as f64).max(MIN_ROW_BYTES);
            let rows_left_in_file = self.limits.max_rows - self.files[partition].rows;
            let rows_left_in_file = usize::try_from(rows_left_in_file).unwrap_or(usize::MAX);
            let wanted_rows = self
                .next_row_group_rows(partition, row_bytes)
                .min(rows_left_in_file);
            if buffered_rows < wanted_rows && cut == RowGroupCut::WhenFull {
                return Ok(());
            }
            // Rows vary in size, so the first ones may be much larger than the mean.
            let max_bytes = 2 * self.row_group_bytes;
            let batches = self
                .buffered
                .get(partition)
                .take(wanted_rows, max_bytes)
                .await?;
            let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
            let is_flushed = cut == RowGroupCut::Flush && rows == buffered_rows;
            let ends_file = rows == rows_left_in_file || is_flushed;

            let arrow_bytes = batches.iter().map(batch_bytes).sum();
            let file = &mut self.files[partition];
            file.rows = if ends_file {
                0
            } else {
                file.rows + rows as u64
            };
            file.pending_bytes += arrow_bytes;
            self.pending.push_back(PendingRowGroup {
                partition,
                encoding: task::spawn(encode_row_group(self.layout.clone(), self.codec, batches)),
                arrow_bytes,
                ends_file,
            });
            while self.has_too_many_pending() {
                self.append_oldest_pending().await?;
            }
        }
    }

    /// Near a file's target size, replaces guesses with measurements, so that the file ends in the
    /// right place.
    async fn refine_expected_size(
        &mut self,
        partition: usize,
        buffered_bytes: usize,
    ) -> Result<()> {
        let unencoded_bytes = buffered_bytes + self.files[partition].pending_bytes;
        if self.compression_ratio.is_none() && unencoded_bytes as u64 >= self.limits.target_bytes {
            self.measure_compression(partition).await?;
        }
        while self.files[partition].pending_bytes > 0
            && self.expected_file_bytes(partition) >= self.full_file_bytes()
        {
            self.append_oldest_pending().await?;
        }
        Ok(())
    }

    /// How many rows of `row_bytes` each fit in a row group, and in what is left of the file's
    /// target size.
    fn next_row_group_rows(&self, partition: usize, row_bytes: f64) -> usize {
        let compressed_room = self.limits.target_bytes as f64 - self.expected_file_bytes(partition);
        // With no ratio yet, even the uncompressed rows are short of the target, so it sets no
        // limit.
        let arrow_room = compressed_room / self.compression_ratio.unwrap_or(f64::MIN_POSITIVE);
        let rows = (arrow_room.min(self.row_group_bytes as f64) / row_bytes) as usize;
        let max_rows = self.layout.max_row_group_rows.unwrap_or(usize::MAX);
        rows.clamp(1, self.row_group_rows).min(max_rows)
    }

    /// The oldest does not count towards the bytes, so that one large row group never blocks the
    /// input.
    fn has_too_many_pending(&self) -> bool {
        let queued_bytes: usize = self
            .pending
            .iter()
            .skip(1)
            .map(|pending| pending.arrow_bytes)
            .sum();
        self.pending.len() > 2 * threads::thread_count() || queued_bytes > self.row_group_bytes / 2
    }

    fn full_file_bytes(&self) -> f64 {
        FULL_FRACTION * self.limits.target_bytes as f64
    }

    /// The size that the file which takes a partition's next rows will have, once its pending row
    /// groups are in it.
    fn expected_file_bytes(&self, partition: usize) -> f64 {
        let mut compressed_bytes = self.files[partition].compressed_bytes;
        let mut arrow_bytes = 0;
        for pending in self
            .pending
            .iter()
            .rev()
            .filter(|pending| pending.partition == partition)
        {
            if pending.ends_file {
                // This row group and all before it belong to earlier files.
                compressed_bytes = 0;
                break;
            }
            arrow_bytes += pending.arrow_bytes;
        }
        compressed_bytes as f64 + arrow_bytes as f64 * self.compression_ratio.unwrap_or(1.0)
    }

    /// Learns how well the data compresses, from a pending row group or else from a trial on the
    /// buffered rows.
    async fn measure_compression(&mut self, partition: usize) -> Result<()> {
        if !self.pending.is_empty() {
            return self.append_oldest_pending().await;
        }
        let trial_bytes = (self.limits.target_bytes as usize).min(MAX_TRIAL_BYTES);
        let mut copy = self.buffered.get(partition).clone();
        let sample = copy.take(usize::MAX, trial_bytes).await?;
        drop(copy);
        let arrow_bytes = sample.iter().map(batch_bytes).sum();
        let encoded = encode_row_group(self.layout.clone(), self.codec, sample).await?;
        self.compression_ratio = Some(compression_ratio(&encoded, arrow_bytes));
        Ok(())
    }

    /// Waits for the oldest pending row group and appends it to its file, which it may open or
    /// close.
    async fn append_oldest_pending(&mut self) -> Result<()> {
        let Some(pending) = self.pending.pop_front() else {
            return Ok(());
        };
        let partition = pending.partition;
        let row_group = pending.encoding.await?;
        // A tiny row group compresses badly, and would mislead.
        let is_representative = row_group.compressed_bytes() * 4 >= self.limits.target_bytes
            || pending.arrow_bytes * 4 >= self.row_group_bytes;
        if is_representative || self.compression_ratio.is_none() {
            self.compression_ratio = Some(compression_ratio(&row_group, pending.arrow_bytes));
        }

        let full_bytes = self.full_file_bytes();
        let file = &mut self.files[partition];
        file.pending_bytes -= pending.arrow_bytes;
        file.compressed_bytes += row_group.compressed_bytes();
        let is_full = file.pending_bytes == 0 && file.compressed_bytes as f64 >= full_bytes;
        let writer = match file.writer.take() {
            Some(open) => open,
            None => DataFileWriter::create(
                &self.layout,
                &self.staging,
                &self.partitioner.values[partition],
            )?,
        };
        self.open_partitions.retain(|open| *open != partition);
        if pending.ends_file || is_full {
            return self.close(partition, writer, Some(row_group)).await;
        }
        self.files[partition].writer = Some(writer.append(row_group).await?);
        self.open_partitions.push_back(partition);
        self.limit_open_files().await
    }

    /// If too many files are open, closes the least recently written one that has no row group
    /// pending.
    async fn limit_open_files(&mut self) -> Result<()> {
        if self.open_partitions.len() <= self.max_open_files {
            return Ok(());
        }
        let is_idle = |partition: &usize| self.files[*partition].pending_bytes == 0;
        if let Some(partition) = self.open_partitions.iter().copied().find(is_idle) {
            self.close_if_open(partition).await?;
        }
        Ok(())
    }

    async fn close_if_open(&mut self, partition: usize) -> Result<()> {
        self.open_partitions.retain(|open| *open != partition);
        if let Some(writer) = self.files[partition].writer.take() {
            self.close(partition, writer, None).await?;
        }
        Ok(())
    }

    /// Starts finishing a partition's file in the background, with its `last` row group if there is
    /// one.
    async fn close(
        &mut self,
        partition: usize,
        writer: DataFileWriter,
        last: Option<EncodedRowGroup>,
    ) -> Result<()> {
        let file = &mut self.files[partition];
        file.compressed_bytes = 0;
        // Otherwise the count is already that of the next file's pending row groups.
        if file.pending_bytes == 0 {
            file.rows = 0;
        }
        let held_bytes = last.as_ref().map_or(0, EncodedRowGroup::compressed_bytes);
        let finishing = task::spawn(writer.finish(last, self.staging.storage.now()));
        self.closing.push_back(ClosingFile {
            finishing,
            held_bytes,
        });
        while self.has_too_many_closing() {
            self.finish_oldest_closing().await?;
        }
        Ok(())
    }

    fn has_too_many_closing(&self) -> bool {
        let queued_bytes: u64 = self
            .closing
            .iter()
            .skip(1)
            .map(|file| file.held_bytes)
            .sum();
        self.closing.len() > MAX_CLOSING_FILES || queued_bytes > self.row_group_bytes as u64
    }

    /// Waits for the oldest closing file, and records its action and its index filters.
    async fn finish_oldest_closing(&mut self) -> Result<()> {
        let Some(closing) = self.closing.pop_front() else {
            return Ok(());
        };
        let FinishedFile { add, index_filters } = closing.finishing.await?;
        for (pack, filter) in self.index_packs.iter_mut().zip(index_filters) {
            pack.push(file_key_of(&self.staging.storage.root, &add), filter)
                .await?;
        }
        self.adds.push(add);
        Ok(())
    }
}

fn compression_ratio(row_group: &EncodedRowGroup, arrow_bytes: usize) -> f64 {
    row_group.compressed_bytes() as f64 / arrow_bytes.max(1) as f64
}
