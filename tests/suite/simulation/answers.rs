//! Checks that what each actor was told is true of the history.

use alluvium::{Error, ErrorKind};

use super::actors::{Attempt, Increment};
use super::faults::{Pace, Rebuild, Scenario};
use super::history::Commit;
use super::model::{Row, State};
use super::step::{Answer, Step};
use super::world::World;

/// `landings` has the versions in which each attempt is.
pub fn check_attempts(
    world: &World,
    attempts: &[Attempt],
    landings: &[Vec<u64>],
    states: &[State],
) {
    for (
        Attempt {
            step,
            result,
            window,
            ..
        },
        landed,
    ) in attempts.iter().zip(landings)
    {
        // What commits nothing takes its place in the order at a version that was the latest while
        // it ran.
        let meanwhile = &states[*window.start() as usize..=*window.end() as usize];
        match result {
            None => assert!(landed.len() <= 1, "{step:?} is there twice"),
            Some(Ok(Answer::Maintained)) => {}
            Some(Ok(Answer::Committed(version))) => {
                assert_eq!(landed, &[*version], "{step:?} was acknowledged")
            }
            Some(Ok(Answer::Unchanged(version))) => {
                assert!(
                    landed.is_empty() && window.contains(version),
                    "{step:?} did nothing at {version}, in {window:?}"
                );
                let state = &states[*version as usize];
                assert_eq!(
                    state.after(step, states).as_ref(),
                    Some(state),
                    "{step:?} had something to do"
                );
            }
            Some(Ok(Answer::Rows(rows))) => {
                let is_wanted =
                    |row: &&Row| !matches!(step, Step::Read(Some(key)) if row.0 != *key);
                let shows_them = |state: &State| state.rows.iter().filter(is_wanted).eq(rows);
                assert!(
                    meanwhile.iter().any(shows_them),
                    "{step:?} gave {rows:?}, which no version in {window:?} has"
                );
            }
            Some(Err(error)) => {
                let most = usize::from(error.kind() == ErrorKind::CommitOutcomeUnknown);
                assert!(
                    landed.len() <= most,
                    "{step:?} is in {landed:?} after {error:?}"
                );
                let is_refusal = matches!(
                    error.kind(),
                    ErrorKind::InvalidInput | ErrorKind::AlreadyExists
                );
                let is_allowed = match is_refusal {
                    true => {
                        error.to_string().contains("constraint")
                            && meanwhile.iter().any(|it| it.after(step, states).is_none())
                    }
                    false => may_fail(&world.scenario, step, error),
                };
                assert!(
                    is_allowed,
                    "{step:?} failed with {error:?} in {:?}",
                    world.scenario
                );
            }
        }
    }
}

/// Whether the scenario holds a cause for this error.
fn may_fail(scenario: &Scenario, step: &Step, error: &Error) -> bool {
    let says = |words: &str| error.to_string().contains(words);
    let is_glacial = scenario.pace == Pace::Glacial;
    let loses_old_files = scenario.is_reckless || is_glacial || matches!(step, Step::Restore(_));
    let is_append = matches!(step, Step::Append(..) | Step::Stream);
    match error.kind() {
        ErrorKind::Storage => scenario.fault_percent > 0,
        ErrorKind::CommitOutcomeUnknown => scenario.fault_percent > 0 || is_glacial,
        ErrorKind::NotFound => loses_old_files,
        ErrorKind::Conflict if says("rule C7") => loses_old_files,
        ErrorKind::Conflict if says("commit timeout") => scenario.pace >= Pace::Slow,
        ErrorKind::Conflict if says("cleaned from the log") => is_glacial,
        ErrorKind::Conflict if says("deleted or replaced") => {
            is_glacial || (is_append && scenario.rebuild != Rebuild::Never)
        }
        ErrorKind::Conflict if says("recorded progress") => matches!(step, Step::Stream),
        // Everything else redoes its work.
        ErrorKind::Conflict => {
            matches!(step, Step::Replace(_))
                || (is_append && says("rule C1"))
                || (is_append && says("rule C2"))
        }
        _ => false,
    }
}

/// The follower gets each commit once, and in order.
pub fn check_follower(
    world: &World,
    increments: &[Increment],
    history: &[Commit],
    states: &[State],
) {
    for increment in increments {
        let (versions, came, went) = match increment {
            Increment::Rows {
                versions,
                came,
                went,
            } => (versions.start as usize..versions.end as usize, came, went),
            Increment::Failure(error) => {
                // It lags by more than the retention when it falls a round behind.
                let is_allowed = error.kind() == ErrorKind::NotFound
                    || may_fail(&world.scenario, &Step::Read(None), error);
                assert!(is_allowed, "the follower failed with {error:?}");
                continue;
            }
        };
        let sorted = |mut rows: Vec<Row>| {
            rows.sort_unstable();
            rows
        };
        if world.scenario.has_change_feed {
            let before = [&states[versions.start - 1].rows[..], came].concat();
            let after = [&states[versions.end - 1].rows[..], went].concat();
            assert_eq!(sorted(before), sorted(after), "the changes of {versions:?}");
        } else {
            let new_rows = |version: usize| {
                states[version]
                    .rows
                    .iter()
                    .filter(move |row| !states[version - 1].rows.contains(row))
            };
            let expected = versions
                .clone()
                .filter(|version| !history[*version].removes_data())
                .flat_map(new_rows);
            assert_eq!(
                sorted(came.clone()),
                sorted(expected.copied().collect()),
                "the new rows of {versions:?}"
            );
        }
    }
}
