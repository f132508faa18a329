//! Dates and times as ISO 8601 text, over the whole range of their integers.
//!
//! Chrono ends at the year 262,142, and engines store "infinity" as the largest integer. The
//! calendar repeats every 400 years, so such a time is spelled from its like in a nearer cycle.

use std::fmt::Write;

use alluvium::TimeZone;
use alluvium::chrono::{DateTime, Datelike, NaiveDateTime, NaiveTime, Offset, TimeDelta, Utc};

const MICROS_PER_DAY: i64 = 86_400_000_000;
const CYCLE_DAYS: i64 = 146_097;
const CYCLE_YEARS: i64 = 400;
/// How many cycles from 1970 a time may be, and be left where it is.
const MAX_CYCLES: i64 = 100;

/// The values of a column of dates or times.
pub enum TimeColumn<'a> {
    Dates(&'a [i32]),
    WallClock(&'a [i64]),
    Instants(&'a [i64], TimeZone),
}

impl TimeColumn<'_> {
    pub fn write(&self, row: usize, out: &mut String) {
        match self {
            Self::Dates(days) => FarTime::new(days[row].into(), 0).write_date(out),
            Self::WallClock(micros) => FarTime::from_micros(micros[row]).write(out),
            Self::Instants(micros, zone) => FarTime::from_micros(micros[row]).write_in(*zone, out),
        }
    }
}

/// A time, as one that chrono can hold and the years that it is later than that.
pub struct FarTime {
    near: NaiveDateTime,
    added_years: i64,
}

impl FarTime {
    /// `days` since 1970, and `micros` into that day.
    pub fn new(days: i64, micros: i64) -> Self {
        let cycles = days / CYCLE_DAYS;
        let removed_cycles = cycles - cycles.clamp(-MAX_CYCLES, MAX_CYCLES);
        let near_micros = (days - removed_cycles * CYCLE_DAYS) * MICROS_PER_DAY + micros;
        let near = DateTime::from_timestamp_micros(near_micros).unwrap_or_default();
        Self {
            near: near.naive_utc(),
            added_years: removed_cycles * CYCLE_YEARS,
        }
    }

    pub fn from_micros(micros: i64) -> Self {
        Self::new(
            micros.div_euclid(MICROS_PER_DAY),
            micros.rem_euclid(MICROS_PER_DAY),
        )
    }

    pub fn time_of_day(&self) -> NaiveTime {
        self.near.time()
    }

    pub fn write_date(&self, out: &mut String) {
        let date = self.near.date();
        // Writing to a string cannot fail.
        let _ = if self.added_years == 0 {
            write!(out, "{date}")
        } else {
            let year = i64::from(date.year()) + self.added_years;
            write!(out, "{year:+}-{:02}-{:02}", date.month(), date.day())
        };
    }

    /// With a fraction of three or six digits, if it has one.
    pub fn write(&self, out: &mut String) {
        self.write_date(out);
        let _ = write!(out, "T{}", self.time_of_day());
    }

    /// Takes the time to be in UTC, and writes it with the zone's offset.
    fn write_in(mut self, zone: TimeZone, out: &mut String) {
        let mut offset = zone.offset_at(self.near.and_utc());
        // RFC 3339 cannot spell the offsets of old that have seconds.
        if offset.local_minus_utc() % 60 != 0 {
            offset = Utc.fix();
        }
        self.near += TimeDelta::seconds(offset.local_minus_utc().into());
        self.write(out);
        if offset == Utc.fix() {
            out.push('Z');
        } else {
            let _ = write!(out, "{offset}");
        }
    }
}
