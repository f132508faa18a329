//! Statements on tables as Spark and other engines leave them.

use std::sync::Arc;

use alluvium::ErrorKind::{InvalidInput, Unsupported};
use alluvium::arrow::array::{ArrayRef, NullArray, StringArray};
use parquet::arrow::ArrowWriter;
use serde_json::{Value, json};

use crate::lake::{Lake, assert_fails, batch, longs, rows};

/// Commits a change to the schema's fields, as another engine would. The table must still have the
/// metadata of version 0.
async fn forge_fields(lake: &Lake, protocol: Option<Value>, edit: impl FnOnce(&mut Value)) {
    let mut metadata = lake.action(0, "metaData");
    let text = metadata["schemaString"].as_str().unwrap();
    let mut schema: Value = serde_json::from_str(text).unwrap();
    edit(&mut schema["fields"]);
    metadata["schemaString"] = schema.to_string().into();
    let mut actions = vec![json!({"metaData": metadata})];
    actions.extend(protocol.map(|protocol| json!({"protocol": protocol})));
    lake.forge(lake.version().await + 1, &actions);
}

fn writer_features(features: &[&str]) -> Option<Value> {
    Some(json!({"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": features}))
}

async fn with_inert_metadata(protocol: Option<Value>) -> Lake {
    let lake = Lake::with(
        "(id long, g long, i long, d long) PARTITIONED BY (g); INSERT INTO t VALUES (1, 50, 60, 70)",
    )
    .await;
    forge_fields(&lake, protocol, |fields| {
        fields[1]["metadata"] = json!({"delta.generationExpression": "id + 1"});
        fields[2]["metadata"] = json!({"delta.identity.start": 1, "delta.identity.step": 1});
        fields[3]["metadata"] = json!({
            "CURRENT_DEFAULT": "7",
            "delta.typeChanges": [{"fromType": "integer", "toType": "long"}],
        });
    })
    .await;
    lake
}

#[tokio::test]
async fn column_metadata_without_its_feature_does_not_bind_writes() {
    let lake = with_inert_metadata(None).await;
    lake.run(
        "UPDATE t SET id = 2; INSERT INTO t (id) VALUES (3); INSERT INTO t VALUES (4, 0, 0, 0)",
    )
    .await;
    assert_eq!(lake.rows().await, "2,50,60,70 3,NULL,NULL,NULL 4,0,0,0");
    assert_eq!(lake.matching("id = 2").await, "2,50,60,70");

    let lake = Lake::with("(id long)").await;
    forge_fields(&lake, writer_features(&[]), |fields| {
        let invariant = json!({"expression": {"expression": "id > 0"}}).to_string();
        fields[0]["metadata"] = json!({"delta.invariants": invariant});
    })
    .await;
    lake.run("INSERT INTO t VALUES (-1)").await;
}

#[tokio::test]
async fn alter_gives_inert_metadata_no_effect() {
    let lake = with_inert_metadata(None).await;
    lake.run("ALTER TABLE t SET TBLPROPERTIES (a = 1)").await;
    assert!(lake.actions(3, "protocol").is_empty());
    // Writer version 4 implies generated columns.
    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.enableChangeDataFeed = true)")
        .await;
    assert_eq!(lake.action(4, "protocol")["minWriterVersion"], 4);
    lake.run("UPDATE t SET id = 2").await;
    assert_eq!(lake.matching("id = 2").await, "2,50,60,70");
}

#[tokio::test]
async fn an_update_recomputes_only_the_generated_columns_whose_sources_it_sets() {
    for update in [
        "UPDATE t SET n = 5, s.b = 5",
        "MERGE INTO t USING t AS u ON t.n = u.n WHEN MATCHED THEN UPDATE SET n = 5, s.b = 5",
    ] {
        let lake = Lake::with(
            "(n long, s struct<a: timestamp, b: long>, twice long, day date) PARTITIONED BY (day);
             INSERT INTO t VALUES (1, named_struct('a', TIMESTAMP '2024-03-02 03:00:00', 'b', 1), 2, DATE '2024-03-01')",
        )
        .await;
        // That is the day in Los Angeles.
        forge_fields(&lake, writer_features(&["generatedColumns"]), |fields| {
            fields[2]["metadata"] = json!({"delta.generationExpression": "n * 2"});
            fields[3]["metadata"] = json!({"delta.generationExpression": "CAST(s.a AS DATE)"});
        })
        .await;
        let generated = || rows(lake.reopened().scan().select(["twice", "day"]));
        lake.run(update).await;
        assert_eq!(generated().await, "10,2024-03-01");
        lake.refuses("UPDATE t SET twice = 1", InvalidInput, "generated")
            .await;
        lake.run("UPDATE t SET s.a = TIMESTAMP '2024-05-05 12:00:00'")
            .await;
        assert_eq!(generated().await, "10,2024-05-05");
    }
}
