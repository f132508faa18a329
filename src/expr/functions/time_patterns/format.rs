//! Formats a time by a pattern.

use chrono::{Datelike, NaiveDateTime, Timelike};

use super::{
    ERAS, FULL_ERAS, HALF_DAYS, MONTH_NAMES, NANOSECOND_DIGITS, PatternItem, TimePattern,
    sized_name, without_z,
};
use crate::error::{Result, err};
use crate::expr::functions::call::in_range;
use crate::protocol::datetime::{DAY_NAMES, micros_to_time};
use crate::protocol::time_zone::TimeZone;

const QUARTER_ORDINALS: [&str; 4] = ["1st", "2nd", "3rd", "4th"];

impl TimePattern {
    /// What the clocks of `zone` show at `instant`.
    pub fn format(&self, instant: i64, zone: TimeZone) -> Result<String> {
        let time = micros_to_time(in_range(zone.to_wall_clock(instant))?)?;
        let mut text = String::new();
        for item in &self.0 {
            let (letter, count) = match *item {
                PatternItem::Field(letter, count) => without_z(letter, count),
                PatternItem::Literal(c) => {
                    text.push(c);
                    continue;
                }
                PatternItem::OptionalStart | PatternItem::OptionalEnd => continue,
            };
            text += &match letter {
                'y' if self.has_era() => year(time.year_ce().1 as i32, count),
                'y' => year(time.year(), count),
                'X' | 'x' | 'O' => offset(zone.offset_seconds(instant), letter, count),
                'V' => zone.to_string(),
                'z' => zone_name(zone, instant, count)?,
                _ => calendar_field(time, letter, count),
            };
        }
        Ok(text)
    }
}

fn year(year: i32, count: usize) -> String {
    let digits = year.unsigned_abs();
    match count {
        2 => format!("{:02}", digits % 100),
        _ if year < 0 => format!("-{digits:0count$}"),
        4.. if digits >= 10u32.pow(count as u32) => format!("+{digits}"),
        _ => format!("{digits:0count$}"),
    }
}

fn calendar_field(time: NaiveDateTime, letter: char, count: usize) -> String {
    let era = usize::from(time.year() > 0);
    let weekday = time.weekday().num_days_from_monday() as usize;
    let quarter = time.month0() / 3 + 1;
    let number = match (letter, count) {
        ('G', 4) => return FULL_ERAS[era].into(),
        ('G', _) => return ERAS[era].into(),
        ('M' | 'L', 3..) => return sized_name(MONTH_NAMES[time.month0() as usize], count).into(),
        ('E', _) => return sized_name(DAY_NAMES[weekday], count).into(),
        ('Q' | 'q', 3) => return format!("Q{quarter}"),
        ('Q' | 'q', 4) => return format!("{} quarter", QUARTER_ORDINALS[quarter as usize - 1]),
        ('a', _) => return HALF_DAYS[usize::from(time.hour12().0)].into(),
        ('Q' | 'q', _) => quarter,
        ('M' | 'L', _) => time.month(),
        ('d', _) => time.day(),
        ('D', _) => time.ordinal(),
        ('F', _) => time.day0() % 7 + 1,
        ('H', _) => time.hour(),
        ('h', _) => time.hour12().1,
        ('K', _) => time.hour() % 12,
        ('k', _) => (time.hour() + 23) % 24 + 1,
        ('m', _) => time.minute(),
        ('s', _) => time.second(),
        _ => time.nanosecond() / 10u32.pow((NANOSECOND_DIGITS - count) as u32),
    };
    format!("{number:0count$}")
}

fn offset(seconds_east: i32, letter: char, count: usize) -> String {
    let sign = if seconds_east < 0 { '-' } else { '+' };
    let hours = seconds_east.abs() / 3600;
    let minutes = seconds_east.abs() / 60 % 60;
    let seconds = seconds_east.abs() % 60;
    let mut text = match (letter, count) {
        ('X', _) if seconds_east == 0 => return "Z".into(),
        ('O', _) if seconds_east == 0 => return "GMT".into(),
        ('O', 1) => format!("GMT{sign}{hours}"),
        ('O', _) => format!("GMT{sign}{hours:02}"),
        _ => format!("{sign}{hours:02}"),
    };
    let has_colons = letter == 'O' || matches!(count, 3 | 5);
    let separator = if has_colons { ":" } else { "" };
    let shows_seconds = seconds != 0 && (letter == 'O' || count >= 4);
    if count > 1 || minutes != 0 || shows_seconds {
        text += &format!("{separator}{minutes:02}");
    }
    if shows_seconds {
        text += &format!("{separator}{seconds:02}");
    }
    text
}

/// Java has names for zones that the IANA database lacks.
fn zone_name(zone: TimeZone, instant: i64, count: usize) -> Result<String> {
    let name = match count {
        4 if zone == TimeZone::UTC => Some("Coordinated Universal Time".into()),
        4 if !zone.is_fixed() => None,
        _ => zone.abbreviation(instant),
    };
    name.ok_or_else(|| {
        err!(
            Unsupported,
            "this name of the zone {zone} is not known; use VV or XXX in the pattern"
        )
    })
}
