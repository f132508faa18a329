//! Gathers a batch's values from plain pages and dictionaries, and makes an array of them.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, PrimitiveArray, StringArray};
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int32Type,
    Int64Type, TimeUnit, TimestampMicrosecondType,
};
use parquet::basic::Type as Physical;

pub trait Decoder: Send {
    fn set_dictionary(&mut self, plain: &[u8], count: usize) -> Option<()>;
    /// Returns how many bytes the values took.
    fn push_plain(&mut self, plain: &[u8], count: usize) -> Option<usize>;
    fn push_indexed(&mut self, indexes: &[u32]) -> Option<()>;
    /// The values pushed since the last call, in the places that are not NULL.
    fn finish(&mut self, nulls: Option<NullBuffer>) -> Option<ArrayRef>;
}

pub fn decoder(data_type: &DataType, physical: Physical) -> Option<Box<dyn Decoder>> {
    macro_rules! numbers {
        ($arrow:ty, $stored:ty) => {
            Box::new(Numbers::<$arrow, _, { size_of::<$stored>() }> {
                data_type: data_type.clone(),
                parse: |bytes| <$stored>::from_le_bytes(bytes).into(),
                dictionary: Table::default(),
                values: Vec::new(),
            })
        };
    }
    Some(match (data_type, physical) {
        (DataType::Int32, Physical::INT32) => numbers!(Int32Type, i32),
        (DataType::Date32, Physical::INT32) => numbers!(Date32Type, i32),
        (DataType::Int64, Physical::INT64) => numbers!(Int64Type, i64),
        (DataType::Timestamp(TimeUnit::Microsecond, _), Physical::INT64) => {
            numbers!(TimestampMicrosecondType, i64)
        }
        (DataType::Decimal128(..), Physical::INT32) => numbers!(Decimal128Type, i32),
        (DataType::Decimal128(..), Physical::INT64) => numbers!(Decimal128Type, i64),
        (DataType::Float32, Physical::FLOAT) => numbers!(Float32Type, f32),
        (DataType::Float64, Physical::DOUBLE) => numbers!(Float64Type, f64),
        (DataType::Utf8, Physical::BYTE_ARRAY) => Box::new(Texts::new(true)),
        (DataType::Binary, Physical::BYTE_ARRAY) => Box::new(Texts::new(false)),
        _ => return None,
    })
}

/// A dictionary, padded to a power of two: an index that is masked to that needs no check of its own.
#[derive(Default)]
struct Table<T> {
    entries: Vec<T>,
    len: u32,
}

impl<T: Copy + Default> Table<T> {
    fn new(entries: impl ExactSizeIterator<Item = T>) -> Option<Self> {
        let len = u32::try_from(entries.len()).ok()?;
        let mut padded = Vec::with_capacity(entries.len().checked_next_power_of_two()?);
        padded.extend(entries);
        padded.resize(padded.len().next_power_of_two(), T::default());
        Some(Self {
            entries: padded,
            len,
        })
    }

    /// `None` if an index is past the end.
    fn look_up<'a>(&'a self, indexes: &'a [u32]) -> Option<impl Iterator<Item = &'a T>> {
        indexes
            .iter()
            .fold(true, |all, index| all & (*index < self.len))
            .then_some(())?;
        let mask = self.entries.len().checked_sub(1)?;
        let entries = &self.entries[..=mask];
        Some(
            indexes
                .iter()
                .map(move |index| &entries[*index as usize & mask]),
        )
    }
}

struct Numbers<T: ArrowPrimitiveType, F, const BYTES: usize> {
    data_type: DataType,
    parse: F,
    dictionary: Table<T::Native>,
    values: Vec<T::Native>,
}

impl<T, F, const BYTES: usize> Decoder for Numbers<T, F, BYTES>
where
    T: ArrowPrimitiveType,
    F: Fn([u8; BYTES]) -> T::Native + Send,
{
    fn set_dictionary(&mut self, plain: &[u8], count: usize) -> Option<()> {
        self.dictionary = Table::new(
            plain
                .as_chunks()
                .0
                .get(..count)?
                .iter()
                .map(|bytes| (self.parse)(*bytes)),
        )?;
        Some(())
    }

    fn push_plain(&mut self, plain: &[u8], count: usize) -> Option<usize> {
        self.values.reserve_exact(count);
        self.values.extend(
            plain
                .as_chunks()
                .0
                .get(..count)?
                .iter()
                .map(|bytes| (self.parse)(*bytes)),
        );
        Some(count * BYTES)
    }

    fn push_indexed(&mut self, indexes: &[u32]) -> Option<()> {
        self.values.reserve_exact(indexes.len());
        self.values
            .extend(self.dictionary.look_up(indexes)?.copied());
        Some(())
    }

    fn finish(&mut self, nulls: Option<NullBuffer>) -> Option<ArrayRef> {
        let next = Vec::with_capacity(self.values.len());
        let mut values = std::mem::replace(&mut self.values, next);
        if let Some(nulls) = &nulls {
            let present = std::mem::replace(&mut values, vec![Default::default(); nulls.len()]);
            nulls
                .valid_indices()
                .zip(present)
                .for_each(|(row, value)| values[row] = value);
        }
        Some(Arc::new(
            PrimitiveArray::<T>::try_new(values.into(), nulls)
                .ok()?
                .with_data_type(self.data_type.clone()),
        ))
    }
}

/// A value up to this long is copied as one block of this size, which takes no call.
const BLOCK: usize = 48;
const SHORT: usize = 32;
/// A batch's text is copied out of a reused buffer up to this size, and beyond it takes the buffer along.
const REUSED_BYTES: usize = 1 << 20;

struct Texts {
    is_utf8: bool,
    /// The dictionary's page, padded by a block, and where each entry starts in it and how long it is.
    page: Vec<u8>,
    entries: Vec<(u32, u32)>,
    /// The entries again if they are all short, each with its length in its last byte.
    short: Option<Table<[u8; SHORT]>>,
    /// Longer than the last of `offsets` says.
    data: Vec<u8>,
    offsets: Vec<i32>,
}

/// Takes one value's length off `plain`, and returns it with all that follows.
fn next_text<'a>(plain: &mut &'a [u8]) -> Option<(&'a [u8], usize)> {
    let (length, rest) = plain.split_first_chunk()?;
    let length = u32::from_le_bytes(*length) as usize;
    *plain = rest.get(length..)?;
    Some((rest, length))
}

impl Texts {
    fn new(is_utf8: bool) -> Self {
        Self {
            is_utf8,
            page: Vec::new(),
            entries: Vec::new(),
            short: None,
            data: Vec::new(),
            offsets: vec![0],
        }
    }

    /// Appends `count` values, each the first so many bytes of a slice.
    fn push<'a>(
        (data, offsets): (&mut Vec<u8>, &mut Vec<i32>),
        count: usize,
        mut next: impl FnMut(usize) -> Option<(&'a [u8], usize)>,
    ) -> Option<()> {
        let (mut end, first) = (*offsets.last()? as usize, offsets.len());
        offsets.reserve_exact(count);
        offsets.resize(first + count, 0);
        for (nth, offset) in offsets[first..].iter_mut().enumerate() {
            let (rest, length) = next(nth)?;
            match (
                rest.first_chunk::<BLOCK>(),
                data.get_mut(end..).and_then(|room| room.first_chunk_mut()),
            ) {
                (Some(block), Some(room)) if length <= BLOCK => *room = *block,
                _ => copy_exactly(data, end, &rest[..length])?,
            }
            end += length;
            *offset = end as i32;
        }
        i32::try_from(end).ok().map(drop)
    }
}

#[inline(never)]
fn copy_exactly(data: &mut Vec<u8>, at: usize, text: &[u8]) -> Option<()> {
    let end = i32::try_from(at + text.len()).ok()? as usize;
    match data.get_mut(at..end + BLOCK) {
        Some(room) => room[..text.len()].copy_from_slice(text),
        None => {
            data.truncate(at);
            data.extend_from_slice(text);
            data.resize(end + 8 * BLOCK, 0);
        }
    }
    Some(())
}

impl Decoder for Texts {
    fn set_dictionary(&mut self, plain: &[u8], count: usize) -> Option<()> {
        let mut rest = plain;
        let entry = |_| {
            next_text(&mut rest)
                .map(|(text, length)| ((plain.len() - text.len()) as u32, length as u32))
        };
        self.entries = (0..count).map(entry).collect::<Option<_>>()?;
        self.page = [plain, &[0; BLOCK]].concat();
        let block = |&(start, length): &(u32, u32)| {
            let mut block = self.page[start as usize..]
                .first_chunk()
                .copied()
                .unwrap_or([0; SHORT]);
            block[SHORT - 1] = length as u8;
            block
        };
        let are_short = self
            .entries
            .iter()
            .all(|(_, length)| (*length as usize) < SHORT);
        self.short = are_short
            .then(|| Table::new(self.entries.iter().map(block)))
            .flatten();
        Some(())
    }

    fn push_plain(&mut self, plain: &[u8], count: usize) -> Option<usize> {
        let mut rest = plain;
        Self::push((&mut self.data, &mut self.offsets), count, |_| {
            next_text(&mut rest)
        })?;
        Some(plain.len() - rest.len())
    }

    fn push_indexed(&mut self, indexes: &[u32]) -> Option<()> {
        if let Some(short) = &self.short {
            let mut end = *self.offsets.last()? as usize;
            let most = i32::try_from(end + indexes.len() * SHORT).ok()? as usize;
            self.data.resize(self.data.len().max(most), 0);
            let data = self.data.as_mut_slice();
            self.offsets.reserve_exact(indexes.len());
            self.offsets
                .extend(short.look_up(indexes)?.map(move |block| {
                    data[end..end + SHORT].copy_from_slice(block);
                    end += usize::from(block[SHORT - 1]);
                    end as i32
                }));
            return Some(());
        }
        let (page, entries) = (self.page.as_slice(), self.entries.as_slice());
        Self::push((&mut self.data, &mut self.offsets), indexes.len(), |nth| {
            let (start, length) = *entries.get(indexes[nth] as usize)?;
            Some((page.get(start as usize..)?, length as usize))
        })
    }

    fn finish(&mut self, nulls: Option<NullBuffer>) -> Option<ArrayRef> {
        let mut next = Vec::with_capacity(self.offsets.len());
        next.push(0);
        let mut offsets = std::mem::replace(&mut self.offsets, next);
        let end = *offsets.last()? as usize;
        let data = Buffer::from_vec(if end < REUSED_BYTES {
            self.data[..end].to_vec()
        } else {
            self.data.truncate(end);
            std::mem::replace(&mut self.data, Vec::with_capacity(end + end / 8))
        });
        if let Some(nulls) = &nulls {
            let mut present = 0;
            let ends = nulls.iter().map(|is_valid| {
                present += usize::from(is_valid);
                offsets[present]
            });
            offsets = [0].into_iter().chain(ends).collect();
        }
        let offsets = OffsetBuffer::new(offsets.into());
        Some(match self.is_utf8 {
            true => Arc::new(StringArray::try_new(offsets, data, nulls).ok()?),
            false => Arc::new(BinaryArray::try_new(offsets, data, nulls).ok()?),
        })
    }
}
