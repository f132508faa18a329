//! Writes packs, merges them, and drops what is dead. A new pack is always in place before the old ones go.

use std::collections::HashSet;
use std::sync::Arc;

use futures::{StreamExt, stream};

use super::filter::Filter;
use super::pack::{self, Pack};
use super::{FileKey, IndexedColumn, list_packs};
use crate::error::{ErrorKind, Result};
use crate::runtime::task;
use crate::storage::object::Mode;
use crate::storage::{Entry, Storage};

/// A pack is built in memory, so it takes at most this share of the budget.
const PACK_SHARE: usize = 16;
const SMALLEST_LIMIT: usize = 4 << 20;

fn pack_limit(storage: &Storage) -> usize {
    (storage.settings.memory.limit() / PACK_SHARE).max(SMALLEST_LIMIT)
}

/// Gathers one column's filters into packs.
pub struct PackWriter {
    storage: Arc<Storage>,
    column: IndexedColumn,
    filters: Vec<(FileKey, Filter)>,
    bytes: usize,
    written: Vec<String>,
}

impl PackWriter {
    pub fn new(storage: &Arc<Storage>, column: &IndexedColumn) -> Self {
        Self {
            storage: storage.clone(),
            column: column.clone(),
            filters: Vec::new(),
            bytes: 0,
            written: Vec::new(),
        }
    }

    pub async fn push(&mut self, file: FileKey, filter: Filter) -> Result<()> {
        self.bytes += filter.bytes();
        self.filters.push((file, filter));
        if self.bytes >= pack_limit(&self.storage) {
            self.flush().await
        } else {
            Ok(())
        }
    }

    async fn flush(&mut self) -> Result<()> {
        let (filters, path) = (
            std::mem::take(&mut self.filters),
            pack::new_path(&self.column),
        );
        if !filters.is_empty() {
            self.bytes = 0;
            let bytes = task::blocking(move || Ok(pack::encode(&filters))).await?;
            self.storage.object(&path).put(bytes, Mode::Replace).await?;
            self.written.push(path);
        }
        Ok(())
    }

    /// Returns the packs' paths.
    pub async fn finish(mut self) -> Result<Vec<String>> {
        self.flush().await.map(|()| self.written)
    }
}

/// A column's packs that open, and the paths of those that are damaged.
async fn open_packs(storage: &Storage, entries: Vec<Entry>) -> Result<(Vec<Pack>, Vec<String>)> {
    let opening: Vec<_> = entries
        .iter()
        .map(|entry| Pack::open(storage, entry.clone()))
        .collect();
    let opened: Vec<_> = stream::iter(opening)
        .buffered(storage.io_concurrency())
        .collect()
        .await;
    let (mut packs, mut damaged) = (Vec::new(), Vec::new());
    for (entry, pack) in entries.into_iter().zip(opened) {
        packs.extend(if_sound(pack, &entry, &mut damaged)?);
    }
    Ok((packs, damaged))
}

/// A pack of a later format is left as it is, as is one that another process has just merged away.
fn if_sound<T>(read: Result<T>, entry: &Entry, damaged: &mut Vec<String>) -> Result<Option<T>> {
    match read.as_ref().map_err(crate::Error::kind) {
        Err(ErrorKind::Corrupt) => damaged.push(entry.path.clone()),
        Err(ErrorKind::NotFound | ErrorKind::Unsupported) => {}
        _ => return read.map(Some),
    }
    Ok(None)
}

async fn packs_of(storage: &Storage, column: &IndexedColumn) -> Result<Vec<Entry>> {
    Ok(list_packs(storage)
        .await?
        .into_iter()
        .filter(|entry| column.owns(entry))
        .collect())
}

/// What a column's index holds.
#[derive(Default)]
pub struct Coverage {
    pub files: HashSet<FileKey>,
    pub bytes: u64,
    pub damaged: Vec<String>,
}

/// With `thorough`, every page is checked, not only the directories.
pub async fn coverage(
    storage: &Storage,
    column: &IndexedColumn,
    thorough: bool,
) -> Result<Coverage> {
    let (packs, damaged) = open_packs(storage, packs_of(storage, column).await?).await?;
    let mut coverage = Coverage {
        damaged,
        ..Coverage::default()
    };
    for pack in packs {
        if !thorough
            || if_sound(pack.filters().await, &pack.entry, &mut coverage.damaged)?.is_some()
        {
            coverage.files.extend(pack.files());
            coverage.bytes += pack.entry.size;
        }
    }
    Ok(coverage)
}

async fn rewrite(
    storage: &Arc<Storage>,
    column: &IndexedColumn,
    packs: Vec<Pack>,
    keep: impl Fn(&FileKey) -> bool,
) -> Result<()> {
    let (mut writer, mut seen, mut replaced) =
        (PackWriter::new(storage, column), HashSet::new(), Vec::new());
    for pack in packs {
        let Some(filters) = if_sound(pack.filters().await, &pack.entry, &mut replaced)? else {
            continue;
        };
        for (file, filter) in filters {
            if keep(&file) && seen.insert(file) {
                writer.push(file, filter).await?;
            }
        }
        replaced.push(pack.entry.path);
    }
    writer.finish().await?;
    storage.delete(replaced).await
}

/// Merges small packs: all of them with `fully`, else only while each at most doubles the merge, which keeps
/// the cost of doing so after commits logarithmic.
pub async fn merge(storage: &Arc<Storage>, column: &IndexedColumn, fully: bool) -> Result<()> {
    let mut entries = packs_of(storage, column).await?;
    entries.retain(|entry| entry.size < pack_limit(storage) as u64 / 2);
    entries.sort_by_key(|entry| entry.size);
    let mut total = 0;
    let is_worthwhile = |entry: &Entry| {
        let is_cheap = fully || total == 0 || entry.size <= (2 * total).max(256 << 10);
        total += entry.size;
        is_cheap
    };
    let chosen: Vec<_> = entries.into_iter().take_while(is_worthwhile).collect();
    if chosen.len() > 1 {
        let (packs, damaged) = open_packs(storage, chosen).await?;
        rewrite(storage, column, packs, |_| true).await?;
        storage.delete(damaged).await?;
    }
    Ok(())
}

/// Drops the filters of files that `is_dead`, which is also told whether the pack dates from `cutoff` or before.
pub async fn prune(
    storage: &Arc<Storage>,
    column: &IndexedColumn,
    cutoff: i64,
    is_dead: impl Fn(&FileKey, bool) -> bool,
) -> Result<()> {
    let (packs, damaged) = open_packs(storage, packs_of(storage, column).await?).await?;
    for pack in packs {
        let is_old = pack.entry.modified <= cutoff;
        if pack.files().any(|file| is_dead(&file, is_old)) {
            rewrite(storage, column, vec![pack], |file| !is_dead(file, is_old)).await?;
        }
    }
    storage.delete(damaged).await
}
