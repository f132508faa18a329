//! A finished file's statistics, from its footer and from what a footer cannot say.

use arrow::array::Array;
use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::Fields;
use parquet::file::metadata::ParquetMetaData;

use crate::error::Result;
use crate::expr::compare::{comparator, is_nan};
use crate::expr::rows::Rows;
use crate::protocol::definition::Definition;
use crate::protocol::properties::STRING_PREFIX;
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::Bounds;
use crate::protocol::stats_write::{ColumnStats, bound_json, stats_json};
use crate::storage::parquet_bounds::Leaf;

/// String bounds run this far past what all of a file's values start with, up to the longest.
const TELLING_CHARACTERS: usize = 8;
pub const LONGEST_BOUND: usize = 256;

/// For each column with statistics: its NULL rows, and whether it holds NaN.
#[derive(Debug, Default, Clone)]
pub struct Tally(Vec<(u64, bool)>);

impl Tally {
    pub fn count(&mut self, rows: &Rows, columns: &[ColumnPath]) -> Result<()> {
        let one = |path: &ColumnPath| {
            rows.at_path(path).map(|it| (it.logical_null_count() as u64, is_nan(&it).count_set_bits() > 0))
        };
        self.add(&Self(columns.iter().map(one).collect::<Result<_>>()?));
        Ok(())
    }

    pub fn get(&self, column: usize) -> Option<(u64, bool)> {
        self.0.get(column).copied()
    }

    pub fn add(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), (0, false));
        self.0.iter_mut().zip(&other.0).for_each(|(sum, more)| *sum = (sum.0 + more.0, sum.1 | more.1));
    }
}

/// The statistics JSON of a file with these top-level `stored` fields. `tally` gives the nth column's, if known.
pub fn file_stats(
    footer: &ParquetMetaData,
    stored: &Fields,
    table: &Definition,
    (columns, string_prefix): (&[ColumnPath], usize),
    tally: impl Fn(usize) -> Option<(u64, bool)>,
) -> String {
    let rows: u64 = footer.row_groups().iter().map(|group| group.num_rows().unsigned_abs()).sum();
    let describe = |(at, path): (usize, &ColumnPath)| {
        let data_type = &table.field(path).data_type;
        let (leaf, counted) = (Leaf::find(stored, table, path), tally(at));
        let bounds =
            leaf.as_ref().filter(|_| data_type.has_bounds()).and_then(|leaf| leaf.row_group_bounds(footer, true));
        let [min, max] = [false, true].map(|upper| extreme(bounds.as_ref()?, upper));
        let is_free = rows > 1 && table.properties().get(STRING_PREFIX).is_none();
        let prefix =
            min.as_ref().zip(max.as_ref()).filter(|_| is_free).and_then(telling_prefix).unwrap_or(0).max(string_prefix);
        let bound = |upper: bool| bound_json(if upper { max.as_ref()? } else { min.as_ref()? }, 0, upper, prefix);
        let footer_nulls = || {
            let column = leaf.as_ref()?.index;
            footer.row_groups().iter().map(|group| group.column(column).statistics()?.null_count_opt()).sum()
        };
        let may_have_nan = data_type.is_float() && counted.is_none_or(|(_, has_nan)| has_nan);
        ColumnStats {
            path: table.physical_path(path),
            min: bound(false),
            max: bound(true).filter(|_| !may_have_nan),
            nulls: counted.map(|(nulls, _)| nulls).or_else(footer_nulls),
        }
    };

    let tight = table.protocol.supports(crate::protocol::features::DELETION_VECTORS).then_some(true);
    stats_json(Some(rows), &columns.iter().enumerate().map(describe).collect::<Vec<_>>(), tight)
}

/// The widest of the row groups' bounds, if every group that has values has one.
fn extreme(groups: &Bounds, upper: bool) -> Option<ArrayRef> {
    let side = if upper { &groups.max } else { &groups.min };
    groups.may_have_value.set_indices().all(|group| side.is_valid(group)).then_some(())?;
    let order = comparator(side, side).ok()?;
    let widest =
        groups.may_have_value.set_indices().max_by(|a, b| if upper { order(*a, *b) } else { order(*b, *a) })?;
    Some(side.slice(widest, 1))
}

/// How much of two strings it takes to get past what they share, within reason.
fn telling_prefix((min, max): (&ArrayRef, &ArrayRef)) -> Option<usize> {
    let (min, max) = (min.as_string_opt::<i32>()?.value(0), max.as_string_opt::<i32>()?.value(0));
    let shared = min.chars().zip(max.chars()).take_while(|(a, b)| a == b).count();
    Some(shared + TELLING_CHARACTERS).filter(|length| *length <= LONGEST_BOUND)
}
