//! INSERT's conversions and REPLACE USING, and MERGE's sources and `* EXCEPT`, without a query.

use alluvium::ErrorKind::{InvalidInput, Unsupported};

use crate::lake::*;

#[tokio::test]
async fn values_convert_as_in_spark() {
    let lake = Lake::with("(i int, s string, b boolean, d date, a array<int>)").await;
    lake.run(
        "INSERT INTO t VALUES (-1.7D, 1.50, NULL, TIMESTAMP'2024-01-01 10:00:00', array(1.9)),
         ('12', true, 'true', NULL, array('1'))",
    )
    .await;
    assert_eq!(
        lake.rows().await,
        "-1,1.50,NULL,2024-01-01,[1] 12,true,true,NULL,[1]"
    );
    for (value, cause) in [("3e10", "fit"), ("'x'", "'x'"), ("true", "boolean")] {
        let insert = format!("INSERT INTO t (i) VALUES ({value})");
        lake.refuses(&insert, InvalidInput, cause).await;
    }
}

#[tokio::test]
async fn replace_using_replaces_the_partitions_that_get_rows() {
    let lake = Lake::with(
        "(id int) PARTITIONED BY (d string); INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, NULL);
         INSERT INTO TABLE t REPLACE USING (d) VALUES (5, 'a')",
    )
    .await;
    assert_eq!(lake.rows().await, "2,b 3,NULL 5,a");
    let null = "INSERT INTO t REPLACE USING (d) VALUES (6, NULL)";
    lake.refuses(null, Unsupported, "NULL").await;
    let by_id = "INSERT INTO t REPLACE USING (id) VALUES (6, 'a')";
    lake.refuses(by_id, Unsupported, "partition columns").await;
}

#[tokio::test]
async fn a_merge_renames_its_source_and_leaves_columns_out_of_a_star() {
    let lake = Lake::with(
        "(id int, name string, n int); INSERT INTO t VALUES (1, 'a', 10);
         CREATE TABLE u (a int, b string, c int, d int);
         INSERT INTO u VALUES (1, 'x', 11, 0), (2, 'y', 12, 0);
         MERGE WITH SCHEMA EVOLUTION INTO t USING u AS s(id, name, n, extra) ON t.id = s.id
         WHEN MATCHED THEN UPDATE SET * EXCEPT (n, extra)
         WHEN NOT MATCHED THEN INSERT * EXCEPT (name, extra)",
    )
    .await;
    assert_eq!(lake.rows().await, "1,x,10 2,NULL,12");
    let too_few = "MERGE INTO t USING u s(id) ON t.id = s.id WHEN MATCHED THEN DELETE";
    lake.refuses(too_few, InvalidInput, "4 columns").await;
    let typo = "MERGE INTO t USING u ON id = a WHEN MATCHED THEN UPDATE SET * EXCEPT (nme)";
    lake.refuses(typo, InvalidInput, "nme").await;
}

#[tokio::test]
async fn a_column_named_like_a_query_is_no_subquery() {
    let lake = Lake::with(
        "(`values` string); INSERT INTO t VALUES 'a', 'bb';
         WITH unused AS (SELECT 1) DELETE FROM t WHERE length(values) = 2",
    )
    .await;
    assert_eq!(lake.rows().await, "a");
}

#[tokio::test]
async fn a_dynamic_overwrite_replaces_the_partitions_that_get_rows() {
    let lake = Lake::with(
        "(id int) PARTITIONED BY (a string, b int);
         INSERT INTO t VALUES (1, 'x', 1), (2, 'x', 2), (3, 'y', 1)",
    )
    .await;
    for (insert, rows) in [
        ("PARTITION (a = 'x', b) VALUES (4, 1)", "2,x,2 3,y,1 4,x,1"),
        ("VALUES (5, 'y', 1)", "2,x,2 4,x,1 5,y,1"),
    ] {
        let dynamic = "SET spark.sql.sources.partitionOverwriteMode = dynamic";
        lake.run(&format!("{dynamic}; INSERT OVERWRITE t {insert}"))
            .await;
        assert_eq!(lake.rows().await, rows);
    }
}

#[tokio::test]
async fn a_setting_makes_a_merge_evolve_the_schema() {
    let lake = Lake::with(
        "(id int); CREATE TABLE u (id int, s string); INSERT INTO u VALUES (1, 'a');
         SET spark.databricks.delta.schema.autoMerge.enabled = true;
         MERGE INTO t USING u ON t.id = u.id WHEN NOT MATCHED THEN INSERT *",
    )
    .await;
    assert_eq!(lake.rows().await, "1,a");
}

#[tokio::test]
async fn the_partition_of_empty_strings_is_overwritten_as_null() {
    let lake = Lake::with(
        "(id int) PARTITIONED BY (a int, b string);
         INSERT INTO t PARTITION (a = 1, b = '') VALUES (1); INSERT INTO t VALUES (2, 1, 'x')",
    )
    .await;
    let overwrite = |b| format!("INSERT OVERWRITE t PARTITION (a = 1, b = {b}) VALUES (8)");
    lake.refuses(&overwrite("''"), InvalidInput, "PARTITION (b = NULL)")
        .await;
    lake.run(&overwrite("NULL")).await;
    assert_eq!(lake.rows().await, "2,1,x 8,1,NULL");
    lake.refuses(
        "TRUNCATE TABLE t PARTITION (a = 1)",
        Unsupported,
        "PARTITION",
    )
    .await;
}
