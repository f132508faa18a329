//! Variants as JSON. The `parquet_variant` crates would print a bare NaN, and panic on a date that
//! is out of chrono's range or on damaged bytes.

use alluvium::arrow::array::{ArrayRef, AsArray, BinaryArray};
use alluvium::arrow::compute::cast;
use alluvium::arrow::datatypes::DataType;
use alluvium::chrono::DateTime;
use alluvium::{Error, ErrorKind, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use parquet_variant::Variant;

use super::json::{json_string, quote_if_not_finite};
use super::times::FarTime;

/// The lowest two bits of a value's header.
const OBJECT: u8 = 2;
const ARRAY: u8 = 3;

/// The whole headers of some primitive values.
const DATE: u8 = 11 << 2;
const TIMESTAMP: u8 = 12 << 2;
const TIMESTAMP_NTZ: u8 = 13 << 2;
const TIMESTAMP_NANOS: u8 = 18 << 2;
const TIMESTAMP_NTZ_NANOS: u8 = 19 << 2;
const UUID: u8 = 20 << 2;

const NO_KEYS: &[u8] = &[1, 0, 0];
const STACK_RED_ZONE: usize = 128 << 10;
const STACK_GROWTH: usize = 1 << 20;

/// The encoded values of a column of variants.
pub struct VariantColumn {
    metadata: BinaryArray,
    values: BinaryArray,
}

impl VariantColumn {
    pub fn new(array: &ArrayRef) -> Result<Self> {
        let field = |name: &str| -> Result<BinaryArray> {
            let parts = array.as_struct_opt().ok_or_else(malformed)?;
            let bytes = parts.column_by_name(name).ok_or_else(malformed)?;
            Ok(cast(bytes, &DataType::Binary)?.as_binary().clone())
        };
        Ok(Self {
            metadata: field("metadata")?,
            values: field("value")?,
        })
    }

    pub fn write_json(&self, row: usize, out: &mut String) -> Result<()> {
        let keys = read_keys(self.metadata.value(row)).ok_or_else(malformed)?;
        write_value(self.values.value(row), &keys, out).ok_or_else(malformed)
    }
}

fn malformed() -> Error {
    Error::new(ErrorKind::Corrupt, "a variant's encoding is malformed")
}

/// Reads `count` little-endian integers, whose width is one more than `width_bits`.
fn read_integers(bytes: &mut &[u8], count: usize, width_bits: u8) -> Option<Vec<usize>> {
    let width = usize::from(width_bits & 0b11) + 1;
    let integers = bytes.split_off(..count.checked_mul(width)?)?.chunks(width);
    let widen = |narrow: &[u8]| {
        let mut wide = [0; size_of::<usize>()];
        wide[..width].copy_from_slice(narrow);
        usize::from_le_bytes(wide)
    };
    Some(integers.map(widen).collect())
}

fn read_keys(metadata: &[u8]) -> Option<Vec<&str>> {
    let (header, mut rest) = metadata.split_first()?;
    let count = read_integers(&mut rest, 1, header >> 6)?[0];
    let offsets = read_integers(&mut rest, count.checked_add(1)?, header >> 6)?;
    let spans = offsets.windows(2);
    spans
        .map(|span| str::from_utf8(rest.get(span[0]..span[1])?).ok())
        .collect()
}

fn write_value(value: &[u8], keys: &[&str], out: &mut String) -> Option<()> {
    let (header, mut rest) = value.split_first()?;
    let (is_large, brackets) = match header & 0b11 {
        OBJECT => (header & 0x40 != 0, ['{', '}']),
        ARRAY => (header & 0x10 != 0, ['[', ']']),
        _ => return write_primitive(value, out),
    };
    let count = read_integers(&mut rest, 1, if is_large { 0b11 } else { 0 })?[0];
    let key_count = if header & 0b11 == OBJECT { count } else { 0 };
    let key_ids = read_integers(&mut rest, key_count, header >> 4)?;
    let offsets = read_integers(&mut rest, count.checked_add(1)?, header >> 2)?;
    // An object's values may be stored in any order. Each ends where another starts, and none may
    // be shared, which would let a few bytes print without end.
    let mut bounds = offsets.clone();
    bounds.sort_unstable();
    out.push(brackets[0]);
    for (index, &start) in offsets[..count].iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        if let Some(&id) = key_ids.get(index) {
            out.push_str(&json_string(keys.get(id)?));
            out.push(':');
        }
        let end = *bounds.get(bounds.partition_point(|&bound| bound < start) + 1)?;
        let item = rest.get(start..end)?;
        stacker::maybe_grow(STACK_RED_ZONE, STACK_GROWTH, || {
            write_value(item, keys, out)
        })?;
    }
    out.push(brackets[1]);
    Some(())
}

fn write_primitive(value: &[u8], out: &mut String) -> Option<()> {
    if let Some(text) = time_or_uuid(value)? {
        out.push_str(&json_string(&text));
        return Some(());
    }
    let start = out.len();
    out.push_str(&match Variant::try_new(NO_KEYS, value).ok()? {
        Variant::Null => "null".to_owned(),
        Variant::BooleanTrue => "true".to_owned(),
        Variant::BooleanFalse => "false".to_owned(),
        Variant::Float(number) => number.to_string(),
        Variant::Double(number) => number.to_string(),
        Variant::Decimal4(number) => number.to_string(),
        Variant::Decimal8(number) => number.to_string(),
        Variant::Decimal16(number) => number.to_string(),
        Variant::Binary(bytes) => json_string(&BASE64_STANDARD.encode(bytes)),
        Variant::Time(time) => {
            let text = time.format("%H:%M:%S%.6f").to_string();
            let digits = text.trim_end_matches('0');
            let zero = if digits.ends_with('.') { "0" } else { "" };
            format!("\"{digits}{zero}\"")
        }
        other => match other.as_string() {
            Some(text) => json_string(text),
            None => other.as_int64()?.to_string(),
        },
    });
    quote_if_not_finite(out, start);
    Some(())
}

/// The text of a date, a timestamp or a UUID. `Some(None)` for a value of another type.
fn time_or_uuid(value: &[u8]) -> Option<Option<String>> {
    let (header, bytes) = value.split_first()?;
    let long = || bytes.first_chunk().copied().map(i64::from_le_bytes);
    let mut text = String::new();
    match *header {
        DATE => {
            let days = i32::from_le_bytes(*bytes.first_chunk()?);
            FarTime::new(days.into(), 0).write_date(&mut text);
        }
        TIMESTAMP => {
            FarTime::from_micros(long()?).write(&mut text);
            text += "+00:00";
        }
        TIMESTAMP_NTZ => {
            let time = FarTime::from_micros(long()?);
            time.write_date(&mut text);
            text += &time.time_of_day().format("T%H:%M:%S%.6f").to_string();
        }
        TIMESTAMP_NANOS => text = DateTime::from_timestamp_nanos(long()?).to_rfc3339(),
        TIMESTAMP_NTZ_NANOS => {
            let time = DateTime::from_timestamp_nanos(long()?);
            text = time.format("%Y-%m-%dT%H:%M:%S%.9f").to_string();
        }
        UUID => text = uuid::Uuid::from_bytes(*bytes.first_chunk()?).to_string(),
        _ => return Some(None),
    }
    Some(Some(text))
}
