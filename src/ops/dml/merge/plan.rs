//! A merge's expressions, bound to the table and the source, and the columns that they need.
//!
//! They are evaluated on joined rows: the target's columns first, then its metadata columns, then
//! the source's.

use std::sync::Arc;

use crate::expr::bound::BoundExpr;
use crate::ops::rewrite::assign::Assignments;
use crate::ops::rewrite::sink::ChangeRecording;
use crate::protocol::table_config::TableConfiguration;
use crate::write::rules::RowRules;

/// An equality between the two sides, in the type in which they are compared.
pub struct JoinKey {
    pub target: BoundExpr,
    pub source: BoundExpr,
    /// Whether NULL matches NULL, as with `<=>`.
    pub is_null_safe: bool,
}

/// What makes a source row match a target row.
#[derive(Clone, Copy, PartialEq)]
pub enum JoinMatching {
    /// The ON condition is TRUE.
    Condition,
    /// The keys are the same bit for bit, which tells -0.0 from 0.0 and holds for any type. Of
    /// several such source rows, only the first counts.
    IdenticalKeys,
}

pub enum BoundAction {
    Delete,
    /// Updates a target row, or inserts a source row.
    Set(Assignments),
}

pub struct BoundClause {
    pub condition: Option<BoundExpr>,
    pub action: BoundAction,
}

impl BoundClause {
    pub fn assignments(&self) -> Option<&Assignments> {
        match &self.action {
            BoundAction::Delete => None,
            BoundAction::Set(assignments) => Some(assignments),
        }
    }

    pub fn is_delete(&self) -> bool {
        matches!(self.action, BoundAction::Delete)
    }
}

pub struct MergePlan {
    /// The table after any schema evolution.
    pub config: Arc<TableConfiguration>,
    pub rules: Arc<RowRules>,
    /// Where the source's columns start in a joined row.
    pub source_offset: usize,
    pub on: BoundExpr,
    pub keys: Vec<JoinKey>,
    pub matching: JoinMatching,
    /// The conjuncts of `on` that test the target alone.
    pub target_conjuncts: Vec<BoundExpr>,
    pub matched: Vec<BoundClause>,
    pub not_matched: Vec<BoundClause>,
    pub not_matched_by_source: Vec<BoundClause>,
}

impl MergePlan {
    /// Whether several source rows may match one target row: deleting it twice is no ambiguity.
    pub fn allows_multiple_matches(&self) -> bool {
        self.matching == JoinMatching::IdenticalKeys
            || matches!(&self.matched[..], [only] if only.is_delete() && only.condition.is_none())
    }

    pub fn recording(&self) -> ChangeRecording {
        let only_inserts = self.matched.is_empty() && self.not_matched_by_source.is_empty();
        ChangeRecording::if_needed(&self.config, !only_inserts)
    }

    /// Those of `columns` that are the target's, sorted and distinct.
    pub fn target_columns(&self, mut columns: Vec<usize>) -> Vec<usize> {
        columns.retain(|column| *column < self.source_offset);
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// The target's columns that the join reads.
    pub fn join_columns(&self) -> Vec<usize> {
        let mut columns = self.on.columns();
        columns.extend(self.keys.iter().flat_map(|key| key.target.columns()));
        self.target_columns(columns)
    }

    /// The target's columns that `clauses` need, to test their conditions and to build their rows.
    pub fn target_columns_for(&self, clauses: &[BoundClause]) -> Vec<usize> {
        let mut columns = input_columns(clauses);
        for assignments in clauses.iter().filter_map(BoundClause::assignments) {
            columns.extend(assignments.kept_columns());
        }
        // The change data feed holds the old rows in full.
        if self.recording().is_on() && !clauses.is_empty() {
            columns.extend(0..self.config.fields.len());
        }
        self.target_columns(columns)
    }
}

/// The columns, of either side, that the clauses' expressions read.
pub fn input_columns(clauses: &[BoundClause]) -> Vec<usize> {
    let mut columns = Vec::new();
    for clause in clauses {
        if let Some(condition) = &clause.condition {
            columns.extend(condition.columns());
        }
        if let Some(assignments) = clause.assignments() {
            columns.extend(assignments.input_columns());
        }
    }
    columns
}
