//! Dates and timestamps in files that use the Julian calendar before 15 October 1582.
//!
//! Spark 2 stored them so, and later versions do in their LEGACY mode, which is Databricks' default.
//! Such a file means the year, month and day of the Julian calendar, so each value is rebased to the
//! number that has the same year, month and day in the Gregorian one.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, make_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::{ArrowNativeTypeOp, DataType, Int64Type, TimeUnit};
use parquet::basic::Type as PhysicalType;
use parquet::file::metadata::{KeyValue, ParquetMetaData};

use crate::batch::rows::batch_with_len;
use crate::error::{Result, bail};
use crate::protocol::datetime::{FIRST_GREGORIAN_DAY, MICROS_PER_DAY, MICROS_PER_MILLI};

const SPARK_VERSION_KEY: &str = "org.apache.spark.version";
const TIME_ZONE_KEY: &str = "org.apache.spark.timeZone";
const LEGACY_DATETIME_KEY: &str = "org.apache.spark.legacyDateTime";
const LEGACY_INT96_KEY: &str = "org.apache.spark.legacyINT96";
/// Spark compares versions as text, and so do we.
const FIRST_GREGORIAN_VERSION: &str = "3.0.0";
const FIRST_GREGORIAN_INT96_VERSION: &str = "3.1.0";

const UTC_NAMES: [&str; 8] = [
    "UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "+00:00", "Etc/UCT", "UCT",
];
/// 1900-01-01. Before it, Java's old and new classes also disagree on a time zone's offset.
const FIRST_DAY_OF_AGREED_OFFSETS: i64 = -25_567;

/// The footer entry that tells Spark that a file is Gregorian throughout. Without it, Spark goes by
/// a setting, under which it may shift or refuse our old dates.
pub fn gregorian_mark() -> KeyValue {
    KeyValue::new(
        SPARK_VERSION_KEY.to_owned(),
        FIRST_GREGORIAN_INT96_VERSION.to_owned(),
    )
}

/// Whether a date or timestamp is so old that the two calendars number it differently. A bloom
/// filter may hold either number.
pub fn has_julian_era_value(array: &dyn Array) -> bool {
    let Some(per_day) = ticks_per_day(array.data_type()) else {
        return false;
    };
    let is_old = |value: i64| value < FIRST_GREGORIAN_DAY * per_day;
    to_ticks(array).is_ok_and(|ticks| ticks.iter().flatten().any(is_old))
}

/// What a footer says of a file that is not Gregorian throughout.
#[derive(Debug, Clone)]
pub struct LegacyCalendar {
    /// Whether dates and INT64 timestamps are Julian.
    covers_datetimes: bool,
    covers_int96: bool,
    /// The writer's, unless that is UTC. Spark 2 recorded none, and is taken to have used UTC.
    time_zone: Option<String>,
}

impl LegacyCalendar {
    /// `None` for a Gregorian file, which includes any that Spark did not write.
    pub fn of(footer: &ParquetMetaData) -> Option<Self> {
        let entries = footer.file_metadata().key_value_metadata()?;
        let find = |key: &str| entries.iter().find(|entry| entry.key == key);
        let version = find(SPARK_VERSION_KEY)?.value.as_deref()?;
        let covers_datetimes =
            version < FIRST_GREGORIAN_VERSION || find(LEGACY_DATETIME_KEY).is_some();
        let covers_int96 =
            version < FIRST_GREGORIAN_INT96_VERSION || find(LEGACY_INT96_KEY).is_some();
        if !covers_datetimes && !covers_int96 {
            return None;
        }
        let mut time_zone = find(TIME_ZONE_KEY).and_then(|entry| entry.value.clone());
        time_zone.take_if(|zone| UTC_NAMES.contains(&zone.as_str()));
        Some(Self {
            covers_datetimes,
            covers_int96,
            time_zone,
        })
    }

    /// Which of a leaf column's stored values, or bounds, do not mean what their number says.
    pub fn needs_rebasing(&self, array: &dyn Array, physical: PhysicalType) -> BooleanBuffer {
        if let Some(first_plain) = self.first_plain_tick(array, physical)
            && let Ok(ticks) = to_ticks(array)
        {
            return BooleanBuffer::collect_bool(ticks.len(), |row| ticks.value(row) < first_plain);
        }
        BooleanBuffer::new_unset(array.len())
    }

    /// `batch` in the Gregorian calendar. `leaves` has the type of each of its leaf columns.
    pub fn rebase(&self, batch: RecordBatch, leaves: &[PhysicalType]) -> Result<RecordBatch> {
        let mut leaves = leaves.iter().copied();
        match self.rebase_all(batch.columns(), &mut leaves)? {
            Some(columns) => batch_with_len(batch.schema_ref(), columns, batch.num_rows()),
            None => Ok(batch),
        }
    }

    /// `None` if no value changes, as in most batches.
    fn rebase_all(
        &self,
        arrays: &[ArrayRef],
        leaves: &mut dyn Iterator<Item = PhysicalType>,
    ) -> Result<Option<Vec<ArrayRef>>> {
        let mut rebased = None;
        for (position, array) in arrays.iter().enumerate() {
            let changed = if array.data_type().is_nested() {
                self.rebase_nested(array, leaves)?
            } else if let Some(physical) = leaves.next() {
                self.rebase_leaf(array, physical)?
            } else {
                None
            };
            if let Some(changed) = changed {
                rebased.get_or_insert_with(|| arrays.to_vec())[position] = changed;
            }
        }
        Ok(rebased)
    }

    fn rebase_nested(
        &self,
        array: &ArrayRef,
        leaves: &mut dyn Iterator<Item = PhysicalType>,
    ) -> Result<Option<ArrayRef>> {
        let data = array.to_data();
        let children: Vec<_> = data.child_data().iter().cloned().map(make_array).collect();
        let Some(children) = self.rebase_all(&children, leaves)? else {
            return Ok(None);
        };
        let children = children.iter().map(|child| child.to_data()).collect();
        let data = data.into_builder().child_data(children).build()?;
        Ok(Some(make_array(data)))
    }

    /// `None` if no value changes.
    pub(super) fn rebase_leaf(
        &self,
        array: &ArrayRef,
        physical: PhysicalType,
    ) -> Result<Option<ArrayRef>> {
        let data_type = array.data_type();
        let Some(per_day) = ticks_per_day(data_type) else {
            return Ok(None);
        };
        let Some(first_plain) = self.first_plain_tick(array, physical) else {
            return Ok(None);
        };
        let ticks = to_ticks(array)?;
        if arrow::compute::min(&ticks).is_none_or(|oldest| oldest >= first_plain) {
            return Ok(None);
        }
        if matches!(data_type, DataType::Timestamp(..))
            && let Some(zone) = &self.time_zone
        {
            bail!(
                Unsupported,
                "it has a timestamp before 1900 in Spark's legacy calendar for the time zone \
                 {zone}, which only Spark can translate; have Spark rewrite it with \
                 datetimeRebaseModeInWrite and int96RebaseModeInWrite set to CORRECTED"
            );
        }
        let rebased: Int64Array = ticks.try_unary(|value| {
            let shift = days_to_add(value.div_euclid(per_day));
            value.add_checked(shift.mul_checked(per_day)?)
        })?;
        from_ticks(rebased, data_type).map(Some)
    }

    /// The lowest value of a leaf that needs no rebasing; `None` if none does.
    fn first_plain_tick(&self, array: &dyn Array, physical: PhysicalType) -> Option<i64> {
        let is_covered = match physical {
            PhysicalType::INT96 => self.covers_int96,
            _ => self.covers_datetimes,
        };
        if !is_covered {
            return None;
        }
        let first_day = match array.data_type() {
            // Spark has stored timestamps without a zone in the Gregorian calendar only.
            DataType::Timestamp(_, None) => return None,
            DataType::Timestamp(..) if self.time_zone.is_some() => FIRST_DAY_OF_AGREED_OFFSETS,
            _ => FIRST_GREGORIAN_DAY,
        };
        Some(first_day * ticks_per_day(array.data_type())?)
    }
}

/// `None` for a type that is not a date or a timestamp, or cannot hold so old a one.
fn ticks_per_day(data_type: &DataType) -> Option<i64> {
    match data_type {
        DataType::Date32 => Some(1),
        DataType::Timestamp(TimeUnit::Millisecond, _) => Some(MICROS_PER_DAY / MICROS_PER_MILLI),
        DataType::Timestamp(TimeUnit::Microsecond, _) => Some(MICROS_PER_DAY),
        _ => None,
    }
}

fn to_ticks(array: &dyn Array) -> Result<Int64Array> {
    let ticks = cast(array, &DataType::Int64)?;
    Ok(ticks.as_primitive::<Int64Type>().clone())
}

fn from_ticks(ticks: Int64Array, data_type: &DataType) -> Result<ArrayRef> {
    let mut stored: ArrayRef = Arc::new(ticks);
    if *data_type == DataType::Date32 {
        stored = cast(&stored, &DataType::Int32)?;
    }
    let data = stored.to_data().into_builder().data_type(data_type.clone());
    Ok(make_array(data.build()?))
}

/// From a day's number in the Julian calendar to that of the same date in the Gregorian one.
///
/// The two agree from March 200 to February 300, and part by a day at each leap day that only the
/// Julian calendar has. As in Spark, such a 29 February becomes 1 March.
fn days_to_add(day: i64) -> i64 {
    /// 1 March of the year 0, in the Julian calendar.
    const FIRST_DAY_OF_CENTURY_ZERO: i64 = -719_470;
    const DAYS_PER_JULIAN_CENTURY: i64 = 36_525;
    const SHIFT_IN_CENTURY_ZERO: i64 = 2;
    if day >= FIRST_GREGORIAN_DAY {
        return 0;
    }
    let centuries = (day - FIRST_DAY_OF_CENTURY_ZERO).div_euclid(DAYS_PER_JULIAN_CENTURY);
    let shared_leap_days = centuries.div_euclid(4);
    SHIFT_IN_CENTURY_ZERO - (centuries - shared_leap_days)
}

#[cfg(test)]
mod tests {
    use chrono::NaiveDate;

    use super::*;
    use crate::protocol::datetime::date_to_days;

    #[test]
    fn every_julian_date_keeps_its_year_month_and_day() {
        // Walks the Julian calendar back from its last day, 4 October 1582.
        let mut day = FIRST_GREGORIAN_DAY - 1 - 4;
        for year in (-500..=1582).rev() {
            let february = if year % 4 == 0 { 29 } else { 28 };
            let lengths = [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
            let months = if year == 1582 { 9 } else { 12 };
            for month in (1..=months).rev() {
                let first = NaiveDate::from_ymd_opt(year, month, 1).unwrap();
                for days_in in (0..lengths[month as usize - 1]).rev() {
                    let expected = i64::from(date_to_days(first)) + days_in;
                    assert_eq!(day + days_to_add(day), expected, "{first} + {days_in}");
                    day -= 1;
                }
            }
        }
        assert_eq!(days_to_add(FIRST_GREGORIAN_DAY - 1), -10);
        assert_eq!(days_to_add(FIRST_GREGORIAN_DAY), 0);
    }
}
