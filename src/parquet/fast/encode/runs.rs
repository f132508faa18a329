//! Parquet's hybrid of repeated and bit-packed runs, which holds NULL flags and dictionary indexes.

use arrow::buffer::NullBuffer;

/// Values are packed in groups of this many.
const GROUP: usize = 8;
/// As many as a header of one byte can count.
const MAX_GROUPS: usize = 63;
/// A shorter repeat saves less than the headers around it cost.
const MIN_REPEAT_BITS: usize = 32;

/// Which of a page's `rows` have a value, after the length of that.
pub fn put_levels(
    out: &mut Vec<u8>,
    nulls: Option<&NullBuffer>,
    rows: usize,
    scratch: &mut Vec<u32>,
) {
    let start = out.len();
    out.extend([0; 4]);
    match nulls {
        None => put_repeat(out, 1, rows, 1),
        Some(nulls) => {
            scratch.clear();
            scratch.extend(nulls.iter().map(u32::from));
            put_runs(out, scratch, 1);
        }
    }
    let length = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

/// Indexes into a dictionary of `entries`, after their width in bits.
pub fn put_indexes(out: &mut Vec<u8>, indexes: &[u32], entries: u32) {
    let width = entries.saturating_sub(1).max(1).ilog2() + 1;
    out.push(width as u8);
    put_runs(out, indexes, width as usize);
}

fn put_runs(out: &mut Vec<u8>, values: &[u32], width: usize) {
    let (mut written, mut at) = (0, 0);
    while let Some(group) = values[at..].first_chunk::<GROUP>() {
        let repeats = match group
            .iter()
            .fold(0, |differences, value| differences | (value ^ group[0]))
        {
            0 => values[at..]
                .iter()
                .take_while(|value| **value == group[0])
                .count(),
            _ => 0,
        };
        if repeats * width < MIN_REPEAT_BITS {
            at += GROUP;
            continue;
        }
        put_packed(out, &values[written..at], width);
        put_repeat(out, group[0], repeats, width);
        at += repeats;
        written = at;
    }
    put_packed(out, &values[written..], width);
}

fn put_repeat(out: &mut Vec<u8>, value: u32, count: usize, width: usize) {
    let mut header = count << 1;
    while header >= 0x80 {
        out.push(header as u8 | 0x80);
        header >>= 7;
    }
    out.push(header as u8);
    out.extend_from_slice(&value.to_le_bytes()[..width.div_ceil(8)]);
}

/// Only a page's last run may end within a group, which zeros then fill.
fn put_packed(out: &mut Vec<u8>, values: &[u32], width: usize) {
    for run in values.chunks(MAX_GROUPS * GROUP) {
        let groups = run.len().div_ceil(GROUP);
        out.push((groups << 1 | 1) as u8);
        let end = out.len() + groups * width;
        let (mut pending, mut bits) = (0u64, 0);
        for value in run {
            pending |= u64::from(*value) << bits;
            bits += width;
            if bits >= 32 {
                out.extend_from_slice(&(pending as u32).to_le_bytes());
                (pending, bits) = (pending >> 32, bits - 32);
            }
        }
        out.extend_from_slice(&pending.to_le_bytes());
        out.resize(end, 0);
    }
}
