//! Data skipping: decides from statistics which containers a predicate may match, and which it
//! always matches.
//!
//! A *container* is a set of rows with statistics of its own: a partition, a data file, a row group
//! or a page. One [`PruningPredicate`] serves them all, through [`PruningStatistics`]. Scans skip
//! the containers that cannot match, DELETE drops unread those that always match, and conflict
//! checks ask whether a concurrent commit's files may match.
//!
//! Pruning never changes a result. Whatever is unknown, unsupported or fails to evaluate keeps the
//! container.
//!
//! The predicate is not rewritten. `evaluator` walks it and computes, for each node, which of TRUE,
//! FALSE and NULL a row of each container may give (`outcomes`), so NOT and three-valued logic need
//! no special cases. A leaf is decided by:
//!
//! - `min_max`: minimum and maximum values and null counts, also through the functions that are
//!   `monotonic`;
//! - `probe`: bloom filters, for equalities and IN lists;
//! - `generated_columns`: the values of partition columns that are generated from the tested
//!   column.

mod evaluator;
mod generated_columns;
mod min_max;
mod monotonic;
mod outcomes;
mod probe;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;

use self::evaluator::PruningEvaluator;
use self::generated_columns::GeneratedPartitionFilters;
pub use self::probe::BloomProbe;
use crate::batch::rows::Rows;
use crate::expr::bound::BoundExpr;
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::table_config::TableConfiguration;

/// The statistics of a list of containers. Every array and mask has one entry for each container.
pub trait PruningStatistics {
    /// The columns that hold one value throughout each container, such as partition columns.
    ///
    /// Its length is the number of containers, even if there is no such column.
    fn constant_columns(&self) -> &Rows;

    /// A column's minimum, maximum and null statistics. `None` if no container has any.
    fn column_stats(&self, column: &ColumnPath) -> Option<ColumnStats>;

    /// The containers whose bloom filter may contain a value of this one of
    /// [`PruningPredicate::probes`].
    ///
    /// `None` if there are no bloom filters.
    fn may_contain(&self, _probe_index: usize) -> Option<BooleanBuffer> {
        None
    }
}

/// What the statistics prove about each container.
#[derive(Debug, Clone)]
pub struct PruneResult {
    /// Unset where no row matches, so that the container can be skipped.
    pub may_match: BooleanBuffer,
    /// Set where every row matches, so that the predicate need not be evaluated. Implies that it
    /// may match.
    pub always_matches: BooleanBuffer,
}

/// A predicate, prepared for evaluation against statistics.
#[derive(Debug)]
pub struct PruningPredicate {
    predicate: BoundExpr,
    partition_filters: GeneratedPartitionFilters,
    probes: Vec<BloomProbe>,
}

impl PruningPredicate {
    /// `predicate` must be bound to the columns of `config`.
    pub fn new(predicate: BoundExpr, config: &TableConfiguration) -> Arc<Self> {
        let probes = probe::collect_probes(&predicate, config);
        let partition_filters = GeneratedPartitionFilters::new(config, &predicate);
        Arc::new(Self {
            predicate,
            partition_filters,
            probes,
        })
    }

    /// The predicate itself, for the rows of the containers that pruning leaves undecided.
    pub fn predicate(&self) -> &BoundExpr {
        &self.predicate
    }

    /// The bloom filter lookups that could rule out a container.
    pub fn probes(&self) -> &[BloomProbe] {
        &self.probes
    }

    /// The top-level columns whose partition values or statistics pruning may ask for, in schema
    /// order.
    pub fn columns(&self) -> Vec<usize> {
        let mut columns = self.predicate.columns();
        columns.extend(self.partition_filters.partition_columns());
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// Evaluates the predicate against the statistics of each container.
    pub fn prune(&self, statistics: &dyn PruningStatistics) -> PruneResult {
        let mut evaluator = PruningEvaluator::new(statistics, &self.probes);
        let outcomes = evaluator.evaluate(&self.predicate);
        let always_matches = outcomes.is_always_true();

        // A generated column is only as right as the writer that filled it. So it may skip a
        // container, but never proves that every row matches, on which a DELETE drops a file
        // unread.
        let may_match = if self.partition_filters.is_empty() {
            outcomes.may_be_true
        } else {
            evaluator.use_partition_filters(&self.partition_filters);
            &evaluator.evaluate(&self.predicate).may_be_true | &always_matches
        };
        PruneResult {
            may_match,
            always_matches,
        }
    }
}
