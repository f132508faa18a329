//! The string functions that also take binary values. Positions count bytes, from 1.

use arrow::array::ArrayRef;
use memchr::memmem;

use super::call::{FunctionCall, RowArgs};
use super::scalar::Parameter::{Bytes, Truncated};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional, Variadic};
use super::strings::{GeneratedLength, bit_length};
use crate::error::Result;
use crate::expr::bound::BoundExpr;
use crate::protocol::schema::DataType;

static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &[
            "length",
            "len",
            "char_length",
            "character_length",
            "octet_length",
        ],
        signature: Exact(&[Bytes]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.bytes(0).len() as i32)),
    },
    ScalarFunction {
        names: &["bit_length"],
        signature: Exact(&[Bytes]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| bit_length(row.bytes(0))),
    },
    ScalarFunction {
        names: &["substring", "substr"],
        signature: LastOptional(&[Bytes, Truncated, Truncated]),
        returns: Fixed(DataType::Binary),
        kernel: |call| {
            call.binaries(|row| {
                let length = row.integer_or(2, i64::MAX);
                Ok(Some(slice(row.bytes(0), row.integer(1), length)))
            })
        },
    },
    ScalarFunction {
        names: &["left"],
        signature: Exact(&[Bytes, Truncated]),
        returns: Fixed(DataType::Binary),
        kernel: |call| call.binaries(|row| Ok(Some(slice(row.bytes(0), 1, row.integer(1))))),
    },
    ScalarFunction {
        names: &["concat"],
        signature: Variadic(Bytes),
        returns: Fixed(DataType::Binary),
        kernel: |call| {
            call.binaries(|row| {
                let parts: Vec<_> = (0..call.args.len()).map(|arg| row.bytes(arg)).collect();
                Ok(Some(parts.concat()))
            })
        },
    },
    ScalarFunction {
        names: &["lpad"],
        signature: LastOptional(&[Bytes, Truncated, Bytes]),
        returns: Fixed(DataType::Binary),
        kernel: |call| pad(call, |bytes, padding| [padding, bytes].concat()),
    },
    ScalarFunction {
        names: &["rpad"],
        signature: LastOptional(&[Bytes, Truncated, Bytes]),
        returns: Fixed(DataType::Binary),
        kernel: |call| pad(call, |bytes, padding| [bytes, padding].concat()),
    },
    ScalarFunction {
        names: &["overlay"],
        signature: LastOptional(&[Bytes, Bytes, Truncated, Truncated]),
        returns: Fixed(DataType::Binary),
        kernel: |call| call.binaries(|row| Ok(Some(overlay(row)))),
    },
    ScalarFunction {
        names: &["contains"],
        signature: Exact(&[Bytes, Bytes]),
        returns: Fixed(DataType::Boolean),
        kernel: |call| call.booleans(|row| Ok(memmem::find(row.bytes(0), row.bytes(1)).is_some())),
    },
    ScalarFunction {
        names: &["startswith", "starts_with"],
        signature: Exact(&[Bytes, Bytes]),
        returns: Fixed(DataType::Boolean),
        kernel: |call| call.booleans(|row| Ok(row.bytes(0).starts_with(row.bytes(1)))),
    },
    ScalarFunction {
        names: &["endswith", "ends_with"],
        signature: Exact(&[Bytes, Bytes]),
        returns: Fixed(DataType::Boolean),
        kernel: |call| call.booleans(|row| Ok(row.bytes(0).ends_with(row.bytes(1)))),
    },
];

/// The form of a function for these arguments, if they are binary.
pub(super) fn find(name: &str, args: &[BoundExpr]) -> Option<&'static ScalarFunction> {
    FUNCTIONS
        .iter()
        .find(|function| function.names.contains(&name) && function.takes_as_binary(args))
}

/// A negative `position` counts from the end.
fn slice(bytes: &[u8], position: i64, length: i64) -> &[u8] {
    let size = bytes.len() as i64;
    let start = match position {
        ..0 => size + position,
        _ => (position - 1).max(0),
    };
    let [start, end] = [start, start.saturating_add(length)].map(|at| at.clamp(0, size) as usize);
    bytes.get(start..end).unwrap_or_default()
}

fn overlay(row: RowArgs<'_>) -> Vec<u8> {
    let position = row.integer(2);
    let replaced = match row.integer_or(3, -1) {
        ..0 => row.bytes(1).len() as i64,
        length => length,
    };
    let before = slice(row.bytes(0), 1, position.saturating_sub(1));
    let after = slice(row.bytes(0), position.saturating_add(replaced), i64::MAX);
    [before, row.bytes(1), after].concat()
}

/// Cuts or pads each value to a length, by default with zeros.
fn pad(call: &FunctionCall<'_>, join: fn(&[u8], &[u8]) -> Vec<u8>) -> Result<ArrayRef> {
    let mut generated = GeneratedLength::default();
    call.binaries(|row| {
        let length = row.integer(1).max(0);
        generated.add(length)?;
        let kept = slice(row.bytes(0), 1, length);
        let pattern = if row.has(2) { row.bytes(2) } else { &[0] };
        let repeated = pattern.iter().copied().cycle();
        let padding: Vec<_> = repeated.take(length as usize - kept.len()).collect();
        Ok(Some(join(kept, &padding)))
    })
}
