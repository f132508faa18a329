//! Reading the log, checkpoints, clean-up and time travel.

use std::fs;
use std::time::{Duration, SystemTime};

use alluvium::ErrorKind::{Corrupt, NotFound};
use alluvium::arrow::array::RecordBatch;
use alluvium::arrow::compute::concat_batches;
use alluvium::chrono::{DateTime, TimeDelta};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::json;

use crate::lake::*;

async fn appended(properties: &str, count: i64) -> Lake {
    let lake = Lake::with(&format!("(id long) {properties}")).await;
    for id in 1..=count {
        lake.table.append(ids([id])).await.unwrap();
    }
    lake
}

async fn count(lake: &Lake) -> u64 {
    lake.reopened()
        .scan()
        .skipping(false)
        .count()
        .await
        .unwrap()
}

fn remove_all(lake: &Lake, part: &str) {
    lake.files(part)
        .iter()
        .for_each(|file| fs::remove_file(file).unwrap());
}

fn set_time(lake: &Lake, version: u64, time: SystemTime) {
    fs::File::open(lake.log_file(version, "json"))
        .unwrap()
        .set_modified(time)
        .unwrap();
}

/// Takes a checkpoint's file away, and returns its rows.
fn take_checkpoint(lake: &Lake, version: u64) -> RecordBatch {
    let path = lake.log_file(version, "checkpoint.parquet");
    let reader = ParquetRecordBatchReaderBuilder::try_new(fs::File::open(&path).unwrap()).unwrap();
    fs::remove_file(path).unwrap();
    concat_batches(
        &reader.schema().clone(),
        &reader.build().unwrap().flatten().collect::<Vec<_>>(),
    )
    .unwrap()
}

fn write_parquet(path: &std::path::Path, rows: &RecordBatch) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let mut writer =
        ArrowWriter::try_new(fs::File::create(path).unwrap(), rows.schema(), None).unwrap();
    writer.write(rows).unwrap();
    writer.close().unwrap();
}

#[tokio::test]
async fn only_exact_names_are_commits_and_a_gap_is_damage() {
    let lake = appended("", 3).await;
    for stray in [
        ".tmp/00000000000000000009.json",
        "_staged_commits/00000000000000000004.json",
        "4.json",
        "00000000000000000004.json.tmp",
    ] {
        let path = lake.path("_delta_log").join(stray);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "stray").unwrap();
    }
    assert_eq!(lake.rows().await, "1 2 3");
    fs::remove_file(lake.log_file(2, "json")).unwrap();
    assert_fails(lake.reopened().snapshot().await, Corrupt, "version 2");
}

#[tokio::test]
async fn the_hint_is_only_a_hint() {
    use alluvium::object_store::ObjectStoreExt;
    let lake = Lake::remote("(id long) TBLPROPERTIES (delta.checkpointInterval = 2)").await;
    for id in 1..=5 {
        lake.table.append(ids([id])).await.unwrap();
    }
    for hint in [
        r#"{"version":2,"size":4}"#,
        r#"{"version":3,"size":4}"#,
        r#"{"version":99}"#,
        "{",
    ] {
        lake.store
            .put(&"t/_delta_log/_last_checkpoint".into(), hint.into())
            .await
            .unwrap();
        assert_eq!(lake.rows().await, "1 2 3 4 5", "{hint}");
    }
}

#[tokio::test]
async fn a_checkpoint_comes_every_ten_commits() {
    let lake = appended("", 21).await;
    assert_eq!(
        lake.files("checkpoint.parquet"),
        [10, 20].map(|version| lake.log_file(version, "checkpoint.parquet"))
    );
    assert!(
        fs::read_to_string(lake.path("_delta_log/_last_checkpoint"))
            .unwrap()
            .contains(r#""version":20"#)
    );
    let checksum: serde_json::Value =
        serde_json::from_slice(&fs::read(lake.log_file(21, "crc")).unwrap()).unwrap();
    assert_eq!(checksum["numFiles"], 21);
}

#[tokio::test]
async fn a_checkpoint_in_parts_counts_only_when_complete() {
    let lake = appended("", 10).await;
    let rows = take_checkpoint(&lake, 10);
    let part = |nth: usize| lake.log_file(10, &format!("checkpoint.{nth:010}.0000000002.parquet"));
    remove_all(&lake, ".crc");
    write_parquet(&part(1), &rows.slice(0, 5));
    assert_eq!(count(&lake).await, 10);
    write_parquet(&part(2), &rows.slice(5, rows.num_rows() - 5));
    remove_all(&lake, ".json");
    assert_eq!(count(&lake).await, 10);
}

#[tokio::test]
async fn a_v2_checkpoint_is_written_and_its_sidecars_are_followed() {
    let lake = appended("TBLPROPERTIES (delta.checkpointPolicy = v2)", 10).await;
    let rows = take_checkpoint(&lake, 10);
    assert!(
        rows.column_by_name("checkpointMetadata")
            .is_some_and(|it| it.null_count() + 1 == it.len())
    );
    let sidecar = lake.path("_delta_log/_sidecars/one.parquet");
    write_parquet(
        &sidecar,
        &rows
            .project(&[rows.schema().index_of("add").unwrap()])
            .unwrap()
            .slice(3, 10),
    );
    let manifest = [
        json!({"checkpointMetadata": {"version": 10}}),
        json!({"protocol": lake.action(0, "protocol")}),
        json!({"metaData": lake.action(0, "metaData")}),
        json!({"sidecar": {"path": "one.parquet", "sizeInBytes": sidecar.metadata().unwrap().len(), "modificationTime": 0}}),
    ];
    remove_all(&lake, ".json");
    remove_all(&lake, ".crc");
    let name = "checkpoint.3a0d65cd-4056-49b8-937b-95f9e3ee90e5.json";
    fs::write(
        lake.log_file(10, name),
        manifest.map(|it| format!("{it}\n")).concat(),
    )
    .unwrap();
    assert_eq!(count(&lake).await, 10);
    fs::remove_file(sidecar).unwrap();
    assert!(
        lake.reopened()
            .scan()
            .count()
            .await
            .unwrap_err()
            .to_string()
            .contains("one.parquet")
    );
}

#[tokio::test]
async fn a_v2_checkpoint_in_parquet_may_have_a_uuid_in_its_name() {
    let lake = appended("TBLPROPERTIES (delta.checkpointPolicy = v2)", 10).await;
    let name = "checkpoint.3a0d65cd-4056-49b8-937b-95f9e3ee90e5.parquet";
    fs::rename(
        lake.log_file(10, "checkpoint.parquet"),
        lake.log_file(10, name),
    )
    .unwrap();
    remove_all(&lake, ".json");
    remove_all(&lake, ".crc");
    assert_eq!(count(&lake).await, 10);
}

#[tokio::test]
async fn a_compaction_file_stands_in_for_its_commits() {
    let lake = appended("", 3).await;
    let adds = [1, 2].map(|version| format!("{}\n", json!({"add": lake.action(version, "add")})));
    fs::write(
        lake.log_file(1, "00000000000000000002.compacted.json"),
        adds.concat(),
    )
    .unwrap();
    assert_eq!(
        rows(lake.reopened().at_version(1).await.unwrap().scan()).await,
        "1"
    );
    fs::write(lake.log_file(2, "json"), "never read").unwrap();
    assert_eq!(lake.rows().await, "1 2 3");
}

#[tokio::test]
async fn a_checkpoint_keeps_everything_that_replay_does() {
    let lake = Lake::with(
        "(id long) CLUSTER BY (id) TBLPROPERTIES (delta.enableDeletionVectors = true);
         INSERT INTO t VALUES (1), (2); INSERT INTO t VALUES (3); DELETE FROM t WHERE id != 2",
    )
    .await;
    let own = json!({"domainMetadata": {"domain": "mine", "configuration": "x", "removed": false}});
    lake.forge(4, &[own, json!({"txn": {"appId": "a", "version": 9}})]);
    lake.forge(5, &[json!({"txn": {"appId": "a", "version": 4}})]);
    let before = lake.table.detail().await.unwrap();
    lake.table.checkpoint().await.unwrap();
    (0..5).for_each(|version| fs::remove_file(lake.log_file(version, "json")).unwrap());
    remove_all(&lake, ".crc");

    let (table, snapshot) = (lake.reopened(), lake.reopened().snapshot().await.unwrap());
    assert_eq!(
        (snapshot.txn_version("a"), snapshot.domain_metadata("mine")),
        (Some(4), Some("x"))
    );
    assert_eq!(
        (table.detail().await.unwrap(), lake.rows().await),
        (before, "2".into())
    );
    assert_eq!(
        table
            .vacuum()
            .lite()
            .retain(Duration::ZERO)
            .force()
            .await
            .unwrap()
            .deleted
            .files,
        1
    );
    assert!(table.append(ids([4])).txn("a", 5).await.unwrap().committed);
}

#[tokio::test]
async fn unknown_actions_and_fields_are_passed_over() {
    let lake = appended("", 1).await;
    let mut add = lake.action(1, "add");
    add["somethingNew"] = json!([1]);
    let info =
        json!({"operation": 7, "operationMetrics": {"nested": {"a": 1}}, "timestamp": "soon"});
    lake.forge(
        1,
        &[
            json!({"commitInfo": info}),
            json!({"futureAction": {"x": 1}}),
            json!({"add": add}),
        ],
    );
    assert_eq!(lake.rows().await, "1");
    assert_eq!(
        lake.reopened().history().await.unwrap()[0].operation_metrics["nested"],
        r#"{"a":1}"#
    );
}

#[tokio::test]
async fn a_long_file_list_comes_in_bounded_batches() {
    let lake = Lake::with("(id long)").await;
    let add = |id: i64| {
        let stats =
            json!({"numRecords": 1, "minValues": {"id": id}, "maxValues": {"id": id}}).to_string();
        json!({"add": {"path": format!("{id}.parquet"), "partitionValues": {}, "size": 1, "modificationTime": 1, "dataChange": true, "stats": stats}})
    };
    lake.forge(1, &(0..70_000).map(add).collect::<Vec<_>>());
    let steps = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let seen = steps.clone();
    lake.table
        .checkpoint()
        .on_progress(move |it| seen.lock().unwrap().push(it.done))
        .await
        .unwrap();
    assert!(
        steps
            .lock()
            .unwrap()
            .windows(2)
            .all(|pair| pair[1] - pair[0] <= 10_000)
    );
    assert_eq!(
        (
            lake.files_for("id IN (5, 69999)").await,
            lake.reopened().scan().count().await.unwrap()
        ),
        (2, 70_000)
    );
}

#[tokio::test]
async fn clean_up_never_strands_a_retained_version() {
    let lake = appended("", 12).await;
    let expire = |last: u64| {
        (0..=last).for_each(|version| set_time(&lake, version, SystemTime::now() - 40 * DAY))
    };
    expire(5);
    assert_eq!(lake.table.checkpoint().await.unwrap().log_files_deleted, 0);
    assert_eq!(
        lake.reopened()
            .at_version(6)
            .await
            .unwrap()
            .scan()
            .count()
            .await
            .unwrap(),
        6
    );
    expire(11);
    lake.table.checkpoint().await.unwrap();
    assert_eq!(
        lake.files(".json"),
        [10, 11, 12].map(|version| lake.log_file(version, "json"))
    );
    assert_eq!(
        lake.reopened()
            .at_version(11)
            .await
            .unwrap()
            .scan()
            .count()
            .await
            .unwrap(),
        11
    );
    assert_fails(
        lake.reopened().at_version(9).await,
        NotFound,
        "earliest is 10",
    );
}

#[tokio::test]
async fn protected_checkpoints_stop_clean_up() {
    let lake = appended(
        "TBLPROPERTIES (delta.feature.checkpointProtection = supported)",
        11,
    )
    .await;
    lake.calendar.skip(40 * DAY);
    assert_eq!(lake.table.checkpoint().await.unwrap().log_files_deleted, 0);
    let mut metadata = lake.action(0, "metaData");
    metadata["configuration"]["delta.requireCheckpointProtectionBeforeVersion"] = "13".into();
    lake.forge(12, &[json!({"metaData": metadata})]);
    lake.calendar.skip(40 * DAY);
    assert_eq!(lake.table.checkpoint().await.unwrap().log_files_deleted, 0);
    lake.table.append(ids([12])).await.unwrap();
    assert!(lake.table.checkpoint().await.unwrap().log_files_deleted > 0);
    assert_eq!(count(&lake).await, 12);
}

#[tokio::test]
async fn time_travel_uses_rising_file_times_and_then_in_commit_timestamps() {
    let lake = appended("", 2).await;
    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.enableInCommitTimestamps = true); INSERT INTO t VALUES (3)").await;
    for (version, seconds) in [(0, 100), (1, 300), (2, 200), (3, 50), (4, 10)] {
        set_time(
            &lake,
            version,
            SystemTime::UNIX_EPOCH + Duration::from_secs(seconds),
        );
    }
    let at = async |millis: i64| {
        lake.reopened()
            .at_timestamp(DateTime::from_timestamp_millis(millis).unwrap())
            .await
            .map(|it| it.version())
    };
    let last = lake.commit(4)[0]["commitInfo"]["inCommitTimestamp"]
        .as_i64()
        .unwrap();
    for (millis, version) in [
        (250_000, 0),
        (300_000, 1),
        (300_001, 2),
        (last - 1, 3),
        (last, 4),
    ] {
        assert_eq!(at(millis).await.unwrap(), version);
    }
    assert_fails(at(99_000).await, NotFound, "before the earliest");
    let history = lake.reopened().history().await.unwrap();
    assert_eq!(
        history[2].timestamp - history[3].timestamp,
        TimeDelta::milliseconds(1)
    );
}
