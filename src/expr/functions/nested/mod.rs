//! The functions of arrays, maps, structs, JSON and variants, but for those that take a lambda.
//!
//! Their types depend on their arguments, so each file binds its own: `access` looks inside a
//! value, `arrays` and `maps` build them, `ordering` compares elements, and `sequences` counts.
//! `json` and `variants` bind the kernels of the modules of those names.

mod access;
mod arrays;
mod json;
mod maps;
mod ordering;
mod sequences;
mod variants;

use arrow::array::ArrayRef;

pub use self::access::{bind_member, bind_struct_field};
pub use self::arrays::bind_zip;
pub use self::maps::map_type;
pub use self::sequences::bind_time_sequence;
pub use self::variants::bind_cast;
use super::call::FunctionCall;
use super::scalar::{Parameter, ReturnType, ScalarFunction, Signature};
use crate::error::{Context, Error, Result, bail, err};
use crate::expr::bound::{BoundExpr, HigherOrder};
use crate::protocol::schema::DataType;

/// Binds a call by its name. `None` if the function takes no such arguments.
type Binder = fn(&str, &[BoundExpr]) -> Result<Option<BoundExpr>>;

const FAMILIES: [(&[&str], Binder); 7] = [
    (access::NAMES, access::bind),
    (arrays::NAMES, arrays::bind),
    (json::NAMES, json::bind),
    (maps::NAMES, maps::bind),
    (ordering::NAMES, ordering::bind),
    (sequences::NAMES, sequences::bind),
    (variants::NAMES, variants::bind),
];

/// Whether [`bind_call`] is the one to bind this call. Some names also belong to other functions.
pub(super) fn takes(name: &str, args: &[BoundExpr]) -> bool {
    let has = |test: fn(&DataType) -> bool| args.iter().any(|arg| test(&arg.data_type));
    match name {
        "concat" | "concat_ws" | "reverse" => has(|arg| matches!(arg, DataType::Array { .. })),
        "length" => has(|arg| *arg == DataType::Binary),
        "string" => has(|arg| !arg.is_primitive()),
        _ => knows_function(name),
    }
}

pub(super) fn knows_function(name: &str) -> bool {
    FAMILIES.iter().any(|(names, _)| names.contains(&name))
        || HigherOrder::from_name(name).is_some()
}

pub(super) fn bind_call(name: &str, args: &[BoundExpr]) -> Result<BoundExpr> {
    for (names, bind) in FAMILIES {
        if names.contains(&name)
            && let Some(call) = bind(name, args).context(|| format!("{name}()"))?
        {
            return Ok(call);
        }
    }
    Err(wrong_arguments(name, args))
}

/// The error for a function that takes no arguments of these types.
pub fn wrong_arguments(name: &str, args: &[BoundExpr]) -> Error {
    let types: Vec<_> = args.iter().map(|arg| arg.data_type.to_string()).collect();
    err!(InvalidInput, "{name}() cannot take ({})", types.join(", "))
}

/// A function whose binder settles its types.
const fn function(
    names: &'static [&'static str],
    kernel: fn(&FunctionCall<'_>) -> Result<ArrayRef>,
) -> ScalarFunction {
    ScalarFunction {
        names,
        signature: Signature::Variadic(Parameter::Any),
        returns: ReturnType::Derived,
        kernel,
    }
}

/// The type of an array's elements.
fn element_type(array: &BoundExpr) -> Option<&DataType> {
    match &array.data_type {
        DataType::Array { element, .. } => Some(element),
        _ => None,
    }
}

fn is_array(value: &BoundExpr) -> bool {
    element_type(value).is_some()
}

/// An argument as a long.
fn integer(value: &BoundExpr) -> Result<BoundExpr> {
    let from = &value.data_type;
    if !from.is_numeric() && !matches!(from, DataType::String | DataType::Void) {
        bail!(InvalidInput, "expected an integer, not a {from}");
    }
    value.clone().cast_to(&DataType::Long)
}

/// An argument as a string.
fn text(value: &BoundExpr) -> Result<BoundExpr> {
    value.clone().cast_to(&DataType::String)
}

/// Maps and variants have no order, and cannot be tested for equality.
fn check_ordered(data_type: &DataType) -> Result<()> {
    if data_type.any(&|inner| matches!(inner, DataType::Map { .. } | DataType::Variant)) {
        bail!(
            InvalidInput,
            "values of type {data_type} cannot be compared"
        );
    }
    Ok(())
}
