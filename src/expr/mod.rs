//! SQL expressions with Spark's semantics: parse, bind to a schema, evaluate on Arrow, judge against statistics.

mod arithmetic;
pub mod bind;
pub mod bound;
pub mod builder;
pub mod cast;
mod coerce;
pub mod compare;
pub mod conform;
pub mod ddl;
mod eval;
mod functions;
pub mod parse;
pub mod pruning;
pub mod tokens;

#[cfg(feature = "datafusion")]
pub use self::functions::knows_function;

/// Runs one level of a recursion over an expression, on a new stack segment if this one is nearly full.
fn recurse<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 4 << 20, level)
}
