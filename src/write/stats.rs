//! A finished file's statistics for the log.
//!
//! Most bounds come from the Parquet footer. What a footer cannot say is observed from the rows:
//! whether a float column holds NaN, its bounds if it does, and the null count of a column that is
//! not a leaf.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use arrow::datatypes::{Fields, Float32Type, Float64Type};
use parquet::file::metadata::ParquetMetaData;

use crate::batch::rows::Rows;
use crate::error::Result;
use crate::expr::compare::comparator;
use crate::parquet::file::count_rows;
use crate::parquet::statistics::LeafColumn;
use crate::protocol::features::DELETION_VECTORS;
use crate::protocol::properties::STRING_PREFIX_LENGTH;
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::stats_write::{ColumnStatsJson, StatsBound, format_bound, format_stats};
use crate::protocol::table_config::TableConfiguration;

/// Unless the table sets a prefix length, string bounds keep this many characters past what all
/// values start with.
const DISTINGUISHING_CHARS: usize = 8;
/// Bounds are not lengthened past this.
const MAX_BOUND_CHARS: usize = 256;

/// How many bytes of a string bound a footer must keep, for the log's bounds to be cut from it.
pub(super) fn footer_bound_bytes(string_prefix: usize) -> usize {
    // Truncating the footer's bound can drop one character and increment another.
    const SPARE_CHARS: usize = 2;
    let chars = string_prefix.saturating_add(SPARE_CHARS);
    chars
        .saturating_mul(char::MAX.len_utf8())
        .max(MAX_BOUND_CHARS)
}

#[derive(Debug, Clone, Copy)]
struct FloatRange {
    min: f64,
    max: f64,
}

/// What has been observed of one column's values.
#[derive(Debug, Default, Clone, Copy)]
pub struct ObservedColumn {
    null_count: u64,
    has_nan: bool,
    /// Of a float column's values other than NaN. A footer has no bounds for a column that holds
    /// NaN.
    range: Option<FloatRange>,
}

impl ObservedColumn {
    fn from_array(array: &ArrayRef) -> Self {
        let mut observed = Self {
            null_count: array.logical_null_count() as u64,
            ..Self::default()
        };
        if let Some(floats) = array.as_primitive_opt::<Float32Type>() {
            for value in floats.iter().flatten() {
                observed.add_float(value.into());
            }
        } else if let Some(floats) = array.as_primitive_opt::<Float64Type>() {
            for value in floats.iter().flatten() {
                observed.add_float(value);
            }
        }
        observed
    }

    fn add_float(&mut self, value: f64) {
        if value.is_nan() {
            self.has_nan = true;
            return;
        }
        match &mut self.range {
            Some(range) if value < range.min => range.min = value,
            Some(range) if value > range.max => range.max = value,
            Some(_) => {}
            None => {
                self.range = Some(FloatRange {
                    min: value,
                    max: value,
                })
            }
        }
    }

    fn merge(&mut self, other: &Self) {
        self.null_count += other.null_count;
        self.has_nan |= other.has_nan;
        if let Some(range) = other.range {
            self.add_float(range.min);
            self.add_float(range.max);
        }
    }

    /// As an array of one value. A bound of zero covers both of its signs.
    fn float_bound(&self, side: StatsBound) -> Option<ArrayRef> {
        let range = self.range?;
        let bound = match side {
            StatsBound::Min if range.min == 0.0 => -0.0,
            StatsBound::Min => range.min,
            StatsBound::Max if range.max == 0.0 => 0.0,
            StatsBound::Max => range.max,
        };
        Some(Arc::new(Float64Array::from(vec![bound])))
    }
}

/// What has been observed of each column with statistics, in the order of those columns.
#[derive(Debug, Default, Clone)]
pub struct ObservedStats(Vec<ObservedColumn>);

impl ObservedStats {
    /// Adds these `columns` of more rows.
    pub fn observe(&mut self, rows: &Rows, columns: &[ColumnPath]) -> Result<()> {
        let mut observed = Vec::with_capacity(columns.len());
        for path in columns {
            observed.push(ObservedColumn::from_array(&rows.nested_column(path)?));
        }
        self.merge(&Self(observed));
        Ok(())
    }

    /// `None` before any rows have been observed.
    pub fn get(&self, position: usize) -> Option<ObservedColumn> {
        self.0.get(position).copied()
    }

    /// Adds what was observed of other rows of the same columns.
    pub fn merge(&mut self, other: &Self) {
        if self.0.len() < other.0.len() {
            self.0.resize(other.0.len(), ObservedColumn::default());
        }
        for (column, more) in self.0.iter_mut().zip(&other.0) {
            column.merge(more);
        }
    }
}

/// Which statistics a table wants of its files.
pub struct StatsSpec<'a> {
    pub config: &'a TableConfiguration,
    pub columns: &'a [ColumnPath],
    /// The characters that a string bound keeps, at the least.
    pub string_prefix: usize,
}

impl StatsSpec<'_> {
    /// The statistics JSON of a file with these top-level `stored` fields.
    ///
    /// `observed` gives what is known of the column at a position in [`Self::columns`].
    pub fn file_stats(
        &self,
        footer: &ParquetMetaData,
        stored: &Fields,
        observed: impl Fn(usize) -> Option<ObservedColumn>,
    ) -> String {
        let rows = count_rows(footer);
        let may_lengthen_bounds =
            rows > 1 && self.config.properties().get(STRING_PREFIX_LENGTH).is_none();
        let mut columns = Vec::with_capacity(self.columns.len());
        for (position, path) in self.columns.iter().enumerate() {
            let column = self.summarize(footer, stored, path, observed(position));
            let mut prefix = self.string_prefix;
            if may_lengthen_bounds && let Some(chars) = column.distinguishing_prefix() {
                prefix = prefix.max(chars);
            }
            columns.push(ColumnStatsJson {
                path: self.config.physical_path(path),
                min: column.format_bound(StatsBound::Min, prefix),
                max: column.format_bound(StatsBound::Max, prefix),
                nulls: column.null_count,
            });
        }
        let has_deletion_vectors = self.config.protocol.supports(DELETION_VECTORS);
        let tight_bounds = has_deletion_vectors.then_some(true);
        format_stats(Some(rows), &columns, tight_bounds)
    }

    fn summarize(
        &self,
        footer: &ParquetMetaData,
        stored: &Fields,
        path: &ColumnPath,
        observed: Option<ObservedColumn>,
    ) -> FileColumnSummary {
        let data_type = &self.config.field(path).data_type;
        let may_have_nan = data_type.is_float() && observed.is_none_or(|observed| observed.has_nan);
        let leaf = LeafColumn::find(stored, self.config, path);
        let row_groups = match &leaf {
            Some(leaf) if data_type.has_bounds() => {
                leaf.row_group_statistics(footer, !may_have_nan)
            }
            _ => None,
        };
        let bound = |side| {
            let float_bound = observed.and_then(|observed| observed.float_bound(side));
            float_bound.or_else(|| widest_bound(row_groups.as_ref()?, side))
        };
        FileColumnSummary {
            min: bound(StatsBound::Min),
            max: bound(StatsBound::Max),
            may_have_nan,
            null_count: match observed {
                Some(observed) => Some(observed.null_count),
                None => leaf.and_then(|leaf| footer_null_count(footer, leaf.index)),
            },
        }
    }
}

/// One column of a whole file. Each bound is an array of one value, not yet truncated.
struct FileColumnSummary {
    min: Option<ArrayRef>,
    max: Option<ArrayRef>,
    may_have_nan: bool,
    null_count: Option<u64>,
}

impl FileColumnSummary {
    fn format_bound(&self, side: StatsBound, string_prefix: usize) -> Option<String> {
        let bound = match side {
            StatsBound::Min => self.min.as_ref()?,
            // NaN sorts above every number, and JSON cannot spell it.
            StatsBound::Max if self.may_have_nan => return None,
            StatsBound::Max => self.max.as_ref()?,
        };
        format_bound(bound, 0, side, string_prefix)
    }

    /// How many characters string bounds need to get past what they share, unless that is too many.
    fn distinguishing_prefix(&self) -> Option<usize> {
        let min = self.min.as_ref()?.as_string_opt::<i32>()?.value(0);
        let max = self.max.as_ref()?.as_string_opt::<i32>()?.value(0);
        let shared = min
            .chars()
            .zip(max.chars())
            .take_while(|(a, b)| a == b)
            .count();
        let chars = shared + DISTINGUISHING_CHARS;
        (chars <= MAX_BOUND_CHARS).then_some(chars)
    }
}

/// The widest of the row groups' bounds, if every row group that has values has one.
fn widest_bound(row_groups: &ColumnStats, side: StatsBound) -> Option<ArrayRef> {
    let bounds = match side {
        StatsBound::Min => &row_groups.min,
        StatsBound::Max => &row_groups.max,
    };
    let with_values = || row_groups.may_have_value.set_indices();
    if with_values().any(|row_group| bounds.is_null(row_group)) {
        return None;
    }
    let compare = comparator(bounds, bounds).ok()?;
    let widest = with_values().max_by(|&a, &b| match side {
        StatsBound::Min => compare(b, a),
        StatsBound::Max => compare(a, b),
    })?;
    Some(bounds.slice(widest, 1))
}

/// `None` unless every row group records one.
fn footer_null_count(footer: &ParquetMetaData, leaf: usize) -> Option<u64> {
    let row_groups = footer.row_groups().iter();
    row_groups
        .map(|row_group| row_group.column(leaf).statistics()?.null_count_opt())
        .sum()
}
