//! Takes apart the calls of aggregate, window and table functions.

use sqlparser::ast::{
    DuplicateTreatment, Expr as SqlExpr, Function, FunctionArg, FunctionArgExpr,
    FunctionArgumentClause, FunctionArgumentList, FunctionArguments, NullTreatment, OrderByExpr,
    WindowType,
};

use super::unsupported;
use crate::error::Result;

/// A call, with all that may modify it.
pub struct CallSyntax<'a> {
    /// In lower case.
    pub name: String,
    pub args: Vec<&'a SqlExpr>,
    /// Whether its one argument is `*`.
    pub has_star: bool,
    pub is_distinct: bool,
    pub ignores_nulls: Option<bool>,
    pub filter: Option<&'a SqlExpr>,
    /// From WITHIN GROUP, or from an ORDER BY among the arguments.
    pub order: &'a [OrderByExpr],
    pub over: Option<&'a WindowType>,
}

pub fn function_name(function: &Function) -> String {
    function.name.to_string().to_ascii_lowercase()
}

impl<'a> CallSyntax<'a> {
    pub fn new(function: &'a Function) -> Result<Self> {
        let Function {
            name: _,
            uses_odbc_syntax: _,
            parameters: FunctionArguments::None,
            args:
                FunctionArguments::List(FunctionArgumentList {
                    duplicate_treatment,
                    args,
                    clauses,
                }),
            filter,
            null_treatment,
            over,
            within_group,
        } = function
        else {
            return unsupported(function);
        };
        let mut null_treatment = *null_treatment;
        let mut order = within_group.as_slice();
        for clause in clauses {
            match clause {
                FunctionArgumentClause::IgnoreOrRespectNulls(given) if null_treatment.is_none() => {
                    null_treatment = Some(*given);
                }
                FunctionArgumentClause::OrderBy(keys) if order.is_empty() => order = keys,
                other => return unsupported(other),
            }
        }
        let has_star = matches!(args[..], [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)]);
        Ok(Self {
            name: function_name(function),
            args: if has_star {
                Vec::new()
            } else {
                positional(args)?
            },
            has_star,
            is_distinct: *duplicate_treatment == Some(DuplicateTreatment::Distinct),
            ignores_nulls: null_treatment.map(|given| given == NullTreatment::IgnoreNulls),
            filter: filter.as_deref(),
            order,
            over: over.as_ref(),
        })
    }
}

/// The expressions in an argument list, none of which may be named or `*`.
pub fn positional(args: &[FunctionArg]) -> Result<Vec<&SqlExpr>> {
    args.iter()
        .map(|arg| match arg {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Ok(expr),
            other => unsupported(other),
        })
        .collect()
}
