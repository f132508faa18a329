//! Marks of format version 1, which have no `lastUpdated`, and which Spark drops where application ids expire.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Snapshot;
use crate::protocol::actions::{Actions, SetTransaction};
use crate::protocol::table_config::TableConfiguration;

/// Who recorded an application id.
#[derive(Clone, Copy, PartialEq)]
enum Author {
    Us,
    OtherEngine,
    /// It comes from a checkpoint.
    Unknown,
}

/// The application ids that have no time. There are usually none.
#[derive(Clone, Default)]
pub struct UntimedIds(Arc<BTreeMap<String, Author>>);

impl UntimedIds {
    pub fn apply(&mut self, actions: &Actions) {
        for txn in &actions.txns {
            if txn.last_updated.is_none() {
                let author = match &actions.info {
                    _ if txn.app_id.starts_with(SetTransaction::LOADED_PREFIX) => Author::Us,
                    Some(info) if info.is_ours() => Author::Us,
                    Some(_) => Author::OtherEngine,
                    None => Author::Unknown,
                };
                Arc::make_mut(&mut self.0).insert(txn.app_id.clone(), author);
            } else if self.0.contains_key(&txn.app_id) {
                Arc::make_mut(&mut self.0).remove(&txn.app_id);
            }
        }
    }
}

impl Snapshot {
    /// The marks that the next commit, which leaves the definition `table`, must record again so that they last.
    ///
    /// That makes another engine's concurrent use of the id conflict, so one that may be theirs is renewed only
    /// where it would be dropped.
    pub(crate) fn marks_to_renew(&self, table: &TableConfiguration) -> Vec<SetTransaction> {
        let ids_expire = !matches!(table.properties().txn_retention(), Ok(None));
        let untimed = self.0.head.untimed_ids.0.iter();
        let due = untimed.filter(|(_, author)| {
            **author == Author::Us || (**author == Author::Unknown && ids_expire)
        });
        due.filter_map(|(id, _)| self.txns().get(id))
            .map(|txn| SetTransaction {
                last_updated: Some(SetTransaction::NEVER_EXPIRES),
                ..txn.clone()
            })
            .collect()
    }
}
