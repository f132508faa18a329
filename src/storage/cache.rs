//! A disk cache of blocks of immutable remote files.
//!
//! Each block is one checksummed file, renamed into place, so processes share the folder without locks and a
//! damaged block is only a miss. A block's modification time is its last use.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use bytes::Bytes;
use xxhash_rust::xxh64::xxh64;

use super::object::Immutable;
use super::remote::Remote;
use crate::error::{Result, bail};
use crate::runtime::task;

const BLOCK: u64 = 256 << 10;
/// The folder is measured again each time this share of the limit has been written.
const HEADROOM_SHARE: u64 = 16;

pub struct Cache {
    /// A folder of our own below the user's, since eviction deletes whatever is in it.
    folder: PathBuf,
    limit: u64,
    /// Bytes that may still be written before the folder is measured.
    headroom: Mutex<u64>,
}

impl Cache {
    pub fn new(folder: PathBuf, limit: u64) -> Arc<Self> {
        Arc::new(Self {
            folder: folder.join("alluvium-blocks-1"),
            limit,
            headroom: Mutex::new(0),
        })
    }

    pub async fn read(
        self: &Arc<Self>,
        remote: &Remote,
        key: &str,
        file: Immutable,
        ranges: &[Range<u64>],
    ) -> Result<Vec<Bytes>> {
        if ranges.iter().any(|range| range.end > file.size) {
            bail!(Corrupt, "it is shorter than expected");
        }
        let blocks_of = |range: &Range<u64>| range.start / BLOCK..range.end.div_ceil(BLOCK);
        let wanted: BTreeSet<u64> = ranges.iter().flat_map(blocks_of).collect();
        let identity: Arc<str> =
            format!("{}/{key} {} {}", remote.address, file.size, file.stamp).into();

        let (cache, name, blocks) = (self.clone(), identity.clone(), wanted.clone());
        let load = move || {
            Ok(blocks
                .into_iter()
                .filter_map(|at| Some((at, cache.load(&name, at).ok()?)))
                .collect())
        };
        let mut found: BTreeMap<u64, Bytes> = task::blocking(load).await?;

        let missing: Vec<u64> = wanted
            .into_iter()
            .filter(|at| !found.contains_key(at))
            .collect();
        if !missing.is_empty() {
            let spans: Vec<_> = missing
                .iter()
                .map(|at| at * BLOCK..file.size.min((at + 1) * BLOCK))
                .collect();
            let fetched: Vec<_> = missing
                .into_iter()
                .zip(remote.get_ranges(key, &spans, None).await?)
                .collect();
            found.extend(fetched.iter().cloned());
            let cache = self.clone();
            let store = move || {
                Ok(fetched
                    .iter()
                    .try_for_each(|(at, bytes)| cache.store(&identity, *at, bytes))?)
            };
            if let Err(error) = task::blocking(store).await {
                tracing::warn!(%error, "cannot write to the disk cache");
            }
        }
        let assemble = |range: &Range<u64>| {
            let piece = |(at, bytes): (&u64, &Bytes)| {
                let within =
                    |offset: u64| (offset.saturating_sub(at * BLOCK) as usize).min(bytes.len());
                bytes.slice(within(range.start)..within(range.end))
            };
            Bytes::from(
                found
                    .range(blocks_of(range))
                    .map(piece)
                    .collect::<Vec<_>>()
                    .concat(),
            )
        };
        Ok(ranges.iter().map(assemble).collect())
    }

    /// A block's file, and the seed of its checksum, which ties the bytes to their source.
    fn locate(&self, identity: &str, block: u64) -> (PathBuf, u64) {
        let name = xxh64(identity.as_bytes(), block);
        (
            self.folder.join(format!("{:02x}/{name:016x}", name >> 56)),
            xxh64(identity.as_bytes(), !block),
        )
    }

    fn load(&self, identity: &str, block: u64) -> io::Result<Bytes> {
        let (path, seed) = self.locate(identity, block);
        let file = fs::File::open(path)?;
        let mut bytes = Vec::with_capacity(BLOCK as usize + 9);
        (&file).take(BLOCK + 9).read_to_end(&mut bytes)?;
        match bytes.split_first_chunk::<8>() {
            Some((checksum, data)) if u64::from_le_bytes(*checksum) == xxh64(data, seed) => {
                let _ = file.set_modified(SystemTime::now());
                Ok(Bytes::from(bytes).slice(8..))
            }
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    fn store(&self, identity: &str, block: u64, bytes: &[u8]) -> io::Result<()> {
        if !self.make_room(bytes.len() as u64 + 8) {
            return Ok(());
        }
        let (path, seed) = self.locate(identity, block);
        let shard = path.parent().unwrap_or(&self.folder);
        fs::create_dir_all(shard)?;
        let mut file = tempfile::NamedTempFile::new_in(shard)?;
        file.write_all(&xxh64(bytes, seed).to_le_bytes())?;
        file.write_all(bytes)?;
        file.as_file().set_modified(SystemTime::now())?;
        file.persist(path).map(drop).map_err(|failed| failed.error)
    }

    fn make_room(&self, size: u64) -> bool {
        let mut headroom = task::lock(&self.headroom);
        if *headroom < size && size <= self.limit {
            *headroom = size.max(self.limit / HEADROOM_SHARE);
            self.evict_down_to(self.limit - *headroom);
        }
        headroom
            .checked_sub(size)
            .map(|left| *headroom = left)
            .is_some()
    }

    fn evict_down_to(&self, allowed: u64) {
        let children = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
        let describe = |file: fs::DirEntry| {
            file.metadata()
                .and_then(|it| Ok((it.modified()?, it.len(), file.path())))
                .ok()
        };
        let mut files: Vec<_> = children(self.folder.clone())
            .flat_map(|shard| children(shard.path()))
            .filter_map(describe)
            .collect();
        files.sort_unstable_by(|a, b| b.cmp(a));
        let mut kept = 0;
        for (_, size, path) in files {
            kept += size;
            if kept > allowed {
                // Another process may have evicted it first.
                let _ = fs::remove_file(path);
            }
        }
    }
}
