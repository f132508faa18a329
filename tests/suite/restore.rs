//! RESTORE and writers beside a VACUUM that is deleting.

use std::sync::Arc;
use std::time::Duration;

use alluvium::ErrorKind::Conflict;
use alluvium::chrono::{DateTime, TimeDelta, Utc};

use crate::lake::*;

/// Restores version 2 while VACUUM's first request to delete is on its way, after these appends and
/// this wait.
async fn restore_during_vacuum(properties: &str, appends: i64, wait: Duration) {
    let lake = Lake::remote(&format!(
        "(id long) TBLPROPERTIES (delta.checkpointInterval = 1000 {properties});
         INSERT INTO t VALUES (1), (2), (3); DELETE FROM t WHERE id = 2; DELETE FROM t"
    ))
    .await;
    lake.calendar.skip(8 * DAY);
    let rival = lake.rival();
    let calendar = lake.calendar.clone();
    lake.before_request(|request| request.verb == "DELETE", async move {
        for id in 0..appends {
            rival.append(ids([id])).await.unwrap();
        }
        calendar.skip(wait);
        rival.restore(2).await.unwrap();
    });
    assert_eq!(lake.table.vacuum().await.unwrap().deleted.files, 2);
    assert_eq!(lake.rows().await, "1 3");
    assert_eq!(lake.rival().verify().data().await.unwrap().problems, []);
}

#[tokio::test]
async fn restored_files_outlive_a_vacuum_however_busy_the_table() {
    restore_during_vacuum("", 201, Duration::ZERO).await;
}

#[tokio::test]
async fn restored_files_and_vectors_outlive_a_vacuum_however_slow() {
    restore_during_vacuum(", delta.enableDeletionVectors = true", 0, 3 * DAY).await;
}

#[tokio::test]
async fn a_file_within_the_retention_comes_back_as_it_is() {
    let lake =
        Lake::remote("(id long); INSERT INTO t VALUES (1); INSERT OVERWRITE t VALUES (2)").await;
    lake.calendar.skip(8 * DAY);
    lake.run("DELETE FROM t; VACUUM t").await;
    lake.requests();
    lake.table.restore(2).await.unwrap();
    assert!(
        !lake
            .requests()
            .iter()
            .any(|request| request.verb == "PUT" && request.path.contains("part-"))
    );
    assert_eq!(lake.rows().await, "2");
}

#[tokio::test]
async fn a_writer_whose_clock_is_ahead_still_sees_that_vacuum_took_its_file() {
    struct Ahead;
    impl alluvium::Clock for Ahead {
        fn now(&self) -> DateTime<Utc> {
            Utc::now() + TimeDelta::minutes(5)
        }
    }
    let lake = Lake::remote("(id long)").await;
    lake.calendar.skip(Duration::from_secs(1));
    let writer = lake
        .options
        .clone()
        .clock(Arc::new(Ahead))
        .table(lake.table.url())
        .unwrap();
    lake.interrupt("VACUUM t RETAIN 0 HOURS FORCE");
    assert_fails(writer.append(ids([1])).await, Conflict, "rule C7");
    assert_eq!(lake.rows().await, "");
}
