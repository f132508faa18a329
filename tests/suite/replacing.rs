//! Dynamic partition overwrite, and create-or-replace.

use std::collections::HashSet;
use std::sync::Arc;

use alluvium::ErrorKind::{Conflict, InvalidInput};
use alluvium::arrow::array::{Int64Array, RecordBatch, StringArray};
use alluvium::import::Source;
use alluvium::{MemoryPool, SaveMode, SchemaMode, Table};
use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::json;

use crate::lake::*;
use crate::store::Request;

const PARTITIONED: &str = "(id long, a long, b string) PARTITIONED BY (a, b)";
const THREE_ROWS: &str = "INSERT INTO t VALUES (1, 1, 'x'), (2, 1, 'y'), (3, 2, 'x')";

/// `id`, and the partition columns `a` and `b`.
type Row = (i64, Option<i64>, Option<&'static str>);

fn to_batch(rows: &[Row]) -> RecordBatch {
    let a: Int64Array = rows.iter().map(|row| row.1).collect();
    let b: StringArray = rows.iter().map(|row| row.2).collect();
    batch([
        ("id", longs(rows.iter().map(|row| row.0))),
        ("a", Arc::new(a)),
        ("b", Arc::new(b)),
    ])
}

fn row(id: i64, a: i64, b: &'static str) -> RecordBatch {
    to_batch(&[(id, Some(a), Some(b))])
}

/// The protocol reads an empty partition value as NULL.
fn as_stored(rows: &[Row]) -> Vec<Row> {
    rows.iter()
        .map(|&(id, a, b)| (id, a, b.filter(|text| !text.is_empty())))
        .collect()
}

/// Removes and returns the rows of `model` that share a partition with one of `input`.
fn take_replaced(model: &mut Vec<Row>, input: &[Row]) -> Vec<Row> {
    let partitions: HashSet<_> = input.iter().map(|&(_, a, b)| (a, b)).collect();
    model
        .extract_if(.., |(_, a, b)| partitions.contains(&(*a, *b)))
        .collect()
}

async fn changes_of_type(table: &Table, version: u64, change_type: &str) -> String {
    let changes = table.changes(version).await.unwrap();
    let mut found = Vec::new();
    for line in lines(&changes.into_vec().await.unwrap()) {
        if let Some((row, _)) = line.split_once(&format!(",{change_type},")) {
            found.push(row.to_owned());
        }
    }
    found.sort();
    found.join(" ")
}

async fn three_rows(properties: &str) -> Lake {
    Lake::remote(&format!("{PARTITIONED} {properties}; {THREE_ROWS}")).await
}

fn any_rows() -> impl Strategy<Value = Vec<Row>> {
    let a = prop::sample::select(vec![None, Some(-1), Some(2), Some(10)]);
    let b = prop::sample::select(vec![None, Some(""), Some("x"), Some("a/b=c")]);
    vec((0..6i64, a, b), 0..12)
}

async fn check_against_model(properties: &str, first: Vec<Row>, inputs: Vec<Vec<Row>>) {
    let properties = format!("TBLPROPERTIES (delta.enableChangeDataFeed = true{properties})");
    let lake = Lake::remote(&format!("{PARTITIONED} {properties}")).await;
    lake.table.append(to_batch(&first)).await.unwrap();
    let mut model = as_stored(&first);
    for input in inputs {
        // Leaves deletion vectors on some of the files that are replaced.
        lake.table.delete("id = 0").await.unwrap();
        model.retain(|row| row.0 != 0);

        let write = lake.table.append(to_batch(&input)).overwrite_partitions();
        let report = write.await.unwrap();
        let input = as_stored(&input);
        let replaced = take_replaced(&mut model, &input);
        model.extend(&input);

        assert_eq!(lake.rows().await, text(&[to_batch(&model)]));
        assert_eq!(report.rows_deleted, replaced.len() as u64);
        assert_eq!(report.committed, !input.is_empty());
        if report.committed {
            let deleted = changes_of_type(&lake.table, report.version, "delete").await;
            let inserted = changes_of_type(&lake.table, report.version, "insert").await;
            assert_eq!(deleted, text(&[to_batch(&replaced)]));
            assert_eq!(inserted, text(&[to_batch(&input)]));
        }
    }
}

proptest! {
    #![proptest_config(cases(30))]

    #[test]
    fn overwriting_partitions_follows_the_model(
        properties in prop::sample::select(vec![
            "",
            ", delta.enableDeletionVectors = true",
            ", delta.columnMapping.mode = 'name'",
        ]),
        first in any_rows(),
        inputs in vec(any_rows(), 1..4),
    ) {
        block_on(check_against_model(properties, first, inputs));
    }
}

#[tokio::test]
async fn partitions_are_compared_by_value_and_not_by_spelling() {
    for (data_type, value, other_spelling) in [
        ("timestamp", "'2024-03-01 10:00:00'", "2024-03-01 10:00:00"),
        ("decimal(5,2)", "1.5", "1.5"),
        ("double", "10000000", "10000000"),
        ("double", "'NaN'", "nan"),
        ("string", "NULL", ""),
    ] {
        let lake = Lake::with(&format!(
            "(id long, p {data_type}) PARTITIONED BY (p); \
             INSERT INTO t VALUES (1, CAST({value} AS {data_type}))"
        ))
        .await;
        let input = lake.table.scan().collect().await.unwrap();
        let mut add = lake.action(1, "add");
        assert_ne!(add["partitionValues"]["p"], other_spelling);
        add["partitionValues"]["p"] = other_spelling.into();
        lake.forge(1, &[json!({"add": add})]);

        let write = lake.reopened().append(input).overwrite_partitions();
        assert_eq!(write.await.unwrap().rows_deleted, 1, "{data_type}");
    }
}

#[tokio::test]
async fn a_generated_partition_column_decides_what_is_replaced() {
    let lake = Lake::with(
        "(id long, p long GENERATED ALWAYS AS (id % 3)) PARTITIONED BY (p); \
         INSERT INTO t (id) VALUES (0), (1), (2), (4)",
    )
    .await;
    let write = lake.table.append(ids([7])).overwrite_partitions();
    write.await.unwrap();
    assert_eq!(lake.rows().await, "0,0 2,2 7,1");
}

#[tokio::test]
async fn an_unpartitioned_table_is_one_partition() {
    let lake = Lake::empty();
    for (input, expected) in [(ids([1, 2]), "1 2"), (ids([]), "1 2"), (ids([3]), "3")] {
        let write = lake.table.overwrite(input).overwrite_partitions();
        write.await.unwrap();
        assert_eq!(lake.rows().await, expected);
    }
    assert_eq!(lake.version().await, 1);
}

#[tokio::test]
async fn thousands_of_partitions_are_replaced_exactly() {
    let partition = |id: i64, n: i64| (id, Some(n / 2), Some(["x", "y"][n as usize % 2]));
    let mut model: Vec<Row> = (0..3_000).map(|n| partition(0, n)).collect();
    let is_replaced = |n: &i64| n % 3 != 0;
    let input: Vec<Row> = (0..3_000)
        .filter(is_replaced)
        .map(|n| partition(1, n))
        .collect();
    let lake = Lake::remote(PARTITIONED).await;
    lake.table.append(to_batch(&model)).await.unwrap();

    // Both of its partition values are in the input, but not as a pair.
    lake.interrupt("DELETE FROM t WHERE a = 750 AND b = 'x'");
    let write = lake.table.append(to_batch(&input)).overwrite_partitions();
    assert_eq!(write.await.unwrap().removed.files, 2_000);

    take_replaced(&mut model, &[partition(0, 1_500)]);
    take_replaced(&mut model, &input);
    model.extend(input);
    assert_eq!(lake.rows().await, text(&[to_batch(&model)]));
}

#[tokio::test]
async fn only_a_change_to_a_replaced_partition_conflicts() {
    let serializable = "TBLPROPERTIES (delta.isolationLevel = 'Serializable')";
    // The write replaces (1, x) and (2, y). `None` expects a conflict.
    for (properties, rival, expected) in [
        (
            "",
            "UPDATE t SET id = 7 WHERE id = 2",
            Some("3,2,x 7,1,y 8,1,x 9,2,y"),
        ),
        ("", "DELETE FROM t WHERE id = 3", Some("2,1,y 8,1,x 9,2,y")),
        ("", "UPDATE t SET id = 7 WHERE id = 1", None),
        ("", "DELETE FROM t WHERE id = 1", None),
        ("", "UPDATE t SET b = 'y' WHERE id = 3", None),
        // Under WriteSerializable, a blind append is ordered after the overwrite.
        (
            "",
            "INSERT INTO t VALUES (7, 1, 'x')",
            Some("2,1,y 3,2,x 7,1,x 8,1,x 9,2,y"),
        ),
        (serializable, "INSERT INTO t VALUES (7, 1, 'x')", None),
        (
            serializable,
            "INSERT INTO t VALUES (7, 1, 'y')",
            Some("2,1,y 3,2,x 7,1,y 8,1,x 9,2,y"),
        ),
    ] {
        let lake = three_rows(properties).await;
        lake.interrupt(rival);
        let input = vec![row(8, 1, "x"), row(9, 2, "y")];
        let result = lake.table.append(input).overwrite_partitions().await;
        match expected {
            Some(rows) => {
                result.unwrap();
                assert_eq!(lake.rows().await, rows, "{rival}");
            }
            None => {
                assert_fails(result, Conflict, "rule C");
                assert_eq!(lake.version().await, 2, "{rival}");
            }
        }
    }
}

#[tokio::test]
async fn partitions_overwritten_with_their_own_rows_are_read_again_after_a_conflict() {
    let lake = three_rows("").await;
    let own_rows = lake.table.scan().filter("a = 1").stream().await.unwrap();
    lake.interrupt("UPDATE t SET id = 7 WHERE id = 1");
    let write = lake.table.append(own_rows).overwrite_partitions();
    write.await.unwrap();
    assert_eq!(lake.rows().await, "2,1,y 3,2,x 7,1,x");
}

#[tokio::test]
async fn a_replayed_partition_overwrite_is_skipped() {
    let lake = three_rows("").await;
    for id in [8, 9] {
        let write = lake.table.append(row(id, 1, "x")).overwrite_partitions();
        assert_eq!(write.txn("job", 1).await.unwrap().committed, id == 8);
    }
    let no_rows = lake.table.append(to_batch(&[])).overwrite_partitions();
    no_rows.txn("job", 2).await.unwrap();
    let snapshot = lake.table.snapshot().await.unwrap();
    assert_eq!(snapshot.txn_version("job"), Some(2));
    assert_eq!(lake.rows().await, "2,1,y 3,2,x 8,1,x");
}

#[tokio::test]
async fn a_load_overwrites_partitions_and_merges_the_schema() {
    let lake = Lake::with(&format!("{PARTITIONED}; {THREE_ROWS}")).await;
    let file = lake.folder.path().join("input.csv");
    std::fs::write(&file, "id,a,b,note\n9,1,y,new\n").unwrap();
    let load = lake.table.load(Source::new([file])).overwrite_partitions();
    load.schema_mode(SchemaMode::Merge).await.unwrap();
    assert_eq!(lake.rows().await, "1,1,x,NULL 3,2,x,NULL 9,1,y,new");
}

#[tokio::test]
async fn contradictory_options_are_refused() {
    let lake = three_rows("").await;
    let dynamic = || lake.table.append(row(9, 1, "x")).overwrite_partitions();
    let replace = || lake.table.append(row(9, 1, "x")).or_replace();
    for (write, cause) in [
        (dynamic().replace_where("a = 1"), "replace-where"),
        (dynamic().schema_mode(SchemaMode::Overwrite), "schema"),
        (dynamic().mode(SaveMode::Append), "overwrite mode"),
        (replace().overwrite_partitions(), "all of its rows"),
        (replace().replace_where("a = 1"), "all of its rows"),
        (replace().mode(SaveMode::Append), "all of its rows"),
    ] {
        assert_fails(write.await, InvalidInput, cause);
    }
    let create = lake.table.create("id long").or_replace().if_not_exists();
    assert_fails(create.await, InvalidInput, "if-not-exists");
    assert_eq!(lake.version().await, 1);
}

#[tokio::test]
async fn nothing_of_an_append_only_table_is_replaced() {
    let lake = three_rows("TBLPROPERTIES (delta.appendOnly = true)").await;
    let write = || lake.table.append(row(9, 1, "x"));
    let create = lake.table.create("id long").or_replace();
    assert_fails(
        write().overwrite_partitions().await,
        InvalidInput,
        "append-only",
    );
    assert_fails(write().or_replace().await, InvalidInput, "append-only");
    assert_fails(create.await, InvalidInput, "append-only");
}

#[tokio::test]
async fn create_or_replace_keeps_the_history_and_drops_the_definition() {
    let lake = three_rows("TBLPROPERTIES (owner = 'ann')").await;
    lake.run("ALTER TABLE t ADD CONSTRAINT small CHECK (id < 5)")
        .await;
    let columns = "n long GENERATED ALWAYS AS IDENTITY, id long not null";
    let create = lake.table.create(columns).cluster_by(["id"]);
    let report = create.property("tier", "gold").or_replace().await.unwrap();
    assert!(report.committed);
    assert_eq!(report.version, 3);

    let snapshot = lake.reopened().snapshot().await.unwrap();
    assert!(snapshot.partition_columns().is_empty());
    assert_eq!(snapshot.clustering_columns(), ["id"]);
    assert_eq!(snapshot.properties()["owner"], "ann");
    assert_eq!(snapshot.properties()["tier"], "gold");
    assert!(!snapshot.schema().field(1).is_nullable());
    assert_eq!(lake.rows().await, "");

    lake.table.append(ids([50])).await.unwrap();
    assert_eq!(lake.rows().await, "1,50");
    let before = lake.table.at_version(2).await.unwrap();
    assert_eq!(rows(before.scan()).await, "1,1,x 2,1,y 3,2,x");
}

#[tokio::test]
async fn or_replace_creates_a_missing_table_and_replaces_it_with_rows() {
    let lake = Lake::empty();
    lake.table.create("old string").or_replace().await.unwrap();
    let write = lake.table.append(row(9, 1, "x")).partition_by(["b"]);
    write.or_replace().await.unwrap();
    assert_eq!(lake.rows().await, "9,1,x");
    assert_eq!(lake.action(1, "metaData")["partitionColumns"], json!(["b"]));

    lake.table.append(ids([4])).or_replace().await.unwrap();
    lake.table.create("id long").or_replace().await.unwrap();
    assert_eq!(lake.action(2, "metaData")["partitionColumns"], json!([]));
    assert_eq!(
        lake.action(2, "metaData")["id"],
        lake.action(0, "metaData")["id"]
    );
    let operations =
        [0, 1, 2, 3].map(|version| lake.action(version, "commitInfo")["operation"].clone());
    let with_rows = "CREATE OR REPLACE TABLE AS SELECT";
    assert_eq!(
        operations,
        [
            "CREATE TABLE",
            with_rows,
            with_rows,
            "CREATE OR REPLACE TABLE"
        ]
    );
}

#[tokio::test]
async fn a_replacement_conflicts_with_rows_written_under_the_old_definition() {
    let lake = three_rows("").await;
    lake.interrupt("INSERT INTO t VALUES (4, 4, 'z')");
    assert_fails(
        lake.table.create("n long").or_replace().await,
        Conflict,
        "rule C4",
    );
    lake.interrupt("DELETE FROM t WHERE id = 1");
    assert_fails(
        lake.table.append(ids([9])).or_replace().await,
        Conflict,
        "rule C5",
    );
    assert_eq!(lake.rows().await, "2,1,y 3,2,x 4,4,z");
}

#[tokio::test]
async fn create_or_replace_replaces_a_table_that_won_the_race_to_exist() {
    let lake = Lake::empty_remote();
    let rival = lake.rival();
    lake.before_request(Request::is_commit, async move {
        rival.append(ids([1])).await.unwrap();
    });
    let report = lake.table.create("n long").or_replace().await.unwrap();
    assert_eq!(report.version, 1);
    assert_eq!(lake.rows().await, "");
}

#[tokio::test]
async fn an_overwrite_takes_its_memory_from_the_pool_and_gives_it_back() {
    let lake = three_rows("").await;
    let pool = MemoryPool::new(64 << 20);
    let options = lake.options.clone().memory_pool(&pool);
    let table = options.table(lake.table.url()).unwrap();
    table.overwrite(row(9, 1, "x")).await.unwrap();
    assert!(pool.peak_reserved() >= pool.size() / 2);
    assert_eq!(pool.reserved(), 0);
}
