//! Spark's SQL that is not implemented is refused as such, and a mistake as a mistake.

use alluvium::ErrorKind::{self, InvalidInput, Unsupported};

use crate::lake::*;

/// Each line is a statement of Spark's grammar, or of Delta's.
const STATEMENTS: &str = "\
ADD JAR 'x.jar'
ADD FILE 'x'
ADD ARCHIVE 'x.zip'
LIST JAR
LIST FILES
CREATE FUNCTION f AS 'a.B'
CREATE OR REPLACE TEMPORARY FUNCTION f(x INT) RETURNS INT RETURN x + 1
DROP FUNCTION f
DROP TEMPORARY FUNCTION IF EXISTS f
DESCRIBE FUNCTION abs
DESC FUNCTION EXTENDED abs
SHOW FUNCTIONS
SHOW USER FUNCTIONS
SHOW ALL FUNCTIONS LIKE 'a*'
REFRESH FUNCTION f
SHOW CATALOGS
SHOW CURRENT NAMESPACE
SHOW CURRENT CATALOG
SET CATALOG spark_catalog
SHOW TABLE EXTENDED LIKE 't'
SHOW PROCEDURES
SHOW COLLATIONS
DESCRIBE PROCEDURE p
SHOW CREATE TABLE t AS SERDE
DECLARE x INT DEFAULT 1
DECLARE OR REPLACE VARIABLE x = 1
SET VAR x = 1
SET VARIABLE x = 1
DROP TEMPORARY VARIABLE x
EXECUTE IMMEDIATE 'SELECT 1'
CALL p(1)
LOAD DATA LOCAL INPATH 'x' INTO TABLE t
MSCK REPAIR TABLE t
REPAIR TABLE t
ALTER TABLE t RECOVER PARTITIONS
ALTER TABLE t ADD PARTITION (p = 1)
ALTER TABLE t ADD IF NOT EXISTS PARTITION (p = 1)
ALTER TABLE t DROP PARTITION (p = 1)
ALTER TABLE t DROP IF EXISTS PARTITION (p = 1)
ALTER TABLE t PARTITION (p = 1) RENAME TO PARTITION (p = 2)
ALTER TABLE t SET LOCATION 'x'
ALTER TABLE t SET SERDE 'a.b'
ALTER TABLE t SET SERDEPROPERTIES ('a' = 'b')
ALTER TABLE t SET FILEFORMAT parquet
ALTER TABLE t REPLACE COLUMNS (id int)
ALTER TABLE t ALTER COLUMN id SYNC IDENTITY
ALTER TABLE t ADD CONSTRAINT pk PRIMARY KEY (id)
ALTER TABLE t ADD CONSTRAINT u UNIQUE (id)
ALTER TABLE t ADD CONSTRAINT fk FOREIGN KEY (id) REFERENCES t (id)
ALTER TABLE t ADD PRIMARY KEY (id)
ALTER TABLE t ADD CHECK (id > 0)
ALTER TABLE t DROP CONSTRAINT IF EXISTS x CASCADE
ALTER TABLE t DEFAULT COLLATION UNICODE
ALTER TABLE t DROP COLUMN IF EXISTS zz
ALTER VIEW v SET TBLPROPERTIES ('a' = 'b')
ALTER VIEW v UNSET TBLPROPERTIES ('a')
ALTER VIEW v WITH SCHEMA EVOLUTION
COMMENT ON DATABASE default IS 'a'
COMMENT ON NAMESPACE default IS 'a'
CREATE DATABASE d2 DEFAULT COLLATION UNICODE
CREATE TABLE a1 (id int) USING orc
CREATE TABLE a2 (id int) STORED AS PARQUET
CREATE TABLE a3 (id int) ROW FORMAT DELIMITED FIELDS TERMINATED BY ','
CREATE TABLE a4 (id int) CLUSTERED BY (id) INTO 4 BUCKETS
CREATE TABLE a5 (id int) SKEWED BY (id) ON (1)
CREATE TABLE a6 (id int PRIMARY KEY)
CREATE TABLE a6b (id int, PRIMARY KEY (id))
CREATE TABLE a6c (id int, CONSTRAINT pk PRIMARY KEY (id))
CREATE TABLE a6d (id int UNIQUE)
CREATE TABLE a6e (id int REFERENCES t (id))
CREATE TABLE a6f (id int CHECK (id > 0))
CREATE TABLE a7 (s string COLLATE UNICODE)
CREATE TABLE a8 (i interval day)
CREATE TABLE a8b (i interval year to month)
CREATE TABLE a9 (i time)
CREATE TABLE a9b (i geometry(4326))
CREATE TABLE a9c (i void)
CREATE TABLE b1 (id int, d timestamp) PARTITIONED BY (days(d))
CREATE TABLE b1b (id int) PARTITIONED BY (bucket(4, id))
CREATE TABLE b3 (id int) DEFAULT COLLATION UNICODE
CREATE TABLE b8 LIKE t STORED AS ORC
CREATE MATERIALIZED VIEW mv AS SELECT 1
CREATE STREAMING TABLE st AS SELECT 1
CREATE FLOW f AS INSERT INTO t BY NAME SELECT 1
CREATE INDEX i ON t (id)
DROP INDEX i ON t
CREATE VIEW v2 TBLPROPERTIES ('a' = 'b') AS SELECT 1 a
CREATE VIEW v3 WITH SCHEMA BINDING AS SELECT 1 a
CREATE VIEW v4 DEFAULT COLLATION UNICODE AS SELECT 1 a
GRANT SELECT ON t TO bob
REVOKE SELECT ON t FROM bob
SHOW GRANT
START TRANSACTION
COMMIT
ROLLBACK
ANALYZE TABLES COMPUTE STATISTICS
ANALYZE TABLES IN default COMPUTE STATISTICS NOSCAN
DESCRIBE t PARTITION (p = 1)
DESCRIBE EXTENDED t AS JSON
DESCRIBE VALUES (1)
DESCRIBE FROM t SELECT id
DESCRIBE CATALOG spark_catalog
CACHE TABLE t OPTIONS ('storageLevel' 'DISK_ONLY')
INSERT OVERWRITE DIRECTORY 'x' USING csv SELECT 1
INSERT OVERWRITE LOCAL DIRECTORY 'x' SELECT 1
FROM t INSERT INTO t SELECT * WHERE false
FROM t SELECT id
FROM t
TABLE t
TABLE t |> WHERE id > 1
FROM t |> SELECT id
MAP id USING 'cat' FROM t
REDUCE id USING 'cat' FROM t
DESCRIBE IDENTIFIER('t')
DELETE FROM IDENTIFIER('t') WHERE false
CREATE TABLE IDENTIFIER('zz') (a int)
SET -v
SET ROLE admin
VACUUM t USING INVENTORY inv
DELETE FROM t WHERE TIME '10:00:00' IS NULL
DELETE FROM t WHERE CAST('10:00' AS TIME) IS NULL
DELETE FROM t WHERE CAST(NULL AS VOID) IS NULL
VACUUM t USING INVENTORY (SELECT 1) RETAIN 200 HOURS
REORG TABLE t APPLY (UPGRADE UNIFORM (ICEBERG_COMPAT_VERSION = 2))
CONVERT TO DELTA iceberg.`/x`
CONVERT TO DELTA parquet.`/x` NO STATISTICS
CREATE TABLE c2 SHALLOW CLONE parquet.`/x`
CREATE TABLE c3 SHALLOW CLONE t TBLPROPERTIES ('a' = 'b')";

#[cfg(feature = "datafusion")]
const WITH_QUERIES: &str = "\
DESCRIBE QUERY TABLE t
INSERT INTO t WITH (a = 'b') SELECT * FROM t WHERE false
INSERT OVERWRITE t PARTITION (p = 1) IF NOT EXISTS SELECT 1, 'a'
INSERT INTO t FROM t SELECT * WHERE false
INSERT INTO t REPLACE ON id = 1 SELECT * FROM t
SELECT * FROM t |> WHERE id > 1
SELECT * FROM (TABLE t)
SELECT * FROM (FROM t SELECT id)
WITH a AS (SELECT 1) FROM a SELECT *
SELECT TRANSFORM(id) USING 'cat' AS x FROM t
SELECT * FROM t TABLESAMPLE (100M)
SELECT mode(id, true) FROM t
SELECT max_by(s, id, 2) FROM t
SELECT rank(id) OVER (ORDER BY id) FROM t
SELECT window.start FROM t GROUP BY window(now(), '1 hour')
SELECT trim(BOTH FROM s) FROM t
SELECT * FROM VALUES 'a', 'b' AS v(s)
SELECT hex(X 'ff')
SELECT * FROM t FOR VERSION AS OF 0
SELECT * FROM t FOR SYSTEM_VERSION AS OF 0
SELECT * FROM t SYSTEM_TIME AS OF now()
SELECT * FROM t FOR TIMESTAMP AS OF now()
SELECT * FROM orc.`/x`
SELECT * FROM text.`/x`
SELECT * FROM avro.`/x`
SELECT * FROM binaryFile.`/x`
SELECT TIME '10:00:00'
SELECT CAST('10:00' AS TIME)
SELECT CAST('1' AS INTERVAL DAY)
SELECT CAST(1 AS INTERVAL YEAR TO MONTH)
SELECT CAST('a' AS STRING COLLATE UNICODE)
SELECT CAST(NULL AS VOID)
SELECT current_user
SELECT session_user
SELECT grouping__id FROM t GROUP BY ROLLUP(id)
SELECT mode() WITHIN GROUP (ORDER BY id) FROM t
SELECT sum(id) OVER (DISTRIBUTE BY s SORT BY id) FROM t
SELECT sum(id) OVER (CLUSTER BY s) FROM t
EXPLAIN CODEGEN SELECT 1
EXPLAIN INSERT INTO t VALUES (1, 'a', 1)
EXPLAIN DELETE FROM t
EXPLAIN EXTENDED UPDATE t SET id = 1
EXPLAIN CREATE TABLE x (a int)
EXPLAIN SHOW TABLES
EXPLAIN DESCRIBE t
EXPLAIN OPTIMIZE t
EXPLAIN TABLE t";

const MISTAKES: &str = "\
SELEC 1
ADD
CALL
GRANT
CREATE FUNCTION
CREATE TABEL x (a int)
CREATE TABLE x (a blah)
CREATE TABLE x (a int, CONSTRAINT c CHECK (b > 0))
CREATE TABLE x (a int) USING
DROP THING x
ALTER TABLE t FROB
ALTER TABLE t ADD CONSTRAINT c CHECK (nothing > 0)
SHOW STUFF
DELETE t
DELETE FROM t WHERE 'primary key' = nothing
DESCRIBE t nothing
UPDATE t id = 1
VACUUM t RETAIN x HOURS";

async fn assert_each_fails(statements: &str, kind: ErrorKind) {
    let lake = Lake::with("(id int, s string, p int) PARTITIONED BY (p)").await;
    let mut wrong = Vec::new();
    for statement in statements.lines() {
        match lake.try_run(statement).await {
            Err(error) if error.kind() == kind && !error.message().contains('\n') => {}
            other => wrong.push(format!("{statement}: {other:?}")),
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    assert_eq!(lake.version().await, 0);
}

#[tokio::test]
async fn a_statement_that_spark_has_is_unsupported() {
    assert_each_fails(STATEMENTS, Unsupported).await;
}

#[cfg(feature = "datafusion")]
#[tokio::test]
async fn a_query_that_spark_has_is_unsupported() {
    assert_each_fails(WITH_QUERIES, Unsupported).await;
}

#[tokio::test]
async fn a_mistake_is_invalid() {
    assert_each_fails(MISTAKES, InvalidInput).await;
}

#[tokio::test]
async fn only_a_close_misspelling_gets_a_suggestion() {
    let lake = Lake::with("(s string)").await;
    let delete = |function: &str| format!("DELETE FROM t WHERE {function}(s) IS NULL");
    for (typed, intended) in [("uper", "upper"), ("lenght", "length"), ("SPLITT", "split")] {
        let suggestion = format!("did you mean {intended}()?");
        lake.refuses(&delete(typed), InvalidInput, &suggestion)
            .await;
    }
    // `to_xml` and `to_time` are Spark's; the others may be the user's own.
    for name in ["to_xml", "to_time", "my_udf", "pj"] {
        let refusal = format!("{name}() is not supported");
        lake.refuses(&delete(name), Unsupported, &refusal).await;
    }
}
