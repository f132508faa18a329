//! Nothing is deleted or checkpointed on the word of a log that its checksum files contradict.

use std::fs;
use std::time::Duration;

use alluvium::ErrorKind::Corrupt;
use alluvium::arrow::array::{Array, RecordBatch};
use serde_json::json;

use crate::lake::*;

/// Four files, of which the checkpoint of version 4 has lost two.
async fn cut_checkpoint() -> Lake {
    let lake = Lake::with("(id long) TBLPROPERTIES (delta.checkpointInterval = 4)").await;
    for id in 1..=4 {
        // The commit's first line is longer than the first read of it.
        lake.table
            .append(ids([id]))
            .user_metadata("x".repeat(20_000))
            .await
            .unwrap();
    }
    let path = lake.log_file(4, "checkpoint.parquet");
    let all_but_two = |rows: &RecordBatch| {
        let cut: Vec<_> = (0..rows.num_rows())
            .filter(|&row| rows["add"].is_valid(row))
            .take(2)
            .collect();
        (0..rows.num_rows())
            .map(|row| Some(!cut.contains(&row)))
            .collect()
    };
    fs::write(
        &path,
        filtered_checkpoint(fs::read(&path).unwrap(), all_but_two),
    )
    .unwrap();
    lake
}

#[tokio::test]
async fn vacuum_and_checkpoints_stop_at_a_checkpoint_that_has_lost_files() {
    for later_commit in ["none", "ours", "theirs"] {
        let lake = cut_checkpoint().await;
        if later_commit != "none" {
            lake.reopened().append(ids([5])).await.unwrap();
        }
        if later_commit == "theirs" {
            lake.forge(5, &[json!({"add": lake.action(5, "add")})]);
        }
        let files = lake.files("part-");
        let vacuumed = lake
            .reopened()
            .vacuum()
            .retain(Duration::ZERO)
            .force()
            .await;
        assert_eq!(lake.files("part-"), files);
        assert_fails(vacuumed, Corrupt, "checksum");
        if later_commit != "none" {
            assert_fails(lake.reopened().checkpoint().await, Corrupt, "checksum");
            assert!(!lake.log_file(5, "checkpoint.parquet").exists());
        }
        assert!(
            lake.reopened().verify().await.unwrap().problems[0]
                .path
                .ends_with("4.checkpoint.parquet")
        );
    }
}

#[tokio::test]
async fn clean_up_keeps_the_commits_behind_a_checkpoint_that_has_lost_files() {
    let lake = cut_checkpoint().await;
    lake.calendar.skip(40 * DAY);
    let report = lake.reopened().checkpoint().await.unwrap();
    assert_eq!(report.log_files_deleted, 0);
    assert!(report.warnings[0].contains("checksum"), "{report:?}");
    fs::remove_file(lake.log_file(4, "checkpoint.parquet")).unwrap();
    assert_eq!(lake.rows().await, "1 2 3 4");
}

#[tokio::test]
async fn a_checksum_file_counts_only_for_its_own_commit() {
    for keeps_txn_id in [true, false] {
        for has_later_commit in [false, true] {
            let lake = Lake::with("(id long)").await;
            lake.table.append(ids([1])).txn("job", 1).await.unwrap();
            let mut stale = json_lines(&fs::read(lake.log_file(1, "crc")).unwrap()).remove(0);
            if !keeps_txn_id {
                stale.as_object_mut().unwrap().remove("txnId");
            }
            ["json", "crc"]
                .iter()
                .for_each(|extension| fs::remove_file(lake.log_file(1, extension)).unwrap());
            lake.reopened()
                .alter()
                .add_columns("note string")
                .await
                .unwrap();
            lake.reopened().checkpoint().await.unwrap();
            if has_later_commit {
                lake.forge(2, &[json!({"commitInfo": {}})]);
            }
            fs::write(lake.log_file(1, "crc"), stale.to_string()).unwrap();

            assert!(
                lake.reopened()
                    .append(ids([2]))
                    .txn("job", 1)
                    .await
                    .unwrap()
                    .committed
            );
            assert_eq!(lake.rows().await, "2,NULL");
        }
    }
}

#[tokio::test]
async fn restore_and_clone_do_not_make_a_new_version_of_a_cut_list() {
    let lake = cut_checkpoint().await;
    lake.table.append(ids([5])).await.unwrap();
    assert_fails(lake.reopened().restore(4).await, Corrupt, "checksum");
    let clone = lake.options.table(lake.path("../clone")).unwrap();
    assert_fails(
        lake.reopened().shallow_clone(&clone).await,
        Corrupt,
        "checksum",
    );
}

#[tokio::test]
async fn vacuum_keeps_what_the_commits_count_as_live_where_there_is_no_checksum_file() {
    let lake = cut_checkpoint().await;
    lake.files(".crc")
        .iter()
        .for_each(|file| fs::remove_file(file).unwrap());
    lake.calendar.skip(8 * DAY);
    let report = lake.reopened().vacuum().await.unwrap();
    assert_eq!(lake.files("part-").len(), 4);
    assert!(report.warnings[0].contains("run verify"), "{report:?}");
}
