//! The commit loop: look at the log, check the commits that won, and try for the next version.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use uuid::Uuid;

use super::assemble::assemble;
use super::commit_point::{CommitPoint, Landing};
use super::handle::TableHandle;
use super::queue::Member;
use super::winners::check_winners;
use super::{CommitOutcome, Committed, upkeep};
use crate::error::warning;
use crate::error::{ErrorKind, Result, bail};
use crate::log::commit::{Commit, Fingerprint};
use crate::runtime::task;
use crate::snapshot::{Snapshot, table_replaced};
use crate::storage::Storage;

/// How often in a row the store may fail before we stop asking.
pub const MAX_STORE_FAILURES: u32 = 8;
/// A commit of this many files is serialised off the async threads.
const LARGE_COMMIT_FILES: usize = 100;
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// Random waits that grow with the attempts, in units of how long an attempt takes.
pub struct Backoff {
    attempts: u32,
    attempt_started: Instant,
}

impl Backoff {
    pub fn new() -> Self {
        Self {
            attempts: 0,
            attempt_started: Instant::now(),
        }
    }

    pub async fn wait(&mut self, storage: &Storage) {
        let unit = self.attempt_started.elapsed().max(Duration::from_millis(1));
        // Growth stops early: a writer that waited ever longer would lose to every newcomer.
        let longest = unit
            .saturating_mul(1 << self.attempts.min(3))
            .min(LONGEST_WAIT);
        let share = storage.settings.clock.jitter();
        tokio::time::sleep(longest.mul_f64(if (0.0..=1.0).contains(&share) {
            share
        } else {
            0.5
        }))
        .await;
        *self = Self {
            attempts: self.attempts + 1,
            attempt_started: Instant::now(),
        };
    }
}

/// Whether a handle's snapshot is good to commit on without asking storage first.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// The listing that confirmed the commit before has just shown it to be the latest.
    JustListed,
    Unknown,
}

/// Answers every member. What follows a commit runs apart, so that the next group need not wait for it.
#[tracing::instrument(name = "commit", skip_all, fields(appends = members.len()))]
pub async fn commit_group(
    handle: &Arc<TableHandle>,
    mut members: Vec<Member>,
    freshness: Freshness,
) -> Freshness {
    let (snapshot, landing) = match commit_with_retries(handle, &mut members, freshness).await {
        Ok(Some(landed)) => landed,
        Ok(None) => return Freshness::Unknown,
        Err(error) => {
            members
                .into_iter()
                .for_each(|member| member.answer(Err(error.clone())));
            return Freshness::Unknown;
        }
    };
    let freshness = if matches!(landing, Landing::Latest) {
        Freshness::JustListed
    } else {
        Freshness::Unknown
    };
    let handle = handle.clone();
    let finish = async move {
        let upkeep = match landing {
            Landing::Unconfirmed(error) => Err(error),
            _ => task::spawn(upkeep::after_commit(handle, snapshot.clone())).await,
        };
        let version = snapshot.version();
        let warnings = upkeep.unwrap_or_else(|error| {
            vec![warning!(
                UpkeepFailed,
                "version {version} is committed, but what follows failed: {error}"
            )]
        });
        let committed = Committed { snapshot, warnings };
        members
            .into_iter()
            .for_each(|member| member.answer(Ok(CommitOutcome::Committed(committed.clone()))));
        Ok(())
    };
    task::spawn(finish).detach();
    freshness
}

/// Returns the new version, or `None` once every member has been turned away.
async fn commit_with_retries(
    handle: &TableHandle,
    members: &mut Vec<Member>,
    mut freshness: Freshness,
) -> Result<Option<(Snapshot, Landing)>> {
    let storage = &handle.storage;
    let txn_id = Uuid::new_v4().to_string();
    let mut backoff = Backoff::new();
    let mut failures = 0;
    let mut has_lost = false;
    loop {
        let checked_at = storage.now();
        let base = match catch_up(
            handle,
            members,
            std::mem::replace(&mut freshness, Freshness::Unknown),
        )
        .await
        {
            Err(error) if error.kind() == ErrorKind::Storage && failures < MAX_STORE_FAILURES => {
                failures += 1;
                backoff.wait(storage).await;
                continue;
            }
            base => base?,
        };
        let Some(deadline) = members.iter().map(|member| member.deadline).max() else {
            return Ok(None);
        };
        if has_lost && Instant::now() >= deadline {
            bail!(
                Conflict,
                "other writers kept committing first until the commit timeout passed"
            );
        }
        let group: Vec<_> = members.iter().map(|member| member.txn.as_ref()).collect();
        let actions = assemble(storage, base.as_ref(), &group, &txn_id).await?;
        let version = base.as_ref().map_or(0, |base| base.version() + 1);
        let (json, actions) = match actions.adds.len() + actions.removes.len() {
            ..LARGE_COMMIT_FILES => (actions.to_json()?, actions),
            _ => task::blocking(move || Ok((actions.to_json()?, actions))).await?,
        };
        let fingerprint = Some(Fingerprint::new(json.len() as u64, &json));
        let ours = [Arc::new(Commit {
            version,
            actions,
            fingerprint,
        })];
        // Built first, so that nothing can fail between the commit point and success.
        let next = Snapshot::after(storage, base.as_ref(), &ours)?;
        let point = CommitPoint {
            base: base.as_ref(),
            next: &next,
            txn_id: &txn_id,
            checked_at,
        };
        match point.land(json.into(), deadline).await? {
            Landing::Lost => {}
            Landing::Withdrawn => {
                handle.forget();
                members.drain(..).for_each(|member| {
                    member.answer(Ok(CommitOutcome::Conflict(table_replaced())))
                });
                return Ok(None);
            }
            unconfirmed @ Landing::Unconfirmed(_) => {
                handle.forget();
                return Ok(Some((next, unconfirmed)));
            }
            landing => {
                handle.advance(next.clone(), &ours, checked_at);
                return Ok(Some((next, landing)));
            }
        }
        failures = 0;
        has_lost = true;
        backoff.wait(storage).await;
    }
}

/// Finds the latest version, and turns away the members that cannot commit on it.
async fn catch_up(
    handle: &TableHandle,
    members: &mut Vec<Member>,
    freshness: Freshness,
) -> Result<Option<Snapshot>> {
    members.retain(|member| !member.reply.is_closed());
    let covers_members = |known: &Snapshot| {
        members
            .iter()
            .all(|member| member.is_continued_by(Some(known)))
    };
    let base = match handle.known() {
        Some(known) if freshness == Freshness::JustListed && covers_members(&known) => Some(known),
        _ => handle.refresh().await?,
    };
    check_winners(handle, members, base.as_ref()).await?;
    Ok(base)
}
