//! Deletion vectors.

use std::time::Duration;

use serde_json::json;

use crate::lake::*;

async fn hundred_rows() -> Lake {
    let lake = Lake::with(&format!("(id long) {VECTORS}")).await;
    lake.table.append(ids(0..100)).await.unwrap();
    lake
}

#[tokio::test]
async fn counts_subtract_the_vector_and_statistics_stay_physical() {
    let lake = hundred_rows().await;
    let report = lake.table.delete("id >= 97").await.unwrap();
    assert_eq!(
        (report.rows, report.deletion_vectors, report.added.files),
        (3, 1, 0)
    );
    assert_eq!(
        [&lake.stats(2)["numRecords"], &lake.stats(2)["tightBounds"]],
        [&json!(100), &json!(false)]
    );
    assert_eq!(
        (
            lake.table.scan().count().await.unwrap(),
            lake.matching("id > 95").await
        ),
        (97, "96".into())
    );
}

#[tokio::test]
async fn optimize_rewrites_past_five_percent_and_removes_the_file_with_its_vector() {
    let lake = hundred_rows().await;
    lake.run("DELETE FROM t WHERE id < 5").await;
    assert!(!lake.table.optimize().await.unwrap().committed);
    lake.run("DELETE FROM t WHERE id = 5").await;
    assert_eq!(lake.table.optimize().await.unwrap().rows_purged, 6);
    assert_eq!(
        lake.action(4, "remove")["deletionVector"],
        lake.action(3, "add")["deletionVector"]
    );
    assert_eq!(lake.matching("id < 8").await, "6 7");
}

#[tokio::test]
async fn purging_removes_deleted_rows_and_dropped_columns() {
    let lake = Lake::with(
        "(id int, secret string) TBLPROPERTIES (delta.enableDeletionVectors = true, delta.columnMapping.mode = name,
                                                delta.parquet.compression.codec = none);
         INSERT INTO t VALUES (1, 'hunter2'), (2, 'hunter2'); ALTER TABLE t DROP COLUMN secret",
    )
    .await;
    let holds_secret = || {
        lake.files("part-")
            .iter()
            .any(|file| String::from_utf8_lossy(&std::fs::read(file).unwrap()).contains("hunter2"))
    };
    assert!(holds_secret());
    lake.run("REORG TABLE t APPLY (PURGE); VACUUM t RETAIN 0 HOURS FORCE")
        .await;
    assert!(!holds_secret());

    let lake = hundred_rows().await;
    lake.run("DELETE FROM t WHERE id = 1").await;
    assert_eq!(lake.table.optimize().purge().await.unwrap().rows_purged, 1);
}

#[tokio::test]
async fn positions_count_from_the_start_of_the_file() {
    let lake = Lake::with(&format!("(id long) {VECTORS}")).await;
    let table = lake
        .options
        .clone()
        .memory_limit(1 << 20)
        .table(lake.path(""))
        .unwrap();
    table.append(ids(0..100_000)).await.unwrap();
    lake.run("DELETE FROM t WHERE id IN (0, 70000)").await;
    let (count, metrics) = table
        .scan()
        .filter("id >= 40000")
        .count_with_metrics()
        .await
        .unwrap();
    assert!(
        count == 59_999 && metrics.row_groups_skipped > 0,
        "{count} {metrics:?}"
    );
    assert_eq!(
        lake.matching("id BETWEEN 69999 AND 70001").await,
        "69999 70001"
    );
}

#[tokio::test]
async fn vacuum_keeps_a_live_vector_and_restore_undoes_one() {
    let lake = hundred_rows().await;
    lake.run("DELETE FROM t WHERE id = 1; DELETE FROM t WHERE id = 2; RESTORE t VERSION AS OF 2")
        .await;
    assert_eq!(
        lake.table
            .vacuum()
            .retain(Duration::ZERO)
            .force()
            .await
            .unwrap()
            .paths
            .len(),
        1
    );
    assert_eq!(lake.matching("id < 4").await, "0 2 3");
    lake.run("RESTORE t VERSION AS OF 1").await;
    assert_eq!(lake.matching("id < 2").await, "0 1");
}

#[tokio::test]
async fn an_inline_vector_reads() {
    let lake = hundred_rows().await;
    let mut bytes = 1_681_511_377u32.to_le_bytes().to_vec();
    roaring::RoaringTreemap::from_iter(2..100)
        .serialize_into(&mut bytes)
        .unwrap();
    let (size, mut add) = (bytes.len(), lake.action(1, "add"));
    bytes.resize(size.next_multiple_of(4), 0);
    add["deletionVector"] = json!({"storageType": "i", "pathOrInlineDv": z85::encode(&bytes), "sizeInBytes": size, "cardinality": 98});
    lake.forge(1, &[json!({"add": add})]);
    assert_eq!(lake.rows().await, "0 1");
}
