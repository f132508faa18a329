//! The functions that make variants and look inside them.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use parquet_variant::Variant;

use super::json::has_map_key;
use super::{function, text};
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::cast::CastMode;
use crate::expr::ddl;
use crate::expr::functions::call::{FunctionCall, PatternCache};
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::json::path::{PathStep, parse_path};
use crate::expr::variant::build::to_variants;
use crate::expr::variant::cast::cast_variants;
use crate::expr::variant::{member, parse_variants, read_variants, try_parse_variants};
use crate::protocol::schema::DataType;

pub(super) const NAMES: &[&str] = &[
    "parse_json",
    "try_parse_json",
    "variant_get",
    "try_variant_get",
    "is_variant_null",
    "to_variant_object",
    "string",
    ":",
];

static PARSE: ScalarFunction = function(&["parse_json"], |call| parse_variants(&call.args[0]));
static TRY_PARSE: ScalarFunction = function(&["try_parse_json"], |call| {
    try_parse_variants(&call.args[0])
});
static BUILD: ScalarFunction = function(&["to_variant_object"], |call| to_variants(&call.args[0]));
static GET: ScalarFunction = function(&["variant_get"], |call| get(call, CastMode::Cast));
static TRY_GET: ScalarFunction =
    function(&["try_variant_get"], |call| get(call, CastMode::TryCast));
static IS_NULL: ScalarFunction = function(&["is_variant_null"], is_null);

pub(super) fn bind(name: &str, args: &[BoundExpr]) -> Result<Option<BoundExpr>> {
    use DataType::{Array, Boolean, Map, String, Struct, Variant, Void};
    let [first, rest @ ..] = args else {
        return Ok(None);
    };
    let variant = || first.clone().cast_to(&Variant);
    Ok(Some(match (name, &first.data_type, rest) {
        ("string", _, []) => first.clone().convert(&String, CastMode::Cast)?,
        ("parse_json", _, []) => PARSE.call_with_type(vec![text(first)?], Variant),
        ("try_parse_json", _, []) => TRY_PARSE.call_with_type(vec![text(first)?], Variant),
        ("is_variant_null", Variant | Void, []) => {
            IS_NULL.call_with_type(vec![variant()?], Boolean)
        }
        ("to_variant_object", from @ (Array { .. } | Map { .. } | Struct(_)), [])
            if !has_map_key(from, |key| *key != String) =>
        {
            BUILD.call_with_type(args.to_vec(), Variant)
        }
        ("variant_get" | "try_variant_get" | ":", Variant | Void, [path, to @ ..]) => {
            let to = match to.iter().map(BoundExpr::as_text).collect::<Vec<_>>()[..] {
                [] => Variant,
                [Some(to)] => ddl::parse_type(to)?,
                _ => bail!(InvalidInput, "the type must be one constant string"),
            };
            let function = match name {
                "try_variant_get" => &TRY_GET,
                _ => &GET,
            };
            function.call_with_type(vec![variant()?, text(path)?], to)
        }
        _ => return Ok(None),
    }))
}

/// A CAST that is written out. Only such a one makes a variant, so that JSON in a string is not
/// stored in a variant column as a mere string.
pub fn bind_cast(value: BoundExpr, to: &DataType, mode: CastMode) -> Result<BoundExpr> {
    use DataType::{Map, Struct, Variant, Void};
    if *to != Variant || matches!(value.data_type, Variant | Void) {
        return value.convert(to, mode);
    }
    let is_object = |inner: &DataType| matches!(inner, Map { .. } | Struct(_));
    if value.data_type.any(&is_object) {
        let from = &value.data_type;
        bail!(
            InvalidInput,
            "a {from} cannot be cast to variant; use to_variant_object()"
        );
    }
    Ok(BUILD.call_with_type(vec![value], Variant))
}

/// A path that leads nowhere gives NULL.
fn get(call: &FunctionCall<'_>, mode: CastMode) -> Result<ArrayRef> {
    let variants = read_variants(&call.args[0])?;
    let mut paths = PatternCache::new();
    let found = call.map_rows(|row| {
        let steps = paths.get(row.text(1), |path| match parse_path(path, &['\'', '"']) {
            Some(steps) if !steps.contains(&PathStep::Every) => Ok(steps),
            _ => bail!(InvalidInput, "'{path}' is not a path into a variant"),
        })?;
        let root = variants[row.index].clone();
        Ok(root.and_then(|root| steps.iter().try_fold(root, follow)))
    });
    let found = found.collect::<Result<Vec<_>>>()?;
    cast_variants(&found, call.result, mode.in_zone(call.zone))
}

fn follow<'m, 'v>(variant: Variant<'m, 'v>, step: &PathStep) -> Option<Variant<'m, 'v>> {
    match (variant, step) {
        (Variant::Object(object), PathStep::Name(name) | PathStep::QuotedName(name)) => {
            member(&object, name)
        }
        (Variant::List(list), PathStep::Index(index)) => list.get(*index),
        _ => None,
    }
}

/// It is FALSE for SQL's NULL.
fn is_null(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let variants = read_variants(&call.args[0])?.into_iter();
    let results = variants.map(|variant| Some(matches!(variant, Some(Variant::Null))));
    Ok(Arc::new(results.collect::<BooleanArray>()))
}
