//! Queries: tables as DataFusion's table providers, in this process or on a Ballista cluster.
//!
//! A query passes through these files in turn.
//!
//! - `statement` parses it and prepares its syntax tree. `clauses` refuses what DataFusion would
//!   ignore, and `lift` wraps expressions in the function of `udf`, so that our evaluator gives
//!   them Spark's meaning.
//! - `query` plans and runs it, in a DataFusion session that `session` and `planners` set up.
//! - `provider` is a snapshot as a table, and `changes` the change data feed. `filters` translates
//!   the predicates that DataFusion pushes down.
//! - A scan is planned as a `leaf`: tasks that can run in any process. `file_source` fits that into
//!   DataFusion's plan, and `cluster` sends it to Ballista's executors.

mod changes;
mod clauses;
#[cfg(feature = "ballista")]
pub mod cluster;
mod error;
mod file_source;
mod filters;
mod leaf;
mod lift;
mod names;
mod planners;
mod provider;
pub mod query;
mod session;
pub mod statement;
mod udf;
