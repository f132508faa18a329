//! DROP FEATURE. The protocols are those that Spark gives.

use std::collections::BTreeSet;

use alluvium::ErrorKind::{Conflict, InvalidInput, Unsupported};
use alluvium::reports::DropFeatureReport;
use serde_json::{Value, json};

use super::beside;
use crate::cli;
use crate::lake::*;
use crate::store::Request;

const PROTECTED: &str = "delta.requireCheckpointProtectionBeforeVersion";
const DELETED: &str = "INSERT INTO t VALUES (1), (2), (3); DELETE FROM t WHERE id = 1";

async fn drop_feature(lake: &Lake, name: &str) -> DropFeatureReport {
    let report = lake.table.drop_feature(name).await.unwrap();
    assert!(report.warnings.is_empty(), "{:?}", report.warnings);
    assert!(lake.table.verify().await.unwrap().problems.is_empty());
    report
}

/// As in `1,7 appendOnly invariants`.
fn protocol(lake: &Lake, version: u64) -> String {
    let protocol = lake.action(version, "protocol");
    let listed = protocol["writerFeatures"].as_array().into_iter().flatten();
    let names: BTreeSet<&str> = listed.filter_map(Value::as_str).collect();
    let mut text = format!(
        "{},{}",
        protocol["minReaderVersion"], protocol["minWriterVersion"]
    );
    text.extend(names.iter().flat_map(|name| [" ", *name]));
    text
}

async fn property(lake: &Lake, key: &str) -> Option<String> {
    let snapshot = lake.reopened().snapshot().await.unwrap();
    snapshot.properties().get(key).cloned()
}

#[tokio::test]
async fn deletion_vectors_are_purged_and_hidden_behind_checkpoints() {
    let lake = Lake::with(&format!("(id long) {VECTORS}; {DELETED}")).await;
    let report = drop_feature(&lake, "DELETIONVECTORS").await;
    assert_eq!((report.version, report.rewritten.files), (9, 1));
    assert_eq!(
        protocol(&lake, 9),
        "1,7 appendOnly checkpointProtection invariants"
    );
    assert_eq!(lake.action(9, "protocol").get("readerFeatures"), None);
    let configuration = &lake.action(9, "metaData")["configuration"];
    assert_eq!(configuration, &json!({PROTECTED: "9"}));
    for version in 6..=9 {
        assert!(lake.log_file(version, "checkpoint.parquet").exists());
    }
    let tombstone = lake.action(5, "remove");
    assert!(lake.path(tombstone["path"].as_str().unwrap()).exists());
    assert_eq!(tombstone["dataChange"], false);
    assert_eq!(lake.rows().await, "2 3");
    assert_eq!(
        rows(lake.table.at_version(2).await.unwrap().scan()).await,
        "2 3"
    );

    lake.run("DELETE FROM t WHERE id = 2").await;
    assert_eq!(lake.action(10, "add").get("deletionVector"), None);
    lake.calendar.skip(40 * DAY);
    lake.run("VACUUM t").await;
    assert!(lake.files("deletion_vector").is_empty());
    assert!(lake.table.checkpoint().await.unwrap().log_files_deleted > 0);
    assert_eq!(lake.rows().await, "3");
}

#[tokio::test]
async fn the_protected_version_survives_a_restore_and_stays_out_of_a_clone() {
    let lake = Lake::with(&format!("(id long) {VECTORS}; {DELETED}")).await;
    lake.run("ALTER TABLE t DROP FEATURE deletionVectors").await;
    let clone = beside(&lake, "clone");
    lake.table.shallow_clone(&clone).await.unwrap();
    assert!(clone.snapshot().await.unwrap().properties().is_empty());

    lake.run("RESTORE t TO VERSION AS OF 2").await;
    assert_eq!(property(&lake, PROTECTED).await.unwrap(), "9");
    assert!(protocol(&lake, 10).contains("deletionVectors"));
    lake.calendar.skip(40 * DAY);
    lake.run("VACUUM t LITE; VACUUM t").await;
    assert_eq!(lake.rows().await, "2 3");
}

#[tokio::test]
async fn deletion_vectors_that_come_back_meanwhile_stop_the_drop() {
    let lake = Lake::remote(&format!("(id long) {VECTORS}; {DELETED}")).await;
    lake.run("ALTER TABLE t UNSET TBLPROPERTIES (delta.enableDeletionVectors)")
        .await;
    let rival = lake.rival();
    lake.before_request(
        |request: &Request| request.is_commit() && request.path.ends_with("09.json"),
        async move { drop(rival.restore(3).await.unwrap()) },
    );
    let result = lake.table.drop_feature("deletionVectors").await;
    assert_fails(result, Conflict, "drop it again");
    assert_eq!(lake.rows().await, "2 3");
    drop_feature(&lake, "deletionVectors").await;
    assert_eq!(lake.rows().await, "2 3");
}

#[tokio::test]
async fn the_protocol_falls_as_far_as_the_other_features_allow() {
    for (properties, feature, expected) in [
        ("delta.minWriterVersion = 3", "checkConstraints", "1,2"),
        (
            "delta.minWriterVersion = 4",
            "checkConstraints",
            "1,7 appendOnly changeDataFeed generatedColumns invariants",
        ),
        (
            "delta.enableInCommitTimestamps = true",
            "inCommitTimestamp",
            "1,2",
        ),
        (
            "delta.feature.materializePartitionColumns = supported",
            "materializePartitionColumns",
            "1,2",
        ),
        (
            "delta.checkpointPolicy = v2, delta.columnMapping.mode = name",
            "v2Checkpoint",
            "2,7 appendOnly checkpointProtection columnMapping invariants",
        ),
        (
            "delta.feature.vacuumProtocolCheck = supported, delta.enableTypeWidening = true",
            "vacuumProtocolCheck",
            "3,7 appendOnly checkpointProtection invariants typeWidening",
        ),
    ] {
        let lake = Lake::with(&format!(
            "(id long) TBLPROPERTIES ({properties}); {DELETED}"
        ))
        .await;
        let version = drop_feature(&lake, feature).await.version;
        assert_eq!(protocol(&lake, version), expected, "{feature}");
        lake.run("ALTER TABLE t ADD COLUMN note string").await;
        assert!(
            lake.actions(version + 1, "protocol").is_empty(),
            "{feature}"
        );
        assert_eq!(lake.rows().await, "2,NULL 3,NULL");
    }
}

#[tokio::test]
async fn row_ids_and_domains_go_with_their_features() {
    let lake = Lake::with("(id long) TBLPROPERTIES (delta.enableRowTracking = true)").await;
    lake.run(DELETED).await;
    lake.forge(
        3,
        &[json!({"domainMetadata": {"domain": "app", "configuration": "{}"}})],
    );
    lake.refuses(
        "ALTER TABLE t DROP FEATURE domainMetadata",
        InvalidInput,
        "rowTracking",
    )
    .await;
    drop_feature(&lake, "rowTracking").await;
    let add = lake.action(4, "add");
    assert_eq!(
        (add.get("baseRowId"), &add["dataChange"]),
        (None, &json!(false))
    );
    assert_eq!(lake.action(4, "metaData")["configuration"], json!({}));
    assert_eq!(lake.action(4, "domainMetadata")["removed"], true);
    lake.refuses("RESTORE t TO VERSION AS OF 1", Unsupported, "row ids")
        .await;

    cli::run(&lake, &["drop-feature", "t", "domainMetadata"]);
    assert_eq!(protocol(&lake, 5), "1,2");
    assert_eq!(lake.action(5, "domainMetadata")["domain"], "app");
    assert_eq!(lake.rows().await, "2 3");
}

#[tokio::test]
async fn no_row_id_from_before_a_drop_is_restored() {
    let enable = "ALTER TABLE t SET TBLPROPERTIES (delta.enableRowTracking = true)";
    let lake = Lake::with(&format!(
        "(id long); INSERT INTO t VALUES (1), (2), (3); {enable}; DELETE FROM t; \
         ALTER TABLE t DROP FEATURE rowTracking; {enable}; INSERT INTO t VALUES (4)"
    ))
    .await;
    lake.refuses("RESTORE t TO VERSION AS OF 2", Unsupported, "in version 4")
        .await;

    // Row 4 has taken the id 0, which the first file once had.
    lake.run("RESTORE t TO VERSION AS OF 1; INSERT INTO t VALUES (5)")
        .await;
    let base_row_ids = [6, 7, 8].map(|version| lake.action(version, "add")["baseRowId"].clone());
    assert_eq!(base_row_ids, [0, 1, 4]);
}

#[tokio::test]
async fn a_feature_that_cannot_go_is_refused_before_any_commit() {
    let lake = Lake::with(&format!("(id long, CONSTRAINT c CHECK (id > 0)) {VECTORS}")).await;
    for (clause, kind, cause) in [
        ("checkConstraints", InvalidInput, "the constraint c"),
        ("rowTracking", InvalidInput, "does not have"),
        ("'appendOnly'", Unsupported, "cannot be dropped"),
        ("deletionVectors TRUNCATE HISTORY", Unsupported, "TRUNCATE"),
    ] {
        lake.refuses(&format!("ALTER TABLE t DROP FEATURE {clause}"), kind, cause)
            .await;
    }
}
