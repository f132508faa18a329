//! Time zones: between instants and the wall clock, by the rules of `java.time`, which Spark uses.
//!
//! Both are microseconds since 1970, as in timestamps with and without a time zone.

use std::fmt;
use std::str::FromStr;

use chrono::{
    DateTime, Datelike, FixedOffset, LocalResult, NaiveDate, NaiveDateTime, Offset, TimeZone as _,
    Utc,
};
use chrono_tz::{OffsetName, Tz};

use super::datetime::{
    MICROS_PER_DAY, MICROS_PER_SECOND, TimeOfDay, epoch_micros, parse_date_and_time, parse_offset,
    take_digits, take_one_of,
};
use crate::error::{Error, Result, err};

/// The furthest that a time zone may be from UTC: 18 hours.
pub const MAX_UTC_OFFSET_MICROS: i64 = 18 * 3_600 * MICROS_PER_SECOND;

/// The years with which the bundled rules end. Every kind of calendar year is among them.
const LAST_YEARS_WITH_RULES: std::ops::Range<i32> = 2072..2100;

/// The short ids that Java has for zones.
const SHORT_IDS: &[(&str, &str)] = &[
    ("ACT", "Australia/Darwin"),
    ("AET", "Australia/Sydney"),
    ("AGT", "America/Argentina/Buenos_Aires"),
    ("ART", "Africa/Cairo"),
    ("AST", "America/Anchorage"),
    ("BET", "America/Sao_Paulo"),
    ("BST", "Asia/Dhaka"),
    ("CAT", "Africa/Harare"),
    ("CNT", "America/St_Johns"),
    ("CST", "America/Chicago"),
    ("CTT", "Asia/Shanghai"),
    ("EAT", "Africa/Addis_Ababa"),
    ("ECT", "Europe/Paris"),
    ("EST", "-05:00"),
    ("HST", "-10:00"),
    ("IET", "America/Indiana/Indianapolis"),
    ("IST", "Asia/Kolkata"),
    ("JST", "Asia/Tokyo"),
    ("MIT", "Pacific/Apia"),
    ("MST", "-07:00"),
    ("NET", "Asia/Yerevan"),
    ("NST", "Pacific/Auckland"),
    ("PLT", "Asia/Karachi"),
    ("PNT", "America/Phoenix"),
    ("PRT", "America/Puerto_Rico"),
    ("PST", "America/Los_Angeles"),
    ("SST", "Pacific/Guadalcanal"),
    ("VST", "Asia/Ho_Chi_Minh"),
];

/// The zone in which a time without an offset is read, and in which a timestamp has a date and an
/// hour. See [`Options::time_zone`](crate::Options::time_zone).
///
/// It is parsed from a name of the IANA database or from an offset.
///
/// ```
/// # fn main() -> alluvium::Result<()> {
/// let zone: alluvium::TimeZone = "America/Los_Angeles".parse()?;
/// let fixed: alluvium::TimeZone = "+05:30".parse()?;
/// assert_ne!(zone, fixed);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct TimeZone(ZoneRules);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum ZoneRules {
    /// Seconds east of UTC.
    Fixed(i32),
    Region(Tz),
}

impl TimeZone {
    /// The default.
    pub const UTC: Self = Self(ZoneRules::Fixed(0));

    /// The instant at which the zone's clocks show `time`. Of a time that they show twice, it is
    /// the first. A time that they skip is later by the length of the gap.
    pub fn instant_of(self, time: NaiveDateTime) -> Option<DateTime<Utc>> {
        DateTime::from_timestamp_micros(self.to_instant(time.and_utc().timestamp_micros())?)
    }

    /// How far the zone's clocks are from UTC at `instant`.
    pub fn offset_at(self, instant: DateTime<Utc>) -> FixedOffset {
        let seconds = self.offset_seconds(instant.timestamp_micros());
        FixedOffset::east_opt(seconds).unwrap_or(Utc.fix())
    }

    /// A zone as Spark's SQL names it: a region, a short id such as `PST`, or an offset, which may
    /// follow `UTC`, `GMT` or `UT`.
    pub(crate) fn from_java_id(id: &str) -> Option<Self> {
        let short = SHORT_IDS.iter().find(|(short, _)| *short == id);
        let id = short.map_or(id, |(_, long)| long);
        let mut prefixes = ["UTC", "GMT", "UT"].into_iter();
        let mut rest = prefixes
            .find_map(|prefix| id.strip_prefix(prefix))
            .unwrap_or(id);
        let Some(sign) = take_one_of(&mut rest, "+-") else {
            return Self::from_region(id);
        };
        let number = |mut digits: &str, min_count: usize| {
            let value = take_digits(&mut digits, min_count, 2)?;
            digits.is_empty().then_some(value)
        };
        let (hours, minutes, seconds) = match rest.split(':').collect::<Vec<_>>()[..] {
            [all] => match all.len() {
                4 => (all.get(..2)?, number(all.get(2..)?, 2)?, 0),
                6 => (
                    all.get(..2)?,
                    number(all.get(2..4)?, 2)?,
                    number(all.get(4..)?, 2)?,
                ),
                _ => (all, 0, 0),
            },
            [hours, minutes] => (hours, number(minutes, 1)?, 0),
            [hours, minutes, seconds] => (hours, number(minutes, 2)?, number(seconds, 2)?),
            _ => return None,
        };
        Self::from_offset(sign, number(hours, 1)?, minutes, seconds)
    }

    /// A zone of the IANA database, or UTC by any of Java's names for it.
    pub(crate) fn from_region(name: &str) -> Option<Self> {
        match name {
            "Z" | "UT" | "UTC" | "GMT" => Some(Self::UTC),
            _ => Some(Self(ZoneRules::Region(name.parse().ok()?))),
        }
    }

    /// The zone at an offset whose parts have two digits each. `None` if there is no such offset.
    pub(crate) fn from_offset(sign: char, hours: u32, minutes: u32, seconds: u32) -> Option<Self> {
        let total = ((hours * 60 + minutes) * 60 + seconds) as i32;
        let is_valid = minutes < 60
            && seconds < 60
            && i64::from(total) * MICROS_PER_SECOND <= MAX_UTC_OFFSET_MICROS;
        is_valid.then_some(Self(ZoneRules::Fixed(if sign == '-' {
            -total
        } else {
            total
        })))
    }

    /// The short name that is in use at `instant`, such as `PDT`, if the database has one. Before
    /// 1970 its names are not Java's.
    pub(crate) fn abbreviation(self, instant: i64) -> Option<String> {
        let ZoneRules::Region(region) = self.0 else {
            return Some(self.to_string());
        };
        let offset = region.offset_from_utc_datetime(&within_rules(instant));
        let name = offset.abbreviation()?;
        (instant >= 0 && name.starts_with(char::is_alphabetic)).then(|| name.to_owned())
    }

    /// Whether the clocks never jump, so that they keep the order of instants.
    pub(crate) fn is_fixed(self) -> bool {
        matches!(self.0, ZoneRules::Fixed(_))
    }

    /// Seconds east of UTC at `instant`.
    pub(crate) fn offset_seconds(self, instant: i64) -> i32 {
        match self.0 {
            ZoneRules::Fixed(seconds) => seconds,
            ZoneRules::Region(region) => {
                seconds_east(region.offset_from_utc_datetime(&within_rules(instant)))
            }
        }
    }

    /// `None` on overflow.
    pub(crate) fn to_wall_clock(self, instant: i64) -> Option<i64> {
        instant.checked_add(i64::from(self.offset_seconds(instant)) * MICROS_PER_SECOND)
    }

    /// As [`Self::instant_of`]. `None` on overflow.
    pub(crate) fn to_instant(self, wall_clock: i64) -> Option<i64> {
        self.resolve(wall_clock, None)
    }

    /// The instant that `text` spells. Without an offset it is in this zone.
    pub(crate) fn parse_timestamp(self, text: &str) -> Option<i64> {
        let (days, time) = parse_date_and_time(text)?;
        self.instant_on(days, time)
    }

    /// The instant of a time on a day. Without an offset it is in this zone.
    pub(crate) fn instant_on(self, days: i32, time: TimeOfDay) -> Option<i64> {
        match time.offset {
            Some(offset) => epoch_micros(days, time.micros - offset),
            None => self.to_instant(epoch_micros(days, time.micros)?),
        }
    }

    /// The instant at which the clocks show `change` of what they show at `instant`. If they show
    /// that twice, the offset stays.
    pub(crate) fn change_wall_clock(
        self,
        instant: i64,
        change: impl FnOnce(i64) -> Option<i64>,
    ) -> Option<i64> {
        let changed = change(self.to_wall_clock(instant)?)?;
        self.resolve(changed, Some(self.offset_seconds(instant)))
    }

    fn resolve(self, wall_clock: i64, preferred_offset: Option<i32>) -> Option<i64> {
        let seconds = match self.0 {
            ZoneRules::Fixed(seconds) => seconds,
            ZoneRules::Region(region) => {
                match region.offset_from_local_datetime(&within_rules(wall_clock)) {
                    LocalResult::Single(offset) => seconds_east(offset),
                    LocalResult::Ambiguous(_, second)
                        if preferred_offset == Some(seconds_east(second)) =>
                    {
                        seconds_east(second)
                    }
                    LocalResult::Ambiguous(first, _) => seconds_east(first),
                    // The offset from before the gap.
                    LocalResult::None => {
                        self.offset_seconds(wall_clock.saturating_sub(2 * MICROS_PER_DAY))
                    }
                }
            }
        };
        wall_clock.checked_sub(i64::from(seconds) * MICROS_PER_SECOND)
    }
}

fn seconds_east(offset: impl Offset) -> i32 {
    offset.fix().local_minus_utc()
}

/// A time that has the same offset as `micros` in every zone. Daylight saving goes on after the
/// bundled rules end, as in a year with the same calendar.
fn within_rules(micros: i64) -> NaiveDateTime {
    let limit = i64::from(i32::MAX) * 1000 * MICROS_PER_SECOND;
    let time = DateTime::from_timestamp_micros(micros.clamp(-limit, limit))
        .unwrap_or_default()
        .naive_utc();
    if time.year() < LAST_YEARS_WITH_RULES.end {
        return time;
    }
    let calendar = |year: i32| {
        NaiveDate::from_yo_opt(year, 1).map(|first| (first.weekday(), first.leap_year()))
    };
    let mut years = LAST_YEARS_WITH_RULES;
    years
        .find(|&year| calendar(year) == calendar(time.year()))
        .and_then(|year| time.with_year(year))
        .unwrap_or(time)
}

impl Default for TimeZone {
    fn default() -> Self {
        Self::UTC
    }
}

impl FromStr for TimeZone {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let offset = ["UTC", "GMT"]
            .iter()
            .find_map(|prefix| parse_offset(name.strip_prefix(prefix)?))
            .or_else(|| parse_offset(name));
        if let Some(micros) = offset
            && micros.abs() <= MAX_UTC_OFFSET_MICROS
        {
            return Ok(Self(ZoneRules::Fixed((micros / MICROS_PER_SECOND) as i32)));
        }
        match name.parse() {
            Ok(Tz::Etc__UTC | Tz::Etc__GMT) => Ok(Self::UTC),
            Ok(region) => Ok(Self(ZoneRules::Region(region))),
            Err(_) => Err(err!(
                InvalidInput,
                "'{name:.80}' is not a time zone; give a name such as Europe/Paris (case matters), \
                 or an offset such as +05:30"
            )),
        }
    }
}

impl fmt::Display for TimeZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            ZoneRules::Fixed(0) => f.write_str("UTC"),
            ZoneRules::Fixed(_) => self.offset_at(DateTime::UNIX_EPOCH).fmt(f),
            ZoneRules::Region(region) => f.write_str(region.name()),
        }
    }
}
