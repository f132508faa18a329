//! A pack: many files' filters for one column, laid out so that one small read tests a key against
//! them all.
//!
//! A pack is a header, a directory, and then its groups. A *group* is the filters of one size.
//! Its *stripe* `j` is block `j` of each of those filters, side by side. A *page* is a few stripes
//! and their checksum.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use futures::{StreamExt, stream};
use uuid::Uuid;

use super::filter::{
    BLOCK_BYTES, BloomBlock, BloomFilter, block_contains, block_index, block_mask,
};
use super::{FileKey, IndexedColumn, PACK_SUFFIX, directory};
use crate::error::{Result, bail};
use crate::runtime::task;
use crate::storage::object::{Immutable, Object};
use crate::storage::{FileEntry, Storage};

const MAGIC: &[u8; 4] = b"ALBF";
const VERSION: u32 = 1;
/// The magic bytes, the version, and the directory's length and checksum.
const HEADER_BYTES: usize = 16;
const CHECKSUM_BYTES: usize = 4;
/// A page is the fewest whole stripes that reach this size, and is the unit of reading and of
/// checksums.
const MIN_PAGE_BYTES: usize = 2048;
/// The first read takes this much, which is all of a small pack.
const FIRST_READ_BYTES: u64 = 128 << 10;

/// Where a pack stores the filters of one size.
struct FilterGroup {
    /// The blocks in each filter, and so the number of stripes.
    block_count: usize,
    files: Vec<FileKey>,
    /// Of the first page, from the start of the pack.
    offset: u64,
}

impl FilterGroup {
    fn stripe_bytes(&self) -> usize {
        self.files.len() * BLOCK_BYTES
    }

    fn stripes_per_page(&self) -> usize {
        MIN_PAGE_BYTES.div_ceil(self.stripe_bytes())
    }

    fn page_count(&self) -> usize {
        self.block_count.div_ceil(self.stripes_per_page())
    }

    fn stripes_of_page(&self, page: usize) -> Range<usize> {
        let start = page * self.stripes_per_page();
        start..self.block_count.min(start + self.stripes_per_page())
    }

    /// A page's bytes in the pack, with its checksum.
    fn page_range(&self, page: usize) -> Range<u64> {
        let stripes = self.stripes_of_page(page);
        let bytes_before = stripes.start * self.stripe_bytes() + page * CHECKSUM_BYTES;
        let page_bytes = stripes.len() * self.stripe_bytes() + CHECKSUM_BYTES;
        let start = self.offset + bytes_before as u64;
        start..start + page_bytes as u64
    }

    /// The page that has the stripe for `hash`.
    fn page_of(&self, hash: u64) -> usize {
        block_index(hash, self.block_count) / self.stripes_per_page()
    }

    /// The bytes of the stripe for `hash`, within its page.
    fn stripe_range(&self, hash: u64) -> Range<usize> {
        let stripe = block_index(hash, self.block_count) % self.stripes_per_page();
        let start = stripe * self.stripe_bytes();
        start..start + self.stripe_bytes()
    }
}

/// Seeded by the page's position, so that an intact page at the wrong offset or in the wrong pack
/// still fails.
fn page_checksum(directory_checksum: u32, offset: u64, stripes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(directory_checksum ^ offset as u32);
    hasher.update(stripes);
    hasher.finalize()
}

/// A unique path for a new pack of this column.
pub fn new_path(column: &IndexedColumn) -> String {
    format!(
        "{}/{}{}{PACK_SUFFIX}",
        directory(),
        column.prefix,
        Uuid::new_v4()
    )
}

/// The bytes of a pack that holds these filters.
pub fn encode(filters: &[(FileKey, BloomFilter)]) -> Vec<u8> {
    let mut by_block_count: BTreeMap<usize, Vec<_>> = BTreeMap::new();
    for (file, filter) in filters {
        by_block_count
            .entry(filter.blocks.len())
            .or_default()
            .push((*file, filter));
    }

    let mut directory = Vec::new();
    for (block_count, members) in &by_block_count {
        directory.put_u32_le(*block_count as u32);
        directory.put_u32_le(members.len() as u32);
        for (file, _) in members {
            directory.put_u128_le(*file);
        }
    }
    let directory_checksum = crc32fast::hash(&directory);

    let mut out = MAGIC.to_vec();
    out.put_u32_le(VERSION);
    out.put_u32_le(directory.len() as u32);
    out.put_u32_le(directory_checksum);
    out.extend(directory);
    for (block_count, members) in by_block_count {
        let (files, filters): (Vec<_>, Vec<_>) = members.into_iter().unzip();
        let group = FilterGroup {
            block_count,
            files,
            offset: out.len() as u64,
        };
        encode_pages(&mut out, &group, &filters, directory_checksum);
    }
    out
}

fn encode_pages(
    out: &mut Vec<u8>,
    group: &FilterGroup,
    filters: &[&BloomFilter],
    directory_checksum: u32,
) {
    for page in 0..group.page_count() {
        let start = out.len();
        for stripe in group.stripes_of_page(page) {
            for filter in filters {
                for word in filter.blocks[stripe] {
                    out.put_u32_le(word);
                }
            }
        }
        let checksum = page_checksum(directory_checksum, start as u64, &out[start..]);
        out.put_u32_le(checksum);
    }
}

/// A page of one of a pack's groups. The order is that of their offsets.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PackPageId {
    group: usize,
    page: usize,
}

/// A stored pack whose directory has been read and checked. Pages are read as they are needed.
pub struct BloomPack {
    pub entry: FileEntry,
    object: Object,
    /// What the first read gave.
    prefetched: Bytes,
    directory_checksum: u32,
    groups: Vec<FilterGroup>,
}

impl BloomPack {
    /// Opens packs concurrently, and gives a result for each, in order.
    pub async fn open_all(storage: &Storage, entries: &[FileEntry]) -> Vec<Result<Self>> {
        let opening: Vec<_> = entries
            .iter()
            .map(|entry| Self::open(storage.object(&entry.path), entry.clone()))
            .collect();
        stream::iter(opening)
            .buffered(storage.io_concurrency())
            .collect()
            .await
    }

    async fn open(object: Object, entry: FileEntry) -> Result<Self> {
        let mut pack = Self {
            entry,
            object,
            prefetched: Bytes::new(),
            directory_checksum: 0,
            groups: Vec::new(),
        };
        pack.read_directory()
            .await
            .map_err(|error| error.in_file(&pack.object))?;
        Ok(pack)
    }

    async fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let prefetched_len = self.prefetched.len() as u64;
        if ranges.iter().all(|range| range.end <= prefetched_len) {
            let slices = ranges.iter().map(|range| {
                self.prefetched
                    .slice(range.start as usize..range.end as usize)
            });
            return Ok(slices.collect());
        }
        // A pack's name is never used twice, so the disk cache needs no stamp.
        let immutable = Immutable {
            size: self.entry.size,
            stamp: 0,
        };
        self.object.read_ranges(ranges, Some(immutable)).await
    }

    async fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.read_ranges(&[range]).await?.remove(0))
    }

    async fn read_directory(&mut self) -> Result<()> {
        let pack_size = self.entry.size;
        self.prefetched = self.read_range(0..pack_size.min(FIRST_READ_BYTES)).await?;
        let header = self.prefetched.get(..HEADER_BYTES);
        let Some(mut header) = header.and_then(|header| header.strip_prefix(MAGIC)) else {
            bail!(Corrupt, "it is not a bloom index");
        };
        let version = header.get_u32_le();
        let directory_len = header.get_u32_le();
        self.directory_checksum = header.get_u32_le();
        if version != VERSION {
            bail!(
                Unsupported,
                "{} has index format {version}, and this release reads {VERSION}",
                self.object
            );
        }
        let directory_start = HEADER_BYTES as u64;
        let directory_end = directory_start + u64::from(directory_len);
        let directory = self
            .read_range(directory_start..directory_end.min(pack_size))
            .await?;
        if crc32fast::hash(&directory) != self.directory_checksum {
            bail!(Corrupt, "its directory fails its checksum");
        }
        self.groups = parse_directory(directory, directory_end, pack_size)?;
        Ok(())
    }

    /// The data files that have a filter here.
    pub fn files(&self) -> impl Iterator<Item = FileKey> {
        self.groups
            .iter()
            .flat_map(|group| group.files.iter().copied())
    }

    /// The stripes of each of these pages, once they pass their checksums.
    async fn read_pages(&self, pages: &[PackPageId]) -> Result<Vec<Bytes>> {
        let ranges: Vec<_> = pages
            .iter()
            .map(|id| self.groups[id.group].page_range(id.page))
            .collect();
        let pages = self.read_ranges(&ranges).await?;
        let directory_checksum = self.directory_checksum;
        let verified = task::blocking(move || {
            ranges
                .iter()
                .zip(pages)
                .map(|(range, page)| verify_page(page, range.start, directory_checksum))
                .collect()
        });
        verified.await.map_err(|error| error.in_file(&self.object))
    }

    /// The files whose filters rule out every one of `hashes`. Only groups that have one of
    /// `candidates` are read.
    pub async fn rule_out(
        &self,
        hashes: &[u64],
        candidates: &HashSet<FileKey>,
    ) -> Result<Vec<FileKey>> {
        let groups: Vec<_> = self
            .groups
            .iter()
            .enumerate()
            .filter(|(_, group)| group.files.iter().any(|file| candidates.contains(file)))
            .collect();

        let mut page_ids = Vec::new();
        for &(index, group) in &groups {
            for &hash in hashes {
                page_ids.push(PackPageId {
                    group: index,
                    page: group.page_of(hash),
                });
            }
        }
        page_ids.sort_unstable();
        page_ids.dedup();
        let pages = self.read_pages(&page_ids).await?;
        let pages: BTreeMap<_, _> = page_ids.into_iter().zip(pages).collect();

        let mut probes = Vec::new();
        for (index, group) in groups {
            let mut keys = Vec::with_capacity(hashes.len());
            for &hash in hashes {
                let id = PackPageId {
                    group: index,
                    page: group.page_of(hash),
                };
                keys.push(StripeProbe {
                    mask: block_mask(hash),
                    stripe: pages[&id].slice(group.stripe_range(hash)),
                });
            }
            probes.push(GroupProbe {
                files: group.files.clone(),
                keys,
            });
        }
        task::blocking(move || Ok(probes.iter().flat_map(GroupProbe::ruled_out).collect())).await
    }

    /// Every filter, for merging packs.
    pub async fn read_filters(&self) -> Result<Vec<(FileKey, BloomFilter)>> {
        let mut filters = Vec::new();
        for (index, group) in self.groups.iter().enumerate() {
            let page_ids: Vec<_> = (0..group.page_count())
                .map(|page| PackPageId { group: index, page })
                .collect();
            let pages = self.read_pages(&page_ids).await?;
            let files = group.files.clone();
            filters.extend(task::blocking(move || Ok(decode_filters(files, &pages))).await?);
        }
        Ok(filters)
    }
}

/// The groups that a directory lists. They must fill the pack exactly, from `offset` on.
fn parse_directory(
    mut directory: Bytes,
    mut offset: u64,
    pack_size: u64,
) -> Result<Vec<FilterGroup>> {
    let mut groups = Vec::new();
    while let Ok(block_count) = directory.try_get_u32_le()
        && let Ok(file_count) = directory.try_get_u32_le()
    {
        let filter_bytes = u128::from(block_count) * u128::from(file_count) * BLOCK_BYTES as u128;
        let remaining_keys = directory.len() / size_of::<FileKey>();
        if filter_bytes == 0
            || filter_bytes > pack_size.into()
            || remaining_keys < file_count as usize
        {
            bail!(Corrupt, "its directory does not fit it");
        }
        let group = FilterGroup {
            block_count: block_count as usize,
            files: (0..file_count).map(|_| directory.get_u128_le()).collect(),
            offset,
        };
        offset = group.page_range(group.page_count() - 1).end;
        groups.push(group);
    }
    if offset != pack_size {
        bail!(Corrupt, "its size is not what its directory says");
    }
    Ok(groups)
}

/// Checks a page, and returns its stripes.
fn verify_page(mut page: Bytes, offset: u64, directory_checksum: u32) -> Result<Bytes> {
    let mut stored = page.split_off(page.len().saturating_sub(CHECKSUM_BYTES));
    if stored.try_get_u32_le().ok() != Some(page_checksum(directory_checksum, offset, &page)) {
        bail!(Corrupt, "the page at byte {offset} fails its checksum");
    }
    Ok(page)
}

/// Gathers each file's blocks from all of a group's pages.
fn decode_filters(files: Vec<FileKey>, pages: &[Bytes]) -> Vec<(FileKey, BloomFilter)> {
    let stripe_bytes = files.len() * BLOCK_BYTES;
    let mut filters = Vec::with_capacity(files.len());
    for (position, file) in files.into_iter().enumerate() {
        let stripes = pages.iter().flat_map(|page| page.chunks(stripe_bytes));
        let blocks = stripes.map(|stripe| read_block(stripe, position)).collect();
        filters.push((file, BloomFilter { blocks }));
    }
    filters
}

/// The block of the file at `position` in its group.
fn read_block(stripe: &[u8], position: usize) -> BloomBlock {
    let mut bytes = &stripe[position * BLOCK_BYTES..];
    std::array::from_fn(|_| bytes.get_u32_le())
}

/// What it takes to test some keys against one group, owned so that it can move to a worker thread.
struct GroupProbe {
    files: Vec<FileKey>,
    keys: Vec<StripeProbe>,
}

/// A key's mask, and the stripe that has its block of each filter.
struct StripeProbe {
    mask: BloomBlock,
    stripe: Bytes,
}

impl GroupProbe {
    fn ruled_out(&self) -> impl Iterator<Item = FileKey> {
        (0..self.files.len())
            .filter(|&position| !self.may_contain_any(position))
            .map(|position| self.files[position])
    }

    fn may_contain_any(&self, position: usize) -> bool {
        self.keys
            .iter()
            .any(|key| block_contains(&read_block(&key.stripe, position), &key.mask))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every word of block `j` of file `f` is `1000 f + j`.
    fn numbered(file: u32, block_count: u32) -> (FileKey, BloomFilter) {
        let blocks = (0..block_count)
            .map(|block| [1000 * file + block; 8])
            .collect();
        (file.into(), BloomFilter { blocks })
    }

    fn u32_at(pack: &[u8], offset: usize) -> u32 {
        (&pack[offset..]).get_u32_le()
    }

    fn decode(pack: &Bytes) -> Result<Vec<(FileKey, BloomFilter)>> {
        let directory_end = HEADER_BYTES + u32_at(pack, 8) as usize;
        let directory = pack.slice(HEADER_BYTES..directory_end);
        let mut filters = Vec::new();
        for group in parse_directory(directory, directory_end as u64, pack.len() as u64)? {
            let mut pages = Vec::new();
            for page in 0..group.page_count() {
                let range = group.page_range(page);
                let page = pack.slice(range.start as usize..range.end as usize);
                pages.push(verify_page(page, range.start, u32_at(pack, 12))?);
            }
            filters.extend(decode_filters(group.files, &pages));
        }
        Ok(filters)
    }

    #[test]
    fn the_layout_is_that_of_the_specification() {
        let pack = encode(&[numbered(0, 48), numbered(1, 48), numbered(2, 48)]);
        let directory_len = 4 + 4 + 3 * 16;
        let stripe_bytes = 3 * 32;
        let stripes_per_page = 22;
        assert_eq!(&pack[..4], b"ALBF");
        assert_eq!(
            [4, 8, 16, 20].map(|offset| u32_at(&pack, offset)),
            [1, 56, 48, 3]
        );
        assert_eq!(
            u32_at(&pack, 12),
            crc32fast::hash(&pack[16..][..directory_len])
        );
        assert_eq!(pack.len(), 16 + directory_len + 48 * stripe_bytes + 3 * 4);
        for block in 0..48 {
            let page_start = 16
                + directory_len
                + block / stripes_per_page * (stripes_per_page * stripe_bytes + 4);
            for file in 0..3 {
                let offset = page_start + block % stripes_per_page * stripe_bytes + 32 * file;
                assert_eq!(u32_at(&pack, offset) as usize, 1000 * file + block);
            }
        }
    }

    #[test]
    fn filters_of_several_sizes_read_back_unless_damaged() {
        let filters = [numbered(1, 1), numbered(2, 96), numbered(3, 96)];
        let mut pack = encode(&filters);
        assert_eq!(decode(&pack.clone().into()).unwrap(), filters);
        assert!(decode(&pack[..pack.len() - 1].to_vec().into()).is_err());
        pack[3000] ^= 1;
        assert!(decode(&pack.into()).is_err());
    }
}
