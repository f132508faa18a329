//! Z-order and clustering: how much they let a filter skip, and how little they rewrite.

use std::sync::Arc;

use alluvium::ErrorKind::InvalidInput;
use alluvium::arrow::array::*;
use alluvium::arrow::util::display::array_value_to_string;
use alluvium::{Table, col};

use crate::lake::*;

const ROWS: usize = 50_000;
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

fn four(mut column: impl FnMut(usize, &mut dyn FnMut() -> f64) -> ArrayRef) -> RecordBatch {
    let mut random = fastrand::Rng::with_seed(7);
    batch([0, 1, 2, 3].map(|at| (NAMES[at], column(at, &mut || random.f64()))))
}

fn uniform() -> RecordBatch {
    four(|at, next| longs((0..ROWS).map(|_| (next() * if at < 2 { 4e9 } else { 65_536.0 }) as i64)))
}

/// The share of files that an equality skips, averaged over values that the column holds.
async fn skipped(table: &Table, column: &str, values: &ArrayRef) -> f64 {
    let (mut opened, mut probes) = (0, 0);
    for row in (0..values.len())
        .filter(|&row| values.is_valid(row))
        .take(300)
    {
        let equality = alluvium::Expr::from(column).eq(array_value_to_string(values, row).unwrap());
        opened += table
            .scan()
            .filter(equality)
            .files()
            .await
            .unwrap()
            .into_vec()
            .await
            .unwrap()
            .len();
        probes += 1;
    }
    1.0 - opened as f64 / (probes * table.detail().await.unwrap().num_files) as f64
}

async fn assert_meets_the_bar(rows: RecordBatch, memory: usize) {
    let table = alluvium::Options::new()
        .memory_limit(memory)
        .table("memory:///t")
        .unwrap();
    table.append(rows.clone()).await.unwrap();
    let report = table
        .optimize()
        .zorder_by(NAMES)
        .max_rows_per_file(rows.num_rows() as u64 / 100)
        .await
        .unwrap();
    assert!((100..=150).contains(&report.added.files), "{report:?}");
    let mut shares = Vec::new();
    for (name, values) in NAMES.iter().zip(rows.columns()) {
        shares.push(skipped(&table, name, values).await);
    }
    assert!(
        shares.iter().all(|share| *share >= 0.48) && shares.iter().sum::<f64>() / 4.0 >= 0.64,
        "{shares:?}"
    );
    assert_eq!(crate::lake::rows(table.scan()).await, text(&[rows]));
}

#[tokio::test]
async fn uniform_columns_meet_the_bar() {
    assert_meets_the_bar(uniform(), 1 << 30).await;
}

#[tokio::test]
async fn skewed_columns_with_nulls_meet_the_bar() {
    let skewed = four(|at, next| {
        Arc::new(
            (0..ROWS)
                .map(|_| (at > 0 || next() > 0.05).then(|| next().powi(8) * 1e9))
                .collect::<Float64Array>(),
        )
    });
    assert_meets_the_bar(skewed, 1 << 30).await;
}

#[tokio::test]
async fn strings_with_a_shared_prefix_meet_the_bar() {
    let strings = four(|_, next| {
        Arc::new(StringArray::from_iter_values((0..ROWS).map(|_| {
            format!(
                "https://example.com/a/rather/long/way/down/the/tree/{:.8}",
                next()
            )
        })))
    });
    assert_meets_the_bar(strings, 1 << 30).await;
}

#[tokio::test]
async fn ten_times_the_memory_meets_the_bar() {
    assert_meets_the_bar(uniform(), ROWS * 32 / 10).await;
}

#[tokio::test]
async fn few_values_and_nested_columns_both_skip() {
    let (rows, lake) = (uniform(), Lake::empty_remote());
    let kinds = longs(
        rows.column(0)
            .as_primitive::<alluvium::arrow::datatypes::Int64Type>()
            .values()
            .iter()
            .map(|it| it % 2),
    );
    lake.table
        .append(batch([
            ("kind", kinds.clone()),
            ("s", Arc::new(StructArray::from(rows.clone()))),
        ]))
        .await
        .unwrap();
    lake.table
        .optimize()
        .zorder_by(["kind", "s.b"])
        .max_rows_per_file(1000)
        .await
        .unwrap();
    assert!(
        skipped(&lake.table, "kind", &kinds).await > 0.45
            && skipped(&lake.table, "s.b", rows.column(1)).await > 0.9
    );
}

#[tokio::test]
async fn ordering_is_incremental() {
    for is_clustered in [false, true] {
        let lake = Lake::empty_remote();
        let write = lake.table.append(uniform());
        if is_clustered {
            write.cluster_by(["a", "b"])
        } else {
            write
        }
        .await
        .unwrap();
        let optimize = || {
            lake.table
                .optimize()
                .zorder_by(if is_clustered { vec![] } else { vec!["a", "b"] })
                .max_rows_per_file(2000)
        };
        assert_eq!(optimize().await.unwrap().added.files, 25);
        assert!(!optimize().await.unwrap().committed);
        lake.table.append(uniform().slice(0, 100)).await.unwrap();
        assert_eq!(optimize().await.unwrap().removed.files, 1);
        assert!(
            lake.table
                .scan()
                .filter(col("b").eq(5))
                .files()
                .await
                .unwrap()
                .into_vec()
                .await
                .unwrap()
                .len()
                <= 8
        );
        assert!(lake.table.layout().columns(["a"]).await.unwrap().columns[0].skipped > 0.6);
    }
}

#[tokio::test]
async fn clustering_is_stored_in_its_domain() {
    let lake = Lake::with(
        "(a int, s struct<b:int>); INSERT INTO t VALUES (1, struct(2)); ALTER TABLE t CLUSTER BY (s.b, a); OPTIMIZE t",
    )
    .await;
    assert_eq!(
        lake.action(2, "domainMetadata")["configuration"],
        r#"{"clusteringColumns":[["s","b"],["a"]]}"#
    );
    assert!(lake.action(3, "add")["clusteringProvider"].is_string());
    lake.refuses("OPTIMIZE t ZORDER BY (a)", InvalidInput, "clustered")
        .await;
}

#[tokio::test]
async fn a_column_without_statistics_is_refused_with_the_remedy() {
    let lake =
        Lake::with("(a int, b int) TBLPROPERTIES (delta.dataSkippingNumIndexedCols = 1); INSERT INTO t VALUES (1, 2)")
            .await;
    lake.refuses(
        "OPTIMIZE t ZORDER BY (b)",
        InvalidInput,
        "delta.dataSkippingStatsColumns",
    )
    .await;
}

#[tokio::test]
async fn clustering_needs_statistics_and_no_partitions() {
    let lake =
        Lake::with("(a int, b int) TBLPROPERTIES (delta.dataSkippingNumIndexedCols = 1); INSERT INTO t VALUES (1, 2)")
            .await;
    lake.refuses(
        "ALTER TABLE t CLUSTER BY (b)",
        InvalidInput,
        "no statistics",
    )
    .await;
    let lake = Lake::with("(a int, p int) PARTITIONED BY (p)").await;
    lake.refuses(
        "ALTER TABLE t SET TBLPROPERTIES (delta.feature.clustering = supported)",
        InvalidInput,
        "partitioned",
    )
    .await;
}

#[tokio::test]
async fn restore_brings_back_the_clustering() {
    let lake = Lake::with(
        "(a int) CLUSTER BY (a); CREATE OR REPLACE TABLE t (c int) CLUSTER BY (c); RESTORE t VERSION AS OF 0",
    )
    .await;
    assert_eq!(lake.table.detail().await.unwrap().clustering_columns, ["a"]);
}
