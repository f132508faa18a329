//! The change data feed that is computed from row ids.

use std::collections::BTreeMap;

use alluvium::ErrorKind::{Corrupt, InvalidInput, NotFound};
use alluvium::{Batches, Table};
use serde_json::{Value, json};

use crate::lake::*;

const TRACKED: &str = "TBLPROPERTIES (delta.enableRowTracking = true)";

/// The changes in their order, without their versions and times.
async fn changes_in(batches: Batches) -> Vec<String> {
    let lines = lines(&batches.into_vec().await.unwrap());
    let without_commit = |line: &String| line.rsplitn(3, ',').last().unwrap().to_string();
    lines.iter().map(without_commit).collect()
}

async fn changes_at(table: &Table, version: u64) -> Vec<String> {
    changes_in(table.changes(version).to(version).await.unwrap()).await
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

/// A row of the model. Its key is its row id, which is never used again.
#[derive(Clone, Copy, PartialEq)]
struct ModelRow {
    value: u64,
    partition: u64,
}

type ModelRows = BTreeMap<u64, ModelRow>;

fn model_changes(before: &ModelRows, after: &ModelRows) -> Vec<String> {
    let mut changes = Vec::new();
    for (side, other, unmatched, updated) in [
        (before, after, "delete", "update_preimage"),
        (after, before, "insert", "update_postimage"),
    ] {
        for (key, row) in side {
            let kind = match other.get(key) {
                None => unmatched,
                Some(same) if same == row => continue,
                Some(_) => updated,
            };
            changes.push(format!("{key},{},{},{kind}", row.value, row.partition));
        }
    }
    sorted(changes)
}

/// Adds rows that no other step adds, and returns them as SQL.
fn add_rows(rows: &mut ModelRows, step: u64) -> String {
    let mut values = Vec::new();
    for key in step * 10..step * 10 + 6 {
        let partition = key % 2;
        let value = step;
        rows.insert(key, ModelRow { value, partition });
        values.push(format!("({key}, {value}, {partition})"));
    }
    format!("VALUES {}", values.join(", "))
}

/// Applies a statement to the model, and returns it. What it writes has the value `step`.
fn next_statement(step: u64, rows: &mut ModelRows, history: &[ModelRows]) -> String {
    let residue = step % 3;
    let is_hit = |key: u64| key % 3 == residue;
    match step % 10 {
        1 | 5 => format!("INSERT INTO t {}", add_rows(rows, step)),
        2 | 7 => {
            for (_, row) in rows.iter_mut().filter(|(key, _)| is_hit(**key)) {
                row.value = step;
                row.partition = 1 - row.partition;
            }
            format!("UPDATE t SET v = {step}, p = 1 - p WHERE k % 3 = {residue}")
        }
        3 => {
            rows.retain(|key, _| key % 5 != residue);
            for (_, row) in rows.iter_mut().filter(|(key, _)| is_hit(**key)) {
                row.value = step;
            }
            format!(
                "CREATE OR REPLACE TABLE s (k long, v long, p long); INSERT INTO s {};
                 MERGE INTO t USING s ON t.k = s.k WHEN NOT MATCHED THEN INSERT *
                 WHEN NOT MATCHED BY SOURCE AND t.k % 5 = {residue} THEN DELETE
                 WHEN NOT MATCHED BY SOURCE AND t.k % 3 = {residue} THEN UPDATE SET v = {step}",
                add_rows(rows, step)
            )
        }
        4 => {
            rows.retain(|key, _| key % 4 != residue);
            format!("DELETE FROM t WHERE k % 4 = {residue}")
        }
        6 => "OPTIMIZE t".into(),
        9 => {
            rows.clear();
            format!("INSERT OVERWRITE t {}", add_rows(rows, step))
        }
        _ => {
            let version = history.len() - 3 - 2 * residue as usize;
            *rows = history[version].clone();
            format!("RESTORE TABLE t TO VERSION AS OF {version}")
        }
    }
}

#[tokio::test]
async fn every_statement_gives_the_changes_of_a_model() {
    for (vectors, mapping) in [(false, "none"), (true, "name")] {
        let lake = Lake::with(&format!(
            "(k long, v long, p long) PARTITIONED BY (p) TBLPROPERTIES (delta.enableRowTracking = true,
               delta.enableDeletionVectors = {vectors}, delta.columnMapping.mode = {mapping})"
        ))
        .await;
        let follow = lake.table.follow().change_feed().from_version(1);
        let mut follower = follow.await.unwrap();
        let mut history = vec![ModelRows::new()];
        let mut all_changes = Vec::new();
        for step in 1..=30 {
            let before = history.last().unwrap();
            let mut after = before.clone();
            let statement = next_statement(step, &mut after, &history);
            let expected = model_changes(before, &after);
            lake.run(&statement).await;
            let followed = match follower.poll().await.unwrap() {
                Some(increment) => changes_in(increment.rows).await,
                None => Vec::new(),
            };
            assert_eq!(sorted(followed), expected, "{statement}");
            history.resize(lake.version().await as usize + 1, after);
            all_changes.extend(expected);
        }
        let found = changes_in(lake.reopened().changes(0).await.unwrap()).await;
        assert_eq!(sorted(found), sorted(all_changes));
    }
}

#[tokio::test]
async fn a_range_may_mix_stored_and_computed_versions() {
    let lake = Lake::with(&format!(
        "(k int); INSERT INTO t VALUES (1), (2);
         ALTER TABLE t SET {TRACKED};
         UPDATE t SET k = 3 WHERE k = 1;
         ALTER TABLE t SET TBLPROPERTIES (delta.enableChangeDataFeed = true);
         UPDATE t SET k = 4 WHERE k = 3;
         RESTORE TABLE t TO VERSION AS OF 4;
         ALTER TABLE t SET TBLPROPERTIES (delta.enableChangeDataFeed = false);
         DELETE FROM t WHERE k = 3;
         ALTER TABLE t SET TBLPROPERTIES (delta.enableRowTracking = false)"
    ))
    .await;
    let updates = "1,update_preimage 3,update_postimage 3,update_preimage 4,update_postimage";
    // With a stored feed, RESTORE still swaps whole files.
    let rest = "4,delete 2,delete 3,insert 2,insert 3,delete";
    let expected = updates.split(' ').chain(rest.split(' '));
    let found = changes_in(lake.table.changes(2).to(8).await.unwrap()).await;
    assert_eq!(sorted(found), sorted(expected.map(Into::into).collect()));
    assert_fails(lake.table.changes(1).await, InvalidInput, "version 1 has");
    assert_fails(lake.table.changes(2).await, InvalidInput, "version 9 has");
}

#[tokio::test]
async fn old_rows_come_before_new_rows() {
    let lake = Lake::with(&format!(
        "(k int) {TRACKED}; INSERT INTO t VALUES (1), (2), (3);
         CREATE TABLE s (k int); INSERT INTO s VALUES (1), (2), (4);
         MERGE INTO t USING s ON t.k = s.k
           WHEN MATCHED AND s.k = 2 THEN DELETE WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *"
    ))
    .await;
    assert_eq!(
        changes_at(&lake.table, 2).await.join(" "),
        "2,delete 1,update_preimage 1,update_postimage 4,insert"
    );
}

#[tokio::test]
async fn a_few_changes_are_found_in_large_files_with_little_memory() {
    let lake = Lake::with(&format!("(id long) {TRACKED}")).await;
    let append = lake.table.append(ids(0..90_000)).max_rows_per_file(50_000);
    append.await.unwrap();
    lake.run("UPDATE t SET id = -id WHERE id IN (49999, 89999)")
        .await;
    let options = lake.options.clone().memory_limit(1 << 20);
    let table = options.table(lake.table.url()).unwrap();
    assert_eq!(
        sorted(changes_at(&table, 2).await).join(" "),
        "-49999,update_postimage -89999,update_postimage 49999,update_preimage 89999,update_preimage"
    );
}

#[tokio::test]
async fn a_clone_does_not_take_the_originals_versions_for_its_own() {
    let lake = Lake::with(&format!(
        "(k int) {TRACKED}; INSERT INTO t VALUES (1), (2), (3); DELETE FROM t WHERE k = 3;
         CREATE TABLE c SHALLOW CLONE t;
         UPDATE c SET k = 9 WHERE k = 1;
         RESTORE TABLE c TO VERSION AS OF 0"
    ))
    .await;
    let clone = lake.options.table(lake.folder.path().join("c")).unwrap();
    assert_eq!(
        changes_at(&clone, 1).await.join(" "),
        "1,update_preimage 9,update_postimage"
    );
    assert_eq!(
        changes_at(&clone, 2).await.join(" "),
        "9,update_preimage 1,update_postimage"
    );
}

#[tokio::test]
async fn a_clone_over_the_table_replaces_every_row() {
    let lake = Lake::with(&format!(
        "(k int) {TRACKED}; INSERT INTO t VALUES (1), (2); UPDATE t SET k = 3 WHERE k = 1"
    ))
    .await;
    let mut commit = lake.commit(2);
    commit[0]["commitInfo"]["operation"] = json!("CLONE");
    lake.forge(2, &commit);
    assert_eq!(
        changes_at(&lake.reopened(), 2).await.join(" "),
        "1,delete 2,delete 3,insert 2,insert"
    );
}

fn forge_removed_ids(lake: &Lake, version: u64, base_row_id: &Value) {
    let mut commit = lake.commit(version);
    for remove in commit.iter_mut().filter_map(|it| it.get_mut("remove")) {
        remove["baseRowId"] = base_row_id.clone();
    }
    lake.forge(version, &commit);
}

#[tokio::test]
async fn rows_without_ids_are_deleted_and_inserted() {
    let lake = Lake::with("(k int); INSERT INTO t VALUES (1)").await;
    lake.run(&format!("ALTER TABLE t SET {TRACKED}; UPDATE t SET k = 2"))
        .await;
    forge_removed_ids(&lake, 3, &json!(null));
    assert_eq!(
        changes_at(&lake.reopened(), 3).await.join(" "),
        "1,delete 2,insert"
    );
}

#[tokio::test]
async fn a_repeated_id_or_a_missing_file_is_an_error() {
    let lake = Lake::with(&format!(
        "(k int) {TRACKED}; INSERT INTO t VALUES (1); INSERT INTO t VALUES (2); UPDATE t SET k = 3"
    ))
    .await;
    let commit = lake.commit(3);
    forge_removed_ids(&lake, 3, &json!(0));
    let changes = lake.reopened().changes(3).await.unwrap();
    assert_fails(changes.into_vec().await, Corrupt, "the row id 0");

    let first_file = lake.path(lake.action(1, "add")["path"].as_str().unwrap());
    std::fs::remove_file(first_file).unwrap();
    lake.forge(3, &commit);
    let changes = lake.reopened().changes(3).await.unwrap();
    assert_fails(changes.into_vec().await, NotFound, "VACUUM");
}

#[tokio::test]
async fn a_column_with_a_name_of_the_feed_is_refused() {
    let lake = Lake::with(&format!("(k int, _Commit_Version int) {TRACKED}")).await;
    assert_fails(lake.table.changes(0).await, InvalidInput, "_commit_version");
    let follow = lake.table.follow().change_feed();
    assert_fails(follow.await, InvalidInput, "_commit_version");
}
