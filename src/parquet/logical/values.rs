//! Gives decoded arrays the types of the logical schema.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Int64Array, IntervalDayTimeArray, IntervalMonthDayNanoArray,
    RecordBatch, TimestampMicrosecondArray, TimestampNanosecondArray, make_array,
};
use arrow::datatypes::{
    DataType as ArrowType, Field as ArrowField, FieldRef, IntervalDayTime, IntervalMonthDayNano,
    IntervalUnit, Schema, TimestampMicrosecondType,
};
use parquet::basic::Type as PhysicalType;

use super::schema::RAW_LEAF_BYTES;
use crate::batch::rows::batch_with_len;
use crate::error::{Context, Result, bail};
use crate::expr::conform::{NestedParts, assemble_nested};
use crate::parquet::calendar::LegacyCalendar;
use crate::protocol::datetime::MICROS_PER_DAY;
use crate::protocol::extensions::{inner_fields, with_inner_fields};

const JULIAN_DAY_OF_EPOCH: i64 = 2_440_588;
const NANOS_PER_MICRO: i64 = 1_000;
const NANOS_PER_MILLI: i64 = 1_000_000;

pub fn restore_batch(
    batch: &RecordBatch,
    logical: &[FieldRef],
    calendar: Option<&LegacyCalendar>,
) -> Result<RecordBatch> {
    let (fields, columns) = restore_all(batch.columns(), logical, calendar)?;
    batch_with_len(&Arc::new(Schema::new(fields)), columns, batch.num_rows())
}

fn restore_all(
    arrays: &[ArrayRef],
    logical: &[FieldRef],
    calendar: Option<&LegacyCalendar>,
) -> Result<(Vec<FieldRef>, Vec<ArrayRef>)> {
    let mut fields = logical.to_vec();
    let mut arrays = arrays.to_vec();
    for (field, array) in fields.iter_mut().zip(&mut arrays) {
        if array.data_type() != field.data_type() {
            *array = restore(array, field.data_type(), calendar)
                .context(|| format!("`{}`", field.name()))?;
            *field = Arc::new(ArrowField::clone(field).with_data_type(array.data_type().clone()));
        }
    }
    Ok((fields, arrays))
}

fn restore(
    array: &ArrayRef,
    logical: &ArrowType,
    calendar: Option<&LegacyCalendar>,
) -> Result<ArrayRef> {
    if let Some(NestedParts { children, offsets }) = NestedParts::of(array) {
        let (fields, children) = restore_all(children, inner_fields(logical), calendar)?;
        let data_type = with_inner_fields(logical, fields);
        let nulls = array.nulls().cloned();
        return assemble_nested(&data_type, array.len(), nulls, children, offsets.cloned());
    }
    if *array.data_type() != ArrowType::FixedSizeBinary(RAW_LEAF_BYTES) {
        let data = array.to_data().into_builder().data_type(logical.clone());
        return Ok(make_array(data.build()?));
    }
    let raw = array.as_fixed_size_binary();
    Ok(match logical {
        // Only Arrow for Rust writes these, and it allows negative milliseconds.
        ArrowType::Interval(IntervalUnit::DayTime) => {
            Arc::new(IntervalDayTimeArray::from_unary(raw, |bytes| {
                IntervalDayTime::new(word(bytes, 1) as i32, word(bytes, 2) as i32)
            }))
        }
        ArrowType::Interval(_) => Arc::new(IntervalMonthDayNanoArray::from_unary(raw, |bytes| {
            let nanos = i64::from(word(bytes, 2)) * NANOS_PER_MILLI;
            IntervalMonthDayNano::new(word(bytes, 0) as i32, word(bytes, 1) as i32, nanos)
        })),
        _ => int96_timestamps(array, logical, calendar)?,
    })
}

/// One of the three little-endian words of a raw leaf.
fn word(bytes: &[u8], position: usize) -> u32 {
    u32::from_le_bytes(bytes.as_chunks().0[position])
}

/// Microseconds, which reach every year, unless a value needs nanoseconds.
fn int96_timestamps(
    array: &ArrayRef,
    logical: &ArrowType,
    calendar: Option<&LegacyCalendar>,
) -> Result<ArrayRef> {
    let raw = array.as_fixed_size_binary();
    let nanos_of_day = |bytes: &[u8]| i64::from(word(bytes, 1)) << 32 | i64::from(word(bytes, 0));
    // Spark's conversion wraps for the most distant times, and wrapping back recovers them.
    let micros = TimestampMicrosecondArray::from_unary(raw, |bytes| {
        let day = i64::from(word(bytes, 2) as i32) - JULIAN_DAY_OF_EPOCH;
        day.wrapping_mul(MICROS_PER_DAY)
            .wrapping_add(nanos_of_day(bytes).div_euclid(NANOS_PER_MICRO))
    });
    let mut micros: ArrayRef = Arc::new(micros.with_data_type(logical.clone()));
    if let Some(calendar) = calendar
        && let Some(rebased) = calendar.rebase_leaf(&micros, PhysicalType::INT96)?
    {
        micros = rebased;
    }
    let extra_nanos =
        Int64Array::from_unary(raw, |bytes| nanos_of_day(bytes).rem_euclid(NANOS_PER_MICRO));
    if arrow::compute::max(&extra_nanos).is_none_or(|most| most == 0) {
        return Ok(micros);
    }
    let micros = micros.as_primitive::<TimestampMicrosecondType>();
    let nanos: TimestampNanosecondArray = micros
        .iter()
        .zip(extra_nanos.values())
        .map(|(micros, extra)| micros?.checked_mul(NANOS_PER_MICRO)?.checked_add(*extra))
        .collect();
    if nanos.null_count() > micros.null_count() {
        bail!(
            InvalidInput,
            "its INT96 timestamps have nanoseconds, which Delta does not store, and years outside \
             1677 to 2262; round them to microseconds first"
        );
    }
    Ok(Arc::new(nanos.with_timezone("UTC")))
}
