//! Writes and merges whose input reads their own target.

use alluvium::ErrorKind::Conflict;
use alluvium::import::Source;
use futures::StreamExt;

use crate::lake::*;

const INCREMENT: &str =
    "MERGE INTO t USING t AS s ON t.id = s.id WHEN MATCHED THEN UPDATE SET n = s.n + 1";

async fn counters(properties: &str) -> Lake {
    Lake::remote(&format!(
        "(id long, n long) {properties}; INSERT INTO t VALUES (1, 0); INSERT INTO t VALUES (2, 0)"
    ))
    .await
}

/// Has another writer append a row between the first and the second look at the log.
fn append_between_looks(lake: &Lake, nth: usize) {
    let rival = lake.rival();
    let looks = std::sync::atomic::AtomicUsize::new(0);
    lake.before_request(
        move |request| {
            request.verb == "LIST" && looks.fetch_add(1, std::sync::atomic::Ordering::SeqCst) == nth
        },
        async move { drop(run_on(&rival, "INSERT INTO t VALUES (3, 0)").await.unwrap()) },
    );
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn three_processes_that_merge_a_table_into_itself_count_to_thirty() {
    let lake = Lake::with("(id long, n long); INSERT INTO t VALUES (1, 0)").await;
    let script = [INCREMENT; 10].join(";");
    std::thread::scope(|processes| {
        for _ in 0..3 {
            processes.spawn(|| crate::cli::run(&lake, &["sql", "--table", "t=t", &script]));
        }
    });
    assert_eq!(lake.rows().await, "1,30");
}

#[tokio::test]
async fn a_redone_merge_reads_its_source_again() {
    for properties in ["", VECTORS] {
        let lake = counters(properties).await;
        lake.interrupt(INCREMENT);
        lake.run(INCREMENT).await;
        assert_eq!(lake.rows().await, "1,2 2,2");
    }
}

#[tokio::test]
async fn what_a_source_read_counts_where_the_merge_touches_other_rows() {
    let lake = counters("").await;
    let first = lake.table.scan().filter("id = 1").stream().await.unwrap();
    lake.interrupt("UPDATE t SET n = 7 WHERE id = 1");
    lake.table
        .merge(first, "t.id = 2")
        .when_matched_update([("n", "s.n + 1")])
        .await
        .unwrap();
    assert_eq!(lake.rows().await, "1,7 2,8");
}

#[tokio::test]
async fn loading_a_table_over_itself_keeps_a_racing_append_once() {
    for nth in 0..5 {
        let lake = counters("").await;
        append_between_looks(&lake, nth);
        lake.table
            .load(Source::new([lake.table.url()]))
            .mode(alluvium::SaveMode::Overwrite)
            .await
            .unwrap();
        assert_eq!(lake.rows().await, "1,0 2,0 3,0", "before look {nth}");
    }
}

#[tokio::test]
async fn a_table_read_for_a_merge_is_read_again() {
    let lake = counters("").await;
    let source = Source::new([lake.table.url()])
        .read_for(&lake.table)
        .await
        .unwrap();
    lake.interrupt("UPDATE t SET n = 7");
    lake.table.upsert(source.rows, ["id"]).await.unwrap();
    assert_eq!(lake.rows().await, "1,7 2,7");
}

#[cfg(feature = "datafusion")]
#[tokio::test]
async fn queries_of_their_own_target_keep_a_racing_append_once() {
    for statement in [
        "INSERT OVERWRITE t SELECT * FROM t",
        "INSERT OVERWRITE t SELECT a.* FROM t a JOIN t b ON a.id = b.id",
        "CREATE OR REPLACE TABLE t AS SELECT * FROM t",
    ] {
        for nth in 0..4 {
            let lake = counters("").await;
            append_between_looks(&lake, nth);
            lake.run(statement).await;
            assert_eq!(
                lake.rows().await,
                "1,0 2,0 3,0",
                "{statement}, before look {nth}"
            );
        }
    }
}

#[cfg(feature = "datafusion")]
#[tokio::test]
async fn queries_of_their_own_target_are_run_again() {
    for (statement, expected) in [
        (
            "INSERT INTO t SELECT max(id) + 1, 0 FROM t",
            "1,0 2,0 3,0 4,0",
        ),
        (
            "MERGE INTO t USING (SELECT max(id) + 1 AS id, 0 AS n FROM t) s ON false WHEN NOT MATCHED THEN INSERT *",
            "1,0 2,0 3,0 4,0",
        ),
        ("INSERT OVERWRITE t SELECT id, n + 1 FROM t", "1,2 2,2"),
    ] {
        let lake = counters("").await;
        lake.interrupt(statement);
        lake.run(statement).await;
        assert_eq!(lake.rows().await, expected, "{statement}");
    }
    let lake = counters("").await;
    lake.interrupt("ALTER TABLE t ADD COLUMN note string; UPDATE t SET note = 'kept'");
    assert_fails(
        lake.try_run("INSERT OVERWRITE t SELECT * FROM t").await,
        Conflict,
        "columns changed",
    );
    assert_eq!(lake.rows().await, "1,0,kept 2,0,kept");
}

#[tokio::test]
async fn a_scan_that_is_written_back_loses_no_other_writers_change() {
    let lake = counters("").await;
    let rival = lake.rival();
    let rows = lake.table.scan().stream().await.unwrap();
    run_on(&rival, "INSERT INTO t VALUES (3, 0)").await.unwrap();
    lake.table.overwrite(rows).await.unwrap();
    assert_eq!(lake.rows().await, "1,0 2,0 3,0");

    let rows = lake.reopened().scan().stream().await.unwrap();
    run_on(&rival, "DELETE FROM t WHERE id > 1").await.unwrap();
    let report = lake.table.append(rows).await.unwrap();
    assert_eq!(lake.rows().await, "1,0 1,0");
    let commit = json_lines(
        &lake
            .stored(&log_name(report.version, "json"))
            .await
            .unwrap(),
    );
    assert_eq!(commit[0]["commitInfo"]["isBlindAppend"], false);
}

#[tokio::test]
async fn rows_that_cannot_be_read_again_conflict_with_a_change_to_them() {
    let lake = counters("").await;
    let snapshot = lake.table.snapshot().await.unwrap();
    lake.run("OPTIMIZE t").await;
    lake.table
        .upsert(snapshot.scan().stream().await.unwrap(), ["id"])
        .await
        .unwrap();

    let snapshot = lake.table.snapshot().await.unwrap();
    let mut begun = lake.table.scan().stream().await.unwrap();
    begun.next().await.unwrap().unwrap();
    run_on(&lake.rival(), "UPDATE t SET n = 7").await.unwrap();
    assert_fails(lake.table.overwrite(begun).await, Conflict, "time travel");
    assert_fails(
        lake.table
            .overwrite(snapshot.scan().stream().await.unwrap())
            .await,
        Conflict,
        "time travel",
    );
    assert_fails(
        lake.table
            .upsert(snapshot.scan().stream().await.unwrap(), ["id"])
            .await,
        Conflict,
        "time travel",
    );
    assert_eq!(lake.rows().await, "1,7 2,7");
}

#[tokio::test]
async fn rows_that_a_program_means_as_they_were_are_written_so() {
    let lake = counters("").await;
    let delete = lake.table.delete("id = 1");
    let saved = lake.table.scan().filter("id = 1").stream().await.unwrap();
    delete.await.unwrap();
    lake.table.append(saved).await.unwrap();
    assert_eq!(lake.rows().await, "1,0 2,0");

    lake.run("UPDATE t SET n = 7").await;
    let then = lake.table.at_version(2).await.unwrap();
    lake.table
        .overwrite(then.scan().stream().await.unwrap())
        .await
        .unwrap();
    assert_eq!(lake.rows().await, "1,0 2,0");
    lake.run(
        "MERGE INTO t USING t VERSION AS OF 5 AS s ON t.id = s.id WHEN MATCHED THEN UPDATE SET *",
    )
    .await;
    assert_eq!(lake.rows().await, "1,7 2,7");
}

#[tokio::test]
async fn a_merge_never_works_on_a_version_from_before_it_began() {
    let lake = counters("").await;
    let saved = lake.table.scan().filter("id = 1").stream().await.unwrap();
    lake.table.delete("id = 1").await.unwrap();
    assert_fails(
        lake.table
            .merge(saved, "t.id = s.id")
            .when_not_matched_insert_all()
            .await,
        Conflict,
        "time travel",
    );

    for key in [3, 4] {
        let scan = if key == 3 {
            lake.table.scan()
        } else {
            lake.table.snapshot().await.unwrap().scan()
        };
        let source = scan.filter("id = 2 OR n < 0").stream().await.unwrap();
        lake.run(&format!("INSERT INTO t VALUES ({key}, 0)")).await;
        let merge = lake.table.merge(source, format!("t.id = {key}"));
        merge
            .when_matched_update([("n", "7")])
            .when_not_matched_insert_all()
            .await
            .unwrap();
    }
    assert_eq!(lake.rows().await, "2,0 3,7 4,7");
}

#[tokio::test]
async fn an_overwrite_from_a_snapshot_keeps_later_appends_and_says_so() {
    let lake = counters("").await;
    let snapshot = lake.table.snapshot().await.unwrap();
    lake.run("INSERT INTO t VALUES (3, 0)").await;
    let report = lake
        .table
        .overwrite(snapshot.scan().stream().await.unwrap())
        .await
        .unwrap();
    assert_eq!(lake.rows().await, "1,0 2,0 3,0");
    assert!(report.warnings[0].contains("appended since"));
}
