//! Sizes, durations, times and lists, as people type and read them.

use std::time::Duration;

use alluvium::chrono::{DateTime, Utc};

/// A number and its lower-case unit.
fn quantity(text: &str) -> Option<(f64, String)> {
    let (number, unit) = text.trim().split_at(
        text.trim()
            .find(char::is_alphabetic)
            .unwrap_or(text.trim().len()),
    );
    Some((
        number
            .trim()
            .parse()
            .ok()
            .filter(|number: &f64| *number >= 0.0)?,
        unit.to_ascii_lowercase(),
    ))
}

pub fn size(text: &str) -> Result<u64, String> {
    let bytes = quantity(text).and_then(|(number, unit)| {
        let prefix = unit.trim_end_matches('b').trim_end_matches('i');
        let power = ["", "k", "m", "g", "t"]
            .iter()
            .position(|known| *known == prefix)?;
        let base: f64 = if unit.ends_with('b') && !unit.ends_with("ib") {
            1000.0
        } else {
            1024.0
        };
        Some(number * base.powi(power as i32)).filter(|bytes| (1.0..1e19).contains(bytes))
    });
    bytes
        .map(|bytes| bytes as u64)
        .ok_or_else(|| "expected a size above zero, such as 128MiB or 1000000".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let seconds = quantity(text).and_then(|(number, unit)| {
        let unit = match unit.as_str() {
            "" if number == 0.0 => 0.0,
            "ms" => 0.001,
            "s" | "sec" | "second" | "seconds" => 1.0,
            "m" | "min" | "minute" | "minutes" => 60.0,
            "h" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 604_800.0,
            _ => return None,
        };
        Duration::try_from_secs_f64(number * unit).ok()
    });
    seconds.ok_or_else(|| "expected a duration with its unit, such as 7d, 168h, 30m or 0s".into())
}

pub fn timestamp(text: &str) -> Result<DateTime<Utc>, String> {
    let parse = |text: &str| {
        alluvium::arrow::compute::kernels::cast_utils::string_to_datetime(&Utc, text).ok()
    };
    parse(text.trim())
        .or_else(|| parse(&format!("{}:00", text.trim())))
        .ok_or_else(|| {
            "expected a time such as 2025-03-01, '2025-03-01 08:00' or 2025-03-01T08:00:00Z".into()
        })
}

pub fn pair(text: &str) -> Result<(String, String), String> {
    let (key, value) = text
        .split_once('=')
        .filter(|(key, _)| !key.trim().is_empty())
        .ok_or("expected KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

pub fn txn(text: &str) -> Result<(String, i64), String> {
    let parsed = text
        .rsplit_once(':')
        .and_then(|(app, version)| Some((app.to_owned(), version.parse().ok()?)));
    parsed
        .filter(|(app, _)| !app.is_empty())
        .ok_or_else(|| "expected APP:N, such as ingest:42".into())
}

/// Splits at the first of each `separator` that is outside backticks.
fn split_outside_backticks(text: &str, separator: char, most: usize) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let is_separator = move |c: char| {
        is_quoted ^= c == '`';
        c == separator && !is_quoted
    };
    text.splitn(most, is_separator).map(str::trim)
}

/// `column = expression`.
pub fn assignment(text: &str) -> Result<(String, String), String> {
    match split_outside_backticks(text, '=', 2).collect::<Vec<_>>()[..] {
        [column, value] if !column.is_empty() && !value.is_empty() => {
            Ok((column.into(), value.into()))
        }
        _ => Err("expected \"column = expression\"".into()),
    }
}

/// Column names with commas between them.
#[derive(Debug, Clone)]
pub struct Names(pub Vec<String>);

pub fn names(text: &str) -> Result<Names, String> {
    let names: Vec<_> = split_outside_backticks(text, ',', usize::MAX)
        .map(str::to_owned)
        .collect();
    if names.iter().any(String::is_empty) {
        Err("expected column names, such as a,b".into())
    } else {
        Ok(Names(names))
    }
}

pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    groups.join(",")
}

/// `1 row`, `1,200 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        grouped(count),
        if count == 1 { "" } else { "s" }
    )
}

pub fn bytes(count: u64) -> String {
    match (count.max(1).ilog(1024) as usize).min(5) {
        0 => format!("{count} B"),
        power => format!(
            "{:.1} {}iB",
            count as f64 / 1024f64.powi(power as i32),
            ["K", "M", "G", "T", "P"][power - 1]
        ),
    }
}

pub fn files(count: alluvium::reports::FileCount) -> String {
    format!("{} ({})", counted(count.files, "file"), bytes(count.bytes))
}
