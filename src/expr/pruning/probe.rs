//! Finds the equalities and IN lists of a predicate, which a bloom filter can rule out.

use std::sync::Arc;

use arrow::array::ArrayRef;

use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::Comparison;
use crate::protocol::schema::ColumnPath;
use crate::protocol::table_config::TableConfiguration;

/// The values that a predicate looks for in one column.
#[derive(Debug, Clone)]
pub struct BloomProbe {
    pub column: ColumnPath,
    pub values: ArrayRef,
}

/// A node of the form `column = constant`, `column <=> constant` or `column IN (constants)`.
pub(super) struct EqualityTest<'a> {
    pub column: &'a ColumnPath,
    /// In ascending order.
    pub values: &'a ArrayRef,
}

impl<'a> EqualityTest<'a> {
    pub fn from_node(node: &'a BoundExpr) -> Option<Self> {
        let values = match &node.op {
            Op::Compare(Comparison::Eq | Comparison::NullSafeEq) => node.args[1].as_literal()?,
            Op::In(set) => &set.values,
            _ => return None,
        };
        let column = node.args[0].as_column()?;
        Some(Self { column, values })
    }

    /// The index of the probe that was made from this test.
    pub fn probe_index(&self, probes: &[BloomProbe]) -> Option<usize> {
        probes.iter().position(|probe| {
            Arc::ptr_eq(&probe.values, self.values) && probe.column == *self.column
        })
    }
}

/// A probe for each equality test, except on partition columns, whose values are known exactly.
pub(super) fn collect_probes(
    predicate: &BoundExpr,
    config: &TableConfiguration,
) -> Vec<BloomProbe> {
    let mut probes = Vec::new();
    predicate.visit(&mut |node| {
        if let Some(test) = EqualityTest::from_node(node)
            && !config.is_partition(test.column[0])
        {
            probes.push(BloomProbe {
                column: test.column.clone(),
                values: test.values.clone(),
            });
        }
    });
    probes
}
