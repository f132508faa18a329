//! UNION, INTERSECT, EXCEPT and VALUES.

use std::sync::Arc;

use arrow::compute::concat;
use datafusion::catalog::MemTable;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::{LogicalPlan, Union};
use sqlparser::ast::{SetExpr, SetOperator, SetQuantifier, Values};

use super::attribute_id::AttributeId;
use super::derivations::AggregateCall;
use super::generators::Generator;
use super::grouping::Grouping;
use super::names::{ClauseScope, ColumnBinding, NamedPlan, NamedValue};
use super::ordering::RowRange;
use super::stage::Stage;
use super::tables::one_row;
use super::{Planner, extend, unsupported};
use crate::batch::rows::batch_with_len;
use crate::engine::error::from_datafusion;
use crate::error::{Context, Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bind::common_type;
use crate::expr::compare::Comparison;
use crate::expr::for_queries::POSITIONS;
use crate::expr::parse::{Ast, Syntax};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::{DataType, Field};

impl Planner<'_> {
    pub(super) fn set_operation(
        &mut self,
        body: &SetExpr,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        let SetExpr::SetOperation {
            left,
            op,
            set_quantifier,
            right,
        } = body
        else {
            return self.query_body(body, outer);
        };
        let keeps_duplicates = match set_quantifier {
            SetQuantifier::All => true,
            SetQuantifier::Distinct | SetQuantifier::None => false,
            other => return unsupported(other),
        };
        if *op != SetOperator::Union {
            let sides = [
                self.query_body(left, outer)?,
                self.query_body(right, outer)?,
            ];
            return self.compare_sides(sides, *op, *set_quantifier);
        }
        // A long chain becomes one step.
        let mut bodies = vec![&**right];
        let mut first = &**left;
        while let SetExpr::SetOperation {
            left,
            op: SetOperator::Union,
            set_quantifier: earlier,
            right,
        } = first
            && earlier == set_quantifier
        {
            bodies.push(right);
            first = left;
        }
        bodies.push(first);
        let mut branches = Vec::new();
        for branch in bodies.into_iter().rev() {
            branches.push(self.query_body(branch, outer)?);
        }
        let all = self.union(branches)?;
        if keeps_duplicates {
            return Ok(all);
        }
        let items = self.listed_values(&all.columns);
        let mut stage = Stage::from(all.plan);
        let grouping = Grouping::by(items.iter().map(|item| item.value.clone()));
        self.group(&mut stage, &grouping, &Default::default(), "UNION")?;
        self.project(stage, &items, &[], RowRange::default())
    }

    /// All the rows of one or more relations, in their common types and with the first one's names.
    fn union(&mut self, branches: Vec<NamedPlan>) -> Result<NamedPlan> {
        let mut columns = Vec::new();
        for (index, first) in branches[0].columns.iter().enumerate() {
            let values: Vec<_> = branches
                .iter()
                .filter_map(|branch| Some(self.read(branch.columns.get(index)?.attribute)))
                .collect();
            let data_type = self
                .common_type_of(&values)
                .context(|| format!("column `{}`", first.name))?;
            columns.push(ColumnBinding::new(
                &first.name,
                self.add_computed(&first.name, data_type, &values),
            ));
        }
        let ids: Vec<_> = columns.iter().map(|column| column.attribute).collect();
        let mut plans = Vec::new();
        for branch in branches {
            plans.push(self.as_branch(branch, &ids)?);
        }
        let plan = if plans.len() == 1 {
            plans.remove(0)
        } else {
            let union = Union::try_new_with_loose_types(plans.into_iter().map(Arc::new).collect());
            LogicalPlan::Union(union.map_err(from_datafusion)?)
        };
        Ok(NamedPlan { plan, columns })
    }

    fn common_type_of(&self, values: &[Ast]) -> Result<DataType> {
        let types = values
            .iter()
            .map(|value| self.type_of(value))
            .collect::<Result<Vec<_>>>()?;
        common_type(&types)
    }

    /// The plan of `relation`, with its columns cast to these attributes and named as they are.
    pub(super) fn as_branch(
        &self,
        relation: NamedPlan,
        ids: &[AttributeId],
    ) -> Result<LogicalPlan> {
        if relation.columns.len() != ids.len() {
            bail!(
                InvalidInput,
                "one side has {} columns, and another {}",
                ids.len(),
                relation.columns.len()
            );
        }
        let mut columns = Vec::new();
        for (column, &id) in relation.columns.iter().zip(ids) {
            let field = self.field(id);
            let value = self.cast(self.read(column.attribute), &field.data_type)?;
            columns.push(self.lower(&value)?.alias(&field.name));
        }
        extend(relation.plan, |builder| builder.project(columns))
    }

    /// INTERSECT or EXCEPT, by counting each distinct row on both sides.
    fn compare_sides(
        &mut self,
        sides: [NamedPlan; 2],
        op: SetOperator,
        quantifier: SetQuantifier,
    ) -> Result<NamedPlan> {
        let mut branches = Vec::new();
        for (side, counts) in sides.into_iter().zip([[1, 0], [0, 1]]) {
            let mut items = self.listed_values(&side.columns);
            items.extend(counts.map(|count| NamedValue {
                name: "count".into(),
                value: Ast::long(count),
            }));
            branches.push(self.project(side.plan.into(), &items, &[], RowRange::default())?);
        }
        if branches[0].columns.len() != branches[1].columns.len() {
            bail!(
                InvalidInput,
                "the sides of {op} have different numbers of columns"
            );
        }
        let all = self.union(branches)?;
        let mut items = self.listed_values(&all.columns);
        let block = self.new_block();
        let mut totals = Vec::new();
        for count in items.split_off(items.len() - 2) {
            let sum = AggregateCall::new(sum_udaf(), vec![count.value]);
            totals.push(self.add_aggregate(block, sum, DataType::Long));
        }
        let mut stage = Stage::from(all.plan);
        let grouping = Grouping::by(items.iter().map(|item| item.value.clone()));
        self.group(
            &mut stage,
            &grouping,
            &self.aggregates_in(&totals),
            "INTERSECT or EXCEPT",
        )?;

        let copies = match (op, quantifier) {
            (SetOperator::Intersect, _) => Ast::call("least", totals),
            (_, SetQuantifier::All) => Ast::new(Syntax::Arithmetic(Arithmetic::Subtract), totals),
            _ => {
                let is_absent = totals.remove(1).compare(Comparison::Eq, Ast::long(0));
                Ast::when(is_absent, Ast::long(1), Ast::long(0))
            }
        };
        self.filter(
            &mut stage,
            &[copies.clone().compare(Comparison::Gt, Ast::long(0))],
        )?;
        if quantifier == SetQuantifier::All {
            let mut generator = Generator::empty();
            self.add_elements(&mut generator, "copy", Ast::call(POSITIONS, [copies]))?;
            self.generate(&mut stage, &generator)?;
        }
        self.project(stage, &items, &[], RowRange::default())
    }

    pub(super) fn values(
        &mut self,
        values: &Values,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        let Values {
            explicit_row: _,
            value_keyword: _,
            rows,
        } = values;
        let scope = ClauseScope::new("VALUES", &[], outer);
        let mut converted: Vec<Vec<Ast>> = Vec::new();
        for row in rows {
            converted.push(self.expressions(&row.content, &scope)?);
        }
        let width = converted.first().map_or(0, Vec::len);
        if width == 0 || converted.iter().any(|row| row.len() != width) {
            bail!(
                InvalidInput,
                "the rows of VALUES must have the same number of values, and at least one"
            );
        }
        if AttributeId::all_in(converted.iter().flatten()).is_empty() {
            return self.constant_rows(&converted, width);
        }
        let mut branches = Vec::new();
        for row in converted {
            let items: Vec<_> = (0..)
                .zip(row)
                .map(|(index, value)| NamedValue {
                    name: column_name(index),
                    value,
                })
                .collect();
            branches.push(self.project(one_row()?.into(), &items, &[], RowRange::default())?);
        }
        self.union(branches)
    }

    fn constant_rows(&mut self, rows: &[Vec<Ast>], width: usize) -> Result<NamedPlan> {
        let mut fields = Vec::new();
        let mut arrays = Vec::new();
        for index in 0..width {
            let values: Vec<_> = rows.iter().map(|row| row[index].clone()).collect();
            let data_type = self.common_type_of(&values)?;
            let constants = values
                .iter()
                .map(|value| self.constant(value, &data_type, "a value"))
                .collect::<Result<Vec<_>>>()?;
            let constants: Vec<_> = constants
                .iter()
                .filter_map(|it| Some(&**it.as_literal()?))
                .collect();
            arrays.push(concat(&constants)?);
            fields.push(Field::new(column_name(index), data_type));
        }
        let schema = arrow_schema(&fields, ArrowForm::Rows);
        let batch = batch_with_len(&schema, arrays, rows.len())?;
        let table = MemTable::try_new(schema, vec![vec![batch]]).map_err(from_datafusion)?;
        self.scan_local("values", Arc::new(table), &fields)
    }
}

fn column_name(index: usize) -> String {
    format!("col{}", index + 1)
}
