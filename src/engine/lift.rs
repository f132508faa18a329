//! Hands the predicates and functions of a query that we know to our own evaluator.
//!
//! DataFusion's own rules differ from Spark's for NaN, negative zero, overflow and mixed types.

use std::ops::ControlFlow;

use sqlparser::ast::{
    BinaryOperator, CaseWhen, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, Value, VisitMut, VisitorMut,
    helpers::attached_token::AttachedToken,
};

use super::udf::{self, NAME};
use crate::expr::knows_function;
use crate::expr::parse::{Ast, Syntax, parse};

/// These choose among their arguments, which a function of ours would have evaluated already.
const LAZY: [&str; 6] = ["coalesce", "nvl", "ifnull", "nullif", "if", "iff"];

fn call(template: String, arguments: Vec<Expr>) -> Expr {
    let all = [Expr::value(Value::SingleQuotedString(template))]
        .into_iter()
        .chain(arguments);
    let args = all
        .map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)))
        .collect();
    Expr::Function(Function {
        name: ObjectName::from(vec![Ident::new(NAME)]),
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

/// Turns an expression into text with parameters.
#[derive(Default)]
struct Template {
    arguments: Vec<Expr>,
    /// Whether every operand that is not a constant becomes a parameter, or only columns do.
    is_shallow: bool,
    depth: usize,
}

fn is_constant(expr: &Expr) -> bool {
    match expr {
        Expr::UnaryOp { expr, .. } => matches!(**expr, Expr::Value(_)),
        other => matches!(
            other,
            Expr::Value(_) | Expr::TypedString(_) | Expr::Interval(_)
        ),
    }
}

impl VisitorMut for Template {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut sqlparser::ast::Query) -> ControlFlow<()> {
        ControlFlow::Break(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let is_column = matches!(
            expr,
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::CompoundFieldAccess { .. }
        );
        if is_column || (self.is_shallow && self.depth == 1 && !is_constant(expr)) {
            let nth = self
                .arguments
                .iter()
                .position(|known| known == expr)
                .unwrap_or(self.arguments.len());
            let argument = std::mem::replace(
                expr,
                Expr::Identifier(Ident::with_quote('`', udf::parameter(nth))),
            );
            self.arguments
                .extend((nth == self.arguments.len()).then_some(argument));
        }
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_value(&mut self, value: &mut sqlparser::ast::ValueWithSpan) -> ControlFlow<()> {
        // sqlparser prints a string without its escapes.
        if let Value::SingleQuotedString(text) | Value::DoubleQuotedString(text) = &value.value {
            value.value = Value::Placeholder(udf::literal(text));
        }
        ControlFlow::Continue(())
    }
}

fn is_known(ast: &Ast) -> bool {
    !matches!(&ast.syntax, Syntax::Call(name) if !knows_function(name))
        && ast.args.iter().all(is_known)
}

impl Template {
    /// The text and its arguments, if we can evaluate `expr`.
    fn of(expr: &Expr, is_shallow: bool) -> Option<(String, Vec<Expr>)> {
        let (mut template, mut copy) = (
            Self {
                is_shallow,
                ..Self::default()
            },
            expr.clone(),
        );
        copy.visit(&mut template).is_continue().then_some(())?;
        let text = copy.to_string();
        parse(&text)
            .is_ok_and(|ast| is_known(&ast))
            .then_some((text, template.arguments))
    }
}

/// Lifts each term of a condition. Where there are other tables, one that relates columns may be a join key, and stays.
pub fn condition(expr: &mut Expr, is_alone: bool) {
    let mut pending = vec![expr];
    while let Some(term) = pending.pop() {
        match term {
            Expr::BinaryOp {
                left,
                op: BinaryOperator::And,
                right,
            } => pending.extend([&mut **left, right]),
            Expr::Nested(inner) => pending.push(inner),
            _ => {
                if let Some((text, columns)) =
                    Template::of(term, false).filter(|it| is_alone || it.1.len() <= 1)
                {
                    *term = call(text, columns);
                }
            }
        }
    }
}

/// Lifts one call, whose arguments DataFusion evaluates, since they may be aggregates or grouping expressions.
pub fn function(expr: &mut Expr) {
    let name = match expr {
        Expr::Function(function) => function.name.to_string().to_ascii_lowercase(),
        Expr::Substring { .. } | Expr::Ceil { .. } | Expr::Floor { .. } | Expr::Extract { .. } => {
            String::new()
        }
        Expr::RLike { .. }
        | Expr::BinaryOp {
            op: BinaryOperator::MyIntegerDivide,
            ..
        } => String::new(),
        _ => return,
    };
    let Some((text, arguments)) = (name != NAME).then(|| Template::of(expr, true)).flatten() else {
        return;
    };
    if !LAZY.contains(&name.as_str()) {
        *expr = call(text, arguments);
    } else if let Some([condition, result, other]) =
        operands(expr).filter(|_| name.starts_with("if"))
    {
        *expr = Expr::Case {
            case_token: AttachedToken::empty(),
            end_token: AttachedToken::empty(),
            operand: None,
            conditions: vec![CaseWhen { condition, result }],
            else_result: Some(Box::new(other)),
        };
    }
}

/// The arguments of a call, if there are `N` plain ones.
fn operands<const N: usize>(expr: &Expr) -> Option<[Expr; N]> {
    let Expr::Function(Function {
        args: FunctionArguments::List(list),
        ..
    }) = expr
    else {
        return None;
    };
    plain_arguments(&list.args)?.try_into().ok()
}

pub fn plain_arguments(arguments: &[FunctionArg]) -> Option<Vec<Expr>> {
    let plain = |argument: &FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr.clone()),
        _ => None,
    };
    arguments.iter().map(plain).collect()
}
