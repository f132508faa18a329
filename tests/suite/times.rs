//! What the sheets of Spark's answers cannot say of times and intervals: where we refuse, where we
//! take more than Spark, and what tables store.

use alluvium::ErrorKind::Unsupported;
use alluvium::WarningKind;

use crate::lake::*;

const COLUMNS: &str = "n long, day date, at timestamp";
const INSERT: &str = "INSERT INTO t (n, day, at) VALUES (2, '2024-02-29', '2024-02-29 12:00:00')";

#[tokio::test]
async fn what_we_cannot_answer_as_spark_does_is_refused() {
    let lake = Lake::with(&format!("({COLUMNS}); {INSERT}")).await;
    for value in [
        "INTERVAL 1 DAY",
        "at - day",
        "at + make_interval(1) * 2",
        "to_timestamp_ntz(day, 'y')",
        "try_to_timestamp('1 IST', 'H z')",
    ] {
        let scan = lake.table.scan().filter(format!("string({value}) = ''"));
        assert_eq!(
            scan.count().await.unwrap_err().kind(),
            Unsupported,
            "{value}"
        );
    }
}

#[tokio::test]
async fn days_are_numbers_and_an_interval_may_have_months_and_days() {
    let lake = Lake::with(&format!("({COLUMNS}); {INSERT}")).await;
    for fact in [
        "day - DATE '2024-02-01' = 28",
        "day + n = '2024-03-02'",
        "string(day + INTERVAL 1 MONTH 2 DAYS) = '2024-03-31'",
    ] {
        assert_ne!(lake.matching(fact).await, "", "{fact}");
    }
}

#[tokio::test]
async fn generated_times_keep_their_meaning_in_sparks_terms() {
    for (data_type, written, value) in [
        ("date", "date_add(day, n)", "2024-03-02"),
        (
            "string",
            "string(day + INTERVAL 24 HOURS)",
            "2024-03-01 00:00:00",
        ),
        (
            "timestamp",
            "at - INTERVAL 1 DAY 2 HOURS",
            "2024-02-28 10:00:00",
        ),
        (
            "timestamp",
            "timestamp_seconds(n * 0.75)",
            "1970-01-01 00:00:01.5",
        ),
        ("long", "timestampdiff(HOUR, day, at) + (day - day)", "12"),
    ] {
        let lake = Lake::empty();
        let columns = format!("{COLUMNS}, g {data_type} GENERATED ALWAYS AS ({written})");
        let report = lake.table.create(columns).await.unwrap();
        assert!(report.warning_details.is_empty(), "{written}");
        lake.run(INSERT).await;
        let filter = format!("string(g) = '{value}'");
        assert_ne!(lake.matching(&filter).await, "", "{written}");
    }
}

#[tokio::test]
async fn a_generated_time_that_spark_forbids_gets_a_warning() {
    for written in [
        "at + INTERVAL 1 DAY * n",
        "dayname(day)",
        "date_part('second', at)",
    ] {
        let lake = Lake::empty();
        let columns = format!("{COLUMNS}, g string GENERATED ALWAYS AS (string({written}))");
        let report = lake.table.create(columns).await.unwrap();
        let kinds: Vec<_> = report.warning_details.iter().map(|it| it.kind).collect();
        assert_eq!(kinds, [WarningKind::Compatibility], "{written}");
    }
}

#[tokio::test]
async fn what_the_first_release_took_and_spark_refuses_is_still_taken() {
    let lake = Lake::with("(n long); INSERT INTO t VALUES (2)").await;
    for fact in [
        "date_add(DATE '2024-02-28', n) = '2024-03-01'",
        "timestamp('2024-03-01T08:00Z') = timestamp('2024-03-01 08:00:00')",
        "timestamp('2024-03-01 1:02 PM') = timestamp('2024-03-01 13:02:00')",
    ] {
        assert_eq!(lake.matching(fact).await, "2", "{fact}");
    }
}
