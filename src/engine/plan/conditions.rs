//! Filters and joins stages.
//!
//! DataFusion must see a condition's terms, to push each down to its table, and the equalities
//! among them, to join by hashing. Everything else is left to our evaluator.

use std::collections::BTreeSet;

use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{Expr, JoinType, Operator, binary_expr, lit};

use super::attribute_id::AttributeId;
use super::derivations::Derivation;
use super::stage::Stage;
use super::{BlockId, Planner};
use crate::error::Result;
use crate::expr::bound::Op;
use crate::expr::compare::Comparison;
use crate::expr::parse::{Ast, Syntax};
use crate::protocol::schema::{DataType, StringLengths};

/// A test of two values whose bytes are equal exactly if they are.
pub struct Equality {
    pub left: Ast,
    pub right: Ast,
    pub comparison: Comparison,
}

/// A term that our evaluator gets whole.
struct OpaqueTerm {
    ast: Ast,
    sources: BTreeSet<Option<BlockId>>,
    may_fail: bool,
}

/// The terms that must all be TRUE for `condition` to be.
pub fn terms_of(condition: Ast) -> Vec<Ast> {
    if condition.syntax == Syntax::And {
        condition.args.into_iter().flat_map(terms_of).collect()
    } else {
        vec![condition]
    }
}

impl Planner<'_> {
    /// Keeps the rows for which all `terms` are TRUE.
    pub(super) fn filter(&mut self, stage: &mut Stage, terms: &[Ast]) -> Result<()> {
        // Subqueries are joined last, so that the tables' own joins and filters come first.
        let (ready, with_subqueries): (Vec<_>, Vec<_>) = terms.iter().partition(|term| {
            let mut ids = AttributeId::all_in([&stage.substitute(term)]).into_iter();
            ids.all(|id| self.has(stage, id))
        });
        self.filter_by(stage, &ready)?;
        let mut remaining = Vec::new();
        for term in with_subqueries {
            if !self.filter_by_join(stage, term)? {
                remaining.push(term);
            }
        }
        self.filter_by(stage, &remaining)
    }

    fn filter_by(&mut self, stage: &mut Stage, terms: &[&Ast]) -> Result<()> {
        let mut provided = Vec::new();
        for term in terms {
            provided.push(self.provide(stage, term)?);
        }
        match self.lower_terms(provided, &|left, right| self.are_apart(left, right))? {
            Some(predicate) => stage.extend(|builder| builder.filter(predicate)),
            None => Ok(()),
        }
    }

    /// Applies `[NOT] EXISTS` or `IN` as a semi or anti join. Says whether `term` is one of them.
    fn filter_by_join(&mut self, stage: &mut Stage, term: &Ast) -> Result<bool> {
        let (tested, join_type) = match (&term.syntax, term.args.as_slice()) {
            (Syntax::Not, [tested]) => (tested, JoinType::LeftAnti),
            _ => (term, JoinType::LeftSemi),
        };
        let derivation =
            AttributeId::of(tested).and_then(|id| self.attribute(id).derivation.clone());
        match derivation {
            Some(Derivation::Exists(subquery)) => {
                self.join(
                    stage,
                    subquery.rows.clone(),
                    join_type,
                    &subquery.correlation,
                )?;
                Ok(true)
            }
            Some(Derivation::Membership { is_found, .. }) if join_type == JoinType::LeftSemi => {
                self.filter_by_join(stage, &self.read(is_found))
            }
            _ => Ok(false),
        }
    }

    /// Joins `right` to the stage, on all of `terms`.
    pub(super) fn join(
        &mut self,
        stage: &mut Stage,
        mut right: Stage,
        join_type: JoinType,
        terms: &[Ast],
    ) -> Result<()> {
        let terms: Vec<_> = terms.iter().map(|term| stage.substitute(term)).collect();
        for id in AttributeId::all_in(&terms) {
            // A subquery is joined to the side whose columns it names.
            let needed = self.dependencies([&self.read(id)]);
            let is_needed = |side: &Stage| needed.iter().any(|&it| self.has(side, it));
            if self.has(&right, id) || (is_needed(&right) && !is_needed(stage)) {
                self.provide_attribute(&mut right, id)?;
            } else {
                self.provide_attribute(stage, id)?;
            }
        }
        let is_on_right = |ast: &Ast| {
            let mut ids = AttributeId::all_in([ast]).into_iter();
            ids.any(|id| self.has(&right, id))
        };
        let is_key = |a: &Ast, b: &Ast| is_on_right(a) != is_on_right(b) || self.are_apart(a, b);
        let condition = self.lower_terms(terms, &is_key)?;
        stage.extend(|builder| match condition {
            None if join_type == JoinType::Inner => builder.cross_join(right.plan),
            _ => builder.join_on(right.plan, join_type, [condition.unwrap_or(lit(true))]),
        })
    }

    fn sources(&self, ast: &Ast) -> BTreeSet<Option<BlockId>> {
        let ids = AttributeId::all_in([ast]).into_iter();
        ids.map(|id| self.attribute(id).source).collect()
    }

    /// Whether two values read no table in common.
    fn are_apart(&self, left: &Ast, right: &Ast) -> bool {
        self.sources(left).is_disjoint(&self.sources(right))
    }

    /// The AND of `terms`, in which NULL may have become FALSE. `is_key` says whether an equality's
    /// sides could be those of a join.
    fn lower_terms(
        &self,
        terms: Vec<Ast>,
        is_key: &dyn Fn(&Ast, &Ast) -> bool,
    ) -> Result<Option<Expr>> {
        let mut lowered = Vec::new();
        let mut opaque = Vec::new();
        for term in terms {
            let bound = self.bind(&term)?;
            let mut may_fail = false;
            bound.visit(&mut |node| may_fail |= !is_infallible(&node.op));
            let sources = self.sources(&term);
            if bound.is_volatile() {
                lowered.push(self.lower(&term)?);
            } else if let Some(equality) = self.as_equality(&term)?
                && is_key(&equality.left, &equality.right)
            {
                lowered.push(self.lower_equality(&equality)?);
            } else if term.syntax == Syntax::Or && sources.len() > 1 && !may_fail {
                // DataFusion finds the join keys that all the alternatives have.
                let mut alternatives = Vec::new();
                for alternative in term.args {
                    let boolean = terms_of(alternative)
                        .into_iter()
                        .map(|it| self.as_boolean(it));
                    alternatives.extend(self.lower_terms(boolean.collect(), is_key)?);
                }
                lowered.extend(disjunction(alternatives));
            } else {
                opaque.push(OpaqueTerm {
                    ast: term,
                    sources,
                    may_fail,
                });
            }
        }
        for ast in guarded(&opaque) {
            lowered.push(self.lower(&self.as_boolean(ast))?);
        }
        Ok(conjunction(lowered))
    }

    /// An untyped NULL may be a term too.
    fn as_boolean(&self, term: Ast) -> Ast {
        match self.type_of(&term) {
            Ok(DataType::Void) => term.cast_to(DataType::Boolean),
            _ => term,
        }
    }

    /// `term` as an equality of two keys, if it equates two values that are not constants.
    pub(super) fn as_equality(&self, term: &Ast) -> Result<Option<Equality>> {
        let Syntax::Compare(comparison @ (Comparison::Eq | Comparison::NullSafeEq)) = term.syntax
        else {
            return Ok(None);
        };
        let [left, right] = term.args.as_slice() else {
            return Ok(None);
        };
        let is_constant = |side: &Ast| AttributeId::all_in([side]).is_empty();
        if is_constant(left) || is_constant(right) {
            return Ok(None);
        }
        let bound = self.bind(term)?;
        let compared = match bound.args.first() {
            Some(compared) if matches!(bound.op, Op::Compare(_)) => compared,
            _ => return Ok(None),
        };
        if !compared.data_type.is_primitive() {
            return Ok(None);
        }
        let is_char = |side: &Ast| {
            AttributeId::of(side).is_some_and(|id| StringLengths::of(self.field(id)).has_char())
        };
        let key = |side: &Ast| {
            if is_char(left) && is_char(right) {
                return Ok(Ast::call("rtrim", [side.clone()]));
            }
            self.key(self.cast(side.clone(), &compared.data_type)?, "a join")
        };
        Ok(Some(Equality {
            left: key(left)?,
            right: key(right)?,
            comparison,
        }))
    }

    /// `value` in this type, with no cast if it has that already.
    pub(super) fn cast(&self, value: Ast, to: &DataType) -> Result<Ast> {
        if self.type_of(&value)? == *to {
            return Ok(value);
        }
        Ok(value.cast_to(to.clone()))
    }

    fn lower_equality(&self, equality: &Equality) -> Result<Expr> {
        let operator = match equality.comparison {
            Comparison::NullSafeEq => Operator::IsNotDistinctFrom,
            _ => Operator::Eq,
        };
        let left = self.lower(&equality.left)?;
        Ok(binary_expr(left, operator, self.lower(&equality.right)?))
    }
}

fn is_infallible(op: &Op) -> bool {
    use Op::{And, Column, Compare, In, IsNull, Like, Literal, Not, Or};
    matches!(
        op,
        Literal(_) | Column(_) | Compare(_) | In(_) | Like { .. } | IsNull | Not | And | Or
    )
}

/// Conditions that amount to `terms`. DataFusion may apply them in any order, so a term that can
/// fail is kept behind the earlier ones on the same tables, as in `n != 0 AND 1 / n > 2`.
fn guarded(terms: &[OpaqueTerm]) -> Vec<Ast> {
    let mut conditions = Vec::new();
    for (index, term) in terms.iter().enumerate() {
        if !term.may_fail {
            conditions.push(term.ast.clone());
            continue;
        }
        let takes_this_in = |later: &OpaqueTerm| later.may_fail && later.sources == term.sources;
        if !terms[index + 1..].iter().any(takes_this_in) {
            let group = terms[..=index]
                .iter()
                .filter(|earlier| earlier.sources.is_subset(&term.sources))
                .map(|earlier| earlier.ast.clone());
            conditions.push(Ast::new(Syntax::And, group.collect()));
        }
    }
    conditions
}
