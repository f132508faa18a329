//! PIVOT and UNPIVOT.

use sqlparser::ast::{
    Expr as SqlExpr, ExprWithAlias, NullInclusion, PivotValueSource, TableFactor,
};

use super::attribute_id::AttributeId;
use super::derivations::AggregateCall;
use super::generators::Generator;
use super::grouping::Grouping;
use super::names::{ClauseScope, NamedPlan, NamedValue};
use super::ordering::RowRange;
use super::select::text_in_lower_case;
use super::stage::Stage;
use super::{Planner, unsupported};
use crate::error::{Result, bail};
use crate::expr::compare::Comparison;
use crate::expr::parse::{Ast, Syntax};
use crate::protocol::schema::DataType;

impl Planner<'_> {
    pub(super) fn pivot(
        &mut self,
        factor: &TableFactor,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        let TableFactor::Pivot {
            table,
            aggregate_functions,
            value_column,
            value_source: PivotValueSource::List(pivot_values),
            default_on_null: None,
            alias,
        } = factor
        else {
            return unsupported(factor);
        };
        let input = self.table(table, outer)?;
        let scope = ClauseScope::new("PIVOT", &input.columns, outer);
        let pivot_columns = self.expressions(value_column, &scope)?;
        let block = self.new_block();
        let mut cells = Vec::new();
        for ExprWithAlias { expr, alias } in pivot_values {
            let (label, test) = self.pivot_test(&pivot_columns, expr)?;
            let label = alias.as_ref().map_or(label, |alias| alias.value.clone());
            let mut count = AggregateCall::count_rows();
            count.filter = Some(test.clone());
            let has_rows = self
                .add_aggregate(block, count, DataType::Long)
                .compare(Comparison::Gt, Ast::long(0));
            let scope = ClauseScope {
                aggregates: Some(block),
                aggregate_filter: Some(&test),
                ..scope
            };
            for ExprWithAlias { expr, alias } in aggregate_functions {
                let name = match alias {
                    _ if aggregate_functions.len() == 1 => label.clone(),
                    Some(alias) => format!("{label}_{}", alias.value),
                    None => format!("{label}_{}", text_in_lower_case(expr)),
                };
                let mut value = self.expression(expr, &scope)?;
                if self.aggregates_in([&value]).is_empty() {
                    bail!(InvalidInput, "PIVOT takes aggregates, not {expr}");
                }
                // Without rows, Spark gives NULL even for a count, but an empty list stays one.
                let data_type = self.type_of(&value)?;
                if data_type.is_numeric() {
                    value = Ast::when(has_rows.clone(), value, Ast::null());
                }
                cells.push(NamedValue { name, value });
            }
        }

        let aggregates = self.aggregates_in(cells.iter().map(|cell| &cell.value));
        let calls: Vec<_> = aggregates
            .iter()
            .filter_map(|&id| self.aggregate_call(id))
            .collect();
        let used = AttributeId::all_in(calls.iter().flat_map(|call| call.operands()));
        let mut items = self.listed_values(&input.columns);
        items.retain(|item| AttributeId::all_in([&item.value]).is_disjoint(&used));
        let mut stage = Stage::from(input.plan);
        let grouping = Grouping::by(items.iter().map(|item| item.value.clone()));
        self.group(&mut stage, &grouping, &aggregates, "PIVOT")?;
        items.extend(cells);
        let relation = self.project(stage, &items, &[], RowRange::default())?;
        self.name_relation(relation, &[], alias.as_ref())
    }

    /// The name of one of a PIVOT's values, and the test for its rows.
    fn pivot_test(&mut self, columns: &[Ast], value: &SqlExpr) -> Result<(String, Ast)> {
        let parts = match value {
            SqlExpr::Tuple(parts) => parts.as_slice(),
            single => std::slice::from_ref(single),
        };
        if parts.len() != columns.len() {
            bail!(
                InvalidInput,
                "{value} does not fit the {} columns of PIVOT",
                columns.len()
            );
        }
        let mut labels = Vec::new();
        let mut terms = Vec::new();
        for (column, part) in columns.iter().zip(parts) {
            let part = self.expression(part, &ClauseScope::new("PIVOT", &[], None))?;
            let text = self.constant(&part, &DataType::String, "a value of PIVOT")?;
            labels.push(text.as_text().unwrap_or("null").to_owned());
            terms.push(
                column
                    .clone()
                    .compare(Comparison::NullSafeEq, part.cast_to(self.type_of(column)?)),
            );
        }
        let label = match labels.as_slice() {
            [only] => only.clone(),
            several => format!("{{{}}}", several.join(", ")),
        };
        Ok((label, Ast::new(Syntax::And, terms)))
    }

    pub(super) fn unpivot(
        &mut self,
        factor: &TableFactor,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        let TableFactor::Unpivot {
            table,
            value: SqlExpr::Identifier(value_name),
            name,
            columns,
            null_inclusion,
            alias,
        } = factor
        else {
            return unsupported(factor);
        };
        let input = self.table(table, outer)?;
        let scope = ClauseScope::new("UNPIVOT", &input.columns, outer);
        let mut items = self.listed_values(&input.columns);
        let mut labels = Vec::new();
        let mut values = Vec::new();
        for ExprWithAlias { expr, alias } in columns {
            let value = self.expression(expr, &scope)?;
            let Some(index) = items.iter().position(|item| item.value == value) else {
                bail!(
                    InvalidInput,
                    "UNPIVOT takes each column once, and {expr} is no such column"
                );
            };
            let column = items.remove(index);
            labels.push(Ast::string(
                alias.as_ref().map_or(&column.name, |alias| &alias.value),
            ));
            values.push(value);
        }
        let mut generator = Generator::empty();
        self.add_elements(&mut generator, &name.value, Ast::call("array", labels))?;
        self.add_elements(
            &mut generator,
            &value_name.value,
            Ast::call("array", values),
        )?;
        let mut stage = Stage::from(input.plan);
        self.generate(&mut stage, &generator)?;
        if *null_inclusion != Some(NullInclusion::IncludeNulls) {
            self.filter(
                &mut stage,
                &[generator.columns[1].value.clone().is_null().negated()],
            )?;
        }
        items.extend(generator.columns);
        let relation = self.project(stage, &items, &[], RowRange::default())?;
        self.name_relation(relation, &[], alias.as_ref())
    }
}
