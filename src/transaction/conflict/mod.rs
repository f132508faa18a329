//! Whether a commit that got in first, the *winner*, rules ours out: a pure function of the two.

#[cfg(test)]
mod tests;

use std::collections::HashSet;

use super::pending::PendingCommit;
use super::read_set::ReadPredicate;
use crate::error::{ConflictRule, Error, Result, err};
use crate::log::commit::Commit;
use crate::protocol::actions::{Actions, Add, SetTransaction};
use crate::protocol::features::DOMAIN_METADATA;
use crate::protocol::paths::TableRoot;
use crate::protocol::table_config::{CLUSTERING_DOMAIN, TableConfiguration};
use crate::snapshot::files::prune_files;

/// A conflict rule that applies, and the application id, domain or path that it applies to.
#[derive(Debug, Clone, PartialEq)]
pub struct Violation {
    rule: ConflictRule,
    subject: String,
}

impl Violation {
    pub fn new(rule: ConflictRule, subject: impl Into<String>) -> Self {
        Self {
            rule,
            subject: subject.into(),
        }
    }

    pub fn to_error(&self, winner: &Commit) -> Error {
        let Self { rule, subject } = self;
        let effect = match rule {
            ConflictRule::MetadataChanged if winner.version == 0 => "created the table".to_owned(),
            ConflictRule::MetadataChanged => "changed the table's metadata or protocol".to_owned(),
            ConflictRule::ConcurrentTransaction => {
                format!("used the same application id, {subject}")
            }
            ConflictRule::ConcurrentDomainMetadata => {
                format!("changed the metadata domain {subject}")
            }
            ConflictRule::ConcurrentAppend => {
                format!("added rows that this operation should have seen, in {subject}")
            }
            ConflictRule::ConcurrentDeleteRead => {
                format!("removed {subject}, which this operation read")
            }
            ConflictRule::ConcurrentDeleteDelete => {
                format!("removed {subject}, which this operation also removes")
            }
            ConflictRule::ConcurrentVacuum => {
                "may have deleted files that this operation needs; its retention is too short"
                    .to_owned()
            }
        };
        let info = winner
            .actions
            .commit_info
            .as_ref()
            .map(|info| info.to_value())
            .unwrap_or_default();
        let operation = info["operation"].as_str().unwrap_or("commit");
        let version = winner.version;
        err!(
            Conflict,
            "a concurrent {operation} (version {version}) {effect} (rule {rule})"
        )
        .with_conflict(*rule, version)
    }
}

/// The first of rules C1 to C6 by which `winner` conflicts with `pending`. Rule C7 needs the store,
/// so `winners` has it.
pub fn check_conflicts(
    pending: &PendingCommit,
    winner: &Actions,
    root: &TableRoot,
) -> Result<Option<Violation>> {
    let violation = |rule, subject: &str| Ok(Some(Violation::new(rule, subject)));
    if winner.protocol.is_some() || winner.metadata.is_some() {
        return violation(ConflictRule::MetadataChanged, "");
    }
    if let Some(txn) = winner
        .set_transactions
        .iter()
        .find(|txn| records_same_app_id(pending, txn))
    {
        return violation(ConflictRule::ConcurrentTransaction, &txn.app_id);
    }
    if let Some(changed) = winner
        .domain_metadata
        .iter()
        .find(|changed| uses_domain(pending, &changed.domain))
    {
        return violation(ConflictRule::ConcurrentDomainMetadata, &changed.domain);
    }
    if let Some(add) = first_unseen_match(pending, winner)? {
        return violation(ConflictRule::ConcurrentAppend, &add.path);
    }
    if winner.removes.is_empty() {
        return Ok(None);
    }
    let removed_by_winner = winner
        .removes
        .iter()
        .map(|remove| root.identity(&remove.path));
    if let Some(path) = removed_by_winner
        .clone()
        .find(|path| pending.read_set.files.contains(path.as_ref()))
    {
        return violation(ConflictRule::ConcurrentDeleteRead, &path);
    }
    let removed_by_winner: HashSet<_> = removed_by_winner.collect();
    for remove in &pending.actions.removes {
        if removed_by_winner.contains(&root.identity(&remove.path)) {
            return violation(ConflictRule::ConcurrentDeleteDelete, &remove.path);
        }
    }
    Ok(None)
}

fn records_same_app_id(pending: &PendingCommit, winners_txn: &SetTransaction) -> bool {
    let app_id = &winners_txn.app_id;
    let version_read = pending
        .read_snapshot
        .as_ref()
        .and_then(|read| read.txn_version(app_id));
    // A version that was recorded again, only to keep it from expiring, is no change.
    let is_renewal = winners_txn.last_updated == Some(SetTransaction::NEVER_EXPIRES)
        && version_read == Some(winners_txn.version);
    !is_renewal
        && pending
            .actions
            .set_transactions
            .iter()
            .any(|txn| txn.app_id == *app_id)
}

fn uses_domain(pending: &PendingCommit, domain: &str) -> bool {
    if domain == CLUSTERING_DOMAIN
        && (pending.read_set.reads_clustering || pending.changes_config())
    {
        return true;
    }
    let has_domains = |config: &TableConfiguration| config.protocol.supports(DOMAIN_METADATA);
    if let Some(read) = &pending.read_snapshot
        && has_domains(read.config())
        && !has_domains(&pending.config)
    {
        return true;
    }
    pending
        .actions
        .domain_metadata
        .iter()
        .any(|written| written.domain == domain)
}

/// The first file that the winner added and that may hold a row of our read predicate.
fn first_unseen_match<'a>(pending: &PendingCommit, winner: &'a Actions) -> Result<Option<&'a Add>> {
    let Some(read) = &pending.read_snapshot else {
        return Ok(None);
    };
    // A blind append can be ordered after us, unless we change the rules that its rows were written
    // under.
    let counts_blind_appends =
        read.config().properties().is_serializable()? || pending.changes_config();
    let is_blind_append = winner
        .commit_info
        .as_ref()
        .is_some_and(|info| info.is_blind_append());
    if is_blind_append && !counts_blind_appends {
        return Ok(None);
    }
    let mut added = winner.adds.iter().filter(|add| add.data_change);
    Ok(match &pending.read_set.predicate {
        ReadPredicate::Nothing => None,
        ReadPredicate::Everything => added.next(),
        ReadPredicate::Matching(predicate) => {
            let pruned = prune_files(added.clone(), &pending.config, predicate, Vec::new())?;
            let first_match = pruned.may_match.set_indices().next();
            first_match.and_then(|index| added.nth(index))
        }
    })
}
