//! Queues of batches that move to disk when memory runs short.

use std::collections::VecDeque;
use std::path::PathBuf;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{interleave_record_batch, take_record_batch};

use super::rows::batch_bytes;
use super::spill::{SpillFile, Spilled};
use crate::error::Result;
use crate::runtime::task;
use crate::storage::Storage;

/// What an array costs beyond its values, which matters when thousands of buckets get a few rows each.
const ARRAY_OVERHEAD: usize = 256;
const GATHER_ROWS: usize = 8192;
/// A spilled piece is read back whole, so it is kept to this share of the limit.
const PIECE_SHARE: usize = 4;

#[derive(Clone)]
enum Piece {
    Held(RecordBatch),
    Spilled(Spilled),
}

#[derive(Default, Clone)]
pub struct Bucket {
    pieces: VecDeque<Piece>,
    pub rows: usize,
    /// As Arrow arrays, wherever they are.
    pub bytes: usize,
    held: usize,
}

fn footprint(batch: &RecordBatch) -> usize {
    batch_bytes(batch) + batch.num_columns() * ARRAY_OVERHEAD
}

impl Bucket {
    /// Takes up to `rows` rows and about `bytes` bytes from the front.
    pub async fn take(&mut self, mut rows: usize, bytes: usize) -> Result<Vec<RecordBatch>> {
        let (mut taken, mut taken_bytes) = (Vec::new(), 0);
        while rows > 0 && taken_bytes < bytes.max(1) {
            match self.pieces.pop_front() {
                None => break,
                Some(Piece::Spilled(spilled)) => {
                    task::blocking(move || spilled.read())
                        .await?
                        .into_iter()
                        .rev()
                        .for_each(|batch| self.hold_in_front(batch));
                }
                Some(Piece::Held(batch)) => {
                    self.held = self.held.saturating_sub(footprint(&batch));
                    let head = batch.slice(0, rows.min(batch.num_rows()));
                    if head.num_rows() < batch.num_rows() {
                        self.hold_in_front(batch.slice(rows, batch.num_rows() - rows));
                    }
                    (rows, self.rows) = (rows - head.num_rows(), self.rows - head.num_rows());
                    taken_bytes += batch_bytes(&head);
                    taken.push(head);
                }
            }
        }
        self.bytes = if self.rows == 0 {
            0
        } else {
            self.bytes.saturating_sub(taken_bytes)
        };
        Ok(taken)
    }

    fn hold_in_front(&mut self, batch: RecordBatch) {
        self.held += footprint(&batch);
        self.pieces.push_front(Piece::Held(batch));
    }

    /// Blocks.
    fn spill(&mut self, file: &mut SpillFile, piece_bytes: usize) -> Result<()> {
        let (mut run, mut run_bytes) = (Vec::new(), 0);
        let mut pieces = std::mem::take(&mut self.pieces).into_iter().peekable();
        while let Some(piece) = pieces.next() {
            let Piece::Held(batch) = piece else {
                self.pieces.push_back(piece);
                continue;
            };
            run_bytes += batch_bytes(&batch);
            run.push(batch);
            if run_bytes >= piece_bytes || !matches!(pieces.peek(), Some(Piece::Held(_))) {
                self.pieces
                    .push_back(Piece::Spilled(file.append(&std::mem::take(&mut run))?));
                run_bytes = 0;
            }
        }
        self.held = 0;
        Ok(())
    }
}

pub struct Buckets {
    buckets: Vec<Bucket>,
    /// An upper bound on the bytes in memory.
    held: usize,
    limit: usize,
    folder: Option<PathBuf>,
    file: Option<SpillFile>,
}

impl Buckets {
    pub fn new(storage: &Storage, limit: usize) -> Self {
        Self {
            buckets: Vec::new(),
            held: 0,
            limit,
            folder: storage.settings.spill_dir.clone(),
            file: None,
        }
    }

    pub fn get(&mut self, id: usize) -> &mut Bucket {
        if self.buckets.len() <= id {
            self.buckets.resize_with(id + 1, Bucket::default);
        }
        &mut self.buckets[id]
    }

    pub fn push(&mut self, id: usize, batch: RecordBatch) {
        let size = footprint(&batch);
        self.held += size;
        let bucket = self.get(id);
        bucket.held += size;
        bucket.bytes += size - batch.num_columns() * ARRAY_OVERHEAD;
        bucket.rows += batch.num_rows();
        bucket.pieces.push_back(Piece::Held(batch));
    }

    /// If over the limit, spills the fullest buckets until half of it is free.
    pub async fn spill_if_needed(&mut self) -> Result<()> {
        if self.held > self.limit {
            self.held = self.buckets.iter().map(|bucket| bucket.held).sum();
        }
        if self.held <= self.limit {
            return Ok(());
        }
        let (mut buckets, file, folder) = (
            std::mem::take(&mut self.buckets),
            self.file.take(),
            self.folder.clone(),
        );
        let (mut held, limit) = (self.held, self.limit);
        let spill = move || {
            let mut file = file.map_or_else(|| SpillFile::new(folder.as_deref()), Ok)?;
            let mut fullest: Vec<_> = buckets.iter_mut().collect();
            fullest.sort_by_key(|bucket| std::cmp::Reverse(bucket.held));
            for bucket in fullest {
                if held > limit / 2 {
                    held -= bucket.held;
                    bucket.spill(&mut file, limit / PIECE_SHARE)?;
                }
            }
            Ok((buckets, Some(file), held))
        };
        (self.buckets, self.file, self.held) = task::blocking(spill).await?;
        Ok(())
    }
}

/// The rows at these (batch, row) places, in batches of bounded length.
pub fn gather(batches: &[RecordBatch], places: &[(usize, usize)]) -> Result<Vec<RecordBatch>> {
    let mut slots = vec![usize::MAX; batches.len()];
    let run = |places: &[(usize, usize)]| {
        // Interleaving costs something for each batch that it is given, used or not.
        let mut used = Vec::new();
        let renumber = |&(batch, row): &(usize, usize)| {
            if slots[batch] == usize::MAX {
                slots[batch] = used.len();
                used.push(batch);
            }
            (slots[batch], row)
        };
        let local: Vec<_> = places.iter().map(renumber).collect();
        used.iter().for_each(|&batch| slots[batch] = usize::MAX);
        Ok(match used[..] {
            [only] => take_record_batch(
                &batches[only],
                &local
                    .iter()
                    .map(|(_, row)| *row as u32)
                    .collect::<UInt32Array>(),
            )?,
            _ => interleave_record_batch(
                &used
                    .iter()
                    .map(|&batch| &batches[batch])
                    .collect::<Vec<_>>(),
                &local,
            )?,
        })
    };
    places.chunks(GATHER_ROWS).map(run).collect()
}

/// Sorts rows into buckets by `ids`, one for each row, keeping their order within a bucket.
pub fn scatter(batches: &[RecordBatch], ids: &[Vec<u32>]) -> Result<Vec<(usize, RecordBatch)>> {
    if let Some(&only) = ids
        .iter()
        .flatten()
        .next()
        .filter(|first| ids.iter().flatten().all(|id| id == *first))
    {
        return Ok(batches
            .iter()
            .map(|batch| (only as usize, batch.clone()))
            .collect());
    }
    let mut places = vec![
        Vec::new();
        ids.iter()
            .flatten()
            .max()
            .map_or(0, |last| *last as usize + 1)
    ];
    for (batch, ids) in ids.iter().enumerate() {
        ids.iter()
            .enumerate()
            .for_each(|(row, id)| places[*id as usize].push((batch, row)));
    }
    let mut pieces = Vec::new();
    for (id, places) in places
        .iter()
        .enumerate()
        .filter(|(_, places)| !places.is_empty())
    {
        pieces.extend(
            gather(batches, places)?
                .into_iter()
                .map(|batch| (id, batch)),
        );
    }
    Ok(pieces)
}
