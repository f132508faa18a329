//! The functions that measure from one time to another, on the wall clock.

use arrow::datatypes::{Float64Type, Int64Type};
use chrono::{Datelike, NaiveDate, NaiveDateTime};

use super::calendar::{UnitLength, unit_length};
use crate::error::Result;
use crate::expr::bound::BoundExpr;
use crate::expr::functions::call::{RowArgs, in_range};
use crate::expr::functions::scalar::Parameter::{AnyTimestamp, Integer, Timestamp};
use crate::expr::functions::scalar::ReturnType::Fixed;
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::functions::scalar::Signature::{Exact, LastOptional};
use crate::expr::parse::intervals::MONTHS_PER_YEAR;
use crate::protocol::datetime::{MICROS_PER_DAY, MICROS_PER_SECOND, date_to_days};
use crate::protocol::schema::DataType;

const SECONDS_PER_DAY: i64 = MICROS_PER_DAY / MICROS_PER_SECOND;
/// `months_between` takes every month to have 31 days.
const SECONDS_PER_MONTH: i64 = 31 * SECONDS_PER_DAY;
/// `months_between` rounds to 8 digits.
const ROUNDING_FACTOR: f64 = 1e8;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[ScalarFunction {
    names: &["months_between"],
    signature: LastOptional(&[Timestamp, Timestamp, Integer]),
    returns: Fixed(DataType::Double),
    kernel: |call| call.primitives::<Float64Type>(|row| months_between(row).map(Some)),
}];

/// Takes the microseconds of a unit, the start and the end.
static FIXED_UNITS_BETWEEN: ScalarFunction = ScalarFunction {
    names: &["timestampdiff"],
    signature: Exact(&[Integer, AnyTimestamp, AnyTimestamp]),
    returns: Fixed(DataType::Long),
    kernel: |call| {
        call.primitives::<Int64Type>(|row| {
            let micros = (row.time(2)? - row.time(1)?).num_microseconds();
            Ok(Some(in_range(micros)? / row.integer(0)))
        })
    },
};

/// Takes the months of a unit, the start and the end.
static MONTH_UNITS_BETWEEN: ScalarFunction = ScalarFunction {
    names: &["timestampdiff"],
    signature: Exact(&[Integer, AnyTimestamp, AnyTimestamp]),
    returns: Fixed(DataType::Long),
    kernel: |call| {
        call.primitives::<Int64Type>(|row| {
            let months = whole_months(row.time(1)?, row.time(2)?);
            Ok(Some(in_range(months)? / row.integer(0)))
        })
    },
};

/// Binds `timestampdiff(unit, start, end)`, whose unit the parser has made a string.
pub(super) fn bind_diff(mut args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let (function, length) = match unit_length(&args[0])? {
        UnitLength::Months(months) => (&MONTH_UNITS_BETWEEN, months),
        UnitLength::Micros(micros) => (&FIXED_UNITS_BETWEEN, micros),
    };
    args[0] = BoundExpr::long(length);
    for time in &mut args[1..] {
        if time.data_type == DataType::TimestampNtz {
            *time = time.clone().cast_to(&DataType::Timestamp)?;
        }
    }
    function.bind(args)
}

/// The microseconds by which the clocks differ at two times.
pub fn micros_between(start: BoundExpr, end: BoundExpr) -> Result<BoundExpr> {
    FIXED_UNITS_BETWEEN.bind(vec![BoundExpr::long(1), start, end])
}

fn month_number(date: NaiveDate) -> i64 {
    i64::from(date.year()) * MONTHS_PER_YEAR + i64::from(date.month0())
}

/// A month is whole once the day and the time of the start are reached.
fn whole_months(start: NaiveDateTime, end: NaiveDateTime) -> Option<i64> {
    let mut last = end.date();
    if last > start.date() && end.time() < start.time() {
        last = last.pred_opt()?;
    } else if last < start.date() && end.time() > start.time() {
        last = last.succ_opt()?;
    }
    let months = month_number(last) - month_number(start.date());
    Some(match months {
        1.. if last.day() < start.day() => months - 1,
        ..=-1 if last.day() > start.day() => months + 1,
        _ => months,
    })
}

fn months_between(row: RowArgs<'_>) -> Result<f64> {
    let end = row.time(0)?.date();
    let start = row.time(1)?.date();
    let months = (month_number(end) - month_number(start)) as f64;
    let is_last_day = |date: NaiveDate| date.day() == u32::from(date.num_days_in_month());
    if end.day() == start.day() || (is_last_day(end) && is_last_day(start)) {
        return Ok(months);
    }
    let seconds_into_month = |arg: usize, date: NaiveDate| -> Result<i64> {
        let midnight = i64::from(date_to_days(date)) * MICROS_PER_DAY;
        let elapsed = row.micros(arg) - in_range(row.zone.to_instant(midnight))?;
        Ok(i64::from(date.day()) * SECONDS_PER_DAY + elapsed / MICROS_PER_SECOND)
    };
    let seconds = seconds_into_month(0, end)? - seconds_into_month(1, start)?;
    let exact = months + seconds as f64 / SECONDS_PER_MONTH as f64;
    if row.integer_or(2, 1) == 0 {
        return Ok(exact);
    }
    Ok((exact * ROUNDING_FACTOR + 0.5).floor() / ROUNDING_FACTOR)
}
