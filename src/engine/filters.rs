//! DataFusion's predicates as our SQL, wherever the two mean the same.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::*;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};

use super::udf;
use crate::expr::parse::MAX_DEPTH;
use crate::protocol::arrow_types::delta_type;
use crate::protocol::schema::backtick;
use crate::protocol::text;

type Physical = Arc<dyn PhysicalExpr>;

pub struct Translator<'a>(pub &'a Schema);

impl Translator<'_> {
    /// SQL that is TRUE for exactly the same rows.
    pub fn exact(&self, expr: &Physical) -> Option<String> {
        self.translate(expr, 0)
    }

    /// SQL that is TRUE for at least the same rows, as `expr` stands now.
    pub fn implied(&self, expr: &Physical) -> Option<String> {
        self.weaken(expr, 0)
    }

    fn weaken(&self, expr: &Physical, depth: usize) -> Option<String> {
        let weaken = |inner: &Physical| self.weaken(inner, depth + 1);
        if depth > MAX_DEPTH / 4 {
            None
        } else if let Some(dynamic) = expr.downcast_ref::<DynamicFilterPhysicalExpr>() {
            weaken(&dynamic.current().ok()?)
        } else if let Some(both) = expr
            .downcast_ref::<BinaryExpr>()
            .filter(|it| *it.op() == Operator::And)
        {
            [both.left(), both.right()]
                .into_iter()
                .filter_map(weaken)
                .reduce(|a, b| format!("({a} AND {b})"))
        } else if let Some(either) = expr
            .downcast_ref::<BinaryExpr>()
            .filter(|it| *it.op() == Operator::Or)
        {
            Some(format!(
                "({} OR {})",
                weaken(either.left())?,
                weaken(either.right())?
            ))
        } else if let Some(case) = expr.downcast_ref::<CaseExpr>() {
            // A partitioned join gives one filter for each hash of the key.
            let results = case
                .when_then_expr()
                .iter()
                .map(|(_, result)| result)
                .chain(case.else_expr());
            Some(format!(
                "({})",
                results
                    .map(weaken)
                    .collect::<Option<Vec<_>>>()?
                    .join(" OR ")
            ))
        } else {
            self.translate(expr, depth)
        }
    }

    fn translate(&self, expr: &Physical, depth: usize) -> Option<String> {
        (depth <= MAX_DEPTH / 4).then_some(())?;
        let sql = |inner: &Physical| self.translate(inner, depth + 1);
        let type_of = |inner: &Physical| inner.data_type(self.0).ok();
        // DataFusion tells the two zeros apart, and one NaN from another.
        let operand = |inner: &Physical| {
            type_of(inner)
                .filter(|it| !it.is_floating() && !it.is_nested())
                .and_then(|_| sql(inner))
        };
        Some(if let Some(column) = expr.downcast_ref::<Column>() {
            backtick(column.name())
        } else if let Some(literal) = expr.downcast_ref::<Literal>() {
            constant(literal.value())?
        } else if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            use Operator::*;
            matches!(
                binary.op(),
                Eq | NotEq | Lt | LtEq | Gt | GtEq | And | Or | IsDistinctFrom | IsNotDistinctFrom
            )
            .then_some(())?;
            format!(
                "({} {} {})",
                operand(binary.left())?,
                binary.op(),
                operand(binary.right())?
            )
        } else if let Some(list) = expr
            .downcast_ref::<InListExpr>()
            .filter(|it| !it.list().is_empty())
        {
            let values = list
                .list()
                .iter()
                .map(sql)
                .collect::<Option<Vec<_>>>()?
                .join(", ");
            format!(
                "({} {}IN ({values}))",
                operand(list.expr())?,
                if list.negated() { "NOT " } else { "" }
            )
        } else if let Some(like) = expr
            .downcast_ref::<LikeExpr>()
            .filter(|it| !it.case_insensitive())
        {
            let pattern = sql(like.pattern())
                .filter(|text| text.starts_with('\'') && !text.contains('\\'))?;
            format!(
                "({} {}LIKE {pattern})",
                sql(like.expr())?,
                if like.negated() { "NOT " } else { "" }
            )
        } else if let Some(test) = expr.downcast_ref::<IsNullExpr>() {
            format!("({} IS NULL)", sql(test.arg())?)
        } else if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
            format!("({} IS NOT NULL)", sql(test.arg())?)
        } else if let Some(not) = expr.downcast_ref::<NotExpr>() {
            format!("(NOT {})", sql(not.arg())?)
        } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            let (from, to) = (
                delta_type(&type_of(cast.expr())?).ok()?,
                delta_type(cast.cast_type()).ok()?,
            );
            let is_plain =
                from.is_numeric() && !to.is_float() && to.to_arrow() == *cast.cast_type();
            (from == to || (is_plain && from.fits_in(&to))).then_some(())?;
            format!("CAST({} AS {to})", sql(cast.expr())?)
        } else {
            let call = expr.downcast_ref::<ScalarFunctionExpr>()?;
            let text = |inner: &Physical| {
                Some(
                    inner
                        .downcast_ref::<Literal>()?
                        .value()
                        .try_as_str()??
                        .to_owned(),
                )
            };
            let (first, rest) = call.args().split_first()?;
            match call.name() {
                udf::NAME => format!(
                    "({})",
                    udf::substitute(
                        &text(first)?,
                        &rest.iter().map(sql).collect::<Option<Vec<_>>>()?
                    )?
                ),
                "get_field" if matches!(type_of(first)?, DataType::Struct(_)) => {
                    rest.iter().try_fold(sql(first)?, |parent, name| {
                        Some(format!("{parent}.{}", backtick(&text(name)?)))
                    })?
                }
                _ => return None,
            }
        })
    }
}

fn constant(value: &ScalarValue) -> Option<String> {
    let data_type = delta_type(&value.data_type())
        .ok()
        .filter(|it| it.is_primitive())?;
    Some(match value {
        _ if value.is_null() => format!("CAST(NULL AS {data_type})"),
        ScalarValue::Boolean(_) | ScalarValue::Int32(_) => value.to_string(),
        ScalarValue::Int64(_) => format!("{value}L"),
        ScalarValue::Binary(Some(bytes)) => crate::lit(bytes.as_slice()).into(),
        _ if let Some(Some(text)) = value.try_as_str() => udf::literal(text),
        _ if data_type.to_arrow() == value.data_type() => {
            format!(
                "CAST('{}' AS {data_type})",
                text::format_partition_value(&value.to_array().ok()?, 0).ok()??
            )
        }
        _ => return None,
    })
}
