//! Writing log compaction files.

use std::fs;

use serde_json::{Value, json};

use crate::cli;
use crate::lake::*;

fn domain(removed: bool) -> Value {
    json!({"domainMetadata": {"domain": "app", "configuration": "{}", "removed": removed}})
}

#[tokio::test]
async fn a_compaction_alone_gives_what_its_commits_give() {
    let lake = Lake::with(
        "(id long) TBLPROPERTIES (delta.enableDeletionVectors = true, \
         delta.feature.domainMetadata = supported, delta.checkpointInterval = 100); \
         INSERT INTO t VALUES (1), (2), (3); INSERT INTO t VALUES (4)",
    )
    .await;
    lake.forge(3, &[domain(false)]);
    lake.table.checkpoint().await.unwrap();
    assert_eq!(lake.table.compact_log().await.unwrap().commits_compacted, 0);

    lake.forge(4, &[domain(true)]);
    lake.run("DELETE FROM t WHERE id = 1; DELETE FROM t WHERE id IN (2, 4)")
        .await;
    for id in [5, 6] {
        lake.table.append(ids([id])).txn("app", id).await.unwrap();
    }
    lake.run("DELETE FROM t WHERE id = 5; ALTER TABLE t ADD COLUMN note string")
        .await;
    lake.calendar.skip(20 * DAY);
    assert!(cli::run(&lake, &["compact-log", "t"]).contains("7 commits"));
    assert_eq!(lake.table.compact_log().await.unwrap().commits_compacted, 0);

    let compaction = lake.log_file(4, &format!("{:020}.compacted.json", 10));
    let actions = json_lines(&fs::read(compaction).unwrap());
    let count = |kind: &str| actions.iter().filter(|it| it.get(kind).is_some()).count();
    let kinds = ["commitInfo", "metaData", "txn", "add", "remove"];
    assert_eq!(kinds.map(count), [0, 1, 1, 2, 4]);
    for version in 4..=10 {
        let _ = fs::remove_file(lake.log_file(version, "crc"));
        if version < 10 {
            fs::remove_file(lake.log_file(version, "json")).unwrap();
        }
    }
    assert_eq!(lake.rows().await, "3,NULL 6,NULL");
    let snapshot = lake.reopened().snapshot().await.unwrap();
    assert_eq!(snapshot.txn_version("app"), Some(6));
    assert_eq!(snapshot.domain_metadata("app"), None);
}

#[tokio::test]
async fn a_table_goes_on_after_compactions_from_its_first_commit() {
    let lake = Lake::with("(id long)").await;
    for id in 1..=2 {
        lake.reopened().append(ids([id])).await.unwrap();
        let report = lake.table.compact_log().await.unwrap();
        assert_eq!(report.commits_compacted, id as u64 + 1);
    }
    lake.reopened().delete("id = 1").await.unwrap();
    lake.run("VACUUM t RETAIN 0 HOURS FORCE").await;
    assert_eq!(lake.rows().await, "2");
    assert!(lake.table.verify().await.unwrap().problems.is_empty());
}

#[tokio::test]
async fn verify_names_a_compaction_that_differs_from_its_commits() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1), (2)").await;
    lake.table.checkpoint().await.unwrap();
    lake.run("DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (3)")
        .await;
    lake.table.compact_log().await.unwrap();
    assert_eq!(lake.table.verify().await.unwrap().problems, []);

    let name = log_name(2, &format!("{:020}.compacted.json", 3));
    let sound = fs::read_to_string(lake.path(&name)).unwrap();
    let without = |kind: &str| {
        let lines = sound.split_inclusive('\n');
        lines.filter(|line| !line.contains(kind)).collect()
    };
    for damaged in [without("\"add\""), without("\"remove\""), "{".to_owned()] {
        fs::write(lake.path(&name), &damaged).unwrap();
        let problems = lake.table.verify().await.unwrap().problems;
        let paths: Vec<_> = problems.iter().map(|problem| &problem.path).collect();
        assert_eq!(paths, [&name], "{damaged}");
    }
}
