//! Application transactions without `lastUpdated`, as version 1 of our format wrote them.
//!
//! Spark drops these from a table whose application ids expire, after which a replayed write would
//! be applied twice. So the next commit records them again, with a time that never expires.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::protocol::actions::{Actions, SetTransaction};
use crate::protocol::table_config::TableConfiguration;

/// Who recorded an application transaction.
#[derive(Clone, Copy)]
enum TxnAuthor {
    ThisLibrary,
    OtherEngine,
    /// There is no `commitInfo` to say, as in a checkpoint.
    Unknown,
}

impl TxnAuthor {
    fn identify(txn: &SetTransaction, actions: &Actions) -> Self {
        if txn.app_id.starts_with(SetTransaction::LOADED_PREFIX) {
            return Self::ThisLibrary;
        }
        match &actions.commit_info {
            Some(info) if info.is_from_alluvium() => Self::ThisLibrary,
            Some(_) => Self::OtherEngine,
            None => Self::Unknown,
        }
    }
}

/// The application ids whose latest transaction has no time. There are usually none.
#[derive(Clone, Default)]
pub struct UntimedTxns(Arc<BTreeMap<String, TxnAuthor>>);

impl UntimedTxns {
    pub fn apply(&mut self, actions: &Actions) {
        for txn in &actions.set_transactions {
            if txn.last_updated.is_none() {
                let author = TxnAuthor::identify(txn, actions);
                Arc::make_mut(&mut self.0).insert(txn.app_id.clone(), author);
            } else if self.0.contains_key(&txn.app_id) {
                Arc::make_mut(&mut self.0).remove(&txn.app_id);
            }
        }
    }

    /// Those of `txns` to record again in a commit after which the table has `config`.
    ///
    /// That makes another engine's concurrent use of the id conflict, so an id of unknown author is
    /// renewed only where it would be dropped.
    pub fn renewals(
        &self,
        txns: &BTreeMap<String, SetTransaction>,
        config: &TableConfiguration,
    ) -> Vec<SetTransaction> {
        let txns_expire = !matches!(config.properties().txn_retention(), Ok(None));
        let mut renewals = Vec::new();
        for (app_id, author) in self.0.iter() {
            let is_due = match author {
                TxnAuthor::ThisLibrary => true,
                TxnAuthor::Unknown => txns_expire,
                TxnAuthor::OtherEngine => false,
            };
            if is_due && let Some(txn) = txns.get(app_id) {
                renewals.push(SetTransaction {
                    last_updated: Some(SetTransaction::NEVER_EXPIRES),
                    ..txn.clone()
                });
            }
        }
        renewals
    }
}
