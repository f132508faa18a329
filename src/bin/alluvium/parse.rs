//! Parsers for the values of flags: sizes, durations, times, pairs and lists, as people type them.

use std::time::Duration;

use alluvium::TimeZone;
use alluvium::arrow::compute::kernels::cast_utils::string_to_datetime;
use alluvium::chrono::{DateTime, FixedOffset, NaiveDateTime, Utc};

/// A round number that a `u64` still holds.
const MAX_SIZE: f64 = 1e19;

/// A number that is not negative, with its unit in lower case.
struct Quantity {
    number: f64,
    unit: String,
}

impl Quantity {
    fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let unit_start = text.find(char::is_alphabetic).unwrap_or(text.len());
        let (number, unit) = text.split_at(unit_start);
        let number: f64 = number.trim().parse().ok()?;
        if number < 0.0 {
            return None;
        }
        Some(Self {
            number,
            unit: unit.to_ascii_lowercase(),
        })
    }

    /// `kb` is 1000 bytes, while `k` and `kib` are 1024.
    fn to_bytes(&self) -> Option<u64> {
        let prefix = self.unit.trim_end_matches('b').trim_end_matches('i');
        let power = ["", "k", "m", "g", "t"]
            .iter()
            .position(|known| *known == prefix)?;
        let is_decimal = self.unit.ends_with('b') && !self.unit.ends_with("ib");
        let base: f64 = if is_decimal { 1000.0 } else { 1024.0 };
        let bytes = self.number * base.powi(power as i32);
        (1.0..MAX_SIZE).contains(&bytes).then_some(bytes as u64)
    }

    fn to_duration(&self) -> Option<Duration> {
        let seconds_per_unit = match self.unit.as_str() {
            "" if self.number == 0.0 => 0.0,
            "ms" => 0.001,
            "s" | "sec" | "second" | "seconds" => 1.0,
            "m" | "min" | "minute" | "minutes" => 60.0,
            "h" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 604_800.0,
            _ => return None,
        };
        Duration::try_from_secs_f64(self.number * seconds_per_unit).ok()
    }
}

pub fn size(text: &str) -> Result<u64, String> {
    Quantity::parse(text)
        .and_then(|quantity| quantity.to_bytes())
        .ok_or_else(|| "expected a size above zero, such as 128MiB or 1000000".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    Quantity::parse(text)
        .and_then(|quantity| quantity.to_duration())
        .ok_or_else(|| "expected a duration with its unit, such as 7d, 168h, 30m or 0s".into())
}

/// An empty text is UTC, as shells clear a variable by emptying it.
pub fn time_zone(text: &str) -> alluvium::Result<TimeZone> {
    if text.is_empty() {
        return Ok(TimeZone::UTC);
    }
    text.parse()
}

/// A time as it was typed.
#[derive(Clone, Copy)]
pub enum TypedTime {
    WithOffset(DateTime<Utc>),
    WallClock(NaiveDateTime),
}

impl TypedTime {
    pub fn instant_in(self, zone: TimeZone) -> DateTime<Utc> {
        match self {
            Self::WithOffset(instant) => instant,
            Self::WallClock(time) => zone.instant_of(time).unwrap_or(time.and_utc()),
        }
    }
}

/// A time whose seconds and offset may be left out.
pub fn timestamp(text: &str) -> Result<TypedTime, String> {
    let read_at = |seconds_east: i32| {
        let zone = FixedOffset::east_opt(seconds_east)?;
        string_to_datetime(&zone, text.trim())
            .or_else(|_| string_to_datetime(&zone, &format!("{}:00", text.trim())))
            .ok()
    };
    let in_utc = read_at(0)
        .ok_or("expected a time such as 2025-03-01, '2025-03-01 08:00' or 2025-03-01T08:00:00Z")?;
    // Only a time with an offset is the same instant in another zone.
    if read_at(1) == Some(in_utc) {
        Ok(TypedTime::WithOffset(in_utc.to_utc()))
    } else {
        Ok(TypedTime::WallClock(in_utc.naive_utc()))
    }
}

/// `key=value`. The value keeps its spaces.
pub fn pair(text: &str) -> Result<(String, String), String> {
    let (key, value) = text
        .split_once('=')
        .filter(|(key, _)| !key.trim().is_empty())
        .ok_or("expected KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

/// An application id and its version.
#[derive(Clone)]
pub struct AppVersion {
    pub app_id: String,
    pub version: i64,
}

/// `APP:N`. The id may have colons of its own.
pub fn txn(text: &str) -> Result<AppVersion, String> {
    if let Some((app_id, version)) = text.rsplit_once(':')
        && !app_id.is_empty()
        && let Ok(version) = version.parse()
    {
        return Ok(AppVersion {
            app_id: app_id.to_owned(),
            version,
        });
    }
    Err("expected APP:N, such as ingest:42".into())
}

/// Splits at each `separator` that is outside backticks, into at most `max_parts` trimmed parts.
fn split_outside_backticks(text: &str, separator: char, max_parts: usize) -> Vec<&str> {
    let mut is_quoted = false;
    let is_separator = move |c: char| {
        if c == '`' {
            is_quoted = !is_quoted;
        }
        c == separator && !is_quoted
    };
    text.splitn(max_parts, is_separator)
        .map(str::trim)
        .collect()
}

/// `column = expression`.
pub fn assignment(text: &str) -> Result<(String, String), String> {
    match split_outside_backticks(text, '=', 2)[..] {
        [column, value] if !column.is_empty() && !value.is_empty() => {
            Ok((column.into(), value.into()))
        }
        _ => Err("expected \"column = expression\"".into()),
    }
}

/// The value of one flag that lists columns. Clap would take a bare `Vec` for a repeated flag.
#[derive(Debug, Clone)]
pub struct ColumnNames(Vec<String>);

impl IntoIterator for ColumnNames {
    type Item = String;
    type IntoIter = std::vec::IntoIter<String>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// Column names with commas between them.
pub fn names(text: &str) -> Result<ColumnNames, String> {
    let names = split_outside_backticks(text, ',', usize::MAX);
    if names.contains(&"") {
        return Err("expected column names, such as a,b".into());
    }
    Ok(ColumnNames(names.into_iter().map(str::to_owned).collect()))
}
