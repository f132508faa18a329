//! Holds the outcome of a race to the promises in `docs/guarantees.md`.

use alluvium::arrow::array::AsArray;
use alluvium::arrow::datatypes::Int64Type;
use alluvium::reports::HistoryEntry;
use alluvium::{ErrorKind, Options, Table};

use super::step::{Row, Step};
use super::world::{Attempt, RETENTION, World};

async fn rows_at(table: &Table, version: u64) -> Vec<Row> {
    let read = async { table.at_version(version).await?.scan().select(["k", "v"]).collect().await };
    let mut rows = Vec::new();
    for batch in read.await.unwrap_or_else(|error| panic!("version {version} does not read: {error}")) {
        let [keys, values] = [0, 1].map(|at| batch.column(at).as_primitive::<Int64Type>().values().to_vec());
        rows.extend(keys.into_iter().zip(values));
    }
    sorted(rows)
}

fn sorted(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort_unstable();
    rows
}

/// Returns each commit's label.
pub async fn check(world: &World, attempts: &[Attempt]) -> Vec<String> {
    let archive = Options::new().store(world.disk.archive.clone()).table("test:///t").unwrap();
    let mut history = archive.history().await.unwrap();
    history.reverse();
    let states = replay(world, &archive, &history, attempts).await;
    attempts.iter().for_each(|attempt| check_answer(world, attempt, &history, &states));

    let (live, latest) = (world.table(), history.len() as u64 - 1);
    assert_eq!(live.snapshot().await.unwrap().version(), latest);
    // A commit's file can land some seconds after the time that it gives its removals.
    let oldest = world.now() - RETENTION / 2;
    let recent =
        live.history().await.unwrap().into_iter().filter(|entry| entry.timestamp > oldest && !world.is_reckless);
    for version in recent.map(|entry| entry.version - 1).chain([latest]) {
        assert_eq!(rows_at(&live, version).await, states[version as usize], "retained version {version}");
    }
    assert_eq!(live.verify().await.unwrap().problems, []);
    history.into_iter().map(|entry| entry.user_metadata.unwrap_or_default()).collect()
}

/// Checks that each version is its step applied to the one before. Returns every version's rows.
async fn replay(world: &World, archive: &Table, history: &[HistoryEntry], attempts: &[Attempt]) -> Vec<Vec<Row>> {
    let step_of = |entry: &HistoryEntry| {
        &attempts.iter().find(|it| Some(&it.label) == entry.user_metadata.as_ref()).unwrap().step
    };
    let (mut states, mut is_constrained, mut clustering, mut number) = (vec![Vec::<Row>::new()], false, "k", 0);
    for entry in &history[1..] {
        let (step, version) = (step_of(entry), entry.version);
        // WriteSerializable may order a blind append after a step that did not see it.
        let unseen = history[entry.read_version.unwrap() as usize + 1..version as usize]
            .iter()
            .filter(|_| !world.is_serializable);
        let is_later = |row: &Row| {
            unseen.clone().any(|it| matches!(step_of(it), Step::Append(new, _) if new.iter().any(|new| new.0 == row.0)))
        };
        let (later, mut rows): (Vec<Row>, Vec<Row>) =
            states[version as usize - 1].iter().partition(|row| is_later(row));
        step.apply(&mut rows);
        let rows = sorted([rows, later].concat());
        assert_eq!(rows_at(archive, version).await, rows, "version {version}, {step:?}");
        match step {
            Step::Constrain(on) => is_constrained = *on,
            Step::ClusterBy(new) => {
                assert_eq!(
                    entry.operation_parameters["oldClusteringColumns"],
                    std::mem::replace(&mut clustering, new),
                    "version {version}"
                )
            }
            Step::Append(_, Some(own)) => {
                assert!(std::mem::replace(&mut number, *own) < *own, "version {version} is a replay")
            }
            _ => {}
        }
        assert!(!is_constrained || rows.iter().all(|row| row.1 >= 0), "version {version} breaks the constraint");
        states.push(rows);
    }
    states
}

/// Checks that what a step was told is what the log says.
fn check_answer(world: &World, attempt: &Attempt, history: &[HistoryEntry], states: &[Vec<Row>]) {
    let Attempt { label, step, result } = attempt;
    let own = history.iter().filter(|entry| entry.user_metadata.as_ref() == Some(label));
    let versions: Vec<u64> = own.map(|entry| entry.version).collect();
    if let Err(error) = result {
        let is_allowed = match error.kind() {
            ErrorKind::Storage | ErrorKind::CommitOutcomeUnknown => true,
            ErrorKind::NotFound => world.is_reckless,
            ErrorKind::Conflict => {
                matches!(step, Step::Replace(_))
                    || ["rule C1", "rule C2", "rule C7"].iter().any(|it| error.to_string().contains(it))
            }
            ErrorKind::InvalidInput | ErrorKind::AlreadyExists => error.to_string().contains("constraint"),
            _ => false,
        };
        assert!(is_allowed, "{step:?} failed with {error:?}");
    }
    match result {
        _ if step.is_maintenance() => {}
        Ok((version, true)) => assert_eq!(versions, [*version], "{step:?} was acknowledged"),
        Err(error) if error.kind() == ErrorKind::CommitOutcomeUnknown => {
            assert!(versions.len() <= 1, "{step:?} is there twice")
        }
        Err(_) | Ok((_, false)) => assert!(versions.is_empty(), "{step:?} is visible after {result:?}"),
    }
    if let (Ok((version, false)), false) = (result, matches!(step, Step::Append(..))) {
        let mut rows = states[*version as usize].clone();
        step.apply(&mut rows);
        assert_eq!(sorted(rows), states[*version as usize], "{step:?} had something to do");
    }
}
