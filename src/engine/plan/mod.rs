//! Turns a query's syntax tree into DataFusion's logical plan.
//!
//! DataFusion joins, groups, sorts and computes windows. It sees no SQL and none of its scalar
//! functions: our binder types every expression, and our evaluator runs it. Each part of the syntax
//! tree is taken apart with all its fields named, so that no clause can pass unseen.
//!
//! Every column of every step is an attribute, with a name of its own such as `id#3`
//! (`attributes`). `names` and `expressions` turn SQL into a syntax tree over attributes, in which
//! an aggregate, a window or a subquery is one more attribute. `provide` grows a `stage` to compute
//! such attributes by their `derivations`, and `conditions` filters and joins stages.
//!
//! The other files each plan one kind of syntax.

mod aggregates;
mod attribute_id;
mod attributes;
mod calls;
mod conditions;
mod derivations;
mod expressions;
mod generators;
mod grouping;
mod joins;
mod names;
mod ordering;
mod pivot;
mod provide;
mod queries;
mod select;
mod set_operations;
mod stage;
mod subqueries;
mod tables;
mod windows;

use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

use self::attribute_id::AttributeId;
use self::attributes::Attribute;
use self::queries::CommonTable;
use super::error::{DataFusionResult, from_datafusion};
use super::inputs::{Input, Reference};
use super::statement::{Explain, parse_query};
use crate::error::{Result, bail};
use crate::expr::parse::chained_tokens;
use crate::expr::tokens::tokenize;
use crate::protocol::schema::{DataType, Field};
use crate::protocol::time_zone::TimeZone;

/// sqlparser builds, clones and drops a long chain of operators by recursion.
const BASE_STACK: usize = 4 << 20;
const STACK_PER_BYTE: usize = 2 << 10;
const BYTES_PER_TOKEN: usize = 4;

/// What a query is planned against.
pub struct QueryEnvironment<'a> {
    pub inputs: &'a [(Reference, Input)],
    pub time_zone: TimeZone,
    /// What `now()` gives throughout, in microseconds since 1970.
    pub start_time: i64,
}

pub enum PlanOutcome {
    Planned(Box<QueryPlan>),
    /// The query reads this too. Open it, and plan again.
    Needs(Reference),
}

pub struct QueryPlan {
    pub plan: LogicalPlan,
    /// The result's columns.
    pub fields: Vec<Field>,
    /// Whether it reads a table, and nothing that only this process can read.
    #[cfg_attr(not(feature = "ballista"), expect(dead_code))]
    pub suits_cluster: bool,
}

struct Planner<'a> {
    environment: &'a QueryEnvironment<'a>,
    /// The input whose absence has stopped planning.
    missing_input: Option<Reference>,
    attributes: Vec<Attribute>,
    /// Each call of an aggregate, with its SELECT, so that equal ones are computed once.
    aggregates: Vec<(BlockId, AttributeId)>,
    /// The WITH queries in sight, innermost last.
    common_tables: Vec<CommonTable>,
    /// That of the view that is being expanded.
    database: Option<String>,
    names_file_metadata: bool,
    /// How many queries enclose the one that is being planned.
    depth: usize,
    block_count: usize,
    reads_table: bool,
    reads_local_rows: bool,
}

/// Tells one SELECT, or one item of a FROM clause, from the others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct BlockId(usize);

pub fn plan_query(sql: &str, environment: &QueryEnvironment<'_>) -> Result<PlanOutcome> {
    let mut planner = Planner {
        environment,
        missing_input: None,
        attributes: Vec::new(),
        aggregates: Vec::new(),
        common_tables: Vec::new(),
        database: None,
        names_file_metadata: false,
        depth: 0,
        block_count: 0,
        reads_table: false,
        reads_local_rows: false,
    };
    let planned = on_stack_for(sql, || planner.plan(sql));
    match planner.missing_input {
        Some(reference) => Ok(PlanOutcome::Needs(reference)),
        None => Ok(PlanOutcome::Planned(Box::new(planned?))),
    }
}

fn on_stack_for<T>(sql: &str, work: impl FnOnce() -> T) -> T {
    // Long strings and lists of constants deepen nothing, and would reserve gigabytes.
    let tokens = tokenize(sql).map_or(0, |tokens| chained_tokens(&tokens));
    let bytes = sql.len().min(tokens * BYTES_PER_TOKEN);
    let stack = BASE_STACK + bytes.saturating_mul(STACK_PER_BYTE);
    stacker::maybe_grow(stack, stack, work)
}

impl Planner<'_> {
    fn plan(&mut self, sql: &str) -> Result<QueryPlan> {
        let parsed = parse_query(sql)?;
        self.names_file_metadata = parsed.names_file_metadata;
        let relation = self.query(&parsed.query, None)?;
        let mut fields = Vec::new();
        for column in &relation.columns {
            let data_type = self.field(column.attribute).data_type.clone();
            fields.push(Field::new(&column.name, data_type));
        }
        let mut plan = relation.plan;
        if let Some(Explain {
            is_verbose,
            runs_query,
        }) = parsed.explain
        {
            plan = extend(plan, |builder| builder.explain(is_verbose, runs_query))?;
            let names = plan.schema().fields().iter().map(|field| field.name());
            fields = names
                .map(|name| Field::new(name, DataType::String))
                .collect();
        }
        Ok(QueryPlan {
            plan,
            fields,
            suits_cluster: self.reads_table && !self.reads_local_rows,
        })
    }

    fn new_block(&mut self) -> BlockId {
        self.block_count += 1;
        BlockId(self.block_count)
    }
}

/// `plan` with one more step.
fn extend(
    plan: LogicalPlan,
    step: impl FnOnce(LogicalPlanBuilder) -> DataFusionResult<LogicalPlanBuilder>,
) -> Result<LogicalPlan> {
    step(LogicalPlanBuilder::from(plan))
        .and_then(LogicalPlanBuilder::build)
        .map_err(from_datafusion)
}

/// Fails for the first of these clauses that the query has.
fn refuse<const N: usize>(clauses: [(&str, bool); N]) -> Result<()> {
    match clauses.into_iter().find(|(_, is_given)| *is_given) {
        Some((clause, _)) => bail!(Unsupported, "{clause} is not supported in a query"),
        None => Ok(()),
    }
}

fn unsupported<T>(syntax: &impl std::fmt::Display) -> Result<T> {
    let text = syntax.to_string();
    bail!(Unsupported, "`{text:.100}` is not supported in a query")
}
