//! The FROM clause: its list of tables, and their joins.

use datafusion::logical_expr::JoinType;
use sqlparser::ast::{Join, JoinConstraint, JoinOperator, TableFactor, TableWithJoins};

use super::attribute_id::AttributeId;
use super::conditions::terms_of;
use super::names::{
    ClauseScope, ColumnBinding, NamedPlan, Visibility, find_column, name_parts, require_column,
};
use super::stage::Stage;
use super::tables::one_row;
use super::{Planner, refuse, unsupported};
use crate::error::{Result, bail};
use crate::expr::compare::Comparison;
use crate::expr::parse::Ast;

impl Planner<'_> {
    pub(super) fn tables_of(
        &mut self,
        from: &[TableWithJoins],
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        let Some((first, others)) = from.split_first() else {
            return Ok(NamedPlan {
                plan: one_row()?,
                columns: Vec::new(),
            });
        };
        // A comma binds as tightly as JOIN does, so an ON may name every table before it.
        let mut relation = self.joined_tables(first, outer)?;
        for TableWithJoins {
            relation: table,
            joins,
        } in others
        {
            relation = self.join_table(
                relation,
                table,
                JoinType::Inner,
                &JoinConstraint::None,
                outer,
            )?;
            relation = self.apply_joins(relation, joins, outer)?;
        }
        Ok(relation)
    }

    pub(super) fn joined_tables(
        &mut self,
        tables: &TableWithJoins,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        let TableWithJoins { relation, joins } = tables;
        let first = self.table(relation, outer)?;
        self.apply_joins(first, joins, outer)
    }

    fn apply_joins(
        &mut self,
        mut left: NamedPlan,
        joins: &[Join],
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        for join in joins {
            let Join {
                relation,
                global,
                join_operator,
            } = join;
            refuse([("GLOBAL JOIN", *global)])?;
            let (join_type, constraint) = match join_operator {
                JoinOperator::Join(on) | JoinOperator::Inner(on) | JoinOperator::CrossJoin(on) => {
                    (JoinType::Inner, on)
                }
                JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (JoinType::Left, on),
                JoinOperator::Right(on) | JoinOperator::RightOuter(on) => (JoinType::Right, on),
                JoinOperator::FullOuter(on) => (JoinType::Full, on),
                JoinOperator::Semi(on) | JoinOperator::LeftSemi(on) => (JoinType::LeftSemi, on),
                JoinOperator::Anti(on) | JoinOperator::LeftAnti(on) => (JoinType::LeftAnti, on),
                _ => return unsupported(join),
            };
            left = self.join_table(left, relation, join_type, constraint, outer)?;
        }
        Ok(left)
    }

    fn join_table(
        &mut self,
        left: NamedPlan,
        table: &TableFactor,
        join_type: JoinType,
        constraint: &JoinConstraint,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        if let TableFactor::Function { lateral: true, .. } = table {
            let is_unconditional = match constraint {
                JoinConstraint::On(condition) => condition.to_string() == "true",
                other => *other == JoinConstraint::None,
            };
            let is_plain =
                is_unconditional && matches!(join_type, JoinType::Inner | JoinType::Left);
            refuse([("this join with LATERAL", !is_plain)])?;
            return self.lateral_function(left, table, join_type, outer);
        }
        let right = self.table(table, outer)?;
        let both = [left.columns.as_slice(), &right.columns].concat();
        let mut shared = Vec::new();
        let mut terms = Vec::new();
        match constraint {
            JoinConstraint::None => {}
            JoinConstraint::On(condition) => {
                terms = terms_of(self.condition(condition, &ClauseScope::new("ON", &both, outer))?);
            }
            JoinConstraint::Using(names) => {
                for name in names {
                    let [name] = &name_parts(name)?[..] else {
                        bail!(InvalidInput, "USING takes bare names, not {name}");
                    };
                    shared.push([
                        require_column(&left.columns, name)?,
                        require_column(&right.columns, name)?,
                    ]);
                }
            }
            JoinConstraint::Natural => {
                for column in left.columns.iter().filter(|column| column.is_listed()) {
                    let other = find_column(&right.columns, &[], &column.name)?;
                    if let Some(other) = other
                        && other.is_listed()
                    {
                        shared.push([require_column(&left.columns, &column.name)?, other]);
                    }
                }
            }
        }
        for [a, b] in &shared {
            terms.push(
                self.read(a.attribute)
                    .compare(Comparison::Eq, self.read(b.attribute)),
            );
        }

        let mut stage = Stage::from(left.plan);
        if join_type == JoinType::Inner {
            // As a filter, the condition may have subqueries on both sides' columns.
            self.join(&mut stage, right.plan.into(), join_type, &[])?;
            self.filter(&mut stage, &terms)?;
        } else {
            self.join(&mut stage, right.plan.into(), join_type, &terms)?;
        }
        let mut columns = match join_type {
            JoinType::LeftSemi | JoinType::LeftAnti => left.columns.clone(),
            _ => both,
        };
        self.merge_shared_columns(&mut stage, &mut columns, &shared, join_type)?;
        Ok(NamedPlan {
            plan: stage.plan,
            columns,
        })
    }

    /// Lists each pair of USING's columns once, before the other columns.
    fn merge_shared_columns(
        &mut self,
        stage: &mut Stage,
        columns: &mut Vec<ColumnBinding>,
        shared: &[[&ColumnBinding; 2]],
        join_type: JoinType,
    ) -> Result<()> {
        let mut merged = Vec::new();
        for [left, right] in shared {
            let sides: [AttributeId; 2] = [left.attribute, right.attribute];
            let attribute = match join_type {
                JoinType::Right => right.attribute,
                JoinType::Full => {
                    let either = Ast::call("coalesce", sides.map(|id| self.read(id)));
                    self.materialize(stage, [&either])?[0]
                }
                _ => left.attribute,
            };
            merged.push(ColumnBinding::new(&left.name, attribute));
            for column in columns
                .iter_mut()
                .filter(|it| sides.contains(&it.attribute))
            {
                column.visibility = Visibility::Qualified;
            }
        }
        columns.splice(0..0, merged);
        Ok(())
    }
}
