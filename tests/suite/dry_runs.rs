//! Dry runs of DELETE and UPDATE.

use alluvium::ErrorKind;
use alluvium::reports::{ChangeReport, FileCount};

use crate::lake::*;

/// Ids 0 to 99 in files of ten, without the multiples of 7.
async fn numbers(properties: &str) -> Lake {
    let lake = Lake::with(&format!("(id long, v int) {properties}")).await;
    lake.table
        .append(ids(0..100))
        .max_rows_per_file(10)
        .await
        .unwrap();
    lake.table.delete("id % 7 = 0").await.unwrap();
    lake
}

fn assert_foretells(mut dry: ChangeReport, mut real: ChangeReport) {
    assert!(dry.dry_run && !dry.committed && !real.dry_run);
    dry.dry_run = false;
    real.version -= u64::from(real.committed);
    real.committed = false;
    real.added = FileCount::default();
    assert_eq!(dry, real);
}

#[tokio::test]
async fn a_dry_run_counts_exactly_and_writes_nothing() {
    let cases = [
        ("true", 0..100),
        ("id < 25", 0..25),
        ("id + 0 = 8", 8..9),
        ("id > 500", 0..0),
    ];
    for properties in ["TBLPROPERTIES (delta.enableChangeDataFeed = true)", VECTORS] {
        for (predicate, range) in cases.clone() {
            let lake = numbers(properties).await;
            let expected = range.filter(|id| id % 7 != 0).count() as u64;
            let update = || lake.table.update().set("v", "id + 1").filter(predicate);
            let files = lake.files("");
            let dry = update().dry_run().await.unwrap();
            assert_eq!(dry.rows, expected, "{predicate}");
            assert_eq!(lake.files(""), files);
            assert_foretells(dry, update().await.unwrap());

            let files = lake.files("");
            let dry = lake.table.delete(predicate).dry_run().await.unwrap();
            assert_eq!(dry.rows, expected, "{predicate}");
            assert_eq!(lake.files(""), files);
            assert_foretells(dry, lake.table.delete(predicate).await.unwrap());
        }
    }
}

#[tokio::test]
async fn a_dry_run_counts_a_file_without_statistics() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1), (2), (3)").await;
    lake.forge_stats(1, "{}");
    let table = lake.reopened();
    assert_eq!(table.delete("true").dry_run().await.unwrap().rows, 3);
    assert_eq!(table.delete("id > 1").dry_run().await.unwrap().rows, 2);
}

#[tokio::test]
async fn a_dry_run_fails_where_the_real_one_would() {
    let lake = numbers(VECTORS).await;
    lake.run("ALTER TABLE t ADD CONSTRAINT small CHECK (id < 100)")
        .await;
    let update = |column, value| lake.table.update().set(column, value);
    let cases = [
        ("id", "id + 1", "small"),
        ("v", "1 / (id - 50)", "zero"),
        ("v", "id * 1000000000", "cannot set v"),
        ("v", "missing", "missing"),
    ];
    for (column, value, cause) in cases {
        assert_fails(
            update(column, value).dry_run().await,
            ErrorKind::InvalidInput,
            cause,
        );
    }
    // Neither a deleted row nor one that the filter leaves out is computed.
    update("v", "1 / (id - 49)").dry_run().await.unwrap();
    update("v", "1 / (id - 50)")
        .filter("id != 50")
        .dry_run()
        .await
        .unwrap();
    let delete = lake.table.delete("1 / (id - 50) > 0");
    assert_fails(delete.dry_run().await, ErrorKind::InvalidInput, "zero");

    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.appendOnly = true)")
        .await;
    let refusal = lake.table.delete("true").await.unwrap_err();
    let dry = lake.table.delete("true").dry_run().await;
    assert_fails(dry, refusal.kind(), refusal.message());
}

#[tokio::test]
async fn a_dry_run_neither_records_nor_ignores_a_txn() {
    let lake = numbers(VECTORS).await;
    let delete = |predicate| lake.table.delete(predicate).txn("app", 1);
    assert_eq!(delete("id = 1").dry_run().await.unwrap().rows, 1);
    assert_eq!(delete("id = 1").await.unwrap().rows, 1);
    assert_eq!(delete("id = 2").dry_run().await.unwrap().rows, 0);
}
