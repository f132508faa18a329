//! Skipping by generated partitions never changes a result, whoever wrote them and in whatever time
//! zone.

use std::sync::Arc;

use alluvium::chrono::{
    DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike,
};
use alluvium::{ErrorKind, Options, Table};
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use serde_json::{Value, json};

use crate::lake::*;

const NO_STATISTICS: &str = "TBLPROPERTIES (delta.dataSkippingNumIndexedCols = 0)";

#[tokio::test]
async fn a_formatted_time_keeps_its_order_only_up_to_the_year_9999() {
    let lake = Lake::with(
        "(at timestamp, month string GENERATED ALWAYS AS (date_format(at, 'yyyy-MM'))) PARTITIONED BY (month);
         INSERT INTO t VALUES ('2024-01-01'), ('2024-02-01'), ('2024-03-01')",
    )
    .await;
    assert_eq!(
        lake.table
            .scan()
            .filter("at <= '9999-12-31 23:59:59'")
            .count()
            .await
            .unwrap(),
        3
    );
    assert_eq!(
        lake.table
            .delete("NOT (at <= '9999-12-31 23:59:59')")
            .await
            .unwrap()
            .rows,
        0
    );

    let lake = Lake::with(
        "(at timestamp); INSERT INTO t VALUES ('2024-01-01'), (timestamp_seconds(253402300800))",
    )
    .await;
    assert_eq!(
        lake.matching("date_format(at, 'yyyy') = '2024'").await,
        "2024-01-01T00:00:00Z"
    );
}

#[tokio::test]
async fn a_year_and_a_month_of_different_dates_are_not_read_together() {
    let lake = Lake::with(&format!(
        "(day date, fy int GENERATED ALWAYS AS (year(date_add(day, 92))), m int GENERATED ALWAYS AS (month(day)))
         PARTITIONED BY (fy, m) {NO_STATISTICS};
         INSERT INTO t VALUES ('2024-11-15'), ('2025-01-15'), ('2025-03-15'), ('2023-03-15')"
    ))
    .await;
    assert_eq!(
        lake.table
            .scan()
            .filter("day >= '2024-11-01'")
            .count()
            .await
            .unwrap(),
        3
    );
    assert_eq!(lake.files_for("day >= '2024-11-01'").await, 3);
}

#[tokio::test]
async fn a_year_month_day_and_hour_of_one_time_prune_together() {
    let part = |name: &str| format!("{name} int GENERATED ALWAYS AS ({name}(at))");
    let lake = Lake::with(&format!(
        "(at timestamp, {}) PARTITIONED BY (year, month, day, hour) {NO_STATISTICS};
         INSERT INTO t VALUES ('2023-12-31 23:00'), ('2024-03-10 01:00'), ('2024-03-10 23:00'), ('2024-04-01 00:00')",
        ["year", "month", "day", "hour"].map(part).join(", ")
    ))
    .await;
    assert_eq!(lake.files_for("at = '2024-03-10 23:00'").await, 1);
}

#[tokio::test]
async fn a_date_that_a_writer_in_tokyo_made_of_a_number_keeps_its_row() {
    // 2024-01-01 20:00 UTC.
    let lake = Lake::with(
        "(k long, day date GENERATED ALWAYS AS (to_date(from_unixtime(k)))) PARTITIONED BY (day);
         INSERT INTO t VALUES (1704139200)",
    )
    .await;
    let mut add = lake.action(1, "add");
    add["partitionValues"]["day"] = "2024-01-02".into();
    lake.forge(1, &[json!({"add": add})]);
    assert_eq!(
        lake.matching("k = 1704139200").await,
        "1704139200,2024-01-02"
    );
}

#[tokio::test]
async fn a_generated_partition_never_shows_that_every_row_matches() {
    let lake = Lake::with(
        "(k long NOT NULL, bucket long GENERATED ALWAYS AS (pmod(k, 4))) PARTITIONED BY (bucket);
         INSERT INTO t VALUES (1), (9), (5)",
    )
    .await;
    let mut add = lake.action(1, "add");
    add["partitionValues"]["bucket"] = "2".into();
    lake.forge(1, &[json!({"add": add})]);
    lake.run("DELETE FROM t WHERE NOT (k = 5)").await;
    assert_eq!(lake.table.scan().count().await.unwrap(), 1);
}

const TIMES: [&str; 11] = [
    "0001-01-01 00:00:00",
    "0001-01-01 13:00:00",
    "1969-12-31 23:59:59",
    "2023-12-31 20:00:00",
    "2024-01-01 03:00:00",
    "2024-01-02 20:00:00",
    "2024-10-15 12:00:00",
    "2024-11-01 00:00:00",
    "2024-12-31 23:30:00",
    "9999-12-31 00:00:00",
    "9999-12-31 23:59:59",
];
const NUMBERS: [i64; 9] = [
    i64::MIN,
    -1,
    0,
    5,
    1_704_139_200,
    1_704_160_800,
    1 << 31,
    (1 << 32) + 5,
    i64::MAX,
];
const FLOATS: [&str; 6] = [
    "NaN",
    "-Infinity",
    "-0.0",
    "0.0",
    "1.5",
    "1.7976931348623157E308",
];
/// In minutes.
const ZONES: [i64; 6] = [-720, -480, 0, 345, 540, 840];

/// The columns from which others are generated, and the writer's time zone.
#[derive(Debug, Clone, Copy)]
struct Row {
    at: NaiveDateTime,
    day: NaiveDate,
    k: i64,
    f: &'static str,
    zone: TimeDelta,
}

impl Row {
    fn local(self) -> NaiveDateTime {
        self.at + self.zone
    }
}

fn date(day: NaiveDate) -> String {
    format!(
        "date_from_unix_date({})",
        (day - DateTime::UNIX_EPOCH.date_naive()).num_days()
    )
}

fn timestamp(time: NaiveDateTime) -> String {
    format!("timestamp_seconds({})", time.and_utc().timestamp())
}

/// A column's type and expression, and, as SQL, what Spark without overflow checks makes of a row.
type Generated = (&'static str, &'static str, fn(Row) -> String);

const GENERATED: [Generated; 19] = [
    ("date", "CAST(at AS date)", |row| date(row.local().date())),
    ("int", "year(at)", |row| row.local().year().to_string()),
    ("int", "month(at)", |row| row.local().month().to_string()),
    ("int", "day(at)", |row| row.local().day().to_string()),
    ("int", "hour(at)", |row| row.local().hour().to_string()),
    ("string", "date_format(at, 'yyyy-MM')", |row| {
        format!("'{}'", row.local().format("%Y-%m"))
    }),
    ("string", "date_format(at, 'yyyy-M-M')", |row| {
        format!("'{}'", row.local().format("%Y-%-m-%-m"))
    }),
    (
        "string",
        "substring(date_format(at, 'yyyyMMdd'), 1, 6)",
        |row| format!("'{:.6}'", row.local().format("%Y%m%d").to_string()),
    ),
    // The log may hold a timestamp in UTC, or as the writer's local time.
    ("timestamp", "date_trunc('day', at)", |row| {
        timestamp(row.local().date().and_time(NaiveTime::MIN) - row.zone)
    }),
    ("timestamp", "date_trunc('month', at)", |row| {
        timestamp(row.local().date().with_day(1).unwrap().into())
    }),
    ("timestamp", "CAST(day AS timestamp)", |row| {
        timestamp(row.day.and_time(NaiveTime::MIN) - row.zone)
    }),
    ("int", "year(date_add(day, 92))", |row| {
        (row.day + TimeDelta::days(92)).year().to_string()
    }),
    ("int", "year(day)", |row| row.day.year().to_string()),
    ("int", "month(day)", |row| row.day.month().to_string()),
    ("date", "trunc(day, 'month')", |row| {
        date(row.day.with_day(1).unwrap())
    }),
    ("date", "to_date(from_unixtime(k))", |row| {
        DateTime::from_timestamp(row.k, 0)
            .map_or("NULL".into(), |time| date((time + row.zone).date_naive()))
    }),
    ("int", "CAST(k AS int)", |row| (row.k as i32).to_string()),
    ("long", "pmod(k, 4)", |row| row.k.rem_euclid(4).to_string()),
    ("string", "CAST(f AS string)", |row| format!("'{}'", row.f)),
];

fn time() -> impl Strategy<Value = NaiveDateTime> {
    select(&TIMES[..]).prop_map(|text| NaiveDateTime::parse_from_str(text, "%F %T").unwrap())
}

fn row() -> impl Strategy<Value = Row> {
    (
        time(),
        time(),
        select(&NUMBERS[..]),
        select(&FLOATS[..]),
        select(&ZONES[..]),
    )
        .prop_map(|(at, day, k, f, zone)| Row {
            at,
            day: day.date(),
            k,
            f,
            zone: TimeDelta::minutes(zone),
        })
}

fn literal(row: Row, column: &str) -> String {
    match column {
        "at" => timestamp(row.at),
        "day" => date(row.day),
        "k" => format!("{}L", row.k),
        _ => format!("double('{}')", row.f),
    }
}

const SOURCES: [&str; 4] = ["at", "day", "k", "f"];

fn predicate() -> impl Strategy<Value = String> {
    let forms = [
        "@ = $1",
        "@ < $1",
        "@ <= $1",
        "@ > $1",
        "@ >= $1",
        "@ <=> $1",
        "@ IN ($1, $2)",
        "@ BETWEEN $1 AND $2",
    ];
    let leaf = (
        select(vec!["at", "at", "day", "k", "f"]),
        select(forms.to_vec()),
        row(),
        row(),
    )
        .prop_map(|(column, form, a, b)| {
            form.replace('@', column)
                .replace("$1", &literal(a, column))
                .replace("$2", &literal(b, column))
        });
    let of_functions = [
        "date_format(date_add(day, 1), 'yyyy') >= '2024'",
        "year(at) < 2024",
        "at IS NULL",
    ];
    prop_oneof![8 => leaf, 1 => select(of_functions.to_vec()).prop_map(str::to_owned)]
        .prop_recursive(2, 4, 2, |inner| {
            prop_oneof![
                (inner.clone(), select(vec!["AND", "OR"]), inner.clone())
                    .prop_map(|(a, op, b)| format!("({a}) {op} ({b})")),
                inner.prop_map(|term| format!("NOT ({term})")),
            ]
        })
}

/// The partition values go in as plain ones, and a commit as another engine's then declares them
/// generated.
async fn written_by_others(generated: &[Generated], rows: &[Row], has_statistics: bool) -> Lake {
    let names: Vec<_> = (0..generated.len()).map(|nth| format!("g{nth}")).collect();
    let columns: Vec<_> = names
        .iter()
        .zip(generated)
        .map(|(name, (kind, ..))| format!("{name} {kind}"))
        .collect();
    let values = |(id, row): (usize, &Row)| {
        let all = SOURCES
            .iter()
            .map(|column| literal(*row, column))
            .chain(generated.iter().map(|(.., make)| make(*row)));
        format!("({id}, 0, {})", all.collect::<Vec<_>>().join(", "))
    };
    let lake = Lake::remote(&format!(
        "(id int, n int, at timestamp, day date, k long, f double, {}) PARTITIONED BY ({}) {}; INSERT INTO t VALUES {}",
        columns.join(", "),
        names.join(", "),
        if has_statistics { "" } else { NO_STATISTICS },
        rows.iter().enumerate().map(values).collect::<Vec<_>>().join(", ")
    ))
    .await;
    let created = json_lines(&lake.stored(&log_name(0, "json")).await.unwrap());
    let mut metadata = created
        .into_iter()
        .find(|line| line.get("metaData").is_some())
        .unwrap();
    let mut schema: Value =
        serde_json::from_str(metadata["metaData"]["schemaString"].as_str().unwrap()).unwrap();
    for (field, (_, sql, _)) in schema["fields"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .rev()
        .zip(generated.iter().rev())
    {
        field["metadata"] = json!({"delta.generationExpression": sql});
    }
    metadata["metaData"]["schemaString"] = schema.to_string().into();
    let protocol = json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 4}});
    lake.put(
        &format!("t/{}", log_name(2, "json")),
        format!("{protocol}\n{metadata}\n"),
    )
    .await;
    lake
}

async fn ids_where(table: &Table, predicate: &str) -> String {
    rows(
        table
            .scan()
            .filter(predicate)
            .select(["id"])
            .skipping(false),
    )
    .await
}

async fn check_every_verb(lake: &Lake, generated: &[Generated], predicate: &str, key: (&str, Row)) {
    let copy = || {
        Options::new()
            .store(Arc::new(lake.store.disk.live.fork()))
            .table(lake.table.url())
            .unwrap()
    };
    lake.matching(predicate).await;
    let (column, row) = key;
    let value = literal(row, column);
    let source = Table::new("memory:///source").unwrap();
    let kind = ["timestamp", "date", "long", "double"]
        [SOURCES.iter().position(|it| *it == column).unwrap()];
    run_on(
        &source,
        &format!("CREATE TABLE t (key {kind}); INSERT INTO t VALUES ({value})"),
    )
    .await
    .unwrap();
    let merge = async |table: &Table| {
        table.merge(
            source.scan().stream().await.unwrap(),
            format!("{column} = key"),
        )
    };

    let table = copy();
    table.delete(predicate).await.unwrap();
    assert_eq!(
        ids_where(&table, "true").await,
        ids_where(&lake.table, &format!("({predicate}) IS NOT TRUE")).await,
        "DELETE {predicate}"
    );

    let table = copy();
    merge(&table)
        .await
        .when_matched_delete()
        .when_not_matched_by_source_delete()
        .only_if(predicate)
        .await
        .unwrap();
    let untouched = format!("({column} = {value} OR ({predicate})) IS NOT TRUE");
    assert_eq!(
        ids_where(&table, "true").await,
        ids_where(&lake.table, &untouched).await,
        "MERGE {untouched}"
    );

    let table = copy();
    match table.update().set("n", "1").filter(predicate).await {
        // An update computes the generated columns again, and for us an overflow is an error.
        Err(error) if generated.iter().any(|(_, sql, _)| sql.contains("(k")) => {
            assert_eq!(error.kind(), ErrorKind::InvalidInput)
        }
        updated => {
            updated.unwrap();
            assert_eq!(
                ids_where(&table, "n = 1").await,
                ids_where(&lake.table, predicate).await,
                "UPDATE {predicate}"
            );
        }
    }
}

proptest! {
    #![proptest_config(cases(48))]

    #[test]
    fn skipping_by_generated_partitions_never_changes_a_scan_or_a_change(
        generated in prop_oneof![
            3 => subsequence(&GENERATED[..], 1..5),
            1 => Just(GENERATED[1..5].to_vec()),
        ],
        rows in prop::collection::vec(row(), 4..9),
        has_statistics: bool,
        predicates in prop::collection::vec(predicate(), 12),
        key in select(&SOURCES[..]),
    ) {
        block_on(async {
            let lake = written_by_others(&generated, &rows, has_statistics).await;
            for predicate in &predicates[2..] {
                lake.matching(predicate).await;
            }
            for (predicate, row) in predicates[..2].iter().zip(&rows) {
                check_every_verb(&lake, &generated, predicate, (key, *row)).await;
            }
        });
    }
}
