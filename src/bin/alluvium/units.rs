//! Counts, sizes and times, as people read them.

use alluvium::TimeZone;
use alluvium::chrono::{DateTime, SecondsFormat, Utc};
use alluvium::reports::FileCount;

const BINARY_UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/// `1,200`.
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
    let plural = if count == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", grouped(count))
}

/// `512 B`, `1.5 MiB`.
pub fn bytes(count: u64) -> String {
    let power = (count.max(1).ilog(1024) as usize).min(BINARY_UNITS.len() - 1);
    if power == 0 {
        return format!("{count} B");
    }
    let scaled = count as f64 / 1024f64.powi(power as i32);
    format!("{scaled:.1} {}", BINARY_UNITS[power])
}

/// `2 files (1.5 MiB)`.
pub fn files(count: FileCount) -> String {
    format!("{} ({})", counted(count.files, "file"), bytes(count.bytes))
}

/// `2025-03-01T08:00:00.000Z`, or with the zone's offset.
pub fn time(time: DateTime<Utc>, zone: TimeZone) -> String {
    time.with_timezone(&zone.offset_at(time))
        .to_rfc3339_opts(SecondsFormat::Millis, true)
}
