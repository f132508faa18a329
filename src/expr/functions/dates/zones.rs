//! The functions that take the name of a time zone.

use arrow::array::ArrayRef;
use arrow::datatypes::TimestampMicrosecondType;

use super::calendar::{make_date, timestamps};
use crate::error::{Result, err};
use crate::expr::functions::call::{FunctionCall, PatternCache, RowArgs};
use crate::expr::functions::scalar::Parameter::{self, AnyTimestamp, Integer, Text, Timestamp};
use crate::expr::functions::scalar::ReturnType::Fixed;
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::functions::scalar::Signature::{Exact, LastOptional};
use crate::protocol::datetime::MICROS_PER_SECOND;
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::TimeZone;

/// The year, month, day, hour and minute, the seconds as microseconds, and the zone.
const TIME_AND_ZONE: &[Parameter] = &[Integer, Integer, Integer, Integer, Integer, Integer, Text];
const ZONE_ARG: usize = 6;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["from_utc_timestamp"],
        signature: Exact(&[Timestamp, Text]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| shift(call, TimeZone::to_wall_clock),
    },
    ScalarFunction {
        names: &["to_utc_timestamp"],
        signature: Exact(&[Timestamp, Text]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| shift(call, TimeZone::to_instant),
    },
    ScalarFunction {
        names: &["convert_timezone"],
        signature: Exact(&[Text, Text, AnyTimestamp]),
        returns: Fixed(DataType::TimestampNtz),
        kernel: convert_timezone,
    },
    ScalarFunction {
        names: &["make_timestamp", "make_timestamp_ltz"],
        signature: LastOptional(TIME_AND_ZONE),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| timestamps(call, timestamp_maker(call.zone)),
    },
    ScalarFunction {
        names: &["try_make_timestamp", "try_make_timestamp_ltz"],
        signature: LastOptional(TIME_AND_ZONE),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| call.primitives::<TimestampMicrosecondType>(timestamp_maker(call.zone)),
    },
    ScalarFunction {
        names: &["make_timestamp_ntz"],
        signature: Exact(&[Integer; ZONE_ARG]),
        returns: Fixed(DataType::TimestampNtz),
        kernel: |call| timestamps(call, |row| Ok(make_wall_clock(row))),
    },
    ScalarFunction {
        names: &["try_make_timestamp_ntz"],
        signature: Exact(&[Integer; ZONE_ARG]),
        returns: Fixed(DataType::TimestampNtz),
        kernel: |call| call.primitives::<TimestampMicrosecondType>(|row| Ok(make_wall_clock(row))),
    },
];

fn zone_named(id: &str, cache: &mut PatternCache<TimeZone>) -> Result<TimeZone> {
    let zone = cache.get(id, |id| {
        TimeZone::from_java_id(id)
            .ok_or_else(|| err!(InvalidInput, "'{id:.80}' is not a time zone"))
    });
    zone.copied()
}

fn shift(call: &FunctionCall<'_>, convert: fn(TimeZone, i64) -> Option<i64>) -> Result<ArrayRef> {
    let mut cache = PatternCache::new();
    timestamps(call, |row| {
        Ok(convert(zone_named(row.text(1), &mut cache)?, row.micros(0)))
    })
}

fn convert_timezone(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut sources = PatternCache::new();
    let mut targets = PatternCache::new();
    timestamps(call, |row| {
        let instant = zone_named(row.text(0), &mut sources)?.to_instant(row.micros(2));
        let target = zone_named(row.text(1), &mut targets)?;
        Ok(instant.and_then(|instant| target.to_wall_clock(instant)))
    })
}

/// Gives `None` for a row whose fields are of no real time.
fn timestamp_maker(default_zone: TimeZone) -> impl FnMut(RowArgs<'_>) -> Result<Option<i64>> {
    let mut cache = PatternCache::new();
    move |row| {
        let zone = if row.has(ZONE_ARG) {
            zone_named(row.text(ZONE_ARG), &mut cache)?
        } else {
            default_zone
        };
        Ok(make_wall_clock(row).and_then(|wall_clock| zone.to_instant(wall_clock)))
    }
}

/// Exactly 60 seconds are the start of the next minute.
fn make_wall_clock(row: RowArgs<'_>) -> Option<i64> {
    let hour = row.integer(3).try_into().ok()?;
    let minute = row.integer(4).try_into().ok()?;
    let start = make_date(row)?.and_hms_opt(hour, minute, 0)?;
    let micros = row.integer(5);
    let is_within_minute = (0..=60 * MICROS_PER_SECOND).contains(&micros);
    is_within_minute.then(|| start.and_utc().timestamp_micros() + micros)
}
