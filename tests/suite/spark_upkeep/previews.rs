//! Preview features are honoured in their own spelling, or refused.

use alluvium::ErrorKind::Unsupported;
use serde_json::{Value, json};

use crate::lake::*;

async fn with_writer_feature(feature: &str, configuration: Value) -> Lake {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1); DELETE FROM t").await;
    let protocol =
        json!({"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": [feature]});
    let mut metadata = lake.action(0, "metaData");
    metadata["configuration"] = configuration;
    lake.forge(
        3,
        &[json!({"protocol": protocol}), json!({"metaData": metadata})],
    );
    lake
}

#[tokio::test]
async fn no_commit_lacks_the_timestamp_that_the_preview_requires() {
    let feature = "inCommitTimestamp-preview";
    let enabled = json!({"delta.enableInCommitTimestamps-preview": "true"});
    let lake = with_writer_feature(feature, enabled).await;
    for statement in ["INSERT INTO t VALUES (2)", "VACUUM t RETAIN 0 HOURS FORCE"] {
        lake.refuses(statement, Unsupported, feature).await;
    }
    assert_eq!(lake.files("part-").len(), 1);
    assert_eq!(lake.rows().await, "");
}

#[tokio::test]
async fn an_unused_timestamp_preview_does_not_stand_for_the_final_feature() {
    let lake = with_writer_feature("inCommitTimestamp-preview", json!({})).await;
    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.enableInCommitTimestamps = true)")
        .await;
    assert_eq!(
        lake.action(4, "protocol")["writerFeatures"],
        json!(["inCommitTimestamp-preview", "inCommitTimestamp"])
    );
}

#[tokio::test]
async fn a_preview_that_we_do_not_know_is_refused() {
    let lake = with_writer_feature("rowTracking-preview", json!({})).await;
    lake.refuses(
        "INSERT INTO t VALUES (2)",
        Unsupported,
        "rowTracking-preview",
    )
    .await;
}

#[tokio::test]
async fn the_type_widening_preview_keeps_its_name_and_records_versions() {
    let lake = Lake::with(
        "(id byte) TBLPROPERTIES ('delta.feature.typeWidening-preview' = 'supported', \
         delta.enableTypeWidening = true); \
         ALTER TABLE t ALTER COLUMN id TYPE short; \
         INSERT INTO t VALUES (300); \
         ALTER TABLE t ALTER COLUMN id TYPE int",
    )
    .await;
    let protocol = lake.action(0, "protocol");
    assert_eq!(protocol["readerFeatures"], json!(["typeWidening-preview"]));
    let metadata = lake.action(3, "metaData");
    let schema: Value = serde_json::from_str(metadata["schemaString"].as_str().unwrap()).unwrap();
    assert_eq!(
        schema["fields"][0]["metadata"]["delta.typeChanges"],
        json!([
            {"fromType": "byte", "toType": "short", "tableVersion": 1},
            {"fromType": "short", "toType": "integer", "tableVersion": 3},
        ])
    );
    assert_eq!(lake.rows().await, "300");
}
