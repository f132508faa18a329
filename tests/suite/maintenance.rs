//! Compaction, VACUUM, RESTORE and repair.

use std::fs;
use std::time::{Duration, SystemTime};

use alluvium::ErrorKind::{InvalidInput, NotFound};
use serde_json::json;

use crate::lake::*;

const FOUR_FILES: &str = "(x int, p int) PARTITIONED BY (p); INSERT INTO t VALUES (1, 1), (2, 2); INSERT INTO t VALUES (3, 1), (4, 2)";

fn age(path: &std::path::Path) {
    fs::File::open(path)
        .unwrap()
        .set_modified(SystemTime::now() - 365 * DAY)
        .unwrap();
}

#[tokio::test]
async fn compaction_takes_a_filter_and_a_dry_run_and_then_has_nothing_to_do() {
    let lake = Lake::with(FOUR_FILES).await;
    let plan = lake.table.optimize().dry_run().await.unwrap();
    assert_eq!(
        (plan.removed.files, plan.added.files, lake.version().await),
        (4, 2, 2)
    );
    lake.refuses("OPTIMIZE t WHERE x = 1", InvalidInput, "partition columns")
        .await;
    assert_eq!(
        lake.table
            .optimize()
            .filter("p = 1")
            .await
            .unwrap()
            .removed
            .files,
        2
    );
    assert!(
        lake.actions(3, "add")
            .iter()
            .chain(&lake.actions(3, "remove"))
            .all(|it| it["dataChange"] == false)
    );
    assert_eq!(lake.table.optimize().await.unwrap().removed.files, 2);
    assert!(!lake.table.optimize().await.unwrap().committed);
    assert_eq!(lake.rows().await, "1,1 2,2 3,1 4,2");
}

#[tokio::test]
async fn files_roll_at_the_target_size() {
    let lake = Lake::with("(id long) TBLPROPERTIES (delta.targetFileSize = '100kb')").await;
    let mut random = fastrand::Rng::with_seed(1);
    lake.table
        .append(ids((0..100_000).map(|_| random.i64(..))))
        .await
        .unwrap();
    let sizes: Vec<_> = lake
        .actions(1, "add")
        .iter()
        .map(|add| add["size"].as_u64().unwrap())
        .collect();
    assert!(
        sizes.len() > 5
            && sizes[..sizes.len() - 1]
                .iter()
                .all(|size| (80_000..125_000).contains(size)),
        "{sizes:?}"
    );
    assert!(!lake.table.optimize().await.unwrap().committed);
}

#[tokio::test]
async fn auto_compaction_bounds_the_small_files() {
    let lake =
        Lake::remote("(id long) TBLPROPERTIES (delta.autoOptimize.autoCompact = true)").await;
    for id in 0..120 {
        lake.table.append(ids([id])).await.unwrap();
        assert!(lake.table.detail().await.unwrap().num_files <= 50);
    }
    assert_eq!(lake.rows().await, text(&[ids(0..120)]));
}

#[tokio::test]
async fn a_removed_file_ages_from_its_removal_and_an_orphan_from_its_writing() {
    let lake = Lake::with(FOUR_FILES).await;
    lake.files("part-").iter().for_each(|file| age(file));
    let [old, running] = [writers_name(1), writers_name(2)];
    lake.calendar.skip(Duration::from_secs(1));
    lake.write_file(&old);
    lake.calendar.skip(8 * DAY);
    lake.run("OPTIMIZE t").await;
    lake.write_file(&running);
    lake.write_file("_hidden");
    age(&lake.path("_hidden"));
    assert_eq!(
        lake.table.vacuum().dry_run().await.unwrap().paths,
        [old.as_str()]
    );
    assert!(lake.path(&old).exists());
    assert_eq!(lake.table.vacuum().await.unwrap().paths, [old]);
    assert_eq!(
        rows(lake.table.at_version(2).await.unwrap().scan()).await,
        "1,1 2,2 3,1 4,2"
    );
    lake.calendar.skip(8 * DAY);
    assert_eq!(lake.table.vacuum().lite().await.unwrap().deleted.files, 4);
    assert_eq!(lake.table.vacuum().await.unwrap().paths, [running]);
}

#[tokio::test]
async fn a_short_or_unreadable_retention_is_refused() {
    let lake = Lake::with("(x int)").await;
    lake.refuses("VACUUM t RETAIN 1 HOURS", InvalidInput, "168 hours")
        .await;
    let mut metadata = lake.action(0, "metaData");
    metadata["configuration"] = json!({"delta.deletedFileRetentionDuration": "a fortnight"});
    lake.forge(1, &[json!({"metaData": metadata})]);
    lake.refuses("VACUUM t", InvalidInput, "a fortnight").await;
}

#[tokio::test]
async fn vacuum_knows_escaped_and_hidden_looking_partitions() {
    let lake = Lake::with(
        "(x int, _at timestamp) PARTITIONED BY (_at);
         INSERT INTO t VALUES (1, '2024-01-01 10:00'), (2, '2024-01-01 11:00'); DELETE FROM t WHERE x = 1",
    )
    .await;
    let stale = lake.reopened();
    stale.snapshot().await.unwrap();
    lake.run("INSERT INTO t VALUES (3, NULL)").await;
    assert_eq!(
        stale
            .vacuum()
            .retain(Duration::ZERO)
            .force()
            .await
            .unwrap()
            .deleted
            .files,
        1
    );
    assert_eq!(lake.rows().await, "2,2024-01-01T11:00:00Z 3,NULL");
}

#[cfg(unix)]
#[tokio::test]
async fn vacuum_never_leaves_the_table() {
    let lake =
        Lake::with("(x int); CREATE TABLE other (x int); INSERT INTO other VALUES (1)").await;
    let outside = lake.path("../other/victim.parquet");
    fs::write(&outside, "x").unwrap();
    std::os::unix::fs::symlink(lake.path("../other"), lake.path("link")).unwrap();
    let paths = [
        "../other/victim.parquet".into(),
        "link/victim.parquet".into(),
        format!("file://{}", outside.display()),
    ];
    lake.forge(
        1,
        &paths.map(
            |path| json!({"remove": {"path": path, "deletionTimestamp": 1, "dataChange": true}}),
        ),
    );
    let inner = alluvium::Table::new(lake.path("inner")).unwrap();
    inner.append(ids([7])).await.unwrap();
    lake.run("VACUUM t RETAIN 0 HOURS FORCE; VACUUM t LITE RETAIN 0 HOURS FORCE")
        .await;
    assert!(outside.exists());
    assert_eq!(rows(inner.scan()).await, "7");
}

#[tokio::test]
async fn restore_brings_back_the_schema_but_not_an_older_protocol() {
    let lake = Lake::with(
        "(x int); INSERT INTO t VALUES (1); ALTER TABLE t ADD COLUMN at timestamp_ntz; INSERT OVERWRITE t VALUES (2, NULL);
         RESTORE TABLE t TO VERSION AS OF 1",
    )
    .await;
    assert_eq!(
        (
            lake.rows().await,
            lake.table.detail().await.unwrap().min_writer_version
        ),
        ("1".into(), 7)
    );
    lake.run("VACUUM t RETAIN 0 HOURS FORCE").await;
    lake.refuses("RESTORE t VERSION AS OF 3", NotFound, "part-")
        .await;
}

#[tokio::test]
async fn repair_drops_only_what_storage_lost() {
    let lake = Lake::with(FOUR_FILES).await;
    let lost = lake.actions(1, "add")[0]["path"]
        .as_str()
        .unwrap()
        .to_owned();
    fs::remove_file(lake.path(&lost)).unwrap();
    assert_fails(lake.table.scan().collect().await, NotFound, &lost);
    assert_eq!(lake.table.verify().await.unwrap().problems[0].path, lost);
    assert_eq!(
        (
            lake.table.repair().dry_run().await.unwrap().paths,
            lake.version().await
        ),
        (vec![lost], 2)
    );
    assert_eq!(lake.table.repair().await.unwrap().rows_lost, 1);
    assert_eq!(
        (
            lake.rows().await,
            lake.table.verify().data().await.unwrap().problems
        ),
        ("2,2 3,1 4,2".into(), vec![])
    );
}

#[cfg(unix)]
#[tokio::test]
async fn vacuum_spares_icebergs_folder_and_a_live_file_under_another_name() {
    let lake = Lake::with(FOUR_FILES).await;
    fs::create_dir(lake.path("metadata")).unwrap();
    fs::write(lake.path("metadata/v1.metadata.json"), "{}").unwrap();
    assert_eq!(
        lake.table
            .vacuum()
            .retain(Duration::ZERO)
            .force()
            .await
            .unwrap()
            .deleted
            .files,
        0
    );
    fs::rename(lake.path("p=1"), lake.path("moved")).unwrap();
    std::os::unix::fs::symlink("moved", lake.path("p=1")).unwrap();
    assert_eq!(
        lake.table
            .vacuum()
            .retain(Duration::ZERO)
            .force()
            .await
            .unwrap()
            .warnings
            .len(),
        1
    );
    assert_eq!(lake.rows().await, "1,1 2,2 3,1 4,2");
}
