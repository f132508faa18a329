//! Turns a query's expressions into syntax trees over attributes.

use std::rc::Rc;
use std::sync::Arc;

use arrow::array::TimestampMicrosecondArray;
use sqlparser::ast::{Expr as SqlExpr, Function};

use super::Planner;
use super::aggregates::is_aggregate;
use super::calls::{CallSyntax, function_name};
use super::derivations::Derivation;
use super::generators::is_generator;
use super::names::ClauseScope;
use super::windows::is_window_function;
use crate::error::{Context, Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::parse::{Ast, Syntax, is_plain_call, to_ast};
use crate::expr::recurse;
use crate::protocol::schema::{DataType, same_name};

const MAX_COPIED_NODES: usize = 200;

impl Planner<'_> {
    /// An expression whose names are resolved, and whose types are checked.
    pub(super) fn expression(&mut self, expr: &SqlExpr, scope: &ClauseScope<'_>) -> Result<Ast> {
        let ast = self.unchecked_expression(expr, scope)?;
        self.type_of(&ast)
            .context(|| format!("in \"{:.200}\"", expr.to_string()))?;
        Ok(ast)
    }

    /// The same for what need not be a value, such as an INTERVAL.
    pub(super) fn unchecked_expression(
        &mut self,
        expr: &SqlExpr,
        scope: &ClauseScope<'_>,
    ) -> Result<Ast> {
        let ast = to_ast(expr, &mut |node| self.query_syntax(node, scope))?;
        self.resolve(ast, scope, &[])
    }

    pub(super) fn expressions<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e SqlExpr>,
        scope: &ClauseScope<'_>,
    ) -> Result<Vec<Ast>> {
        let exprs = exprs.into_iter();
        exprs.map(|expr| self.expression(expr, scope)).collect()
    }

    pub(super) fn condition(&mut self, expr: &SqlExpr, scope: &ClauseScope<'_>) -> Result<Ast> {
        let ast = self.expression(expr, scope)?;
        match self.type_of(&ast)? {
            DataType::Boolean => Ok(ast),
            DataType::Void => Ok(ast.cast_to(DataType::Boolean)),
            other => bail!(
                InvalidInput,
                "{} must be true or false, but this is a {other}",
                scope.clause
            ),
        }
    }

    /// `value` such that it can be named twice: `rand()` must not be called again, and a chain of
    /// aliases must not double in size with each link.
    pub(super) fn shareable(&mut self, value: Ast) -> Result<Ast> {
        if value.node_count() > MAX_COPIED_NODES || self.bind(&value)?.is_volatile() {
            return self.share(value);
        }
        Ok(value)
    }

    /// An attribute that holds `value`.
    pub(super) fn share(&mut self, value: Ast) -> Result<Ast> {
        let id = self.add_like("value", &value)?;
        Ok(self.derive_by(id, Derivation::Shared(Rc::new(value))))
    }

    /// The syntax that only a query has.
    fn query_syntax(&mut self, expr: &SqlExpr, scope: &ClauseScope<'_>) -> Result<Option<Ast>> {
        let (test, is_negated) = match expr {
            SqlExpr::Function(function) => return self.query_function(function, scope),
            SqlExpr::Subquery(query) => return self.scalar_subquery(query, scope).map(Some),
            SqlExpr::Exists { subquery, negated } => (self.exists(subquery, scope)?, negated),
            SqlExpr::InSubquery {
                expr,
                subquery,
                negated,
            } => (self.in_subquery(expr, subquery, scope)?, negated),
            _ => return Ok(None),
        };
        Ok(Some(if *is_negated { test.negated() } else { test }))
    }

    /// `None` for a scalar function, which is the evaluator's.
    fn query_function(
        &mut self,
        function: &Function,
        scope: &ClauseScope<'_>,
    ) -> Result<Option<Ast>> {
        let name = function_name(function);
        let value = if is_aggregate(&name) {
            self.aggregate_function(&CallSyntax::new(function)?, scope)
        } else if is_window_function(&name) {
            self.window_function(&CallSyntax::new(function)?, scope)
        } else if matches!(name.as_str(), "grouping" | "grouping_id") && is_plain_call(function) {
            self.grouping_function(&CallSyntax::new(function)?, scope)
        } else if is_generator(&name) {
            bail!(
                InvalidInput,
                "{name}() can only be a whole item of a SELECT list, or stand in FROM"
            )
        } else if is_plain_call(function) {
            return Ok(None);
        } else {
            bail!(
                Unsupported,
                "{name}() is no aggregate or window function that is supported, \
                 and other functions take only arguments"
            )
        };
        value.map(Some).context(|| format!("{name}()"))
    }

    /// Resolves the names in `ast`, but for the `variables` of the lambdas around it.
    fn resolve(&self, mut ast: Ast, scope: &ClauseScope<'_>, variables: &[String]) -> Result<Ast> {
        let all_variables;
        let variables = match &ast.syntax {
            Syntax::Name(parts) => {
                let is_variable = variables.iter().any(|name| same_name(name, &parts[0]));
                if self.is_attribute(&ast) || (is_variable && parts[0] != "$") {
                    return Ok(ast);
                }
                return self.resolve_name(parts, scope);
            }
            Syntax::Call(name) if ast.args.is_empty() => {
                return Ok(self.read_clock(name).unwrap_or(ast));
            }
            Syntax::Lambda(parameters) => {
                all_variables = [variables, parameters].concat();
                &all_variables
            }
            _ => variables,
        };
        ast.args = std::mem::take(&mut ast.args)
            .into_iter()
            .map(|arg| recurse(|| self.resolve(arg, scope, variables)))
            .collect::<Result<_>>()?;
        Ok(ast)
    }

    /// The value of a function that reads the clock, which stands still during a query.
    fn read_clock(&self, function: &str) -> Option<Ast> {
        let now = TimestampMicrosecondArray::from(vec![self.environment.start_time]);
        let now = Arc::new(now.with_data_type(DataType::Timestamp.to_arrow()));
        let now = Ast::literal(BoundExpr::literal(now, DataType::Timestamp));
        Some(match function {
            "now" | "current_timestamp" => now,
            "current_date" | "curdate" => now.cast_to(DataType::Date),
            "localtimestamp" => now.cast_to(DataType::TimestampNtz),
            "unix_timestamp" => Ast::call(function, [now]),
            _ => return None,
        })
    }
}
