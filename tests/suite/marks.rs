//! Stream offsets and loaded files outlive Spark's checkpoints.

use alluvium::arrow::array::{Array, AsArray, RecordBatch};
use alluvium::arrow::datatypes::Int64Type;
use alluvium::import::Source;
use alluvium::object_store::ObjectStoreExt;
use alluvium::{Clock, Table};

use crate::lake::*;
use crate::released::released;

/// Under `delta.setTransactionRetentionDuration`, Spark keeps an id only if it has a `lastUpdated`
/// within that time.
async fn checkpoint_as_spark(lake: &Lake) {
    lake.calendar.skip(2 * DAY);
    let version = lake.rival().checkpoint().await.unwrap().version;
    let oldest = (lake.calendar.now() - DAY).timestamp_millis();
    let is_kept = |rows: &RecordBatch| {
        let times = rows["txn"].as_struct()["lastUpdated"].as_primitive::<Int64Type>();
        (0..rows.num_rows())
            .map(|row| {
                Some(rows["txn"].is_null(row) || (times.is_valid(row) && times.value(row) > oldest))
            })
            .collect()
    };
    let name = log_name(version, "checkpoint.parquet");
    lake.put(
        &format!("t/{name}"),
        filtered_checkpoint(lake.stored(&name).await.unwrap(), is_kept),
    )
    .await;
    lake.store
        .delete(&format!("t/{}", log_name(version, "crc")).into())
        .await
        .unwrap();
}

async fn files_loaded(table: &Table) -> u64 {
    table
        .load(Source::new(["test:///in/a.csv"]))
        .skip_loaded()
        .await
        .unwrap()
        .files_loaded
}

async fn offset(table: &Table) -> Option<i64> {
    table.stream_writer().await.unwrap().offset("partition-0")
}

#[tokio::test]
async fn marks_do_not_expire_and_other_ids_do() {
    let lake = Lake::remote(
        "(id long) TBLPROPERTIES (delta.setTransactionRetentionDuration = 'interval 1 day')",
    )
    .await;
    lake.put("in/a.csv", "id\n1\n").await;
    assert_eq!(files_loaded(&lake.table).await, 1);
    let writer = lake.table.stream_writer().await.unwrap();
    writer.write_at(ids([2]), "partition-0", 7).await.unwrap();
    writer.flush().await.unwrap();
    let version = lake
        .table
        .append(ids([3]))
        .txn("job", 1)
        .await
        .unwrap()
        .version;
    let checksum = json_lines(&lake.stored(&log_name(version, "crc")).await.unwrap()).remove(0);
    checkpoint_as_spark(&lake).await;

    let snapshot = lake.reopened().snapshot().await.unwrap();
    assert_eq!(
        (
            snapshot.txn_version("partition-0"),
            snapshot.txn_version("job")
        ),
        (Some(7), None)
    );
    assert_eq!(
        (files_loaded(&lake.reopened()).await, lake.rows().await),
        (0, "1 2 3".into())
    );
    assert_eq!(checksum.get("setTransactions"), None);
}

#[tokio::test]
async fn any_commit_renews_the_marks_of_format_version_1() {
    for is_checkpointed in [false, true] {
        let lake = released("marks").await;
        if is_checkpointed {
            lake.rival().checkpoint().await.unwrap();
        }
        lake.table.append(ids([9])).await.unwrap();
        checkpoint_as_spark(&lake).await;
        // Nothing is left to find them in.
        lake.calendar.skip(4000 * DAY);
        assert!(lake.rival().checkpoint().await.unwrap().log_files_deleted > 0);
        assert_eq!(
            (
                files_loaded(&lake.reopened()).await,
                offset(&lake.reopened()).await
            ),
            (0, Some(7))
        );
    }
}

#[tokio::test]
async fn marks_of_format_version_1_that_spark_has_dropped_are_found_in_the_commits() {
    let lake = released("marks").await;
    checkpoint_as_spark(&lake).await;
    assert_eq!(
        lake.reopened()
            .snapshot()
            .await
            .unwrap()
            .txn_version("partition-0"),
        None
    );
    assert_eq!(
        (
            files_loaded(&lake.reopened()).await,
            offset(&lake.reopened()).await
        ),
        (0, Some(7))
    );
    assert_eq!(lake.rows().await, "1 2 3");
}

#[tokio::test]
async fn another_engines_application_id_is_not_written_again() {
    let lake = Lake::with(
        "(id long) TBLPROPERTIES (delta.setTransactionRetentionDuration = 'interval 1 day')",
    )
    .await;
    lake.forge(
        1,
        &[
            serde_json::json!({"commitInfo": {}}),
            serde_json::json!({"txn": {"appId": "theirs", "version": 1}}),
        ],
    );
    lake.table.append(ids([1])).await.unwrap();
    assert!(lake.actions(2, "txn").is_empty());
}

#[tokio::test]
async fn a_restore_clears_a_mark_that_spark_has_dropped() {
    let lake = released("marks").await;
    checkpoint_as_spark(&lake).await;
    run_on(&lake.reopened(), "RESTORE t TO VERSION AS OF 0")
        .await
        .unwrap();
    checkpoint_as_spark(&lake).await;
    assert_eq!(files_loaded(&lake.reopened()).await, 1);
    assert_eq!(lake.rows().await, "1");
}

#[tokio::test]
async fn a_restore_keeps_a_mark_that_only_the_targets_checkpoint_lacks() {
    let lake = released("marks").await;
    checkpoint_as_spark(&lake).await;
    assert_eq!(files_loaded(&lake.reopened()).await, 0);
    run_on(&lake.reopened(), "RESTORE t TO VERSION AS OF 3")
        .await
        .unwrap();
    assert_eq!(files_loaded(&lake.reopened()).await, 0);
    assert_eq!(lake.rows().await, "1 2 3");
}
