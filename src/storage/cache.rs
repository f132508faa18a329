//! A disk cache of blocks of immutable remote files.
//!
//! Each block is one checksummed file, renamed into place, so processes share the folder without
//! locks and a damaged block is only a miss. A block's modification time is its last use.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use bytes::Bytes;
use xxhash_rust::xxh64::xxh64;

use super::entry::truncated;
use crate::error::Result;
use crate::runtime::task;

const BLOCK_BYTES: u64 = 256 << 10;
const CHECKSUM_BYTES: usize = size_of::<u64>();
/// The folder is measured again each time the limit divided by this has been written.
const HEADROOM_DIVISOR: u64 = 16;

/// Says that a file never changes, which lets the disk cache hold it.
#[derive(Debug, Clone, Copy)]
pub struct Immutable {
    pub size: u64,
    /// Tells apart files that had the same name at different times.
    pub stamp: i64,
}

pub struct DiskCache {
    /// A folder of our own below the user's, since eviction deletes whatever is in it.
    folder: PathBuf,
    limit: u64,
    /// Bytes that may still be written before the folder is measured.
    headroom: Mutex<u64>,
}

/// Blocks of one file, by their index in it.
type BlockMap = BTreeMap<u64, Bytes>;

struct BlockLocation {
    path: PathBuf,
    /// Ties the checksum to the block's origin, in case two origins hash to one path.
    checksum_seed: u64,
}

/// Ordered by last use.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CachedBlock {
    last_used: SystemTime,
    size: u64,
    path: PathBuf,
}

impl DiskCache {
    pub fn new(folder: &Path, limit: u64) -> Arc<Self> {
        Arc::new(Self {
            folder: folder.join("alluvium-blocks-1"),
            limit,
            headroom: Mutex::new(0),
        })
    }

    /// The bytes of each range of the file at `url`. `fetch` is called at most once, for the blocks
    /// that are missing.
    pub async fn read<F>(
        self: &Arc<Self>,
        url: &str,
        file: Immutable,
        ranges: &[Range<u64>],
        fetch: impl FnOnce(Vec<Range<u64>>) -> F,
    ) -> Result<Vec<Bytes>>
    where
        F: Future<Output = Result<Vec<Bytes>>>,
    {
        if ranges.iter().any(|range| range.end > file.size) {
            return Err(truncated());
        }
        let identity: Arc<str> = format!("{url} {} {}", file.size, file.stamp).into();
        let wanted: BTreeSet<u64> = ranges.iter().flat_map(block_indexes).collect();
        let mut blocks = self.load_all(identity.clone(), wanted.clone()).await?;

        let missing: Vec<u64> = wanted
            .into_iter()
            .filter(|index| !blocks.contains_key(index))
            .collect();
        if !missing.is_empty() {
            let missing_ranges = missing
                .iter()
                .map(|index| index * BLOCK_BYTES..file.size.min((index + 1) * BLOCK_BYTES))
                .collect();
            let fetched = fetch(missing_ranges).await?;
            let fetched: BlockMap = missing.into_iter().zip(fetched).collect();
            blocks.extend(fetched.clone());
            if let Err(error) = self.store_all(identity, fetched).await {
                tracing::warn!(%error, "cannot write to the disk cache");
            }
        }
        Ok(ranges
            .iter()
            .map(|range| assemble(&blocks, range))
            .collect())
    }

    /// Those of the blocks that are cached and intact.
    async fn load_all(
        self: &Arc<Self>,
        identity: Arc<str>,
        indexes: BTreeSet<u64>,
    ) -> Result<BlockMap> {
        let cache = self.clone();
        task::blocking(move || {
            let load = |index| Some((index, cache.load(&identity, index).ok()?));
            Ok(indexes.into_iter().filter_map(load).collect())
        })
        .await
    }

    async fn store_all(self: &Arc<Self>, identity: Arc<str>, blocks: BlockMap) -> Result<()> {
        let cache = self.clone();
        task::blocking(move || {
            for (index, bytes) in &blocks {
                cache.store(&identity, *index, bytes)?;
            }
            Ok(())
        })
        .await
    }

    fn locate(&self, identity: &str, index: u64) -> BlockLocation {
        let name = xxh64(identity.as_bytes(), index);
        let [shard, ..] = name.to_be_bytes();
        BlockLocation {
            path: self.folder.join(format!("{shard:02x}/{name:016x}")),
            checksum_seed: xxh64(identity.as_bytes(), !index),
        }
    }

    fn load(&self, identity: &str, index: u64) -> io::Result<Bytes> {
        // One byte more than a valid file has, so that an overlong one fails its checksum.
        const READ_LIMIT: u64 = CHECKSUM_BYTES as u64 + BLOCK_BYTES + 1;
        let location = self.locate(identity, index);
        let file = fs::File::open(&location.path)?;
        let mut bytes = Vec::with_capacity(READ_LIMIT as usize);
        (&file).take(READ_LIMIT).read_to_end(&mut bytes)?;
        let is_intact = bytes.split_first_chunk().is_some_and(|(checksum, data)| {
            u64::from_le_bytes(*checksum) == xxh64(data, location.checksum_seed)
        });
        if !is_intact {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let _ = file.set_modified(SystemTime::now());
        Ok(Bytes::from(bytes).slice(CHECKSUM_BYTES..))
    }

    fn store(&self, identity: &str, index: u64, bytes: &[u8]) -> io::Result<()> {
        if !self.make_room((CHECKSUM_BYTES + bytes.len()) as u64) {
            return Ok(());
        }
        let location = self.locate(identity, index);
        let shard = location.path.parent().unwrap_or(&self.folder);
        fs::create_dir_all(shard)?;
        let mut file = tempfile::NamedTempFile::new_in(shard)?;
        file.write_all(&xxh64(bytes, location.checksum_seed).to_le_bytes())?;
        file.write_all(bytes)?;
        file.as_file().set_modified(SystemTime::now())?;
        file.persist(&location.path)
            .map_err(|failed| failed.error)?;
        Ok(())
    }

    /// Takes `size` bytes from the headroom, evicting if need be. Returns false if they exceed the
    /// whole limit.
    fn make_room(&self, size: u64) -> bool {
        if size > self.limit {
            return false;
        }
        let mut headroom = task::lock(&self.headroom);
        if *headroom < size {
            *headroom = size.max(self.limit / HEADROOM_DIVISOR);
            self.evict_down_to(self.limit - *headroom);
        }
        *headroom -= size;
        true
    }

    /// Deletes the least recently used blocks.
    fn evict_down_to(&self, allowed_bytes: u64) {
        let mut blocks: Vec<_> = readable_children(self.folder.clone())
            .flat_map(|shard| readable_children(shard.path()))
            .filter_map(|file| describe_block(&file).ok())
            .collect();
        blocks.sort_unstable();
        let mut total_bytes = 0;
        for block in blocks.into_iter().rev() {
            total_bytes += block.size;
            if total_bytes > allowed_bytes {
                // Another process may have evicted it first.
                let _ = fs::remove_file(block.path);
            }
        }
    }
}

fn block_indexes(range: &Range<u64>) -> Range<u64> {
    range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES)
}

/// Copies a range of a file out of the blocks that cover it.
fn assemble(blocks: &BlockMap, range: &Range<u64>) -> Bytes {
    let mut pieces = Vec::new();
    for (index, block) in blocks.range(block_indexes(range)) {
        let block_start = index * BLOCK_BYTES;
        let in_block = |offset: u64| (offset.saturating_sub(block_start) as usize).min(block.len());
        pieces.push(&block[in_block(range.start)..in_block(range.end)]);
    }
    pieces.concat().into()
}

fn readable_children(folder: PathBuf) -> impl Iterator<Item = fs::DirEntry> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

fn describe_block(file: &fs::DirEntry) -> io::Result<CachedBlock> {
    let metadata = file.metadata()?;
    Ok(CachedBlock {
        last_used: metadata.modified()?,
        size: metadata.len(),
        path: file.path(),
    })
}
