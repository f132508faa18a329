//! Where DataFusion is told to plan as Spark does.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, DFSchema, TableReference};
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr, TypePlanner};
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use sqlparser::ast::{self, BinaryOperator};

use super::Outcome;
use crate::expr::ddl;
use crate::protocol::schema::find_name;

#[derive(Debug)]
pub struct Spark;

impl TypePlanner for Spark {
    fn plan_type(&self, spelled: &ast::DataType) -> Outcome<Option<DataType>> {
        Ok(ddl::parse_type(&spelled.to_string())
            .ok()
            .map(|data_type| data_type.to_arrow()))
    }
}

impl ExprPlanner for Spark {
    /// Dividing integers keeps the fraction.
    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Outcome<PlannerResult<RawBinaryExpr>> {
        let is_integer = |side: &Expr| side.get_type(schema).is_ok_and(|it| it.is_integer());
        Ok(
            match expr.op == BinaryOperator::Divide
                && is_integer(&expr.left)
                && is_integer(&expr.right)
            {
                true => PlannerResult::Planned(
                    cast(expr.left, DataType::Float64) / cast(expr.right, DataType::Float64),
                ),
                false => PlannerResult::Original(expr),
            },
        )
    }

    /// Nested fields match ignoring case.
    fn plan_compound_identifier(
        &self,
        column: &Field,
        table: Option<&TableReference>,
        names: &[String],
    ) -> Outcome<PlannerResult<Vec<Expr>>> {
        let (mut expr, mut field) = (
            Expr::Column(Column::from((table, column))),
            Arc::new(column.clone()),
        );
        for name in names {
            if let DataType::Struct(fields) = field.data_type()
                && let Some(at) = find_name(fields.iter().map(|it| it.name().as_str()), name)
            {
                field = fields[at].clone();
                expr = get_field(expr, field.name().as_str());
            } else {
                expr = get_field(expr, name.as_str());
            }
        }
        Ok(PlannerResult::Planned(expr))
    }
}
