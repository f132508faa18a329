//! Intervals while they are bound. There is no type for them, so each is held as the numbers that
//! it is made of, until an operator makes a value of it.

use crate::error::{Error, Result, bail, err};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::cast::CastMode;
use crate::expr::coerce;
use crate::expr::functions::{self, dates};
use crate::expr::parse::intervals::MONTHS_PER_YEAR;
use crate::expr::parse::{CalendarInterval, IntervalUnit};
use crate::protocol::datetime::{MICROS_PER_DAY, MICROS_PER_SECOND};
use crate::protocol::schema::DataType;

/// The functions that give an interval.
pub(super) const CONSTRUCTORS: [&str; 3] =
    ["make_interval", "make_dt_interval", "make_ym_interval"];

const MICROS_PER_MINUTE: i64 = 60 * MICROS_PER_SECOND;
const MICROS_PER_HOUR: i64 = 60 * MICROS_PER_MINUTE;

pub(super) enum BoundInterval {
    Simple(SimpleInterval),
    /// The months, days and microseconds of `make_interval`.
    Calendar(Vec<BoundExpr>),
    /// A constant with both months and shorter units.
    Mixed(CalendarInterval),
}

/// An interval of years and months, or one of days and shorter units.
pub(super) struct SimpleInterval {
    /// A long: months or microseconds.
    pub amount: BoundExpr,
    pub finest_unit: IntervalUnit,
}

impl BoundInterval {
    pub fn simple(amount: BoundExpr, finest_unit: IntervalUnit) -> Self {
        Self::Simple(SimpleInterval {
            amount,
            finest_unit,
        })
    }

    pub fn constant(interval: CalendarInterval) -> Self {
        let unit = interval.finest_unit;
        match interval.months {
            months if is_of_months(unit) => Self::simple(BoundExpr::long(months), unit),
            0 => Self::simple(BoundExpr::long(interval.micros), unit),
            _ => Self::Mixed(interval),
        }
    }

    pub fn of_days(days: BoundExpr) -> Result<Self> {
        let micros = weighted_sum(&mut std::iter::once(days), &[MICROS_PER_DAY])?;
        Ok(Self::simple(micros, IntervalUnit::Day))
    }

    /// A call of one of the [`CONSTRUCTORS`]. The arguments that are left out are zero.
    pub fn construct(name: &str, args: Vec<BoundExpr>) -> Result<Self> {
        let args = &mut args.into_iter();
        let interval = match name {
            "make_ym_interval" => {
                let months = weighted_sum(args, &[MONTHS_PER_YEAR, 1])?;
                Self::simple(months, IntervalUnit::Month)
            }
            "make_dt_interval" => {
                let weights = [MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE];
                Self::simple(sum_with_seconds(args, &weights)?, IntervalUnit::Second)
            }
            _ => Self::Calendar(vec![
                weighted_sum(args, &[MONTHS_PER_YEAR, 1])?,
                weighted_sum(args, &[7, 1])?,
                sum_with_seconds(args, &[MICROS_PER_HOUR, MICROS_PER_MINUTE])?,
            ]),
        };
        if args.next().is_some() {
            bail!(InvalidInput, "{name}() has too many arguments");
        }
        Ok(interval)
    }

    pub fn negated(self) -> Result<Self> {
        let negate = |amount| by_constant(Arithmetic::Multiply, amount, -1);
        Ok(match self {
            Self::Simple(simple) => Self::simple(negate(simple.amount)?, simple.finest_unit),
            Self::Calendar(parts) => {
                Self::Calendar(parts.into_iter().map(negate).collect::<Result<_>>()?)
            }
            Self::Mixed(constant) => Self::Mixed(constant.negated()),
        })
    }

    pub fn into_simple(self) -> Result<SimpleInterval> {
        match self {
            Self::Simple(simple) => Ok(simple),
            _ => bail!(
                Unsupported,
                "an interval of both months and days can only be added to or taken from a time"
            ),
        }
    }

    /// A date stays a date unless the interval has a unit shorter than a day, and a string stays a
    /// string.
    pub fn add_to(self, time: BoundExpr) -> Result<BoundExpr> {
        let zero = BoundExpr::long(0);
        let (months, micros, finest_unit) = match self {
            _ if time.data_type == DataType::String => {
                let sum = self.add_to(time.cast_to(&DataType::Timestamp)?)?;
                return sum.cast_to(&DataType::String);
            }
            Self::Calendar(parts) => return dates::add_calendar_interval(time, parts),
            Self::Mixed(constant) => (
                BoundExpr::long(constant.months),
                BoundExpr::long(constant.micros),
                constant.finest_unit,
            ),
            Self::Simple(simple) if is_of_months(simple.finest_unit) => {
                (simple.amount, zero, simple.finest_unit)
            }
            Self::Simple(simple) => (zero, simple.amount, simple.finest_unit),
        };
        if time.data_type == DataType::Date && finest_unit <= IntervalUnit::Day {
            let midnight = time.cast_to(&DataType::TimestampNtz)?;
            return dates::add_interval(midnight, months, micros)?.cast_to(&DataType::Date);
        }
        dates::add_interval(time, months, micros)
    }
}

impl SimpleInterval {
    /// The finest unit of two intervals, which must be of one kind.
    pub fn common_unit(&self, other: &Self) -> Result<IntervalUnit> {
        if is_of_months(self.finest_unit) != is_of_months(other.finest_unit) {
            bail!(
                InvalidInput,
                "an interval of months and one of days cannot be compared or combined"
            );
        }
        Ok(self.finest_unit.max(other.finest_unit))
    }

    /// Multiplies or divides, and rounds to a month or a microsecond.
    pub fn scaled(self, op: Arithmetic, factor: BoundExpr) -> Result<BoundInterval> {
        let mut amount = self.amount;
        if op == Arithmetic::Divide {
            // Integers would be divided as doubles, which have too few digits.
            amount = amount.cast_to(&DataType::Decimal(20, 0))?;
        }
        let exact = coerce::arithmetic(op, amount, coerce::number(factor)?)?;
        let rounded = functions::bind_call("round", vec![exact])?.cast_to(&DataType::Long)?;
        let finest_unit = if is_of_months(self.finest_unit) {
            IntervalUnit::Month
        } else {
            IntervalUnit::Second
        };
        Ok(BoundInterval::simple(rounded, finest_unit))
    }

    /// As a number, an interval counts its finest unit.
    pub fn convert(self, to: &DataType, mode: CastMode) -> Result<BoundExpr> {
        let count = match to {
            DataType::Decimal(..) if self.finest_unit == IntervalUnit::Second => {
                to_seconds(self.amount)?
            }
            _ if to.as_decimal().is_some() => whole_units(self.amount, self.finest_unit)?,
            DataType::String => return Err(not_a_value()),
            _ => bail!(InvalidInput, "an interval cannot be cast to {to}"),
        };
        count.convert(to, mode)
    }

    /// `date_part(field, interval)`.
    pub fn part(self, field: &str) -> Result<BoundExpr> {
        let (unit, limit) = match field {
            "year" => (IntervalUnit::Year, None),
            "month" => (IntervalUnit::Month, Some(MONTHS_PER_YEAR)),
            "day" => (IntervalUnit::Day, None),
            "hour" => (IntervalUnit::Hour, Some(24)),
            "minute" => (IntervalUnit::Minute, Some(60)),
            "second" => (IntervalUnit::Second, None),
            _ => bail!(InvalidInput, "an interval has no {field}"),
        };
        if unit > self.finest_unit || is_of_months(unit) != is_of_months(self.finest_unit) {
            bail!(InvalidInput, "this interval has no {field}");
        }
        if unit == IntervalUnit::Second {
            let micros = by_constant(Arithmetic::Remainder, self.amount, MICROS_PER_MINUTE)?;
            return to_seconds(micros)?.cast_to(&DataType::Decimal(8, 6));
        }
        let count = whole_units(self.amount, unit)?;
        match limit {
            Some(limit) => {
                by_constant(Arithmetic::Remainder, count, limit)?.cast_to(&DataType::Byte)
            }
            None => count.cast_to(&DataType::Integer),
        }
    }
}

/// The error for an interval where a value is needed.
pub(super) fn not_a_value() -> Error {
    err!(
        Unsupported,
        "an INTERVAL is not supported as a value; add it to a time, compare it with another, or \
         cast it to a bigint"
    )
}

fn is_of_months(unit: IntervalUnit) -> bool {
    unit <= IntervalUnit::Month
}

fn by_constant(op: Arithmetic, amount: BoundExpr, constant: i64) -> Result<BoundExpr> {
    coerce::arithmetic(op, amount, BoundExpr::long(constant))
}

fn whole_units(amount: BoundExpr, unit: IntervalUnit) -> Result<BoundExpr> {
    let length = match unit {
        IntervalUnit::Year => MONTHS_PER_YEAR,
        IntervalUnit::Month => 1,
        IntervalUnit::Day => MICROS_PER_DAY,
        IntervalUnit::Hour => MICROS_PER_HOUR,
        IntervalUnit::Minute => MICROS_PER_MINUTE,
        IntervalUnit::Second => MICROS_PER_SECOND,
    };
    functions::bind_call("div", vec![amount, BoundExpr::long(length)])
}

fn to_seconds(micros: BoundExpr) -> Result<BoundExpr> {
    let micros = micros.cast_to(&DataType::Decimal(20, 0))?;
    by_constant(Arithmetic::Divide, micros, MICROS_PER_SECOND)
}

/// Takes an integer from `args` for each weight, as far as there are any.
fn weighted_sum(args: &mut impl Iterator<Item = BoundExpr>, weights: &[i64]) -> Result<BoundExpr> {
    let mut sum = BoundExpr::long(0);
    for (&weight, count) in weights.iter().zip(args) {
        let count = count.cast_to(&DataType::Integer)?;
        let term = by_constant(Arithmetic::Multiply, count, weight)?;
        sum = coerce::arithmetic(Arithmetic::Add, sum, term)?;
    }
    Ok(sum)
}

/// The microseconds of a [`weighted_sum`] and of the seconds that follow it.
fn sum_with_seconds(
    args: &mut impl Iterator<Item = BoundExpr>,
    weights: &[i64],
) -> Result<BoundExpr> {
    let sum = weighted_sum(args, weights)?;
    match args.next() {
        Some(seconds) => {
            coerce::arithmetic(Arithmetic::Add, sum, dates::seconds_to_micros(seconds)?)
        }
        None => Ok(sum),
    }
}
