//! `hash` and `xxhash64`, with exactly Spark's values, so that both engines put a row in the same bucket.

use std::sync::Arc;

use arrow::array::{Array, AsArray, Int32Array, Int64Array};
use arrow::datatypes::*;
use xxhash_rust::xxh64::xxh64;

use super::{Call, Function, function};
use crate::error::{Result, bail};
use crate::expr::compare::canonical;
use crate::protocol::schema::DataType::{Integer, Long};

const SEED: u64 = 42;

type Mix = fn(&[u8], u64) -> u64;

pub static FUNCTIONS: [Function; 2] = [
    function("hash", "a*", Integer, |call| {
        Ok(Arc::new(
            hash_rows(call, murmur3)?
                .into_iter()
                .map(|hash| hash as i32)
                .collect::<Int32Array>(),
        ))
    }),
    function("xxhash64", "a*", Long, |call| {
        Ok(Arc::new(
            hash_rows(call, xxh64)?
                .into_iter()
                .map(|hash| hash as i64)
                .collect::<Int64Array>(),
        ))
    }),
];

/// Each value is hashed with the hash so far as its seed.
fn hash_rows(call: &Call<'_>, mix: Mix) -> Result<Vec<u64>> {
    let args: Vec<_> = call.args.iter().map(canonical).collect();
    (0..call.len)
        .map(|row| {
            args.iter()
                .try_fold(SEED, |seed, arg| hash_value(arg, row, seed, mix))
        })
        .collect()
}

fn hash_value(array: &dyn Array, row: usize, seed: u64, mix: Mix) -> Result<u64> {
    let int = |value: i32| mix(&value.to_le_bytes(), seed);
    let long = |value: i64| mix(&value.to_le_bytes(), seed);
    Ok(match array.data_type() {
        _ if array.is_null(row) => seed,
        DataType::Null => seed,
        DataType::Boolean => int(array.as_boolean().value(row).into()),
        DataType::Int8 => int(array.as_primitive::<Int8Type>().value(row).into()),
        DataType::Int16 => int(array.as_primitive::<Int16Type>().value(row).into()),
        DataType::Int32 => int(array.as_primitive::<Int32Type>().value(row)),
        DataType::Date32 => int(array.as_primitive::<Date32Type>().value(row)),
        DataType::Float32 => int(array.as_primitive::<Float32Type>().value(row).to_bits() as i32),
        DataType::Int64 => long(array.as_primitive::<Int64Type>().value(row)),
        DataType::Float64 => long(array.as_primitive::<Float64Type>().value(row).to_bits() as i64),
        DataType::Timestamp(..) => {
            long(array.as_primitive::<TimestampMicrosecondType>().value(row))
        }
        DataType::Decimal128(..=18, _) => {
            long(array.as_primitive::<Decimal128Type>().value(row) as i64)
        }
        DataType::Decimal128(..) => {
            // The shortest two's complement form, as Java's BigInteger gives it.
            let value = array.as_primitive::<Decimal128Type>().value(row);
            let sign_bits = if value < 0 {
                value.leading_ones()
            } else {
                value.leading_zeros()
            };
            mix(&value.to_be_bytes()[(sign_bits as usize - 1) / 8..], seed)
        }
        DataType::Utf8 => mix(array.as_string::<i32>().value(row).as_bytes(), seed),
        DataType::Binary => mix(array.as_binary::<i32>().value(row), seed),
        DataType::Struct(_) => array
            .as_struct()
            .columns()
            .iter()
            .try_fold(seed, |seed, field| hash_value(field, row, seed, mix))?,
        DataType::List(_) => {
            let items = array.as_list::<i32>().value(row);
            (0..items.len()).try_fold(seed, |seed, item| hash_value(&items, item, seed, mix))?
        }
        other => bail!(InvalidInput, "a {other} cannot be hashed"),
    })
}

/// 32-bit MurmurHash3, except that Spark mixes each trailing byte, sign-extended, as a word of its own.
fn murmur3(bytes: &[u8], seed: u64) -> u64 {
    let (words, tail) = bytes.as_chunks::<4>();
    let words = words
        .iter()
        .map(|word| u32::from_le_bytes(*word))
        .chain(tail.iter().map(|byte| *byte as i8 as u32));
    let mut hash = words.fold(seed as u32, |hash, word| {
        let word = word
            .wrapping_mul(0xcc9e_2d51)
            .rotate_left(15)
            .wrapping_mul(0x1b87_3593);
        (hash ^ word)
            .rotate_left(13)
            .wrapping_mul(5)
            .wrapping_add(0xe654_6b64)
    });
    hash ^= bytes.len() as u32;
    hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
    u64::from(hash ^ (hash >> 16))
}
