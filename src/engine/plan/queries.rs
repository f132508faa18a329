//! Whole queries, with their WITH clauses, and views.

use std::rc::Rc;
use std::sync::Arc;

use datafusion::catalog::cte_worktable::CteWorkTable;
use sqlparser::ast::{Cte, Query, SetExpr, SetOperator, SetQuantifier, With};

use super::names::{ClauseScope, NamedPlan, Precedence, alias_columns, rename_columns};
use super::ordering::RowRange;
use super::select::ResolvedSelect;
use super::{Planner, extend, on_stack_for, refuse, unsupported};
use crate::catalog::view::View;
use crate::engine::statement::parse_query;
use crate::error::{Result, bail, err};
use crate::expr::recurse;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::{Field, same_name};

/// How deep subqueries, WITH queries and views may nest.
const MAX_QUERY_DEPTH: usize = 100;
/// A WITH query is planned wherever it is named, so a short text can stand for a huge plan.
const MAX_BLOCKS: usize = 20_000;

/// A query of a WITH clause.
#[derive(Clone)]
pub struct CommonTable {
    name: String,
    columns: Vec<String>,
    definition: Definition,
}

#[derive(Clone)]
enum Definition {
    Query(Rc<Query>),
    /// A query that may name itself.
    Recursive(Rc<Query>),
    /// Inside such a query, where it may not.
    Unfinished,
    /// Inside such a query: the rows of the last step, under the name of DataFusion's work table.
    LastStep {
        work_table: String,
        fields: Vec<Field>,
        is_read: bool,
    },
}

pub enum ResolvedQuery {
    /// One SELECT, which is not yet planned.
    Select(Box<ResolvedSelect>),
    Planned(NamedPlan),
}

impl Planner<'_> {
    /// The plan has exactly the relation's columns.
    pub(super) fn query(
        &mut self,
        query: &Query,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        match self.resolve_query(query, outer)? {
            ResolvedQuery::Select(select) => self.plan_select(&select),
            ResolvedQuery::Planned(relation) => Ok(relation),
        }
    }

    pub(super) fn resolve_query(
        &mut self,
        query: &Query,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<ResolvedQuery> {
        if self.depth >= MAX_QUERY_DEPTH {
            bail!(
                InvalidInput,
                "queries and views may nest at most {MAX_QUERY_DEPTH} deep, and a view may not read itself"
            );
        }
        if self.block_count > MAX_BLOCKS {
            bail!(
                InvalidInput,
                "a query may have at most {MAX_BLOCKS} tables and SELECTs"
            );
        }
        let known_tables = self.common_tables.len();
        self.depth += 1;
        let resolved = recurse(|| self.resolve_clauses(query, outer));
        self.depth -= 1;
        self.common_tables.truncate(known_tables);
        resolved
    }

    fn resolve_clauses(
        &mut self,
        query: &Query,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<ResolvedQuery> {
        let Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = query;
        refuse([
            ("FOR", !locks.is_empty() || for_clause.is_some()),
            ("SETTINGS", settings.is_some()),
            ("FORMAT", format_clause.is_some()),
            ("a pipe", !pipe_operators.is_empty()),
        ])?;
        if let Some(with) = with {
            self.define_common_tables(with)?;
        }
        let range = self.row_range(limit_clause.as_ref(), fetch.as_ref())?;
        if let SetExpr::Select(select) = &**body {
            let select = self.resolve_select(select, order_by.as_ref(), range, outer)?;
            return Ok(ResolvedQuery::Select(Box::new(select)));
        }
        let relation = self.query_body(body, outer)?;
        let items = self.listed_values(&relation.columns);
        let scope = ClauseScope {
            aliases: &items,
            precedence: Precedence::Alias,
            ..ClauseScope::new("ORDER BY", &relation.columns, outer)
        };
        let keys = match order_by {
            Some(order) => self.order_by(order, &scope)?,
            None => Vec::new(),
        };
        let sorted = self.project(relation.plan.into(), &items, &keys, range)?;
        Ok(ResolvedQuery::Planned(sorted))
    }

    pub(super) fn query_body(
        &mut self,
        body: &SetExpr,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        match body {
            SetExpr::Select(select) => {
                let select = self.resolve_select(select, None, RowRange::default(), outer)?;
                self.plan_select(&select)
            }
            SetExpr::Query(query) => self.query(query, outer),
            SetExpr::SetOperation { .. } => recurse(|| self.set_operation(body, outer)),
            SetExpr::Values(values) => self.values(values, outer),
            SetExpr::Table(table) => {
                let parts: Vec<_> = table
                    .schema_name
                    .iter()
                    .chain(&table.table_name)
                    .cloned()
                    .collect();
                let relation = self.named_table(parts, None)?;
                let items = self.listed_values(&relation.columns);
                self.project(relation.plan.into(), &items, &[], RowRange::default())
            }
            SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) | SetExpr::Merge(_) => {
                unsupported(body)
            }
        }
    }

    fn define_common_tables(&mut self, with: &With) -> Result<()> {
        let With {
            with_token: _,
            recursive,
            cte_tables,
        } = with;
        let first = self.common_tables.len();
        for Cte {
            alias,
            query,
            from,
            materialized,
            closing_paren_token: _,
        } in cte_tables
        {
            refuse([
                ("MATERIALIZED", materialized.is_some()),
                ("FROM after a WITH query", from.is_some()),
            ])?;
            let name = alias.name.value.clone();
            if self.common_tables[first..]
                .iter()
                .any(|it| same_name(&it.name, &name))
            {
                bail!(InvalidInput, "WITH defines `{name}` twice");
            }
            let query = Rc::new(Query::clone(query));
            let definition = if *recursive {
                Definition::Recursive(query)
            } else {
                Definition::Query(query)
            };
            self.common_tables.push(CommonTable {
                name,
                columns: alias_columns(alias)?,
                definition,
            });
        }
        Ok(())
    }

    /// The rows of the WITH query of this name, if one is in sight.
    pub(super) fn common_table(&mut self, name: &str) -> Result<Option<NamedPlan>> {
        let Some(index) = self
            .common_tables
            .iter()
            .rposition(|it| same_name(&it.name, name))
        else {
            return Ok(None);
        };
        if let Definition::LastStep { is_read, .. } = &mut self.common_tables[index].definition {
            *is_read = true;
        }
        // A WITH query sees only those before it.
        let later = self.common_tables.split_off(index);
        let table = &later[0];
        let planned = match &table.definition {
            Definition::Query(query) => self.query(query, None),
            Definition::Unfinished => Err(err!(
                Unsupported,
                "`{name}` can name itself only after UNION ALL, without ORDER BY or LIMIT"
            )),
            Definition::Recursive(query) => self.recursive_query(table, query),
            Definition::LastStep {
                work_table, fields, ..
            } => {
                let provider = CteWorkTable::new(work_table, arrow_schema(fields, ArrowForm::Rows));
                self.scan_local(work_table, Arc::new(provider), fields)
            }
        };
        let columns = table.columns.clone();
        self.common_tables.extend(later);
        let mut relation = planned?;
        rename_columns(&mut relation.columns, &columns)?;
        Ok(Some(relation))
    }

    fn recursive_query(&mut self, table: &CommonTable, query: &Query) -> Result<NamedPlan> {
        let Query {
            with: None,
            body,
            order_by: None,
            limit_clause: None,
            fetch: None,
            locks,
            for_clause: None,
            settings: None,
            format_clause: None,
            pipe_operators,
        } = query
        else {
            return self.without_recursion(table, query);
        };
        let SetExpr::SetOperation {
            left,
            op: SetOperator::Union,
            set_quantifier,
            right,
        } = &**body
        else {
            return self.without_recursion(table, query);
        };
        refuse([(
            "FOR or a pipe",
            !locks.is_empty() || !pipe_operators.is_empty(),
        )])?;
        let start = self.query_body(left, None)?;
        let fields: Vec<_> = start
            .columns
            .iter()
            .map(|it| self.field(it.attribute).clone())
            .collect();
        let work_table = format!("{}#{}", table.name, self.new_block().0);
        let mut columns = table.columns.clone();
        if columns.is_empty() {
            columns = start.columns.iter().map(|it| it.name.clone()).collect();
        }
        let definition = Definition::LastStep {
            work_table: work_table.clone(),
            fields,
            is_read: false,
        };
        self.common_tables.push(CommonTable {
            name: table.name.clone(),
            columns,
            definition,
        });
        let step = self.query_body(right, None);
        let last_step = self.common_tables.pop().map(|it| it.definition);
        let step = step?;
        if !matches!(last_step, Some(Definition::LastStep { is_read: true, .. })) {
            return self.query(query, None);
        }
        refuse([(
            "a recursive UNION without ALL",
            *set_quantifier != SetQuantifier::All,
        )])?;
        let ids: Vec<_> = start
            .columns
            .iter()
            .map(|column| column.attribute)
            .collect();
        let step = self.as_branch(step, &ids)?;
        let is_distinct = false;
        let plan = extend(start.plan, |builder| {
            builder.to_recursive_query(work_table, step, is_distinct)
        })?;
        Ok(NamedPlan {
            plan,
            columns: start.columns,
        })
    }

    /// A query of WITH RECURSIVE whose form does not let it name itself.
    fn without_recursion(&mut self, table: &CommonTable, query: &Query) -> Result<NamedPlan> {
        let definition = Definition::Unfinished;
        self.common_tables.push(CommonTable {
            definition,
            ..table.clone()
        });
        let planned = self.query(query, None);
        self.common_tables.pop();
        planned
    }

    /// The rows of a view, which sees no WITH query of the query that reads it.
    pub(super) fn view(&mut self, view: &View) -> Result<NamedPlan> {
        let View {
            sql,
            columns,
            database,
        } = view;
        let common_tables = std::mem::take(&mut self.common_tables);
        let database = self.database.replace(database.to_owned());
        let planned = on_stack_for(sql, || {
            let parsed = parse_query(sql)?;
            self.names_file_metadata |= parsed.names_file_metadata;
            self.query(&parsed.query, None)
        });
        self.common_tables = common_tables;
        self.database = database;
        let mut relation = planned?;
        rename_columns(&mut relation.columns, columns)?;
        Ok(relation)
    }
}
