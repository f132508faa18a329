//! Decides a test of one operand from its minimum, maximum and null statistics.
//!
//! A NULL minimum or maximum is unknown, and rules nothing out. NaN sorts above every number, but
//! lies outside the bounds, so it is accounted for apart from them.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, StringArray};
use arrow::buffer::BooleanBuffer;

use super::outcomes::PossibleOutcomes;
use crate::batch::rows::{is_true, validity};
use crate::error::Result;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::{Comparison, ValueSet, compare, is_nan};
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::stats_write::prefix_upper_bound;

/// The outcomes of `node`, whose operand has these statistics. `None` if they say nothing about
/// such a node.
pub(super) fn evaluate(node: &BoundExpr, stats: &ColumnStats) -> Result<Option<PossibleOutcomes>> {
    let constant = node
        .args
        .get(1)
        .and_then(BoundExpr::as_literal)
        .filter(|value| value.null_count() == 0);
    let outcomes = match (&node.op, constant) {
        (Op::IsNull, _) => PossibleOutcomes {
            may_be_true: stats.may_have_null.clone(),
            may_be_false: stats.may_have_value.clone(),
            may_be_null: no_containers(stats),
        },
        (Op::Column(_), _) => {
            let true_value: ArrayRef = Arc::new(BooleanArray::from(vec![true]));
            evaluate_comparison(Comparison::Eq, stats, &true_value)?
        }
        (Op::Compare(comparison), Some(constant)) => {
            evaluate_comparison(*comparison, stats, constant)?
        }
        (Op::In(set), _) => evaluate_in_list(set, stats)?,
        (Op::Like { ignore_case: false }, Some(pattern)) => {
            evaluate_like(pattern.as_string::<i32>().value(0), stats)?
        }
        (_, Some(prefix)) if node.is_call_to("startswith") => {
            evaluate_starts_with(prefix.as_string::<i32>().value(0), stats)?
        }
        _ => return Ok(None),
    };
    Ok(Some(outcomes))
}

fn no_containers(stats: &ColumnStats) -> BooleanBuffer {
    BooleanBuffer::new_unset(stats.may_have_null.len())
}

/// The containers in which `bound <comparison> constant` holds, or the bound is unknown.
fn may_hold(
    bound: &ArrayRef,
    comparison: Comparison,
    constant: &ArrayRef,
) -> Result<BooleanBuffer> {
    let is_unknown = !&validity(bound);
    Ok(compare(comparison, bound, constant)?.values() | &is_unknown)
}

/// `operand <comparison> constant`, where the constant is not NULL.
fn evaluate_comparison(
    comparison: Comparison,
    stats: &ColumnStats,
    constant: &ArrayRef,
) -> Result<PossibleOutcomes> {
    let may_have_equal = &may_hold(&stats.min, Comparison::LtEq, constant)?
        & &may_hold(&stats.max, Comparison::GtEq, constant)?;
    let may_have_less = may_hold(&stats.min, Comparison::Lt, constant)?;
    let may_have_greater = may_hold(&stats.max, Comparison::Gt, constant)?;
    let nan_ordering = if is_nan(constant).value(0) {
        Ordering::Equal
    } else {
        Ordering::Greater
    };

    // Each way in which a value may order against the constant makes the comparison either TRUE or
    // FALSE.
    let mut may_be_true = no_containers(stats);
    let mut may_be_false = no_containers(stats);
    for (ordering, containers) in [
        (Ordering::Less, &may_have_less),
        (Ordering::Equal, &may_have_equal),
        (Ordering::Greater, &may_have_greater),
        (nan_ordering, &stats.may_have_nan),
    ] {
        if comparison.accepts(ordering) {
            may_be_true = &may_be_true | containers;
        } else {
            may_be_false = &may_be_false | containers;
        }
    }
    let may_be_true = &may_be_true & &stats.may_have_value;
    let may_be_false = &may_be_false & &stats.may_have_value;

    Ok(match comparison {
        // `NULL <=> constant` is FALSE.
        Comparison::NullSafeEq => PossibleOutcomes {
            may_be_true,
            may_be_false: &may_be_false | &stats.may_have_null,
            may_be_null: no_containers(stats),
        },
        _ => PossibleOutcomes {
            may_be_true,
            may_be_false,
            may_be_null: stats.may_have_null.clone(),
        },
    })
}

/// `operand IN (set)`.
fn evaluate_in_list(set: &ValueSet, stats: &ColumnStats) -> Result<PossibleOutcomes> {
    let in_range = has_member_in_range(set, stats)?;

    // Only a container of one distinct value can be shown to hold nothing but members.
    let min_equals_max = is_true(&compare(Comparison::Eq, &stats.min, &stats.max)?);
    let has_one_value = &min_equals_max & &!&stats.may_have_nan;
    let has_only_members = &has_one_value & &in_range;
    let may_have_non_member = &!&has_only_members & &stats.may_have_value;

    let set_has_nan = is_nan(&set.values).count_set_bits() > 0;
    let may_have_member = if set_has_nan {
        &in_range | &stats.may_have_nan
    } else {
        in_range
    };
    let may_be_true = &may_have_member & &stats.may_have_value;

    // With a NULL in the list, a value that is not in it gives NULL instead of FALSE.
    Ok(if set.has_null {
        PossibleOutcomes {
            may_be_true,
            may_be_false: no_containers(stats),
            may_be_null: &may_have_non_member | &stats.may_have_null,
        }
    } else {
        PossibleOutcomes {
            may_be_true,
            may_be_false: may_have_non_member,
            may_be_null: stats.may_have_null.clone(),
        }
    })
}

/// The containers that have some member of `set` between their minimum and maximum.
fn has_member_in_range(set: &ValueSet, stats: &ColumnStats) -> Result<BooleanBuffer> {
    // NULL sorts first, so an unknown minimum already has no member below it.
    let below_min = set.count_below(&stats.min)?;
    let up_to_max = set.count_at_or_below(&stats.max)?;
    let member_count = set.values.len();
    Ok(BooleanBuffer::collect_bool(below_min.len(), |container| {
        let end = if stats.max.is_null(container) {
            member_count
        } else {
            up_to_max[container]
        };
        below_min[container] < end
    }))
}

/// `operand LIKE pattern`, going by the pattern's literal prefix.
fn evaluate_like(pattern: &str, stats: &ColumnStats) -> Result<PossibleOutcomes> {
    let prefix_len = pattern.find(['%', '_', '\\']).unwrap_or(pattern.len());
    let (prefix, rest) = pattern.split_at(prefix_len);
    let mut outcomes = evaluate_starts_with(prefix, stats)?;
    if rest != "%" {
        // A value with the prefix may still fail the rest of the pattern.
        outcomes.may_be_false = stats.may_have_value.clone();
    }
    Ok(outcomes)
}

/// The strings with a prefix are a range: from the prefix, up to the first string above all of
/// them.
fn evaluate_starts_with(prefix: &str, stats: &ColumnStats) -> Result<PossibleOutcomes> {
    let constant = |text: &str| Arc::new(StringArray::from(vec![text])) as ArrayRef;
    let mut outcomes = evaluate_comparison(Comparison::GtEq, stats, &constant(prefix))?;
    if let Some(end) = prefix_upper_bound(prefix) {
        let before_end = evaluate_comparison(Comparison::Lt, stats, &constant(&end))?;
        outcomes.may_be_true = &outcomes.may_be_true & &before_end.may_be_true;
        outcomes.may_be_false = &outcomes.may_be_false | &before_end.may_be_false;
    }
    Ok(outcomes)
}
