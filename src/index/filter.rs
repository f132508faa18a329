//! One data file's split-block bloom filter for one column.

/// 256 bits: a key sets one bit in each word.
pub type BloomBlock = [u32; BLOCK_WORDS];
const BLOCK_WORDS: usize = 8;
pub const BLOCK_BYTES: usize = size_of::<BloomBlock>();
const BLOCK_BITS: usize = BLOCK_BYTES * 8;
const MAX_BLOCKS: usize = 1 << 30;

/// A builder does not sort its hashes to remove duplicates until it holds more than this.
const MIN_HASHES_TO_DEDUPLICATE: usize = 1 << 16;

/// The multipliers of Parquet's split-block filter.
const SALT: BloomBlock = [
    0x47b6137b, 0x44974d91, 0x8824ad5b, 0xa2b7289d, 0x705495c7, 0x2df1424b, 0x9efc4947, 0x5c6bfb31,
];

/// The block that a hash falls in, by its high half.
pub fn block_index(hash: u64, block_count: usize) -> usize {
    (((hash >> 32) * block_count as u64) >> 32) as usize
}

/// The bit that a hash sets in each word of its block, by its low half.
pub fn block_mask(hash: u64) -> BloomBlock {
    // The top five bits of each product choose among a word's 32.
    SALT.map(|salt| 1 << ((hash as u32).wrapping_mul(salt) >> 27))
}

/// Whether `block` may hold the key that has this mask.
pub fn block_contains(block: &BloomBlock, mask: &BloomBlock) -> bool {
    block.iter().zip(mask).all(|(word, bit)| word & bit != 0)
}

/// The keys of one column in one data file. It may hold a key that the file does not, but never
/// lacks one.
#[derive(Debug, Clone, PartialEq)]
pub struct BloomFilter {
    pub blocks: Vec<BloomBlock>,
}

impl BloomFilter {
    /// The smallest filter that meets `fpp`. Sizes are 2^k or 3 * 2^k blocks, so that many files
    /// share each.
    fn with_capacity(keys: usize, fpp: f64) -> Self {
        let block_count = (0..=MAX_BLOCKS.ilog2())
            .flat_map(|power| [1usize << power, (3 << power) / 2])
            .find(|&block_count| meets_fpp(keys, block_count, fpp))
            .unwrap_or(MAX_BLOCKS);
        Self {
            blocks: vec![[0; BLOCK_WORDS]; block_count],
        }
    }

    fn insert_all(&mut self, hashes: &[u64]) {
        for &hash in hashes {
            let index = block_index(hash, self.blocks.len());
            for (word, bit) in self.blocks[index].iter_mut().zip(block_mask(hash)) {
                *word |= bit;
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES
    }
}

fn meets_fpp(keys: usize, block_count: usize, fpp: f64) -> bool {
    // The first test spares a long sum, which would underflow, for a filter with more keys than
    // bits.
    keys < BLOCK_BITS * block_count && false_positive_rate(keys as f64 / block_count as f64) <= fpp
}

/// Keys fall into blocks by a Poisson law, and the fuller blocks give most of the false positives.
fn false_positive_rate(mean_keys_per_block: f64) -> f64 {
    let word_bits = f64::from(u32::BITS);
    let bit_stays_clear = (word_bits - 1.0) / word_bits;
    // Blocks this far above the mean are too rare to count.
    let keys_limit = (mean_keys_per_block as i32) * 3 + 32;
    let mut share_of_blocks = (-mean_keys_per_block).exp();
    let mut rate = 0.0;
    for keys in 1..keys_limit {
        share_of_blocks *= mean_keys_per_block / f64::from(keys);
        let bit_is_set = 1.0 - bit_stays_clear.powi(keys);
        rate += share_of_blocks * bit_is_set.powi(BLOCK_WORDS as i32);
    }
    rate
}

/// Gathers a file's hashes, so that its filter is sized by its real number of distinct values.
pub struct BloomFilterBuilder {
    fpp: f64,
    hashes: Vec<u64>,
    /// The length of `hashes` when duplicates were last removed.
    distinct: usize,
    limit: Option<DistinctLimit>,
    /// Takes the place of `hashes` once the limit is passed.
    filter: Option<BloomFilter>,
}

/// When a builder stops counting distinct values, and what it then assumes.
#[derive(Clone, Copy)]
struct DistinctLimit {
    max_distinct: usize,
    file_rows: usize,
}

impl BloomFilterBuilder {
    /// A builder that holds every distinct hash until it finishes. The caller bounds its memory.
    pub fn new(fpp: f64) -> Self {
        Self {
            fpp,
            hashes: Vec::new(),
            distinct: 0,
            limit: None,
            filter: None,
        }
    }

    /// For a file of known length. Past `max_distinct` values, the filter is sized by `file_rows`
    /// instead.
    pub fn bounded(fpp: f64, max_distinct: usize, file_rows: usize) -> Self {
        Self {
            limit: Some(DistinctLimit {
                max_distinct,
                file_rows,
            }),
            ..Self::new(fpp)
        }
    }

    pub fn extend(&mut self, hashes: &[u64]) {
        if let Some(filter) = &mut self.filter {
            filter.insert_all(hashes);
            return;
        }
        self.hashes.extend_from_slice(hashes);
        // Waiting until the hashes double keeps the total cost of sorting near that of one sort.
        if self.hashes.len() > (2 * self.distinct).max(MIN_HASHES_TO_DEDUPLICATE) {
            self.deduplicate();
            if let Some(limit) = self.limit
                && self.distinct > limit.max_distinct
            {
                self.filter = Some(self.drain_into_filter(limit.file_rows));
            }
        }
    }

    fn deduplicate(&mut self) {
        self.hashes.sort_unstable();
        self.hashes.dedup();
        self.distinct = self.hashes.len();
    }

    fn drain_into_filter(&mut self, capacity: usize) -> BloomFilter {
        let mut filter = BloomFilter::with_capacity(capacity, self.fpp);
        filter.insert_all(&std::mem::take(&mut self.hashes));
        filter
    }

    pub fn finish(mut self) -> BloomFilter {
        if let Some(filter) = self.filter {
            return filter;
        }
        self.deduplicate();
        self.drain_into_filter(self.distinct)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use parquet::bloom_filter::Sbbf;
    use xxhash_rust::xxh64::xxh64;

    use super::*;

    fn hashes(keys: Range<i64>) -> Vec<u64> {
        keys.map(|key| xxh64(&key.to_le_bytes(), 0)).collect()
    }

    fn build(hashes: &[u64], fpp: f64) -> BloomFilter {
        let mut builder = BloomFilterBuilder::new(fpp);
        builder.extend(hashes);
        builder.finish()
    }

    fn contains(filter: &BloomFilter, hash: u64) -> bool {
        let block = &filter.blocks[block_index(hash, filter.blocks.len())];
        block_contains(block, &block_mask(hash))
    }

    #[test]
    fn answers_as_parquets_filter_does_from_the_same_bits() {
        let filter = build(&hashes(0..1000), 0.1);
        let bitset: Vec<u8> = filter
            .blocks
            .iter()
            .flatten()
            .flat_map(|word| word.to_le_bytes())
            .collect();
        let parquet = Sbbf::new(&bitset);
        for (key, hash) in (0i64..).zip(hashes(0..3000)) {
            assert_eq!(contains(&filter, hash), parquet.check(&key));
        }
    }

    #[test]
    fn holds_every_key_and_meets_its_false_positive_rate() {
        let present = hashes(0..10_000);
        let absent = hashes(-200_000..0);
        for fpp in [0.1, 0.01, 0.001] {
            let filter = build(&present, fpp);
            assert!(present.iter().all(|&hash| contains(&filter, hash)));
            let passed = absent.iter().filter(|&&hash| contains(&filter, hash));
            let rate = passed.count() as f64 / absent.len() as f64;
            assert!(fpp / 20.0 < rate && rate < fpp * 1.2, "{rate} for {fpp}");
        }
    }

    #[test]
    fn is_sized_by_distinct_values() {
        let distinct = hashes(0..100);
        assert_eq!(build(&distinct.repeat(1000), 0.01), build(&distinct, 0.01));
        assert_eq!(build(&[], 0.01).blocks, [[0; 8]]);
    }

    #[test]
    fn a_builder_past_its_limit_is_sized_by_rows_and_loses_no_key() {
        let present = hashes(0..100_000);
        let mut builder = BloomFilterBuilder::bounded(0.01, 1000, 400_000);
        for batch in present.chunks(8192) {
            builder.extend(batch);
        }
        let filter = builder.finish();
        assert!(present.iter().all(|&hash| contains(&filter, hash)));
        assert_eq!(
            filter.bytes(),
            BloomFilter::with_capacity(400_000, 0.01).bytes()
        );
    }
}
