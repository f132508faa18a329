//! The commit loop and the conflict rules of `spec/commits.md`.

use std::sync::atomic::{AtomicBool, Ordering};

use alluvium::ErrorKind::{self, CommitOutcomeUnknown, Conflict, Unsupported};
use futures::StreamExt;
use futures::future::try_join_all;

use crate::lake::*;
use crate::store::{Fate, Request};

const TWO_FILES: &str =
    "INSERT INTO t VALUES (1, 0), (2, 0); INSERT INTO t VALUES (11, 0), (12, 0)";

fn once(lake: &Lake, applies: fn(&Request) -> bool, fate: Fate) {
    let is_spent = AtomicBool::new(false);
    lake.store.set_hook(move |request| {
        std::future::ready(
            if applies(&request) && !is_spent.swap(true, Ordering::SeqCst) {
                fate
            } else {
                Fate::Pass
            },
        )
    });
}

async fn two_files(properties: &str) -> Lake {
    Lake::remote(&format!("(id long, v long) {properties}; {TWO_FILES}")).await
}

/// Runs `ours` while `theirs` commits first, and checks which rule stops it, if any.
async fn race(properties: &str, ours: &str, theirs: &'static str, rule: Option<&str>, left: &str) {
    let mut lake = two_files(properties).await;
    // Without time to redo its work, an operation reports its conflict.
    let impatient = lake
        .options
        .clone()
        .commit_timeout(std::time::Duration::ZERO)
        .table("test:///t")
        .unwrap();
    impatient.snapshot().await.unwrap();
    lake.table = if rule.is_some() {
        impatient
    } else {
        lake.table
    };
    lake.interrupt(theirs);
    match (lake.try_run(ours).await, rule) {
        (result, Some(rule)) => assert_fails(result, Conflict, rule),
        (result, None) => drop(result.unwrap()),
    }
    assert_eq!(lake.rows().await, left, "{ours} against {theirs}");
}

#[tokio::test]
async fn an_unclear_outcome_is_read_back() {
    for fate in [
        Fate::FailAfter,
        Fate::ExistsAfter,
        Fate::ExistsBefore,
        Fate::FailBefore,
        Fate::Late(std::time::Duration::from_millis(1)),
    ] {
        let lake = Lake::remote("(id long)").await;
        once(&lake, Request::is_commit, fate);
        assert_eq!(
            lake.table.append(ids([1])).await.unwrap().version,
            1,
            "{fate:?}"
        );
        assert_eq!(
            (lake.version().await, lake.rows().await),
            (1, "1".into()),
            "{fate:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_outcome_that_cannot_be_read_is_unknown_and_keeps_its_files() {
    let lake = Lake::remote("(id long)").await;
    lake.store.set_hook(async |request| {
        if request.path.ends_with("1.json") {
            Fate::FailAfter
        } else {
            Fate::Pass
        }
    });
    assert_fails(
        lake.table.append(ids([1])).await,
        CommitOutcomeUnknown,
        "version 1",
    );
    assert_eq!(rows(lake.rival().scan()).await, "1");
}

#[tokio::test]
async fn a_store_that_ignores_the_condition_is_refused() {
    let lake = Lake::empty_remote();
    lake.store.set_hook(async |_| Fate::IgnoreCondition);
    assert_fails(
        lake.table.append(ids([1])).await,
        Unsupported,
        "create-if-absent",
    );
    assert!(!lake.requests().iter().any(Request::is_commit));
}

#[tokio::test]
async fn a_failure_after_the_commit_is_a_warning() {
    let lake = Lake::remote("(id long) TBLPROPERTIES (delta.checkpointInterval = 1)").await;
    once(
        &lake,
        |request| request.path.ends_with("checkpoint.parquet"),
        Fate::FailBefore,
    );
    let report = lake.table.append(ids([1])).await.unwrap();
    assert!(
        report.committed && report.warnings[0].contains("checkpoint"),
        "{report:?}"
    );
}

#[tokio::test]
async fn a_failed_input_leaves_no_commit_and_no_file() {
    let lake = Lake::with("(id long)").await;
    let data_files = lake.path("part-*").display().to_string();
    let failure = async move {
        // Only once there is a file to leave behind.
        while glob::glob(&data_files).unwrap().next().is_none() {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
        Err(alluvium::Error::new(ErrorKind::Storage, "the source broke"))
    };
    let input = futures::stream::iter([Ok(ids(0..100))]).chain(futures::stream::once(failure));
    let write = lake
        .table
        .append(alluvium::Batches::from_stream(ids([]).schema(), input))
        .max_rows_per_file(10);
    assert_fails(write.await, ErrorKind::Storage, "the source broke");
    assert_eq!((lake.version().await, lake.files("part-")), (0, Vec::new()));
}

#[tokio::test]
async fn c1_a_changed_definition_stops_even_an_append() {
    let left = "1,0 11,0 12,0 2,0";
    race(
        "",
        "INSERT INTO t VALUES (5, 5)",
        "ALTER TABLE t ADD CONSTRAINT c CHECK (v = 0)",
        Some("rule C1"),
        left,
    )
    .await;
    race(
        "",
        "INSERT INTO t VALUES (5, 5)",
        "ALTER TABLE t SET TBLPROPERTIES (delta.feature.v2Checkpoint = supported)",
        Some("rule C1"),
        left,
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn c2_one_application_version_commits_once() {
    let lake = Lake::with("(id long)").await;
    let reports =
        try_join_all((0..8).map(|_| lake.reopened().append(ids([1])).txn("app", 7).into_future()))
            .await
            .unwrap();
    assert_eq!(reports.iter().filter(|report| report.committed).count(), 1);
    assert!(
        !lake
            .table
            .append(ids([1]))
            .txn("app", 6)
            .await
            .unwrap()
            .committed
    );
    assert_eq!(
        (lake.rows().await, lake.files("part-").len()),
        ("1".into(), 1)
    );
}

#[tokio::test]
async fn c3_one_domain_has_one_writer_at_a_time() {
    race(
        "CLUSTER BY (id)",
        "ALTER TABLE t CLUSTER BY (v)",
        "ALTER TABLE t CLUSTER BY (v, id)",
        Some("rule C3"),
        "1,0 11,0 12,0 2,0",
    )
    .await;
}

#[tokio::test]
async fn c3_a_restore_or_a_new_definition_depends_on_the_clustering() {
    for ours in [
        "RESTORE t VERSION AS OF 1",
        "ALTER TABLE t ADD COLUMN note string",
    ] {
        race(
            "CLUSTER BY (id)",
            ours,
            "ALTER TABLE t CLUSTER BY (v)",
            Some("rule C3"),
            "1,0 11,0 12,0 2,0",
        )
        .await;
    }
}

#[tokio::test]
async fn c4_added_rows_conflict_where_they_could_match() {
    let (replace, strict) = (
        "INSERT INTO t REPLACE WHERE id = 5 VALUES (5, 1)",
        "TBLPROPERTIES (delta.isolationLevel = Serializable)",
    );
    race(
        "",
        replace,
        "INSERT INTO t REPLACE WHERE id = 5 VALUES (5, 2)",
        Some("rule C4"),
        "1,0 11,0 12,0 2,0 5,2",
    )
    .await;
    race(
        "",
        replace,
        "INSERT INTO t REPLACE WHERE id = 6 VALUES (6, 2)",
        None,
        "1,0 11,0 12,0 2,0 5,1 6,2",
    )
    .await;
    race(
        "",
        replace,
        "INSERT INTO t VALUES (5, 2)",
        None,
        "1,0 11,0 12,0 2,0 5,1 5,2",
    )
    .await;
    race(
        strict,
        replace,
        "INSERT INTO t VALUES (5, 2)",
        Some("rule C4"),
        "1,0 11,0 12,0 2,0 5,2",
    )
    .await;
}

#[tokio::test]
async fn c5_a_file_that_was_read_must_stay() {
    race(
        "",
        "DELETE FROM t WHERE id % 10 = 1 AND id % 3 = 1",
        "DELETE FROM t WHERE id > 10",
        Some("rule C5"),
        "1,0 2,0",
    )
    .await;
}

#[tokio::test]
async fn c6_a_file_is_removed_once() {
    race(
        "",
        "OPTIMIZE t",
        "OPTIMIZE t",
        Some("rule C6"),
        "1,0 11,0 12,0 2,0",
    )
    .await;
}

#[tokio::test]
async fn c7_a_vacuum_that_may_have_taken_our_files_stops_us() {
    race(
        "",
        "INSERT INTO t VALUES (5, 5)",
        "VACUUM t RETAIN 0 HOURS FORCE",
        Some("rule C7"),
        "1,0 11,0 12,0 2,0",
    )
    .await;
}

#[tokio::test]
async fn changes_and_optimize_redo_their_work() {
    for mode in ["", VECTORS] {
        race(
            mode,
            "UPDATE t SET v = v + 1",
            "UPDATE t SET v = v + 10 WHERE id = 1",
            None,
            "1,11 11,1 12,1 2,1",
        )
        .await;
        race(
            mode,
            "DELETE FROM t WHERE id = 1",
            "OPTIMIZE t",
            None,
            "11,0 12,0 2,0",
        )
        .await;
        race(
            mode,
            "OPTIMIZE t",
            "DELETE FROM t WHERE id = 1",
            None,
            "11,0 12,0 2,0",
        )
        .await;
        race(
            mode,
            "OPTIMIZE t ZORDER BY (id)",
            "INSERT INTO t VALUES (5, 5)",
            None,
            "1,0 11,0 12,0 2,0 5,5",
        )
        .await;
    }
}

#[tokio::test]
async fn changes_to_different_rows_of_one_file_combine_their_vectors() {
    for is_merge in [false, true] {
        let lake = Lake::remote(&format!(
            "(id long, v long) {VECTORS}; INSERT INTO t VALUES (1, 0), (2, 0), (3, 0)"
        ))
        .await;
        lake.interrupt("DELETE FROM t WHERE id = 2");
        lake.requests();
        match is_merge {
            true => drop(
                lake.table
                    .merge(ids([1]), "t.id = s.id")
                    .when_matched_update([("v", "9")])
                    .await
                    .unwrap(),
            ),
            false => drop(lake.run("UPDATE t SET v = 9 WHERE id = 1").await),
        }
        assert_eq!(
            lake.requests()
                .iter()
                .filter(|it| it.verb == "PUT" && it.path.contains("part-"))
                .count(),
            1
        );
        assert_eq!(lake.rows().await, "1,9 3,0");
    }
}

#[tokio::test]
async fn an_overwrite_notices_changes_since_the_snapshot_that_it_came_from() {
    let lake = two_files("").await;
    let read = lake.table.snapshot().await.unwrap();
    lake.run("UPDATE t SET v = 1 WHERE id = 1").await;
    assert_fails(
        lake.table
            .overwrite(read.scan().stream().await.unwrap())
            .based_on(&read)
            .await,
        Conflict,
        "UPDATE",
    );
}

#[tokio::test]
async fn an_idle_handle_does_not_reuse_a_version_that_clean_up_freed() {
    let lake = Lake::remote("(id long) TBLPROPERTIES (delta.checkpointInterval = 2)").await;
    let rival = lake.rival();
    for id in 1..=4 {
        rival.append(ids([id])).await.unwrap();
    }
    lake.calendar.skip(40 * DAY);
    assert!(rival.checkpoint().await.unwrap().log_files_deleted > 0);
    assert_eq!(lake.table.append(ids([5])).await.unwrap().version, 5);
    assert_eq!(lake.rows().await, "1 2 3 4 5");
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_writers_lose_nothing_on_disk_or_in_a_store() {
    for lake in [Lake::empty(), Lake::empty_remote()] {
        let write = async |writer: i64| {
            let table = lake.reopened();
            for nth in 0..10 {
                table.append(ids([writer * 10 + nth])).await?;
            }
            table.optimize().await
        };
        try_join_all((0..6).map(write)).await.unwrap();
        assert_eq!(lake.rows().await, text(&[ids(0..60)]));
    }
}

#[tokio::test]
async fn appends_through_one_handle_share_commits() {
    let lake = Lake::remote("(id long)").await;
    lake.store.set_hook(async |_| {
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        Fate::Pass
    });
    let reports = try_join_all((0..100).map(|id| lake.table.append(ids([id])).into_future()))
        .await
        .unwrap();
    assert!(reports.iter().all(|report| report.committed) && lake.version().await < 50);
    let first = lake.rival().at_version(reports[0].version).await.unwrap();
    assert_eq!(
        (rows(first.scan().filter("id = 0")).await, lake.rows().await),
        ("0".into(), text(&[ids(0..100)]))
    );
}

#[tokio::test]
async fn secrets_stay_out_of_messages() {
    let options =
        alluvium::Options::new().storage_option("aws_secret_access_key", "hunter2-hunter2");
    let refused = options
        .table("s3://user:hunter2-hunter2@bucket/t")
        .unwrap_err();
    assert!(!format!("{options:?} {refused:?}").contains("hunter2"));
}

#[tokio::test]
async fn optimize_gets_on_without_a_file_that_keeps_changing() {
    let lake = two_files(VECTORS).await;
    lake.table
        .append(batch([("id", longs(100..200)), ("v", longs(0..100))]))
        .await
        .unwrap();
    let (rival, next) = (lake.rival(), std::sync::atomic::AtomicI64::new(100));
    lake.store.set_hook(move |request| {
        let is_rewrite = request.verb == "PUT" && request.path.contains("part-");
        let delete = is_rewrite
            .then(|| rival.delete(format!("id = {}", next.fetch_add(1, Ordering::SeqCst))));
        async move {
            if let Some(delete) = delete {
                delete.await.unwrap();
            }
            Fate::Pass
        }
    });
    let report = lake.table.optimize().await.unwrap();
    assert_eq!(
        (
            report.removed.files,
            report.warnings.len(),
            lake.matching("id BETWEEN 100 AND 104").await
        ),
        (2, 1, "104,4".into())
    );
}
