//! Writes statistics JSON whose bounds are never tighter than the data.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{
    DataType, Date32Type, Float32Type, Float64Type, TimeUnit, TimestampMicrosecondType,
};
use chrono::Datelike;
use serde_json::Value;

use super::text;

/// The shortest change to `prefix` that sorts above every string starting with it.
pub fn string_above(prefix: &str) -> Option<String> {
    let (at, next) = prefix
        .char_indices()
        .rev()
        .find_map(|(at, last)| Some((at, (last..=char::MAX).nth(1)?)))?;
    Some(format!("{}{next}", &prefix[..at]))
}

/// One bound as JSON, or `None` where JSON or other engines have no safe spelling for it.
pub fn bound_json(
    array: &dyn Array,
    row: usize,
    upper: bool,
    string_prefix: usize,
) -> Option<String> {
    if array.is_null(row) {
        return None;
    }
    let float = |value: f64| value.is_finite().then(|| Value::from(value).to_string());
    let four_digits = |year: i32| (1..=9999).contains(&year);
    match array.data_type() {
        // The widened digits are right whether a reader parses them as a float or a double.
        DataType::Float32 => float(array.as_primitive::<Float32Type>().value(row).into()),
        DataType::Float64 => float(array.as_primitive::<Float64Type>().value(row)),
        DataType::Utf8 => {
            let value = array.as_string::<i32>().value(row);
            let bound = match value.char_indices().nth(string_prefix) {
                None => value.to_owned(),
                Some((end, _)) if upper => string_above(&value[..end])?,
                Some((end, _)) => value[..end].to_owned(),
            };
            Some(Value::from(bound).to_string())
        }
        DataType::Date32 => {
            let date = text::days_to_date(array.as_primitive::<Date32Type>().value(row)).ok()?;
            four_digits(date.year()).then(|| format!("\"{date}\""))
        }
        DataType::Timestamp(TimeUnit::Microsecond, zone) => {
            let micros = array.as_primitive::<TimestampMicrosecondType>().value(row);
            let millis = micros
                .checked_add(if upper { 999 } else { 0 })?
                .div_euclid(1000);
            let time = text::micros_to_time(millis.checked_mul(1000)?).ok()?;
            let zone = if zone.is_some() { "Z" } else { "" };
            four_digits(time.year())
                .then(|| format!("\"{}{zone}\"", time.format("%Y-%m-%dT%H:%M:%S%.3f")))
        }
        exact
            if exact.is_integer()
                || matches!(exact, DataType::Boolean | DataType::Decimal128(..)) =>
        {
            text::format_value(array, row).ok()?
        }
        _ => None,
    }
}

/// One column's entries in a file's statistics.
pub struct WrittenColumnStats<'a> {
    /// Physical names, outermost first.
    pub path: Vec<&'a str>,
    pub min: Option<String>,
    pub max: Option<String>,
    pub nulls: Option<u64>,
}

/// The statistics of one file. Fields of one struct must be next to each other in `columns`.
pub fn stats_json(
    rows: Option<u64>,
    columns: &[WrittenColumnStats<'_>],
    tight_bounds: Option<bool>,
) -> String {
    let section = |value: &dyn Fn(&WrittenColumnStats<'_>) -> Option<String>| {
        let entries: Vec<_> = columns
            .iter()
            .filter_map(|it| Some((it.path.as_slice(), value(it)?)))
            .collect();
        nest(&entries, 0)
    };
    let mut members: Vec<_> = rows
        .iter()
        .map(|rows| format!("\"numRecords\":{rows}"))
        .collect();
    if !columns.is_empty() {
        members.push(format!("\"minValues\":{}", section(&|it| it.min.clone())));
        members.push(format!("\"maxValues\":{}", section(&|it| it.max.clone())));
        members.push(format!(
            "\"nullCount\":{}",
            section(&|it| it.nulls.map(|count| count.to_string()))
        ));
    }
    members.extend(tight_bounds.map(|tight| format!("\"tightBounds\":{tight}")));
    format!("{{{}}}", members.join(","))
}

fn nest(entries: &[(&[&str], String)], depth: usize) -> String {
    let member = |group: &[(&[&str], String)]| {
        let (path, value) = &group[0];
        let value = if path.len() == depth + 1 {
            value.clone()
        } else {
            nest(group, depth + 1)
        };
        format!("{}:{value}", Value::from(path[depth]))
    };
    let members: Vec<_> = entries
        .chunk_by(|a, b| {
            a.0[..=depth] == b.0[..=depth] && a.0.len() > depth + 1 && b.0.len() > depth + 1
        })
        .map(member)
        .collect();
    format!("{{{}}}", members.join(","))
}
