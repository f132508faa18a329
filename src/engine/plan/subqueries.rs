//! Subqueries in expressions, as joins.
//!
//! The terms of a subquery's WHERE that name the outer query's columns are its *correlation*. They
//! are taken out of it, and become the join's condition.

use std::collections::BTreeSet;
use std::rc::Rc;

use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::{Expr, JoinType};
use sqlparser::ast::{Expr as SqlExpr, Query};

use super::attribute_id::AttributeId;
use super::conditions::Equality;
use super::derivations::{AggregateCall, AggregateSubquery, Derivation, RowSubquery, SortKey};
use super::grouping::Grouping;
use super::names::{ClauseScope, NamedPlan};
use super::ordering::RowRange;
use super::queries::ResolvedQuery;
use super::select::ResolvedSelect;
use super::stage::Stage;
use super::{Planner, refuse};
use crate::error::{Result, bail};
use crate::expr::compare::Comparison;
use crate::expr::parse::{Ast, Syntax};
use crate::protocol::schema::{DataType, Field};

/// The column that DataFusion's mark join adds.
const MARK: &str = "mark";

enum Subquery {
    Rows {
        subquery: RowSubquery,
        values: Vec<Ast>,
        /// If only the first row counts, the order that says which that is.
        first_by: Option<Vec<SortKey>>,
    },
    /// One row of aggregates, which is there where `exists` is TRUE.
    Aggregated { values: Vec<Ast>, exists: Ast },
}

fn is_outer(ast: &Ast, first_own: AttributeId) -> bool {
    AttributeId::all_in([ast])
        .first()
        .is_some_and(|&id| id < first_own)
}

fn is_all_outer(ast: &Ast, first_own: AttributeId) -> bool {
    AttributeId::all_in([ast])
        .last()
        .is_some_and(|&id| id < first_own)
}

impl Planner<'_> {
    pub(super) fn scalar_subquery(
        &mut self,
        query: &Query,
        scope: &ClauseScope<'_>,
    ) -> Result<Ast> {
        let first_own = self.next_attribute();
        let (subquery, values, first_by) = match self.subquery(query, scope)? {
            Subquery::Aggregated { values, exists } => {
                return Ok(Ast::when(exists, only_value(values)?, Ast::null()));
            }
            Subquery::Rows {
                subquery,
                values,
                first_by,
            } => (subquery, values, first_by),
        };
        let value = only_value(values)?;
        let block = self.new_block();
        let result = self.type_of(&value)?;
        let mut first = AggregateCall::new(first_value_udaf(), vec![value]);
        first.order = first_by.clone().unwrap_or_default();
        let mut value = self.add_aggregate(block, first, result);
        let has_one_row = subquery
            .rows
            .plan
            .max_rows()
            .is_some_and(|count| count <= 1);
        if first_by.is_none() && !has_one_row {
            let count = self.add_aggregate(block, AggregateCall::count_rows(), DataType::Long);
            let message = Ast::string("a subquery that stands for a value gives several rows");
            let has_several = count.compare(Comparison::Gt, Ast::long(1));
            value = Ast::when(has_several, Ast::call("raise_error", [message]), value);
        }
        Ok(self
            .join_aggregates(subquery, vec![value], first_own)
            .remove(0))
    }

    pub(super) fn exists(&mut self, query: &Query, scope: &ClauseScope<'_>) -> Result<Ast> {
        match self.subquery(query, scope)? {
            Subquery::Aggregated { exists, .. } => Ok(exists),
            Subquery::Rows { subquery, .. } => {
                let id = self.has_row(&subquery, [])?;
                Ok(self.read(id))
            }
        }
    }

    pub(super) fn in_subquery(
        &mut self,
        tested: &SqlExpr,
        query: &Query,
        scope: &ClauseScope<'_>,
    ) -> Result<Ast> {
        let tested = match tested {
            SqlExpr::Tuple(values) => self.expressions(values, scope)?,
            value => vec![self.expression(value, scope)?],
        };
        let (mut subquery, values) = match self.subquery(query, scope)? {
            Subquery::Aggregated { values, exists } => {
                let all_equal = Ast::new(Syntax::And, equalities(&tested, &values)?);
                return Ok(Ast::new(Syntax::And, vec![exists, all_equal]));
            }
            Subquery::Rows {
                first_by: Some(_), ..
            } => {
                bail!(
                    Unsupported,
                    "IN cannot take a correlated subquery with LIMIT"
                )
            }
            Subquery::Rows {
                subquery, values, ..
            } => (subquery, values),
        };
        let ids = self.materialize(&mut subquery.rows, &values)?;
        let values: Vec<_> = ids.iter().map(|&id| self.read(id)).collect();
        let terms = equalities(&tested, &values)?;
        let all_equal = Ast::new(Syntax::And, terms.clone());
        self.type_of(&all_equal)?;
        let is_found = self.has_row(&subquery, terms)?;

        // Where no row is equal, one that may be makes the result NULL.
        let may_be_found = if let [tested] = tested.as_slice()
            && let [value] = values.as_slice()
        {
            let has_any = self.has_row(&subquery, [])?;
            self.filter(&mut subquery.rows, &[value.clone().is_null()])?;
            let has_null = self.has_row(&subquery, [])?;
            Ast::when(
                tested.clone().is_null(),
                self.read(has_any),
                self.read(has_null),
            )
        } else {
            let id = self.has_row(&subquery, [all_equal.is_null()])?;
            self.read(id)
        };
        let unknown = Ast::new(Syntax::And, vec![may_be_found, Ast::null()]);
        let value = Rc::new(Ast::new(Syntax::Or, vec![self.read(is_found), unknown]));
        let id = self.add_attribute(Field::new("in", DataType::Boolean));
        Ok(self.derive_by(id, Derivation::Membership { value, is_found }))
    }

    /// Spark gives FALSE, and not NULL, for an unknown `[NOT] IN (subquery)` that is selected.
    pub(super) fn two_valued(&self, value: Ast) -> Ast {
        let tested = match value.args.as_slice() {
            [tested] if value.syntax == Syntax::Not => tested,
            _ => &value,
        };
        let derivation =
            AttributeId::of(tested).and_then(|id| self.attribute(id).derivation.as_ref());
        match derivation {
            Some(Derivation::Membership { .. }) => {
                Ast::call("coalesce", [value, Ast::boolean(false)])
            }
            _ => value,
        }
    }

    /// The attribute that says whether an outer row sees a row for which `terms` are TRUE.
    fn has_row(
        &mut self,
        subquery: &RowSubquery,
        terms: impl IntoIterator<Item = Ast>,
    ) -> Result<AttributeId> {
        let mut subquery = subquery.clone();
        subquery.correlation.extend(terms);
        if subquery.correlation.is_empty() {
            subquery.rows.extend(|builder| builder.limit(0, Some(1)))?;
        }
        let id = self.add_attribute(Field::new("exists", DataType::Boolean));
        self.derive_by(id, Derivation::Exists(Rc::new(subquery)));
        Ok(id)
    }

    fn subquery(&mut self, query: &Query, scope: &ClauseScope<'_>) -> Result<Subquery> {
        let first_own = self.next_attribute();
        let outer = ClauseScope {
            aliases: &[],
            ..*scope
        };
        let select = match self.resolve_query(query, Some(&outer))? {
            ResolvedQuery::Planned(relation) => return Ok(self.uncorrelated(relation)),
            ResolvedQuery::Select(select) => *select,
        };
        let results = select.results();
        let calls: Vec<_> = self
            .aggregates_in(&results)
            .into_iter()
            .filter_map(|id| self.aggregate_call(id))
            .collect();
        let operands = calls.iter().flat_map(|call| call.operands());
        if select
            .filter
            .iter()
            .chain(&results)
            .chain(operands)
            .any(|ast| is_outer(ast, first_own))
        {
            return self.correlated(select, first_own);
        }
        let relation = self.plan_select(&select)?;
        Ok(self.uncorrelated(relation))
    }

    fn uncorrelated(&self, relation: NamedPlan) -> Subquery {
        let values = relation
            .columns
            .iter()
            .map(|it| self.read(it.attribute))
            .collect();
        let subquery = RowSubquery {
            rows: relation.plan.into(),
            correlation: Vec::new(),
        };
        Subquery::Rows {
            subquery,
            values,
            first_by: None,
        }
    }

    fn correlated(
        &mut self,
        mut select: ResolvedSelect,
        first_own: AttributeId,
    ) -> Result<Subquery> {
        let has_limit = select.range != RowRange::default();
        let takes_first = select.range
            == RowRange {
                skip: 0,
                limit: Some(1),
            };
        let has_sets = select.grouping.as_ref().is_some_and(|it| it.sets.is_some());
        let has_windows =
            !select.qualify.is_empty() || !self.windows_in(&select.results()).is_empty();
        refuse([
            (
                "a correlated subquery with OFFSET or a LIMIT other than 1",
                has_limit && !takes_first,
            ),
            ("a correlated subquery with grouping sets", has_sets),
            ("a correlated subquery with a window function", has_windows),
            (
                "a correlated subquery that selects explode()",
                !select.generators.is_empty(),
            ),
        ])?;
        let (mut correlation, filter): (Vec<_>, Vec<_>) = select
            .filter
            .into_iter()
            .partition(|term| is_outer(term, first_own));
        select.filter = filter;
        let mut values: Vec<_> = select.items.iter().map(|item| item.value.clone()).collect();

        if select
            .grouping
            .as_ref()
            .is_some_and(|it| it.keys.is_empty())
        {
            let mut rows = select.input;
            self.filter(&mut rows, &select.filter)?;
            let holds = Ast::new(Syntax::And, select.having);
            values.push(holds.compare(Comparison::NullSafeEq, Ast::boolean(true)));
            let mut values =
                self.join_aggregates(RowSubquery { rows, correlation }, values, first_own);
            let exists = values.remove(values.len() - 1);
            return Ok(Subquery::Aggregated { values, exists });
        }
        if select.is_distinct && select.grouping.is_none() && !takes_first {
            // Only a value needs its rows to be distinct, and only keys allow that before the join.
            if self.correlation_keys(&correlation, first_own)?.is_some() {
                select.grouping = Some(Grouping::by(values.clone()));
            }
        }
        if let Some(grouping) = &mut select.grouping {
            let Some(keys) = self.correlation_keys(&correlation, first_own)? else {
                bail!(
                    Unsupported,
                    "a subquery with GROUP BY can be correlated only by equalities"
                );
            };
            correlation.clear();
            for key in keys {
                grouping.add_key(key.left.clone());
                correlation.push(key.left.compare(key.comparison, key.right));
            }
        }
        let mut rows = self.filter_and_group(&select)?;
        for ast in correlation
            .iter_mut()
            .chain(&mut values)
            .chain(select.order.iter_mut().map(|key| &mut key.value))
        {
            *ast = rows.substitute(ast);
            for id in AttributeId::all_in([&*ast]).split_off(&first_own) {
                self.provide_attribute(&mut rows, id)?;
                self.settle(id);
            }
        }
        let subquery = RowSubquery {
            rows: rows.plan.into(),
            correlation,
        };
        Ok(Subquery::Rows {
            subquery,
            values,
            first_by: takes_first.then_some(select.order),
        })
    }

    /// The terms as equalities of the subquery's values, on the left, with the outer query's.
    /// `None` unless all are such.
    fn correlation_keys(
        &self,
        terms: &[Ast],
        first_own: AttributeId,
    ) -> Result<Option<Vec<Equality>>> {
        let mut keys = Vec::new();
        for term in terms {
            let Some(mut key) = self.as_equality(term)? else {
                return Ok(None);
            };
            if is_outer(&key.left, first_own) {
                std::mem::swap(&mut key.left, &mut key.right);
            }
            if is_outer(&key.left, first_own) || !is_all_outer(&key.right, first_own) {
                return Ok(None);
            }
            keys.push(key);
        }
        Ok(Some(keys))
    }

    /// Hands the aggregates in `values` to the outer query, which gets them by a join.
    fn join_aggregates(
        &mut self,
        subquery: RowSubquery,
        values: Vec<Ast>,
        first_own: AttributeId,
    ) -> Vec<Ast> {
        let own = self
            .aggregates_in(&values)
            .split_off(&first_own)
            .into_iter();
        let calls: Vec<_> = own
            .filter_map(|id| Some((id, self.aggregate_call(id)?)))
            .collect();
        let RowSubquery { rows, correlation } = subquery;
        let subquery = Rc::new(AggregateSubquery {
            rows,
            correlation,
            calls,
            first_own,
        });
        for (id, _) in &subquery.calls {
            self.derive_by(*id, Derivation::SubqueryAggregate(subquery.clone()));
        }
        // An outer row that sees no row finds no group, and its counts are zero.
        let mut or_zero = |node: &Ast| {
            let id = AttributeId::of(node)?;
            let is_count = subquery
                .calls
                .iter()
                .any(|(it, call)| *it == id && call.is_count());
            is_count.then(|| Ast::call("coalesce", [node.clone(), Ast::long(0)]))
        };
        values
            .iter()
            .map(|value| value.replaced(&mut or_zero))
            .collect()
    }

    /// The call that an attribute holds, if it is an aggregate.
    pub(super) fn aggregate_call(&self, id: AttributeId) -> Option<Rc<AggregateCall>> {
        match self.attribute(id).derivation.as_ref()? {
            Derivation::Aggregate(call) => Some(call.clone()),
            Derivation::SubqueryAggregate(subquery) => {
                let (_, call) = subquery.calls.iter().find(|(other, _)| *other == id)?;
                Some(call.clone())
            }
            _ => None,
        }
    }

    pub(super) fn add_exists(
        &mut self,
        stage: &mut Stage,
        id: AttributeId,
        subquery: &RowSubquery,
    ) -> Result<()> {
        self.join(
            stage,
            subquery.rows.clone(),
            JoinType::LeftMark,
            &subquery.correlation,
        )?;
        self.adopt(stage, &[(MARK.to_owned(), id)])
    }

    pub(super) fn add_subquery_aggregates(
        &mut self,
        stage: &mut Stage,
        subquery: &AggregateSubquery,
    ) -> Result<()> {
        let first_own = subquery.first_own;
        let operands: Vec<_> = subquery
            .calls
            .iter()
            .flat_map(|(_, call)| call.operands())
            .collect();
        let mut rows = subquery.rows.clone();
        let keys = match self.correlation_keys(&subquery.correlation, first_own)? {
            Some(keys) if !operands.iter().any(|ast| is_outer(ast, first_own)) => keys,
            _ => {
                let mut named = AttributeId::all_in(subquery.correlation.iter().chain(operands));
                named.retain(|&id| id < first_own);
                let keys = self.join_outer_values(&mut rows, stage, &named)?;
                self.filter(&mut rows, &subquery.correlation)?;
                keys
            }
        };
        let grouping = Grouping::by(keys.iter().map(|key| key.left.clone()));
        let aggregates = subquery.calls.iter().map(|(id, _)| *id).collect();
        self.group(&mut rows, &grouping, &aggregates, "a subquery")?;
        let join_type = if keys.is_empty() {
            JoinType::Inner
        } else {
            JoinType::Left
        };
        let mut terms = Vec::new();
        for key in keys {
            let group_key = self.provide(&mut rows, &key.left)?;
            terms.push(group_key.compare(key.comparison, key.right));
        }
        // The keys are dropped, as a subquery may be joined again further up.
        let mut kept = stage.columns();
        self.join(stage, rows, join_type, &terms)?;
        kept.extend(aggregates.iter().map(|&id| self.column(id)));
        stage.extend(|builder| builder.project(kept))
    }

    /// Pairs each of a subquery's rows with each distinct combination of the `outer` attributes, for
    /// which copies then stand. Gives the equalities of the copies with the originals.
    fn join_outer_values(
        &mut self,
        rows: &mut Stage,
        outer_rows: &Stage,
        outer: &BTreeSet<AttributeId>,
    ) -> Result<Vec<Equality>> {
        let mut distinct = outer_rows.clone();
        let originals: Vec<_> = outer.iter().map(|&id| self.read(id)).collect();
        self.group(
            &mut distinct,
            &Grouping::by(originals.clone()),
            &BTreeSet::new(),
            "a subquery",
        )?;
        let source = self.new_block();
        let mut copies: Vec<Expr> = Vec::new();
        let mut keys = Vec::new();
        for original in originals {
            let copy = self.add_like("outer", &original)?;
            self.set_source(copy, source);
            let value = self.provide(&mut distinct, &original)?;
            copies.push(self.lower(&value)?.alias(&self.field(copy).name));
            rows.remember(original.clone(), self.read(copy));
            keys.push(Equality {
                left: self.read(copy),
                right: original,
                comparison: Comparison::NullSafeEq,
            });
        }
        distinct.extend(|builder| builder.project(copies))?;
        self.join(rows, distinct, JoinType::Inner, &[])?;
        Ok(keys)
    }
}

fn only_value(values: Vec<Ast>) -> Result<Ast> {
    match <[Ast; 1]>::try_from(values) {
        Ok([value]) => Ok(value),
        Err(values) => bail!(
            InvalidInput,
            "a subquery that stands for a value must have one column, not {}",
            values.len()
        ),
    }
}

fn equalities(tested: &[Ast], values: &[Ast]) -> Result<Vec<Ast>> {
    if tested.len() != values.len() {
        bail!(
            InvalidInput,
            "IN compares {} values with a subquery of {} columns",
            tested.len(),
            values.len()
        );
    }
    Ok(std::iter::zip(tested, values)
        .map(|(tested, value)| tested.clone().compare(Comparison::Eq, value.clone()))
        .collect())
}
