//! Hadoop's `.crc` files never outlive the content that they describe.

use crate::lake::*;

#[tokio::test]
async fn a_replaced_or_cleaned_file_loses_its_checksum() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1)").await;
    let checksum = |version: u64, kind: &str| format!("_delta_log/.{version:020}.{kind}.crc");
    let stale = [
        "_delta_log/._last_checkpoint.crc".to_owned(),
        checksum(1, "checkpoint.parquet"),
        checksum(0, "json"),
    ];
    let valid = checksum(1, "json");
    for path in stale.iter().chain([&valid]) {
        lake.write_file(path);
    }
    lake.write_file(&log_name(1, "checkpoint.parquet"));
    lake.calendar.skip(40 * DAY);
    assert!(lake.reopened().checkpoint().await.unwrap().written);
    for path in stale {
        assert!(!lake.path(&path).exists(), "{path}");
    }
    assert!(lake.path(&valid).exists());
}
