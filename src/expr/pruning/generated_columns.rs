//! Partition filters that a test of a column implies for the partition columns generated from it.
//!
//! In a table partitioned by `day GENERATED ALWAYS AS (CAST(time AS
//! DATE))`, a filter on `time` prunes by `day`.
//!
//! The partition values are another writer's results, in a time zone that the log does not record,
//! and perhaps without overflow checks. A filter is derived only where it holds for every such
//! writer.

use arrow::array::ArrayRef;
use arrow::buffer::BooleanBuffer;

use super::monotonic::{
    apply_to_values, has_four_digit_year, monotonic_argument, shift_timestamps, variable_argument,
};
use super::probe::EqualityTest;
use crate::batch::rows::{Rows, is_true, validity};
use crate::expr::bind::Scope;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::cast::CastMode;
use crate::expr::compare::{Comparison, ValueSet, compare};
use crate::expr::conform::conform;
use crate::expr::parse::{Ast, Syntax, parse};
use crate::protocol::features;
use crate::protocol::schema::{self, DataType, StringLengths};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::time_zone::{MAX_UTC_OFFSET_MICROS, TimeZone};

/// These take or give a timestamp without applying a time zone.
const TIME_ZONE_FREE_FUNCTIONS: [&str; 9] = [
    "hash",
    "xxhash64",
    "unix_timestamp",
    "unix_seconds",
    "unix_millis",
    "unix_micros",
    "timestamp_seconds",
    "timestamp_millis",
    "timestamp_micros",
];
/// These go through a timestamp that their types do not show.
const TIME_ZONE_FUNCTIONS: [&str; 4] = [
    "from_unixtime",
    "to_date",
    "try_to_date",
    "convert_timezone",
];
/// Engines differ in their regular expressions.
const REGEX_FUNCTIONS: [&str; 8] = [
    "rlike",
    "regexp_replace",
    "regexp_extract",
    "regexp_extract_all",
    "regexp_count",
    "regexp_instr",
    "regexp_substr",
    "split",
];

/// The partition filters that can be derived for the columns that one predicate tests.
#[derive(Debug, Default)]
pub(super) struct GeneratedPartitionFilters(Vec<DerivedFilter>);

/// One way in which partition values follow from a source column.
#[derive(Debug)]
enum DerivedFilter {
    /// Every writer gets the same value from the same source value. Serves equalities and IN lists.
    Deterministic(GeneratedPartitionColumn),
    /// Compared in order, as year, month and day are, these never decrease as their source grows.
    /// Serves ranges too.
    Monotonic(Vec<GeneratedPartitionColumn>),
}

/// A partition column whose generation expression reads one source column.
#[derive(Debug, Clone)]
struct GeneratedPartitionColumn {
    column: usize,
    source_column: usize,
    expression: BoundExpr,
}

/// Which end of a range a bound is.
#[derive(Clone, Copy)]
enum RangeEnd {
    Lower,
    Upper,
}

impl GeneratedPartitionFilters {
    pub fn new(config: &TableConfiguration, predicate: &BoundExpr) -> Self {
        // Without the feature, no writer is bound by the expressions.
        if !config.protocol.supports(features::GENERATED_COLUMNS) {
            return Self::default();
        }
        let tested_columns = predicate.columns();
        let candidates: Vec<_> = config
            .partition_columns
            .iter()
            .filter_map(|&column| GeneratedPartitionColumn::bind(config, column))
            .filter(|generated| tested_columns.contains(&generated.source_column))
            .collect();

        let mut filters = Vec::new();
        for generated in &candidates {
            if generated.is_time_zone_free() {
                filters.push(DerivedFilter::Deterministic(generated.clone()));
            }
            if is_monotonic_for_any_writer(&generated.expression) {
                filters.push(DerivedFilter::Monotonic(vec![generated.clone()]));
            }
            if let Some(parts) = calendar_parts(generated, &candidates) {
                filters.push(DerivedFilter::Monotonic(parts));
            }
        }
        Self(filters)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The partition columns that the filters read.
    pub fn partition_columns(&self) -> impl Iterator<Item = usize> {
        self.0
            .iter()
            .flat_map(DerivedFilter::columns)
            .map(|generated| generated.column)
    }

    /// For each filter that applies to `test`, the containers in which `test` may be TRUE.
    pub fn evaluate(&self, test: &BoundExpr, partitions: &Rows) -> Vec<BooleanBuffer> {
        self.0
            .iter()
            .filter_map(|filter| filter.may_match(test, partitions))
            .collect()
    }
}

impl DerivedFilter {
    fn columns(&self) -> &[GeneratedPartitionColumn] {
        match self {
            Self::Deterministic(generated) => std::slice::from_ref(generated),
            Self::Monotonic(parts) => parts,
        }
    }

    /// The containers in which `test` may be TRUE. `None` if this filter says nothing about it.
    fn may_match(&self, test: &BoundExpr, partitions: &Rows) -> Option<BooleanBuffer> {
        let tested_column = test.args.first()?.as_column()?;
        if *tested_column != [self.columns().first()?.source_column] {
            return None;
        }
        match (self, EqualityTest::from_node(test)) {
            (Self::Deterministic(generated), Some(equality)) => {
                generated.may_hold_any(equality.values, partitions)
            }
            (Self::Deterministic(_), None) => None,
            (Self::Monotonic(parts), Some(EqualityTest { values, .. })) => {
                let max = values.slice(values.len().checked_sub(1)?, 1);
                let min = values.slice(0, 1);
                let from_min = may_be_within(parts, &min, RangeEnd::Lower, partitions)?;
                let up_to_max = may_be_within(parts, &max, RangeEnd::Upper, partitions)?;
                Some(&from_min & &up_to_max)
            }
            (Self::Monotonic(parts), None) => {
                let end = match test.op {
                    Op::Compare(Comparison::Lt | Comparison::LtEq) => RangeEnd::Upper,
                    Op::Compare(Comparison::Gt | Comparison::GtEq) => RangeEnd::Lower,
                    _ => return None,
                };
                may_be_within(parts, test.args[1].as_literal()?, end, partitions)
            }
        }
    }
}

impl GeneratedPartitionColumn {
    /// `None` unless the column is generated from one other, in a way that all engines agree on.
    fn bind(config: &TableConfiguration, column: usize) -> Option<Self> {
        let field = &config.fields[column];
        let sql = field.metadata_str(schema::GENERATION_EXPRESSION)?;
        let scope = Scope::from_fields(&config.fields, TimeZone::UTC);
        let expression = scope.bind_value(sql).ok()?;
        let expression = expression.cast_to(&field.data_type).ok()?;
        let [source_column] = expression.columns()[..] else {
            return None;
        };
        let is_portable = !any_node(&expression, differs_between_engines)
            && !has_computed_constant(&parse(sql).ok()?)
            && config.fields[source_column].data_type.is_primitive()
            && field.data_type != DataType::Binary
            // The log may hold a `char(n)` with or without its padding.
            && !StringLengths::of(field).has_char();
        is_portable.then_some(Self {
            column,
            source_column,
            expression,
        })
    }

    fn is_time_zone_free(&self) -> bool {
        // The log may hold a timestamp as the writer's local time.
        !any_node(&self.expression, uses_time_zone)
            && self.expression.data_type != DataType::Timestamp
    }

    /// This column's value in each container, in the type of the expression.
    fn partition_values(&self, partitions: &Rows) -> Option<ArrayRef> {
        let values = partitions.get(self.column)?;
        conform(values, &self.expression.data_type, CastMode::Exact).ok()
    }

    /// The containers that may hold a row whose source column has one of `source_values`.
    fn may_hold_any(&self, source_values: &ArrayRef, partitions: &Rows) -> Option<BooleanBuffer> {
        let mut rows = Rows::without_columns(source_values.len());
        rows.set(self.source_column, source_values.clone());
        let expected = self.expression.evaluate(&rows).ok()?;
        let values = self.partition_values(partitions)?;
        let is_expected = ValueSet::new(&expected).ok()?.contains(&values).ok()?;
        // NULL in the log also stands for the empty string.
        let is_null = !&validity(&values);
        Some(&is_true(&is_expected) | &is_null)
    }

    /// Which of this column's values sort as their source does.
    fn is_comparable(&self, values: &ArrayRef) -> BooleanBuffer {
        if any_node(&self.expression, |node| node.is_call_to("date_format")) {
            has_four_digit_year(values)
        } else {
            validity(values)
        }
    }

    /// A bound on what any writer stores for the source values within `source_bound`.
    fn partition_bound(&self, source_bound: &ArrayRef, end: RangeEnd) -> Option<ArrayRef> {
        let mut bound = propagate_bound(&self.expression, source_bound, end)?;
        if self.expression.data_type == DataType::Timestamp {
            bound = widen_by_utc_offset(&bound, end)?;
        }
        self.is_comparable(&bound).value(0).then_some(bound)
    }
}

/// The containers whose partition values, compared part by part, are not beyond those that
/// `source_bound` gives.
fn may_be_within(
    parts: &[GeneratedPartitionColumn],
    source_bound: &ArrayRef,
    end: RangeEnd,
    partitions: &Rows,
) -> Option<BooleanBuffer> {
    let strictly_inside = match end {
        RangeEnd::Lower => Comparison::Gt,
        RangeEnd::Upper => Comparison::Lt,
    };
    // From the least significant part up: the later parts decide only where this one equals its
    // bound.
    let mut may_match = BooleanBuffer::new_set(partitions.len);
    for part in parts.iter().rev() {
        let values = part.partition_values(partitions)?;
        let bound = part.partition_bound(source_bound, end)?;
        let is_inside = is_true(&compare(strictly_inside, &values, &bound).ok()?);
        let is_on_bound = is_true(&compare(Comparison::Eq, &values, &bound).ok()?);
        let is_within = &is_inside | &(&is_on_bound & &may_match);
        may_match = &is_within | &!&part.is_comparable(&values);
    }
    Some(may_match)
}

/// Carries a bound on the source column up through `node`, widening it wherever a time zone is
/// applied.
fn propagate_bound(node: &BoundExpr, source_bound: &ArrayRef, end: RangeEnd) -> Option<ArrayRef> {
    if node.as_column().is_some() {
        return Some(source_bound.clone());
    }
    let argument = variable_argument(node)?;
    let mut bound = propagate_bound(argument, source_bound, end)?;
    if uses_time_zone(node) && argument.data_type == DataType::Timestamp {
        bound = widen_by_utc_offset(&bound, end)?;
    }
    bound = apply_to_values(node, &bound)?;
    if uses_time_zone(node) && node.data_type == DataType::Timestamp {
        bound = widen_by_utc_offset(&bound, end)?;
    }
    Some(bound)
}

/// Moves a timestamp bound outward, so that it holds in every time zone.
fn widen_by_utc_offset(bound: &ArrayRef, end: RangeEnd) -> Option<ArrayRef> {
    let offset = match end {
        RangeEnd::Lower => -MAX_UTC_OFFSET_MICROS,
        RangeEnd::Upper => MAX_UTC_OFFSET_MICROS,
    };
    shift_timestamps(bound, offset)
}

fn any_node(expression: &BoundExpr, test: impl Fn(&BoundExpr) -> bool) -> bool {
    let mut found = false;
    expression.visit(&mut |node| found |= test(node));
    found
}

/// Floats that compare equal can give different values, and their functions differ in the last
/// digit.
fn differs_between_engines(node: &BoundExpr) -> bool {
    node.data_type.is_float() || REGEX_FUNCTIONS.iter().any(|name| node.is_call_to(name))
}

/// Whether this node's own operation depends on the writer's time zone.
fn uses_time_zone(node: &BoundExpr) -> bool {
    let has_timestamp =
        |node: &BoundExpr| node.data_type.any(&|inner| *inner == DataType::Timestamp);
    match node.op {
        Op::Column(_) => false,
        Op::HigherOrder(..) => true,
        Op::Call(function) if TIME_ZONE_FREE_FUNCTIONS.contains(&function.name()) => false,
        Op::Call(function) if TIME_ZONE_FUNCTIONS.contains(&function.name()) => true,
        _ => node.args.iter().any(has_timestamp) || has_timestamp(node),
    }
}

/// Binding folds a constant such as `to_timestamp('2024-01-01')`, and so hides that it needs a time
/// zone.
fn has_computed_constant(ast: &Ast) -> bool {
    match &ast.syntax {
        Syntax::Literal(_) => false,
        _ => !names_column(ast) || ast.args.iter().any(has_computed_constant),
    }
}

fn names_column(ast: &Ast) -> bool {
    matches!(ast.syntax, Syntax::Name(_)) || ast.args.iter().any(names_column)
}

fn is_monotonic_for_any_writer(node: &BoundExpr) -> bool {
    let Some(argument) = monotonic_argument(node) else {
        return node.as_column().is_some();
    };
    // A writer without overflow checks wraps a number that does not fit.
    let may_wrap = matches!(node.op, Op::Cast(_))
        && node.data_type.is_numeric()
        && !argument.data_type.fits_in(&node.data_type);
    !may_wrap && is_monotonic_for_any_writer(argument)
}

/// If `first` is a year: that year, then the month, day and hour of the same time, as far as the
/// table has them.
fn calendar_parts(
    first: &GeneratedPartitionColumn,
    candidates: &[GeneratedPartitionColumn],
) -> Option<Vec<GeneratedPartitionColumn>> {
    let year = as_calendar_part(first, "year")?;
    let date = year.expression.args[0].clone();
    if !is_monotonic_for_any_writer(&date) {
        return None;
    }
    let mut parts = vec![year];
    for function in ["month", "day", "hour"] {
        let part = candidates
            .iter()
            .filter_map(|candidate| as_calendar_part(candidate, function))
            .find(|part| is_part_of_date(&part.expression, &date));
        match part {
            Some(part) => parts.push(part),
            None => break,
        }
    }
    Some(parts)
}

/// The column as a bare call of `function`, without any cast to another size of integer.
fn as_calendar_part(
    generated: &GeneratedPartitionColumn,
    function: &str,
) -> Option<GeneratedPartitionColumn> {
    let mut call = &generated.expression;
    if matches!(call.op, Op::Cast(_)) && call.data_type.is_integer() {
        call = &call.args[0];
    }
    call.is_call_to(function).then(|| GeneratedPartitionColumn {
        expression: call.clone(),
        ..*generated
    })
}

/// Whether `call` takes its month, day or hour from the same time as `date`.
fn is_part_of_date(call: &BoundExpr, date: &BoundExpr) -> bool {
    let argument = &call.args[0];
    if call.is_call_to("hour") {
        // The hour is taken from the timestamp that was cast to the date.
        matches!(date.op, Op::Cast(_)) && date.args[0] == *argument
    } else {
        date == argument
    }
}
