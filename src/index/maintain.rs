//! Writes packs, merges them, and drops what is dead. A new pack is always in place before the old
//! ones go.

use std::collections::HashSet;
use std::sync::Arc;

use super::filter::BloomFilter;
use super::pack::{self, BloomPack};
use super::{FileKey, IndexedColumn, list_packs};
use crate::error::{ErrorKind, Result};
use crate::runtime::memory::{Reservation, Share};
use crate::runtime::task;
use crate::storage::object::WriteMode;
use crate::storage::{FileEntry, Storage};

/// However low the memory limit, a writer asks for this much: many smaller packs would slow every
/// lookup. A busy shared pool may grant less.
const MIN_PACK_CAPACITY: usize = 4 << 20;
/// A pack up to this size is cheap enough to take into any merge.
const ALWAYS_MERGED_BYTES: u64 = 256 << 10;

/// Gathers one column's filters into packs, each of which is built in memory.
pub struct PackWriter {
    storage: Arc<Storage>,
    column: IndexedColumn,
    filters: Vec<(FileKey, BloomFilter)>,
    buffered_bytes: usize,
    /// Made on first use, so that a writer that has no filter yet takes nothing from a shared pool.
    reservation: Option<Reservation>,
    written: Vec<String>,
}

impl PackWriter {
    pub fn new(storage: &Arc<Storage>, column: &IndexedColumn) -> Self {
        Self {
            storage: storage.clone(),
            column: column.clone(),
            filters: Vec::new(),
            buffered_bytes: 0,
            reservation: None,
            written: Vec::new(),
        }
    }

    /// The bytes of filters at which a pack is written.
    fn capacity(&mut self) -> usize {
        let memory = &self.storage.settings.memory;
        let wanted = memory.share(Share::IndexPack).max(MIN_PACK_CAPACITY);
        self.reservation
            .get_or_insert_with(|| memory.reserve(wanted))
            .bytes()
    }

    /// Adds a file's filter, and writes a pack if that fills one.
    pub async fn push(&mut self, file: FileKey, filter: BloomFilter) -> Result<()> {
        self.buffered_bytes += filter.bytes();
        self.filters.push((file, filter));
        if self.buffered_bytes >= self.capacity() {
            self.flush().await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        if self.filters.is_empty() {
            return Ok(());
        }
        let filters = std::mem::take(&mut self.filters);
        self.buffered_bytes = 0;
        let path = pack::new_path(&self.column);
        let bytes = task::blocking(move || Ok(pack::encode(&filters))).await?;
        self.storage
            .object(&path)
            .put(bytes, WriteMode::Replace)
            .await?;
        self.written.push(path);
        Ok(())
    }

    /// Writes the last pack, and returns the paths of all.
    pub async fn finish(mut self) -> Result<Vec<String>> {
        self.flush().await?;
        Ok(self.written)
    }
}

async fn list_column_packs(storage: &Storage, column: &IndexedColumn) -> Result<Vec<FileEntry>> {
    let mut entries = list_packs(storage).await?;
    entries.retain(|entry| column.owns(entry));
    Ok(entries)
}

/// The packs that open. The paths of those that are damaged are added to `damaged`.
async fn open_packs(
    storage: &Storage,
    entries: &[FileEntry],
    damaged: &mut Vec<String>,
) -> Result<Vec<BloomPack>> {
    let opened = BloomPack::open_all(storage, entries).await;
    let mut packs = Vec::new();
    for (entry, result) in entries.iter().zip(opened) {
        if let Some(pack) = skip_unreadable(result, entry, damaged)? {
            packs.push(pack);
        }
    }
    Ok(packs)
}

/// `None` for a pack that cannot be used. A corrupt one is added to `damaged`, to be deleted. One
/// of a later format is left as it is, as is one that another process has just merged away.
fn skip_unreadable<T>(
    read: Result<T>,
    entry: &FileEntry,
    damaged: &mut Vec<String>,
) -> Result<Option<T>> {
    let error = match read {
        Ok(value) => return Ok(Some(value)),
        Err(error) => error,
    };
    match error.kind() {
        ErrorKind::Corrupt => damaged.push(entry.path.clone()),
        ErrorKind::NotFound | ErrorKind::Unsupported => {}
        _ => return Err(error),
    }
    Ok(None)
}

/// What a column's index holds.
#[derive(Default)]
pub struct IndexCoverage {
    /// The data files that have a filter.
    pub files: HashSet<FileKey>,
    /// The size of the valid packs.
    pub bytes: u64,
    /// The paths of the damaged packs.
    pub damaged: Vec<String>,
}

/// How much of each pack is read and checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PackCheck {
    DirectoryOnly,
    EveryPage,
}

/// Finds which data files a column's index covers.
pub async fn read_coverage(
    storage: &Storage,
    column: &IndexedColumn,
    check: PackCheck,
) -> Result<IndexCoverage> {
    let entries = list_column_packs(storage, column).await?;
    let mut coverage = IndexCoverage::default();
    for pack in open_packs(storage, &entries, &mut coverage.damaged).await? {
        if check == PackCheck::EveryPage {
            let filters = pack.read_filters().await;
            if skip_unreadable(filters, &pack.entry, &mut coverage.damaged)?.is_none() {
                continue;
            }
        }
        coverage.files.extend(pack.files());
        coverage.bytes += pack.entry.size;
    }
    Ok(coverage)
}

/// Copies one filter for each file that passes `keep` to `writer`, and then deletes `packs`,
/// damaged ones too.
async fn rewrite_packs(
    storage: &Storage,
    packs: Vec<BloomPack>,
    mut writer: PackWriter,
    keep: impl Fn(&FileKey) -> bool,
) -> Result<()> {
    let mut seen = HashSet::new();
    let mut obsolete = Vec::new();
    for pack in packs {
        let Some(filters) = skip_unreadable(pack.read_filters().await, &pack.entry, &mut obsolete)?
        else {
            continue;
        };
        for (file, filter) in filters {
            if keep(&file) && seen.insert(file) {
                writer.push(file, filter).await?;
            }
        }
        obsolete.push(pack.entry.path);
    }
    writer.finish().await?;
    storage.delete(obsolete).await
}

/// Which of the packs that are under half full are merged.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PackMerge {
    /// All of them.
    Full,
    /// The smallest, while each is at most twice the size of those before it. A filter is then
    /// copied only a logarithmic number of times, however often this runs.
    Incremental,
}

/// Merges a column's small packs, so that a lookup makes few requests.
pub async fn merge_packs(
    storage: &Arc<Storage>,
    column: &IndexedColumn,
    mode: PackMerge,
) -> Result<()> {
    let mut entries = list_column_packs(storage, column).await?;
    let mut writer = PackWriter::new(storage, column);
    let half_full = writer.capacity() as u64 / 2;
    entries.retain(|entry| entry.size < half_full);
    entries.sort_by_key(|entry| entry.size);
    if mode == PackMerge::Incremental {
        entries.truncate(incremental_merge_len(&entries));
    }
    if entries.len() < 2 {
        return Ok(());
    }
    let mut damaged = Vec::new();
    let packs = open_packs(storage, &entries, &mut damaged).await?;
    rewrite_packs(storage, packs, writer, |_| true).await?;
    storage.delete(damaged).await
}

/// How many of these packs, which are sorted by size, [`PackMerge::Incremental`] takes.
fn incremental_merge_len(entries: &[FileEntry]) -> usize {
    let mut merged_bytes = 0;
    for (index, entry) in entries.iter().enumerate() {
        if merged_bytes > 0 && entry.size > (2 * merged_bytes).max(ALWAYS_MERGED_BYTES) {
            return index;
        }
        merged_bytes += entry.size;
    }
    entries.len()
}

/// Drops the filters of the files that `is_dead` picks, and damaged packs.
///
/// `is_dead` is also told whether the pack dates from `cutoff` or before: a newer one may hold the
/// filters of files that are yet to be committed.
pub async fn remove_dead_filters(
    storage: &Arc<Storage>,
    column: &IndexedColumn,
    cutoff: i64,
    is_dead: impl Fn(&FileKey, bool) -> bool,
) -> Result<()> {
    let entries = list_column_packs(storage, column).await?;
    let mut damaged = Vec::new();
    for pack in open_packs(storage, &entries, &mut damaged).await? {
        let is_old = pack.entry.modified <= cutoff;
        if pack.files().any(|file| is_dead(&file, is_old)) {
            let writer = PackWriter::new(storage, column);
            rewrite_packs(storage, vec![pack], writer, |file| !is_dead(file, is_old)).await?;
        }
    }
    storage.delete(damaged).await
}
