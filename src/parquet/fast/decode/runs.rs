//! Reads Parquet's hybrid of repeated and bit-packed runs.

use bytes::Bytes;

/// Values are packed in groups of this many.
const GROUP: usize = 8;
/// A group takes up to 32 bytes, and each value is read as a word of eight.
const WINDOW: usize = 40;

pub struct Runs {
    bytes: Bytes,
    at: usize,
    width: usize,
    /// The values left in the current run, and what it repeats unless it is packed.
    left: usize,
    repeated: Option<u32>,
    /// Whole groups are unpacked, so this may hold a few values beyond the `taken` ones.
    ready: Vec<u32>,
    taken: usize,
}

impl Runs {
    pub fn new(bytes: Bytes, width: u8) -> Option<Self> {
        let width = Some(usize::from(width)).filter(|width| *width <= 32)?;
        Some(Self {
            bytes,
            at: 0,
            width,
            left: 0,
            repeated: None,
            ready: Vec::new(),
            taken: 0,
        })
    }

    /// Moves past the next `count` values if they lie in one run of `value`, and says whether they did.
    pub fn skip_repeat(&mut self, value: u32, count: usize) -> Option<bool> {
        if self.taken < self.ready.len() {
            return Some(false);
        }
        self.enter_run()?;
        let is_repeat = self.repeated == Some(value) && self.left >= count;
        self.left -= if is_repeat { count } else { 0 };
        Some(is_repeat)
    }

    pub fn take(&mut self, count: usize) -> Option<&[u32]> {
        self.ready
            .drain(..std::mem::replace(&mut self.taken, count));
        while self.ready.len() < count {
            self.enter_run()?;
            let (start, wanted) = (self.ready.len(), count - self.ready.len());
            let added = self.left.min(if self.repeated.is_some() {
                wanted
            } else {
                wanted.next_multiple_of(GROUP)
            });
            self.left -= added;
            if let Some(value) = self.repeated {
                self.ready.resize(start + added, value);
                continue;
            }
            let groups = added.div_ceil(GROUP);
            self.ready.resize(start + groups * GROUP, 0);
            unpack(
                self.bytes.get(self.at..)?,
                self.width,
                self.ready[start..].as_chunks_mut().0,
            );
            self.ready.truncate(start + added);
            self.at += groups * self.width;
        }
        Some(&self.ready[..count])
    }

    fn enter_run(&mut self) -> Option<()> {
        while self.left == 0 {
            let header = self.varint()?;
            let (count, rest) = (header >> 1, self.bytes.get(self.at..)?);
            if header & 1 == 1 {
                // Some writers do not fill the last group.
                let stored = rest
                    .len()
                    .saturating_mul(8)
                    .checked_div(self.width)
                    .unwrap_or(usize::MAX);
                (self.left, self.repeated) = (count.saturating_mul(GROUP).min(stored), None);
            } else {
                let value = rest.get(..self.width.div_ceil(8))?;
                self.at += value.len();
                self.repeated = Some(
                    value
                        .iter()
                        .rev()
                        .fold(0, |word, byte| word << 8 | u32::from(*byte)),
                );
                self.left = count;
            }
        }
        Some(())
    }

    fn varint(&mut self) -> Option<usize> {
        let mut value = 0u64;
        for shift in (0..35).step_by(7) {
            let byte = *self.bytes.get(self.at)?;
            self.at += 1;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().ok();
            }
        }
        None
    }
}

fn unpack(bytes: &[u8], width: usize, groups: &mut [[u32; GROUP]]) {
    macro_rules! by_width {
        ($($width:literal)*) => {
            match width {
                $($width => unpack_fixed::<$width>(bytes, groups),)*
                _ => groups.fill([0; GROUP]),
            }
        };
    }
    by_width!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32);
}

/// With the width fixed, every offset and shift is a constant.
fn unpack_fixed<const WIDTH: usize>(bytes: &[u8], groups: &mut [[u32; GROUP]]) {
    let mut padded;
    for (nth, group) in groups.iter_mut().enumerate() {
        let rest = bytes.get(nth * WIDTH..).unwrap_or_default();
        let window: &[u8; WINDOW] = match rest.first_chunk() {
            Some(window) => window,
            None => {
                padded = [0; WINDOW];
                padded[..rest.len()].copy_from_slice(rest);
                &padded
            }
        };
        for (at, value) in group.iter_mut().enumerate() {
            let word = window[at * WIDTH / 8..]
                .first_chunk()
                .map_or(0, |word| u64::from_le_bytes(*word));
            *value = (word >> (at * WIDTH % 8) & ((1 << WIDTH) - 1)) as u32;
        }
    }
}
