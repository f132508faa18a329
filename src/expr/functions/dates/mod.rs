//! Date and time functions, and the binding of those whose arguments decide what they do.

mod calendar;
mod patterns;
mod spans;
mod zones;

use super::scalar::ScalarFunction;
use crate::error::{Context, Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::cast::CastMode;
use crate::expr::coerce;
use crate::protocol::datetime::MICROS_PER_SECOND;
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::TimeZone;

pub use self::calendar::{add_calendar_interval, add_interval};
pub use self::spans::micros_between;

/// The names that have an arm in this file and are in no table.
const SPECIAL_FORMS: &[&str] = &[
    "curdate",
    "current_date",
    "current_timezone",
    "date_part",
    "datepart",
    "localtimestamp",
    "timediff",
    "timestampadd",
    "timestampdiff",
    "to_timestamp_ltz",
    "to_unix_timestamp",
];

/// Whether a function of times has this lower-case name.
pub(super) fn knows_function(name: &str) -> bool {
    SPECIAL_FORMS.contains(&name) || find(name).is_some()
}

/// Whether [`bind_call`] is the one to bind this call.
pub(super) fn is_time_call(name: &str, args: &[BoundExpr]) -> bool {
    match (name, args) {
        ("to_char" | "to_varchar", [value, _]) => value.data_type.is_temporal(),
        _ => knows_function(name),
    }
}

pub(super) fn bind_nullary(name: &str, zone: TimeZone) -> Result<BoundExpr> {
    match name {
        "current_date" | "curdate" => bind_nullary("now", zone)?.cast_to(&DataType::Date),
        "localtimestamp" => bind_nullary("now", zone)?.cast_to(&DataType::TimestampNtz),
        "unix_timestamp" => bind_call(name, vec![bind_nullary("now", zone)?]),
        "current_timezone" => Ok(BoundExpr::string(&zone.to_string()).in_zone(zone)),
        _ => Ok(bind_call(name, Vec::new())?.in_zone(zone)),
    }
}

pub(super) fn bind_call(name: &str, args: Vec<BoundExpr>) -> Result<BoundExpr> {
    bind_form(name, args).context(|| format!("{name}()"))
}

fn bind_form(name: &str, mut args: Vec<BoundExpr>) -> Result<BoundExpr> {
    use DataType::{Date, Long, Timestamp, TimestampNtz};
    let first_type = args.first().map(|first| first.data_type.clone());
    let first_type = first_type.unwrap_or(DataType::Void);
    // Only text is parsed, so for a time the pattern does not matter.
    let is_cast = args.len() == 1 || (args.len() == 2 && first_type.is_temporal());
    match (name, args.len()) {
        ("to_date", _) if is_cast => args.remove(0).cast_to(&Date),
        ("to_timestamp" | "to_timestamp_ltz", _) if is_cast => args.remove(0).cast_to(&Timestamp),
        ("to_timestamp_ntz", 2) if matches!(first_type, Date | Timestamp) => {
            bail!(Unsupported, "a {first_type} needs no pattern; leave it out")
        }
        ("to_timestamp_ntz", _) if is_cast => args.remove(0).cast_to(&TimestampNtz),
        ("try_to_date", _) if is_cast => args.remove(0).convert(&Date, CastMode::TryCast),
        ("try_to_timestamp", _) if is_cast => args.remove(0).convert(&Timestamp, CastMode::TryCast),
        ("to_timestamp_ltz", _) => bind_from_tables("to_timestamp", args),
        ("to_char" | "to_varchar", _) => bind_from_tables("date_format", args),
        ("unix_timestamp" | "to_unix_timestamp", 1 | 2) => {
            let time = match first_type {
                DataType::String => bind_from_tables("to_timestamp", args)?,
                _ => args.remove(0),
            };
            bind_from_tables("unix_timestamp", vec![time])
        }
        ("from_unixtime", 1..) => {
            args[0] = whole_number(args[0].clone())?;
            bind_from_tables(name, args)
        }
        ("make_date", _) => bind_from_tables(
            name,
            args.into_iter().map(whole_number).collect::<Result<_>>()?,
        ),
        ("timestamp_seconds", 1) => bind_timestamp_seconds(args.remove(0)),
        ("date_part" | "datepart", 2) => bind_date_part(&args.remove(0), args.remove(0)),
        ("timestampadd" | "dateadd" | "date_add", 3) => {
            let unit = args.remove(0);
            calendar::bind_timestamp_add(&unit, whole_number(args.remove(0))?, args.remove(0))
        }
        ("timestampdiff" | "timediff" | "datediff" | "date_diff", 3) => spans::bind_diff(args),
        ("months_between", 3) if args[2].data_type == DataType::Boolean => {
            args[2] = args[2].clone().cast_to(&Long)?;
            bind_from_tables(name, args)
        }
        ("convert_timezone", 2 | 3) => {
            let time = args.remove(args.len() - 1).cast_to(&TimestampNtz)?;
            if args.len() == 1 {
                args.insert(0, BoundExpr::string(&time.time_zone.to_string()));
            }
            args.push(time);
            bind_from_tables(name, args)
        }
        (_, 6..) if name.contains("make_timestamp") => {
            args[5] = seconds_to_micros(args[5].clone())?;
            bind_from_tables(name, args)
        }
        _ => bind_from_tables(name, args),
    }
}

fn bind_from_tables(name: &str, args: Vec<BoundExpr>) -> Result<BoundExpr> {
    match find(name) {
        Some(function) => function.bind(args),
        None => bail!(
            InvalidInput,
            "{} is the wrong number of arguments",
            args.len()
        ),
    }
}

fn find(name: &str) -> Option<&'static ScalarFunction> {
    let tables = [
        calendar::FUNCTIONS,
        patterns::FUNCTIONS,
        spans::FUNCTIONS,
        zones::FUNCTIONS,
    ];
    let mut functions = tables.into_iter().flatten();
    functions.find(|function| function.names.contains(&name))
}

/// A number without its fraction. Anything else is unchanged.
fn whole_number(value: BoundExpr) -> Result<BoundExpr> {
    if value.data_type.is_numeric() {
        return value.cast_to(&DataType::Long);
    }
    Ok(value)
}

fn times_million(seconds: BoundExpr) -> Result<BoundExpr> {
    let million = BoundExpr::long(MICROS_PER_SECOND);
    coerce::arithmetic(Arithmetic::Multiply, seconds, million)
}

/// Seconds with a fraction as a long of microseconds, to which they are rounded.
pub fn seconds_to_micros(seconds: BoundExpr) -> Result<BoundExpr> {
    times_million(seconds.cast_to(&DataType::Decimal(18, 6))?)?.cast_to(&DataType::Long)
}

fn bind_timestamp_seconds(seconds: BoundExpr) -> Result<BoundExpr> {
    match &seconds.data_type {
        DataType::Decimal(..) => {
            let micros = times_million(seconds)?.convert(&DataType::Long, CastMode::Exact)?;
            bind_from_tables("timestamp_micros", vec![micros])
        }
        float if float.is_float() => calendar::FROM_FLOAT_SECONDS.bind(vec![seconds]),
        _ => bind_from_tables("timestamp_seconds", vec![seconds]),
    }
}

/// The usual name of a field that `date_part` takes, by any of its spellings.
pub fn time_field(field: &BoundExpr) -> Result<&'static str> {
    let Some(spelling) = field.as_text() else {
        bail!(InvalidInput, "the field must be a constant, such as 'year'");
    };
    Ok(match spelling.to_ascii_lowercase().as_str() {
        "year" | "y" | "years" | "yr" | "yrs" => "year",
        "yearofweek" => "yearofweek",
        "quarter" | "qtr" => "quarter",
        "month" | "mon" | "mons" | "months" => "month",
        "week" | "w" | "weeks" => "weekofyear",
        "day" | "d" | "days" => "day",
        "dayofweek" | "dow" => "dayofweek",
        "dayofweek_iso" | "dow_iso" => "dayofweek_iso",
        "doy" => "dayofyear",
        "hour" | "h" | "hours" | "hr" | "hrs" => "hour",
        "minute" | "m" | "min" | "mins" | "minutes" => "minute",
        "second" | "s" | "sec" | "seconds" | "secs" => "second",
        _ => bail!(InvalidInput, "'{spelling:.40}' is not a field of a time"),
    })
}

fn bind_date_part(field: &BoundExpr, time: BoundExpr) -> Result<BoundExpr> {
    if field
        .as_literal()
        .is_some_and(|constant| constant.logical_null_count() > 0)
    {
        return Ok(BoundExpr::null(DataType::Double));
    }
    match time_field(field)? {
        "yearofweek" => calendar::YEAR_OF_WEEK.bind(vec![time]),
        "dayofweek_iso" => calendar::ISO_DAY_OF_WEEK.bind(vec![time]),
        "second" => calendar::SECOND_WITH_FRACTION.bind(vec![time]),
        function => bind_from_tables(function, vec![time]),
    }
}
