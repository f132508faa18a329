//! What a test of a column implies for the partition columns that are generated from it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::TimestampMicrosecondType;

use super::bind::Scope;
use super::bound::{Bound, Op};
use super::compare::{Comparison, ValueSet, compare};
use super::judge::{ordered_argument, sought};
use super::rows::{Rows, is_true, validity};
use crate::protocol::definition::Definition;
use crate::protocol::schema::{self, DataType};

/// The furthest that a time zone may be from UTC.
const ZONE_MICROS: i64 = 18 * 3_600_000_000;

#[derive(Debug)]
struct Derivation {
    source: usize,
    /// The generated value, from the source column.
    generated: Bound,
    /// The same value, from the partition columns.
    stored: Bound,
    keeps_order: bool,
    /// Whether the writer's time zone, which the log does not record, shaped the value.
    is_zoned: bool,
}

#[derive(Debug, Default)]
pub struct Derivations(Vec<Derivation>);

impl Derivations {
    pub fn new(table: &Definition, predicate: &Bound) -> Self {
        let (scope, tested) = (Scope::of(&table.fields), predicate.columns());
        let derive = |generated: &str, stored: &str, in_order: bool| {
            let stored = scope.value(stored).ok()?;
            let generated = scope.value(generated).ok()?.cast_now(&stored.data_type).ok()?;
            let [source] = generated.columns()[..] else { return None };
            let source_type = &table.fields[source].data_type;
            // Floats that compare equal can still generate different values.
            (tested.contains(&source) && source_type.is_primitive() && !source_type.is_float()).then(|| Derivation {
                source,
                keeps_order: in_order || is_ordered(&generated),
                is_zoned: *source_type == DataType::Timestamp && !is_hash(&generated),
                generated,
                stored,
            })
        };
        let generated: Vec<_> = (table.partition_columns.iter().map(|&at| &table.fields[at]))
            .filter_map(|field| Some((field.text(schema::GENERATION)?, schema::backtick(&field.name))))
            .collect();
        let mut all: Vec<_> = generated.iter().filter_map(|(sql, name)| derive(sql, name, false)).collect();

        // Year, month, day and hour keep the source's order only when read together.
        let (mut whole, mut stored) = ("0L".to_owned(), "0L".to_owned());
        for part in ["year", "month", "day", "hour"] {
            let is_part = |sql: &str| {
                scope
                    .value(sql)
                    .is_ok_and(|it| matches!(it.op, Op::Call(f) if f.name() == part) && is_ordered(&it.args[0]))
            };
            let Some((sql, name)) = generated.iter().find(|(sql, _)| is_part(sql)) else { break };
            (whole, stored) = (format!("({whole}) * 100 + ({sql})"), format!("({stored}) * 100 + {name}"));
            all.extend(derive(&whole, &stored, true));
        }
        Self(all)
    }

    pub fn partition_columns(&self) -> impl Iterator<Item = usize> {
        self.0.iter().flat_map(|derivation| derivation.stored.columns())
    }

    /// Masks of the zones in which `test` may be TRUE, going by their partition values.
    pub fn allow(&self, test: &Bound, partitions: &Rows) -> Vec<BooleanBuffer> {
        self.0.iter().filter_map(|derivation| derivation.allow(test, partitions)).collect()
    }
}

impl Derivation {
    fn allow(&self, test: &Bound, partitions: &Rows) -> Option<BooleanBuffer> {
        (*test.args.first()?.as_column()? == [self.source]).then_some(())?;
        let generate = |values: &ArrayRef| {
            let mut rows = Rows::without_columns(values.len());
            rows.set(self.source, values.clone());
            let generated = self.generated.evaluate(&rows).ok()?;
            let is_empty = generated.as_string_opt::<i32>().is_some_and(|it| it.iter().any(|text| text == Some("")));
            (generated.null_count() == 0 && !is_empty).then_some(generated)
        };
        let stored = self.stored.evaluate(partitions).ok()?;
        let bounded = |how: Comparison, value: &ArrayRef| {
            let slack = if how == Comparison::LtEq { ZONE_MICROS } else { -ZONE_MICROS };
            let value = if self.is_zoned { shifted(value, slack)? } else { value.clone() };
            Some(is_true(&compare(how, &stored, &generate(&value)?).ok()?))
        };
        let allowed = match (sought(test), &test.op) {
            (Some((_, values)), _) if !self.is_zoned => {
                is_true(&ValueSet::new(&generate(values)?).ok()?.contains(&stored).ok()?)
            }
            _ if !self.keeps_order => return None,
            // The values are in order.
            (Some((_, values)), _) => {
                let last = values.slice(values.len().checked_sub(1)?, 1);
                &bounded(Comparison::GtEq, &values.slice(0, 1))? & &bounded(Comparison::LtEq, &last)?
            }
            (None, Op::Compare(Comparison::Lt | Comparison::LtEq)) => {
                bounded(Comparison::LtEq, test.args[1].as_literal()?)?
            }
            (None, Op::Compare(Comparison::Gt | Comparison::GtEq)) => {
                bounded(Comparison::GtEq, test.args[1].as_literal()?)?
            }
            _ => return None,
        };
        Some(&allowed | &!&validity(&stored))
    }
}

fn shifted(times: &ArrayRef, micros: i64) -> Option<ArrayRef> {
    let moved = times
        .as_primitive_opt::<TimestampMicrosecondType>()?
        .unary::<_, TimestampMicrosecondType>(|time| time.saturating_add(micros));
    Some(Arc::new(moved.with_data_type(times.data_type().clone())))
}

fn is_ordered(term: &Bound) -> bool {
    term.as_column().is_some() || ordered_argument(term).is_some_and(is_ordered)
}

fn is_hash(term: &Bound) -> bool {
    match term.op {
        Op::Call(function) if ["hash", "xxhash64"].contains(&function.name()) => {
            term.args.iter().all(|arg| arg.args.is_empty())
        }
        _ => term.args.iter().any(is_hash),
    }
}
