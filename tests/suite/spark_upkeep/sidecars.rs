//! V2 checkpoints of large tables.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::PathBuf;

use alluvium::ErrorKind::Corrupt;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::{Value, json};

use crate::lake::*;

const FILES: u64 = 50_001;

/// Its data files do not exist, so only the log can be read.
async fn large_table() -> Lake {
    let lake = Lake::with("(id long) TBLPROPERTIES (delta.checkpointPolicy = v2)").await;
    let add = |nth| json!({"add": {"path": format!("{nth}.parquet"), "size": 1}});
    lake.forge(1, &(0..FILES).map(add).collect::<Vec<_>>());
    lake
}

fn sidecars(lake: &Lake) -> BTreeSet<PathBuf> {
    lake.files("_sidecars/").into_iter().collect()
}

fn row_count(path: PathBuf) -> i64 {
    let reader = ParquetRecordBatchReaderBuilder::try_new(File::open(path).unwrap()).unwrap();
    reader.metadata().file_metadata().num_rows()
}

#[tokio::test]
async fn a_large_checkpoint_has_sidecars_that_last_as_long_as_it_does() {
    let lake = large_table().await;
    lake.table.checkpoint().await.unwrap();
    let first = sidecars(&lake);
    let sizes: BTreeSet<i64> = first.iter().cloned().map(row_count).collect();
    assert_eq!(sizes, BTreeSet::from([1, 50_000]));
    // The protocol, the metadata, the checkpoint's metadata, and the two sidecars.
    assert_eq!(row_count(lake.log_file(1, "checkpoint.parquet")), 5);
    let hint = fs::read(lake.path("_delta_log/_last_checkpoint")).unwrap();
    let hint: Value = serde_json::from_slice(&hint).unwrap();
    assert_eq!(hint["numOfAddFiles"], FILES);

    lake.write_file("_delta_log/_sidecars/abandoned.parquet");
    lake.calendar.skip(40 * DAY);
    lake.write_file("_delta_log/_sidecars/in-progress.parquet");
    assert!(lake.table.checkpoint().await.unwrap().log_files_deleted > 0);
    fs::remove_file(lake.path("_delta_log/_sidecars/in-progress.parquet")).unwrap();
    assert_eq!(sidecars(&lake), first);

    let now = alluvium::Clock::now(&*lake.calendar).timestamp_millis();
    let remove = json!({"path": "7.parquet", "deletionTimestamp": now});
    lake.forge(2, &[json!({"remove": remove})]);
    lake.table.append(ids([1])).await.unwrap();
    lake.calendar.skip(40 * DAY);
    lake.reopened().checkpoint().await.unwrap();
    assert!(!lake.log_file(2, "json").exists());
    assert!(sidecars(&lake).is_disjoint(&first));
    let files = lake.reopened().scan().files().await.unwrap();
    assert_eq!(files.into_vec().await.unwrap().len() as u64, FILES);
}

#[tokio::test]
async fn a_checkpoint_that_fails_leaves_no_sidecar() {
    let lake = large_table().await;
    let checksum =
        json!({"tableSizeBytes": 1, "numFiles": FILES, "numMetadata": 1, "numProtocol": 1});
    fs::write(lake.log_file(1, "crc"), checksum.to_string()).unwrap();
    assert_fails(lake.reopened().checkpoint().await, Corrupt, "checksum");
    assert!(sidecars(&lake).is_empty());
}
