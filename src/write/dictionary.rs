//! Guesses from a sample whether a column chunk is worth a dictionary.
//!
//! Building a dictionary that will overflow, or be as long as the column, costs time and bytes.

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::take;

use crate::batch::rows::array_bytes;
use crate::index::keys;

const SAMPLE_ROWS: usize = 2048;
/// A number takes at most this much in a dictionary, as a rule, even where Arrow holds it as a
/// wider decimal.
const MAX_NUMBER_BYTES: usize = 8;

/// Whether the values of `arrays` repeat enough, and their distinct ones fit in
/// `max_dictionary_bytes`.
pub fn suits_dictionary(arrays: &[&ArrayRef], max_dictionary_bytes: usize) -> bool {
    let rows: usize = arrays.iter().map(|array| array.len()).sum();
    if rows < SAMPLE_ROWS {
        return true;
    }
    let Some(mut hashes) = sample_hashes(arrays, rows) else {
        return true;
    };
    let sampled = hashes.len();
    hashes.sort_unstable();
    hashes.dedup();
    let repeats = sampled - hashes.len();
    let is_sample_too_small = sampled < SAMPLE_ROWS / 2;
    if is_sample_too_small || repeats > sampled / 4 {
        return true;
    }
    // By the birthday rule, n values drawn from d distinct ones repeat about n * n / 2d times.
    let distinct = sampled * sampled / (2 * repeats).max(1);
    let total_bytes: usize = arrays.iter().map(|array| array_bytes(array)).sum();
    let mut value_bytes = total_bytes / rows;
    if arrays[0].data_type().is_numeric() {
        value_bytes = value_bytes.min(MAX_NUMBER_BYTES);
    }
    distinct < rows / 2 && distinct * value_bytes < max_dictionary_bytes
}

/// The hashes of the values, other than NULL, in about [`SAMPLE_ROWS`] rows. The same input gives
/// the same sample.
fn sample_hashes(arrays: &[&ArrayRef], rows: usize) -> Option<Vec<u64>> {
    let stride = rows / SAMPLE_ROWS;
    let mut random = fastrand::Rng::with_seed(rows as u64);
    let mut hashes = Vec::with_capacity(SAMPLE_ROWS);
    for array in arrays {
        // One row at random from each stride, as even steps could keep time with a cycle in the
        // data.
        let positions: UInt32Array = (0..array.len() / stride)
            .map(|step| (step * stride + random.usize(..stride)) as u32)
            .collect();
        let values = take(array, &positions, None).ok()?;
        keys::for_each_hash(&values, |_, hash| hashes.push(hash));
    }
    Some(hashes)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::Int64Array;

    use super::*;

    fn cycle(distinct: i64) -> ArrayRef {
        let values = (0..500_000).map(|row| row % distinct);
        Arc::new(Int64Array::from_iter_values(values))
    }

    #[test]
    fn repeated_values_suit_a_dictionary_and_distinct_ones_do_not() {
        assert!(suits_dictionary(&[&cycle(100)], 1 << 20));
        assert!(!suits_dictionary(&[&cycle(500_000)], 1 << 20));
    }

    #[test]
    fn the_distinct_values_must_fit_the_limit() {
        // 20,000 longs take 160,000 bytes.
        assert!(suits_dictionary(&[&cycle(20_000)], 1_000_000));
        assert!(!suits_dictionary(&[&cycle(20_000)], 40_000));
    }
}
