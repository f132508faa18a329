//! Queries: tables as DataFusion's table providers, in this process or on a Ballista cluster.
//!
//! A query passes through these files in turn.
//!
//! - `statement` parses it.
//! - `plan` resolves its names among the `inputs` that the session has opened, and builds
//!   DataFusion's plan of joins, groups, sorts and windows. Every expression in that plan is a
//!   `udf`, which our own evaluator runs.
//! - `query` runs the plan, in a DataFusion session that `session` sets up.
//! - `provider` is a snapshot as a table, and `streams` any other rows. `filters` translates the
//!   predicates that DataFusion pushes down.
//! - A scan is planned as a `leaf`: tasks that can run in any process. `file_source` fits that into
//!   DataFusion's plan, and `cluster` sends it to Ballista's executors.

#[cfg(feature = "ballista")]
pub mod cluster;
mod error;
mod file_source;
mod filters;
pub mod inputs;
mod leaf;
mod plan;
mod provider;
pub mod query;
mod session;
pub mod statement;
mod streams;
mod udf;
mod yielding;
