//! The commit loop: create the next version if absent, and read it back after any failure.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use tokio::time::Instant;
use uuid::Uuid;

use super::assemble::assemble;
use super::conflict::{self, Rule};
use super::handle::Handle;
use super::queue::Member;
use super::{Committed, Outcome, maintenance};
use crate::error::{Error, ErrorKind, Result, bail, err};
use crate::log::commit::{Commit, Fingerprint};
use crate::log::listing::commit_path;
use crate::snapshot::Snapshot;
use crate::storage::Storage;
use crate::storage::object::Mode;
use crate::task;

/// How often in a row the store may fail before we stop asking.
const STORE_FAILURES: u32 = 8;
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// Random waits that grow with the attempts, in units of how long an attempt takes.
pub struct Backoff {
    attempts: u32,
    attempt_started: Instant,
}

impl Backoff {
    pub fn new() -> Self {
        Self { attempts: 0, attempt_started: Instant::now() }
    }

    pub async fn wait(&mut self, storage: &Storage) {
        let unit = self.attempt_started.elapsed().max(Duration::from_millis(1));
        // Growth stops early: a writer that waited ever longer would lose to every newcomer.
        let longest = unit.saturating_mul(1 << self.attempts.min(3)).min(LONGEST_WAIT);
        let share = storage.settings.clock.jitter();
        tokio::time::sleep(longest.mul_f64(if (0.0..=1.0).contains(&share) { share } else { 0.5 })).await;
        *self = Self { attempts: self.attempts + 1, attempt_started: Instant::now() };
    }
}

/// Answers every member. What follows a commit runs apart, so that the next group need not wait for it.
#[tracing::instrument(name = "commit", skip_all, fields(appends = members.len()))]
pub async fn commit_group(handle: &Arc<Handle>, mut members: Vec<Member>) {
    match race(handle, &mut members).await {
        Ok(None) => {}
        Err(error) => members.into_iter().for_each(|member| drop(member.reply.send(Err(error.clone())))),
        Ok(Some(snapshot)) => {
            let handle = handle.clone();
            let finish = async move {
                let upkeep = task::spawn(maintenance::after_commit(handle, snapshot.clone())).await;
                let committed =
                    Committed { snapshot, warnings: upkeep.unwrap_or_else(|error| vec![error.to_string()]) };
                members
                    .into_iter()
                    .for_each(|member| drop(member.reply.send(Ok(Outcome::Committed(committed.clone())))));
                Ok(())
            };
            task::spawn(finish).detach();
        }
    }
}

/// Returns the new version, or `None` once every member has been turned away.
async fn race(handle: &Handle, members: &mut Vec<Member>) -> Result<Option<Snapshot>> {
    let (storage, txn_id) = (&handle.storage, Uuid::new_v4().to_string());
    let (mut backoff, mut failures, mut has_lost) = (Backoff::new(), 0, false);
    loop {
        let started = storage.now();
        let base = match catch_up(handle, members).await {
            Err(error) if error.kind() == ErrorKind::Storage && failures < STORE_FAILURES => {
                failures += 1;
                backoff.wait(storage).await;
                continue;
            }
            base => base?,
        };
        let Some(deadline) = members.iter().map(|member| member.deadline).max() else { return Ok(None) };
        if has_lost && Instant::now() >= deadline {
            bail!(Conflict, "other writers kept committing first until the commit timeout passed");
        }
        let group: Vec<_> = members.iter().map(|member| member.txn.as_ref()).collect();
        let actions = assemble(storage, base.as_ref(), &group, &txn_id).await?;
        let version = base.as_ref().map_or(0, |base| base.version() + 1);
        let (json, actions) = match actions.adds.len() + actions.removes.len() {
            ..100 => (actions.to_json()?, actions),
            _ => task::blocking(move || Ok((actions.to_json()?, actions))).await?,
        };
        let ours =
            [Arc::new(Commit { version, actions, fingerprint: Some(Fingerprint::new(json.len() as u64, &json)) })];
        // Built first, so that nothing can fail between the commit point and success.
        let next = Snapshot::after(storage, base.as_ref(), &ours)?;
        let created = create(storage, version, json.into(), &txn_id, deadline).await;
        if matches!(created, Ok(true)) {
            handle.advance(next.clone(), &ours, started);
            return Ok(Some(next));
        }
        handle.doubt();
        created?;
        (failures, has_lost) = (0, true);
        backoff.wait(storage).await;
    }
}

/// Checks the members against the commits that they have not seen, and turns away those that conflict.
async fn catch_up(handle: &Handle, members: &mut Vec<Member>) -> Result<Option<Snapshot>> {
    members.retain(|member| !member.reply.is_closed());
    let base = handle.recent().await?;
    let is_lost = |member: &mut Member| {
        member.txn.read.as_ref().is_some_and(|read| base.as_ref().is_none_or(|base| !base.continues(read)))
    };
    for member in members.extract_if(.., is_lost) {
        let _ = member
            .reply
            .send(Ok(Outcome::Conflict(err!(Conflict, "the table was deleted or replaced while the operation ran"))));
    }
    let (Some(base), Some(first)) = (&base, members.iter().map(|member| member.unchecked).min()) else {
        return Ok(base);
    };
    let mut winners = handle.commits(first, base.version());
    while !members.is_empty()
        && let Some(winner) = winners.try_next().await.map_err(unknown_history)?
    {
        for mut member in std::mem::take(members) {
            match judge(&mut member, &winner, &handle.storage).await.transpose() {
                Some(refusal) => drop(member.reply.send(refusal)),
                None => members.push(member),
            }
        }
    }
    Ok(Some(base.clone()))
}

fn unknown_history(error: Error) -> Error {
    match error.to_string().contains("has a gap") {
        true => err!(
            Conflict,
            "the commits made while the operation ran have been cleaned from the log, so it cannot be checked against them"
        ),
        false => error,
    }
}

async fn judge(member: &mut Member, winner: &Arc<Commit>, storage: &Arc<Storage>) -> Result<Option<Outcome>> {
    if winner.version < member.unchecked {
        return Ok(None);
    }
    member.unchecked = winner.version + 1;
    // Not an outcome to redo from: a redo would keep the very files that are at risk.
    if member.txn.since.is_some_and(|since| conflict::threatens_files_since(&winner.actions, since.time)) {
        return Err(Rule::Vacuumed.error(winner));
    }
    if member.txn.read.as_ref().is_some_and(|read| winner.version <= read.version()) {
        return Ok(None);
    }
    let (txn, theirs, storage) = (member.txn.clone(), winner.clone(), storage.clone());
    let check = move || conflict::check(&txn, &theirs.actions, &storage.root);
    let rule = if member.txn.is_blind_append { check()? } else { task::blocking(check).await? };
    Ok(rule.map(|rule| Outcome::Conflict(rule.error(winner))))
}

/// Creates `version`. Returns whether it is ours, once that is certain.
async fn create(storage: &Storage, version: u64, json: Bytes, txn_id: &str, deadline: Instant) -> Result<bool> {
    let file = storage.object(&commit_path(version));
    let (mut backoff, mut failures) = (Backoff::new(), 0);
    loop {
        let Err(mut error) = file.put(json.clone(), Mode::Create).await else { return Ok(true) };
        // No local request lands late. But on a network disk, "exists" may be said of our own file.
        if storage.is_local() && error.kind() != ErrorKind::AlreadyExists {
            return Err(error);
        }
        // A reply can be lost after the write landed, and "exists" can mean only that another write is under way.
        match Commit::read(storage, version).await {
            Ok(Some(found)) => return Ok(found.actions.txn_id() == Some(txn_id)),
            Ok(None) => {}
            Err(damaged) if storage.is_local() && damaged.kind() == ErrorKind::Corrupt => return Err(damaged),
            Err(unreadable) => error = unreadable,
        }
        failures += u32::from(error.kind() != ErrorKind::AlreadyExists);
        // Even if it is absent now, a request that timed out may still land.
        if failures > STORE_FAILURES || Instant::now() >= deadline {
            bail!(
                CommitOutcomeUnknown,
                "version {version} may or may not have been committed (its txnId is {txn_id}): {error}"
            );
        }
        backoff.wait(storage).await;
    }
}
