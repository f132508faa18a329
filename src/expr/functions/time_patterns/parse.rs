//! Parses a time by a pattern: strictly, but in either case.

use chrono::{Datelike, NaiveDate, NaiveDateTime, NaiveTime};

use super::{
    ERAS, FULL_ERAS, HALF_DAYS, MONTH_NAMES, NANOSECOND_DIGITS, PatternItem, TimePattern,
    sized_name, without_z,
};
use crate::error::{Result, bail};
use crate::protocol::datetime::{take_digits, take_one_of};
use crate::protocol::time_zone::TimeZone;

/// The year of a time whose pattern has none.
const DEFAULT_YEAR: i64 = 1970;
/// A two-digit year is one from 2000 to 2099.
const DEFAULT_CENTURY: i64 = 2000;
const MAX_DIGITS: usize = 19;

/// A time on the wall clock, and the zone that its text names.
pub struct ParsedTime {
    pub wall_clock: NaiveDateTime,
    pub zone: Option<TimeZone>,
}

/// The fields that a text has given so far.
#[derive(Clone, Copy, Default)]
struct TimeFields {
    era: Option<i64>,
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    day_of_year: Option<i64>,
    half_day: Option<i64>,
    hour: Option<i64>,
    hour_of_half_day: Option<i64>,
    minute: Option<i64>,
    second: Option<i64>,
    nanosecond: Option<i64>,
    zone: Option<TimeZone>,
}

impl TimePattern {
    /// `None` if `text` does not match, or is of no real time.
    pub fn parse(&self, mut text: &str) -> Result<Option<ParsedTime>> {
        let mut fields = TimeFields::default();
        // What to go back to if an optional section does not match.
        let mut section_starts = Vec::new();
        let mut items = self.0.as_slice();
        while let Some((item, rest)) = items.split_first() {
            items = rest;
            let matched = match *item {
                PatternItem::OptionalStart => {
                    section_starts.push((text, fields));
                    continue;
                }
                PatternItem::OptionalEnd => section_starts.pop().map(drop),
                PatternItem::Literal(c) => take_word(&mut text, c.encode_utf8(&mut [0; 4])),
                PatternItem::Field('z', _) => {
                    take_zone_name(&mut text)?.and_then(|zone| set(&mut fields.zone, zone))
                }
                PatternItem::Field(letter, count) => fields.take(&mut text, letter, count, rest),
            };
            if matched.is_none() {
                let Some(start) = section_starts.pop() else {
                    return Ok(None);
                };
                (text, fields) = start;
                items = after_section(items);
            }
        }
        Ok(text.is_empty().then(|| fields.resolve()).flatten())
    }
}

/// The items after the end of the section that `items` are in.
fn after_section(items: &[PatternItem]) -> &[PatternItem] {
    let mut depth = 1;
    for (index, item) in items.iter().enumerate() {
        match item {
            PatternItem::OptionalStart => depth += 1,
            PatternItem::OptionalEnd if depth == 1 => return &items[index + 1..],
            PatternItem::OptionalEnd => depth -= 1,
            _ => {}
        }
    }
    &[]
}

impl TimeFields {
    fn take(
        &mut self,
        text: &mut &str,
        letter: char,
        count: usize,
        following: &[PatternItem],
    ) -> Option<()> {
        match without_z(letter, count) {
            ('G', 4) => set(&mut self.era, take_name(text, FULL_ERAS)?),
            ('G', _) => set(&mut self.era, take_name(text, ERAS)?),
            ('a', _) => set(&mut self.half_day, take_name(text, HALF_DAYS)?),
            ('M' | 'L', 3..) => {
                let names = MONTH_NAMES.map(|name| sized_name(name, count));
                set(&mut self.month, take_name(text, names)? + 1)
            }
            ('S', _) => {
                let len_before = text.len();
                let digits = i64::from(take_digits(text, 1, count)?);
                let missing = NANOSECOND_DIGITS - (len_before - text.len());
                set(&mut self.nanosecond, digits * 10i64.pow(missing as u32))
            }
            ('V', _) => set(&mut self.zone, take_zone_id(text)?),
            ('O', count) => set(&mut self.zone, take_gmt_offset(text, count)?),
            (letter @ ('X' | 'x'), count) => set(&mut self.zone, take_offset(text, letter, count)?),
            _ => self.set_number(letter, count, take_number(text, letter, count, following)?),
        }
    }

    fn set_number(&mut self, letter: char, count: usize, number: i64) -> Option<()> {
        match (letter, number) {
            ('y', _) if count == 2 => set(&mut self.year, DEFAULT_CENTURY + number),
            ('y', _) => set(&mut self.year, number),
            ('M' | 'L', _) => set(&mut self.month, number),
            ('d', _) => set(&mut self.day, number),
            ('D', _) => set(&mut self.day_of_year, number),
            ('H', 0..=23) | ('k', 1..=24) => set(&mut self.hour, number % 24),
            ('K', 0..=11) | ('h', 1..=12) => set(&mut self.hour_of_half_day, number % 12),
            ('m', _) => set(&mut self.minute, number),
            ('s', _) => set(&mut self.second, number),
            _ => None,
        }
    }

    /// The fields that the text lacks are those of 1970-01-01 00:00.
    fn resolve(self) -> Option<ParsedTime> {
        Some(ParsedTime {
            wall_clock: self.date()?.and_time(self.time()?),
            zone: self.zone,
        })
    }

    fn date(mut self) -> Option<NaiveDate> {
        let year = match (self.year, self.era) {
            (None, _) => DEFAULT_YEAR,
            (Some(..=0), Some(_)) => return None,
            (Some(year), Some(0)) => 1 - year,
            (Some(year), _) => year,
        };
        let year = year.try_into().ok()?;
        if let Some(day_of_year) = self.day_of_year {
            let date = NaiveDate::from_yo_opt(year, day_of_year.try_into().ok()?)?;
            set(&mut self.month, date.month().into())?;
            set(&mut self.day, date.day().into())?;
        }
        NaiveDate::from_ymd_opt(year, value_or(self.month, 1)?, value_or(self.day, 1)?)
    }

    fn time(mut self) -> Option<NaiveTime> {
        if let Some(hour) = self.hour {
            set(&mut self.half_day, hour / 12)?;
            set(&mut self.hour_of_half_day, hour % 12)?;
        }
        NaiveTime::from_hms_nano_opt(
            value_or(self.half_day, 0)? * 12 + value_or(self.hour_of_half_day, 0)?,
            value_or(self.minute, 0)?,
            value_or(self.second, 0)?,
            value_or(self.nanosecond, 0)?,
        )
    }
}

fn value_or(field: Option<i64>, default: i64) -> Option<u32> {
    field.unwrap_or(default).try_into().ok()
}

/// `None` if the field has another value already.
fn set<T: Copy + PartialEq>(field: &mut Option<T>, value: T) -> Option<()> {
    (*field.get_or_insert(value) == value).then_some(())
}

fn take_word(text: &mut &str, word: &str) -> Option<()> {
    let (start, rest) = text.split_at_checked(word.len())?;
    start.eq_ignore_ascii_case(word).then(|| *text = rest)
}

/// Takes one of `names`, and returns its position.
fn take_name<const N: usize>(text: &mut &str, names: [&str; N]) -> Option<i64> {
    let mut names = names.into_iter();
    Some(names.position(|name| take_word(text, name).is_some())? as i64)
}

/// The digits of a number that always has as many.
fn fixed_width(item: &PatternItem) -> Option<usize> {
    match *item {
        PatternItem::Field('y' | 'M' | 'L' | 'd' | 'H' | 'h' | 'K' | 'k' | 'm' | 's', 2) => Some(2),
        PatternItem::Field('D', 3) => Some(3),
        PatternItem::Field('S', 1) => Some(1),
        _ => None,
    }
}

/// A number of no fixed width leaves enough digits for those that directly follow it.
fn take_number(
    text: &mut &str,
    letter: char,
    count: usize,
    following: &[PatternItem],
) -> Option<i64> {
    if let Some(width) = fixed_width(&PatternItem::Field(letter, count)) {
        return take_digits(text, width, width).map(i64::from);
    }
    let sign = take_one_of(text, "+-");
    let available = text.bytes().take_while(u8::is_ascii_digit).count();
    let reserved: usize = following.iter().map_while(fixed_width).sum();
    let width = available.checked_sub(reserved)?;
    let (digits, rest) = text.split_at(width);
    *text = rest;
    let number: i64 = digits.parse().ok()?;
    let needs_sign = letter == 'y' && count >= 4 && width > count;
    match sign {
        _ if !(count..=MAX_DIGITS).contains(&width) => None,
        Some('-') if number > 0 => Some(-number),
        Some('+') if needs_sign => Some(number),
        None if !needs_sign => Some(number),
        _ => None,
    }
}

fn take_offset(text: &mut &str, letter: char, count: usize) -> Option<TimeZone> {
    if letter == 'X' && take_word(text, "Z").is_some() {
        return Some(TimeZone::UTC);
    }
    let sign = take_one_of(text, "+-")?;
    let separator = if matches!(count, 3 | 5) { ":" } else { "" };
    let hours = take_digits(text, 2, 2)?;
    let minutes = match take_offset_part(text, separator) {
        None if count == 1 => 0,
        minutes => minutes?,
    };
    let seconds = match count {
        4.. => take_offset_part(text, separator).unwrap_or(0),
        _ => 0,
    };
    TimeZone::from_offset(sign, hours, minutes, seconds)
}

fn take_gmt_offset(text: &mut &str, count: usize) -> Option<TimeZone> {
    take_word(text, "GMT")?;
    if !text.starts_with(['+', '-']) {
        return Some(TimeZone::UTC);
    }
    if count > 1 {
        return take_offset(text, 'x', 5);
    }
    let sign = take_one_of(text, "+-")?;
    let hours = take_digits(text, 1, 2)?;
    let minutes = take_offset_part(text, ":").unwrap_or(0);
    let seconds = take_offset_part(text, ":").unwrap_or(0);
    TimeZone::from_offset(sign, hours, minutes, seconds)
}

/// Takes a separator and two digits, or nothing.
fn take_offset_part(text: &mut &str, separator: &str) -> Option<u32> {
    let mut rest = text.strip_prefix(separator)?;
    let part = take_digits(&mut rest, 2, 2)?;
    *text = rest;
    Some(part)
}

/// Takes an offset, or the longest name of a region that comes next.
fn take_zone_id(text: &mut &str) -> Option<TimeZone> {
    const MAX_ID_LEN: usize = 40;
    let mut rest = *text;
    take_name(&mut rest, ["UTC", "GMT", "UT"]);
    if rest.starts_with(['+', '-']) {
        *text = rest;
        return take_offset(text, 'x', 5);
    }
    (1..=MAX_ID_LEN).rev().find_map(|len| {
        let (id, rest) = text.split_at_checked(len)?;
        let zone = TimeZone::from_region(id)?;
        *text = rest;
        Some(zone)
    })
}

/// Most abbreviations stand for several zones, so only a few are taken.
fn take_zone_name(text: &mut &str) -> Result<Option<TimeZone>> {
    for (names, region) in [
        (["PST", "PDT"], "America/Los_Angeles"),
        (["EST", "EDT"], "America/New_York"),
    ] {
        if take_name(text, names).is_some() {
            return Ok(TimeZone::from_region(region));
        }
    }
    let zone = take_zone_id(text);
    if zone.is_none() && text.starts_with(char::is_alphabetic) {
        bail!(Unsupported, "the zone's name in '{text:.40}' is not known");
    }
    Ok(zone)
}
