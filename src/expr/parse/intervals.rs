//! INTERVAL constants.

use sqlparser::ast::{DateTimeField, Interval};

use super::ast::{CalendarInterval, IntervalUnit};
use crate::error::{Result, err};
use crate::protocol::datetime::{MICROS_PER_SECOND, take_fraction_micros};
use crate::protocol::properties::unit_micros;

pub const MONTHS_PER_YEAR: i64 = 12;

/// The fields of `DAY TO SECOND`, each with the separator before it and the count that it stays
/// below when it is not the first.
const DAY_TO_SECOND: [(&str, char, i64); 4] = [
    ("day", ' ', 0),
    ("hour", ' ', 24),
    ("minute", ':', 60),
    ("second", ':', 60),
];
const YEAR_TO_MONTH: [(&str, char, i64); 2] = [("year", '-', 0), ("month", '-', MONTHS_PER_YEAR)];

/// `INTERVAL 3 DAYS`, `INTERVAL '3' DAY`, `INTERVAL '3 days 1 hour'` or
/// `INTERVAL '3 01' DAY TO HOUR`.
pub(super) fn interval(interval: &Interval) -> Result<CalendarInterval> {
    let value = interval.value.to_string().to_ascii_lowercase();
    let value = value.replace(['\'', '"'], "");
    let name = |field: &DateTimeField| field.to_string().to_ascii_lowercase();
    let sum = match (&interval.leading_field, &interval.last_field) {
        (Some(first), Some(last)) => sum_fields(&value, &name(first), &name(last)),
        (Some(unit), None) => sum_terms(&format!("{value} {}", name(unit))),
        (None, _) => sum_terms(value.trim_start().trim_start_matches("interval ")),
    };
    sum.ok_or_else(|| {
        err!(
            InvalidInput,
            "`{:.100}` is not a valid interval",
            interval.to_string()
        )
    })
}

/// Adds up pairs of a count and a unit. `None` for any other text, and on overflow.
fn sum_terms(spelling: &str) -> Option<CalendarInterval> {
    let mut sum = CalendarInterval::default();
    let mut rest = spelling.trim();
    loop {
        let sign = take_sign(&mut rest);
        let (count, after_count) = rest.split_once(char::is_whitespace)?;
        let after_count = after_count.trim_start();
        let (unit, after_unit) = after_count
            .split_once(char::is_whitespace)
            .unwrap_or((after_count, ""));
        add_term(&mut sum, sign, count, unit)?;
        rest = after_unit.trim_start();
        if rest.is_empty() {
            return Some(sum);
        }
    }
}

/// Adds up the fields from `first` to `last` in a text such as `-1 02:03`.
fn sum_fields(spelling: &str, first: &str, last: &str) -> Option<CalendarInterval> {
    let all_fields: &[_] = match first {
        "year" => &YEAR_TO_MONTH,
        _ => &DAY_TO_SECOND,
    };
    let position = |name: &str| all_fields.iter().position(|field| field.0 == name);
    let fields = all_fields.get(position(first)?..=position(last)?)?;
    if fields.len() < 2 {
        return None;
    }
    let mut rest = spelling.trim();
    // There may be a sign before the quotes, and one inside them.
    let sign = take_sign(&mut rest) * take_sign(&mut rest);
    let mut sum = CalendarInterval::default();
    for &(unit, separator, limit) in fields[1..].iter().rev() {
        let (before, count) = rest.rsplit_once(separator)?;
        if count.split('.').next()?.parse::<i64>().ok()? >= limit {
            return None;
        }
        add_term(&mut sum, sign, count, unit)?;
        rest = before;
    }
    add_term(&mut sum, sign, rest, first)?;
    Some(sum)
}

fn take_sign(text: &mut &str) -> i64 {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    *text = text.strip_prefix(['-', '+']).unwrap_or(text).trim_start();
    sign
}

/// Only seconds may have a fraction.
fn add_term(sum: &mut CalendarInterval, sign: i64, count: &str, unit: &str) -> Option<()> {
    const MAX_FRACTION_DIGITS: usize = 9;
    let unit = unit.strip_suffix('s').unwrap_or(unit);
    if !count.bytes().all(|c| c.is_ascii_digit() || c == b'.') {
        return None;
    }
    let (total, length, finest) = match unit {
        "year" => (&mut sum.months, MONTHS_PER_YEAR, IntervalUnit::Year),
        "month" => (&mut sum.months, 1, IntervalUnit::Month),
        "week" | "day" => (&mut sum.micros, unit_micros(unit)?, IntervalUnit::Day),
        "hour" => (&mut sum.micros, unit_micros(unit)?, IntervalUnit::Hour),
        "minute" => (&mut sum.micros, unit_micros(unit)?, IntervalUnit::Minute),
        _ => (&mut sum.micros, unit_micros(unit)?, IntervalUnit::Second),
    };
    let amount = match count.split_once('.') {
        None => count.parse::<i64>().ok()?.checked_mul(length)?,
        Some((whole, mut fraction))
            if unit == "second"
                && fraction.len() <= MAX_FRACTION_DIGITS
                && !fraction.contains('.') =>
        {
            let seconds: i64 = format!("0{whole}").parse().ok()?;
            let micros = take_fraction_micros(&mut fraction).unwrap_or(0);
            seconds
                .checked_mul(MICROS_PER_SECOND)?
                .checked_add(micros.into())?
        }
        Some(_) => return None,
    };
    *total = total.checked_add(sign * amount)?;
    sum.finest_unit = sum.finest_unit.max(finest);
    Some(())
}
