//! One data file's split-block bloom filter for one column.

/// 256 bits: a key sets one bit in each word.
pub type Block = [u32; 8];
pub const BLOCK_BYTES: usize = 32;

/// The multipliers of Parquet's split-block filter.
const SALT: Block = [
    0x47b6137b, 0x44974d91, 0x8824ad5b, 0xa2b7289d, 0x705495c7, 0x2df1424b, 0x9efc4947, 0x5c6bfb31,
];

pub fn block_of(hash: u64, blocks: usize) -> usize {
    (((hash >> 32) * blocks as u64) >> 32) as usize
}

pub fn mask_of(hash: u64) -> Block {
    SALT.map(|salt| 1 << ((hash as u32).wrapping_mul(salt) >> 27))
}

#[derive(Debug, Clone, PartialEq)]
pub struct Filter(pub Vec<Block>);

impl Filter {
    /// The smallest filter that meets `fpp`. Sizes are 2^k or 3 * 2^k blocks, so that many files share each.
    fn for_keys(keys: usize, fpp: f64) -> Self {
        let sizes = (0..31).flat_map(|power| [1usize << power, (3 << power) / 2]);
        let fits = |blocks: &usize| {
            keys < 256 * blocks && false_positive_rate(keys as f64 / *blocks as f64) <= fpp
        };
        Self(vec![
            [0; 8];
            sizes.into_iter().find(fits).unwrap_or(1 << 30)
        ])
    }

    fn insert(&mut self, hash: u64) {
        let at = block_of(hash, self.0.len());
        self.0[at]
            .iter_mut()
            .zip(mask_of(hash))
            .for_each(|(word, bit)| *word |= bit);
    }

    pub fn bytes(&self) -> usize {
        self.0.len() * BLOCK_BYTES
    }
}

/// Keys fall into blocks by a Poisson law, and the fuller blocks give most of the false positives.
fn false_positive_rate(keys_per_block: f64) -> f64 {
    let mut chance = (-keys_per_block).exp();
    let term = |keys: i32| {
        chance *= keys_per_block / f64::from(keys);
        chance * (1.0 - (31.0f64 / 32.0).powi(keys)).powi(8)
    };
    (1..(keys_per_block as i32) * 3 + 32).map(term).sum()
}

/// Gathers a file's hashes, so that its filter is sized by its real number of distinct values.
pub struct FilterBuilder {
    fpp: f64,
    hashes: Vec<u64>,
    distinct: usize,
    /// The hashes that may be held, and a ceiling on the file's keys for when there are more.
    overflow: Option<(usize, usize)>,
    filter: Option<Filter>,
}

impl FilterBuilder {
    pub fn new(fpp: f64) -> Self {
        Self {
            fpp,
            hashes: Vec::new(),
            distinct: 0,
            overflow: None,
            filter: None,
        }
    }

    /// For a file of known length. Past `most` distinct values, the filter is sized by `rows` instead.
    pub fn bounded(fpp: f64, most: usize, rows: usize) -> Self {
        Self {
            overflow: Some((most, rows)),
            ..Self::new(fpp)
        }
    }

    pub fn extend(&mut self, hashes: &[u64]) {
        if let Some(filter) = &mut self.filter {
            return hashes.iter().for_each(|hash| filter.insert(*hash));
        }
        self.hashes.extend_from_slice(hashes);
        if self.hashes.len() > (2 * self.distinct).max(1 << 16) {
            self.settle();
            if let Some((_, rows)) = self.overflow.filter(|(most, _)| self.distinct > *most) {
                self.filter = Some(self.build(rows));
            }
        }
    }

    fn settle(&mut self) {
        self.hashes.sort_unstable();
        self.hashes.dedup();
        self.distinct = self.hashes.len();
    }

    fn build(&mut self, keys: usize) -> Filter {
        let mut filter = Filter::for_keys(keys, self.fpp);
        std::mem::take(&mut self.hashes)
            .into_iter()
            .for_each(|hash| filter.insert(hash));
        filter
    }

    pub fn finish(mut self) -> Filter {
        self.settle();
        self.filter
            .take()
            .unwrap_or_else(|| self.build(self.distinct))
    }
}
