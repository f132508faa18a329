//! Walks a predicate, and decides each of its nodes from the best statistics that there are for it.

use std::collections::HashMap;

use arrow::array::{AsArray, BooleanArray};
use arrow::compute::{not, nullif};

use super::generated_columns::GeneratedPartitionFilters;
use super::monotonic::{
    apply_to_values, clock_jump_margin, has_four_digit_year, monotonic_argument, shift_timestamps,
};
use super::outcomes::PossibleOutcomes;
use super::probe::{BloomProbe, EqualityTest};
use super::{PruningStatistics, min_max};
use crate::batch::rows::{is_true, validity};
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::recurse;
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::ColumnStats;

/// Evaluates predicates against one list of containers.
pub(super) struct PruningEvaluator<'a> {
    statistics: &'a dyn PruningStatistics,
    probes: &'a [BloomProbe],
    partition_filters: Option<&'a GeneratedPartitionFilters>,
    /// A column's statistics may have to be parsed, and a predicate may test the column many times.
    stats_cache: HashMap<ColumnPath, Option<ColumnStats>>,
}

impl<'a> PruningEvaluator<'a> {
    pub fn new(statistics: &'a dyn PruningStatistics, probes: &'a [BloomProbe]) -> Self {
        Self {
            statistics,
            probes,
            partition_filters: None,
            stats_cache: HashMap::new(),
        }
    }

    /// From now on, also rules out TRUE by the values of generated partition columns.
    pub fn use_partition_filters(&mut self, filters: &'a GeneratedPartitionFilters) {
        self.partition_filters = Some(filters);
    }

    pub fn evaluate(&mut self, node: &BoundExpr) -> PossibleOutcomes {
        recurse(|| {
            if let Some(exact) = self.evaluate_on_constants(node) {
                return exact;
            }
            let containers = self.container_count();
            let terms = node.args.iter().map(|term| self.evaluate(term));
            match node.op {
                Op::And => PossibleOutcomes::all(terms, containers),
                Op::Or => PossibleOutcomes::any(terms, containers),
                Op::Not => PossibleOutcomes::all(terms, containers).negated(),
                _ => self.evaluate_leaf(node),
            }
        })
    }

    fn container_count(&self) -> usize {
        self.statistics.constant_columns().len
    }

    /// Partition pruning: a node that reads only constant columns is simply run.
    ///
    /// An error is not reported here. It is raised if a row that causes it is read.
    fn evaluate_on_constants(&self, node: &BoundExpr) -> Option<PossibleOutcomes> {
        let constants = self.statistics.constant_columns();
        if !node.reads_only(&|column| constants.get(column).is_some()) {
            return None;
        }
        let result = node.evaluate(constants).ok()?;
        let result = result.as_boolean_opt()?;
        Some(PossibleOutcomes {
            may_be_true: is_true(result),
            may_be_false: is_true(&not(result).ok()?),
            may_be_null: !&validity(result),
        })
    }

    /// A node other than AND, OR and NOT.
    fn evaluate_leaf(&mut self, node: &BoundExpr) -> PossibleOutcomes {
        let mut outcomes = self
            .evaluate_on_min_max(node)
            .unwrap_or_else(|| PossibleOutcomes::unknown(self.container_count()));

        // Bloom filters and generated columns can rule out only TRUE.
        if let Some(test) = EqualityTest::from_node(node)
            && let Some(probe_index) = test.probe_index(self.probes)
            && let Some(may_contain) = self.statistics.may_contain(probe_index)
        {
            outcomes.may_be_true = &outcomes.may_be_true & &may_contain;
        }
        if let Some(filters) = self.partition_filters {
            for may_match in filters.evaluate(node, self.statistics.constant_columns()) {
                outcomes.may_be_true = &outcomes.may_be_true & &may_match;
            }
        }
        outcomes
    }

    fn evaluate_on_min_max(&mut self, node: &BoundExpr) -> Option<PossibleOutcomes> {
        // A boolean column is a predicate by itself. Otherwise binding has put any constant on the
        // right.
        let operand = match node.op {
            Op::Column(_) => node,
            _ => node.args.first()?,
        };
        let stats = self.operand_stats(operand)?;
        min_max::evaluate(node, &stats).ok()?
    }

    /// The statistics of a column, or of a monotonic function of one.
    fn operand_stats(&mut self, operand: &BoundExpr) -> Option<ColumnStats> {
        if let Some(path) = operand.as_column() {
            let cached = self.stats_cache.entry(path.clone());
            return cached
                .or_insert_with(|| self.statistics.column_stats(path))
                .clone();
        }
        let argument = monotonic_argument(operand)?;
        let mut argument_stats = self.operand_stats(argument)?;
        if let Some(margin) = clock_jump_margin(operand, argument) {
            argument_stats.min = shift_timestamps(&argument_stats.min, -margin)?;
            argument_stats.max = shift_timestamps(&argument_stats.max, margin)?;
        }
        let mut min = apply_to_values(operand, &argument_stats.min)?;
        let mut max = apply_to_values(operand, &argument_stats.max)?;
        if operand.is_call_to("date_format") {
            let is_ordered = &has_four_digit_year(&min) & &has_four_digit_year(&max);
            let is_unordered = BooleanArray::new(!&is_ordered, None);
            min = nullif(&min, &is_unordered).ok()?;
            max = nullif(&max, &is_unordered).ok()?;
        }
        Some(ColumnStats {
            min,
            max,
            ..argument_stats
        })
    }
}
