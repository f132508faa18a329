//! The hooks that make DataFusion's SQL planner follow Spark on type names, division and nested
//! fields.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Column, DFSchema, TableReference};
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr, TypePlanner};
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use sqlparser::ast::{self, BinaryOperator};

use super::error::DataFusionResult;
use crate::expr::ddl;
use crate::protocol::schema::find_name;

#[derive(Debug)]
pub struct SparkPlanner;

impl TypePlanner for SparkPlanner {
    /// A type that Delta lacks is left to DataFusion.
    fn plan_type(&self, sql_type: &ast::DataType) -> DataFusionResult<Option<DataType>> {
        let delta_type = ddl::parse_type(&sql_type.to_string()).ok();
        Ok(delta_type.map(|data_type| data_type.to_arrow()))
    }
}

impl ExprPlanner for SparkPlanner {
    /// Dividing integers keeps the fraction.
    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> DataFusionResult<PlannerResult<RawBinaryExpr>> {
        if expr.op == BinaryOperator::Divide
            && is_integer(&expr.left, schema)
            && is_integer(&expr.right, schema)
        {
            let quotient = cast(expr.left, DataType::Float64) / cast(expr.right, DataType::Float64);
            Ok(PlannerResult::Planned(quotient))
        } else {
            Ok(PlannerResult::Original(expr))
        }
    }

    /// Nested fields match ignoring case.
    fn plan_compound_identifier(
        &self,
        column: &Field,
        table: Option<&TableReference>,
        nested_names: &[String],
    ) -> DataFusionResult<PlannerResult<Vec<Expr>>> {
        let mut expr = Expr::Column(Column::from((table, column)));
        let mut field = Arc::new(column.clone());
        for name in nested_names {
            if let Some(child) = find_child(&field, name) {
                expr = get_field(expr, child.name().as_str());
                field = child;
            } else {
                // A map's key, or a mistake for DataFusion to report.
                expr = get_field(expr, name.as_str());
            }
        }
        Ok(PlannerResult::Planned(expr))
    }
}

fn is_integer(expr: &Expr, schema: &DFSchema) -> bool {
    expr.get_type(schema)
        .is_ok_and(|data_type| data_type.is_integer())
}

fn find_child(parent: &Field, name: &str) -> Option<FieldRef> {
    let DataType::Struct(children) = parent.data_type() else {
        return None;
    };
    let index = find_name(children.iter().map(|child| child.name().as_str()), name)?;
    Some(children[index].clone())
}
