//! Date and time functions, all in UTC.

use std::fmt::Write;

use arrow::array::ArrayRef;
use arrow::datatypes::{Date32Type, Int64Type, TimestampMicrosecondType};
use chrono::{Datelike, Months, NaiveDate, NaiveDateTime, Timelike, Utc, Weekday};

use super::call::{FunctionCall, PatternCache, RowArgs, in_range};
use super::scalar::Parameter::{Date, Integer, Text, Timestamp};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional};
use super::time_patterns::{PatternUse, parse_time, to_strftime};
use crate::error::{Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::parse::literals::MONTHS_PER_YEAR;
use crate::protocol::datetime::MICROS_PER_SECOND;
use crate::protocol::datetime::{self, MICROS_PER_DAY, MICROS_PER_MILLI, date_to_days};
use crate::protocol::properties::unit_micros;
use crate::protocol::schema::DataType;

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
        signature: Exact(&[Timestamp]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.time(0)?.hour() as i32)),
    },
    ScalarFunction {
        names: &["minute"],
        signature: Exact(&[Timestamp]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.time(0)?.minute() as i32)),
    },
    ScalarFunction {
        names: &["second"],
        signature: Exact(&[Timestamp]),
        returns: Fixed(DataType::Integer),
        kernel: |call| call.integers(|row| Ok(row.time(0)?.second() as i32)),
    },
    ScalarFunction {
        names: &["current_date", "curdate"],
        signature: Exact(&[]),
        returns: Fixed(DataType::Date),
        kernel: |call| dates(call, |_| Ok(Some(Utc::now().date_naive()))),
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
        signature: Exact(&[Timestamp, Integer, Integer]),
        returns: Fixed(DataType::Timestamp),
        kernel: |call| {
            timestamps(call, |row| {
                Ok(add_interval(row.time(0)?, row.integer(1), row.integer(2)))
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
        kernel: |call| format_times(call, |row| row.time(0)),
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
        signature: Exact(&[Timestamp]),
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
    let result = match time.data_type {
        DataType::TimestampNtz => DataType::TimestampNtz,
        _ => DataType::Timestamp,
    };
    let args = vec![time, times_count(months)?, times_count(micros)?];
    super::bind_call(ADD_INTERVAL, args)?.cast_to(&result)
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

/// Adds the months first, and gives microseconds since 1970.
fn add_interval(time: NaiveDateTime, months: i64, micros: i64) -> Option<i64> {
    let shifted = add_months(time.date(), months)?.and_time(time.time());
    shifted.and_utc().timestamp_micros().checked_add(micros)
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
        return Ok(Some(i64::from(date_to_days(date)) * MICROS_PER_DAY));
    }
    // A day and the shorter units have a fixed length.
    let unit_length = unit_micros(if unit == "dd" { "day" } else { &unit });
    Ok(unit_length.map(|length| row.micros(1).div_euclid(length) * length))
}

/// Formats the time that `time` reads from a row, by the pattern in the second argument.
fn format_times(
    call: &FunctionCall<'_>,
    time: fn(RowArgs<'_>) -> Result<NaiveDateTime>,
) -> Result<ArrayRef> {
    let mut patterns = PatternCache::new();
    call.strings(|row| {
        let java_pattern = row.text_or(1, DEFAULT_PATTERN);
        let pattern = patterns.get(java_pattern, |java| to_strftime(java, PatternUse::Format))?;
        let mut formatted = String::new();
        in_range(write!(formatted, "{}", time(row)?.format(pattern)).ok())?;
        Ok(formatted)
    })
}

fn from_unix_seconds(row: RowArgs<'_>) -> Result<NaiveDateTime> {
    let micros = in_range(row.integer(0).checked_mul(MICROS_PER_SECOND))?;
    datetime::micros_to_time(micros)
}

fn to_date(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut patterns = PatternCache::new();
    dates(call, |row| {
        let time = parse_time(row.text(0), row.text(1), &mut patterns)?;
        Ok(Some(time.date()))
    })
}

fn to_timestamp(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut patterns = PatternCache::new();
    timestamps(call, |row| {
        let time = parse_time(row.text(0), row.text(1), &mut patterns)?;
        Ok(Some(time.and_utc().timestamp_micros()))
    })
}
