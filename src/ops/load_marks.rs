//! The marks of loaded files, which a load sets and a RESTORE sets or clears.
//!
//! Delta cannot remove an application transaction, so a mark is set while its version is even, and
//! each change adds one. `spec/commits.md` has the rules.

use std::collections::{BTreeSet, HashSet};

use super::dropped_txns::txns_recovered_since;
use crate::error::Result;
use crate::protocol::actions::SetTransaction;
use crate::snapshot::Snapshot;
use crate::transaction::PendingCommit;

/// Whether a mark with this version, or with none, is set.
pub fn is_set(version: Option<i64>) -> bool {
    version.is_some_and(|version| version % 2 == 0)
}

/// The version that sets a mark which is not set, or clears one which is.
pub fn toggled(version: Option<i64>) -> i64 {
    version.map_or(0, |version| version.wrapping_add(1))
}

/// The application ids of the marks of loaded files, set or not.
pub fn load_mark_ids(snapshot: &Snapshot) -> impl Iterator<Item = &str> {
    let ids = snapshot.txns().keys().map(String::as_str);
    ids.filter(|id| id.starts_with(SetTransaction::LOADED_PREFIX))
}

/// Makes `commit`, which follows `latest`, leave those marks set that were set in `target`.
pub async fn restore_load_marks(
    commit: &mut PendingCommit,
    target: &Snapshot,
    latest: &Snapshot,
) -> Result<()> {
    let ids: BTreeSet<_> = load_mark_ids(latest).chain(load_mark_ids(target)).collect();
    let recovered = if ids.iter().any(|id| target.txn_version(id).is_none()) {
        txns_recovered_since(target, latest).await?
    } else {
        HashSet::new()
    };
    for id in ids {
        let was_set = match target.txn_version(id) {
            None => recovered.contains(id),
            version => is_set(version),
        };
        let version = latest.txn_version(id);
        if is_set(version) != was_set {
            commit.set_app_version(id, toggled(version), SetTransaction::NEVER_EXPIRES);
        }
    }
    Ok(())
}
