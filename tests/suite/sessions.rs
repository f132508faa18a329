//! What a session keeps, and what a warehouse keeps for it: settings, databases, names and views.

use alluvium::ErrorKind::{AlreadyExists, Corrupt, InvalidInput, NotFound, Unsupported};
use alluvium::sql::{Output, Session};
use alluvium::{Options, Table, WarningKind};
use serde_json::{Value, json};

use crate::lake::*;

async fn shown(lake: &Lake, script: &str) -> Vec<String> {
    match lake.run(script).await {
        Output::Rows(rows) => lines(&rows.into_vec().await.unwrap()),
        other => panic!("{script}: {other:?}"),
    }
}

/// The first column of each row.
async fn names(lake: &Lake, script: &str) -> String {
    let rows = shown(lake, script).await;
    let names: Vec<_> = rows.iter().filter_map(|it| it.split(',').next()).collect();
    names.join(" ")
}

fn table_in(lake: &Lake, folder: &str) -> Table {
    Table::new(lake.folder.path().join(folder)).unwrap()
}

/// The rows of the table that a new session finds under this name.
async fn rows_of(lake: &Lake, name: &str) -> String {
    let described = shown(lake, &format!("DESCRIBE EXTENDED {name}")).await;
    let location = described.iter().find_map(|it| it.strip_prefix("Location,"));
    let table = Table::new(location.unwrap().trim_end_matches(',')).unwrap();
    rows(table.scan()).await
}

#[tokio::test]
async fn the_time_zone_reaches_registered_tables_and_those_in_memory() {
    let lake = Lake::with("(n int, at timestamp)").await;
    let insert = |n| format!("INSERT INTO t VALUES ({n}, '2024-01-01 12:00:00')");
    lake.run(&format!(
        "CREATE TABLE m (x int) LOCATION 'memory:///m'; SET TIME ZONE 'Asia/Tokyo'; {}; \
         INSERT INTO m VALUES (1); SET spark.sql.session.timeZone = -08:00; {}; \
         SET TIME ZONE INTERVAL 1 HOUR 30 MINUTES; {}; RESET; {}; \
         SET TIME ZONE INTERVAL '-02:00' HOUR TO MINUTE; {}",
        insert(3),
        insert(20),
        insert(10),
        insert(12),
        insert(14)
    ))
    .await;
    assert_eq!(lake.matching("hour(at) <> n").await, "");
    assert_eq!(names(&lake, "SHOW TABLES").await, "t");
}

#[cfg(feature = "cli")]
#[test]
fn the_binary_prints_in_the_zone_that_was_set() {
    let script = "CREATE TABLE p (at timestamp) PARTITIONED BY (d timestamp); \
                  INSERT INTO p VALUES (NULL, '2024-01-01 12:00:00'); \
                  SET TIME ZONE '+02:00'; SHOW PARTITIONS p";
    let printed = crate::cli::run(&Lake::empty(), &["sql", "--warehouse", ".", script]);
    assert!(printed.contains("14:00:00"), "{printed}");
}

#[tokio::test]
async fn a_key_is_honoured_noted_or_refused() {
    let lake = Lake::with("(x int)").await;
    let Output::Done(report) = lake.run("SET spark.sql.shuffle.partitions = 5").await else {
        panic!()
    };
    assert_eq!(report.warning_details[0].kind, WarningKind::NoEffect);
    let script = "SET a.b = -1; SET c = x y; SET spark.sql.ansi.enabled=TRUE; RESET c; SET";
    assert_eq!(
        shown(&lake, script).await,
        ["a.b,-1", "spark.sql.ansi.enabled,TRUE"]
    );
    assert_eq!(shown(&lake, "SET nope").await, ["nope,<undefined>"]);
    for (setting, kind) in [
        ("spark.sql.ansi.enabled = false", Unsupported),
        ("spark.sql.casesensitive = true", Unsupported),
        ("spark.sql.legacy.sizeOfNull = true", Unsupported),
        ("spark.databricks.delta.write.txnAppId = a", Unsupported),
        (
            "spark.sql.sources.partitionOverwriteMode = both",
            InvalidInput,
        ),
        ("spark.databricks.io.cache.enabled = 1", InvalidInput),
        (
            "spark.databricks.delta.properties.defaults.appendOnly = 7",
            InvalidInput,
        ),
        ("TIME ZONE 'Mars'", InvalidInput),
        ("VAR x = 1", Unsupported),
    ] {
        lake.refuses(&format!("SET {setting}"), kind, "").await;
    }
}

#[tokio::test]
async fn settings_shape_new_tables_and_files() {
    let lake = Lake::empty();
    lake.run(
        "SET spark.databricks.delta.properties.defaults.enableChangeDataFeed = true; \
         SET spark.databricks.delta.properties.defaults.checkpointInterval = 5; \
         SET spark.sql.files.maxRecordsPerFile = 2; \
         CREATE TABLE t (x int) TBLPROPERTIES (delta.checkpointInterval = 70); \
         INSERT INTO t VALUES (1), (2), (3), (4), (5)",
    )
    .await;
    assert_eq!(
        shown(&lake, "SHOW TBLPROPERTIES t").await,
        [
            "delta.checkpointInterval,70",
            "delta.enableChangeDataFeed,true"
        ]
    );
    assert_eq!(lake.actions(1, "add").len(), 3);

    let values: Vec<_> = (0..60).map(|x| format!("({x})")).collect();
    lake.run(&format!(
        "SET spark.sql.files.maxRecordsPerFile = 1; INSERT INTO t VALUES {}; RESET; \
         SET spark.databricks.delta.autoCompact.enabled = true; INSERT INTO t VALUES (0)",
        values.join(",")
    ))
    .await;
    assert_eq!(lake.action(4, "commitInfo")["operation"], "OPTIMIZE");

    let vacuum = "VACUUM t RETAIN 0 HOURS";
    lake.refuses(vacuum, InvalidInput, "retention").await;
    let unchecked = "SET spark.databricks.delta.retentionDurationCheck.enabled = false";
    lake.run(&format!("{unchecked}; {vacuum}")).await;
}

#[tokio::test]
async fn the_cache_and_the_index_can_be_switched_off() {
    let mut lake =
        Lake::remote("(x int); CREATE BLOOMFILTER INDEX ON t; INSERT INTO t VALUES (1), (9)").await;
    lake.options = lake.options.clone().cache_dir(lake.folder.path());
    lake.table = lake.reopened();
    let Output::Deleted(_) = lake
        .run("SET spark.databricks.io.cache.enabled = false; DELETE FROM t WHERE x = 1")
        .await
    else {
        panic!()
    };
    assert!(files_below(lake.folder.path()).is_empty());
    lake.run("CACHE TABLE t; UNCACHE TABLE t; REFRESH TABLE t")
        .await;
    assert!(!files_below(lake.folder.path()).is_empty());

    let lake =
        Lake::with("(x int); CREATE BLOOMFILTER INDEX ON t; INSERT INTO t VALUES (1), (9)").await;
    std::fs::remove_file(&lake.files(".parquet")[0]).unwrap();
    let delete = "DELETE FROM t WHERE x = 5";
    lake.run(delete).await;
    let off = "SET spark.databricks.io.skipping.bloomFilter.enabled = false";
    lake.refuses(&format!("{off}; {delete}"), NotFound, "")
        .await;
}

#[tokio::test]
async fn databases_are_folders_and_a_dotted_folder_keeps_its_name() {
    let lake = Lake::with("(x int)").await;
    table_in(&lake, "sales.orders")
        .append(ids([7]))
        .await
        .unwrap();
    lake.run(
        "CREATE DATABASE Sales; CREATE SCHEMA IF NOT EXISTS sales; USE sales; \
         CREATE TABLE a (x int); INSERT INTO spark_catalog.sales.a VALUES (1); \
         CREATE TABLE default.a (x int); INSERT INTO sales.orders VALUES (8)",
    )
    .await;
    assert_eq!(rows(table_in(&lake, "sales.db/a").scan()).await, "1");
    assert_eq!(rows_of(&lake, "sales.orders").await, "7 8");
    assert_eq!(names(&lake, "SHOW DATABASES").await, "default sales");
    assert_eq!(names(&lake, "SHOW TABLES IN sales LIKE 'A*|z'").await, "a");
    lake.refuses("CREATE DATABASE sales", AlreadyExists, "sales")
        .await;
    lake.refuses("USE other", NotFound, "other").await;
    lake.refuses("DROP DATABASE sales", InvalidInput, "CASCADE")
        .await;
    lake.refuses("DROP DATABASE default CASCADE", InvalidInput, "default")
        .await;
    lake.run(&format!(
        "CREATE TABLE sales.e LOCATION '{}'; DROP DATABASE sales CASCADE; DROP SCHEMA IF EXISTS sales",
        lake.table.url()
    ))
    .await;
    assert!(!lake.folder.path().join("sales.db").exists());
    assert_eq!(names(&lake, "SHOW TABLES").await, "a sales.orders t");

    table_in(&lake, "by_spark.db/b")
        .append(ids([2]))
        .await
        .unwrap();
    assert_eq!(rows_of(&lake, "by_spark.b").await, "2");
}

#[tokio::test]
async fn a_name_with_a_location_outlives_the_session_and_its_files_the_name() {
    let lake = Lake::with("(x int)").await;
    let elsewhere = tempfile::tempdir().unwrap();
    let create = format!(
        "CREATE TABLE e (x int) LOCATION '{}'",
        elsewhere.path().display()
    );
    lake.refuses(&format!("{create}; {create}"), AlreadyExists, "exists")
        .await;
    lake.run(&create).await;
    lake.run("INSERT INTO default.e VALUES (1); ALTER TABLE e RENAME TO f")
        .await;
    lake.run("DROP TABLE f").await;
    lake.refuses("DESCRIBE f", NotFound, "f").await;
    assert_eq!(
        rows(Table::new(elsewhere.path()).unwrap().scan()).await,
        "1"
    );

    lake.run(&create).await;
    elsewhere.close().unwrap();
    lake.run("CREATE TABLE e (y int)").await;
    assert!(table_in(&lake, "e").exists().await.unwrap());

    let newest = "_alluvium/names/00000000000000000099.json";
    std::fs::write(lake.folder.path().join(newest), "{").unwrap();
    lake.refuses("DROP TABLE e", Corrupt, "names").await;
}

/// The statements that create a table of one row in a folder of the warehouse.
fn create_in(lake: &Lake, name: &str, folder: &str) -> String {
    let path = lake.folder.path().join(folder);
    format!(
        "CREATE TABLE {name} (x int) LOCATION '{}'; INSERT INTO {name} VALUES (1)",
        path.display()
    )
}

#[tokio::test]
async fn no_drop_deletes_a_table_that_was_created_with_a_location() {
    for (name, folder, script) in [
        ("x", "xx", "DROP TABLE IF EXISTS xx"),
        ("x", "Xé/", "DROP TABLE IF EXISTS `xé`"),
        (
            "x",
            "xx",
            "CREATE OR REPLACE TABLE xx (y int); DROP TABLE xx; DROP TABLE IF EXISTS xx",
        ),
        ("x", "x", "DROP TABLE x PURGE; DROP TABLE IF EXISTS x"),
        (
            "x",
            "x",
            "DROP TABLE x; CREATE TABLE x (y int); DROP TABLE x",
        ),
        (
            "m",
            "m",
            "ALTER TABLE m RENAME TO m2; DROP TABLE IF EXISTS m",
        ),
        ("d.e", "d.db/e_data", "DROP DATABASE d CASCADE"),
        ("e", "d.db/e", "DROP DATABASE d CASCADE"),
        (
            "d.e",
            "d.db/e",
            "DROP DATABASE d CASCADE; CREATE DATABASE d; DROP DATABASE d CASCADE",
        ),
        ("e", "d.db/own/inner", "DROP DATABASE d CASCADE"),
    ] {
        let lake = Lake::with("(x int); CREATE DATABASE d; CREATE TABLE d.own (x int)").await;
        lake.run(&create_in(&lake, name, folder)).await;
        assert_eq!(rows_of(&lake, name).await, "1");
        lake.run(script).await;
        let left = rows(table_in(&lake, folder).scan()).await;
        assert_eq!(left, "1", "{folder}: {script}");
    }
}

#[tokio::test]
async fn a_folder_names_only_a_table_that_the_warehouse_owns() {
    let lake = Lake::with("(x int); CREATE TABLE air (x int); INSERT INTO air VALUES (2)").await;
    lake.run(&create_in(&lake, "x", "xx")).await;
    let air = table_in(&lake, "air").url();
    lake.run(&format!("CREATE TABLE other LOCATION '{air}'"))
        .await;
    assert_eq!(names(&lake, "SHOW TABLES").await, "air other t x");
    assert_eq!(rows_of(&lake, "other").await, "2");
    #[cfg(target_os = "linux")]
    {
        lake.run(&create_in(&lake, "upper", "AIR")).await;
        let folder = lake.folder.path();
        std::os::unix::fs::symlink(folder.join("xx"), folder.join("link")).unwrap();
        lake.refuses("DROP TABLE link", InvalidInput, "LOCATION")
            .await;
    }
    assert_eq!(rows_of(&lake, "air").await, "2");
    lake.run("DROP TABLE other; DROP TABLE air").await;
    assert!(!lake.folder.path().join("air").exists());
}

#[tokio::test]
async fn what_is_not_supported_is_refused_by_name() {
    let lake = Lake::with("(x int) PARTITIONED BY (p int)").await;
    for (statement, cause) in [
        ("ALTER SCHEMA d SET DBPROPERTIES (a = 1)", "ALTER DATABASE"),
        (
            "ANALYZE TABLE t PARTITION (p = 1) COMPUTE STATISTICS",
            "PARTITION",
        ),
        ("CREATE VIEW v (x COMMENT 'c') AS SELECT 1", "COMMENT"),
        (
            "CREATE VIEW v AS SELECT * FROM read_files('a' || 'b')",
            "absolute",
        ),
    ] {
        lake.refuses(statement, Unsupported, cause).await;
    }
    lake.refuses("CREATE TABLE IF NOT EXISTS ph", NotFound, "COPY INTO")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sessions_that_race_lose_no_name() {
    let lake = Lake::with("(x int)").await;
    let racers = (0..8).map(|n| {
        let mut session =
            Session::new(Options::new()).warehouse(lake.folder.path().to_str().unwrap());
        let create = format!("CREATE TABLE n{n} LOCATION '{}'", lake.table.url());
        tokio::spawn(async move { session.execute(&create).await.map(drop) })
    });
    for outcome in futures::future::join_all(racers).await {
        outcome.unwrap().unwrap();
    }
    assert_eq!(
        names(&lake, "SHOW TABLES 'n*'").await,
        "n0 n1 n2 n3 n4 n5 n6 n7"
    );
}

#[tokio::test]
async fn a_renamed_table_frees_its_old_name() {
    let lake = Lake::with("(x int); CREATE TABLE a (x int); INSERT INTO a VALUES (1)").await;
    lake.run("ALTER TABLE a RENAME TO b; DROP TABLE IF EXISTS a")
        .await;
    lake.refuses("INSERT INTO a VALUES (9)", NotFound, "a")
        .await;
    lake.run("CREATE TABLE a (x int); INSERT INTO a VALUES (2)")
        .await;
    lake.refuses("ALTER TABLE a RENAME TO b", AlreadyExists, "b")
        .await;
    lake.refuses("ALTER TABLE a RENAME TO none.b", NotFound, "none")
        .await;
    lake.run("ALTER TABLE a RENAME TO c; ALTER TABLE b RENAME TO a; ALTER TABLE c RENAME TO b")
        .await;
    assert_eq!(rows_of(&lake, "a").await, "1");
    assert_eq!(rows_of(&lake, "b").await, "2");
    assert_eq!(names(&lake, "SHOW TABLES").await, "a b t");

    lake.run(
        "CREATE DATABASE d; CREATE TABLE d.k (x int); INSERT INTO d.k VALUES (3); \
         ALTER TABLE d.k RENAME TO default.k; DROP DATABASE d CASCADE; DROP TABLE a; DROP TABLE b",
    )
    .await;
    assert_eq!(rows_of(&lake, "k").await, "3");
    assert_eq!(names(&lake, "SHOW DATABASES").await, "default");
    assert_eq!(names(&lake, "SHOW TABLES").await, "k t");
}

#[tokio::test]
async fn names_are_stored_in_an_object_store_too() {
    let lake = Lake::empty_remote();
    for script in [
        "CREATE DATABASE d; CREATE TABLE d.a (x int); ALTER TABLE d.a RENAME TO b",
        "CREATE TABLE d.a (y int); INSERT INTO d.a (y) VALUES (1); INSERT INTO d.b (x) VALUES (1)",
        "DROP DATABASE d CASCADE; CREATE DATABASE d; CREATE TABLE d.a (z int); CREATE TABLE d.b (z int)",
    ] {
        let session = Session::new(lake.options.clone()).warehouse("test:///wh");
        run_in(session, &lake.table, script).await.unwrap();
    }
}

const ORNATE: &str = "(id long GENERATED BY DEFAULT AS IDENTITY (START WITH 5 INCREMENT BY 2), \
    `a b` varchar(3) NOT NULL COMMENT 'it\\'s', n int DEFAULT 4, twice int GENERATED ALWAYS AS (n * 2), \
    s struct<x: int NOT NULL COMMENT 'inner', m: map<string, array<date>>>, CONSTRAINT pos CHECK (n > 0)) \
    PARTITIONED BY (n) COMMENT 'all' TBLPROPERTIES (k = 'v', delta.columnMapping.mode = 'name')";

#[tokio::test]
async fn like_and_show_create_table_repeat_a_definition() {
    let lake = Lake::with("(x int)").await;
    lake.run(&format!(
        "CREATE TABLE o {ORNATE}; INSERT INTO o (`a b`, s) VALUES ('a', named_struct('x', 1, 'm', NULL)); \
         CREATE TABLE l LIKE o"
    ))
    .await;
    let statement = shown(&lake, "SHOW CREATE TABLE o").await.remove(0);
    for part in [
        "START WITH 5",
        "varchar(3) NOT NULL",
        "DEFAULT 4",
        "'inner'",
        "n > 0",
        "'all'",
    ] {
        assert!(statement.contains(part), "{statement}");
    }
    lake.run(&statement.replace("TABLE o", "TABLE c")).await;
    for copy in ["l", "c"] {
        let expected = statement.replace("TABLE o", &format!("TABLE {copy}"));
        assert_eq!(
            shown(&lake, &format!("SHOW CREATE TABLE {copy}")).await,
            [expected]
        );
        assert_eq!(rows_of(&lake, copy).await, "");
    }
    lake.run(&shown(&lake, "SHOW CREATE TABLE t").await[0].replace("TABLE t", "TABLE u"))
        .await;
}

#[tokio::test]
async fn clones_and_replacements() {
    let lake = Lake::with("(x int); INSERT INTO t VALUES (1)").await;
    lake.run("CREATE OR REPLACE TABLE c CLONE t").await;
    assert_eq!(rows_of(&lake, "c").await, "1");
    lake.refuses(
        "CREATE OR REPLACE TABLE c SHALLOW CLONE t",
        Unsupported,
        "drop",
    )
    .await;
    lake.refuses("REPLACE TABLE none (x int)", NotFound, "none")
        .await;
    assert_eq!(
        names(&lake, "REPLACE TABLE c (y int); SHOW COLUMNS IN c").await,
        "y"
    );
    lake.refuses("CREATE TABLE p (x int) USING PARQUET", Unsupported, "DELTA")
        .await;
}

#[tokio::test]
async fn columns_move_and_take_comments() {
    let lake = Lake::with(
        "(a int, b string) TBLPROPERTIES (delta.columnMapping.mode = 'name'); INSERT INTO t VALUES (1, 'x')",
    )
    .await;
    lake.run(
        "ALTER TABLE t ADD COLUMN c int AFTER a; ALTER TABLE t ALTER COLUMN b FIRST; \
         ALTER TABLE t CHANGE COLUMN a z int COMMENT 'was a' AFTER c; ALTER TABLE t CHANGE c c int; \
         COMMENT ON COLUMN t.b IS 'text'; COMMENT ON TABLE t IS 'all'",
    )
    .await;
    assert_eq!(lake.rows().await, "x,NULL,1");
    let described = shown(&lake, "DESCRIBE TABLE EXTENDED t").await;
    assert_eq!(
        described[..3],
        ["b,string,text", "c,integer,NULL", "z,integer,was a"]
    );
    assert!(described.contains(&"Comment,all,".to_owned()));
    assert_eq!(
        shown(&lake, "COMMENT ON COLUMN t.b IS NULL; DESC t b").await[2],
        "comment,NULL"
    );
    lake.refuses(
        "ALTER TABLE t ALTER COLUMN b AFTER b",
        InvalidInput,
        "itself",
    )
    .await;
    lake.refuses("ALTER TABLE t CHANGE b b int", InvalidInput, "widened")
        .await;
}

#[tokio::test]
async fn partitions_and_properties_are_shown() {
    let lake = Lake::with(
        "(x int, p string, d int) PARTITIONED BY (p, d) TBLPROPERTIES (k = v); \
         INSERT INTO t VALUES (1, 'a', 10), (2, 'a', 9), (3, NULL, 9); INSERT INTO t VALUES (4, 'a', 9)",
    )
    .await;
    assert_eq!(
        shown(&lake, "SHOW PARTITIONS t").await,
        ["NULL,9", "a,9", "a,10"]
    );
    assert_eq!(
        shown(&lake, "SHOW PARTITIONS t PARTITION (d = 10)").await,
        ["a,10"]
    );
    assert!(
        shown(&lake, "SHOW PARTITIONS t PARTITION (d = 1)")
            .await
            .is_empty()
    );
    assert_eq!(shown(&lake, "SHOW TBLPROPERTIES t ('k')").await, ["k,v"]);
    lake.run(&format!(
        "OPTIMIZE delta.'{}' ZORDER BY x",
        lake.table.url()
    ))
    .await;
    lake.refuses("OPTIMIZE t FULL", InvalidInput, "clustering")
        .await;
    lake.run("CREATE TABLE c (x int) CLUSTER BY (x); OPTIMIZE c FULL")
        .await;
}

#[tokio::test]
async fn analyze_changes_only_statistics() {
    let lake = Lake::with(
        "(x int, f double) TBLPROPERTIES (delta.dataSkippingNumIndexedCols = 0, \
         delta.enableDeletionVectors = true, delta.enableRowTracking = true); \
         INSERT INTO t VALUES (1, 0.5), (2, NULL), (3, 7.5); DELETE FROM t WHERE x = 3; \
         ALTER TABLE t UNSET TBLPROPERTIES (delta.dataSkippingNumIndexedCols)",
    )
    .await;
    assert_eq!(lake.files_for("x = 9").await, 1);
    lake.run("ANALYZE TABLE t COMPUTE DELTA STATISTICS; ANALYZE TABLE t COMPUTE STATISTICS FOR COLUMNS x").await;
    assert_eq!(lake.version().await, 4);
    assert_eq!(
        lake.stats(4),
        json!({"numRecords": 3, "minValues": {"x": 1, "f": 0.5}, "maxValues": {"x": 3, "f": 7.5},
               "nullCount": {"x": 0, "f": 1}, "tightBounds": false})
    );
    let mut expected = lake.action(2, "add");
    expected["stats"] = lake.action(4, "add")["stats"].clone();
    expected["dataChange"] = Value::Bool(false);
    assert_eq!(lake.action(4, "add"), expected);
    assert_eq!(lake.files_for("x = 9").await, 0);
    assert_eq!(rows(lake.reopened().scan()).await, "1,0.5 2,NULL");
    assert_eq!(lake.reopened().detail().await.unwrap().num_files, 1);
}

#[tokio::test]
async fn analyze_brings_back_no_row_that_is_deleted_meanwhile() {
    for vectors in [true, false] {
        let lake = Lake::remote(&format!(
            "(x int) TBLPROPERTIES (delta.dataSkippingNumIndexedCols = 0, \
             delta.enableDeletionVectors = {vectors}); INSERT INTO t VALUES (1), (2), (3); \
             ALTER TABLE t UNSET TBLPROPERTIES (delta.dataSkippingNumIndexedCols)"
        ))
        .await;
        lake.interrupt("DELETE FROM t WHERE x = 2");
        lake.run("ANALYZE TABLE t COMPUTE STATISTICS").await;
        assert_eq!(rows(lake.reopened().scan()).await, "1 3");
    }
}

#[cfg(feature = "datafusion")]
#[tokio::test]
async fn views_are_queried_described_and_never_written() {
    let lake = Lake::with("(x int); CREATE TABLE a (x int); INSERT INTO a VALUES (1), (2)").await;
    lake.run("CREATE VIEW v (y) COMMENT 'big' AS SELECT x FROM a WHERE x > 1; CREATE DATABASE d")
        .await;
    assert_eq!(shown(&lake, "USE d; SELECT y FROM default.v").await, ["2"]);
    assert_eq!(shown(&lake, "DESCRIBE v").await, ["y,integer,NULL"]);
    let temporary =
        "CREATE TEMP VIEW w AS SELECT * FROM v; CREATE GLOBAL TEMP VIEW g AS SELECT * FROM w";
    assert_eq!(
        shown(&lake, &format!("{temporary}; SELECT * FROM global_temp.g")).await,
        ["2"]
    );
    assert_eq!(
        shown(&lake, &format!("{temporary}; SHOW VIEWS")).await,
        ["default,v,false", ",w,true"]
    );
    for (statement, kind, cause) in [
        ("INSERT INTO v VALUES (1)", InvalidInput, "view"),
        ("DROP TABLE v", InvalidInput, "DROP VIEW"),
        ("DROP VIEW a", InvalidInput, "DROP TABLE"),
        ("CREATE VIEW v AS SELECT 1", AlreadyExists, "v"),
        (
            "CREATE OR REPLACE VIEW a AS SELECT 1",
            AlreadyExists,
            "table",
        ),
        (
            "CREATE OR REPLACE VIEW v AS SELECT * FROM v",
            InvalidInput,
            "itself",
        ),
        ("CREATE VIEW u (p, q) AS SELECT 1", InvalidInput, "columns"),
        ("CREATE VIEW u AS SELECT * FROM none", NotFound, "none"),
    ] {
        lake.refuses(statement, kind, cause).await;
    }
    let dropped = lake.run(&format!("{temporary}; DROP TABLE w")).await;
    assert!(matches!(dropped, Output::Done(_)));
    lake.run("DROP VIEW v; DROP VIEW IF EXISTS v").await;
}

#[cfg(feature = "datafusion")]
#[tokio::test]
async fn a_table_of_csv_files_is_read_and_only_its_name_dropped() {
    let lake = Lake::with("(x int)").await;
    let path = lake.folder.path().join("a.csv");
    std::fs::write(&path, "1,a\n").unwrap();
    lake.run(&format!(
        "CREATE TABLE c (n int, s string) USING CSV LOCATION '{}'",
        path.display()
    ))
    .await;
    assert_eq!(shown(&lake, "SELECT n + 1, s FROM c").await, ["2,a"]);
    lake.run("DROP TABLE c").await;
    assert!(path.exists());
}
