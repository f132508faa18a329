//! Pruning against hand-built statistics, and against a model that looks at every row.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, BooleanArray, Float64Array, Int32Array, Int64Array, StringArray,
};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Int64Type;

use self::Decision::{Always, Maybe, Skip};
use super::{PruningPredicate, PruningStatistics};
use crate::batch::rows::Rows;
use crate::expr::bind::Scope;
use crate::expr::ddl::{parse_columns, parse_type};
use crate::protocol::actions::Metadata;
use crate::protocol::features::{self, Protocol};
use crate::protocol::schema::{self, ColumnMappingMode, ColumnPath};
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text;
use crate::protocol::time_zone::TimeZone;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Decision {
    Skip,
    Maybe,
    Always,
}

/// A table, and the statistics of some containers of it.
struct Fixture {
    config: TableConfiguration,
    partition_values: Rows,
    stats: HashMap<ColumnPath, ColumnStats>,
    /// For each probe of the predicate.
    bloom_results: Vec<BooleanBuffer>,
}

impl PruningStatistics for Fixture {
    fn constant_columns(&self) -> &Rows {
        &self.partition_values
    }

    fn column_stats(&self, column: &ColumnPath) -> Option<ColumnStats> {
        self.stats.get(column).cloned()
    }

    fn may_contain(&self, probe_index: usize) -> Option<BooleanBuffer> {
        self.bloom_results.get(probe_index).cloned()
    }
}

impl Fixture {
    fn new(columns: &str, containers: usize) -> Self {
        let metadata: Metadata = serde_json::from_str("{}").unwrap();
        Self {
            config: TableConfiguration {
                protocol: Protocol::lowest(&[features::GENERATED_COLUMNS]).unwrap(),
                metadata,
                fields: parse_columns(columns).unwrap(),
                partition_columns: Vec::new(),
                mapping: ColumnMappingMode::None,
                time_zone: TimeZone::UTC,
            },
            partition_values: Rows::without_columns(containers),
            stats: HashMap::new(),
            bloom_results: Vec::new(),
        }
    }

    fn position(&self, column: &str) -> usize {
        schema::position(&self.config.fields, column).unwrap()
    }

    fn with_stats(mut self, column: &str, stats: ColumnStats) -> Self {
        self.stats.insert(vec![self.position(column)], stats);
        self
    }

    fn with_partition(mut self, column: &str, values: ArrayRef) -> Self {
        let position = self.position(column);
        self.config.partition_columns.push(position);
        self.partition_values.set(position, values);
        self
    }

    fn pruning(&self, sql: &str) -> Arc<PruningPredicate> {
        let predicate = Scope::of_table(&self.config).bind_predicate(sql).unwrap();
        PruningPredicate::new(predicate, &self.config)
    }

    fn decide(&self, sql: &str) -> Vec<Decision> {
        let result = self.pruning(sql).prune(self);
        std::iter::zip(&result.may_match, &result.always_matches)
            .map(|bits| match bits {
                (false, false) => Skip,
                (true, false) => Maybe,
                (true, true) => Always,
                (false, true) => panic!("{sql} always matches a skipped container"),
            })
            .collect()
    }

    #[track_caller]
    fn check(&self, sql: &str, expected: &[Decision]) {
        assert_eq!(self.decide(sql), expected, "{sql}");
    }
}

fn mask<const N: usize>(bits: [bool; N]) -> BooleanBuffer {
    bits.into_iter().collect()
}

fn longs<const N: usize>(values: [impl Into<Option<i64>>; N]) -> ArrayRef {
    Arc::new(values.into_iter().map(Into::into).collect::<Int64Array>())
}

fn ints<const N: usize>(values: [i32; N]) -> ArrayRef {
    Arc::new(Int32Array::from(values.to_vec()))
}

fn doubles<const N: usize>(values: [f64; N]) -> ArrayRef {
    Arc::new(Float64Array::from(values.to_vec()))
}

fn strings<const N: usize>(values: [&str; N]) -> ArrayRef {
    Arc::new(StringArray::from(values.to_vec()))
}

fn parsed<const N: usize>(type_name: &str, values: [&str; N]) -> ArrayRef {
    let data_type = parse_type(type_name).unwrap();
    text::parse_all(values.into_iter().map(Some), &data_type, TimeZone::UTC).unwrap()
}

/// The statistics of containers that hold neither NULL nor NaN.
fn min_max(min: ArrayRef, max: ArrayRef) -> ColumnStats {
    let containers = min.len();
    ColumnStats {
        min,
        max,
        may_have_null: BooleanBuffer::new_unset(containers),
        may_have_value: BooleanBuffer::new_set(containers),
        may_have_nan: BooleanBuffer::new_unset(containers),
    }
}

/// `x` is 1 to 4, only 5, 3 to 7, and 6 to 9. `y` has no statistics.
fn ranges() -> Fixture {
    Fixture::new("x long, y long", 4)
        .with_stats("x", min_max(longs([1, 5, 3, 6]), longs([4, 5, 7, 9])))
}

/// `x` is only 5, 5 or NULL, only NULL, and 7 or NULL.
fn with_nulls() -> Fixture {
    let values = longs([Some(5), Some(5), None, Some(7)]);
    let stats = ColumnStats {
        may_have_null: mask([false, true, true, true]),
        may_have_value: mask([true, true, false, true]),
        ..min_max(values.clone(), values)
    };
    Fixture::new("x long", 4).with_stats("x", stats)
}

#[test]
fn comparisons_go_by_min_and_max() {
    let table = ranges();
    table.check("x = 5", &[Skip, Always, Maybe, Skip]);
    table.check("x != 5", &[Always, Skip, Maybe, Always]);
    table.check("x < 5", &[Always, Skip, Maybe, Skip]);
    table.check("x <= 5", &[Always, Always, Maybe, Skip]);
    table.check("x > 5", &[Skip, Skip, Maybe, Always]);
    table.check("x >= 5", &[Skip, Always, Maybe, Always]);
    table.check("5 > x", &[Always, Skip, Maybe, Skip]);
    table.check("x BETWEEN 4 AND 5", &[Maybe, Always, Maybe, Skip]);
}

#[test]
fn not_swaps_true_and_false_but_keeps_null() {
    ranges().check("NOT (x < 5)", &[Skip, Always, Maybe, Always]);
    ranges().check("NOT (x < 5 OR x > 5)", &[Skip, Always, Maybe, Skip]);
    with_nulls().check("NOT (x = 5)", &[Skip, Skip, Skip, Maybe]);
}

#[test]
fn an_unknown_arm_leaves_and_able_to_skip_and_or_able_to_match() {
    let table = ranges();
    for unknown in ["y = 1", "x % 2 = 0", "x = y"] {
        let check = |sql: &str, expected| table.check(&sql.replace('?', unknown), expected);
        check("?", &[Maybe; 4]);
        check("NOT (?)", &[Maybe; 4]);
        check("x < 5 AND ?", &[Maybe, Skip, Maybe, Skip]);
        check("x < 5 OR ?", &[Always, Maybe, Maybe, Maybe]);
        check("NOT (x < 5 AND ?)", &[Maybe, Always, Maybe, Always]);
        check("NOT (x < 5 OR ?)", &[Skip, Maybe, Maybe, Maybe]);
    }
}

#[test]
fn null_counts_decide_is_null_and_forbid_always() {
    let table = with_nulls();
    table.check("x IS NULL", &[Skip, Maybe, Always, Maybe]);
    table.check("x IS NOT NULL", &[Always, Maybe, Skip, Maybe]);
    table.check("x = 5", &[Always, Maybe, Skip, Skip]);
    table.check("x = NULL", &[Skip; 4]);
    table.check("NOT (x = NULL)", &[Skip; 4]);
}

#[test]
fn null_safe_equality_is_false_for_null() {
    let table = with_nulls();
    table.check("x <=> 5", &[Always, Maybe, Skip, Skip]);
    table.check("NOT (x <=> 5)", &[Skip, Maybe, Always, Always]);
    table.check("x <=> NULL", &[Skip, Maybe, Always, Maybe]);
}

#[test]
fn an_in_list_needs_a_member_in_range() {
    let table = ranges();
    table.check("x IN (0, 5, 10)", &[Skip, Always, Maybe, Skip]);
    table.check("x IN (4, 6)", &[Maybe, Skip, Maybe, Maybe]);
    table.check("x NOT IN (0, 5, 10)", &[Always, Skip, Maybe, Always]);
    table.check("x IN (5, NULL)", &[Skip, Always, Maybe, Skip]);
    table.check("x NOT IN (5, NULL)", &[Skip; 4]);
}

#[test]
fn a_nan_outside_the_bounds_sorts_above_every_number() {
    let stats = ColumnStats {
        may_have_nan: mask([false, true]),
        ..min_max(doubles([1.0, 1.0]), doubles([1.0, 1.0]))
    };
    let table = Fixture::new("x double", 2).with_stats("x", stats);
    table.check("x > 5", &[Skip, Maybe]);
    table.check("x < 5", &[Always, Maybe]);
    table.check("x < 0", &[Skip, Skip]);
    table.check("x != 1", &[Skip, Maybe]);
    table.check("x IN (1, 2)", &[Always, Maybe]);
    table.check("x = double('NaN')", &[Skip, Maybe]);
    table.check("x > double('NaN')", &[Skip, Skip]);
    table.check("x <= double('NaN')", &[Always, Always]);
    table.check("x IN (7, double('NaN'))", &[Skip, Maybe]);
}

#[test]
fn negative_zero_equals_zero() {
    let stats = min_max(doubles([-0.0]), doubles([-0.0]));
    let table = Fixture::new("x double", 1).with_stats("x", stats);
    table.check("x = 0", &[Always]);
    table.check("x IN (0, 1)", &[Always]);
    table.check("x < 0", &[Skip]);
}

#[test]
fn a_missing_bound_voids_only_itself() {
    let stats = min_max(longs([None, Some(6), None]), longs([Some(4), None, None]));
    let table = Fixture::new("x long", 3).with_stats("x", stats);
    table.check("x = 5", &[Skip, Skip, Maybe]);
    table.check("x < 0", &[Maybe, Skip, Maybe]);
    table.check("x > 5", &[Skip, Always, Maybe]);
    table.check("x IN (-9, 5)", &[Maybe, Skip, Maybe]);
    table.check("x IN (5, 99)", &[Skip, Maybe, Maybe]);
}

#[test]
fn a_boolean_column_is_a_predicate() {
    let min = Arc::new(BooleanArray::from(vec![false, false, true]));
    let max = Arc::new(BooleanArray::from(vec![false, true, true]));
    let table = Fixture::new("flag boolean", 3).with_stats("flag", min_max(min, max));
    table.check("flag", &[Skip, Maybe, Always]);
    table.check("NOT flag", &[Always, Maybe, Skip]);
}

#[test]
fn a_prefix_is_a_range_of_strings() {
    let stats = min_max(
        strings(["aa", "ba", "a", "c"]),
        strings(["az", "bz", "c", "d"]),
    );
    let table = Fixture::new("s string", 4).with_stats("s", stats);
    table.check("s LIKE 'b%'", &[Skip, Always, Maybe, Skip]);
    table.check("startswith(s, 'b')", &[Skip, Always, Maybe, Skip]);
    table.check("s LIKE 'b%x'", &[Skip, Maybe, Maybe, Skip]);
    table.check("s NOT LIKE 'b_'", &[Always, Maybe, Maybe, Always]);
    table.check("s LIKE '%b'", &[Maybe; 4]);
    table.check("s ILIKE 'B%'", &[Maybe; 4]);
}

#[test]
fn only_monotonic_functions_carry_bounds() {
    let min = parsed("date", ["2023-03-01", "2023-12-01", "2024-02-01"]);
    let max = parsed("date", ["2023-04-01", "2024-12-01", "2024-03-01"]);
    let table = Fixture::new("d date", 3).with_stats("d", min_max(min, max));
    table.check("year(d) = 2024", &[Skip, Maybe, Always]);
    table.check(
        "date_format(d, 'yyyy-MM') = '2024-06'",
        &[Skip, Maybe, Skip],
    );
    table.check("month(d) = 6", &[Maybe; 3]);
    table.check("date_format(d, 'MM-yyyy') = '06-2024'", &[Maybe; 3]);
}

#[test]
fn partition_values_decide_any_expression() {
    let table = ranges().with_partition("y", longs([Some(1), Some(2), None, Some(0)]));
    table.check("y != 1", &[Skip, Always, Skip, Always]);
    table.check("y % 2 = 0", &[Skip, Always, Skip, Always]);
    table.check("y IS NULL", &[Skip, Skip, Always, Skip]);
    table.check("y = 1 OR x = 6", &[Always, Skip, Maybe, Maybe]);
    table.check("y < 2 AND x > 6", &[Skip, Skip, Skip, Maybe]);
    // Division by zero is left for the rows to raise.
    table.check("10 / y > 6", &[Maybe; 4]);
}

#[test]
fn a_bloom_filter_rules_out_only_equality() {
    let mut table = Fixture::new("x long, p long", 2).with_partition("p", longs([1, 1]));
    table.bloom_results = vec![mask([false, true])];
    table.check("x = 5", &[Skip, Maybe]);
    table.check("x != 5", &[Maybe, Maybe]);
    table.check("NOT (x = 5)", &[Maybe, Maybe]);

    let pruning = table.pruning("p = 1 AND x IN (7, 5) AND x > 0");
    let [probe] = pruning.probes() else {
        panic!("only the IN list is a probe");
    };
    assert_eq!(probe.column, [0]);
    assert_eq!(probe.values.as_primitive::<Int64Type>().values(), &[5, 7]);
}

#[test]
fn a_generated_bucket_serves_equalities_and_never_proves_a_match() {
    let mut table = Fixture::new("id long, bucket long GENERATED ALWAYS AS (id % 4)", 3)
        .with_partition("bucket", longs([Some(1), Some(2), None]));
    assert_eq!(table.pruning("id = 5").columns(), [0, 1]);
    table.check("id = 5", &[Maybe, Skip, Maybe]);
    table.check("id IN (6, 7)", &[Skip, Maybe, Maybe]);
    table.check("id > 5", &[Maybe; 3]);
    table.check("NOT (id = 5)", &[Maybe; 3]);

    // Without the table feature, writers need not have honoured the expression.
    table.config.protocol = Protocol::default();
    table.check("id = 5", &[Maybe; 3]);
}

#[test]
fn a_generated_date_allows_for_the_time_zone_of_any_writer() {
    let days = [
        "2024-03-08",
        "2024-03-09",
        "2024-03-10",
        "2024-03-11",
        "2024-03-12",
    ];
    let partitioned_by_day = |time_type: &str| {
        let columns = format!("t {time_type}, day date GENERATED ALWAYS AS (CAST(t AS DATE))");
        Fixture::new(&columns, 5).with_partition("day", parsed("date", days))
    };
    let zoned = partitioned_by_day("timestamp");
    zoned.check(
        "t = '2024-03-10 12:00:00'",
        &[Skip, Maybe, Maybe, Maybe, Skip],
    );
    zoned.check(
        "t >= '2024-03-10 20:00:00'",
        &[Skip, Skip, Maybe, Maybe, Maybe],
    );
    zoned.check(
        "t < '2024-03-10 02:00:00'",
        &[Maybe, Maybe, Maybe, Skip, Skip],
    );
    let local = partitioned_by_day("timestamp_ntz");
    local.check(
        "t = '2024-03-10 12:00:00'",
        &[Skip, Skip, Maybe, Skip, Skip],
    );
}

#[test]
fn generated_years_and_months_are_compared_together() {
    let columns = "d date, y int GENERATED ALWAYS AS (year(d)), \
                   m int GENERATED ALWAYS AS (month(d))";
    let table = Fixture::new(columns, 4)
        .with_partition("y", ints([2023, 2024, 2024, 2025]))
        .with_partition("m", ints([12, 5, 6, 1]));
    table.check("d >= '2024-06-15'", &[Skip, Skip, Maybe, Maybe]);
    table.check("d < '2024-05-15'", &[Maybe, Maybe, Skip, Skip]);
}

#[test]
fn a_generated_narrowing_cast_may_have_wrapped() {
    let table = Fixture::new("id long, low int GENERATED ALWAYS AS (CAST(id AS INT))", 1)
        .with_partition("low", ints([-7]));
    table.check("id > 100", &[Maybe]);
}

/// A predicate as SQL, and its result for each of [`MODEL_VALUES`], where `None` is NULL.
#[derive(Clone)]
struct ModelPredicate {
    sql: String,
    results: [Option<bool>; MODEL_VALUES.len()],
}

const MODEL_VALUES: [Option<f64>; 5] = [None, Some(1.0), Some(2.0), Some(3.0), Some(f64::NAN)];

fn model_leaves() -> Vec<ModelPredicate> {
    let leaf = |sql: &str, test: fn(Option<f64>) -> Option<bool>| ModelPredicate {
        sql: sql.to_owned(),
        results: MODEL_VALUES.map(test),
    };
    vec![
        leaf("x = 2", |x| Some(x? == 2.0)),
        leaf("x != 2", |x| Some(x? != 2.0)),
        leaf("x < 2", |x| Some(x? < 2.0)),
        leaf("x <= 2", |x| Some(x? <= 2.0)),
        leaf("x > 2", |x| Some(x? > 2.0 || x?.is_nan())),
        leaf("x >= 2", |x| Some(x? >= 2.0 || x?.is_nan())),
        leaf("x <=> 2", |x| Some(x == Some(2.0))),
        leaf("x IS NULL", |x| Some(x.is_none())),
        leaf("x = double('NaN')", |x| Some(x?.is_nan())),
        leaf("x IN (1, 3)", |x| Some(x? == 1.0 || x? == 3.0)),
        leaf("x IN (1, NULL)", |x| (x? == 1.0).then_some(true)),
        leaf("x * x = 4", |x| Some(x? == 2.0)),
    ]
}

fn model_not(term: &ModelPredicate) -> ModelPredicate {
    ModelPredicate {
        sql: format!("NOT ({})", term.sql),
        results: term.results.map(|result| Some(!result?)),
    }
}

/// AND, which one FALSE decides, or OR, which one TRUE decides.
fn model_join(a: &ModelPredicate, word: &str, b: &ModelPredicate) -> ModelPredicate {
    let deciding = Some(word == "OR");
    let results = std::array::from_fn(|index| {
        if a.results[index] == deciding || b.results[index] == deciding {
            deciding
        } else {
            a.results[index].and(b.results[index])
        }
    });
    ModelPredicate {
        sql: format!("({}) {word} ({})", a.sql, b.sql),
        results,
    }
}

/// The exact statistics of containers, each given as indices into [`MODEL_VALUES`].
fn model_stats(containers: &[Vec<usize>]) -> ColumnStats {
    let has = |test: fn(Option<f64>) -> bool| {
        let holds = |rows: &Vec<usize>| rows.iter().any(|&row| test(MODEL_VALUES[row]));
        containers.iter().map(holds).collect()
    };
    let bound = |choose: fn(f64, f64) -> f64| {
        let bounds = containers.iter().map(|rows| {
            let values = rows.iter().filter_map(|&row| MODEL_VALUES[row]);
            values.filter(|value| !value.is_nan()).reduce(choose)
        });
        Arc::new(bounds.collect::<Float64Array>())
    };
    ColumnStats {
        min: bound(f64::min),
        max: bound(f64::max),
        may_have_null: has(|value| value.is_none()),
        may_have_value: has(|value| value.is_some()),
        may_have_nan: has(|value| value.is_some_and(f64::is_nan)),
    }
}

#[test]
fn no_decision_contradicts_the_rows() {
    let rows = 0..MODEL_VALUES.len();
    let containers: Vec<Vec<usize>> = (1..1usize << MODEL_VALUES.len())
        .map(|subset| rows.clone().filter(|row| subset >> row & 1 == 1).collect())
        .collect();
    let table =
        Fixture::new("x double", containers.len()).with_stats("x", model_stats(&containers));

    let mut terms = model_leaves();
    terms.extend(model_leaves().iter().map(model_not));
    let mut predicates = terms.clone();
    for a in &terms {
        for b in &terms {
            for word in ["AND", "OR"] {
                let joined = model_join(a, word, b);
                predicates.push(model_not(&joined));
                predicates.push(joined);
            }
        }
    }

    for predicate in predicates {
        for (rows, decision) in containers.iter().zip(table.decide(&predicate.sql)) {
            let is_match = |row: &usize| predicate.results[*row] == Some(true);
            let is_sound = match decision {
                Skip => !rows.iter().any(is_match),
                Maybe => true,
                Always => rows.iter().all(is_match),
            };
            assert!(is_sound, "{}: {decision:?} for {rows:?}", predicate.sql);
        }
    }
}
