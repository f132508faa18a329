//! What pandas says about a frame in the metadata of a Parquet or Arrow file, and nowhere else.

use arrow::array::Int64Array;
use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, Fields, Schema, TimeUnit};
use serde_json::{Value, json};

use super::extensions::{self, with_extension};
use super::schema::same_name;
use crate::error::{Warning, warning};

pub const PANDAS_KEY: &str = "pandas";

/// A named index of evenly spaced integers, for which pandas stores no column.
#[derive(Debug, Clone)]
pub struct RangeIndex {
    pub name: String,
    start: i64,
    step: i64,
    len: u64,
}

impl RangeIndex {
    /// `None` for an index without a name, which cannot become a column.
    pub fn of(schema: &Schema) -> Option<Self> {
        let index = range_entry(schema)?;
        let name = match &index["name"] {
            Value::Null => return None,
            Value::String(name) => name.clone(),
            other => other.to_string(),
        };
        Self::parse(&index, name)
    }

    fn parse(index: &Value, name: String) -> Option<Self> {
        let start = index["start"].as_i64()?;
        let step = index["step"].as_i64()?;
        let span = i128::from(index["stop"].as_i64()?) - i128::from(start);
        let distance = u64::try_from(span * i128::from(step.signum())).unwrap_or(0);
        Some(Self {
            name,
            start,
            step,
            len: distance.div_ceil(step.unsigned_abs().max(1)),
        })
    }

    /// Why this cannot be a column of a file with these columns and this many rows. Programs pass
    /// the metadata on when they filter or split a frame.
    pub fn obstacle(&self, columns: &Fields, rows: u64) -> Option<String> {
        if self.len != rows {
            return Some(format!("it has {} values for {rows} rows", self.len));
        }
        let is_taken = columns
            .iter()
            .any(|column| same_name(column.name(), &self.name));
        is_taken.then(|| "a column has its name".to_owned())
    }

    pub fn values(&self, first_row: usize, count: usize) -> Int64Array {
        // Every value lies between the start and the stop, so wrapping gives the true result.
        let value = |row: usize| self.start.wrapping_add(self.step.wrapping_mul(row as i64));
        Int64Array::from_iter_values((first_row..first_row + count).map(value))
    }
}

fn range_entry(schema: &Schema) -> Option<Value> {
    let frame: Value = serde_json::from_str(schema.metadata().get(PANDAS_KEY)?).ok()?;
    let mut indexes = frame["index_columns"].as_array()?.iter();
    indexes.find(|index| index["kind"] == "range").cloned()
}

/// The warning, for a file of this many rows, that an index without a name does more than number
/// them from 0.
pub fn unnamed_index_warning(schema: &Schema, rows: u64, file: &str) -> Option<Warning> {
    let entry = range_entry(schema)?;
    let RangeIndex {
        start, step, len, ..
    } = RangeIndex::parse(&entry, String::new())?;
    let numbers_rows = len == 0 || (start == 0 && (step == 1 || len == 1));
    if !entry["name"].is_null() || len != rows || numbers_rows {
        return None;
    }
    Some(warning!(
        InputGuess,
        "{file}: the pandas index, from {start} in steps of {step}, is left out, because it has no \
         name; name it in pandas to keep it"
    ))
}

/// The columns that the metadata calls durations or periods.
pub fn time_columns(metadata: &str) -> Option<Fields> {
    let frame: Value = serde_json::from_str(metadata).ok()?;
    let columns = frame["columns"].as_array()?;
    Some(columns.iter().filter_map(time_column).collect())
}

fn time_column(column: &Value) -> Option<ArrowField> {
    let name = column["field_name"].as_str().or(column["name"].as_str())?;
    let (kind, unit) = column["numpy_type"]
        .as_str()?
        .strip_suffix(']')?
        .split_once('[')?;
    let unit = match (kind, unit) {
        ("timedelta64", "s") => TimeUnit::Second,
        ("timedelta64", "ms") => TimeUnit::Millisecond,
        ("timedelta64", "us") => TimeUnit::Microsecond,
        ("timedelta64", "ns") => TimeUnit::Nanosecond,
        ("period", frequency) => {
            let settings = json!({"freq": frequency}).to_string();
            let field = ArrowField::new(name, ArrowType::Int64, true)
                .with_metadata([(extensions::METADATA_KEY.to_owned(), settings)].into());
            return Some(with_extension(field, extensions::PERIOD));
        }
        _ => return None,
    };
    Some(ArrowField::new(name, ArrowType::Duration(unit), true))
}
