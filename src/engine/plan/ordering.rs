//! ORDER BY, LIMIT and OFFSET.

use datafusion::logical_expr::SortExpr;
use sqlparser::ast::{
    Expr as SqlExpr, Fetch, LimitClause, Offset, OrderBy, OrderByExpr, OrderByKind, OrderByOptions,
    UnaryOperator, Value,
};

use super::derivations::SortKey;
use super::names::{ClauseScope, NamedValue};
use super::stage::Stage;
use super::{Planner, refuse, unsupported};
use crate::error::{Result, bail};
use crate::expr::parse::Ast;

/// The rows that LIMIT and OFFSET keep.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct RowRange {
    pub skip: usize,
    pub limit: Option<usize>,
}

/// The item of the SELECT list that `expr` names by its position, if it is a number.
pub fn by_position<'a>(expr: &SqlExpr, items: &'a [NamedValue]) -> Result<Option<&'a NamedValue>> {
    let Some(position) = integer_in(expr) else {
        return Ok(None);
    };
    let index = usize::try_from(position)
        .ok()
        .and_then(|it| it.checked_sub(1));
    match index.and_then(|index| items.get(index)) {
        Some(item) => Ok(Some(item)),
        None => bail!(
            InvalidInput,
            "there is no column {position} among the {} selected",
            items.len()
        ),
    }
}

fn integer_in(expr: &SqlExpr) -> Option<i32> {
    match expr {
        SqlExpr::Nested(inner) => integer_in(inner),
        SqlExpr::UnaryOp {
            op: UnaryOperator::Minus,
            expr,
        } => integer_in(expr)?.checked_neg(),
        SqlExpr::Value(constant) => match &constant.value {
            Value::Number(digits, false) => digits.parse().ok(),
            _ => None,
        },
        _ => None,
    }
}

impl Planner<'_> {
    /// The keys of a query, which may name the selected columns by position.
    pub(super) fn order_by(
        &mut self,
        order: &OrderBy,
        scope: &ClauseScope<'_>,
    ) -> Result<Vec<SortKey>> {
        let OrderBy { kind, interpolate } = order;
        refuse([("INTERPOLATE", interpolate.is_some())])?;
        let mut keys = Vec::new();
        match kind {
            OrderByKind::All(options) => {
                for item in scope.aliases {
                    keys.push(self.sort_key(item.value.clone(), options)?);
                }
            }
            OrderByKind::Expressions(exprs) => {
                for key in exprs {
                    match by_position(&key.expr, scope.aliases)? {
                        Some(item) if key.with_fill.is_none() => {
                            keys.push(self.sort_key(item.value.clone(), &key.options)?);
                        }
                        _ => keys.extend(self.sort_keys(std::slice::from_ref(key), scope)?),
                    }
                }
            }
        }
        Ok(keys)
    }

    pub(super) fn sort_keys(
        &mut self,
        exprs: &[OrderByExpr],
        scope: &ClauseScope<'_>,
    ) -> Result<Vec<SortKey>> {
        let mut keys = Vec::new();
        for OrderByExpr {
            expr,
            options,
            with_fill,
        } in exprs
        {
            refuse([("WITH FILL", with_fill.is_some())])?;
            let value = self.expression(expr, scope)?;
            keys.push(self.sort_key(value, options)?);
        }
        Ok(keys)
    }

    fn sort_key(&self, value: Ast, options: &OrderByOptions) -> Result<SortKey> {
        let OrderByOptions { asc, nulls_first } = *options;
        let is_ascending = asc.unwrap_or(true);
        Ok(SortKey {
            value: self.key(value, "ORDER BY")?,
            is_ascending,
            has_nulls_first: nulls_first.unwrap_or(is_ascending),
        })
    }

    pub(super) fn lower_sort_keys(
        &mut self,
        stage: &mut Stage,
        keys: &[SortKey],
    ) -> Result<Vec<SortExpr>> {
        let ids = self.materialize(stage, keys.iter().map(|key| &key.value))?;
        Ok(std::iter::zip(ids, keys)
            .map(|(id, key)| self.column(id).sort(key.is_ascending, key.has_nulls_first))
            .collect())
    }

    pub(super) fn sort_and_limit(
        &mut self,
        stage: &mut Stage,
        keys: &[SortKey],
        range: RowRange,
    ) -> Result<()> {
        if !keys.is_empty() {
            let keys = self.lower_sort_keys(stage, keys)?;
            stage.extend(|builder| builder.sort(keys))?;
        }
        if range != RowRange::default() {
            stage.extend(|builder| builder.limit(range.skip, range.limit))?;
        }
        Ok(())
    }

    pub(super) fn row_range(
        &mut self,
        clause: Option<&LimitClause>,
        fetch: Option<&Fetch>,
    ) -> Result<RowRange> {
        if let Some(fetch) = fetch {
            return unsupported(fetch);
        }
        let mut range = RowRange::default();
        match clause {
            None => {}
            Some(LimitClause::LimitOffset {
                limit,
                offset,
                limit_by,
            }) if limit_by.is_empty() => {
                if let Some(limit) = limit {
                    range.limit = Some(self.row_count(limit, "LIMIT")?);
                }
                if let Some(Offset { value, rows: _ }) = offset {
                    range.skip = self.row_count(value, "OFFSET")?;
                }
            }
            Some(other) => return unsupported(other),
        }
        Ok(range)
    }

    pub(super) fn row_count(&mut self, expr: &SqlExpr, clause: &'static str) -> Result<usize> {
        let count = self.expression(expr, &ClauseScope::new(clause, &[], None))?;
        match self.integer_constant(&count, clause)?.try_into() {
            Ok(count) => Ok(count),
            Err(_) => bail!(InvalidInput, "{clause} must not be negative"),
        }
    }
}
