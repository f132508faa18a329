//! Estimates which columns a Z-order would help, and which it would harm.
//!
//! A Z-order by `k` columns cuts a partition into `n` files, of which an equality on one of them
//! opens at best the share `n^(-1/k)`. It scatters every other column.

use arrow::array::{Array, AsArray};
use arrow::datatypes::TimestampMicrosecondType;
use serde::Serialize;

use super::sample::FileSample;
use super::skipping::{skipped_in_partitions, skipped_in_table};
use crate::error::Result;
use crate::index::IndexedColumn;
use crate::protocol::datetime::MICROS_PER_MILLI;
use crate::protocol::schema::{self, ColumnPath};
use crate::protocol::stats_json;

/// A column by which an equality skips less than this share of the table is worth ordering by.
const POOR_SKIPPING: f64 = 0.3;
/// An order is worth a rewrite if each of its columns then skips this share.
const MIN_SKIPPING_IF_ORDERED: f64 = 0.45;
/// A column that skips this share of a partition's files has something to lose.
const MIN_SKIPPING_TO_KEEP: f64 = 0.1;
/// How many columns an order has at most, if they were named and if not.
const MAX_NAMED_COLUMNS: usize = 4;
const MAX_GUESSED_COLUMNS: usize = 2;
/// The bounds of one instant are rounded outwards, by up to this much.
const TIMESTAMP_SLACK_MICROS: i64 = 2 * MICROS_PER_MILLI;

/// What ordering the table's rows, into files of the target size, would gain and lose.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct OrderingEstimate {
    /// The columns to order by. Each skips poorly now, and has several values within a file.
    pub columns: Vec<String>,
    /// The share of files, from 0 to 1, that an equality on one of them would skip at best.
    pub skipped: f64,
    /// The table's other columns that skip by the present order, and would skip less.
    pub weakened_columns: Vec<String>,
}

/// The columns that an order may have.
pub enum OrderingCandidates {
    Named(Vec<ColumnPath>),
    Any,
}

/// The order with the most of the `candidates` that still helps each. Blocks.
pub fn estimate_ordering(
    sample: &FileSample,
    columns_with_bounds: &[ColumnPath],
    candidates: OrderingCandidates,
) -> Result<Option<OrderingEstimate>> {
    let config = &sample.config;
    let mut orderable = columns_with_bounds.to_vec();
    orderable.retain(|column| !config.is_partition(column[0]));
    let (candidates, max_columns) = match &candidates {
        OrderingCandidates::Named(named) => (named, MAX_NAMED_COLUMNS),
        OrderingCandidates::Any => (&orderable, MAX_GUESSED_COLUMNS),
    };

    let mut columns = Vec::new();
    let mut mixed_files = Vec::new();
    let mut skipped = 0.0;
    for column in candidates {
        let is_wanted = columns.len() < max_columns
            && orderable.contains(column)
            && IndexedColumn::for_path(config, column).is_none()
            && skipped_in_table(sample, column)? < POOR_SKIPPING;
        if !is_wanted {
            continue;
        }
        mixed_files.push(has_several_values(sample, column)?);
        let least_skipped = mixed_files
            .iter()
            .map(|is_mixed| skipped_if_ordered(sample, is_mixed, mixed_files.len()))
            .fold(1.0, f64::min);
        if least_skipped >= MIN_SKIPPING_IF_ORDERED {
            columns.push(column);
            skipped = least_skipped;
        } else {
            mixed_files.pop();
        }
    }
    if columns.is_empty() {
        return Ok(None);
    }

    let name = |column: &ColumnPath| schema::display_path(&config.fields, column);
    let mut weakened_columns = Vec::new();
    for column in orderable.iter().filter(|column| !columns.contains(column)) {
        if skipped_in_partitions(sample, column)? >= MIN_SKIPPING_TO_KEEP {
            weakened_columns.push(name(column));
        }
    }
    Ok(Some(OrderingEstimate {
        columns: columns.into_iter().map(name).collect(),
        skipped,
        weakened_columns,
    }))
}

/// What one of an order's columns would skip. Only the files in which it `is_mixed` have anything
/// to separate.
fn skipped_if_ordered(sample: &FileSample, is_mixed: &[bool], column_count: usize) -> f64 {
    let mut total_bytes = 0.0;
    let mut skipped_bytes = 0.0;
    for partition in &sample.partitions {
        let opened = (partition.files_if_ordered as f64).powf(-1.0 / column_count as f64);
        for &file in &partition.files {
            let bytes = sample.adds[file].bytes() as f64;
            total_bytes += bytes;
            if is_mixed[file] {
                skipped_bytes += bytes * (1.0 - opened);
            }
        }
    }
    skipped_bytes / total_bytes.max(1.0)
}

/// For each file, whether it is known to hold values that bounds can tell apart. Rounded and
/// truncated bounds differ even for a single value.
fn has_several_values(sample: &FileSample, column: &ColumnPath) -> Result<Vec<bool>> {
    let config = &sample.config;
    let physical_path = config.physical_path(column);
    let string_prefix = config.properties().string_prefix_length()?;
    let stats = sample.batch.column_stats(config, column);
    let timestamps = stats.min.as_primitive_opt::<TimestampMicrosecondType>();
    let timestamps = timestamps.zip(stats.max.as_primitive_opt::<TimestampMicrosecondType>());
    let strings = stats.min.as_string_opt::<i32>();
    let strings = strings.zip(stats.max.as_string_opt::<i32>());
    let is_mixed = |file: usize| {
        let json = sample.adds[file].stats.as_deref().unwrap_or_default();
        let stored = stats_json::column_stats(json, &physical_path);
        if stats.min.is_null(file) || stats.max.is_null(file) || stored.min == stored.max {
            false
        } else if let Some((min, max)) = timestamps {
            max.value(file).saturating_sub(min.value(file)) > TIMESTAMP_SLACK_MICROS
        } else if let Some((min, max)) = strings {
            // A truncated maximum has its last character raised.
            common_chars(min.value(file), max.value(file)) + 1 < string_prefix
        } else {
            true
        }
    };
    Ok((0..sample.adds.len()).map(is_mixed).collect())
}

fn common_chars(a: &str, b: &str) -> usize {
    a.chars().zip(b.chars()).take_while(|(a, b)| a == b).count()
}
