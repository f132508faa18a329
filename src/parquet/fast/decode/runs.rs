//! Reads Parquet's hybrid of repeated and bit-packed runs.

use bytes::Bytes;

/// Values are packed in groups of this many, so a group takes as many bytes as a value takes bits.
const GROUP: usize = 8;
const MAX_BIT_WIDTH: usize = 32;
/// The widest group, and room to read its last value as a whole word.
const WINDOW_BYTES: usize = MAX_BIT_WIDTH + size_of::<u64>();
/// A run's header is a 32-bit number, in bytes of seven bits each.
const MAX_HEADER_BYTES: usize = 5;

#[derive(Clone, Copy, Default, PartialEq)]
enum RunKind {
    Repeated(u32),
    #[default]
    Packed,
}

/// Every method gives `None` if the input is malformed, or ends too soon.
#[derive(Default)]
pub struct RunDecoder {
    bytes: Bytes,
    offset: usize,
    bit_width: usize,
    run: RunKind,
    /// The values of the current run that are not in `unpacked` yet.
    run_values_left: usize,
    /// Whole groups are unpacked, so this may hold a few values beyond the `taken` ones.
    unpacked: Vec<u32>,
    taken: usize,
}

impl RunDecoder {
    pub fn new(bytes: Bytes, bit_width: u8) -> Option<Self> {
        let bit_width = usize::from(bit_width);
        if bit_width > MAX_BIT_WIDTH {
            return None;
        }
        Some(Self {
            bytes,
            bit_width,
            ..Self::default()
        })
    }

    /// Moves past the next `count` values, and says whether they all equal `value`.
    pub fn next_are_all(&mut self, value: u32, count: usize) -> Option<bool> {
        let has_unpacked_values = self.taken < self.unpacked.len();
        if !has_unpacked_values {
            self.enter_run()?;
            if self.run == RunKind::Repeated(value) && self.run_values_left >= count {
                self.run_values_left -= count;
                return Some(true);
            }
        }
        Some(self.take(count)?.iter().all(|next| *next == value))
    }

    /// The next `count` values.
    pub fn take(&mut self, count: usize) -> Option<&[u32]> {
        self.unpacked.drain(..self.taken);
        self.taken = count;
        while self.unpacked.len() < count {
            self.enter_run()?;
            let missing = count - self.unpacked.len();
            match self.run {
                RunKind::Repeated(value) => {
                    let added = self.run_values_left.min(missing);
                    self.run_values_left -= added;
                    self.unpacked.resize(self.unpacked.len() + added, value);
                }
                RunKind::Packed => self.unpack_at_least(missing)?,
            }
        }
        Some(&self.unpacked[..count])
    }

    /// Unpacks whole groups of the current run, until `wanted` values are added or the run ends.
    fn unpack_at_least(&mut self, wanted: usize) -> Option<()> {
        let added = self.run_values_left.min(wanted.next_multiple_of(GROUP));
        let group_count = added.div_ceil(GROUP);
        let start = self.unpacked.len();
        self.unpacked.resize(start + group_count * GROUP, 0);
        let (groups, _) = self.unpacked[start..].as_chunks_mut();
        unpack(self.bytes.get(self.offset..)?, self.bit_width, groups);
        self.unpacked.truncate(start + added);
        self.offset += group_count * self.bit_width;
        self.run_values_left -= added;
        Some(())
    }

    /// If the current run is used up, moves to the next one that has values.
    fn enter_run(&mut self) -> Option<()> {
        while self.run_values_left == 0 {
            let header = self.read_header()?;
            let is_packed = header & 1 == 1;
            let length = header >> 1;
            let rest = self.bytes.get(self.offset..)?;
            if is_packed {
                // Some writers do not fill the last group.
                let stored_bits = rest.len().saturating_mul(8);
                let stored_values = stored_bits
                    .checked_div(self.bit_width)
                    .unwrap_or(usize::MAX);
                self.run = RunKind::Packed;
                self.run_values_left = length.saturating_mul(GROUP).min(stored_values);
            } else {
                let stored = rest.get(..self.bit_width.div_ceil(8))?;
                let value = stored
                    .iter()
                    .rfold(0, |high, byte| high << 8 | u32::from(*byte));
                self.offset += stored.len();
                self.run = RunKind::Repeated(value);
                self.run_values_left = length;
            }
        }
        Some(())
    }

    fn read_header(&mut self) -> Option<usize> {
        let mut header = 0u64;
        for position in 0..MAX_HEADER_BYTES {
            let byte = *self.bytes.get(self.offset)?;
            self.offset += 1;
            header |= u64::from(byte & 0x7f) << (7 * position);
            if byte < 0x80 {
                return header.try_into().ok();
            }
        }
        None
    }
}

fn unpack(bytes: &[u8], bit_width: usize, groups: &mut [[u32; GROUP]]) {
    macro_rules! dispatch {
        ($($bits:literal)*) => {
            match bit_width {
                $($bits => unpack_fixed::<$bits>(bytes, groups),)*
                _ => groups.fill([0; GROUP]),
            }
        };
    }
    dispatch!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32);
}

/// With the bit width fixed, every offset and shift is a constant.
fn unpack_fixed<const BITS: usize>(bytes: &[u8], groups: &mut [[u32; GROUP]]) {
    let mut padded;
    for (group_index, group) in groups.iter_mut().enumerate() {
        let rest = bytes.get(group_index * BITS..).unwrap_or_default();
        let window: &[u8; WINDOW_BYTES] = match rest.first_chunk() {
            Some(window) => window,
            None => {
                padded = [0; WINDOW_BYTES];
                padded[..rest.len()].copy_from_slice(rest);
                &padded
            }
        };
        for (position, value) in group.iter_mut().enumerate() {
            let first_bit = position * BITS;
            let word = window[first_bit / 8..]
                .first_chunk()
                .map_or(0, |word| u64::from_le_bytes(*word));
            *value = (word >> (first_bit % 8) & ((1 << BITS) - 1)) as u32;
        }
    }
}
