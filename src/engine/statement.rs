//! A query's syntax tree, made ready for DataFusion.
//!
//! DataFusion matches names exactly, so it is given every name in lower case, and the result gets its spelling back.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use sqlparser::ast::{
    self, Expr, Ident, JoinConstraint, JoinOperator, ObjectName, Select, SelectItem, TableFactor,
};
use sqlparser::ast::{TableAlias, TableVersion, Value, VisitMut, VisitorMut};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::{clauses, lift};
use crate::error::{Context, Error, Result, bail, err};
use crate::expr::parse::{MAX_DEPTH, syntax_error};
use crate::expr::tokens::{Spark, tokenize};

#[derive(Debug, Clone, PartialEq)]
pub enum Point {
    Version(u64),
    /// A constant expression.
    Time(String),
}

/// What a query reads.
#[derive(Debug, Clone, PartialEq)]
pub enum Reference {
    /// The parts of a table's name.
    Table(Vec<String>, Option<Point>),
    /// `table_changes('name', from, to)`.
    Changes(String, Point, Option<Point>),
}

#[derive(Default)]
pub struct Rewriter {
    /// Whatever is more than a plain name, by the label that now stands for it.
    pub references: Vec<(String, Reference)>,
    /// The aliases as they were written, by their lower case.
    pub spellings: HashMap<String, String>,
    selects: usize,
}

pub fn parse(sql: &str) -> Result<(ast::Statement, Rewriter)> {
    let (mut tokens, mut rewriter) = (tokenize(sql)?, Rewriter::default());
    rewriter.fold_case(&mut tokens);
    let mut parser = Parser::new(&Spark)
        .with_recursion_limit(MAX_DEPTH)
        .with_tokens_with_locations(tokens);
    let mut statement = parser
        .parse_statement()
        .map_err(syntax_error)
        .context(|| "cannot read the query")?;
    let inner = if let ast::Statement::Explain { statement, .. } = &statement {
        &**statement
    } else {
        &statement
    };
    match parser.peek_token() {
        _ if !matches!(inner, ast::Statement::Query(_)) => bail!(InvalidInput, "expected a query"),
        end if end.token == Token::EOF => {}
        extra => bail!(
            InvalidInput,
            "cannot read the query: unexpected `{}`{}",
            extra.token,
            extra.span.start
        ),
    }
    match statement.visit(&mut rewriter) {
        ControlFlow::Break(error) => Err(error),
        ControlFlow::Continue(()) => Ok((statement, rewriter)),
    }
}

fn point(expr: &Expr) -> Point {
    expr.to_string()
        .parse()
        .map_or_else(|_| Point::Time(expr.to_string()), Point::Version)
}

fn changes(arguments: &[Expr]) -> Result<Reference> {
    let text = |expr: &Expr| {
        if let Expr::Value(it) = expr {
            it.value.clone().into_string()
        } else {
            None
        }
    };
    match (arguments.first().and_then(text), arguments) {
        (Some(table), [_, from, to @ ..]) if to.len() <= 1 => Ok(Reference::Changes(
            table,
            point(from),
            to.first().map(point),
        )),
        _ => bail!(
            InvalidInput,
            "table_changes takes a table's name in quotes, a first version or time, and maybe a last"
        ),
    }
}

impl Rewriter {
    fn fold_case(&mut self, tokens: &mut [TokenWithSpan]) {
        let (mut last, mut before_last) = (String::new(), String::new());
        for token in tokens {
            let is_path = last == "." && before_last == "delta";
            let lower = match &mut token.token {
                Token::Word(word) if !is_path => {
                    let lower = word.value.to_lowercase();
                    let written = std::mem::replace(&mut word.value, lower.clone());
                    self.spellings
                        .extend((last == "as").then(|| (lower.clone(), written)));
                    lower
                }
                other => other.to_string(),
            };
            before_last = std::mem::replace(&mut last, lower);
        }
    }

    fn label_table(&mut self, factor: &mut TableFactor) -> Result<()> {
        let TableFactor::Table {
            name,
            alias,
            args,
            version,
            ..
        } = factor
        else {
            return Ok(());
        };
        let parts: Vec<_> = name
            .0
            .iter()
            .filter_map(|part| Some(part.as_ident()?.value.clone()))
            .collect();
        let when = match version.take() {
            None => None,
            Some(TableVersion::VersionAsOf(number)) => {
                Some(Point::Version(number.to_string().parse().map_err(
                    |_| err!(InvalidInput, "{number} is not a version"),
                )?))
            }
            Some(TableVersion::TimestampAsOf(time) | TableVersion::ForSystemTimeAsOf(time)) => {
                Some(Point::Time(time.to_string()))
            }
            Some(other) => bail!(
                Unsupported,
                "{other} is not supported; write VERSION AS OF or TIMESTAMP AS OF"
            ),
        };
        let reference = match args.take_if(|_| parts == ["table_changes"]) {
            Some(given) => changes(&lift::plain_arguments(&given.args).unwrap_or_default())?,
            None if args.is_some() || (parts.len() == 1 && when.is_none()) => return Ok(()),
            None => Reference::Table(parts.clone(), when),
        };
        let label = format!("table#{}", self.references.len() + 1);
        let own = Ident::with_quote('`', parts.last().cloned().unwrap_or_default());
        alias.get_or_insert(TableAlias {
            explicit: true,
            name: own,
            columns: Vec::new(),
            at: None,
        });
        *name = ObjectName::from(vec![Ident::with_quote('`', &label)]);
        self.references.push((label, reference));
        Ok(())
    }
}

fn join_condition(operator: &mut JoinOperator) -> Option<&mut Expr> {
    use JoinOperator::*;
    match operator {
        Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
        | FullOuter(on) | LeftSemi(on) | LeftAnti(on) => {
            if let JoinConstraint::On(condition) = on {
                Some(condition)
            } else {
                None
            }
        }
        _ => None,
    }
}

fn break_on_error(result: Result<()>) -> ControlFlow<Error> {
    result
        .err()
        .map_or(ControlFlow::Continue(()), ControlFlow::Break)
}

impl VisitorMut for Rewriter {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        break_on_error(clauses::check_query(query))
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        break_on_error(clauses::check_table(factor).and_then(|()| self.label_table(factor)))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        break_on_error(clauses::check_select(select))?;
        let is_one_table = matches!(&select.from[..], [only] if only.joins.is_empty());
        select
            .selection
            .iter_mut()
            .for_each(|condition| lift::condition(condition, is_one_table && self.selects == 0));
        for join in select.from.iter_mut().flat_map(|table| &mut table.joins) {
            join_condition(&mut join.join_operator)
                .into_iter()
                .for_each(|condition| lift::condition(condition, false));
        }
        // A computed column is named as it was written, not as it is rewritten.
        let mut names = HashSet::new();
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && !matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_))
                && names.insert(expr.to_string())
            {
                *item = SelectItem::ExprWithAlias {
                    alias: Ident::with_quote('`', expr.to_string()),
                    expr: expr.clone(),
                };
            }
        }
        self.selects += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &mut Select) -> ControlFlow<Error> {
        self.selects -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        break_on_error(if let Expr::Function(call) = expr {
            clauses::check_call(call)
        } else {
            Ok(())
        })
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        lift::function(expr);
        if let Expr::Value(it) = expr
            && let Value::Number(digits, _) = &it.value
            && digits.ends_with(char::is_alphabetic)
        {
            lift::condition(expr, true);
        }
        ControlFlow::Continue(())
    }
}
