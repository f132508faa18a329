//! Translates DataFusion's physical predicates into our SQL, wherever the two mean the same.
//!
//! Every function gives `None` for an expression that it cannot translate, which DataFusion then
//! evaluates itself.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, Column, DynamicFilterPhysicalExpr, InListExpr, IsNotNullExpr,
    IsNullExpr, LikeExpr, Literal, NotExpr,
};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};

use super::udf;
use crate::expr::builder::lit;
use crate::expr::parse::MAX_DEPTH;
use crate::protocol::arrow_types::delta_type;
use crate::protocol::schema::backtick;
use crate::protocol::text;

/// One level of a predicate can become several of SQL, which our parser must still accept.
const MAX_PREDICATE_DEPTH: usize = MAX_DEPTH / 4;

type PhysicalExprRef = Arc<dyn PhysicalExpr>;

/// Translates predicates over one schema.
#[derive(Clone, Copy)]
pub struct FilterTranslator<'a> {
    schema: &'a Schema,
    /// How far down in the predicate this translator works.
    depth: usize,
}

impl<'a> FilterTranslator<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, depth: 0 }
    }

    /// The translator for an expression's children, unless the expression is nested too deeply.
    fn descend(self) -> Option<Self> {
        if self.depth > MAX_PREDICATE_DEPTH {
            return None;
        }
        Some(Self {
            depth: self.depth + 1,
            ..self
        })
    }

    /// SQL that is TRUE for at least the same rows, with dynamic filters as they stand now.
    pub fn implied(self, expr: &PhysicalExprRef) -> Option<String> {
        let inner = self.descend()?;
        if let Some(dynamic) = expr.downcast_ref::<DynamicFilterPhysicalExpr>() {
            inner.implied(&dynamic.current().ok()?)
        } else if let Some(and) = as_binary(expr, Operator::And) {
            // Either side alone is implied too.
            [and.left(), and.right()]
                .into_iter()
                .filter_map(|side| inner.implied(side))
                .reduce(|left, right| format!("({left} AND {right})"))
        } else if let Some(or) = as_binary(expr, Operator::Or) {
            let left = inner.implied(or.left())?;
            let right = inner.implied(or.right())?;
            Some(format!("({left} OR {right})"))
        } else if let Some(case) = expr.downcast_ref::<CaseExpr>() {
            // A partitioned join gives one filter for each hash of the key.
            let results = case.when_then_expr().iter().map(|(_, result)| result);
            let branches = results
                .chain(case.else_expr())
                .map(|branch| inner.implied(branch))
                .collect::<Option<Vec<_>>>()?;
            Some(format!("({})", branches.join(" OR ")))
        } else {
            self.exact(expr)
        }
    }

    /// SQL that has the same value for every row.
    pub fn exact(self, expr: &PhysicalExprRef) -> Option<String> {
        let inner = self.descend()?;
        if let Some(column) = expr.downcast_ref::<Column>() {
            Some(backtick(column.name()))
        } else if let Some(literal) = expr.downcast_ref::<Literal>() {
            literal_sql(literal.value())
        } else if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            inner.binary(binary)
        } else if let Some(in_list) = expr.downcast_ref::<InListExpr>() {
            inner.in_list(in_list)
        } else if let Some(like) = expr.downcast_ref::<LikeExpr>() {
            inner.like(like)
        } else if let Some(is_null) = expr.downcast_ref::<IsNullExpr>() {
            Some(format!("({} IS NULL)", inner.exact(is_null.arg())?))
        } else if let Some(is_not_null) = expr.downcast_ref::<IsNotNullExpr>() {
            Some(format!("({} IS NOT NULL)", inner.exact(is_not_null.arg())?))
        } else if let Some(not) = expr.downcast_ref::<NotExpr>() {
            Some(format!("(NOT {})", inner.exact(not.arg())?))
        } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            inner.cast(cast)
        } else {
            inner.call(expr.downcast_ref()?)
        }
    }

    fn exact_all(self, exprs: &[PhysicalExprRef]) -> Option<Vec<String>> {
        exprs.iter().map(|expr| self.exact(expr)).collect()
    }

    fn data_type(self, expr: &PhysicalExprRef) -> Option<DataType> {
        expr.data_type(self.schema).ok()
    }

    /// An operand of a comparison. None may hold a float: DataFusion tells the two zeros apart, and
    /// NaNs too.
    fn operand(self, expr: &PhysicalExprRef) -> Option<String> {
        let data_type = self.data_type(expr)?;
        if data_type.is_floating() || data_type.is_nested() {
            return None;
        }
        self.exact(expr)
    }

    /// Only comparisons and logic: arithmetic differs on overflow.
    fn binary(self, binary: &BinaryExpr) -> Option<String> {
        use Operator::{And, Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq, Or};
        let operator = binary.op();
        if !matches!(
            operator,
            Eq | NotEq | Lt | LtEq | Gt | GtEq | And | Or | IsDistinctFrom | IsNotDistinctFrom
        ) {
            return None;
        }
        let left = self.operand(binary.left())?;
        let right = self.operand(binary.right())?;
        Some(format!("({left} {operator} {right})"))
    }

    fn in_list(self, in_list: &InListExpr) -> Option<String> {
        if in_list.list().is_empty() {
            return None;
        }
        let values = self.exact_all(in_list.list())?.join(", ");
        let operand = self.operand(in_list.expr())?;
        let operator = if in_list.negated() { "NOT IN" } else { "IN" };
        Some(format!("({operand} {operator} ({values}))"))
    }

    /// Only a constant pattern without escapes.
    fn like(self, like: &LikeExpr) -> Option<String> {
        if like.case_insensitive() {
            return None;
        }
        let pattern = self.exact(like.pattern())?;
        if !pattern.starts_with('\'') || pattern.contains('\\') {
            return None;
        }
        let operand = self.exact(like.expr())?;
        let operator = if like.negated() { "NOT LIKE" } else { "LIKE" };
        Some(format!("({operand} {operator} {pattern})"))
    }

    /// Only a cast that keeps every value.
    fn cast(self, cast: &CastExpr) -> Option<String> {
        let from = delta_type(&self.data_type(cast.expr())?).ok()?;
        let to = delta_type(cast.cast_type()).ok()?;
        let is_widening = from.is_numeric()
            && !to.is_float()
            && to.to_arrow() == *cast.cast_type()
            && from.fits_in(&to);
        if from != to && !is_widening {
            return None;
        }
        Some(format!("CAST({} AS {to})", self.exact(cast.expr())?))
    }

    /// Only our own function, and access to a struct's fields.
    fn call(self, call: &ScalarFunctionExpr) -> Option<String> {
        let (first, rest) = call.args().split_first()?;
        match call.name() {
            udf::NAME => {
                let sql = udf::substitute(string_constant(first)?, &self.exact_all(rest)?)?;
                Some(format!("({sql})"))
            }
            "get_field" if matches!(self.data_type(first)?, DataType::Struct(_)) => {
                let mut path = self.exact(first)?;
                for name in rest {
                    path.push('.');
                    path.push_str(&backtick(string_constant(name)?));
                }
                Some(path)
            }
            _ => None,
        }
    }
}

fn as_binary(expr: &PhysicalExprRef, operator: Operator) -> Option<&BinaryExpr> {
    expr.downcast_ref::<BinaryExpr>()
        .filter(|binary| *binary.op() == operator)
}

fn string_constant(expr: &PhysicalExprRef) -> Option<&str> {
    expr.downcast_ref::<Literal>()?.value().try_as_str()?
}

/// A literal of the same type and value.
fn literal_sql(value: &ScalarValue) -> Option<String> {
    let data_type = delta_type(&value.data_type()).ok()?;
    if !data_type.is_primitive() {
        return None;
    }
    if value.is_null() {
        return Some(format!("CAST(NULL AS {data_type})"));
    }
    if let Some(Some(text)) = value.try_as_str() {
        return Some(udf::escape_string(text));
    }
    match value {
        ScalarValue::Boolean(_) | ScalarValue::Int32(_) => Some(value.to_string()),
        ScalarValue::Int64(_) => Some(format!("{value}L")),
        ScalarValue::Binary(Some(bytes)) => Some(lit(bytes.as_slice()).into()),
        _ if data_type.to_arrow() == value.data_type() => {
            let array = value.to_array().ok()?;
            let text = text::format_partition_value(&array, 0).ok()??;
            Some(format!("CAST('{text}' AS {data_type})"))
        }
        _ => None,
    }
}
