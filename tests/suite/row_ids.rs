//! Row ids and row commit versions as columns of a scan.

use alluvium::ErrorKind::InvalidInput;

use crate::lake::*;

const TRACKED: &str = "TBLPROPERTIES (delta.enableRowTracking = true)";

#[tokio::test]
async fn a_row_keeps_its_id_and_an_update_renews_its_version() {
    for vectors in [false, true] {
        for mapping in ["none", "name", "id"] {
            let lake = Lake::with(&format!(
                "(k int, s struct<a:int>) TBLPROPERTIES (delta.enableRowTracking = true,
                   delta.enableDeletionVectors = {vectors}, delta.columnMapping.mode = {mapping});
                 INSERT INTO t VALUES (1, struct(1)), (2, struct(2)), (3, struct(3));
                 INSERT INTO t VALUES (4, struct(4));
                 DELETE FROM t WHERE k = 1;
                 UPDATE t SET k = 5 WHERE k = 2;
                 OPTIMIZE t"
            ))
            .await;
            let inserted = "1,0,1 2,1,1 3,2,1 4,3,2";
            let updated = "2,1,4 3,2,1 4,3,2";
            for (version, expected) in [(2, inserted), (3, "2,1,1 3,2,1 4,3,2"), (4, updated)] {
                let snapshot = lake.table.at_version(version).await.unwrap();
                let scan = snapshot.scan().with_row_tracking().select(["s.a"]);
                assert_eq!(rows(scan).await, expected);
            }
            let scan = || lake.table.scan().with_row_tracking();
            assert_eq!(rows(scan().select(["s.a"])).await, updated);
            assert_eq!(rows(scan().filter("k = 5")).await, "5,{a: 2},1,4");
            assert_eq!(scan().count().await.unwrap(), 3);
        }
    }
}

#[tokio::test]
async fn ids_count_the_rows_that_are_skipped_or_deleted() {
    let lake = Lake::with(
        "(id long) TBLPROPERTIES (delta.enableRowTracking = true, delta.enableDeletionVectors = true)",
    )
    .await;
    let layout = alluvium::ParquetOptions::new()
        .max_row_group_rows(25_000)
        .data_page_rows(1000);
    let append = lake.table.append(ids(0..60_000)).parquet_options(layout);
    append.await.unwrap();
    lake.run("DELETE FROM t WHERE id IN (0, 30000, 41001)")
        .await;
    let no_columns: [&str; 0] = [];
    for skipping in [true, false] {
        let scan = || lake.table.scan().with_row_tracking().skipping(skipping);
        let filter = "id BETWEEN 41000 AND 41002 OR id = 59999";
        assert_eq!(
            rows(scan().filter(filter)).await,
            "41000,41000,1 41002,41002,1 59999,59999,1"
        );
        assert_eq!(
            rows(scan().filter(filter).select(no_columns).limit(2)).await,
            "41000,1 41002,1"
        );
        assert_eq!(rows(scan().select(no_columns).limit(2)).await, "1,1 2,1");
    }
}

#[tokio::test]
async fn a_version_without_row_tracking_is_refused() {
    let lake = Lake::with(&format!(
        "(k int) TBLPROPERTIES ('delta.feature.rowTracking' = 'supported');
         INSERT INTO t VALUES (7); ALTER TABLE t SET {TRACKED}"
    ))
    .await;
    assert_eq!(rows(lake.table.scan().with_row_tracking()).await, "7,0,1");
    let before = lake.table.at_version(1).await.unwrap();
    let scan = before.scan().with_row_tracking();
    assert_fails(scan.stream().await, InvalidInput, "delta.enableRowTracking");
}

#[tokio::test]
async fn a_column_with_the_same_name_must_be_left_out() {
    for name in ["_ROW_ID", "_row_commit_version"] {
        let script = format!("(k int, {name} int) {TRACKED}; INSERT INTO t VALUES (7, 8)");
        let lake = Lake::with(&script).await;
        let scan = || lake.table.scan().with_row_tracking();
        assert_fails(scan().stream().await, InvalidInput, &name.to_lowercase());
        assert_eq!(rows(scan().select(["k"])).await, "7,0,1");
    }
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn the_binary_prints_them_last() {
    let lake = Lake::with(&format!("(k int) {TRACKED}; INSERT INTO t VALUES (7), (8)")).await;
    assert_eq!(
        crate::cli::run(&lake, &["scan", "t", "--row-tracking", "--format", "csv"]),
        "k,_row_id,_row_commit_version\n7,0,1\n8,1,1\n"
    );
}
