//! A pack: many files' filters for one column, laid out so that one small read tests a key against them all.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use uuid::Uuid;

use super::filter::{BLOCK_BYTES, Block, Filter, block_of, mask_of};
use super::{FileKey, IndexedColumn, PACK_SUFFIX, directory};
use crate::error::{Result, bail};
use crate::runtime::task;
use crate::storage::object::{Immutable, Object};
use crate::storage::{Entry, Storage};

const MAGIC: &[u8; 4] = b"ALBF";
const VERSION: u32 = 1;
const PREAMBLE: usize = 16;
/// A page is the fewest whole stripes that reach this size, and is the unit of reading and of checksums.
const PAGE_BYTES: usize = 2048;
/// The first read takes this much, which is all of a small pack.
const FIRST_READ: u64 = 128 << 10;

/// The filters of one size. Stripe `j` holds block `j` of each.
struct Group {
    blocks: usize,
    files: Vec<FileKey>,
    offset: u64,
}

impl Group {
    fn stripe_bytes(&self) -> usize {
        self.files.len() * BLOCK_BYTES
    }

    fn stripes_per_page(&self) -> usize {
        PAGE_BYTES.div_ceil(self.stripe_bytes())
    }

    fn pages(&self) -> usize {
        self.blocks.div_ceil(self.stripes_per_page())
    }

    fn stripes(&self, page: usize) -> Range<usize> {
        page * self.stripes_per_page()..self.blocks.min((page + 1) * self.stripes_per_page())
    }

    /// A page's bytes, with its checksum.
    fn page(&self, page: usize) -> Range<u64> {
        let stripes = self.stripes(page);
        let start = self.offset + (stripes.start * self.stripe_bytes() + 4 * page) as u64;
        start..start + (stripes.len() * self.stripe_bytes() + 4) as u64
    }
}

/// Seeded by its place, so that a sound page at the wrong offset or in the wrong pack still fails.
fn page_checksum(directory_checksum: u32, offset: u64, stripes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(directory_checksum ^ offset as u32);
    hasher.update(stripes);
    hasher.finalize()
}

pub fn new_path(column: &IndexedColumn) -> String {
    format!(
        "{}/{}{}{PACK_SUFFIX}",
        directory(),
        column.prefix,
        Uuid::new_v4()
    )
}

pub fn encode(filters: &[(FileKey, Filter)]) -> Vec<u8> {
    let mut by_size: BTreeMap<usize, Vec<&(FileKey, Filter)>> = BTreeMap::new();
    filters
        .iter()
        .for_each(|entry| by_size.entry(entry.1.0.len()).or_default().push(entry));
    let mut listing = Vec::new();
    for (blocks, members) in &by_size {
        listing.put_u32_le(*blocks as u32);
        listing.put_u32_le(members.len() as u32);
        members
            .iter()
            .for_each(|(key, _)| listing.put_u128_le(*key));
    }
    let checksum = crc32fast::hash(&listing);
    let mut out = MAGIC.to_vec();
    [VERSION, listing.len() as u32, checksum]
        .into_iter()
        .for_each(|number| out.put_u32_le(number));
    out.extend(listing);
    for (blocks, members) in by_size {
        let group = Group {
            blocks,
            files: members.iter().map(|(key, _)| *key).collect(),
            offset: out.len() as u64,
        };
        for page in 0..group.pages() {
            let start = out.len();
            for stripe in group.stripes(page) {
                members
                    .iter()
                    .flat_map(|(_, filter)| filter.0[stripe])
                    .for_each(|word| out.put_u32_le(word));
            }
            out.put_u32_le(page_checksum(checksum, start as u64, &out[start..]));
        }
    }
    out
}

pub struct Pack {
    pub entry: Entry,
    object: Object,
    /// What the first read gave.
    start: Bytes,
    checksum: u32,
    groups: Vec<Group>,
}

impl Pack {
    pub fn open(
        storage: &Storage,
        entry: Entry,
    ) -> impl Future<Output = Result<Self>> + Send + use<> {
        let object = storage.object(&entry.path);
        async move {
            let mut pack = Self {
                entry,
                object,
                start: Bytes::new(),
                checksum: 0,
                groups: Vec::new(),
            };
            pack.read_directory()
                .await
                .map_err(|error| error.in_file(&pack.object))?;
            Ok(pack)
        }
    }

    async fn read(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        if ranges
            .iter()
            .all(|range| range.end <= self.start.len() as u64)
        {
            return Ok(ranges
                .iter()
                .map(|range| self.start.slice(range.start as usize..range.end as usize))
                .collect());
        }
        self.object
            .read_ranges(
                ranges,
                Some(Immutable {
                    size: self.entry.size,
                    stamp: 0,
                }),
            )
            .await
    }

    async fn read_directory(&mut self) -> Result<()> {
        let first = 0..self.entry.size.min(FIRST_READ);
        self.start = self.read(&[first]).await?.remove(0);
        let Some(mut preamble) = self
            .start
            .get(..PREAMBLE)
            .and_then(|preamble| preamble.strip_prefix(MAGIC))
        else {
            bail!(Corrupt, "it is not a bloom index");
        };
        let (version, length, checksum) = (
            preamble.get_u32_le(),
            preamble.get_u32_le(),
            preamble.get_u32_le(),
        );
        if version != VERSION {
            bail!(
                Unsupported,
                "{} has index format {version}, and this release reads {VERSION}",
                self.object
            );
        }
        let mut offset = PREAMBLE as u64 + u64::from(length);
        let span = PREAMBLE as u64..offset.min(self.entry.size);
        let mut listing = self.read(&[span]).await?.remove(0);
        if crc32fast::hash(&listing) != checksum {
            bail!(Corrupt, "its directory fails its checksum");
        }
        while let (Ok(blocks), Ok(count)) = (listing.try_get_u32_le(), listing.try_get_u32_le()) {
            let size = u128::from(blocks) * u128::from(count) * BLOCK_BYTES as u128;
            if size == 0 || size > self.entry.size.into() || listing.len() / 16 < count as usize {
                bail!(Corrupt, "its directory does not fit it");
            }
            let group = Group {
                blocks: blocks as usize,
                files: (0..count).map(|_| listing.get_u128_le()).collect(),
                offset,
            };
            offset = group.page(group.pages() - 1).end;
            self.groups.push(group);
        }
        if offset != self.entry.size {
            bail!(Corrupt, "its size is not what its directory says");
        }
        self.checksum = checksum;
        Ok(())
    }

    pub fn files(&self) -> impl Iterator<Item = FileKey> {
        self.groups
            .iter()
            .flat_map(|group| group.files.iter().copied())
    }

    /// The stripes of these (group, page) pairs, checked.
    async fn pages(&self, pages: &[(usize, usize)]) -> Result<Vec<Bytes>> {
        let ranges: Vec<_> = pages
            .iter()
            .map(|(group, page)| self.groups[*group].page(*page))
            .collect();
        let (fetched, seed) = (self.read(&ranges).await?, self.checksum);
        let check = move |(range, mut stripes): (Range<u64>, Bytes)| {
            let mut stored = stripes.split_off(stripes.len().saturating_sub(4));
            match stored.try_get_u32_le().ok() == Some(page_checksum(seed, range.start, &stripes)) {
                true => Ok(stripes),
                false => bail!(
                    Corrupt,
                    "the page at byte {} fails its checksum",
                    range.start
                ),
            }
        };
        task::blocking(move || ranges.into_iter().zip(fetched).map(check).collect())
            .await
            .map_err(|error| error.in_file(&self.object))
    }

    /// The `wanted` files whose filters rule out every one of `hashes`.
    pub async fn rule_out(
        &self,
        hashes: &[u64],
        wanted: impl Fn(&FileKey) -> bool,
    ) -> Result<Vec<FileKey>> {
        let groups: Vec<_> = (0..self.groups.len())
            .filter(|&at| self.groups[at].files.iter().any(&wanted))
            .collect();
        let place = |at: usize, hash: u64| {
            let (stripe, per_page) = (
                block_of(hash, self.groups[at].blocks),
                self.groups[at].stripes_per_page(),
            );
            ((at, stripe / per_page), stripe % per_page)
        };
        let mut needed: Vec<_> = groups
            .iter()
            .flat_map(|&at| hashes.iter().map(move |&hash| place(at, hash).0))
            .collect();
        needed.sort_unstable();
        needed.dedup();
        let pages: BTreeMap<_, _> = needed
            .iter()
            .copied()
            .zip(self.pages(&needed).await?)
            .collect();
        let stripe = |at: usize, hash: u64| {
            let ((page, stripe), width) = (place(at, hash), self.groups[at].stripe_bytes());
            (
                mask_of(hash),
                pages[&page].slice(stripe * width..(stripe + 1) * width),
            )
        };
        let tests: Vec<(Vec<FileKey>, Vec<_>)> = groups
            .iter()
            .map(|&at| {
                (
                    self.groups[at].files.clone(),
                    hashes.iter().map(|&hash| stripe(at, hash)).collect(),
                )
            })
            .collect();
        task::blocking(move || {
            let mut absent = Vec::new();
            for (files, stripes) in tests {
                let allows = |file: usize, (mask, stripe): &(Block, Bytes)| {
                    block_at(stripe, file)
                        .iter()
                        .zip(mask)
                        .all(|(word, bit)| word & bit != 0)
                };
                absent.extend(
                    (0..files.len())
                        .filter(|&file| !stripes.iter().any(|it| allows(file, it)))
                        .map(|file| files[file]),
                );
            }
            Ok(absent)
        })
        .await
    }

    /// Every filter, for merging packs.
    pub async fn filters(&self) -> Result<Vec<(FileKey, Filter)>> {
        let mut all = Vec::new();
        for (at, group) in self.groups.iter().enumerate() {
            let pages = self
                .pages(
                    &(0..group.pages())
                        .map(|page| (at, page))
                        .collect::<Vec<_>>(),
                )
                .await?;
            let (files, width) = (group.files.clone(), group.stripe_bytes());
            let filter = move |file: usize| {
                Filter(
                    pages
                        .iter()
                        .flat_map(|page| page.chunks(width))
                        .map(|it| block_at(it, file))
                        .collect(),
                )
            };
            all.extend(
                task::blocking(move || {
                    Ok(files.into_iter().zip((0..).map(filter)).collect::<Vec<_>>())
                })
                .await?,
            );
        }
        Ok(all)
    }
}

fn block_at(stripe: &[u8], file: usize) -> Block {
    let mut bytes = &stripe[file * BLOCK_BYTES..];
    std::array::from_fn(|_| bytes.get_u32_le())
}
