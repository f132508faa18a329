//! Date and time functions.

use std::fmt::Write;

use foldhash::{HashMap, HashMapExt};

use arrow::array::ArrayRef;
use arrow::datatypes::{Date32Type, Int64Type, TimestampMicrosecondType};
use chrono::{Datelike, Months, NaiveDate, Timelike, Utc, Weekday};

use super::call::{FunctionCall, PatternCache, RowArgs, in_range};
use super::scalar::Parameter::{AnyTimestamp, Date, Integer, Text, Timestamp};
use super::scalar::ReturnType::{Derived, Fixed};
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional};
use super::time_patterns::{PatternUse, parse_time, to_strftime};
use crate::error::{Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::parse::intervals::MONTHS_PER_YEAR;
use crate::protocol::datetime::MICROS_PER_SECOND;
use crate::protocol::datetime::{self, MICROS_PER_DAY, MICROS_PER_MILLI, date_to_days};
use crate::protocol::properties::unit_micros;
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::TimeZone;

/// The function behind `time + INTERVAL ..`. It takes the time, the months and the microseconds.
pub const ADD_INTERVAL: &str = "+ interval";

const DEFAULT_PATTERN: &str = "yyyy-MM-dd HH:mm:ss";
const MONTHS_PER_QUARTER: u32 = 3;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["year"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.date(0)?.year())),
    },
    ScalarFunction {
        names: &["quarter"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| date_part(call, |date| date.month0() / MONTHS_PER_QUARTER + 1),
    },
    ScalarFunction {
        names: &["month"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| date_part(call, |date| date.month()),
    },
    ScalarFunction {
        names: &["day", "dayofmonth"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| date_part(call, |date| date.day()),
    },
    ScalarFunction {
        names: &["dayofweek"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| date_part(call, |date| date.weekday().number_from_sunday()),
    },
    ScalarFunction {
        names: &["weekday"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| date_part(call, |date| date.weekday().num_days_from_monday()),
    },
    ScalarFunction {
        names: &["dayofyear"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| date_part(call, |date| date.ordinal()),
    },
    ScalarFunction {
        names: &["weekofyear"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| date_part(call, |date| date.iso_week().week()),
    },
    ScalarFunction {
        names: &["hour"],
        signature: Exact(&[AnyTimestamp]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.time(0)?.hour() as i32)),
    },
    ScalarFunction {
        names: &["minute"],
        signature: Exact(&[AnyTimestamp]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.time(0)?.minute() as i32)),
    },
    ScalarFunction {
        names: &["second"],
        signature: Exact(&[AnyTimestamp]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.time(0)?.second() as i32)),
    },
    ScalarFunction {
        names: &["current_timestamp", "now"],
        signature: Exact(&[]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| timestamps(call, |_| Ok(Some(Utc::now().timestamp_micros()))),
    },
    ScalarFunction {
        names: &["date_add", "dateadd"],
        signature: Exact(&[Date, Integer]),
        returns: Fixed(DataType::Date),
        kernel: |call| add_days(call, 1),
    },
    ScalarFunction {
        names: &["date_sub"],
        signature: Exact(&[Date, Integer]),
        returns: Fixed(DataType::Date),
        kernel: |call| add_days(call, -1),
    },
    ScalarFunction {
        names: &["datediff", "date_diff"],
        signature: Exact(&[Date, Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| in_range(row.days(0).checked_sub(row.days(1)))),
    },
    ScalarFunction {
        names: &["add_months"],
        signature: Exact(&[Date, Integer]),
        returns: Fixed(DataType::Date),
        kernel: |call| dates(call, |row| Ok(add_months(row.date(0)?, row.integer(1)))),
    },
    ScalarFunction {
        names: &["last_day"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Date),
        kernel: |call| dates(call, |row| Ok(last_day_of_month(row.date(0)?))),
    },
    ScalarFunction {
        names: &["make_date"],
        signature: Exact(&[Integer, Integer, Integer]),
        returns: Fixed(DataType::Date),
        kernel: |call| dates(call, |row| Ok(make_date(row))),
    },
    ScalarFunction {
        names: &["+", ADD_INTERVAL, "interval"],
        signature: Exact(&[AnyTimestamp, Integer, Integer]),
        returns: Derived,
        kernel: |call| {
            timestamps(call, |row| {
                Ok(add_interval(
                    row.micros(0),
                    row.integer(1),
                    row.integer(2),
                    row.zone_of(0),
                ))
            })
        },
    },
    ScalarFunction {
        names: &["trunc"],
        signature: Exact(&[Date, Text]),
        returns: Fixed(DataType::Date),
        kernel: |call| call.primitives::<Date32Type>(truncate_date),
    },
    ScalarFunction {
        names: &["date_trunc"],
        signature: Exact(&[Text, Timestamp]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| call.primitives::<TimestampMicrosecondType>(truncate_timestamp),
    },
    ScalarFunction {
        names: &["date_format"],
        signature: Exact(&[Timestamp, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| format_times(call, |row| Ok(row.micros(0))),
    },
    ScalarFunction {
        names: &["from_unixtime"],
        signature: LastOptional(&[Integer, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| format_times(call, from_unix_seconds),
    },
    ScalarFunction {
        names: &["to_date"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Date),
        kernel: to_date,
    },
    ScalarFunction {
        names: &["to_timestamp"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Timestamp),
        kernel: to_timestamp,
    },
    ScalarFunction {
        names: &["unix_date"],
        signature: Exact(&[Date]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.days(0))),
    },
    ScalarFunction {
        names: &["unix_timestamp"],
        signature: Exact(&[AnyTimestamp]),
        returns: Fixed(DataType::Long),
        // Unlike `unix_seconds`, it rounds toward 1970.
        kernel: |call| {
            call.primitives::<Int64Type>(|row| Ok(Some(row.micros(0) / MICROS_PER_SECOND)))
        },
    },
    ScalarFunction {
        names: &["unix_seconds"],
        signature: Exact(&[Timestamp]),
        returns: Fixed(DataType::Long),
        kernel: |call| since_epoch(call, MICROS_PER_SECOND),
    },
    ScalarFunction {
        names: &["unix_millis"],
        signature: Exact(&[Timestamp]),
        returns: Fixed(DataType::Long),
        kernel: |call| since_epoch(call, MICROS_PER_MILLI),
    },
    ScalarFunction {
        names: &["unix_micros"],
        signature: Exact(&[Timestamp]),
        returns: Fixed(DataType::Long),
        kernel: |call| since_epoch(call, 1),
    },
    ScalarFunction {
        names: &["date_from_unix_date"],
        signature: Exact(&[Integer]),
        returns: Fixed(DataType::Date),
        kernel: |call| {
            call.primitives::<Date32Type>(|row| {
                in_range(i32::try_from(row.integer(0)).ok()).map(Some)
            })
        },
    },
    ScalarFunction {
        names: &["timestamp_seconds"],
        signature: Exact(&[Integer]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| {
            timestamps(call, |row| {
                Ok(row.integer(0).checked_mul(MICROS_PER_SECOND))
            })
        },
    },
    ScalarFunction {
        names: &["timestamp_millis"],
        signature: Exact(&[Integer]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| timestamps(call, |row| Ok(row.integer(0).checked_mul(MICROS_PER_MILLI))),
    },
    ScalarFunction {
        names: &["timestamp_micros"],
        signature: Exact(&[Integer]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| timestamps(call, |row| Ok(Some(row.integer(0)))),
    },
];

/// Adds microseconds, however the clocks jump meanwhile.
static ADD_ELAPSED: ScalarFunction = ScalarFunction {
    names: &["timestampadd"],
    signature: Exact(&[AnyTimestamp, Integer]),
    returns: Derived,
    kernel: |call| timestamps(call, |row| Ok(row.micros(0).checked_add(row.integer(1)))),
};

/// Binds `timestampadd(unit, count, time)`, whose unit the parser has made a string.
pub(super) fn bind_timestamp_add(
    unit: BoundExpr,
    count: BoundExpr,
    time: BoundExpr,
) -> Result<BoundExpr> {
    let unit = unit.as_text().unwrap_or_default().to_ascii_lowercase();
    let (months, micros) = match (unit.as_str(), unit_micros(&unit)) {
        ("year", _) => (MONTHS_PER_YEAR, 0),
        ("quarter", _) => (MONTHS_PER_QUARTER.into(), 0),
        ("month", _) => (1, 0),
        (_, Some(micros)) => (0, micros),
        _ => bail!(
            InvalidInput,
            "timestampadd() takes a unit of time first, such as HOUR"
        ),
    };
    let times_count = |amount: i64| {
        coerce::arithmetic(Arithmetic::Multiply, count.clone(), BoundExpr::long(amount))
    };
    if months == 0 && micros < MICROS_PER_DAY {
        return ADD_ELAPSED.bind(vec![time, times_count(micros)?]);
    }
    let args = vec![time, times_count(months)?, times_count(micros)?];
    super::bind_call(ADD_INTERVAL, args)
}

fn date_part(call: &FunctionCall<'_>, part: fn(NaiveDate) -> u32) -> Result<ArrayRef> {
    call.integers(|row| Ok(part(row.date(0)?) as i32))
}

/// Dates, where `None` means out of range.
fn dates(
    call: &FunctionCall<'_>,
    mut compute: impl FnMut(RowArgs<'_>) -> Result<Option<NaiveDate>>,
) -> Result<ArrayRef> {
    call.primitives::<Date32Type>(|row| Ok(Some(date_to_days(in_range(compute(row)?)?))))
}

/// Timestamps, where `None` means out of range.
fn timestamps(
    call: &FunctionCall<'_>,
    mut compute: impl FnMut(RowArgs<'_>) -> Result<Option<i64>>,
) -> Result<ArrayRef> {
    call.primitives::<TimestampMicrosecondType>(|row| in_range(compute(row)?).map(Some))
}

fn since_epoch(call: &FunctionCall<'_>, micros_per_unit: i64) -> Result<ArrayRef> {
    call.primitives::<Int64Type>(|row| Ok(Some(row.micros(0).div_euclid(micros_per_unit))))
}

fn add_days(call: &FunctionCall<'_>, sign: i128) -> Result<ArrayRef> {
    call.primitives::<Date32Type>(|row| {
        let days = i128::from(row.days(0)) + sign * i128::from(row.integer(1));
        in_range(i32::try_from(days).ok()).map(Some)
    })
}

fn last_day_of_month(date: NaiveDate) -> Option<NaiveDate> {
    date.with_day(date.num_days_in_month().into())
}

fn make_date(row: RowArgs<'_>) -> Option<NaiveDate> {
    let year = row.integer(0).try_into().ok()?;
    let month = row.integer(1).try_into().ok()?;
    let day = row.integer(2).try_into().ok()?;
    NaiveDate::from_ymd_opt(year, month, day)
}

/// Adds the months and then the whole days on the wall clock, and the rest as elapsed time.
fn add_interval(instant: i64, months: i64, micros: i64, zone: TimeZone) -> Option<i64> {
    let rest = micros % MICROS_PER_DAY;
    let after_months = zone.change_wall_clock(instant, |wall_clock| {
        let time = datetime::micros_to_time(wall_clock).ok()?;
        let shifted = add_months(time.date(), months)?.and_time(time.time());
        Some(shifted.and_utc().timestamp_micros())
    })?;
    zone.change_wall_clock(after_months, |time| time.checked_add(micros - rest))?
        .checked_add(rest)
}

/// A day that the resulting month lacks becomes its last.
fn add_months(date: NaiveDate, months: i64) -> Option<NaiveDate> {
    let count = Months::new(months.unsigned_abs().try_into().ok()?);
    if months < 0 {
        date.checked_sub_months(count)
    } else {
        date.checked_add_months(count)
    }
}

/// The first day of the year, quarter, month or week. `None` for a unit that Spark also answers
/// with NULL.
fn start_of(date: NaiveDate, unit: &str) -> Option<NaiveDate> {
    match unit {
        "year" | "yyyy" | "yy" => date.with_ordinal(1),
        "quarter" => NaiveDate::from_ymd_opt(
            date.year(),
            date.month0() / MONTHS_PER_QUARTER * MONTHS_PER_QUARTER + 1,
            1,
        ),
        "month" | "mon" | "mm" => date.with_day(1),
        "week" => date.week(Weekday::Mon).checked_first_day(),
        _ => None,
    }
}

fn truncate_date(row: RowArgs<'_>) -> Result<Option<i32>> {
    let unit = row.text(1).to_ascii_lowercase();
    Ok(start_of(row.date(0)?, &unit).map(date_to_days))
}

fn truncate_timestamp(row: RowArgs<'_>) -> Result<Option<i64>> {
    let unit = row.text(0).to_ascii_lowercase();
    if let Some(date) = start_of(row.time(1)?.date(), &unit) {
        return Ok(row
            .zone
            .to_instant(i64::from(date_to_days(date)) * MICROS_PER_DAY));
    }
    // A day and the shorter units have a fixed length on the wall clock.
    let unit_length = unit_micros(if unit == "dd" { "day" } else { &unit });
    Ok(unit_length.and_then(|length| {
        row.zone
            .change_wall_clock(row.micros(1), |time| Some(time.div_euclid(length) * length))
    }))
}

/// Formats the timestamp that `instant` reads from a row, by the pattern in the second argument.
fn format_times(
    call: &FunctionCall<'_>,
    instant: fn(RowArgs<'_>) -> Result<i64>,
) -> Result<ArrayRef> {
    // A translated pattern has the offset written into it.
    let mut patterns_by_offset = HashMap::new();
    call.strings(|row| {
        let instant = instant(row)?;
        let offset_seconds = row.zone.offset_seconds(instant);
        let pattern = patterns_by_offset
            .entry(offset_seconds)
            .or_insert_with(PatternCache::new)
            .get(row.text_or(1, DEFAULT_PATTERN), |java| {
                to_strftime(java, PatternUse::Format { offset_seconds })
            })?;
        let time = datetime::micros_to_time(in_range(row.zone.to_wall_clock(instant))?)?;
        let mut formatted = String::new();
        in_range(write!(formatted, "{}", time.format(pattern)).ok())?;
        Ok(formatted)
    })
}

fn from_unix_seconds(row: RowArgs<'_>) -> Result<i64> {
    in_range(row.integer(0).checked_mul(MICROS_PER_SECOND))
}

fn to_date(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut patterns = PatternCache::new();
    dates(call, |row| {
        let instant = parse_time(row.text(0), row.text(1), row.zone, &mut patterns)?;
        let time = datetime::micros_to_time(in_range(row.zone.to_wall_clock(instant))?)?;
        Ok(Some(time.date()))
    })
}

fn to_timestamp(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut patterns = PatternCache::new();
    timestamps(call, |row| {
        parse_time(row.text(0), row.text(1), row.zone, &mut patterns).map(Some)
    })
}
