//! Log clean-up, and the commits that race it.

use std::time::Duration;

use alluvium::ErrorKind::CommitOutcomeUnknown;
use alluvium::chrono::Timelike;
use alluvium::{Clock, Result};

use crate::lake::*;
use crate::store::Request;

const HOUR: Duration = Duration::from_secs(3600);

/// A table whose commits are made this long after midnight UTC.
async fn at_time_of_day(time: Duration, retention: &str) -> Lake {
    let lake = Lake::empty_remote();
    lake.calendar.skip(
        DAY + time - Duration::from_secs(lake.calendar.now().num_seconds_from_midnight().into()),
    );
    lake.run(&format!("CREATE TABLE t (id long) TBLPROPERTIES (delta.logRetentionDuration = 'interval {retention}')"))
        .await;
    lake
}

/// Appends 9, while a rival appends 1 and 2 and, `wait` later, cleans the log.
async fn overtaken(lake: &Lake, wait: Duration) -> Result<u64> {
    let rival = lake.rival();
    let calendar = lake.calendar.clone();
    lake.before_request(Request::is_commit, async move {
        run_on(&rival, "INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)")
            .await
            .unwrap();
        calendar.skip(wait);
        rival.checkpoint().await.unwrap();
    });
    Ok(lake.table.append(ids([9])).await?.version)
}

#[tokio::test]
async fn clean_up_does_not_overtake_a_slow_commit_even_across_midnight() {
    for time in [12 * HOUR, DAY - HOUR / 60] {
        let lake = at_time_of_day(time, "0 days").await;
        let version = overtaken(&lake, HOUR / 2).await.unwrap();
        assert_eq!((lake.rows().await, version), ("1 2 9".into(), 3));
    }
}

#[tokio::test]
async fn a_commit_that_lands_on_a_cleaned_name_is_not_acknowledged() {
    let lake = at_time_of_day(12 * HOUR, "0 days").await;
    assert_fails(
        overtaken(&lake, 2 * DAY).await,
        CommitOutcomeUnknown,
        "cleaned",
    );
    lake.table.append(ids([3])).await.unwrap();
    assert_eq!(lake.rows().await, "1 2 3");
}

#[tokio::test]
async fn the_cut_off_is_rounded_down_to_midnight() {
    let lake = at_time_of_day(10 * HOUR, "1 day").await;
    lake.table.append(ids([1])).await.unwrap();
    lake.calendar.skip(DAY + 13 * HOUR);
    assert_eq!(lake.table.checkpoint().await.unwrap().log_files_deleted, 0);
    lake.calendar.skip(2 * HOUR);
    assert_eq!(lake.table.checkpoint().await.unwrap().log_files_deleted, 2);
}
