//! Commits to tables with `icebergCompatV2`. The expectations are the protocol's and Spark's.

use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Arc;

use alluvium::ErrorKind::{InvalidInput, Unsupported};
use alluvium::arrow::array::{
    ArrayRef, Float64Array, Int32Builder, ListBuilder, MapBuilder, StringArray, StringBuilder,
};
use alluvium::{SchemaMode, WarningKind};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Type as PhysicalType;
use parquet::schema::types::Type as ParquetType;
use serde_json::{Value, json};

use super::beside;
use crate::lake::*;

const SPARKS_KEY: &str = "delta.columnMapping.nested.ids";
const PROTOCOLS_KEY: &str = "parquet.field.nested.ids";

fn field(id: i64, name: &str, data_type: Value) -> Value {
    let metadata = json!({
        "delta.columnMapping.id": id,
        "delta.columnMapping.physicalName": format!("col-{name}"),
    });
    json!({"name": name, "type": data_type, "nullable": true, "metadata": metadata})
}

fn array(element: Value) -> Value {
    json!({"type": "array", "elementType": element, "containsNull": true})
}

fn plain_fields() -> Vec<Value> {
    vec![
        field(1, "id", json!("integer")),
        field(2, "p", json!("string")),
    ]
}

fn metadata(fields: &[Value], partition_by: &[&str]) -> Value {
    json!({
        "id": "iceberg",
        "schemaString": json!({"type": "struct", "fields": fields}).to_string(),
        "partitionColumns": partition_by,
        "configuration": {
            "delta.columnMapping.mode": "name",
            "delta.enableIcebergCompatV2": "true",
        },
    })
}

fn lake_with(metadata: Value) -> Lake {
    let features = ["columnMapping", "icebergCompatV2"];
    let protocol =
        json!({"minReaderVersion": 2, "minWriterVersion": 7, "writerFeatures": features});
    let lake = Lake::empty();
    lake.forge(
        0,
        &[json!({"protocol": protocol}), json!({"metaData": metadata})],
    );
    lake
}

/// Has `m map<string, array<int>>`, whose nested ids are under `key` and start with `name`.
fn lake_with_map(key: &str, name: &str) -> Lake {
    let value = array(json!("integer"));
    let map =
        json!({"type": "map", "keyType": "string", "valueType": value, "valueContainsNull": true});
    let mut map = field(4, "m", map);
    for (steps, id) in [("key", 5), ("value", 6), ("value.element", 7)] {
        map["metadata"][key][format!("{name}.{steps}")] = id.into();
    }
    let mut fields = plain_fields();
    fields.extend([field(3, "at", json!("timestamp")), map]);
    lake_with(metadata(&fields, &["p"]))
}

fn open(lake: &Lake, add: &Value) -> ParquetRecordBatchReaderBuilder<File> {
    let file = File::open(lake.path(add["path"].as_str().unwrap())).unwrap();
    ParquetRecordBatchReaderBuilder::try_new(file).unwrap()
}

/// The field ids at and below `node`, parents first.
fn field_ids(node: &ParquetType) -> Vec<i32> {
    let info = node.get_basic_info();
    let mut ids = Vec::from_iter(info.has_id().then(|| info.id()));
    if node.is_group() {
        ids.extend(node.get_fields().iter().flat_map(|child| field_ids(child)));
    }
    ids
}

async fn last_field_ids(lake: &Lake) -> Vec<i32> {
    let add = lake.action(lake.version().await, "add");
    field_ids(open(lake, &add).parquet_schema().root_schema())
}

const INSERT: &str = "INSERT INTO t (id, p, at) VALUES (1, 'a', '2020-01-01'), (2, 'a', NULL)";

#[tokio::test]
async fn every_new_file_has_ids_partition_values_and_a_row_count() {
    for (key, name) in [(SPARKS_KEY, "col-m"), (PROTOCOLS_KEY, "m")] {
        let lake = lake_with_map(key, name);
        let mut map = MapBuilder::new(
            None,
            StringBuilder::new(),
            ListBuilder::new(Int32Builder::new()),
        );
        map.keys().append_value("k");
        map.values().append_value([Some(7)]);
        map.append(true).unwrap();
        let partition = Arc::new(StringArray::from(vec!["a"]));
        let row = batch([("p", partition), ("m", Arc::new(map.finish()))]);
        lake.table.append(row).await.unwrap();
        for statement in [
            INSERT,
            "UPDATE t SET id = 4 WHERE id = 1",
            "DELETE FROM t WHERE id = 2",
            "MERGE INTO t USING t s ON t.id = s.id - 1 \
             WHEN NOT MATCHED AND s.id = 4 THEN INSERT (id, p) VALUES (3, 'a')",
            "OPTIMIZE t",
        ] {
            lake.run(statement).await;
            let add = lake.action(lake.version().await, "add");
            assert_eq!(add["tags"]["ICEBERG_COMPAT_VERSION"], "2");
            assert!(lake.stats(lake.version().await)["numRecords"].is_u64());
            assert_eq!(last_field_ids(&lake).await, [1, 3, 4, 5, 6, 7, 2]);
            let file = open(&lake, &add);
            let timestamp = file.parquet_schema().column(1);
            assert_eq!(timestamp.physical_type(), PhysicalType::INT64);
            let stored: Vec<_> = file.build().unwrap().flatten().collect();
            assert!(lines(&stored).iter().all(|row| row.ends_with(",a")));
        }
        assert_eq!(
            lake.rows().await,
            "3,a,NULL,NULL 4,a,2020-01-01T00:00:00Z,NULL NULL,a,NULL,{k: [7]}"
        );
    }
}

#[tokio::test]
async fn an_empty_partition_value_is_null_in_the_file_too() {
    let lake = lake_with(metadata(&plain_fields(), &["p"]));
    lake.run("INSERT INTO t VALUES (1, '')").await;
    let reader = open(&lake, &lake.action(1, "add")).build().unwrap();
    assert_eq!(text(&reader.flatten().collect::<Vec<_>>()), "1,NULL");
    assert_eq!(lake.rows().await, "1,NULL");
}

#[tokio::test]
async fn new_arrays_and_maps_get_ids_that_were_never_used() {
    let lake = lake_with_map(SPARKS_KEY, "col-m");
    lake.run(
        "ALTER TABLE t ADD COLUMN l array<struct<x: array<int>>>; \
         ALTER TABLE t RENAME COLUMN m TO n",
    )
    .await;
    lake.run(INSERT).await;
    assert_eq!(
        last_field_ids(&lake).await,
        [1, 3, 4, 5, 6, 7, 8, 10, 9, 11, 2]
    );
    let altered = lake.action(1, "metaData");
    assert_eq!(
        altered["configuration"]["delta.columnMapping.maxColumnId"],
        "11"
    );
    let schema: Value = serde_json::from_str(altered["schemaString"].as_str().unwrap()).unwrap();
    let added = &schema["fields"][4]["metadata"];
    let physical_name = added["delta.columnMapping.physicalName"].as_str().unwrap();
    assert_eq!(
        added[SPARKS_KEY],
        json!({format!("{physical_name}.element"): 10})
    );

    lake.run(
        "RESTORE t VERSION AS OF 0; \
         CREATE OR REPLACE TABLE t (a array<int>, p int) PARTITIONED BY (p); \
         INSERT INTO t VALUES (array(1), 2)",
    )
    .await;
    let ids = BTreeSet::from_iter(last_field_ids(&lake).await);
    assert_eq!(ids, [12, 13, 14].into());
}

#[tokio::test]
async fn what_iceberg_cannot_follow_is_refused_by_name() {
    let lake = lake_with(metadata(&plain_fields(), &["p"]));
    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.enableTypeWidening = true)")
        .await;
    for (statement, cause) in [
        (
            "ALTER TABLE t SET TBLPROPERTIES (delta.enableDeletionVectors = true)",
            "delta.enableDeletionVectors",
        ),
        ("ALTER TABLE t ADD COLUMN v array<variant>", "variant"),
        ("ALTER TABLE t ALTER COLUMN id TYPE double", "type change"),
        ("ALTER TABLE t RENAME COLUMN p TO q", "(p) to (q)"),
        ("CREATE OR REPLACE TABLE t (id int)", "(p) to ()"),
    ] {
        lake.refuses(statement, InvalidInput, cause).await;
        lake.refuses(statement, InvalidInput, "icebergCompatV2")
            .await;
    }
    lake.run("ALTER TABLE t ALTER COLUMN id TYPE long").await;

    let lake = lake_with(metadata(&plain_fields(), &[]));
    let replace = "CREATE OR REPLACE TABLE t (id int, p decimal(5,2)) PARTITIONED BY (p)";
    lake.refuses(replace, InvalidInput, "decimal").await;
    let enable = "ALTER TABLE t SET TBLPROPERTIES (delta.enableIcebergCompatV1 = true)";
    lake.refuses(enable, Unsupported, "icebergCompat").await;
    lake.run("CREATE OR REPLACE TABLE t (id int, p int) PARTITIONED BY (p)")
        .await;
    lake.refuses("RESTORE t VERSION AS OF 0", InvalidInput, "(p) to ()")
        .await;
}

#[tokio::test]
async fn a_merged_schema_widens_only_as_iceberg_does() {
    let lake = lake_with(metadata(&plain_fields(), &[]));
    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.enableTypeWidening = true)")
        .await;
    let doubles: ArrayRef = Arc::new(Float64Array::from(vec![1.0]));
    for (values, stored) in [(doubles, "Int32"), (longs([2]), "Int64")] {
        let write = lake.table.append(batch([("id", values)]));
        write.schema_mode(SchemaMode::Merge).await.unwrap();
        let schema = lake.table.snapshot().await.unwrap().schema();
        assert_eq!(schema.field(0).data_type().to_string(), stored);
    }
}

#[tokio::test]
async fn a_table_without_its_nested_ids_takes_no_rows_until_it_is_altered() {
    let mut fields = plain_fields();
    fields.push(field(3, "l", array(json!("integer"))));
    let lake = lake_with(metadata(&fields, &[]));
    let insert = "INSERT INTO t (id) VALUES (1)";
    lake.refuses(insert, InvalidInput, "without field ids")
        .await;
    assert!(lake.files("part-").is_empty());
    lake.run("ALTER TABLE t SET TBLPROPERTIES (team = 'ops')")
        .await;
    lake.run(insert).await;
    assert_eq!(last_field_ids(&lake).await, [1, 2, 3, 4]);
}

#[tokio::test]
async fn a_file_without_a_row_count_is_neither_cloned_nor_restored() {
    let lake = lake_with(metadata(&plain_fields(), &[]));
    lake.run("INSERT INTO t VALUES (1, 'a')").await;
    let clone = beside(&lake, "clone");
    lake.table.deep_clone(&clone).await.unwrap();
    assert_eq!(rows(clone.scan()).await, "1,a");

    lake.forge_stats(1, "{}");
    let table = lake.reopened();
    let refused = table.shallow_clone(&beside(&lake, "refused")).await;
    assert_fails(refused, InvalidInput, "numRecords");
    table.delete("id = 1").await.unwrap();
    assert_fails(table.restore(1).await, InvalidInput, "numRecords");
}

#[tokio::test]
async fn a_commit_warns_that_iceberg_readers_fall_behind() {
    let mut metadata = metadata(&plain_fields(), &[]);
    let quiet = lake_with(metadata.clone());
    let report = quiet.table.append(ids([1])).await.unwrap();
    assert!(report.warnings.is_empty());

    metadata["configuration"]["delta.universalFormat.enabledFormats"] = "iceberg".into();
    let lake = lake_with(metadata);
    let report = lake.table.append(ids([1])).await.unwrap();
    let [warning] = &report.warning_details[..] else {
        panic!("{:?}", report.warnings)
    };
    assert_eq!(warning.kind, WarningKind::Compatibility);
    assert!(warning.message.contains("will not see version 1"));
    assert!(lake.table.vacuum().await.unwrap().warnings.is_empty());
}
