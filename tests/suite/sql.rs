//! How statements name, make and drop tables. The other modules use the rest of them.

use alluvium::ErrorKind::{AlreadyExists, InvalidInput, NotFound};
use alluvium::sql::{Output, Session};

use crate::lake::*;

#[tokio::test]
async fn dropping_a_name_deletes_files_only_in_the_warehouse() {
    let lake = Lake::with(
        "(x int); INSERT INTO t VALUES (1); CREATE TABLE Own (x int); INSERT INTO OWN VALUES (2)",
    )
    .await;
    let mut session = Session::new(lake.options.clone());
    session
        .execute(&format!(
            "CREATE TABLE named USING DELTA LOCATION '{}'",
            lake.path("").display()
        ))
        .await
        .unwrap();
    session.execute("drop table NAMED").await.unwrap();
    assert_fails(
        session.execute("DELETE FROM named").await,
        NotFound,
        "named",
    );
    assert_eq!(lake.rows().await, "1");

    lake.refuses(
        &format!("DROP TABLE delta.`{}`", lake.path("").display()),
        InvalidInput,
        "path",
    )
    .await;
    lake.refuses("DROP TABLE `..`", InvalidInput, "warehouse")
        .await;
    lake.run("DROP TABLE own; DROP TABLE IF EXISTS own").await;
    assert!(!lake.path("../own").exists());
    lake.refuses("DROP TABLE own", NotFound, "own").await;
}

#[tokio::test]
async fn create_leaves_refuses_or_replaces_a_table_that_is_there() {
    let lake =
        Lake::with("(x int, CONSTRAINT small CHECK (x < 5)) PARTITIONED BY (p string); INSERT INTO t VALUES (1, 'a')")
            .await;
    lake.refuses("INSERT INTO t VALUES (9, 'a')", InvalidInput, "small")
        .await;
    lake.refuses("CREATE TABLE t (y int)", AlreadyExists, "exists")
        .await;
    lake.refuses(
        &format!(
            "CREATE TABLE u (y int) LOCATION '{}'",
            lake.path("").display()
        ),
        AlreadyExists,
        "other columns",
    )
    .await;
    lake.run(
        "CREATE TABLE IF NOT EXISTS t (y int); CREATE OR REPLACE TABLE t (y long not null); INSERT INTO t VALUES (9)",
    )
    .await;
    assert_eq!(
        (
            lake.rows().await,
            lake.table.detail().await.unwrap().columns
        ),
        ("9".into(), vec!["y long not null".into()])
    );
}

#[tokio::test]
async fn aliases_qualify_columns_and_a_slip_is_no_alias() {
    let lake = Lake::with("(x int, s string); INSERT INTO t VALUES (1, 'a.x'), (2, 'b')").await;
    lake.run("UPDATE t AS a SET a.x = a.x + 10 WHERE a.s = 'a.x' -- a comment; with a semicolon")
        .await;
    lake.run(&format!(
        "DELETE FROM delta.`{}` d WHERE d.x = 2",
        lake.path("").display()
    ))
    .await;
    lake.refuses("DELETE FROM t WHER", InvalidInput, "WHER")
        .await;
    assert_eq!(lake.rows().await, "11,a.x");
}

#[tokio::test]
async fn copy_into_loads_each_file_once_unless_forced() {
    let lake = Lake::with("(id int, name string)").await;
    let path = lake.path("../rows.txt");
    std::fs::write(&path, "1|a\n").unwrap();
    let copy = format!(
        "COPY INTO t FROM '{}' FILEFORMAT = CSV FORMAT_OPTIONS ('header' = 'false', sep = '|')",
        path.display()
    );
    lake.run(&format!(
        "{copy}; {copy}; {copy} COPY_OPTIONS ('force' = 'true')"
    ))
    .await;
    assert_eq!(lake.rows().await, "1,a 1,a");
}

#[tokio::test]
async fn convert_describe_and_restore_by_time() {
    let lake = Lake::with("(x int, p int) PARTITIONED BY (p); INSERT INTO t VALUES (1, 2)").await;
    std::fs::remove_dir_all(lake.path("_delta_log")).unwrap();
    lake.run(&format!(
        "CONVERT TO DELTA parquet.`{}` PARTITIONED BY (p long); DELETE FROM t",
        lake.path("").display()
    ))
    .await;
    let Output::History(history) = lake.run("DESCRIBE HISTORY t LIMIT 2").await else {
        panic!()
    };
    lake.run(&format!(
        "RESTORE t TO TIMESTAMP AS OF '{}'",
        history[1].timestamp.to_rfc3339()
    ))
    .await;
    let Output::Detail(detail) = lake.run("DESCRIBE DETAIL t").await else {
        panic!()
    };
    assert_eq!((detail.num_files, &detail.columns[1][..]), (1, "p long"));
}

#[tokio::test]
async fn cache_select_fills_the_disk_cache() {
    let lake = Lake::remote("(x int); INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)").await;
    let cached = lake
        .options
        .clone()
        .cache_dir(lake.folder.path())
        .table("test:///t")
        .unwrap();
    run_on(&cached, "CACHE SELECT x FROM t WHERE x = 2")
        .await
        .unwrap();
    lake.requests();
    assert_eq!(rows(cached.scan()).await, "1 2");
    assert_eq!(
        lake.requests()
            .iter()
            .filter(|it| it.path.contains("part-"))
            .count(),
        1
    );
}

#[cfg(not(feature = "datafusion"))]
#[tokio::test]
async fn a_query_says_which_feature_it_needs() {
    Lake::with("(x int)")
        .await
        .refuses(
            "SELECT * FROM t",
            alluvium::ErrorKind::Unsupported,
            "--features datafusion",
        )
        .await;
}
