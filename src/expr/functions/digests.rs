//! Message digests, as lower-case hexadecimal, and the CRC-32 checksum.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::datatypes::Int64Type;
use md5::Md5;
use sha1::Sha1;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::call::FunctionCall;
use super::scalar::Parameter::{Bytes, Integer};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::Exact;
use crate::error::Result;
use crate::protocol::schema::DataType;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["md5"],
        signature: Exact(&[Bytes]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(hex_digest::<Md5>(row.bytes(0)))),
    },
    ScalarFunction {
        names: &["sha1", "sha"],
        signature: Exact(&[Bytes]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(hex_digest::<Sha1>(row.bytes(0)))),
    },
    ScalarFunction {
        names: &["sha2"],
        signature: Exact(&[Bytes, Integer]),
        returns: Fixed(DataType::String),
        kernel: sha2_of_length,
    },
    ScalarFunction {
        names: &["crc32"],
        signature: Exact(&[Bytes]),
        returns: Fixed(DataType::Long),
        kernel: |call| {
            call.primitives::<Int64Type>(|row| Ok(Some(crc32fast::hash(row.bytes(0)).into())))
        },
    },
];

/// The second argument is the digest's length in bits. One that SHA-2 lacks gives NULL.
fn sha2_of_length(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let digests = call.map_rows(|row| {
        let bytes = row.bytes(0);
        Ok(match row.integer(1) {
            224 => Some(hex_digest::<Sha224>(bytes)),
            0 | 256 => Some(hex_digest::<Sha256>(bytes)),
            384 => Some(hex_digest::<Sha384>(bytes)),
            512 => Some(hex_digest::<Sha512>(bytes)),
            _ => None,
        })
    });
    Ok(Arc::new(digests.collect::<Result<StringArray>>()?))
}

fn hex_digest<D: Digest>(bytes: &[u8]) -> String {
    D::digest(bytes)
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 0xf])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}
