//! Every clause that parses is honoured or refused.

use alluvium::ErrorKind::{AlreadyExists, InvalidInput, Unsupported};

use crate::lake::*;

const TWO_PARTITIONS: &str =
    "(v int, p int) PARTITIONED BY (p); INSERT INTO t VALUES (1, 1), (2, 1), (1, 2), (2, 2)";

#[tokio::test]
async fn a_partition_and_replace_where_both_narrow_an_insert() {
    for start in ["INSERT OVERWRITE", "INSERT INTO"] {
        let lake = Lake::with(TWO_PARTITIONS).await;
        lake.run(&format!(
            "{start} t PARTITION (p = 1) REPLACE WHERE v > 1 OR v < 0 VALUES (5)"
        ))
        .await;
        assert_eq!(lake.rows().await, "1,1 1,2 2,2 5,1", "{start}");
    }
}

#[tokio::test]
async fn of_two_clauses_that_exclude_each_other_neither_is_dropped() {
    let lake = Lake::with(TWO_PARTITIONS).await;
    for (statement, cause) in [
        ("INSERT INTO t (p, v) BY NAME VALUES (1, 2)", "not both"),
        ("INSERT INTO t BY NAME VALUES (1, 2)", "BY NAME"),
        (
            "INSERT OVERWRITE t PARTITION (v) VALUES (1, 2)",
            "not a partition column",
        ),
        (
            "INSERT INTO t PARTITION (p = 1) (v, p) VALUES (1, 2)",
            "twice",
        ),
        ("VACUUM t RETAIN 9000 HOURS RETAIN 200 HOURS", "twice"),
        ("VACUUM t FULL LITE", "twice"),
        (
            "COPY INTO t FROM 'in' FILES = ('a.csv') PATTERN = '*.csv'",
            "twice",
        ),
        (
            "COPY INTO t FROM 'in' FORMAT_OPTIONS (nullValue = 'a') FORMAT_OPTIONS (NULLVALUE = 'b')",
            "twice",
        ),
        ("ALTER TABLE t SET TBLPROPERTIES (a = 1, a = 2)", "twice"),
        (
            "CREATE TABLE u (a int, b int) PARTITIONED BY (a) PARTITIONED BY (b)",
            "twice",
        ),
        (
            "CREATE TABLE u (a int) LOCATION 'memory:///a' OPTIONS (path 'memory:///b')",
            "twice",
        ),
        (
            "CREATE TABLE u (a int, CONSTRAINT c CHECK (a > 0), CONSTRAINT C CHECK (a < 9))",
            "twice",
        ),
        ("CREATE TABLE u (a int COMMENT 'x' COMMENT 'y')", "twice"),
        ("CREATE EXTERNAL TABLE u (a int)", "LOCATION"),
    ] {
        lake.refuses(statement, InvalidInput, cause).await;
    }
}

#[tokio::test]
async fn what_cannot_be_honoured_is_refused() {
    let lake = Lake::with("(s string)").await;
    for (statement, cause) in [
        ("ALTER TABLE t ALTER COLUMN s TYPE varchar(3)", "varchar(3)"),
        (
            "DELETE FROM t WHERE upper(s) IGNORE NULLS = 'A'",
            "IGNORE NULLS",
        ),
        ("DELETE FROM t WHERE upper(s ORDER BY s) = 'A'", "ORDER BY"),
        (
            "DELETE FROM t WHERE upper(s) WITHIN GROUP (ORDER BY s) = 'A'",
            "WITHIN GROUP",
        ),
        (
            "COPY INTO u FROM 'in' FORMAT_OPTIONS (inferSchema = false)",
            "inferSchema",
        ),
    ] {
        lake.refuses(statement, Unsupported, cause).await;
    }
    let naming =
        |columns: &str| format!("CREATE TABLE u {columns} LOCATION '{}'", lake.table.url());
    for columns in [
        "(s string NOT NULL)",
        "(s string DEFAULT 'a')",
        "(s string) COMMENT 'new'",
    ] {
        lake.refuses(&naming(columns), AlreadyExists, "other columns")
            .await;
    }
    lake.run(&naming("(s string)")).await;
}

#[tokio::test]
async fn the_option_path_is_a_location() {
    let lake = Lake::empty();
    lake.run(&format!(
        "CREATE TABLE u (a int) OPTIONS (path '{}'); INSERT INTO u VALUES (1)",
        lake.table.url()
    ))
    .await;
    assert_eq!(lake.rows().await, "1");
}

#[cfg(feature = "datafusion")]
#[tokio::test]
async fn queries_refuse_the_clauses_that_they_do_not_honour() {
    let lake = Lake::with(TWO_PARTITIONS).await;
    for (query, cause) in [
        (
            "SELECT * FROM t TABLESAMPLE (50 PERCENT) REPEATABLE (1)",
            "TABLESAMPLE",
        ),
        (
            "SELECT * FROM (SELECT * FROM t) s TABLESAMPLE (BUCKET 1 OUT OF 2)",
            "TABLESAMPLE",
        ),
        (
            "SELECT sum(v), p FROM t GROUP BY p WITH TOTALS",
            "WITH TOTALS",
        ),
        ("SELECT * FROM t FOR UPDATE", "FOR"),
        ("SELECT abs(v) FILTER (WHERE v > 1), p FROM t", "abs()"),
        ("SELECT abs(v) OVER (PARTITION BY p), p FROM t", "abs()"),
        ("SELECT abs(DISTINCT v), p FROM t", "abs()"),
        (
            "SELECT value, value FROM range VERSION AS OF 1 (3)",
            "table function",
        ),
        (
            "SELECT v, p FROM table_changes VERSION AS OF 1 ('t', 0)",
            "table function",
        ),
    ] {
        lake.refuses(&format!("INSERT OVERWRITE t {query}"), Unsupported, cause)
            .await;
    }
}

#[cfg(feature = "datafusion")]
#[tokio::test]
async fn ifnull_with_three_arguments_is_refused_in_a_query() {
    let lake = Lake::with(TWO_PARTITIONS).await;
    let statement = "INSERT OVERWRITE t SELECT ifnull(v > 1, 7, 8), p FROM t";
    lake.refuses(statement, InvalidInput, "ifnull").await;
    lake.run("INSERT OVERWRITE t SELECT if(v > 1, 7, 8), iff(p > 1, 4, 3) FROM t")
        .await;
    assert_eq!(lake.rows().await, "7,3 7,4 8,3 8,4");
}
