//! Random operations, against a plain list of rows.

use std::sync::Arc;

use alluvium::arrow::array::{Int64Array, RecordBatch};
use alluvium::{Result, Table};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::lake::*;

/// `k`, `v` and `p`.
type Row = [Option<i64>; 3];

#[derive(Debug, Clone)]
struct Merge {
    source: Vec<Row>,
    is_null_safe: bool,
    /// Which of the five clauses in `run` there are.
    clauses: [bool; 5],
}

#[derive(Debug, Clone)]
enum Operation {
    Append(Vec<Row>),
    Replace(i64, Vec<Row>),
    Delete(i64),
    Update(i64),
    Merge(Merge),
    Optimize(bool),
    Restore(usize),
    Checkpoint,
}

fn some_rows() -> impl Strategy<Value = Vec<Row>> {
    let value = |most: i64| proptest::option::weighted(0.85, 0..most);
    vec([value(12), value(6), value(3)], 0..7)
}

fn operation() -> impl Strategy<Value = Operation> {
    let merge = (
        some_rows(),
        any::<bool>(),
        any::<[bool; 5]>().prop_filter("a clause", |it| it.contains(&true)),
    );
    prop_oneof![
        3 => some_rows().prop_map(Operation::Append),
        1 => (0..3i64, some_rows()).prop_map(|(p, rows)| Operation::Replace(p, rows.iter().map(|row| [row[0], row[1], Some(p)]).collect())),
        1 => (0..6i64).prop_map(Operation::Delete),
        1 => (0..12i64).prop_map(Operation::Update),
        5 => merge.prop_map(|(source, is_null_safe, clauses)| Operation::Merge(Merge { source, is_null_safe, clauses })),
        1 => any::<bool>().prop_map(Operation::Optimize),
        1 => any::<usize>().prop_map(Operation::Restore),
        1 => Just(Operation::Checkpoint),
    ]
}

fn arrow(rows: &[Row]) -> RecordBatch {
    batch([(0, "k"), (1, "v"), (2, "p")].map(|(at, name)| {
        (
            name,
            Arc::new(rows.iter().map(|row| row[at]).collect::<Int64Array>()) as _,
        )
    }))
}

fn below(value: Option<i64>, limit: i64) -> bool {
    value.is_some_and(|value| value < limit)
}

impl Merge {
    async fn run(&self, table: &Table) -> Result<()> {
        // Rows that no clause takes lie between the real ones, so that a small budget needs several
        // slices.
        let filler = arrow(&[[Some(-1), None, None]; 70]);
        let source: Vec<_> = self
            .source
            .chunks(1)
            .flat_map(|row| [arrow(row), filler.clone()])
            .collect();
        let mut merge = table.merge(
            source,
            if self.is_null_safe {
                "t.k <=> s.k"
            } else {
                "t.k = s.k"
            },
        );
        for clause in (0..5).filter(|&at| self.clauses[at]) {
            merge = match clause {
                0 => merge.when_matched_delete().only_if("s.v < 1"),
                1 => merge
                    .when_matched_update([("v", "t.v + s.v"), ("p", "s.p")])
                    .only_if("s.v < 5"),
                2 => merge
                    .when_not_matched_insert_all()
                    .only_if("NOT s.k <=> -1"),
                3 => merge.when_not_matched_by_source_delete().only_if("t.v < 1"),
                _ => merge
                    .when_not_matched_by_source_update([("v", "0")])
                    .only_if("t.p < 1"),
            };
        }
        merge.await.map(drop)
    }

    /// `None` if two source rows would change one target row.
    fn apply(&self, target: &[Row]) -> Option<Vec<Row>> {
        let (on, mut rows) = (
            |t: &Row, s: &Row| t[0] == s[0] && (self.is_null_safe || t[0].is_some()),
            Vec::new(),
        );
        for t in target {
            let matches: Vec<_> = self.source.iter().filter(|s| on(t, s)).collect();
            let effect = |s: &&Row| match self.clauses {
                [true, ..] if below(s[1], 1) => Some(None),
                [_, true, ..] if below(s[1], 5) => {
                    Some(Some([t[0], t[1].zip(s[1]).map(|(a, b)| a + b), s[2]]))
                }
                _ => None,
            };
            rows.extend(
                match matches.iter().filter_map(effect).collect::<Vec<_>>()[..] {
                    [] if matches.is_empty() && self.clauses[3] && below(t[1], 1) => None,
                    [] if matches.is_empty() && self.clauses[4] && below(t[2], 1) => {
                        Some([t[0], Some(0), t[2]])
                    }
                    [] => Some(*t),
                    [only] => only,
                    _ => return None,
                },
            );
        }
        rows.extend(
            self.source
                .iter()
                .filter(|s| self.clauses[2] && !target.iter().any(|t| on(t, s))),
        );
        Some(rows)
    }
}

impl Operation {
    /// Runs it on the table, and returns the rows that it should leave.
    async fn run(&self, table: &Table, versions: &[Vec<Row>]) -> Vec<Row> {
        let mut rows = versions[versions.len() - 1].clone();
        match self {
            Self::Append(new) => {
                table.append(arrow(new)).max_rows_per_file(4).await.unwrap();
                rows.extend(new);
            }
            Self::Replace(p, new) => {
                table
                    .overwrite(arrow(new))
                    .replace_where(format!("p = {p}"))
                    .await
                    .unwrap();
                rows.retain(|row| row[2] != Some(*p));
                rows.extend(new);
            }
            Self::Delete(limit) => {
                let deleted = table.delete(format!("v < {limit}")).await.unwrap().rows;
                assert_eq!(
                    rows.extract_if(.., |row| below(row[1], *limit)).count() as u64,
                    deleted
                );
            }
            Self::Update(limit) => {
                table
                    .update()
                    .set("v", "p")
                    .set("p", "v % 3")
                    .filter(format!("k < {limit}"))
                    .await
                    .unwrap();
                rows.iter_mut()
                    .filter(|row| below(row[0], *limit))
                    .for_each(|row| *row = [row[0], row[2], row[1].map(|v| v % 3)]);
            }
            Self::Merge(merge) => match (merge.run(table).await, merge.apply(&rows)) {
                (result, None) => assert_fails(
                    result,
                    alluvium::ErrorKind::InvalidInput,
                    "several source rows",
                ),
                (result, Some(merged)) => rows = result.map(|()| merged).unwrap(),
            },
            Self::Optimize(orders) => drop(
                table
                    .optimize()
                    .zorder_by(["k", "v"].into_iter().filter(|_| *orders))
                    .await
                    .unwrap(),
            ),
            Self::Restore(version) => {
                table
                    .restore((version % versions.len()) as u64)
                    .await
                    .unwrap();
                rows = versions[version % versions.len()].clone();
            }
            Self::Checkpoint => drop(table.checkpoint().await.unwrap()),
        }
        rows
    }
}

/// The table's rows as its change feed alone gives them.
async fn rebuilt_from_changes(table: &Table) -> String {
    let (mut came, mut went) = (Vec::new(), Vec::new());
    for line in lines(&table.changes(0).await.unwrap().into_vec().await.unwrap()) {
        let cells: Vec<_> = line.split(',').collect();
        if ["insert", "update_postimage"].contains(&cells[3]) {
            &mut came
        } else {
            &mut went
        }
        .push(cells[..3].join(","));
    }
    for row in went {
        came.remove(came.iter().position(|known| *known == row).unwrap());
    }
    came.sort();
    came.join(" ")
}

proptest! {
    #![proptest_config(cases(64))]

    #[test]
    fn every_version_equals_the_model(operations in vec(operation(), 1..14), [vectors, partitioned, tiny, mapped] in any::<[bool; 4]>()) {
        block_on(async {
            let lake = Lake::remote(&format!(
                "(k long, v long, p long) {} TBLPROPERTIES (delta.enableChangeDataFeed = true, delta.enableDeletionVectors = {vectors},
                 delta.checkpointInterval = 4, delta.enableRowTracking = {mapped}, delta.columnMapping.mode = {})",
                if partitioned { "PARTITIONED BY (p)" } else { "" },
                if mapped { "name" } else { "none" },
            ))
            .await;
            let table = lake.options.clone().memory_limit(if tiny { 64 << 10 } else { 1 << 30 }).table("test:///t").unwrap();
            let mut versions = vec![Vec::new()];
            for operation in &operations {
                let expected = operation.run(&table, &versions).await;
                assert_eq!(rows(table.scan()).await, text(&[arrow(&expected)]), "after {operation:?}");
                versions.resize(lake.version().await as usize + 1, expected);
            }
            for (version, expected) in versions.iter().enumerate() {
                let snapshot = lake.reopened().at_version(version as u64).await.unwrap();
                assert_eq!(rows(snapshot.scan()).await, text(&[arrow(expected)]), "version {version}");
                assert_eq!(snapshot.scan().count().await.unwrap(), expected.len() as u64);
            }
            assert_eq!(rebuilt_from_changes(&table).await, lake.rows().await);
            // This holds each checkpoint and checksum file to a replay of the JSON commits.
            assert_eq!(table.verify().data().await.unwrap().problems, []);
        });
    }
}
