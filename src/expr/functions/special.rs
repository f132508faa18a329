//! Functions whose types follow their arguments: conditionals, constructors and element access.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::OffsetBuffer;
use arrow::compute::{interleave, take};
use arrow::datatypes::DataType as Arrow;

use super::{Call, Function, function, numbers};
use crate::batch::rows::{choose, is_true, validity};
use crate::error::{Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::{Comparison, canonical, comparator, compare};
use crate::expr::conform::parse_variants;
use crate::expr::{coerce, ddl};
use crate::protocol::schema::{DataType, Field};
use crate::protocol::text;

static GREATEST: Function = function("greatest", "a*", DataType::Void, |call| {
    extreme(call, Comparison::Gt)
});
static LEAST: Function = function("least", "a*", DataType::Void, |call| {
    extreme(call, Comparison::Lt)
});
static ABS: Function = function("abs", "a", DataType::Void, absolute);
static PMOD: Function = function("pmod", "aa", DataType::Void, positive_remainder);
static STRUCT: Function = function("struct", "a*", DataType::Void, build_struct);
static ARRAY: Function = function("array", "a*", DataType::Void, build_array);
static SIZE: Function = function("size", "a", DataType::Integer, size);
static ELEMENT: Function = function("element", "ai", DataType::Void, element);
static LOOKUP: Function = function("lookup", "aa", DataType::Void, lookup);
static ARRAY_CONTAINS: Function =
    function("array_contains", "aa", DataType::Boolean, array_contains);
static PARSE_JSON: Function = function("parse_json", "s", DataType::Variant, |call| {
    parse_variants(&call.args[0])
});

/// Binds the call, or hands the arguments back if `name` is not one of these.
pub(super) fn bind(
    name: &str,
    mut args: Vec<BoundExpr>,
) -> Result<Result<BoundExpr, Vec<BoundExpr>>> {
    let unified = |function: &'static Function, args: Vec<BoundExpr>| {
        coerce::unify(args).map(|(args, to)| function.over(args, to))
    };
    let first = args
        .first()
        .map_or(DataType::Void, |arg| arg.data_type.clone());
    Ok(Ok(match (name, args.len(), first) {
        ("coalesce", 1.., _) | ("nvl" | "ifnull", 2, _) => {
            coerce::unify(args).map(|(args, to)| BoundExpr::new(Op::Coalesce, args, to))?
        }
        ("if" | "iff", 3, _) => case(args)?,
        ("nullif", 2, first) => {
            let same = coerce::comparison(Comparison::Eq, args[0].clone(), args.remove(1))?;
            case(vec![same, BoundExpr::null(first), args.remove(0)])?
        }
        ("isnull", 1, _) => BoundExpr::predicate(Op::IsNull, args),
        ("isnotnull", 1, _) => {
            BoundExpr::predicate(Op::Not, vec![BoundExpr::predicate(Op::IsNull, args)])
        }
        ("greatest", 2.., _) => unified(&GREATEST, args)?,
        ("least", 2.., _) => unified(&LEAST, args)?,
        ("abs", 1, _) => unified(&ABS, vec![numbers::number(args.remove(0))?])?,
        ("negative", 1, first) if !first.is_numeric() => {
            super::call(name, vec![numbers::number(args.remove(0))?])?
        }
        ("pmod", 2, first) if first.is_numeric() => unified(&PMOD, args)?,
        ("mod", 2, _) => coerce::arithmetic(Arithmetic::Remainder, args.remove(0), args.remove(0))?,
        ("floor" | "ceil" | "ceiling", 1, _) => {
            numbers::floor_or_ceil(args.remove(0), name != "floor")?
        }
        ("round", 1 | 2, _) => numbers::round(
            args.remove(0),
            args.pop().unwrap_or_else(|| BoundExpr::long(0)),
        )?,
        ("to_date" | "to_timestamp" | "to_timestamp_ntz", 1, _) => {
            args.remove(0).cast_now(&ddl::parse_type(&name[3..])?)?
        }
        // Only text is parsed, so the pattern does not matter.
        ("to_date" | "to_timestamp", 2, first) if first.is_temporal() => {
            super::call(name, vec![args.remove(0)])?
        }
        ("unix_timestamp", 2, _) => super::call(name, vec![super::call("to_timestamp", args)?])?,
        (
            "date" | "timestamp" | "string" | "int" | "bigint" | "double" | "float" | "boolean",
            1,
            _,
        ) => args.remove(0).cast_now(&ddl::parse_type(name)?)?,
        ("length", 1, DataType::Binary) => SIZE.over(args, DataType::Integer),
        ("size" | "cardinality", 1, DataType::Array { .. } | DataType::Map { .. }) => {
            SIZE.over(args, DataType::Integer)
        }
        ("[]" | "element_at", 2, DataType::Array { element, .. }) => {
            let index = args.remove(1).cast_now(&DataType::Long)?;
            ELEMENT.over(
                vec![
                    args.remove(0),
                    index,
                    BoundExpr::long((name != "[]").into()),
                ],
                *element,
            )
        }
        ("[]" | "element_at", 2, DataType::Map { key, value, .. }) => {
            LOOKUP.over(vec![args.remove(0), args.remove(0).cast_now(&key)?], *value)
        }
        ("[]", _, other) => bail!(InvalidInput, "[] takes an array or a map, not a {other}"),
        ("array_contains", 2, DataType::Array { element, .. }) => {
            let common = coerce::unify(vec![BoundExpr::null(*element), args.remove(1)])?;
            let (list, sought) = (
                args.remove(0).cast_now(&DataType::array(common.1))?,
                common.0[1].clone(),
            );
            ARRAY_CONTAINS.over(vec![list, sought], DataType::Boolean)
        }
        ("array", ..) => {
            coerce::unify(args).map(|(args, element)| ARRAY.over(args, DataType::array(element)))?
        }
        ("struct", 1.., _) => named_struct((1..).map(|at| format!("col{at}")).zip(args).collect()),
        ("named_struct", count @ 2.., _) if count % 2 == 0 => {
            let named = args
                .chunks(2)
                .map(|pair| Some((pair[0].as_text()?.to_owned(), pair[1].clone())));
            let Some(fields) = named.collect() else {
                bail!(InvalidInput, "named_struct() takes constant names")
            };
            named_struct(fields)
        }
        ("parse_json", ..) => PARSE_JSON.bind(args)?,
        _ => return Ok(Err(args)),
    }))
}

/// CASE, from conditions and results in turn and then the ELSE result.
pub fn case(args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let is_condition = |at: usize| at.is_multiple_of(2) && at + 1 < args.len();
    let results = args
        .iter()
        .enumerate()
        .filter(|(at, _)| !is_condition(*at))
        .map(|(_, arg)| BoundExpr::null(arg.data_type.clone()));
    let (_, result) = coerce::unify(results.collect())?;
    let coerce = |(at, arg): (usize, &BoundExpr)| match is_condition(at) {
        true => coerce::boolean(arg.clone()),
        false => arg.clone().cast_now(&result),
    };
    Ok(BoundExpr::new(
        Op::Case,
        args.iter().enumerate().map(coerce).collect::<Result<_>>()?,
        result,
    ))
}

fn named_struct(members: Vec<(String, BoundExpr)>) -> BoundExpr {
    let fields = members
        .iter()
        .map(|(name, value)| Field::new(name, value.data_type.clone()))
        .collect();
    STRUCT.over(
        members.into_iter().map(|(_, value)| value).collect(),
        DataType::Struct(fields),
    )
}

/// The best of the values that are not NULL.
fn extreme(call: &Call<'_>, better: Comparison) -> Result<ArrayRef> {
    call.args[1..]
        .iter()
        .try_fold(call.args[0].clone(), |best, next| {
            choose(
                &(&is_true(&compare(better, next, &best)?) | &!&validity(&best)),
                next,
                &best,
            )
        })
}

fn is_negative(values: &ArrayRef, data_type: &DataType) -> Result<arrow::buffer::BooleanBuffer> {
    Ok(is_true(&compare(
        Comparison::Lt,
        values,
        &text::parse_or_null([Some("0")].into_iter(), data_type),
    )?))
}

fn absolute(call: &Call<'_>) -> Result<ArrayRef> {
    let values = canonical(&call.args[0]);
    choose(
        &is_negative(&values, call.result)?,
        &arrow::compute::kernels::numeric::neg(&values)?,
        &values,
    )
}

fn positive_remainder(call: &Call<'_>) -> Result<ArrayRef> {
    let (divisor, result) = (&call.args[1], call.result);
    let remainder = Arithmetic::Remainder.apply(&call.args[0], divisor, result)?;
    let negative = is_negative(&remainder, result)?;
    let only_negative = crate::batch::rows::with_nulls(&remainder, Some(&negative.clone().into()))?;
    let raised = Arithmetic::Remainder.apply(
        &Arithmetic::Add.apply(&only_negative, divisor, result)?,
        divisor,
        result,
    )?;
    choose(&negative, &raised, &remainder)
}

fn build_struct(call: &Call<'_>) -> Result<ArrayRef> {
    let Arrow::Struct(fields) = call.result.to_arrow() else {
        bail!(InvalidInput, "the result is not a struct")
    };
    Ok(Arc::new(StructArray::try_new(
        fields,
        call.args.to_vec(),
        None,
    )?))
}

fn build_array(call: &Call<'_>) -> Result<ArrayRef> {
    let Arrow::List(item) = call.result.to_arrow() else {
        bail!(InvalidInput, "the result is not an array")
    };
    let width = call.args.len();
    let order: Vec<_> = (0..call.len)
        .flat_map(|row| (0..width).map(move |arg| (arg, row)))
        .collect();
    let arrays: Vec<&dyn Array> = call.args.iter().map(AsRef::as_ref).collect();
    let values = if width == 0 {
        new_empty_array(item.data_type())
    } else {
        interleave(&arrays, &order)?
    };
    Ok(Arc::new(ListArray::try_new(
        item,
        OffsetBuffer::from_lengths(vec![width; call.len]),
        values,
        None,
    )?))
}

/// The positions of one row's items among the values of a list, map or binary array.
fn span(array: &ArrayRef, row: usize) -> std::ops::Range<usize> {
    let offsets = match array.data_type() {
        Arrow::Map(..) => array.as_map().value_offsets(),
        Arrow::Binary => array.as_binary::<i32>().value_offsets(),
        _ => array.as_list::<i32>().value_offsets(),
    };
    offsets[row] as usize..offsets[row + 1] as usize
}

fn size(call: &Call<'_>) -> Result<ArrayRef> {
    call.integers(|row| Ok(span(&call.args[0], row.at).len() as i32))
}

fn pick(
    values: &ArrayRef,
    positions: impl Iterator<Item = Result<Option<u32>>>,
) -> Result<ArrayRef> {
    let positions: UInt32Array = positions.collect::<Result<_>>()?;
    Ok(if values.is_empty() {
        new_null_array(values.data_type(), positions.len())
    } else {
        take(values, &positions, None)?
    })
}

/// The third argument is the first index: 0, or 1, where a negative index counts from the end.
fn element(call: &Call<'_>) -> Result<ArrayRef> {
    let positions = call.each(|row| {
        let (mut items, index, first) =
            (span(&call.args[0], row.at), row.integer(1), row.integer(2));
        let count = items.len() as i64;
        let at = if index < 0 && first == 1 {
            count + index
        } else {
            index.saturating_sub(first)
        };
        match usize::try_from(at).ok().and_then(|at| items.nth(at)) {
            Some(position) => Ok(Some(position as u32)),
            None => bail!(
                InvalidInput,
                "index {index} is outside an array of {count} elements"
            ),
        }
    });
    pick(call.args[0].as_list::<i32>().values(), positions)
}

fn lookup(call: &Call<'_>) -> Result<ArrayRef> {
    let map = call.args[0].as_map();
    let order = comparator(&canonical(map.keys()), &canonical(&call.args[1]))?;
    let find = |row: usize| span(&call.args[0], row).find(|&key| order(key, row).is_eq());
    pick(
        map.values(),
        call.each(|row| Ok(find(row.at).map(|at| at as u32))),
    )
}

fn array_contains(call: &Call<'_>) -> Result<ArrayRef> {
    let values = canonical(call.args[0].as_list::<i32>().values());
    let order = comparator(&values, &canonical(&call.args[1]))?;
    let results = call.each(|row| {
        let items = || span(&call.args[0], row.at);
        let found = items().any(|item| order(item, row.at).is_eq());
        Ok((found || items().all(|item| values.is_valid(item))).then_some(found))
    });
    Ok(Arc::new(results.collect::<Result<BooleanArray>>()?))
}
