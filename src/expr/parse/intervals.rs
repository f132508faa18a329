//! INTERVAL constants.

use sqlparser::ast::Interval;

use super::ast::CalendarInterval;
use super::unsupported;
use crate::error::Result;
use crate::protocol::properties;

pub const MONTHS_PER_YEAR: i64 = 12;

/// `INTERVAL 3 DAYS`, `INTERVAL '3' DAY` or `INTERVAL '1 year 3 days'`. Forms such as
/// `DAY TO SECOND` are refused.
pub(super) fn interval(interval: &Interval) -> Result<CalendarInterval> {
    let spelling = match &interval.leading_field {
        Some(unit) => format!("{} {unit}", interval.value),
        None => interval.value.to_string(),
    };
    let spelling = spelling.replace('\'', "").to_ascii_lowercase();
    match sum_interval_terms(&spelling) {
        Some(sum) if interval.last_field.is_none() => Ok(sum),
        _ => Err(unsupported(interval)),
    }
}

/// Adds up pairs of a count and a unit. `None` for any other text, and on overflow.
fn sum_interval_terms(spelling: &str) -> Option<CalendarInterval> {
    let mut sum = CalendarInterval::default();
    let mut words = spelling.split_whitespace();
    while let Some(count) = words.next() {
        let count: i64 = count.parse().ok()?;
        let unit = words.next()?;
        let (total, amount) = match unit.trim_end_matches('s') {
            "year" => (&mut sum.months, count.checked_mul(MONTHS_PER_YEAR)?),
            "month" => (&mut sum.months, count),
            _ => (
                &mut sum.micros,
                count.checked_mul(properties::unit_micros(unit)?)?,
            ),
        };
        *total = total.checked_add(amount)?;
    }
    Some(sum)
}
