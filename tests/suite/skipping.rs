//! Statistics, and the skipping that trusts them.

use std::sync::Arc;

use alluvium::arrow::array::{Float64Array, StringArray};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use crate::lake::*;

#[tokio::test]
async fn nan_is_above_any_maximum() {
    let lake = Lake::with("(x double); INSERT INTO t VALUES (1.0), (double('NaN'))").await;
    assert_eq!(lake.stats(1)["maxValues"]["x"], Value::Null);
    assert_eq!(lake.matching("x > 5").await, "NaN");
    lake.forge_stats(
        1,
        r#"{"numRecords":2,"minValues":{"x":1.0},"maxValues":{"x":1.0},"nullCount":{"x":0}}"#,
    );
    for predicate in [
        "x > 5",
        "x >= 5",
        "x = double('NaN')",
        "x != 1",
        "NOT x <= 1",
        "x IN (7, double('NaN'))",
    ] {
        assert_eq!(lake.matching(predicate).await, "NaN", "{predicate}");
    }
    assert_eq!(lake.files_for("x < 0").await, 0);
}

#[tokio::test]
async fn an_infinite_bound_is_left_out() {
    let lake = Lake::with(
        "(x double); INSERT INTO t VALUES (double('-Infinity')), (2), (double('Infinity'))",
    )
    .await;
    assert_eq!(
        [
            &lake.stats(1)["minValues"]["x"],
            &lake.stats(1)["maxValues"]["x"]
        ],
        [&Value::Null; 2]
    );
    assert_eq!(lake.matching("x > 1e308 OR x < -1e308").await, "-inf inf");
}

#[tokio::test]
async fn both_zeros_are_equal_everywhere() {
    let lake = Lake::with("(x double, n int); CREATE BLOOMFILTER INDEX ON t FOR COLUMNS (x)").await;
    let row = |x: f64, n: i64| {
        batch([
            ("x", Arc::new(Float64Array::from(vec![x])) as _),
            ("n", longs([n])),
        ])
    };
    lake.table.append(row(-0.0, 1)).await.unwrap();
    for predicate in ["x = 0.0", "x >= 0", "x IN (0, 3)", "x <=> 0"] {
        assert_eq!(lake.matching(predicate).await, "-0.0,1", "{predicate}");
    }
    assert_eq!(lake.matching("x < 0").await, "");
    assert_eq!(
        lake.table
            .upsert(row(0.0, 2), ["x"])
            .await
            .unwrap()
            .rows_updated,
        1
    );
}

#[tokio::test]
async fn decimal_bounds_keep_their_digits() {
    let nines = "9".repeat(18);
    let lake = Lake::with(&format!(
        "(d decimal(18,0), w decimal(38,2)); INSERT INTO t VALUES ({nines}, {nines}{nines}.99)"
    ))
    .await;
    let stats = lake.action(1, "add")["stats"].as_str().unwrap().to_owned();
    assert!(
        stats.contains(&format!(
            r#""minValues":{{"d":{nines},"w":{nines}{nines}.99}}"#
        )),
        "{stats}"
    );
    lake.forge_stats(
        1,
        r#"{"numRecords":1,"minValues":{"d":1e18,"w":1e36},"maxValues":{"d":1e18,"w":1e36}}"#,
    );
    assert_ne!(
        lake.matching(&format!("d = {nines} AND w = {nines}{nines}.99"))
            .await,
        ""
    );
}

#[tokio::test]
async fn a_maximum_cut_to_milliseconds_keeps_its_row() {
    for (kind, zone) in [("timestamp", "Z"), ("timestamp_ntz", "")] {
        let lake = Lake::with(&format!(
            "(at {kind}); INSERT INTO t VALUES ('2024-01-01 00:00:00.123900')"
        ))
        .await;
        assert!(lake.stats(1)["maxValues"]["at"].as_str().unwrap() >= "2024-01-01T00:00:00.1239");
        let cut = json!({"at": format!("2024-01-01T00:00:00.123{zone}")});
        lake.forge_stats(
            1,
            &json!({"numRecords": 1, "minValues": cut, "maxValues": cut}).to_string(),
        );
        assert_ne!(lake.matching("at > '2024-01-01 00:00:00.1235'").await, "");
        assert_eq!(lake.files_for("at > '2024-01-01 00:00:00.125'").await, 0);
    }
}

#[tokio::test]
async fn a_cut_string_still_bounds_its_value() {
    for value in [
        "a".repeat(32) + "😀z",
        "a".repeat(31) + "😀😀",
        "\u{10ffff}".repeat(40),
    ] {
        let lake = Lake::empty();
        lake.table
            .append(batch([(
                "s",
                Arc::new(StringArray::from(vec![value.as_str()])) as _,
            )]))
            .await
            .unwrap();
        let stats = lake.stats(0);
        assert!(stats["minValues"]["s"].as_str().unwrap() <= value.as_str());
        assert!(
            stats["maxValues"]["s"]
                .as_str()
                .is_none_or(|max| max >= value.as_str())
        );
        assert_eq!(lake.matching(&format!("s = '{value}'")).await, value);
    }
}

#[tokio::test]
async fn what_statistics_do_not_say_keeps_the_file() {
    let lake = Lake::with(
        "(s struct<a:int, b:int>, day date, n int not null) TBLPROPERTIES (delta.dataSkippingNumIndexedCols = 3);
         INSERT INTO t VALUES (struct(1, 2), '2024-01-01', 7); ALTER TABLE t ADD COLUMNS (late int)",
    )
    .await;
    assert_eq!(
        lake.stats(1)["nullCount"],
        json!({"s": {"a": 0, "b": 0}, "day": 0})
    );
    assert_eq!(lake.files_for("n = 8 AND late IS NULL").await, 1);
    lake.forge_stats(
        1,
        r#"{"numRecords":1,"minValues":{"s":{"a":1},"day":"bad"},"maxValues":{"s":{"a":1},"day":"+10000-01-01"}}"#,
    );
    assert_ne!(lake.matching("day = '2024-01-01'").await, "");
    assert_eq!(lake.files_for("s.a = 5").await, 0);
}

#[tokio::test]
async fn statistics_columns_can_be_named() {
    let lake = Lake::with(
        "(a int, b int) TBLPROPERTIES ('delta.dataSkippingStatsColumns' = 'B'); INSERT INTO t VALUES (1, 2)",
    )
    .await;
    assert_eq!(lake.stats(1)["minValues"], json!({"b": 2}));
}

#[tokio::test]
async fn nulls_are_counted_by_row_and_stay_out_of_bounds() {
    let lake = Lake::with(
        "(x int, s struct<a:int>, l array<int>);
         INSERT INTO t VALUES (7, NULL, array(NULL, NULL, 1)), (NULL, struct(3), NULL)",
    )
    .await;
    let stats = lake.stats(1);
    assert_eq!(stats["minValues"], json!({"x": 7, "s": {"a": 3}}));
    assert_eq!(stats["nullCount"], json!({"x": 1, "s": {"a": 1}, "l": 1}));
    assert_eq!(lake.matching("NOT (x <=> 7)").await, "NULL,{a: 3},NULL");
}

#[tokio::test]
async fn the_newest_action_wins_before_any_pruning() {
    let lake = Lake::with("(x int); INSERT INTO t VALUES (1)").await;
    let with_stats = lake.action(1, "add");
    let mut without = with_stats.clone();
    without["stats"] = Value::Null;
    lake.forge(1, &[json!({"add": without})]);
    lake.forge(2, &[json!({"add": with_stats})]);
    assert_eq!(
        (lake.files_for("x = 5").await, lake.rows().await),
        (0, "1".into())
    );
    lake.forge(
        3,
        &[json!({"remove": {"path": with_stats["path"], "dataChange": true}})],
    );
    assert_eq!(lake.files_for("x = 5 OR x = 1").await, 0);
}

#[tokio::test]
async fn each_level_counts_what_it_skipped() {
    let lake = Lake::empty();
    let rows = batch([
        ("p", longs((0..400_000).map(|id| id / 200_000))),
        ("id", longs(0..400_000)),
    ]);
    let table = lake
        .options
        .clone()
        .memory_limit(8 << 20)
        .table(lake.path(""))
        .unwrap();
    table
        .append(rows)
        .partition_by(["p"])
        .max_rows_per_file(100_000)
        .await
        .unwrap();
    let (count, metrics) = table
        .scan()
        .filter("p = 0 AND id = 5")
        .count_with_metrics()
        .await
        .unwrap();
    assert_eq!(
        (
            count,
            metrics.skipped_by_partition.files,
            metrics.skipped_by_statistics.files
        ),
        (1, 2, 1)
    );
    assert!(
        metrics.row_groups_skipped > 0 && metrics.row_groups_read == 1 && metrics.pages_skipped > 0,
        "{metrics:?}"
    );
    assert_eq!(
        lines(
            &table
                .scan()
                .limit(3)
                .select(["id"])
                .collect()
                .await
                .unwrap()
        )
        .len(),
        3
    );
}

/// Each column's type, and values that are hard on statistics.
pub const COLUMNS: [(&str, &str, &[&str]); 10] = [
    (
        "i",
        "int",
        &["-2147483648", "-1", "0", "1", "7", "2147483647"],
    ),
    ("b", "byte", &["-128", "0", "3", "127"]),
    (
        "f",
        "double",
        &[
            "double('NaN')",
            "double('-Infinity')",
            "double('-0.0')",
            "0.0D",
            "0.1D",
            "1e300",
            "double('Infinity')",
        ],
    ),
    (
        "r",
        "float",
        &["float('NaN')", "float('-0.0')", "0.1F", "16777216F"],
    ),
    (
        "d",
        "decimal(30,4)",
        &[
            "-0.0001",
            "0",
            "12.5",
            "99999999999999999999999999.9999",
            "99999999999999999999999999.9998",
        ],
    ),
    (
        "s",
        "string",
        &[
            "''",
            "'a'",
            "'ab'",
            "'é'",
            "'aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa😀'",
            "'aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaab'",
        ],
    ),
    (
        "day",
        "date",
        &[
            "DATE '0001-01-01'",
            "DATE '1969-12-31'",
            "DATE '2024-02-29'",
            "DATE '9999-12-31'",
        ],
    ),
    (
        "at",
        "timestamp",
        &[
            "TIMESTAMP '1969-12-31 23:59:59.5'",
            "TIMESTAMP '2024-01-01 00:00:00.1231'",
            "TIMESTAMP '2024-01-01 00:00:00.1239'",
        ],
    ),
    ("y", "binary", &["X''", "X'00'", "X'FF00'"]),
    ("p", "int", &["0", "1", "2"]),
];

pub fn value(column: usize) -> impl Strategy<Value = &'static str> {
    select([COLUMNS[column].2, &["NULL"]].concat())
}

/// INSERT statements of a few rows each.
pub fn inserts() -> impl Strategy<Value = String> {
    let row = (0..COLUMNS.len())
        .map(value)
        .collect::<Vec<_>>()
        .prop_map(|values| format!("({})", values.join(", ")));
    let insert = prop::collection::vec(row, 1..4)
        .prop_map(|rows| format!("INSERT INTO t VALUES {};", rows.join(", ")));
    prop::collection::vec(insert, 1..5).prop_map(|all| all.concat())
}

pub fn definition() -> String {
    format!(
        "({})",
        COLUMNS
            .map(|(name, kind, _)| format!("{name} {kind}"))
            .join(", ")
    )
}

fn predicate() -> impl Strategy<Value = String> {
    let leaf = (0..COLUMNS.len()).prop_flat_map(|column| {
        let forms = [
            "@ = 1",
            "@ != 1",
            "@ < 1",
            "@ <= 1",
            "@ > 1",
            "@ >= 1",
            "@ <=> 1",
            "@ IN (1, 2)",
            "@ BETWEEN 1 AND 2",
            "@ IS NULL",
        ];
        (select(forms.to_vec()), value(column), value(column)).prop_map(move |(form, a, b)| {
            let piece = |c: char| match c {
                '@' => COLUMNS[column].0.to_owned(),
                '1' => a.to_owned(),
                '2' => b.to_owned(),
                other => other.to_string(),
            };
            form.chars().map(piece).collect::<String>()
        })
    });
    let opaque = [
        "i % 2 = 0",
        "s LIKE 'a%'",
        "year(day) = 2024",
        "CAST(at AS date) = '1969-12-31'",
        "length(s) > i",
        "b > p",
    ];
    prop_oneof![6 => leaf, 1 => select(opaque.to_vec()).prop_map(str::to_owned)].prop_recursive(
        3,
        8,
        2,
        |inner| {
            prop_oneof![
                (inner.clone(), select(vec!["AND", "OR"]), inner.clone())
                    .prop_map(|(a, op, b)| format!("({a}) {op} ({b})")),
                inner.prop_map(|term| format!("NOT ({term})")),
            ]
        },
    )
}

proptest! {
    #![proptest_config(cases(32))]

    #[test]
    fn skipping_never_changes_a_result(inserts in inserts(), predicates in prop::collection::vec(predicate(), 12), as_struct: bool) {
        block_on(async {
            let properties = format!("delta.checkpoint.writeStatsAsStruct = {as_struct}, delta.checkpoint.writeStatsAsJson = {}", !as_struct);
            let lake = Lake::remote(&format!("{} PARTITIONED BY (p) TBLPROPERTIES ({properties}); {inserts}", definition())).await;
            let mut before = Vec::new();
            for predicate in &predicates {
                before.push(lake.matching(predicate).await);
            }
            lake.table.checkpoint().await.unwrap();
            for (predicate, before) in predicates.iter().zip(before) {
                assert_eq!(rows(lake.reopened().scan().filter(predicate)).await, before, "{predicate}");
                #[cfg(feature = "datafusion")]
                assert_eq!(crate::queries::select(&lake, &format!("SELECT * FROM t WHERE {predicate}")).await, before, "{predicate}");
            }
        });
    }
}
