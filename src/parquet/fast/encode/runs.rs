//! Writes Parquet's hybrid of repeated and bit-packed runs, which holds definition levels and
//! dictionary indexes.

use arrow::buffer::NullBuffer;

/// Values are packed in groups of this many, so a group takes as many bytes as a value takes bits.
const GROUP: usize = 8;
/// As many as a header of one byte can count.
const MAX_GROUPS: usize = 63;
/// A shorter repeat saves less than the headers around it cost.
const MIN_REPEAT_BITS: usize = 32;
/// The definition level of a value that is not NULL, in an optional top-level column. It takes one
/// bit.
const DEFINED: u32 = 1;
const LEVEL_BIT_WIDTH: usize = 1;

/// The definition levels of a page's `rows`, after their length in bytes.
pub fn put_levels(
    out: &mut Vec<u8>,
    nulls: Option<&NullBuffer>,
    rows: usize,
    scratch: &mut Vec<u32>,
) {
    let length_start = out.len();
    out.extend(0u32.to_le_bytes());
    let levels_start = out.len();
    match nulls {
        None => put_repeated(out, DEFINED, rows, LEVEL_BIT_WIDTH),
        Some(nulls) => {
            scratch.clear();
            scratch.extend(nulls.iter().map(u32::from));
            put_runs(out, scratch, LEVEL_BIT_WIDTH);
        }
    }
    let length = (out.len() - levels_start) as u32;
    out[length_start..levels_start].copy_from_slice(&length.to_le_bytes());
}

/// Indexes into a dictionary of `dictionary_len` entries, after their bit width.
pub fn put_indexes(out: &mut Vec<u8>, indexes: &[u32], dictionary_len: u32) {
    let max_index = dictionary_len.saturating_sub(1);
    let bit_width = max_index.max(1).ilog2() + 1;
    out.push(bit_width as u8);
    put_runs(out, indexes, bit_width as usize);
}

/// A repeated run can start only where a packed one can end, which is after whole groups.
fn put_runs(out: &mut Vec<u8>, values: &[u32], bit_width: usize) {
    let mut written = 0;
    let mut position = 0;
    while let Some(group) = values[position..].first_chunk::<GROUP>() {
        let first = group[0];
        // Unlike `all`, a fold has no early exit, and so is vectorised.
        let differing_bits = group.iter().fold(0, |bits, value| bits | (value ^ first));
        let repeats = if differing_bits == 0 {
            values[position..]
                .iter()
                .take_while(|value| **value == first)
                .count()
        } else {
            0
        };
        if repeats * bit_width < MIN_REPEAT_BITS {
            position += GROUP;
            continue;
        }
        put_packed(out, &values[written..position], bit_width);
        put_repeated(out, first, repeats, bit_width);
        position += repeats;
        written = position;
    }
    put_packed(out, &values[written..], bit_width);
}

/// The header is a varint of the count, with a low bit of 0.
fn put_repeated(out: &mut Vec<u8>, value: u32, count: usize, bit_width: usize) {
    let mut header = count << 1;
    while header >= 0x80 {
        out.push(header as u8 | 0x80);
        header >>= 7;
    }
    out.push(header as u8);
    out.extend_from_slice(&value.to_le_bytes()[..bit_width.div_ceil(8)]);
}

/// The header counts groups, with a low bit of 1. Only a page's last run may end within a group,
/// which zeros then fill.
fn put_packed(out: &mut Vec<u8>, values: &[u32], bit_width: usize) {
    const WORD_BITS: usize = u32::BITS as usize;
    for run in values.chunks(MAX_GROUPS * GROUP) {
        let groups = run.len().div_ceil(GROUP);
        out.push((groups << 1 | 1) as u8);
        let end = out.len() + groups * bit_width;
        let mut pending = 0u64;
        let mut pending_bits = 0;
        for value in run {
            pending |= u64::from(*value) << pending_bits;
            pending_bits += bit_width;
            if pending_bits >= WORD_BITS {
                out.extend_from_slice(&(pending as u32).to_le_bytes());
                pending >>= WORD_BITS;
                pending_bits -= WORD_BITS;
            }
        }
        out.extend_from_slice(&pending.to_le_bytes());
        out.resize(end, 0);
    }
}
