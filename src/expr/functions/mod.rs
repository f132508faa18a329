//! The SQL functions, with Spark's names and results.
//!
//! A function is a [`ScalarFunction`]: names, a signature and a kernel. Most are listed in the
//! `FUNCTIONS` table of their family (`strings`, `regexp`, `dates`, `numbers`, `hashes`,
//! `digests`), and `signature` binds them. Those whose types depend on their arguments, as in
//! `conditionals` and `nested`, and those that only spell an operator or a cast, have an arm in
//! [`bind_call`]. Kernels are written with the helpers of `call`.

mod call;
mod conditionals;
mod dates;
mod digests;
mod hashes;
pub mod nested;
mod numbers;
mod regexp;
pub mod scalar;
mod signature;
mod strict_math;
mod strings;
mod time_patterns;

pub use self::conditionals::bind_case;
pub use self::dates::ADD_INTERVAL;
use self::scalar::ScalarFunction;
use super::arithmetic::Arithmetic;
use super::bound::{BoundExpr, Op};
use super::{coerce, ddl};
use crate::error::{Context, Result, bail};
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::TimeZone;

/// Type names that are also functions: `int(x)` is `CAST(x AS INT)`.
const CAST_FUNCTIONS: &[&str] = &[
    "date",
    "timestamp",
    "string",
    "int",
    "bigint",
    "double",
    "float",
    "boolean",
];

/// The other names that have an arm in [`bind_call`] and are in no family's table.
const SPECIAL_FORMS: &[&str] = &[
    "coalesce",
    "nvl",
    "ifnull",
    "if",
    "iff",
    "nullif",
    "isnull",
    "isnotnull",
    "greatest",
    "least",
    "abs",
    "pmod",
    "mod",
    "floor",
    "ceil",
    "ceiling",
    "round",
    "current_date",
    "curdate",
    "to_timestamp_ntz",
];

/// Whether a function has this lower-case name, whatever arguments it takes.
pub fn knows_function(name: &str) -> bool {
    find_in_tables(name).is_some()
        || CAST_FUNCTIONS.contains(&name)
        || SPECIAL_FORMS.contains(&name)
        || nested::knows_function(name)
}

/// Binds a call without arguments, which has none to take the time zone from.
pub fn bind_nullary(name: &str, zone: TimeZone) -> Result<BoundExpr> {
    match name {
        "current_date" | "curdate" => bind_nullary("now", zone)?.cast_to(&DataType::Date),
        _ => Ok(bind_call(name, Vec::new())?.in_zone(zone)),
    }
}

/// Binds a call by the function's lower-case name.
pub fn bind_call(name: &str, mut args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let first_type = match args.first() {
        Some(first) => first.data_type.clone(),
        None => DataType::Void,
    };
    match (name, args.len(), first_type) {
        _ if nested::takes(name, &args) => nested::bind_call(name, &args),
        ("coalesce", 1.., _) | ("nvl" | "ifnull", 2, _) => conditionals::bind_coalesce(args),
        ("if" | "iff", 3, _) => bind_case(args),
        ("nullif", 2, _) => conditionals::bind_nullif(args.remove(0), args.remove(0)),
        ("isnull", 1, _) => Ok(BoundExpr::predicate(Op::IsNull, args)),
        ("isnotnull", 1, _) => {
            let is_null = BoundExpr::predicate(Op::IsNull, args);
            Ok(BoundExpr::predicate(Op::Not, vec![is_null]))
        }
        ("greatest", 2.., _) => conditionals::GREATEST.bind_unified(args),
        ("least", 2.., _) => conditionals::LEAST.bind_unified(args),

        ("abs", 1, _) => numbers::ABS.bind_unified(vec![coerce::number(args.remove(0))?]),
        ("negative", 1, _) => bind_from_tables(name, vec![coerce::number(args.remove(0))?]),
        ("pmod", 2, first) if first.is_numeric() => {
            numbers::bind_pmod(args.remove(0), args.remove(0))
        }
        ("mod", 2, _) => coerce::arithmetic(Arithmetic::Remainder, args.remove(0), args.remove(0)),
        ("floor", 1, _) => numbers::bind_floor_or_ceil(&numbers::FLOOR, args.remove(0)),
        ("ceil" | "ceiling", 1, _) => numbers::bind_floor_or_ceil(&numbers::CEIL, args.remove(0)),
        ("round", 1, _) => numbers::bind_round(args.remove(0), BoundExpr::long(0)),
        ("round", 2, _) => numbers::bind_round(args.remove(0), args.remove(0)),

        (_, 1, _) if CAST_FUNCTIONS.contains(&name) => {
            args.remove(0).cast_to(&ddl::parse_type(name)?)
        }
        ("to_date", 1, _) => args.remove(0).cast_to(&DataType::Date),
        ("to_timestamp", 1, _) => args.remove(0).cast_to(&DataType::Timestamp),
        ("to_timestamp_ntz", 1, _) => args.remove(0).cast_to(&DataType::TimestampNtz),
        // Only a string is parsed, so here the pattern does not matter.
        ("to_date" | "to_timestamp", 2, first) if first.is_temporal() => {
            bind_call(name, vec![args.remove(0)])
        }
        ("unix_timestamp", 2, _) => bind_call(name, vec![bind_call("to_timestamp", args)?]),
        ("timestampadd", 3, _) => {
            dates::bind_timestamp_add(args.remove(0), args.remove(0), args.remove(0))
        }

        _ => bind_from_tables(name, args),
    }
}

fn bind_from_tables(name: &str, args: Vec<BoundExpr>) -> Result<BoundExpr> {
    if let Some(function) = find_in_tables(name) {
        return function.bind(args).context(|| format!("{name}()"));
    }
    if knows_function(name) {
        let types: Vec<_> = args.iter().map(|arg| arg.data_type.to_string()).collect();
        bail!(InvalidInput, "{name}() cannot take ({})", types.join(", "));
    }
    bail!(Unsupported, "the function {name}() is not supported")
}

fn find_in_tables(name: &str) -> Option<&'static ScalarFunction> {
    let tables = [
        strings::FUNCTIONS,
        regexp::FUNCTIONS,
        dates::FUNCTIONS,
        numbers::FUNCTIONS,
        hashes::FUNCTIONS,
        digests::FUNCTIONS,
    ];
    tables
        .into_iter()
        .flatten()
        .find(|function| function.names.contains(&name))
}
