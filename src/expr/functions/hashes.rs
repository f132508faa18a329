//! `hash` and `xxhash64`, with exactly Spark's values, so that both engines put a row in the same
//! bucket.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, Int64Array};
use arrow::datatypes::{
    DataType as ArrowType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type,
    Int16Type, Int32Type, Int64Type, TimestampMicrosecondType,
};
use xxhash_rust::xxh64::xxh64;

use super::call::FunctionCall;
use super::scalar::Parameter::Any;
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::Variadic;
use crate::error::{Result, bail};
use crate::expr::compare::normalize_floats;
use crate::protocol::schema::DataType;

const SEED: u64 = 42;

/// A decimal of up to this precision is hashed as a long.
const MAX_LONG_DIGITS: u8 = 18;

/// Hashes bytes with a seed.
type SeededHash = fn(&[u8], u64) -> u64;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["hash"],
        signature: Variadic(Any),
        returns: Fixed(DataType::Integer),
        kernel: hash,
    },
    ScalarFunction {
        names: &["xxhash64"],
        signature: Variadic(Any),
        returns: Fixed(DataType::Long),
        kernel: xxhash64,
    },
];

fn hash(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let hashes = hash_rows(call, murmur3)?
        .into_iter()
        .map(|hash| hash as i32);
    Ok(Arc::new(hashes.collect::<Int32Array>()))
}

fn xxhash64(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let hashes = hash_rows(call, xxh64)?.into_iter().map(|hash| hash as i64);
    Ok(Arc::new(hashes.collect::<Int64Array>()))
}

/// Each value is hashed with the hash so far as its seed. A NULL leaves the hash as it is.
fn hash_rows(call: &FunctionCall<'_>, hasher: SeededHash) -> Result<Vec<u64>> {
    let args: Vec<_> = call.args.iter().map(normalize_floats).collect();
    (0..call.len)
        .map(|row| {
            args.iter()
                .try_fold(SEED, |seed, arg| hash_value(arg, row, seed, hasher))
        })
        .collect()
}

fn hash_value(array: &dyn Array, row: usize, seed: u64, hasher: SeededHash) -> Result<u64> {
    let int = |value: i32| hasher(&value.to_le_bytes(), seed);
    let long = |value: i64| hasher(&value.to_le_bytes(), seed);
    Ok(match array.data_type() {
        _ if array.is_null(row) => seed,
        ArrowType::Null => seed,
        ArrowType::Boolean => int(array.as_boolean().value(row).into()),
        ArrowType::Int8 => int(array.as_primitive::<Int8Type>().value(row).into()),
        ArrowType::Int16 => int(array.as_primitive::<Int16Type>().value(row).into()),
        ArrowType::Int32 => int(array.as_primitive::<Int32Type>().value(row)),
        ArrowType::Date32 => int(array.as_primitive::<Date32Type>().value(row)),
        ArrowType::Float32 => int(array.as_primitive::<Float32Type>().value(row).to_bits() as i32),
        ArrowType::Int64 => long(array.as_primitive::<Int64Type>().value(row)),
        ArrowType::Float64 => long(array.as_primitive::<Float64Type>().value(row).to_bits() as i64),
        ArrowType::Timestamp(..) => {
            long(array.as_primitive::<TimestampMicrosecondType>().value(row))
        }
        ArrowType::Decimal128(..=MAX_LONG_DIGITS, _) => {
            long(array.as_primitive::<Decimal128Type>().value(row) as i64)
        }
        ArrowType::Decimal128(..) => {
            // The shortest two's complement form, as Java's BigInteger gives it.
            let value = array.as_primitive::<Decimal128Type>().value(row);
            let sign_bits = if value < 0 {
                value.leading_ones()
            } else {
                value.leading_zeros()
            };
            hasher(&value.to_be_bytes()[(sign_bits as usize - 1) / 8..], seed)
        }
        ArrowType::Utf8 => hasher(array.as_string::<i32>().value(row).as_bytes(), seed),
        ArrowType::Binary => hasher(array.as_binary::<i32>().value(row), seed),
        ArrowType::Struct(_) => array
            .as_struct()
            .columns()
            .iter()
            .try_fold(seed, |seed, field| hash_value(field, row, seed, hasher))?,
        ArrowType::List(_) => {
            let items = array.as_list::<i32>().value(row);
            (0..items.len()).try_fold(seed, |seed, item| hash_value(&items, item, seed, hasher))?
        }
        other => bail!(InvalidInput, "a {other} cannot be hashed"),
    })
}

/// 32-bit MurmurHash3, except that Spark mixes each trailing byte, sign-extended, as a word of its
/// own.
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
