//! GROUP BY, with its grouping sets.

use std::collections::BTreeSet;

use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::{Aggregate, Expr, GroupingSet, ident, lit};
use sqlparser::ast::{Expr as SqlExpr, GroupByExpr, GroupByWithModifier};

use super::attribute_id::AttributeId;
use super::calls::CallSyntax;
use super::derivations::Derivation;
use super::names::{ClauseScope, NamedValue, Precedence};
use super::ordering::by_position;
use super::stage::Stage;
use super::{Planner, unsupported};
use crate::error::{Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::parse::Ast;
use crate::protocol::schema::{DataType, Field};

const MAX_GROUPING_SETS: usize = 4096;
/// Each has a bit of a long, beside those that tell equal sets apart.
const MAX_GROUPING_SET_KEYS: usize = 48;

const ROW_COUNT: &str = "row count";

/// Positions among a grouping's keys.
type KeySet = Vec<usize>;

#[derive(Clone, Default)]
pub struct Grouping {
    /// No two are equal.
    pub keys: Vec<Ast>,
    /// `None` for the one set of all the keys.
    pub sets: Option<Vec<KeySet>>,
}

impl Grouping {
    pub fn by(keys: impl IntoIterator<Item = Ast>) -> Self {
        let mut grouping = Self::default();
        for key in keys {
            grouping.add_key(key);
        }
        grouping
    }

    pub fn add_key(&mut self, key: Ast) -> usize {
        self.keys
            .iter()
            .position(|it| *it == key)
            .unwrap_or_else(|| {
                self.keys.push(key);
                self.keys.len() - 1
            })
    }
}

fn rollup(items: &[KeySet]) -> Vec<KeySet> {
    (0..=items.len())
        .rev()
        .map(|len| items[..len].concat())
        .collect()
}

fn cube(items: &[KeySet]) -> Result<Vec<KeySet>> {
    items.iter().try_fold(vec![Vec::new()], |sets, item| {
        product(&sets, &[item.clone(), Vec::new()])
    })
}

fn product(left: &[KeySet], right: &[KeySet]) -> Result<Vec<KeySet>> {
    if left.len().saturating_mul(right.len()) > MAX_GROUPING_SETS {
        bail!(
            InvalidInput,
            "a query may have at most {MAX_GROUPING_SETS} grouping sets"
        );
    }
    let joined = |a: &KeySet| {
        right
            .iter()
            .map(|b| [a.as_slice(), b].concat())
            .collect::<Vec<_>>()
    };
    Ok(left.iter().flat_map(joined).collect())
}

impl Planner<'_> {
    /// `None` without a GROUP BY. The scope's aliases are the SELECT list.
    pub(super) fn group_by(
        &mut self,
        clause: &GroupByExpr,
        scope: &ClauseScope<'_>,
    ) -> Result<Option<Grouping>> {
        let mut grouping = Grouping::default();
        let (exprs, modifiers) = match clause {
            GroupByExpr::All(modifiers) if modifiers.is_empty() => {
                let values = scope.aliases.iter().map(|item| item.value.clone());
                let is_key = |value: &Ast| self.aggregates_in([value]).is_empty();
                return Ok(Some(Grouping::by(values.filter(is_key))));
            }
            GroupByExpr::All(_) => return unsupported(clause),
            GroupByExpr::Expressions(exprs, modifiers) => (exprs, modifiers),
        };
        if exprs.is_empty() && modifiers.is_empty() {
            return Ok(None);
        }
        let mut sets = vec![Vec::new()];
        let mut has_sets = !modifiers.is_empty();
        for expr in exprs {
            has_sets |= matches!(
                expr,
                SqlExpr::Rollup(_) | SqlExpr::Cube(_) | SqlExpr::GroupingSets(_)
            );
            sets = product(&sets, &self.key_sets(expr, &mut grouping, scope)?)?;
        }
        let singles: Vec<_> = (0..grouping.keys.len()).map(|key| vec![key]).collect();
        match modifiers.as_slice() {
            [] => {}
            [GroupByWithModifier::Rollup] if sets.len() == 1 => sets = rollup(&singles),
            [GroupByWithModifier::Cube] if sets.len() == 1 => sets = cube(&singles)?,
            [GroupByWithModifier::GroupingSets(expr)] if sets.len() == 1 => {
                sets = self.key_sets(expr, &mut grouping, scope)?;
            }
            _ => return unsupported(clause),
        }
        grouping.sets = has_sets.then_some(sets);
        Ok(Some(grouping))
    }

    /// The sets that one item of GROUP BY stands for. Their keys are added to `grouping`.
    fn key_sets(
        &mut self,
        expr: &SqlExpr,
        grouping: &mut Grouping,
        scope: &ClauseScope<'_>,
    ) -> Result<Vec<KeySet>> {
        let mut convert = |lists: &[Vec<SqlExpr>]| -> Result<Vec<KeySet>> {
            let mut sets = Vec::new();
            for list in lists {
                let mut set = Vec::new();
                for key in list {
                    set.push(grouping.add_key(self.grouping_key(key, scope)?));
                }
                sets.push(set);
            }
            Ok(sets)
        };
        match expr {
            SqlExpr::Rollup(lists) => Ok(rollup(&convert(lists)?)),
            SqlExpr::Cube(lists) => cube(&convert(lists)?),
            SqlExpr::GroupingSets(lists) => convert(lists),
            SqlExpr::Tuple(list) => convert(std::slice::from_ref(list)),
            key => convert(&[vec![key.clone()]]),
        }
    }

    fn grouping_key(&mut self, expr: &SqlExpr, scope: &ClauseScope<'_>) -> Result<Ast> {
        let key = match by_position(expr, scope.aliases)? {
            Some(item) => item.value.clone(),
            None => {
                let key = self.expression(expr, scope)?;
                // A long item of the SELECT list is shared, and must match when it is spelled out.
                let holds_key = |item: &&NamedValue| self.shared_value(&item.value) == Some(&key);
                scope
                    .aliases
                    .iter()
                    .find(holds_key)
                    .map_or(key.clone(), |item| item.value.clone())
            }
        };
        if !self.aggregates_in([&key]).is_empty() || !self.windows_in([&key]).is_empty() {
            bail!(
                InvalidInput,
                "GROUP BY {expr} is an aggregate or a window function"
            );
        }
        Ok(key)
    }

    /// Gives each constant key of grouping sets an attribute, as it is NULL in the sets that lack it.
    pub(super) fn share_constant_keys(
        &mut self,
        grouping: &mut Grouping,
        items: &mut [NamedValue],
    ) -> Result<()> {
        for key in &mut grouping.keys {
            if grouping.sets.is_some() && AttributeId::all_in([&*key]).is_empty() {
                let shared = self.share(key.clone())?;
                for item in items.iter_mut().filter(|item| item.value == *key) {
                    item.value = shared.clone();
                }
                *key = shared;
            }
        }
        Ok(())
    }

    /// `grouping(key)` or `grouping_id(key, ...)`.
    pub(super) fn grouping_function(
        &mut self,
        call: &CallSyntax<'_>,
        scope: &ClauseScope<'_>,
    ) -> Result<Ast> {
        if scope.aggregates.is_none() || call.has_star {
            bail!(InvalidInput, "it cannot stand so in {}", scope.clause);
        }
        let inner = ClauseScope {
            precedence: Precedence::Column,
            ..*scope
        };
        let keys = self.expressions(call.args.iter().copied(), &inner)?;
        let result = match (call.name.as_str(), keys.len()) {
            ("grouping_id", _) => DataType::Long,
            (_, 1) => DataType::Byte,
            _ => bail!(InvalidInput, "it takes one key"),
        };
        let id = self.add_attribute(Field::new("grouping", DataType::Long));
        Ok(self
            .derive_by(id, Derivation::GroupingId(keys.into()))
            .cast_to(result))
    }

    /// The attributes that `asts` need of their own SELECT's grouping.
    pub(super) fn aggregates_in<'a>(
        &self,
        asts: impl IntoIterator<Item = &'a Ast>,
    ) -> BTreeSet<AttributeId> {
        let mut ids = self.dependencies(asts);
        ids.retain(|&id| {
            matches!(
                self.attribute(id).derivation,
                Some(Derivation::Aggregate(_) | Derivation::GroupingId(_))
            )
        });
        ids
    }

    /// Leaves the stage one row for each group, with the keys and the `aggregates`. `clause` is for
    /// messages.
    pub(super) fn group(
        &mut self,
        stage: &mut Stage,
        grouping: &Grouping,
        aggregates: &BTreeSet<AttributeId>,
        clause: &'static str,
    ) -> Result<()> {
        let mut keys = Vec::new();
        for key in &grouping.keys {
            keys.push(self.key(key.clone(), clause)?);
        }
        let key_ids = self.materialize(stage, &keys)?;
        let mut calls = Vec::new();
        let mut raw = Vec::new();
        for &id in aggregates {
            if let Some(call) = self.aggregate_call(id) {
                calls.push(self.lower_aggregate(stage, &call)?.alias(self.raw_name(id)));
                raw.push((self.raw_name(id), id));
            }
        }
        let set_id = self.add_attribute(Field::new("grouping", DataType::Long));
        raw.push((Aggregate::INTERNAL_GROUPING_ID.to_owned(), set_id));
        let group_exprs = self.lower_keys(grouping, &key_ids)?;
        if grouping.sets.is_some() || (group_exprs.is_empty() && calls.is_empty()) {
            calls.push(count_all().alias(ROW_COUNT));
        }
        stage.extend(|builder| builder.aggregate(group_exprs, calls))?;
        if grouping.sets.is_some() {
            // In Spark, even the empty set has no group if there are no rows.
            stage.extend(|builder| builder.filter(ident(ROW_COUNT).gt(lit(0i64))))?;
            let mut columns = stage.columns();
            columns.pop();
            stage.extend(|builder| builder.project(columns))?;
        } else if grouping.keys.is_empty() {
            // DataFusion would push a filter that reads no column below the aggregate, whose one
            // row would then pass. No filter gets past a limit.
            stage.extend(|builder| builder.limit(0, Some(1)))?;
        }
        self.adopt(stage, &raw)?;

        stage.computed.clear();
        stage.grouped_by = Some(clause);
        for (key, &id) in grouping.keys.iter().zip(&key_ids) {
            stage.remember(key.clone(), self.read(id));
            if let Some(value) = self.shared_value(key) {
                stage.remember(value.clone(), self.read(id));
            }
        }
        for &id in aggregates {
            if let Some(Derivation::GroupingId(asked)) = &self.attribute(id).derivation {
                let bits = grouping_bits(grouping, asked, &self.read(set_id))?;
                stage.remember(self.read(id), bits);
            }
        }
        Ok(())
    }

    fn lower_keys(&self, grouping: &Grouping, ids: &[AttributeId]) -> Result<Vec<Expr>> {
        let Some(sets) = &grouping.sets else {
            return Ok(ids.iter().map(|&id| self.column(id)).collect());
        };
        if order_of_keys(sets).len() != ids.len()
            || !(1..=MAX_GROUPING_SET_KEYS).contains(&ids.len())
        {
            bail!(
                Unsupported,
                "grouping sets need from 1 to {MAX_GROUPING_SET_KEYS} keys, each in some set"
            );
        }
        let lower_set = |set: &KeySet| {
            let distinct = order_of_keys(std::slice::from_ref(set)).into_iter();
            distinct.map(|key| self.column(ids[key])).collect()
        };
        let sets = GroupingSet::GroupingSets(sets.iter().map(lower_set).collect());
        Ok(vec![Expr::GroupingSet(sets)])
    }
}

/// The keys as they first appear in the sets, which is the order of DataFusion's bits.
fn order_of_keys(sets: &[KeySet]) -> KeySet {
    let mut seen = BTreeSet::new();
    let mut keys = sets.concat();
    keys.retain(|key| seen.insert(*key));
    keys
}

/// The value of `grouping_id(asked)`, from DataFusion's own id of the set.
fn grouping_bits(grouping: &Grouping, asked: &[Ast], set_id: &Ast) -> Result<Ast> {
    let Some(sets) = &grouping.sets else {
        bail!(
            InvalidInput,
            "grouping() needs ROLLUP, CUBE or GROUPING SETS"
        );
    };
    let order = order_of_keys(sets);
    let mut bits = Ast::long(0);
    for key in if asked.is_empty() {
        &grouping.keys
    } else {
        asked
    } {
        let Some(bit) = order.iter().rev().position(|&it| grouping.keys[it] == *key) else {
            bail!(InvalidInput, "grouping() takes only keys of GROUP BY");
        };
        let shifted = Ast::call("div", [set_id.clone(), Ast::long(1 << bit)]);
        let is_absent = shifted.arithmetic(Arithmetic::Remainder, Ast::long(2));
        let doubled = bits.arithmetic(Arithmetic::Multiply, Ast::long(2));
        bits = doubled.arithmetic(Arithmetic::Add, is_absent);
    }
    Ok(bits)
}
