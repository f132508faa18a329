//! A plain model of the table, and the one order in which a history must make sense on it.
//!
//! Under Serializable, that order is the log's: each version is its step applied to the version
//! before. Under WriteSerializable there is one exception. A step leaves alone the rows of the
//! blind appends that landed while it ran.

use super::actors::Attempt;
use super::history::Commit;
use super::step::{STREAM_BATCHES, STREAM_KEYS, Step};
use super::world::World;

/// `(k, v)`. The table also has `p`, which is `k % 2`.
pub type Row = (i64, i64);

#[derive(Debug, Clone, PartialEq, Default)]
pub struct State {
    /// In order.
    pub rows: Vec<Row>,
    pub is_constrained: bool,
    pub clustering: &'static str,
    /// The last number of the shared application id.
    pub number: Option<i64>,
    pub offset: i64,
}

impl State {
    /// The state after `step`; `None` if the step must be refused. `earlier` has the versions up to
    /// this one.
    pub fn after(&self, step: &Step, earlier: &[Self]) -> Option<Self> {
        let mut next = self.clone();
        let rows = &mut next.rows;
        let value_of = |key: i64| self.rows.iter().find(|row| row.0 == key).map(|row| row.1);
        match *step {
            Step::Append(_, Some(number)) if self.number >= Some(number) => {}
            Step::Append(ref new, number) => {
                rows.extend(new);
                next.number = number.or(self.number);
            }
            Step::Stream => {
                next.offset += STREAM_BATCHES;
                rows.extend(
                    (self.offset + 1..=next.offset).map(|offset| (STREAM_KEYS + offset, 0)),
                );
            }
            Step::Increment(class) => rows
                .iter_mut()
                .filter(|row| row.0 % 4 == class)
                .for_each(|row| row.1 += 1),
            Step::DeleteKey(key) => rows.retain(|row| row.0 != key && row.1 >= 0),
            Step::Upsert(ref source) => {
                rows.retain(|row| source.iter().all(|new| new.0 != row.0));
                rows.extend(source);
            }
            Step::InsertMissing(ref source) => {
                rows.extend(source.iter().filter(|new| value_of(new.0).is_none()))
            }
            Step::Replace(ref new) => {
                rows.retain(|row| row.0 % 2 == 0);
                rows.extend(new);
            }
            Step::SelfMerge | Step::SelfOverwrite => rows.iter_mut().for_each(|row| row.1 += 1),
            Step::SetFrom { key, source } => {
                if let (Some(row), Some(value)) =
                    (rows.iter_mut().find(|row| row.0 == key), value_of(source))
                {
                    row.1 = value + 1;
                }
            }
            Step::CopyRow { key, source } => {
                rows.extend(value_of(source).map(|value| (key, value)))
            }
            Step::Restore(version) => {
                next = Self {
                    number: self.number,
                    offset: self.offset,
                    ..earlier[version as usize].clone()
                }
            }
            Step::Constrain(true) if self.is_constrained => return None,
            Step::Constrain(on) => next.is_constrained = on,
            Step::ClusterBy(column) => next.clustering = column,
            Step::Read(_)
            | Step::Optimize
            | Step::Index(_)
            | Step::Vacuum { .. }
            | Step::Checkpoint => {}
        }
        next.rows.sort_unstable();
        (!next.is_constrained || next.rows.iter().all(|row| row.1 >= 0)).then_some(next)
    }
}

/// Checks each version's `stored` rows against the model. Returns its states, and where each
/// attempt landed.
pub fn replay(
    world: &World,
    history: &[Commit],
    stored: &[Vec<Row>],
    attempts: &[Attempt],
) -> (Vec<State>, Vec<Vec<u64>>) {
    let mut states = vec![State::default(); world.first_version as usize];
    states.push(State {
        rows: world.first_rows.clone(),
        clustering: "k",
        ..State::default()
    });
    let mut landings = vec![Vec::new(); attempts.len()];
    // The version at which each row came, if a blind append brought it.
    let mut appended = Vec::<(usize, i64)>::new();
    for (version, commit) in history.iter().enumerate().skip(states.len()) {
        let mut state = states[version - 1].clone();
        let own = own_attempts(commit, attempts, &stored[version - 1], &stored[version]);
        assert_eq!(
            own.is_empty(),
            commit.label.is_empty(),
            "version {version} is no step's"
        );
        for at in own {
            let Attempt { step, window, .. } = &attempts[at];
            landings[at].push(version as u64);
            assert!(
                version as u64 > *window.start(),
                "{step:?} is in version {version}, from before it began"
            );
            let is_blind = matches!(step, Step::Append(..) | Step::Stream);
            assert_eq!(
                commit.info["isBlindAppend"], is_blind,
                "version {version}, {step:?}"
            );
            let read = commit.info["readVersion"].as_u64().unwrap();
            assert!(
                is_blind || read >= *window.start(),
                "{step:?} read version {read}, which was out of date"
            );

            let is_unseen = |row: &mut Row| {
                appended
                    .iter()
                    .any(|&(at, key)| at as u64 > read && key == row.0)
            };
            let may_miss_appends =
                !world.scenario.is_serializable && !is_blind && !matches!(step, Step::Constrain(_));
            let unseen: Vec<_> = state
                .rows
                .extract_if(.., |row| may_miss_appends && is_unseen(row))
                .collect();
            let mut next = state
                .after(step, &states)
                .unwrap_or_else(|| panic!("version {version}: {step:?} is not allowed"));
            if is_blind {
                assert_ne!(next, state, "version {version} is a replay");
                appended.extend(
                    next.rows
                        .iter()
                        .filter(|row| !state.rows.contains(row))
                        .map(|row| (version, row.0)),
                );
            }
            next.rows.extend(unseen);
            check_metadata(commit, step, &state, &mut next);
            state = next;
        }
        state.rows.sort_unstable();
        assert_eq!(
            stored[version], state.rows,
            "version {version}, {}",
            commit.info
        );
        assert!(
            !state.is_constrained || state.rows.iter().all(|row| row.1 >= 0),
            "version {version} breaks the constraint"
        );
        states.push(state);
    }
    (states, landings)
}

/// The attempts that a commit holds. Of a group's appends, those are the ones whose rows came with
/// it.
fn own_attempts(
    commit: &Commit,
    attempts: &[Attempt],
    before: &[Row],
    after: &[Row],
) -> Vec<usize> {
    let mut own: Vec<_> = (0..attempts.len())
        .filter(|&at| attempts[at].label == commit.label)
        .collect();
    if own.len() > 1 {
        let has_come = |row: &Row| after.contains(row) && !before.contains(row);
        own.retain(
            |&at| matches!(&attempts[at].step, Step::Append(rows, _) if rows.iter().all(has_come)),
        );
    }
    own
}

fn check_metadata(commit: &Commit, step: &Step, before: &State, after: &mut State) {
    match step {
        Step::ClusterBy(_) => assert_eq!(
            commit.info["operationParameters"]["oldClusteringColumns"],
            before.clustering
        ),
        Step::Stream => {
            // A writer that was dropped midway commits the batches that it had taken.
            let offset = commit.txns[0]["version"].as_i64().unwrap();
            assert!(
                (before.offset + 1..=after.offset).contains(&offset),
                "the stream went from {} to {offset}",
                before.offset
            );
            after.rows.retain(|row| row.0 <= STREAM_KEYS + offset);
            after.offset = offset;
        }
        _ => {}
    }
}
