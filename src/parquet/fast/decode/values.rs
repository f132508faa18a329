//! Looks a batch's values up in a dictionary, and makes an array of them.

use std::sync::Arc;

use arrow::array::{ArrayRef, PrimitiveArray};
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
