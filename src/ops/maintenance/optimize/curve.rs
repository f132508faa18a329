//! The order of a Z-order, computed on ranks, so that type, scale, skew and shared prefixes do not matter.
//!
//! A cell of rows is split at a quantile of one column, in proportion to the files that each side is to fill, so
//! files end exactly where cells do. The column is the one whose ranks vary most in the cell: that takes
//! independent columns in turn, and passes over one that has nothing left to separate.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, DynComparator};
use arrow::compute::{SortOptions, rank};

use crate::error::Result;
use crate::expr::compare::comparator;

/// Rows stay in their old order within a cell this small, which no reader could skip part of.
const LEAF_ROWS: usize = 4096;
const VARIANCE_SAMPLE: usize = 1024;

/// A row, with its sort key for the split in hand.
#[derive(Clone, Copy)]
struct Item {
    key: u64,
    row: u32,
}

/// Rows as points of ranks.
pub struct Space {
    ranks: Vec<Vec<u32>>,
    /// Scales each column's variance here to what it is in the whole table.
    weights: Vec<f64>,
}

/// How rows go to the cells that are each ordered in memory.
pub enum Route {
    Cell(usize),
    Split {
        column: usize,
        /// The row of the sample at which the upper side starts.
        pivot: usize,
        /// The share of the rows equal to the pivot in every column that go to the lower side.
        ties_below: f64,
        sides: Box<[Route; 2]>,
    },
}

#[derive(Debug, Clone)]
pub struct Cell {
    /// The files to fill; 0 for a part of a file that later cells go on with.
    pub files: usize,
    /// Each column's variance in the cell, on the whole table's scale. Empty for the whole table.
    pub spread: Vec<f64>,
}

/// Ranks in which equal values share the middle of their run.
fn middle_ranks(values: &dyn Array) -> Result<Vec<u32>> {
    let mut ranks = rank(values, Some(SortOptions::default()))?;
    let mut run_lengths = vec![0u32; ranks.len() + 1];
    ranks
        .iter()
        .for_each(|last| run_lengths[*last as usize] += 1);
    ranks
        .iter_mut()
        .for_each(|last| *last -= run_lengths[*last as usize] / 2);
    Ok(ranks)
}

impl Space {
    /// `keys` are canonical, and hold the rows of `cell`.
    pub fn new(keys: &[ArrayRef], cell: &Cell) -> Result<Self> {
        let mut space = Self {
            ranks: keys
                .iter()
                .map(|key| middle_ranks(key))
                .collect::<Result<_>>()?,
            weights: vec![1.0; keys.len()],
        };
        if !cell.spread.is_empty() {
            let own = space.variances(&space.items());
            space.weights = cell
                .spread
                .iter()
                .zip(own)
                .map(|(wanted, own)| wanted.max(1e-9) / own.max(1e-9))
                .collect();
        }
        Ok(space)
    }

    fn items(&self) -> Vec<Item> {
        (0..self.ranks[0].len() as u32)
            .map(|row| Item { key: 0, row })
            .collect()
    }

    fn variances(&self, items: &[Item]) -> Vec<f64> {
        // Stepping by the golden ratio cannot keep time with a cycle in the data.
        let count = items.len().min(VARIANCE_SAMPLE);
        let pick = |nth: usize| {
            if count == items.len() {
                nth
            } else {
                ((nth as f64 * 0.618_033_988_749_895).fract() * items.len() as f64) as usize
            }
        };
        let variance = |(ranks, weight): (&Vec<u32>, &f64)| {
            let values = (0..count).map(|nth| f64::from(ranks[items[pick(nth)].row as usize]));
            let mean = values.clone().sum::<f64>() / count.max(1) as f64;
            values.map(|value| (value - mean).powi(2)).sum::<f64>() / count.max(1) as f64 * weight
        };
        self.ranks.iter().zip(&self.weights).map(variance).collect()
    }

    /// Puts the `lower` least items first, by the widest column and then the next. Returns that column.
    fn split(&self, items: &mut [Item], lower: usize) -> usize {
        let variances = self.variances(items);
        let column = (0..variances.len())
            .rev()
            .max_by(|a, b| variances[*a].total_cmp(&variances[*b]))
            .unwrap_or(0);
        let (first, second) = (
            &self.ranks[column],
            &self.ranks[(column + 1) % self.ranks.len()],
        );
        items.iter_mut().for_each(|item| {
            item.key =
                u64::from(first[item.row as usize]) << 32 | u64::from(second[item.row as usize])
        });
        if lower < items.len() {
            items.select_nth_unstable_by_key(lower, |item| item.key);
        }
        column
    }

    /// The rows in order, as `files` runs of nearly equal length.
    pub fn arrange(&self, files: usize) -> Vec<Vec<u32>> {
        let mut runs = Vec::new();
        self.arrange_files(&mut self.items(), files.max(1), &mut runs);
        runs
    }

    fn arrange_files(&self, items: &mut [Item], files: usize, runs: &mut Vec<Vec<u32>>) {
        if files == 1 {
            self.arrange_within(items);
            return runs.push(items.iter().map(|item| item.row).collect());
        }
        let lower = items.len() * (files / 2) / files;
        self.split(items, lower);
        let (below, above) = items.split_at_mut(lower);
        self.arrange_files(below, files / 2, runs);
        self.arrange_files(above, files - files / 2, runs);
    }

    fn arrange_within(&self, items: &mut [Item]) {
        if items.len() <= LEAF_ROWS {
            return items.sort_unstable_by_key(|item| item.row);
        }
        let lower = items.len() / 2;
        self.split(items, lower);
        let (below, above) = items.split_at_mut(lower);
        self.arrange_within(below);
        self.arrange_within(above);
    }

    /// Splits a sample of `cell` until no part has more than `most` of its rows.
    pub fn route(&self, cell: &Cell, most: usize) -> (Route, Vec<Cell>) {
        let mut cells = Vec::new();
        (
            self.route_items(&mut self.items(), cell.files, most.max(1), &mut cells),
            cells,
        )
    }

    fn route_items(
        &self,
        items: &mut [Item],
        files: usize,
        most: usize,
        cells: &mut Vec<Cell>,
    ) -> Route {
        if items.len() <= most {
            cells.push(Cell {
                files,
                spread: self.variances(items),
            });
            return Route::Cell(cells.len() - 1);
        }
        let lower = if files > 1 {
            (items.len() * (files / 2) / files).max(1)
        } else {
            items.len() / 2
        };
        let column = self.split(items, lower);
        let pivot = items[lower];
        let (below, above) = items.split_at_mut(lower);
        let [tied_below, tied_above] = [&below, &above]
            .map(|side| side.iter().filter(|item| item.key == pivot.key).count() as f64);
        let sides = [
            self.route_items(below, files / 2, most, cells),
            self.route_items(above, files - files / 2, most, cells),
        ];
        Route::Split {
            column,
            pivot: pivot.row as usize,
            ties_below: tied_below / (tied_below + tied_above),
            sides: Box::new(sides),
        }
    }
}

impl Route {
    /// The cell of each row of `keys`. Both they and `sample` are canonical.
    pub fn assign(&self, sample: &[ArrayRef], keys: &[ArrayRef]) -> Result<Vec<u32>> {
        let orders: Vec<DynComparator> = keys
            .iter()
            .zip(sample)
            .map(|(key, sample)| comparator(key, sample))
            .collect::<Result<_>>()?;
        let mut chance = fastrand::Rng::with_seed(keys[0].len() as u64);
        let place = |row: usize| {
            let mut route = self;
            loop {
                match route {
                    Self::Cell(cell) => return *cell as u32,
                    Self::Split {
                        column,
                        pivot,
                        ties_below,
                        sides,
                    } => {
                        let order = orders[*column](row, *pivot)
                            .then_with(|| orders[(column + 1) % orders.len()](row, *pivot));
                        route = &sides[usize::from(
                            order == Ordering::Greater
                                || (order.is_eq() && chance.f64() >= *ties_below),
                        )];
                    }
                }
            }
        };
        Ok((0..keys[0].len()).map(place).collect())
    }
}
