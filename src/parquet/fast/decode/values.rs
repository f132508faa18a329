//! Looks a batch's values up in a dictionary, and makes an array of them.

use std::sync::Arc;

use arrow::array::{ArrayRef, PrimitiveArray, StringArray};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int32Type,
    Int64Type, TimeUnit, TimestampMicrosecondType,
};
use parquet::basic::Type as PhysicalType;

/// Every method gives `None` for input that it cannot decode.
pub trait DictionaryDecoder: Send {
    /// Takes a dictionary page of `count` entries.
    fn set_dictionary(&mut self, page: &[u8], count: usize) -> Option<()>;
    /// Appends the entries at these indexes to the current batch.
    fn push(&mut self, indexes: &[u32]) -> Option<()>;
    /// The values pushed since the last call.
    fn finish(&mut self) -> Option<ArrayRef>;
}

/// `None` for a type that is left to the crate.
pub fn decoder(data_type: &DataType, physical: PhysicalType) -> Option<Box<dyn DictionaryDecoder>> {
    macro_rules! numbers {
        ($arrow:ty, $stored:ty) => {
            Box::new(NumberDecoder::<$arrow, { size_of::<$stored>() }> {
                data_type: data_type.clone(),
                parse: |bytes| <$stored>::from_le_bytes(bytes).into(),
                dictionary: PaddedDictionary::default(),
                values: Vec::new(),
            })
        };
    }
    Some(match (data_type, physical) {
        (DataType::Int32, PhysicalType::INT32) => numbers!(Int32Type, i32),
        (DataType::Date32, PhysicalType::INT32) => numbers!(Date32Type, i32),
        (DataType::Int64, PhysicalType::INT64) => numbers!(Int64Type, i64),
        (DataType::Timestamp(TimeUnit::Microsecond, _), PhysicalType::INT64) => {
            numbers!(TimestampMicrosecondType, i64)
        }
        (DataType::Decimal128(..), PhysicalType::INT32) => numbers!(Decimal128Type, i32),
        (DataType::Decimal128(..), PhysicalType::INT64) => numbers!(Decimal128Type, i64),
        (DataType::Float32, PhysicalType::FLOAT) => numbers!(Float32Type, f32),
        (DataType::Float64, PhysicalType::DOUBLE) => numbers!(Float64Type, f64),
        (DataType::Utf8, PhysicalType::BYTE_ARRAY) => Box::new(ShortStringDecoder::default()),
        _ => return None,
    })
}

/// A dictionary, padded to a power of two: an index that is masked to that needs no bounds check of
/// its own.
#[derive(Default)]
struct PaddedDictionary<T> {
    entries: Vec<T>,
    /// Without the padding.
    len: u32,
}

impl<T: Copy + Default> PaddedDictionary<T> {
    fn new(mut entries: Vec<T>) -> Option<Self> {
        let len = u32::try_from(entries.len()).ok()?;
        entries.resize(entries.len().checked_next_power_of_two()?, T::default());
        Some(Self { entries, len })
    }

    /// `None` if an index is past the end.
    fn look_up<'a>(&'a self, indexes: &'a [u32]) -> Option<impl Iterator<Item = &'a T>> {
        // Unlike `all`, a fold has no early exit, and so is vectorised.
        let are_in_range = indexes
            .iter()
            .fold(true, |all, index| all & (*index < self.len));
        if !are_in_range {
            return None;
        }
        let mask = self.entries.len().checked_sub(1)?;
        let entries = &self.entries[..=mask];
        Some(
            indexes
                .iter()
                .map(move |index| &entries[*index as usize & mask]),
        )
    }
}

/// Decodes numbers that are stored in `BYTES` bytes each.
struct NumberDecoder<T: ArrowPrimitiveType, const BYTES: usize> {
    data_type: DataType,
    parse: fn([u8; BYTES]) -> T::Native,
    dictionary: PaddedDictionary<T::Native>,
    values: Vec<T::Native>,
}

impl<T: ArrowPrimitiveType, const BYTES: usize> DictionaryDecoder for NumberDecoder<T, BYTES> {
    fn set_dictionary(&mut self, page: &[u8], count: usize) -> Option<()> {
        let (stored, _) = page.as_chunks::<BYTES>();
        let entries = stored.get(..count)?.iter().copied().map(self.parse);
        self.dictionary = PaddedDictionary::new(entries.collect())?;
        Some(())
    }

    fn push(&mut self, indexes: &[u32]) -> Option<()> {
        self.values.reserve_exact(indexes.len());
        self.values
            .extend(self.dictionary.look_up(indexes)?.copied());
        Some(())
    }

    fn finish(&mut self) -> Option<ArrayRef> {
        let next_batch = Vec::with_capacity(self.values.len());
        let values = std::mem::replace(&mut self.values, next_batch);
        let array = PrimitiveArray::<T>::try_new(values.into(), None).ok()?;
        Some(Arc::new(array.with_data_type(self.data_type.clone())))
    }
}

/// A short string is held in a block of this size. A copy of a fixed size takes no call to `memcpy`.
const BLOCK_BYTES: usize = 32;
/// The block's last byte is the string's length.
const MAX_SHORT_STRING_BYTES: usize = BLOCK_BYTES - 1;

/// Decodes strings, if every entry of the dictionary is short.
#[derive(Default)]
struct ShortStringDecoder {
    dictionary: PaddedDictionary<[u8; BLOCK_BYTES]>,
    longest_entry: usize,
    /// The batch's text, and room after it for whole blocks. It is reused.
    text: Vec<u8>,
    /// Empty until the batch has a value.
    offsets: Vec<i32>,
}

impl ShortStringDecoder {
    /// Copies `BYTES` bytes for each string, whatever its length. The next one overwrites the excess.
    fn push_copying<const BYTES: usize>(&mut self, indexes: &[u32]) -> Option<()> {
        let mut end = self.offsets.last().map_or(0, |&offset| offset as usize);
        let most_bytes = i32::try_from(end + indexes.len() * BYTES).ok()? as usize;
        if self.text.len() < most_bytes {
            self.text.resize(most_bytes, 0);
        }
        if self.offsets.is_empty() {
            self.offsets.push(0);
        }
        self.offsets.reserve_exact(indexes.len());

        let text = self.text.as_mut_slice();
        let offsets = self.dictionary.look_up(indexes)?.map(move |block| {
            text[end..end + BYTES].copy_from_slice(&block[..BYTES]);
            end += usize::from(block[MAX_SHORT_STRING_BYTES]);
            end as i32
        });
        self.offsets.extend(offsets);
        Some(())
    }
}

impl DictionaryDecoder for ShortStringDecoder {
    fn set_dictionary(&mut self, mut page: &[u8], count: usize) -> Option<()> {
        let mut entries = Vec::new();
        for _ in 0..count {
            let (length, rest) = page.split_first_chunk()?;
            let length = u32::from_le_bytes(*length) as usize;
            if length > MAX_SHORT_STRING_BYTES {
                return None;
            }
            let (entry, rest) = rest.split_at_checked(length)?;
            let mut block = [0; BLOCK_BYTES];
            block[..length].copy_from_slice(entry);
            block[MAX_SHORT_STRING_BYTES] = length as u8;
            entries.push(block);
            self.longest_entry = self.longest_entry.max(length);
            page = rest;
        }
        self.dictionary = PaddedDictionary::new(entries)?;
        Some(())
    }

    fn push(&mut self, indexes: &[u32]) -> Option<()> {
        match self.longest_entry {
            0..=1 => self.push_copying::<1>(indexes),
            2..=8 => self.push_copying::<8>(indexes),
            9..=16 => self.push_copying::<16>(indexes),
            _ => self.push_copying::<BLOCK_BYTES>(indexes),
        }
    }

    fn finish(&mut self) -> Option<ArrayRef> {
        let next_batch = Vec::with_capacity(self.offsets.len());
        let offsets = std::mem::replace(&mut self.offsets, next_batch);
        let text = Buffer::from_vec(self.text.get(..*offsets.last()? as usize)?.to_vec());
        let array = StringArray::try_new(OffsetBuffer::new(offsets.into()), text, None).ok()?;
        Some(Arc::new(array))
    }
}
