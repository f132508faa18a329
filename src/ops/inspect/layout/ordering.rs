//! Estimates which columns a Z-order would help, and which it would harm.
//!
//! A Z-order by `k` columns cuts a partition into `n` files, of which an equality on one of them
//! opens at best the share `n^(-1/k)`, and no less than one value's share of the rows. It scatters
//! every other column.

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType as ArrowType, Int64Type, TimestampMicrosecondType};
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
    let mut value_counts = Vec::new();
    let mut skipped = 0.0;
    for column in candidates {
        let is_wanted = columns.len() < max_columns
            && orderable.contains(column)
            && IndexedColumn::for_path(config, column).is_none()
            && skipped_in_table(sample, column)? < POOR_SKIPPING;
        if !is_wanted {
            continue;
        }
        value_counts.push(counts_or(&max_distinct_values(sample, column)?, 1.0));
        let least_skipped = value_counts
            .iter()
            .map(|counts| skipped_if_ordered(sample, counts, value_counts.len()))
            .fold(1.0, f64::min);
        if least_skipped >= MIN_SKIPPING_IF_ORDERED {
            columns.push(column);
            skipped = least_skipped;
        } else {
            value_counts.pop();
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

/// Whether the use of an order by `column` depends on values that its bounds do not show.
pub fn is_ordering_unknown(sample: &FileSample, column: &ColumnPath) -> Result<bool> {
    let counts = max_distinct_values(sample, column)?;
    let helps = |unknown: f64| {
        skipped_if_ordered(sample, &counts_or(&counts, unknown), 1) >= MIN_SKIPPING_IF_ORDERED
    };
    Ok(helps(f64::INFINITY) && !helps(1.0))
}

fn counts_or(counts: &[Option<f64>], unknown: f64) -> Vec<f64> {
    Vec::from_iter(counts.iter().map(|count| count.unwrap_or(unknown)))
}

/// What one of an order's columns would skip, given how many values it has in each file.
fn skipped_if_ordered(sample: &FileSample, value_counts: &[f64], column_count: usize) -> f64 {
    let mut total_bytes = 0.0;
    let mut skipped_bytes = 0.0;
    for partition in &sample.partitions {
        let opened = (partition.files_if_ordered as f64).powf(-1.0 / column_count as f64);
        for &file in &partition.files {
            let bytes = sample.adds[file].bytes() as f64;
            total_bytes += bytes;
            skipped_bytes += bytes * (1.0 - opened.max(value_counts[file].recip()));
        }
    }
    skipped_bytes / total_bytes.max(1.0)
}

/// For each file, how many values its bounds allow, and at least one. `None` if they are missing or
/// truncated. Rounded and truncated bounds differ even for a single value.
fn max_distinct_values(sample: &FileSample, column: &ColumnPath) -> Result<Vec<Option<f64>>> {
    let config = &sample.config;
    let physical_path = config.physical_path(column);
    let string_prefix = config.properties().string_prefix_length()?;
    let stats = sample.batch.column_stats(config, column);
    let timestamps = stats.min.as_primitive_opt::<TimestampMicrosecondType>();
    let timestamps = timestamps.zip(stats.max.as_primitive_opt::<TimestampMicrosecondType>());
    let strings = stats.min.as_string_opt::<i32>();
    let strings = strings.zip(stats.max.as_string_opt::<i32>());
    let ordinals = to_ordinals(&stats.min).zip(to_ordinals(&stats.max));
    let count = |file: usize| {
        let json = sample.adds[file].stats.as_deref().unwrap_or_default();
        let stored = stats_json::column_stats(json, &physical_path);
        if !stats.may_have_value.value(file) {
            Some(1.0)
        } else if stats.min.is_null(file) || stats.max.is_null(file) {
            None
        } else if stored.min == stored.max {
            Some(1.0)
        } else if let Some((min, max)) = timestamps {
            let span = max.value(file).saturating_sub(min.value(file));
            Some(if span > TIMESTAMP_SLACK_MICROS {
                f64::INFINITY
            } else {
                1.0
            })
        } else if let Some((min, max)) = strings {
            // A truncated maximum has its last character raised.
            let is_whole = common_chars(min.value(file), max.value(file)) + 1 < string_prefix;
            is_whole.then_some(f64::INFINITY)
        } else if let Some((min, max)) = &ordinals {
            Some(max.value(file).abs_diff(min.value(file)) as f64 + 1.0)
        } else {
            Some(f64::INFINITY)
        }
    };
    Ok((0..sample.adds.len()).map(count).collect())
}

/// `None` unless the type's values can be counted off.
fn to_ordinals(bounds: &ArrayRef) -> Option<Int64Array> {
    let data_type = bounds.data_type();
    if !data_type.is_integer() && !matches!(data_type, ArrowType::Boolean | ArrowType::Date32) {
        return None;
    }
    let ordinals = cast(bounds, &ArrowType::Int64).ok()?;
    ordinals.as_primitive_opt::<Int64Type>().cloned()
}

fn common_chars(a: &str, b: &str) -> usize {
    a.chars().zip(b.chars()).take_while(|(a, b)| a == b).count()
}
