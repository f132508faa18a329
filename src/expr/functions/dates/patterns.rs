//! The functions that format and parse times by a pattern.

use arrow::array::ArrayRef;
use arrow::datatypes::{ArrowPrimitiveType, Date32Type, TimestampMicrosecondType};

use crate::error::{Result, bail};
use crate::expr::functions::call::{FunctionCall, PatternCache, RowArgs, in_range};
use crate::expr::functions::scalar::Parameter::{Date, Integer, Text, Timestamp};
use crate::expr::functions::scalar::ReturnType::Fixed;
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::functions::scalar::Signature::{Exact, LastOptional};
use crate::expr::functions::time_patterns::{PatternUse, TimePattern};
use crate::protocol::datetime::{MICROS_PER_DAY, MICROS_PER_SECOND};
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::TimeZone;

const DEFAULT_PATTERN: &str = "yyyy-MM-dd HH:mm:ss";

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["date_format"],
        signature: Exact(&[Timestamp, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| format_times(call, |row| Some(row.micros(0))),
    },
    ScalarFunction {
        names: &["from_unixtime"],
        signature: LastOptional(&[Integer, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| format_times(call, |row| row.integer(0).checked_mul(MICROS_PER_SECOND)),
    },
    ScalarFunction {
        names: &["dayname"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::String),
        kernel: |call| format_dates(call, "EEE"),
    },
    ScalarFunction {
        names: &["monthname"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::String),
        kernel: |call| format_dates(call, "MMM"),
    },
    ScalarFunction {
        names: &["to_date"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Date),
        kernel: |call| parse_dates(call, OnMismatch::Fail),
    },
    ScalarFunction {
        names: &["try_to_date"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Date),
        kernel: |call| parse_dates(call, OnMismatch::Null),
    },
    ScalarFunction {
        names: &["to_timestamp"],
        signature: LastOptional(&[Text, Text]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| parse_times::<TimestampMicrosecondType>(call, OnMismatch::Fail, Some),
    },
    ScalarFunction {
        names: &["try_to_timestamp"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| parse_times::<TimestampMicrosecondType>(call, OnMismatch::Null, Some),
    },
    ScalarFunction {
        names: &["to_timestamp_ntz"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::TimestampNtz),
        kernel: |call| parse_times::<TimestampMicrosecondType>(call, OnMismatch::Fail, Some),
    },
];

/// What a text gives that does not match its pattern.
#[derive(Clone, Copy, PartialEq)]
enum OnMismatch {
    Fail,
    Null,
}

/// The pattern in the second argument.
fn pattern<'a>(
    row: RowArgs<'_>,
    usage: PatternUse,
    cache: &'a mut PatternCache<TimePattern>,
) -> Result<&'a TimePattern> {
    cache.get(row.text_or(1, DEFAULT_PATTERN), |pattern| {
        TimePattern::new(pattern, usage)
    })
}

/// Formats the timestamp that `instant` reads from a row.
fn format_times(
    call: &FunctionCall<'_>,
    instant: fn(RowArgs<'_>) -> Option<i64>,
) -> Result<ArrayRef> {
    let mut cache = PatternCache::new();
    call.strings(|row| {
        pattern(row, PatternUse::Format, &mut cache)?.format(in_range(instant(row))?, row.zone)
    })
}

fn format_dates(call: &FunctionCall<'_>, pattern: &str) -> Result<ArrayRef> {
    let pattern = TimePattern::new(pattern, PatternUse::Format)?;
    call.strings(|row| {
        let midnight = i64::from(row.days(0)).checked_mul(MICROS_PER_DAY);
        pattern.format(in_range(midnight)?, TimeZone::UTC)
    })
}

fn parse_dates(call: &FunctionCall<'_>, on_mismatch: OnMismatch) -> Result<ArrayRef> {
    parse_times::<Date32Type>(call, on_mismatch, |instant| {
        let wall_clock = call.zone.to_wall_clock(instant)?;
        wall_clock.div_euclid(MICROS_PER_DAY).try_into().ok()
    })
}

/// Parses timestamps, of which `convert` makes the results.
fn parse_times<T: ArrowPrimitiveType>(
    call: &FunctionCall<'_>,
    on_mismatch: OnMismatch,
    convert: impl Fn(i64) -> Option<T::Native>,
) -> Result<ArrayRef> {
    let mut cache = PatternCache::new();
    call.primitives::<T>(|row| {
        let text = row.text(0);
        let Some(parsed) = pattern(row, PatternUse::Parse, &mut cache)?.parse(text)? else {
            if on_mismatch == OnMismatch::Null {
                return Ok(None);
            }
            let pattern = row.text_or(1, DEFAULT_PATTERN);
            bail!(
                InvalidInput,
                "'{text:.80}' does not match the pattern '{pattern:.80}'"
            );
        };
        let zone = match call.result {
            DataType::TimestampNtz => TimeZone::UTC,
            _ => parsed.zone.unwrap_or(row.zone),
        };
        let instant = zone.to_instant(parsed.wall_clock.and_utc().timestamp_micros());
        in_range(instant.and_then(&convert)).map(Some)
    })
}
