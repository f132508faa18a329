//! Finds a CSV file's header below any title, and names its columns.

use std::collections::HashSet;

use super::dialect::{is_blank_line, positional_name};
use super::sample::{SampleRecord, non_blank, usual_cell_count};
use crate::error::{Hint, Result, bail, err};
use crate::import::infer::shape::MAX_FIELDS;
use crate::import::location::{TextName, excerpt};
use crate::import::options::{ImportOptions, ReadPurpose};
use crate::protocol::schema::Field;

/// The header is the first record that is not skipped or blank, unless a guess finds that to be a
/// title.
pub fn locate_header(records: &[SampleRecord<'_>], options: &ImportOptions) -> Option<usize> {
    let skipped = options.skip_rows.unwrap_or(0);
    let first = (skipped..records.len()).find(|index| match options.purpose {
        ReadPurpose::Load => !records[*index].is_blank(),
        ReadPurpose::Query => !is_blank_line(&records[*index].cells),
    })?;
    if !options.guesses_header() {
        return Some(first);
    }
    Some(find_header_below_title(records, first).unwrap_or(first))
}

/// The start of a guessed title that may as well be the header of a single column: it has one cell,
/// and no blank line sets it off.
pub fn lone_title<'a, 'text>(
    above_header: &'a [SampleRecord<'text>],
    options: &ImportOptions,
) -> Option<&'a SampleRecord<'text>> {
    let first = non_blank(above_header).next()?;
    let is_set_off = above_header.last()?.is_blank();
    let is_comment = first.cells[0].text.starts_with(['#', '`']);
    let is_lone = first.cells.len() == 1 && !is_set_off && !is_comment;
    (options.guesses_header() && is_lone).then_some(first)
}

/// The index of the header, if the record at `first` starts a sparse title with a row of names
/// below it.
fn find_header_below_title(records: &[SampleRecord<'_>], first: usize) -> Option<usize> {
    let columns = usual_cell_count(records);
    let max_filled = records
        .iter()
        .filter(|record| record.cells.len() == columns)
        .map(SampleRecord::filled_cells)
        .max()
        .unwrap_or(1);
    let candidate = (first..records.len()).find(|index| {
        is_well_filled(&records[*index], max_filled) && !is_title_block(&records[*index..], columns)
    })?;
    if candidate == first {
        return None;
    }
    if records[candidate - 1].is_blank() {
        return Some(candidate);
    }
    // Alone and right below a narrower row, it is more likely the only row of data.
    let has_rows_below = non_blank(&records[candidate + 1..]).next().is_some();
    let heads_rows = records[first].cells.len() == columns || has_rows_below;
    (records[candidate].could_be_names() && heads_rows).then_some(candidate)
}

/// Whether a record fills over half as many cells as the fullest, or lacks only the name of an
/// index column.
fn is_well_filled(record: &SampleRecord<'_>, max_filled: usize) -> bool {
    let filled = record.filled_cells();
    let lacks_only_first = max_filled > 1 && filled + 1 == max_filled && record.cells[0].is_blank();
    filled * 2 > max_filled || lacks_only_first
}

/// Whether `records` start with narrow ones that a blank one sets off from the rest.
fn is_title_block(records: &[SampleRecord<'_>], columns: usize) -> bool {
    let is_narrow = |record: &SampleRecord<'_>| record.cells.len() < columns;
    is_narrow(&records[0])
        && records
            .iter()
            .take_while(|record| is_narrow(record) || record.is_blank())
            .any(SampleRecord::is_blank)
}

pub fn column_names(
    header: &SampleRecord<'_>,
    options: &ImportOptions,
    known_fields: &[Field],
) -> Vec<String> {
    let is_named_by_schema = options.purpose == ReadPurpose::Query && options.schema.is_some();
    if !options.lacks_header && !is_named_by_schema {
        return header
            .cells
            .iter()
            .map(|cell| cell.text.trim().to_owned())
            .collect();
    }
    (0..header.cells.len())
        .map(|index| match known_fields.get(index) {
            Some(field) => field.name.clone(),
            None => positional_name(index),
        })
        .collect()
}

/// Refuses a name that is there twice, and too many names.
pub fn check_names(names: &[String], file: &TextName) -> Result<()> {
    if names.len() > MAX_FIELDS {
        bail!(
            InvalidInput,
            "{file} has {} columns, over the limit of 10,000",
            names.len()
        );
    }
    let mut seen = HashSet::new();
    for (index, name) in names.iter().enumerate() {
        let name = match name.as_str() {
            "" => &positional_name(index),
            _ => name,
        };
        if !seen.insert(name.to_lowercase()) {
            let error = err!(
                InvalidInput,
                "{file}: the header has `{}` twice (names ignore case)",
                excerpt(name)
            );
            return Err(error.with_hint(Hint::NoHeader));
        }
    }
    Ok(())
}
