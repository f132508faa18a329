//! Hive's `name=value` folders, in Parquet folders that have no log to say their partition values.

use percent_encoding::percent_decode_str;

use super::datetime::parse_date_and_time;
use super::schema::{DataType, Field};
use super::{paths, text};
use crate::error::{Result, bail};

/// Partition columns and their values, outermost folder first.
pub type FolderValues = Vec<(String, Option<String>)>;

/// The partition values in the folders of a file's path.
pub fn folder_values(path: &str) -> FolderValues {
    escaped_folder_values(path)
        .map(|(name, value)| (paths::decode(name).into_owned(), decode_value(value)))
        .collect()
}

fn escaped_folder_values(path: &str) -> impl Iterator<Item = (&str, &str)> {
    let folders = path.rsplit_once('/').map_or("", |(folders, _)| folders);
    folders
        .split('/')
        .filter_map(|folder| folder.split_once('='))
}

fn decode_value(escaped: &str) -> Option<String> {
    if escaped.is_empty() || escaped == paths::NULL_DIRECTORY {
        return None;
    }
    Some(paths::decode(escaped).into_owned())
}

/// Fails if a folder's value would be rounded or cut to fit its partition column.
pub fn check_folder_values_exact(path: &str, partition_fields: &[Field]) -> Result<()> {
    for ((_, escaped), field) in escaped_folder_values(path).zip(partition_fields) {
        let data_type = &field.data_type;
        let value = percent_decode_str(escaped).decode_utf8();
        if !value.is_ok_and(|value| parses_without_loss(value.trim(), data_type)) {
            bail!(
                InvalidInput,
                "the {data_type} column `{}` cannot hold '{escaped}' exactly",
                field.name
            );
        }
    }
    Ok(())
}

/// Text that does not parse at all loses nothing: it is refused where it is parsed.
fn parses_without_loss(value: &str, data_type: &DataType) -> bool {
    let time = parse_date_and_time(value).map(|(_, time)| time);
    match data_type {
        DataType::Decimal(precision, scale) => {
            text::parse_decimal(value, *precision, *scale).is_none_or(|parsed| parsed.is_exact)
        }
        DataType::Date => {
            time.is_none_or(|time| time.micros == 0 && !time.truncated && time.offset.is_none())
        }
        DataType::Timestamp => time.is_none_or(|time| !time.truncated),
        DataType::TimestampNtz => time.is_none_or(|time| !time.truncated && time.offset.is_none()),
        DataType::Double => is_in_double_range(value),
        DataType::Float => is_in_double_range(value) && is_float(value),
        _ => true,
    }
}

/// Whether the number neither overflows to infinity nor underflows to zero.
fn is_in_double_range(value: &str) -> bool {
    let mantissa = value.split(['e', 'E']).next().unwrap_or(value);
    let has_digits = mantissa.contains(|digit| ('1'..='9').contains(&digit));
    let is_at_limit = |number: f64| number == 0.0 || number.is_infinite();
    !(has_digits && value.parse().is_ok_and(is_at_limit))
}

/// Whether the number is a float's value, or the shortest spelling of one.
fn is_float(value: &str) -> bool {
    let Ok(double) = value.parse::<f64>() else {
        return true;
    };
    let float = double as f32;
    double.is_nan() || f64::from(float) == double || float.to_string().parse() == Ok(double)
}

/// The narrowest type that formats each value as its folder spells it, so that `007` stays a
/// string.
pub fn infer_partition_type<'a>(values: impl Iterator<Item = Option<&'a str>> + Clone) -> DataType {
    if values.clone().all(|value| value.is_none()) {
        return DataType::String;
    }
    let candidates = [
        DataType::Integer,
        DataType::Long,
        DataType::Date,
        DataType::Boolean,
        DataType::Timestamp,
    ];
    candidates
        .into_iter()
        .find(|candidate| round_trips(values.clone(), candidate))
        .unwrap_or(DataType::String)
}

fn round_trips<'a>(
    values: impl Iterator<Item = Option<&'a str>> + Clone,
    data_type: &DataType,
) -> bool {
    let parsed = text::parse_or_null(values.clone(), data_type);
    values.enumerate().all(|(row, value)| {
        text::format_value(&parsed, row).is_ok_and(|formatted| formatted.as_deref() == value)
    })
}
