//! Hive's `name=value` folders, in Parquet folders that have no log to say their partition values.

use super::schema::DataType;
use super::{paths, text};

/// Partition columns and their values, outermost folder first.
pub type FolderValues = Vec<(String, Option<String>)>;

/// The partition values in the folders of a file's path.
pub fn folder_values(path: &str) -> FolderValues {
    let folders = path.rsplit_once('/').map_or("", |(folders, _)| folders);
    folders
        .split('/')
        .filter_map(|folder| folder.split_once('='))
        .map(|(name, value)| (paths::decode(name).into_owned(), decode_value(value)))
        .collect()
}

fn decode_value(escaped: &str) -> Option<String> {
    if escaped.is_empty() || escaped == paths::NULL_DIRECTORY {
        return None;
    }
    Some(paths::decode(escaped).into_owned())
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
