//! Hashes values by what they mean, not how they are typed, so that a widened column finds its old
//! filters.

use arrow::array::{Array, ArrowPrimitiveType, AsArray};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type,
    Int64Type, TimeUnit, TimestampMicrosecondType,
};
use xxhash_rust::xxh64::xxh64;

use crate::protocol::datetime::MICROS_PER_DAY;

// The seeds are part of the stored format.
const PLAIN_SEED: u64 = 0;
const FLOAT_SEED: u64 = 1;
/// A decimal's scale is added to this.
const DECIMAL_SEED: u64 = 2;

#[inline]
fn hash_bytes(bytes: &[u8]) -> u64 {
    xxh64(bytes, PLAIN_SEED)
}

fn hash_integer(value: impl Into<i64>) -> u64 {
    hash_bytes(&value.into().to_le_bytes())
}

/// A date hashes as its midnight, since it can widen to a timestamp.
fn hash_date(days: i32) -> u64 {
    hash_integer(i64::from(days).wrapping_mul(MICROS_PER_DAY))
}

/// A whole number hashes as an integer, which also makes -0.0 equal to 0.0. All NaNs hash alike.
fn hash_float(value: impl Into<f64>) -> u64 {
    let value: f64 = value.into();
    if value.fract() == 0.0 && value.abs() < i64::MAX as f64 {
        hash_integer(value as i64)
    } else if value.is_nan() {
        xxh64(&f64::NAN.to_le_bytes(), FLOAT_SEED)
    } else {
        xxh64(&value.to_le_bytes(), FLOAT_SEED)
    }
}

/// Trailing zeros do not count, and a whole number hashes as an integer.
fn hash_decimal(mut unscaled: i128, mut scale: i8) -> u64 {
    while scale > 0 && unscaled % 10 == 0 {
        unscaled /= 10;
        scale -= 1;
    }
    match i64::try_from(unscaled) {
        Ok(whole) if scale == 0 => hash_integer(whole),
        _ => xxh64(
            &unscaled.to_le_bytes(),
            DECIMAL_SEED + u64::from(scale.unsigned_abs()),
        ),
    }
}

/// Calls `visit` with the row and hash of each value that is not NULL. Returns false for a type
/// with no hash.
pub fn for_each_hash(array: &dyn Array, visit: impl FnMut(usize, u64)) -> bool {
    match array.data_type() {
        DataType::Utf8 => {
            let strings = array.as_string::<i32>().iter();
            visit_values(strings, |text| hash_bytes(text.as_bytes()), visit);
        }
        DataType::Binary => visit_values(array.as_binary::<i32>().iter(), hash_bytes, visit),
        DataType::Int8 => visit_primitives::<Int8Type>(array, hash_integer, visit),
        DataType::Int16 => visit_primitives::<Int16Type>(array, hash_integer, visit),
        DataType::Int32 => visit_primitives::<Int32Type>(array, hash_integer, visit),
        DataType::Int64 => visit_primitives::<Int64Type>(array, hash_integer, visit),
        DataType::Float32 => visit_primitives::<Float32Type>(array, hash_float, visit),
        DataType::Float64 => visit_primitives::<Float64Type>(array, hash_float, visit),
        DataType::Decimal128(_, scale) => {
            visit_primitives::<Decimal128Type>(array, |value| hash_decimal(value, *scale), visit);
        }
        DataType::Date32 => visit_primitives::<Date32Type>(array, hash_date, visit),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            visit_primitives::<TimestampMicrosecondType>(array, hash_integer, visit);
        }
        _ => return false,
    }
    true
}

fn visit_primitives<T: ArrowPrimitiveType>(
    array: &dyn Array,
    hash: impl Fn(T::Native) -> u64,
    visit: impl FnMut(usize, u64),
) {
    visit_values(array.as_primitive::<T>().iter(), hash, visit);
}

fn visit_values<V>(
    values: impl Iterator<Item = Option<V>>,
    hash: impl Fn(V) -> u64,
    mut visit: impl FnMut(usize, u64),
) {
    for (row, value) in values.enumerate() {
        if let Some(value) = value {
            visit(row, hash(value));
        }
    }
}

/// The hashes of the values that are not NULL, in row order.
pub fn hashes(array: &dyn Array) -> Vec<u64> {
    let mut hashes = Vec::with_capacity(array.len());
    for_each_hash(array, |_, hash| hashes.push(hash));
    hashes
}

#[cfg(test)]
mod tests {
    use arrow::array::{
        BinaryArray, BooleanArray, Date32Array, Decimal128Array, Float32Array, Float64Array,
        Int8Array, Int64Array, StringArray, TimestampMicrosecondArray,
    };

    use super::*;

    fn decimal(unscaled: i128, scale: i8) -> Decimal128Array {
        Decimal128Array::from(vec![unscaled])
            .with_precision_and_scale(38, scale)
            .unwrap()
    }

    #[test]
    fn hashes_are_those_of_the_specification() {
        let text = [xxh64("é".as_bytes(), 0)];
        assert_eq!(hashes(&StringArray::from(vec!["é"])), text);
        assert_eq!(hashes(&BinaryArray::from_vec(vec!["é".as_bytes()])), text);
        assert_eq!(hashes(&Int64Array::from(vec![-1])), [xxh64(&[0xff; 8], 0)]);
        let fraction = [xxh64(&1.5f64.to_le_bytes(), 1)];
        assert_eq!(hashes(&Float64Array::from(vec![1.5])), fraction);
        assert_eq!(hashes(&decimal(1500, 3)), [xxh64(&15i128.to_le_bytes(), 3)]);
        let past_i64 = 1i128 << 63;
        assert_eq!(
            hashes(&decimal(past_i64, 0)),
            [xxh64(&past_i64.to_le_bytes(), 2)]
        );
    }

    #[test]
    fn a_widened_value_keeps_its_hash() {
        let byte = hashes(&Int8Array::from(vec![-7]));
        assert_eq!(hashes(&Int64Array::from(vec![-7])), byte);
        assert_eq!(hashes(&Float64Array::from(vec![-7.0])), byte);
        assert_eq!(hashes(&decimal(-700, 2)), byte);
        let float = hashes(&Float32Array::from(vec![0.1]));
        assert_eq!(hashes(&Float64Array::from(vec![f64::from(0.1f32)])), float);
        let midnight = TimestampMicrosecondArray::from(vec![-86_400_000_000]);
        assert_eq!(hashes(&midnight), hashes(&Date32Array::from(vec![-1])));
    }

    #[test]
    fn both_zeros_and_all_nans_hash_alike() {
        let zero = xxh64(&[0; 8], 0);
        let nan = xxh64(&0x7ff8_0000_0000_0000u64.to_le_bytes(), 1);
        let other_nan = f64::from_bits(0xfff8_0000_0000_0001);
        let values = Float64Array::from(vec![0.0, -0.0, f64::NAN, other_nan]);
        assert_eq!(hashes(&values), [zero, zero, nan, nan]);
    }

    #[test]
    fn nulls_and_booleans_have_no_hash() {
        let mut rows = Vec::new();
        let values = Int64Array::from(vec![Some(1), None, Some(3)]);
        assert!(for_each_hash(&values, |row, _| rows.push(row)));
        assert_eq!(rows, [0, 2]);
        assert!(!for_each_hash(&BooleanArray::from(vec![true]), |_, _| {}));
    }
}
