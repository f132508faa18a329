//! Table features: each is kept by every operation, or refused by name.

use std::collections::BTreeSet;

use alluvium::ErrorKind::{InvalidInput, Unsupported};
use alluvium::arrow::array::{ArrayRef, StringArray};
use alluvium::arrow::datatypes::{DataType, Field};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet_variant_compute::{json_to_variant, shred_variant};
use serde_json::{Value, json};

use crate::lake::*;

fn names(list: &Value) -> BTreeSet<&str> {
    list.as_array()
        .unwrap()
        .iter()
        .filter_map(Value::as_str)
        .collect()
}

#[tokio::test]
async fn the_protocol_rises_only_as_far_as_needed_and_carries_legacy_features() {
    let lake = Lake::with("(x int)").await;
    assert_eq!(
        lake.action(0, "protocol"),
        json!({"minReaderVersion": 1, "minWriterVersion": 2})
    );
    lake.run(
        "ALTER TABLE t ADD CONSTRAINT c CHECK (x > 0); ALTER TABLE t ADD COLUMN at timestamp_ntz",
    )
    .await;
    assert_eq!(
        lake.action(1, "protocol"),
        json!({"minReaderVersion": 1, "minWriterVersion": 3})
    );
    let protocol = lake.action(2, "protocol");
    assert_eq!(
        names(&protocol["writerFeatures"]),
        [
            "appendOnly",
            "checkConstraints",
            "invariants",
            "timestampNtz"
        ]
        .into()
    );
    assert_eq!(protocol["readerFeatures"], json!(["timestampNtz"]));
}

async fn with_features(readers: &[&str], writers: &[&str]) -> Lake {
    let lake = Lake::with("(x int); INSERT INTO t VALUES (1)").await;
    let protocol = json!({"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": readers, "writerFeatures": writers});
    lake.forge(2, &[json!({"protocol": protocol})]);
    lake
}

#[tokio::test]
async fn an_unknown_feature_is_refused_by_name_where_it_matters() {
    for feature in ["catalogManaged", "geospatial", "somethingNew"] {
        assert_fails(
            with_features(&[feature], &[feature])
                .await
                .reopened()
                .snapshot()
                .await,
            Unsupported,
            feature,
        );
    }
    let lake = with_features(&[], &["somethingNew"]).await;
    assert_eq!(lake.rows().await, "1");
    for statement in [
        "INSERT INTO t VALUES (2)",
        "DELETE FROM t",
        "OPTIMIZE t",
        "VACUUM t",
        "RESTORE t VERSION AS OF 0",
    ] {
        lake.refuses(statement, Unsupported, "somethingNew").await;
    }
    assert_fails(lake.table.checkpoint().await, Unsupported, "somethingNew");
    assert_eq!(lake.files("part-").len(), 1);
}

#[tokio::test]
async fn other_iceberg_compatibility_refuses_only_commits() {
    let iceberg = ["CompatV1", "CompatV3", "WriterCompatV1", "WriterCompatV3"];
    for feature in &iceberg.map(|it| format!("iceberg{it}")) {
        let lake = with_features(&[], &[feature]).await;
        let mut metadata = lake.action(0, "metaData");
        metadata["configuration"] = iceberg
            .iter()
            .map(|it| (format!("delta.enableIceberg{it}"), "true"))
            .collect();
        lake.forge(3, &[json!({"metaData": metadata})]);
        lake.refuses("INSERT INTO t VALUES (2)", Unsupported, feature)
            .await;
        lake.run("VACUUM t").await;
        assert!(lake.table.checkpoint().await.unwrap().written);
        assert_eq!(lake.rows().await, "1");
    }
}

#[tokio::test]
async fn preview_names_and_the_vacuum_check_are_honoured() {
    let features = [
        "typeWidening-preview",
        "variantType-preview",
        "variantShredding-preview",
        "vacuumProtocolCheck",
    ];
    let lake = with_features(&features, &features).await;
    lake.run("INSERT INTO t VALUES (2); OPTIMIZE t; VACUUM t RETAIN 0 HOURS FORCE")
        .await;
    assert_eq!(
        (lake.rows().await, lake.files("part-").len()),
        ("1 2".into(), 1)
    );
}

#[tokio::test]
async fn an_expression_that_we_cannot_evaluate_refuses_only_new_rows() {
    let lake = Lake::with("(x int); INSERT INTO t VALUES (1); INSERT INTO t VALUES (2), (3); ALTER TABLE t ADD CONSTRAINT c CHECK (x > 0)").await;
    let mut metadata = lake.action(3, "metaData");
    metadata["configuration"]["delta.constraints.c"] = "luhn_check(x)".into();
    lake.forge(4, &[json!({"metaData": metadata})]);
    lake.refuses("INSERT INTO t VALUES (4)", Unsupported, "luhn_check")
        .await;
    lake.run("DELETE FROM t WHERE x = 3; OPTIMIZE t").await;
    assert_eq!(lake.rows().await, "1 2");
}

#[tokio::test]
async fn invariants_are_enforced() {
    let lake = Lake::with("(x int)").await;
    let invariant =
        json!({"delta.invariants": json!({"expression": {"expression": "x > 3"}}).to_string()});
    let mut metadata = lake.action(0, "metaData");
    let fields = json!([{"name": "x", "type": "integer", "nullable": true, "metadata": invariant}]);
    metadata["schemaString"] = json!({"type": "struct", "fields": fields})
        .to_string()
        .into();
    lake.forge(1, &[json!({"metaData": metadata})]);
    lake.refuses("INSERT INTO t VALUES (4), (3)", InvalidInput, "x = 3")
        .await;
}

#[tokio::test]
async fn an_append_only_table_may_still_be_optimized() {
    let lake = Lake::with(
        "(x int) TBLPROPERTIES (delta.appendOnly = true); INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)",
    )
    .await;
    for statement in [
        "DELETE FROM t",
        "UPDATE t SET x = 0",
        "INSERT OVERWRITE t VALUES (3)",
        "RESTORE t VERSION AS OF 1",
    ] {
        lake.refuses(statement, InvalidInput, "append-only").await;
    }
    assert_eq!(lake.table.optimize().await.unwrap().removed.files, 2);
}

#[tokio::test]
async fn defaults_and_identities_fill_what_a_write_leaves_out() {
    let lake = Lake::with(
        "(id long GENERATED ALWAYS AS IDENTITY (START WITH 10 INCREMENT BY -3), x int, note string DEFAULT 'none');
         INSERT INTO t (x) VALUES (1), (2); INSERT INTO t (x, note) VALUES (3, 'own'), (4, DEFAULT)",
    )
    .await;
    assert_eq!(lake.rows().await, "1,4,none 10,1,none 4,3,own 7,2,none");
    lake.refuses("INSERT INTO t (id) VALUES (5)", InvalidInput, "identity")
        .await;
    lake.run("RESTORE t VERSION AS OF 1; INSERT INTO t (x) VALUES (5)")
        .await;
    assert_eq!(lake.matching("x = 5").await, "-2,5,none");
}

#[tokio::test]
async fn widened_columns_read_their_old_files() {
    let lake =
        Lake::with("(i int, f float, day date, l array<byte>); INSERT INTO t VALUES (1, 0.1, '2024-01-01', array(1))")
            .await;
    lake.refuses(
        "ALTER TABLE t ALTER COLUMN i TYPE long",
        InvalidInput,
        "delta.enableTypeWidening",
    )
    .await;
    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.enableTypeWidening = true)")
        .await;
    let alter = lake
        .table
        .alter()
        .widen_column("i", "decimal(12,2)")
        .widen_column("f", "double");
    alter
        .widen_column("day", "timestamp_ntz")
        .widen_column("l.element", "int")
        .await
        .unwrap();
    lake.refuses(
        "ALTER TABLE t ALTER COLUMN f TYPE int",
        InvalidInput,
        "cannot be widened",
    )
    .await;
    let found = lake
        .matching("i = 1 AND f > 0.1D AND day = '2024-01-01 00:00:00'")
        .await;
    assert_eq!(found, "1.00,0.10000000149011612,2024-01-01T00:00:00,[1]");
}

#[tokio::test]
async fn variants_survive_a_rewrite() {
    let lake = Lake::with(r#"(id int, v variant); INSERT INTO t VALUES (1, parse_json('{"a":[1,"x"]}')), (2, NULL); DELETE FROM t WHERE id = 2"#).await;
    assert!(names(&lake.action(0, "protocol")["readerFeatures"]).contains("variantType"));
    assert_eq!(
        lake.table
            .scan()
            .filter(r#"CAST(v AS string) = '{"a":[1,"x"]}'"#)
            .count()
            .await
            .unwrap(),
        1
    );
}

#[tokio::test]
async fn a_shredded_variant_reads_whole() {
    let lake =
        Lake::with("(id long, v variant) TBLPROPERTIES (delta.enableVariantShredding = true)")
            .await;
    let texts = [r#"{"a":1,"b":"x"}"#, r#"{"a":"no number"}"#, "[2]"];
    let whole =
        json_to_variant(&(std::sync::Arc::new(StringArray::from(texts.to_vec())) as ArrayRef))
            .unwrap();
    let shape = DataType::Struct(vec![Field::new("a", DataType::Int64, true)].into());
    let rows = batch([
        ("id", longs(0..3)),
        ("v", shred_variant(&whole, &shape).unwrap().into()),
    ]);
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    writer.write(&rows).unwrap();
    let bytes = writer.into_inner().unwrap();
    std::fs::write(lake.path("shredded.parquet"), &bytes).unwrap();
    let add = json!({"path": "shredded.parquet", "partitionValues": {}, "size": bytes.len(), "modificationTime": 0, "dataChange": true});
    lake.forge(1, &[json!({"add": add})]);
    for script in ["DESCRIBE DETAIL t", "UPDATE t SET id = id"] {
        lake.run(script).await;
        for (id, text) in texts.iter().enumerate() {
            let scan = lake
                .table
                .scan()
                .filter(format!("id = {id} AND CAST(v AS string) = '{text}'"));
            assert_eq!(scan.count().await.unwrap(), 1, "{text}");
        }
    }
}

#[tokio::test]
async fn row_ids_are_fresh_once_and_kept_through_rewrites() {
    let lake = Lake::with(
        "(x int); INSERT INTO t VALUES (10), (11); ALTER TABLE t SET TBLPROPERTIES (delta.enableRowTracking = true);
         INSERT INTO t VALUES (12); UPDATE t SET x = 21 WHERE x = 11; OPTIMIZE t",
    )
    .await;
    assert_eq!(
        [2, 3].map(|version| lake.action(version, "add")["baseRowId"].clone()),
        [0, 2]
    );
    assert_eq!(
        lake.action(5, "domainMetadata")["configuration"],
        r#"{"rowIdHighWaterMark":7}"#
    );
    let file =
        std::fs::File::open(lake.path(lake.action(5, "add")["path"].as_str().unwrap())).unwrap();
    let stored: Vec<_> = ParquetRecordBatchReaderBuilder::try_new(file)
        .unwrap()
        .build()
        .unwrap()
        .flatten()
        .collect();
    assert_eq!(text(&stored), "10,0,2 12,2,3 21,1,4");
}

#[tokio::test]
async fn partition_columns_are_materialised_on_request() {
    let lake = Lake::with(
        "(x int, p int) PARTITIONED BY (p) TBLPROPERTIES (delta.feature.materializePartitionColumns = supported);
         INSERT INTO t VALUES (1, 2)",
    )
    .await;
    let stored = ParquetRecordBatchReaderBuilder::try_new(
        std::fs::File::open(&lake.files("part-")[0]).unwrap(),
    )
    .unwrap();
    assert_eq!(
        (stored.schema().fields().len(), lake.rows().await),
        (2, "1,2".into())
    );
}

#[tokio::test]
async fn properties_are_checked_as_they_are_set() {
    let lake = Lake::with("(x int) TBLPROPERTIES (team = 'ops')").await;
    lake.refuses(
        "ALTER TABLE t SET TBLPROPERTIES (delta.apendOnly = true)",
        InvalidInput,
        "delta.appendOnly",
    )
    .await;
    lake.refuses(
        "ALTER TABLE t SET TBLPROPERTIES (delta.logRetentionDuration = 'a while')",
        InvalidInput,
        "a while",
    )
    .await;
    lake.run("ALTER TABLE t UNSET TBLPROPERTIES (team); ALTER TABLE t UNSET TBLPROPERTIES IF EXISTS (team)").await;
    lake.refuses(
        "ALTER TABLE t UNSET TBLPROPERTIES (team)",
        InvalidInput,
        "team",
    )
    .await;
}

#[tokio::test]
async fn a_restored_file_keeps_the_row_ids_that_it_got_later() {
    let lake = Lake::with(
        "(x int); INSERT INTO t VALUES (1); ALTER TABLE t SET TBLPROPERTIES (delta.enableRowTracking = true);
         DELETE FROM t; RESTORE t VERSION AS OF 1",
    )
    .await;
    assert_eq!(lake.action(4, "add")["baseRowId"], 0);
}

#[tokio::test]
async fn a_user_defined_type_outlives_a_change_to_the_schema() {
    let lake = Lake::with("(x int)").await;
    let (mut metadata, udt) = (
        lake.action(0, "metaData"),
        json!({"type": "udt", "class": "a.Point", "sqlType": "integer"}),
    );
    let fields = json!([{"name": "x", "type": udt, "nullable": true, "metadata": {}}]);
    metadata["schemaString"] = json!({"type": "struct", "fields": fields})
        .to_string()
        .into();
    lake.forge(1, &[json!({"metaData": metadata})]);
    lake.run("ALTER TABLE t ADD COLUMN y int").await;
    assert!(
        lake.action(2, "metaData")["schemaString"]
            .as_str()
            .unwrap()
            .contains(&udt.to_string())
    );
}
