//! The functions that take times apart, build them, and move them along the calendar.

use arrow::array::ArrayRef;
use arrow::datatypes::{Date32Type, Decimal128Type, Int64Type, TimestampMicrosecondType};
use chrono::{Datelike, Days, Months, NaiveDate, Timelike, Utc, Weekday};

use crate::error::{Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::functions::call::{FunctionCall, RowArgs, in_range};
use crate::expr::functions::scalar::Parameter::{
    AnyTimestamp, Date, Float, Integer, Text, Timestamp,
};
use crate::expr::functions::scalar::ReturnType::{Derived, Fixed};
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::functions::scalar::Signature::Exact;
use crate::expr::parse::intervals::MONTHS_PER_YEAR;
use crate::protocol::datetime::{
    self, DAY_NAMES, MICROS_PER_DAY, MICROS_PER_MILLI, MICROS_PER_SECOND, date_to_days,
};
use crate::protocol::properties::unit_micros;
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::TimeZone;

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
        names: &["next_day"],
        signature: Exact(&[Date, Text]),
        returns: Fixed(DataType::Date),
        kernel: |call| dates(call, next_day),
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

/// Takes the time, the months and the microseconds.
static ADD_INTERVAL: ScalarFunction = ScalarFunction {
    names: &["+"],
    signature: Exact(&[AnyTimestamp, Integer, Integer]),
    returns: Derived,
    kernel: |call| {
        timestamps(call, |row| {
            Ok(shift(
                row.micros(0),
                row.integer(1),
                row.integer(2),
                row.zone_of(0),
            ))
        })
    },
};

/// Takes the time, the months, the days and the elapsed microseconds.
static ADD_CALENDAR_INTERVAL: ScalarFunction = ScalarFunction {
    names: &["+"],
    signature: Exact(&[AnyTimestamp, Integer, Integer, Integer]),
    returns: Derived,
    kernel: |call| {
        timestamps(call, |row| {
            let days = in_range(row.integer(2).checked_mul(MICROS_PER_DAY))?;
            let shifted = shift(row.micros(0), row.integer(1), days, row.zone_of(0));
            Ok(in_range(shifted)?.checked_add(row.integer(3)))
        })
    },
};

/// The same for a date, to which no microseconds can be added.
static ADD_CALENDAR_INTERVAL_TO_DATE: ScalarFunction = ScalarFunction {
    names: &["+"],
    signature: Exact(&[Date, Integer, Integer, Integer]),
    returns: Derived,
    kernel: |call| {
        call.primitives::<Date32Type>(|row| {
            if row.integer(3) != 0 {
                bail!(
                    InvalidInput,
                    "make_interval() can add no hours, minutes or seconds to a date"
                );
            }
            let shifted = in_range(add_months(row.date(0)?, row.integer(1)))?;
            let days = i64::from(date_to_days(shifted)).saturating_add(row.integer(2));
            in_range(i32::try_from(days).ok()).map(Some)
        })
    },
};

pub(super) static FROM_FLOAT_SECONDS: ScalarFunction = ScalarFunction {
    names: &["timestamp_seconds"],
    signature: Exact(&[Float]),
    returns: Fixed(DataType::Timestamp),
    kernel: |call| {
        call.primitives::<TimestampMicrosecondType>(|row| {
            let micros = row.float(0) * MICROS_PER_SECOND as f64;
            Ok(row.float(0).is_finite().then_some(micros as i64))
        })
    },
};

pub(super) static YEAR_OF_WEEK: ScalarFunction = ScalarFunction {
    names: &["date_part"],
    signature: Exact(&[Date]),
    returns: Fixed(DataType::Integer),
    kernel: |call| call.integers(|row| Ok(row.date(0)?.iso_week().year())),
};

pub(super) static ISO_DAY_OF_WEEK: ScalarFunction = ScalarFunction {
    names: &["date_part"],
    signature: Exact(&[Date]),
    returns: Fixed(DataType::Integer),
    kernel: |call| date_part(call, |date| date.weekday().number_from_monday()),
};

pub(super) static SECOND_WITH_FRACTION: ScalarFunction = ScalarFunction {
    names: &["date_part"],
    signature: Exact(&[AnyTimestamp]),
    returns: Fixed(DataType::Decimal(8, 6)),
    kernel: |call| {
        call.primitives::<Decimal128Type>(|row| {
            let wall_clock = in_range(row.zone_of(0).to_wall_clock(row.micros(0)))?;
            Ok(Some(wall_clock.rem_euclid(60 * MICROS_PER_SECOND).into()))
        })
    },
};

/// The length of a unit of time.
pub(super) enum UnitLength {
    Months(i64),
    Micros(i64),
}

/// The length of a unit such as HOUR, which the parser has made a string.
pub(super) fn unit_length(unit: &BoundExpr) -> Result<UnitLength> {
    let unit = unit.as_text().unwrap_or_default().to_ascii_lowercase();
    Ok(match (unit.as_str(), unit_micros(&unit)) {
        ("year", _) => UnitLength::Months(MONTHS_PER_YEAR),
        ("quarter", _) => UnitLength::Months(MONTHS_PER_QUARTER.into()),
        ("month", _) => UnitLength::Months(1),
        ("dayofyear", _) => UnitLength::Micros(MICROS_PER_DAY),
        (_, Some(micros)) => UnitLength::Micros(micros),
        _ => bail!(
            InvalidInput,
            "the first argument must be a unit of time, such as HOUR"
        ),
    })
}

pub(super) fn bind_timestamp_add(
    unit: &BoundExpr,
    count: BoundExpr,
    time: BoundExpr,
) -> Result<BoundExpr> {
    let times_count =
        |amount: i64| coerce::arithmetic(Arithmetic::Multiply, count, BoundExpr::long(amount));
    let zero = BoundExpr::long(0);
    match unit_length(unit)? {
        UnitLength::Months(months) => add_interval(time, times_count(months)?, zero),
        UnitLength::Micros(micros @ MICROS_PER_DAY..) => {
            add_interval(time, zero, times_count(micros)?)
        }
        UnitLength::Micros(micros) => ADD_ELAPSED.bind(vec![time, times_count(micros)?]),
    }
}

/// A timestamp plus an interval of months and microseconds.
pub fn add_interval(time: BoundExpr, months: BoundExpr, micros: BoundExpr) -> Result<BoundExpr> {
    ADD_INTERVAL.bind(vec![time, months, micros])
}

/// A time plus the months, days and microseconds of `make_interval`.
pub fn add_calendar_interval(time: BoundExpr, mut parts: Vec<BoundExpr>) -> Result<BoundExpr> {
    let function = match time.data_type {
        DataType::Date => &ADD_CALENDAR_INTERVAL_TO_DATE,
        _ => &ADD_CALENDAR_INTERVAL,
    };
    parts.insert(0, time);
    function.bind(parts)
}

/// A day is named in full, or by its first two or three letters.
fn next_day(row: RowArgs<'_>) -> Result<Option<NaiveDate>> {
    let name = row.text(1);
    let is_named = |day: &&str| {
        [&day[..2], &day[..3], day]
            .iter()
            .any(|spelling| spelling.eq_ignore_ascii_case(name))
    };
    let Some(weekday) = DAY_NAMES.iter().position(is_named) else {
        bail!(InvalidInput, "'{name:.40}' is not a day of the week");
    };
    let date = row.date(0)?;
    let skipped = (weekday as u64 + 6 - u64::from(date.weekday().num_days_from_monday())) % 7;
    Ok(date.checked_add_days(Days::new(skipped + 1)))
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
pub(super) fn timestamps(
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

pub(super) fn make_date(row: RowArgs<'_>) -> Option<NaiveDate> {
    let year = row.integer(0).try_into().ok()?;
    let month = row.integer(1).try_into().ok()?;
    let day = row.integer(2).try_into().ok()?;
    NaiveDate::from_ymd_opt(year, month, day)
}

/// Adds the months and then the whole days on the wall clock, and the rest as elapsed time.
fn shift(instant: i64, months: i64, micros: i64, zone: TimeZone) -> Option<i64> {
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
