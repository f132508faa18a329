//! What an actor may do to the table.

use std::time::Duration;

use alluvium::arrow::array::{AsArray, RecordBatch};
use alluvium::arrow::datatypes::Int64Type;
use alluvium::sql::Output;
use alluvium::{Batches, Result, Scan, Table};

use super::faults::Scenario;
use super::model::Row;
use crate::lake::{batch, longs, run_on};

/// Keys below this are shared by all, and each append makes up others.
pub const SHARED_KEYS: i64 = 8;
/// The row at an offset of the stream has this key, plus the offset.
pub const STREAM_KEYS: i64 = 1_000_000;
pub const STREAM_BATCHES: i64 = 2;

#[derive(Debug, Clone)]
pub enum Step {
    /// With a number under the application id that all actors share.
    Append(Vec<Row>, Option<i64>),
    /// Writes the next batches of the one source that all actors share.
    Stream,
    /// The rows whose key leaves this remainder by four.
    Increment(i64),
    /// Also deletes the rows below zero.
    DeleteKey(i64),
    Upsert(Vec<Row>),
    InsertMissing(Vec<Row>),
    /// The rows whose key is odd.
    Replace(Vec<Row>),
    /// Merges the table into itself, in SQL, adding one to every value.
    SelfMerge,
    /// Sets one key's value to one more than another's, which it scans.
    SetFrom {
        key: i64,
        source: i64,
    },
    /// Overwrites the table with its own rows, each value one higher.
    SelfOverwrite,
    /// Appends a copy of a row under a new key.
    CopyRow {
        key: i64,
        source: i64,
    },
    Restore(u64),
    /// Adds or drops the constraint `v >= 0`.
    Constrain(bool),
    ClusterBy(&'static str),
    /// Reads the row of one key, which an index may serve, or all rows.
    Read(Option<i64>),
    Optimize,
    Index(bool),
    Vacuum {
        period: Option<Duration>,
        is_lite: bool,
    },
    Checkpoint,
}

/// What a step was told.
#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    Committed(u64),
    /// There was nothing to do at this version.
    Unchanged(u64),
    Rows(Vec<Row>),
    /// Maintenance makes any number of commits, and they change no row.
    Maintained,
}

pub fn arrow(rows: &[Row]) -> RecordBatch {
    let column = |value: fn(&Row) -> i64| longs(rows.iter().map(value));
    batch([
        ("k", column(|row| row.0)),
        ("v", column(|row| row.1)),
        ("p", column(|row| row.0 % 2)),
    ])
}

pub fn rows_of(batch: &RecordBatch) -> Vec<Row> {
    let [keys, values] =
        ["k", "v"].map(|name| batch[name].as_primitive::<Int64Type>().values().to_vec());
    keys.into_iter().zip(values).collect()
}

/// In order.
pub async fn read_rows(scan: Scan) -> Result<Vec<Row>> {
    let mut rows: Vec<_> = scan.collect().await?.iter().flat_map(rows_of).collect();
    rows.sort_unstable();
    Ok(rows)
}

async fn scanned(
    scan: Scan,
    change: impl Fn(Row) -> Row + Send + Sync + 'static,
) -> Result<Batches> {
    let transform = move |batch: RecordBatch| {
        Ok(arrow(
            &rows_of(&batch).into_iter().map(&change).collect::<Vec<_>>(),
        ))
    };
    Ok(scan
        .stream()
        .await?
        .map_batches(arrow(&[]).schema(), transform))
}

impl Step {
    /// `unique` is a number that no other step has.
    pub fn of_writer(
        random: &mut fastrand::Rng,
        scenario: &Scenario,
        unique: i64,
        turn: i64,
    ) -> Self {
        let key = random.i64(0..SHARED_KEYS);
        let other = (key + 3) % SHARED_KEYS;
        let shared = vec![(key, unique), (other, unique)];
        let fresh = |value: i64| {
            vec![
                (unique * 8 + key % 4, value),
                (unique * 8 + (key + 1) % 4, 0),
            ]
        };
        match random.u8(..26) {
            0 | 1 => Self::Append(fresh(0), None),
            2 => Self::Append(fresh(-1), None),
            3 | 4 => Self::Append(fresh(0), Some(turn)),
            5 | 6 => Self::Stream,
            7 | 8 => Self::Increment(key % 4),
            9 | 10 => Self::DeleteKey(key),
            11 | 12 => Self::Upsert(shared),
            13 => Self::InsertMissing(shared),
            14 => Self::Replace(vec![(key | 1, unique)]),
            15 | 16 => Self::SelfMerge,
            17 | 18 => Self::SetFrom { key, source: other },
            19 => Self::SelfOverwrite,
            20 => Self::CopyRow {
                key: unique * 8,
                source: key,
            },
            21 => Self::Constrain(key > 1),
            22 | 23 if scenario.is_clustered => Self::ClusterBy(["k", "v", "p"][key as usize % 3]),
            _ => Self::Read(random.bool().then_some(key)),
        }
    }

    pub fn of_maintainer(
        random: &mut fastrand::Rng,
        scenario: &Scenario,
        versions: std::ops::RangeInclusive<u64>,
    ) -> Self {
        match random.u8(..12) {
            0..=2 => Self::Optimize,
            3..=6 => Self::Vacuum {
                period: scenario.is_reckless.then_some(Duration::ZERO),
                is_lite: random.u8(..4) == 0,
            },
            7 => Self::Checkpoint,
            8 if scenario.is_indexed => Self::Index(random.bool()),
            _ => Self::Restore(random.u64(versions)),
        }
    }

    pub async fn run(&self, table: &Table, label: &str) -> Result<Answer> {
        let answer = |version: u64, committed: bool| {
            if committed {
                Answer::Committed(version)
            } else {
                Answer::Unchanged(version)
            }
        };
        macro_rules! commit {
            ($operation:expr) => {
                $operation
                    .user_metadata(label)
                    .await
                    .map(|report| answer(report.version, report.committed))
            };
        }
        let maintained = |result: Result<()>| result.map(|()| Answer::Maintained);
        match *self {
            Self::Append(ref rows, None) => commit!(table.append(arrow(rows))),
            Self::Append(ref rows, Some(number)) => {
                commit!(table.append(arrow(rows)).txn("shared", number))
            }
            Self::Stream => stream(table, label).await.map(Answer::Committed),
            Self::Increment(class) => commit!(
                table
                    .update()
                    .set("v", "v + 1")
                    .filter(format!("k % 4 = {class}"))
            ),
            Self::DeleteKey(key) => commit!(table.delete(format!("k = {key} OR v < 0"))),
            Self::Upsert(ref rows) => commit!(table.upsert(arrow(rows), ["k"])),
            Self::InsertMissing(ref rows) => {
                commit!(
                    table
                        .merge(arrow(rows), "t.k = s.k")
                        .when_not_matched_insert_all()
                )
            }
            Self::Replace(ref rows) => commit!(table.overwrite(arrow(rows)).replace_where("p = 1")),
            Self::SelfMerge => {
                let sql = format!(
                    "MERGE INTO t USING t AS s ON t.k = s.k AND '{label}' != '' WHEN MATCHED THEN UPDATE SET v = s.v + 1"
                );
                let Output::Merged(report) = run_on(table, &sql).await? else {
                    panic!("a merge gives its report")
                };
                Ok(answer(report.version, report.committed))
            }
            Self::SetFrom { key, source } => {
                let rows = table
                    .scan()
                    .filter(format!("k = {source}"))
                    .stream()
                    .await?;
                commit!(
                    table
                        .merge(rows, format!("t.k = {key}"))
                        .when_matched_update([("v", "s.v + 1")])
                )
            }
            Self::SelfOverwrite => {
                commit!(table.overwrite(scanned(table.scan(), |(k, v)| (k, v + 1)).await?))
            }
            Self::CopyRow { key, source } => {
                commit!(
                    table.append(
                        scanned(
                            table.scan().filter(format!("k = {source}")),
                            move |(_, v)| (key, v)
                        )
                        .await?
                    )
                )
            }
            Self::Restore(version) => table
                .restore(version)
                .user_metadata(label)
                .await
                .map(|it| Answer::Committed(it.version)),
            Self::Constrain(true) => commit!(table.alter().add_constraint("positive", "v >= 0")),
            Self::Constrain(false) => commit!(table.alter().drop_constraint_if_exists("positive")),
            Self::ClusterBy(column) => commit!(table.alter().cluster_by([column])),
            Self::Read(None) => read_rows(table.scan()).await.map(Answer::Rows),
            Self::Read(Some(key)) => read_rows(table.scan().filter(format!("k = {key}")))
                .await
                .map(Answer::Rows),
            Self::Optimize => maintained(table.optimize().await.map(drop)),
            Self::Index(true) => maintained(table.create_index(["k"]).await.map(drop)),
            Self::Index(false) => maintained(table.drop_index().await.map(drop)),
            Self::Vacuum { period, is_lite } => {
                let vacuum = period.iter().fold(table.vacuum(), |vacuum, period| {
                    vacuum.retain(*period).force()
                });
                maintained(
                    (if is_lite { vacuum.lite() } else { vacuum })
                        .await
                        .map(drop),
                )
            }
            Self::Checkpoint => maintained(table.checkpoint().await.map(drop)),
        }
    }
}

/// Resumes the stream, and returns the version that holds its next batches.
async fn stream(table: &Table, label: &str) -> Result<u64> {
    let writer = table
        .stream_writer()
        .user_metadata(label)
        .max_age(Duration::MAX)
        .await?;
    let done = writer.offset("source").unwrap_or(0);
    // The first is a replay, unless the stream is new.
    for offset in done.max(1)..=done + STREAM_BATCHES {
        writer
            .write_at(arrow(&[(STREAM_KEYS + offset, 0)]), "source", offset)
            .await?;
    }
    writer.flush().await
}
