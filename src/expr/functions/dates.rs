//! Date and time functions, all in UTC.

use std::fmt::Write;

use arrow::array::ArrayRef;
use arrow::datatypes::{Date32Type, Int64Type, TimestampMicrosecondType};
use chrono::format::{Parsed, StrftimeItems};
use chrono::{Datelike, Months, NaiveDate, NaiveDateTime, TimeDelta, Timelike, Utc};

use super::{Call, Compiled, Function, Row, function, in_range};
use crate::error::{Result, bail, err};
use crate::protocol::properties::unit_micros;
use crate::protocol::schema::DataType::{Date, Integer, Long, String as Text, Timestamp};
use crate::protocol::text::{self, MICROS_PER_DAY, date_to_days};

const DEFAULT_PATTERN: &str = "yyyy-MM-dd HH:mm:ss";

pub static FUNCTIONS: [Function; 34] = [
    function("year", "d", Integer, |call| {
        call.integers(|row| Ok(row.date(0)?.year()))
    }),
    function("quarter", "d", Integer, |call| {
        date_part(call, |date| date.month0() / 3 + 1)
    }),
    function("month", "d", Integer, |call| {
        date_part(call, |date| date.month())
    }),
    function("day dayofmonth", "d", Integer, |call| {
        date_part(call, |date| date.day())
    }),
    function("dayofweek", "d", Integer, |call| {
        date_part(call, |date| date.weekday().number_from_sunday())
    }),
    function("weekday", "d", Integer, |call| {
        date_part(call, |date| date.weekday().num_days_from_monday())
    }),
    function("dayofyear", "d", Integer, |call| {
        date_part(call, |date| date.ordinal())
    }),
    function("weekofyear", "d", Integer, |call| {
        date_part(call, |date| date.iso_week().week())
    }),
    function("hour", "t", Integer, |call| {
        call.integers(|row| Ok(row.time(0)?.hour() as i32))
    }),
    function("minute", "t", Integer, |call| {
        call.integers(|row| Ok(row.time(0)?.minute() as i32))
    }),
    function("second", "t", Integer, |call| {
        call.integers(|row| Ok(row.time(0)?.second() as i32))
    }),
    function("current_date curdate", "", Date, |call| {
        dates(call, |_| Ok(Some(Utc::now().date_naive())))
    }),
    function("current_timestamp now", "", Timestamp, |call| {
        times(call, |_| Ok(Some(Utc::now().timestamp_micros())))
    }),
    function("date_add dateadd", "di", Date, |call| add_days(call, 1)),
    function("date_sub", "di", Date, |call| add_days(call, -1)),
    function("datediff date_diff", "dd", Integer, |call| {
        call.integers(|row| in_range(row.days(0).checked_sub(row.days(1))))
    }),
    function("add_months", "di", Date, |call| {
        dates(call, |row| Ok(add_months(row.date(0)?, row.integer(1))))
    }),
    function("last_day", "d", Date, |call| {
        dates(call, |row| {
            row.date(0)
                .map(|date| date.with_day(date.num_days_in_month().into()))
        })
    }),
    function("make_date", "iii", Date, |call| {
        let part = |row: Row<'_>, arg: usize| u32::try_from(row.integer(arg)).ok();
        let make = |row: Row<'_>| {
            NaiveDate::from_ymd_opt(
                row.integer(0).try_into().ok()?,
                part(row, 1)?,
                part(row, 2)?,
            )
        };
        dates(call, |row| Ok(make(row)))
    }),
    function("+ interval", "tii", Timestamp, |call| {
        times(call, |row| {
            let time = row.time(0)?;
            let shifted = add_months(time.date(), row.integer(1))
                .map(|date| date.and_time(time.time()).and_utc());
            Ok(shifted.and_then(|time| time.timestamp_micros().checked_add(row.integer(2))))
        })
    }),
    function("trunc", "ds", Date, |call| {
        call.values::<Date32Type>(|row| {
            Ok(start_of(row.date(0)?, &row.text(1).to_ascii_lowercase()).map(date_to_days))
        })
    }),
    function("date_trunc", "st", Timestamp, |call| {
        call.values::<TimestampMicrosecondType>(truncate)
    }),
    function("date_format", "ts", Text, |call| {
        format(call, |row| row.time(0))
    }),
    function("from_unixtime", "i|s", Text, |call| {
        format(call, |row| {
            text::micros_to_time(in_range(row.integer(0).checked_mul(1_000_000))?)
        })
    }),
    function("to_date", "ss", Date, |call| {
        let mut pattern = Compiled(None);
        dates(call, |row| Ok(Some(parse(row, &mut pattern)?.date())))
    }),
    function("to_timestamp", "ss", Timestamp, |call| {
        let mut pattern = Compiled(None);
        times(call, |row| {
            Ok(Some(parse(row, &mut pattern)?.and_utc().timestamp_micros()))
        })
    }),
    function("unix_date", "d", Integer, |call| {
        call.integers(|row| Ok(row.days(0)))
    }),
    function("unix_seconds unix_timestamp", "t", Long, |call| {
        since_epoch(call, 1_000_000)
    }),
    function("unix_millis", "t", Long, |call| since_epoch(call, 1000)),
    function("unix_micros", "t", Long, |call| since_epoch(call, 1)),
    function("date_from_unix_date", "i", Date, |call| {
        call.values::<Date32Type>(|row| in_range(i32::try_from(row.integer(0)).ok()).map(Some))
    }),
    function("timestamp_seconds", "i", Timestamp, |call| {
        times(call, |row| Ok(row.integer(0).checked_mul(1_000_000)))
    }),
    function("timestamp_millis", "i", Timestamp, |call| {
        times(call, |row| Ok(row.integer(0).checked_mul(1000)))
    }),
    function("timestamp_micros", "i", Timestamp, |call| {
        times(call, |row| Ok(Some(row.integer(0))))
    }),
];

fn date_part(call: &Call<'_>, part: fn(NaiveDate) -> u32) -> Result<ArrayRef> {
    call.integers(|row| Ok(part(row.date(0)?) as i32))
}

/// Dates, where `None` means out of range.
fn dates(
    call: &Call<'_>,
    mut compute: impl FnMut(Row<'_>) -> Result<Option<NaiveDate>>,
) -> Result<ArrayRef> {
    call.values::<Date32Type>(|row| Ok(Some(date_to_days(in_range(compute(row)?)?))))
}

/// Timestamps, where `None` means out of range.
fn times(
    call: &Call<'_>,
    mut compute: impl FnMut(Row<'_>) -> Result<Option<i64>>,
) -> Result<ArrayRef> {
    call.values::<TimestampMicrosecondType>(|row| in_range(compute(row)?).map(Some))
}

fn since_epoch(call: &Call<'_>, unit: i64) -> Result<ArrayRef> {
    call.values::<Int64Type>(|row| Ok(Some(row.micros(0).div_euclid(unit))))
}

fn add_days(call: &Call<'_>, sign: i128) -> Result<ArrayRef> {
    call.values::<Date32Type>(|row| {
        in_range(i32::try_from(i128::from(row.days(0)) + sign * i128::from(row.integer(1))).ok())
            .map(Some)
    })
}

fn add_months(date: NaiveDate, months: i64) -> Option<NaiveDate> {
    let count = Months::new(months.unsigned_abs().try_into().ok()?);
    if months < 0 {
        date.checked_sub_months(count)
    } else {
        date.checked_add_months(count)
    }
}

/// `None` for a unit that Spark also answers with NULL.
fn start_of(date: NaiveDate, unit: &str) -> Option<NaiveDate> {
    match unit {
        "year" | "yyyy" | "yy" => date.with_ordinal(1),
        "quarter" => NaiveDate::from_ymd_opt(date.year(), date.month0() / 3 * 3 + 1, 1),
        "month" | "mon" | "mm" => date.with_day(1),
        "week" => date.week(chrono::Weekday::Mon).checked_first_day(),
        _ => None,
    }
}

fn truncate(row: Row<'_>) -> Result<Option<i64>> {
    let unit = row.text(0).to_ascii_lowercase();
    Ok(match start_of(row.time(1)?.date(), &unit) {
        Some(date) => Some(i64::from(date_to_days(date)) * MICROS_PER_DAY),
        None => unit_micros(if unit == "dd" { "day" } else { &unit })
            .map(|unit| row.micros(1).div_euclid(unit) * unit),
    })
}

/// Whether text in this pattern sorts as the times do, in the years 0 to 9999. Any other year starts with a sign.
pub fn is_sortable_pattern(pattern: &str) -> bool {
    let fields: Vec<_> = pattern
        .as_bytes()
        .chunk_by(|a, b| a == b)
        .filter(|run| !b"-/ :".contains(&run[0]))
        .collect();
    pattern.starts_with("yyyy")
        && [&b"yyyy"[..], b"MM", b"dd", b"HH", b"mm", b"ss"].starts_with(&fields)
}

/// A Java time pattern as a strftime one, to parse with or to print UTC with.
fn strftime(pattern: &str, parses: bool) -> Result<String> {
    let (mut out, quotes) = (String::new(), pattern.matches('\'').count());
    for (at, piece) in pattern.split('\'').enumerate() {
        if at % 2 == 1 {
            out += &if piece.is_empty() {
                "'".to_owned()
            } else {
                piece.replace('%', "%%")
            };
            continue;
        }
        // A doubled quote inside quoted text.
        if piece.is_empty() && (1..quotes).contains(&at) {
            out.push('\'');
        }
        for run in piece.chars().collect::<Vec<_>>().chunk_by(|a, b| a == b) {
            let run: String = run.iter().collect();
            let field = match run.as_str() {
                "y" | "yyyy" => "%Y",
                "yy" => "%y",
                "M" => "%-m",
                "MM" => "%m",
                "MMM" => "%b",
                "MMMM" => "%B",
                "d" => "%-d",
                "dd" => "%d",
                "D" => "%-j",
                "DDD" => "%j",
                "E" | "EE" | "EEE" => "%a",
                "EEEE" => "%A",
                "H" => "%-H",
                "HH" => "%H",
                "h" => "%-I",
                "hh" => "%I",
                "m" => "%-M",
                "mm" => "%M",
                "s" => "%-S",
                "ss" => "%S",
                "SSS" => "%3f",
                "SSSSSS" => "%6f",
                "a" => "%p",
                "X" | "XX" | "XXX" | "xx" | "xxx" | "Z" if parses => "%#z",
                "X" | "XX" | "XXX" => "Z",
                "xx" | "Z" => "+0000",
                "xxx" => "+00:00",
                _ if run.starts_with(char::is_alphabetic) => {
                    bail!(Unsupported, "the time pattern '{run}' is not supported")
                }
                _ => &run.replace('%', "%%"),
            };
            out += field;
        }
    }
    // Spark reads a fraction that is shorter than its pattern.
    Ok(if parses {
        out.replace(".%3f", "%.f").replace(".%6f", "%.f")
    } else {
        out
    })
}

fn format(call: &Call<'_>, time: fn(Row<'_>) -> Result<NaiveDateTime>) -> Result<ArrayRef> {
    let mut compiled = Compiled(None);
    call.texts(|row| {
        let pattern = compiled.get(
            if row.has(1) {
                row.text(1)
            } else {
                DEFAULT_PATTERN
            },
            |java| strftime(java, false),
        )?;
        let mut out = String::new();
        in_range(write!(out, "{}", time(row)?.format(pattern)).ok()).map(|()| out)
    })
}

fn parse(row: Row<'_>, compiled: &mut Compiled<String>) -> Result<NaiveDateTime> {
    let pattern = compiled.get(row.text(1), |java| strftime(java, true))?;
    let read = || {
        let mut parsed = Parsed::new();
        chrono::format::parse(&mut parsed, row.text(0), StrftimeItems::new(pattern)).ok()?;
        // chrono takes a leap second, and `24` for the year 0024.
        let is_cut = |year: i32| {
            year < 1000
                && row.text(1).contains("yyyy")
                && !row.text(0).contains(&format!("{year:04}"))
        };
        if parsed.second() == Some(60) || parsed.year().is_some_and(is_cut) {
            return None;
        }
        match (parsed.year(), parsed.year_mod_100()) {
            (None, Some(_)) => parsed.set_year_div_100(20).ok()?,
            (None, None) => parsed.set_year(1970).ok()?,
            _ => {}
        }
        // Each of these fails, harmlessly, where the text gave the field.
        if parsed.ordinal().is_none() {
            let _ = (parsed.set_month(1), parsed.set_day(1));
        }
        let _ = (
            parsed.set_ampm(false),
            parsed.set_hour12(12),
            parsed.set_minute(0),
        );
        let offset = TimeDelta::try_seconds(i64::from(parsed.offset().unwrap_or(0)))?;
        parsed
            .to_naive_datetime_with_offset(0)
            .ok()?
            .checked_sub_signed(offset)
    };
    read().ok_or_else(|| {
        err!(
            InvalidInput,
            "'{:.80}' does not match the pattern '{}'",
            row.text(0),
            row.text(1)
        )
    })
}
