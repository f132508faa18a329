//! Parses a query, and prepares its syntax tree for DataFusion.
//!
//! Names are put in lower case (see `names`). A table reference that DataFusion cannot express,
//! such as a path, time travel or `table_changes`, is replaced with a label. Expressions are lifted
//! (see `lift`).

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use sqlparser::ast::{
    self, Expr, FunctionArg, Ident, JoinConstraint, JoinOperator, ObjectName, Select, SelectItem,
    TableAlias, TableFactor, TableVersion, Value, VisitMut, VisitorMut,
};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::clauses;
use super::lift::{ConditionScope, lift_condition, lift_function, positional_arguments};
use crate::error::{Context, Error, Result, bail, err};
use crate::expr::dialect::SparkDialect;
use crate::expr::parse::{MAX_DEPTH, syntax_error};
use crate::expr::tokens::tokenize;

/// A query that is ready for DataFusion's planner.
pub struct ParsedQuery {
    pub statement: ast::Statement,
    /// The references that labels now stand for. Plain names are not among them.
    pub references: Vec<LabeledReference>,
    /// The aliases as they were written, by their lower case.
    pub aliases: HashMap<String, String>,
}

/// Something that a query reads, and the table name that stands for it in the syntax tree.
#[derive(Debug, Clone)]
pub struct LabeledReference {
    pub label: String,
    pub reference: QueryReference,
}

/// Something that a query reads.
#[derive(Debug, Clone)]
pub enum QueryReference {
    Table {
        name_parts: Vec<String>,
        as_of: Option<AsOfClause>,
    },
    /// `table_changes('table', from, to)`.
    Changes {
        table: String,
        from: AsOfClause,
        to: Option<AsOfClause>,
    },
}

/// A version or a time, as a query gives it.
#[derive(Debug, Clone)]
pub enum AsOfClause {
    Version(u64),
    /// The text of a constant expression.
    Timestamp(String),
}

pub fn parse_query(sql: &str) -> Result<ParsedQuery> {
    let mut tokens = tokenize(sql)?;
    let aliases = fold_case(&mut tokens);
    let mut parser = Parser::new(&SparkDialect)
        .with_recursion_limit(MAX_DEPTH)
        .with_tokens_with_locations(tokens);
    let mut statement = parser
        .parse_statement()
        .map_err(syntax_error)
        .context(|| "cannot read the query")?;
    if !is_query(&statement) {
        bail!(InvalidInput, "expected a query");
    }
    let next = parser.peek_token();
    if next.token != Token::EOF {
        bail!(
            InvalidInput,
            "cannot read the query: unexpected `{}`{}",
            next.token,
            next.span.start
        );
    }
    let mut rewriter = QueryRewriter::default();
    if let ControlFlow::Break(error) = statement.visit(&mut rewriter) {
        return Err(error);
    }
    Ok(ParsedQuery {
        statement,
        references: rewriter.references,
        aliases,
    })
}

/// Whether the statement is a query, or the EXPLAIN of one.
fn is_query(statement: &ast::Statement) -> bool {
    match statement {
        ast::Statement::Query(_) => true,
        ast::Statement::Explain { statement, .. } => {
            matches!(**statement, ast::Statement::Query(_))
        }
        _ => false,
    }
}

/// Puts every word but the path in ``delta.`path` `` in lower case. Returns the spellings of the
/// words after AS.
fn fold_case(tokens: &mut [TokenWithSpan]) -> HashMap<String, String> {
    let mut aliases = HashMap::new();
    let mut previous = String::new();
    let mut before_previous = String::new();
    for token in tokens {
        let is_path = before_previous == "delta" && previous == ".";
        let text = match &mut token.token {
            Token::Word(word) if !is_path => {
                let lower_case = word.value.to_lowercase();
                let spelling = std::mem::replace(&mut word.value, lower_case.clone());
                if previous == "as" {
                    aliases.insert(lower_case.clone(), spelling);
                }
                lower_case
            }
            other => other.to_string(),
        };
        before_previous = previous;
        previous = text;
    }
    aliases
}

#[derive(Default)]
struct QueryRewriter {
    references: Vec<LabeledReference>,
    /// How many SELECTs enclose the node that is being visited.
    select_depth: usize,
}

impl QueryRewriter {
    /// Replaces a reference that is more than a plain name with a label.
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
        let name_parts: Vec<_> = name
            .0
            .iter()
            .filter_map(|part| Some(part.as_ident()?.value.clone()))
            .collect();
        let last_part = name_parts.last().cloned().unwrap_or_default();
        let as_of = version.take().map(time_travel_clause).transpose()?;
        let reference = match args {
            Some(_) if as_of.is_some() => bail!(
                Unsupported,
                "{name}() is a table function, and takes no VERSION AS OF or TIMESTAMP AS OF"
            ),
            Some(call) if name_parts == ["table_changes"] => changes_reference(&call.args)?,
            // One of DataFusion's own table functions.
            Some(_) => return Ok(()),
            None if name_parts.len() == 1 && as_of.is_none() => return Ok(()),
            None => QueryReference::Table { name_parts, as_of },
        };
        let label = format!("table#{}", self.references.len() + 1);
        *name = ObjectName::from(vec![Ident::with_quote('`', &label)]);
        *args = None;
        // The query may still qualify columns by the name that it wrote.
        alias.get_or_insert(TableAlias {
            explicit: true,
            name: Ident::with_quote('`', last_part),
            columns: Vec::new(),
            at: None,
        });
        self.references.push(LabeledReference { label, reference });
        Ok(())
    }

    fn lift_conditions(&self, select: &mut Select) {
        let has_one_table = matches!(&select.from[..], [only] if only.joins.is_empty());
        // A subquery may name the columns of the query around it.
        let scope = if has_one_table && self.select_depth == 0 {
            ConditionScope::OneTable
        } else {
            ConditionScope::SeveralTables
        };
        if let Some(condition) = &mut select.selection {
            lift_condition(condition, scope);
        }
        for join in select.from.iter_mut().flat_map(|table| &mut table.joins) {
            if let Some(JoinConstraint::On(condition)) = join_constraint(&mut join.join_operator) {
                lift_condition(condition, ConditionScope::SeveralTables);
            }
        }
    }
}

impl VisitorMut for QueryRewriter {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        break_on_error(clauses::check_query(query))
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        break_on_error(clauses::check_table(factor))?;
        break_on_error(self.label_table(factor))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        break_on_error(clauses::check_select(select))?;
        self.lift_conditions(select);
        name_computed_columns(&mut select.projection);
        self.select_depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &mut Select) -> ControlFlow<Error> {
        self.select_depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        match expr {
            Expr::Function(call) => break_on_error(clauses::check_call(call)),
            _ => ControlFlow::Continue(()),
        }
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        lift_function(expr);
        if is_number_with_suffix(expr) {
            lift_condition(expr, ConditionScope::OneTable);
        }
        ControlFlow::Continue(())
    }
}

fn break_on_error(result: Result<()>) -> ControlFlow<Error> {
    match result {
        Ok(()) => ControlFlow::Continue(()),
        Err(error) => ControlFlow::Break(error),
    }
}

fn time_travel_clause(version: TableVersion) -> Result<AsOfClause> {
    match version {
        TableVersion::VersionAsOf(number) => match number.to_string().parse() {
            Ok(version) => Ok(AsOfClause::Version(version)),
            Err(_) => bail!(InvalidInput, "{number} is not a version"),
        },
        TableVersion::TimestampAsOf(time) | TableVersion::ForSystemTimeAsOf(time) => {
            Ok(AsOfClause::Timestamp(time.to_string()))
        }
        other => bail!(
            Unsupported,
            "{other} is not supported; write VERSION AS OF or TIMESTAMP AS OF"
        ),
    }
}

fn changes_reference(arguments: &[FunctionArg]) -> Result<QueryReference> {
    let arguments = positional_arguments(arguments).unwrap_or_default();
    if let [Expr::Value(table), from, optional_to @ ..] = arguments.as_slice()
        && optional_to.len() <= 1
        && let Some(table) = table.value.clone().into_string()
    {
        return Ok(QueryReference::Changes {
            table,
            from: version_or_timestamp(from),
            to: optional_to.first().map(version_or_timestamp),
        });
    }
    Err(err!(
        InvalidInput,
        "table_changes takes a table's name in quotes, a first version or time, and maybe a last"
    ))
}

fn version_or_timestamp(expr: &Expr) -> AsOfClause {
    let sql = expr.to_string();
    match sql.parse() {
        Ok(version) => AsOfClause::Version(version),
        Err(_) => AsOfClause::Timestamp(sql),
    }
}

fn join_constraint(operator: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    match operator {
        JoinOperator::Join(constraint)
        | JoinOperator::Inner(constraint)
        | JoinOperator::Left(constraint)
        | JoinOperator::LeftOuter(constraint)
        | JoinOperator::Right(constraint)
        | JoinOperator::RightOuter(constraint)
        | JoinOperator::FullOuter(constraint)
        | JoinOperator::LeftSemi(constraint)
        | JoinOperator::LeftAnti(constraint) => Some(constraint),
        _ => None,
    }
}

/// Names each computed column as it was written, before lifting rewrites it.
fn name_computed_columns(projection: &mut [SelectItem]) {
    let mut names = HashSet::new();
    for item in projection {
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
}

/// A number such as `1.5D`, which only our parser can read.
fn is_number_with_suffix(expr: &Expr) -> bool {
    let Expr::Value(literal) = expr else {
        return false;
    };
    matches!(&literal.value, Value::Number(digits, _) if digits.ends_with(char::is_alphabetic))
}
