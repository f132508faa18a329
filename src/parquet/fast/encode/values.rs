//! Turns a page's values into indexes into a growing dictionary.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type,
    Int16Type, Int32Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use foldhash::HashMap;
use parquet::basic::Type as PhysicalType;

use super::bounds::MinMax;

/// The distinct values so far, in Parquet's plain encoding.
#[derive(Default)]
pub struct DictionaryPage {
    pub bytes: Vec<u8>,
    pub len: u32,
}

impl DictionaryPage {
    /// Returns the new entry's index.
    #[cold]
    fn push_number<N: StoredNumber>(&mut self, value: N) -> u32 {
        self.bytes
            .extend_from_slice(&value.bits().to_le_bytes()[..size_of::<N>()]);
        self.len += 1;
        self.len - 1
    }

    /// Returns the new entry's index.
    #[cold]
    fn push_string(&mut self, value: &[u8]) -> u32 {
        self.bytes
            .extend_from_slice(&(value.len() as u32).to_le_bytes());
        self.bytes.extend_from_slice(value);
        self.len += 1;
        self.len - 1
    }
}

pub trait DictionaryEncoder {
    /// Fills the empty `indexes` from an array without NULLs, and returns its bounds; `None` if it
    /// has no ordered value.
    fn put_indexes(
        &mut self,
        values: &dyn Array,
        dictionary: &mut DictionaryPage,
        indexes: &mut Vec<u32>,
    ) -> Option<MinMax>;
}

/// `None` for a type that is left to the crate.
pub fn encoder(data_type: &DataType, physical: PhysicalType) -> Option<Box<dyn DictionaryEncoder>> {
    Some(match (data_type, physical) {
        (DataType::Int8, PhysicalType::INT32) => numbers::<Int8Type, _>(i32::from),
        (DataType::Int16, PhysicalType::INT32) => numbers::<Int16Type, _>(i32::from),
        (DataType::Int32, PhysicalType::INT32) => numbers::<Int32Type, _>(i32::from),
        (DataType::Date32, PhysicalType::INT32) => numbers::<Date32Type, _>(i32::from),
        (DataType::Int64, PhysicalType::INT64) => numbers::<Int64Type, _>(i64::from),
        (DataType::Timestamp(TimeUnit::Microsecond, _), PhysicalType::INT64) => {
            numbers::<TimestampMicrosecondType, _>(i64::from)
        }
        // The precision chose the physical type, so the values fit.
        (DataType::Decimal128(..), PhysicalType::INT32) => {
            numbers::<Decimal128Type, _>(|value| value as i32)
        }
        (DataType::Decimal128(..), PhysicalType::INT64) => {
            numbers::<Decimal128Type, _>(|value| value as i64)
        }
        (DataType::Float32, PhysicalType::FLOAT) => numbers::<Float32Type, _>(f32::from),
        (DataType::Float64, PhysicalType::DOUBLE) => numbers::<Float64Type, _>(f64::from),
        (DataType::Utf8, PhysicalType::BYTE_ARRAY) => Box::new(StringEncoder::default()),
        _ => return None,
    })
}

/// One of Parquet's four physical number types.
trait StoredNumber: Copy + PartialOrd + 'static {
    /// Its stored bytes, as the low end of a word.
    fn bits(self) -> u64;
    fn min_max(min: Self, max: Self) -> MinMax;
}

macro_rules! stored_number {
    ($type:ty, $bits:path, $min_max:path) => {
        impl StoredNumber for $type {
            fn bits(self) -> u64 {
                $bits(self).into()
            }

            fn min_max(min: Self, max: Self) -> MinMax {
                $min_max(min.into(), max.into())
            }
        }
    };
}

stored_number!(i32, i32::cast_unsigned, MinMax::integers);
stored_number!(i64, i64::cast_unsigned, MinMax::integers);
stored_number!(f32, f32::to_bits, MinMax::floats);
stored_number!(f64, f64::to_bits, MinMax::floats);

/// Converts an array's values to their physical type.
type ToStored<N> = Box<dyn Fn(&dyn Array) -> Vec<N>>;

struct NumberEncoder<N> {
    to_stored: ToStored<N>,
    /// By bits, so that each NaN and each zero keeps its own.
    known: HashMap<u64, u32>,
}

fn numbers<T: ArrowPrimitiveType, N: StoredNumber>(
    convert: impl Fn(T::Native) -> N + 'static,
) -> Box<dyn DictionaryEncoder> {
    Box::new(NumberEncoder {
        to_stored: Box::new(move |array| {
            let values = array.as_primitive::<T>().values();
            values.iter().map(|value| convert(*value)).collect()
        }),
        known: HashMap::default(),
    })
}

impl<N: StoredNumber> DictionaryEncoder for NumberEncoder<N> {
    fn put_indexes(
        &mut self,
        values: &dyn Array,
        dictionary: &mut DictionaryPage,
        indexes: &mut Vec<u32>,
    ) -> Option<MinMax> {
        let values = (self.to_stored)(values);
        indexes.extend(values.iter().map(|&value| {
            if let Some(index) = self.known.get(&value.bits()) {
                return *index;
            }
            let index = dictionary.push_number(value);
            self.known.insert(value.bits(), index);
            index
        }));
        number_bounds(&values)
    }
}

fn number_bounds<N: StoredNumber>(values: &[N]) -> Option<MinMax> {
    // NaN is the one value that has no order with itself, and it fails both tests below.
    let first = *values
        .iter()
        .find(|value| value.partial_cmp(value).is_some())?;
    let mut min = first;
    let mut max = first;
    for &value in values {
        min = if value < min { value } else { min };
        max = if value > max { value } else { max };
    }
    Some(N::min_max(min, max))
}

/// A shorter string is looked up as a [`ShortKey`].
const SHORT_KEY_BYTES: usize = 32;
const HALF_KEY_BYTES: usize = SHORT_KEY_BYTES / 2;

/// A short string, padded with zeros, with its length in the last byte. Comparing two takes no
/// call.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ShortKey {
    low: u128,
    high: u128,
}

/// For each short length, the bits of that many bytes.
static KEY_MASKS: [ShortKey; SHORT_KEY_BYTES] = {
    let mut masks = [ShortKey { low: 0, high: 0 }; SHORT_KEY_BYTES];
    let mut length = 0;
    while length < SHORT_KEY_BYTES {
        if length < HALF_KEY_BYTES {
            masks[length].low = (1 << (8 * length)) - 1;
        } else {
            masks[length].low = u128::MAX;
            masks[length].high = (1 << (8 * (length - HALF_KEY_BYTES))) - 1;
        }
        length += 1;
    }
    masks
};

impl ShortKey {
    /// The key of the first `length` bytes of `data`. Reading past them, and masking, beats a copy
    /// of varying size.
    #[inline(always)]
    fn new(data: &[u8], length: usize) -> Self {
        let bytes: [u8; SHORT_KEY_BYTES] = match data.first_chunk() {
            Some(bytes) => *bytes,
            None => zero_padded(data),
        };
        let (halves, _) = bytes.as_chunks::<HALF_KEY_BYTES>();
        let mask = KEY_MASKS[length];
        let length_byte = (length as u128) << (u128::BITS - 8);
        Self {
            low: u128::from_le_bytes(halves[0]) & mask.low,
            high: u128::from_le_bytes(halves[1]) & mask.high | length_byte,
        }
    }
}

#[cold]
fn zero_padded(bytes: &[u8]) -> [u8; SHORT_KEY_BYTES] {
    std::array::from_fn(|position| bytes.get(position).copied().unwrap_or(0))
}

#[derive(Default)]
struct StringEncoder {
    known_short: HashMap<ShortKey, u32>,
    known_long: HashMap<Box<[u8]>, u32>,
}

impl StringEncoder {
    /// The dictionary index of the first `length` bytes of `data`.
    #[inline(always)]
    fn index_of(&mut self, data: &[u8], length: usize, dictionary: &mut DictionaryPage) -> u32 {
        if length < SHORT_KEY_BYTES {
            let key = ShortKey::new(data, length);
            if let Some(index) = self.known_short.get(&key) {
                return *index;
            }
            let index = dictionary.push_string(&data[..length]);
            self.known_short.insert(key, index);
            return index;
        }
        let value = &data[..length];
        if let Some(index) = self.known_long.get(value) {
            return *index;
        }
        let index = dictionary.push_string(value);
        self.known_long.insert(value.into(), index);
        index
    }
}

impl DictionaryEncoder for StringEncoder {
    fn put_indexes(
        &mut self,
        values: &dyn Array,
        dictionary: &mut DictionaryPage,
        indexes: &mut Vec<u32>,
    ) -> Option<MinMax> {
        let strings = values.as_string::<i32>();
        let data = strings.value_data();
        indexes.extend(strings.value_offsets().windows(2).map(|span| {
            let length = (span[1] - span[0]) as usize;
            self.index_of(&data[span[0] as usize..], length, dictionary)
        }));
        // Only the first occurrence of each value is compared.
        let mut is_seen = vec![false; dictionary.len as usize];
        let first_rows = (0..indexes.len())
            .filter(|&row| !std::mem::replace(&mut is_seen[indexes[row] as usize], true));
        string_bounds(first_rows.map(|row| strings.value(row)))
    }
}

fn string_bounds<'a>(mut strings: impl Iterator<Item = &'a str>) -> Option<MinMax> {
    let mut min = strings.next()?;
    let mut max = min;
    for string in strings {
        // The first byte usually decides, and takes no call to compare.
        let lead = lead_byte(string);
        if lead <= lead_byte(min) && string < min {
            min = string;
        } else if lead >= lead_byte(max) && string > max {
            max = string;
        }
    }
    Some(MinMax::strings(min, max))
}

fn lead_byte(string: &str) -> u8 {
    string.bytes().next().unwrap_or(0)
}
