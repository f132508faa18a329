//! Symlink manifests.

use std::collections::BTreeSet;
use std::fs;

use alluvium::ErrorKind::{InvalidInput, Unsupported};
use alluvium::sql::Output;
use serde_json::json;

use crate::cli;
use crate::lake::*;

const GENERATE: &str = "GENERATE symlink_format_manifest FOR TABLE t";
const ENABLED: &str = "delta.compatibility.symlinkFormatManifest.enabled";

/// The lines of all manifests.
fn listed(lake: &Lake) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for manifest in lake.files("/manifest") {
        let text = fs::read_to_string(manifest).unwrap();
        lines.extend(text.lines().map(str::to_owned));
    }
    lines
}

/// The data files on disk that a VACUUM leaves, as Hadoop spells them.
async fn live_files(lake: &Lake) -> BTreeSet<String> {
    lake.run("VACUUM t RETAIN 0 HOURS FORCE").await;
    let mut files = lake.files("part-");
    files.retain(|file| file.extension().unwrap() == "parquet");
    let spelled = files.iter().map(|file| format!("file:{}", file.display()));
    spelled.collect()
}

#[tokio::test]
async fn manifests_lie_in_hives_folders_and_follow_each_generate() {
    let lake = Lake::with("(id int, p string) PARTITIONED BY (p)").await;
    lake.run("INSERT INTO t VALUES (1, 'a b:é/%=+#'), (2, NULL), (3, 'x')")
        .await;
    lake.run(GENERATE).await;
    for folder in ["a b%3Aé%2F%25%3D+%23", "__HIVE_DEFAULT_PARTITION__", "x"] {
        let manifest = format!("_symlink_format_manifest/p={folder}/manifest");
        assert!(lake.path(&manifest).exists(), "{folder}");
    }
    assert_eq!(listed(&lake), live_files(&lake).await);

    let checksum = "_symlink_format_manifest/p=__HIVE_DEFAULT_PARTITION__/.manifest.crc";
    lake.write_file(checksum);
    lake.write_file("_symlink_format_manifest/p=x/.manifest.crc");
    lake.run("DELETE FROM t WHERE id = 3").await;
    assert_eq!(listed(&lake).len(), 3);
    let Output::Generated(report) = lake.run(GENERATE).await else {
        panic!("GENERATE should report its manifests")
    };
    assert_eq!(report.manifests_written, 2);
    assert_eq!(report.manifests_deleted, 1);
    assert!(!lake.path("_symlink_format_manifest/p=x").exists());
    assert!(!lake.path(checksum).exists());
    assert_eq!(listed(&lake), live_files(&lake).await);
}

#[tokio::test]
async fn an_empty_table_has_an_empty_manifest_which_drop_table_deletes() {
    let lake = Lake::with("(id int)").await;
    cli::run(&lake, &["manifest", "t"]);
    let manifest = lake.path("_symlink_format_manifest/manifest");
    assert_eq!(fs::read(&manifest).unwrap(), b"");
    cli::run(&lake, &["sql", "--warehouse", ".", "DROP TABLE t"]);
    assert!(!manifest.exists());
}

#[tokio::test]
async fn every_commit_keeps_enabled_manifests_current() {
    let lake = Lake::with("(id int, p int) PARTITIONED BY (p); INSERT INTO t VALUES (1, 1)").await;
    let enable = format!("ALTER TABLE t SET TBLPROPERTIES ({ENABLED} = true)");
    for statement in [
        enable.as_str(),
        "INSERT INTO t VALUES (2, 1), (3, 2)",
        "OPTIMIZE t",
        "UPDATE t SET p = 3 WHERE id = 3",
        "DELETE FROM t WHERE p = 1",
    ] {
        lake.run(statement).await;
        assert_eq!(listed(&lake), live_files(&lake).await, "{statement}");
    }
    fs::remove_dir_all(lake.path("_symlink_format_manifest")).unwrap();
    lake.run("INSERT INTO t VALUES (4, 4)").await;
    assert_eq!(listed(&lake), live_files(&lake).await);
}

#[tokio::test]
async fn a_slow_writer_does_not_leave_an_older_manifest() {
    let lake = Lake::remote(&format!("(id long) TBLPROPERTIES ({ENABLED} = true)")).await;
    let rival = lake.rival();
    lake.before_request(|request| request.path.ends_with("/manifest"), async move {
        drop(rival.append(ids([2])).await.unwrap())
    });
    let report = lake.table.append(ids([1])).await.unwrap();
    assert!(report.warnings.is_empty(), "{:?}", report.warnings);
    let manifest = lake.stored("_symlink_format_manifest/manifest").await;
    let manifest = String::from_utf8(manifest.unwrap()).unwrap();
    assert_eq!(manifest.lines().count(), 2);
}

#[tokio::test]
async fn manifests_that_would_give_wrong_rows_are_refused() {
    let enable = format!("ALTER TABLE t SET TBLPROPERTIES ({ENABLED} = true)");
    let set = |property: &str| format!("ALTER TABLE t SET TBLPROPERTIES ({property})");
    let lake = Lake::with(&format!("(id int) {VECTORS}")).await;
    lake.refuses(&enable, Unsupported, "deletion vectors").await;
    lake.run("INSERT INTO t VALUES (1), (2); DELETE FROM t WHERE id = 1")
        .await;
    lake.run(&set("delta.enableDeletionVectors = false")).await;
    for statement in [GENERATE, &enable] {
        lake.refuses(statement, Unsupported, "deletion vectors")
            .await;
    }
    assert!(lake.files("manifest").is_empty());

    lake.run(&format!("REORG TABLE t APPLY (PURGE); {enable}"))
        .await;
    let vectors = set("delta.enableDeletionVectors = true");
    lake.refuses(&vectors, Unsupported, "deletion vectors")
        .await;
    let mapping = set("delta.columnMapping.mode = name");
    lake.refuses(&mapping, Unsupported, "column mapping").await;
    lake.refuses("GENERATE other FOR TABLE t", InvalidInput, "symlink")
        .await;
}

#[tokio::test]
async fn a_table_that_cannot_have_its_manifests_is_written_with_a_warning() {
    let lake = Lake::with("(id long) TBLPROPERTIES (delta.columnMapping.mode = name)").await;
    lake.refuses(GENERATE, Unsupported, "column mapping").await;
    let mut metadata = lake.action(0, "metaData");
    metadata["configuration"][ENABLED] = "true".into();
    lake.forge(1, &[json!({"metaData": metadata})]);
    let report = lake.table.append(ids([1])).await.unwrap();
    assert!(report.warnings[0].contains("column mapping"));
    lake.run("ALTER TABLE t ADD COLUMN note string").await;
}
