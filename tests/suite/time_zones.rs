//! The time zone setting, wherever a time meets a table. `testdata/answers/` has its expressions.

use std::sync::Arc;

use alluvium::ErrorKind::InvalidInput;
use alluvium::arrow::array::TimestampMicrosecondArray;
use alluvium::import::Source;
use alluvium::{Table, TimeZone};
use serde_json::json;

use crate::lake::*;

const LOS_ANGELES: &str = "America/Los_Angeles";

fn in_zone(lake: &Lake, zone: &str) -> Table {
    let options = lake.options.clone().time_zone(zone.parse().unwrap());
    options.table(lake.table.url()).unwrap()
}

#[test]
fn zones_are_names_or_offsets() {
    for (text, canonical) in [
        ("Z", "UTC"),
        ("Etc/UTC", "UTC"),
        ("-8", "-08:00"),
        ("GMT+05:30", "+05:30"),
        (LOS_ANGELES, LOS_ANGELES),
    ] {
        assert_eq!(text.parse::<TimeZone>().unwrap().to_string(), canonical);
    }
    for text in ["", "Mars/Olympus", "+18:01", "UTC+"] {
        assert_fails(text.parse::<TimeZone>(), InvalidInput, "not a time zone");
    }
}

#[tokio::test]
async fn generated_dates_are_those_of_the_zone() {
    let lake = Lake::with(
        "(id int, time timestamp, day date GENERATED ALWAYS AS (CAST(time AS date)))
         PARTITIONED BY (day)",
    )
    .await;
    let table = in_zone(&lake, LOS_ANGELES);
    let script = "INSERT INTO t (id, time) VALUES (1, '2024-03-01 20:00:00'), (2, '2024-03-01');
         UPDATE t SET time = '2024-03-03T07:00:00Z' WHERE id = 2;
         INSERT INTO t VALUES (3, '2024-03-05T01:00:00Z', '2024-03-04')";
    run_on(&table, script).await.unwrap();

    let first = lake.matching("id = 1").await;
    assert_eq!(first, "1,2024-03-02T04:00:00Z,2024-03-01");
    let days = rows(table.scan().select(["day"])).await;
    assert_eq!(days, "2024-03-01 2024-03-02 2024-03-04");
}

#[tokio::test]
async fn a_partition_time_without_an_offset_is_in_the_zone() {
    let lake = Lake::with(
        "(id int, time timestamp) PARTITIONED BY (time);
         INSERT INTO t VALUES (1, '2024-01-01 10:00:00'), (2, '2024-01-01 10:00:00')",
    )
    .await;
    let mut add = lake.action(1, "add");
    add["partitionValues"] = json!({"time": "2024-01-01 10:00:00"});
    lake.forge(2, &[json!({"add": add})]);

    let table = in_zone(&lake, LOS_ANGELES);
    let local = || table.scan().filter("time = '2024-01-01T18:00:00Z'");
    assert_eq!(rows(local().select(["id"])).await, "1 2");
    run_on(&table, "UPDATE t SET id = 3 WHERE id = 1")
        .await
        .unwrap();
    assert_eq!(rows(local().select(["id"])).await, "2 3");
    assert_eq!(
        lake.action(3, "add")["partitionValues"],
        add["partitionValues"]
    );
}

#[tokio::test]
async fn a_repeated_hour_is_not_skipped() {
    // The clocks show 01:50 first, then 01:05, then 01:55.
    let lake = Lake::with(
        "(id int, time timestamp); INSERT INTO t VALUES
         (1, '2024-11-03T08:50:00Z'), (2, '2024-11-03T09:05:00Z'), (3, '2024-11-03T09:55:00Z')",
    )
    .await;
    let table = in_zone(&lake, LOS_ANGELES);
    for filter in [
        "date_format(time, 'yyyy-MM-dd HH:mm') = '2024-11-03 01:05'",
        "CAST(time AS timestamp_ntz) < '2024-11-03 01:30:00'",
    ] {
        assert_eq!(rows(table.scan().filter(filter).select(["id"])).await, "2");
    }
}

#[tokio::test]
async fn text_without_an_offset_is_loaded_in_the_zone() {
    let lake = Lake::empty();
    let path = lake.folder.path().join("rows.csv");
    let text = "id,time\n1,2024-07-01 12:00:00\n2,2024-07-01 19:00:00Z\n";
    std::fs::write(&path, text).unwrap();
    let table = in_zone(&lake, LOS_ANGELES);
    table.load(Source::new([path])).await.unwrap();
    let expected = "1,2024-07-01T19:00:00Z 2,2024-07-01T19:00:00Z";
    assert_eq!(lake.rows().await, expected);
}

#[tokio::test]
async fn errors_say_which_zone_a_time_is_in() {
    let lake = Lake::with("(time timestamp, CONSTRAINT early CHECK (hour(time) < 23))").await;
    let table = in_zone(&lake, LOS_ANGELES);
    let late = run_on(&table, "INSERT INTO t VALUES ('2024-07-01 23:30:00')").await;
    assert_fails(late, InvalidInput, "'2024-07-02 06:30:00' UTC");

    // 2024-03-10 02:30:00, without a zone.
    let skipped = TimestampMicrosecondArray::from(vec![1_710_037_800_000_000]);
    let written = table.append(batch([("time", Arc::new(skipped))])).await;
    assert_fails(written, InvalidInput, "clocks skip it");
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn the_binary_reads_and_prints_times_in_the_zone() {
    let lake = Lake::with("(time timestamp); INSERT INTO t VALUES ('2024-07-01T19:00:00Z')").await;
    let scan = ["scan", "t", "--format=csv", "--where=hour(time) = 11"];
    let printed = crate::cli::run(&lake, &[&scan[..], &["--time-zone", "-08:00"]].concat());
    assert_eq!(printed, "time\n2024-07-01T11:00:00-08:00\n");

    // An hour from now in UTC is before the table began, fourteen hours further east.
    let soon = alluvium::chrono::Utc::now().naive_utc() + alluvium::chrono::TimeDelta::hours(1);
    let count = ["count", "t", "--timestamp", &soon.to_string()];
    assert_eq!(crate::cli::run(&lake, &count), "1\n");
    let mut in_the_east = crate::cli::command(&lake, &count);
    let done = in_the_east.env("ALLUVIUM_TIME_ZONE", "+14:00").output();
    assert!(!done.unwrap().status.success());
}
