//! Queries through DataFusion.

use alluvium::ErrorKind::{InvalidInput, NotFound, Unsupported};
use alluvium::sql::Output;

use crate::lake::*;

async fn batches(lake: &Lake, query: &str) -> Vec<alluvium::arrow::array::RecordBatch> {
    let Output::Rows(rows) = lake.run(query).await else {
        panic!("{query} gave no rows")
    };
    rows.into_vec().await.unwrap()
}

pub async fn select(lake: &Lake, query: &str) -> String {
    text(&batches(lake, query).await)
}

async fn people() -> Lake {
    Lake::with(
        "(Id int, Name string, Home struct<City:string>, p int) PARTITIONED BY (p)
         TBLPROPERTIES (delta.enableDeletionVectors = true, delta.columnMapping.mode = name, delta.enableChangeDataFeed = true);
         INSERT INTO t VALUES (1, 'Ann', struct('Oslo'), 0), (2, 'Bo`$1`', NULL, 0), (3, 'Cy', struct('Rome'), 1);
         DELETE FROM t WHERE id = 1",
    )
    .await
}

#[tokio::test]
async fn queries_see_vectors_mapping_history_and_changes() {
    let lake = people().await;
    let path = format!(
        "SELECT d.ID FROM delta.`{}` d WHERE name = 'Bo`$1`'",
        lake.path("").display()
    );
    let cases = [
        ("SELECT count(*), sum(id) / 2 FROM T", "2,2.5"),
        (&path, "2"),
        (
            "SELECT home.city FROM t VERSION AS OF 1 WHERE HOME.CITY < 'P'",
            "Oslo",
        ),
        (
            "SELECT count(*) FROM t TIMESTAMP AS OF '2999-01-01' AS x WHERE x.p = 0",
            "1",
        ),
        (
            "SELECT id, _change_type FROM table_changes('t', 2)",
            "1,delete",
        ),
        (
            "SELECT old.id FROM t VERSION AS OF 1 old LEFT JOIN t ON t.id = old.id WHERE t.id IS NULL",
            "1",
        ),
        (
            "WITH t AS (SELECT id + 1 AS id FROM t) SELECT max(id) FROM t",
            "4",
        ),
        (
            "SELECT pmod(-p, 2), if(count(*) > 0, 'some', 'none') FROM t GROUP BY pmod(-p, 2)",
            "0,some 1,some",
        ),
        (
            "SELECT id FROM t WHERE id IN (SELECT max(id) FROM t WHERE p = 0) LIMIT 5",
            "2",
        ),
        ("SELECT count(*) FROM (SELECT * FROM t LIMIT 1)", "1"),
        ("SELECT 1L + 1, concat('a', NULL)", "2,NULL"),
    ];
    for (query, expected) in cases {
        assert_eq!(select(&lake, query).await, expected, "{query}");
    }
    let named = batches(
        &lake,
        "SELECT id, home.city, upper(name) AS Loud, p + 1 FROM t",
    )
    .await[0]
        .schema();
    assert_eq!(
        named
            .fields()
            .iter()
            .map(|it| it.name().as_str())
            .collect::<Vec<_>>(),
        ["Id", "City", "Loud", "p + 1"]
    );
    lake.refuses("SELECT * FROM nowhere", NotFound, "nowhere")
        .await;
    lake.refuses("SELECT * FROM t WHERE id = 'x'", InvalidInput, "'x'")
        .await;
}

#[tokio::test]
async fn tables_have_suffixes_histories_and_file_metadata() {
    let lake = people().await;
    for (query, expected) in [
        ("SELECT count(*) FROM t@v1", "3"),
        (
            "SELECT count(*) FROM t@29990101000000000 x WHERE x.p = 0",
            "1",
        ),
        (
            "SELECT version FROM (DESCRIBE HISTORY t) WHERE operationMetrics['numDeletedRows'] = 1",
            "2",
        ),
        (
            "SELECT numFiles, partitionColumns[0] FROM (DESCRIBE DETAIL t)",
            "2,p",
        ),
        (
            "SELECT id, t._metadata.file_size > 0 FROM t WHERE _metadata.file_name LIKE '%.parquet'",
            "2,true 3,true",
        ),
        (
            "SELECT count(DISTINCT _metadata.file_path), count(*) FROM t@v1",
            "2,3",
        ),
        (
            "SELECT * EXCEPT (home) FROM t WHERE _metadata.file_size > 0 AND id = 3",
            "3,Cy,1",
        ),
        ("SELECT value FROM range(2)", "0 1"),
        (
            "SELECT p, (SELECT id FROM t@v1 b WHERE a.p = b.p ORDER BY id DESC LIMIT 1) FROM t a",
            "0,2 1,3",
        ),
    ] {
        assert_eq!(select(&lake, query).await, expected, "{query}");
    }
}

#[tokio::test]
async fn chains_that_name_each_link_twice_do_not_double() {
    let lake = people().await;
    let mut aliases = "CAST(id AS bigint) AS a0".to_owned();
    let mut steps = "SELECT id FROM t".to_owned();
    for link in 0..40 {
        aliases += &format!(", a{link} + a{link} AS a{}", link + 1);
        steps = format!("SELECT if(id = 0, 1, id) AS id FROM ({steps})");
    }
    let doubled = format!("SELECT a40 FROM (SELECT {aliases} FROM t WHERE id = 2)");
    assert_eq!(select(&lake, &doubled).await, (2u64 << 40).to_string());
    assert_eq!(select(&lake, &format!("{steps} WHERE id = 3")).await, "3");

    let long = ["id"; 120].join(" + ");
    let grouped = format!("SELECT {long}, count(*) FROM t GROUP BY {long} HAVING {long} > 240");
    assert_eq!(select(&lake, &grouped).await, "360,1");
}

#[tokio::test]
async fn what_only_datafusion_knows_is_refused_by_name() {
    let lake = people().await;
    for (query, cause) in [
        ("SELECT arrow_typeof(id) FROM t", "arrow_typeof()"),
        ("SELECT approx_median(id) FROM t", "approx_median()"),
        ("SELECT DISTINCT ON (p) id FROM t", "DISTINCT ON"),
        (
            "SELECT id FROM t a WHERE 1 IN (SELECT rank() OVER (ORDER BY id) FROM t WHERE p = a.p)",
            "window",
        ),
    ] {
        lake.refuses(query, Unsupported, cause).await;
    }
}

#[tokio::test]
async fn queries_feed_writes_and_merges() {
    let lake = people().await;
    lake.run(
        "CREATE TABLE c PARTITIONED BY (p) AS SELECT id, p FROM t;
         INSERT INTO c SELECT id + 10, 5 FROM t;
         INSERT OVERWRITE c SELECT * FROM c WHERE id != 2;
         MERGE INTO c USING (SELECT max(id) AS id FROM t) s ON c.id = s.id WHEN MATCHED THEN DELETE",
    )
    .await;
    assert_eq!(select(&lake, "SELECT * FROM c").await, "12,5 13,5");
}

/// A gauge of the scan of `t`, after `query` has run.
async fn gauge(lake: &Lake, query: &str, name: &str) -> u64 {
    let plan = select(lake, &format!("EXPLAIN ANALYZE {query}")).await;
    let scan = plan
        .lines()
        .find(|line| line.contains("/t,"))
        .unwrap_or_else(|| panic!("{plan}"));
    scan.split_once(&format!("{name}="))
        .unwrap()
        .1
        .split([',', ']'])
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_joins_keys_skip_files_at_every_level() {
    let (lake, mut random) = (Lake::empty(), fastrand::Rng::with_seed(1));
    let mut column = |most: i64| longs((0..100_000).map(|_| random.i64(0..most)));
    let facts = batch([
        ("store", column(1000)),
        ("item", column(1000)),
        ("ticket", longs((0..100_000).map(|id| id * 7))),
        ("p", column(2)),
    ]);
    lake.table.append(facts).partition_by(["p"]).await.unwrap();
    lake.run(
        "CREATE TABLE d AS SELECT value AS id, CAST(value DIV 10 AS string) AS region FROM generate_series(0, 999);
         CREATE BLOOMFILTER INDEX ON t FOR COLUMNS (ticket)",
    )
    .await;
    lake.table
        .optimize()
        .zorder_by(["store", "item"])
        .max_rows_per_file(1000)
        .await
        .unwrap();
    let files = lake.table.detail().await.unwrap().num_files;

    let star = "SELECT count(*) FROM t JOIN d s ON store = s.id JOIN d i ON item = i.id WHERE s.region = '3' AND i.region = '50'";
    let direct = lake
        .table
        .scan()
        .filter("store BETWEEN 30 AND 39 AND item BETWEEN 500 AND 509")
        .count()
        .await
        .unwrap();
    assert_eq!(select(&lake, star).await, direct.to_string());
    assert!(gauge(&lake, star, "data_files_read").await * 5 < files);
    let join = |column: &str, id: i64| {
        format!("SELECT count(*) FROM t JOIN d ON {column} = id WHERE id % 1000 = {id}")
    };
    assert!(gauge(&lake, &join("p", 1), "files_skipped_by_partition").await >= 50);
    assert!(gauge(&lake, &join("ticket", 994), "files_skipped_by_index").await >= 50);
}

/// On one thread, the timeout can fire only if the query yields.
#[tokio::test]
async fn an_endless_join_can_be_cancelled() {
    let lake = Lake::empty();
    for condition in ["true", "a.id % 2 = b.id % 2"] {
        let query = format!(
            "SELECT sum(a.id * b.id % 7) FROM range(300000) a JOIN range(300000) b ON {condition}"
        );
        let patience = std::time::Duration::from_millis(500);
        let run = tokio::time::timeout(patience, lake.run(&query));
        assert!(run.await.is_err());
    }
}
