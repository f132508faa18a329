//! Estimates the share of files that an equality on a column skips, from their bounds.
//!
//! Each file stands for one look-up: the value in its range that the most other ranges hold too.
//! Bounds do not say where the rows lie, and the few outliers that stretch a range must not pass
//! for skipping. Ranges are compared by rank, which needs no arithmetic on the type.

use std::ops::RangeInclusive;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat;

use super::sample::FileSample;
use crate::error::Result;
use crate::expr::compare::ValueSet;
use crate::protocol::schema::ColumnPath;

/// The share of all files that an equality on `column` skips.
pub fn skipped_in_table(sample: &FileSample, column: &ColumnPath) -> Result<f64> {
    let ranges = file_ranges(sample, column)?;
    Ok(skipped_share(&Vec::from_iter(&ranges)))
}

/// The share of one partition's files that it skips, which is what their order gives.
pub fn skipped_in_partitions(sample: &FileSample, column: &ColumnPath) -> Result<f64> {
    let ranges = file_ranges(sample, column)?;
    let mut skipped_files = 0.0;
    for partition in &sample.partitions {
        let ranges: Vec<_> = partition.files.iter().map(|&file| &ranges[file]).collect();
        skipped_files += skipped_share(&ranges) * ranges.len() as f64;
    }
    Ok(skipped_files / ranges.len().max(1) as f64)
}

/// The values that one file has in a column.
enum FileRange {
    /// Never skipped.
    Unknown,
    /// Always skipped.
    OnlyNulls,
    /// Twice the ranks, so that an odd number stands for the values between two bounds.
    Ranks(RangeInclusive<usize>),
}

fn file_ranges(sample: &FileSample, column: &ColumnPath) -> Result<Vec<FileRange>> {
    let FileSample { config, batch, .. } = sample;
    if !config.field(column).data_type.is_primitive() {
        return Ok((0..batch.len()).map(|_| FileRange::Unknown).collect());
    }
    if config.is_partition(column[0]) {
        let all_files = BooleanBuffer::new_set(batch.len());
        let values = batch.partition_values(config, column[0], &all_files)?;
        let has_value = BooleanBuffer::collect_bool(batch.len(), |file| values.is_valid(file));
        ranked(&values, &values, &has_value)
    } else {
        let stats = batch.column_stats(config, column);
        ranked(&stats.min, &stats.max, &stats.may_have_value)
    }
}

fn ranked(
    min: &ArrayRef,
    max: &ArrayRef,
    may_have_value: &BooleanBuffer,
) -> Result<Vec<FileRange>> {
    let all_bounds = ValueSet::new(&concat(&[min.as_ref(), max.as_ref()])?)?;
    let min_ranks = all_bounds.count_below(min)?;
    let max_ranks = all_bounds.count_below(max)?;
    let range_of = |file: usize| {
        let start = 2 * min_ranks[file];
        let end = 2 * max_ranks[file];
        if !may_have_value.value(file) {
            FileRange::OnlyNulls
        } else if min.is_null(file) || max.is_null(file) || start > end {
            FileRange::Unknown
        } else {
            FileRange::Ranks(start..=end)
        }
    };
    Ok((0..min.len()).map(range_of).collect())
}

/// The mean share of `files` that their look-ups skip.
fn skipped_share(files: &[&FileRange]) -> f64 {
    let mut ranges = Vec::new();
    let mut skippable = 0;
    for file in files {
        if let FileRange::Ranks(range) = file {
            ranges.push(range.clone());
        }
        skippable += usize::from(!matches!(file, FileRange::Unknown));
    }
    let skipped: usize = max_overlaps(&ranges)
        .into_iter()
        .map(|opened| skippable - opened)
        .sum();
    skipped as f64 / (ranges.len() * files.len()).max(1) as f64
}

/// For each range, in any order, the greatest number of ranges that share one of its values. Its
/// own two ends are left out, as neighbours in a sorted table share them.
fn max_overlaps(ranges: &[RangeInclusive<usize>]) -> Vec<usize> {
    let mut starts: Vec<_> = ranges.iter().map(|range| *range.start()).collect();
    let mut ends: Vec<_> = ranges.iter().map(|range| *range.end()).collect();
    starts.sort_unstable();
    ends.sort_unstable();
    let overlap_at = |value: usize| {
        starts.partition_point(|start| *start <= value) - ends.partition_point(|end| *end < value)
    };
    let mut interiors: Vec<_> = ranges.iter().map(interior).collect();
    interiors.sort_unstable_by_key(|range| *range.end());

    // An overlap grows only where a range starts. Of the starts so far, this keeps those whose
    // overlap no later one reaches, so the first that lies in a range has the greatest.
    let mut peaks: Vec<usize> = Vec::new();
    let mut unseen = starts.iter().copied().peekable();
    let mut overlaps = Vec::with_capacity(ranges.len());
    for range in interiors {
        while let Some(start) = unseen.next_if(|start| start <= range.end()) {
            let is_reached = |peak: &mut usize| overlap_at(*peak) <= overlap_at(start);
            while peaks.pop_if(is_reached).is_some() {}
            peaks.push(start);
        }
        let first_inside = peaks.partition_point(|peak| peak < range.start());
        let at_peak = peaks.get(first_inside).map_or(0, |&peak| overlap_at(peak));
        overlaps.push(at_peak.max(overlap_at(*range.start())));
    }
    overlaps
}

fn interior(range: &RangeInclusive<usize>) -> RangeInclusive<usize> {
    if range.start() == range.end() {
        return range.clone();
    }
    range.start() + 1..=range.end() - 1
}
