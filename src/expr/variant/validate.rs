//! Checks a variant's encoding, because reading a part that is malformed would panic.
//!
//! The `parquet_variant` crate's own check rejects variants that Spark writes: those with an empty
//! key, and those whose keys are in the order of UTF-16 and not of UTF-8.

use parquet_variant::Variant;

use crate::expr::recurse;
use crate::protocol::datetime::days_to_date;

const VERSION: u8 = 1;
const EMPTY_METADATA: &[u8] = &[VERSION, 0, 0];
const OBJECT: u8 = 2;
const ARRAY: u8 = 3;
const DATE_HEADER: u8 = 11 << 2;
const UUID_HEADER: u8 = 20 << 2;
const UUID_BYTES: usize = 16;

pub(super) fn is_well_formed(metadata: &[u8], value: &[u8]) -> bool {
    let checked = key_count(metadata).and_then(|count| check_value(value, count));
    checked.is_some()
}

/// Takes `count` little-endian integers of `width` bytes.
fn take_integers(bytes: &mut &[u8], count: usize, width: u8) -> Option<Vec<usize>> {
    let taken = bytes.split_off(..count.checked_mul(width.into())?)?;
    let integers = taken.chunks(width.into()).map(|integer| {
        let high_first = integer.iter().rev();
        high_first.fold(0, |sum, byte| sum << 8 | usize::from(*byte))
    });
    Some(integers.collect())
}

/// The width, of 1 to 4 bytes, that two bits of a header stand for.
fn width_at(header: u8, shift: u8) -> u8 {
    (header >> shift & 0b11) + 1
}

fn key_count(mut metadata: &[u8]) -> Option<usize> {
    let header = *metadata.split_off_first()?;
    let width = width_at(header, 6);
    let count = take_integers(&mut metadata, 1, width)?[0];
    let offsets = take_integers(&mut metadata, count.checked_add(1)?, width)?;
    for key in offsets.windows(2) {
        str::from_utf8(metadata.get(key[0]..key[1])?).ok()?;
    }
    (header & 0b1111 == VERSION && offsets[0] == 0).then_some(count)
}

/// The crate's check would itself panic on a short UUID, or on a date that is out of range.
fn check_primitive(value: &[u8]) -> Option<()> {
    match value {
        [UUID_HEADER, bytes @ ..] if bytes.len() < UUID_BYTES => None,
        [DATE_HEADER, days @ ..] => {
            let days = i32::from_le_bytes(*days.first_chunk()?);
            days_to_date(days).ok().map(drop)
        }
        _ => Variant::try_new(EMPTY_METADATA, value).ok().map(drop),
    }
}

fn check_value(value: &[u8], key_count: usize) -> Option<()> {
    let mut rest = value;
    let header = *rest.split_off_first()?;
    let basic_type = header & 0b11;
    let is_large = match basic_type {
        OBJECT => header >> 6 & 1 == 1,
        ARRAY => header >> 4 & 1 == 1,
        _ => return check_primitive(value),
    };
    let count = take_integers(&mut rest, 1, if is_large { 4 } else { 1 })?[0];
    if basic_type == OBJECT {
        let keys = take_integers(&mut rest, count, width_at(header, 4))?;
        if keys.iter().any(|key| *key >= key_count) {
            return None;
        }
    }
    let mut offsets = take_integers(&mut rest, count.checked_add(1)?, width_at(header, 2))?;
    let values = rest.get(..offsets[count])?;
    // An object's values may be stored in any order.
    if basic_type == OBJECT {
        offsets.sort_unstable();
    } else if offsets[0] != 0 {
        return None;
    }
    let mut spans = offsets.windows(2);
    spans.try_for_each(|span| recurse(|| check_value(values.get(span[0]..span[1])?, key_count)))
}

#[cfg(test)]
mod tests {
    use parquet_variant::VariantBuilder;

    use super::*;
    use crate::expr::variant::print::to_json;
    use crate::protocol::time_zone::TimeZone;

    #[test]
    fn a_damaged_variant_is_refused_or_read_without_a_panic() {
        let mut builder = VariantBuilder::new();
        let mut object = builder.new_object();
        object.insert("z", 1i8);
        let mut list = object.new_list("");
        list.append_value("text");
        list.finish();
        object.finish();
        let (metadata, value) = builder.finish();
        assert!(is_well_formed(&metadata, &value));

        let whole = [metadata.as_slice(), &value].concat();
        for position in 0..whole.len() {
            for byte in 0..=u8::MAX {
                let mut damaged = whole.clone();
                damaged[position] = byte;
                let (metadata, value) = damaged.split_at(metadata.len());
                if is_well_formed(metadata, value) {
                    to_json(&Variant::new(metadata, value), TimeZone::UTC).ok();
                }
            }
        }
    }
}
