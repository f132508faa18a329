//! Turns lists of text into the rows of SET, SHOW and DESCRIBE.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use super::output::Output;
use crate::error::Result;

pub fn map_as_rows(
    key_name: &str,
    value_name: &str,
    map: &BTreeMap<String, String>,
) -> Result<Output> {
    let rows = map
        .iter()
        .map(|(key, value)| [Some(key.clone()), Some(value.clone())]);
    text_rows([key_name, value_name], rows)
}

/// Rows of strings, under these column names.
pub fn text_rows<const N: usize>(
    names: [&str; N],
    rows: impl IntoIterator<Item = [Option<String>; N]>,
) -> Result<Output> {
    let rows: Vec<_> = rows.into_iter().collect();
    let column = |index: usize| string_column(rows.iter().map(|row| row[index].as_ref()));
    columns_as_rows(names.into_iter().zip((0..N).map(column)))
}

pub fn columns_as_rows<'a>(
    columns: impl IntoIterator<Item = (&'a str, ArrayRef)>,
) -> Result<Output> {
    Ok(Output::Rows(RecordBatch::try_from_iter(columns)?.into()))
}

pub fn string_column(values: impl Iterator<Item = Option<impl AsRef<str>>>) -> ArrayRef {
    Arc::new(values.collect::<StringArray>())
}
