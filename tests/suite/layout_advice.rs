//! The advice of `layout`, followed and measured.

use std::sync::Arc;

use alluvium::arrow::array::{
    ArrayRef, BooleanArray, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use serde_json::Value;

use crate::cli::run;
use crate::lake::*;

const ROWS: i64 = 8000;
/// About a tenth of the smallest table here.
const SMALL_TARGET: &str = "8000";

fn random(seed: u64) -> ArrayRef {
    let mut random = fastrand::Rng::with_seed(seed);
    longs((0..ROWS).map(|_| random.i64(0..1 << 40)))
}

fn strings(value: impl Fn(i64) -> String) -> ArrayRef {
    Arc::new(StringArray::from_iter_values((0..ROWS).map(value)))
}

/// `rows` in 16 files, in a table whose target file size is `target`.
async fn lake_of(rows: RecordBatch, target: &str, partition_by: &[&str]) -> Lake {
    let lake = Lake::empty();
    let write = lake.table.append(rows).partition_by(partition_by.to_vec());
    let write = write.property("delta.targetFileSize", target);
    let write = write.target_file_size(1 << 30).max_rows_per_file(500);
    write.await.unwrap();
    lake
}

fn layout(lake: &Lake, flags: &[&str]) -> Value {
    serde_json::from_str(&run(lake, &[&["layout", "t", "--json"], flags].concat())).unwrap()
}

fn commands(lake: &Lake, flags: &[&str]) -> Vec<String> {
    let report = layout(lake, flags);
    let advice = report["advice"].as_array().unwrap().iter();
    advice
        .map(|it| it["command"].as_str().unwrap().to_owned())
        .collect()
}

fn advised_order(lake: &Lake, flags: &[&str]) -> Option<String> {
    let order = |command: &String| Some(command.split_once("--zorder-by ")?.1.to_owned());
    commands(lake, flags).iter().find_map(order)
}

fn follow(lake: &Lake, command: &str) {
    run(lake, &Vec::from_iter(command.split(' ').skip(1)));
}

/// The share of files that look-ups of some of the column's values really skip.
async fn measured(lake: &Lake, column: &str) -> f64 {
    let values = lines(&lake.table.scan().select([column]).collect().await.unwrap());
    let probes: Vec<_> = values.iter().step_by(values.len() / 19).collect();
    let mut opened = 0;
    for value in &probes {
        opened += lake.files_for(&format!("{column} = {value}")).await;
    }
    1.0 - opened as f64 / (probes.len() * lake.files_for("true").await) as f64
}

#[tokio::test]
async fn an_advised_order_helps_each_of_its_columns_and_is_not_advised_again() {
    let instant = TimestampMicrosecondArray::from_value(1_700_000_000_123_456, ROWS as usize);
    let rows = batch([
        ("year", longs((0..ROWS).map(|_| 2013))),
        ("nothing", Arc::new(Int64Array::new_null(ROWS as usize))),
        ("loaded", Arc::new(instant.with_timezone("UTC"))),
        ("source", strings(|_| "x".repeat(50))),
        (
            "url",
            strings(|row| format!("{}{}", "x".repeat(40), row % 97)),
        ),
        ("p", longs((0..ROWS).map(|row| row % 2))),
        // Constant in each partition.
        ("twice_p", longs((0..ROWS).map(|row| row % 2 * 2))),
        ("a", random(1)),
        ("b", random(2)),
    ]);
    let lake = lake_of(rows, SMALL_TARGET, &["p"]).await;
    for useless in ["year", "nothing", "loaded", "source", "url", "p", "twice_p"] {
        assert_eq!(advised_order(&lake, &["--columns", useless]), None);
    }
    let named = advised_order(&lake, &["--columns", "year,b,p,b"]);
    assert_eq!(named.as_deref(), Some("b"));

    assert!(measured(&lake, "a").await < 0.1);
    let advice = commands(&lake, &[]);
    assert_eq!(advice, ["alluvium optimize t --zorder-by a,b"]);
    follow(&lake, &advice[0]);
    for column in ["a", "b", "twice_p"] {
        let skipped = measured(&lake, column).await;
        assert!(skipped > 0.45, "{column}: {skipped}");
    }
    assert_eq!(advised_order(&lake, &[]), None);
}

#[tokio::test]
async fn no_order_is_advised_that_loses_skipping() {
    let sparse = (0..ROWS).map(|row| (row < 500).then_some(row % 7));
    let skipping_columns: [ArrayRef; 3] = [
        longs(0..ROWS),
        longs((0..ROWS).map(|row| row / 700)),
        Arc::new(Int64Array::from_iter(sparse)),
    ];
    for kept in skipping_columns {
        let rows = batch([("a", random(1)), ("b", random(2)), ("kept", kept)]);
        let lake = lake_of(rows, SMALL_TARGET, &[]).await;
        for flags in [&[][..], &["--columns", "a"], &["--columns", "a,kept"]] {
            assert_eq!(advised_order(&lake, flags), None);
            let note = layout(&lake, flags)["notes"][0].to_string();
            assert!(note.contains("lose the skipping by kept"), "{note}");
        }
        // The note is true.
        let opened = lake.files_for("kept = 3").await;
        lake.table.optimize().zorder_by(["a"]).await.unwrap();
        assert!(lake.files_for("kept = 3").await > 3 * opened);
    }
}

#[tokio::test]
async fn no_order_is_advised_that_would_leave_one_file() {
    let lake = lake_of(batch([("a", random(1))]), "100000000", &[]).await;
    assert_eq!(
        commands(&lake, &["--columns", "a"]),
        ["alluvium optimize t"]
    );
    follow(&lake, "alluvium optimize t");
    assert_eq!(lake.files_for("true").await, 1);
    assert!(commands(&lake, &[]).is_empty());
}

#[tokio::test]
async fn advice_to_compact_names_the_columns_that_skip_by_the_small_files() {
    let rows = batch([("a", random(1)), ("id", longs(0..ROWS))]);
    let lake = lake_of(rows, "100000000", &[]).await;
    assert_eq!(
        layout(&lake, &[])["advice"][0]["why"],
        "To compact 16 small files (a filter on id may then read more rows)"
    );
}

#[tokio::test]
async fn a_clustered_table_is_advised_only_what_optimize_will_do() {
    let rows = batch([("a", random(1)), ("b", random(2))]);
    let lake = lake_of(rows, SMALL_TARGET, &[]).await;
    lake.run("ALTER TABLE t CLUSTER BY (b)").await;
    assert_eq!(commands(&lake, &[]), ["alluvium optimize t"]);
    follow(&lake, "alluvium optimize t");
    assert!(measured(&lake, "b").await > 0.8);
    // Its files are now small, and OPTIMIZE leaves them.
    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.targetFileSize = 100000000)")
        .await;
    assert!(commands(&lake, &[]).is_empty());
}

#[tokio::test]
async fn an_index_is_advised_only_where_one_can_be_made() {
    let flags = BooleanArray::from_iter((0..ROWS).map(|row| Some(row % 2 == 0)));
    let lake =
        Lake::with("(a long, flag boolean) TBLPROPERTIES (delta.dataSkippingNumIndexedCols = 0)")
            .await;
    let rows = batch([("a", random(1)), ("flag", Arc::new(flags))]);
    lake.table
        .append(rows)
        .max_rows_per_file(500)
        .await
        .unwrap();
    let advice = commands(&lake, &["--columns", "flag,a"]);
    assert_eq!(advice[1], "alluvium index create t --columns a");
    follow(&lake, &advice[1]);
    assert!(measured(&lake, "a").await > 0.8);
}

#[tokio::test]
async fn estimates_are_near_what_look_ups_skip() {
    let mut chance = fastrand::Rng::with_seed(3);
    let rows = batch([
        ("sorted", longs(0..ROWS)),
        (
            "roughly",
            longs((0..ROWS).map(|row| row + chance.i64(0..2000))),
        ),
        ("steps", longs((0..ROWS).map(|row| row / 700))),
        ("scattered", random(1)),
        (
            "skewed",
            longs((0..ROWS).map(|_| 1_000_000 / chance.i64(1..1_000_000))),
        ),
    ]);
    let lake = lake_of(rows, SMALL_TARGET, &[]).await;
    for column in lake.table.layout().await.unwrap().columns {
        let skipped = measured(&lake, &column.column).await;
        assert!(
            (column.skipped - skipped).abs() < 0.1,
            "{column:?}: {skipped}"
        );
    }
}

#[tokio::test]
async fn an_order_promises_no_more_than_the_number_of_values_allows() {
    let flags = BooleanArray::from_iter((0..ROWS).map(|row| Some(row % 2 == 0)));
    let rows = batch([
        ("flag", Arc::new(flags)),
        ("quarter", longs((0..ROWS).map(|row| row % 4 + 1))),
        ("a", random(1)),
    ]);
    let lake = lake_of(rows, SMALL_TARGET, &[]).await;
    for (column, share) in [("flag", 0.5), ("quarter", 0.75)] {
        let report = lake.table.layout().columns([column]).await.unwrap();
        assert_eq!(report.ordering.unwrap().skipped, share);
    }
}

#[tokio::test]
async fn bounds_that_show_only_a_shared_start_decide_nothing() {
    let url = strings(|row| format!("{}{}", "x".repeat(56), row * 7919 % ROWS));
    let rows = batch([
        ("url", url),
        ("year", longs((0..ROWS).map(|_| 2013))),
        ("a", random(1)),
    ]);
    let lake = lake_of(rows, SMALL_TARGET, &[]).await;
    for (column, words) in [("url", "cannot tell"), ("year", "no more files")] {
        let note = layout(&lake, &["--columns", column])["notes"][0].to_string();
        assert!(note.contains(words), "{note}");
    }
}
