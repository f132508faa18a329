//! One SELECT: its clauses are first resolved, and then applied in SQL's order.

use std::ops::ControlFlow;

use sqlparser::ast::{
    self as sql, Distinct, ExceptSelectItem, Expr as SqlExpr, Ident, OrderBy, OrderByExpr,
    OrderByKind, SelectFlavor, SelectItem, SelectItemQualifiedWildcardKind,
    WildcardAdditionalOptions, visit_expressions_mut,
};

use super::attribute_id::AttributeId;
use super::conditions::terms_of;
use super::derivations::SortKey;
use super::generators::{Generator, as_generator_call};
use super::grouping::Grouping;
use super::names::{
    ClauseScope, ColumnBinding, NamedPlan, NamedValue, Precedence, Visibility, name_parts,
    rename_values,
};
use super::ordering::RowRange;
use super::stage::Stage;
use super::{Planner, refuse, unsupported};
use crate::error::{Result, bail};
use crate::expr::parse::{Ast, Syntax};
use crate::protocol::schema::{DataType, same_name};

/// A SELECT whose names are resolved.
pub struct ResolvedSelect {
    pub input: Stage,
    /// The terms of WHERE.
    pub filter: Vec<Ast>,
    /// `None` if the rows are not aggregated.
    pub grouping: Option<Grouping>,
    pub having: Vec<Ast>,
    pub qualify: Vec<Ast>,
    pub generators: Vec<Generator>,
    pub items: Vec<NamedValue>,
    pub is_distinct: bool,
    pub order: Vec<SortKey>,
    pub range: RowRange,
}

impl ResolvedSelect {
    /// The expressions that are evaluated after grouping.
    pub fn results(&self) -> Vec<Ast> {
        let items = self.items.iter().map(|item| &item.value);
        let keys = self.order.iter().map(|key| &key.value);
        let arrays = self.generators.iter().flat_map(Generator::arrays);
        let conditions = self.having.iter().chain(&self.qualify);
        items
            .chain(keys)
            .chain(arrays)
            .chain(conditions)
            .cloned()
            .collect()
    }
}

impl Planner<'_> {
    pub(super) fn resolve_select(
        &mut self,
        select: &sql::Select,
        order_by: Option<&OrderBy>,
        range: RowRange,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<ResolvedSelect> {
        let sql::Select {
            select_token: _,
            optimizer_hints: _,
            distinct,
            select_modifiers,
            top,
            top_before_distinct: _,
            projection,
            exclude,
            into,
            from,
            lateral_views,
            prewhere,
            selection,
            connect_by,
            group_by,
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify,
            window_before_qualify: _,
            value_table_mode,
            flavor,
        } = select;
        refuse([
            ("SELECT INTO", into.is_some()),
            ("DISTINCT ON", matches!(distinct, Some(Distinct::On(_)))),
            ("TOP", top.is_some()),
            ("EXCLUDE", exclude.is_some()),
            ("PREWHERE", prewhere.is_some()),
            ("CONNECT BY", !connect_by.is_empty()),
            ("FROM before SELECT", *flavor != SelectFlavor::Standard),
            (
                "a modifier of SELECT",
                select_modifiers.is_some() || value_table_mode.is_some(),
            ),
        ])?;

        let block = self.new_block();
        let mut input = self.tables_of(from, outer)?;
        for view in lateral_views {
            input = self.lateral_view(input, view, outer)?;
        }
        let of_rows = |clause| ClauseScope::new(clause, &input.columns, outer);
        let of_groups = |clause| ClauseScope {
            aggregates: Some(block),
            windows: Some(named_window),
            ..of_rows(clause)
        };
        let filter = self.terms(selection.as_ref(), &of_rows("WHERE"))?;
        let mut generators = Vec::new();
        let mut items =
            self.select_list(projection, &of_groups("the SELECT list"), &mut generators)?;
        let mut grouping = self.group_by(
            group_by,
            &ClauseScope {
                aliases: &items,
                ..of_rows("GROUP BY")
            },
        )?;

        if let Some(grouping) = &mut grouping {
            self.share_constant_keys(grouping, &mut items)?;
        }

        let keys = grouping.as_ref().map_or(&[][..], |grouping| &grouping.keys);
        let mut scope = ClauseScope {
            aliases: &items,
            precedence: Precedence::GroupingKey(keys),
            windows: None,
            ..of_groups("HAVING")
        };
        let having_terms = self.terms(having.as_ref(), &scope)?;
        scope.clause = "QUALIFY";
        scope.windows = Some(named_window);
        if grouping.is_none() {
            scope.precedence = Precedence::Column;
        }
        let qualify = self.terms(qualify.as_ref(), &scope)?;
        scope.clause = "ORDER BY";
        scope.precedence = Precedence::Alias;
        // All the rows are one partition here, so any distribution holds.
        self.expressions(distribute_by, &scope)?;
        let partition_order = order_within_partitions(sort_by, cluster_by);
        let order = match (order_by, &partition_order) {
            (Some(_), Some(_)) => bail!(InvalidInput, "ORDER BY excludes SORT BY and CLUSTER BY"),
            (Some(order), None) | (None, Some(order)) => self.order_by(order, &scope)?,
            (None, None) => Vec::new(),
        };

        let mut resolved = ResolvedSelect {
            input: input.plan.into(),
            filter,
            grouping,
            having: having_terms,
            qualify,
            generators,
            items,
            is_distinct: *distinct == Some(Distinct::Distinct),
            order,
            range,
        };
        if having.is_some() || !self.aggregates_in(&resolved.results()).is_empty() {
            resolved.grouping.get_or_insert_default();
        }
        Ok(resolved)
    }

    fn terms(&mut self, condition: Option<&SqlExpr>, scope: &ClauseScope<'_>) -> Result<Vec<Ast>> {
        match condition {
            Some(condition) => Ok(terms_of(self.condition(condition, scope)?)),
            None => Ok(Vec::new()),
        }
    }

    /// The rows after WHERE, GROUP BY and HAVING.
    pub(super) fn filter_and_group(&mut self, select: &ResolvedSelect) -> Result<Stage> {
        let mut stage = select.input.clone();
        self.filter(&mut stage, &select.filter)?;
        if let Some(grouping) = &select.grouping {
            let aggregates = self.aggregates_in(&select.results());
            self.group(&mut stage, grouping, &aggregates, "GROUP BY")?;
            self.filter(&mut stage, &select.having)?;
        }
        Ok(stage)
    }

    pub(super) fn plan_select(&mut self, select: &ResolvedSelect) -> Result<NamedPlan> {
        let mut stage = self.filter_and_group(select)?;
        for generator in &select.generators {
            self.generate(&mut stage, generator)?;
        }
        self.provide_windows(&mut stage, &select.results())?;
        self.filter(&mut stage, &select.qualify)?;
        if select.is_distinct {
            let values = select.items.iter().map(|item| item.value.clone());
            self.group(
                &mut stage,
                &Grouping::by(values),
                &Default::default(),
                "SELECT DISTINCT",
            )?;
        }
        self.project(stage, &select.items, &select.order, select.range)
    }

    /// The relation of `items`, in the order of `keys`.
    pub(super) fn project(
        &mut self,
        mut stage: Stage,
        items: &[NamedValue],
        keys: &[SortKey],
        range: RowRange,
    ) -> Result<NamedPlan> {
        let ids = self.materialize(&mut stage, items.iter().map(|item| &item.value))?;
        let mut columns = Vec::new();
        for (item, &id) in items.iter().zip(&ids) {
            stage.remember(item.value.clone(), self.read(id));
            columns.push(ColumnBinding::new(&item.name, id));
        }
        self.sort_and_limit(&mut stage, keys, range)?;
        self.keep_only(&mut stage, &ids)?;
        for id in ids {
            self.settle(id);
        }
        Ok(NamedPlan {
            plan: stage.plan,
            columns,
        })
    }

    fn select_list(
        &mut self,
        projection: &[SelectItem],
        scope: &ClauseScope<'_>,
        generators: &mut Vec<Generator>,
    ) -> Result<Vec<NamedValue>> {
        let mut items = Vec::new();
        for item in projection {
            // An item may name those before it.
            let scope = ClauseScope {
                aliases: &items,
                ..*scope
            };
            let (expr, aliases) = match item {
                SelectItem::UnnamedExpr(expr) => (expr, &[][..]),
                SelectItem::ExprWithAlias { expr, alias } => (expr, std::slice::from_ref(alias)),
                SelectItem::ExprWithAliases { expr, aliases } => (expr, aliases.as_slice()),
                SelectItem::Wildcard(options) => {
                    let all = self.listed_values(scope.columns);
                    if all.is_empty() {
                        bail!(InvalidInput, "* needs a FROM clause");
                    }
                    items.extend(without_excepted(all, options)?);
                    continue;
                }
                SelectItem::QualifiedWildcard(kind, options) => {
                    let all = self.qualified_star(kind, &scope)?;
                    items.extend(without_excepted(all, options)?);
                    continue;
                }
            };
            let mut values = match as_generator_call(expr)? {
                Some(call) => {
                    let generator = self.generator(&call.name, &call.args, &scope)?;
                    let values = generator.columns.clone();
                    generators.push(generator);
                    values
                }
                None => vec![self.select_item(expr, &scope)?],
            };
            rename_values(&mut values, aliases)?;
            items.extend(values);
        }
        Ok(items)
    }

    fn select_item(&mut self, expr: &SqlExpr, scope: &ClauseScope<'_>) -> Result<NamedValue> {
        let value = self.expression(expr, scope)?;
        let name = match (written_name(expr), &value.syntax) {
            (Some(_), Syntax::Field(field)) => field.clone(),
            (Some(written), _) => {
                let is_it = |column: &&ColumnBinding| {
                    AttributeId::of(&value) == Some(column.attribute)
                        && same_name(&column.name, written)
                };
                let column = scope.columns.iter().find(is_it);
                column.map_or(written, |column| &column.name).to_owned()
            }
            (None, _) => text_in_lower_case(expr),
        };
        let value = self.shareable(self.two_valued(value))?;
        Ok(NamedValue { name, value })
    }

    pub(super) fn listed_values(&self, columns: &[ColumnBinding]) -> Vec<NamedValue> {
        let listed = columns.iter().filter(|column| column.is_listed());
        listed.map(|column| self.named_value(column)).collect()
    }

    pub(super) fn named_value(&self, column: &ColumnBinding) -> NamedValue {
        NamedValue {
            name: column.name.clone(),
            value: self.read(column.attribute),
        }
    }

    /// `table.*` or `struct.*`.
    fn qualified_star(
        &mut self,
        kind: &SelectItemQualifiedWildcardKind,
        scope: &ClauseScope<'_>,
    ) -> Result<Vec<NamedValue>> {
        let parent = match kind {
            SelectItemQualifiedWildcardKind::ObjectName(name) => {
                let parts = name_parts(name)?;
                let of_table: Vec<_> = scope
                    .columns
                    .iter()
                    .filter(|it| it.has_qualifier(&parts) && it.visibility != Visibility::Hidden)
                    .map(|column| self.named_value(column))
                    .collect();
                if !of_table.is_empty() {
                    return Ok(of_table);
                }
                self.resolve_name(&parts, scope)?
            }
            SelectItemQualifiedWildcardKind::Expr(expr) => self.expression(expr, scope)?,
        };
        let DataType::Struct(fields) = self.type_of(&parent)? else {
            bail!(InvalidInput, "{kind} needs a table or a struct");
        };
        let parent = self.shareable(parent)?;
        Ok(fields
            .into_iter()
            .map(|field| NamedValue {
                value: parent.clone().field(&field.name),
                name: field.name,
            })
            .collect())
    }
}

fn order_within_partitions(sort_by: &[OrderByExpr], cluster_by: &[SqlExpr]) -> Option<OrderBy> {
    let ascending = cluster_by.iter().map(|expr| OrderByExpr {
        expr: expr.clone(),
        options: Default::default(),
        with_fill: None,
    });
    let keys: Vec<_> = ascending.chain(sort_by.iter().cloned()).collect();
    (!keys.is_empty()).then_some(OrderBy {
        kind: OrderByKind::Expressions(keys),
        interpolate: None,
    })
}

fn without_excepted(
    mut values: Vec<NamedValue>,
    options: &WildcardAdditionalOptions,
) -> Result<Vec<NamedValue>> {
    let WildcardAdditionalOptions {
        wildcard_token: _,
        opt_except,
        opt_ilike: None,
        opt_exclude: None,
        opt_replace: None,
        opt_rename: None,
        opt_alias: None,
    } = options
    else {
        return unsupported(options);
    };
    if let Some(ExceptSelectItem {
        first_element,
        additional_elements,
    }) = opt_except
    {
        for name in [first_element].into_iter().chain(additional_elements) {
            let count = values.len();
            values.retain(|value| !same_name(&value.name, &name.value));
            if values.len() + 1 != count {
                bail!(InvalidInput, "EXCEPT ({name}) must name exactly one column");
            }
        }
    }
    Ok(values)
}

/// The last part of `expr`, if it is a name or a field.
fn written_name(expr: &SqlExpr) -> Option<&str> {
    match expr {
        SqlExpr::Identifier(name) => Some(&name.value),
        SqlExpr::CompoundIdentifier(parts) => Some(&parts.last()?.value),
        SqlExpr::Nested(inner) => written_name(inner),
        _ => None,
    }
}

/// The name of a computed column that has no alias.
pub fn text_in_lower_case(expr: &SqlExpr) -> String {
    let mut expr = expr.clone();
    let lower = |name: &mut Ident| name.value = name.value.to_lowercase();
    let _ = visit_expressions_mut(&mut expr, |node| {
        match node {
            SqlExpr::Identifier(name) => lower(name),
            SqlExpr::CompoundIdentifier(parts) => parts.iter_mut().for_each(lower),
            SqlExpr::Function(function) => {
                for part in &mut function.name.0 {
                    if let sql::ObjectNamePart::Identifier(name) = part {
                        lower(name);
                    }
                }
            }
            _ => {}
        }
        ControlFlow::<()>::Continue(())
    });
    expr.to_string()
}
