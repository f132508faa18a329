//! The order of a Z-order, computed on ranks, so that type, scale, skew and shared prefixes do not
//! matter.
//!
//! A cell of rows is split at a quantile of one column, in proportion to the files that each side
//! is to fill, so files end exactly where cells do. The column is the one whose ranks vary most in
//! the cell: that takes independent columns in turn, and passes over one that has nothing left to
//! separate.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, DynComparator};
use arrow::compute::{SortOptions, rank};

use crate::error::Result;
use crate::expr::compare::comparator;

/// Rows stay in their old order within a cell this small, which no reader could skip part of.
const LEAF_ROWS: usize = 4096;
const VARIANCE_SAMPLE_ROWS: usize = 1024;
/// Keeps the weight of a constant column finite.
const MIN_VARIANCE: f64 = 1e-9;
/// Sampling in steps of this fraction cannot keep time with a cycle in the data.
const INVERSE_GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

/// A row, with its sort key for the current split.
#[derive(Clone, Copy)]
struct KeyedRow {
    key: u64,
    row: u32,
}

/// A box of the key space, which is one stretch of the curve.
#[derive(Debug, Clone)]
pub struct CurveCell {
    /// The files to fill; 0 for a part of a file that later cells go on with.
    pub files: usize,
    /// Each column's variance in the cell, on the root cell's scale. `None` for the root.
    variances: Option<Vec<f64>>,
}

impl CurveCell {
    /// The cell of all the rows.
    pub fn root(files: usize) -> Self {
        Self {
            files,
            variances: None,
        }
    }
}

/// A cell divided into smaller ones.
pub struct CellDivision {
    /// In the curve's order.
    pub cells: Vec<CurveCell>,
    pub tree: SplitTree,
}

/// The splits that lead a row to its cell.
pub enum SplitTree {
    /// An index into [`CellDivision::cells`].
    Leaf(usize),
    Split {
        column: usize,
        /// The row of the sample at which the upper side starts.
        pivot: usize,
        /// Of the rows that tie with the pivot, the fraction that goes to the lower side.
        ties_below: f64,
        lower: Box<SplitTree>,
        upper: Box<SplitTree>,
    },
}

/// Rows as points whose coordinates are their ranks in each key column.
pub struct RankSpace {
    /// By column, then by row.
    ranks: Vec<Vec<u32>>,
    /// Ranks are local to the cell. These scale each column's variance back to what it is in the
    /// root cell.
    weights: Vec<f64>,
}

impl RankSpace {
    /// `keys` hold the rows of `cell` or a sample of them, with floats normalised.
    pub fn new(keys: &[ArrayRef], cell: &CurveCell) -> Result<Self> {
        let ranks = keys.iter().map(|key| middle_ranks(key));
        let mut space = Self {
            ranks: ranks.collect::<Result<_>>()?,
            weights: vec![1.0; keys.len()],
        };
        if let Some(root_variances) = &cell.variances {
            let local_variances = space.variances(&space.all_rows());
            space.weights = root_variances
                .iter()
                .zip(local_variances)
                .map(|(root, local)| root.max(MIN_VARIANCE) / local.max(MIN_VARIANCE))
                .collect();
        }
        Ok(space)
    }

    /// The row numbers in the curve's order, cut into `files` lists of nearly equal length.
    pub fn sort_into_files(&self, files: usize) -> Vec<Vec<u32>> {
        let mut sorted = Vec::new();
        self.sort_files(&mut self.all_rows(), files.max(1), &mut sorted);
        sorted
    }

    /// Splits a sample of `cell` until no part has more than `max_rows` of the sample's rows.
    pub fn divide(&self, cell: &CurveCell, max_rows: usize) -> CellDivision {
        let mut cells = Vec::new();
        let mut rows = self.all_rows();
        let tree = self.build_tree(&mut rows, cell.files, max_rows.max(1), &mut cells);
        CellDivision { cells, tree }
    }

    fn all_rows(&self) -> Vec<KeyedRow> {
        (0..self.ranks[0].len() as u32)
            .map(|row| KeyedRow { key: 0, row })
            .collect()
    }

    /// Each column's weighted variance among `rows`, estimated from a sample.
    fn variances(&self, rows: &[KeyedRow]) -> Vec<f64> {
        self.ranks
            .iter()
            .zip(&self.weights)
            .map(|(ranks, weight)| sampled_variance(ranks, rows) * weight)
            .collect()
    }

    /// Moves the `lower_len` lowest rows to the front, and returns the column that they are lowest
    /// in.
    ///
    /// That is the first of the columns with the highest variance. The column after it breaks ties.
    fn split(&self, rows: &mut [KeyedRow], lower_len: usize) -> usize {
        let variances = self.variances(rows);
        let column = (0..variances.len())
            .rev()
            .max_by(|a, b| variances[*a].total_cmp(&variances[*b]))
            .unwrap_or(0);
        let ranks = &self.ranks[column];
        let tie_breakers = &self.ranks[(column + 1) % self.ranks.len()];
        for keyed in rows.iter_mut() {
            let row = keyed.row as usize;
            keyed.key = u64::from(ranks[row]) << u32::BITS | u64::from(tie_breakers[row]);
        }
        if lower_len < rows.len() {
            rows.select_nth_unstable_by_key(lower_len, |keyed| keyed.key);
        }
        column
    }

    fn sort_files(&self, rows: &mut [KeyedRow], files: usize, sorted: &mut Vec<Vec<u32>>) {
        if files == 1 {
            self.sort_within_file(rows);
            sorted.push(rows.iter().map(|keyed| keyed.row).collect());
            return;
        }
        let lower_files = files / 2;
        let lower_len = rows.len() * lower_files / files;
        self.split(rows, lower_len);
        let (lower, upper) = rows.split_at_mut(lower_len);
        self.sort_files(lower, lower_files, sorted);
        self.sort_files(upper, files - lower_files, sorted);
    }

    /// Goes on halving, so that row groups and pages skip too.
    fn sort_within_file(&self, rows: &mut [KeyedRow]) {
        if rows.len() <= LEAF_ROWS {
            rows.sort_unstable_by_key(|keyed| keyed.row);
            return;
        }
        let lower_len = rows.len() / 2;
        self.split(rows, lower_len);
        let (lower, upper) = rows.split_at_mut(lower_len);
        self.sort_within_file(lower);
        self.sort_within_file(upper);
    }

    fn build_tree(
        &self,
        rows: &mut [KeyedRow],
        files: usize,
        max_rows: usize,
        cells: &mut Vec<CurveCell>,
    ) -> SplitTree {
        if rows.len() <= max_rows {
            cells.push(CurveCell {
                files,
                variances: Some(self.variances(rows)),
            });
            return SplitTree::Leaf(cells.len() - 1);
        }
        let lower_files = files / 2;
        let lower_len = if files > 1 {
            (rows.len() * lower_files / files).max(1)
        } else {
            rows.len() / 2
        };
        let column = self.split(rows, lower_len);
        let pivot = rows[lower_len];
        let (lower, upper) = rows.split_at_mut(lower_len);
        let count_ties =
            |side: &[KeyedRow]| side.iter().filter(|keyed| keyed.key == pivot.key).count() as f64;
        let lower_ties = count_ties(lower);
        let upper_ties = count_ties(upper);
        SplitTree::Split {
            column,
            pivot: pivot.row as usize,
            ties_below: lower_ties / (lower_ties + upper_ties),
            lower: Box::new(self.build_tree(lower, lower_files, max_rows, cells)),
            upper: Box::new(self.build_tree(upper, files - lower_files, max_rows, cells)),
        }
    }
}

impl SplitTree {
    /// The cell of each row of `keys`. The tree was built from `sample`. Floats are normalised in
    /// both.
    pub fn assign(&self, sample: &[ArrayRef], keys: &[ArrayRef]) -> Result<Vec<u32>> {
        let comparators: Vec<DynComparator> = keys
            .iter()
            .zip(sample)
            .map(|(key, sample)| comparator(key, sample))
            .collect::<Result<_>>()?;
        let rows = keys[0].len();
        let mut random = fastrand::Rng::with_seed(rows as u64);
        Ok((0..rows)
            .map(|row| self.find_cell(row, &comparators, &mut random))
            .collect())
    }

    fn find_cell(
        &self,
        row: usize,
        comparators: &[DynComparator],
        random: &mut fastrand::Rng,
    ) -> u32 {
        let mut node = self;
        loop {
            match node {
                Self::Leaf(cell) => return *cell as u32,
                Self::Split {
                    column,
                    pivot,
                    ties_below,
                    lower,
                    upper,
                } => {
                    let ordering = comparators[*column](row, *pivot)
                        .then_with(|| comparators[(column + 1) % comparators.len()](row, *pivot));
                    node = match ordering {
                        Ordering::Less => lower,
                        Ordering::Equal if random.f64() < *ties_below => lower,
                        Ordering::Equal | Ordering::Greater => upper,
                    };
                }
            }
        }
    }
}

/// Ranks in which equal values share the middle of their run.
fn middle_ranks(values: &dyn Array) -> Result<Vec<u32>> {
    // Arrow gives equal values the highest rank of their run.
    let mut ranks = rank(values, Some(SortOptions::default()))?;
    let mut run_lengths = vec![0u32; ranks.len() + 1];
    for &rank in &ranks {
        run_lengths[rank as usize] += 1;
    }
    for rank in &mut ranks {
        *rank -= run_lengths[*rank as usize] / 2;
    }
    Ok(ranks)
}

fn sampled_variance(ranks: &[u32], rows: &[KeyedRow]) -> f64 {
    let sample_len = rows.len().min(VARIANCE_SAMPLE_ROWS);
    let values = (0..sample_len).map(|step| {
        let index = if sample_len == rows.len() {
            step
        } else {
            ((step as f64 * INVERSE_GOLDEN_RATIO).fract() * rows.len() as f64) as usize
        };
        f64::from(ranks[rows[index].row as usize])
    });
    let count = sample_len.max(1) as f64;
    let mean = values.clone().sum::<f64>() / count;
    values.map(|value| (value - mean).powi(2)).sum::<f64>() / count
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::sync::Arc;

    use arrow::array::{Float64Array, Int64Array, StringArray};
    use proptest::prelude::*;

    use super::*;

    /// Every point of a cube once, shuffled.
    fn grid(side: i64, dimensions: u32) -> Vec<Vec<i64>> {
        let coordinates = |n: i64| (0..dimensions).map(|d| n / side.pow(d) % side).collect();
        let mut points: Vec<_> = (0..side.pow(dimensions)).map(coordinates).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut points);
        points
    }

    fn columns(points: &[Vec<i64>]) -> Vec<ArrayRef> {
        (0..points[0].len())
            .map(|column| points.iter().map(move |point| point[column]))
            .map(|values| Arc::new(Int64Array::from_iter_values(values)) as ArrayRef)
            .collect()
    }

    fn sort(keys: &[ArrayRef], files: usize) -> Vec<Vec<u32>> {
        let space = RankSpace::new(keys, &CurveCell::root(files)).unwrap();
        space.sort_into_files(files)
    }

    /// The model: split at the quantile that the number of files gives, cycling through the
    /// columns.
    fn model(points: &[Vec<i64>], files: usize) -> Vec<Vec<u32>> {
        fn split(
            points: &[Vec<i64>],
            mut rows: Vec<u32>,
            files: usize,
            depth: usize,
        ) -> Vec<Vec<u32>> {
            if files == 1 {
                rows.sort_unstable();
                return vec![rows];
            }
            rows.sort_by_key(|&row| {
                let point = &points[row as usize];
                [depth, depth + 1].map(|column| point[column % point.len()])
            });
            let upper = rows.split_off(rows.len() * (files / 2) / files);
            let mut cells = split(points, rows, files / 2, depth + 1);
            cells.extend(split(points, upper, files - files / 2, depth + 1));
            cells
        }
        split(points, (0..points.len() as u32).collect(), files, 0)
    }

    #[test]
    fn independent_columns_are_split_in_turn() {
        for points in [grid(1000, 1), grid(32, 2), grid(8, 3)] {
            for files in [1, 2, 4, 8, 16, 64] {
                assert_eq!(sort(&columns(&points), files), model(&points, files));
            }
        }
    }

    #[test]
    fn a_split_is_in_proportion_to_the_files_on_each_side() {
        let square = grid(32, 2);
        assert_eq!(sort(&columns(&square), 3), model(&square, 3));
        let line = grid(1000, 1);
        assert_eq!(sort(&columns(&line), 7), model(&line, 7));
    }

    #[test]
    fn type_scale_skew_and_shared_prefixes_do_not_matter() {
        let points = grid(32, 2);
        let urls = points
            .iter()
            .map(|point| format!("https://example.org/a/long/prefix/{:02}", point[0]));
        let skewed = points.iter().map(|point| (point[1] as f64).exp() - 1e3);
        let keys: [ArrayRef; 2] = [
            Arc::new(StringArray::from_iter_values(urls)),
            Arc::new(Float64Array::from_iter_values(skewed)),
        ];
        assert_eq!(sort(&keys, 16), model(&points, 16));
    }

    #[test]
    fn a_constant_column_is_passed_over() {
        let line = grid(1000, 1);
        let with_constant: Vec<_> = line.iter().map(|point| vec![7, point[0]]).collect();
        assert_eq!(sort(&columns(&with_constant), 8), model(&line, 8));
    }

    #[test]
    fn the_order_goes_on_inside_a_file() {
        let points = grid(128, 2);
        let file = sort(&columns(&points), 1).remove(0);
        for quarter in file.chunks(points.len() / 4) {
            let quadrants: BTreeSet<_> = quarter
                .iter()
                .map(|&row| &points[row as usize])
                .map(|point| [point[0] / 64, point[1] / 64])
                .collect();
            assert_eq!(quadrants.len(), 1);
        }
    }

    #[test]
    fn range_partitioning_first_gives_the_same_files() {
        let points = grid(32, 2);
        let keys = columns(&points);
        let root = CurveCell::root(16);
        let division = RankSpace::new(&keys, &root).unwrap().divide(&root, 512);
        let assigned = division.tree.assign(&keys, &keys).unwrap();

        let mut files = Vec::new();
        for (index, cell) in division.cells.iter().enumerate() {
            let rows: Vec<_> = (0..points.len())
                .filter(|&row| assigned[row] as usize == index)
                .collect();
            let cell_points: Vec<_> = rows.iter().map(|&row| points[row].clone()).collect();
            let space = RankSpace::new(&columns(&cell_points), cell).unwrap();
            for file in space.sort_into_files(cell.files) {
                let file: Vec<_> = file.iter().map(|&row| rows[row as usize] as u32).collect();
                files.push(file);
            }
        }
        // Rounding in the weights may break a tie between columns the other way, which only
        // reorders the files.
        let mut expected = model(&points, 16);
        expected.sort();
        files.sort();
        assert_eq!(files, expected);
    }

    #[test]
    fn equal_rows_are_spread_over_the_cells() {
        let sample = columns(&vec![vec![1, 1]; 400]);
        let root = CurveCell::root(1);
        let division = RankSpace::new(&sample, &root).unwrap().divide(&root, 100);
        let files: Vec<_> = division.cells.iter().map(|cell| cell.files).collect();
        assert_eq!(files, [0, 0, 0, 1]);

        let keys = columns(&vec![vec![1, 1]; 4000]);
        let assigned = division.tree.assign(&sample, &keys).unwrap();
        for cell in 0..4 {
            let rows = assigned.iter().filter(|&&id| id == cell).count();
            assert!((800..1200).contains(&rows), "{rows} rows");
        }
    }

    proptest! {
        #[test]
        fn every_row_lands_in_one_of_nearly_equal_files(
            rows in prop::collection::vec(prop::array::uniform2(prop::option::of(0..9i64)), 1..300),
            files in 1..20usize,
        ) {
            let keys = [0, 1].map(|column| {
                Arc::new(Int64Array::from_iter(rows.iter().map(|row| row[column]))) as ArrayRef
            });
            let sorted = sort(&keys, files);
            prop_assert_eq!(sorted.len(), files);
            for file in &sorted {
                prop_assert!(file.len().abs_diff(rows.len() / files) <= 1);
            }
            let mut all = sorted.concat();
            all.sort_unstable();
            prop_assert!(all.into_iter().eq(0..rows.len() as u32));
        }
    }
}
