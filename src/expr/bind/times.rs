//! The arithmetic operators on dates, timestamps and intervals.

use crate::error::Result;
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::parse::{Ast, CalendarInterval, Syntax};
use crate::expr::{coerce, functions};
use crate::protocol::datetime::MICROS_PER_DAY;
use crate::protocol::schema::DataType;

/// `+` and `-` also count days from, and between, dates.
pub(super) fn bind_arithmetic(
    op: Arithmetic,
    left: BoundExpr,
    right: BoundExpr,
) -> Result<BoundExpr> {
    use DataType::Date;
    match (op, &left.data_type, &right.data_type) {
        (Arithmetic::Subtract, Date, Date) => functions::bind_call("datediff", vec![left, right]),
        (Arithmetic::Subtract, Date, days) if days.is_integer() => {
            functions::bind_call("date_sub", vec![left, right])
        }
        (Arithmetic::Add, Date, days) if days.is_integer() => {
            functions::bind_call("date_add", vec![left, right])
        }
        (Arithmetic::Add, days, Date) if days.is_integer() => {
            functions::bind_call("date_add", vec![right, left])
        }
        _ => coerce::arithmetic(op, left, right),
    }
}

/// The time and the interval to add to it, for `time + interval`, `interval + time` and
/// `time - interval`.
pub(super) fn as_interval_addition(ast: &Ast) -> Option<(&Ast, CalendarInterval)> {
    let [left, right] = ast.args.as_slice() else {
        return None;
    };
    match (&left.syntax, &ast.syntax, &right.syntax) {
        (_, Syntax::Arithmetic(Arithmetic::Add), Syntax::Interval(interval)) => {
            Some((left, *interval))
        }
        (Syntax::Interval(interval), Syntax::Arithmetic(Arithmetic::Add), _) => {
            Some((right, *interval))
        }
        (_, Syntax::Arithmetic(Arithmetic::Subtract), Syntax::Interval(interval)) => {
            Some((left, interval.negated()))
        }
        _ => None,
    }
}

/// A date stays a date if the interval is of whole days.
pub(super) fn add_interval(time: BoundExpr, interval: CalendarInterval) -> Result<BoundExpr> {
    let stays_date = time.data_type == DataType::Date && interval.micros % MICROS_PER_DAY == 0;
    let months = BoundExpr::long(interval.months);
    let micros = BoundExpr::long(interval.micros);
    if stays_date {
        let midnight = time.cast_to(&DataType::TimestampNtz)?;
        let sum = functions::bind_call(functions::ADD_INTERVAL, vec![midnight, months, micros])?;
        return sum.cast_to(&DataType::Date);
    }
    functions::bind_call(functions::ADD_INTERVAL, vec![time, months, micros])
}
