//! The operators on dates, timestamps and intervals.
//!
//! An interval is no value by itself, so it is bound together with the operator that takes it.

use super::Scope;
use super::computed_constants::widen_computed_integer;
use super::intervals::{BoundInterval, CONSTRUCTORS, not_a_value};
use crate::error::{Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::cast::CastMode;
use crate::expr::functions::{self, dates};
use crate::expr::parse::{Ast, IntervalUnit, Syntax};
use crate::expr::{coerce, ddl, recurse};
use crate::protocol::schema::DataType;

/// What an operator on times takes and gives.
enum TimeOperand {
    Value(BoundExpr),
    /// A difference of dates: a number of days, or an interval where one is needed.
    Days(BoundExpr),
    Interval(BoundInterval),
}

impl TimeOperand {
    fn into_value(self) -> Result<BoundExpr> {
        match self {
            Self::Value(value) | Self::Days(value) => Ok(value),
            Self::Interval(_) => Err(not_a_value()),
        }
    }

    fn into_interval(self) -> Result<BoundInterval> {
        match self {
            Self::Interval(interval) => Ok(interval),
            Self::Days(days) => BoundInterval::of_days(days),
            Self::Value(value) => bail!(
                InvalidInput,
                "expected an interval, not a {}",
                value.data_type
            ),
        }
    }

    fn is_interval(&self) -> bool {
        matches!(self, Self::Interval(_))
    }

    fn is_timestamp(&self) -> bool {
        matches!(self, Self::Value(value) if is_timestamp(&value.data_type))
    }

    fn convert(self, to: &DataType, mode: CastMode) -> Result<BoundExpr> {
        match self {
            Self::Interval(interval) => interval.into_simple()?.convert(to, mode),
            other => other.into_value()?.convert(to, mode),
        }
    }
}

impl Scope<'_> {
    /// `ast`, if it is a node that may give or take an interval.
    pub(super) fn bind_time_operator(&self, ast: &Ast) -> Result<Option<BoundExpr>> {
        let bound = match (&ast.syntax, ast.args.as_slice()) {
            _ if may_be_interval(ast) => self.bind_operand(ast)?.into_value()?,
            (Syntax::Cast { to, mode }, [value]) if may_be_interval(value) => {
                self.bind_operand(value)?.convert(to, *mode)?
            }
            (Syntax::Compare(op), [left, right])
                if may_be_interval(left) && may_be_interval(right) =>
            {
                let left = self.bind_operand(left)?;
                let right = self.bind_operand(right)?;
                if left.is_interval() || right.is_interval() {
                    let (left, right, _) = amounts(left, right)?;
                    coerce::comparison(*op, left, right)?
                } else {
                    coerce::comparison(*op, left.into_value()?, right.into_value()?)?
                }
            }
            (Syntax::IsNull, [value]) if may_be_interval(value) => {
                let tested = match self.bind_operand(value)? {
                    TimeOperand::Interval(interval) => interval.into_simple()?.amount,
                    other => other.into_value()?,
                };
                BoundExpr::predicate(Op::IsNull, vec![tested])
            }
            (Syntax::Call(name), args) => return self.bind_time_call(name, args),
            _ => return Ok(None),
        };
        Ok(Some(bound.in_zone(self.time_zone)))
    }

    fn bind_time_call(&self, name: &str, args: &[Ast]) -> Result<Option<BoundExpr>> {
        let bound = match (name, args) {
            ("int" | "bigint", [value]) if may_be_interval(value) => self
                .bind_operand(value)?
                .convert(&ddl::parse_type(name)?, CastMode::Cast)?,
            ("date_part" | "datepart", [field, source]) if may_be_interval(source) => {
                let field = self.bind(field)?;
                match self.bind_operand(source)? {
                    TimeOperand::Value(time) => functions::bind_call(name, vec![field, time])?,
                    other => {
                        let interval = other.into_interval()?.into_simple()?;
                        interval.part(dates::time_field(&field)?)?
                    }
                }
            }
            // Spark refuses days in a bigint, but programs and stored rules of 0.1.0 have them.
            ("date_add" | "dateadd" | "date_sub", [date, days]) => {
                add_days(name, self.bind(date)?, self.bind(days)?)?
            }
            _ => return Ok(None),
        };
        Ok(Some(bound.in_zone(self.time_zone)))
    }

    fn bind_operand(&self, ast: &Ast) -> Result<TimeOperand> {
        let operand = recurse(|| match (&ast.syntax, ast.args.as_slice()) {
            (Syntax::Interval(constant), _) => {
                Ok(TimeOperand::Interval(BoundInterval::constant(*constant)))
            }
            (Syntax::Arithmetic(op), [left, right]) => {
                match (self.bind_operand(left)?, self.bind_operand(right)?) {
                    (TimeOperand::Value(left), TimeOperand::Value(right)) => {
                        let mut values = widen_computed_integer(ast, vec![left, right])?;
                        value_arithmetic(*op, values.remove(0), values.remove(0))
                    }
                    (left, right) => arithmetic(*op, left, right),
                }
            }
            (Syntax::Call(name), args) if CONSTRUCTORS.contains(&name.as_str()) => {
                let args = args.iter().map(|arg| self.bind(arg));
                BoundInterval::construct(name, args.collect::<Result<_>>()?)
                    .map(TimeOperand::Interval)
            }
            (Syntax::Call(name), [operand]) if may_be_interval(ast) => {
                change_sign(name, self.bind_operand(operand)?)
            }
            _ => self.bind(ast).map(TimeOperand::Value),
        })?;
        Ok(match operand {
            TimeOperand::Value(value) => TimeOperand::Value(value.in_zone(self.time_zone)),
            other => other,
        })
    }
}

/// Whether `ast` is an interval for some types of its columns.
fn may_be_interval(ast: &Ast) -> bool {
    match (&ast.syntax, ast.args.as_slice()) {
        (Syntax::Interval(_), _) | (Syntax::Arithmetic(_), [_, _]) => true,
        (Syntax::Call(name), [operand]) if name == "negative" || name == "abs" => {
            may_be_interval(operand)
        }
        (Syntax::Call(name), _) => CONSTRUCTORS.contains(&name.as_str()),
        _ => false,
    }
}

fn is_timestamp(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp | DataType::TimestampNtz)
}

/// `negative` or `abs`.
fn change_sign(name: &str, operand: TimeOperand) -> Result<TimeOperand> {
    let apply = |number| functions::bind_call(name, vec![number]);
    Ok(match operand {
        TimeOperand::Value(value) => TimeOperand::Value(apply(value)?),
        TimeOperand::Days(days) => TimeOperand::Days(apply(days)?),
        TimeOperand::Interval(interval) if name == "negative" => {
            TimeOperand::Interval(interval.negated()?)
        }
        TimeOperand::Interval(interval) => {
            let simple = interval.into_simple()?;
            let amount = apply(simple.amount)?;
            TimeOperand::Interval(BoundInterval::simple(amount, simple.finest_unit))
        }
    })
}

/// The amounts of two intervals of one kind, and their finest unit.
fn amounts(left: TimeOperand, right: TimeOperand) -> Result<(BoundExpr, BoundExpr, IntervalUnit)> {
    let left = left.into_interval()?.into_simple()?;
    let right = right.into_interval()?.into_simple()?;
    let unit = left.common_unit(&right)?;
    Ok((left.amount, right.amount, unit))
}

fn arithmetic(op: Arithmetic, left: TimeOperand, right: TimeOperand) -> Result<TimeOperand> {
    use Arithmetic::{Add, Divide, Multiply, Subtract};
    use TimeOperand::{Days, Interval, Value};
    let needs_interval = match (&left, &right) {
        (Days(_), other) | (other, Days(_)) if other.is_timestamp() => true,
        _ => left.is_interval() || right.is_interval(),
    };
    if !needs_interval {
        return value_arithmetic(op, left.into_value()?, right.into_value()?);
    }
    Ok(match (op, left, right) {
        (Add, Value(time), interval) | (Add, interval, Value(time)) => {
            Value(interval.into_interval()?.add_to(time)?)
        }
        (Subtract, Value(time), interval) => {
            Value(interval.into_interval()?.negated()?.add_to(time)?)
        }
        (Multiply | Divide, Interval(interval), Value(factor))
        | (Multiply, Value(factor), Interval(interval)) => {
            Interval(interval.into_simple()?.scaled(op, factor)?)
        }
        (Add | Subtract, left, right) => {
            let (left, right, unit) = amounts(left, right)?;
            let amount = coerce::arithmetic(op, left, right)?;
            Interval(BoundInterval::simple(amount, unit))
        }
        _ => bail!(InvalidInput, "this operator cannot take an interval"),
    })
}

/// `+` and `-` also count days from, and between, dates, and `-` gives the interval between
/// timestamps.
fn value_arithmetic(op: Arithmetic, left: BoundExpr, right: BoundExpr) -> Result<TimeOperand> {
    use Arithmetic::{Add, Subtract};
    use DataType::Date;
    let value = match (op, &left.data_type, &right.data_type) {
        (Subtract, Date, Date | DataType::String) | (Subtract, DataType::String, Date) => {
            return functions::bind_call("datediff", vec![left, right]).map(TimeOperand::Days);
        }
        (Subtract, end, start) if is_timestamp(end) || is_timestamp(start) => {
            let micros = dates::micros_between(right, left)?;
            let interval = BoundInterval::simple(micros, IntervalUnit::Second);
            return Ok(TimeOperand::Interval(interval));
        }
        (Subtract, Date, days) if days.is_integer() => add_days("date_sub", left, right),
        (Add, Date, days) if days.is_integer() => add_days("date_add", left, right),
        (Add, days, Date) if days.is_integer() => add_days("date_add", right, left),
        _ => coerce::arithmetic(op, left, right),
    };
    value.map(TimeOperand::Value)
}

/// Calls `date_add` or `date_sub` with days of any size of integer.
fn add_days(function: &str, date: BoundExpr, mut days: BoundExpr) -> Result<BoundExpr> {
    if days.data_type == DataType::Long {
        days = days.cast_to(&DataType::Integer)?;
    }
    functions::bind_call(function, vec![date, days])
}
