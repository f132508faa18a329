//! Hashes values by what they mean, not how they are typed, so that a widened column finds its old filters.

use arrow::array::{Array, ArrowPrimitiveType, AsArray};
use arrow::datatypes::*;
use xxhash_rust::xxh64::xxh64;

use crate::protocol::text::MICROS_PER_DAY;

fn integer(value: i64) -> u64 {
    xxh64(&value.to_le_bytes(), 0)
}

fn float(value: f64) -> u64 {
    match value {
        _ if value.fract() == 0.0 && value.abs() < i64::MAX as f64 => integer(value as i64),
        _ if value.is_nan() => xxh64(&f64::NAN.to_le_bytes(), 1),
        _ => xxh64(&value.to_le_bytes(), 1),
    }
}

fn decimal(mut value: i128, mut scale: i8) -> u64 {
    while scale > 0 && value % 10 == 0 {
        (value, scale) = (value / 10, scale - 1);
    }
    match i64::try_from(value) {
        Ok(whole) if scale == 0 => integer(whole),
        _ => xxh64(&value.to_le_bytes(), 2 + u64::from(scale.unsigned_abs())),
    }
}

/// Calls `visit` with the row and hash of each value that is not NULL. Returns false for a type with no hash.
pub fn for_each_hash(array: &dyn Array, mut visit: impl FnMut(usize, u64)) -> bool {
    fn each<T: ArrowPrimitiveType>(
        array: &dyn Array,
        visit: &mut impl FnMut(usize, u64),
        hash: impl Fn(T::Native) -> u64,
    ) {
        array
            .as_primitive::<T>()
            .iter()
            .enumerate()
            .for_each(|(row, value)| value.into_iter().for_each(|it| visit(row, hash(it))));
    }
    let mut bytes = |(row, value): (usize, Option<&[u8]>)| {
        value.into_iter().for_each(|it| visit(row, xxh64(it, 0)))
    };
    match array.data_type() {
        DataType::Utf8 => array
            .as_string::<i32>()
            .iter()
            .map(|text| text.map(str::as_bytes))
            .enumerate()
            .for_each(&mut bytes),
        DataType::Binary => array
            .as_binary::<i32>()
            .iter()
            .enumerate()
            .for_each(&mut bytes),
        DataType::Int8 => each::<Int8Type>(array, &mut visit, |value| integer(value.into())),
        DataType::Int16 => each::<Int16Type>(array, &mut visit, |value| integer(value.into())),
        DataType::Int32 => each::<Int32Type>(array, &mut visit, |value| integer(value.into())),
        DataType::Int64 => each::<Int64Type>(array, &mut visit, integer),
        DataType::Float32 => each::<Float32Type>(array, &mut visit, |value| float(value.into())),
        DataType::Float64 => each::<Float64Type>(array, &mut visit, float),
        DataType::Decimal128(_, scale) => {
            each::<Decimal128Type>(array, &mut visit, |value| decimal(value, *scale))
        }
        DataType::Date32 => each::<Date32Type>(array, &mut visit, |days| {
            integer(i64::from(days).wrapping_mul(MICROS_PER_DAY))
        }),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            each::<TimestampMicrosecondType>(array, &mut visit, integer)
        }
        _ => return false,
    }
    true
}

pub fn hashes(array: &dyn Array) -> Vec<u64> {
    let mut all = Vec::with_capacity(array.len());
    for_each_hash(array, |_, hash| all.push(hash));
    all
}
