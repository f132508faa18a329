//! A finished file's statistics, from its footer and from what a footer cannot say.

use arrow::array::Array;
use arrow::datatypes::Fields;
use parquet::file::metadata::ParquetMetaData;

use crate::error::Result;
use crate::expr::compare::{comparator, is_nan};
use crate::expr::rows::Rows;
use crate::protocol::definition::Definition;
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::Bounds;
use crate::protocol::stats_write::{ColumnStats, bound_json, stats_json};
use crate::storage::parquet_bounds::Leaf;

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

    pub fn add(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), (0, false));
        self.0.iter_mut().zip(&other.0).for_each(|(sum, more)| *sum = (sum.0 + more.0, sum.1 | more.1));
    }
}

/// The statistics JSON of a file with these top-level `stored` fields. Without a tally, NaN cannot be ruled out.
pub fn file_stats(
    footer: &ParquetMetaData,
    stored: &Fields,
    table: &Definition,
    (columns, string_prefix): (&[ColumnPath], usize),
    tally: Option<&Tally>,
) -> String {
    let describe = |(at, path): (usize, &ColumnPath)| {
        let data_type = &table.field(path).data_type;
        let (leaf, counted) = (Leaf::find(stored, table, path), tally.and_then(|tally| tally.0.get(at)));
        let bounds =
            leaf.as_ref().filter(|_| data_type.has_bounds()).and_then(|leaf| leaf.row_group_bounds(footer, true));
        let bound = |upper: bool| extreme(bounds.as_ref()?, upper, string_prefix);
        let footer_nulls = || {
            let column = leaf.as_ref()?.index;
            footer.row_groups().iter().map(|group| group.column(column).statistics()?.null_count_opt()).sum()
        };
        let may_have_nan = data_type.is_float() && counted.is_none_or(|(_, has_nan)| *has_nan);
        ColumnStats {
            path: table.physical_path(path),
            min: bound(false),
            max: bound(true).filter(|_| !may_have_nan),
            nulls: counted.map(|(nulls, _)| *nulls).or_else(footer_nulls),
        }
    };
    let rows = footer.row_groups().iter().map(|group| group.num_rows().unsigned_abs()).sum();
    let tight = table.protocol.supports(crate::protocol::features::DELETION_VECTORS).then_some(true);
    stats_json(Some(rows), &columns.iter().enumerate().map(describe).collect::<Vec<_>>(), tight)
}

/// The widest of the row groups' bounds, if every group that has values has one.
fn extreme(groups: &Bounds, upper: bool, string_prefix: usize) -> Option<String> {
    let side = if upper { &groups.max } else { &groups.min };
    groups.may_have_value.set_indices().all(|group| side.is_valid(group)).then_some(())?;
    let order = comparator(side, side).ok()?;
    let widest =
        groups.may_have_value.set_indices().max_by(|a, b| if upper { order(*a, *b) } else { order(*b, *a) })?;
    bound_json(side, widest, upper, string_prefix)
}
