//! What an actor may do: to a table, and to a plain list of rows.

use std::time::Duration;

use alluvium::arrow::array::RecordBatch;
use alluvium::{Result, Table};

use crate::lake::{batch, longs};

/// `(k, v)`. The table also has `p`, which is `k % 2`.
pub type Row = (i64, i64);

/// Keys below this are shared by all, and each append makes up others.
pub const SHARED_KEYS: i64 = 8;

#[derive(Debug, Clone)]
pub enum Step {
    /// With a number under the application id that all actors share.
    Append(Vec<Row>, Option<i64>),
    /// The rows whose key leaves this remainder by four.
    Increment(i64),
    DeleteKey(i64),
    Upsert(Vec<Row>),
    InsertMissing(Vec<Row>),
    /// The rows whose key is odd.
    Replace(Vec<Row>),
    /// Adds or drops the constraint `v >= 0`.
    Constrain(bool),
    ClusterBy(&'static str),
    Optimize,
    Vacuum(Option<Duration>),
    Checkpoint,
}

fn arrow(rows: &[Row]) -> RecordBatch {
    let column = |value: fn(&Row) -> i64| longs(rows.iter().map(value));
    batch([("k", column(|row| row.0)), ("v", column(|row| row.1)), ("p", column(|row| row.0 % 2))])
}

impl Step {
    pub fn of_writer(random: &mut fastrand::Rng, unique: i64, round: i64, may_cluster: bool) -> Self {
        let key = random.i64(0..SHARED_KEYS);
        let shared = vec![(key, unique), ((key + 3) % SHARED_KEYS, unique)];
        let fresh = |value: i64| vec![(unique * 4 + key % 4, value), (unique * 4 + (key + 1) % 4, 0)];
        match random.u8(..16) {
            0 | 1 => Self::Append(fresh(0), None),
            2 => Self::Append(fresh(-1), None),
            3 | 4 => Self::Append(fresh(0), Some(round)),
            5 | 6 => Self::Increment(key % 4),
            7 | 8 => Self::DeleteKey(key),
            9 | 10 => Self::Upsert(shared),
            11 => Self::InsertMissing(shared),
            12 => Self::Replace(vec![(key | 1, unique)]),
            13 | 14 if may_cluster => Self::ClusterBy(["k", "v", "p"][key as usize % 3]),
            13 | 14 => Self::InsertMissing(shared),
            _ => Self::Constrain(key > 1),
        }
    }

    /// The version that it reports, and whether it committed that.
    pub async fn run(&self, table: &Table, label: &str) -> Result<(u64, bool)> {
        macro_rules! outcome {
            ($operation:expr) => {
                $operation.user_metadata(label).await.map(|report| (report.version, report.committed))
            };
        }
        match self {
            Self::Append(rows, None) => outcome!(table.append(arrow(rows))),
            Self::Append(rows, Some(number)) => outcome!(table.append(arrow(rows)).txn("shared", *number)),
            Self::Increment(class) => outcome!(table.update().set("v", "v + 1").filter(format!("k % 4 = {class}"))),
            Self::DeleteKey(key) => outcome!(table.delete(format!("k = {key} OR v < 0"))),
            Self::Upsert(rows) => outcome!(table.upsert(arrow(rows), ["k"])),
            Self::InsertMissing(rows) => outcome!(table.merge(arrow(rows), "t.k = s.k").when_not_matched_insert_all()),
            Self::Replace(rows) => outcome!(table.overwrite(arrow(rows)).replace_where("p = 1")),
            Self::Constrain(true) => outcome!(table.alter().add_constraint("positive", "v >= 0")),
            Self::Constrain(false) => outcome!(table.alter().drop_constraint_if_exists("positive")),
            Self::ClusterBy(column) => outcome!(table.alter().cluster_by([*column])),
            Self::Optimize => outcome!(table.optimize()),
            Self::Vacuum(period) => {
                let vacuum = period.iter().fold(table.vacuum(), |vacuum, period| vacuum.retain(*period).force());
                vacuum.user_metadata(label).await.map(|report| (report.version, false))
            }
            Self::Checkpoint => table.checkpoint().await.map(|report| (report.version, false)),
        }
    }

    pub fn is_maintenance(&self) -> bool {
        matches!(self, Self::Optimize | Self::Vacuum(_) | Self::Checkpoint)
    }

    pub fn apply(&self, rows: &mut Vec<Row>) {
        match self {
            Self::Append(new, _) => rows.extend(new),
            Self::Increment(class) => rows.iter_mut().filter(|row| row.0 % 4 == *class).for_each(|row| row.1 += 1),
            Self::DeleteKey(key) => rows.retain(|row| row.0 != *key && row.1 >= 0),
            Self::Upsert(source) | Self::InsertMissing(source) => {
                for new in source {
                    match rows.iter_mut().find(|row| row.0 == new.0) {
                        Some(row) if matches!(self, Self::Upsert(_)) => *row = *new,
                        Some(_) => {}
                        None => rows.push(*new),
                    }
                }
            }
            Self::Replace(new) => {
                rows.retain(|row| row.0 % 2 == 0);
                rows.extend(new);
            }
            _ => {}
        }
    }
}
