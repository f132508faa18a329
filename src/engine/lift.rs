//! Lifts a query's predicates and functions out of DataFusion, into calls of our own evaluator.
//!
//! DataFusion's rules differ from Spark's for NaN, negative zero, overflow and mixed types. So
//! `a + 1 > b` is rewritten as ``spark('`$1` + 1 > `$2`', a, b)``, which `udf` evaluates. What it
//! does not know stays as it is.

use std::ops::ControlFlow;

use sqlparser::ast::helpers::attached_token::AttachedToken;
use sqlparser::ast::{
    BinaryOperator, CaseWhen, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, Query, Value, ValueWithSpan, VisitMut, VisitorMut,
};

use super::udf;
use crate::expr::knows_function;
use crate::expr::parse::{Ast, Syntax, parse};

/// These evaluate only some of their arguments, and a lifted call would have evaluated them all.
const SHORT_CIRCUIT_FUNCTIONS: [&str; 6] = ["coalesce", "nvl", "ifnull", "nullif", "if", "iff"];

/// Whose columns a condition can name.
#[derive(Clone, Copy, PartialEq)]
pub enum ConditionScope {
    OneTable,
    /// In a join or subquery. A term that relates columns may be a join key, which DataFusion must
    /// be able to see.
    SeveralTables,
}

/// Lifts each AND-ed term of a condition apart, so that each can be pushed down to its own table.
pub fn lift_condition(condition: &mut Expr, scope: ConditionScope) {
    let mut terms = vec![condition];
    while let Some(term) = terms.pop() {
        match term {
            Expr::BinaryOp {
                left,
                op: BinaryOperator::And,
                right,
            } => terms.extend([left.as_mut(), right.as_mut()]),
            Expr::Nested(inner) => terms.push(inner),
            _ => {
                if let Some(template) = ExprTemplate::new(term, Parameterize::Columns)
                    && (scope == ConditionScope::OneTable || template.arguments.len() <= 1)
                {
                    *term = template.into_call();
                }
            }
        }
    }
}

/// Lifts one function call. DataFusion evaluates its arguments, since they may be aggregates or
/// grouping expressions.
pub fn lift_function(expr: &mut Expr) {
    match expr {
        Expr::Function(function) => {
            let name = function.name.to_string().to_ascii_lowercase();
            if SHORT_CIRCUIT_FUNCTIONS.contains(&name.as_str()) {
                if name == "if" || name == "iff" {
                    rewrite_if_as_case(expr);
                }
            } else if name != udf::NAME {
                lift_operation(expr);
            }
        }
        // Functions with a syntax of their own.
        Expr::Substring { .. }
        | Expr::Ceil { .. }
        | Expr::Floor { .. }
        | Expr::Extract { .. }
        | Expr::RLike { .. }
        | Expr::BinaryOp {
            op: BinaryOperator::MyIntegerDivide,
            ..
        } => lift_operation(expr),
        _ => {}
    }
}

fn lift_operation(expr: &mut Expr) {
    if let Some(template) = ExprTemplate::new(expr, Parameterize::Operands) {
        *expr = template.into_call();
    }
}

/// DataFusion has no `if(condition, result, otherwise)`, and its CASE short-circuits alike.
fn rewrite_if_as_case(expr: &mut Expr) {
    let is_supported = ExprTemplate::new(expr, Parameterize::Operands).is_some();
    if is_supported && let Some([condition, result, otherwise]) = call_arguments(expr) {
        *expr = Expr::Case {
            case_token: AttachedToken::empty(),
            end_token: AttachedToken::empty(),
            operand: None,
            conditions: vec![CaseWhen { condition, result }],
            else_result: Some(Box::new(otherwise)),
        };
    }
}

/// The arguments of a call, if there are `N` positional ones.
fn call_arguments<const N: usize>(expr: &Expr) -> Option<[Expr; N]> {
    let Expr::Function(function) = expr else {
        return None;
    };
    let FunctionArguments::List(list) = &function.args else {
        return None;
    };
    positional_arguments(&list.args)?.try_into().ok()
}

/// The expressions in an argument list, unless one is named or is `*`.
pub fn positional_arguments(arguments: &[FunctionArg]) -> Option<Vec<Expr>> {
    arguments
        .iter()
        .map(|argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr.clone()),
            _ => None,
        })
        .collect()
}

/// An expression as SQL text with parameters, and the expressions that DataFusion evaluates for
/// them.
struct ExprTemplate {
    sql: String,
    arguments: Vec<Expr>,
}

/// Which parts of an expression become parameters.
#[derive(Clone, Copy, PartialEq)]
enum Parameterize {
    Columns,
    /// Every direct operand that is not a constant.
    Operands,
}

impl ExprTemplate {
    /// `None` if our evaluator cannot evaluate `expr`.
    fn new(expr: &Expr, parameterize: Parameterize) -> Option<Self> {
        let mut extractor = ParameterExtractor {
            parameterize,
            arguments: Vec::new(),
            depth: 0,
        };
        let mut parameterized = expr.clone();
        let has_subquery = parameterized.visit(&mut extractor).is_break();
        if has_subquery {
            return None;
        }
        let sql = parameterized.to_string();
        if !calls_only_known_functions(&parse(&sql).ok()?) {
            return None;
        }
        Some(Self {
            sql,
            arguments: extractor.arguments,
        })
    }

    fn into_call(self) -> Expr {
        let sql = Expr::value(Value::SingleQuotedString(self.sql));
        let args = std::iter::once(sql)
            .chain(self.arguments)
            .map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)))
            .collect();
        Expr::Function(Function {
            name: ObjectName::from(vec![Ident::new(udf::NAME)]),
            uses_odbc_syntax: false,
            parameters: FunctionArguments::None,
            args: FunctionArguments::List(FunctionArgumentList {
                duplicate_treatment: None,
                args,
                clauses: Vec::new(),
            }),
            filter: None,
            null_treatment: None,
            over: None,
            within_group: Vec::new(),
        })
    }
}

fn calls_only_known_functions(ast: &Ast) -> bool {
    if let Syntax::Call(name) = &ast.syntax
        && !knows_function(name)
    {
        return false;
    }
    ast.args.iter().all(calls_only_known_functions)
}

/// Replaces parts of an expression with parameters, and collects those parts. It stops at a
/// subquery.
struct ParameterExtractor {
    parameterize: Parameterize,
    arguments: Vec<Expr>,
    depth: usize,
}

impl ParameterExtractor {
    /// Equal expressions share a parameter.
    fn extract(&mut self, expr: &mut Expr) {
        let existing = self.arguments.iter().position(|argument| argument == expr);
        let index = existing.unwrap_or(self.arguments.len());
        let parameter = Expr::Identifier(Ident::with_quote('`', udf::parameter_name(index)));
        let argument = std::mem::replace(expr, parameter);
        if existing.is_none() {
            self.arguments.push(argument);
        }
    }
}

impl VisitorMut for ParameterExtractor {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        ControlFlow::Break(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let is_column = matches!(
            expr,
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::CompoundFieldAccess { .. }
        );
        let is_extracted_operand =
            self.parameterize == Parameterize::Operands && self.depth == 1 && !is_constant(expr);
        if is_column || is_extracted_operand {
            self.extract(expr);
        }
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_value(&mut self, value: &mut ValueWithSpan) -> ControlFlow<()> {
        // sqlparser prints a string without its escapes, and a placeholder verbatim.
        if let Value::SingleQuotedString(text) | Value::DoubleQuotedString(text) = &value.value {
            value.value = Value::Placeholder(udf::escape_string(text));
        }
        ControlFlow::Continue(())
    }
}

fn is_constant(expr: &Expr) -> bool {
    match expr {
        Expr::Value(_) | Expr::TypedString(_) | Expr::Interval(_) => true,
        Expr::UnaryOp { expr: operand, .. } => matches!(**operand, Expr::Value(_)),
        _ => false,
    }
}
