//! A page's values, either in Parquet's plain form or as indexes into a dictionary.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type,
    Int16Type, Int32Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use foldhash::HashMap;
use parquet::basic::Type as Physical;
use parquet::schema::types::ColumnDescriptor;

use super::bounds::Extremes;

/// The distinct values so far, in plain form.
#[derive(Default)]
pub struct Dictionary {
    pub bytes: Vec<u8>,
    pub len: u32,
}

impl Dictionary {
    #[cold]
    fn add(&mut self, put: impl FnOnce(&mut Vec<u8>)) -> u32 {
        put(&mut self.bytes);
        self.len += 1;
        self.len - 1
    }
}

/// Both methods take an array without NULL, and return its bounds.
pub trait Encoder {
    fn put_plain(&mut self, values: &dyn Array, out: &mut Vec<u8>) -> Option<Extremes>;
    fn put_indexes(
        &mut self,
        values: &dyn Array,
        dictionary: &mut Dictionary,
        out: &mut Vec<u32>,
    ) -> Option<Extremes>;
}

pub fn encoder(data_type: &DataType, column: &ColumnDescriptor) -> Option<Box<dyn Encoder>> {
    fn numbers<T: ArrowPrimitiveType, N: Number>(
        store: impl Fn(T::Native) -> N + 'static,
    ) -> Box<dyn Encoder> {
        let load = move |array: &dyn Array| {
            array
                .as_primitive::<T>()
                .values()
                .iter()
                .map(|it| store(*it))
                .collect()
        };
        Box::new(Numbers {
            load: Box::new(load),
            indexes: HashMap::default(),
        })
    }
    Some(match (data_type, column.physical_type()) {
        (DataType::Int8, Physical::INT32) => numbers::<Int8Type, _>(i32::from),
        (DataType::Int16, Physical::INT32) => numbers::<Int16Type, _>(i32::from),
        (DataType::Int32, Physical::INT32) => numbers::<Int32Type, _>(i32::from),
        (DataType::Date32, Physical::INT32) => numbers::<Date32Type, _>(i32::from),
        (DataType::Int64, Physical::INT64) => numbers::<Int64Type, _>(i64::from),
        (DataType::Timestamp(TimeUnit::Microsecond, _), Physical::INT64) => {
            numbers::<TimestampMicrosecondType, _>(i64::from)
        }
        // The precision chose the width.
        (DataType::Decimal128(..), Physical::INT32) => {
            numbers::<Decimal128Type, _>(|value| value as i32)
        }
        (DataType::Decimal128(..), Physical::INT64) => {
            numbers::<Decimal128Type, _>(|value| value as i64)
        }
        (DataType::Float32, Physical::FLOAT) => numbers::<Float32Type, _>(f32::from),
        (DataType::Float64, Physical::DOUBLE) => numbers::<Float64Type, _>(f64::from),
        (DataType::Utf8, Physical::BYTE_ARRAY) => Box::new(Texts::default()),
        _ => return None,
    })
}

/// The bytes that an array's strings take, if it has strings.
pub fn text_bytes(values: &dyn Array) -> Option<i64> {
    let offsets = values.as_string_opt::<i32>()?.value_offsets();
    Some(i64::from(offsets.last()? - offsets.first()?))
}

trait Number: Copy + 'static {
    /// Its stored bytes, as the low end of a word.
    fn bits(self) -> u64;
    fn extremes(values: &[Self]) -> Option<Extremes>;
}

macro_rules! number {
    ($type:ty, $bits:expr, $extremes:path) => {
        impl Number for $type {
            fn bits(self) -> u64 {
                $bits(self) as u64
            }

            fn extremes(values: &[Self]) -> Option<Extremes> {
                // NaN is the one value that has no order with itself, and it fails both tests below.
                let first = *values.iter().find(|it| it.partial_cmp(it).is_some())?;
                let (min, max) = values.iter().fold((first, first), |(min, max), it| {
                    (
                        if *it < min { *it } else { min },
                        if *it > max { *it } else { max },
                    )
                });
                $extremes(min.into(), max.into())
            }
        }
    };
}

number!(i32, i32::cast_unsigned, Extremes::integers);
number!(i64, i64::cast_unsigned, Extremes::integers);
number!(f32, f32::to_bits, Extremes::floats);
number!(f64, f64::to_bits, Extremes::floats);

type Load<N> = Box<dyn Fn(&dyn Array) -> Vec<N>>;

struct Numbers<N> {
    load: Load<N>,
    indexes: HashMap<u64, u32>,
}

fn put_number<N: Number>(out: &mut Vec<u8>, value: N) {
    out.extend_from_slice(&value.bits().to_le_bytes()[..size_of::<N>()]);
}

impl<N: Number> Encoder for Numbers<N> {
    fn put_plain(&mut self, values: &dyn Array, out: &mut Vec<u8>) -> Option<Extremes> {
        let values = (self.load)(values);
        values.iter().for_each(|value| put_number(out, *value));
        N::extremes(&values)
    }

    fn put_indexes(
        &mut self,
        values: &dyn Array,
        dictionary: &mut Dictionary,
        out: &mut Vec<u32>,
    ) -> Option<Extremes> {
        let values = (self.load)(values);
        out.extend(values.iter().map(|value| {
            match self.indexes.get(&value.bits()) {
                Some(known) => *known,
                None => *self
                    .indexes
                    .entry(value.bits())
                    .or_insert(dictionary.add(|bytes| put_number(bytes, *value))),
            }
        }));
        N::extremes(&values)
    }
}

/// A string under this length is looked up as two integers, which takes no call to compare.
const SHORT: usize = 32;

#[derive(Default)]
struct Texts {
    short: HashMap<(u128, u128), u32>,
    long: HashMap<Box<[u8]>, u32>,
}

/// For each short length, the bits of that many bytes.
static MASKS: [(u128, u128); SHORT] = {
    let (mut masks, mut len) = ([(0, 0); SHORT], 0);
    while len < SHORT {
        masks[len] = if len < 16 {
            ((1 << (8 * len)) - 1, 0)
        } else {
            (u128::MAX, (1 << (8 * (len - 16))) - 1)
        };
        len += 1;
    }
    masks
};

#[cold]
fn padded(bytes: &[u8]) -> [u8; SHORT] {
    std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
}

/// The first `len` bytes of `rest`, with `len` in the last byte.
#[inline(always)]
fn short_key(rest: &[u8], len: usize) -> (u128, u128) {
    let bytes: [u8; SHORT] = match rest.first_chunk() {
        Some(bytes) => *bytes,
        None => padded(rest),
    };
    let (halves, _) = bytes.as_chunks::<16>();
    let (low, high) = (
        u128::from_le_bytes(halves[0]),
        u128::from_le_bytes(halves[1]),
    );
    (
        low & MASKS[len].0,
        high & MASKS[len].1 | (len as u128) << 120,
    )
}

fn put_text(out: &mut Vec<u8>, text: &[u8]) {
    out.extend_from_slice(&(text.len() as u32).to_le_bytes());
    out.extend_from_slice(text);
}

fn text_extremes<'a>(mut texts: impl Iterator<Item = &'a str>) -> Option<Extremes> {
    let first = texts.next()?;
    let (mut min, mut max) = (first, first);
    for text in texts {
        // The first byte usually decides.
        let lead = text.as_bytes().first();
        if lead <= min.as_bytes().first() && text < min {
            min = text;
        } else if lead >= max.as_bytes().first() && text > max {
            max = text;
        }
    }
    Some(Extremes::texts(min, max))
}

impl Encoder for Texts {
    fn put_plain(&mut self, values: &dyn Array, out: &mut Vec<u8>) -> Option<Extremes> {
        let texts = values.as_string::<i32>();
        text_extremes(
            (0..texts.len())
                .map(|row| texts.value(row))
                .inspect(|text| put_text(out, text.as_bytes())),
        )
    }

    fn put_indexes(
        &mut self,
        values: &dyn Array,
        dictionary: &mut Dictionary,
        out: &mut Vec<u32>,
    ) -> Option<Extremes> {
        let texts = values.as_string::<i32>();
        let data = texts.value_data();
        out.extend(texts.value_offsets().windows(2).map(|span| {
            let (rest, len) = (&data[span[0] as usize..], (span[1] - span[0]) as usize);
            let mut add = || dictionary.add(|bytes| put_text(bytes, &rest[..len]));
            if len < SHORT {
                let key = short_key(rest, len);
                self.short
                    .get(&key)
                    .copied()
                    .unwrap_or_else(|| *self.short.entry(key).or_insert(add()))
            } else {
                let key = &rest[..len];
                self.long
                    .get(key)
                    .copied()
                    .unwrap_or_else(|| *self.long.entry(key.into()).or_insert(add()))
            }
        }));
        let mut is_seen = vec![false; dictionary.len as usize];
        let firsts =
            (0..out.len()).filter(|&row| !std::mem::replace(&mut is_seen[out[row] as usize], true));
        text_extremes(firsts.map(|row| texts.value(row)))
    }
}
