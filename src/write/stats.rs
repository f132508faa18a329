//! A finished file's statistics, from its footer and from what a footer cannot say.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use arrow::datatypes::{Fields, Float32Type, Float64Type};
use parquet::file::metadata::ParquetMetaData;

use crate::batch::rows::Rows;
use crate::error::Result;
use crate::expr::compare::comparator;
use crate::parquet::statistics::Leaf;
use crate::protocol::properties::STRING_PREFIX;
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::stats_write::{WrittenColumnStats, bound_json, stats_json};
use crate::protocol::table_config::TableConfiguration;

/// String bounds run this far past what all of a file's values start with, up to the longest.
const TELLING_CHARACTERS: usize = 8;
pub const LONGEST_BOUND: usize = 256;

/// What the rows of one column have shown.
#[derive(Debug, Default, Clone, Copy)]
pub struct Counted {
    nulls: u64,
    has_nan: bool,
    /// A float's least and greatest value other than NaN. A footer has no bounds for a column that holds NaN.
    range: Option<(f64, f64)>,
}

impl Counted {
    fn of(array: &ArrayRef) -> Self {
        let mut counted = Self {
            nulls: array.logical_null_count() as u64,
            ..Self::default()
        };
        if let Some(floats) = array.as_primitive_opt::<Float32Type>() {
            floats
                .iter()
                .flatten()
                .for_each(|value| counted.see(value.into()));
        } else if let Some(floats) = array.as_primitive_opt::<Float64Type>() {
            floats.iter().flatten().for_each(|value| counted.see(value));
        }
        counted
    }

    fn see(&mut self, value: f64) {
        match &mut self.range {
            _ if value.is_nan() => self.has_nan = true,
            Some((min, _)) if value < *min => *min = value,
            Some((_, max)) if value > *max => *max = value,
            Some(_) => {}
            None => self.range = Some((value, value)),
        }
    }

    fn add(&mut self, other: &Self) {
        (self.nulls, self.has_nan) = (self.nulls + other.nulls, self.has_nan | other.has_nan);
        other
            .range
            .into_iter()
            .flat_map(|(min, max)| [min, max])
            .for_each(|value| self.see(value));
    }

    /// A bound of zero covers both of its signs.
    fn float_bound(&self, upper: bool) -> Option<ArrayRef> {
        let (bound, zero) = self
            .range
            .map(|(min, max)| if upper { (max, 0.0) } else { (min, -0.0) })?;
        Some(Arc::new(Float64Array::from(vec![if bound == 0.0 {
            zero
        } else {
            bound
        }])))
    }
}

/// One count for each column with statistics.
#[derive(Debug, Default, Clone)]
pub struct Tally(Vec<Counted>);

impl Tally {
    pub fn count(&mut self, rows: &Rows, columns: &[ColumnPath]) -> Result<()> {
        self.add(&Self(
            columns
                .iter()
                .map(|path| Ok(Counted::of(&rows.at_path(path)?)))
                .collect::<Result<_>>()?,
        ));
        Ok(())
    }

    pub fn get(&self, column: usize) -> Option<Counted> {
        self.0.get(column).copied()
    }

    pub fn add(&mut self, other: &Self) {
        self.0
            .resize(self.0.len().max(other.0.len()), Counted::default());
        self.0
            .iter_mut()
            .zip(&other.0)
            .for_each(|(sum, more)| sum.add(more));
    }
}

/// The statistics JSON of a file with these top-level `stored` fields. `tally` gives the nth column's, if known.
pub fn file_stats(
    footer: &ParquetMetaData,
    stored: &Fields,
    table: &TableConfiguration,
    (columns, string_prefix): (&[ColumnPath], usize),
    tally: impl Fn(usize) -> Option<Counted>,
) -> String {
    let rows: u64 = footer
        .row_groups()
        .iter()
        .map(|group| group.num_rows().unsigned_abs())
        .sum();
    let describe = |(at, path): (usize, &ColumnPath)| {
        let data_type = &table.field(path).data_type;
        let (leaf, counted) = (Leaf::find(stored, table, path), tally(at));
        let bounds = leaf
            .as_ref()
            .filter(|_| data_type.has_bounds())
            .and_then(|leaf| leaf.row_group_bounds(footer, true));
        let [min, max] = [false, true].map(|upper| {
            counted
                .and_then(|it| it.float_bound(upper))
                .or_else(|| extreme(bounds.as_ref()?, upper))
        });
        let is_free = rows > 1 && table.properties().get(STRING_PREFIX).is_none();
        let prefix = min
            .as_ref()
            .zip(max.as_ref())
            .filter(|_| is_free)
            .and_then(telling_prefix)
            .unwrap_or(0)
            .max(string_prefix);
        let bound = |upper: bool| {
            bound_json(
                if upper { max.as_ref()? } else { min.as_ref()? },
                0,
                upper,
                prefix,
            )
        };
        let footer_nulls = || {
            let column = leaf.as_ref()?.index;
            footer
                .row_groups()
                .iter()
                .map(|group| group.column(column).statistics()?.null_count_opt())
                .sum()
        };
        let may_have_nan = data_type.is_float() && counted.is_none_or(|it| it.has_nan);
        WrittenColumnStats {
            path: table.physical_path(path),
            min: bound(false),
            max: bound(true).filter(|_| !may_have_nan),
            nulls: counted.map(|it| it.nulls).or_else(footer_nulls),
        }
    };

    let tight = table
        .protocol
        .supports(crate::protocol::features::DELETION_VECTORS)
        .then_some(true);
    stats_json(
        Some(rows),
        &columns.iter().enumerate().map(describe).collect::<Vec<_>>(),
        tight,
    )
}

/// The widest of the row groups' bounds, if every group that has values has one.
fn extreme(groups: &ColumnStats, upper: bool) -> Option<ArrayRef> {
    let side = if upper { &groups.max } else { &groups.min };
    groups
        .may_have_value
        .set_indices()
        .all(|group| side.is_valid(group))
        .then_some(())?;
    let order = comparator(side, side).ok()?;
    let widest = groups
        .may_have_value
        .set_indices()
        .max_by(|a, b| if upper { order(*a, *b) } else { order(*b, *a) })?;
    Some(side.slice(widest, 1))
}

/// How much of two strings it takes to get past what they share, within reason.
fn telling_prefix((min, max): (&ArrayRef, &ArrayRef)) -> Option<usize> {
    let (min, max) = (
        min.as_string_opt::<i32>()?.value(0),
        max.as_string_opt::<i32>()?.value(0),
    );
    let shared = min
        .chars()
        .zip(max.chars())
        .take_while(|(a, b)| a == b)
        .count();
    Some(shared + TELLING_CHARACTERS).filter(|length| *length <= LONGEST_BOUND)
}
