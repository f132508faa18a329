//! Hive's `name=value` folders, in Parquet folders that have no log to say their partition values.

use super::schema::DataType;
use super::{paths, text};

pub type FolderValues = Vec<(String, Option<String>)>;

pub fn folder_values(path: &str) -> FolderValues {
    let folders = path.rsplit_once('/').map_or("", |(folders, _)| folders);
    let value = |text: &str| {
        (!text.is_empty() && text != paths::NULL_DIRECTORY)
            .then(|| paths::decode(text).into_owned())
    };
    folders
        .split('/')
        .filter_map(|folder| folder.split_once('='))
        .map(|(name, text)| (paths::decode(name).into_owned(), value(text)))
        .collect()
}

/// The narrowest type whose own spelling of each value is the folder's, so that `007` stays text.
pub fn infer<'a>(values: impl Iterator<Item = Option<&'a str>> + Clone) -> DataType {
    let keeps = |data_type: &DataType| {
        let parsed = text::parse_or_null(values.clone(), data_type);
        values.clone().enumerate().all(|(row, value)| {
            text::format_value(&parsed, row).is_ok_and(|back| back.as_deref() == value)
        })
    };
    let guesses = [
        DataType::Integer,
        DataType::Long,
        DataType::Date,
        DataType::Boolean,
        DataType::Timestamp,
    ];
    guesses
        .into_iter()
        .find(|guess| values.clone().flatten().next().is_some() && keeps(guess))
        .unwrap_or(DataType::String)
}
