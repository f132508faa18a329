//! Checks waiting transactions against the commits that got in first.

use std::sync::Arc;

use futures::TryStreamExt;

use super::conflict::{self, Rule, VacuumStart};
use super::handle::TableHandle;
use super::queue::Member;
use super::{CommitOutcome, PendingCommit};
use crate::error::{Cause, Error, Result, err};
use crate::log::commit::Commit;
use crate::runtime::task;
use crate::snapshot::{Snapshot, StoredCommit, table_replaced};
use crate::storage::Storage;

/// File times can be this much earlier than the clock that the writer read: some stores keep whole seconds.
const FILE_TIME_SLACK_MILLIS: i64 = 2000;

/// Answers, and takes out, the members that conflict with a commit up to `base`.
pub async fn check_winners(
    handle: &TableHandle,
    members: &mut Vec<Member>,
    base: Option<&Snapshot>,
) -> Result<()> {
    turn_away(
        members,
        |member| !member.is_continued_by(base),
        &table_replaced(),
    );
    let Some(base) = base else { return Ok(()) };
    let Some(first) = members.iter().map(|member| member.unchecked).min() else {
        return Ok(());
    };
    let mut winners = handle.commits(first, base.version());
    while !members.is_empty()
        && let Some(winner) = winners.try_next().await.map_err(unknown_history)?
    {
        for mut member in std::mem::take(members) {
            match check_winner(&mut member, &winner, &handle.storage)
                .await
                .transpose()
            {
                Some(refusal) => member.answer(refusal),
                None => members.push(member),
            }
        }
    }
    // Without rule C1 having applied, another definition means another history.
    turn_away(
        members,
        |it| {
            it.txn
                .read
                .as_ref()
                .is_some_and(|read| read.config() != base.config())
        },
        &table_replaced(),
    );
    check_ancestry(handle, members, base).await
}

fn turn_away(members: &mut Vec<Member>, is_refused: impl Fn(&Member) -> bool, conflict: &Error) {
    for member in members.extract_if(.., |member| is_refused(member)) {
        member.answer(Ok(CommitOutcome::Conflict(conflict.clone())));
    }
}

/// The winners were the true ones only if the commit that a member read is still in the log. Otherwise they may be
/// those of a log that was put back from a copy, or slow requests that landed on cleaned names.
async fn check_ancestry(
    handle: &TableHandle,
    members: &mut Vec<Member>,
    base: &Snapshot,
) -> Result<()> {
    let mut doubtful: Vec<Snapshot> = members
        .iter()
        .filter_map(|member| member.txn.read.clone())
        .collect();
    doubtful.retain(|read| {
        read.version() < base.version() && read.knows_its_commit() && !handle.follows(read)
    });
    doubtful.sort_by_key(Snapshot::version);
    doubtful.dedup_by_key(|read| read.version());
    for read in doubtful {
        let conflict = match read.stored_commit().await? {
            StoredCommit::Same => continue,
            StoredCommit::Other => table_replaced(),
            StoredCommit::Missing => cleaned_history(),
        };
        turn_away(
            members,
            |member| {
                member
                    .txn
                    .read
                    .as_ref()
                    .is_some_and(|it| it.version() == read.version())
            },
            &conflict,
        );
    }
    Ok(())
}

fn cleaned_history() -> Error {
    err!(
        Conflict,
        "the commits made while the operation ran have been cleaned from the log, so it cannot be checked against them"
    )
}

fn unknown_history(error: Error) -> Error {
    if error.has_cause(Cause::LogGap) {
        cleaned_history()
    } else {
        error
    }
}

async fn check_winner(
    member: &mut Member,
    winner: &Arc<Commit>,
    storage: &Arc<Storage>,
) -> Result<Option<CommitOutcome>> {
    if winner.version < member.unchecked {
        return Ok(None);
    }
    member.unchecked = winner.version + 1;
    // Not an outcome to redo from: a redo would keep the very files that are at risk.
    if threatens_files(&member.txn, winner, storage).await? {
        return Err(Rule::Vacuumed.error(winner));
    }
    if member
        .txn
        .read
        .as_ref()
        .is_some_and(|read| winner.version <= read.version())
    {
        return Ok(None);
    }
    let ours = member.txn.clone();
    let theirs = winner.clone();
    let storage = storage.clone();
    let check = move || conflict::check(&ours, &theirs.actions, &storage.root);
    let rule = if member.txn.is_blind_append {
        check()?
    } else {
        task::blocking(check).await?
    };
    Ok(rule.map(|rule| CommitOutcome::Conflict(rule.error(winner))))
}

/// Rule C7: whether `winner` starts a VACUUM that may take the files of `txn` for garbage.
async fn threatens_files(txn: &PendingCommit, winner: &Commit, storage: &Storage) -> Result<bool> {
    let Some(since) = txn.since else {
        return Ok(false);
    };
    let Some(vacuum) = VacuumStart::of(&winner.actions) else {
        return Ok(false);
    };
    let cutoff = vacuum.cutoff(
        txn.definition
            .properties()
            .file_retention()
            .unwrap_or_default(),
    );
    if cutoff >= since.time.saturating_sub(FILE_TIME_SLACK_MILLIS) {
        return Ok(true);
    }
    // VACUUM goes by the store's times, which our own clock may be ahead of.
    let is_at_risk = |path: &String| {
        let file = storage.object(path);
        async move {
            Ok(file
                .head()
                .await?
                .is_none_or(|file| file.modified <= cutoff))
        }
    };
    task::in_parallel(
        txn.written.iter().map(is_at_risk).collect(),
        storage.io_concurrency(),
    )
    .try_any(async |it| it)
    .await
}
