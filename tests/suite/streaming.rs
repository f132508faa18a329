//! The change data feed, the stream writer and the follower.

use std::time::Duration;

use alluvium::ErrorKind::{Conflict, InvalidInput};
use alluvium::{Batches, Follower, OnRewrite};

use crate::lake::*;

/// Without `_commit_timestamp`.
async fn shown(rows: Batches) -> String {
    let kept: Vec<_> = (0..rows.schema().fields().len())
        .filter(|&at| rows.schema().field(at).name() != "_commit_timestamp")
        .collect();
    text(
        &rows
            .into_vec()
            .await
            .unwrap()
            .iter()
            .map(|batch| batch.project(&kept).unwrap())
            .collect::<Vec<_>>(),
    )
}

async fn next(follower: &mut Follower) -> Option<String> {
    Some(shown(follower.poll().await.unwrap()?.rows).await)
}

#[tokio::test]
async fn the_feed_shows_each_changed_row_once() {
    for vectors in [false, true] {
        let lake = Lake::with(&format!(
            "(id int) TBLPROPERTIES (delta.enableChangeDataFeed = true, delta.enableDeletionVectors = {vectors});
             CREATE TABLE s (id int); INSERT INTO s VALUES (2), (2), (7); INSERT INTO t VALUES (1), (2), (3), (4)"
        ))
        .await;
        let merge = "MERGE INTO t USING s ON t.id = s.id WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT *";
        let cases = [
            (
                "UPDATE t SET id = 5 WHERE id = 1",
                "1,update_preimage,2 5,update_postimage,2",
            ),
            (merge, "2,delete,3 7,insert,3"),
            (
                "INSERT INTO t REPLACE WHERE id IN (3, 8) VALUES (8)",
                "3,delete,4 8,insert,4",
            ),
            ("RESTORE t VERSION AS OF 3; OPTIMIZE t", ""),
            (
                "INSERT OVERWRITE t VALUES (9)",
                "3,delete,7 4,delete,7 5,delete,7 7,delete,7 9,insert,7",
            ),
        ];
        for (statement, changes) in cases {
            lake.run(statement).await;
            assert_eq!(
                shown(lake.table.changes(lake.version().await).await.unwrap()).await,
                changes,
                "{statement}"
            );
        }
    }
}

#[tokio::test]
async fn a_version_without_a_feed_is_refused() {
    let lake = Lake::with(
        "(id int); INSERT INTO t VALUES (1); ALTER TABLE t SET TBLPROPERTIES (delta.enableChangeDataFeed = true)",
    )
    .await;
    assert_fails(
        lake.table.changes(1).await,
        InvalidInput,
        "delta.enableChangeDataFeed",
    );
}

#[tokio::test]
async fn a_follower_resumes_mid_commit_and_passes_over_compaction() {
    let lake = Lake::with("(id long)").await;
    lake.table
        .append(ids(0..3))
        .max_rows_per_file(1)
        .await
        .unwrap();
    let mut follower = lake
        .table
        .follow()
        .from_version(0)
        .max_files(2)
        .await
        .unwrap();
    assert_eq!(next(&mut follower).await.unwrap(), "0 1");
    let saved = serde_json::to_string(follower.position()).unwrap();
    lake.run("OPTIMIZE t; INSERT INTO t VALUES (3)").await;
    let mut resumed = lake
        .reopened()
        .follow()
        .resume(serde_json::from_str(&saved).unwrap())
        .await
        .unwrap();
    assert_eq!(
        [next(&mut resumed).await, next(&mut resumed).await],
        [Some("2 3".into()), None]
    );
}

#[tokio::test]
async fn a_follower_stops_at_a_rewrite_or_new_schema_unless_told() {
    let lake = Lake::with(
        "(id long); INSERT INTO t VALUES (1), (2); DELETE FROM t WHERE id = 1; ALTER TABLE t ADD COLUMN v int; INSERT INTO t VALUES (3, 3)",
    )
    .await;
    let follow = || lake.table.follow().from_version(2);
    assert_fails(
        follow().await.unwrap().poll().await,
        InvalidInput,
        "version 2 deleted or updated",
    );
    assert_fails(
        follow()
            .on_rewrite(OnRewrite::Skip)
            .await
            .unwrap()
            .poll()
            .await,
        InvalidInput,
        "changed at version 3",
    );
    let mut lenient = follow()
        .on_rewrite(OnRewrite::Deliver)
        .allow_schema_change()
        .await
        .unwrap();
    assert_eq!(
        [
            next(&mut lenient).await.unwrap(),
            next(&mut lenient).await.unwrap()
        ],
        ["2", "3,3"]
    );
}

#[tokio::test]
async fn a_stream_writer_commits_offsets_with_rows() {
    let lake = Lake::with("(id long not null)").await;
    let writer = lake.table.stream_writer().max_age(DAY).await.unwrap();
    for offset in [1, 2, 2] {
        writer
            .write_at(ids([offset]), "topic", offset)
            .await
            .unwrap();
    }
    assert_fails(
        writer.write(batch([("other", longs([1]))])).await,
        InvalidInput,
        "other",
    );
    assert_eq!(
        (lake.version().await, writer.flush().await.unwrap()),
        (0, 1)
    );

    let second = lake
        .reopened()
        .stream_writer()
        .max_age(Duration::from_millis(1))
        .await
        .unwrap();
    assert_eq!(second.offset("topic"), Some(2));
    assert_eq!(
        second
            .write_at(ids([3]), "topic", 3)
            .await
            .unwrap()
            .await
            .unwrap(),
        2
    );
    writer.write_at(ids([3, 4]), "topic", 4).await.unwrap();
    assert_fails(writer.flush().await, Conflict, "topic");
    assert_eq!(lake.rows().await, "1 2 3");
}

#[tokio::test(start_paused = true)]
async fn a_stream_writer_holds_writers_back_while_the_store_is_stuck() {
    let lake = Lake::remote("(id long)").await;
    let writer = lake
        .table
        .stream_writer()
        .max_bytes(16 << 10)
        .max_age(DAY)
        .await
        .unwrap();
    lake.store.set_hook(async |_| {
        tokio::time::sleep(Duration::from_secs(10)).await;
        crate::store::Fate::Pass
    });
    let mut taken = 0;
    while tokio::time::timeout(Duration::from_secs(1), writer.write(ids(0..1000)))
        .await
        .is_ok()
    {
        taken += 1;
        assert!(taken <= 4);
    }
    writer.flush().await.unwrap();
    assert_eq!(lake.rival().scan().count().await.unwrap(), taken * 1000);
}

#[tokio::test]
async fn the_feed_refuses_to_invent_rows_across_a_replaced_schema() {
    let lake = Lake::with(
        "(a int) TBLPROPERTIES (delta.enableChangeDataFeed = true, delta.columnMapping.mode = name);
         INSERT INTO t VALUES (1); CREATE OR REPLACE TABLE t (a string)",
    )
    .await;
    assert_fails(lake.table.changes(0).await, InvalidInput, "replaced");
    assert_fails(
        lake.table
            .follow()
            .change_feed()
            .from_version(2)
            .await
            .unwrap()
            .poll()
            .await,
        InvalidInput,
        "replaced",
    );
}
