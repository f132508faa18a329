//! The SQL functions, with Spark's names and results.
//!
//! A function is a [`ScalarFunction`]: names, a signature and a kernel. Most are listed in the
//! `FUNCTIONS` table of their family (`strings`, `regexp`, `dates`, `numbers` and so on), and
//! `signature` binds them. Those whose types depend on their arguments, as in
//! `conditionals` and `nested`, and those that only spell an operator or a cast, have an arm in
//! [`bind_call`]. Kernels are written with the helpers of `call`.

mod binary;
mod bits;
mod call;
mod conditionals;
pub mod dates;
mod diagnostics;
mod digests;
mod division;
mod encodings;
#[cfg(feature = "datafusion")]
pub mod for_queries;
mod formatting;
mod hashes;
pub mod nested;
mod numbers;
mod random;
mod regexp;
mod rounding;
pub mod scalar;
mod signature;
mod spelling;
mod strict_math;
mod strings;
mod time_patterns;
mod trigonometry;
mod unknown;
mod urls;

pub use self::conditionals::bind_case;
use self::scalar::ScalarFunction;
use super::arithmetic::Arithmetic;
use super::bound::{BoundExpr, Op};
use super::compare::Comparison;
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
    "tinyint",
    "smallint",
    "decimal",
    "binary",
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
    "bround",
    "div",
    "positive",
    "try_add",
    "try_subtract",
    "try_multiply",
    "try_divide",
    "try_mod",
    "nvl2",
    "nanvl",
    "nullifzero",
    "zeroifnull",
    "equal_null",
    "typeof",
    "raise_error",
    "assert_true",
    "format_number",
    "format_string",
    "printf",
    "split",
    "regexp_extract_all",
];

/// Whether a function has this lower-case name, whatever arguments it takes.
fn knows_function(name: &str) -> bool {
    find_in_tables(name).is_some()
        || dates::knows_function(name)
        || CAST_FUNCTIONS.contains(&name)
        || SPECIAL_FORMS.contains(&name)
        || nested::knows_function(name)
}

/// Binds a call without arguments, which has none to take the time zone from.
pub fn bind_nullary(name: &str, zone: TimeZone) -> Result<BoundExpr> {
    match name {
        _ if dates::knows_function(name) => dates::bind_nullary(name, zone),
        _ => Ok(bind_call(name, Vec::new())?.in_zone(zone)),
    }
}

/// Binds a call by the function's lower-case name.
pub fn bind_call(name: &str, mut args: Vec<BoundExpr>) -> Result<BoundExpr> {
    #[cfg(feature = "datafusion")]
    if for_queries::has(name) {
        return for_queries::bind(name, args);
    }
    let first_type = match args.first() {
        Some(first) => first.data_type.clone(),
        None => DataType::Void,
    };
    match (name, args.len(), first_type) {
        _ if nested::takes(name, &args) => nested::bind_call(name, &args),
        ("coalesce", 1.., _) | ("nvl" | "ifnull", 2, _) => conditionals::bind_coalesce(args),
        ("if" | "iff", 3, _) => bind_case(args),
        ("nullif", 2, _) => conditionals::bind_nullif(args.remove(0), args.remove(0)),
        ("nullifzero", 1, _) => conditionals::bind_nullif(args.remove(0), integer_zero()?),
        ("zeroifnull", 1, _) => conditionals::bind_coalesce(vec![args.remove(0), integer_zero()?]),
        ("nvl2", 3, _) => conditionals::bind_nvl2(args),
        ("nanvl", 2, _) => conditionals::bind_nanvl(args),
        ("decode", 3.., _) => conditionals::bind_decode(&args[0], &args[1..]),
        ("equal_null", 2, _) => {
            coerce::comparison(Comparison::NullSafeEq, args.remove(0), args.remove(0))
        }
        ("isnull", 1, _) => Ok(BoundExpr::predicate(Op::IsNull, args)),
        ("isnotnull", 1, _) => {
            let is_null = BoundExpr::predicate(Op::IsNull, args);
            Ok(BoundExpr::predicate(Op::Not, vec![is_null]))
        }
        ("greatest", 2.., _) => conditionals::GREATEST.bind_unified(args),
        ("least", 2.., _) => conditionals::LEAST.bind_unified(args),

        ("abs", 1, _) => numbers::ABS.bind_unified(vec![coerce::number(args.remove(0))?]),
        ("negative", 1, _) => bind_from_tables(name, vec![coerce::number(args.remove(0))?]),
        ("positive", 1, _) => coerce::number(args.remove(0)),
        ("div", 2, _) => division::bind_div(args).context(|| "div()"),
        ("pmod", 2, _) => division::bind_pmod(args.remove(0), args.remove(0)),
        ("mod", 2, _) => coerce::arithmetic(Arithmetic::Remainder, args.remove(0), args.remove(0)),
        ("try_add", 2, _) => division::bind_try(Arithmetic::Add, args),
        ("try_subtract", 2, _) => division::bind_try(Arithmetic::Subtract, args),
        ("try_multiply", 2, _) => division::bind_try(Arithmetic::Multiply, args),
        ("try_divide", 2, _) => division::bind_try(Arithmetic::Divide, args),
        ("try_mod", 2, _) => division::bind_try(Arithmetic::Remainder, args),
        ("floor", 1 | 2, _) => rounding::bind_floor_or_ceil(&rounding::FLOOR, args),
        ("ceil" | "ceiling", 1 | 2, _) => rounding::bind_floor_or_ceil(&rounding::CEIL, args),
        ("round", 1 | 2, _) => rounding::bind_round(&rounding::ROUND, args),
        ("bround", 1 | 2, _) => rounding::bind_round(&rounding::BROUND, args),
        ("rand" | "random" | "randn" | "uuid", 1, _) => bail!(
            Unsupported,
            "{name}() with a seed is not supported, as its values depend on how Spark divides the rows"
        ),

        ("concat", 0, _) => Ok(BoundExpr::string("")),
        ("hex", 1, first) if first.is_numeric() => encodings::HEX_OF_NUMBER.bind(args),
        ("format_number", 2, _) => formatting::bind_format_number(args.remove(0), args.remove(0)),
        ("format_string" | "printf", 1.., _) => formatting::bind_format_string(args),
        ("split", 2 | 3, _) => regexp::bind_array_valued(&regexp::SPLIT, args),
        ("regexp_extract_all", 2 | 3, _) => regexp::bind_array_valued(&regexp::EXTRACT_ALL, args),

        ("typeof", 1, first) => Ok(BoundExpr::string(&diagnostics::type_name(&first))),
        ("raise_error", 1, _) => diagnostics::RAISE_ERROR.bind(args),
        ("assert_true", 1 | 2, _) => diagnostics::bind_assert_true(args),

        (_, 1, _) if CAST_FUNCTIONS.contains(&name) => {
            args.remove(0).cast_to(&ddl::parse_type(name)?)
        }
        _ if dates::is_time_call(name, &args) => dates::bind_call(name, args),

        _ => bind_from_tables(name, args),
    }
}

fn integer_zero() -> Result<BoundExpr> {
    BoundExpr::long(0).cast_to(&DataType::Integer)
}

fn bind_from_tables(name: &str, args: Vec<BoundExpr>) -> Result<BoundExpr> {
    if let Some(function) = bits::FUNCTIONS
        .iter()
        .find(|function| function.name() == name)
    {
        return bits::bind(function, args).context(|| format!("in `{name}`"));
    }
    if let Some(function) = binary::find(name, &args).or_else(|| find_in_tables(name)) {
        return function.bind(args).context(|| format!("{name}()"));
    }
    if knows_function(name) {
        let types: Vec<_> = args.iter().map(|arg| arg.data_type.to_string()).collect();
        bail!(InvalidInput, "{name}() cannot take ({})", types.join(", "));
    }
    Err(unknown::unknown_function(name))
}

fn find_in_tables(name: &str) -> Option<&'static ScalarFunction> {
    let tables = [
        strings::FUNCTIONS,
        regexp::FUNCTIONS,
        numbers::FUNCTIONS,
        hashes::FUNCTIONS,
        digests::FUNCTIONS,
        bits::FUNCTIONS,
        encodings::FUNCTIONS,
        random::FUNCTIONS,
        spelling::FUNCTIONS,
        trigonometry::FUNCTIONS,
        urls::FUNCTIONS,
    ];
    tables
        .into_iter()
        .flatten()
        .find(|function| function.names.contains(&name))
}
