//! SQL expressions with Spark's semantics.
//!
//! An expression passes through these stages:
//!
//! 1. [`builder`] is its public form, which holds SQL text.
//! 2. [`parse`] turns the text into an untyped syntax tree, with the [`tokens`] of Spark's
//!    `dialect` and its string `escapes`, up to a limit on its `terms`.
//! 3. [`bind`] resolves its names against a schema and applies the type rules of `coerce` and
//!    `functions`. The result is a [`bound`] expression.
//! 4. `eval` runs a bound expression on Arrow arrays, with the kernels of [`compare`], `arithmetic`
//!    and [`conform`]. [`pruning`] runs a bound predicate on statistics instead, for data skipping.
//!
//! [`ddl`] parses column definitions and type names, for `CAST` and for the statements that define
//! tables. [`portable`] respells an expression that a table stores, so that Spark accepts it.
//! [`variant`], `json`, `lists`, `nested_cast` and `higher_order` have the kernels for nested values.
//! [`foreign`] translates input whose types Delta lacks.

pub mod arithmetic;
pub mod bind;
pub mod bound;
pub mod builder;
mod cast;
mod coerce;
pub mod compare;
pub mod conform;
pub mod ddl;
pub mod dialect;
mod escapes;
mod eval;
pub mod foreign;
mod functions;
mod higher_order;
mod interval_terms;
mod json;
mod lists;
mod nested_cast;
mod number_text;
pub mod parse;
pub mod portable;
pub mod pruning;
mod terms;
mod text_to_time;
pub mod tokens;
pub mod variant;

#[cfg(feature = "datafusion")]
pub use self::functions::for_queries;

/// The stack that one level of a recursion may need.
const STACK_RED_ZONE: usize = 256 << 10;
const STACK_SEGMENT: usize = 4 << 20;

/// Runs one level of a recursion over an expression, on a new stack segment if this one is nearly
/// full.
pub fn recurse<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STACK_RED_ZONE, STACK_SEGMENT, level)
}
