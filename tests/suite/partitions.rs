//! Partition values, and the paths of files.

use std::time::Duration;

use alluvium::ErrorKind::InvalidInput;
use serde_json::{Value, json};

use crate::lake::*;

#[tokio::test]
async fn a_folder_is_escaped_once_and_its_uri_once_more() {
    let script = "(x int, p string) PARTITIONED BY (p); INSERT INTO t VALUES (1, 'a b:c/d%e é')";
    let (local, remote) = (Lake::with(script).await, Lake::remote(script).await);
    let add = local.action(1, "add");
    assert_eq!(add["partitionValues"], json!({"p": "a b:c/d%e é"}));
    let folder = add["path"].as_str().unwrap().split('/').next().unwrap();
    let stored = percent_encoding::percent_decode_str(folder)
        .decode_utf8()
        .unwrap();
    assert!(
        stored.contains("%3Ac%2Fd%25e")
            && folder.contains("%253Ac%252Fd%2525e")
            && local.path(&stored).is_dir(),
        "{folder}"
    );
    assert!(
        remote
            .requests()
            .iter()
            .any(|it| it.path.starts_with(&format!("t/{stored}/")))
    );
    for lake in [local, remote] {
        assert_eq!(
            lake.table
                .vacuum()
                .retain(Duration::ZERO)
                .force()
                .await
                .unwrap()
                .paths,
            [""; 0]
        );
        assert_eq!(lake.matching("p = 'a b:c/d%e é'").await, "1,a b:c/d%e é");
    }
}

#[tokio::test]
async fn a_remove_echoes_its_add() {
    let lake = Lake::with(
        "(id int, p string) PARTITIONED BY (p); INSERT INTO t VALUES (1, 'north east');
         CREATE TABLE s (id int, p string); INSERT INTO s VALUES (1, 'north east')",
    )
    .await;
    // Another writer's spelling of the same path.
    let mut add = lake.action(1, "add");
    add["path"] = add["path"]
        .as_str()
        .unwrap()
        .replace("part-", "%70art-")
        .into();
    lake.forge(1, &[json!({"add": add})]);
    let merge = "MERGE INTO t USING s ON t.id = s.id WHEN MATCHED THEN UPDATE SET *";
    lake.run(&format!("{merge}; {merge}")).await;
    assert_eq!(lake.action(2, "remove")["path"], add["path"]);
    assert_eq!(lake.rows().await, "1,north east");
}

#[tokio::test]
async fn null_and_empty_values_are_null_and_the_marker_is_text() {
    let lake = Lake::with(
        "(x int, p string) PARTITIONED BY (p); INSERT INTO t VALUES (1, NULL), (2, ''), (3, '__HIVE_DEFAULT_PARTITION__')",
    )
    .await;
    let values: Vec<_> = lake
        .actions(1, "add")
        .iter()
        .map(|add| add["partitionValues"]["p"].clone())
        .collect();
    assert_eq!(values, [Value::Null, "__HIVE_DEFAULT_PARTITION__".into()]);
    assert_eq!(lake.matching("p IS NULL").await, "1,NULL 2,NULL");
    lake.table.checkpoint().await.unwrap();
    assert_eq!(
        lake.matching("p != 'a'").await,
        "3,__HIVE_DEFAULT_PARTITION__"
    );

    let strict = Lake::with("(x int, p string not null) PARTITIONED BY (p)").await;
    strict
        .refuses("INSERT INTO t VALUES (1, '')", InvalidInput, "NOT NULL")
        .await;
}

#[tokio::test]
async fn typed_values_are_spelled_as_other_engines_parse_them() {
    let lake = Lake::with(
        "(x int, d decimal(5,2), z timestamp, n timestamp_ntz, b boolean, y binary) PARTITIONED BY (d, z, n, b, y);
         INSERT INTO t VALUES (1, 1.5, '1969-12-31 23:59:59.5', '1969-12-31 23:59:59.5', true, X'4101')",
    )
    .await;
    let mut add = lake.action(1, "add");
    let spelled = json!({"d": "1.50", "z": "1969-12-31T23:59:59.500000Z", "n": "1969-12-31 23:59:59.5", "b": "true", "y": "A\u{1}"});
    assert_eq!(add["partitionValues"], spelled);
    let row = "1,1.50,1969-12-31T23:59:59.500Z,1969-12-31T23:59:59.500,true,4101";
    assert_eq!(lake.rows().await, row);
    add["partitionValues"]["z"] = "1969-12-31 23:59:59.5".into();
    lake.forge(1, &[json!({"add": add})]);
    assert_eq!(lake.rows().await, row);
}

#[tokio::test]
async fn a_clone_reads_absolute_paths_and_never_deletes_them() {
    let lake = Lake::with(&format!(
        "(x int) {VECTORS}; INSERT INTO t VALUES (1), (2), (3); DELETE FROM t WHERE x = 1"
    ))
    .await;
    lake.run("CREATE TABLE c SHALLOW CLONE t; DELETE FROM c WHERE x = 2")
        .await;
    let clone = alluvium::Table::open(lake.path("../c")).await.unwrap();
    assert_eq!(rows(clone.scan()).await, "3");
    lake.run("TRUNCATE TABLE c; VACUUM c RETAIN 0 HOURS FORCE; VACUUM c LITE RETAIN 0 HOURS FORCE")
        .await;
    assert_eq!(lake.rows().await, "2 3");
}

#[tokio::test]
async fn a_generated_partition_prunes_by_its_source() {
    let lake = Lake::with(
        "(at timestamp, id long, day date GENERATED ALWAYS AS (CAST(at AS date)), bucket int GENERATED ALWAYS AS (pmod(xxhash64(id), 8)))
         PARTITIONED BY (day, bucket) TBLPROPERTIES (delta.dataSkippingNumIndexedCols = 0)",
    )
    .await;
    let values: Vec<_> = (0..40)
        .map(|id| format!("('2024-01-0{} 12:00', {id})", 1 + id % 2))
        .collect();
    lake.run(&format!("INSERT INTO t VALUES {}", values.join(", ")))
        .await;
    assert!(lake.files_for("id = 7").await <= 2 && lake.files_for("true").await > 8);
    assert!(
        lake.matching("id = 7")
            .await
            .starts_with("2024-01-02T12:00:00Z,7,2024-01-02,")
    );
    assert_eq!(lake.files_for("at > '2024-01-04'").await, 0);
}

#[tokio::test]
async fn many_partitions_in_any_order_get_one_file_each() {
    let lake = Lake::empty_remote();
    let table = lake
        .options
        .clone()
        .memory_limit(1 << 20)
        .table("test:///t")
        .unwrap();
    let rows = batch([
        ("id", longs(0..100_000)),
        ("p", longs((0..100_000).map(|id| id * 7 % 1000))),
    ]);
    let write = table
        .append(rows)
        .partition_by(["p"])
        .property("delta.autoOptimize.optimizeWrite", "true");
    assert_eq!(write.await.unwrap().added.files, 1000);
    assert_eq!(
        table
            .scan()
            .filter("p = id * 7 % 1000")
            .count()
            .await
            .unwrap(),
        100_000
    );
}

#[tokio::test]
async fn a_parquet_folder_converts_in_place() {
    let lake = Lake::with("(x int, year int, city string) PARTITIONED BY (year, city); INSERT INTO t VALUES (1, 2020, 'a/b'), (2, NULL, 'c')").await;
    std::fs::remove_dir_all(lake.path("_delta_log")).unwrap();
    let report = lake.reopened().convert().await.unwrap();
    assert_eq!((report.files.files, report.rows), (2, Some(2)));
    assert_eq!(lake.rows().await, "1,2020,a/b 2,NULL,c");
    assert_eq!(lake.files_for("x = 2").await, 1);
}

#[tokio::test]
async fn a_partition_generated_in_another_time_zone_keeps_its_rows() {
    let lake = Lake::with("(at timestamp, day date GENERATED ALWAYS AS (CAST(at AS date))) PARTITIONED BY (day); INSERT INTO t VALUES ('2024-01-02 03:00')").await;
    let mut add = lake.action(1, "add");
    add["partitionValues"]["day"] = "2024-01-01".into();
    lake.forge(1, &[json!({"add": add})]);
    for predicate in [
        "at >= '2024-01-02'",
        "at = '2024-01-02 03:00'",
        "at IN ('2024-01-02 03:00', '2025-01-01')",
    ] {
        assert_ne!(lake.matching(predicate).await, "");
    }
}

#[tokio::test]
async fn a_type_that_partition_values_depend_on_does_not_widen() {
    let lake = Lake::with(
        "(id int, day date, bucket int GENERATED ALWAYS AS (pmod(hash(id), 8))) PARTITIONED BY (day, bucket)
         TBLPROPERTIES (delta.enableTypeWidening = true)",
    )
    .await;
    lake.refuses(
        "ALTER TABLE t ALTER COLUMN day TYPE timestamp_ntz",
        InvalidInput,
        "partition column",
    )
    .await;
    lake.table
        .append(ids([1]))
        .schema_mode(alluvium::SchemaMode::Merge)
        .await
        .unwrap();
    assert_eq!(lake.table.detail().await.unwrap().columns[0], "id integer");
}

#[tokio::test]
async fn conversion_gives_a_float_its_maximum_only_without_nan() {
    let lake =
        Lake::with("(a double, b double); INSERT INTO t VALUES (1, 1), (7, double('NaN'))").await;
    std::fs::remove_dir_all(lake.path("_delta_log")).unwrap();
    lake.reopened().convert().await.unwrap();
    assert_eq!(lake.stats(0)["maxValues"], json!({"a": 7.0}));
}
