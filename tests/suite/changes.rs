//! DELETE, UPDATE, MERGE and overwrites, with and without deletion vectors.

use alluvium::ErrorKind::InvalidInput;
use alluvium::sql::Output;

use crate::lake::*;

/// The same table in each mode, with a source `s` of the same columns.
async fn both(columns: &str, target: &str, source: &str) -> [Lake; 2] {
    let insert = |name: &str, rows: &str| {
        if rows.is_empty() {
            String::new()
        } else {
            format!("INSERT INTO {name} VALUES {rows};")
        }
    };
    let script = |mode: &str| {
        format!(
            "{columns} {mode}; CREATE TABLE s {columns}; {} {}",
            insert("t", target),
            insert("s", source)
        )
    };
    [
        Lake::with(&script("")).await,
        Lake::with(&script(VECTORS)).await,
    ]
}

#[tokio::test]
async fn only_true_selects_a_row() {
    for lake in both(
        "(x int, s struct<a:int>)",
        "(4, struct(1)), (9, NULL), (NULL, struct(2))",
        "",
    )
    .await
    {
        lake.run("DELETE FROM t WHERE x = 4").await;
        assert_eq!(lake.rows().await, "9,NULL NULL,{a: 2}");
        lake.run("UPDATE t SET x = 0 WHERE s.a != 5").await;
        assert_eq!(lake.rows().await, "0,{a: 2} 9,NULL");
        lake.run("INSERT INTO t REPLACE WHERE s.a < 9 VALUES (1, struct(3))")
            .await;
        assert_eq!(lake.rows().await, "1,{a: 3} 9,NULL");
    }
}

#[tokio::test]
async fn a_rewritten_file_keeps_the_rows_that_the_filter_passed_over() {
    let lake = Lake::empty();
    let table = lake
        .options
        .clone()
        .memory_limit(1 << 20)
        .table(lake.path(""))
        .unwrap();
    table
        .append(batch([
            ("id", longs(0..200_000)),
            ("v", longs(vec![0; 200_000])),
        ]))
        .max_rows_per_file(70_000)
        .await
        .unwrap();
    let merge = table
        .merge(ids([5, 69_999, 150_000]), "t.id = s.id AND t.id > 100")
        .when_matched_update([("v", "1")]);
    assert_eq!(merge.await.unwrap().rows_updated, 2);
    assert_eq!(lake.matching("v = 1").await, "150000,1 69999,1");
    assert_eq!(table.scan().skipping(false).count().await.unwrap(), 200_000);
}

#[tokio::test]
async fn two_source_rows_may_not_change_one_target_row() {
    for lake in both(
        "(id int, v int)",
        "(1, 0), (2, 0)",
        "(1, 5), (1, 6), (3, 1), (3, 2)",
    )
    .await
    {
        let merge = |clauses: &str| format!("MERGE INTO t USING s ON t.id = s.id {clauses}");
        lake.refuses(
            &merge("WHEN MATCHED THEN UPDATE SET *"),
            InvalidInput,
            "id = 1",
        )
        .await;
        lake.refuses(
            &merge("WHEN MATCHED AND s.v > 0 THEN DELETE"),
            InvalidInput,
            "id = 1",
        )
        .await;
        assert_eq!(lake.files("part-").len(), 1);
        lake.run(&merge("WHEN MATCHED AND s.v = 6 THEN UPDATE SET *"))
            .await;
        lake.run(&merge("WHEN NOT MATCHED THEN INSERT *")).await;
        assert_eq!(lake.rows().await, "1,6 2,0 3,1 3,2");
        lake.run(&merge("WHEN MATCHED THEN DELETE")).await;
        assert_eq!(lake.rows().await, "2,0");
    }
}

#[tokio::test]
async fn the_on_condition_does_not_prune_for_unmatched_target_rows() {
    let merge = "MERGE INTO t USING s ON t.id = s.id AND t.p = 1 WHEN NOT MATCHED BY SOURCE AND t.id > 0 THEN DELETE";
    for (source, left) in [("(1, 1)", "0,2 1,1"), ("", "0,2")] {
        for lake in both(
            "(id int, p int) PARTITIONED BY (p)",
            "(1, 1), (2, 1), (1, 2), (0, 2)",
            source,
        )
        .await
        {
            lake.run(merge).await;
            assert_eq!(lake.rows().await, left);
        }
    }
}

#[tokio::test]
async fn null_keys_match_only_when_asked() {
    for lake in both(
        "(id int, p int, v int) PARTITIONED BY (p)",
        "(NULL, NULL, 0)",
        "(NULL, NULL, 1), (5, 5, 1)",
    )
    .await
    {
        let upsert = |on: &str| {
            format!(
                "MERGE INTO t USING s ON {on} WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *"
            )
        };
        lake.run(&upsert("t.id <=> s.id AND t.p <=> s.p")).await;
        assert_eq!(lake.rows().await, "5,5,1 NULL,NULL,1");
        lake.run(&upsert("t.id = s.id")).await;
        assert_eq!(lake.rows().await, "5,5,1 NULL,NULL,1 NULL,NULL,1");
    }
}

#[tokio::test]
async fn a_merge_reads_its_source_once_and_probes_only_files_with_its_keys() {
    let lake = Lake::empty();
    lake.table
        .append(ids(0..1000))
        .max_rows_per_file(100)
        .await
        .unwrap();
    let mut next = [5, 995, 2000]
        .into_iter()
        .map(|id| alluvium::Result::<_>::Ok(ids([id])));
    let source = futures::stream::iter(std::iter::from_fn(move || next.next()));
    let report = lake
        .table
        .upsert(
            alluvium::Batches::from_stream(ids([]).schema(), source),
            ["id"],
        )
        .await
        .unwrap();
    assert_eq!(
        (
            report.source_rows,
            report.files_probed,
            report.rows_updated,
            report.rows_inserted
        ),
        (3, 2, 2, 1)
    );
}

#[tokio::test]
async fn a_source_larger_than_memory_spills() {
    let lake = Lake::with(&format!("(id long, v long) {VECTORS}")).await;
    let rows = |range: std::ops::Range<i64>, v: i64| {
        batch([("id", longs(range.clone())), ("v", longs(range.map(|_| v)))])
    };
    lake.table.append(rows(0..60_000, 0)).await.unwrap();
    let small = |spill: &str| {
        lake.options
            .clone()
            .memory_limit(1 << 20)
            .spill_dir(lake.path(spill))
            .table(lake.path(""))
            .unwrap()
    };
    assert!(
        small("missing")
            .upsert(rows(30_000..90_000, 1), ["id"])
            .await
            .unwrap_err()
            .to_string()
            .contains("spill")
    );
    let report = small("..")
        .upsert(rows(30_000..90_000, 1), ["id"])
        .await
        .unwrap();
    assert_eq!(
        (report.rows_updated, report.rows_inserted),
        (30_000, 30_000)
    );
    assert_eq!(
        lake.table
            .scan()
            .filter("v = int(id >= 30000)")
            .count()
            .await
            .unwrap(),
        90_000
    );
}

#[tokio::test]
async fn a_merge_can_add_the_sources_columns() {
    let lake = Lake::with(
        "(id int); INSERT INTO t VALUES (1), (2); CREATE TABLE s (id int, v string); INSERT INTO s VALUES (2, 'b')",
    )
    .await;
    lake.run(
        "MERGE WITH SCHEMA EVOLUTION INTO t USING s ON t.id = s.id WHEN MATCHED THEN UPDATE SET *",
    )
    .await;
    assert_eq!(lake.rows().await, "1,NULL 2,b");
}

#[tokio::test]
async fn whole_files_go_unread_and_empty_tables_succeed() {
    let lake =
        Lake::remote("(x int, p int) PARTITIONED BY (p); DELETE FROM t WHERE x = 1; UPDATE t SET x = 1; OPTIMIZE t")
            .await;
    assert!(!lake.table.append(Vec::new()).await.unwrap().committed);
    assert_eq!(lake.version().await, 0);
    lake.run("INSERT INTO t VALUES (1, 1), (2, 1), (3, 2), (9, 3)")
        .await;
    lake.requests();
    let Output::Deleted(report) = lake.run("DELETE FROM t WHERE p = 1 OR x > 5").await else {
        panic!()
    };
    assert_eq!((report.rows, report.removed.files), (3, 2));
    assert!(lake.requests().iter().all(|it| !it.path.contains("part-")));
}

#[tokio::test]
async fn an_overwrite_stays_inside_its_scope() {
    let lake =
        Lake::with("(id long, p long) PARTITIONED BY (p); INSERT INTO t VALUES (1, 1), (2, 2)")
            .await;
    lake.refuses(
        "INSERT INTO t REPLACE WHERE p = 1 VALUES (3, 1), (4, 2)",
        InvalidInput,
        "p = 2",
    )
    .await;
    let write = || {
        lake.table
            .overwrite(batch([("id", longs([7])), ("p", longs([7]))]))
            .partition_by(["id"])
    };
    assert_fails(write().await, InvalidInput, "partitioned by (p)");
    lake.run("INSERT OVERWRITE t PARTITION (p = 1) VALUES (5)")
        .await;
    assert_eq!(lake.rows().await, "2,2 5,1");
    write()
        .schema_mode(alluvium::SchemaMode::Overwrite)
        .await
        .unwrap();
    assert_eq!(
        (
            lake.rows().await,
            lake.table.detail().await.unwrap().partition_columns
        ),
        ("7,7".into(), vec!["id".into()])
    );
}

#[tokio::test]
async fn constraints_hold_for_the_final_rows_of_every_write() {
    for lake in both("(id int not null, v int)", "(1, 1)", "(1, -5), (2, -5)").await {
        lake.refuses(
            "ALTER TABLE t ADD CONSTRAINT big CHECK (v > 1)",
            InvalidInput,
            "v = 1",
        )
        .await;
        lake.run("ALTER TABLE t ADD CONSTRAINT positive CHECK (v > 0)")
            .await;
        let merge = |clause: &str| format!("MERGE INTO t USING s ON t.id = s.id WHEN {clause}");
        lake.refuses("INSERT INTO t VALUES (3, NULL)", InvalidInput, "positive")
            .await;
        lake.refuses("UPDATE t SET v = 0", InvalidInput, "positive")
            .await;
        lake.refuses(
            &merge("NOT MATCHED THEN INSERT *"),
            InvalidInput,
            "positive",
        )
        .await;
        lake.refuses(
            &merge("NOT MATCHED THEN INSERT (v) VALUES (1)"),
            InvalidInput,
            "NOT NULL",
        )
        .await;
        lake.run(&merge("MATCHED THEN UPDATE SET v = -s.v")).await;
        lake.run("ALTER TABLE t DROP CONSTRAINT positive; INSERT INTO t VALUES (3, NULL)")
            .await;
        assert_eq!(lake.rows().await, "1,5 3,NULL");
    }
}

#[tokio::test]
async fn an_update_reads_the_old_row_and_moves_it_between_partitions() {
    let columns = "(a int, b int, p int, sum int GENERATED ALWAYS AS (a + p)) PARTITIONED BY (p)";
    for lake in both(columns, "(1, 2, 3), (7, 7, 3)", "").await {
        lake.run("UPDATE t SET a = b, b = a, p = a WHERE a = 1")
            .await;
        assert_eq!(lake.matching("p = 1").await, "2,1,1,3");
        assert_eq!(lake.matching("p = 3").await, "7,7,3,10");
        lake.refuses("UPDATE t SET sum = 0", InvalidInput, "generated")
            .await;
    }
}

#[tokio::test]
async fn history_has_sparks_names_as_strings() {
    let lake = Lake::with(
        "(x int); INSERT INTO t VALUES (1), (2); DELETE FROM t WHERE x = 1; UPDATE t SET x = 3",
    )
    .await;
    let history = lake.table.history().await.unwrap();
    let names: Vec<_> = history
        .iter()
        .filter_map(|entry| entry.operation.as_deref())
        .collect();
    assert_eq!(names, ["UPDATE", "DELETE", "WRITE", "CREATE TABLE"]);
    assert_eq!(
        [
            &history[1].operation_metrics["numDeletedRows"],
            &history[1].operation_metrics["numCopiedRows"]
        ],
        ["1", "1"]
    );
    for info in (0..4).map(|version| lake.action(version, "commitInfo")) {
        let values = ["operationMetrics", "operationParameters"]
            .iter()
            .flat_map(|key| info[key].as_object().unwrap().values());
        assert!(
            values.into_iter().all(serde_json::Value::is_string),
            "{info}"
        );
    }
}
