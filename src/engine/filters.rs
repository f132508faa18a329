//! Translates DataFusion's physical predicates into our expressions, wherever the two mean the same.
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

use super::udf::Template;
use crate::error::Result;
use crate::expr::bind::Scope;
use crate::expr::bound::BoundExpr;
use crate::expr::compare::Comparison;
use crate::expr::conform::{CastMode, conform};
use crate::expr::parse::{Ast, MAX_DEPTH, Syntax};
use crate::expr::pruning::PruningPredicate;
use crate::protocol::arrow_types::delta_type;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::time_zone::TimeZone;

/// An argument is copied to wherever it is used, so nested functions can double in size each time.
const MAX_INLINED_NODES: usize = 1000;

type PhysicalExprRef = Arc<dyn PhysicalExpr>;

/// One predicate for all of `filters`; `None` if they pass every row.
pub fn bind_pushed_filters(
    filters: &[Ast],
    config: &TableConfiguration,
) -> Result<Option<Arc<PruningPredicate>>> {
    let predicate = Scope::of_table(config).bind(&Ast::new(Syntax::And, filters.to_vec()))?;
    if predicate.is_true() {
        return Ok(None);
    }
    Ok(Some(PruningPredicate::new(predicate, config)))
}

/// Translates predicates over one schema.
#[derive(Clone, Copy)]
pub struct FilterTranslator<'a> {
    schema: &'a Schema,
    /// The zone in which the result is bound. `None` leaves out our own functions.
    time_zone: Option<TimeZone>,
    /// How far down in the predicate this translator works.
    depth: usize,
}

impl<'a> FilterTranslator<'a> {
    pub fn new(schema: &'a Schema, time_zone: TimeZone) -> Self {
        Self {
            time_zone: Some(time_zone),
            ..Self::for_dynamic_filters(schema)
        }
    }

    /// These reach a scan past the filters above it, so they must not fail on any row.
    pub fn for_dynamic_filters(schema: &'a Schema) -> Self {
        Self {
            schema,
            time_zone: None,
            depth: 0,
        }
    }

    /// The translator for an expression's children, unless the expression is nested too deeply.
    fn descend(self) -> Option<Self> {
        if self.depth > MAX_DEPTH / 4 {
            return None;
        }
        Some(Self {
            depth: self.depth + 1,
            ..self
        })
    }

    /// A predicate that is TRUE for at least the same rows, with dynamic filters as they stand now.
    pub fn implied(self, expr: &PhysicalExprRef) -> Option<Ast> {
        let inner = self.descend()?;
        if let Some(dynamic) = expr.downcast_ref::<DynamicFilterPhysicalExpr>() {
            inner.implied(&dynamic.current().ok()?)
        } else if let Some(and) = as_binary(expr, Operator::And) {
            // Either side alone is implied too.
            [and.left(), and.right()]
                .into_iter()
                .filter_map(|side| inner.implied(side))
                .reduce(|left, right| Ast::new(Syntax::And, vec![left, right]))
        } else if let Some(or) = as_binary(expr, Operator::Or) {
            let sides = vec![inner.implied(or.left())?, inner.implied(or.right())?];
            Some(Ast::new(Syntax::Or, sides))
        } else if let Some(case) = expr.downcast_ref::<CaseExpr>() {
            // A partitioned join gives one filter for each hash of the key.
            let results = case.when_then_expr().iter().map(|(_, result)| result);
            let branches = results
                .chain(case.else_expr())
                .map(|branch| inner.implied(branch))
                .collect::<Option<_>>()?;
            Some(Ast::new(Syntax::Or, branches))
        } else {
            self.exact(expr)
        }
    }

    /// An expression that has the same value for every row.
    pub fn exact(self, expr: &PhysicalExprRef) -> Option<Ast> {
        let inner = self.descend()?;
        if let Some(column) = expr.downcast_ref::<Column>() {
            Some(Ast::leaf(Syntax::Name(vec![column.name().to_owned()])))
        } else if let Some(literal) = expr.downcast_ref::<Literal>() {
            constant(literal.value())
        } else if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            inner.binary(binary)
        } else if let Some(in_list) = expr.downcast_ref::<InListExpr>() {
            inner.in_list(in_list)
        } else if let Some(like) = expr.downcast_ref::<LikeExpr>() {
            inner.like(like)
        } else if let Some(is_null) = expr.downcast_ref::<IsNullExpr>() {
            Some(inner.exact(is_null.arg())?.is_null())
        } else if let Some(is_not_null) = expr.downcast_ref::<IsNotNullExpr>() {
            Some(inner.exact(is_not_null.arg())?.is_null().negated())
        } else if let Some(not) = expr.downcast_ref::<NotExpr>() {
            Some(inner.exact(not.arg())?.negated())
        } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            inner.cast(cast)
        } else {
            inner.call(expr.downcast_ref()?)
        }
    }

    fn exact_all(self, exprs: &[PhysicalExprRef]) -> Option<Vec<Ast>> {
        exprs.iter().map(|expr| self.exact(expr)).collect()
    }

    fn data_type(self, expr: &PhysicalExprRef) -> Option<DataType> {
        expr.data_type(self.schema).ok()
    }

    /// An operand of a comparison. None may hold a float: DataFusion tells the two zeros apart, and
    /// NaNs too.
    fn operand(self, expr: &PhysicalExprRef) -> Option<Ast> {
        let data_type = self.data_type(expr)?;
        if data_type.is_floating() || data_type.is_nested() {
            return None;
        }
        self.exact(expr)
    }

    /// Only comparisons and logic: arithmetic differs on overflow.
    fn binary(self, binary: &BinaryExpr) -> Option<Ast> {
        let operands = vec![self.operand(binary.left())?, self.operand(binary.right())?];
        let comparison = match binary.op() {
            Operator::And => return Some(Ast::new(Syntax::And, operands)),
            Operator::Or => return Some(Ast::new(Syntax::Or, operands)),
            Operator::Eq => Comparison::Eq,
            Operator::NotEq => Comparison::NotEq,
            Operator::Lt => Comparison::Lt,
            Operator::LtEq => Comparison::LtEq,
            Operator::Gt => Comparison::Gt,
            Operator::GtEq => Comparison::GtEq,
            Operator::IsNotDistinctFrom | Operator::IsDistinctFrom => Comparison::NullSafeEq,
            _ => return None,
        };
        let test = Ast::new(Syntax::Compare(comparison), operands);
        if *binary.op() == Operator::IsDistinctFrom {
            return Some(test.negated());
        }
        Some(test)
    }

    fn in_list(self, in_list: &InListExpr) -> Option<Ast> {
        if in_list.list().is_empty() {
            return None;
        }
        let mut operands = vec![self.operand(in_list.expr())?];
        operands.extend(self.exact_all(in_list.list())?);
        let test = Ast::new(Syntax::In, operands);
        Some(if in_list.negated() {
            test.negated()
        } else {
            test
        })
    }

    /// Only a constant pattern without escapes.
    fn like(self, like: &LikeExpr) -> Option<Ast> {
        if like.case_insensitive() || string_constant(like.pattern())?.contains('\\') {
            return None;
        }
        let operands = vec![self.exact(like.expr())?, self.exact(like.pattern())?];
        let test = Ast::new(Syntax::Like { ignore_case: false }, operands);
        Some(if like.negated() { test.negated() } else { test })
    }

    /// Only a cast that keeps every value.
    fn cast(self, cast: &CastExpr) -> Option<Ast> {
        let from = delta_type(&self.data_type(cast.expr())?).ok()?;
        let to = delta_type(cast.cast_type()).ok()?;
        let is_widening = from.is_numeric()
            && !to.is_float()
            && to.to_arrow() == *cast.cast_type()
            && from.fits_in(&to);
        if from != to && !is_widening {
            return None;
        }
        Some(self.exact(cast.expr())?.cast_to(to))
    }

    /// Only our own functions, and access to a struct's fields.
    fn call(self, call: &ScalarFunctionExpr) -> Option<Ast> {
        if let Some(template) = Template::of(call.fun()) {
            if Some(template.time_zone) != self.time_zone {
                return None;
            }
            let whole = template.substitute(&self.exact_all(call.args())?);
            return (whole.node_count() <= template.ast.node_count() + MAX_INLINED_NODES)
                .then_some(whole);
        }
        let (parent, names) = call.args().split_first()?;
        if call.name() != "get_field" || !matches!(self.data_type(parent)?, DataType::Struct(_)) {
            return None;
        }
        names.iter().try_fold(self.exact(parent)?, |parent, name| {
            Some(parent.field(string_constant(name)?))
        })
    }
}

fn as_binary(expr: &PhysicalExprRef, operator: Operator) -> Option<&BinaryExpr> {
    expr.downcast_ref::<BinaryExpr>()
        .filter(|binary| *binary.op() == operator)
}

fn string_constant(expr: &PhysicalExprRef) -> Option<&str> {
    expr.downcast_ref::<Literal>()?.value().try_as_str()?
}

/// A constant of the same type and value.
fn constant(value: &ScalarValue) -> Option<Ast> {
    let data_type = delta_type(&value.data_type()).ok()?;
    if !data_type.is_primitive() {
        return None;
    }
    let array = conform(&value.to_array().ok()?, &data_type, CastMode::Exact).ok()?;
    Some(Ast::literal(BoundExpr::literal(array, data_type)))
}
