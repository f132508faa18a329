//! The functions whose arrays may be far larger than their arguments: `sequence` and
//! `array_repeat`.

use std::iter::repeat_n;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, TimestampMicrosecondArray};
use arrow::datatypes::Int64Type;
use chrono::Months;

use super::{function, integer, wrong_arguments};
use crate::error::{Error, Result, bail, err};
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::functions::call::{FunctionCall, RowArgs};
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::lists::{Items, ListShape};
use crate::expr::parse::CalendarInterval;
use crate::protocol::datetime::{MICROS_PER_DAY, micros_to_time};
use crate::protocol::schema::DataType;

pub(super) const NAMES: &[&str] = &["sequence", "array_repeat"];

/// For all the rows of a batch together.
const MAX_ELEMENTS: usize = 20_000_000;

/// Only to tell whether a step of months and days goes forward.
const DAYS_PER_MONTH: i128 = 28;

static REPEAT: ScalarFunction = function(&["array_repeat"], repeat);
static INTEGERS: ScalarFunction = function(&["sequence"], integers);
/// Takes a start and a stop, and optionally the months and microseconds of a step.
static TIMES: ScalarFunction = function(&["sequence"], times);

pub(super) fn bind(name: &str, args: &[BoundExpr]) -> Result<Option<BoundExpr>> {
    match (name, args) {
        ("array_repeat", [value, count]) => {
            let result = DataType::array(value.data_type.clone());
            let args = vec![value.clone(), integer(count)?];
            Ok(Some(REPEAT.call_with_type(args, result)))
        }
        ("sequence", [_, _] | [_, _, _]) => {
            let common = coerce::common_type(args.iter().map(|arg| &arg.data_type))?;
            if common.is_temporal() && args.len() == 2 {
                return bind_time_sequence(args.to_vec(), None).map(Some);
            }
            if !common.is_integer() {
                return Ok(None);
            }
            let longs = coerce::cast_all(args.to_vec(), &DataType::Long)?;
            let sequence = INTEGERS.call_with_type(longs, DataType::array(DataType::Long));
            sequence.cast_to(&DataType::array(common)).map(Some)
        }
        _ => Ok(None),
    }
}

/// A sequence between two `ends` that are dates or timestamps. The default `step` is a day.
pub fn bind_time_sequence(
    ends: Vec<BoundExpr>,
    step: Option<CalendarInterval>,
) -> Result<BoundExpr> {
    let common = coerce::common_type(ends.iter().map(|end| &end.data_type))?;
    let has_time_of_day = step.is_some_and(|step| step.micros % MICROS_PER_DAY != 0);
    let counted = match common {
        DataType::Date if has_time_of_day => {
            bail!(
                Unsupported,
                "a sequence of dates needs a step of whole days"
            )
        }
        DataType::Date | DataType::TimestampNtz => DataType::TimestampNtz,
        DataType::Timestamp => DataType::Timestamp,
        _ => return Err(wrong_arguments("sequence", &ends)),
    };
    let mut args = coerce::cast_all(coerce::cast_all(ends, &common)?, &counted)?;
    if let Some(step) = step {
        args.extend([step.months, step.micros].map(BoundExpr::long));
    }
    let sequence = TIMES.call_with_type(args, DataType::array(counted));
    sequence.cast_to(&DataType::array(common))
}

fn check_count(count: usize) -> Result<()> {
    if count > MAX_ELEMENTS {
        bail!(
            InvalidInput,
            "the arrays for one batch of rows may have at most {MAX_ELEMENTS} elements"
        );
    }
    Ok(())
}

fn wrong_direction() -> Error {
    err!(
        InvalidInput,
        "the step must lead from the start to the stop"
    )
}

fn repeat(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut total = 0usize;
    let counts = call.args[1].as_primitive::<Int64Type>().iter();
    let rows = counts.enumerate().map(|(row, count)| {
        let count = count.map(|count| usize::try_from(count.max(0)).unwrap_or(usize::MAX));
        total = total.saturating_add(count.unwrap_or(0));
        check_count(total)?;
        Ok(count.map(|count| repeat_n((0, row), count)))
    });
    Items::gather(&[&call.args[0]], rows)?.into_array(call.result)
}

fn integers(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut values = Vec::new();
    let lengths = call.map_rows(|row| {
        let start = i128::from(row.integer(0));
        let distance = i128::from(row.integer(1)) - start;
        let step = i128::from(row.integer_or(2, if distance < 0 { -1 } else { 1 }));
        if distance != 0 && distance.signum() != step.signum() {
            return Err(wrong_direction());
        }
        let steps = distance.checked_div(step).unwrap_or(0);
        let count = usize::try_from(steps + 1).unwrap_or(usize::MAX);
        check_count(count.saturating_add(values.len()))?;
        values.extend((0..=steps).map(|index| (start + index * step) as i64));
        Ok(Some(count))
    });
    let shape = ListShape::from_lengths(&lengths.collect::<Result<Vec<_>>>()?)?;
    shape.fill(call.result, Arc::new(Int64Array::from(values)))
}

fn times(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut values = Vec::new();
    let lengths = call.map_rows(|row| {
        let stop = row.micros(1);
        let direction = stop.cmp(&row.micros(0));
        let months = row.integer_or(2, 0);
        let micros = row.integer_or(3, MICROS_PER_DAY * direction as i64);
        let rough_step =
            i128::from(months) * DAYS_PER_MONTH * i128::from(MICROS_PER_DAY) + i128::from(micros);
        if direction.is_eq() {
            values.push(stop);
            return Ok(Some(1));
        }
        if rough_step.cmp(&0) != direction {
            return Err(wrong_direction());
        }
        let first = values.len();
        let times = (0..).map_while(|count| after_steps(row, count, months, micros));
        for time in times.take_while(|time| time.cmp(&stop) != direction) {
            values.push(time);
            check_count(values.len())?;
        }
        Ok(Some(values.len() - first))
    });
    let shape = ListShape::from_lengths(&lengths.collect::<Result<Vec<_>>>()?)?;
    let values = TimestampMicrosecondArray::from(values);
    let values = values.with_data_type(call.args[0].data_type().clone());
    shape.fill(call.result, Arc::new(values))
}

/// The row's start after `count` steps. Their months and whole days pass on the wall clock.
fn after_steps(row: RowArgs<'_>, count: i64, months: i64, micros: i64) -> Option<i64> {
    let months = months.checked_mul(count)?;
    let rest = micros % MICROS_PER_DAY;
    let days = (micros - rest).checked_mul(count)?;
    let mut instant = row.micros(0);
    if months != 0 || days != 0 {
        instant = row.zone_of(0).change_wall_clock(instant, |wall_clock| {
            let time = micros_to_time(wall_clock).ok()?;
            let month_count = Months::new(months.unsigned_abs().try_into().ok()?);
            let shifted = match months {
                ..0 => time.checked_sub_months(month_count)?,
                _ => time.checked_add_months(month_count)?,
            };
            shifted.and_utc().timestamp_micros().checked_add(days)
        })?;
    }
    instant.checked_add(rest.checked_mul(count)?)
}
