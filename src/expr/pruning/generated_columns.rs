//! What a test of a column implies for the partition columns that are generated from it.
//!
//! The stored values are another writer's results, in a time zone that the log does not record, and perhaps without
//! overflow checks. An implication is used only where it holds for every such writer.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::TimestampMicrosecondType;

use super::monotonic::{apply_to, has_plain_year, is_call, ordered_argument, variable_argument};
use super::sought;
use crate::batch::rows::{Rows, is_true, validity};
use crate::expr::bind::Scope;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::{Comparison, ValueSet, compare};
use crate::expr::conform::{CastMode, conform};
use crate::expr::parse::{Ast, Syntax, parse};
use crate::protocol::features;
use crate::protocol::schema::{self, DataType};
use crate::protocol::table_config::TableConfiguration;

/// The furthest that a time zone may be from UTC.
const ZONE_MICROS: i64 = 18 * 3_600_000_000;

/// These take or give a timestamp without any time zone.
const ZONE_FREE: [&str; 8] = [
    "hash",
    "xxhash64",
    "unix_seconds",
    "unix_millis",
    "unix_micros",
    "timestamp_seconds",
    "timestamp_millis",
    "timestamp_micros",
];
/// These go through a timestamp that their types do not show.
const ZONED: [&str; 2] = ["from_unixtime", "to_date"];
/// Engines differ in their regular expressions.
const PATTERN_MATCHING: [&str; 3] = ["rlike", "regexp_replace", "regexp_extract"];

/// A partition column, and its expression of one source column.
#[derive(Debug, Clone)]
struct Generated {
    column: usize,
    source: usize,
    value: BoundExpr,
}

#[derive(Debug)]
enum Derivation {
    /// Every writer gets the same value from the same source value.
    Exact(Generated),
    /// Read together, the first being the most significant, these never decrease as their source grows.
    Ordered(Vec<Generated>),
}

#[derive(Debug, Default)]
pub struct Derivations(Vec<Derivation>);

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Lower,
    Upper,
}

impl Derivations {
    pub fn new(table: &TableConfiguration, predicate: &BoundExpr) -> Self {
        // Without the feature, no writer is bound by the expressions.
        if !table.protocol.supports(features::GENERATED_COLUMNS) {
            return Self::default();
        }
        let tested = predicate.columns();
        let generated = table
            .partition_columns
            .iter()
            .filter_map(|&column| Generated::bind(table, column));
        let generated: Vec<_> = generated.filter(|it| tested.contains(&it.source)).collect();
        let mut all = Vec::new();
        for one in &generated {
            // The log may hold a timestamp as the writer's local time.
            if !any_node(&one.value, uses_time_zone) && one.value.data_type != DataType::Timestamp {
                all.push(Derivation::Exact(one.clone()));
            }
            if is_ordered(&one.value) {
                all.push(Derivation::Ordered(vec![one.clone()]));
            }
            all.extend(calendar_parts(one, &generated).map(Derivation::Ordered));
        }
        Self(all)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn partition_columns(&self) -> impl Iterator<Item = usize> {
        self.0
            .iter()
            .flat_map(Derivation::parts)
            .map(|part| part.column)
    }

    /// Masks of the zones in which `test` may be TRUE, going by their partition values.
    pub fn allow(&self, test: &BoundExpr, partitions: &Rows) -> Vec<BooleanBuffer> {
        self.0
            .iter()
            .filter_map(|derivation| derivation.allow(test, partitions))
            .collect()
    }
}

impl Generated {
    /// `None` unless the column is generated from one other, in a way that all engines agree on.
    fn bind(table: &TableConfiguration, column: usize) -> Option<Self> {
        let field = &table.fields[column];
        let sql = field.text(schema::GENERATION)?;
        let value = Scope::of(&table.fields)
            .value(sql)
            .ok()?
            .cast_now(&field.data_type)
            .ok()?;
        let [source] = value.columns()[..] else {
            return None;
        };
        // Floats that compare equal can give different values, and their functions differ in the last digit.
        let varies = |node: &BoundExpr| {
            node.data_type.is_float() || PATTERN_MATCHING.iter().any(|name| is_call(node, name))
        };
        let is_portable = !any_node(&value, varies)
            && !has_computed_constant(&parse(sql).ok()?)
            && table.fields[source].data_type.is_primitive()
            && field.data_type != DataType::Binary;
        is_portable.then_some(Self {
            column,
            source,
            value,
        })
    }

    fn stored(&self, partitions: &Rows) -> Option<ArrayRef> {
        let stored = partitions.get(self.column)?;
        conform(stored, &self.value.data_type, CastMode::Exact).ok()
    }

    /// The zones whose stored value can be compared with a bound.
    fn is_comparable(&self, stored: &ArrayRef) -> BooleanBuffer {
        if any_node(&self.value, |node| is_call(node, "date_format")) {
            has_plain_year(stored)
        } else {
            validity(stored)
        }
    }

    /// A bound on what any writer stores for source values on the inner side of `limit`.
    fn bound(&self, limit: &ArrayRef, side: Side) -> Option<ArrayRef> {
        let bound = bound_of(&self.value, limit, side)?;
        let bound = if self.value.data_type == DataType::Timestamp {
            widened(&bound, side)?
        } else {
            bound
        };
        self.is_comparable(&bound).value(0).then_some(bound)
    }
}

impl Derivation {
    fn parts(&self) -> &[Generated] {
        match self {
            Self::Exact(only) => std::slice::from_ref(only),
            Self::Ordered(parts) => parts,
        }
    }

    fn allow(&self, test: &BoundExpr, partitions: &Rows) -> Option<BooleanBuffer> {
        if *test.args.first()?.as_column()? != [self.parts().first()?.source] {
            return None;
        }
        match (self, sought(test), &test.op) {
            (Self::Exact(generated), Some((_, values)), _) => {
                allow_values(generated, values, partitions)
            }
            (Self::Exact(_), None, _) => None,
            // The values are in order.
            (Self::Ordered(parts), Some((_, values)), _) => {
                let last = values.slice(values.len().checked_sub(1)?, 1);
                let above = allow_side(parts, &values.slice(0, 1), Side::Lower, partitions)?;
                Some(&above & &allow_side(parts, &last, Side::Upper, partitions)?)
            }
            (Self::Ordered(parts), None, Op::Compare(Comparison::Lt | Comparison::LtEq)) => {
                allow_side(parts, test.args[1].as_literal()?, Side::Upper, partitions)
            }
            (Self::Ordered(parts), None, Op::Compare(Comparison::Gt | Comparison::GtEq)) => {
                allow_side(parts, test.args[1].as_literal()?, Side::Lower, partitions)
            }
            _ => None,
        }
    }
}

fn allow_values(
    generated: &Generated,
    values: &ArrayRef,
    partitions: &Rows,
) -> Option<BooleanBuffer> {
    let mut rows = Rows::without_columns(values.len());
    rows.set(generated.source, values.clone());
    let expected = generated.value.evaluate(&rows).ok()?;
    let stored = generated.stored(partitions)?;
    // NULL in the log also stands for the empty string.
    Some(&is_true(&ValueSet::new(&expected).ok()?.contains(&stored).ok()?) | &!&validity(&stored))
}

/// The zones whose values, compared part by part, are not beyond the bound that `limit` gives.
fn allow_side(
    parts: &[Generated],
    limit: &ArrayRef,
    side: Side,
    partitions: &Rows,
) -> Option<BooleanBuffer> {
    let inside = if side == Side::Lower {
        Comparison::Gt
    } else {
        Comparison::Lt
    };
    let mut allowed = BooleanBuffer::new_set(partitions.len);
    for part in parts.iter().rev() {
        let stored = part.stored(partitions)?;
        let bound = part.bound(limit, side)?;
        let is_inside = is_true(&compare(inside, &stored, &bound).ok()?);
        let is_at_bound = is_true(&compare(Comparison::Eq, &stored, &bound).ok()?);
        allowed = &(&is_inside | &(&is_at_bound & &allowed)) | &!&part.is_comparable(&stored);
    }
    Some(allowed)
}

/// Carries `limit` from the source column up through `term`, widening it wherever a time zone is applied.
fn bound_of(term: &BoundExpr, limit: &ArrayRef, side: Side) -> Option<ArrayRef> {
    if term.as_column().is_some() {
        return Some(limit.clone());
    }
    let argument = variable_argument(term)?;
    let widen_instant = |values: ArrayRef, of: &BoundExpr| {
        if uses_time_zone(term) && of.data_type == DataType::Timestamp {
            widened(&values, side)
        } else {
            Some(values)
        }
    };
    let inner = widen_instant(bound_of(argument, limit, side)?, argument)?;
    widen_instant(apply_to(term, &inner)?, term)
}

fn widened(times: &ArrayRef, side: Side) -> Option<ArrayRef> {
    let slack = if side == Side::Lower {
        -ZONE_MICROS
    } else {
        ZONE_MICROS
    };
    let moved = times
        .as_primitive_opt::<TimestampMicrosecondType>()?
        .unary::<_, TimestampMicrosecondType>(|time| time.saturating_add(slack));
    Some(Arc::new(moved.with_data_type(times.data_type().clone())))
}

fn any_node(term: &BoundExpr, test: impl Fn(&BoundExpr) -> bool) -> bool {
    let mut found = false;
    term.visit(&mut |node| found |= test(node));
    found
}

/// Whether this node's own step depends on the writer's time zone.
fn uses_time_zone(node: &BoundExpr) -> bool {
    let types = || {
        node.args
            .iter()
            .map(|arg| &arg.data_type)
            .chain([&node.data_type])
    };
    match node.op {
        Op::Column(_) => false,
        Op::Call(function) if ZONE_FREE.contains(&function.name()) => false,
        Op::Call(function) if ZONED.contains(&function.name()) => true,
        _ => types().any(|data_type| data_type.any(&|inner| *inner == DataType::Timestamp)),
    }
}

/// Binding folds a constant such as `to_timestamp('2024-01-01')`, and so hides that it needs a time zone.
fn has_computed_constant(ast: &Ast) -> bool {
    fn names_column(ast: &Ast) -> bool {
        matches!(ast.syntax, Syntax::Name(_)) || ast.args.iter().any(names_column)
    }
    match &ast.syntax {
        Syntax::Literal(literal) => literal.data_type == DataType::Timestamp,
        _ => !names_column(ast) || ast.args.iter().any(has_computed_constant),
    }
}

fn is_ordered(term: &BoundExpr) -> bool {
    let Some(argument) = ordered_argument(term) else {
        return term.as_column().is_some();
    };
    // A writer without overflow checks wraps a number that does not fit.
    let may_wrap = matches!(term.op, Op::Cast(_))
        && term.data_type.is_numeric()
        && !argument.data_type.fits_in(&term.data_type);
    !may_wrap && is_ordered(argument)
}

/// If `first` is a year: it, and the month, day and hour of the same time, as far as the table has them.
fn calendar_parts(first: &Generated, all: &[Generated]) -> Option<Vec<Generated>> {
    // The call itself, without a cast to another size of integer.
    let call = |generated: &Generated, name: &str| {
        let value = &generated.value;
        let inner = if matches!(value.op, Op::Cast(_)) && value.data_type.is_integer() {
            &value.args[0]
        } else {
            value
        };
        is_call(inner, name).then(|| Generated {
            value: inner.clone(),
            ..generated.clone()
        })
    };
    let year = call(first, "year").filter(|year| is_ordered(&year.value.args[0]))?;
    let date = year.value.args[0].clone();
    let is_of_date = |name: &str, argument: &BoundExpr| match name {
        "hour" => matches!(date.op, Op::Cast(_)) && is_same_term(&date.args[0], argument),
        _ => is_same_term(&date, argument),
    };
    let find = |name: &str| {
        all.iter()
            .filter_map(|it| call(it, name))
            .find(|it| is_of_date(name, &it.value.args[0]))
    };
    Some(
        [year]
            .into_iter()
            .chain(["month", "day", "hour"].into_iter().map_while(find))
            .collect(),
    )
}

/// For the kinds of node that keep order.
fn is_same_term(a: &BoundExpr, b: &BoundExpr) -> bool {
    let is_same_step = match (&a.op, &b.op) {
        (Op::Column(a), Op::Column(b)) => a == b,
        (Op::Literal(a), Op::Literal(b)) => a == b,
        (Op::Cast(a), Op::Cast(b)) => a == b,
        (Op::Call(a), Op::Call(b)) => a.name() == b.name(),
        _ => false,
    };
    is_same_step
        && a.data_type == b.data_type
        && a.args.len() == b.args.len()
        && a.args.iter().zip(&b.args).all(|(a, b)| is_same_term(a, b))
}
