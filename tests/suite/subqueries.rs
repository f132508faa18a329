//! Queries inside DELETE, UPDATE, MERGE and INSERT. The rows that a predicate selects are Spark's.

use alluvium::ErrorKind::{InvalidInput, Unsupported};
use alluvium::sql::Output;

use crate::lake::*;

async fn two_tables(properties: &str) -> Lake {
    Lake::with(&format!(
        "(id int, s string) {properties};
         INSERT INTO t VALUES (1, 'a'), (1, 'a'), (2, 'b'), (3, NULL), (NULL, 'n');
         CREATE TABLE u (id int, v string); INSERT INTO u VALUES (1, 'x'), (2, 'y'), (NULL, 'z')"
    ))
    .await
}

#[tokio::test]
async fn delete_takes_every_kind_of_subquery() {
    let all = "1,a 1,a 2,b 3,NULL NULL,n";
    for (predicate, left) in [
        ("id NOT IN (SELECT id FROM u)", all),
        (
            "id NOT IN (SELECT id FROM u WHERE id IS NOT NULL)",
            "1,a 1,a 2,b NULL,n",
        ),
        (
            "EXISTS (SELECT 1 FROM u WHERE u.id = t.id AND u.v > 'x')",
            "1,a 1,a 3,NULL NULL,n",
        ),
        ("id < (SELECT max(id) FROM t)", "3,NULL NULL,n"),
        ("id IN (SELECT id FROM u) OR s IS NULL", "NULL,n"),
        (
            "id BETWEEN 2 AND 3 AND id IN (SELECT id FROM u)",
            "1,a 1,a 3,NULL NULL,n",
        ),
        ("(SELECT count(*) FROM u) = 3", ""),
        ("(SELECT count(*) FROM u) = 0", all),
    ] {
        let lake = two_tables("").await;
        let output = lake.run(&format!("DELETE FROM t WHERE {predicate}")).await;
        let Output::Deleted(report) = output else {
            panic!("{output:?}")
        };
        assert_eq!(lake.rows().await, left, "{predicate}");
        assert_eq!(report.rows, 5 - left.split_whitespace().count() as u64);
    }
}

#[tokio::test]
async fn an_update_is_recorded_as_the_plain_statement_is() {
    let mut feeds = Vec::new();
    for predicate in ["id IN (1, 2)", "id IN (SELECT id FROM u)"] {
        let lake = two_tables("TBLPROPERTIES (delta.enableChangeDataFeed = true)").await;
        lake.run(&format!("UPDATE t SET s = upper(s) WHERE {predicate}"))
            .await;
        let info = lake.action(2, "commitInfo");
        assert_eq!(info["operation"], "UPDATE");
        assert_eq!(info["operationMetrics"]["numUpdatedRows"], "3");
        assert!(info["operationParameters"].to_string().contains(predicate));
        let changes = lake.table.changes(2).await.unwrap().into_vec().await;
        let without_times = changes.unwrap().into_iter();
        let feed = without_times.map(|batch| batch.project(&[0, 1, 2]).unwrap());
        feeds.push(text(&feed.collect::<Vec<_>>()));
    }
    assert_eq!(feeds[0], feeds[1]);
}

#[tokio::test]
async fn set_takes_subqueries_defaults_and_nested_fields() {
    let lake = two_tables("").await;
    lake.run("UPDATE t a SET a.s = (SELECT max(v) FROM u WHERE u.id = a.id), id = a.id + 1")
        .await;
    assert_eq!(lake.rows().await, "2,x 2,x 3,y 4,NULL NULL,NULL");

    let lake = Lake::with(
        "(id int, s struct<a: int, b: int>, n int);
         INSERT INTO t VALUES (1, named_struct('a', 1, 'b', 2), 3);
         UPDATE t SET s.a = (SELECT max(id) + 6 FROM t), n = DEFAULT",
    )
    .await;
    assert_eq!(lake.rows().await, "1,{a: 7, b: 2},NULL");
}

#[tokio::test]
async fn rows_that_only_compare_equal_are_told_apart() {
    let lake = Lake::with(
        "(x double, c char(3), a array<int>);
         INSERT INTO t VALUES (0D, 'a', array(1)), (CAST('-0.0' AS double), 'a', array(1)),
         (CAST('-0.0' AS double), 'b', array(1, 2));
         DELETE FROM t WHERE CAST(x AS string) IN (SELECT '-0.0') AND c IS NOT NULL AND size(a) = 1",
    )
    .await;
    assert_eq!(lake.rows().await, "-0.0,b,[1, 2] 0.0,a,[1]");
}

#[tokio::test]
async fn a_concurrent_change_makes_the_query_run_again() {
    let lake = Lake::remote("(id int); INSERT INTO t VALUES (1), (2), (3)").await;
    lake.interrupt("DELETE FROM t WHERE id = 3");
    lake.run("DELETE FROM t WHERE id < (SELECT max(id) FROM t)")
        .await;
    assert_eq!(lake.rows().await, "2");
}

#[tokio::test]
async fn with_stands_before_any_change() {
    let lake = Lake::with("(id int, s string)").await;
    let with = "WITH c AS (SELECT 1 AS id, 'a' AS s), d (id, s) AS (SELECT 2, 'b')";
    for (statement, rows) in [
        ("INSERT INTO t SELECT * FROM c", "1,a"),
        (
            "MERGE INTO t USING d ON t.id = d.id WHEN NOT MATCHED THEN INSERT *",
            "1,a 2,b",
        ),
        (
            "UPDATE t SET s = 'x' WHERE id IN (SELECT id FROM d)",
            "1,a 2,x",
        ),
        ("DELETE FROM t WHERE id IN (SELECT id FROM c)", "2,x"),
        (
            "INSERT INTO t WITH e AS (SELECT * FROM c) SELECT * FROM e",
            "1,a 2,x",
        ),
        ("INSERT OVERWRITE t TABLE d", "2,b"),
    ] {
        lake.run(&format!("{with} {statement}")).await;
        assert_eq!(lake.rows().await, rows, "{statement}");
    }
    let shadowed = "WITH t AS (SELECT 2 AS id) DELETE FROM t WHERE id IN (SELECT id FROM t)";
    lake.refuses(shadowed, InvalidInput, "WITH").await;
}

#[tokio::test]
async fn values_are_a_query_where_they_need_one() {
    let lake = Lake::with(
        "(id int, s string); INSERT INTO t VALUES (1, 'a') UNION ALL SELECT 2, 'b';
         MERGE INTO t USING VALUES (1, 'x'), (3, 'c') AS v(id, s) ON t.id = v.id
         WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *;
         MERGE INTO t USING (VALUES (2)) v(k) ON id = k WHEN MATCHED THEN DELETE;
         INSERT INTO t VALUES ((SELECT max(id) + 1 FROM t), 'd')",
    )
    .await;
    assert_eq!(lake.rows().await, "1,x 3,c 4,d");
}

#[tokio::test]
async fn an_insert_evolves_the_schema() {
    let lake = Lake::with(
        "(id int, d string);
         INSERT WITH SCHEMA EVOLUTION INTO t SELECT 7 AS x, 'c' AS y, 1.5 AS z;
         INSERT WITH SCHEMA EVOLUTION INTO t BY NAME SELECT true AS w, 8 AS id",
    )
    .await;
    assert_eq!(lake.rows().await, "7,c,1.5,NULL 8,NULL,NULL,true");
}

#[tokio::test]
async fn a_volatile_function_is_evaluated_for_each_of_identical_rows() {
    let lake = two_tables("").await;
    lake.run("UPDATE t SET s = uuid() WHERE id IN (SELECT min(id) FROM u) AND rand() < 2")
        .await;
    let rows = lake.matching("id = 1").await;
    let (first, second) = rows.split_once(' ').unwrap();
    assert_ne!(first, second);
    let mixed = "DELETE FROM t WHERE rand() < (SELECT 0.5)";
    lake.refuses(mixed, Unsupported, "rand()").await;
}
