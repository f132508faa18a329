//! Checks waiting commits against the *winners*: the commits that got in first.

use std::sync::Arc;

use futures::TryStreamExt;

use super::conflict::{Violation, check_conflicts};
use super::pending::{CommitOutcome, FileSource, PendingCommit};
use super::queue::QueuedCommit;
use super::snapshot_cache::SnapshotCache;
use super::vacuum_start::VacuumStart;
use crate::error::{Cause, ConflictRule, Error, Result, bail, err};
use crate::log::commit::Commit;
use crate::runtime::task;
use crate::snapshot::{Snapshot, StoredCommit, table_replaced};
use crate::storage::Storage;

/// File times can be this much earlier than the clock that the writer read: some stores keep whole
/// seconds.
const FILE_TIME_SLACK_MILLIS: i64 = 2000;

/// Answers, and takes out of `group`, the members that cannot be committed on top of `base`.
pub async fn check_winners(
    snapshots: &SnapshotCache,
    group: &mut Vec<QueuedCommit>,
    base: Option<&Snapshot>,
) -> Result<()> {
    reject_where(group, &table_replaced(), |member| {
        !member.is_continued_by(base)
    });
    let Some(base) = base else { return Ok(()) };
    let Some(first) = group.iter().map(|member| member.first_unchecked).min() else {
        return Ok(());
    };

    let mut winners = snapshots.commits(first, base.version());
    while !group.is_empty()
        && let Some(winner) = winners.try_next().await.map_err(gap_as_conflict)?
    {
        for mut member in std::mem::take(group) {
            match check_winner(&mut member, &winner, base.storage()).await {
                Ok(None) => group.push(member),
                Ok(Some(conflict)) => member.answer(Ok(CommitOutcome::Conflict(conflict))),
                Err(error) => member.answer(Err(error)),
            }
        }
    }
    // No winner changed the configuration, or rule C1 had applied. So another one means another
    // history.
    reject_where(group, &table_replaced(), |member| {
        member
            .pending
            .read_snapshot
            .as_ref()
            .is_some_and(|read| read.config() != base.config())
    });
    check_ancestry(snapshots, group, base).await
}

fn reject_where(
    group: &mut Vec<QueuedCommit>,
    conflict: &Error,
    is_rejected: impl Fn(&QueuedCommit) -> bool,
) {
    for member in group.extract_if(.., |member| is_rejected(member)) {
        member.answer(Ok(CommitOutcome::Conflict(conflict.clone())));
    }
}

/// The winners were the true ones only if the commit that a member read is still in the log.
/// Otherwise they may be those of a log that was put back from a copy, or slow requests that landed
/// on cleaned names.
async fn check_ancestry(
    snapshots: &SnapshotCache,
    group: &mut Vec<QueuedCommit>,
    base: &Snapshot,
) -> Result<()> {
    let mut unverified: Vec<Snapshot> = group
        .iter()
        .filter_map(|member| member.pending.read_snapshot.clone())
        .filter(|read| {
            read.version() < base.version()
                && read.knows_its_commit()
                && !snapshots.descends_from(read)
        })
        .collect();
    unverified.sort_by_key(Snapshot::version);
    unverified.dedup_by_key(|read| read.version());
    for read in unverified {
        let conflict = match read.stored_commit().await? {
            StoredCommit::Same => continue,
            StoredCommit::Other => table_replaced(),
            StoredCommit::Missing => history_cleaned(),
        };
        reject_where(group, &conflict, |member| {
            member.pending.read_snapshot.as_ref().map(Snapshot::version) == Some(read.version())
        });
    }
    Ok(())
}

fn history_cleaned() -> Error {
    err!(
        Conflict,
        "the commits made while the operation ran have been cleaned from the log, so it cannot be \
         checked against them"
    )
}

fn gap_as_conflict(error: Error) -> Error {
    if error.has_cause(Cause::LogGap) {
        history_cleaned()
    } else {
        error
    }
}

/// Returns a conflict after which the operation may be redone. An `Err` ends the operation.
async fn check_winner(
    member: &mut QueuedCommit,
    winner: &Arc<Commit>,
    storage: &Arc<Storage>,
) -> Result<Option<Error>> {
    if winner.version < member.first_unchecked {
        return Ok(None);
    }
    member.first_unchecked = winner.version + 1;
    let pending = &member.pending;
    // A redo would keep the very files that are at risk.
    if may_vacuum_our_files(pending, winner, storage).await? {
        return Err(Violation::new(ConflictRule::ConcurrentVacuum, "").to_error(winner));
    }
    if pending.file_source == FileSource::Caller {
        check_not_added_before(pending, winner, storage)?;
    }
    if pending
        .read_snapshot
        .as_ref()
        .is_some_and(|read| winner.version <= read.version())
    {
        return Ok(None);
    }
    let violation = if pending.is_blind_append {
        check_conflicts(pending, &winner.actions, &storage.root)?
    } else {
        // Pruning the winner's files is CPU work.
        let pending = pending.clone();
        let winner = winner.clone();
        let storage = storage.clone();
        task::blocking(move || check_conflicts(&pending, &winner.actions, &storage.root)).await?
    };
    Ok(violation.map(|violation| violation.to_error(winner)))
}

/// Adding a file again would bring its rows back after a DELETE, or double them after an OPTIMIZE.
fn check_not_added_before(
    pending: &PendingCommit,
    winner: &Commit,
    storage: &Storage,
) -> Result<()> {
    for add in &winner.actions.adds {
        let path = storage.root.identity(&add.path);
        let found = pending
            .written_paths
            .binary_search_by(|written| written.as_str().cmp(&path));
        if found.is_ok() {
            bail!(
                AlreadyExists,
                "{path} has already been committed, in version {}",
                winner.version
            );
        }
    }
    Ok(())
}

/// Rule C7: whether `winner` starts a VACUUM that may take our uncommitted files for orphans.
async fn may_vacuum_our_files(
    pending: &PendingCommit,
    winner: &Commit,
    storage: &Storage,
) -> Result<bool> {
    let Some(write_start) = pending.write_start else {
        return Ok(false);
    };
    let Some(vacuum) = VacuumStart::from_actions(&winner.actions) else {
        return Ok(false);
    };
    let table_retention = pending
        .config
        .properties()
        .deleted_file_retention()
        .unwrap_or_default();
    let cutoff = vacuum.cutoff(table_retention);
    if cutoff >= write_start.time.saturating_sub(FILE_TIME_SLACK_MILLIS) {
        return Ok(true);
    }
    // VACUUM goes by the store's times, which our own clock may be ahead of.
    let mut checks = Vec::new();
    for path in &pending.written_paths {
        let file = storage.object(path);
        checks.push(async move {
            Ok(file
                .head()
                .await?
                .is_none_or(|file| file.modified <= cutoff))
        });
    }
    task::in_parallel(checks, storage.io_concurrency())
        .try_any(async |is_at_risk| is_at_risk)
        .await
}
